"""Rows of cells with a header somewhere near the top: what text files and sheets have in common."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, warn
from marginalstan.io.column import tidied, tidy
from marginalstan.io.numbers import decimal_marks, is_number
from marginalstan.io.options import setting
from marginalstan.io.source import Blocks, UsedCells, Uses
from marginalstan.io.stream import Chunk, Stream
from marginalstan.linalg.chunks import CHUNK_CELLS, chunk_size

Record = tuple[int, list[Any]]
"""A row's number in the file, counting from 1, and its cells. An empty cell is ""."""

TOP_ROWS = 100
"""The header and the decimal mark are sought in this many rows. It is our convention, which docs/files.md states."""
MAX_COLUMNS = 5_000_000
"""The limit that docs/files.md promises, which is enough for a dense panel of genetic markers."""

_SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|mean|average|合计|合計", re.IGNORECASE)


def text_of(cells: Iterable[Any]) -> list[str]:
    return tidied(list(map(str, cells)))


def is_blank(cells: Iterable[Any]) -> bool:
    return not any(tidy(str(cell)) for cell in cells)


def find_header(top: list[Record], wanted: Collection[str], stated: int | None) -> tuple[int, tuple[int, int]]:
    """The header's position among the top rows, and how many wanted names it holds: in any letter case, and exactly."""
    rows = [text_of(cells) for _, cells in top]
    folded = {name.casefold() for name in wanted}
    named = [(len(folded.intersection(map(str.casefold, row))), len(set(row).intersection(wanted))) for row in rows]
    filled = [len(row) - row.count("") for row in rows]
    if stated is not None:
        return 0, named[0]
    # A full row is taken to be at the upper quartile, so that neither gaps nor a few stray cells set its width. The
    # tests' awkward files are read alike with the median, and with the quantile 7/8.
    fullest = sorted(filled)[len(filled) * 3 // 4]
    # A title fills few cells. R leaves the first cell of its header empty.
    wide = [
        2 * count > fullest or (row[0] == "" and count == fullest - 1) for count, row in zip(filled, rows, strict=True)
    ]
    best = max(range(len(rows)), key=lambda i: (named[i], wide[i]))
    return best, named[best]


class RecordFile(Stream):
    header_line: int
    last: Record = (0, [])
    """The latest row of data that was read."""

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """The rows that are not blank, from the top."""

    def check_length(self, line: int, cells: list[Any]) -> None:
        """Called for a row of another length than the header, before it is cut or filled."""

    def set_header(self, line: int, cells: list[Any]) -> None:
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"{self.title} has more than {MAX_COLUMNS:,} columns, the limit. Keep those you need.")
        self.header_line = line
        self.names = text_of(cells)
        self.index = [] if self.names[0] else [0]
        self.advice = f" They were read from row {line}."
        if any(name and is_number(name) for name in self.names) or line > 1:
            self.advice += (
                f" If the names are in another row, {setting('header', 'N')}, and if there are none, add them."
            )

    def body(self, records: Iterable[Record]) -> Iterator[Record]:
        width = len(self.names)
        for line, cells in records:
            if line > self.header_line:
                if len(cells) != width:
                    self.check_length(line, cells)
                    cells = (cells + [""] * width)[:width]
                yield line, cells

    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        return self.chunked(self.records(), columns, blocks)

    def chunked(self, records: Iterable[Record], columns: list[int], blocks: list[list[int]]) -> Iterator[Chunk]:
        body = self.body(records)
        indices = [np.array(block) for block in blocks]
        while True:
            # One flat list, because many live ones keep the garbage collector busy.
            lines = list[int]()
            flat = list[Any]()
            for line, row in islice(body, chunk_size(len(self.names), CHUNK_CELLS)):
                lines.append(line)
                flat += row
            if not lines:
                return
            self.last = (line, row)
            cells = np.fromiter(flat, object, len(flat)).reshape(len(lines), -1)
            plain = [_shared(cells[:, j]) for j in columns]
            pooled = [cells.take(js, axis=1) for js in indices]
            yield Chunk(len(lines), np.array(lines), plain, pooled)

    def row_labels(self, index: list[Any]) -> pd.Index | None:
        labels = pd.Index(index[0], dtype=str)
        if labels.str.contains("[^!-~]").any():
            labels = pd.Index(text_of(labels))
        return labels if (labels != "").any() else None

    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells:
        cells = super().gather(uses, blocks)
        line, last = self.last
        if _SUMMARY.fullmatch(word := next(filter(None, text_of(last)), "")):
            warn(f"Row {line}, the last of {self.title}, starts with {word!r}. If it sums up the others, delete it.")
        return cells


def _shared(cells: Any) -> Any:
    """A copy of the cells, with one object for each distinct text."""
    if pd.api.types.infer_dtype(cells, skipna=False) != "string":
        return cells.copy()
    codes, texts = pd.factorize(cells)
    return texts[codes]


def shown_decimals(rows: list[Record]) -> frozenset[str]:
    """The decimal marks that these rows show."""
    return decimal_marks(cell for _, cells in rows for cell in cells)
