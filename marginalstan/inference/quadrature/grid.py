"""A trapezoid rule on a lattice that is stretched along the tails, and that grows until its edge has no weight."""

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
"""A node's key packs up to four coordinates, so sorted keys put nodes that share leading axes side by side."""
MIDDLE = 1 << (BITS - 1)
MOST_NODES = 3_000_000
NODE_SECONDS = 3e-6
"""What a node takes beside its factorisation."""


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

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """x, and the log of the Jacobian's determinant."""
        left = self.extra[0] * np.exp(np.minimum((-t - self.bulk[0]) / self.bend, 50))
        right = self.extra[1] * np.exp(np.minimum((t - self.bulk[1]) / self.bend, 50))
        return self.center + self.sd * (t + right - left), np.log(self.sd * (1 + (left + right) / self.bend)).sum(
            axis=1
        )

    def inverse(self, x: Array) -> Array:
        t = np.linspace(-self.bulk[0] - 4 * self.bend, self.bulk[1] + 4 * self.bend, 200)
        table = self(t)[0]
        return np.array([np.interp(x[:, i], table[:, i], t[:, i]) for i in range(x.shape[1])]).reshape(x.shape[::-1]).T


def fit_stretch(search: Search, cut: float, powers: Array) -> Stretch:
    """`powers` are the highest moments wanted of each scale. A right tail counts for that much more."""
    top, plain = search.modes[0], np.sqrt(2 * cut)
    modes = [mode for mode in search.modes if mode.log_density >= top.log_density - cut]
    sd = np.min([np.diag(mode.precision) ** -0.5 for mode in modes], axis=0).clip(max=1.0)
    away = (np.array([mode.x for mode in modes]) - top.x) / sd
    bulk, reach = plain + np.stack([-away.min(axis=0), away.max(axis=0)]), np.zeros((2, len(sd)))
    for i, (offsets, values) in enumerate(zip(search.scan.offsets, search.scan.log_density, strict=True)):
        height = np.maximum(
            values + np.maximum(search.growth(offsets, search.scan.sigma[i]), 0) * powers[i] - top.log_density + cut,
            -1e6,
        )
        for side, (o, h) in enumerate([(-offsets[::-1], height[::-1]), (offsets, height)]):
            last = min(int(np.flatnonzero(h > 0).max(initial=0)), len(h) - 2)
            reach[side, i] = np.interp(0, -h[last : last + 2], o[last : last + 2]) / sd[i]
    return Stretch(top.x, sd, bulk, np.maximum(reach - bulk, 0), plain / 3.5)


def pack(coordinates: NDArray[np.int64]) -> Keys:
    return (np.clip(coordinates, 1 - MIDDLE, MIDDLE - 2) + MIDDLE) @ _strides(coordinates.shape[1])


def unpack(keys: Keys, d: int) -> NDArray[np.int64]:
    return keys[:, None] // _strides(d) % (1 << BITS) - MIDDLE


def _strides(d: int) -> Keys:
    return 1 << (BITS * np.arange(d - 1, -1, -1, dtype=np.int64))


def _unique(keys: Keys) -> Keys:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _with_neighbours(keys: Keys, d: int, reach: int = 1) -> Keys:
    for stride in _strides(d):
        keys = _unique(np.add.outer(stride * np.arange(-reach, reach + 1), keys).ravel())
    return keys


def lookup(keys: Keys, wanted: Keys) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each wanted key is among sorted keys, and whether it is there at all."""
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return place, keys[place] == wanted


@dataclass(frozen=True, eq=False)
class Grid:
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


def _first_keys(search: Search, stretch: Stretch, step: Array, cut: float, coarser: Grid | None) -> Keys:
    """A guess at the nodes that matter: those that did on a coarser grid, or those of a normal posterior."""
    d = len(step)
    if coarser is not None:
        t = unpack(coarser.keys[coarser.matters], d) * coarser.step / step
        corners = np.indices((2,) * d).reshape(d, 2**d).T
        return _unique(np.concatenate([pack(np.floor(t).astype(np.int64) + corner) for corner in corners]))
    radius = np.ceil(np.sqrt(2 * cut) / step).astype(np.int64)
    box = np.indices(tuple(2 * radius + 1)).reshape(d, int(np.prod(2 * radius + 1))).T - radius
    t = box * step * stretch.sd
    precision = search.modes[0].precision + np.diag(stretch.sd**-2 - np.diag(search.modes[0].precision))
    inside = box[np.einsum("ni,ij,nj->n", t, precision, t) < 2 * cut]
    others = np.round(stretch.inverse(np.array([mode.x for mode in search.modes])) / step).astype(np.int64)
    return _unique(pack(np.vstack([inside, others])))


def lay_grid(
    search: Search, density: Density, stretch: Stretch, step: Array, powers: Array, coarser: Grid | None, pace: Pace
) -> Grid:
    d, cut = len(step), density.cut
    keys, table = np.zeros(0, dtype=np.int64), np.zeros((0, 6 + d))
    # On a small grid a round costs more than its nodes do, so a margin that saves a round pays.
    margin = 0 if density.solver.work > 1e5 else {1: 4, 2: 1}.get(d, 0)
    # With ratios, most nodes share their neighbours' factors. The first grid is followed by a larger one.
    node = NODE_SECONDS + (not density.space.ratios) * WORK_SECONDS * density.solver.work
    node *= 1 if coarser else 1 + 1.5**d
    fresh = _with_neighbours(_first_keys(search, stretch, step, cut, coarser), d, margin)
    while True:
        pace.expect(node * (len(keys) + len(fresh)))
        x, log_jacobian = stretch(unpack(fresh, d) * step)
        here = density(x)
        log_weight = here.log_density + log_jacobian + np.log(step).sum()
        say = log_weight + (search.growth(x - stretch.center, here.sigma[:, None]) * powers).max(axis=1, initial=0)
        rows = np.column_stack([say, log_weight, here.log_density, here.sigma, here.sigma_sd, here.doubtful, x])
        keys, table = np.concatenate([keys, fresh]), np.vstack([table, rows])
        order = np.argsort(keys, kind="stable")
        keys, table = keys[order], table[order]
        matters = table[:, 0] > table[:, 0].max() - cut
        around = _with_neighbours(fresh[say > table[:, 0].max() - cut], d)
        fresh = _with_neighbours(around[~lookup(keys, around)[1]], d, margin)
        fresh = fresh[~lookup(keys, fresh)[1]]
        fresh = fresh[(np.abs(unpack(fresh, d)) < MIDDLE - 2).all(axis=1)]
        if not len(fresh) or len(keys) + len(fresh) > MOST_NODES:
            break
    x, weight = table[:, 6:], np.exp(table[:, 0] - table[:, 0].max())
    stopped = np.concatenate([fresh, keys[np.isinf(table[:, 2]) | (np.abs(unpack(keys, d)) >= MIDDLE - 3).any(axis=1)]])
    place, there = lookup(keys, _with_neighbours(stopped, d))
    values = Values(table[:, 2], table[:, 3], table[:, 4], table[:, 5] > 0)
    return Grid(
        density, stretch, step, keys, x, values, table[:, 1], matters, float(weight[place[there]].sum() / weight.sum())
    )
