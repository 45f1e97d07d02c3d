"""What every residual structure has. A new one is a subclass of `Correlation` in a file of its own."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.spec.alignment import index_of
from marginalstan.spec.levels import Factor, as_factor, spelling
from marginalstan.spec.parameters import Declared, Parameter, State, Stated
from marginalstan.spec.row_error import Place
from marginalstan.spec.stan_function import StanFunction

ColumnLike: TypeAlias = pd.Series | pd.Index | pd.Categorical | NDArray[Any] | list[Any] | Factor
"""One value a row."""
TYPICAL_CORRELATION = 0.6
"""Where the covariance is not linear in a parameter, it is differentiated at a point with nothing special about it.
That serves only the check for confounded parameters, all of whose tests pass with 0.3 and with 0.9 too."""


CORRELATIONS: dict[str, type["Correlation"]] = {}
"""Every class of correlation, by the name under which it is saved."""


class Residual:
    """The data of one structure. The priors in force are the `Structure`'s.

    A structure lists its parameters in `declared`. If its one parameter needs rules that `Positive` and `Interval` do
    not have, it sets `parameter_name` instead, and is itself the declaration.
    """

    parameter_name: ClassVar[str | None] = None
    learns_sds: ClassVar[bool] = False
    """Whether it gives the rows sds of their own."""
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
    def declared(self) -> Mapping[str, Declared]:
        """Its parameters, by the names that priors go by."""
        return {self.parameter_name: self} if self.parameter_name else {}

    @property
    def stated_priors(self) -> Mapping[str, Stated]:
        """Those that were given when it was made."""
        return dict.fromkeys(self.declared, self.stated)

    @property
    def value_names(self) -> list[str]:
        """The variables that the methods take, side by side, as `value`."""
        return list(self.declared)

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

    Fitting needs `pairs` and `weights`, and the results need the rest. `value` has the parameters as (node, element).
    A subclass of `CorrelationFunction` gets all these methods from one function.
    """

    groups: Factor
    position: NDArray[Any]
    """Where each row lies within its group."""
    visit: Factor | None = None
    """Each row's visit, if C is any correlation matrix over a few of them."""
    by: Factor | None = None
    """Each row's arm, if each arm has such a matrix of its own. `position` then numbers the visits arm by arm."""
    is_known: ClassVar[bool] = False
    """Whether the user stated C, in error_covariance."""

    def __init_subclass__(cls) -> None:
        CORRELATIONS[cls.__name__] = cls

    @classmethod
    def from_formula(cls, columns: Array, groups: Factor | None) -> Self:
        """For a call such as f(x, z | g). An override adds the call's options, each with a default."""
        raise NotImplementedError

    @property
    def pairs(self) -> Pairs:
        """The entries of C⁻¹, each listed once."""
        raise NotImplementedError

    def weights(self, value: Array) -> tuple[Array, Array]:
        """The weights of `pairs` as (kind, node), and log det C."""
        raise NotImplementedError

    def derivatives(
        self, priors: Mapping[str, Stated], rows: Index | slice, probes: Array, rng: np.random.Generator
    ) -> tuple[Array, list[tuple[str, Array]]]:
        """On some rows, at typical values: C P for the probes P, and Pᵀ dC P for each learned element, with its name.

        They show whether the data can tell the parameters apart. The size of each derivative does not matter.
        """
        return probes, []

    def with_sds(self, stated: Any) -> Any:
        """The `Sigma` that goes with this correlation, given the one that the user stated, if any."""
        return stated

    def remarks(self, moments: Callable[[str], Any]) -> list[str]:
        """What to warn of after a fit, given a function from a variable's name to its mean and sd."""
        return []

    @property
    def stan_branch(self) -> str:
        """The branch of structure.stan.jinja that holds its Stan text. The branch "own" calls `stan_function`."""
        return "own"

    def stan_function(self) -> StanFunction:
        """It returns one vector: what `weights` gives for each kind of pair, and then log det C."""
        raise NotImplementedError

    def stan_context(self, priors: Mapping[str, Stated]) -> dict[str, Any]:
        """Any further variables that its branch of the template reads."""
        return {}

    def marginal_stan_data(self, pairs: Pairs) -> dict[str, Any]:
        """`pairs` are those of the whole precision. They are in the order of `self.pairs`, but may be of more kinds."""
        assert (self.pairs.coefficient == 1).all(), "the marginal program gives each pair the weight of its kind"
        place = np.empty(pairs.kinds, dtype=np.intp)
        place[pairs.kind] = self.pairs.kind
        return {"entries_": self.pairs.kinds, "place_": place + 1}

    def full_stan_data(self) -> dict[str, Any]:
        pairs = self.pairs
        data = {"entries_": pairs.kinds, "pairs_": len(pairs.first), "place_": pairs.kind + 1}
        return data | {"left_": pairs.first + 1, "right_": pairs.second + 1}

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


def checked_groups(groups: ColumnLike | None, n: int, owner: str, what: str) -> Factor:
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


def groups_by_size(codes: Index, order: Index) -> Iterator[Index]:
    """For each size of group, the rows of those groups as (group, member). `order` sorts the rows by group."""
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def distinct_pairs(first: Index, second: Index) -> tuple[Index, Index, Index]:
    """A code for each pair of codes, and the two members of each distinct pair, in order."""
    count = int(second.max(initial=0)) + 1
    codes = first * count + second
    if codes.max(initial=0) < len(codes):
        occurs = np.bincount(codes) > 0
        codes = (np.cumsum(occurs) - 1)[codes]
        keys = np.flatnonzero(occurs)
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


def example_rows(pairs: Pairs) -> tuple[Index, Index]:
    """The two rows of one pair of each kind."""
    first = np.empty(pairs.kinds, dtype=np.intp)
    second = np.empty_like(first)
    first[pairs.kind] = pairs.first
    second[pairs.kind] = pairs.second
    return first, second


def symmetric_form(one: Array, other: Array) -> Array:
    """The symmetric part of oneᵀ other."""
    product = one.T @ other
    return (product + product.T) / 2
