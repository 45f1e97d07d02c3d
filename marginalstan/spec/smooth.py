"""A penalised spline, as a Pooled term."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from marginalstan.arguments import whole
from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Array, Index, dense, safe_inverse
from marginalstan.linalg.columns import Columns, Part, centred, summarise
from marginalstan.linalg.nesting import Grouping, factor_nest
from marginalstan.resources import require_memory
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.levels import Factor, as_factor, positions, spelling
from marginalstan.spec.matrix import Matrix, as_vector
from marginalstan.spec.parameters import State
from marginalstan.spec.priors import Scale
from marginalstan.spec.residuals import Column, Place, by_position
from marginalstan.spec.spline import Spline, candidates, fitted_spline
from marginalstan.spec.structure import Penalty
from marginalstan.spec.terms import NewInput, Pooled, Term

KNOTS = 10
"""The default number of knots. It is a choice that docs/residuals.md states, and it changes users' results."""
MOST_KNOTS = 1000
"""A chosen limit, which stops a mistyped k from exhausting the memory."""
SPANNED = 1e-7
"""A column that others explain to within this share of its length adds nothing to them."""


@dataclass(frozen=True, eq=False)
class Basis:
    """A spline's curves for each level, and then the straight lines of the levels that have their own."""

    spline: Spline
    levels: NDArray[Any] | None
    has_line: NDArray[np.bool_]

    @property
    def curves(self) -> int:
        return len(self.has_line) * (len(self.spline.knots) - 2)

    @property
    def is_kept(self) -> NDArray[np.bool_]:
        """Which columns it has, of those that it would have with a line for every level."""
        return np.append(np.ones(self.curves, dtype=bool), self.has_line)

    def columns(self, x: Array, by: Factor | None) -> Matrix:
        values = self.spline(x)
        count = len(self.spline.knots) - 2
        rows = np.arange(len(x))
        codes = np.zeros(len(x), dtype=np.intp)
        prefixes = [""]
        if self.levels is not None and by is not None:
            codes = positions(by.levels, self.levels)[by.codes]
            prefixes = [f"{spelling(v)}:" for v in self.levels]
            for i in np.flatnonzero(codes < 0)[:1]:
                level = spelling(by.levels[by.codes[i]])
                raise InputError(f"There is no curve for {level!r}, at {by_position(i)}, only {listing(self.levels)}.")
        X = np.zeros((len(x), self.curves + self.has_line.sum()))
        lined = self.has_line[codes]
        X[rows[:, None], codes[:, None] * count + np.arange(count)] = values[:, :-1]
        X[rows[lined], self.curves - 1 + np.cumsum(self.has_line)[codes[lined]]] = values[lined, -1]
        labels = [f"{prefix}{j + 1}" for prefix in prefixes for j in range(count)]
        return Matrix(X, labels + [f"{prefixes[i]}line" for i in np.flatnonzero(self.has_line)])

    def state(self) -> dict[str, NDArray[Any]]:
        """As vectors, for saving."""
        state = {name: values.ravel() for name, values in vars(self.spline).items()}
        return state | {"has_line": self.has_line.astype(float)}

    @classmethod
    def from_state(cls, state: Mapping[str, NDArray[Any]], levels: NDArray[Any] | None) -> "Basis":
        k = len(state["knots"])
        spline = Spline(state["knots"], *(state[name].reshape(k, k - 1) for name in ("values", "curvatures")))
        return cls(spline, levels, state["has_line"] > 0)


class Smooth(Pooled):
    """A curve in x whose smoothness is learned: a natural cubic spline, penalised by its second derivative.

    The curve averages 0 over the rows, so the model needs an intercept. Its straight part has a flat prior, and is left
    to the Fixed terms if they hold it. In `predict`, its new input is x, or the pair (x, by).

    Parameters
    ----------
    name : str
        The coefficients are the variable `name`, and their scale is `sd_<name>`.
    x : array_like
        One number a row.
    k : int, optional
        The number of knots, which bounds how wiggly the curve can be. They stand at evenly spaced quantiles of the
        distinct values of x. By default there are 10, or as many as there are values.
    by : array_like, optional
        Labels. Each level gets a curve of its own, and all share one scale.
    scale : prior or float, optional
        On the scale, which is the curve's typical distance from a straight line a priori, in the outcome's units.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> x = np.linspace(0, 6, 60)
    >>> y = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 60)
    >>> fit = ms.Model(y, [ms.Fixed("b", np.ones(60)), ms.Smooth("s_x", x)]).integrate(seed=1)
    >>> fit.predict({"b": [1, 1], "s_x": [1.6, 4.7]}, noise=False).mean(["chain", "draw"]).values.round()
    array([ 1., -1.])
    """

    prior_arguments = ("scale",)
    # A smooth's prior variance lies mostly in the smoothest curves, whatever the data show, so it is not used.
    shares_by_fitted_values = True
    basis: Basis
    by: Factor | None
    """Of the fitted rows, until the term is saved."""

    def __init__(
        self,
        name: str,
        x: ArrayLike | pd.Series,
        k: int | None = None,
        by: Column | None = None,
        scale: Scale | None = None,
    ) -> None:
        title = f"Smooth({name!r})"
        values, factor = _inputs(x, by, title)
        distinct = candidates(values) if len(values) else values
        count = max(min(KNOTS, len(distinct)), 3) if k is None else whole(k, f"k of {title}", 3, MOST_KNOTS)
        if len(distinct) < count:
            remedy = f"Set k={len(distinct)} or less" if len(distinct) > 2 else "Make it a plain term"
            raise InputError(f"{title} has {count} knots, but x has only {len(distinct)} distinct values. {remedy}.")
        curves = 1 if factor is None else len(factor.levels)
        require_memory(4 * len(values) * curves * count, f"{title}, with {curves:,} curves,", "Use a lower k.")
        spline = fitted_spline(values, np.quantile(distinct, np.linspace(0, 1, count)))
        basis = Basis(spline, None if factor is None else factor.levels, np.ones(curves, dtype=bool))
        self._start(name, basis.columns(values, factor), first_labelled(title, x=x, by=by))
        self._set(covariance=None, by=factor, mean=0.0)
        self._set_basis(basis, self.X)
        self._set_priors(scale=scale)

    def _set_basis(self, basis: Basis, X: Matrix) -> None:
        self._set(basis=basis, X=X, penalty=Penalty(np.eye(basis.curves, X.shape[1])) if basis.has_line.any() else None)

    def _set_priors(self, **priors: Any) -> None:
        if priors.get("mean", 0) != 0:
            raise InputError(f"The coefficients of {self!r} have the mean 0, which cannot be changed.")
        super()._set_priors(**priors)

    @property
    def note(self) -> str:
        knots = len(self.basis.spline.knots)
        return f"{self.X.shape[1]:,} coefficients, {knots} knots" + ", flat on its line" * bool(self.penalty)

    @property
    def kept_columns(self) -> NDArray[np.bool_]:
        return self.basis.is_kept

    def new_input(self, given: Any) -> NewInput:
        return super().new_input(given if isinstance(given, Matrix) else self.new_columns(given))

    def state(self) -> State:
        return {"penalty": None, "basis": self.basis.state(), "levels": self.basis.levels}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = cls.__new__(cls)
        term._start(name, X, None)
        term._set(by=None)
        term._set_priors(scale=None)
        term._set_basis(Basis.from_state(state["basis"], state["levels"]), term.X)
        return term

    def with_lines(self, kept: NDArray[np.bool_]) -> "Smooth":
        """With only some of the straight lines that it has."""
        other = copy.copy(self)
        has_line = self.basis.has_line.copy()
        has_line[self.basis.has_line] = kept
        columns = np.flatnonzero(np.append(np.ones(self.basis.curves), kept))
        X = Matrix(self.X.values[:, columns], [self.X.labels[j] for j in columns])
        other._set_basis(replace(self.basis, has_line=has_line), X)
        return other

    def new_columns(self, given: ArrayLike | tuple[ArrayLike, Column]) -> Matrix:
        paired = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
        if paired != (self.basis.levels is not None):
            raise InputError(f"The new input of {self!r} must be {'x alone' if paired else 'the pair (x, by)'}.")
        both: Any = given if paired else (given, None)
        return self.basis.columns(*_inputs(both[0], both[1], repr(self)))


def _inputs(x: ArrayLike, by: Column | None, title: str) -> tuple[Array, Factor | None]:
    values = as_vector(x, f"x of {title}")
    factor = None if by is None else as_factor(by, f"by of {title}")
    if factor is not None and len(factor.codes) != len(values):
        raise InputError(f"{title} has {len(values)} values of x, but {len(factor.codes)} of by. They must agree.")
    return values, factor


def _left_over(columns: Array, others: Array) -> Array:
    """What the others cannot explain of each column, as a share of its length."""
    unit = [X / np.where((norms := np.linalg.norm(X, axis=0)) > 0, norms, 1) for X in (columns, others)]
    return np.linalg.norm(unit[0] - unit[1] @ np.linalg.lstsq(unit[1], unit[0], rcond=1e-10)[0], axis=0)


def _check_levels(term: Smooth, by: Factor, place: Place) -> None:
    line = term.X.values[:, term.basis.curves :].sum(axis=1)
    flat = pd.Series(line).groupby(by.codes).nunique().to_numpy() < 2
    for i in np.flatnonzero(flat[by.codes])[:1]:
        raise InputError(
            f"In {term!r}, the level {spelling(by.levels[by.codes[i]])!r} (at {place(int(i))}) has one value of x, so "
            "it can have no curve. Merge it with another, or drop it. by is a factor, even if it holds numbers."
        )


def _is_a_line(column: Array, line: Array, level: Index) -> bool:
    """Whether, wherever it is not 0, the column is a straight line in x within each level. So are x:f and f itself."""
    rows = np.flatnonzero(column)
    codes = level[rows]
    values = column[rows]
    levels = Grouping(codes, int(level.max()) + 1, np.column_stack([np.ones(len(rows)), line[rows]]))
    Q = factor_nest([levels])[0].spread()
    return bool(np.linalg.norm(values - Q @ (Q.T @ values)) <= SPANNED * np.linalg.norm(values))


def _warn_of_aliased_lines(term: Smooth, dropped: Array, holders: Array, known: list[Part], labels: list[str]) -> None:
    """A line that passes to other lines in x is only written elsewhere. One that passes to other variables is lost.

    `holders` has the columns of the R factor for `known`, then for the lines that are kept. `dropped` has the rest.
    """
    n = term.X.shape[0]
    lengths = np.linalg.norm(holders, axis=0)
    shares = np.linalg.lstsq(holders * safe_inverse(lengths), dropped / np.linalg.norm(dropped, axis=0), rcond=1e-10)[0]
    used = np.flatnonzero((np.abs(shares[: len(labels)]) > SPANNED).any(axis=1))
    line = term.X.values[:, term.basis.curves :].sum(axis=1)
    level = np.zeros(n, dtype=np.intp) if term.by is None else term.by.codes
    columns = [(part.values, j) for part in known for j in range(part.width)]
    foreign = []
    for i in used:
        values, j = columns[i]
        if not _is_a_line(np.asarray(dense(values[:, j : j + 1]), dtype=float)[:, 0], line, level):
            foreign.append(i)
    if foreign and (_left_over(dropped, np.delete(holders, foreign, axis=1)) > SPANNED).any():
        warn(
            f"The straight line of {term!r} is collinear with {listing(labels[i] for i in foreign)}, and was left to "
            "them. The data cannot tell these trends apart, so the slope of each is arbitrary. Predictions for rows "
            "like these are not affected. To read the trends, drop a redundant term."
        )


def _identified(term: Smooth, known: list[Part], labels: list[str], groups: list[Factor], place: Place) -> Smooth:
    n, k = term.X.shape
    by = term.by
    curves = term.basis.curves
    if by is not None and term.basis.has_line.all():
        _check_levels(term, by, place)
    indicators = [] if by is None else [Part(np.eye(len(by.levels))[by.codes])]
    R = Columns([*known, Part(term.X.values), *indicators], n).r_factor()[0]
    others, own, levels = np.split(R, np.cumsum([sum(part.width for part in known), k]), axis=1)
    if (_left_over(own, others) < SPANNED).all():
        raise InputError(
            f"The other terms already span every curve of {term!r}, so the data say nothing of it. "
            "Remove the factor or basis of the same variable, or remove this one."
        )
    unmoved = by is not None and not any(np.array_equal(g.codes, by.codes) for g in groups)
    if unmoved and (_left_over(levels, others) > SPANNED).any():
        warn(
            f"Each curve of {term!r} averages 0, and no other term gives its levels their own means. "
            "Add the factor too, as in f + s(x, by=f)."
        )
    kept = np.zeros(k - curves, dtype=bool)
    for j in reversed(range(len(kept))):  # so that the first level is the reference
        kept[j] = _left_over(own[:, curves + j, None], np.hstack([others, own[:, curves:][:, kept]]))[0] > SPANNED
    if kept.all():
        return term
    lines = own[:, curves:]
    _warn_of_aliased_lines(term, lines[:, ~kept], np.hstack([others, lines[:, kept]]), known, labels)
    return term.with_lines(kept)


def identified(terms: Sequence[Term], place: Place = by_position) -> tuple[Term, ...]:
    """The terms, with each smooth less those straight lines that the Fixed terms or an earlier smooth hold."""
    if not any(isinstance(term, Smooth) for term in terms):
        return tuple(terms)
    if all(isinstance(term, Smooth) for term in terms):
        warn("A smooth averages 0 over the rows, and no term takes up the outcome's mean. Add an intercept.")
    known = [Part(np.ones((terms[0].X.shape[0], 1)))]
    result = list(terms)
    labels = ["Intercept"]
    for term in terms:
        if not term.scales:
            summary = summarise(term.X.values)
            known.append(centred(term.X.values, summary.mean, summary.sd))
            labels += [label if isinstance(label, str) else f"{term.name}[{label}]" for label in term.X.labels]
    groups = [term.groups for term in terms if term.groups is not None]
    # A curve for all rows keeps its line, whichever comes first, and curves by level then depart from it.
    for i in sorted(range(len(terms)), key=lambda i: getattr(terms[i], "by", None) is not None):
        if isinstance(term := terms[i], Smooth):
            result[i] = smooth = _identified(term, known, labels, groups, place)
            if smooth.basis.has_line.any():
                known.append(Part(smooth.X.values[:, smooth.basis.curves :]))
                labels += [f"{smooth.name}[{label}]" for label in smooth.X.labels[smooth.basis.curves :]]
    return tuple(result)
