"""One block's share of the rows' covariance, W (Ω ⊗ I) Wᵀ. Arrays are (chain, row) and (chain, effect, level)."""

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array, r_factor_of_gram
from marginalstan.linalg.normals import standard_normals

Floats = NDArray[np.floating]


def mixed(matrices: Floats, values: Floats) -> Floats:
    """Each chain's effects times its own small matrix."""
    return values * matrices if values.shape[1] == 1 else matrices @ values


def products(values: Floats) -> Floats:
    """The effects' products, summed over the levels, as (chain or row, pair of effects)."""
    return np.einsum("cal,cbl->cab", values, values).reshape(len(values), values.shape[1] ** 2)


class Kernel:
    """`place` holds Ω among the weights. The block's own effects are `root` times these, so the reference has Ω = I."""

    def __init__(self, W: Floats, root: Array, place: slice) -> None:
        self._W, self.root, self._place, self._shape = W, root, place, (len(root), W.shape[1] // len(root))
        self._K = W @ W.T if len(root) == 1 and 2 * W.shape[1] > len(W) else None

    def own(self, weights: Floats) -> Floats:
        return weights[:, self._place].reshape(len(weights), len(self.root), len(self.root))

    def seen(self, x: Floats) -> Floats:
        """Wᵀ x."""
        return (x @ self._W).reshape(len(x), *self._shape)

    def rows(self, values: Floats) -> Floats:
        return values.reshape(len(values), self._W.shape[1]) @ self._W.T

    def times(self, weights: Floats, x: Floats) -> Floats:
        if self._K is not None:
            return x @ self._K * weights[:, self._place]
        return self.rows(mixed(self.own(weights), self.seen(x)))

    def images(self, x: Floats) -> list[Floats]:
        """x times the matrix of each entry of Ω."""
        seen = self.seen(x).swapaxes(0, 1)
        return [np.ascontiguousarray(one) @ W.T for W in np.hsplit(self._W, len(seen)) for one in seen]

    def draw(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """From the prior."""
        roots = r_factor_of_gram(self.own(weights).astype(float)).mT.astype(weights.dtype)
        return mixed(roots, standard_normals(rng, (len(weights), *self._shape)).astype(weights.dtype, copy=False))
