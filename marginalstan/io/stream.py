"""Files that are read a chunk of rows at a time."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.column import Column, RowLabels
from marginalstan.io.kinds import FEW_NUMBERS, holds_numbers
from marginalstan.io.numbers import block_numbers, is_missing, is_number, numbers
from marginalstan.io.options import Dialect, Options
from marginalstan.io.pooled import Spool
from marginalstan.io.source import Blocks, Role, Source, UsedCells, Uses
from marginalstan.progress import progress_bar

MAX_ROWS = 500_000_000
"""The limit that docs/files.md promises. Each plain column is held in memory, and at this length takes 4 GB."""


class Chunk(NamedTuple):
    height: int
    lines: NDArray[np.int64] | None
    columns: list[Any]
    blocks: list[NDArray[Any]]


def _merged(orders: list[pd.Index]) -> pd.Index:
    """All the categories, in an order that keeps that of each chunk, since a chunk may know only its own."""
    categories = orders[0].append(orders[1:]).unique()
    if all(order.equals(categories) for order in orders):
        return categories
    if all(order.is_monotonic_increasing for order in orders):
        return categories.sort_values()
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(categories)), ()))
    for before, after in (pair for order in orders for pair in pairwise(categories.get_indexer(order))):
        sorter.add(after, before)
    with suppress(CycleError):
        return categories[list(sorter.static_order())]
    return categories


def joined(pieces: list[Any]) -> Any:
    """One column's cells from those of its chunks."""
    if len(pieces) == 1:
        return pieces[0]
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.concatenate(pieces)
    if all(isinstance(piece, pd.Categorical) for piece in pieces):
        levels = _merged([piece.categories for piece in pieces if len(piece.categories)] or [pieces[0].categories])
        return pd.api.types.union_categoricals([piece.set_categories(levels) for piece in pieces], ignore_order=True)
    return pd.concat([pd.Series(piece) for piece in pieces]).array


def _as_numbers(column: Column, roles: set[Role], first: bool) -> NDArray[Any] | None:
    """A chunk's numbers, or None if only the whole column can tell what its cells mean."""
    if column.is_categorical:
        return None
    try:
        values = numbers(column)
    except InputError:
        cells = column.distinct[1]
        strays = not all(is_number(cell) or is_missing(cell, column.dialect) for cell in cells)
        if strays and len(cells) > 2 * FEW_NUMBERS and (Role.NUMBERS in roles or holds_numbers(column)):
            raise
        return None
    if first and Role.NUMBERS not in roles:
        holds_numbers(column)  # for its warning, which needs the text
    return values


class Stream(Source):
    size: int | None = None
    done = 0
    """How much of `size` has been read."""
    kind: str
    remedy = "Export it again."
    extra = ""
    """The package's extra that installs the reader."""
    usable: tuple[str, ...] = ()
    """The read options that apply, beside those for cells."""

    def __init__(self, file: IO[bytes], title: str, wanted: Collection[str], options: Options, cleanup: ExitStack):
        options.require_only(self.usable, f"the {self.kind} {title}")
        self.title = title
        self.cleanup = cleanup
        self.dialect = Dialect(options)
        with self.explained():
            self.open(file, wanted, options)

    @abstractmethod
    def open(self, file: IO[bytes], wanted: Collection[str], options: Options) -> None:
        """Find the headers and the dialect."""

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError, Warning):
            raise
        except ImportError as error:
            install = f"pip install 'marginalstan[{self.extra}]'"
            raise InputError(f"Reading {self.title} needs {error.name}: {install}.") from None
        except Exception as error:  # the libraries pass on whatever their zip, XML and Thrift readers raise
            raise InputError(f"{self.title} is not a readable {self.kind} ({error}). {self.remedy}") from None

    @abstractmethod
    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        """After the first chunk, the columns that are not by then in `as_text` may come as numbers."""

    def row_labels(self, index: list[Any]) -> pd.Index | None:
        return pd.Index(index[0]) if len(index) == 1 else pd.MultiIndex.from_arrays(index)

    def require_room(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise InputError(f"{self.title} has more than {MAX_ROWS:,} rows, the limit. Use part of it, or Dask.")

    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells:
        """Text takes many times the room of numbers, so a column is converted chunk by chunk while it can be."""
        as_text = {
            *self.index,
            *self.positions(name for name, roles in uses.items() if roles & {Role.LABELS, Role.TIMES}),
        }
        while (cells := self._pass(uses, blocks, as_text)) is None:
            continue
        return cells

    def _pass(self, uses: Uses, blocks: Blocks, as_text: set[int]) -> UsedCells | None:
        """The cells, or None if a column that began as numbers has joined `as_text`, and must be read again."""
        positions = self.positions(uses)
        count = 0
        self.done = 0
        spools = [self.cleanup.enter_context(closing(Spool(len(names)))) for names in blocks]
        pieces: dict[str, list[Any]] = {name: [] for name in uses}
        parts: list[RowLabels] = []
        with progress_bar(self.size, f"Reading {self.title}") as advance:
            shown = 0
            for chunk in self.chunks([*positions, *self.index], [self.positions(names) for names in blocks], as_text):
                self.require_room(count := count + chunk.height)
                labels = self.row_labels(chunk.columns[len(uses) :]) if self.index else None
                labels = pd.RangeIndex(count - chunk.height, count) if labels is None else labels
                rows = RowLabels(labels, self.title, chunk.lines)
                for name, position, cells in zip(uses, positions, chunk.columns, strict=False):
                    column = Column(name, cells, rows, self.dialect)
                    values = None if position in as_text else _as_numbers(column, uses[name], not parts)
                    if values is None and position not in as_text:
                        as_text.add(position)
                        if parts:
                            return None
                    pieces[name].append(cells if values is None else values)
                for spool, names, cells in zip(spools, blocks, chunk.blocks, strict=True):
                    spool.add(block_numbers(cells, names, rows, self.dialect))
                parts.append(rows)
                advance(self.done - shown)
                shown = self.done
        if not parts:
            raise InputError(f"{self.title} has no rows of data below its header.")
        lines = None if parts[0].lines is None else joined([part.lines for part in parts])
        rows = RowLabels(parts[0].labels.append([part.labels for part in parts[1:]]), self.title, lines)
        columns = {name: Column(name, joined(pieces.pop(name)), rows, self.dialect) for name in uses}
        return UsedCells(rows, columns, [spool.columns() for spool in spools])
