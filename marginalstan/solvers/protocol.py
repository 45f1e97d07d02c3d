"""What every solver offers. A node is one value of all the scales and correlations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.row_columns import RowColumns

WORK_SECONDS = 4e-11
"""What a unit of `Solver.work` takes on one ordinary core. On 13 models it was from 3e-11 to 10e-11."""


class Conditional(Protocol):
    """The normal posterior of the coefficients at each of some nodes."""

    @property
    def fixed(self) -> FixedStage:
        """What is left with every block integrated out. It depends on the ratios alone, so sigma may still vary."""

    def log_likelihood(self) -> Array:
        """log p(y | scales)."""

    def draw(self, sigma: Array, rng: np.random.Generator) -> list[Array]:
        """One draw for each node, at its ratios and this sigma.

        There is an array for each leading block, and a last one for the dense columns, which ends in a row of -1.
        Each is (latent value, node).
        """

    def draw_at(self, nodes: Index, rng: np.random.Generator) -> list[Array]:
        """As `draw`, at the own sigma of each of these nodes. They are in ascending order, and may repeat."""

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        """The distribution of the values that `draw` gives, mixed over the nodes and over sigma.

        `weight` is each node's. `sigma` is (node, value), and `share` splits a node's weight among those values.
        """


def earlier_repeats(nodes: Index) -> Index:
    """For each of some nodes in ascending order, how many times it has already occurred."""
    return np.arange(len(nodes)) - np.searchsorted(nodes, nodes)


def draw_in_rounds(conditional: Conditional, sigma: Array, nodes: Index, rng: np.random.Generator) -> list[Array]:
    """`Conditional.draw_at`, by drawing at every node as often as the commonest is listed."""
    repeats = earlier_repeats(nodes)
    rounds = [conditional.draw(sigma, rng) for _ in range(repeats.max() + 1)]
    return [np.stack(parts, axis=2)[:, nodes, repeats] for parts in zip(*rounds, strict=True)]


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Each row's normal distribution given the other rows and the scales. The arrays are (row, node)."""

    error: Array
    """The row's outcome less that distribution's mean."""
    variance: Array
    noise_share: Array
    """The share of the variance that would remain if the coefficients were known. It is one less the row's leverage."""

    @classmethod
    def of(cls, solved: Array, noise_share: Array, noise_diagonal: Array, sigma: Array) -> "LeftOut":
        """In the symbols of `row_solve`, from sigma² P r, sigma² P_ii / Q_ii and Q_ii."""
        noise_share = np.maximum(noise_share, 1e-15)  # anything smaller is rounding, and may even be negative
        diagonal = noise_share * noise_diagonal
        return cls(solved / diagonal, sigma**2 / diagonal, noise_share)

    def unweighted(self, root_weight: Array | None) -> "LeftOut":
        """The same for the rows as they were before being multiplied by `root_weight`."""
        if root_weight is None:
            return self
        return LeftOut(self.error / root_weight[:, None], self.variance / root_weight[:, None] ** 2, self.noise_share)


@dataclass(frozen=True, eq=False)
class GroupsLeftOut:
    """Each group's log density given the scales, from `group_solve`. The arrays are (node, group)."""

    held_out: Array
    """Given the other groups."""
    fitted: Array
    """Given all the groups, for a replicate whose own effects are new."""
    least_share: Array
    """The least of `LeftOut.noise_share` over the combinations of the group's rows."""


@dataclass(frozen=True, eq=False)
class RowProducts:
    products: Array
    """Rᵀ P R."""
    unadjusted: Array
    """The diagonal before the coefficients' part was subtracted. Rounding errors are in proportion to it."""


class RowSolver(Protocol):
    """Solves with P, the precision of the weighted rows when every coefficient is integrated out.

    A `Solver` gets both methods by inheriting from `RowsFromCoefficients`, in `row_solve`.
    """

    def left_out(self, columns: RowColumns, scales: Scales) -> Iterator[tuple[slice, LeftOut]]:
        """Each weighted row given the others, for some of the nodes at a time."""

    def row_products(self, columns: RowColumns, scales: Scales, R: Any) -> RowProducts:
        """Rᵀ P R at a single node, for a dense or sparse R with n rows."""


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

    A piece has up to 25 ms of work, or up to 24 nodes if they take under 0.4 s together. The pieces are equal, and
    their number is even. The size is the same on every machine, so that a seed gives the same draws.
    """
    if not gains_by_threads(work):
        return max(count, 1)
    in_25_ms = int(6e8 / work)
    in_400_ms = int(1e10 / work)
    pairs = math.ceil(count / (2 * max(in_25_ms, min(24, in_400_ms))))
    return max(math.ceil(count / max(2 * pairs, 1)), 1)
