"""What the data can estimate, decided from the null space of all the unpenalised columns together.

Those are the Fixed terms' columns, one for each learned mean, and one for each direction that a penalty leaves free,
such as a smooth's straight line. A linear function of their coefficients is estimable if it is orthogonal to every
combination of them that is zero on the fitted rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, r_factor
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.design import Design
from marginalstan.spec import Term
from marginalstan.spec.shapes import SPANNED

COLLINEAR = 1e-9
"""Columns of size 1 with a combination shorter than this count as collinear.

In 120 designs with up to 30,000 rows, exactly collinear columns left at most 7e-16, which is a millionth of this.
"""

ROUNDING = 16 * EPS
"""A column may be wrong by this share of its length before centring, after 32 steps that each lose EPS / 2."""

NEGLIGIBLE = 1e-7
"""A part of a vector under this share of the whole is rounding. A null vector may be wrong by EPS / COLLINEAR."""

MOST_NAMED = 20
"""A warning of collinearity names this many columns or scales, and counts the rest. It is a choice of layout."""


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The combinations of some columns that are zero."""

    basis: Array
    """(column, combination). It is orthonormal, for the columns divided by their sizes."""
    sizes: Array
    empty: Array
    """Whether each column is zero in every row."""

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    @property
    def coefficients(self) -> Array:
        """The same combinations, for the columns as they were given."""
        return self.basis / self.sizes[:, None]

    def outside(self, functions: Array) -> tuple[Array, Array]:
        """Each function's part in the null space as (combination, function), and how long rounding may make that."""
        scaled = functions / self.sizes
        lengths = np.linalg.norm(np.where(self.empty, 0, scaled), axis=1)
        return self.basis.T @ scaled.T, NEGLIGIBLE * lengths


def null_space(columns: Array, sizes: Array | None = None) -> NullSpace:
    """The null space of the columns, each divided by its size, which is by default its length."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    empty = sizes == 0
    # An empty column has no units of its own. With the smallest of the others', no use of it can pass for rounding.
    sizes = np.where(empty, 1.0 if empty.all() else sizes[~empty].min(), sizes)
    _, values, Vt = np.linalg.svd(r_factor((columns / sizes)[:, ~empty]))
    collinear = np.zeros((len(sizes), np.count_nonzero(values < COLLINEAR)))
    collinear[~empty] = Vt[values < COLLINEAR].T
    return NullSpace(np.hstack([np.eye(len(sizes))[:, empty], collinear]), sizes, empty)


def involved(combinations: Array) -> list[int]:
    """The rows that take part in some combination. All must be in the same units."""
    parts = np.abs(combinations)
    return np.flatnonzero((parts > NEGLIGIBLE * parts.max(axis=0, initial=0)).any(axis=1)).tolist()


def uncentred_lengths(design: Design, R: Array) -> Array:
    """The lengths of the unpenalised columns, from the R factor of their centred form."""
    ones = R @ design.fixed.intercept
    return np.linalg.norm(R + np.outer(ones, design.fixed.center), axis=0)


def column_sizes(design: Design, R: Array) -> Array:
    """The centred columns' lengths, raised so that their rounding stays under COLLINEAR of them.

    Centring a column that is far from 0 keeps all its rounding. If it is constant but for that, nothing else is left.
    """
    return np.linalg.norm(R, axis=0) + ROUNDING / COLLINEAR * uncentred_lengths(design, R)


def unpenalised_null_space(design: Design, dropped_lines: Array | None = None) -> NullSpace:
    """The null space of the centred unpenalised columns, followed by any lines that the smooths have left to them.

    Dropping a line sets its coefficient to 0, which is as arbitrary as any other value.
    """
    if dropped_lines is None:
        return null_space(design.fixed_factor, column_sizes(design, design.fixed_factor))
    columns = Columns([*design.fixed.parts, Part(dropped_lines)], design.n, design.root_weight)
    R = columns.r_factor()[0]
    kept, lines = np.split(R, [len(design.fixed.center)], axis=1)
    line_sizes = np.linalg.norm(lines, axis=0) * SPANNED / COLLINEAR  # they were dropped at that wider tolerance
    return null_space(R, np.concatenate([column_sizes(design, kept), line_sizes]))


def unpenalised_rows(design: Design, terms: Sequence[Term], matrices: Sequence[Array]) -> Array:
    """New rows of the design's centred unpenalised columns, from each term's new rows."""
    fixed = design.fixed
    rows = np.zeros((len(matrices[0]), len(fixed.center)))
    for i, term in enumerate(terms):
        if not term.scales:
            rows[:, fixed.places[i]] = matrices[i]
    ones = rows @ fixed.intercept
    rows -= np.outer(ones, fixed.center)
    for i, term in enumerate(terms):
        if not term.scales or term.groups is not None or term.is_group_effect:
            continue
        centred = matrices[i] - np.outer(ones, design.centers[i]) if i in design.centers else matrices[i]
        if i in fixed.mean_at:
            rows[:, fixed.mean_at[i]] = centred.sum(axis=1)
        if term.penalty is not None:
            first = fixed.null_at[i]
            rows[:, first : first + term.penalty.null.shape[1]] = centred @ term.penalty.null
    return rows
