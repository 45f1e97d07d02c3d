"""Cells as the levels of a factor, with the code -1 for the missing ones."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import listing, warn
from marginalstan.io.column import Column, Style, tidy
from marginalstan.io.numbers import MISSING, TRUTH
from marginalstan.io.options import setting
from marginalstan.spec.levels import Factor, plain_labels, spelling

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:\.0{1,2})?")
_FRACTION = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+][0-9]{1,2})?")
_FOREIGN = re.compile(r"[^\x00-\x7f]|\\x")  # a byte that could not be decoded is kept as an escape
_CODE = re.compile(r"[A-Z]{2,4}")


def _value(label: Any, style: Style) -> Any:
    """The number or truth value that a label spells in the ordinary way. Any other label, such as 007, stays."""
    if not isinstance(label, str):
        return label
    if whole := _WHOLE.fullmatch(label):
        return int(whole[1])
    commas = style.options.decimal == "," or (not style.options.decimal and style.decimals == {","})
    text = label.translate(str.maketrans(",.", ".,")) if commas else label
    return float(text) if _FRACTION.fullmatch(text) else TRUTH.get(label.lower(), label)


def _restored(labels: list[Any], style: Style) -> list[Any]:
    """A file's labels as numbers or truth values, if all are and none, like 1.1 and 1.10, would merge."""
    values = []
    for label in labels:
        values.append(_value(label, style))
        if isinstance(values[-1], str):
            return labels
    fractions = {(value, str(label)) for value, label in zip(values, labels, strict=True) if isinstance(value, float)}
    distinct = len({value for value, _ in fractions}) == len(fractions)
    return values if distinct and len({isinstance(value, bool) for value in values}) == 1 else labels


def _missing_marks(labels: list[Any], column: Column) -> set[str]:
    """Those labels that stand for no value. In a file, `NA` may be Namibia."""
    if column.style.options.missing is not None or column.style.typed:
        return {"", *(column.style.options.missing or ())}
    marks = {label for label in labels if isinstance(label, str) and label.lower() in MISSING} - {""}
    if not marks:
        return {""}
    others = [str(label) for label in labels if label and label not in marks]
    if all(_FRACTION.fullmatch(label.lstrip("0") or "0") or label.lower() in TRUTH for label in others):
        return {"", *marks}
    kept = marks & {"Na", "Nan"}
    if "NA" in marks and all(_CODE.fullmatch(label) for label in others):
        kept.add("NA")
    for mark in sorted(marks):
        remedy = (
            f"a label. If it means a missing value, {setting('missing', mark)}"
            if mark in kept
            else f"a missing value. To keep it as a label, {setting('missing', '')}"
        )
        warn(f"In column {column.name!r}, {mark!r} was read as {remedy}.")
    return {"", *(marks - kept)}


def _skeleton(label: Any) -> str:
    text = str(label)
    return "".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold().split()).rstrip(".,;")


def _warn_of_lookalikes(column: Column, found: list[Any], levels: NDArray[Any]) -> None:
    first: dict[str, str] = {}
    for label in found:
        if isinstance(label, str) and (key := _skeleton(label)) and first.setdefault(key, label) != label:
            pair = [first[key], label]
            if all(_skeleton(one) not in MISSING for one in pair) and levels.dtype == object:
                merged = not column.style.typed and tidy(pair[0]) == tidy(pair[1])
                outcome = "one level" if merged else "different levels. If they are one, spell them alike"
                warn(
                    f"Column {column.name!r} has labels that differ only by case, spaces or a last stop, such as "
                    f"{pair[0]!r} and {pair[1]!r}. They were read as {outcome}."
                )
                return


def _warn_of_encoding(column: Column, levels: NDArray[Any]) -> None:
    if column.style.guessed_encoding and (foreign := [label for label in levels if _FOREIGN.search(str(label))]):
        warn(
            f"{column.rows.file} is not valid UTF-8, and was read as {column.style.guessed_encoding}. Column "
            f"{column.name!r} then has {listing(foreign, 3)}. If that is garbled, {setting('encoding', 'cp1250')} "
            "or whichever the file is in."
        )


def _recoded(codes: NDArray[Any], labels: Sequence[Any], absent: Sequence[bool], sort: bool) -> Factor:
    """The factor in which code i has become labels[i]. Equal labels merge."""
    present = np.flatnonzero(~np.array(absent, dtype=bool))
    merged, levels = pd.factorize(plain_labels([labels[i] for i in present.tolist()]), sort=sort)
    table = np.full(len(labels) + 1, -1, dtype=np.intp)
    table[present] = merged
    return Factor(table[codes], levels)


def _cells(column: Column) -> tuple[NDArray[Any], list[Any], list[Any]]:
    """The codes, the distinct cells, and those cells without a file's padding."""
    if column.is_categorical:
        codes, found = column.cells.codes, column.cells.categories.tolist()
    else:
        codes, found = column.distinct()
    trim = not column.style.typed
    return codes, found, [tidy(cell) if trim and isinstance(cell, str) else cell for cell in found]


def labels(column: Column) -> Factor:
    """Levels in a categorical's own order, or sorted."""
    if column.is_numeric and not column.style.options.missing:
        codes, levels = pd.factorize(column.cells, sort=True)
        return Factor(codes, plain_labels(levels))
    codes, found, cells = _cells(column)
    marks = _missing_marks(cells, column)
    absent = [spelling(cell).strip() in marks for cell in cells]
    if not column.style.typed:
        restored = iter(_restored([cell for cell, gone in zip(cells, absent, strict=True) if not gone], column.style))
        cells = [None if gone else next(restored) for gone in absent]
    factor = _recoded(codes, cells, absent, sort=not column.is_categorical)
    _warn_of_lookalikes(column, found, factor.levels)
    _warn_of_encoding(column, factor.levels)
    return factor


def labels_like(column: Column, fitted: NDArray[Any]) -> Factor:
    """Labels of new data, each spelled as the fitted level that it stands for, however the two were read."""
    codes, _, cells = _cells(column)
    if cells and not any(isinstance(cell, str) for cell in cells):
        cells = plain_labels(cells).tolist()
    known = {spelling(level): level for level in fitted.tolist()}
    aliases = {spelling(_value(tidy(text), column.style)): level for text, level in known.items()}
    marks = column.style.options.missing
    absent, unseen = [], []
    for i, cell in enumerate(cells):
        text = spelling(cell)
        value = _value(tidy(text), column.style)
        if text in known:
            cells[i] = known[text]
        elif spelling(value) in aliases and (fitted.dtype != object or not isinstance(value, float)):
            cells[i] = aliases[spelling(value)]
        else:
            cells[i] = cell if fitted.dtype == object else value
            unseen.append(text)
        marked = text in marks if marks is not None else not column.style.typed and text.lower() in MISSING
        absent.append(text not in known and (marked or not text.strip()))
    alike = {_skeleton(text).lstrip("0"): text for text in known} if unseen else {}
    for text in unseen:
        if text.strip() and (twin := alike.get(_skeleton(text).lstrip("0"))):
            warn(f"In column {column.name!r}, {text!r} is a new label, though the fitted data have {twin!r}.")
            break
    return _recoded(codes, cells, absent, sort=False)
