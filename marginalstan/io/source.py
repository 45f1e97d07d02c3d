"""What every kind of table offers: its columns' names, and the cells of those that are asked for."""

import fnmatch
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from marginalstan.errors import InputError, listing, nearest
from marginalstan.io.column import Column, RowLabels
from marginalstan.io.options import Dialect
from marginalstan.io.pooled import PooledColumns


class Role(Enum):
    NUMBERS = auto()
    LABELS = auto()
    EITHER = auto()
    TIMES = auto()


Uses = Mapping[str, set[Role]]
Blocks = Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False)
class UsedCells:
    rows: RowLabels
    columns: dict[str, Column]
    blocks: list[PooledColumns]


class Source(ABC):
    title = "the data"
    names: list[str]
    """The headers in order. A column with no header has the name ""."""
    index: Sequence[int] = ()
    """The columns that label the rows. One is read as data only if it is asked for by name."""
    dialect: Dialect
    advice = ""
    """What else to check when a column is not there."""

    @abstractmethod
    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells: ...

    def adopt(self, wanted: Collection[str]) -> None:
        """Give a wanted name to the one other column that has it in another letter case."""
        absent = set(wanted).difference(self.names)
        self._rivals = {}
        if not absent:
            return
        cased: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            if name and name not in wanted:
                cased.setdefault(name.casefold(), []).append(i)
        for name in sorted(absent):
            if len(matches := cased.get(name.casefold(), [])) == 1:
                self.names[matches.pop()] = name
            elif matches:
                self._rivals[name] = [self.names[i] for i in matches]

    @property
    def data_names(self) -> list[str]:
        """The columns that a pattern may stand for."""
        return [name for i, name in enumerate(self.names) if name and i not in self.index]

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names) if name}

    def __contains__(self, name: str) -> bool:
        return name in self._positions or name in self._rivals

    def positions(self, names: Iterable[str]) -> list[int]:
        names = list(names)
        for name in names:
            if name in self._rivals:
                raise _ambiguous(name, self._rivals[name])
            if name not in self._positions:
                raise InputError(
                    f"There is no column {name!r} in {self.title}.{nearest(name, self._positions)} "
                    f"The columns are {listing(self._positions) or 'none'}.{self.advice}"
                )
            if self._counts[name] > 1:
                raise InputError(f"There are {self._counts[name]} columns named {name!r} in {self.title}. Rename them.")
        return [self._positions[name] for name in names]


def _ambiguous(name: str, rivals: list[str]) -> InputError:
    return InputError(
        f"{name!r} could mean any of the columns {listing(rivals)}, which differ only by letter case. "
        "Spell it as the column is spelled, or rename the columns."
    )


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The names that a pattern such as x_* stands for. Letter case is passed over only if none matches with it."""
    if pattern in names:
        return [pattern]
    if exact := list(filter(re.compile(fnmatch.translate(pattern)).match, names)):
        return exact
    fits = re.compile(fnmatch.translate(pattern), re.IGNORECASE).match
    cased = dict[str, str]()
    loose = [name for name in names if fits(name) or name.casefold() == pattern.casefold()]
    for name in loose:
        if (twin := cased.setdefault(name.casefold(), name)) != name:
            raise _ambiguous(pattern, [twin, name])
    return loose
