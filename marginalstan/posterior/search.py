"""Find the posterior of the scales: its modes, their curvature, and how far its tails reach.

This is a multi-start Newton search, in the steps that `search_from` lists.

1. *Scouts* climb for a few steps from each of `starts.py`'s points. Those on distinct hills then climb to the top.
2. A *scan* evaluates the density along each axis through the highest mode, and any peak on it starts a new climb.
3. If there are then several modes, more climbs start from random mixtures of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST, Density
from marginalstan.posterior.newton import MOST_CROSSED, MOST_STEPS, Climbers, LogDensity, Mode, curvature_at
from marginalstan.posterior.space import Space, can_use_ratios
from marginalstan.posterior.starts import starts
from marginalstan.precompute.propriety import exact_fit_error
from marginalstan.precompute.regression import SIGMA
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.protocol import Solver, keeping_digits

# `benchmarks.search_constants` halved and doubled each of these on 95 models, of which 26 have several modes. Unless
# its own note says otherwise, no model lost or gained a mode with 2% of the mass, or the warning of one. The calls of
# the density changed by at most 8%, and the nodes by at most 3%.
COSTLY = 3e7
"""Above this work a node, which is about a millisecond, the scans are coarser and differences keep to the axes.

None of those models comes near it. Treating them all as costly found the same modes with 13% fewer nodes. So did
halving and doubling the coarser scans' distances.
"""
DEPTH = 40.0
"""Modes whose log density is this far below the highest are forgotten. Their height is under 1e-17 of its height."""
PEAK_DEPTH = 5 * DEPTH
"""A scan may cross only the flank of a hill, so its peaks are followed from much further down."""
FEW_AXES = 5
"""With up to this many, every start climbs along all the axes. With more, the correlations wait for the best starts.

With 2, one model lost a mode. With 10, none gained one, and the nodes rose by 7%.
"""
SCOUTING_STEPS = 9
"""After this many steps, a climber goes on only if a valley parts it from those that are higher.

On 1,100 generated models, scouting for 15, 8 and 5 steps missed 7, 8 and 10 of the hills that 10 random starts an axis
found. Most of those were shoulders. Halving it saved 14% of the nodes, and doubling it added 6%.
"""
MOST_MODES = 8
"""It bounds the modes that are kept, the peaks of a scan that are followed, and the rounds of scanning."""
MORE_STARTS = 32
"""The further starts once a second mode is found. Half as many saved 10% of the nodes, and twice as many added 19%."""
OVERSHOOT = 0.25
"""Those starts lie between two modes, or up to this share of the way past either."""
START_NOISE = 0.5
"""The sd of the noise that is then added to each of their axes."""
MOST_QUASI_STEPS = 50
"""It bounds the last climb where there are too many axes for Newton's own steps."""
MOST_CURVED = 120
"""With more axes, the quasi-Newton estimate of a mode's curvature is kept, since to measure it takes d² / 2 nodes.

None of those models comes near it. Measuring added 35% to the nodes of a search with 67 axes, and 74% with 137.
"""
LEAST_RISE = 0.1
"""The axes are scanned again only if the last scan led to a mode whose log density is higher by this much."""
EDGE = 10
"""A mode within this distance of the end of an axis is taken to have run away."""

_NEAR = np.array([2, 3.5, 5, 6.5, 8, 10, 13, 17, 24, 35, 50, 80, 140, 300, 1000])
"""A scan's distances from the mode, in conditional sds. They widen, to span a long tail in few nodes."""
_FAR = np.array([*np.arange(0.75, 8, 0.75), 9, 11, 13, 16, 20, 25, 32])
"""Its further distances, in the axes' own units. A step of 0.75 about doubles a scale."""
_NEAR_COSTLY = np.array([4.0, 7, 12, 30, 200])
_FAR_COSTLY = np.array([1.5, 3, 5, 8])
"""The same two, for costly nodes."""
VALLEY_POINTS = 7
"""A valley is sought at this many points, evenly spaced between two modes."""


@dataclass(frozen=True, eq=False)
class AxisScan:
    """The density along axes through a mode. The arrays are (axis, step), and the middle step is the mode itself."""

    offsets: Array
    points: Array
    log_density: Array
    sigma: Array
    """Its mean at each point."""
    doubtful: bool
    """Whether the rule for sigma is in doubt at some point that matters."""

    @classmethod
    def through(cls, density: Density, mode: Mode, axes: Index) -> "AxisScan":
        is_costly = density.solver.work > COSTLY
        conditional_sd = np.diag(mode.precision)[axes] ** -0.5
        near = np.outer(conditional_sd, _NEAR_COSTLY if is_costly else _NEAR)
        near = np.minimum(near, 2 * FURTHEST)  # the whole length of an axis
        far = np.tile(_FAR_COSTLY if is_costly else _FAR, (len(axes), 1))
        outward = np.sort(np.hstack([near, far]), axis=1)
        offsets = np.hstack([-outward[:, ::-1], np.zeros((len(axes), 1)), outward])
        points = mode.x + offsets[:, :, None] * np.eye(len(mode.x))[axes, None]
        values = density(points.reshape(offsets.size, len(mode.x)))
        matters = values.log_density > mode.log_density - DEPTH
        doubtful = bool(values.doubtful[matters].any())
        shape = offsets.shape
        return cls(offsets, points, values.log_density.reshape(shape), values.sigma.reshape(shape), doubtful)

    def other_peaks(self, mode: Mode) -> Array:
        """The highest few points that stand above both their neighbours, and are over one sd from the mode."""
        points = self.points[:, 1:-1]
        heights = self.log_density[:, 1:-1]
        is_peak = (heights > self.log_density[:, :-2]) & (heights >= self.log_density[:, 2:])
        is_peak &= heights > mode.log_density - PEAK_DEPTH
        is_peak &= (points - mode.x) ** 2 @ np.diag(mode.precision) > 1
        highest = np.argsort(-heights[is_peak])[:MOST_MODES]
        return points[is_peak][highest]


@dataclass(frozen=True, eq=False)
class Search:
    density: Density
    modes: list[Mode]
    """The highest first."""
    sigma: float
    """Its mean at the highest mode."""
    scan: AxisScan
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
    """The density in the form that climbers call."""
    return lambda nodes, _: density(nodes.reshape(-1, nodes.shape[2])).log_density.reshape(nodes.shape[:2])


def valleys(density: Density, mode: Mode, others: Sequence[Mode]) -> Array:
    """How far the straight way from a mode to each of the others falls below the lower of the two."""
    if not others:
        return np.zeros(0)
    ends = np.array([other.x for other in others])
    share_of_way = np.arange(1, VALLEY_POINTS + 1) / (VALLEY_POINTS + 1)
    between = mode.x + share_of_way[:, None] * (ends - mode.x)[:, None]
    lowest = batched(density)(between, np.arange(len(others))).min(axis=1)
    return np.minimum(mode.log_density, [other.log_density for other in others]) - lowest


def _distinct(density: Density, modes: list[Mode], depth: float = DEPTH) -> list[Mode]:
    """The highest first, less those that are far down, or on the same hill as a higher one."""
    best, *others = sorted(modes, key=lambda mode: -mode.log_density)
    kept = [best]
    left = [mode for mode in others if mode.log_density > best.log_density - depth]
    while left and len(kept) < MOST_MODES:
        # A mode is on another hill if it is over one sd from the last that was kept, with a valley between.
        last = kept[-1]
        left = [mode for mode in left if (mode.x - last.x) @ last.precision @ (mode.x - last.x) > 1]
        left = [mode for mode, valley in zip(left, valleys(density, last, left), strict=True) if valley > 0]
        if left:
            kept.append(left.pop(0))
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
    """The axes along which scouts move and scans run. If there are many, the correlations are left out."""
    every = np.arange(len(space.axes))
    return every if len(every) <= FEW_AXES or space.is_correlation.all() else every[~space.is_correlation]


def _scout(density: Density, x: Array, known: Sequence[Mode]) -> tuple[list[Mode], list[Mode]]:
    """Where a short climb from each row of x ends, and which of those places are not yet modes."""
    d = x.shape[1]
    axes = _scouted_axes(density.space)
    x = np.vstack([*(mode.x for mode in known), x])  # a climber that heads for a known mode can then stop early
    scouts = _climbers(density, x, axes, anchor=x[0]).climb(SCOUTING_STEPS, few=FEW_AXES)
    reached = []
    unfinished = []
    for i in len(known) + np.flatnonzero(~scouts.overtaken[len(known) :]):
        point = x[i].copy()
        point[axes] = scouts.x[i]
        precision = np.eye(d)
        precision[np.ix_(axes, axes)] = scouts.precision[i]
        place = Mode(point, float(scouts.log_density[i]), precision)
        reached.append(place)
        if scouts.going[i] or d > FEW_AXES:
            unfinished.append(place)
    return reached, unfinished


def _scouted(density: Density, x: Array, known: Sequence[Mode]) -> tuple[list[Mode], list[Mode]]:
    """The modes that short climbs from the rows of x reach, with those known, and the climbs on other hills."""
    reached, unfinished = _scout(density, x, known)
    # A climber that has not arrived may yet gain any amount, so then none is too far down.
    promising = _distinct(density, [*known, *reached], np.inf if unfinished else DEPTH)
    return [mode for mode in promising if mode not in unfinished], [mode for mode in promising if mode in unfinished]


def _finished(density: Density, modes: list[Mode], unfinished: list[Mode]) -> list[Mode]:
    """The distinct modes, once the unfinished climbs have gone on to the top."""
    if not unfinished:
        return [mode for mode in modes if mode is modes[0] or mode.log_density > modes[0].log_density - DEPTH]
    d = len(density.space.axes)
    x = np.array([place.x for place in unfinished[: 1 if d > MOST_CURVED else None]])
    climbers = _climbers(density, x, np.arange(d), anchor=(modes or unfinished)[0].x)
    climbers.climb(MOST_STEPS if d <= MOST_CROSSED else MOST_QUASI_STEPS, few=MOST_CROSSED)
    return _distinct(density, modes + climbers.modes())


def modes_from(density: Density, x: Array, known: Sequence[Mode] = ()) -> list[Mode]:
    """The modes that are reached from the rows of x, and those that were known."""
    return _finished(density, *_scouted(density, x, known))


def search_nodes(space: Space) -> int:
    """Roughly the nodes that a search takes, if the posterior has one mode.

    On 86 such models with up to 22 axes, the true count was 0.5 to 1.5 times this, and 0.85 times at the median.
    """
    newton_steps = 6
    quasi_newton_steps = 30
    d = len(space.axes)
    scouted = len(_scouted_axes(space))
    start_count = 2 * scouted + 3  # two corners for each axis, and three guesses
    nodes_a_step = 1 + 2 * scouted
    if scouted <= FEW_AXES:
        nodes_a_step += scouted * (scouted - 1) // 2
    scouting = start_count * newton_steps * nodes_a_step
    if d <= FEW_AXES:
        last_climb = 0
    elif d <= MOST_CROSSED:
        last_climb = newton_steps * d * d // 2
    else:
        curvature = d * d // 2 if d <= MOST_CURVED else 0
        last_climb = quasi_newton_steps * 2 * d + curvature
    scanning = 2 * (len(_NEAR) + len(_FAR)) * scouted
    return scouting + last_climb + scanning


def _among(modes: list[Mode]) -> Array:
    """More starts, for a posterior that has two modes and so may have more. Each takes its axes from several modes."""
    rng = np.random.default_rng(0)
    x = np.array([mode.x for mode in modes])
    shape = (MORE_STARTS, x.shape[1])
    one = np.take_along_axis(x, rng.integers(len(x), size=shape), axis=0)
    other = np.take_along_axis(x, rng.integers(len(x), size=shape), axis=0)
    share_of_way = rng.uniform(-OVERSHOOT, 1 + OVERSHOOT, shape)
    jitter = rng.normal(0, START_NOISE, shape)
    return one + share_of_way * (other - one) + jitter


def search_from(density: Density, x: Array | None = None) -> Search:
    """Search from the rows of x, or by default from all over the range."""
    space = density.space
    d = len(space.axes)
    if not d:  # there is nothing to search, and the one node is the mode
        only = density(np.zeros((1, 0)))
        none = np.zeros((0, 0))
        scan = AxisScan(none, none, none, none, bool(only.doubtful[0]))
        return Search(density, [Mode(np.zeros(0), only.log_density[0], none)], only.sigma[0], scan)
    modes, unfinished = _scouted(density, starts(space) if x is None else x, ())
    # Climbers below the one mode that has been reached can wait, and then share their calls with those from the scan.
    if len(modes) != 1 or any(place.log_density > modes[0].log_density for place in unfinished):
        modes = _finished(density, modes, unfinished)
        unfinished = []
    has_mixed = False
    for _ in range(MOST_MODES):
        top = modes[0]
        scan = AxisScan.through(density, top, _scouted_axes(space))
        further = np.vstack([scan.other_peaks(top), *(place.x for place in unfinished)])
        unfinished = []
        if len(further):
            modes = modes_from(density, further, modes)
        if len(modes) > 1 and not has_mixed:
            modes = modes_from(density, _among(modes), modes)
            has_mixed = True
        if modes[0].log_density < top.log_density + LEAST_RISE:
            break
    if d <= MOST_CURVED:
        modes = [mode if mode.measured else curvature_at(batched(density), mode) for mode in modes]
    sigma = float(scan.sigma[0, scan.sigma.shape[1] // 2])
    return Search(density, modes, sigma, scan)


def find_modes(solver: Solver, ratios: bool = True) -> Search:
    """Use the quick coordinates and the solver given, and fall back from each if its check fails."""
    regression = solver.regression
    space = Space(regression, ratios and can_use_ratios(regression))
    search = search_from(Density(space, solver))
    with np.errstate(all="ignore"):
        # If rounding spoils the density at the mode, search again with a solver that keeps more digits.
        while (sturdier := keeping_digits(solver, search.scales)) is not solver and len(space.axes) <= MOST_CURVED:
            solver = sturdier
            search = search_from(Density(space, solver))
    if search.scan.doubtful:  # sigma may have a second mode, so it gets an axis of its own
        search = search_from(Density(Space(regression), solver))
    top = search.modes[0]
    if SIGMA in space.priors and space.priors[SIGMA].zero_power < np.inf and search.sigma < regression.rounding:
        raise exact_fit_error()
    if not np.isfinite(top.log_density) or np.abs(top.x).max(initial=0) > FURTHEST - EDGE:
        raise InputError(
            "The posterior of the scales has no mode between 1e-60 and 1e60, so it is improper or badly scaled. "
            "Use proper priors, and rescale the outcome and the columns."
        )
    return search
