"""Cells as they were read, with what is needed to interpret them and to point at one."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.options import Dialect
from marginalstan.spec.levels import listed

Mask = NDArray[np.bool_]

PLAIN_NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
"""A column name that a formula takes without backticks."""
QUOTED_CHARACTERS = 60
"""The most that a message quotes of a cell or a formula. It is a convention of display: most of a terminal's line."""

_PADDING = re.compile(r"^[\s\ufeff\u200b\x1a]+|[\s\ufeff\u200b\x1a]+$")


def tidy(text: str) -> str:
    """The text without padding, visible or not, and with its accents composed."""
    return text.strip().rstrip("\x1a") if text.isascii() else unicodedata.normalize("NFC", _PADDING.sub("", text))


def tidied(cells: list[Any]) -> list[Any]:
    """The cells with their text tidy. Plain text, the usual case, is passed all at once."""
    with suppress(TypeError):
        text = f"|{'|'.join(cells)}|"
        if text.isascii() and text.isprintable() and "| " not in text and " |" not in text:
            return cells
    return [tidy(cell) if isinstance(cell, str) else cell for cell in cells]


def quoted(name: str) -> str:
    """The name as a formula spells it."""
    return name if re.fullmatch(PLAIN_NAME, name) and not re.match(r"[\d.]+$", name) else f"`{name}`"


@dataclass(frozen=True, eq=False)
class RowLabels:
    """The rows' labels and, for a text file or a sheet, their numbers in it."""

    labels: pd.Index
    file: str | None = None
    lines: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def place(self, i: int) -> str:
        if self.lines is not None:
            return f"row {self.lines[i]} of {self.file}"
        label = self.labels[i : i + 1].tolist()[0]
        position = "" if self.labels.is_unique else f" (position {i})"
        return f"row {label!r}{position}" + (f" of {self.file}" if self.file else "")

    def take(self, keep: Mask) -> "RowLabels":
        return RowLabels(self.labels[keep], self.file, None if self.lines is None else self.lines[keep])


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Any
    """A NumPy array or a pandas extension array."""
    rows: RowLabels
    dialect: Dialect
    across: Sequence[str] = ()
    """The names of several columns, if `cells` holds theirs row by row."""

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype.kind in "biuf"

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.cells.dtype, pd.CategoricalDtype)

    @cached_property
    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each cell's position among the distinct values, or -1 for a null, and those values."""
        try:
            codes, values = pd.factorize(self.cells, sort=self.is_categorical)
        except (TypeError, NotImplementedError):
            raise InputError(f"Column {self.name!r} holds lists or records. Give one value a cell.") from None
        return codes, listed(values)

    def locate(self, i: int) -> tuple[str, str]:
        """A cell's column and row, as a message names them."""
        names = self.across or [self.name]
        return names[i % len(names)], self.rows.place(i // len(names))

    def first(self, code: int) -> tuple[str, str]:
        """The column and row of the first cell that has this distinct value."""
        return self.locate(int(np.argmax(self.distinct[0] == code)))
