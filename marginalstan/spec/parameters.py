"""The parameters that a term or a noise structure has of its own, such as a length or a serial correlation.

The owner declares each one, as `Positive` or `Interval`. The declaration checks the user's prior, and turns it into a
`Parameter`, from which the axes, the printed priors and the Stan code all follow.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array
from marginalstan.spec.priors import LKJ, Flat, Normal, Prior, ScalePrior, Uniform, is_number, is_scalar_normal

Values = Mapping[str, Array]
"""Each parameter's values as (node, flattened element), by its name."""
Stated = Prior | float | tuple[float, ...] | tuple[Normal | None, ...] | None
"""A prior as the user states it. None is the default, and numbers fix the parameter."""
State = Mapping[str, Any]
"""Arrays of numbers or text, dense or sparse, by name."""


NUDGE = 1e-5
"""The relative step of a central difference. Near the cube root of a double's precision, its error is least."""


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


class Corner(NamedTuple):
    """A place far from a parameter's usual values, at which the search for the posterior's modes should also start."""

    move: Array
    """Along each of the parameter's axes."""
    sigma_factor: float = 1.0
    """What the usual sigma is multiplied by there."""


@dataclass(frozen=True, eq=False)
class Parameter:
    """A learned parameter of a term or of the noise, other than a scale or the correlations of a term's columns.

    Its prior says which kind it is: a vector with a Normal for each element, a correlation matrix, bounded numbers,
    or a positive number.
    """

    name: str
    coords: dict[str, Any]
    prior: tuple[Normal, ...] | LKJ | Bounded | ScalePrior
    unit: Array | float = 1.0
    """For a vector, the change in each element that matters about as much as a factor of e in a scale."""
    derived: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)
    """Variables of the same shape that follow from this one."""
    note: str = ""
    corners: tuple[Corner, ...] = ()
    """If it gives none, the search starts toward both ends of each of its axes."""

    @property
    def prior_name(self) -> str:
        """The variable that the prior is stated for."""
        return next(iter(self.derived)) if isinstance(self.prior, Bounded) and self.prior.power != 1 else self.name


class Declared(Protocol):
    """What an owner says of one of its parameters, before any prior is known."""

    def checked_prior(self, prior: object) -> Stated:
        """The user's prior in the form in which it is kept. One that does not suit is refused."""

    def resolved(self, stated: Stated) -> Stated:
        """The prior with its defaults filled in."""

    def parameter(self, stated: Stated) -> Parameter | None:
        """None if the prior fixes it."""


@dataclass(frozen=True)
class Positive:
    """A positive number, such as a length. It takes any proper prior of a scale."""

    name: str
    default: ScalePrior
    """It should follow the units of the data. Searches start from the prior's typical value."""
    note: str = ""
    """Printed beside the default."""
    size = 1

    @property
    def typical(self) -> float:
        return float(self.default.typical or 1.0)

    def checked_prior(self, prior: object) -> Stated:
        if isinstance(prior, ScalePrior) and not isinstance(prior, Flat) and prior.bounds[0] >= 0:
            return prior
        if is_number(prior) and 0 < (fixed := float(np.asarray(prior))) < math.inf:
            return fixed
        raise InputError(
            f"{self.name} is positive, and the data alone do not bound it. Give a proper prior of a scale, such as "
            f"LogNormal or InverseGamma, or a positive number that fixes it, not {prior!r}."
        )

    def resolved(self, stated: Stated) -> Stated:
        return self.default if stated is None else stated

    def parameter(self, stated: Stated) -> Parameter | None:
        prior = self.resolved(stated)
        if isinstance(prior, Uniform):
            return Parameter(self.name, {}, Bounded(prior.lower, prior.upper), note=self.note)
        return Parameter(self.name, {}, prior, note=self.note) if isinstance(prior, ScalePrior) else None


@dataclass(frozen=True)
class Interval:
    """A number between two bounds, or one for each of the labels. By default each is uniform."""

    name: str
    lower: float
    upper: float
    labels: tuple[str, ...] = ()
    note: str = ""

    @property
    def size(self) -> int:
        return len(self.labels) or 1

    @property
    def typical(self) -> float:
        """Halfway from the middle, where a correlation is 0 and so is a special case, to the upper bound.

        The released default prior of a term's scale is worked out at this value.
        """
        return self.lower + 0.75 * (self.upper - self.lower)

    def checked_prior(self, prior: object) -> Stated:
        if isinstance(prior, Flat):
            return Uniform(self.lower, self.upper)
        if isinstance(prior, Uniform) and self.lower <= prior.lower and prior.upper <= self.upper:
            return prior
        if is_scalar_normal(prior):
            return prior
        numbers: list[Any] = list(prior) if isinstance(prior, list | tuple) else [prior] * self.size
        if len(numbers) == self.size and all(is_number(one) and self.lower < one < self.upper for one in numbers):
            return tuple(map(float, numbers)) if self.size > 1 else float(numbers[0])
        raise InputError(
            f"{self.name} lies between {self.lower:g} and {self.upper:g}. Give Uniform(lower, upper) within that "
            f"range, Normal(mean, sd), or a number for each of its values to fix them, not {prior!r}."
        )

    def resolved(self, stated: Stated) -> Stated:
        return Uniform(self.lower, self.upper) if stated is None else stated

    def parameter(self, stated: Stated) -> Parameter | None:
        prior = self.resolved(stated)
        if isinstance(prior, Uniform):
            bounded = Bounded(prior.lower, prior.upper)
        elif isinstance(prior, Normal):
            bounded = Bounded(self.lower, self.upper, float(np.asarray(prior.mean)), float(np.asarray(prior.sd)))
        else:
            return None
        coords = {f"{self.name}_element": list(self.labels)} if self.size > 1 else {}
        return Parameter(self.name, coords, bounded, note=self.note)


def fixed_values(priors: Mapping[str, Stated], nodes: int) -> dict[str, Array]:
    """Those of the parameters that numbers fix, as (node, element)."""
    values = {}
    for name, prior in priors.items():
        if isinstance(prior, float) or (isinstance(prior, tuple) and isinstance(prior[0], float)):
            values[name] = np.tile(np.array(prior, dtype=float), (nodes, 1))
    return values


def typical_values(declared: Mapping[str, Positive | Interval], nodes: int = 1) -> dict[str, Array]:
    return {name: np.full((nodes, one.size), one.typical) for name, one in declared.items()}


def nudged_values(
    declared: Mapping[str, Positive | Interval], priors: Mapping[str, Stated]
) -> Iterator[tuple[str, Values]]:
    """For each learned element, its parameter's name and two nodes, just below and just above the typical values."""
    fixed = fixed_values(priors, 2)
    for name in (name for name in declared if name not in fixed):
        for element in range(declared[name].size):
            values = typical_values(declared, 2) | fixed
            values[name][:, element] += np.array([-NUDGE, NUDGE]) * (abs(declared[name].typical) or 1.0)
            yield name, values
