"""Cells as numbers, however they are spelled, with NaN for the missing ones."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError, warn
from marginalstan.io.column import QUOTED_CHARACTERS, Column, RowLabels, quoted, tidy
from marginalstan.io.options import Dialect, setting
from marginalstan.spec.levels import TRUTH

Floats = NDArray[np.float64]

NOT_AVAILABLE = frozenset(
    {"#n/a", "#nv", "#n/d", "#n/d!", "#n/b", "#i/t", "#н/д", "#δ/υ", "#yok", "#saknas!", "#puuttuu!", "#hiányzik"}
) | {"#není_k_dispozici"}
"""A spreadsheet's mark for a value that is not available, in its languages."""
MISSING = NOT_AVAILABLE | {"", ".", "na", "nan", "n/a", "<na>", "null"}


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    # Groups of two digits are India's lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’\u00a0\u202f\u2009])(?:\d{{3}}(?P=gap))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if other == "," else ""
    digits = rf"(?:(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:e[-+−]?\d+)?|inf(?:inity)?)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_GAPS = dict.fromkeys(" '’\u00a0\u202f\u2009") | {"−": "-"}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_TO_PYTHON = {".": str.maketrans(_GAPS | {",": None}), ",": str.maketrans(_GAPS | {".": None, ",": "."})}


def is_missing(cell: Any, dialect: Dialect) -> bool:
    if not isinstance(cell, str):
        return False
    cell = tidy(cell)
    return cell.lower() in MISSING or cell in (dialect.options.missing or ())


def number(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
    cell = tidy(cell if cell.isascii() else cell.translate(_FULL_WIDTH))
    return float(cell.translate(_TO_PYTHON[decimal])) if _GRAMMARS[decimal].fullmatch(cell) else None


def is_number(cell: Any) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_marks(cells: Iterable[Any]) -> frozenset[str]:
    """The decimal marks that some cell proves: 0,5 and 1.234,5 prove a comma, and 1,234 proves nothing."""
    texts = {cell for cell in cells if isinstance(cell, str)}

    def proves(cell: str, mark: str, other: str) -> bool:
        possible = mark in cell or cell.count(other) > 1
        return possible and number(cell, mark) is not None and number(cell, other) is None

    return frozenset(mark for mark, other in (".,", ",.") if any(proves(cell, mark, other) for cell in texts))


def plain_numbers(column: Column) -> Floats | None:
    """The numbers, if every cell is text that Python reads as the file means it. This is the common case."""
    if column.cells.dtype == object and not column.dialect.options.missing:
        with suppress(TypeError, ValueError):
            text = "".join(column.cells.tolist())
            if "_" not in text and ("." not in text or column.dialect.trusts_points):
                return column.cells.astype(float)
    return None


def _settle(cells: list[Any], doubtful: Any, dialect: Dialect, name: str, place: str) -> str:
    """The decimal mark of a column whose every cell reads both ways, as 1,234 does."""
    marks = {mark for mark in ".," if any(mark in cell for cell in cells if isinstance(cell, str))}
    if marks == {"."} and dialect.trusts_points:
        return "."
    if marks == dialect.decimals == {","}:
        return ","
    if len(dialect.decimals) == 1 and dialect.delimiter not in dialect.decimals:
        (decimal,) = dialect.decimals
        reason = "as in other columns"
    elif marks == {","} and dialect.delimiter == ";" and all("," in cell for cell in cells):
        decimal = ","
        reason = "as is usual between semicolons"
    else:
        raise InputError(
            f"Column {name!r} has {doubtful!r} at {place}, which is {number(doubtful, '.'):g} if the decimal mark is "
            f"a point and {number(doubtful, ','):g} if it is a comma. To say which, {setting('decimal', '.')} or ','."
        )
    other = "," if decimal == "." else "."
    warn(
        f"The numbers of column {name!r} can be read in two ways. The decimal mark was taken to be {decimal!r}, "
        f"{reason}. If it is not, {setting('decimal', other)}."
    )
    return decimal


def present_values(column: Column) -> list[int]:
    """The places of the distinct values that do not stand for a missing one."""
    return [i for i, value in enumerate(column.distinct[1]) if not is_missing(value, column.dialect)]


def _spelled_numbers(column: Column) -> Floats:
    codes, values = column.distinct
    present = present_values(column)
    cells = [values[i] for i in present]
    read: list[Any]
    if all(tidy(str(cell)).lower() in TRUTH for cell in cells):
        read = [TRUTH[tidy(str(cell)).lower()] for cell in cells]
    else:
        readings = {mark: [number(cell, mark) for cell in cells] for mark in column.dialect.options.decimal or ".,"}
        read, *others = sorted(readings.values(), key=lambda reading: reading.count(None))
        if None in read:
            j = read.index(None)
            raise _not_a_number(cells[j], *column.first(present[j]))
        if others and None not in others[0]:
            is_ambiguous = np.array(read) != np.array(others[0])
            if is_ambiguous.any():
                j = int(is_ambiguous.argmax())
                read = readings[_settle(cells, cells[j], column.dialect, *column.first(present[j]))]
    table = np.full(len(values) + 1, np.nan)
    table[present] = read
    return table[codes]


def _not_a_number(cell: Any, name: str, place: str) -> InputError:
    shown = tidy(str(cell))[:QUOTED_CHARACTERS]
    if is_number(cell):
        remedy = "Its decimal mark differs from the others' or from the read option. Use one mark throughout."
    else:
        remedy = (
            f"Correct the cell or, if it means a missing value, {setting('missing', shown)}. "
            f"If the column is a factor, write C({quoted(name)})."
        )
    return InputError(f"Column {name!r} should hold numbers, but {place} has {shown!r}. {remedy}")


def numbers(column: Column) -> Floats:
    if not column.is_numeric:
        values = plain_numbers(column)
        values = _spelled_numbers(column) if values is None else values
    elif isinstance(column.cells, np.ndarray):
        values = column.cells.astype(float)
    else:
        values = column.cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    for cell in column.dialect.options.missing or ():
        values[values == number(cell, ".")] = np.nan
    is_infinite = np.isinf(values)
    if is_infinite.any():
        i = int(is_infinite.argmax())
        name, place = column.locate(i)
        raise InputError(f"Column {name!r} is {values[i]} at {place}. Correct the value, or drop the row.")
    return values


def block_numbers(cells: NDArray[Any], names: Sequence[str], rows: RowLabels, dialect: Dialect) -> NDArray[Any]:
    """The numbers of many columns at once. Those that are numbers already keep their type, and are not copied."""
    if cells.dtype.kind in "biuf" and not dialect.options.missing:
        with np.errstate(invalid="ignore", over="ignore"):
            if cells.dtype.kind != "f" or np.isfinite(cells.sum()) or not np.isinf(cells).any():
                return cells
    try:
        return numbers(Column("", cells.ravel(), rows, dialect, names)).reshape(cells.shape)
    except InputError:
        if not any(tidy(str(cell)).lower() in TRUTH for cell in cells.flat):
            raise
    # Truth values and numbers may stand side by side, though not in one column.
    return np.column_stack([numbers(Column(name, cells[:, j], rows, dialect)) for j, name in enumerate(names)])
