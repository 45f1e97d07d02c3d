"""Sparse Cholesky factorisations, by qdldl, of matrices that share a pattern and so one fill-reducing ordering."""

import copy
import weakref
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.selected_inverse import SelectedInverse
from marginalstan.linalg.threads import interruptibly


def upper_entries(matrix: Any, first_row: int = 0, first_column: int = 0) -> tuple[Index, Index, Array]:
    """The rows, columns and values that fall in the upper triangle of a larger matrix, if this is put at that place."""
    entries = sparse.coo_array(matrix)
    rows = entries.row.astype(np.int64) + first_row
    columns = entries.col.astype(np.int64) + first_column
    is_upper = rows <= columns
    return rows[is_upper], columns[is_upper], entries.data[is_upper]


class Pattern:
    """The places in a symmetric matrix's upper triangle that may be other than 0. The diagonal is always among them.

    A place's *key* is column × size + row, so sorted keys are in the order of a compressed sparse column matrix.
    """

    def __init__(self, size: int, keys: Index) -> None:
        self.size = size
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        every = np.sort(np.concatenate([keys, diagonal]), kind="stable")  # it is quick on keys that are nearly in order
        self.keys = every[np.diff(every, prepend=-1) > 0]
        self.diagonal = np.searchsorted(self.keys, diagonal)
        starts = np.append(0, self.diagonal + 1)
        self._ones = sparse.csc_matrix((np.ones(len(self.keys)), self.keys % size, starts), shape=(size, size))
        self.idle: list[Any] = []
        """qdldl's solvers that no factor is using. Each has the ordering and the symbolic analysis already."""
        self.cells = size**2
        """Those of a factor. Until one has been made, it may be dense."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.size, self.keys)  # qdldl's solvers cannot be pickled

    def places(self, keys: Index) -> Index | None:
        """Where the keys stand among the pattern's, or None if it lacks one of them."""
        places = np.searchsorted(self.keys, keys)
        return places if np.array_equal(self.keys[places], keys) else None

    def matrix(self, values: Array) -> Any:
        matrix = copy.copy(self._ones)  # which spares SciPy's checks of the pattern
        matrix.data = values
        return matrix


class SparseFactor:
    """C[order][:, order] = (I + L) diag(pivots) (I + L)ᵀ, for the matrix C that has these values on this pattern.

    It raises LinAlgError unless C is positive definite to rounding.
    """

    def __init__(self, pattern: Pattern, values: Array) -> None:
        import qdldl

        self.pattern = pattern
        self.values = values
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")
        upper = pattern.matrix(values)
        try:
            self._solver = pattern.idle.pop()
        except IndexError:
            try:
                self._solver = interruptibly(lambda matrix: qdldl.Solver(matrix, upper=True), upper, pattern.cells)
            except (ValueError, RuntimeError) as error:  # a pivot is exactly 0
                raise np.linalg.LinAlgError(str(error)) from None
        else:
            interruptibly(lambda matrix: self._solver.update(matrix, upper=True), upper, pattern.cells)
        weakref.finalize(self, pattern.idle.append, self._solver)
        self.L, self.pivots, self.order = self._solver.factors()
        pattern.cells = self.L.nnz
        if not (self.pivots > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseFactor, (self.pattern, self.values)

    @classmethod
    def of(cls, matrix: Any) -> "SparseFactor":
        size = matrix.shape[0]
        rows, columns, values = upper_entries(matrix)
        keys = columns * size + rows
        pattern = Pattern(size, keys)
        totals = np.bincount(np.searchsorted(pattern.keys, keys), values, len(pattern.keys))
        return cls(pattern, np.asarray(totals, dtype=float))

    @property
    def diagonal(self) -> Array:
        """Of C."""
        return self.values[self.pattern.diagonal]

    @property
    def log_det(self) -> float:
        return float(np.log(self.pivots).sum())

    @property
    def operations(self) -> float:
        """What the factorisation took: the sum of the squared lengths of L's columns."""
        lengths = np.diff(self.L.indptr).astype(float)
        return float(lengths @ lengths)

    def solve(self, right: Array) -> Array:
        """C⁻¹ times each column."""
        solved = np.empty(right.shape[::-1])
        for j, column in enumerate(np.ascontiguousarray(right.T)):
            solved[j] = self._solver.solve(column)
        return solved.T

    def root_times(self, values: Array) -> Array:
        """G times each column, where G Gᵀ = C."""
        scaled = np.sqrt(self.pivots)[:, None] * values
        product = np.empty_like(scaled)
        product[self.order] = scaled + self.L @ scaled
        return product

    def whitened(self, values: Array) -> Array:
        """G⁻¹ times each column. That is Gᵀ C⁻¹, since qdldl solves only with the whole of C."""
        solved = self.solve(values)[self.order]
        return np.sqrt(self.pivots)[:, None] * (solved + self.L.T @ solved)

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return SelectedInverse(self.L, self.pivots)

    def variances(self, M: Any) -> Array:
        """The diagonal of M C⁻¹ Mᵀ. The pattern must hold that of MᵀM."""
        return self._inverse.quadratic_forms(sparse.csr_array(M)[:, self.order])
