"""Find the posterior of the scales: its modes, their curvature, and how far its tails reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, r_factor, r_factor_of_gram
from marginalstan.posterior.density import FURTHEST, Density
from marginalstan.posterior.newton import Mode, climb
from marginalstan.posterior.shear import EffectShear, LinearShear, Shear, apply_all, axes_of, factor_of
from marginalstan.posterior.space import Space, can_use_ratios, is_regular
from marginalstan.precompute.propriety import exact_fit_error
from marginalstan.precompute.regression import NOISE, SIGMA, Key
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.protocol import Solver

COSTLY = 3e7
"""Above this work a node, the search spends fewer nodes on looking for other modes."""
DEPTH = 40.0
"""Modes whose log density is this far below the highest are forgotten."""

CONFLICT = 4.0
"""A prior whose log density at a scale is this far below its usual value is fighting the data."""
RIDGE = 0.8
"""The partial correlation of two log scales past which their axes are sheared."""

COLLINEAR = 0.1
"""A varying column with under this share of its length apart from the earlier ones gets a start of its own."""

_NEAR = np.array([2, 3.5, 5, 6.5, 8, 10, 13, 17, 24, 35, 50, 80, 140, 300, 1000])
_NEAR_COSTLY = np.array([4, 7, 12, 30, 200])
_FAR = np.array([*np.arange(0.75, 8, 0.75), 9, 11, 13, 16, 20, 25, 32])


@dataclass(frozen=True, eq=False)
class Search:
    """The modes, highest first, and the density along each axis through the highest."""

    density: Density
    modes: list[Mode]
    offsets: Array
    """(axis, step), increasing."""
    slices: Array
    slice_sigma: Array
    doubtful: bool

    @property
    def scales(self) -> Scales:
        """At the highest mode."""
        return self.density.space.decode(self.modes[0].x[None]).rescaled(np.array([self.modes[0].sigma]))

    def growth(self, offsets: Array, sigma: Array) -> Array:
        """The log of a scale over its value at the mode, from its axis's offset. A ratio may grow as sigma shrinks."""
        with np.errstate(all="ignore"):
            return (
                np.nan_to_num(offsets + np.log(sigma / self.modes[0].sigma)) if self.density.space.ratios else offsets
            )


def _climb(density: Density, x: Array) -> Mode:
    return climb(lambda nodes: ((here := density(nodes)).log_density, here.sigma), x, density.solver.work < COSTLY)


def _scan(density: Density, x: Array, offsets: Array) -> tuple[Any, ...]:
    """Along each axis from x: the points, their log densities, sigma's means, and which are doubtful."""
    d, steps = offsets.shape
    points = x + offsets[:, :, None] * np.eye(d)[:, None, :]
    values = density(points.reshape(-1, d))
    return points, *(each.reshape(d, steps) for each in (values.log_density, values.sigma, values.doubtful))


def guesses(space: Space) -> list[dict[Key, float]]:
    """Scales from the data, from the priors, and with all of the outcome put down to the noise or to one block."""
    regression = space.regression
    fixed, fit, noise = regression.fixed, regression.least_squares, regression.rough_sigma
    spread = float(np.linalg.norm(regression.weighted_y) / np.sqrt(regression.n)) or 1.0
    away = np.linalg.solve(fit.root, fit.estimate - np.append(np.zeros(fixed.flat), fixed.prior_mean))
    from_prior = fit.spread * float(np.sqrt(1 + away @ away / regression.n))
    unit = {SIGMA: 1.0}
    for i, block in enumerate(regression.blocks):
        sizes = np.sqrt(regression.design.squares(block.position) / regression.n)
        unit |= {(i, a): float(size) or 1.0 for a, size in enumerate(sizes) if (i, a) in space.priors}
    data = {key: spread / 2 / size for key, size in unit.items()} | {SIGMA: noise}
    prior = {key: (space.priors[key].typical if key in space.priors else None) or data[key] for key in data}
    large = max(spread, from_prior)
    return [
        data,
        prior,
        *({k: large / unit[k] if k == key else min(prior[k], data[k]) / 10 for k in data} for key in space.priors),
    ]


def shared_guess(space: Space) -> Array:
    """Where chains start: the first guess, shrunk if many scales must share the outcome.

    Uncentred slopes start as if centred. From there a chain can reach a slope's sd of 0, but not the other way round.
    """
    shrink = max(len(space.priors) / 4, 1) ** -0.5
    start = space.encode({key: value * (1 if key == SIGMA else shrink) for key, value in guesses(space)[0].items()})
    return [*_uncentred_start(space, start), start][0]


def _scales(density: Density, mode: Mode) -> dict[Key, float]:
    point = density.space.decode(mode.x[None])
    return {key: float(point.scale(key)[0] / point.sigma[0] * mode.sigma) for key in density.space.priors}


def _in_conflict(space: Space, scales: dict[Key, float]) -> bool:
    """Whether some scale is far out in its prior, other than by being small where the prior is level."""
    for key, prior in space.priors.items():
        with np.errstate(all="ignore"):
            here, usual = prior.log_density(np.array([scales[key], prior.typical or scales[key]]))
        if not here > usual - CONFLICT:
            return True
    return False


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        apart = all((mode.x - other.x) @ other.precision @ (mode.x - other.x) > 1 for other in kept)
        if apart and (not kept or mode.log_density > kept[0].log_density - DEPTH):
            kept.append(mode)
    return kept


def _uncentred_start(space: Space, start: Array) -> list[Array]:
    """Where a block's columns are nearly collinear, the effects that would be independent if they were orthogonal."""
    x, regression = start.copy(), space.regression
    for i, place in space.full_covariances.items():
        X = regression.design.groupings[regression.blocks[i].position].X
        R = r_factor_of_gram(X.T @ X) / np.sqrt(np.einsum("ij,ij->j", X, X).clip(1e-300))
        if 1e-7 < np.abs(np.diag(R)).min() < COLLINEAR:
            L = r_factor(np.linalg.inv(R).T * np.exp(start[place][: len(R)])).T
            x[place] = axes_of((L * np.sign(np.diag(L)))[None])[0]
    return [] if np.array_equal(x, start) or space.shears else [x]


def _search(density: Density, known: Sequence[Array] = ()) -> Search:
    space = density.space
    d, costly, regression = len(space.axes), density.solver.work > COSTLY, space.regression
    if not d:
        only = density(np.zeros((1, 0)))
        mode = Mode(np.zeros(0), only.log_density[0], np.zeros((0, 0)), only.sigma[0])
        return Search(density, [mode], mode.precision, mode.precision, mode.precision, only.doubtful[0])
    starts, far = guesses(space), np.zeros(0) if costly else _FAR
    start = space.encode(starts[0])
    known = [*known, *_uncentred_start(space, start)]
    if not costly:
        points, values, *_ = _scan(density, start, np.tile(np.concatenate([-far[::-1], [0], far]), (d, 1)))
        best = points[range(d), values.argmax(axis=1)]
        candidates = np.vstack([best, np.diag(best)])
        start = candidates[density(candidates).log_density.argmax() if d > 1 else 0]
    modes = _distinct([_climb(density, x) for x in [*known, start]])
    # A scan covers a single axis. With more, a deep valley between modes takes few rows, or a prior in conflict.
    surprise = np.abs(regression.least_squares.estimate[regression.fixed.flat :] - regression.fixed.prior_mean)
    plain = space.ratios or costly or (is_regular(regression) and surprise.max(initial=0) < 2)
    if d > 1 and (not plain or _in_conflict(space, starts[0]) or _in_conflict(space, _scales(density, modes[0]))):
        modes = _distinct(modes + [_climb(density, space.encode(guess)) for guess in starts[1:8]])
    for _ in range(10):
        top = modes[0]
        near = np.outer(np.diag(top.precision) ** -0.5, _NEAR_COSTLY if costly else _NEAR)
        outward = np.sort(np.hstack([np.minimum(near, 2 * FURTHEST), np.tile(far, (d, 1))]), axis=1)
        offsets = np.hstack([-outward[:, ::-1], np.zeros((d, 1)), outward])
        points, values, sigma, doubtful = _scan(density, top.x, offsets)
        inner, relevant = values[:, 1:-1], values > top.log_density - DEPTH
        peaks = (inner > values[:, :-2]) & (inner >= values[:, 2:]) & (values[:, 1:-1] > top.log_density - 5 * DEPTH)
        peaks &= np.abs(offsets[:, 1:-1]) > near[:, :1] / 2
        modes = _distinct(modes + [_climb(density, point) for point in points[:, 1:-1][peaks][:6]])
        if modes[0].log_density < top.log_density + 0.1:
            break
    return Search(density, modes, offsets, values, sigma, bool(doubtful[relevant].any()))


def find_modes(solver: Solver, ratios: bool = True) -> Search:
    """Use the quick coordinates and the solver given, and fall back from each if its check fails."""
    regression = solver.regression
    space = Space(regression, ratios and can_use_ratios(regression))
    search = _search(Density(space, solver))
    with np.errstate(all="ignore"):
        while solver.loses_digits(search.scales) and (sturdier := solver.sturdier()):
            solver = sturdier
            search = _search(Density(space, solver))
    if search.doubtful:
        search = _search(Density(Space(regression), solver))
    top = search.modes[0]
    if SIGMA in space.priors and space.priors[SIGMA].zero_power < np.inf and top.sigma < regression.rounding:
        raise exact_fit_error()
    if not np.isfinite(top.log_density) or np.abs(top.x).max(initial=0) > FURTHEST - 10:
        raise InputError(
            "The posterior of the scales has no mode between 1e-60 and 1e60, so it is improper or badly scaled. "
            "Use proper priors, and rescale the outcome and the columns."
        )
    return search


def straightening(space: Space, mode: Mode, ridge: float = RIDGE) -> tuple[Shear, ...]:
    """A shear wherever the mode lies along a thin ridge between two scales."""
    shears: list[Shear] = []
    if space.noise and space.axes[-1].key == SIGMA:
        covariance, slopes = np.linalg.inv(mode.precision), np.zeros(len(mode.x))
        own = np.flatnonzero([axis.block == NOISE for axis in space.axes])
        slopes[own] = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own, -1])
        shears += [LinearShear(-1, slopes)] if slopes @ covariance[-1] > ridge**2 * covariance[-1, -1] else []
    for i, place in space.full_covariances.items():
        d = space.regression.blocks[i].width
        precision = mode.precision[place, place][:d, :d]
        if (np.triu(precision**2, 1) > ridge**2 * np.outer(np.diag(precision), np.diag(precision))).any():
            L = factor_of(mode.x[None, place], d)[0]
            shears.append(EffectShear(place, L / np.diag(L)))
    return tuple(shears)


def sheared(search: Search, shears: tuple[Shear, ...]) -> Search:
    """The same posterior on other axes."""
    space = search.density.space
    known = apply_all(shears, np.array([mode.x for mode in search.modes]), back=True)[0]
    return _search(Density(Space(space.regression, space.ratios, shears), search.density.solver), list(known))


def direct_mode(search: Search) -> tuple[Space, Mode]:
    """The highest mode in coordinates where sigma has an axis of its own."""
    space, top = search.density.space, search.modes[0]
    if not space.ratios:
        return space, top
    direct = Space(space.regression, ratios=False)
    shift = np.log(top.sigma) * np.array([axis.prior is not None for axis in direct.axes])
    return direct, _climb(Density(direct, search.density.solver), np.append(top.x, 0) + shift)
