"""What every solver offers. A node is one value of all the scales and correlations."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Protocol

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.row_sets import RowSets

WORK_SECONDS = 4e-11
"""What a unit of `Solver.work` takes on one ordinary core. On 13 models it was from 3e-11 to 10e-11."""
NODES_TOGETHER = 8
"""The nodes that go to a solver at once, where each is factored anew but so quickly that Python's calls matter.

On star, with two threads, 2, 4 and 8 took 1.3, 0.9 and 0.7 ms a node.
"""

Rooms = Mapping[int, Array]
"""For some leading blocks, the memory in which their draws will be kept, as (effect, level, draw).

A solver may draw straight into it, which saves a copy.
"""
NO_ROOMS: Rooms = MappingProxyType({})


class Conditional(Protocol):
    """The normal posterior of the coefficients at each of some nodes."""

    @property
    def fixed(self) -> FixedStage:
        """What is left with every block integrated out. It depends on the ratios alone, so sigma may still vary."""

    def log_likelihood(self) -> Array:
        """log p(y | scales)."""

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        """A draw for each value of sigma, at the ratios of its node.

        `nodes` are in ascending order, and may repeat. By default each node has one draw.
        There is an array for each leading block, and a last one for the dense columns, which ends in a row of -1.
        Each is (latent value, draw), unless it is one of the `rooms`.
        """

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        """The distribution of the values that `draw` gives, mixed over the nodes and over sigma.

        `weight` is each node's. `sigma` is (node, value), and `share` splits a node's weight among those values.
        """


def earlier_repeats(nodes: Index) -> Index:
    """For each of some nodes in ascending order, how many times it has already occurred."""
    return np.arange(len(nodes)) - np.searchsorted(nodes, nodes)


def sigmas_by_node(sigma: Array, nodes: Index, count: int) -> tuple[Array, Index]:
    """The draws' sigmas as a table of (node, repeat), for `count` nodes, and each draw's place in the flat table.

    A node with fewer draws than the others has its row filled out, and what is drawn there must be dropped.
    """
    repeats = earlier_repeats(nodes)
    table = np.full((count, repeats.max() + 1), sigma[0])
    table[nodes, repeats] = sigma
    return table, nodes * table.shape[1] + repeats


def draw_by_mixture(
    mixture: Callable[[Array, Array, Array, np.random.Generator], list[Effects]],
    count: int,
    sigma: Array,
    rng: np.random.Generator,
    nodes: Index | None,
) -> list[Array]:
    """`Conditional.draw` for `count` nodes, from a `mixture` that draws once at each node when it is given an `rng`."""
    ones = np.ones(count)

    def one_round(sigma: Array) -> list[Array]:
        return [effects.columns[:, :, 0] for effects in mixture(sigma[:, None], ones[:, None], ones, rng)]

    if nodes is None:
        return one_round(sigma)
    table, places = sigmas_by_node(sigma, nodes, count)
    rounds = [one_round(column) for column in table.T]
    return [np.stack(parts, axis=2).reshape(-1, table.size)[:, places] for parts in zip(*rounds, strict=True)]


@dataclass(frozen=True, eq=False)
class RowProducts:
    """For some `RowSets`, in the symbols of `row_solve`. The arrays are (set, node, combination, ...).

    The nodes' axis has length 1 where they do not differ.
    """

    precision: Array
    """The blocks of sigma² RᵀPR."""
    score: Array
    """sigma² RᵀPr."""
    noise: Array
    """The blocks of RᵀQR."""


KnownPart = Callable[[Index], Array]
"""For some nodes, what to subtract from the weighted outcome, as (row, node)."""


class RowSolver(Protocol):
    def row_products(
        self, stacks: Sequence[RowSets], scales: Scales, known: KnownPart | None = None
    ) -> Iterator[tuple[Index, list[RowProducts]]]:
        """Products with P, the precision of the weighted rows when every coefficient is integrated out.

        It gives those of each stack of sets, for some of the nodes at a time and in any order. A `Solver` gets this
        method by inheriting from `RowsFromCoefficients`, in `row_solve`.
        """


class Solver(RowSolver, Protocol):
    @property
    def regression(self) -> Regression: ...

    @property
    def work(self) -> float:
        """Roughly the operations that one node takes."""

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, Conditional]]:
        """The nodes, as many at a time as fit in the cache.

        `share` lets neighbours with equal ratios share work, after which they cannot be drawn from.
        `effects` leaves room for `draw` or `mixture`.
        """

    def loses_digits(self, scales: Scales) -> bool:
        """Whether rounding spoils the log likelihood at one node."""

    def sturdier(self) -> "Solver | None":
        """A slower solver that keeps more digits."""


def keeping_digits(solver: Solver, scales: Scales) -> Solver:
    """This solver, or the first of its sturdier forms that keeps its digits at one node. The last is taken as it is."""
    while solver.loses_digits(scales) and (sturdier := solver.sturdier()):
        solver = sturdier
    return solver


def gains_by_threads(work: float) -> bool:
    """Whether nodes that each take this much work should be spread over threads.

    Below the range (about 25 µs a node), threads mostly wait for Python's interpreter lock. Above it (about 0.1 s), the
    matrices are large enough for BLAS to use its own threads.
    """
    return 6e5 < work < 3e9


def piece_size(work: float, count: int) -> int:
    """How many of `count` nodes to hand to a thread at once, or all of them if threads would not help.

    A piece has up to 50 ms of work, or up to 24 nodes if they take under 0.4 s together. The pieces are equal, and
    their number is even. The size is the same on every machine, so that a seed gives the same draws.
    """
    if not gains_by_threads(work):
        return max(count, 1)
    in_50_ms = int(0.05 / WORK_SECONDS / work)
    in_400_ms = int(0.4 / WORK_SECONDS / work)
    pairs = math.ceil(count / (2 * max(in_50_ms, min(24, in_400_ms))))
    return max(math.ceil(count / max(2 * pairs, 1)), 1)
