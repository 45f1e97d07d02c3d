"""The solves of `row_solve` by a Cholesky factorisation of the rows' own n by n covariance.

That costs O(n³) a node however many columns the blocks have, so it is the quicker way for several kernels at once.
Here V = L Lᵀ is the covariance of the noise and the blocks, over sigma². The fixed columns are then projected out of
the whitened rows, as in generalised least squares.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.rows import THREADED_ROWS
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.solvers.protocol import LeftOut, RowProducts
from marginalstan.solvers.row_columns import BlockKernel, RowColumns, VaryingKernel
from marginalstan.solvers.row_solve import noise_precisions


class DenseRows:
    """A `RowSolver`."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        fixed = regression.fixed
        # The fixed columns and the outcome, and a further row for each normal prior, in a well-conditioned basis.
        basis = regression.least_squares.basis
        self._data_rows = np.column_stack([regression.fixed_columns(weighted=True), regression.weighted_y]) @ basis
        self._prior_rows = np.column_stack([np.eye(fixed.count)[fixed.flat :], fixed.prior_mean]) @ basis

    def left_out(self, columns: RowColumns, scales: Scales) -> Iterator[tuple[slice, LeftOut]]:
        from scipy.linalg.lapack import dtrtri

        n = self.regression.n
        blocks = self.regression.blocks
        require_memory((len(blocks) + 3) * n**2, f"Leave-one-out for {n:,} rows", "Validate with predict().")
        kernels = [columns.kernel(block) for block in blocks]

        def at(node: int) -> tuple[slice, LeftOut]:
            nodes = slice(node, node + 1)
            one = scales[nodes]
            [Q] = noise_precisions(self.regression, one)
            whitener = dtrtri(self._cholesky(Q, kernels, one), lower=True, overwrite_c=True)[0]
            directions, residual_length = self._regress(whitener @ self._data_rows, one)
            unwhitened = whitener.T @ directions
            diagonal = np.einsum("ij,ij->j", whitener, whitener) - np.sum(unwhitened[:, :-1] ** 2, axis=1)
            noise_diagonal = Q.diagonal()[:, None]
            solved = unwhitened[:, -1:] * residual_length
            return nodes, LeftOut.of(solved, diagonal[:, None] / noise_diagonal, noise_diagonal, one.sigma)

        return in_threads(at, range(len(scales)), wanted=n <= THREADED_ROWS)

    def row_products(self, columns: RowColumns, scales: Scales, R: Any) -> RowProducts:
        from scipy.linalg import solve_triangular

        [Q] = noise_precisions(self.regression, scales)
        L = self._cholesky(Q, map(columns.kernel, self.regression.blocks), scales)  # one kernel in memory at a time
        directions, _ = self._regress(solve_triangular(L, self._data_rows, lower=True), scales)
        whitened = solve_triangular(L, dense(R), lower=True) / scales.sigma[0]
        total = whitened.T @ whitened
        explained = directions[:, :-1].T @ whitened
        return RowProducts(total - explained.T @ explained, np.diag(total).copy())

    def _cholesky(self, Q: Any, kernels: Iterable[BlockKernel | VaryingKernel], scales: Scales) -> Array:
        """L at one node."""
        from scipy.linalg import inv
        from scipy.linalg.lapack import dpotrf

        is_diagonal = Q.nnz == self.regression.n
        V = np.diag(1 / Q.diagonal()) if is_diagonal else inv(Q.toarray())
        for kernel, factor in zip(kernels, scales.factors, strict=True):
            V += kernel.covariance(factor[0], scales.noise)
        L, failed = dpotrf(V.T, lower=True, overwrite_a=True)
        if failed:
            raise InputError(
                "The noise is too small beside the effects for the rows' covariance to be factored. Give sigma a prior "
                "that stays away from 0, or validate with predict()."
            )
        return L

    def _regress(self, whitened: Array, scales: Scales) -> tuple[Array, float]:
        """Orthonormal directions, in the data's rows, for the fixed columns and the residual; and the latter's size."""
        directions, triangle = np.linalg.qr(np.vstack([whitened, scales.sigma[0] * self._prior_rows]))
        return directions[: len(whitened)], triangle[-1, -1]
