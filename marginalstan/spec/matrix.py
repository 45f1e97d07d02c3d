"""Users' arrays and tables as checked vectors and labelled matrices."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.counts import Counts
from marginalstan.linalg.rows import goes_by_column, is_dask, is_mapped, sweep, sweep_columns
from marginalstan.spec.native import is_wide_integer
from marginalstan.spec.priors import Array

LARGEST = 1e50
"""Data must lie within this factor of 1, so that a product of up to six stays under a double's limit of 1e308."""

COPY_LIMIT = 2**24
"""Arrays of up to this many bytes are copied, so that a model does not change when its inputs do. It is the 16 MB that
docs/models.md promises."""

MISSING_CODES = (-9, -127, -128, -99, -999, -9999, 9, 99, 255)
"""What genetics programs write for a missing genotype."""

_FILL = (
    "Drop such rows, or fill each gap, as with its column's mean. "
    "For genotypes, marginalstan.genetics.read_plink does that."
)


@dataclass(frozen=True, eq=False)
class Matrix:
    """An array (in memory, memory-mapped, sparse, Dask or Counts) and its columns' labels, if it has any."""

    values: Any
    columns: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def labels(self) -> list[Any]:
        return list(range(self.shape[1]) if self.columns is None else self.columns)

    def dense(self) -> Array:
        values = self.values.toarray() if sparse.issparse(self.values) else self.values
        return np.asarray(values, dtype=float)


def _numbers(data: Any, place: str) -> Any:
    """A numeric array that is left where it lives if it is large."""
    if isinstance(data, Counts):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        kinds = data.dtypes.items() if isinstance(data, pd.DataFrame) else [(data.name, data.dtype)]
        for name, kind in kinds:
            if kind.kind not in "biuf" and kind != np.dtype(object):
                raise InputError(f"{place}: column {name!r} holds {kind}, not numbers. A formula encodes factors.")
        plain = all(isinstance(kind, np.dtype) for kind in np.atleast_1d(data.dtypes))
        data = data.to_numpy() if plain else data.astype(object).where(data.notna(), np.nan).to_numpy()
    if is_wide_integer(getattr(data, "dtype", None)):
        data = data.cast(float)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        values = data if is_dask(data) or is_mapped(data) or sparse.issparse(data) else np.asarray(data)
        if values.dtype == object:
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} must be a rectangular array of numbers: {error}.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place} must hold real numbers, not {values.dtype}. A formula encodes factors.")
    return values


def as_vector(data: Any, place: str) -> Array:
    values = np.array(_numbers(data.compute() if is_dask(data) else data, place), dtype=float)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"{place} must be one value a row, but its shape is {values.shape}.")
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        remedy = "Fit the other rows, and pass these to predict()." if place == "y" else "Drop or fill such rows."
        raise InputError(f"{place} is {values[bad[0]]} at row {bad[0]} (counting from 0). {remedy}")
    values.flags.writeable = False
    return values


def row_values(values: Any, n: int, place: str, positive: bool = False) -> Array:
    found = as_vector(np.full(n, values) if np.isscalar(values) and place != "y" else values, place)
    if len(found) != n:
        raise InputError(f"{place} has {len(found)} values, but there are {n} rows. They must agree.")
    if positive and (bad := np.flatnonzero((found < 1 / LARGEST) | (found > LARGEST))).size:
        raise InputError(
            f"{place} must be positive (between 1e-50 and 1e50), but is {found[bad[0]]:g} at row {bad[0]} "
            "(counting from 0). To leave a row out, drop it."
        )
    return found


def as_matrix(data: Any, place: str) -> Matrix:
    columns = None
    if isinstance(data, Matrix):
        columns = data.columns
        data = data.values
    elif hasattr(data, "columns"):
        columns = data.columns.tolist() if isinstance(data, Counts) else list(data.columns)
    elif isinstance(getattr(data, "name", None), str) and hasattr(data, "is_monotonic_increasing"):
        columns = [data.name]
    if hasattr(data, "to_dask_array"):
        data = data.to_dask_array(lengths=True)
    values = _numbers(data, place)
    if is_dask(values) and np.isnan(values.shape).any():
        values = values.compute_chunk_sizes()
    if values.ndim == 1:
        values = values.reshape(-1, 1)
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError(f"{place} must be a matrix with at least one column, but its shape is {values.shape}.")
    if isinstance(values, Counts):  # which are finite, and have labels that are text
        distinct = np.bincount(values.column_at).max() == 1
        return Matrix(values, columns if distinct else _checked_labels(columns, place))
    if sparse.issparse(values):
        values = sparse.csr_array(values, dtype=float, copy=True)
    elif not is_dask(values) and not is_mapped(values) and values.nbytes <= COPY_LIMIT:
        values = np.array(values, dtype=float)
        values.flags.writeable = False
    matrix = Matrix(values, None if columns is None else _checked_labels(columns, place))
    if values.dtype.kind == "f" and values.shape[0]:
        _require_finite(matrix, place)
    return matrix


def _checked_labels(columns: Any, place: str) -> list[Any]:
    whole = all(isinstance(label, int | np.integer) for label in columns)
    labels = [int(label) if whole else str(label) for label in columns]
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise InputError(f"{place} has more than one column named {listing(repeated)}. Rename them.")
    return labels


def _first_fault(first: int, chunk: Any) -> list[tuple[int, int, float]]:
    if sparse.issparse(chunk):
        cells = chunk.tocoo()
        bad = np.flatnonzero(~(np.abs(cells.data) <= LARGEST))[:1]
        return [(first + cells.row[i], cells.col[i], cells.data[i]) for i in bad]
    with np.errstate(invalid="ignore", over="ignore"):
        # A dot product would wake BLAS's threads, which then spin on the other cores for a tenth of a second.
        flat = chunk.ravel(order="K")
        if float(np.einsum("i,i", flat, flat)) <= LARGEST**2:
            return []
    return [(first + i, j, chunk[i, j]) for i, j in np.argwhere(~(np.abs(chunk, dtype=float) <= LARGEST))[:1]]


def _require_finite(matrix: Matrix, place: str) -> None:
    if goes_by_column(matrix.values):
        faults = [(i, j, value) for j, i, value in sweep_columns(_first_fault, [matrix.values], "Checking")]
    else:
        faults = sweep(_first_fault, [matrix.values], "Checking")
    if faults:
        row, column, value = faults[0]
        remedy = "Columns must lie within 1e50. Change their units." if np.isfinite(value) else _FILL
        raise InputError(
            f"{place} is {value} at row {row} (counting from 0), column {matrix.labels[column]!r}. {remedy}"
        )


def _beyond_counts(_: int, chunk: Any) -> set[float]:
    """Up to two of the values outside 0 to 2."""
    if not chunk.size or (chunk.min() >= 0 and chunk.max() <= 2):
        return set()
    outside = chunk[(chunk < 0) | (chunk > 2)]
    return {float(outside.min()), float(outside.max())}


def warn_of_missing_code(values: Any, place: str) -> None:
    """Notice genotypes whose missing calls are written as a number."""
    if isinstance(values, Counts):
        return
    values = values.data[:, None] if sparse.issparse(values) else values
    # A corner shows that nearly all other data are not genotypes, which spares them a pass. Its size is our convention,
    # and cannot change the answer.
    if not _beyond_counts(0, np.asarray(values[:64, :64])).issubset(MISSING_CODES):
        return
    found = (sweep_columns if goes_by_column(values) else sweep)(_beyond_counts, [values], "Checking", set.union)
    if len(found) == 1 and (code := found.pop()) in MISSING_CODES:
        warn(
            f"{place} holds only values from 0 to 2, and {code:g}. If that is the code of a missing genotype, it is "
            "being used as a number, which ruins the results. Put its column's mean in its place, or use "
            "marginalstan.genetics.read_plink, which does."
        )
