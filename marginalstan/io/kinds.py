"""Whether a column that a formula merely names holds numbers or the levels of a factor."""

import re
from datetime import date, time, timedelta

import numpy as np

from marginalstan.errors import InputError, warn
from marginalstan.io.column import Column, quoted, tidy
from marginalstan.io.numbers import TRUTH, is_missing, is_number, plain_numbers

FEW_LEVELS = 12
"""Up to this many labels may start with digits, as age bands and doses do, and still be taken for a factor."""

_ZERO_PADDED = re.compile(r"\s*0[0-9]+\s*")
_STARTS_AS_NUMBER = re.compile(r"[-+−(<>~=\"'$€£¥\s]*[.,]?\d")
_AMOUNT = re.compile(r"[-+−(]?(?:[$€£¥]\s?[-−]?[\d.,' ]+|[\d.,' ]+\s?[%$€£¥])\)?")
_DATE = re.compile(r"\d{1,4}[-/. ](?:\d\d?|[^\W\d]{3,9})[-/. ]\d{2,4}\b.*|[^\W\d]{3,9}\.? \d\d?, \d{4}")


def holds_numbers(column: Column) -> bool:
    """True also when most cells are numbers, so that reading the column then points at the stray ones."""
    if column.is_numeric or column.is_categorical:
        return column.is_numeric
    numeric = plain_numbers(column) is not None or _mostly_numbers(column)
    if numeric:
        top = [cell for cell in column.cells[:1000] if isinstance(cell, str) and is_number(cell)]
        padded = [cell for cell in top if _ZERO_PADDED.fullmatch(cell)]
        for cell in (top if column.style.typed else padded)[:1]:
            warn(
                f"Column {column.name!r} holds text such as {cell!r}, which was read as numbers. "
                f"If it is a factor, write C({quoted(column.name)})."
            )
    return numeric


def _mostly_numbers(column: Column) -> bool:
    codes, values = column.distinct()
    present = [i for i, value in enumerate(values) if not is_missing(value, column.style)]
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:][present]
    cells = [tidy(str(values[i])) for i in present]

    def most(flags: list[bool]) -> bool:
        return bool(2 * counts[flags].sum() >= counts.sum()) or 2 * sum(flags) > len(flags)

    if not cells or all(cell.lower() in TRUTH for cell in cells) or most([is_number(cell) for cell in cells]):
        return True
    many = len(cells) > FEW_LEVELS or 2 * len(cells) > counts.sum() > FEW_LEVELS / 2
    dates = [
        isinstance(values[i], date | time | timedelta) or bool(_DATE.fullmatch(cells[j])) for j, i in enumerate(present)
    ]
    amounts = [bool((_STARTS_AS_NUMBER.match if many else _AMOUNT.fullmatch)(cell)) for cell in cells]
    for flags, what in ((dates, "dates or times"), (amounts, "numbers with units or symbols")):
        if most(flags):
            j = flags.index(True)
            raise InputError(
                f"Column {column.name!r} seems to hold {what}: {column.rows.place(int(np.argmax(codes == present[j])))}"
                f" has {cells[j]!r}. For a slope, convert it to plain numbers. For a factor with {len(cells):,} "
                f"levels, write C({quoted(column.name)})."
            )
    return False
