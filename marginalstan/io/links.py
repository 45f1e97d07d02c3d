"""A table whose first columns all hold labels of one kind, such as a pedigree or the borders of a map."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing, warn
from marginalstan.io.column import Column, RowLabels
from marginalstan.io.labels import labels, labels_like
from marginalstan.io.numbers import MISSING, is_number
from marginalstan.io.opening import opened
from marginalstan.io.records import Record, RecordFile, text_of
from marginalstan.io.source import Role, Source
from marginalstan.linalg.arrays import Index
from marginalstan.spec.levels import listed, recoded, spelling

LinksLike: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[object]] | str | os.PathLike[str]

MOST_NOTES = 5
"""The most lines at the end of a file that are taken for a footer. It is our convention."""

_THOUSANDS = re.compile(r"\d{1,3}(?:[,.'\s]\d{3})+")


@dataclass(frozen=True, eq=False)
class Links:
    codes: Index
    """(row, column): each cell's position among the labels, or -1 if it is missing."""
    labels: Any
    rows: RowLabels


def as_table(given: Any) -> Any:
    """An array or a list of rows as a data frame. Any other table stays as it is."""
    if isinstance(given, np.ndarray | list | tuple):
        try:
            return pd.DataFrame(given).rename(columns=str)
        except ValueError as error:
            raise InputError(f"These rows do not make a table: {error}.") from None
    return given


def _are_notes(tail: list[list[str]], body: list[list[str]]) -> bool:
    """Whether the last rows share no label with the others, and are words under numbers or phrases under words."""
    known = {cell for row in body for cell in row if cell.lower() not in MISSING} - {""}
    if any(cell in known for row in tail for cell in row):
        return False
    if all(is_number(label) or label in ("*", ".") for label in known):
        return True
    return not any(" " in label for label in known) and all(" " in row[0] and not any(row[1:]) for row in tail)


def _without_footer(records: list[Record], columns: slice, title: str) -> list[Record]:
    if not records or is_number(text_of(records[-1][1][columns])[0]):
        return records
    rows = [text_of(cells[columns]) for _, cells in records]
    for count in range(min(MOST_NOTES, len(rows) // 2), 0, -1):
        tail = rows[-count:]
        if not any(is_number(row[0]) for row in tail) and _are_notes(tail, rows[:-count]):
            warn(
                f"From row {records[-count][0]} on, {title} seems to hold notes, such as {' '.join(tail[0]).strip()!r}"
                ", and they were left out. If they are labels, pass the table as a data frame."
            )
            return records[:-count]
    return records


def _file_columns(source: RecordFile, count: int) -> list[Column]:
    """Such files often have no header. The first row is data if it has a number, a gap, or a label of a later row."""
    first = len(source.index)
    names = source.names[first : first + count]
    records = list(source.body(source.records()))
    later = set(text_of(cell for _, cells in records for cell in cells[first : first + count]))
    is_numbering = names == [str(j) for j in range(count)]  # as pandas heads columns that have no names
    if not is_numbering and any(is_number(name) or name.lower() in MISSING or name in later for name in names):
        source.header_line = 0  # founders above it have so few cells that they were taken for a title
        records = list(source.body(source.records()))
        names = [str(j + 1) for j in range(count)]
    records = _without_footer(records, slice(first, first + count), source.title)
    rows = RowLabels(pd.RangeIndex(len(records)), source.title, np.array([line for line, _ in records]))
    cells = np.array([cells[first : first + count] for _, cells in records], dtype=object).reshape(-1, count)
    return [Column(name, cells[:, j], rows, source.dialect) for j, name in enumerate(names)]


def _warn_of_separators(labels: Any) -> None:
    """A spreadsheet may write an id as 1,005 in one column and as 1005 in another."""
    texts = list(map(spelling, listed(labels)))
    known = set(texts)
    for text in filter(_THOUSANDS.fullmatch, texts):
        if (digits := re.sub(r"\D", "", text)) in known:
            warn(f"{text!r} and {digits!r} were read as different labels. If they are one, spell them alike.")
            return


def width_of(source: Source) -> int:
    """The number of columns, without one of row names."""
    return len(source.names) - len(source.index)


def read_links(table: Any, meanings: tuple[str, ...], read_options: Mapping[str, Any] | None) -> Links:
    """The first columns of a frame or a file, one for each of the meanings."""
    count = len(meanings)
    with opened(as_table(table), (), read_options) as source:
        if width_of(source) < count:
            raise InputError(
                f"The first {count} columns of {source.title} must be {', '.join(meanings[:-1])} and {meanings[-1]}, "
                f"but there are only {listing(source.data_names) or 'none'}."
            )
        if isinstance(source, RecordFile):
            columns = _file_columns(source, count)
        else:
            names = source.data_names[:count]
            gathered = source.gather({name: {Role.LABELS} for name in names}, []).columns
            columns = [gathered[name] for name in names]
    rows = columns[0].rows
    if not len(rows):
        raise InputError(f"There are no rows in {source.title}.")
    factors = [labels(columns[0])]
    factors += [labels_like(column, factors[0].levels) for column in columns[1:]]
    starts = np.cumsum([0] + [len(factor.levels) for factor in factors])
    codes = [np.where(one.codes < 0, -1, one.codes + start) for one, start in zip(factors, starts, strict=False)]
    merged = recoded(np.column_stack(codes), [label for one in factors for label in listed(one.levels)], sort=False)
    if (merged.codes[:, 0] < 0).any():
        place = rows.place(int(merged.codes[:, 0].argmin()))
        raise InputError(f"The first column must name {meanings[0]}, but has no value at {place}. Fill or drop it.")
    _warn_of_separators(merged.levels)
    return Links(merged.codes, merged.levels, rows)
