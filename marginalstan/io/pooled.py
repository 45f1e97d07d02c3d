"""The many numeric columns of a pooled block. Those of a file are spooled to disk once they are large."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.io.column import Mask
from marginalstan.spec.matrix import COPY_LIMIT

MEMORY_BYTES = COPY_LIMIT
"""A block stays in memory if it is small enough that a model would copy it there anyway."""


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
class PooledColumns:
    gaps: Gaps
    take: Callable[[Mask], Any]
    """The array of the marked rows, none of which may have a gap."""


def _narrowest(values: NDArray[Any]) -> NDArray[Any]:
    """The values in the smallest type that holds them exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.int8, np.int16, np.float32):
            narrow = values.astype(kind, order="C")
            if (narrow == values).all():
                return narrow
    return values.astype(float, order="C")


def _scratch() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(MEMORY_BYTES)


class Spool:
    def __init__(self, width: int) -> None:
        self._file = _scratch()
        self._width = width
        self._chunks: list[tuple[Mask, np.dtype[Any]]] = []
        self._gaps = Gaps.of(np.empty((0, width)))

    def add(self, values: NDArray[Any]) -> None:
        gaps = Gaps.of(values)
        complete = _narrowest(values[~gaps.rows] if gaps.rows.any() else values)
        self._file.write(complete.tobytes())
        self._chunks.append((gaps.rows, complete.dtype))
        self._gaps = Gaps.stacked([self._gaps, replace(gaps, rows=gaps.rows[:0])])

    def columns(self) -> PooledColumns:
        return PooledColumns(replace(self._gaps, rows=np.concatenate([rows for rows, _ in self._chunks])), self._take)

    def close(self) -> None:
        """A mapping that was taken stays valid, and its file is freed with it."""
        self._file.close()

    def _take(self, keep: Mask) -> NDArray[Any]:
        kinds = {kind for _, kind in self._chunks}
        dtype = np.result_type(*kinds)
        shape = (int(keep.sum()), self._width)
        if len(kinds) > 1 or shape[0] < sum((~incomplete).sum() for incomplete, _ in self._chunks):
            self._rewrite(keep, dtype)
        self._file.flush()
        self._file.seek(0)
        if shape[0] * shape[1] * dtype.itemsize <= MEMORY_BYTES:
            return np.frombuffer(self._file.read(), dtype).reshape(shape)
        return np.memmap(self._file, dtype, "r", shape=shape)

    def _rewrite(self, keep: Mask, dtype: np.dtype[Any]) -> None:
        old = self._file
        self._file = _scratch()
        start = 0
        with old:
            old.seek(0)
            for incomplete, kind in self._chunks:
                kept = keep[start : start + len(incomplete)][~incomplete]
                values = np.frombuffer(old.read(len(kept) * self._width * kind.itemsize), kind)
                self._file.write(values.reshape(-1, self._width)[kept].astype(dtype).tobytes())
                start += len(incomplete)
