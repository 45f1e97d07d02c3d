"""The entries of a sparse matrix's inverse S on the pattern of its Cholesky factor, by Takahashi's recursion.

With the matrix written as (I + L) D (I + L)ᵀ, and with k running over the rows that column j of L holds,

    S_ij = -Σ_k S_ik L_kj    for i among those rows,    and    S_jj = 1 / D_j - Σ_k S_kj L_kj.

So each entry is linear in entries that come later in the factor. This sparse triangular system is solved for
a chunk of columns at a time, from the last. The factor's last columns are nearly full, and are inverted densely.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.lapack import inverse_from_cholesky

CHUNK_PAIRS = 2**21
"""The products that a chunk holds. Each takes about ten numbers, so this is some 170 MB."""
MOST_DENSE = 5000
"""The most columns that are inverted densely, which then take 200 MB."""
PAIR_WORK = 3000
"""Finding and using one product takes about 100 ns, or as long as this many operations of dense algebra."""


def _pairs(starts: Index, first: int, last: int) -> tuple[Index, Index, Index]:
    """Every ordered pair of entries within each of some lines of a compressed matrix: its line, and both entries."""
    lengths = np.diff(starts[first : last + 1]).astype(np.int64)
    counts = lengths**2
    line = np.repeat(np.arange(first, last), counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    one, other = np.divmod(within, lengths[line - first])
    return line, starts[line] + one, starts[line] + other


def _spans(starts: Index, count: int) -> Iterator[tuple[int, int]]:
    """The first `count` lines, in chunks of about CHUNK_PAIRS pairs, from the last chunk to the first."""
    pairs_before = np.append(0, np.cumsum(np.diff(starts[: count + 1]).astype(np.int64) ** 2))
    while count:
        first = min(int(np.searchsorted(pairs_before, pairs_before[count] - CHUNK_PAIRS)), count - 1)
        yield first, count
        count = first


class SelectedInverse:
    """Rows and columns are in the factor's order."""

    def __init__(self, L: Any, pivots: Array) -> None:
        size = len(pivots)
        self._size = size
        lengths = np.diff(L.indptr).astype(float)
        dense_counts = np.arange(1, min(size, MOST_DENSE) + 1)
        work_saved = PAIR_WORK * np.cumsum(lengths[::-1][:MOST_DENSE] ** 2) - dense_counts.astype(float) ** 3
        self._split = size - int(dense_counts[work_saved.argmax()])
        """The first column that is inverted densely."""

        corner = L[self._split :, self._split :].toarray(order="F")
        np.fill_diagonal(corner, 1)
        corner *= np.sqrt(pivots[self._split :])
        self._corner = inverse_from_cholesky(corner)

        # The other columns' entries, each column's diagonal first. A sum of matrices would drop L's stored zeros.
        stored = L.indptr[self._split]
        columns = np.arange(self._split, dtype=np.int64)
        keys = np.repeat(columns, np.diff(L.indptr[: self._split + 1])) * size + L.indices[:stored]
        self._keys = np.sort(np.concatenate([keys, columns * (size + 1)]))
        self._values = np.zeros(len(self._keys))
        for first, last in _spans(L.indptr, self._split):
            self._fill(L, pivots, first, last)

    def _places(self, rows: Index, columns: Index) -> Index:
        """Among the sparse entries. One that lies in the dense corner gets the place after their last."""
        keys = np.minimum(rows, columns).astype(np.int64) * self._size + np.maximum(rows, columns)
        return np.searchsorted(self._keys, keys)

    def _entries(self, rows: Index, columns: Index, places: Index) -> Array:
        entries = np.empty(len(places))
        is_sparse = places < len(self._keys)
        entries[is_sparse] = self._values[places[is_sparse]]
        rows = rows[~is_sparse] - self._split
        columns = columns[~is_sparse] - self._split
        entries[~is_sparse] = self._corner[np.maximum(rows, columns), np.minimum(rows, columns)]
        return entries

    def _fill(self, L: Any, pivots: Array, first: int, last: int) -> None:
        """The entries in these columns, given those in all later ones."""
        from scipy.sparse.linalg import spsolve_triangular

        start = L.indptr[first] + first
        stop = L.indptr[last] + last
        own_columns = np.arange(first, last)
        stored = np.arange(L.indptr[first], L.indptr[last])
        column_of_stored = np.repeat(own_columns, np.diff(L.indptr[first : last + 1]))
        place_of_stored = self._places(L.indices[stored], column_of_stored) - start
        place_of_diagonal = L.indptr[first:last] + own_columns - start

        # Below the diagonal, S_ij + Σ_k L_kj S_ik = 0. This chunk's own entries are still 0 in the known part.
        _, i, k = _pairs(L.indptr, first, last)
        equation = place_of_stored[i - L.indptr[first]]
        source = self._places(L.indices[i], L.indices[k])
        known = L.data[k] * self._entries(L.indices[i], L.indices[k], source)
        right = -np.bincount(equation, known, stop - start).astype(float)
        is_unknown = source < stop

        # On the diagonal, S_jj + Σ_k L_kj S_kj = 1 / D_j.
        right[place_of_diagonal] = 1 / pivots[first:last]
        every = np.arange(stop - start)
        rows = np.concatenate([every, equation[is_unknown], place_of_diagonal[column_of_stored - first]])
        columns = np.concatenate([every, source[is_unknown] - start, place_of_stored])
        weights = np.concatenate([np.ones(len(every)), L.data[k[is_unknown]], L.data[stored]])
        system = sparse.csr_array((weights, (rows.astype(np.int32), columns.astype(np.int32))))
        self._values[start:stop] = spsolve_triangular(system, right, lower=False, unit_diagonal=True)

    def quadratic_forms(self, M: Any) -> Array:
        """m S mᵀ for each row m of a CSR matrix. Any two columns that share a row must be on the factor's pattern."""
        forms = np.empty(M.shape[0])
        for first, last in _spans(M.indptr, M.shape[0]):
            row, one, other = _pairs(M.indptr, first, last)
            i = M.indices[one]
            j = M.indices[other]
            products = M.data[one] * M.data[other] * self._entries(i, j, self._places(i, j))
            forms[first:last] = np.bincount(row - first, products, last - first)
        return forms
