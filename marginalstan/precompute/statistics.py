"""The sufficient statistics, which feed the solvers and the Stan data.

The data are now independent rows. Their columns are ordered: the blocks that do not lead, the fixed columns with
flat priors, those with normal priors (rescaled to unit prior sd), and last the outcome. With x the coefficients of
those columns followed by -1, each row times x, plus the leading block's share, is normal(0, sigma).
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, dense, r_factor, side_by_side
from marginalstan.linalg.nesting import Tier
from marginalstan.precompute.design import Factored
from marginalstan.precompute.regression import Regression

MOST_PRODUCTS = 2**25
DENSE_CELLS = 2**18
"""A sparse table of rows with fewer cells than this is quicker dense."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A leading block with one scale: row i also holds values[i] z[i]. `rows` may be sparse."""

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
    def collapsed(self) -> tuple[Array, Array, Any]:
        """Values, counts and rows with the same density: many rows that share a value become one R factor."""
        width = self.rows.shape[1]
        distinct, which, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        many = np.flatnonzero(counts > width)
        if sparse.issparse(self.rows) or not len(many):
            return self.values, np.ones(len(self.values)), self.rows
        single, order, ends = counts[which] <= width, np.argsort(which, kind="stable"), np.cumsum(counts)
        merged = [r_factor(self.rows[order[ends[i] - counts[i] : ends[i]]]) for i in many]
        return (
            np.concatenate([self.values[single], np.repeat(distinct[many], width)]),
            np.concatenate([np.ones(single.sum()), np.outer(counts[many], np.eye(width)[0]).ravel()]),
            np.vstack([self.rows[single], *merged]),
        )

    @cached_property
    def products(self) -> Any:
        """For sparse rows, each row's outer product as a column, so that a weighted Gram matrix is one product.

        Only the upper triangle is held, with its diagonal halved. None if even that is too large.
        """
        rows, width = sparse.csr_array(self.rows).sorted_indices(), self.rows.shape[1]
        stored = np.diff(rows.indptr).astype(np.int64)
        if stored @ stored > MOST_PRODUCTS:
            return None
        partners = np.repeat(rows.indptr[1:], stored) - np.arange(rows.nnz)
        first = np.repeat(np.arange(rows.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        values = rows.data[first] * rows.data[second] / (1 + (first == second))
        cells, ends = rows.indices[first].astype(np.int64) * width + rows.indices[second], stored * (stored + 1) // 2
        return sparse.csc_array((values, cells, np.cumsum(np.append(0, ends))), shape=(width * width, len(stored)))


@dataclass(frozen=True, eq=False)
class Nest:
    """Leading grouping factors, innermost first. Innermost level j has the D rows `rows[:, :, j]`.

    Their first D columns multiply the sum of the effects of that level and of the levels that hold it.
    """

    rows: Array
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
        sigma = float(self.residual[-1, -1] / np.sqrt(self.n))
        return sigma if sigma > 30 * self.rounding else super().rough_sigma

    def all_rows(self, which: slice | Index) -> Array:
        """Some columns of every row, the lead's rows first."""
        return np.vstack([self.lead.columns(which), self.residual[:, which]])


def statistics_of(regression: Regression, factored: Factored) -> Statistics:
    """`factored` must have the regression's blocks, in its order."""
    factorisation, p = factored.factorisation, regression.fixed.count
    u, v, rss = factorisation.project(regression.weighted_y)
    C, start = factorisation.C, factorisation.W.width - p

    def finished(rows: Any, outcome: Array) -> Any:
        return side_by_side([rows[:, :start], dense(rows[:, start:]) @ regression.fixed.to_columns, outcome[:, None]])

    rows = finished(C if sparse.issparse(C) and len(u) * start > DENSE_CELLS else dense(C), u)
    residual = finished(np.vstack([factorisation.R, np.zeros(start + p)]), np.append(v, np.sqrt(rss)))
    shared = {field.name: getattr(regression, field.name) for field in fields(Regression)}
    return Statistics(**shared, lead=_lead(factored, rows), residual=residual)


def _lead(factored: Factored, rows: Any) -> Spectrum | Nest:
    if factored.nest is None:
        values = factored.factorisation.lead.values
        return Spectrum(np.zeros(0) if values is None else values, rows)
    R, tiers = factored.nest
    if len(R) == len(tiers) == 1:
        return Spectrum(R[0, 0], rows)
    return Nest(np.concatenate([R, dense(rows).reshape(len(R), R.shape[2], -1).transpose(0, 2, 1)], axis=1), tiers)
