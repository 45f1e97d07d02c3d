"""Rows of cells with a header somewhere near the top: what text files and sheets have in common."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, warn
from marginalstan.io.column import Rows, tidy
from marginalstan.io.numbers import decimal_marks, is_number
from marginalstan.io.options import setting
from marginalstan.io.stream import Chunk, Stream

Record = tuple[int, list[Any]]
"""A row's number in the file, counting from 1, and its cells. An empty cell is ""."""

TOP_ROWS = 100
CHUNK_CELLS = 2**17
MAX_COLUMNS = 5_000_000

_SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|mean|average|合计|合計", re.IGNORECASE)


def text_of(cells: Iterable[Any]) -> list[str]:
    return [tidy(str(cell)) for cell in cells]


def is_blank(cells: Iterable[Any]) -> bool:
    return not any(tidy(str(cell)) for cell in cells)


def find_header(top: list[Record], wanted: Collection[str], stated: int | None) -> tuple[int, int]:
    """The header's position among the top rows, and how many of the wanted names it holds."""
    rows = [text_of(cells) for _, cells in top]
    found = [len(set(row).intersection(wanted)) for row in rows]
    filled = [len(row) - row.count("") for row in rows]
    if stated is not None:
        return 0, found[0]
    fullest = sorted(filled)[len(filled) * 3 // 4]
    # A title fills few cells. R leaves the first cell of its header empty.
    wide = [
        2 * count > fullest or (row[0] == "" and count == fullest - 1) for count, row in zip(filled, rows, strict=True)
    ]
    best = max(range(len(rows)), key=lambda i: (found[i], wide[i]))
    return best, found[best]


class Grid(Stream):
    header_line: int

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """The rows that are not blank, from the top."""

    @abstractmethod
    def fitted(self, line: int, cells: list[Any]) -> list[Any]:
        """A row of another length than the header, made as long."""

    def position(self) -> int:
        return 0

    def set_header(self, line: int, cells: list[Any]) -> None:
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"{self.title} has more than {MAX_COLUMNS:,} columns, the limit. Keep those you need.")
        self.header_line, self.names = line, text_of(cells)
        self.advice = f" They were read from row {line}."
        if any(name and is_number(name) for name in self.names) or line > 1:
            self.advice += (
                f" If the names are in another row, {setting('header', 'N')}, and if there are none, add them."
            )

    def body(self) -> Iterator[Record]:
        width = len(self.names)
        for line, cells in self.records():
            if line > self.header_line:
                yield line, cells if len(cells) == width else self.fitted(line, cells)

    def chunks(self, columns: list[int], blocks: list[list[int]]) -> Iterator[Chunk]:
        body, start, last = self.body(), 0, None
        indices = [np.array(block) for block in blocks]
        while True:
            # One flat list, because many live ones keep the garbage collector busy.
            lines, flat = list[int](), list[Any]()
            for last in islice(body, max(CHUNK_CELLS // len(self.names), 1)):
                lines.append(last[0])
                flat += last[1]
            if not lines:
                break
            cells = np.fromiter(flat, object, len(flat)).reshape(len(lines), -1)
            named = not self.names[0] and not is_blank(cells[:, 0])
            labels = pd.Index(text_of(cells[:, 0])) if named else pd.RangeIndex(start, start + len(lines))
            plain, pooled = [cells[:, j].copy() for j in columns], [cells.take(js, axis=1) for js in indices]
            yield Chunk(Rows(labels, self.title, np.array(lines)), plain, pooled, self.position())
            start += len(lines)
        if last and _SUMMARY.fullmatch(word := next(filter(None, text_of(last[1])), "")):
            warn(f"Row {last[0]}, the last of {self.title}, starts with {word!r}. If it sums up the others, delete it.")


def shown_decimals(rows: list[Record]) -> frozenset[str]:
    return decimal_marks(cell for _, cells in rows for cell in cells[:200] if isinstance(cell, str))
