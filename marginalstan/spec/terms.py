"""What every term has, and the three kinds that the others build on. A term checks its input once, and is immutable.

docs/development.md shows how to add a term.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import FrozenInstanceError
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.counts import Counts
from marginalstan.spec.alignment import first_labelled, index_of
from marginalstan.spec.levels import Factor, as_factor, positions
from marginalstan.spec.matrix import Matrix, as_matrix, warn_of_missing_code
from marginalstan.spec.parameters import Interval, Positive, State, Stated, Values, typical_values
from marginalstan.spec.priors import LKJ, Flat, Normal, Scale, checked_scale, is_number, is_scalar_normal
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.structure import (
    SPARSE_EFFECTS,
    Covariance,
    KnownCovariance,
    Penalty,
    SparsePrecision,
    Unseen,
    as_penalty,
    column_covariance,
    level_covariance,
    root_of_precision,
    saved_covariance,
)
from marginalstan.spec.variants import like_fitted

MatrixLike: TypeAlias = ArrayLike | pd.DataFrame | sparse.sparray | sparse.spmatrix | Matrix

FAR = 20
"""A column whose mean lies this many sds from 0 is far from it. It is part of the released default prior of varying
intercepts, which docs/models.md states."""
_NOT_NORMAL = (
    "cannot be integrated out: it must be Normal(mean, sd) or Flat(). "
    "To learn how widely coefficients spread, put them in a Pooled term."
)


class NewInput(NamedTuple):
    """What a term needs of the rows that are to be predicted."""

    X: Any
    groups: Factor | None = None
    """A level whose label is not among the fitted ones is unseen."""
    places: Any = None
    """Whatever else `Term.unseen` needs to know of the levels, such as their coordinates."""
    unseen_columns: Matrix | None = None
    """Without groups: the columns of coefficients that the fit lacks, which are independent and normal(0, sd²)."""


KINDS: dict[str, type["Term"]] = {}
"""Every class of term, by the name under which it is saved."""


class Term:
    """All that the rest of the package knows of a term. The defaults are those of a term that lacks the thing.

    Without `groups`, the term adds X b to the rows, and b is normal(mean, sd² K). With them, each level has an effect
    for each column of X, and the effects of two levels covary by K times the covariance of one level's effects.
    K is the identity, or `covariance`, or is given by `root` for each value of the `declared` parameters.
    """

    name: str
    X: Matrix
    groups: Factor | None = None
    prior: tuple[Normal | Flat | None, ...] = ()
    """One for each column, if the coefficients have no scale to learn."""
    scales: tuple[Scale | None, ...] = ()
    """Otherwise the prior of the one scale, or with groups that of each column's."""
    correlation: LKJ | None = None
    mean: float | Normal | Flat = 0.0
    covariance: KnownCovariance | None = None
    penalty: Penalty | None = None
    declared: Mapping[str, Positive | Interval] = {}
    """The parameters of K. In the posterior, each has the term's name after its own."""
    stated: Mapping[str, Stated] = {}
    """Their priors."""
    prior_arguments: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold its other priors."""
    is_group_effect: ClassVar[bool] = False
    """Whether `group_effects=False` leaves it out, and the prior for "sd" applies to it."""
    shares_by_fitted_values: ClassVar[bool] = False
    """Whether its share of the variance is that of its fitted values, and not the one that its prior implies."""
    is_smooth_in_length: ClassVar[bool] = False
    """Whether its one parameter is a "length" in which all of `unseen` is smooth, so that results may interpolate."""
    has_triangular_stan_root: ClassVar[bool] = False
    """Whether `stan_root` returns a lower triangular matrix, which the full program can invert cheaply."""
    is_basis: ClassVar[bool] = False
    """Whether its coefficients multiply basis functions, so that one of them means nothing alone."""
    takes_dates: ClassVar[bool] = False
    """Whether the one column of its call in a formula is a time, which may hold dates."""
    _index: pd.Index | None
    """The row labels that the input came with, for noticing inputs that are in different orders."""

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = cls

    def _start(self, name: str, X: Any, labelled: Any) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The first argument of {type(self).__name__} is its name, which must be text.")
        self._set(name=name, _index=index_of(labelled))
        self._set(X=as_matrix(X, f"X of {self!r}"))

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _declare(self, parameter: Positive | Interval, prior: object = None) -> None:
        """Give K one more parameter."""
        if self.covariance is not None or self.penalty is not None:
            raise InputError(f"{self!r} learns its covariance, so it cannot have a known one, or a penalty.")
        self._set(declared={**self.declared, parameter.name: parameter})
        self._set_own_priors({parameter.name: prior})

    def _set_own_priors(self, priors: Mapping[str, object]) -> None:
        for name, prior in priors.items():
            checked = None if prior is None else self.declared[name].checked_prior(prior)
            self._set(stated={**self.stated, name: checked})

    def _set_priors(self, **priors: Any) -> None:
        raise NotImplementedError

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"{self!r} is immutable. Make another.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @classmethod
    def from_formula(cls, name: str, columns: Array, groups: Factor | None) -> "Term":
        """The term for a call such as f(x, z | g, k=3). An override adds the options, each with a default."""
        raise NotImplementedError

    def root(self, values: Values) -> Array:
        """A square L with L Lᵀ = K as (node, effect, effect), or its diagonal as (node, effect) if it has no more.

        A node whose root is not finite has no density. A term gives either this or `precision`.
        """
        nodes = len(next(iter(values.values())))
        precisions = (self.precision({name: own[node] for name, own in values.items()}) for node in range(nodes))
        return np.array([root_of_precision(Q) for Q in precisions])

    def precision(self, value: Mapping[str, Array]) -> Any:
        """K⁻¹ at one node, as a sparse matrix."""
        raise NotImplementedError

    @property
    def has_precision(self) -> bool:
        """Whether K⁻¹ is sparse."""
        return isinstance(self.covariance, SparsePrecision) or type(self).precision is not Term.precision

    def kernel(self, values: Values) -> Array:
        """K, as a new array of (node, effect, effect). A term whose `root` factors K should give K directly."""
        root = self.dense_root(values)
        return root @ root.mT

    def variances_and_product(self, value: Mapping[str, Array], vector: Array) -> tuple[Array, Array]:
        """K's diagonal and K times a vector, at one node. Variance shares need them at every draw."""
        covariance = self.covariance_at({name: own[None] for name, own in value.items()}, 0)
        return covariance.variances, covariance.times(vector)

    def covariance_at(self, values: Values, node: int) -> KnownCovariance:
        """K at one of the nodes."""
        effects = 0 if self.groups is None else len(self.groups.levels) * self.X.shape[1]
        if self.has_precision and effects > SPARSE_EFFECTS:
            return SparsePrecision(self.precision({name: own[node] for name, own in values.items()}))
        one = {name: own[node : node + 1] for name, own in values.items()}
        return Covariance(self.kernel(one)[0], self.dense_root(one)[0])

    def dense_root(self, values: Values) -> Array:
        """`root` as (node, effect, effect), even if it is diagonal."""
        root = self.root(values)
        return root if root.ndim == 3 else root[:, :, None] * np.eye(root.shape[1])

    @cached_property
    def typical_covariance(self) -> KnownCovariance | None:
        """K, at typical values of any parameters. The default prior of the scale and the search's starts go by it."""
        return self.covariance_at(typical_values(self.declared), 0) if self.declared else self.covariance

    def stan_root(self) -> StanFunction:
        """A Stan function that returns a square root of K as a matrix. It need not be the same root as `root`."""
        raise InputError(f"{self!r} has no Stan text. Use model.fit() or integrate().")

    def stan_kernel(self) -> StanFunction | None:
        """A Stan function that returns K itself, if the term has groups and K is no dearer than its root."""
        return None

    @property
    def note(self) -> str:
        """What the printed model says of it, beside its prior."""
        size = f"{self.X.shape[1]:,} coefficients" if self.groups is None else f"{len(self.groups.levels):,} levels"
        learned = ", learned covariance" * bool(self.declared)
        return size + ", known covariance" * bool(self.covariance) + learned + ", penalised" * bool(self.penalty)

    @property
    def kept_columns(self) -> NDArray[np.bool_] | None:
        """If it has left some columns to other terms, which it has of those that it would have alone."""
        return None

    def take(self, rows: Index) -> Self:
        """The term on some of its rows, with the same columns. One that keeps more for each row must extend this."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        other._set(X=Matrix(self.X.values[rows], self.X.columns), _index=None)
        if self.groups is not None:
            # A level with no rows can go only if K does not tie it to the others.
            are_independent = self.covariance is None and not self.declared
            every_level = Factor(self.groups.codes[rows], self.groups.levels)
            other._set(groups=self.groups.on_rows(rows) if are_independent else every_level)
        return other

    @property
    def ranked_levels(self) -> slice:
        """Those of its levels that can be compared with each other."""
        return slice(None)

    def new_input(self, given: Any) -> NewInput:
        """For new rows, from what the user or the formula gave."""
        place = f"The new X of {self!r}"
        k = self.X.shape[1]
        if isinstance(given, Counts):
            given = like_fitted(self.X, given, place)
        elif isinstance(given, pd.DataFrame) and self.X.columns is not None:
            where = positions(self.X.labels, given.columns)
            if absent := [label for label, i in zip(self.X.labels, where, strict=True) if i < 0]:
                raise InputError(f"{place} lacks the columns {listing(absent)}.{nearest(absent[0], given.columns)}")
            given = given.iloc[:, where]
        values = as_matrix(given, place).values
        if self.scales and self.groups is None:
            warn_of_missing_code(values, place)
        if values.shape[1] != k:
            raise InputError(
                f"{place} has {values.shape[1]} columns, but the model has {k}. One row has the shape (1, {k})."
            )
        return NewInput(values)

    def unseen(self, new: NewInput, levels: Index, value: Mapping[str, Array]) -> Unseen | None:
        """How these levels of `new.groups` depend on the fitted ones, at one value of the parameters.

        None makes them independent of all others.
        """
        return None

    @classmethod
    def needs_line(cls, options: Mapping[str, Any]) -> bool:
        """Whether, with these options, a formula adds the call's first column to the fixed effects."""
        return False

    def cautions(self, value: Mapping[str, float]) -> Iterator[str]:
        """Doubts about a fit, from typical posterior values of "sd", any "sigma", and its own scalar parameters."""
        return iter(())

    def state(self) -> State:
        """Arrays that `from_state` needs, other than X, the groups, a known covariance and a penalty."""
        return {}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        """A saved term, whose priors are set afterwards. `state` also has what every term saves."""
        raise NotImplementedError


class Fixed(Term):
    """Fixed effects: coefficients whose priors are known.

    Parameters
    ----------
    name : str
        The coefficients' variable in the posterior.
    X : array_like, DataFrame or sparse matrix
        A row for each observation. No intercept is added. A data frame's column names become labels.
    prior : Normal, Flat or list, optional
        For all columns, or one a column. None is the default, which scales with the data.

    Examples
    --------
    >>> import pandas as pd, marginalstan as ms
    >>> rows = pd.read_csv("examples/sleepstudy.csv").assign(Intercept=1)
    >>> term = ms.Fixed("b", rows[["Intercept", "Days"]], prior=[None, ms.Normal(0, 20)])
    >>> ms.Model(rows["Reaction"], [term]).integrate(draws=0).mean("b").values.round()
    array([252.,  10.])
    """

    prior_arguments = ("prior",)
    shares_by_fitted_values = True

    def __init__(
        self, name: str, X: MatrixLike, prior: Normal | Flat | Sequence[Normal | Flat | None] | None = None
    ) -> None:
        self._start(name, X, X)
        self._set_priors(prior=prior)

    def _set_priors(self, **priors: Any) -> None:
        prior = priors["prior"]
        k = self.X.shape[1]
        if isinstance(prior, Normal):
            for values in (prior.mean, prior.sd):
                if np.size(values) not in (1, k):
                    raise InputError(f"{prior} has {np.size(values)} values, but {self!r} has {k} columns.")
            pairs = zip(np.broadcast_to(prior.mean, k), np.broadcast_to(prior.sd, k), strict=True)
            prior = [Normal(mean, sd) for mean, sd in pairs]
        each = tuple(prior) if isinstance(prior, list | tuple) else (prior,) * k
        if len(each) != k:
            raise InputError(f"{self!r} has {k} columns, but {len(each)} priors. Give one, or one a column.")
        for one in each:
            if not (one is None or isinstance(one, Flat) or is_scalar_normal(one)):
                raise InputError(f"The prior {one!r} on a coefficient of {self!r} {_NOT_NORMAL}")
        self._set(prior=each)

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        return cls(name, X)


class Pooled(Term):
    """Coefficients that share one learned scale, as in ridge regression: they are normal(mean, sd² K).

    Parameters
    ----------
    name : str
        The coefficients are the variable `name`, and their scale is `sd_<name>`.
    X : array_like, DataFrame or sparse matrix
        A row for each observation. It may be memory-mapped, a Dask array, or genotypes from `read_plink`.
    scale : prior or float, optional
        The prior on the scale, or the number at which it is fixed.
    mean : float, Normal or Flat, default 0
        The coefficients' common mean. With a prior it is learned, as `mu_<name>`.
    covariance : array_like or DataFrame, optional
        K, by default the identity. It is matched by label if it and X both have labels.
    penalty : array_like or DataFrame, optional
        P, in place of K. It makes P (b - mean) normal(0, sd² I), and leaves P's null space flat.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 50))
    >>> y = X @ rng.normal(0, 2, 50) + rng.normal(size=200)
    >>> round(ms.Model(y, [ms.Pooled("beta", X)]).fit().mean("sd_beta").item())
    2
    """

    prior_arguments: ClassVar[tuple[str, ...]] = ("scale", "mean")
    scale: Scale | None

    def __init__(
        self,
        name: str,
        X: MatrixLike,
        scale: Scale | None = None,
        mean: float | Normal | Flat = 0,
        covariance: MatrixLike | KnownCovariance | None = None,
        penalty: MatrixLike | Penalty | None = None,
    ) -> None:
        self._start(name, X, X)
        warn_of_missing_code(self.X.values, f"X of {self!r}")
        if covariance is not None and penalty is not None:
            raise InputError(f"{self!r} has both a covariance and a penalty. Give one of them.")
        columns = self.X.columns
        k = self.X.shape[1]
        if covariance is not None:
            covariance = column_covariance(covariance, columns, k, f"The covariance of {self!r}")
        if penalty is not None:
            penalty = as_penalty(penalty, columns, k, f"The penalty of {self!r}")
        self._set(covariance=covariance, penalty=penalty)
        self._set_priors(scale=scale, mean=mean)

    def _set_priors(self, **priors: Any) -> None:
        if "scale" in priors:
            scale = checked_scale(priors["scale"], f"The scale of {self!r}")
            self._set(scale=scale, scales=(scale,))
        if "mean" in priors:
            mean = priors["mean"]
            known = is_number(mean) and math.isfinite(mean)
            if not (known or isinstance(mean, Flat) or is_scalar_normal(mean)):
                raise InputError(
                    f"The mean {mean!r} of {self!r} cannot be integrated out: "
                    "it must be one finite number, Normal(mean, sd) with one value each, or Flat()."
                )
            self._set(mean=float(mean) if known else mean)

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = cls.__new__(cls)
        covariance = saved_covariance(state, f"The saved covariance of {name!r}")
        Pooled.__init__(term, name, X, covariance=covariance, penalty=state["penalty"])
        return term


class Grouped(Term):
    """Random effects: one for each level of `groups` and each column of X.

    Parameters
    ----------
    name : str
        The effects are the variable `name`, their scales `sd_<name>` and their correlations `cor_<name>`.
    groups : array_like
        Each row's label. Levels are sorted, or keep a categorical's order.
    X : array_like or DataFrame, optional
        The columns whose effects vary. By default an intercept alone.
    scale : prior, float or list, optional
        The prior on each column's sd, or the number at which it is fixed: one for all, or one a column.
    correlation : LKJ or None, default LKJ(1)
        The prior on the columns' correlations. None makes them independent.
    covariance : pandas.DataFrame, optional
        A known covariance of the levels, such as a kinship matrix, labelled by level. It may hold levels with no data.

    Examples
    --------
    >>> import pandas as pd, marginalstan as ms
    >>> rows = pd.read_csv("examples/sleepstudy.csv").assign(Intercept=1)
    >>> X = rows[["Intercept", "Days"]]
    >>> model = ms.Model(rows["Reaction"], [ms.Fixed("b", X), ms.Grouped("subject", rows["Subject"], X)])
    >>> model.fit().mean("subject").shape
    (18, 2)
    """

    prior_arguments = ("scale", "correlation")
    is_group_effect = True
    groups: Factor
    scale: tuple[Scale | None, ...]

    def __init__(
        self,
        name: str,
        groups: ArrayLike | pd.Series | Factor,
        X: MatrixLike | None = None,
        scale: Scale | Sequence[Scale | None] | None = None,
        correlation: LKJ | None = LKJ(1),  # noqa: B008 (immutable)
        covariance: pd.DataFrame | KnownCovariance | None = None,
    ) -> None:
        factor = as_factor(groups, f"The group of Grouped({name!r})")
        labelled = first_labelled(f"Grouped({name!r})", groups=groups, X=X)
        self._start(name, Matrix(np.ones((len(factor.codes), 1)), ["Intercept"]) if X is None else X, labelled)
        if self.X.shape[0] != len(factor.codes):
            raise InputError(f"{self!r} has {len(factor.codes)} group labels, but its X has {self.X.shape[0]} rows.")
        if covariance is not None:
            ordered = isinstance(getattr(groups, "dtype", None), pd.CategoricalDtype)
            covariance, factor = level_covariance(covariance, factor, ordered, f"The covariance of {self!r}")
        self._set(X=Matrix(self.X.dense(), self.X.columns), groups=factor, covariance=covariance)
        self._set_priors(scale=scale, correlation=correlation)
        if len(self.scale) == 1 and correlation not in (None, LKJ(1)):
            warn(f"{self!r} has one column of effects, so correlation={correlation!r} has no effect.")

    def _set_priors(self, **priors: Any) -> None:
        d = self.X.shape[1]
        if "scale" in priors:
            scale = priors["scale"]
            each = tuple(scale) if isinstance(scale, list | tuple | np.ndarray) else (scale,) * d
            if len(each) != d:
                raise InputError(f"{self!r} has {d} columns, but {len(each)} scales. Give one, or one a column.")
            scales = tuple(checked_scale(one, f"The scale of {self!r}") for one in each)
            self._set(scale=scales, scales=scales)
        if "correlation" in priors:
            correlation = priors["correlation"]
            if not (correlation is None or isinstance(correlation, LKJ)):
                raise InputError(f"The correlation of {self!r} must be LKJ(eta) or None, not {correlation!r}.")
            self._set(correlation=correlation if d > 1 else None)

    def new_input(self, given: Any) -> NewInput:
        paired = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
        groups = given[0] if paired else given
        X = given[1] if paired else None
        factor = as_factor(groups, f"The new group of {self!r}")
        if X is None and not (self.X.values == 1).all():
            raise InputError(f"{self!r} has varying slopes, so its new input is the pair (groups, X).")
        if X is None:
            values = np.ones((len(factor.codes), self.X.shape[1]))
        else:
            values = as_matrix(super().new_input(X).X, "X").dense()
        if len(values) != len(factor.codes):
            raise InputError(
                f"{self!r} has {len(factor.codes)} new group labels, but its new X has {len(values)} rows."
            )
        return NewInput(values, factor)

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = cls.__new__(cls)
        covariance = saved_covariance(state, f"The saved covariance of {name!r}")
        Grouped.__init__(term, name, Factor(state["codes"], state["levels"]), X, covariance=covariance)
        return term


AnyTerm = TypeVar("AnyTerm", bound=Term)


def with_priors(term: AnyTerm, **priors: Any) -> AnyTerm:
    """A term with other priors that shares this one's data."""
    other = copy.copy(term)
    other._set_own_priors({name: priors.pop(name) for name in term.declared if name in priors})
    if priors:
        other._set_priors(**priors)
    return other


def priors_of(term: Term) -> dict[str, Any]:
    """All of them, as `with_priors` takes them."""
    return {name: getattr(term, name) for name in term.prior_arguments} | dict(term.stated)


def row_labels(term: Term) -> pd.Index | None:
    return term._index


def warn_of_unrelated_levels(term: Term, new: Iterable[object]) -> None:
    warn(
        f"The levels {listing(new)} are not in the covariance of {term!r}, so they count as unrelated to every other. "
        "To use their relatives, fit again with them in the covariance."
    )


def warn_that_no_level_is_fitted(term: Term, new: Iterable[object], fitted: Iterable[object]) -> None:
    warn(
        f"No new row matches a fitted level of {term!r}, so all count as unseen groups. The new labels are "
        f"{listing(new)}, and the fitted ones {listing(fitted)}."
    )
