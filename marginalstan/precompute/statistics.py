"""The sufficient statistics, which feed the solvers and the Stan data.

The data are now independent rows. Their columns are ordered: the blocks that do not lead, the fixed columns with
flat priors, those with normal priors (rescaled to unit prior sd), and last the outcome. With x the coefficients of
those columns followed by -1, each row times x, plus the leading block's share, is normal(0, sigma).
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, dense, r_factor, side_by_side
from marginalstan.linalg.nesting import Tier
from marginalstan.precompute.design import Factored
from marginalstan.precompute.regression import Regression

MOST_OUTER_CELLS = 2**25
"""The limit on the cells of the sparse rows' outer products. With their indices, they then take under 270 MB.

Without those products, quadrature on 5,000 levels crossed with 300 took 1.9 times as long.
"""
DENSE_CELLS = 2**18
"""A sparse table of rows with fewer cells than this is made dense.

With dense tables alone, that same quadrature took 2.2 times as long.
"""


class Collapsed(NamedTuple):
    """A `Spectrum` in fewer rows."""

    values: Array
    counts: Array
    """How often each value enters the log determinant."""
    rows: Any


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A leading block with one scale and orthogonal columns, reduced to one row for each latent value z_i.

    Row i has `values[i]` in z_i's column and `rows[i]` in the dense columns. `rows` may be sparse.
    """

    values: Array
    rows: Any

    @property
    def rank(self) -> int | None:
        return int(np.count_nonzero(self.values))

    def columns(self, which: slice | Index) -> Array:
        return dense(self.rows[:, which])

    def narrowed(self, which: slice | Index) -> "Spectrum":
        return Spectrum(self.values, self.columns(which))

    def as_nest(self) -> "Nest":
        """Each latent value as a level with one row."""
        rows = np.column_stack([self.values, dense(self.rows)]).T
        return Nest(rows[None], (Tier(np.zeros(1, dtype=np.intp), None),))

    @cached_property
    def collapsed(self) -> Collapsed:
        """Values, counts and rows that give the same likelihood with fewer rows.

        Rows with equal values get equal weights at every node, so many of them can be replaced by their R factor.
        """
        width = self.rows.shape[1]
        distinct, which, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        common = np.flatnonzero(counts > width)
        if sparse.issparse(self.rows) or not len(common):
            return Collapsed(self.values, np.ones(len(self.values)), self.rows)

        is_kept = counts[which] <= width
        order = np.argsort(which, kind="stable")
        ends = np.cumsum(counts)
        merged_rows = [r_factor(self.rows[order[ends[i] - counts[i] : ends[i]]]) for i in common]
        merged_values = np.repeat(distinct[common], width)
        merged_counts = np.zeros(len(merged_values))
        merged_counts[::width] = counts[common]  # each R factor's first row carries the whole count
        return Collapsed(
            np.concatenate([self.values[is_kept], merged_values]),
            np.concatenate([np.ones(is_kept.sum()), merged_counts]),
            np.vstack([self.rows[is_kept], *merged_rows]),
        )

    @cached_property
    def products(self) -> Any:
        """For sparse rows, each row's outer product as a column, so that a weighted Gram matrix is one product.

        Only the upper triangle is held, with its diagonal halved. None if even that is too large.
        """
        rows = sparse.csr_array(self.rows).sorted_indices()
        width = self.rows.shape[1]
        stored = np.diff(rows.indptr).astype(np.int64)
        if stored @ stored > MOST_OUTER_CELLS:
            return None

        # Pair each stored entry with itself and with every later one in its row. Both index `rows.data`.
        partners = np.repeat(rows.indptr[1:], stored) - np.arange(rows.nnz)
        first = np.repeat(np.arange(rows.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        values = rows.data[first] * rows.data[second] / (1 + (first == second))
        cells = rows.indices[first].astype(np.int64) * width + rows.indices[second]
        pairs_in_row = stored * (stored + 1) // 2
        starts = np.cumsum(np.append(0, pairs_in_row))
        return sparse.csc_array((values, cells, starts), shape=(width * width, len(stored)))


@dataclass(frozen=True, eq=False)
class Nest:
    """Leading grouping factors, innermost first. Innermost level j has the D rows `rows[:, :, j]`.

    Their first D columns multiply the sum of the effects of that level and of the levels that hold it.
    """

    rows: Array
    """(row, column, level). The dense columns follow the first D."""
    tiers: tuple[Tier, ...]

    @property
    def rank(self) -> int | None:
        """None if an outer factor has columns of its own, since some rows may then be reached by no effect."""
        D = len(self.rows)
        return int(np.count_nonzero(self.rows[range(D), range(D)])) if len(self.tiers[0].columns) == D else None

    def columns(self, which: slice | Index) -> Array:
        taken = self.rows[:, len(self.rows) :][:, which]
        return taken.transpose(0, 2, 1).reshape(taken.shape[0] * taken.shape[2], -1)

    def narrowed(self, which: slice | Index) -> "Nest":
        D = len(self.rows)
        return Nest(np.concatenate([self.rows[:, :D], self.rows[:, D:][:, which]], axis=1), self.tiers)

    def as_nest(self) -> "Nest":
        return self


@dataclass(frozen=True, eq=False)
class Statistics(Regression):
    """A regression with its n rows reduced to those of the leading block and a few more."""

    lead: Spectrum | Nest
    residual: Array
    """The rows in which the leading block has no share. The last is zero but for √rss."""

    @property
    def columns(self) -> int:
        return self.residual.shape[1]

    @property
    def rough_sigma(self) -> float:
        """The residuals' root mean square with every block unpenalised, unless that is little more than rounding."""
        sigma = float(self.residual[-1, -1] / np.sqrt(self.n))
        # Exact fits left under 1 EPS (see `OUTCOME_ROUNDING`). Past 30 × 30 EPS, sigma has three good digits.
        return sigma if sigma > 30 * self.rounding else super().rough_sigma

    def all_rows(self, which: slice | Index) -> Array:
        """Some columns of every row, the lead's rows first."""
        return np.vstack([self.lead.columns(which), self.residual[:, which]])


def statistics_of(regression: Regression, factored: Factored) -> Statistics:
    """`factored` must have the regression's blocks, in its order."""
    factorisation = factored.factorisation
    C = factorisation.C  # the other columns' coordinates in the leading rows
    first_fixed = factorisation.W.width - regression.fixed.count
    leading_y, other_y, rss = factorisation.project(regression.weighted_y)

    def with_outcome(rows: Any, outcome: Array) -> Any:
        """The rows with their fixed columns standardised, and the outcome appended."""
        fixed = dense(rows[:, first_fixed:]) @ regression.fixed.to_columns
        return side_by_side([rows[:, :first_fixed], fixed, outcome[:, None]])

    stays_sparse = sparse.issparse(C) and len(leading_y) * first_fixed > DENSE_CELLS
    rows = with_outcome(C if stays_sparse else dense(C), leading_y)
    other_rows = np.vstack([factorisation.R, np.zeros(factorisation.W.width)])
    residual = with_outcome(other_rows, np.append(other_y, np.sqrt(rss)))
    shared = {field.name: getattr(regression, field.name) for field in fields(Regression)}
    return Statistics(**shared, lead=_lead(factored, rows), residual=residual)


def _lead(factored: Factored, rows: Any) -> Spectrum | Nest:
    if factored.nest is None:
        values = factored.factorisation.lead.values
        return Spectrum(np.zeros(0) if values is None else values, rows)
    R, tiers = factored.nest
    if len(R) == len(tiers) == 1:
        return Spectrum(R[0, 0], rows)
    by_level = dense(rows).reshape(len(R), R.shape[2], -1).transpose(0, 2, 1)
    return Nest(np.concatenate([R, by_level], axis=1), tiers)
