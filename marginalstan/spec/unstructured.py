"""Residuals with any covariance over a few visits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing
from marginalstan.linalg.arrays import Array, Index, r_factor_of_gram
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.products import Pairs
from marginalstan.linalg.stacked import inverse_triangle, triangle_index
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.levels import Factor, as_factor, positions, spelling
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import Parameter, State, Stated
from marginalstan.spec.priors import LKJ, Normal
from marginalstan.spec.residuals import (
    TYPICAL_CORRELATION,
    ColumnLike,
    Correlation,
    checked_groups,
    distinct_rows,
    example_rows,
    factor_state,
    groups_by_size,
    repeat_error,
    saved_factor,
    symmetric_form,
)
from marginalstan.spec.row_error import Place
from marginalstan.spec.sigma import Sigma, span

MOST_VISITS = 50
"""Our convention, at which there are 1,225 correlations. It must stay under 64: a visit is a bit of an integer."""
BATCH = 4096
"""This many matrices are inverted together, so that they stay in the cache. With six visits, half as many took 1.5
times as long, and four times as many gained under 10%."""
FEWEST_NODES = 16
"""In a batch, however many patterns there are. With 12 visits and 1,900 patterns, half as many took 1.3 times as long,
and twice as many gained under 10%."""


@dataclass(frozen=True, eq=False)
class VisitPatterns:
    """The groups that have one number of visits."""

    rows: Index
    """(group, visit seen)."""
    pattern: Index
    """By group."""
    visits: Index
    """(visit seen, pattern), as cells."""
    counts: Index


def cell_correlations(value: Array, cells: int) -> Array:
    """(node, cell, cell), from `cor_sigma` as (node, element). Each arm's matrix is a block on the diagonal."""
    visits = value.shape[1] // cells
    arms = cells // visits
    blocks = value.reshape(len(value), arms, visits, 1, visits)
    return (blocks * np.eye(arms)[:, None, :, None]).reshape(len(value), cells, cells)


def _name(column: object, default: str) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) else default


class Unstructured(Correlation):
    """Residuals with any covariance over the visits within a group, some of which may be missed.

    The first visit's sd is `sigma`, another's is `sigma` exp(`b_sigma`), and their correlations are `cor_sigma`.

    Parameters
    ----------
    visit : array_like
        Each row's visit, as a label. A categorical keeps its order.
    groups : array_like
        Each row's subject.
    correlation : LKJ, optional
        The prior on `cor_sigma`, by default LKJ(1).
    prior : Normal or list of Normal, optional
        On `b_sigma`, for all visits after the first or for each. By default it is Normal(0, 2).
    by : array_like, optional
        Each row's arm, which is the same throughout a group. Each arm then has a covariance of its own: `cor_sigma`
        gains a first dimension, and `b_sigma` has an entry for each visit in each arm, but the first.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> subject, week = np.divmod(np.arange(60), 3)
    >>> y = np.random.default_rng(0).normal(size=60)
    >>> model = ms.Model(y, [ms.Fixed("b", np.eye(3)[week])], residuals=[ms.Unstructured(week, subject)])
    >>> "cor_sigma" in repr(model)
    True
    """

    parameter_name = "cor_sigma"
    learns_sds = True
    visit: Factor
    by: Factor | None
    position: Index
    """Each row's cell, which is its visit within its arm. The cells are numbered arm by arm."""
    by_label: str
    label: str
    """What the visits are called."""
    sd_prior: Normal | Sequence[Normal | None] | None

    def __init__(
        self,
        visit: ColumnLike,
        groups: ColumnLike,
        correlation: LKJ | None = None,
        prior: Normal | Sequence[Normal | None] | None = None,
        *,
        by: ColumnLike | None = None,
    ) -> None:
        factor = as_factor(visit, "The visit of Unstructured")
        n = len(factor.codes)
        labelled = first_labelled("Unstructured", visit=visit, groups=groups, by=by)
        groups = checked_groups(groups, n, "Unstructured", "visit")
        arm = None if by is None else as_factor(by, "by of Unstructured")
        if arm is not None and len(arm.codes) != n:
            raise InputError(f"Unstructured has {n} visits, but {len(arm.codes)} labels in by. They must agree.")
        cell = factor.codes if arm is None else arm.codes * len(factor.levels) + factor.codes
        labels = {"label": _name(visit, "visit"), "by_label": _name(by, "by")}
        self._start(n, labelled, visit=factor, by=arm, position=cell, groups=groups, sd_prior=prior, **labels)
        self._state_prior(correlation)

    def state(self) -> State:
        state = factor_state("visit", self.visit) | factor_state("groups", self.groups)
        return state if self.by is None else state | factor_state("by", self.by)

    @classmethod
    def from_state(cls, state: State) -> Self:
        by = saved_factor("by", state) if "by" in state else None
        return cls(saved_factor("visit", state), saved_factor("groups", state), by=by)

    @property
    def _arms(self) -> int:
        return 1 if self.by is None else len(self.by.levels)

    @property
    def _cells(self) -> int:
        return self._arms * len(self.visit.levels)

    def with_sds(self, stated: Sigma | None) -> Sigma:
        """The residual sd by cell, and by the stated columns too. If those span the cells, they stand alone."""
        arms = {} if self.by is None else {self.by_label: self.by}
        factors = {} if stated is None else stated.factors
        return self._sd_columns(stated).made_from({self.label: self.visit, **arms, **factors})

    def _sd_columns(self, stated: Sigma | None) -> Sigma:
        visits = [spelling(level) for level in self.visit.levels]
        labels = [f"C({self.label})[T.{visit}]" for visit in visits[1:]]
        if self.by is not None:
            arms = [f"C({self.by_label})[{spelling(level)}]" for level in self.by.levels]
            labels = [f"C({self.label})[{visit}]:{arm}" for arm in arms for visit in visits][1:]
        own = Sigma.implying(len(labels), Matrix(np.eye(self._cells)[self.position, 1:], labels), self.sd_prior)
        if stated is None:
            return own
        both = np.hstack([own.X.values, stated.X.values])
        rows = distinct_rows(both)[1]
        if span(rows).shape[1] > span(rows[:, len(labels) :]).shape[1]:
            priors = own.checked_prior(own.stated) + stated.checked_prior(stated.stated)
            return Sigma.implying(len(labels), Matrix(both, labels + stated.X.labels), priors)
        if self.sd_prior is not None:
            raise InputError("The columns of Sigma already give each visit an sd, so state the prior in Sigma alone.")
        return stated

    @cached_property
    def _order(self) -> Index:
        return np.argsort(self.groups.codes * len(self.visit.levels) + self.visit.codes, kind="stable")

    @cached_property
    def patterns(self) -> list[VisitPatterns]:
        patterns = []
        for rows in groups_by_size(self.groups.codes, self._order):
            visit_bits = (1 << self.visit.codes[rows]).sum(axis=1)  # one integer for each group's set of visits
            set_of_visits = np.unique(visit_bits, return_inverse=True)[1]
            arm = self.position[rows[:, 0]] // len(self.visit.levels)
            _, example, pattern, counts = np.unique(
                set_of_visits * self._arms + arm, return_index=True, return_inverse=True, return_counts=True
            )
            patterns.append(VisitPatterns(rows, pattern, self.position[rows[example]].T, counts))
        return patterns

    def check(self, place: Place) -> None:
        codes = self.visit.codes
        levels = self.visit.levels
        order = self._order
        if not 2 <= len(levels) <= MOST_VISITS:
            raise InputError(
                f"An unstructured covariance takes from 2 to {MOST_VISITS} visits, but {self.label!r} has "
                f"{len(levels):,}. For times that vary between subjects, use ar1(time | g)."
            )
        if self.by is not None:
            self._check_one_arm_a_group(self.by, place)
        repeats = np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(self.groups.codes[order]) == 0))
        if len(repeats):
            i = repeats[0]
            raise repeat_error("visit", levels[codes[order[i]]], self.groups, order[i : i + 2], place, len(repeats) - 1)
        together = np.zeros((self._cells, len(levels)), dtype=bool)
        for some in self.patterns:
            together[some.visits[:, None], some.visits % len(levels)] = True
        if not together.all():
            cell, b = np.argwhere(~together)[0]
            arm, a = divmod(cell, len(levels))
            one, other = (f"{spelling(levels[v])!r} (first at {place(int(np.argmax(codes == v)))})" for v in (a, b))
            among = "" if self.by is None else f" whose {self.by_label} is {spelling(self.by.levels[arm])!r}"
            lack = f"both the visits {one} and {other}, so nothing shows their correlation"
            if a == b:
                lack = f"the visit {one}, so nothing shows its spread"
            remedy = "use ar1(time | g)" if self.by is None else "leave out by="
            raise InputError(f"No group{among} has {lack}. Merge or drop a visit, or {remedy}.")

    def _check_one_arm_a_group(self, by: Factor, place: Place) -> None:
        order = self._order
        changes = (np.diff(by.codes[order]) != 0) & (np.diff(self.groups.codes[order]) == 0)
        if changes.any():
            i = changes.argmax()
            group = spelling(self.groups.levels[self.groups.codes[order[i]]])
            one, other = (f"{spelling(by.levels[by.codes[row]])!r} at {place(int(row))}" for row in order[i : i + 2])
            raise InputError(
                f"In the group {group!r}, {self.by_label} is {one} and {other}, but a group has one covariance. If the "
                f"labels are reused in each arm, write us({self.label} | {self.by_label}:g, by={self.by_label})."
            )

    def checked_prior(self, prior: object) -> LKJ:
        if not isinstance(prior, LKJ):
            raise InputError(f"The prior on cor_sigma must be LKJ(eta), not {prior!r}.")
        return prior

    def resolved(self, stated: Stated) -> LKJ:
        return stated if isinstance(stated, LKJ) else LKJ(1)

    def parameter(self, stated: Stated) -> Parameter:
        levels = self.visit.levels
        arms = {} if self.by is None else {"sigma_by": self.by.levels}
        return Parameter("cor_sigma", arms | {"sigma_visit": levels, "sigma_visit2": levels}, self.resolved(stated))

    @cached_property
    def pairs(self) -> Pairs:
        parts = []
        start = 0
        for some in self.patterns:
            size, count = some.visits.shape
            kind = some.pattern[:, None] + (start + count * triangle_index(size).ravel())
            parts.append(Pairs.within_groups(some.rows, kind))
            start += count * size * (size + 1) // 2
        return Pairs.joined(parts)

    def weights(self, value: Array) -> tuple[Array, Array]:
        nodes = len(value)
        visits = len(self.visit.levels)
        R = np.ascontiguousarray(value.T)  # the flattened correlation matrices, as (entry, node)
        w = np.empty((self.pairs.kinds, nodes))
        log_det = np.zeros(nodes)
        start = 0
        for some in self.patterns:
            # Each of `count` patterns of `size` visits takes the inverse of its own submatrix of R.
            size, count = some.visits.shape
            entries = some.visits[:, None] * visits + some.visits % visits
            triangle = size * (size + 1) // 2
            stop = start + count * triangle
            inverses = w[start:stop].reshape(triangle, count, nodes)  # a view
            for chunk in chunks(nodes, count, BATCH, least=FEWEST_NODES):
                inverses[..., chunk], determinant = inverse_triangle(R[:, chunk][entries])
                log_det[chunk] += some.counts @ np.log(determinant)
            start = stop
        return w, log_det

    def like(self, position: Index, groups: Factor) -> Self:
        arm, visit = np.divmod(position, len(self.visit.levels))
        by = None if self.by is None else Factor(arm, self.by.levels)
        return type(self)(Factor(visit, self.visit.levels), groups, by=by)

    def matched(self, new: Self) -> Self:
        if (new.by is None) != (self.by is None):
            raise InputError(
                f"The new Unstructured must {'have' if new.by is None else 'not have'} by=, as when fitted."
            )
        cell = _fitted_codes(new.visit, self.visit, "visit")
        if new.by is not None and self.by is not None:
            cell = cell + _fitted_codes(new.by, self.by, "arm") * len(self.visit.levels)
        return self.like(cell, new.groups)

    def _matrices(self, value: Array) -> Array:
        return cell_correlations(value, self._cells)

    def _by_pattern(self) -> Iterator[tuple[Index, Index]]:
        """Each pattern's visits, and its rows as (group, visit seen)."""
        for some in self.patterns:
            rows = np.split(some.rows[np.argsort(some.pattern)], np.cumsum(some.counts)[:-1])
            yield from zip(some.visits.T, rows, strict=True)

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        used, codes = np.unique(self.groups.codes, return_inverse=True)
        every = rng.standard_normal((len(value), len(used), self._cells))
        return (every @ r_factor_of_gram(self._matrices(value)))[:, codes, self.position].T

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        R = self._matrices(value)
        white = np.empty(values.shape)
        log_det = np.empty(values.shape[:2])
        for visits, rows in self._by_pattern():
            L = np.linalg.cholesky(R[:, None, visits[:, None], visits])
            white[:, rows] = np.linalg.inv(L) @ values[:, rows]
            log_det[:, rows] = 2 * np.log(L.diagonal(axis1=2, axis2=3))
        return white, log_det

    def neighbours(self, position: Index, codes: Index) -> tuple[Index, NDArray[np.bool_]]:
        k = self._cells
        repeats = np.isin(codes * k + position, self.groups.codes * k + self.position)
        return np.flatnonzero(np.isin(self.groups.codes, codes[~repeats])), repeats

    def given(self, residuals: Array, position: Index, codes: Index, value: Array) -> tuple[Array, Array]:
        # Regress a new visit n on the visits o that its group has: the slopes are R_oo⁻¹ R_on.
        R = self._matrices(value)
        mean = np.empty((len(codes), len(value)))
        variance = np.empty((len(codes), len(value)))
        for visits, rows in self._by_pattern():
            group = pd.Index(self.groups.codes[rows[:, 0]]).get_indexer(codes)
            new = np.flatnonzero(group >= 0)
            slopes = np.linalg.solve(R[:, visits[:, None], visits], R[:, visits])
            mean[new] = np.einsum("san,nas->ns", slopes[..., position[new]], residuals[rows[group[new]]])
            variance[new] = 1 - np.einsum("sak,sak->ks", slopes, R[:, visits])[position[new]]
        return mean, variance

    def derivatives(
        self, priors: Mapping[str, Stated], rows: Index | slice, probes: Array, rng: np.random.Generator
    ) -> tuple[Array, list[tuple[str, Array]]]:
        count = self._cells
        visit = self.position[rows]
        present, group = np.unique(self.groups.codes[rows], return_inverse=True)
        totals = np.zeros((count, len(present), probes.shape[1]))
        totals[visit, group] = probes
        # The correlations differ at random, since equal ones would be a special case.
        upper = np.triu(rng.uniform(0.5, 1, (count, count)) * TYPICAL_CORRELATION, 1)
        correlated = np.tensordot(np.eye(count) + upper + upper.T, totals, 1)[visit, group]
        visits = len(self.visit.levels)
        in_one_arm = [(a, b) for a in range(count) for b in range(a - a % visits, a)]
        forms = [("cor_sigma", symmetric_form(totals[a], totals[b])) for a, b in in_one_arm]
        return correlated, forms

    @property
    def stan_branch(self) -> str:
        return "us"

    def stan_context(self, priors: Mapping[str, Stated]) -> dict[str, Any]:
        return {"by_arm": self.by is not None}

    def _stan_patterns(self) -> tuple[dict[str, Any], Index, Index]:
        """The patterns as Stan data, each group's pattern, and each row's group. Groups go in order of pattern."""
        group = np.unique(self.groups.codes, return_inverse=True)[1]
        visits = len(self.visit.levels)
        seen = np.zeros((group.max() + 1, self._cells))
        seen[group, self.position] = 1
        patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
        by_arm = patterns.reshape(len(patterns), self._arms, visits)
        data = {"patterns_": len(patterns), "visits_": visits, "seen_": by_arm.sum(axis=1)}
        if self.by is not None:
            data |= {"arms_": self._arms, "arm_": by_arm.any(axis=2).argmax(axis=1) + 1}
        order = np.argsort(pattern.ravel(), kind="stable")
        return data, pattern.ravel()[order], np.argsort(order)[group]

    def marginal_stan_data(self, pairs: Pairs) -> dict[str, Any]:
        i, j = example_rows(pairs)
        data, pattern, group = self._stan_patterns()
        visit = self.visit.codes
        count = len(self.visit.levels)
        place = (pattern[group[i]] * count + visit[i]) * count + visit[j]
        return data | {"groups_": np.bincount(pattern), "place_": place + 1}

    def full_stan_data(self) -> dict[str, Any]:
        data, pattern, group = self._stan_patterns()
        row = np.full((len(pattern), len(self.visit.levels)), self.n)
        row[group, self.visit.codes] = np.arange(self.n)
        return data | {"ends_": np.append(0, np.cumsum(np.bincount(pattern))), "row_": row.ravel() + 1}


def _fitted_codes(new: Factor, fitted: Factor, what: str) -> Index:
    where = positions(new.levels, fitted.levels)
    if (where < 0).any():
        raise InputError(
            f"The fit has no {what} {listing(new.levels[where < 0])}, only {listing(fitted.levels)}, so "
            "the noise there is unknown. Set noise=False to predict the mean."
        )
    return where[new.codes]
