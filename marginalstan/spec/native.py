"""A column of pandas, NumPy, Arrow or polars, in a form that pandas can sort, group and test for missing values.

pandas cannot group big-endian numbers or several of Arrow's types. It also takes a NaN among Arrow's or its own
nullable floats for a value like any other, where we take it to be missing.
"""

from typing import Any

import numpy as np
import pandas as pd


def _library(column: Any) -> str:
    return type(column).__module__.partition(".")[0]


def is_wide_integer(polars_type: Any) -> bool:
    """Whether a type of polars is one of its 128-bit integers, which NumPy lacks."""
    return type(polars_type).__name__ in ("Int128", "UInt128")


def _categorical(codes: Any, categories: Any, ordered: bool) -> pd.Categorical:
    """A category that is NaN or null becomes a missing value, and repeated ones merge."""
    places, distinct = pd.factorize(native(categories))
    return pd.Categorical.from_codes(np.append(places, -1)[codes], pd.Index(distinct), ordered)


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        # Whole numbers with gaps stay exact, since as floats long ids would merge.
        return native(column.to_pandas(integer_object_nulls=True))
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    # Each chunk has a dictionary of its own, so they are laid end to end.
    codes = [np.empty(0, dtype=np.int64)]
    start = 0
    for chunk in chunks:
        own = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        codes.append(np.where(own < 0, -1, own + start))
        start += len(chunk.dictionary)
    categories = pa.chunked_array([chunk.dictionary for chunk in chunks], column.type.value_type)
    return _categorical(np.concatenate(codes), categories, column.type.ordered)


def _pandas_handles(arrow_type: Any) -> bool:
    from pyarrow import types

    kinds = (types.is_integer, types.is_boolean, types.is_temporal, types.is_string, types.is_large_string)
    return any(is_kind(arrow_type) for is_kind in kinds)


def native(column: Any) -> Any:
    """The cells as a NumPy array or a pandas extension array. What is no such column is returned as it is."""
    if _library(column) == "pyarrow" and hasattr(column, "null_count"):
        return _from_arrow(column)
    if _library(column) == "polars" and is_wide_integer(getattr(column, "dtype", None)):
        return np.array(column.to_list(), dtype=object)
    if isinstance(column, pd.Series | pd.Index):
        column = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if isinstance(column, np.ndarray):
        column = column if column.dtype.isnative else column.astype(column.dtype.newbyteorder("="))
        return pd.array(column) if column.dtype.kind in "mM" and column.ndim == 1 else column
    if isinstance(column, pd.arrays.ArrowExtensionArray) and isinstance(column.dtype, pd.ArrowDtype):
        return column if _pandas_handles(column.dtype.pyarrow_dtype) else _from_arrow(column.__arrow_array__())
    if isinstance(column, pd.arrays.FloatingArray):
        return column.to_numpy(dtype=column.dtype.numpy_dtype, na_value=np.nan)
    if isinstance(column, pd.arrays.SparseArray):
        return column.to_numpy()
    if isinstance(column, pd.Categorical) and not isinstance(column.categories.dtype, np.dtype | pd.StringDtype):
        return _categorical(column.codes, column.categories, bool(column.ordered))
    return column


def native_index(index: pd.Index) -> pd.Index:
    """The same for row labels."""
    if isinstance(index.dtype, pd.ArrowDtype) or not getattr(index.dtype, "isnative", True):
        return pd.Index(native(index), name=index.name)
    return index
