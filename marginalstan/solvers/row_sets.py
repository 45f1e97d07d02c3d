"""The sets of rows for which a solver gives blocks of the rows' precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.nesting import Grouping


@dataclass(frozen=True, eq=False)
class RowSets:
    """Sets that share no row, each with `size` linear combinations of its rows. Those are the columns of a matrix R.

    Unless every set is a single row, rows with correlated noise must be in the same set.
    """

    weights: Any
    """Rᵀ, as a CSR array. The combinations go set by set."""
    size: int
    _kept: dict[Grouping, "RowSets"] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.weights.shape[0] // self.size

    def combine(self, values: Array) -> Array:
        """Rᵀ values, from (row, node, ...) to (set, node, combination, ...)."""
        combined = self.weights @ values.reshape(len(values), -1)
        return combined.reshape(self.count, self.size, *values.shape[1:]).swapaxes(1, 2)

    @cached_property
    def _entries(self) -> tuple[Index, Index, Index]:
        """For each of the weights: its row, its set, and its combination within that set."""
        entries = self.weights.tocoo()
        sets, combinations = np.divmod(entries.row.astype(np.intp), self.size)
        return entries.col, sets, combinations

    def by_row(self, width: int) -> Any:
        """Each row's weights in its own set's combinations, as a sparse matrix of `width` columns."""
        rows, _, combinations = self._entries
        return sparse.csr_array((self.weights.data, (rows, combinations)), shape=(self.weights.shape[1], width))

    @cached_property
    def gram(self) -> Array:
        """Each set's block of RᵀR."""
        return dense(self.weights @ self.by_row(self.size)).reshape(self.count, self.size, self.size)

    def split_by(self, grouping: Grouping) -> "RowSets":
        """Each combination cut into one for each level that its set meets. Sets that meet fewer get empty ones."""
        if grouping not in self._kept:
            rows, sets, combinations = self._entries
            meetings, meeting = np.unique(sets * grouping.levels + grouping.codes[rows], return_inverse=True)
            place = meeting - np.searchsorted(meetings, sets * grouping.levels)  # the level's, among its set's levels
            most = int(place.max()) + 1
            cut = (sets * self.size + combinations) * most + place
            shape = (self.count * self.size * most, self.weights.shape[1])
            self._kept[grouping] = RowSets(sparse.csr_array((self.weights.data, (cut, rows)), shape), self.size * most)
        return self._kept[grouping]

    def lie_within(self, grouping: Grouping) -> bool:
        """Whether each set meets only one level."""
        rows, sets, _ = self._entries
        level = np.zeros(self.count, dtype=np.intp)
        level[sets] = grouping.codes[rows]
        return np.array_equal(level[sets], grouping.codes[rows])


def blocks_from_variances(stacks: Sequence[RowSets], M: list[Any], variances: Callable[[Any], Array]) -> list[Array]:
    """Each stack's blocks of the covariance of its M z, from one call for the variances of sparse combinations of z.

    The covariance of a and b is half of var(a + b) - var(a) - var(b).
    """
    sums = []
    for sets, own in zip(stacks, M, strict=True):
        which, a, b = np.indices((sets.count, sets.size, sets.size)).reshape(3, -1)
        sums.append(own[which * sets.size + a] + own[which * sets.size + b])
    ends = np.cumsum([own.shape[0] for own in sums])
    blocks = []
    for sets, own in zip(stacks, np.split(variances(sparse.vstack(sums, format="csr")), ends[:-1]), strict=True):
        of_sums = own.reshape(sets.count, 1, sets.size, sets.size)
        of_each = of_sums.diagonal(axis1=2, axis2=3) / 4  # var(a + a) = 4 var(a)
        blocks.append((of_sums - of_each[..., :, None] - of_each[..., None, :]) / 2)
    return blocks
