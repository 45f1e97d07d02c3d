"""A cheap lower bound on yᵀV⁻¹y, from a reduced basis.

yᵀV⁻¹y is the maximum over α of 2 αᵀy − αᵀVα, which is reached at α = V⁻¹y. The maximum over α = Bᵀc, for a basis B of
a few rows, is therefore a lower bound. It needs only the small system (B V Bᵀ) c = B y, a Galerkin projection.

The bound only guides proposals, so the constants here affect only speed.
"""

import numpy as np

from marginalstan.inference.kernels.covariance import KernelSum
from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.rows import NEGLIGIBLE
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.rounding import TINY

MOST_DIRECTIONS = 64
"""Each gradient solves a system of this size. On twelve blocks, half as many directions took 14% more products, and
twice as many took 8% fewer."""
LEFT_OUT = 0.003
"""The mean squared length of the examples that may lie outside the basis. It is not critical."""
LARGEST_WEIGHT = float(np.finfo(np.float32).max)
"""No solve in single precision could use a larger one."""


def _principal_directions(examples: Array) -> Array:
    """Orthonormal rows that span all but LEFT_OUT of the examples: their uncentred principal components."""
    squares, vectors = np.linalg.eigh(examples @ examples.T)  # in increasing order
    is_needed = np.cumsum(squares) > LEFT_OUT * len(examples)
    is_above_rounding = squares > NEGLIGIBLE * squares[-1]
    count = np.clip(np.sum(is_needed & is_above_rounding), 1, MOST_DIRECTIONS)
    combinations = vectors[:, -count:] / np.sqrt(squares[-count:].clip(TINY))
    return combinations.T @ examples


class Subspace:
    def __init__(self, V: KernelSum, weights: Floats, examples: Floats) -> None:
        """`examples` are values of V⁻¹y near these weights."""
        # An error e in α costs the bound eᵀVe, so lengths are measured by V's diagonal.
        row_sd = np.sqrt(weights @ V.diagonals)
        directions = _principal_directions((examples * row_sd).astype(float))
        self._basis = (directions / row_sd).astype(V.dtype)

        # V is linear in the weights, so B V and B V Bᵀ are stored for each weight's matrix.
        images = V.images(self._basis)
        grams = images.astype(float) @ self._basis.T.astype(float)
        self._grams = (grams + grams.mT).reshape(len(grams), -1) / 2
        self._images = np.concatenate(images)
        self._y = V.y
        self._projected_y = self._basis.astype(float) @ V.y

    def _coefficients(self, weights: Floats) -> Array:
        """c, for each row of weights."""
        count = len(self._basis)
        # A diverging trajectory may bring any weights. The clip and the jitter keep its system solvable.
        grams = np.nan_to_num(weights, nan=1.0).clip(-LARGEST_WEIGHT, LARGEST_WEIGHT) @ self._grams
        diagonal = grams[:, :: count + 1]
        diagonal += NEGLIGIBLE * np.abs(diagonal) + 1 / LARGEST_WEIGHT
        return np.linalg.solve(grams.reshape(-1, count, count), self._projected_y[:, None])[:, :, 0]

    def bound(self, weights: Array) -> Array:
        return self._coefficients(weights) @ self._projected_y

    def slopes(self, weights: Array) -> Array:
        """The bound's derivative along each weight, which is −cᵀ (B M Bᵀ) c for that weight's matrix M."""
        c = self._coefficients(weights)
        outer = (c[:, :, None] * c[:, None]).reshape(len(c), -1)
        return -outer @ self._grams.T

    def start(self, weights: Floats) -> tuple[Floats, Floats, Array]:
        """Where a full solve can start: the best α in the subspace, its residual y − V α, and the bound."""
        dtype = self._y.dtype
        c = self._coefficients(weights)
        alpha = c.astype(dtype) @ self._basis
        weighted_c = (weights[:, :, None] * c[:, None]).reshape(len(c), -1)
        residual = self._y - weighted_c.astype(dtype) @ self._images
        # 2 αᵀy − αᵀVα = αᵀ(y + residual)
        return alpha, residual, np.einsum("ci,ci->c", alpha, self._y + residual, dtype=float)
