"""Exact moves along the directions that the data cannot see, which the units' own steps cross very slowly.

Suppose that two factors' levels fall into parts that share no row. Adding a number to one factor's effects in a part,
and taking it from the other's, changes no fitted value. Each unit's step is pinned by the other, but the priors alone
say how large that number is, and it is normal given everything else.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import Unit
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Grouping
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales

SPANNED = 0.999
"""The fixed columns are taken to span a column if they explain this share of it. It affects only speed."""


@dataclass(frozen=True, eq=False)
class Side:
    """One factor's side of a shift."""

    unit: int
    tier: int
    """The factor's place among its unit's blocks."""
    block: int
    column: int
    """Which of a level's effects is shifted."""
    members: Any
    """Which levels lie in each part, as a sparse (part, level)."""
    coordinates: Any
    """What adding 1 to a part's effects adds to the unit's a, as a sparse (coordinate, part)."""

    def prior(self, effects: Array, scales: Scales) -> tuple[Array, Array]:
        """The precision and the slope of the effects' log prior density along each part's shift, as (part, chain)."""
        # Let P be the precision of one level's effects b, and k the shifted column.
        # A part's shift has the precision (its number of levels) × P_kk, and the slope −Σ over its levels of (P b)_k.
        inverse_root = np.linalg.inv(scales.sds[self.block][:, :, None] * scales.roots[self.block])
        row_of_P = np.einsum("ck,ckb->bc", inverse_root[:, :, self.column], inverse_root)
        by_column = effects.reshape(len(row_of_P), -1, effects.shape[1])
        totals = np.stack([self.members @ column for column in by_column])
        precision = np.outer(self.members.sum(axis=1), row_of_P[self.column])
        slope = -np.einsum("bpc,bc->pc", totals, row_of_P)
        return precision, slope

    def add(self, shift: Array, effects: list[list[Array]], a: list[Array]) -> None:
        """Add each part's shift to its levels' effects, and to the unit's coordinates a."""
        levels = self.members.shape[1]
        parts = np.repeat(np.arange(len(shift)), np.diff(self.members.indptr))
        shifted = effects[self.unit][self.tier].copy()  # the old array may be a draw that is waiting to be stored
        shifted[self.column * levels + self.members.indices] += shift[parts]
        effects[self.unit][self.tier] = shifted
        a[self.unit] += self.coordinates @ shift


def shift(
    sides: tuple[Side, Side], effects: list[list[Array]], a: list[Array], scales: Scales, rng: np.random.Generator
) -> None:
    """Draw each part's shift, and apply it to the units' effects and coordinates in place."""
    up, down = sides
    up_precision, up_slope = up.prior(effects[up.unit][up.tier], scales)
    down_precision, down_slope = down.prior(effects[down.unit][down.tier], scales)
    # shift ~ normal(slope / precision, 1 / precision)
    precision = up_precision + down_precision
    slope = up_slope - down_slope
    drawn = np.nan_to_num((slope + np.sqrt(precision) * rng.standard_normal(precision.shape)) / precision)
    up.add(drawn, effects, a)
    down.add(-drawn, effects, a)


def _parts(one: Grouping, other: Grouping, rows: Index) -> Index:
    """The connected component of each of these rows, numbered from the largest. A row joins its two levels."""
    from scipy.sparse.csgraph import connected_components

    size = one.levels + other.levels
    edges = (one.codes[rows], one.levels + other.codes[rows])
    graph = sparse.coo_array((np.ones(len(rows)), edges), (size, size))
    part_of_level = connected_components(graph, directed=False)[1]
    part = part_of_level[one.codes[rows]]
    largest_first = np.argsort(-np.bincount(part), kind="stable")
    return np.argsort(largest_first)[part]


def _is_fixed_too(x: Array, F: Columns) -> bool:
    """Whether the fixed columns span the column x."""
    if not F.width:
        return False
    column = Columns([Part(x[:, None])], F.n, F.root_weight)
    products = dense(F.cross(column))
    explained = products.T @ np.linalg.lstsq(dense(F.cross(F)), products, rcond=None)[0]
    return bool(explained[0, 0] > SPANNED * column.sum_of_squares())


class _PlainFactor(NamedTuple):
    """A grouping factor with independent levels, and where it is among the units and the blocks."""

    unit: int
    tier: int
    block: int
    grouping: Grouping


def _plain_factors(regression: Regression, units: list[Unit]) -> list[_PlainFactor]:
    groupings = regression.design.groupings
    factors = []
    for i, unit in enumerate(units):
        for tier, index in enumerate(unit.blocks):
            block = regression.blocks[index]
            if block.position in groupings and block.root is None:
                factors.append(_PlainFactor(i, tier, index, groupings[block.position]))
    return factors


def _sides(
    factors: tuple[_PlainFactor, _PlainFactor], columns: tuple[int, int], units: list[Unit], F: Columns
) -> tuple[Side, Side] | None:
    """The shift between a column of each factor, or None unless the columns are equal and have a part to shift."""
    one, other = factors
    x = one.grouping.X[:, columns[0]]
    if not x.any() or not np.array_equal(x, other.grouping.X[:, columns[1]]):
        return None
    rows = np.flatnonzero(x)
    part = _parts(one.grouping, other.grouping, rows)
    if _is_fixed_too(x, F):
        # Every step draws the fixed coefficient, and so moves the sum of all the parts. The largest can be left out.
        rows = rows[part > 0]
        part = part[part > 0] - 1
    if not len(rows):
        return None

    count = part.max() + 1
    x_by_part = Columns([Part(sparse.csr_array((x[rows], (rows, part)), (F.n, count)))], F.n, F.root_weight)
    sides = []
    for factor, column in zip(factors, columns, strict=True):
        cells = (part, factor.grouping.codes[rows])
        members = sparse.csr_array((np.ones(len(rows)), cells), (count, factor.grouping.levels)).sign()
        coordinates = sparse.csr_array(units[factor.unit].U.cross(x_by_part))
        sides.append(Side(factor.unit, factor.tier, factor.block, column, members, coordinates))
    return sides[0], sides[1]


def shifts_of(regression: Regression, units: list[Unit], F: Columns) -> list[tuple[Side, Side]]:
    """A shift for each column that two plain factors in different units share."""
    found = []
    for one, other in combinations(_plain_factors(regression, units), 2):
        if one.unit == other.unit:
            continue
        for columns in product(range(one.grouping.X.shape[1]), range(other.grouping.X.shape[1])):
            if sides := _sides((one, other), columns, units, F):
                found.append(sides)
    return found
