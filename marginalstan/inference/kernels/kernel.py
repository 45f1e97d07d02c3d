"""One block's share of the rows' covariance, W (Ω ⊗ I) Wᵀ.

W holds the block's columns, and Ω is the covariance of one level's effects. Vectors over the rows are shaped
(chain, row), and a block's effects are shaped (chain, effect, level).
"""

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array, r_factor_of_gram
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import product

Floats = NDArray[np.floating]
"""An array in single or double precision."""


def times_effects(matrices: Floats, effects: Floats) -> Floats:
    """Multiply each level's effects by their chain's small matrix. A 1 × 1 matrix needs no matrix product."""
    return effects * matrices if effects.shape[1] == 1 else matrices @ effects


def cross_products(effects: Floats) -> Floats:
    """The products of each pair of effects, summed over the levels, as (chain or row, pair)."""
    count, width, _ = effects.shape
    return np.einsum("cal,cbl->cab", effects, effects).reshape(count, width**2)


class Kernel:
    """The effects here are standardised, so that Ω = I at the reference. The block's own are `root` times them."""

    def __init__(self, W: Floats, root: Array, place: slice) -> None:
        """`place` says where the entries of Ω are among the weights."""
        rows, columns = W.shape
        self.root = root
        self._W = W
        self._place = place
        self._width = len(root)
        self._levels = columns // self._width
        # A product with W Wᵀ takes rows² multiplications, and one with Wᵀ and then W takes 2 × rows × columns.
        self._K = product(W, W.T) if self._width == 1 and 2 * columns > rows else None

    def omega(self, weights: Floats) -> Floats:
        """Each chain's Ω."""
        return weights[:, self._place].reshape(len(weights), self._width, self._width)

    def to_effects(self, x: Floats) -> Floats:
        """Wᵀ x."""
        return (x @ self._W).reshape(len(x), self._width, self._levels)

    def to_rows(self, effects: Floats) -> Floats:
        """W effects."""
        return effects.reshape(len(effects), self._W.shape[1]) @ self._W.T

    def times(self, weights: Floats, x: Floats) -> Floats:
        """W (Ω ⊗ I) Wᵀ x."""
        if self._K is not None:
            return x @ self._K * weights[:, self._place]
        return self.to_rows(times_effects(self.omega(weights), self.to_effects(x)))

    def images(self, x: Floats) -> list[Floats]:
        """W_a W_bᵀ x for each entry (a, b) of Ω, where W_a holds the columns of effect a."""
        by_effect = self.to_effects(x).swapaxes(0, 1)
        return [np.ascontiguousarray(Wb_x) @ Wa.T for Wa in np.hsplit(self._W, self._width) for Wb_x in by_effect]

    def draw(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """Effects from their prior."""
        roots = r_factor_of_gram(self.omega(weights).astype(float)).mT.astype(weights.dtype)
        normals = standard_normals(rng, (len(weights), self._width, self._levels))
        return times_effects(roots, normals.astype(weights.dtype, copy=False))
