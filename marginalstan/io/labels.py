"""Cells as the levels of a factor, with the code -1 for the missing ones."""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, warn
from marginalstan.io.column import Column, tidied, tidy
from marginalstan.io.numbers import MISSING, NOT_AVAILABLE, is_number
from marginalstan.io.options import setting
from marginalstan.spec.levels import TRUTH, Factor, plain_labels, positions, recoded, spelled_value, spelling

_IDS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\0)++")
_FOREIGN = re.compile(r"[^\x00-\x7f]|\\x")  # a byte that could not be decoded is kept as an escape
_SHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/. ]*[!?]|#GETTING_DATA|#{3,}|(?:Err|Fehler) ?: ?[57]\d\d")
"""#REF!, #DIV/0! and #NAME? in any language, a column too narrow to show its number, and LibreOffice's codes."""


def _with_points(text: str, column: Column) -> str:
    """A number that is written with a decimal comma, as Python writes it."""
    swap = column.dialect.decimal == "," and not isinstance(spelled_value(text), int)
    return text.translate(str.maketrans(",.", ".,")) if swap else text


def _restored(cells: list[Any], column: Column) -> list[Any]:
    """A file's labels as numbers or truth values, if all are and none, like 1.1 and 1.10, would merge."""
    with suppress(TypeError):
        if _IDS.fullmatch("\0".join(cells) + "\0"):
            return list(map(int, cells))
    values = []
    for cell in cells:
        values.append(spelled_value(_with_points(cell, column)) if isinstance(cell, str) else cell)
        if isinstance(values[-1], str):
            return cells
    fractions = {(value, str(cell)) for value, cell in zip(values, cells, strict=True) if isinstance(value, float)}
    distinct = len({value for value, _ in fractions}) == len(fractions)
    truths = {isinstance(value, bool) for value in values if value is not None}
    return values if distinct and len(truths) == 1 else cells


def _missing_marks(texts: list[str], column: Column) -> set[str]:
    """Those labels that stand for no value. In a file, `NA` may be Namibia."""
    if column.dialect.options.missing is not None:
        return {"", *column.dialect.options.missing}
    usual = NOT_AVAILABLE if column.dialect.typed else MISSING
    marks = {text for text in texts if text.lower() in usual} - {""}
    others = [text for text in texts if text and text not in marks] if marks else []
    if column.dialect.typed or all(is_number(text) or text.lower() in TRUTH for text in others):
        return {"", *marks}
    kept = marks & {"Na", "Nan"}
    if "NA" in marks and all(re.fullmatch("[A-Z]{2,4}", text) for text in others):
        kept.add("NA")
    for mark in sorted(marks):
        remedy = (
            f"a label. If it means a missing value, {setting('missing', mark)}"
            if mark in kept
            else f"a missing value. To keep it as a label, {setting('missing', '')}"
        )
        warn(f"In column {column.name!r}, {mark!r} was read as {remedy}.")
    return {"", *(marks - kept)}


def _refuse_sheet_errors(column: Column, cells: list[Any]) -> None:
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and _SHEET_ERROR.fullmatch(text := cell.strip()):
            if text[0] == "#" and text.upper() != text:
                continue
            place = f"Column {column.name!r} has the spreadsheet error {text!r} at {column.first(i)[1]}."
            if column.dialect.options.missing is None:
                raise InputError(f"{place} Correct the cell or, to drop such rows, {setting('missing', text)}.")
            warn(f"{place} It was read as a label, since the read option missing does not list it.")


def _skeletons(texts: list[str]) -> list[str]:
    """The texts without case, spaces or a last stop."""
    joined = unicodedata.normalize("NFKC", "\0".join(texts)).casefold()
    return [text.rstrip(".,;") for text in "".join(joined.split()).split("\0")]


def _warn_of_lookalikes(column: Column, texts: list[str], factor: Factor) -> None:
    skeletons = _skeletons(texts)
    if len(set(skeletons)) >= len(texts):
        return
    first = dict[str, str]()
    for text, key in zip(texts, skeletons, strict=False):
        if key not in MISSING and (twin := first.setdefault(key, text)) != text:
            where = positions([twin, text] if column.dialect.typed else [tidy(twin), tidy(text)], factor.levels)
            outcome = "one level" if where[0] == where[1] else "different levels. If they are one, spell them alike"
            warn(
                f"Column {column.name!r} has labels that differ only by case, spaces or a last stop, such as "
                f"{twin!r} and {text!r}. They were read as {outcome}."
            )
            return


def labels(column: Column) -> Factor:
    """Levels in a categorical's own order, or sorted."""
    dialect = column.dialect
    if column.is_numeric and not dialect.options.missing:
        codes, levels = pd.factorize(column.cells, sort=True)
        return Factor(codes, plain_labels(levels))
    codes, raw = column.distinct
    cells = raw if dialect.typed else tidied(raw)
    texts = tidied([cell if isinstance(cell, str) else spelling(cell) for cell in cells])
    if not (marks := _missing_marks(texts, column)).isdisjoint(texts):
        cells = [None if text in marks else cell for cell, text in zip(cells, texts, strict=True)]
    if re.search("#|: ?[57]", "".join(texts)):
        _refuse_sheet_errors(column, cells)
    factor = recoded(codes, cells if dialect.typed else _restored(cells, column), sort=not column.is_categorical)
    if factor.levels.dtype == object:
        _warn_of_lookalikes(column, [cell for cell in raw if isinstance(cell, str)], factor)
        if dialect.guessed_encoding and (foreign := list(filter(_FOREIGN.search, factor.levels))):
            warn(
                f"{column.rows.file} is not valid UTF-8, and was read as {dialect.guessed_encoding}. Column "
                f"{column.name!r} then has {listing(foreign)}. If that is garbled, {setting('encoding', 'cp1250')} "
                "or whichever the file is in."
            )
    return factor


def labels_like(column: Column, fitted: NDArray[Any]) -> Factor:
    """Labels of new data, each given as the fitted level that it stands for, however the two were read."""
    codes, raw = column.distinct
    dialect = column.dialect
    cells = raw if dialect.typed else tidied(raw)
    values = cells
    if fitted.dtype != object:
        values = [spelled_value(_with_points(tidy(cell), column)) if isinstance(cell, str) else cell for cell in cells]
    where = positions(values, fitted)
    if dialect.stores_utc and (where < 0).all():
        where = positions([cell.tz_convert(None) if getattr(cell, "tz", None) else cell for cell in cells], fitted)
    if (where >= 0).all():
        merged, used = pd.factorize(where)
        return Factor(np.append(merged, -1)[codes], fitted[used])
    unseen: list[Any] = [None] * len(cells)
    for i in np.flatnonzero(where < 0):
        text = spelling(cells[i]).strip()
        marks = dialect.options.missing
        absent = text.lower() in (NOT_AVAILABLE if dialect.typed else MISSING) if marks is None else text in marks
        if text and not absent:
            unseen[i] = cells[i] if isinstance(values[i], str) else values[i]
    _refuse_sheet_errors(column, unseen)
    known = [spelling(label) for label in fitted if label is not None]
    new = [spelling(label) for label in unseen if label is not None]
    twins = {key.lstrip("0"): text for key, text in zip(_skeletons(known), known, strict=False)}
    for key, text in zip(_skeletons(new), new, strict=False):
        if twin := twins.get(key.lstrip("0")):
            warn(f"In column {column.name!r}, {text!r} is a new label, though the fitted data have {twin!r}.")
            break
    return recoded(codes, [label if i < 0 else fitted[i] for i, label in zip(where, unseen, strict=True)], sort=False)
