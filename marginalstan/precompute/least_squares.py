"""The fixed columns fitted alone: a cheap first look at the data, and a basis in which Gram matrices keep digits."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor

WIDER = 1e4
"""A prior that is widened this much leaves a coefficient to the data."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    estimate: Array
    root: Array
    """Upper triangular, of the estimate's covariance."""
    spread: float
    """The residuals' root mean square."""

    @property
    def basis(self) -> Array:
        """The fixed coefficients followed by -1 are this times new ones followed by -1."""
        basis = np.eye(len(self.estimate) + 1)
        basis[:-1, :-1], basis[:-1, -1] = self.root, -self.estimate
        return basis


def least_squares(R: Array, products: Array, squares: float, n: int, prior_mean: Array) -> LeastSquares:
    """From the columns' R factor, their products with y, and yᵀy. The last columns have widened unit priors."""
    p, size = len(R), float(np.sqrt(squares / n)) or 1.0
    prior = np.eye(p)[p - len(prior_mean) :] * size / WIDER
    root = np.triu(np.linalg.inv(r_factor(np.vstack([R, prior]))))
    estimate = root @ (root.T @ (products + prior.T @ prior_mean * size / WIDER))
    left = squares - 2 * estimate @ products + np.sum((R @ estimate) ** 2)
    spread = max(float(np.sqrt(max(float(left), 0) / n)), 1e-7 * size)
    return LeastSquares(estimate, root * spread, spread)
