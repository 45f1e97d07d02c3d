"""The Gram solver's source when the rows' noise is independent.

It integrates out the innermost grouping factor, with the weights of `innermost.py`, and `Products` forms the sums.
"""

from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, Index, taken
from marginalstan.linalg.chunks import CHUNK_CELLS, chunk_size, chunks
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.products import Products
from marginalstan.linalg.stacked import times, triangle_times
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Statistics
from marginalstan.solvers.gram import GramSolver, OfLevels, Partial, StandInOutcomes, add_columns, rebased
from marginalstan.solvers.innermost import ConditionalRoots, LevelClasses
from marginalstan.solvers.staged import StagedSolver

# In `benchmarks.constants`, halving or doubling this added under a third to the time, and moved no mean beyond Monte
# Carlo error.
LEAST_CHUNK_NODES = 16
"""Each chunk reads all the stored products, so it has at least this many nodes."""


class IndependentNoise:
    """A `ProductSource` that integrates out the innermost tier itself."""

    def __init__(self, regression: Regression, lead: Nest, residual_gram: Array) -> None:
        """The lead's rows and the residual's Gram matrix must have been `rebased`."""
        D, width, _ = lead.rows.shape
        self.tiers = lead.tiers
        self.n = regression.n
        self.base = residual_gram[:, :, None]
        self.rows = lead.rows
        self.information = (lead.rows[:, :D] ** 2).sum(axis=0).max(axis=1)

        self.classes = LevelClasses(lead.rows[:, lead.tiers[0].columns])
        X = lead.rows.transpose(0, 2, 1).reshape(-1, width)
        parent = lead.tiers[0].parent
        parents = 0 if parent is None else regression.blocks[1].size
        parent_of_row = None if parent is None else np.tile(parent, D)
        self.products = Products(X, D, self.classes.pairs(), parent_of_row, parents)
        self.cells = D * width * parents
        self.work = self.products.work + 40 * (D**3 + 4) * len(self.classes)  # roughly, with an inverse for each class

    def outcomes(self, u: Array, rest: Array, n: int) -> StandInOutcomes:
        return StandInOutcomes(u, rest, self.products.of_outcomes(u), n)

    def __call__(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> Partial:
        factor = scales.factors[0]
        nodes = len(scales)

        # A chunk holds all of an outcome's nodes or none of them.
        nodes_an_outcome = 1 if outcomes is None else nodes // outcomes.u.shape[1]
        chunk_nodes = chunk_size(len(self.classes) * len(self.rows), CHUNK_CELLS, LEAST_CHUNK_NODES)
        parts = []
        for some in chunks(nodes // nodes_an_outcome, nodes_an_outcome, chunk_nodes):
            their_nodes = slice(some.start * nodes_an_outcome, some.stop * nodes_an_outcome)
            weights, log_det = self.classes.weights(factor[their_nodes])
            products = self.products(weights)
            if outcomes is not None:
                self.products.replace_outcome(products, weights, outcomes.sums, some)
            parts.append((*products, log_det))
        each, total, log_det = map(_joined, zip(*parts, strict=True))

        # Add the rows that no level's effects reach.
        if outcomes is None:
            total += self.base
            return Partial(each, total, log_det, [_Innermost(self, factor, None)], self.n)
        total[:-1, :-1] += self.base[:-1, :-1]
        with_outcome = total[-1] + np.repeat(outcomes.rest, nodes_an_outcome, axis=1)
        total[-1] = with_outcome
        total[:, -1] = with_outcome
        return Partial(each, total, log_det, [_Innermost(self, factor, outcomes.u)], outcomes.n)

    @cached_property
    def pulls(self) -> Array:
        """Each level's Rᵀ times its rows, as (effect, level, column)."""
        return np.einsum("acj,akj->cjk", self.rows[:, self.tiers[0].columns], self.rows)


def _joined(parts: tuple[Any, ...]) -> Any:
    """The chunks' results joined along the nodes. A single one is not copied."""
    return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts, axis=-1)


class _Innermost:
    """The innermost tier, as an `EliminatedTier`. `u` is from `StandInOutcomes`, if there are any."""

    def __init__(self, source: IndependentNoise, factor: Array, u: Array | None) -> None:
        self.source = source
        self.factor = factor
        self.u = u

    def at(self, nodes: Index) -> "_Innermost":
        assert self.u is None, "each stand-in outcome has a node of its own"
        return _Innermost(self.source, taken(self.factor, nodes), None)

    def given(self, outer: Array | None, x: Array, sd: Array) -> OfLevels:
        source = self.source
        class_of = source.classes.of
        roots = ConditionalRoots(source.classes, self.factor, sd)
        # If each level is a class of its own, its root is found only when it is needed, while that is in the cache.
        shared = roots.of() if len(source.classes) < len(class_of) else None
        precision = sd**-2.0
        scaled_x = x * precision
        scaled_outer = None if outer is None else outer * precision

        def of_levels(levels: slice) -> tuple[Array, Array]:
            W = roots.of(levels) if shared is None else shared.take(class_of[levels], axis=2)
            pull = self._pull(levels, scaled_outer, scaled_x, precision)
            return W, triangle_times(W[:, :, :, None], pull, np.empty_like(pull), transposed=True)

        return of_levels

    def _pull(self, levels: slice, outer: Array | None, x: Array, precision: Array) -> Array:
        """`outer` and x have already been multiplied by the noise's `precision`."""
        source = self.source
        tier = source.tiers[0]
        D = len(source.rows)

        # The pull of the dense columns. The stored outcome is left out if others replace it.
        products = source.pulls[:, levels]
        width, count, _ = products.shape
        used = len(x) if self.u is None else len(x) - 1
        with_dense = products[:, :, D : D + used].reshape(width * count, used)
        pull = np.dot(with_dense, x[:used].reshape(used, x[0].size))
        pull = pull.reshape(width, count, *x.shape[1:])
        if self.u is not None:
            R = source.rows[:, tier.columns, levels]
            u = self.u.reshape(D, -1, x.shape[-1])[:, levels]
            pull -= np.einsum("acj,ajN,N->cjN", R, u, precision)[:, :, None]

        if outer is None or tier.parent is None:
            return pull
        of_parents = outer.take(tier.parent[levels], axis=1)
        with_outer = times(products[:, :, :D].transpose(0, 2, 1)[..., None, None], of_parents[:, None])[:, 0]
        return add_columns(with_outer, pull)


class _NoLead:
    """With fixed columns alone, the products are constant."""

    tiers: tuple[Tier, ...] = ()
    information = np.zeros(0)
    work = 0.0
    cells = 0

    def __init__(self, gram: Array, n: int) -> None:
        self.gram = gram
        self.n = n

    def __call__(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> Partial:
        return Partial(None, np.repeat(self.gram[:, :, None], len(scales), axis=2), np.zeros(len(scales)), [], self.n)


def gram_solver(stats: Statistics) -> GramSolver:
    """The Gram solver for independent noise. It falls back on the staged solver's R factors."""
    residual = rebased(stats, stats.residual)
    gram = residual.T @ residual
    fallback = StagedSolver(stats, squared=False)
    if not stats.leading:
        return GramSolver(stats, _NoLead(gram, stats.n), fallback)
    lead = stats.lead.as_nest()
    D, width, levels = lead.rows.shape
    table = rebased(stats, lead.rows.transpose(0, 2, 1).reshape(-1, width))
    rows = table.reshape(D, levels, width).transpose(0, 2, 1)
    return GramSolver(stats, IndependentNoise(stats, Nest(rows, lead.tiers), gram), fallback)
