"""A residual sd that depends on covariates."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from marginalstan.errors import MOST_LISTED, InputError, listing
from marginalstan.linalg.arrays import Array, Index
from marginalstan.spec.levels import Factor, spelling
from marginalstan.spec.matrix import Matrix, as_matrix
from marginalstan.spec.parameters import Corner, Parameter, State, Stated
from marginalstan.spec.priors import Normal, is_scalar_normal
from marginalstan.spec.residuals import Residual, distinct_rows
from marginalstan.spec.row_error import Place
from marginalstan.spec.terms import FAR

WIDTH = 2.0
"""The released default prior sd of the change in log sd between a column's two values, or else over two of its sds."""
STRATUM_REACH = 4.0
"""At a corner, some strata's sds are a factor of e⁴ under the others'. On 60 data sets whose strata disagree about the
mean, the search found 93 modes in all with this value or half of it, and 90 with twice it."""
ROUNDING = 1e-9
"""Unit vectors and their singular values are exact to about 1e-15, so a gap this small is taken for rounding."""


class Sigma(Residual):
    """A residual sd by group or by covariate: row i has sd `sigma` exp(X[i] · `b_sigma`).

    Parameters
    ----------
    X : array_like or DataFrame
        One row for each observation. It has no intercept, since `sigma` is the sd where X is 0.
    prior : Normal or list of Normal, optional
        On `b_sigma`, for all columns or for each. By default it is Normal(0, 1 / sd) for a column with that sd, and
        Normal(0, 2) for an indicator.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> treated = np.arange(40) % 2
    >>> y = np.random.default_rng(0).normal(0, 1 + treated)
    >>> model = ms.Model(y, [ms.Fixed("b", np.ones(40))], residuals=[ms.Sigma(treated)])
    >>> "b_sigma[0]" in repr(model)
    True
    """

    parameter_name = "b_sigma"
    learns_sds = True
    X: Matrix
    implied: int
    """This many of the first columns mark the visits of an `Unstructured`, and were not given by the user."""
    factors: Mapping[str, Factor]
    """Those from which the columns were made, if they are known. A message can then name a reference level."""

    def __init__(
        self, X: ArrayLike | pd.DataFrame | Matrix, prior: Normal | Sequence[Normal | None] | None = None
    ) -> None:
        matrix = as_matrix(X, "X of Sigma")
        values = np.array(matrix.dense())
        values.flags.writeable = False
        self._start(len(values), X, X=Matrix(values, matrix.columns), implied=0, factors={})
        self._state_prior(prior)

    @classmethod
    def implying(cls, implied: int, X: Matrix, prior: Normal | Sequence[Normal | None] | None = None) -> Self:
        sigma = cls(X, prior)
        vars(sigma)["implied"] = implied
        return sigma

    def made_from(self, factors: Mapping[str, Factor]) -> Self:
        other = copy.copy(self)
        vars(other)["factors"] = {**self.factors, **factors}
        return other

    def state(self) -> State:
        codes, rows = self.strata
        return {"strata": codes, "rows": rows, "columns": self.X.columns, "implied": [self.implied]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        columns = None if state["columns"] is None else state["columns"].tolist()
        return cls.implying(int(state["implied"][0]), Matrix(state["rows"][state["strata"]], columns))

    @cached_property
    def strata(self) -> tuple[Index, Array]:
        """Each row's stratum, and each stratum's row of X."""
        return distinct_rows(self.X.values)

    @cached_property
    def totals(self) -> Array:
        return self.X.values.sum(axis=0)

    @cached_property
    def _sd(self) -> Array:
        return self.X.values.std(axis=0)

    def description(self, rows: Index) -> str:
        """What some rows have in common, for a message."""
        facts = [
            f"{name} is {spelling(factor.levels[factor.codes[rows[0]]])!r}"
            for name, factor in self.factors.items()
            if np.ptp(factor.codes[rows]) == 0
        ]
        X = self.X.values[rows]
        constant = np.flatnonzero(np.ptp(X, axis=0) == 0)
        marked = constant[X[0, constant] != 0]
        of_columns = [
            f"column {self.X.labels[j]!r} of the sd is {X[0, j]:g}" for j in (marked if len(marked) else constant)
        ]
        return " and ".join(facts or of_columns[:MOST_LISTED])

    def free_strata(self, learns_sigma: bool) -> Iterator[Index]:
        """The sets of rows whose sd can shrink while that of all the others stays as it is."""
        codes, rows = self.strata
        basis = span(rows, learns_sigma)
        seen = set()
        for members in _candidate_sets(rows):
            if not members.any() or (key := np.packbits(members).tobytes()) in seen:
                continue
            seen.add(key)
            # The set's indicator lies in the span just if its projection keeps all its length.
            projection = members @ basis
            if projection @ projection > np.count_nonzero(members) * (1 - ROUNDING):
                yield np.flatnonzero(members[codes])

    def check(self, place: Place) -> None:
        codes, rows = self.strata
        if constant := [self.X.labels[j] for j in np.flatnonzero(np.ptp(rows, axis=0) == 0)]:
            raise InputError(
                f"The column {listing(constant)} of the residual sd is constant, and sigma is already its intercept. "
                "Leave it out."
            )
        # A row whose leverage is 1 has a combination of b_sigma to itself.
        alone = (np.bincount(codes) == 1) & (np.sum(span(rows) ** 2, axis=1) > 1 - ROUNDING)
        if len(lone := np.flatnonzero(alone[codes])):
            marks = [label for label, x in zip(self.X.labels, self.X.values[lone[0]], strict=True) if x == 1]
            stratum = listing(marks) or f"where {self.description(lone[:1])}, the reference level"
            raise InputError(
                f"A stratum of the residual sd ({stratum}) has only one row, "
                f"{place(int(lone[0]))}{f', as have {len(lone) - 1:,} more' * (len(lone) > 1)}. One row cannot show "
                "a spread. Merge its level with another, or drop the row."
            )

    def checked_prior(self, prior: object) -> tuple[Normal | None, ...]:
        k = self.X.shape[1]
        if isinstance(prior, Normal) and {np.size(prior.mean), np.size(prior.sd)} <= {1, k}:
            return tuple(map(Normal, np.broadcast_to(prior.mean, k), np.broadcast_to(prior.sd, k)))
        each: tuple[Any, ...] = tuple(prior) if isinstance(prior, list | tuple) else (prior,) * k
        if len(each) != k or not all(one is None or is_scalar_normal(one) for one in each):
            raise InputError(
                f"The prior on b_sigma must be Normal(mean, sd), for all or for each of {listing(self.X.labels)}, "
                f"not {prior!r}."
            )
        return each

    def resolved(self, stated: Stated) -> tuple[Normal, ...]:
        rows = self.strata[1]
        low = rows.min(axis=0)
        high = rows.max(axis=0)
        units = np.where(((rows == low) | (rows == high)).all(axis=0), high - low, 2 * self._sd)
        return tuple(one or Normal(0, WIDTH / u) for one, u in zip(self.checked_prior(stated), units, strict=True))

    def parameter(self, stated: Stated) -> Parameter:
        with np.errstate(divide="ignore"):  # a column may be constant in one outcome's rows, and then has no unit
            unit = 1 / np.ptp(self.strata[1], axis=0)
        coords = {"b_sigma_column": self.X.labels}
        return Parameter("b_sigma", coords, self.resolved(stated), unit, corners=_corners(len(unit)))

    def extrapolation(self, stated: Stated) -> tuple[float, float]:
        """The prior mean and sd of log sigma less the log sd of the rows, from columns whose range leaves out 0."""
        rows = self.strata[1]
        priors = self.resolved(stated)
        away = np.where((rows.min(axis=0) > 0) | (rows.max(axis=0) < 0), self.totals / self.n, 0)
        mean, sd = np.array([(one.mean, one.sd) for one in priors], dtype=float).T
        return -float(away @ mean), float(np.linalg.norm(away * sd))

    def cautions(self, stated: Stated, learns_sigma: bool) -> list[str]:
        notes = []
        if far := [self.X.labels[j] for j in np.flatnonzero(np.abs(self.totals) / self.n > FAR * self._sd)]:
            notes.append(
                f"In the residual sd, {listing(far)} lies over {FAR} sds from 0, where sigma applies. "
                "Centre the column, as with sigma(center(x)) in a formula."
            )
        return notes


def _candidate_sets(rows: Array) -> Iterator[NDArray[np.bool_]]:
    """Sets of these distinct rows that may be the levels or the cells of factors, however those were coded."""
    # A factor's columns have no more values than it has levels.
    coded = [column for column in rows.T if len(pd.unique(column)) <= rows.shape[1] + 1]
    marked = np.zeros(len(rows), dtype=bool)
    for column in coded:
        yield from (column == value for value in np.unique(column))
        # A reference level is what is left by a run of columns that never mark the same row.
        is_marked_here = column != 0
        starts_a_run = (marked & is_marked_here).any()
        marked = is_marked_here if starts_a_run else marked | is_marked_here
        yield ~marked
    if coded:
        cell, cells = distinct_rows(np.column_stack(coded))
        if len(cells) <= rows.shape[1] + 1:
            yield from (cell == i for i in range(len(cells)))


def _corners(columns: int) -> tuple[Corner, ...]:
    """Each stratum is in turn far more precise than the rest, and then the only one that is not."""
    # The first stratum has no coefficient, so all the others move instead.
    moves = STRATUM_REACH * np.vstack([np.eye(columns), np.ones(columns)])
    precise = [Corner(-move) for move in moves]
    imprecise = [Corner(move, float(np.exp(-STRATUM_REACH))) for move in moves]
    return (*precise, *imprecise)


def span(X: Array, intercept: bool = True) -> Array:
    """An orthonormal basis of the columns and the intercept."""
    columns = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)]) if intercept else X
    norms = np.linalg.norm(columns, axis=0)
    U, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return U[:, values > ROUNDING]
