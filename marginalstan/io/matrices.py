"""A covariance or a penalty matrix from a file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.errors import InputError
from marginalstan.io.column import RowLabels
from marginalstan.io.numbers import Floats, block_numbers, is_number
from marginalstan.io.opening import opened
from marginalstan.io.options import Dialect
from marginalstan.io.records import Record, RecordFile, text_of

MAX_CELLS = 2**30
"""The limit that docs/files.md promises. It is 8 GB of doubles, or a covariance of 32,768 levels."""


def _row(record: Record, names: list[str], title: str, dialect: Dialect) -> Floats:
    line, cells = record
    rows = RowLabels(pd.RangeIndex(1), title, np.array([line]))
    values = block_numbers(np.array([cells], dtype=object), names, rows, dialect)[0]
    is_empty = np.isnan(values)
    if is_empty.any():
        j = int(is_empty.argmax())
        raise InputError(f"Column {names[j]!r} has no value at {rows.place(0)}. Fill every cell of the matrix.")
    return values


def _merely_numbered(names: list[str]) -> bool:
    """Whether these are the headers that pandas or R write for a matrix with none."""
    count = range(len(names))
    return len(names) > 2 and names in ([str(j) for j in count], [f"V{j + 1}" for j in count])


def read_matrix(
    path: str | os.PathLike[str], *, labelled: bool = False, read_options: Mapping[str, Any] | None = None
) -> pd.DataFrame | Floats:
    """A data frame labelled with text if the file has a header, and an array if it holds numbers alone.

    With `labelled`, the matrix must be square and its first row is the header, even if that holds numbers.
    """
    with opened(path, (), read_options) as source:
        if not isinstance(source, RecordFile):
            raise InputError(f"{source.title} cannot be read as a matrix. Save it as CSV, TSV or .xlsx.")
        names = list(source.names)
        while not names[-1]:
            names.pop()
        headed = labelled or not is_number(names[0]) or _merely_numbered(names)
        first = next((text_of(cells)[0] for _, cells in source.body(source.records())), "")
        row_names = not is_number(names[0]) and (not names[0] or not is_number(first) or first in names[1:])
        columns = names[row_names:] if headed else [str(j + 1) for j in range(len(names))]
        if not headed:
            source.header_line -= 1
        labels = []
        rows = []
        for line, cells in source.body(source.records()):
            labels += text_of(cells[:1])
            rows.append(_row((line, cells[row_names : len(names)]), columns, source.title, source.dialect))
            if len(rows) * len(columns) > MAX_CELLS:
                raise InputError(f"{source.title} has more than {MAX_CELLS:,} cells, the limit for a matrix.")
    if not rows or (labelled and len(rows) != len(columns)):
        raise InputError(
            f"{source.title} has {len(rows)} rows and {len(columns)} columns of numbers below its header. "
            "A covariance is square, with its labels in the first row and column, and no number in the corner."
        )
    if not labelled and (not headed or _merely_numbered(columns)):
        return np.array(rows)
    index = None
    if row_names:
        index = labels
    elif len(rows) == len(columns):
        index = columns
    return pd.DataFrame(np.array(rows), index=index, columns=columns)
