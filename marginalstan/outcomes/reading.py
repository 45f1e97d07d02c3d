"""The user's Y: its outcomes' names, the places of the model's rows in it, and its blocks of columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.errors import InputError, listing
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.rows import is_dask
from marginalstan.spec.alignment import index_of


@dataclass(frozen=True, eq=False)
class Outcomes:
    values: Any
    """A pandas or Polars data frame, or an array of any kind. It is never copied whole."""
    names: pd.Index
    rows: Index | slice

    def block(self, columns: slice) -> Any:
        return (self.values.iloc if isinstance(self.values, pd.DataFrame) else self.values)[:, columns]


def as_doubles(block: Any, rows: Index | slice) -> Array:
    """The model's rows of a block, with NaN for each missing value."""
    try:
        if isinstance(block, pd.DataFrame):
            has_objects = any(kind == np.dtype(object) for kind in set(block.dtypes))
            block = (block.where(block.notna(), np.nan) if has_objects else block).to_numpy(float, na_value=np.nan)
        elif sparse.issparse(block):
            block = block.toarray()
        elif isinstance(block, np.ma.MaskedArray):
            block = np.ma.filled(block.astype(float), np.nan)
        return np.asarray(np.asarray(block)[rows], dtype=float, order="F")
    except (TypeError, ValueError) as error:
        raise InputError(f"Y must hold numbers alone: {error}. Select its outcome columns.") from None


def _require_numbers(Y: Any) -> None:
    if hasattr(Y, "schema"):  # Polars
        others = [name for name, kind in Y.schema.items() if not (kind.is_numeric() or str(kind) == "Boolean")]
    elif hasattr(Y, "columns") and hasattr(Y, "dtypes"):
        others = [name for name, kind in Y.dtypes.items() if kind.kind not in "biuf" and kind != np.dtype(object)]
    else:
        if Y.dtype.kind not in "biufO":
            raise InputError(f"Y must hold real numbers, not {Y.dtype}.")
        return
    if others:
        raise InputError(f"The columns {listing(others)} of Y do not hold numbers. Select its outcome columns.")


def _as_table(Y: Any) -> Any:
    if isinstance(Y, pd.Series):
        return Y.to_frame()
    if sparse.issparse(Y):
        return sparse.csc_array(Y)
    if hasattr(Y, "shape"):
        return Y
    try:
        return np.asarray(Y, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Y must be a data frame or an array of numbers, not {type(Y).__name__}.") from None


def checked_outcomes(Y: Any, inputs: Inputs) -> Outcomes:
    Y = _as_table(Y)
    if len(Y.shape) != 2:
        raise InputError(f"Y must have a column for each outcome, but its shape is {Y.shape}. For one, use Y[:, None].")
    _require_numbers(Y)
    labels = index_of(Y)
    names = getattr(Y, "columns", None)
    if hasattr(Y, "to_dask_array"):
        labels = Y.index.compute()
        Y = Y.astype(float).to_dask_array(lengths=True)
    elif hasattr(Y, "dims"):  # xarray
        names = Y.indexes.get(Y.dims[1])
        Y = Y.data
    if is_dask(Y) and np.isnan(Y.shape).any():
        Y = Y.compute_chunk_sizes()

    if not Y.shape[1]:
        raise InputError("Y has no columns. Give it one for each outcome.")
    names = pd.RangeIndex(Y.shape[1]) if names is None else pd.Index(names, tupleize_cols=False)
    if not names.is_unique:
        raise InputError(
            f"Y has more than one column named {listing(names[names.duplicated()].unique())}. Rename them."
        )

    n = len(inputs.y)
    rows: Index | slice = slice(None)
    if labels is not None:
        rows = inputs.row_index.order(labels, "Y", lenient=inputs.formula is not None)  # as `Model.replace` does
    found = Y.shape[0] if isinstance(rows, slice) else len(rows)
    if found != n:
        kept = inputs.row_index.kept
        remedy = "They must agree."
        if Y.shape[1] == n:
            remedy = "If its rows are the outcomes, pass Y.T."
        elif kept is not None and found == len(kept):
            remedy = "The model dropped incomplete rows. Drop them from Y too, or give Y the data's index."
        raise InputError(f"Y has {found:,} rows, but the model has {n:,}. {remedy}")
    return Outcomes(Y, names, rows)
