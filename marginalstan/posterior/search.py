"""Find the posterior of the scales: its modes, their curvature, and how far its tails reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import FURTHEST, Density
from marginalstan.posterior.space import Shear, Space, can_use_ratios
from marginalstan.precompute.propriety import exact_fit_error
from marginalstan.precompute.regression import SIGMA, Key
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Statistics
from marginalstan.solvers.protocol import Solver

COSTLY = 3e7
"""Above this work a node, the search spends fewer nodes on looking for other modes."""
DEPTH = 40.0
"""Modes whose log density is this far below the highest are forgotten."""

CONFLICT = 4.0
"""A prior whose log density at a scale is this far below its usual value is fighting the data."""
RIDGE = 0.8
"""The partial correlation of two log scales past which their axes are sheared."""

_NEAR = np.array([2, 3.5, 5, 6.5, 8, 10, 13, 17, 24, 35, 50, 80, 140, 300, 1000])
_NEAR_COSTLY = np.array([4, 7, 12, 30, 200])
_FAR = np.array([*np.arange(0.75, 8, 0.75), 9, 11, 13, 16, 20, 25, 32])


@dataclass(frozen=True, eq=False)
class Mode:
    x: Array
    log_density: float
    precision: Array
    sigma: float = 1.0
    """Its mean there."""

    @property
    def log_mass(self) -> float:
        return self.log_density - float(np.linalg.slogdet(self.precision)[1]) / 2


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
    """Newton's method with finite differences, inside a trust region."""
    d = len(x)
    pairs = np.array(list(combinations(range(d), 2)), dtype=int).reshape(-1, 2)
    stencil = np.vstack([np.zeros(d), np.eye(d), -np.eye(d), np.eye(d)[pairs].sum(axis=1)])
    order = np.lexsort(stencil.T[::-1])
    h, radius, best, move = np.full(d, 0.01), 2.0, Mode(x, -np.inf, np.eye(d)), np.zeros(d)
    for _ in range(200):
        f = np.empty(len(stencil))
        here = density(best.x + move + stencil[order] * h)
        f[order], sigma = here.log_density, here.sigma
        if not (np.isfinite(f).all() and f[0] >= best.log_density):
            move, radius = move / 4, np.abs(move).max() / 2
            if radius < 1e-9:
                break
            continue
        above, below = f[1 : d + 1] - f[0], f[d + 1 : 2 * d + 1] - f[0]
        curvature = -np.diag(above + below)
        curvature[*pairs.T] = curvature[*pairs.T[::-1]] = above[pairs].sum(axis=1) + f[0] - f[2 * d + 1 :]
        values, vectors = np.linalg.eigh(curvature / np.outer(h, h))
        gradient, values = (above - below) / (2 * h), np.maximum(np.abs(values), 1e-3)
        best = Mode(best.x + move, float(f[0]), (vectors * values) @ vectors.T, float(sigma[order.argmin()]))
        move = vectors @ (vectors.T @ gradient / values)
        if move @ gradient < 0.02:
            break
        longest = np.abs(move).max()
        # On the wall of a density such as exp(-s²), Newton's steps are all of length one half.
        move *= radius / longest if longest > radius or (move @ gradient > 1e3 and longest > 0.4) else 1
        radius, h = min(2 * radius, 16), np.minimum(0.01, 0.1 / np.sqrt(np.diag(best.precision)))
    return best


def _scan(density: Density, x: Array, offsets: Array) -> tuple[Any, ...]:
    """Along each axis from x: the points, their log densities, sigma's means, and which are doubtful."""
    d, steps = offsets.shape
    points = x + offsets[:, :, None] * np.eye(d)[:, None, :]
    values = density(points.reshape(-1, d))
    return points, *(each.reshape(d, steps) for each in (values.log_density, values.sigma, values.doubtful))


def _guesses(stats: Statistics, space: Space) -> list[dict[Key, float]]:
    """Scales from the data, from the priors, and with all of the outcome put down to the noise or to one block."""
    p = stats.fixed.count
    rows = stats.all_rows(slice(stats.columns - 1 - p, None))
    spread = float(np.linalg.norm(rows[:, p]) / np.sqrt(stats.n)) or 1.0
    from_prior = float(
        np.linalg.norm(rows[:, p] - rows[:, stats.fixed.flat : p] @ stats.fixed.prior_mean) / np.sqrt(stats.n)
    )
    noise = float(stats.residual[-1, -1] / np.sqrt(stats.n))
    noise = noise if noise > 30 * stats.rounding else spread / 2
    unit = {SIGMA: 1.0}
    for i, block in enumerate(stats.blocks):
        sizes = np.sqrt(stats.design.squares(block.position) / stats.n)
        unit |= {(i, a): float(size) or 1.0 for a, size in enumerate(sizes) if (i, a) in space.priors}
    data = {key: spread / 2 / size for key, size in unit.items()} | {SIGMA: noise}
    prior = {key: (space.priors[key].typical if key in space.priors else None) or data[key] for key in data}
    large = max(spread, from_prior)
    return [
        data,
        prior,
        *({k: large / unit[k] if k == key else min(prior[k], data[k]) / 10 for k in data} for key in space.priors),
    ]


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


def _search(density: Density, known: Sequence[Array] = ()) -> Search:
    space = density.space
    d, costly = len(space.axes), density.solver.work > COSTLY
    if not d:
        only = density(np.zeros((1, 0)))
        mode = Mode(np.zeros(0), only.log_density[0], np.zeros((0, 0)), only.sigma[0])
        return Search(density, [mode], mode.precision, mode.precision, mode.precision, only.doubtful[0])
    guesses, far = _guesses(density.solver.stats, space), np.zeros(0) if costly else _FAR
    start = space.encode(guesses[0])
    if not costly:
        points, values, *_ = _scan(density, start, np.tile(np.concatenate([-far[::-1], [0], far]), (d, 1)))
        best = points[range(d), values.argmax(axis=1)]
        candidates = np.vstack([best, np.diag(best)])
        start = candidates[density(candidates).log_density.argmax() if d > 1 else 0]
    modes = _distinct([_climb(density, x) for x in [*known, start]])
    # A scan covers a single axis. With more, a deep valley between modes takes a prior that fights the data.
    if d > 1 and (
        not (space.ratios or costly)
        or _in_conflict(space, guesses[0])
        or _in_conflict(space, _scales(density, modes[0]))
    ):
        modes = _distinct(modes + [_climb(density, space.encode(guess)) for guess in guesses[1:8]])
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
    stats = solver.stats
    space = Space(stats, ratios and can_use_ratios(stats))
    search = _search(Density(space, solver))
    with np.errstate(all="ignore"):
        while solver.loses_digits(search.scales) and (sturdier := solver.sturdier()):
            solver = sturdier
            search = _search(Density(space, solver))
    if search.doubtful:
        search = _search(Density(Space(stats), solver))
    top = search.modes[0]
    if SIGMA in space.priors and space.priors[SIGMA].zero_power < np.inf and top.sigma < stats.rounding:
        raise exact_fit_error()
    if not np.isfinite(top.log_density) or np.abs(top.x).max(initial=0) > FURTHEST - 10:
        raise InputError(
            "The posterior of the scales has no mode between 1e-60 and 1e60, so it is improper or badly scaled. "
            "Use proper priors, and rescale the outcome and the columns."
        )
    return search


def straightened(search: Search) -> Search:
    """The same posterior on sheared axes, if it lies along a thin ridge between two correlated effects' scales."""
    space, top = search.density.space, search.modes[0]
    for i, axis in enumerate(space.axes):
        scales = space.axes[max(i - 2, 0) : i]
        if axis.prior is None and [(a.key, a.bounds) for a in scales if a.prior] == [
            ((axis.block, j), None) for j in (0, 1)
        ]:
            precision = top.precision[i - 2 : i, i - 2 : i]
            if precision[0, 1] ** 2 > RIDGE**2 * precision[0, 0] * precision[1, 1]:
                shear = Shear(i - 2, float(np.tanh(top.x[i]) * np.exp(top.x[i - 1] - top.x[i - 2])))
                known = shear.apply(np.array([mode.x for mode in search.modes]), -1)[0]
                return _search(
                    Density(Space(space.regression, space.ratios, shear), search.density.solver), list(known)
                )
    return search


def direct_mode(search: Search) -> tuple[Space, Mode]:
    """The highest mode in coordinates where sigma has an axis of its own."""
    space, top = search.density.space, search.modes[0]
    if not space.ratios:
        return space, top
    direct = Space(space.regression, ratios=False)
    shift = np.log(top.sigma) * np.array([axis.prior is not None for axis in direct.axes])
    return direct, _climb(Density(direct, search.density.solver), np.append(top.x, 0) + shift)
