"""What every solver offers."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects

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
        """One draw a node, at its ratios and this sigma, as (value, node): each leading block, then the rest and -1."""

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        """The same values' distribution. A node has `weight`, and its (node, value) of `sigma` have `share` of that."""


class Solver(Protocol):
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

    def forget(self) -> None:
        """Drop any factorisations that were kept for reuse."""


def gains_by_threads(work: float) -> bool:
    """With less work a node, threads wait for the interpreter. With more, BLAS has threads of its own."""
    return 6e5 < work < 3e9


def piece_size(work: float) -> int:
    """Nodes that are worth handing to a thread, and take under a second.

    It is the same on every machine, so a seed gives the same draws."""
    return max(int(6e8 / work), min(24, int(1e10 / work))) if gains_by_threads(work) else 2**31
