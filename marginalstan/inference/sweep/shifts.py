"""Exact moves along the directions that the data cannot see, which the units' own steps cross very slowly.

Suppose that two factors' levels fall into parts that share no row. Adding a number to one factor's effects in a part,
and taking it from the other's, changes no fitted value. Each unit's step is pinned by the other, but the priors alone
say how large that number is, and it is normal given everything else.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import Unit
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Grouping
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales


@dataclass(frozen=True, eq=False)
class Side:
    """One factor's side of a shift."""

    unit: int
    tier: int
    """The factor's place among its unit's blocks."""
    block: int
    column: int
    members: Any
    """Which levels lie in each part, as a sparse (part, level)."""
    coordinates: Any
    """What adding 1 to a part's effects adds to the unit's a, as a sparse (coordinate, part)."""

    def prior(self, effects: Array, scales: Scales) -> tuple[Array, Array]:
        """The precision and the slope of the effects' log prior density along each part's shift, as (part, chain)."""
        inverse = np.linalg.inv(scales.sds[self.block][:, :, None] * scales.roots[self.block])
        row = np.einsum("ck,ckb->bc", inverse[:, :, self.column], inverse)  # of one level's precision matrix
        totals = np.stack([self.members @ column for column in effects.reshape(len(row), -1, effects.shape[1])])
        return np.outer(self.members.sum(axis=1), row[self.column]), -np.einsum("bpc,bc->pc", totals, row)

    def add(self, shift: Array, effects: Array, a: Array) -> None:
        levels = self.members.shape[1]
        parts = np.repeat(np.arange(len(shift)), np.diff(self.members.indptr))
        effects[self.column * levels + self.members.indices] += shift[parts]
        a += self.coordinates @ shift


def shift(
    sides: tuple[Side, Side], effects: list[list[Array]], a: list[Array], scales: Scales, rng: np.random.Generator
) -> None:
    """Draw each part's shift, and apply it to the units' effects and coordinates in place."""
    own = [effects[side.unit][side.tier] for side in sides]
    (one, slope), (other, other_slope) = (side.prior(values, scales) for side, values in zip(sides, own, strict=True))
    precision = one + other
    drawn = np.nan_to_num((slope - other_slope + np.sqrt(precision) * rng.standard_normal(precision.shape)) / precision)
    for side, values, sign in zip(sides, own, (1, -1), strict=True):
        side.add(sign * drawn, values, a[side.unit])


def _parts(one: Grouping, other: Grouping, rows: Index) -> Index:
    """The connected part of each of these rows, numbered from the largest."""
    from scipy.sparse.csgraph import connected_components

    size = one.levels + other.levels
    graph = sparse.coo_array((np.ones(len(rows)), (one.codes[rows], one.levels + other.codes[rows])), (size, size))
    part = connected_components(graph, directed=False)[1][one.codes[rows]]
    return np.argsort(np.argsort(-np.bincount(part), kind="stable"))[part]


def _is_fixed_too(x: Array, F: Columns) -> bool:
    """Whether the fixed columns span this one. Every step then moves the sum of all the parts already."""
    if not F.width:
        return False
    column = Columns([Part(x[:, None])], F.n, F.root_weight)
    products = dense(F.cross(column))
    explained = products.T @ np.linalg.lstsq(dense(F.cross(F)), products, rcond=None)[0]
    return bool(explained[0, 0] > 0.999 * column.sum_of_squares())


def shifts_of(regression: Regression, units: list[Unit], F: Columns) -> list[tuple[Side, Side]]:
    """For each column that two plain factors in different units share."""
    design, found = regression.design, []
    factors = [
        (i, tier, block, design.groupings[regression.blocks[block].position])
        for i, unit in enumerate(units)
        for tier, block in enumerate(unit.blocks)
        if regression.blocks[block].position in design.groupings and regression.blocks[block].root is None
    ]
    for pair in combinations(factors, 2):
        (first_unit, *_, one), (second_unit, *_, other) = pair
        for columns in product(range(one.X.shape[1]), range(other.X.shape[1])):
            x = one.X[:, columns[0]]
            if first_unit == second_unit or not x.any() or not np.array_equal(x, other.X[:, columns[1]]):
                continue
            rows = np.flatnonzero(x)
            part = _parts(one, other, rows) - _is_fixed_too(x, F)
            rows, part = rows[part >= 0], part[part >= 0]
            if not len(rows):
                continue
            shifted = Columns(
                [Part(sparse.csr_array((x[rows], (rows, part)), (F.n, part.max() + 1)))], F.n, F.root_weight
            )
            sides = []
            for (i, tier, block, grouping), column in zip(pair, columns, strict=True):
                shape = part.max() + 1, grouping.levels
                members = sparse.csr_array((np.ones(len(rows)), (part, grouping.codes[rows])), shape).sign()
                sides.append(Side(i, tier, block, column, members, sparse.csr_array(units[i].U.cross(shifted))))
            found.append((sides[0], sides[1]))
    return found
