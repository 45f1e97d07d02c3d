"""Grouping factors that nest, and the QR factorisation of their columns within each innermost level.

A nest is a chain of factors, each inside the next, such as pupils in classes in schools. Each factor is one tier of it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, safe_inverse
from marginalstan.linalg.svd import RANK_TOLERANCE


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each row's level, the number of levels, and the columns whose effects vary by level."""

    codes: Index
    levels: int
    X: Array

    @property
    def size(self) -> int:
        return self.levels * self.X.shape[1]

    def spread(self) -> Any:
        """The sparse design. Column a of level j is at a * levels + j."""
        n, d = self.X.shape
        columns = (self.codes[:, None] + self.levels * np.arange(d)).ravel() if d > 1 else self.codes
        return sparse.csr_array((self.X.ravel(), columns, np.arange(0, n * d + 1, d)), shape=(n, self.size))


@dataclass(frozen=True, eq=False)
class Tier:
    """One factor of a nest: its columns among the nest's, and each level's level in the next factor out."""

    columns: Index
    parent: Index | None


def parent_of(inner: Grouping, outer: Grouping) -> Index | None:
    """The outer level that holds each inner level, or None if the factors do not nest."""
    parent = np.zeros(inner.levels, dtype=np.intp)
    parent[inner.codes] = outer.codes
    return parent if np.array_equal(parent[inner.codes], outer.codes) else None


def largest_nest(groupings: dict[int, Grouping]) -> list[int]:
    """The chain of factors, each inside the next, that has the most effects."""
    chains: dict[int, list[int]] = {}

    def effects(chain: list[int]) -> int:
        return sum(groupings[key].size for key in chain)

    for key in sorted(groupings, key=lambda key: (groupings[key].levels, -key)):
        outer = [chain for top, chain in chains.items() if parent_of(groupings[key], groupings[top]) is not None]
        chains[key] = [key, *max(outer, key=effects, default=[])]
    return max(chains.values(), key=effects, default=[])


def nest_columns(nest: list[Grouping]) -> tuple[list[Array], tuple[Tier, ...]]:
    """The nest's D distinct columns, and its tiers."""
    distinct: list[Array] = []
    tiers = []
    for grouping, outer in zip(nest, [*nest[1:], None], strict=False):
        places: list[int] = []
        for column in grouping.X.T:
            same = (i for i, other in enumerate(distinct) if i not in places and np.array_equal(column, other))
            places.append(next(same, len(distinct)))
            if places[-1] == len(distinct):
                distinct.append(column)
        tiers.append(Tier(np.array(places), None if outer is None else parent_of(grouping, outer)))
    return distinct, tuple(tiers)


def factor_nest(nest: list[Grouping]) -> tuple[Grouping, Array, tuple[Tier, ...]]:
    """Q, R and the tiers. In level j of the innermost factor, the nest's distinct columns are Q_j R[:, :, j]."""
    distinct, tiers = nest_columns(nest)
    codes = nest[0].codes
    levels = nest[0].levels
    D = len(distinct)
    Q = np.array(distinct)
    R = np.zeros((D, D, levels))
    for b in range(D):
        length = before = np.sqrt(np.bincount(codes, Q[b] ** 2, levels))
        for a in [*range(b), *range(b)]:  # Gram-Schmidt, twice, is orthogonal to rounding
            overlap = np.bincount(codes, Q[a] * Q[b], levels)
            Q[b] -= Q[a] * overlap[codes]
            R[a, b] += overlap
        if b:
            length = np.sqrt(np.bincount(codes, Q[b] ** 2, levels))
        R[b, b] = np.where(length > RANK_TOLERANCE * before, length, 0)
        Q[b] *= safe_inverse(R[b, b])[codes]
    return Grouping(codes, levels, Q.T), R, tiers
