"""A penalised spline, as a Pooled term."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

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
from marginalstan.spec.residuals import ColumnLike
from marginalstan.spec.row_error import Place, by_position
from marginalstan.spec.shapes import SPANNED, Shape, fitted_shape, saved_shape, smoothed_values
from marginalstan.spec.structure import Penalty
from marginalstan.spec.terms import MatrixLike, NewInput, Pooled, Term

ROUNDING = 1e-10
"""A singular value or a range under this share of the largest counts as 0. It lies between the rounding of a double and
SPANNED, by factors of a million and a thousand, so neither is mistaken for the other."""
_BY_IS_A_FACTOR = "by is a factor, even if it holds numbers. For a coefficient of z that varies with x, write z:s(x)."
_BASIS_CALL = re.compile(r"(?:bs|cr|cs|ns|poly)\([^:]*\)(?=\[\d+\]$)")
"""The call in the label of a column of a fixed basis in one variable."""


@dataclass(frozen=True, eq=False)
class Basis:
    """A shape's curves for each level, and then those of each level's straight lines that no other term holds."""

    shape: Shape
    levels: NDArray[Any] | None
    has_line: NDArray[np.bool_]
    """For each level in turn, whether it has each of `lines`."""
    is_coefficient: bool = False
    """Whether the curve multiplies a variable. It then has a constant of its own, which counts among its lines."""

    @property
    def lines(self) -> tuple[str, ...]:
        return (*self.shape.lines, "constant") if self.is_coefficient else self.shape.lines

    @property
    def _prefixes(self) -> list[str]:
        return [""] if self.levels is None else [f"{spelling(level)}:" for level in self.levels]

    @property
    def curves(self) -> int:
        return len(self._prefixes) * self.shape.curves

    @property
    def is_kept(self) -> NDArray[np.bool_]:
        """Which columns it has, of those that it would have with every line."""
        return np.append(np.ones(self.curves, dtype=bool), self.has_line)

    def with_every_line(self) -> "Basis":
        return replace(self, has_line=np.ones(len(self._prefixes) * len(self.lines), dtype=bool))

    def columns(self, x: Array, by: Factor | None, times: Array | None = None) -> Matrix:
        values = self.shape(x)
        if times is not None:
            values = np.column_stack([values, np.ones(len(x))]) * times[:, None]
        codes = np.zeros(len(x), dtype=np.intp)
        if self.levels is not None and by is not None:
            codes = positions(by.levels, self.levels)[by.codes]
            is_unknown = codes < 0
            if is_unknown.any():
                i = int(is_unknown.argmax())
                level = spelling(by.levels[by.codes[i]])
                raise InputError(f"There is no curve for {level!r}, at {by_position(i)}, only {listing(self.levels)}.")
        count = self.shape.curves
        lines = len(self.lines)
        rows = np.arange(len(x))[:, None]
        X = np.zeros((len(x), len(self.is_kept)))
        X[rows, codes[:, None] * count + np.arange(count)] = values[:, :count]
        X[rows, self.curves + codes[:, None] * lines + np.arange(lines)] = values[:, count:]
        labels = [f"{prefix}{j + 1}" for prefix in self._prefixes for j in range(count)]
        labels += [f"{prefix}{line}" for prefix in self._prefixes for line in self.lines]
        return Matrix(X.compress(self.is_kept, axis=1), [labels[j] for j in np.flatnonzero(self.is_kept)])

    def state(self) -> dict[str, NDArray[Any]]:
        """As vectors, for saving."""
        state = self.shape.state() | {"has_line": self.has_line.astype(float)}
        return state | ({"is_coefficient": np.ones(1)} if self.is_coefficient else {})

    @classmethod
    def from_state(cls, state: Mapping[str, NDArray[Any]], levels: NDArray[Any] | None) -> "Basis":
        return cls(saved_shape(state), levels, state["has_line"] > 0, "is_coefficient" in state)


class Smooth(Pooled):
    """A curve in x whose smoothness is learned, or a surface. Its squared second derivatives are penalised.

    The curve averages 0 over the rows, so the model needs an intercept. Its straight part has a flat prior, and is left
    to the Fixed terms if they hold it. In `predict`, its new input is x, or a tuple of x, `by` and `times`, less
    any that the term lacks.

    Parameters
    ----------
    name : str
        The coefficients are the variable `name`, and their scale is `sd_<name>`.
    x : array_like
        One number a row, for a natural cubic spline. Two columns in the same units give a thin plate surface.
    k : int, optional
        The number of knots, which bounds how wiggly the curve can be. They stand at evenly spaced quantiles of the
        distinct values of x. By default there are 10, or as many as there are values. A cycle has (k - 1) // 2
        harmonics, and a surface has k functions, by default 30.
    by : array_like, optional
        Labels. Each level gets a curve of its own, and all share one scale.
    scale : prior or float, optional
        On the scale, which is the curve's typical distance from a straight line a priori, in the outcome's units.
    period : float, optional
        It makes the curve repeat, with this period in the units of x. Such a curve has no straight part.
    times : array_like, optional
        A number for each row, of which the curve is the coefficient. Its average is then learned, with a flat prior.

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
    is_basis = True
    basis: Basis
    by: Factor | None
    """Of the fitted rows, until the term is saved."""

    def __init__(
        self,
        name: str,
        x: MatrixLike,
        k: int | None = None,
        by: ColumnLike | None = None,
        scale: Scale | None = None,
        *,
        period: float | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        title = f"Smooth({name!r})"
        values, factor, multiplier = _inputs(x, by, times, title)
        shape = fitted_shape(values, k, period, title)
        if multiplier is not None and not multiplier.any():
            raise InputError(f"{title} is the coefficient of a variable that is 0 in every row. Leave it out.")
        levels = None if factor is None else factor.levels
        basis = Basis(shape, levels, np.zeros(0, dtype=bool), times is not None).with_every_line()
        what = title if levels is None else f"{title}, with {len(levels):,} curves,"
        remedy = "Use a lower k." if levels is None else f"Use a lower k. {_BY_IS_A_FACTOR}"
        # Five curves on 20,000 rows held 2.1 copies of their columns while they were made.
        require_memory(3 * len(values) * len(basis.is_kept), what, remedy)
        self._start(name, basis.columns(values, factor, multiplier), first_labelled(title, x=x, by=by, times=times))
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
        flat = ", flat on its line" * bool(self.penalty)
        return f"{self.X.shape[1]:,} coefficients, {self.basis.shape.note}{flat}"

    @property
    def kept_columns(self) -> NDArray[np.bool_]:
        return self.basis.is_kept

    def take(self, rows: Index) -> Self:
        other = super().take(rows)
        if self.by is not None:
            other._set(by=Factor(self.by.codes[rows], self.by.levels))
        return other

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

    def new_columns(self, given: Any) -> Matrix:
        needed = ["x"] + ["by"] * (self.basis.levels is not None) + ["times"] * self.basis.is_coefficient
        is_several = isinstance(given, tuple) and len(given) in (2, 3) and not np.isscalar(given[0])
        parts = given if is_several else (given,)
        if len(parts) != len(needed):
            form = (
                "x alone"
                if len(needed) == 1
                else f"the {'pair' if len(needed) == 2 else 'tuple'} ({', '.join(needed)})"
            )
            raise InputError(f"The new input of {self!r} must be {form}.")
        named = dict(zip(needed, parts, strict=True))
        checked = _inputs(named["x"], named.get("by"), named.get("times"), repr(self), self.basis.shape)
        return self.basis.columns(*checked)


def _inputs(
    x: MatrixLike, by: ColumnLike | None, times: ArrayLike | None, title: str, like: Shape | None = None
) -> tuple[Array, Factor | None, Array | None]:
    values = smoothed_values(x, title, like)
    factor = None if by is None else as_factor(by, f"by of {title}")
    multiplier = None if times is None else as_vector(times, f"times of {title}")
    for name, other in (("by", None if factor is None else factor.codes), ("times", multiplier)):
        if other is not None and len(other) != len(values):
            raise InputError(f"{title} has {len(values)} values of x, but {len(other)} of {name}. They must agree.")
    return values, factor, multiplier


def _of_unit_length(columns: Array) -> Array:
    """A column of zeros stays as it is."""
    return columns * safe_inverse(np.linalg.norm(columns, axis=0))


def _left_over(columns: Array, others: Array) -> Array:
    """What the others cannot explain of each column, as a share of its length."""
    columns = _of_unit_length(columns)
    others = _of_unit_length(others)
    coefficients = np.linalg.lstsq(others, columns, rcond=ROUNDING)[0]
    return np.linalg.norm(columns - others @ coefficients, axis=0)


def _check_levels(term: Smooth, by: Factor, place: Place) -> None:
    # The sum of a row's columns is some function of x, which is constant only in a level that has one value of x.
    sums = pd.Series(term.X.values.sum(axis=1)).groupby(by.codes)
    flat = (sums.max() - sums.min()).to_numpy() < ROUNDING * np.abs(term.X.values).max()
    is_in_flat_level = flat[by.codes]
    if is_in_flat_level.any():
        i = int(is_in_flat_level.argmax())
        raise InputError(
            f"In {term!r}, the level {spelling(by.levels[by.codes[i]])!r} (at {place(i)}) has one value of x, so "
            f"it can have no curve. Merge it with another, or drop it. {_BY_IS_A_FACTOR}"
        )
    if by.levels.dtype.kind == "f" and (by.levels % 1).any():
        warn(f"{term!r} has a curve for each of {listing(by.levels)}, since {_BY_IS_A_FACTOR}")


def _is_a_line(column: Array, lines: Array, level: Index) -> bool:
    """Whether, wherever it is not 0, the column is a straight line in x within each level. So are x:f and f itself."""
    rows = np.flatnonzero(column)
    codes = level[rows]
    values = column[rows]
    levels = Grouping(codes, int(level.max()) + 1, np.column_stack([np.ones(len(rows)), lines[rows]]))
    Q = factor_nest([levels])[0].spread()
    return bool(np.linalg.norm(values - Q @ (Q.T @ values)) <= SPANNED * np.linalg.norm(values))


def _warn_of_aliased_lines(term: Smooth, dropped: Array, holders: Array, known: list[Part], labels: list[str]) -> None:
    """A line that passes to other lines in x is only written elsewhere. One that passes to other variables is lost.

    `holders` has the columns of the R factor for `known`, then for the lines that are kept. `dropped` has the rest.
    """
    n = term.X.shape[0]
    shares = np.linalg.lstsq(_of_unit_length(holders), _of_unit_length(dropped), rcond=ROUNDING)[0]
    used = np.flatnonzero((np.abs(shares[: len(labels)]) > SPANNED).any(axis=1))
    count = len(term.basis.lines)
    which_line = np.flatnonzero(term.basis.has_line) % count
    lines = term.X.values[:, term.basis.curves :] @ np.eye(count)[which_line]
    level = np.zeros(n, dtype=np.intp) if term.by is None else term.by.codes
    columns = [(part.values, j) for part in known for j in range(part.width)]
    foreign = []
    for i in used:
        values, j = columns[i]
        if not _is_a_line(np.asarray(dense(values[:, j : j + 1]), dtype=float)[:, 0], lines, level):
            foreign.append(i)
    # A basis in x itself, such as bs(x), holds the line with no help from another variable.
    calls = {match and match[0] for match in (_BASIS_CALL.match(labels[i]) for i in foreign)}
    are_one_basis = len(calls) == 1 and None not in calls
    intercept_and_foreign = holders[:, np.array([0, *foreign])]
    if are_one_basis and (_left_over(dropped, intercept_and_foreign) < SPANNED).all():
        return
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
    lacks_group_term = by is not None and not any(np.array_equal(g.codes, by.codes) for g in groups)
    if lacks_group_term and not term.basis.is_coefficient and (_left_over(levels, others) > SPANNED).any():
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
    if all(isinstance(term, Smooth) and not term.basis.is_coefficient for term in terms):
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
            smooth = _identified(term, known, labels, groups, place)
            result[i] = smooth
            if smooth.basis.has_line.any():
                known.append(Part(smooth.X.values[:, smooth.basis.curves :]))
                labels += [f"{smooth.name}[{label}]" for label in smooth.X.labels[smooth.basis.curves :]]
    return tuple(result)
