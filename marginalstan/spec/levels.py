"""The levels of a grouping factor, and how labels from two sources are matched."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.rows import is_dask


@dataclass(frozen=True, eq=False)
class Factor:
    """Each row's position in `levels`, which holds whole numbers, other numbers, booleans or text."""

    codes: NDArray[np.intp]
    levels: NDArray[Any]


def spelling(label: Any) -> str:
    """The text by which labels are matched: 1, 1.0 and "1" agree, while "007" and 7 do not."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def plain_labels(labels: Any) -> NDArray[Any]:
    """The labels as an array of one kind, which netCDF can hold."""
    index = pd.Index(labels, tupleize_cols=False)
    if index.inferred_type in ("integer", "floating", "mixed-integer-float", "boolean"):
        values = np.asarray(index) if isinstance(index.dtype, np.dtype) and index.dtype != object else None
        values = np.array(index.tolist()) if values is None else values
        if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values == np.round(values)).all():
            return values.astype(np.int64)
        if values.dtype != object:
            return values
    if index.inferred_type == "string":
        return index.to_numpy(dtype=object)
    if isinstance(index, pd.DatetimeIndex):
        return index.astype(str).to_numpy(dtype=object)
    return np.array([spelling(label) for label in index], dtype=object)


def as_factor(groups: Any, place: str) -> Factor:
    if isinstance(groups, Factor):
        return groups
    if is_dask(groups):
        groups = groups.compute()
    if not isinstance(groups, pd.Series | pd.Index | pd.Categorical | np.ndarray):
        if isinstance(groups, str | pd.DataFrame) or not hasattr(groups, "__len__"):
            raise InputError(
                f"{place} must be one label a row, such as a column of a table, not {type(groups).__name__}."
            )
        groups = pd.Series(list(groups))
    if groups.ndim != 1:
        raise InputError(f"{place} must be one label a row, but its shape is {groups.shape}.")
    codes, found = pd.factorize(groups, sort=True)
    if (codes < 0).any():
        raise InputError(f"{place} is missing at row {np.argmin(codes)} (counting from 0). Drop or label such rows.")
    levels = plain_labels(np.asarray(found))
    if levels.dtype == object and not pd.Index(levels).is_unique:
        merged, levels = pd.factorize(levels)
        codes = merged[codes]
    return Factor(codes.astype(np.intp), levels)


def positions(wanted: Any, among: Any) -> NDArray[np.intp]:
    """Where each wanted label stands among the others, or -1."""
    where = {spelling(label): i for i, label in enumerate(among)}
    return np.array([where.get(spelling(label), -1) for label in wanted], dtype=np.intp)
