"""A column of times: numbers, or dates and durations, which count in days."""

import re

import numpy as np
import pandas as pd

from marginalstan.errors import InputError
from marginalstan.io.column import Column, tidy
from marginalstan.io.numbers import Floats, is_number, numbers, present_values
from marginalstan.spec.gaps import in_days

_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?(?:[T ].*)?")
"""Only a date that starts with its year leaves no doubt about which number is the day."""


def _instant(cell: str) -> pd.Timestamp | None:
    """In UTC."""
    try:
        instant = pd.Timestamp(cell) if _YEAR_FIRST.fullmatch(cell) else None
    except ValueError:
        return None
    return instant if instant is None or instant.tz is None else instant.tz_convert(None)


def times(column: Column) -> Floats:
    """NaN where a value is missing."""
    if column.is_numeric:
        return numbers(column)
    codes, values = column.distinct
    present = present_values(column)
    cells = [tidy(values[i]) if isinstance(values[i], str) else values[i] for i in present]
    if 2 * sum(map(is_number, cells)) >= len(cells):
        return numbers(column)
    read = [_instant(cell) if isinstance(cell, str) else cell for cell in cells]
    if None in read or not isinstance(days := in_days(read), np.ndarray):
        bad = read.index(None) if None in read else 0
        raise InputError(
            f"Column {column.name!r} must hold numbers or dates to be a time, but {column.first(present[bad])[1]} has "
            f"{cells[bad]!r}. Write dates with the year first, as in 2024-01-31 or 2024-01-31 14:30."
        )
    by_value = np.full(len(values) + 1, np.nan)  # a null has the code -1
    by_value[present] = days
    return by_value[codes]
