"""The Gram solver's source when the rows' noise is independent.

With its effects integrated out, an innermost level's D rows have covariance sigma² M, where M = I + R Λ Λᵀ Rᵀ. So the
entries of M⁻¹ are the weights of a `Products`, and levels with the same R need one inverse between them.
"""

from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.products import Pairs, Products
from marginalstan.linalg.stacked import inverse_root, inverse_triangle, times, triangle_index
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Statistics
from marginalstan.solvers.gram import GramSolver, Outcomes, Partial, rebased
from marginalstan.solvers.staged import StagedSolver

CHUNK_CELLS = 2**15
EQUAL_BITS = 40
"""Levels whose R factors agree in this many bits differ by rounding alone."""


def _classes(R: Array) -> tuple[Index, Index]:
    """One level of each class, and each level's class."""
    flat = R.reshape(-1, R.shape[2])
    lengths = np.tile(np.sqrt((R**2).sum(axis=0)), (len(R), 1))
    unit = np.ldexp(1.0, np.frexp(lengths * 1.37)[1] - EQUAL_BITS)  # 1.37 keeps round lengths off the powers of two
    keys = np.round(flat / unit) * unit
    order = np.lexsort(keys)
    fresh = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    if fresh.mean() > 0.8:
        return np.arange(len(order)), np.arange(len(order))
    return order[fresh], (np.cumsum(fresh) - 1)[np.argsort(order)]


def _sandwich(R: Array) -> Array:
    """The map from a flattened Σ to each level's R Σ Rᵀ, as (row, row, level, entry of Σ)."""
    return np.einsum("acj,bej->abjce", R, R).reshape(len(R), len(R), R.shape[2], -1)


class IndependentNoise:
    def __init__(self, regression: Regression, lead: Nest, residual_gram: Array) -> None:
        """The lead's rows and the residual's Gram matrix must have been `rebased`."""
        (D, width, levels), self.tiers = lead.rows.shape, lead.tiers
        self.n, self.base, self.rows = regression.n, residual_gram[:, :, None], lead.rows
        R = lead.rows[:, lead.tiers[0].columns]
        examples, self.of = _classes(R)
        self.R, self.counts = R[:, :, examples], np.bincount(self.of).astype(float)
        self.information = (lead.rows[:, :D] ** 2).sum(axis=0).max(axis=1)
        self._covariance = _sandwich(self.R).reshape(-1, R.shape[1] ** 2)
        a, b, level = np.indices((D, D, levels)).reshape(3, -1)
        kind = triangle_index(D)[a, b] * len(examples) + self.of[level]
        pairs = Pairs(a * levels + level, b * levels + level, kind, np.ones(len(kind)))
        parent = lead.tiers[0].parent
        parents = 0 if parent is None else regression.blocks[1].size
        X = lead.rows.transpose(0, 2, 1).reshape(-1, width)
        self.products = Products(X, D, pairs, None if parent is None else np.tile(parent, D), parents)
        self.cells = D * width * parents
        self.work = self.products.work + 40 * (D**3 + 4) * len(examples)

    def outcomes(self, u: Array, rest: Array, n: int) -> Outcomes:
        return Outcomes(u, rest, self.products.of_outcomes(u), n)

    def __call__(self, scales: Scales, outcomes: Outcomes | None = None) -> Partial:
        factor, D, nodes, classes = scales.factors[0], len(self.R), len(scales), len(self.counts)
        covariance = np.einsum("Nak,Nbk->abN", factor, factor).reshape(-1, nodes)
        run = 1 if outcomes is None else nodes // outcomes.u.shape[1]
        step, parts = max(max(CHUNK_CELLS // (classes * D), 16) // run, 1) * run, []
        for start in range(0, nodes, step):
            M = _product(self._covariance, covariance[:, start : start + step]).reshape(D, D, classes, -1)
            for a in range(D):
                M[a, a] += 1
            inverse, det = inverse_triangle(M)
            w = inverse.reshape(-1, det.shape[1])
            products = self.products(w)
            if outcomes is not None:
                self.products.replace_outcome(products, w, outcomes.sums, slice(start // run, (start + step) // run))
            parts.append((*products, self.counts @ np.log(det)))
        each, total, log_det = map(_joined, zip(*parts, strict=True))
        if outcomes is None:
            total += self.base
        else:
            total[:-1, :-1] += self.base[:-1, :-1]
            total[-1] = total[:, -1] = total[-1] + np.repeat(outcomes.rest, run, axis=1)
        u, n = (None, self.n) if outcomes is None else (outcomes.u, outcomes.n)
        return Partial(each, total, log_det, [_Innermost(self, factor, u)], n)

    @cached_property
    def pulls(self) -> tuple[Array, Array]:
        """Each level's Rᵀ times its rows, as (effect, level, column), and the map from Λ ⊗ Λ to each class's ΛᵀRᵀRΛ."""
        A = np.einsum("acj,aej->jce", self.R, self.R).reshape(len(self.counts), -1)
        return np.einsum("acj,akj->cjk", self.rows[:, self.tiers[0].columns], self.rows), A


def _joined(parts: tuple[Any, ...]) -> Any:
    return parts[0] if len(parts) == 1 or parts[0] is None else np.concatenate(parts, axis=-1)


def _product(a: Array, b: Array) -> Array:
    """BLAS is slow to multiply a column by a row, but NumPy's own loop is slower."""
    return a * b if len(b) == 1 and b.shape[1] > 64 else np.dot(a, b)


class _Innermost:
    def __init__(self, source: IndependentNoise, factor: Array, u: Array | None) -> None:
        self.source, self.factor, self.u = source, factor, u

    @cached_property
    def _loadings(self) -> tuple[Array, Array]:
        factor, d = np.ascontiguousarray(self.factor.transpose(1, 2, 0)), self.factor.shape[1]
        return factor[:, :, None], np.einsum("caN,ebN->abceN", factor, factor).reshape(d, d, d * d, -1)

    def _roots(self, classes: slice) -> Array:
        (factor, both), A = self._loadings, self.source.pulls[1][classes]
        precision = A @ both if len(factor) > 1 else _product(A, both[0, 0])[None, None]
        for a in range(len(factor)):
            precision[a, a] += 1
        return times(factor, inverse_root(precision)[0].swapaxes(0, 1))

    @cached_property
    def _shared_roots(self) -> Array:
        return self._roots(slice(None))

    def conditional(self, levels: slice, outer: Array | None, x: Array) -> tuple[Array, Array]:
        source, D = self.source, len(self.source.R)
        W = (
            self._roots(levels)
            if len(source.counts) == len(source.of)
            else self._shared_roots.take(source.of[levels], 2)
        )
        products = source.pulls[0][:, levels]
        d, count, used = len(products), products.shape[1], len(x) - (self.u is not None)
        pull = np.dot(products[:, :, D : D + used].reshape(d * count, used), x[:used].reshape(used, x[0].size))
        pull = pull.reshape(d, count, *x.shape[1:])
        if self.u is not None:
            R, u = source.rows[:, source.tiers[0].columns, levels], self.u.reshape(D, -1, x.shape[-1])[:, levels]
            pull -= np.einsum("acj,ajN->cjN", R, u)[:, :, None]
        if outer is not None:
            above = np.einsum("cjk,kj...->cj...", products[:, :, :D], outer)
            above[:, :, : x.shape[1]] += pull
            pull = above
        return W, times(W.swapaxes(0, 1)[:, :, :, None], pull[:, None])[:, 0]


class _NoLead:
    """With fixed columns alone, the products are constant."""

    tiers: tuple[Tier, ...] = ()
    information, work, cells = np.zeros(0), 0.0, 0

    def __init__(self, gram: Array, n: int) -> None:
        self.gram, self.n = gram, n

    def __call__(self, scales: Scales, outcomes: Outcomes | None = None) -> Partial:
        return Partial(None, np.repeat(self.gram[:, :, None], len(scales), axis=2), np.zeros(len(scales)), [], self.n)


def gram_solver(stats: Statistics) -> GramSolver:
    residual = rebased(stats, stats.residual)
    gram, fallback = residual.T @ residual, StagedSolver(stats, squared=False)
    if not stats.leading:
        return GramSolver(stats, _NoLead(gram, stats.n), fallback)
    lead = stats.lead.as_nest()
    D, width, levels = lead.rows.shape
    rows = rebased(stats, lead.rows.transpose(0, 2, 1).reshape(-1, width)).reshape(D, levels, width)
    return GramSolver(stats, IndependentNoise(stats, Nest(rows.transpose(0, 2, 1), lead.tiers), gram), fallback)
