"""Find the posterior of the scales: its modes, their curvature, and how far its tails reach."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST, Density
from marginalstan.posterior.newton import MOST_CROSSED, MOST_STEPS, Climbers, LogDensity, Mode, curvature_at
from marginalstan.posterior.shear import EffectShear, LinearShear, Shear, apply_all, factor_of
from marginalstan.posterior.space import Space, can_use_ratios
from marginalstan.posterior.starts import starts
from marginalstan.precompute.propriety import exact_fit_error
from marginalstan.precompute.regression import NOISE, SIGMA
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.protocol import Solver, keeping_digits

COSTLY = 3e7
"""Above this work a node, the scans along the axes are coarser."""
DEPTH = 40.0
"""Modes whose log density is this far below the highest are forgotten."""
RIDGE = 0.8
"""The partial correlation of two log scales past which their axes are sheared."""
FEW_AXES = 5
"""With up to this many, every start climbs along all the axes. With more, the correlations wait for the best starts."""
SCOUTING_STEPS = 9
"""After this many steps, a climber goes on only if a valley parts it from those that are higher."""
MOST_MODES = 8
MORE_STARTS = 32
MOST_QUASI_STEPS = 50
MOST_CURVED = 120
"""With more axes than this, the curvature at a mode is the quasi-Newton estimate, and is not measured."""

_NEAR = np.array([2, 3.5, 5, 6.5, 8, 10, 13, 17, 24, 35, 50, 80, 140, 300, 1000])
_NEAR_COSTLY = np.array([4, 7, 12, 30, 200])
"""A scan's distances from the mode, in conditional sds."""
_FAR = np.array([*np.arange(0.75, 8, 0.75), 9, 11, 13, 16, 20, 25, 32])
_FAR_COSTLY = np.array([1.5, 3, 5, 8])
"""And its distances in the axes' own units."""
_BETWEEN = np.linspace(0, 1, 9)[1:-1]


@dataclass(frozen=True, eq=False)
class Scan:
    """The density along axes through a mode. The arrays are (axis, step), and the middle step is the mode itself."""

    offsets: Array
    points: Array
    log_density: Array
    sigma: Array
    """Its mean at each point."""
    doubtful: bool
    """Whether the rule for sigma is in doubt at some point that matters."""

    @classmethod
    def through(cls, density: Density, mode: Mode, axes: Index) -> "Scan":
        near, far = (_NEAR_COSTLY, _FAR_COSTLY) if density.solver.work > COSTLY else (_NEAR, _FAR)
        near = np.minimum(np.outer(np.diag(mode.precision)[axes] ** -0.5, near), 2 * FURTHEST)
        outward = np.sort(np.hstack([near, np.tile(far, (len(axes), 1))]), axis=1)
        offsets = np.hstack([-outward[:, ::-1], np.zeros((len(axes), 1)), outward])
        points = mode.x + offsets[:, :, None] * np.eye(len(mode.x))[axes, None]
        values = density(points.reshape(offsets.size, len(mode.x)))
        doubtful = values.doubtful[values.log_density > mode.log_density - DEPTH].any()
        shape = offsets.shape
        return cls(offsets, points, values.log_density.reshape(shape), values.sigma.reshape(shape), bool(doubtful))

    def other_peaks(self, mode: Mode) -> Array:
        """The highest few points that stand above both their neighbours, and are clear of the mode."""
        points, inner = self.points[:, 1:-1], self.log_density[:, 1:-1]
        peaks = (inner > self.log_density[:, :-2]) & (inner >= self.log_density[:, 2:])
        peaks &= inner > mode.log_density - 5 * DEPTH
        peaks &= (points - mode.x) ** 2 @ np.diag(mode.precision) > 1
        return points[peaks][np.argsort(-inner[peaks])[:MOST_MODES]]


@dataclass(frozen=True, eq=False)
class Search:
    density: Density
    modes: list[Mode]
    """The highest first."""
    sigma: float
    """Its mean at the highest mode."""
    scan: Scan
    """Through the highest mode."""

    @property
    def scales(self) -> Scales:
        """At the highest mode."""
        return self.density.space.decode(self.modes[0].x[None]).rescaled(np.array([self.sigma]))

    def growth(self, offsets: Array, sigma: Array) -> Array:
        """The log of a scale over its value at the mode, from its axis's offset. A ratio may grow as sigma shrinks."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(offsets + np.log(sigma / self.sigma)) if self.density.space.ratios else offsets


def batched(density: Density) -> LogDensity:
    return lambda nodes, _: density(nodes.reshape(-1, nodes.shape[2])).log_density.reshape(nodes.shape[:2])


def valleys(density: Density, mode: Mode, others: Sequence[Mode]) -> Array:
    """How far the straight way from a mode to each of the others falls below the lower of the two."""
    if not others:
        return np.zeros(0)
    ends = np.array([other.x for other in others])
    between = mode.x + _BETWEEN[:, None] * (ends - mode.x)[:, None]
    lowest = batched(density)(between, np.arange(len(others))).min(axis=1)
    return np.minimum(mode.log_density, [other.log_density for other in others]) - lowest


def _distinct(density: Density, modes: list[Mode], depth: float = DEPTH) -> list[Mode]:
    """The highest first, less those that are far down, or on the same hill as a higher one."""
    best, *left = sorted(modes, key=lambda mode: -mode.log_density)
    kept, left = [best], [mode for mode in left if mode.log_density > best.log_density - depth]
    while left and len(kept) < MOST_MODES:
        last = kept[-1]
        left = [mode for mode in left if (mode.x - last.x) @ last.precision @ (mode.x - last.x) > 1]
        left = [mode for mode, valley in zip(left, valleys(density, last, left), strict=True) if valley > 0]
        kept, left = kept + left[:1], left[1:]
    return kept


def _climbers(density: Density, x: Array, axes: Index, anchor: Array) -> Climbers:
    """From the rows of x. They move along these axes, and stay as they are along the others."""
    whole_density = batched(density)

    def along_axes(nodes: Array, climbers: Index) -> Array:
        whole = x[climbers, None].repeat(nodes.shape[1], axis=1)
        whole[:, :, axes] = nodes
        return whole_density(whole, climbers)

    rotate = density.solver.work < COSTLY
    return Climbers(along_axes, x[:, axes], density.space.is_log_scale[axes], rotate, anchor[axes])


def _scouted_axes(space: Space) -> Index:
    every = np.arange(len(space.axes))
    return every if len(every) <= FEW_AXES or space.is_correlation.all() else every[~space.is_correlation]


def modes_from(density: Density, x: Array, known: Sequence[Mode] = ()) -> list[Mode]:
    """The modes that are reached from the rows of x, and those that were known."""
    d, axes, anchor = x.shape[1], _scouted_axes(density.space), known[0].x if known else x[0]
    x = np.vstack([*(mode.x for mode in known), x])  # a climber that heads for a known mode can then stop early
    scouts = _climbers(density, x, axes, anchor).climb(SCOUTING_STEPS, few=FEW_AXES)
    reached, unfinished = [], []
    for i in len(known) + np.flatnonzero(~scouts.overtaken[len(known) :]):
        point, precision = x[i].copy(), np.eye(d)
        point[axes], precision[np.ix_(axes, axes)] = scouts.x[i], scouts.precision[i]
        reached.append(Mode(point, float(scouts.log_density[i]), precision))
        if scouts.going[i] or d > FEW_AXES:
            unfinished.append(reached[-1])
    # A climber that has not arrived may yet gain any amount, so none is too far down.
    promising = _distinct(density, [*known, *reached], np.inf if unfinished else DEPTH)
    finished = [mode for mode in promising if mode not in unfinished]
    if left := [mode.x for mode in promising if mode in unfinished]:
        climbers = _climbers(density, np.array(left[: 1 if d > MOST_CURVED else None]), np.arange(d), anchor)
        finished += climbers.climb(MOST_STEPS if d <= MOST_CROSSED else MOST_QUASI_STEPS).modes()
    return _distinct(density, finished) if unfinished else finished


def search_nodes(space: Space) -> int:
    """Roughly what a search of a posterior with one mode takes."""
    d, scouted = len(space.axes), len(_scouted_axes(space))
    scouting = (2 * scouted + 3) * 6 * (1 + 2 * scouted + (scouted <= FEW_AXES) * scouted * (scouted - 1) // 2)
    last_climb = 0 if d <= FEW_AXES else 3 * d * d if d <= MOST_CROSSED else 60 * d + (d <= MOST_CURVED) * d * d // 2
    return scouting + last_climb + 2 * (len(_NEAR) + len(_FAR)) * scouted


def _among(modes: list[Mode]) -> Array:
    """More starts, for a posterior that has two modes and so may have more. Each takes its axes from several modes."""
    x, rng = np.array([mode.x for mode in modes]), np.random.default_rng(0)
    shape = MORE_STARTS, x.shape[1]
    one, other = (np.take_along_axis(x, rng.integers(len(x), size=shape), axis=0) for _ in range(2))
    return one + rng.uniform(-0.25, 1.25, shape) * (other - one) + rng.normal(0, 0.5, shape)


def _search(density: Density, x: Array | None = None) -> Search:
    """From the rows of x, or by default from all over the range."""
    space = density.space
    d = len(space.axes)
    if not d:
        only = density(np.zeros((1, 0)))
        none = np.zeros((0, 0))
        scan = Scan(none, none, none, none, bool(only.doubtful[0]))
        return Search(density, [Mode(np.zeros(0), only.log_density[0], none)], only.sigma[0], scan)
    modes = modes_from(density, starts(space) if x is None else x)
    if len(modes) > 1:
        modes = modes_from(density, _among(modes), modes)
    for _ in range(MOST_MODES):
        top = modes[0]
        scan = Scan.through(density, top, _scouted_axes(space))
        if len(peaks := scan.other_peaks(top)):
            modes = modes_from(density, peaks, modes)
        if modes[0].log_density < top.log_density + 0.1:
            break
    if d <= MOST_CURVED:
        modes = [mode if mode.measured else curvature_at(batched(density), mode) for mode in modes]
    sigma = float(scan.sigma[0, scan.sigma.shape[1] // 2])
    return Search(density, modes, sigma, scan)


def find_modes(solver: Solver, ratios: bool = True) -> Search:
    """Use the quick coordinates and the solver given, and fall back from each if its check fails."""
    regression = solver.regression
    space = Space(regression, ratios and can_use_ratios(regression))
    search = _search(Density(space, solver))
    with np.errstate(all="ignore"):
        while (sturdier := keeping_digits(solver, search.scales)) is not solver and len(space.axes) <= MOST_CURVED:
            solver = sturdier
            search = _search(Density(space, solver))
    if search.scan.doubtful:
        search = _search(Density(Space(regression), solver))
    top = search.modes[0]
    if SIGMA in space.priors and space.priors[SIGMA].zero_power < np.inf and search.sigma < regression.rounding:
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
    return _search(Density(Space(space.regression, space.ratios, shears), search.density.solver), known)


def on_plain_axes(search: Search) -> Search:
    """The same posterior with an axis for sigma, from the modes that are known."""
    if not search.density.space.ratios:
        return search
    direct = Space(search.density.space.regression)
    x = np.array([mode.x for mode in search.modes])
    shift = np.log(search.density(x).sigma)[:, None] * direct.is_log_scale
    return _search(Density(direct, search.density.solver), np.pad(x, ((0, 0), (0, 1))) + shift)


def direct_mode(search: Search) -> tuple[Space, Mode]:
    """The mode with most mass, in coordinates where sigma has an axis of its own."""
    space, top = search.density.space, max(search.modes, key=lambda mode: mode.log_mass)
    if not space.ratios:
        return space, top
    direct = Space(space.regression, ratios=False)
    shift = np.log(search.density(top.x[None]).sigma) * direct.is_log_scale
    start = np.append(top.x, 0) + shift
    return direct, modes_from(Density(direct, search.density.solver), start[None])[0]
