"""The small matrices of a grouping factor with independent levels, by which it is integrated out level by level.

A level's data are D rows, whose part in the level's own columns is R. With its effects integrated out, they have
covariance sigma² M, where M = I + R Λ Λᵀ Rᵀ. The cross-products that remain are sums of products of pairs of rows,
weighted by the entries of M⁻¹. Levels with the same R form a *class*, and share one inverse.
"""

from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.linalg.stacked import inverse_triangle, triangle_index

EQUAL_BITS = 40
"""Levels whose R factors agree in this many of a double's 53 bits, or about 12 digits, are taken to be equal."""
MOST_DISTINCT = 0.8
"""With more classes than this for each level, none are shared. With two effects, a root took about 8 ns to compute and
1 ns to copy from its class, so sharing would then save under a tenth."""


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
    if starts_class.mean() > MOST_DISTINCT:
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
        terms = np.ones((1 + width**2, nodes))
        terms[1:] = np.einsum("Nak,Nbk->abN", factor, factor).reshape(-1, nodes)  # Σ = Λ Λᵀ
        inverse, determinant = inverse_triangle(self._M @ terms)
        return inverse.reshape(-1, nodes), self.counts @ np.log(determinant, out=determinant)

    @cached_property
    def gram(self) -> Array:
        """Each class's RᵀR, flattened and followed by a 1."""
        gram = np.einsum("acj,aej->jce", self.R, self.R).reshape(len(self), -1)
        return np.column_stack([gram, np.ones(len(self))])


class ConditionalRoots:
    """The lower triangular W for which a level's effects have the covariance W Wᵀ, given all else.

    With P = I + ΛᵀRᵀRΛ, that covariance is sd² Λ P⁻¹ Λᵀ. A Cholesky factorisation from the last column to the first
    gives a lower triangular T with TᵀT = P, and then W = sd Λ T⁻¹.
    """

    def __init__(self, classes: LevelClasses, factor: Array, sd: Array) -> None:
        """`factor` is Λ as (node, effect, effect), and `sd` is the noise's at each node."""
        nodes, width, _ = factor.shape
        factor = np.ascontiguousarray(factor.transpose(1, 2, 0))
        self._scaled = (factor * sd)[:, :, None]
        # Each class's P is a linear combination of some matrices, which are (effect, effect, matrix, node).
        if len(classes) <= width**2:
            # The classes are few, so those matrices are their own P.
            G = np.einsum("icj,caN->iajN", classes.R, factor)
            self._matrices = np.einsum("iajN,ibjN->abjN", G, G) + np.eye(width)[:, :, None, None]
            self._combinations = np.eye(len(classes))
        else:
            # Λ ⊗ Λ takes a class's flattened RᵀR to ΛᵀRᵀRΛ, and the 1 that follows it gives the identity.
            self._matrices = np.empty((width, width, width**2 + 1, nodes))
            self._matrices[:, :, :-1] = np.einsum("caN,ebN->abceN", factor, factor).reshape(width, width, -1, nodes)
            self._matrices[:, :, -1] = np.eye(width)[:, :, None]
            self._combinations = classes.gram

    def of(self, classes: slice = slice(None)) -> Array:
        """W as (effect, effect, class, node)."""
        combinations = self._combinations[classes]
        width = len(self._scaled)
        # Row a of P is overwritten, up to its diagonal, by that of T.
        T = [combinations @ self._matrices[a, : a + 1] for a in range(width)]
        W = np.empty((width, width, *T[0].shape[1:]))
        for j in reversed(range(width)):
            pivot = np.sqrt(T[j][j], out=T[j][j])
            T[j][:j] /= pivot
            for a in range(j):
                T[a] -= T[j][a] * T[j][: a + 1]

            # Solve W T = sd Λ for column j of W.
            column = self._scaled[j:, j]
            for k in range(j + 1, width):
                column = column - W[j:, k] * T[k][j]
            np.divide(column, pivot, out=W[j:, j])
            W[:j, j] = 0
        return W
