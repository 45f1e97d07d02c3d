"""Priors. A scale's log density, its Stan distribution and its tails stand together in one class."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from marginalstan.errors import InputError

Array = NDArray[np.float64]
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
LARGEST_LOG = 300
"""A double reaches about exp(709), so a product of two numbers whose logs are within this is finite and not 0."""


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class Prior:
    """A frozen dataclass of numbers, each positive unless `signed` names it."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in self.numbers().items():
            if not is_number(value) or not math.isfinite(value) or (value <= 0 and name not in self.signed):
                wanted = "a finite number" if name in self.signed else "a positive, finite number"
                raise InputError(f"{type(self).__name__}: {name} must be {wanted}, not {value!r}.")
            object.__setattr__(self, name, float(value))

    def numbers(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(_show(value) for value in self.numbers().values())})"


def _show(value: float | tuple[float, ...]) -> str:
    return f"[{', '.join(map(_show, value))}]" if isinstance(value, tuple) else f"{value:.6g}"


class ScalePrior(Prior):
    """A prior on a standard deviation s."""

    stan: ClassVar[str]
    """Stan's distribution, with each field in braces. A constant factor, such as a half's 2, is left out."""

    def log_density(self, s: Array) -> Array:
        raise NotImplementedError

    def cdf(self, s: float) -> float:
        """P(scale < s). An improper prior has no tails, and gives one half."""
        return 0.5

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        raise InputError(f"{self} is improper, so nothing can be drawn from it. Use a proper prior.")

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def tail_power(self) -> float:
        """The a for which P(scale > s) falls as s^-a."""
        return math.inf

    @property
    def zero_power(self) -> float:
        """The a for which P(scale < s) falls as s^a when s goes to 0."""
        return 1.0

    @property
    def typical(self) -> float | None:
        """A value in the bulk, where a search for the posterior may start."""
        return None


@dataclass(frozen=True, repr=False)
class HalfNormal(ScalePrior):
    """A prior on a standard deviation: the positive half of normal(0, scale).

    Parameters
    ----------
    scale : float
        95% of the mass lies under 1.96 times this.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sd": ms.HalfNormal(50)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    scale: float
    stan = "normal(0, {scale})"

    def log_density(self, s: Array) -> Array:
        return (math.log(2 / self.scale) - HALF_LOG_2PI) - 0.5 * (s / self.scale) ** 2

    def cdf(self, s: float) -> float:
        return math.erf(s / self.scale / math.sqrt(2))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.scale * np.abs(rng.standard_normal(size))

    @property
    def typical(self) -> float:
        return self.scale


@dataclass(frozen=True, repr=False)
class HalfStudentT(ScalePrior):
    """A prior on a standard deviation: the positive half of Student's t.

    Parameters
    ----------
    df : float
        The degrees of freedom. Fewer give a heavier tail.
    scale : float
        The t distribution's scale.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sd": ms.HalfStudentT(3, 50)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    df: float
    scale: float
    stan = "student_t({df}, 0, {scale})"

    def log_density(self, s: Array) -> Array:
        df = self.df
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) + math.log(2 / self.scale / math.sqrt(df * math.pi))
        return constant - (df + 1) / 2 * np.log1p(s * s / (df * self.scale**2))

    def cdf(self, s: float) -> float:
        return 2 * special.stdtr(self.df, s / self.scale) - 1

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.scale * np.abs(rng.standard_t(self.df, size))

    @property
    def tail_power(self) -> float:
        return self.df

    @property
    def typical(self) -> float:
        return self.scale


@dataclass(frozen=True, repr=False)
class HalfCauchy(ScalePrior):
    """A prior on a standard deviation: the positive half of Cauchy(0, scale).

    Parameters
    ----------
    scale : float
        The prior's median.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sd": ms.HalfCauchy(25)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    scale: float
    stan = "cauchy(0, {scale})"

    def log_density(self, s: Array) -> Array:
        return math.log(2 / (math.pi * self.scale)) - np.log1p((s / self.scale) ** 2)

    def cdf(self, s: float) -> float:
        return 2 / math.pi * math.atan(s / self.scale)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.scale * np.abs(rng.standard_cauchy(size))

    @property
    def tail_power(self) -> float:
        return 1.0

    @property
    def typical(self) -> float:
        return self.scale


@dataclass(frozen=True, repr=False)
class LogNormal(ScalePrior):
    """A prior on a standard deviation, whose logarithm is normal(mu, sigma).

    Parameters
    ----------
    mu : float
        The logarithm's mean.
    sigma : float
        The logarithm's sd.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sigma": ms.LogNormal(3, 1)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    mu: float
    sigma: float
    signed = ("mu",)
    stan = "lognormal({mu}, {sigma})"

    def log_density(self, s: Array) -> Array:
        log_s = np.log(s)
        return -(math.log(self.sigma) + HALF_LOG_2PI) - log_s - 0.5 * ((log_s - self.mu) / self.sigma) ** 2

    def cdf(self, s: float) -> float:
        return special.ndtr((math.log(s) - self.mu) / self.sigma)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.lognormal(self.mu, self.sigma, size)

    @property
    def zero_power(self) -> float:
        return math.inf

    @property
    def typical(self) -> float:
        return math.exp(min(max(self.mu, -LARGEST_LOG), LARGEST_LOG))


@dataclass(frozen=True, repr=False)
class Exponential(ScalePrior):
    """An exponential prior on a standard deviation.

    Parameters
    ----------
    rate : float
        One over the prior's mean.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sigma": ms.Exponential(1 / 30)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    rate: float
    stan = "exponential({rate})"

    def log_density(self, s: Array) -> Array:
        return math.log(self.rate) - self.rate * s

    def cdf(self, s: float) -> float:
        return -math.expm1(-self.rate * s)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.exponential(1 / self.rate, size)

    @property
    def typical(self) -> float:
        return 1 / self.rate


@dataclass(frozen=True, repr=False)
class Gamma(ScalePrior):
    """A gamma prior on a standard deviation, with mean shape / rate.

    Parameters
    ----------
    shape : float
        Above 1, it keeps the sd away from 0.
    rate : float
        One over the distribution's scale.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sd": ms.Gamma(2, 0.1)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    shape: float
    rate: float
    stan = "gamma({shape}, {rate})"

    def log_density(self, s: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * np.log(s) - self.rate * s

    def cdf(self, s: float) -> float:
        return special.gammainc(self.shape, self.rate * s)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.gamma(self.shape, 1 / self.rate, size)

    @property
    def zero_power(self) -> float:
        return self.shape

    @property
    def typical(self) -> float:
        return self.shape / self.rate


@dataclass(frozen=True, repr=False)
class InverseGamma(ScalePrior):
    """An inverse gamma prior on a standard deviation s, and not on the variance.

    Parameters
    ----------
    shape : float
        The shape of the gamma distribution of 1 / s.
    scale : float
        The rate of that distribution.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sigma": ms.InverseGamma(3, 60)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    shape: float
    scale: float
    stan = "inv_gamma({shape}, {scale})"

    def log_density(self, s: Array) -> Array:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return constant - (self.shape + 1) * np.log(s) - self.scale / s

    def cdf(self, s: float) -> float:
        return special.gammaincc(self.shape, self.scale / s)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.scale / rng.gamma(self.shape, 1, size)

    @property
    def tail_power(self) -> float:
        return self.shape

    @property
    def zero_power(self) -> float:
        return math.inf

    @property
    def typical(self) -> float:
        return self.scale / self.shape


@dataclass(frozen=True, repr=False)
class Uniform(ScalePrior):
    """A uniform prior on a standard deviation, or on `rho`.

    Parameters
    ----------
    lower, upper : float
        The bounds. They are not negative for a standard deviation, and lie from -1 to 1 for `rho`.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"sd": ms.Uniform(0, 100)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    lower: float
    upper: float
    signed = ("lower", "upper")
    stan = "uniform({lower}, {upper})"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not -1 <= self.lower < self.upper:
            raise InputError(f"{self} needs 0 <= lower < upper on a standard deviation, or -1 <= lower < upper on rho.")

    def log_density(self, s: Array) -> Array:
        return np.where((s >= self.lower) & (s <= self.upper), -math.log(self.upper - self.lower), -np.inf)

    def cdf(self, s: float) -> float:
        return (s - self.lower) / (self.upper - self.lower)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.uniform(self.lower, self.upper, size)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def zero_power(self) -> float:
        return math.inf if self.lower else 1.0

    @property
    def typical(self) -> float:
        return (self.lower + self.upper) / 2


@dataclass(frozen=True, repr=False)
class Flat(ScalePrior):
    """The improper constant density, for a coefficient, a mean or a scale.

    A model with one has no evidence and no prior draws. One whose posterior would be improper is refused.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"b": ms.Flat()}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    stan = ""

    def log_density(self, s: Array) -> Array:
        return np.zeros_like(s)

    @property
    def tail_power(self) -> float:
        return -1.0


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal prior on coefficients, on a block's mean, on `b_sigma` or on `rho`.

    Parameters
    ----------
    mean, sd : float or array_like
        Each is a number, or one number a column.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"b": ms.Normal([250, 0], [100, 20])}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    mean: ArrayLike
    sd: ArrayLike

    def __post_init__(self) -> None:
        for name, given in self.numbers().items():
            try:
                value = np.asarray(given, dtype=float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            if value.ndim > 1 or not np.isfinite(value).all() or (name == "sd" and (value <= 0).any()):
                wanted = "a finite number" if name == "mean" else "a positive, finite number"
                raise InputError(f"Normal: {name} must be {wanted}, or a list of them, not {given!r}.")
            object.__setattr__(self, name, tuple(value.tolist()) if value.ndim else float(value))


@dataclass(frozen=True, repr=False)
class LKJ(Prior):
    """A prior on a correlation matrix R, proportional to det(R)^(eta - 1).

    Parameters
    ----------
    eta : float, default 1
        1 is uniform over the matrices, and more favours weak correlations.

    Examples
    --------
    >>> import marginalstan as ms
    >>> priors = {"cor_Subject": ms.LKJ(2)}
    >>> model = ms.Model.from_formula("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", priors)
    """

    eta: float = 1.0


Scale = ScalePrior | float
"""A prior on a scale, or the number at which it is fixed."""

PRIORS: dict[str, type[Prior]] = {kind.__name__: kind for kind in [*ScalePrior.__subclasses__(), Normal, LKJ]}


def is_scalar_normal(prior: object) -> TypeGuard[Normal]:
    """Whether it is a Normal with one mean and one sd."""
    return isinstance(prior, Normal) and np.ndim(prior.mean) == np.ndim(prior.sd) == 0


def checked_scale(scale: Any, place: str) -> Scale | None:
    if isinstance(scale, Uniform) and scale.lower < 0:
        raise InputError(f"{place} is a standard deviation, so its prior {scale} needs 0 <= lower < upper.")
    if scale is None or isinstance(scale, ScalePrior):
        return scale
    if is_number(scale) and 0 < scale < math.inf:
        return float(scale)
    hint = " For the positive half of a normal, use HalfNormal(scale)." if isinstance(scale, Normal) else ""
    kinds = ", ".join(kind.__name__ for kind in ScalePrior.__subclasses__())
    raise InputError(f"{place} is a standard deviation: give a positive number or one of {kinds}, not {scale!r}.{hint}")
