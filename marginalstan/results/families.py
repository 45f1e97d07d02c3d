"""The outcome's distribution given its linear predictor, under each ready template.

Every array is (row, draw). `mean` is the linear predictor and `sd` the noise's scale. `spread` is the variance of any
normal uncertainty in the linear predictor, which is integrated out.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from marginalstan.errors import AccuracyWarning, InputError, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array

MIXING_NODES = np.arange(-3.6, 5.2, 0.04)
"""A row's log variance under Student-t noise is integrated at √(2/ν) sinh of these. tests/results/test_templated.py
holds the log density to 1e-3 of a fine grid over the mean, for ν from 2 to 200 and rows up to 100 scales out."""
REDRAWS = 50
"""A draw that no positive outcome transforms to is made again up to this many times, to bound the wait. Even if
half of a row's draws are such, the chance that one is left is 2⁻⁵⁰."""
MOST_OUTSIDE = 0.01
"""We warn if more than this share of the draws are such. It is a chosen tolerance: cutting off a share p of a
distribution moves no probability by more than p."""


class Family:
    """Normal noise around the outcome itself."""

    def explained(self, y: Array) -> Array:
        """The fitted rows' outcome as the terms explain it, with any latent values at their draws."""
        return y[:, None]

    def row_scale(self) -> Array | float:
        """What multiplies the fitted rows' sds, at the draws of any latent values."""
        return 1.0

    def variance(self) -> Array | float:
        """The noise's variance over its squared scale, by draw."""
        return 1.0

    def back(self, values: Array) -> Array:
        """From the scale of the linear predictor to that of the outcome."""
        return values

    def draw(self, rng: np.random.Generator, mean: Array, sd: Array) -> Array:
        return mean + sd * rng.standard_normal(mean.shape)

    def log_density(self, y: Array, mean: Array, sd: Array, spread: Array | float) -> Array:
        variance = sd**2 + spread
        return -(np.log(2 * math.pi * variance) + (y - mean) ** 2 / variance) / 2

    def log_tail(self, y: Array, mean: Array, sd: Array, spread: Array | float, side: Array) -> Array:
        """The log probability of an outcome above y where `side` is 1, and below it where `side` is -1."""
        return special.log_ndtr(side * (mean - y) / np.sqrt(sd**2 + spread))


@dataclass(frozen=True, eq=False)
class StudentT(Family):
    nu: Array
    log_variance: Array

    def row_scale(self) -> Array:
        return np.exp(self.log_variance / 2)

    def variance(self) -> Array:
        return self.nu / (self.nu - 2)

    def draw(self, rng: np.random.Generator, mean: Array, sd: Array) -> Array:
        return mean + sd * rng.standard_t(self.nu, mean.shape)

    def _mixture(self) -> tuple[Array, Array]:
        """The t distribution as a mixture of normals: each one's sd and log weight, as (node, draw)."""
        log_variance = np.sinh(MIXING_NODES)[:, None] * np.sqrt(2 / self.nu)
        log_weight = np.log(np.cosh(MIXING_NODES))[:, None] - self.nu / 2 * (log_variance + np.exp(-log_variance))
        return np.exp(log_variance / 2), log_weight - special.logsumexp(log_weight, axis=0)

    def log_density(self, y: Array, mean: Array, sd: Array, spread: Array | float) -> Array:
        if not np.any(spread):
            constant = -special.betaln(self.nu / 2, 0.5) - np.log(self.nu) / 2
            return constant - np.log(sd) - (self.nu + 1) / 2 * np.log1p(((y - mean) / sd) ** 2 / self.nu)
        total = np.array(-np.inf)
        for factor, log_weight in zip(*self._mixture(), strict=True):
            total = np.logaddexp(total, log_weight + super().log_density(y, mean, sd * factor, spread))
        return total

    def log_tail(self, y: Array, mean: Array, sd: Array, spread: Array | float, side: Array) -> Array:
        if not np.any(spread):
            return np.log(special.stdtr(self.nu, side * (mean - y) / sd))
        total = np.array(-np.inf)
        for factor, log_weight in zip(*self._mixture(), strict=True):
            total = np.logaddexp(total, log_weight + super().log_tail(y, mean, sd * factor, spread, side))
        return total


@dataclass(frozen=True, eq=False)
class Censored(Family):
    """Of the fitted rows. New rows are taken to be seen exactly, so theirs is the plain `Family`."""

    sides: Array
    """As (row, 1): 1 if the true value is above y, -1 if it is below, and 0 if it is y."""
    excess: Array
    """For the censored rows, how far, in sds of y."""

    def explained(self, y: Array) -> Array:
        values = np.tile(y[:, None], self.excess.shape[1])
        beyond = np.flatnonzero(self.sides)
        values[beyond] += np.std(y, ddof=1) * self.sides[beyond] * self.excess
        return values

    def log_density(self, y: Array, mean: Array, sd: Array, spread: Array | float) -> Array:
        beyond = super().log_tail(y, mean, sd, spread, self.sides)
        return np.where(self.sides == 0, super().log_density(y, mean, sd, spread), beyond)

    def log_tail(self, y: Array, mean: Array, sd: Array, spread: Array | float, side: Array) -> Array:
        """A censored row stands at the median of what lies beyond its limit."""
        half = super().log_tail(y, mean, sd, spread, self.sides) - math.log(2)
        censored = np.where(side == self.sides, half, np.log1p(-np.exp(half)))
        return np.where(self.sides == 0, super().log_tail(y, mean, sd, spread, side), censored)


@dataclass(frozen=True, eq=False)
class BoxCox(Family):
    power: Array
    pivot: float

    def _forward(self, y: Array) -> Array:
        return self.pivot * (1 + special.boxcox(y / self.pivot, self.power))

    def _is_outside(self, values: Array) -> NDArray[np.bool_]:
        return self.power * (values / self.pivot - 1) <= -1

    def explained(self, y: Array) -> Array:
        return self._forward(y[:, None])

    def back(self, values: Array) -> Array:
        """A value past the end of the transformation's range gives the outcome's own end, which is 0 or infinity."""
        inside = self.pivot * special.inv_boxcox(values / self.pivot - 1, self.power)
        return np.where(self._is_outside(values), np.where(self.power > 0, 0, np.inf), inside)

    def draw(self, rng: np.random.Generator, mean: Array, sd: Array) -> Array:
        """Normal noise may pass the end of the transformation's range, so it is truncated there."""
        values = super().draw(rng, mean, sd)
        outside = self._is_outside(values)
        if outside.mean() > MOST_OUTSIDE:
            warn(
                f"{outside.mean():.0%} of the Box-Cox draws matched no positive outcome, and were drawn again. The fit "
                "ignores that bound, so it suits these rows poorly. Add a constant to the outcome, or take its log.",
                AccuracyWarning,
            )
        sd = np.broadcast_to(sd, mean.shape)
        for _ in range(REDRAWS if outside.any() else 0):
            values[outside] = super().draw(rng, mean[outside], sd[outside])
            outside = self._is_outside(values)
            if not outside.any():
                break
        return self.back(values)

    def log_density(self, y: Array, mean: Array, sd: Array, spread: Array | float) -> Array:
        if (y <= 0).any():
            raise InputError("A Box-Cox model gives no density to an outcome of 0 or less. Drop such rows.")
        return super().log_density(self._forward(y), mean, sd, spread) + (self.power - 1) * np.log(y / self.pivot)

    def log_tail(self, y: Array, mean: Array, sd: Array, spread: Array | float, side: Array) -> Array:
        return super().log_tail(self._forward(y), mean, sd, spread, side)


def changes_rows(result: Result) -> bool:
    """Whether a template changed the outcome or the noise, and not just the priors."""
    return bool({"outcome", "row_scale"} & set(result.report.changes))


def family_of(result: Result, what: str, remedy: str, fitted_rows: bool = True) -> Family:
    """`what` needs the family. Under a user's own template there is none, and `remedy` says what to do."""
    report = result.report
    if not changes_rows(result):
        return Family()

    def by_draw(name: str) -> Array:
        return result.draws[name].reshape(math.prod(result.shape), -1).T

    if report.ready == "student_t":
        return StudentT(by_draw("nu")[0], by_draw("log_variance"))
    if report.ready == "box_cox":
        return BoxCox(by_draw("power")[0], float(result.constants["pivot"]))
    if report.ready == "censored":
        return Censored(result.constants["censored"][:, None], by_draw("excess")) if fitted_rows else Family()
    changed = "the outcome" if "outcome" in report.changes else "the rows' sds"
    raise InputError(
        f"The template changed {changed} in a way that only Stan knows, and {what} depends on it. {remedy}"
    )
