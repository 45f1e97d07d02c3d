"""Unconstrained axes for the parameters that terms and residual structures have of their own."""

import math
from typing import Protocol

import numpy as np
from scipy import special

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.shear import axes_of, factor_of
from marginalstan.precompute.rounding import TINY
from marginalstan.spec.parameters import Bounded, Parameter
from marginalstan.spec.priors import HALF_LOG_2PI, LKJ, ScalePrior


def lkj_log_density(value: Array, shape: float) -> tuple[Array, Array]:
    """The log density of `value`, if tanh(value) is Beta(shape, shape) on (-1, 1), and also log cosh(value)."""
    log_cosh = np.abs(value) + np.log1p(np.exp(-2 * np.abs(value))) - math.log(2)
    log_normaliser = math.lgamma(shape + 0.5) - math.lgamma(shape) - math.log(math.pi) / 2
    return log_normaliser - 2 * shape * log_cosh, log_cosh


class NoiseAxes(Protocol):
    """The axes of one parameter. A search starts where they are all 0."""

    count: int
    in_stan: tuple[float, float]
    """Stan's unconstrained value is the first number plus the second times the axis."""

    def decode(self, x: Array) -> tuple[Array, Array]:
        """The values as (node, element), and their log prior density on these axes."""

    def locate(self, values: Array) -> Array:
        """The inverse of `decode`."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Places on the axes, from the prior."""


class _PositiveAxes:
    """The axis is the log of the value over its prior's typical one, so it has no units."""

    count = 1

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, ScalePrior)
        self.prior = parameter.prior
        self.origin = math.log(self.prior.typical or 1.0)
        self.in_stan = (self.origin, 1.0)

    def decode(self, x: Array) -> tuple[Array, Array]:
        logs = x + self.origin
        values = np.exp(logs)
        return values, (self.prior.log_density(values) + logs)[:, 0]

    def locate(self, values: Array) -> Array:
        return np.log(np.maximum(values, TINY)) - self.origin

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.locate(self.prior.draw(rng, count)[:, None])


class _Vector:
    """Each axis is an element in its own unit."""

    in_stan = (0.0, 1.0)

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, tuple)
        self.mean, self.sd = np.array([(prior.mean, prior.sd) for prior in parameter.prior], dtype=float).T
        self.unit = np.minimum(self.sd, parameter.unit)
        self.count = len(self.sd)

    def decode(self, x: Array) -> tuple[Array, Array]:
        values = x * self.unit
        standardised = (values - self.mean) / self.sd
        log_density = np.log(self.unit / self.sd) - HALF_LOG_2PI - standardised**2 / 2
        return values, log_density.sum(axis=1)

    def locate(self, values: Array) -> Array:
        return values / self.unit

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.locate(rng.normal(self.mean, self.sd, (count, self.count)))


class _IntervalAxes:
    """An element's axis is the inverse hyperbolic tangent of its place between the bounds, or half its logit."""

    in_stan = (0.0, 2.0)

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, Bounded)
        self.prior = parameter.prior
        self.count = math.prod(map(len, parameter.coords.values()))
        self.lower, self.upper = self.prior.range

    def decode(self, x: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        values = self.lower + width * special.expit(2 * x)
        log_jacobian = math.log(width) + lkj_log_density(x, 1.0)[0]
        return values, (self.prior.parameter_log_density(values) + log_jacobian).sum(axis=1)

    def locate(self, values: Array) -> Array:
        return special.logit((values - self.lower) / (self.upper - self.lower)) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.locate(self.prior.draw(rng, (count, self.count)))


class _CorrelationAxes:
    """The axes of a correlation matrix, or of several in turn."""

    in_stan = (0.0, 1.0)

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, LKJ)
        sizes = [len(labels) for labels in parameter.coords.values()]
        self.d = sizes[-1]
        # Under LKJ(eta) the partial correlations are independent, and each is Beta(shape, shape) on (-1, 1).
        of_one_matrix = parameter.prior.eta + (self.d - 2 - np.tril_indices(self.d, -1)[1]) / 2
        self.matrices = math.prod(sizes[:-2])
        self.shapes = np.tile(of_one_matrix, self.matrices)
        self.count = len(self.shapes)

    def decode(self, x: Array) -> tuple[Array, Array]:
        by_matrix = x.reshape(len(x) * self.matrices, -1)
        root = factor_of(np.hstack([np.zeros((len(by_matrix), self.d)), by_matrix]), self.d)
        matrix = root @ root.mT
        matrix[:, range(self.d), range(self.d)] = 1
        log_prior = sum(lkj_log_density(value, shape)[0] for value, shape in zip(x.T, self.shapes, strict=True))
        return matrix.reshape(len(x), -1), log_prior + np.zeros(len(x))

    def locate(self, values: Array) -> Array:
        by_matrix = axes_of(np.linalg.cholesky(values.reshape(-1, self.d, self.d)).astype(float))[:, self.d :]
        return by_matrix.reshape(-1, self.count)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return special.logit(rng.beta(self.shapes, self.shapes, (count, self.count))) / 2


def noise_axes(parameter: Parameter) -> NoiseAxes:
    if isinstance(parameter.prior, ScalePrior):
        return _PositiveAxes(parameter)
    if isinstance(parameter.prior, Bounded):
        return _IntervalAxes(parameter)
    return _CorrelationAxes(parameter) if isinstance(parameter.prior, LKJ) else _Vector(parameter)
