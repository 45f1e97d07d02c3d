"""Cross-products XᵀQX for a precision Q that is a weighted sum of fixed sparse matrices, Q = Σ w_k Q_k.

The products with each Q_k are formed once. Any weights then cost one matrix product, whatever the number of rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.stacked import triangle_index

MOST_STORED_PRODUCTS = 2**25
"""Past this many stored products, which take 256 MB, the total is formed from the rows each time.

It bounds the memory. With none stored, a fit of `sigma(x)` with 3,000 rows and 70 columns took 1.4 times as long.
"""
DENSE_SHARE = 0.15
"""The levels' products are stored densely if more than this share of the (level, kind) pairs occur. `work` counts a
sparse entry as ten dense ones, which would break even at 0.1. The margin is for the dense array's memory.
With sparse storage alone, a fit with unstructured residuals for 1,000 subjects took 1.34 times as long."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """The entries of Q, in both triangles: Q[first, second] = w[kind] * coefficient.

    A pair is one entry, and its kind is the k of the Q_k that holds it. `Products` needs every kind to occur.
    """

    first: Index
    second: Index
    kind: Index
    coefficient: Array

    @classmethod
    def within_groups(cls, rows: Index, kind: Index) -> "Pairs":
        """Every pair of rows in each of some groups of one size. `rows` is (group, row), and `kind` (group, pair)."""
        size = rows.shape[1]
        first = np.repeat(rows, size, axis=1).ravel()
        second = np.tile(rows, size).ravel()
        return cls(first, second, kind.ravel(), np.ones(kind.size))

    @classmethod
    def joined(cls, parts: list["Pairs"]) -> "Pairs":
        return cls(
            np.concatenate([part.first for part in parts]),
            np.concatenate([part.second for part in parts]),
            np.concatenate([part.kind for part in parts]),
            np.concatenate([part.coefficient for part in parts]),
        )

    def select(self, which: Any) -> "Pairs":
        return Pairs(self.first[which], self.second[which], self.kind[which], self.coefficient[which])

    @cached_property
    def kinds(self) -> int:
        return int(self.kind.max(initial=-1)) + 1

    def matrix(self, w: Array, n: int) -> Any:
        return sparse.csr_array((w[self.kind] * self.coefficient, (self.first, self.second)), shape=(n, n))


class _SortedPairs:
    """The pairs, sorted into cells whose products are summed. Pairs with one cell and one first row are a term."""

    def __init__(self, pairs: Pairs, cell: Index, n: int) -> None:
        key = cell * n + pairs.first
        order = np.argsort(key)
        terms = np.flatnonzero(np.diff(key[order], prepend=-1))
        self.first = pairs.first[order[terms]]
        cell = cell[order[terms]]
        self.starts = np.flatnonzero(np.diff(cell, prepend=-1))
        self.cell = cell[self.starts]
        entries = (pairs.coefficient[order], pairs.second[order], np.append(terms, len(order)))
        self.second = sparse.csr_array(entries, shape=(len(terms), n))

    def sums(self, X: Array, count: int, triangular: bool) -> Array:
        """Of each of the first `count` columns of X with every column, or with those from it on, as (entry, cell)."""
        if triangular and len(self.starts) < count:
            # With more columns than cells, one matrix product for each cell is far quicker than a pass for each column.
            upper = np.triu_indices(count, m=X.shape[1])
            spans = map(slice, self.starts, [*self.starts[1:], len(self.first)])
            return np.column_stack([(X[self.first[span], :count].T @ (self.second[span] @ X))[upper] for span in spans])
        right = np.ascontiguousarray((self.second @ X).T)
        sums = [np.add.reduceat(X[self.first, a] * right[a * triangular :], self.starts, axis=1) for a in range(count)]
        return np.concatenate(sums)

    def adder(self, factors: Array) -> Any:
        """The sparse map from the terms to their sums times each column of `factors`, as (column and cell, term)."""
        size, count = factors.shape
        ends = np.append((self.starts + size * np.arange(count)[:, None]).ravel(), size * count)
        return sparse.csr_array((factors.T.ravel(), np.tile(np.arange(size), count), ends), (len(ends) - 1, size))

    def with_outcome(self, X: Array) -> Any:
        """The sparse map from an outcome to its sums with each column of X."""
        return self.adder(X[self.first]) @ self.second


def summed_products(X: Array, pairs: Pairs, cell: Index, count: int, triangular: bool) -> tuple[Array, Index]:
    """Sum coefficient * X[first, a] * X[second, b] over the pairs that have the same `cell`.

    a runs over the first `count` columns. b runs over all the columns, or from a on if `triangular`. Returns the sums
    as (a and b, cell), and the cells that occur, in increasing order.
    """
    cells = _SortedPairs(pairs, cell, len(X))
    return cells.sums(X, count, triangular), cells.cell


class Products:
    """X has D columns whose effects vary by `level`, and then others. Q joins no rows of different levels."""

    def __init__(self, X: Array, D: int, pairs: Pairs, level: Index | None, levels: int) -> None:
        self.X = X
        self.D = D
        self.pairs = pairs
        self.levels = levels
        others = X.shape[1] - D
        kinds = pairs.kinds
        self._by_kind = _SortedPairs(pairs, pairs.kind, len(X))
        self._unpack = triangle_index(others)
        stored = kinds * others**2 / 2 <= MOST_STORED_PRODUCTS
        self._total = self._by_kind.sums(X[:, D:], others, True) if stored else None
        self._by_level = None if level is None else _SortedPairs(pairs, level[pairs.first] * kinds + pairs.kind, len(X))
        self.work = kinds * others**2 if stored else 2 * len(X) * others**2
        if self._by_level is not None:
            sums = self._by_level.sums(X, D, False)
            self._level, self._kind = divmod(self._by_level.cell, kinds)
            self._each: Any
            if sums.shape[1] > DENSE_SHARE * levels * kinds:
                each = np.zeros((len(sums), levels, kinds))
                each[:, self._level, self._kind] = sums
                self._each = each.reshape(-1, kinds)
                self.work += 2 * each.size
            else:
                rows = (levels * np.arange(len(sums))[:, None] + self._level).ravel()
                entries = (sums.ravel(), (rows, np.tile(self._kind, len(sums))))
                self._each = sparse.csr_array(entries, shape=(len(sums) * levels, kinds))
                self._each.eliminate_zeros()
                self.work += 20 * self._each.nnz

    def __call__(self, w: Array) -> tuple[Array | None, Array]:
        """From (kind, node) to each level's products of the D columns with all, and the total products of the others.

        They are (D, column, level, node) and (other, other, node).
        """
        if self._total is None:
            others = self.X[:, self.D :]
            total = np.stack([others.T @ (self.pairs.matrix(one, len(others)) @ others) for one in w.T], axis=2)
        else:
            total = (self._total @ w)[self._unpack]
        if self._by_level is None:
            return None, total
        return (self._each @ w).reshape(self.D, -1, self.levels, w.shape[1]), total

    @cached_property
    def _is_diagonal(self) -> bool:
        return np.array_equal(self.pairs.first, self.pairs.second)

    @cached_property
    def _outcome_maps(self) -> tuple[Any, Any, Any, Any]:
        cells = self._by_kind
        squares = cells.adder(np.ones((len(cells.first), 1)))
        squares = squares @ cells.second if self._is_diagonal else squares
        total = cells.with_outcome(self.X[:, self.D : -1])
        if self._by_level is None:
            return total, squares, None, None
        entries = (np.ones(len(self._level)), (self._level, np.arange(len(self._level))))
        gather = sparse.csr_array(entries, shape=(self.levels, len(self._level)))
        return total, squares, self._by_level.with_outcome(self.X[:, : self.D]), gather

    def of_outcomes(self, u: Array) -> tuple[Array | None, Array]:
        """The sums that `replace_outcome` needs to put each column of u in place of the last of X."""
        total, squares, each, _ = self._outcome_maps
        own = squares @ (u * u if self._is_diagonal else u[self._by_kind.first] * (self._by_kind.second @ u))
        sums = np.concatenate([total @ u, own]).reshape(-1, self.pairs.kinds, u.shape[1])
        return None if each is None else (each @ u).reshape(self.D, -1, u.shape[1]), sums.transpose(2, 0, 1).copy()

    def replace_outcome(
        self, products: tuple[Array | None, Array], w: Array, sums: tuple[Array | None, Array], some: slice
    ) -> None:
        """In place. The nodes are an equal number for each of `some` of the outcomes in turn."""
        each, total = products
        by_kind = sums[1][some]
        w = w.reshape(len(w), len(by_kind), -1)
        total[-1] = total[:, -1] = (by_kind @ w.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(total), -1)
        if each is not None and sums[0] is not None:
            w = w[self._kind]
            for a, by_cell in enumerate(sums[0]):
                each[a, -1] = self._outcome_maps[3] @ (by_cell[:, some, None] * w).reshape(len(w), -1)
