"""The fixed columns fitted alone: a cheap first look at the data, and a basis in which Gram matrices keep digits."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor
from marginalstan.precompute.estimability import NEGLIGIBLE

WIDER = 1e4
"""The priors are widened this much, so that they matter only where the columns are collinear.

The fit gives only a basis and starting values. In `benchmarks.constants`, halving or doubling this moved no
mean by 1e-9 sds.
"""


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
        basis[:-1, :-1] = self.root
        basis[:-1, -1] = -self.estimate
        return basis


def least_squares(R: Array, products: Array, squares: float, n: int, prior_mean: Array) -> LeastSquares:
    """A weak ridge regression, from the R factor of the columns X, the products Xᵀy, and yᵀy.

    The last `len(prior_mean)` columns have normal priors with sd WIDER, and the others have flat ones.
    """
    p = len(R)
    size = float(np.sqrt(squares / n)) or 1.0  # the outcome's root mean square stands in for sigma
    prior_rows = np.eye(p)[p - len(prior_mean) :] * size / WIDER
    root = np.triu(np.linalg.inv(r_factor(np.vstack([R, prior_rows]))))
    estimate = root @ (root.T @ (products + prior_rows.T @ prior_mean * size / WIDER))

    # This difference is wrong by about EPS yᵀy. So a spread under NEGLIGIBLE, or 7 √EPS, of the size has few digits.
    rss = squares - 2 * estimate @ products + np.sum((R @ estimate) ** 2)
    spread = max(float(np.sqrt(max(float(rss), 0) / n)), NEGLIGIBLE * size)
    return LeastSquares(estimate, root * spread, spread)
