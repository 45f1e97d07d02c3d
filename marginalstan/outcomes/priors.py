"""Each outcome's priors, as shifts and multiples of those of one reference outcome."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.precompute.defaults import with_defaults
from marginalstan.precompute.regression import SIGMA, Key
from marginalstan.spec.priors import ScalePrior


@dataclass(frozen=True, eq=False)
class ScalePriors:
    """One scale's prior for each outcome: the scale over the outcome's unit has the distribution `prior`."""

    prior: ScalePrior
    unit: Array

    def log_density(self, scale: Array, outcome: Index) -> Array:
        """Of the scale's logarithm, up to a constant. A uniform prior's bounds are left to `is_outside`."""
        standard = scale / self.unit[outcome]
        if self.prior.bounds[1] < math.inf:
            return np.log(standard)
        return self.prior.log_density(standard) + np.log(standard)

    def is_outside(self, scale: Array) -> NDArray[np.bool_]:
        lower, upper = self.prior.bounds
        return (scale < lower) | (scale > upper)

    def cdf(self, scale: Array) -> Array:
        standard = np.fmax(scale / self.unit, np.finfo(float).tiny)
        return np.array([self.prior.cdf(value) for value in standard.tolist()])


@dataclass(frozen=True, eq=False)
class OutcomePriors:
    scales: dict[Key, ScalePriors]
    mean: Array
    precision: Array
    """Both are (outcome, element of c), for the c of the reference's `FixedPart`. A flat prior has precision 0."""

    def of(self, outcomes: Index) -> "OutcomePriors":
        scales = {key: replace(one, unit=one.unit[outcomes]) for key, one in self.scales.items()}
        return OutcomePriors(scales, self.mean[outcomes], self.precision[outcomes])


def reference_for(posterior: Posterior) -> Posterior:
    """The model with an outcome of mean 0 and sd 1. Only its design and priors are used."""
    y = np.arange(len(posterior.inputs.y), dtype=float)
    standard = (y - y.mean()) / y.std(ddof=1)
    return Posterior(replace(posterior.inputs, y=standard, offset=None), earlier_design=posterior.design)


def _numbers(reference: Posterior, resolved: Inputs) -> Array:
    """A typical value for each learned scale's prior, and then each Fixed column's prior mean, and prior sd."""
    regression = reference.regression
    typical = []
    for key in regression.priors:
        prior = (
            resolved.noise.sigma if key == SIGMA else resolved.terms[regression.blocks[key[0]].position].scales[key[1]]
        )
        typical.append(getattr(prior, "typical", None) or 1.0)
    priors = [prior for term in resolved.terms for prior in term.prior]
    means = [getattr(prior, "mean", 0.0) for prior in priors]
    sds = [getattr(prior, "sd", 1.0) for prior in priors]
    return np.array([*typical, *means, *sds])


def _numbers_of_each(reference: Posterior, targets: Array) -> Array:
    """`_numbers` as (outcome, number), for outcomes from which the offset has been subtracted."""
    inputs = reference.inputs
    design = reference.design

    def numbers(y: Array) -> Array:
        return _numbers(reference, with_defaults(replace(inputs, y=y), design))

    if not (design.fixed.intercept.any() and inputs.noise.learns_sigma):
        return np.array([numbers(y) for y in targets.T])

    # With an intercept and a learned sigma, every default is linear in the outcome's mean and sd, so three outcomes
    # give them all. A stated prior is the same for all three.
    at_reference = numbers(inputs.y)
    per_sd = numbers(2 * inputs.y) - at_reference
    per_mean = numbers(inputs.y + 1) - at_reference
    is_location = np.zeros(len(per_sd), dtype=bool)
    scales = len(reference.regression.priors)
    is_location[scales : (len(per_sd) + scales) // 2] = True
    multiple = np.where(per_sd != 0, targets.std(axis=0, ddof=1)[:, None], 1.0)
    return np.where(is_location, at_reference + per_mean * targets.mean(axis=0)[:, None], at_reference * multiple)


def priors_of_each(reference: Posterior, targets: Array) -> OutcomePriors:
    regression = reference.regression
    fixed = regression.fixed
    count = len(regression.priors)
    own = _numbers(reference, reference.resolved)
    each = _numbers_of_each(reference, targets)
    units = each[:, :count] / own[:count]
    scales = {key: ScalePriors(prior, units[:, k]) for k, (key, prior) in enumerate(regression.priors.items())}

    # The columns after the Fixed terms' are learned means and free directions, whose priors are never defaults.
    own_mean, own_sd = np.split(own[count:], 2)
    means, sds = np.split(each[:, count:], 2, axis=1)
    padding = ((0, 0), (0, fixed.count - len(own_sd)))
    shift = np.pad((means - own_mean) / own_sd, padding)[:, fixed.order]
    spread = np.pad(sds / own_sd, padding, constant_values=1)[:, fixed.order]
    is_normal = np.arange(fixed.count) >= fixed.flat
    return OutcomePriors(scales, np.pad(fixed.prior_mean, (fixed.flat, 0)) + shift, is_normal / spread**2)
