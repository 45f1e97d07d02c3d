"""The Gram solver's source when the rows' noise is independent.

An innermost level's data are D rows, whose part in the level's own columns is R. With its effects integrated out, they
have covariance sigma² M, where M = I + R Λ Λᵀ Rᵀ. The cross-products that remain are sums of products of pairs of
rows, weighted by the entries of M⁻¹, and `Products` forms such sums. Levels with the same R form a *class*, and share
one inverse.
"""

from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import CHUNK_CELLS, chunk_size, chunks
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.products import Pairs, Products
from marginalstan.linalg.stacked import inverse_root, inverse_triangle, times, triangle_index
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Statistics
from marginalstan.solvers.gram import GramSolver, Partial, StandInOutcomes, rebased
from marginalstan.solvers.staged import StagedSolver

LEAST_CHUNK_NODES = 16
"""Each chunk reads all the stored products, so it has at least this many nodes. It is a rule of thumb for speed."""
EQUAL_BITS = 40
"""Levels whose R factors agree in this many of a double's 53 bits, or about 12 digits, are taken to be equal."""


def _classes(R: Array) -> tuple[Index, Index]:
    """One level of each class, and each level's class. R is (row, column, level)."""
    levels = R.shape[2]
    entries = R.reshape(-1, levels)

    # Round each entry to EQUAL_BITS bits of its column's length. Lengths such as 2 are common, and rounding could put
    # them on either side of a power of two. Any irregular multiplier, here 1.37, moves them away from that edge.
    lengths = np.tile(np.sqrt((R**2).sum(axis=0)), (len(R), 1))
    _, exponent = np.frexp(lengths * 1.37)
    unit = np.ldexp(1.0, exponent - EQUAL_BITS)
    keys = np.round(entries / unit) * unit

    order = np.lexsort(keys)
    starts_class = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    if starts_class.mean() > 0.8:  # a rule of thumb: so little sharing does not repay the indexing
        return np.arange(levels), np.arange(levels)
    sorted_class = np.cumsum(starts_class) - 1
    return order[starts_class], sorted_class[np.argsort(order)]


def _sandwich(R: Array) -> Array:
    """The map from a flattened Σ to each level's R Σ Rᵀ, as (row, row, level, entry of Σ)."""
    return np.einsum("acj,bej->abjce", R, R).reshape(len(R), len(R), R.shape[2], -1)


class IndependentNoise:
    """A `ProductSource` that integrates out the innermost tier itself."""

    def __init__(self, regression: Regression, lead: Nest, residual_gram: Array) -> None:
        """The lead's rows and the residual's Gram matrix must have been `rebased`."""
        D, width, levels = lead.rows.shape
        self.tiers = lead.tiers
        self.n = regression.n
        self.base = residual_gram[:, :, None]
        self.rows = lead.rows
        self.information = (lead.rows[:, :D] ** 2).sum(axis=0).max(axis=1)

        R = lead.rows[:, lead.tiers[0].columns]
        examples, self.of = _classes(R)
        self.R = R[:, :, examples]
        self.counts = np.bincount(self.of).astype(float)
        self._covariance = _sandwich(self.R).reshape(-1, R.shape[1] ** 2)

        # Row a of level j is row a * levels + j of X. A level's rows a and b take the weight M⁻¹[a, b] of its class.
        X = lead.rows.transpose(0, 2, 1).reshape(-1, width)
        a, b, level = np.indices((D, D, levels)).reshape(3, -1)
        weight_index = triangle_index(D)[a, b] * len(examples) + self.of[level]
        pairs = Pairs(a * levels + level, b * levels + level, weight_index, np.ones(len(weight_index)))

        parent = lead.tiers[0].parent
        parents = 0 if parent is None else regression.blocks[1].size
        parent_of_row = None if parent is None else np.tile(parent, D)
        self.products = Products(X, D, pairs, parent_of_row, parents)
        self.cells = D * width * parents
        self.work = self.products.work + 40 * (D**3 + 4) * len(examples)  # roughly, with an inverse for each class

    def outcomes(self, u: Array, rest: Array, n: int) -> StandInOutcomes:
        return StandInOutcomes(u, rest, self.products.of_outcomes(u), n)

    def __call__(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> Partial:
        factor = scales.factors[0]
        nodes = len(scales)
        covariance = np.einsum("Nak,Nbk->abN", factor, factor).reshape(-1, nodes)  # Λ Λᵀ, flattened

        # A chunk holds all of an outcome's nodes or none of them.
        nodes_an_outcome = 1 if outcomes is None else nodes // outcomes.u.shape[1]
        chunk_nodes = chunk_size(len(self.counts) * len(self.R), CHUNK_CELLS, LEAST_CHUNK_NODES)
        parts = []
        for some in chunks(nodes // nodes_an_outcome, nodes_an_outcome, chunk_nodes):
            their_nodes = slice(some.start * nodes_an_outcome, some.stop * nodes_an_outcome)
            weights, log_det = self._weights(covariance[:, their_nodes])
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

    def _weights(self, covariance: Array) -> tuple[Array, Array]:
        """The distinct entries of each class's M⁻¹, as (entry, node), and log det M summed over the levels."""
        D = len(self.R)
        M = _product(self._covariance, covariance).reshape(D, D, len(self.counts), -1)
        for a in range(D):
            M[a, a] += 1
        inverse, determinant = inverse_triangle(M)
        return inverse.reshape(-1, determinant.shape[1]), self.counts @ np.log(determinant)

    @cached_property
    def pulls(self) -> tuple[Array, Array]:
        """Each level's Rᵀ times its rows, as (effect, level, column), and each class's RᵀR, as (class, entry)."""
        own_columns = self.rows[:, self.tiers[0].columns]
        with_rows = np.einsum("acj,akj->cjk", own_columns, self.rows)
        with_itself = np.einsum("acj,aej->jce", self.R, self.R).reshape(len(self.counts), -1)
        return with_rows, with_itself


def _joined(parts: tuple[Any, ...]) -> Any:
    """The chunks' results joined along the nodes. A single one is not copied."""
    return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts, axis=-1)


def _product(a: Array, b: Array) -> Array:
    """a @ b. For a column times a long row (64 is a rule of thumb), broadcasting is quicker than BLAS."""
    return a * b if len(b) == 1 and b.shape[1] > 64 else np.dot(a, b)


class _Innermost:
    """The innermost tier, as an `EliminatedTier`. `u` is from `StandInOutcomes`, if there are any."""

    def __init__(self, source: IndependentNoise, factor: Array, u: Array | None, nodes: Index | None = None) -> None:
        self.source = source
        self.factor = factor
        self.u = u
        self.nodes = nodes

    def at(self, nodes: Index) -> "_Innermost":
        assert self.u is None, "each stand-in outcome has a node of its own"
        return _Innermost(self.source, self.factor, None, nodes)

    @cached_property
    def _loadings(self) -> tuple[Array, Array]:
        """Λ as (effect, effect, 1, node), and Λ ⊗ Λ, which takes a flattened RᵀR to ΛᵀRᵀRΛ."""
        width = self.factor.shape[1]
        factor = np.ascontiguousarray(self.factor.transpose(1, 2, 0))
        kronecker = np.einsum("caN,ebN->abceN", factor, factor).reshape(width, width, width**2, -1)
        return factor[:, :, None], kronecker

    def _roots(self, classes: slice) -> Array:
        """W = Λ L⁻ᵀ, where L Lᵀ = I + ΛᵀRᵀRΛ, as (effect, effect, class, node)."""
        factor, kronecker = self._loadings
        gram = self.source.pulls[1][classes]
        precision = gram @ kronecker if len(factor) > 1 else _product(gram, kronecker[0, 0])[None, None]
        for a in range(len(factor)):
            precision[a, a] += 1
        inverse, _ = inverse_root(precision)
        W = times(factor, inverse.swapaxes(0, 1))
        return W if self.nodes is None else W.take(self.nodes, axis=-1)

    @cached_property
    def _shared_roots(self) -> Array:
        return self._roots(slice(None))

    def conditional(self, levels: slice, outer: Array | None, x: Array) -> tuple[Array, Array]:
        source = self.source
        D = len(source.R)
        if len(source.counts) == len(source.of):  # each level is a class of its own
            W = self._roots(levels)
        else:
            W = self._shared_roots.take(source.of[levels], axis=2)

        # The pull of the dense columns. The stored outcome is left out if others replace it.
        products = source.pulls[0][:, levels]
        width, count, _ = products.shape
        used = len(x) if self.u is None else len(x) - 1
        with_dense = products[:, :, D : D + used].reshape(width * count, used)
        pull = np.dot(with_dense, x[:used].reshape(used, x[0].size))
        pull = pull.reshape(width, count, *x.shape[1:])
        if self.u is not None:
            R = source.rows[:, source.tiers[0].columns, levels]
            u = self.u.reshape(D, -1, x.shape[-1])[:, levels]
            pull -= np.einsum("acj,ajN->cjN", R, u)[:, :, None]

        if outer is not None:
            with_outer = times(products[:, :, :D].transpose(0, 2, 1)[..., None, None], outer[:, None])[:, 0]
            with_outer[:, :, : x.shape[1]] += pull
            pull = with_outer
        return W, times(W.swapaxes(0, 1)[:, :, :, None], pull[:, None])[:, 0]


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
