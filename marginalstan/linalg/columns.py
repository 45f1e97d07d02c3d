"""Weighted columns of the design, which are multiplied a chunk of rows at a time and never formed whole."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, dense, r_factor, side_by_side
from marginalstan.linalg.chunks import CHUNK_CELLS, LARGE_CHUNK_CELLS
from marginalstan.linalg.rows import goes_by_column, sweep, sweep_columns

SMALLEST_SQUARES = 1e-150
"""A sum of squares below this would come near underflow, at 1e-308, when it is squared again."""
FAR_FROM_ZERO = 30
"""In sds. Centring a column after its products are formed loses (mean / sd)² in precision: three digits at this."""


@dataclass(frozen=True, eq=False)
class Part:
    """The columns (values - center) basis. Either of the last two may be absent."""

    values: Any
    center: Array | None = None
    basis: Any = None

    @property
    def width(self) -> int:
        return (self.values if self.basis is None else self.basis).shape[1]

    def through(self, coefficients: Any) -> Any:
        return coefficients if self.basis is None else self.basis @ coefficients

    def back(self, products: Any) -> Any:
        return products if self.basis is None else self.basis.T @ products


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """Of each column, unweighted. A constant column has its exact value as `mean`, and sd 0."""

    mean: Array
    sd: Array
    binary: Any


def summarise(values: Any) -> ColumnSummary:
    if not goes_by_column(values):
        return _summarise_rows(values, 0)

    def summary(first: int, chunk: Any) -> list[tuple[Any, ...]]:
        return [astuple(_summarise_rows(chunk.T, first))]

    each = sweep_columns(summary, [values], "Measuring columns", cells=LARGE_CHUNK_CELLS)
    return ColumnSummary(*map(np.concatenate, zip(*each, strict=True)))


def _summarise_rows(values: Any, first_column: int) -> ColumnSummary:
    n = values.shape[0]
    first = np.asarray(dense(values[:1]), dtype=float)[0]

    def sums(_: int, chunk: Any) -> Array:
        # Measuring from the first row keeps the digits of a column that is far from the origin.
        if sparse.issparse(chunk):
            column = chunk.indices
            stored = chunk.data
            absent = chunk.shape[0] - np.bincount(column, minlength=len(first))
            away = stored - first[column]
            total = np.stack([np.bincount(column, v, len(first)) for v in (away, away**2, stored * (stored - 1) != 0)])
            return total + np.stack([-absent * first, absent * first**2, 0 * first])
        away = np.subtract(chunk, first, dtype=float)
        other = ((chunk != 0) & (chunk != 1)).any(axis=0)
        return np.stack([np.ones(len(away)) @ away, np.einsum("ij,ij->j", away, away), other])

    total, squares, other = sweep(sums, [values], "Measuring columns")
    if (tiny := np.flatnonzero((total != 0) & (squares < SMALLEST_SQUARES))).size:
        raise InputError(
            f"Column {first_column + tiny[0]} of a term (counting from 0) varies by less than 1e-75. Change its units."
        )
    return ColumnSummary(first + total / n, np.sqrt(np.maximum(squares - total**2 / n, 0) / max(n - 1, 1)), other == 0)


def centred(values: Any, center: Array, sd: Array, basis: Array | None = None) -> Part:
    """A sparse matrix stays sparse, by gaining a column of ones, unless that would cancel its digits."""
    if not center.any():
        return Part(values, None, basis)
    if not sparse.issparse(values) or (np.abs(center) > FAR_FROM_ZERO * sd).any():
        return Part(values, center, basis)
    subtract = sparse.vstack([sparse.eye_array(len(center)), sparse.csr_array(-center[None])], format="csr")
    return Part(
        side_by_side([values, np.ones((values.shape[0], 1))]), None, subtract if basis is None else subtract @ basis
    )


def load(chunk: Any, center: Array | None, root_weight: Array | None) -> Any:
    """A chunk of values as centred, weighted doubles."""
    if center is not None:
        chunk = np.subtract(dense(chunk), center, dtype=float)
    elif not sparse.issparse(chunk):
        chunk = np.asarray(chunk, dtype=float)
    if root_weight is None:
        return chunk
    return sparse.diags_array(root_weight) @ chunk if sparse.issparse(chunk) else chunk * root_weight[:, None]


def _product(chunks: list[Any], pieces: list[Array]) -> Any:
    return reduce(np.add, (chunk @ piece for chunk, piece in zip(chunks, pieces, strict=True)))


def _add(a: list[Any], b: list[Any]) -> list[Any]:
    return [x + y for x, y in zip(a, b, strict=True)]


@dataclass(frozen=True, eq=False)
class Columns:
    """Parts side by side, with each row multiplied by the square root of its weight."""

    parts: Sequence[Part]
    n: int
    root_weight: Array | None = None

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def __add__(self, other: "Columns") -> "Columns":
        return Columns([*self.parts, *other.parts], self.n, self.root_weight)

    def _sweep(self, function: Callable[..., Any], description: str, extra: Array | None = None, **options: Any) -> Any:
        centers = [part.center for part in self.parts]  # a Dask task must not carry the arrays themselves

        def task(_: int, weight: Array | None, extra: Array | None, *chunks: Any) -> Any:
            return function([load(chunk, c, weight) for chunk, c in zip(chunks, centers, strict=True)], extra)

        widened = sum(len(center) for center in centers if center is not None)
        options["width"] = max(options.get("width", 1), widened)
        return sweep(task, [self.root_weight, extra, *(part.values for part in self.parts)], description, **options)

    def _split(self, coefficients: Any) -> list[Any]:
        ends = np.cumsum([part.width for part in self.parts])
        return [part.through(coefficients[end - part.width : end]) for part, end in zip(self.parts, ends, strict=True)]

    def _join(self, products: list[Array]) -> Array:
        return np.concatenate([part.back(product) for part, product in zip(self.parts, products, strict=True)])

    def times(self, coefficients: Array) -> Array:
        """A B, where A is these columns and B the coefficients."""
        pieces = self._split(coefficients)
        columns = coefficients.size // max(len(coefficients), 1)

        if any(goes_by_column(part.values) for part in self.parts):
            total = sum(_times_alone(part, piece) for part, piece in zip(self.parts, pieces, strict=True))
            return np.asarray(total) if self.root_weight is None else (np.transpose(total) * self.root_weight).T

        def product(chunks: list[Any], _: None) -> list[Array]:
            return [_product(chunks, pieces)]

        return np.concatenate(self._sweep(product, "Multiplying", width=columns, cells=_cells(columns)))

    def norms(self, coefficients: Array) -> Array:
        """The length of each column of A B."""
        pieces = self._split(coefficients)
        columns = coefficients.shape[1]

        def squares(chunks: list[Any], _: None) -> Array:
            image = _product(chunks, pieces)
            return np.einsum("ij,ij->j", image, image)

        return np.sqrt(self._sweep(squares, "Checking the rank", width=columns, cells=_cells(columns)))

    def sum_of_squares(self) -> float:
        def squares(chunks: list[Any], _: None) -> float:
            images = (
                chunk if p.basis is None else chunk @ p.basis for chunk, p in zip(chunks, self.parts, strict=True)
            )
            return sum(float((image * image).sum()) for image in images)

        return self._sweep(squares, "Measuring columns", cells=LARGE_CHUNK_CELLS)

    def residual(self, y: Array, coefficients: Array | None) -> tuple[float, Array]:
        """‖e‖² and Aᵀe, for e = y - A b."""
        pieces = None if coefficients is None else self._split(coefficients)

        def products(chunks: list[Any], e: Array) -> list[Any]:
            if pieces is not None:
                e = e - _product(chunks, pieces)
            return [np.einsum("i,i", e, e), *(chunk.T @ e for chunk in chunks)]

        squares, *cross = self._sweep(products, "Projecting the outcome", y, merge=_add)
        return float(squares), self._join(cross)

    def cross(self, other: "Columns") -> Any:
        """AᵀB, sparse if the parts that meet are."""
        same = other is self
        count = len(self.parts)
        pairs = [(i, j) for i in range(count) for j in range(i if same else 0, len(other.parts))]

        def products(chunks: list[Any], _: None) -> list[Any]:
            return [chunks[i].T @ chunks[j if same else count + j] for i, j in pairs]

        both = self if same else self + other
        cells = _cells(other.width)
        found = dict(zip(pairs, both._sweep(products, "Cross-products", merge=_add, cells=cells), strict=True))
        found = {(i, j): other.parts[j].back(self.parts[i].back(G).T).T for (i, j), G in found.items()}
        rows = [
            [found[i, j] if (i, j) in found else found[j, i].T for j in range(len(other.parts))] for i in range(count)
        ]
        if count == 1:
            return side_by_side(rows[0])
        return np.block([[dense(G) for G in row] for row in rows])

    def r_factor(self, less: "Columns | None" = None, coefficients: Array | None = None) -> tuple[Array, Any]:
        """The R of a QR factorisation of E = A - Z B, and ZᵀE. Without Z, E is A."""
        bases = [part.basis for part in self.parts]
        count = len(self.parts)
        pieces = [] if less is None else less._split(coefficients)

        def factor(chunks: list[Any], _: None) -> list[Any]:
            E = np.hstack([dense(c if basis is None else c @ basis) for c, basis in zip(chunks, bases, strict=False)])
            for chunk, piece in zip(chunks[count:], pieces, strict=True):
                E -= dense(chunk @ piece)
            return [np.linalg.qr(E, mode="r"), *(chunk.T @ E for chunk in chunks[count:])]

        def merge(a: list[Any], b: list[Any]) -> list[Any]:
            return [np.linalg.qr(np.vstack([a[0], b[0]]), mode="r"), *_add(a[1:], b[1:])]

        both = self if less is None else self + less
        # With four times as many rows as columns in a chunk, merging the triangles is the lesser part of the work.
        cells = max(_cells(self.width), 4 * self.width**2)
        R, *cross = both._sweep(factor, "Factoring", merge=merge, width=self.width, cells=cells)
        return R if len(R) == self.width else r_factor(R), None if less is None else less._join(cross)

    def whole(self) -> Any:
        """The columns as one matrix, which is sparse if any part is."""
        loaded = []
        for part in self.parts:
            values = part.values if sparse.issparse(part.values) else np.asarray(part.values)
            chunk = load(values, part.center, self.root_weight)
            loaded.append(chunk if part.basis is None else chunk @ part.basis)
        return side_by_side(loaded) if loaded else np.zeros((self.n, 0))


def _times_alone(part: Part, piece: Array) -> Array:
    """The part's centred values times coefficients that have been through its basis."""
    if not goes_by_column(part.values):
        return Columns([replace(part, basis=None)], part.values.shape[0]).times(piece)

    def product(_: int, chunk: Any, center: Array | None, piece: Array) -> Array:
        return load(chunk.T, center, None) @ piece

    return sweep_columns(product, [part.values, part.center, piece], "Multiplying", cells=LARGE_CHUNK_CELLS)


def _cells(columns: int) -> int:
    """A product with a few vectors is limited by memory, and so wants chunks that stay in the cache."""
    return CHUNK_CELLS if columns <= 4 else LARGE_CHUNK_CELLS
