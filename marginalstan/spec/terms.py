"""The three kinds of term. Each checks its input once, and is immutable afterwards."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from marginalstan.errors import InputError, warn
from marginalstan.spec.alignment import first_labelled, index_of
from marginalstan.spec.levels import Factor, as_factor
from marginalstan.spec.matrix import Matrix, as_matrix, warn_of_missing_code
from marginalstan.spec.priors import LKJ, Flat, Normal, Scale, checked_scale, is_number
from marginalstan.spec.structure import Covariance, Penalty, as_penalty, column_covariance, level_covariance

MatrixLike: TypeAlias = ArrayLike | pd.DataFrame | sparse.sparray | sparse.spmatrix | Matrix

FAR = 20
"""A column that lies this many sds from 0 is far from it."""
_NOT_NORMAL = (
    "cannot be integrated out: it must be Normal(mean, sd) or Flat(). "
    "To learn how widely coefficients spread, put them in a Pooled term."
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Term:
    name: str
    X: Matrix
    _index: pd.Index | None
    """The row labels that the input came with, for noticing inputs that are in different orders."""

    def _start(self, name: str, X: Any, labelled: Any) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The first argument of {type(self).__name__} is its name, which must be text.")
        self._set(name=name, _index=index_of(labelled))
        self._set(X=as_matrix(X, f"X of {self!r}"))

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _set_priors(self, **priors: Any) -> None:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Fixed(_Term):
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

    prior: tuple[Normal | Flat | None, ...]

    def __init__(
        self, name: str, X: MatrixLike, prior: Normal | Flat | Sequence[Normal | Flat | None] | None = None
    ) -> None:
        self._start(name, X, X)
        self._set_priors(prior=prior)

    def _set_priors(self, **priors: Any) -> None:
        prior, k = priors["prior"], self.X.shape[1]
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
            if not (one is None or isinstance(one, Flat) or _is_scalar_normal(one)):
                raise InputError(f"The prior {one!r} on a coefficient of {self!r} {_NOT_NORMAL}")
        self._set(prior=each)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Pooled(_Term):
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

    scale: Scale | None
    mean: float | Normal | Flat
    covariance: Covariance | None
    penalty: Penalty | None

    def __init__(
        self,
        name: str,
        X: MatrixLike,
        scale: Scale | None = None,
        mean: float | Normal | Flat = 0,
        covariance: MatrixLike | Covariance | None = None,
        penalty: MatrixLike | Penalty | None = None,
    ) -> None:
        self._start(name, X, X)
        warn_of_missing_code(self.X.values, f"X of {self!r}")
        if covariance is not None and penalty is not None:
            raise InputError(f"{self!r} has both a covariance and a penalty. Give one of them.")
        columns, k = self.X.columns, self.X.shape[1]
        if covariance is not None:
            covariance = column_covariance(covariance, columns, k, f"The covariance of {self!r}")
        if penalty is not None:
            penalty = as_penalty(penalty, columns, k, f"The penalty of {self!r}")
        self._set(covariance=covariance, penalty=penalty)
        self._set_priors(scale=scale, mean=mean)

    def _set_priors(self, **priors: Any) -> None:
        if "scale" in priors:
            self._set(scale=checked_scale(priors["scale"], f"The scale of {self!r}"))
        if "mean" in priors:
            mean = priors["mean"]
            known = is_number(mean) and math.isfinite(mean)
            if not (known or isinstance(mean, Flat) or _is_scalar_normal(mean)):
                raise InputError(
                    f"The mean {mean!r} of {self!r} cannot be integrated out: "
                    "it must be one finite number, Normal(mean, sd) with one value each, or Flat()."
                )
            self._set(mean=float(mean) if known else mean)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grouped(_Term):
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

    groups: Factor
    scale: tuple[Scale | None, ...]
    correlation: LKJ | None
    covariance: Covariance | None

    def __init__(
        self,
        name: str,
        groups: ArrayLike | pd.Series | Factor,
        X: MatrixLike | None = None,
        scale: Scale | Sequence[Scale | None] | None = None,
        correlation: LKJ | None = LKJ(1),  # noqa: B008 (immutable)
        covariance: pd.DataFrame | Covariance | None = None,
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
            self._set(scale=tuple(checked_scale(one, f"The scale of {self!r}") for one in each))
        if "correlation" in priors:
            correlation = priors["correlation"]
            if not (correlation is None or isinstance(correlation, LKJ)):
                raise InputError(f"The correlation of {self!r} must be LKJ(eta) or None, not {correlation!r}.")
            self._set(correlation=correlation if d > 1 else None)


def _is_scalar_normal(prior: Any) -> bool:
    return isinstance(prior, Normal) and np.ndim(prior.mean) == np.ndim(prior.sd) == 0


Term = Fixed | Pooled | Grouped
AnyTerm = TypeVar("AnyTerm", bound=Term)


def with_priors(term: AnyTerm, **priors: Any) -> AnyTerm:
    """A term with other priors that shares this one's data."""
    other = copy.copy(term)
    other._set_priors(**priors)
    return other


def row_labels(term: Term) -> pd.Index | None:
    return term._index
