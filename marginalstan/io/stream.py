"""Files that are read a chunk of rows at a time."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.column import Column, Rows
from marginalstan.io.kinds import holds_numbers
from marginalstan.io.numbers import block_numbers, is_missing, numbers
from marginalstan.io.source import Blocks, Cells, Role, Source, Uses
from marginalstan.io.spool import Spool
from marginalstan.progress import progress_bar

MAX_ROWS = 500_000_000


@dataclass(frozen=True, eq=False)
class Chunk:
    rows: Rows
    columns: list[Any]
    blocks: list[NDArray[Any]]
    done: int
    """How much of the file's `size` has been read."""


def joined(pieces: list[Any]) -> Any:
    """One column's cells from those of its chunks."""
    if len(pieces) == 1:
        return pieces[0]
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.concatenate(pieces)
    if all(isinstance(piece, pd.Categorical) for piece in pieces):
        filled = [piece for piece in pieces if len(piece.categories)] or pieces
        levels = filled[0].categories.append([piece.categories for piece in filled[1:]]).unique()
        return pd.api.types.union_categoricals([piece.set_categories(levels) for piece in pieces], ignore_order=True)
    return pd.concat([pd.Series(piece) for piece in pieces]).array


class Stream(Source):
    size: int | None = None
    cleanup: ExitStack

    @abstractmethod
    def chunks(self, columns: list[int], blocks: list[list[int]]) -> Iterator[Chunk]: ...

    def require_room(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise InputError(f"{self.title} has more than {MAX_ROWS:,} rows, the limit. Use part of it, or Dask.")

    def gather(self, uses: Uses, blocks: Blocks) -> Cells:
        chunks = self.chunks(self.positions(uses), [self.positions(names) for names in blocks])
        spools = [self.cleanup.enter_context(closing(Spool(len(names)))) for names in blocks]
        numeric = {name for name, roles in uses.items() if roles == {Role.NUMBERS}}
        pieces: dict[str, list[Any]] = {name: [] for name in uses}
        parts: list[Rows] = []
        count = done = 0
        with progress_bar(self.size, f"Reading {self.title}") as advance:
            for chunk in chunks:
                self.require_room(count := count + len(chunk.rows))
                for name, cells in zip(uses, chunk.columns, strict=True):
                    column = Column(name, cells, chunk.rows, self.style)
                    # Text takes many times the room of numbers, so a column is converted as soon as its kind is known.
                    if not parts and Role.LABELS not in uses[name] and (name in numeric or _shows_numbers(column)):
                        numeric.add(name)
                    pieces[name].append(numbers(column) if name in numeric else _shared(cells))
                for spool, names, cells in zip(spools, blocks, chunk.blocks, strict=True):
                    spool.add(block_numbers(cells, names, chunk.rows, self.style))
                parts.append(chunk.rows)
                advance(chunk.done - done)
                done = chunk.done
        if not parts:
            raise InputError(f"{self.title} has no rows of data below its header.")
        lines = None if parts[0].lines is None else joined([part.lines for part in parts])
        rows = Rows(parts[0].labels.append([part.labels for part in parts[1:]]), self.title, lines)
        columns = {name: Column(name, joined(pieces.pop(name)), rows, self.style) for name in uses}
        return Cells(rows, columns, [spool.block() for spool in spools])


def _shows_numbers(column: Column) -> bool:
    filled = any(not (pd.isna(cell) is True or is_missing(cell, column.style)) for cell in column.cells)
    return filled and holds_numbers(column)


def _shared(cells: Any) -> Any:
    """The same cells, with one object for each distinct text."""
    if isinstance(cells, np.ndarray) and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        codes, values = pd.factorize(cells)
        return values[codes]
    return cells
