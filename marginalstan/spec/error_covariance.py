"""Errors with a known covariance."""

from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from marginalstan.errors import MOST_LISTED, InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.resources import require_memory
from marginalstan.spec.alignment import RowIndex
from marginalstan.spec.levels import Factor, positions
from marginalstan.spec.matrix import LARGEST
from marginalstan.spec.native import native_index
from marginalstan.spec.parameters import State
from marginalstan.spec.residuals import Correlation, groups_by_size
from marginalstan.spec.row_error import Place
from marginalstan.spec.structure import ASYMMETRY

CovarianceLike: TypeAlias = ArrayLike | pd.DataFrame | sparse.sparray | sparse.spmatrix

SINGULAR = 1e-10
"""A row whose variance, given the others, is under this share of its own counts as a combination of them. That variance
is a difference with a rounding error of about 1e-16, so at this limit it keeps six digits."""


DENSE_SHARE = 0.1
"""A known correlation whose inverse has this share of its entries goes to the full Stan program as a matrix.

On 300 rows with shares of 0.05, 0.1 and 0.2, a gradient from the entries alone took 0.6, 1.0 and 1.8 times as long.
"""


class KnownCorrelation(Correlation):
    """A correlation matrix with nothing to learn. Its groups are the sets of rows that it connects."""

    is_known = True
    matrix: sparse.csr_array
    blocks: list[tuple[Index, Array]]
    """For each size of group, the rows as (group, row), and their correlations."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        from scipy.sparse.csgraph import connected_components

        count, codes = connected_components(matrix, directed=False)
        sizes = np.bincount(codes)
        order = np.argsort(codes, kind="stable")
        cells = matrix.tocoo()
        blocks = []
        what = f"The inverse of error_covariance, which connects up to {sizes.max():,} rows,"
        # Making a model with 600 connected rows took 10.7 doubles for each pair of them.
        require_memory(11 * int(sizes @ sizes), what, "Set its negligible entries to 0, or use ar1(time) with se.")
        # Each row's place in the stack of groups of its size, and its place within its group.
        group = np.empty(len(codes), dtype=np.intp)
        within = np.empty(len(codes), dtype=np.intp)
        for rows in groups_by_size(codes, order):
            size = rows.shape[1]
            group[rows], within[rows] = np.indices(rows.shape)
            C = np.zeros((len(rows), size, size))
            own = sizes[codes[cells.row]] == size
            C[group[cells.row[own]], within[cells.row[own]], within[cells.col[own]]] = cells.data[own]
            blocks.append((rows, C))
        groups = Factor(codes.astype(np.intp), np.arange(count))
        self._start(len(codes), None, matrix=matrix, blocks=blocks, groups=groups, position=np.arange(len(codes)))

    def __repr__(self) -> str:
        return "error_covariance"

    def state(self) -> State:
        return {"matrix": self.matrix}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["matrix"])

    def check(self, place: Place) -> None:
        for rows, C in self.blocks:
            try:
                if np.einsum("gii->gi", np.linalg.cholesky(C)).min() ** 2 > SINGULAR:
                    continue
            except np.linalg.LinAlgError:
                pass
            # Name the rows that weigh most in the eigenvector of the smallest eigenvalue. By our convention, those are
            # the rows with a tenth of the largest weight, and so a hundredth of its share of the variance.
            values, vectors = np.linalg.eigh(C)
            worst = int(values[:, 0].argmin())
            shares = np.abs(vectors[worst, :, 0])
            involved = rows[worst, shares > 0.1 * shares.max()]
            named = ", ".join(map(place, involved[:MOST_LISTED]))
            if len(involved) > MOST_LISTED:
                named += f" and {len(involved) - MOST_LISTED:,} more"
            raise InputError(
                f"error_covariance is not positive definite: a combination of {named} has a variance that is 0 or "
                "negative. Check their covariances, or drop an estimate that follows from the others."
            )

    @cached_property
    def pairs(self) -> Pairs:
        first = np.concatenate([np.repeat(rows, rows.shape[1], axis=1).ravel() for rows, _ in self.blocks])
        second = np.concatenate([np.tile(rows, rows.shape[1]).ravel() for rows, _ in self.blocks])
        inverses = (np.linalg.inv(C) for _, C in self.blocks)
        coefficient = np.concatenate([(Q + Q.mT).ravel() / 2 for Q in inverses])
        return Pairs(first, second, np.zeros(len(first), dtype=np.intp), coefficient)

    @cached_property
    def _log_det(self) -> float:
        return sum(float(np.linalg.slogdet(C)[1].sum()) for _, C in self.blocks)

    def weights(self, value: Array) -> tuple[Array, Array]:
        return np.ones((1, len(value))), np.full(len(value), self._log_det)

    def like(self, position: Index, groups: Factor) -> Self:
        return type(self)(self.matrix[position][:, position])

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        values = rng.standard_normal((self.n, len(value)))
        for rows, C in self.blocks:
            values[rows] = np.linalg.cholesky(C) @ values[rows]
        return values

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        white = np.empty(values.shape)
        log_det = np.empty(values.shape[:2])
        for rows, C in self.blocks:
            L = np.linalg.cholesky(C)
            white[:, rows] = np.linalg.inv(L) @ values[:, rows]
            log_det[:, rows] = 2 * np.log(L.diagonal(axis1=1, axis2=2))
        return white, log_det

    @property
    def stan_branch(self) -> str:
        return "dense" if len(self.pairs.first) > DENSE_SHARE * self.n**2 else "sparse"

    def marginal_stan_data(self, pairs: Pairs) -> dict[str, Any]:
        """There are none, since the program's rows have been whitened."""
        return {}

    def full_stan_data(self) -> dict[str, Any]:
        pairs = self.pairs
        if self.stan_branch == "dense":
            return {"inverse_": pairs.matrix(np.ones(1), self.n).toarray()}
        data = {"pairs_": len(pairs.first), "inverse_": pairs.coefficient}
        return data | {"left_": pairs.first + 1, "right_": pairs.second + 1}


def _aligned(V: pd.DataFrame) -> pd.DataFrame:
    """With its columns in the order of its rows. Labels on one side serve for both."""
    if V.shape[0] != V.shape[1] or V.index.equals(V.columns) or isinstance(V.columns, pd.RangeIndex):
        return V
    where = positions(V.index, V.columns)
    if np.array_equal(np.sort(where), np.arange(len(V))):
        return V.iloc[:, where]
    if isinstance(V.index, pd.RangeIndex):
        return V.set_axis(V.columns)
    raise InputError("error_covariance must have the same labels on its rows and on its columns, or be an array.")


def _on_rows(given: CovarianceLike, rows: pd.Index, kept: NDArray[np.bool_]) -> sparse.csr_array:
    frame = _aligned(given) if isinstance(given, pd.DataFrame) else None
    try:
        V: Any = given if sparse.issparse(given) else np.asarray(given if frame is None else frame)
        if np.iscomplexobj(V):
            raise TypeError("it is complex")
        V = V.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"error_covariance must be a square matrix of real numbers: {error}.") from None
    where = None
    if frame is not None and V.shape[0] == V.shape[1]:
        where = RowIndex(rows, kept).order(native_index(frame.index), "error_covariance", any_kind=True)
    elif V.shape != (len(kept),) * 2:
        raise InputError(
            f"error_covariance must be {len(kept):,} by {len(kept):,}, with a row and a column for each row of the "
            f"data, but its shape is {V.shape}.{' For independent errors, give se.' * (V.ndim == 1)}"
        )
    where = np.flatnonzero(kept) if where is None else where
    return sparse.csr_array(V)[where][:, where]


def split_covariance(
    given: CovarianceLike, rows: pd.Index, place: Place, kept: NDArray[np.bool_] | None = None
) -> tuple[Array, KnownCorrelation | None]:
    """The rows' standard errors, and their correlation unless they have none.

    `kept` marks, among the rows of the table as it was given, those that `rows` labels.
    """
    V = _on_rows(given, rows, np.ones(len(rows), dtype=bool) if kept is None else kept)
    cells = V.tocoo()
    variances = V.diagonal()
    is_not_finite = ~np.isfinite(cells.data)
    if is_not_finite.any():
        i = int(is_not_finite.argmax())
        raise InputError(
            f"error_covariance is {cells.data[i]} between {place(cells.row[i])} and {place(cells.col[i])}. "
            "Independent errors have a covariance of 0."
        )
    is_out_of_range = (variances < LARGEST**-2) | (variances > LARGEST**2)
    if is_out_of_range.any():
        i = int(is_out_of_range.argmax())
        raise InputError(
            f"error_covariance gives {place(i)} the variance {variances[i]:g}, but it must be positive. "
            "To leave a row out, drop it."
        )
    se = np.sqrt(variances)
    r = np.where(cells.row == cells.col, 1.0, cells.data / se[cells.row] / se[cells.col])
    C = sparse.csr_array((r, (cells.row, cells.col)), shape=V.shape)
    gaps = abs(C - C.T).tocoo()
    is_asymmetric = gaps.data > ASYMMETRY
    if is_asymmetric.any():
        i = gaps.row[is_asymmetric][0]
        j = gaps.col[is_asymmetric][0]
        raise InputError(
            f"error_covariance is not symmetric: between {place(i)} and {place(j)} it has both {V[i, j]:.6g} and "
            f"{V[j, i]:.6g}. Check that both triangles are filled."
        )
    C = sparse.csr_array((C + C.T) / 2)
    C.eliminate_zeros()
    se.flags.writeable = False
    return se, KnownCorrelation(C) if C.nnz > len(se) else None
