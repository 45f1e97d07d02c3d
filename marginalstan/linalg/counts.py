"""A matrix of the counts 0, 1 and 2 with gaps, which is stored by column in two bits a cell and read on demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import chunks

GAP = -127
"""The code for a missing count, as bed-reader gives it in int8."""
READ_CELLS = 2**24
"""The most cells to decode at once. At a byte each they take 16 MB."""
VARIANT_FIELDS = ("chromosome", "id", "position", "allele_1", "allele_2")

# A byte holds four calls of two bits each, from its low end. `_DECODED` has the four values for each of the 256 bytes.
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_DECODED = np.array([0, 1, 2, GAP], dtype=np.int8)[np.arange(256)[:, None] >> _SHIFTS & 3]


class Store(Protocol):
    @property
    def row_labels(self) -> pd.Index: ...

    @property
    def column_labels(self) -> pd.Index:
        """Text, each different."""

    @property
    def means(self) -> Array:
        """Each column's mean over all the stored rows, or NaN until it is first needed."""

    @property
    def variants(self) -> pd.DataFrame | None:
        """Each column's VARIANT_FIELDS, if they are known."""

    def read(self, rows: Index, columns: Index) -> NDArray[np.int8]:
        """The counts, with GAP for a gap."""


@dataclass(frozen=True, eq=False)
class Packed:
    """A store in memory. `cells` is (column, four rows)."""

    cells: NDArray[np.uint8]
    means: Array
    row_labels: pd.Index
    column_labels: pd.Index
    variants: pd.DataFrame | None = None

    def read(self, rows: Index, columns: Index) -> NDArray[np.int8]:
        needed, where = np.unique(rows // 4, return_inverse=True)
        decoded = _DECODED.view(np.int32)[self.cells[np.ix_(columns, needed)], 0].view(np.int8)
        return decoded.take(4 * where + rows % 4, axis=1).T


@dataclass(frozen=True, eq=False)
class _Recoded:
    """Some rows and columns of another store, with means of their own. A swapped column counts 2 less the count."""

    source: "Counts"
    means: Array
    swapped: NDArray[np.bool_]
    variants = None

    @cached_property
    def row_labels(self) -> pd.Index:
        return self.source.index

    @property
    def column_labels(self) -> pd.Index:
        return self.source.columns

    def read(self, rows: Index, columns: Index) -> NDArray[np.int8]:
        source = self.source
        counts = source.store.read(source.row_at[rows], source.column_at[columns])
        if self.swapped[columns].any():
            counts = np.where(self.swapped[columns] & (counts != GAP), 2 - counts, counts)
        return counts


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Some rows and columns of a store. A gap reads as its column's mean over all the store's rows."""

    store: Store
    row_at: Index
    column_at: Index

    ndim = 2
    dtype = np.dtype(float)

    @classmethod
    def of(cls, store: Store) -> Self:
        return cls(store, np.arange(len(store.row_labels)), np.arange(len(store.means)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_at), len(self.column_at)

    @property
    def size(self) -> int:
        return len(self.row_at) * len(self.column_at)

    @property
    def index(self) -> pd.Index:
        return self.store.row_labels[self.row_at]

    @property
    def columns(self) -> pd.Index:
        return self.store.column_labels[self.column_at]

    def __len__(self) -> int:
        return len(self.row_at)

    def __getitem__(self, key: Any) -> Self:
        try:
            both = key if isinstance(key, tuple) else (key, slice(None))
            rows, columns = (at if isinstance(at, slice) else np.ravel(at) for at in both)
            return replace(self, row_at=self.row_at[rows], column_at=self.column_at[columns])
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"A {len(self):,} by {self.shape[1]:,} matrix cannot be indexed so: {error}. Give [rows] or "
                "[rows, columns], each as a slice, positions or a mask."
            ) from None

    def _spans(self) -> list[slice]:
        return chunks(self.shape[1], len(self.store.row_labels), READ_CELLS)

    def _read(self, span: slice) -> tuple[NDArray[np.int8], Array]:
        """The counts of some columns, and their means."""
        store = self.store
        columns = self.column_at[span]
        if not np.isnan(store.means[columns]).any():
            return store.read(self.row_at, columns), store.means[columns]
        everyone = np.arange(len(store.row_labels))
        counts = store.read(everyone, columns)
        gaps = (counts == GAP).sum(axis=0, dtype=np.int32).astype(float)
        store.means[columns] = (counts.sum(axis=0, dtype=float) - GAP * gaps) / np.maximum(len(counts) - gaps, 1)
        return counts if np.array_equal(self.row_at, everyone) else counts.T[:, self.row_at].T, store.means[columns]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        values = np.empty(self.shape, order="F")
        for span in self._spans() if self.size else ():
            counts, means = self._read(span)
            values[:, span] = counts
            np.copyto(values[:, span], means, where=counts == GAP)
        return values.astype(dtype or float, copy=False)

    def means(self) -> Array:
        """The value at which each column's gaps are read."""
        for span in self._spans():
            if np.isnan(self.store.means[self.column_at[span]]).any():
                self._read(span)
        return self.store.means[self.column_at]

    def recoded(self, means: Array | None = None, swapped: NDArray[np.bool_] | None = None) -> "Counts":
        """These cells with their gaps at `means`, by default over these rows alone, and `swapped` columns reversed."""
        k = self.shape[1]
        means = np.full(k, np.nan) if means is None else means
        return Counts.of(_Recoded(self, means, np.zeros(k, dtype=bool) if swapped is None else swapped))

    def packed(self) -> Packed:
        """A store of these rows and columns alone, which reads as they do."""
        n, k = self.shape
        cells = np.zeros((k, -(-n // 4)), dtype=np.uint8)
        means = np.empty(k)
        for span in self._spans():
            counts, means[span] = self._read(span)
            codes = np.minimum(counts.T.view(np.uint8), 3)
            for first, shift in enumerate(_SHIFTS):
                cells[span, : len(range(first, n, 4))] |= codes[:, first::4] << shift
        variants = self.store.variants
        if variants is not None:
            # An id that the whole store repeats names no variant, even if it comes only once among these columns.
            ids = variants["id"].mask(variants["id"].duplicated(keep=False), ".")
            variants = variants.assign(id=ids).iloc[self.column_at]
        return Packed(cells, means, self.index, self.columns, variants)
