"""A trapezoid rule on a lattice that is stretched along the tails, and that grows until its edge has no weight.

A node has integer coordinates k. It lies at t = k × step, and `Stretch` maps t to the axes of the density. `cut` is how
far the log density must fall before a node stops mattering. `integrate.py` checks every grid against a finer and wider
one, so the constants that shape a grid affect its cost and not the error that is reported.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from marginalstan.inference.pace import Pace
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import Density, Values
from marginalstan.posterior.search import Search
from marginalstan.solvers.protocol import WORK_SECONDS

Keys = NDArray[np.int64]
BITS = 15
"""A key's 63 bits hold up to four coordinates, so sorted keys put nodes that share leading axes side by side."""
MIDDLE = 1 << (BITS - 1)
EDGE = MIDDLE - 2
"""No node is laid this far out, so that a node's neighbours always have keys."""
MOST_NODES = 3_000_000
"""A limit on memory and time. The table of so many nodes takes 240 MB with four axes."""
NODE_SECONDS = 3e-6
"""Roughly what a node takes beside its factorisation. It affects only the estimates of time."""
BENDS_IN_BULK = 3.5
"""The stretch grows by a factor of e this many times over the bulk's half-width, so it is slight at the centre.

On the test cases half of it took 1.1 to 3.1 times the nodes, and twice it 0.5 to 1.1 times.
"""

# The columns of the table of nodes. The node's place on the density's axes comes last.
IMPORTANCE, LOG_WEIGHT, LOG_DENSITY, SIGMA_MEAN, SIGMA_SD, DOUBTFUL, FIRST_AXIS = range(7)


@dataclass(frozen=True, eq=False)
class Stretch:
    """x = center + sd (t + the sum over both sides of ± extra exp((±t - bulk) / bend)), for each axis.

    It is nearly straight in the bulk. Beyond, it makes an exponential tail fall doubly exponentially.
    """

    center: Array
    sd: Array
    bulk: Array
    extra: Array
    """`bulk` and `extra` are (side, axis), left first."""
    bend: float

    def _map(self, t: Array) -> tuple[Array, Array]:
        """x, and dx/dt along each axis. The exponents are capped at 50, which is 5e21 sds from the mode."""
        left = self.extra[0] * np.exp(np.minimum((-t - self.bulk[0]) / self.bend, 50))
        right = self.extra[1] * np.exp(np.minimum((t - self.bulk[1]) / self.bend, 50))
        x = self.center + self.sd * (t + right - left)
        slope = self.sd * (1 + (left + right) / self.bend)
        return x, slope

    def to_plain(self, t: Array) -> tuple[Array, Array]:
        x, slope = self._map(t)
        return x, np.log(slope).sum(axis=1)

    def from_plain(self, x: Array) -> tuple[Array, Array]:
        """A point that is over four bends beyond the bulk, where there is no mass, is moved in to that limit."""
        low = -self.bulk[0] - 4 * self.bend
        high = self.bulk[1] + 4 * self.bend
        # Interpolation in a table comes close, and Newton's method then doubles the digits at each step. The points
        # only seed a grid: halving or doubling the table or its limits changed no test case's number of nodes.
        table_t = np.linspace(low, high, 200)
        table_x = self._map(table_t)[0]
        t = np.empty(x.shape)
        for i in range(x.shape[1]):
            t[:, i] = np.interp(x[:, i], table_x[:, i], table_t[:, i])
        for _ in range(2):
            reached, slope = self._map(t)
            t = np.clip(t + (x - reached) / slope, low, high)
        return t, -self.to_plain(t)[1]


def _last_crossing(offsets: Array, heights: Array) -> float:
    """The offset at which the heights fall below 0 for the last time, by linear interpolation."""
    last_above = int(np.flatnonzero(heights > 0).max(initial=0))
    start = min(last_above, len(heights) - 2)
    return float(np.interp(0, -heights[start : start + 2], offsets[start : start + 2]))


def fit_stretch(search: Search, cut: float, powers: Array) -> Stretch:
    """A stretch whose bulk holds every mode, and ends about where the search's scans fell below the cut.

    `powers` are the highest moments wanted of each scale. A right tail counts as the density times that power.
    """
    top = search.modes[0]
    modes = [mode for mode in search.modes if mode.log_density >= top.log_density - cut]
    sd = np.min([np.diag(mode.precision) ** -0.5 for mode in modes], axis=0).clip(max=1.0)
    normal_reach = np.sqrt(2 * cut)  # in sds, for a normal density
    away = (np.array([mode.x for mode in modes]) - top.x) / sd
    bulk = normal_reach + np.stack([-away.min(axis=0), away.max(axis=0)])

    scan = search.scan
    reach = np.zeros((2, len(sd)))
    for i, (offsets, log_density) in enumerate(zip(scan.offsets, scan.log_density, strict=True)):
        log_moment = np.maximum(search.growth(offsets, scan.sigma[i]), 0) * powers[i]
        above_cut = log_density + log_moment - top.log_density + cut
        above_cut = above_cut.clip(min=np.finfo(float).min)  # finite, to interpolate
        reach[0, i] = _last_crossing(-offsets[::-1], above_cut[::-1]) / sd[i]
        reach[1, i] = _last_crossing(offsets, above_cut) / sd[i]
    return Stretch(top.x, sd, bulk, np.maximum(reach - bulk, 0), normal_reach / BENDS_IN_BULK)


def pack(coordinates: NDArray[np.int64]) -> Keys:
    """One integer key for each row of coordinates."""
    return (np.clip(coordinates, -EDGE - 1, EDGE) + MIDDLE) @ _strides(coordinates.shape[1])


def unpack(keys: Keys, d: int) -> NDArray[np.int64]:
    """The d coordinates of each key."""
    return keys[:, None] // _strides(d) % (1 << BITS) - MIDDLE


def _strides(d: int) -> Keys:
    return 1 << (BITS * np.arange(d - 1, -1, -1, dtype=np.int64))


def _unique(keys: Keys) -> Keys:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _with_neighbours(keys: Keys, d: int, reach: int = 1) -> Keys:
    """The sorted keys of all the nodes within `reach` steps of these along every axis."""
    for stride in _strides(d):
        keys = _unique(np.add.outer(stride * np.arange(-reach, reach + 1), keys).ravel())
    return keys


def lookup(keys: Keys, wanted: Keys) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each wanted key is among sorted keys, and whether it is there at all."""
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return place, keys[place] == wanted


@dataclass(frozen=True, eq=False)
class NodeGrid:
    density: Density
    stretch: Stretch
    step: Array
    keys: Keys
    x: Array
    values: Values
    log_weight: Array
    matters: NDArray[np.bool_]
    """The nodes that have a say in the moments."""
    lost: float
    """Roughly the share of the posterior that lies where the grid could not go."""

    @cached_property
    def log_total(self) -> float:
        top = self.log_weight.max()
        return float(top + np.log(np.exp(self.log_weight - top).sum()))

    @cached_property
    def weight(self) -> Array:
        return np.exp(self.log_weight - self.log_total)


def _keys_from_coarser(coarser: NodeGrid, step: Array) -> Keys:
    """The corners of each new cell that holds a node that mattered on the coarser grid."""
    d = len(step)
    positions = unpack(coarser.keys[coarser.matters], d) * coarser.step / step
    cells = np.floor(positions).astype(np.int64)
    corners = np.indices((2,) * d).reshape(d, 2**d).T
    return _unique(np.concatenate([pack(cells + corner) for corner in corners]))


def _keys_from_modes(search: Search, stretch: Stretch, step: Array, cut: float) -> Keys:
    """The nodes that would matter if the posterior were normal, and the node nearest to each mode."""
    radius = np.ceil(np.sqrt(2 * cut) / step).astype(np.int64)
    sides = 2 * radius + 1
    box = np.indices(tuple(sides)).reshape(len(step), int(np.prod(sides))).T - radius
    offsets = box * step * stretch.sd
    # The top mode's precision, with the stretch's sds on its diagonal.
    precision = search.modes[0].precision
    precision = precision + np.diag(stretch.sd**-2 - np.diag(precision))
    inside = box[np.einsum("ni,ij,nj->n", offsets, precision, offsets) < 2 * cut]
    modes = stretch.from_plain(np.array([mode.x for mode in search.modes]))[0]
    return _unique(pack(np.vstack([inside, np.round(modes / step).astype(np.int64)])))


def _evaluate(search: Search, density: Density, stretch: Stretch, step: Array, powers: Array, keys: Keys) -> Array:
    """The table's rows for these nodes. A node's importance is the log of the most that it adds to any moment."""
    x, log_jacobian = stretch.to_plain(unpack(keys, len(step)) * step)
    values = density(x)
    log_weight = values.log_density + log_jacobian + np.log(step).sum()
    log_moments = search.growth(x - stretch.center, values.sigma[:, None]) * powers
    importance = log_weight + log_moments.max(axis=1, initial=0)
    columns = [importance, log_weight, values.log_density, values.sigma, values.sigma_sd, values.doubtful, x]
    return np.column_stack(columns)


def _frontier(keys: Keys, important: Keys, d: int, margin: int) -> Keys:
    """The nodes to add: the missing neighbours of the important ones, with a margin, within the keys' range."""
    neighbours = _with_neighbours(important, d)
    missing = neighbours[~lookup(keys, neighbours)[1]]
    wanted = _with_neighbours(missing, d, margin)
    wanted = wanted[~lookup(keys, wanted)[1]]
    return wanted[(np.abs(unpack(wanted, d)) < EDGE).all(axis=1)]


def _lost_share(keys: Keys, table: Array, unvisited: Keys, d: int) -> float:
    """The share of the importance that lies beside a place where the grid had to stop."""
    has_no_density = np.isinf(table[:, LOG_DENSITY])
    at_limit = (np.abs(unpack(keys, d)) >= EDGE - 1).any(axis=1)
    stopped = np.concatenate([unvisited, keys[has_no_density | at_limit]])
    place, is_there = lookup(keys, _with_neighbours(stopped, d))
    weight = np.exp(table[:, IMPORTANCE] - table[:, IMPORTANCE].max())
    return float(weight[place[is_there]].sum() / weight.sum())


def _node_seconds(density: Density, is_first_grid: bool) -> float:
    """Roughly what a node costs. One of the first grid also stands for its share of the finer grid that must follow."""
    seconds = NODE_SECONDS
    if not density.space.ratios:  # with ratios, most nodes share their neighbours' factors
        seconds += WORK_SECONDS * density.solver.work
    # On 13 models, the second grid had from 1.25 to 1.75 times as many nodes along each axis as the first.
    return seconds * (1 + 1.5 ** len(density.space.axes)) if is_first_grid else seconds


def lay_grid(
    search: Search, density: Density, stretch: Stretch, step: Array, powers: Array, coarser: NodeGrid | None, pace: Pace
) -> NodeGrid:
    """Flood-fill the lattice from a first guess, in rounds, until no node that matters lacks a neighbour."""
    d = len(step)
    # On a small grid a round costs more than its nodes do, so a margin that saves a round pays. On seven models these
    # margins added 5% to 13% to the nodes, and saved 4% to 60% of the time. Twice as much did about as well.
    margin = {1: 4, 2: 1}.get(d, 0)
    node_seconds = _node_seconds(density, is_first_grid=coarser is None)
    guess = _keys_from_coarser(coarser, step) if coarser else _keys_from_modes(search, stretch, step, density.cut)
    fresh = _with_neighbours(guess, d, margin)
    keys = np.zeros(0, dtype=np.int64)
    table = np.zeros((0, FIRST_AXIS + d))
    while True:
        pace.expect(node_seconds * (len(keys) + len(fresh)))
        rows = _evaluate(search, density, stretch, step, powers, fresh)
        keys = np.concatenate([keys, fresh])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        table = np.vstack([table, rows])
        table = table[order]
        threshold = table[:, IMPORTANCE].max() - density.cut
        fresh = _frontier(keys, fresh[rows[:, IMPORTANCE] > threshold], d, margin)
        if not len(fresh) or len(keys) + len(fresh) > MOST_NODES:
            break
    return NodeGrid(
        density,
        stretch,
        step,
        keys,
        x=table[:, FIRST_AXIS:],
        values=Values(table[:, LOG_DENSITY], table[:, SIGMA_MEAN], table[:, SIGMA_SD], table[:, DOUBTFUL] > 0),
        log_weight=table[:, LOG_WEIGHT],
        matters=table[:, IMPORTANCE] >= threshold,  # the cut may be lost in rounding beside a huge log density
        lost=_lost_share(keys, table, fresh, d),
    )
