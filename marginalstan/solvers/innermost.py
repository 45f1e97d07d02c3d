"""The small matrices of a grouping factor with independent levels, by which it is integrated out level by level.

A level's data are D rows, whose part in the level's own columns is R. With its effects integrated out, they have
covariance sigma² M, where M = I + R Λ Λᵀ Rᵀ. The cross-products that remain are sums of products of pairs of rows,
weighted by the entries of M⁻¹. Levels with the same R form a *class*, and share one inverse.
"""

from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.linalg.stacked import inverse_root, inverse_triangle, times, triangle_index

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


class LevelClasses:
    """Every `factor` here is Λ, as (node, effect, effect)."""

    def __init__(self, R: Array) -> None:
        """R is (row, effect, level)."""
        examples, self.of = _classes(R)
        self.R = R[:, :, examples]
        self.counts = np.bincount(self.of).astype(float)
        # Each class's M is linear in a node's 1 and flattened Σ. These are the coefficients.
        D, width, count = self.R.shape
        identity = np.eye(D)[:, :, None, None].repeat(count, axis=2)
        sandwich = np.einsum("acj,bej->abjce", self.R, self.R).reshape(D, D, count, width**2)
        self._M = np.concatenate([identity, sandwich], axis=3)

    def __len__(self) -> int:
        return len(self.counts)

    def pairs(self) -> Pairs:
        """Row a of level j has the number a × levels + j. Its rows a and b take the weight M⁻¹[a, b] of its class."""
        D = len(self.R)
        levels = len(self.of)
        a, b, level = np.indices((D, D, levels)).reshape(3, -1)
        weight_index = triangle_index(D)[a, b] * len(self) + self.of[level]
        return Pairs(a * levels + level, b * levels + level, weight_index, np.ones(len(weight_index)))

    def weights(self, factor: Array) -> tuple[Array, Array]:
        """The distinct entries of each class's M⁻¹, as (entry, node), and log det M summed over the levels."""
        nodes, width, _ = factor.shape
        terms = np.ones((2 + width**2, nodes))
        terms[1:-1] = np.einsum("Nak,Nbk->abN", factor, factor).reshape(-1, nodes)  # Σ = Λ Λᵀ
        if len(self.R) == 2:
            terms[-1] = (factor[:, 0, 0] * factor[:, -1, -1]) ** 2  # det Σ, if there are two effects
            parts = np.dot(self._adjugate, terms).reshape(4, -1, nodes)
            inverse = parts[:-1]
            determinant = parts[-1]
            inverse /= determinant
        else:
            M = np.dot(self._M.reshape(-1, len(terms) - 1), terms[:-1])
            inverse, determinant = inverse_triangle(M.reshape(*self._M.shape[:3], nodes))
        return inverse.reshape(-1, nodes), self.counts @ np.log(determinant, out=determinant)

    @cached_property
    def _adjugate(self) -> Array:
        """With two rows, the upper triangle of M's adjugate and then det M, as linear functions of 1, Σ and det Σ.

        M⁻¹ is the adjugate over the determinant, and det M = 1 + tr(R Σ Rᵀ) + (det R)² det Σ.
        """
        M = self._M
        R = self.R
        linear = np.zeros((4, len(self), M.shape[3] + 1))
        linear[:, :, :-1] = [M[1, 1], -M[0, 1], M[0, 0], M[0, 0] + M[1, 1]]
        linear[-1, :, 0] = 1
        linear[-1, :, -1] = (R[0, 0] * R[1, -1] - R[0, -1] * R[1, 0]) ** 2  # 0 if there is one effect
        return linear.reshape(-1, linear.shape[2])

    @cached_property
    def _gram(self) -> Array:
        """Each class's RᵀR, as (class, entry)."""
        return np.einsum("acj,aej->jce", self.R, self.R).reshape(len(self), -1)

    def roots(self, factor: Array, classes: slice = slice(None)) -> Array:
        """W = Λ L⁻ᵀ, where L Lᵀ = I + ΛᵀRᵀRΛ, as (effect, effect, class, node).

        Given all else, a level's effects have covariance sigma² W Wᵀ.
        """
        width = factor.shape[1]
        factor = np.ascontiguousarray(factor.transpose(1, 2, 0))
        # Λ ⊗ Λ takes a flattened RᵀR to ΛᵀRᵀRΛ.
        kronecker = np.einsum("caN,ebN->abceN", factor, factor).reshape(width, width, width**2, -1)
        gram = self._gram[classes]
        precision = gram @ kronecker if width > 1 else gram * kronecker
        for a in range(width):
            precision[a, a] += 1
        inverse, _ = inverse_root(precision)
        return times(factor[:, :, None], inverse.swapaxes(0, 1))
