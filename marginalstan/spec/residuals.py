"""What every residual structure has. A new one is a subclass of `Correlation` in a file of its own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.spec.alignment import index_of
from marginalstan.spec.levels import Factor, as_factor, spelling
from marginalstan.spec.priors import LKJ, Normal, Prior

Column: TypeAlias = pd.Series | pd.Index | pd.Categorical | NDArray[Any] | list[Any] | Factor
"""One value a row."""
Values = Mapping[str, Array]
"""Each parameter's values as (node, flattened element), by its name."""
Stated = Prior | float | tuple[Normal | None, ...] | None
"""A prior as the user states it. None is the default, and a number fixes the parameter."""
State = Mapping[str, Any]
"""Arrays of numbers or text, dense or sparse, by name."""
Place = Callable[[int], str]
"""What a message calls the row at a position."""


def by_position(i: int) -> str:
    return f"row {i} (counting from 0)"


@dataclass(frozen=True)
class Bounded:
    """A normal prior truncated to two bounds, which is uniform if its sd is infinite.

    It is the prior of a number whose `power` is the parameter. The number is not negative unless that power is 1.
    """

    lower: float
    upper: float
    mean: float = 0.0
    sd: float = math.inf
    power: float = 1.0

    @property
    def range(self) -> tuple[float, float]:
        """Of the parameter."""
        return self.lower**self.power, self.upper**self.power

    @cached_property
    def _normal(self) -> Any:
        if math.isinf(self.sd):
            return None
        from scipy import stats  # which is slow to import

        ends = ((end - self.mean) / self.sd for end in (self.lower, self.upper))
        return stats.truncnorm(*ends, self.mean, self.sd)

    def log_density(self, numbers: Array) -> Array:
        if self._normal is None:
            return np.full_like(numbers, -math.log(self.upper - self.lower))
        return self._normal.logpdf(numbers.clip(self.lower, self.upper))

    def parameter_log_density(self, values: Array) -> Array:
        if self.power == 1:
            return self.log_density(values)
        log_jacobian = (1 / self.power - 1) * np.log(values) - math.log(self.power)
        return self.log_density(values ** (1 / self.power)) + log_jacobian

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Values of the parameter."""
        if self._normal is None:
            return rng.uniform(self.lower, self.upper, shape) ** self.power
        return self._normal.rvs(shape, random_state=rng) ** self.power

    def __str__(self) -> str:
        bounds = f"({self.lower:.6g}, {self.upper:.6g})"
        return f"Uniform{bounds}" if math.isinf(self.sd) else f"{Normal(self.mean, self.sd)} within {bounds}"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A vector with a Normal for each element, a correlation matrix, or a bounded number."""

    name: str
    coords: dict[str, Any]
    prior: tuple[Normal, ...] | LKJ | Bounded
    unit: Array | float = 1.0
    """For a vector, the change in each element that matters about as much as a factor of e in a scale."""
    derived: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)
    """Variables of the same shape that follow from this one."""
    note: str = ""

    @property
    def prior_name(self) -> str:
        """The variable that the prior is stated for."""
        return next(iter(self.derived)) if isinstance(self.prior, Bounded) and self.prior.power != 1 else self.name


class Residual:
    """The data of one structure, which has at most one parameter. The priors in force are the `Structure`'s."""

    parameter_name: ClassVar[str | None] = None
    n: int
    stated: Stated
    index: pd.Index | None
    """The row labels that the input came with, for noticing inputs that are in different orders."""

    def _start(self, n: int, labelled: object, **fields: Any) -> None:
        self.__dict__.update(n=n, index=index_of(labelled), stated=None, **fields)

    def _state_prior(self, prior: object) -> None:
        self.__dict__.update(stated=None if prior is None else self.checked_prior(prior))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{self!r} is immutable. Make another.")

    def __repr__(self) -> str:
        return type(self).__name__

    @property
    def value_name(self) -> str | None:
        """The variable that the methods take as `value`. Priors go by `parameter_name`."""
        return self.parameter_name

    def state(self) -> State:
        """Its data, for saving."""
        raise NotImplementedError

    @classmethod
    def from_state(cls, state: State) -> Self:
        raise NotImplementedError

    def check(self, place: Place) -> None:
        """Refuse rows that cannot be fitted."""

    def checked_prior(self, prior: object) -> Stated:
        raise NotImplementedError

    def resolved(self, stated: Stated) -> Stated:
        """The prior with its defaults filled in."""
        raise NotImplementedError

    def parameter(self, stated: Stated) -> Parameter | None:
        """None if the prior fixes it."""
        raise NotImplementedError

    def cautions(self, stated: Stated, learns_sigma: bool) -> list[str]:
        return []


class Correlation(Residual):
    """A correlation matrix C of the rows that joins none of different groups.

    Fitting needs `pairs` and `weights`, and the results need the rest. `value` is the parameter as (node, element).
    """

    groups: Factor
    position: NDArray[Any]
    """Where each row lies within its group."""

    @property
    def pairs(self) -> Pairs:
        """The entries of C⁻¹, each listed once."""
        raise NotImplementedError

    def weights(self, value: Array) -> tuple[Array, Array]:
        """The weights of `pairs` as (kind, node), and log det C."""
        raise NotImplementedError

    def under(self, prior: Stated) -> Self:
        """The same structure, with the parameter that suits this prior."""
        return self

    def like(self, position: NDArray[Any], groups: Factor) -> Self:
        """The same structure on other rows."""
        raise NotImplementedError

    def take(self, rows: Index) -> Self:
        return self.like(self.position[rows], Factor(self.groups.codes[rows], self.groups.levels))

    def matched(self, new: Self) -> Self:
        """New rows as the user gave them, with their positions in the terms of these."""
        return new

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        """Normal values with this correlation, as (row, node). Rows at one position of one group are equal."""
        raise NotImplementedError

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        """L⁻¹ values as (node, row, column), where L Lᵀ = C, and each row's share of log det C as (node, row)."""
        raise NotImplementedError

    def neighbours(self, position: NDArray[Any], codes: Index) -> tuple[Index, NDArray[np.bool_]]:
        """For new rows in these groups: the rows that bear on them, and whether each repeats one of these."""
        raise NotImplementedError

    def given(self, residuals: Array, position: NDArray[Any], codes: Index, value: Array) -> tuple[Array, Array]:
        """The mean and variance of each new row's residual, given those of these rows. All are (row, node)."""
        raise NotImplementedError


def checked_groups(groups: Column | None, n: int, owner: str, what: str) -> Factor:
    factor = as_factor(np.zeros(n, int) if groups is None else groups, f"The group of {owner}")
    if len(factor.codes) != n:
        raise InputError(f"{owner} has {n} {what}s, but {len(factor.codes)} group labels. They must agree.")
    return factor


def factor_state(name: str, factor: Factor) -> dict[str, NDArray[Any]]:
    return {name: factor.codes, f"{name}_levels": factor.levels}


def saved_factor(name: str, state: State) -> Factor:
    return Factor(state[name].astype(np.intp), state[f"{name}_levels"])


def repeat_error(what: str, value: object, groups: Factor, rows: Index, place: Place, others: int) -> InputError:
    """Two rows of one group share a time or a visit."""
    group = f" of group {spelling(groups.levels[groups.codes[rows[0]]])!r}" * (len(groups.levels) > 1)
    more = f", and {others:,} more rows repeat one" * bool(others)
    return InputError(
        f"The {what} {spelling(value)}{group} is at both {place(int(rows.min()))} and {place(int(rows.max()))}{more}. "
        f"Their residuals would be equal. Give each series a group of its own, as in ({what} | subject:period), "
        "or average the repeats."
    )


def distinct_pairs(first: Index, second: Index) -> tuple[Index, Index, Index]:
    """A code for each pair of codes, and the two members of each distinct pair, in order."""
    count = int(second.max(initial=0)) + 1
    codes = first * count + second
    if codes.max(initial=0) < len(codes):
        occurs = np.bincount(codes) > 0
        codes, keys = (np.cumsum(occurs) - 1)[codes], np.flatnonzero(occurs)
    else:
        codes, keys = pd.factorize(codes, sort=True)
    return codes, keys // count, keys % count


def distinct_rows(X: Array) -> tuple[Index, Array]:
    """A code for each row, and the distinct rows."""
    codes = np.zeros(len(X), dtype=np.intp)
    for column in X.T:
        own, values = pd.factorize(column + 0.0)
        codes = pd.factorize(codes * len(values) + own)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes] = np.arange(len(X))
    return codes, X[example]
