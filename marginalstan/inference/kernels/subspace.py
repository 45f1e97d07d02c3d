"""A quick lower bound on yᵀV⁻¹y: the most of 2 αᵀy - αᵀVα over the α in a few directions."""

import numpy as np

from marginalstan.inference.kernels.covariance import Covariance
from marginalstan.inference.kernels.kernel import Floats
from marginalstan.linalg.arrays import Array

MOST_DIRECTIONS = 64
LEFT_OUT = 0.003
"""The mean squared length of the examples that may lie outside the directions."""


class Subspace:
    def __init__(self, covariance: Covariance, weights: Floats, examples: Floats) -> None:
        """`examples` are values of V⁻¹y near these weights."""
        length = np.sqrt(weights @ covariance.diagonals)
        rows = (examples * length).astype(float)
        squares, vectors = np.linalg.eigh(rows @ rows.T)
        needed = (np.cumsum(squares) > LEFT_OUT * len(rows)) & (squares > 1e-11 * squares[-1])
        count = np.clip(needed.sum(), 1, MOST_DIRECTIONS)
        vectors = vectors[:, -count:] / np.sqrt(squares[-count:].clip(1e-300))
        self._basis = (vectors.T @ rows / length).astype(covariance.dtype)
        images = covariance.images(self._basis)
        grams = images.astype(float) @ self._basis.T.astype(float)
        self._grams, self._images = (grams + grams.mT).reshape(len(grams), -1) / 2, np.concatenate(images)
        self._y, self._products = covariance.y, self._basis.astype(float) @ covariance.y

    def _coefficients(self, weights: Array) -> Array:
        count = len(self._basis)
        grams = np.nan_to_num(weights, nan=1.0).clip(-1e30, 1e30) @ self._grams
        diagonal = grams[:, :: count + 1]
        diagonal += 1e-9 * np.abs(diagonal) + 1e-30
        return np.linalg.solve(grams.reshape(-1, count, count), self._products[:, None])[:, :, 0]

    def bound(self, weights: Array) -> Array:
        return self._coefficients(weights) @ self._products

    def slopes(self, weights: Array) -> Array:
        """Of the bound, along each weight."""
        c = self._coefficients(weights)
        return -(c[:, :, None] * c[:, None]).reshape(len(c), -1) @ self._grams.T

    def start(self, weights: Array) -> tuple[Floats, Floats, Array]:
        """The best α, y - V α, and the bound."""
        c = self._coefficients(weights)
        alpha = c.astype(self._y.dtype) @ self._basis
        left = self._y - (weights[:, :, None] * c[:, None]).reshape(len(c), -1).astype(self._y.dtype) @ self._images
        return alpha, left, np.einsum("ci,ci->c", alpha, self._y + left, dtype=float)
