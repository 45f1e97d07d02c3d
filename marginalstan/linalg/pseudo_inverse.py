"""The covariance K of effects with a sparse precision Q, which may be singular, without forming K.

Let the orthonormal columns N span Q's null space, so that Π = I - N Nᵀ imposes the constraints. Raising Q's diagonal at
one *pin* for each column of N makes it positive definite. The result Q₊ has an inverse with Π Q₊⁻¹ Π = K.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.sparse_factor import SparseFactor


class PseudoInverse:
    """It raises LinAlgError unless Q is positive definite under the constraints."""

    def __init__(self, Q: Any, constraints: Any = None) -> None:
        size = Q.shape[0]
        self.null: Array = np.zeros((size, 0))
        self.pins: Index = np.zeros(0, dtype=np.intp)
        if constraints is not None and constraints.shape[0]:
            self.null = np.linalg.qr(dense(constraints).T)[0]
            # Pivoting picks the effects that best tell the null directions apart.
            self.pins = linalg.qr(self.null.T, mode="r", pivoting=True)[1][: self.null.shape[1]]
        self.rank = size - len(self.pins)

        diagonal = Q.diagonal()[self.pins]
        weights = np.where(diagonal > 0, diagonal, 1.0)
        self.factor = SparseFactor.of(Q + sparse.coo_array((weights, (self.pins, self.pins)), shape=Q.shape))
        log_det_of_pins = np.log(weights).sum() + 2 * np.linalg.slogdet(self.null[self.pins])[1]
        self.log_det = self.factor.log_det - float(log_det_of_pins)
        """The log of the product of Q's positive eigenvalues."""

    def _constrained(self, values: Array) -> Array:
        return values - self.null @ (self.null.T @ values)

    def times(self, values: Array) -> Array:
        """K times each column."""
        return self._constrained(self.factor.solve(self._constrained(values)))

    def whitened(self, values: Array) -> Array:
        """Tᵀ times each column, for a root T of K."""
        return self.factor.whitened(self._constrained(values))

    @cached_property
    def variances(self) -> Array:
        """K's diagonal."""
        N = self.null
        solved = self.factor.solve(N)
        pinned = self.factor.variances(sparse.eye_array(len(N), format="csr"))
        return pinned + np.einsum("ij,ij->i", N @ (N.T @ solved) - 2 * solved, N)
