"""What every kind of table offers: its columns' names, and the cells of those that are asked for."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, nearest
from marginalstan.io.column import Column, Mask, Rows, Style


class Role(Enum):
    NUMBERS = auto()
    LABELS = auto()
    EITHER = auto()


Uses = Mapping[str, set[Role]]
Blocks = Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False)
class Gaps:
    """Where a matrix lacks values."""

    rows: Mask
    counts: NDArray[np.int64]
    """How many each column lacks."""
    first: int | None
    """The column of the first one, row by row."""

    @classmethod
    def of(cls, values: NDArray[Any]) -> "Gaps":
        rows = np.isnan(values.min(axis=1)) if values.dtype.kind == "f" else np.zeros(len(values), dtype=bool)
        lacking = np.isnan(values[rows])
        return cls(rows, lacking.sum(axis=0), int(lacking[0].argmax()) if len(lacking) else None)

    @classmethod
    def stacked(cls, parts: Sequence["Gaps"]) -> "Gaps":
        first = next((part.first for part in parts if part.first is not None), None)
        return cls(np.concatenate([part.rows for part in parts]), reduce(np.add, (p.counts for p in parts)), first)


@dataclass(frozen=True, eq=False)
class Block:
    """Many numeric columns, which may be too large for memory."""

    gaps: Gaps
    take: Callable[[Mask], Any]
    """The array of the marked rows, none of which may have a gap."""


@dataclass(frozen=True, eq=False)
class Cells:
    rows: Rows
    columns: dict[str, Column]
    blocks: list[Block]


class Source(ABC):
    title = "the data"
    names: list[str]
    """The headers in order. A column with no header has the name ""."""
    style: Style
    advice = ""
    """What else to check when a column is not found."""

    @abstractmethod
    def gather(self, uses: Uses, blocks: Blocks) -> Cells: ...

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names) if name}

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def positions(self, names: Iterable[str]) -> list[int]:
        found = []
        for name in names:
            if name not in self._positions:
                raise InputError(
                    f"There is no column {name!r} in {self.title}.{nearest(name, self._positions)} "
                    f"The columns are {listing(self._positions) or 'none'}.{self.advice}"
                )
            if self._counts[name] > 1:
                raise InputError(f"There are {self._counts[name]} columns named {name!r} in {self.title}. Rename them.")
            found.append(self._positions[name])
        return found
