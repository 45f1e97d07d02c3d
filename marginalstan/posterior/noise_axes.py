"""Unconstrained axes for the parameters of a residual structure."""

import math

import numpy as np
from scipy import special

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.shear import axes_of, factor_of
from marginalstan.spec.priors import HALF_LOG_2PI, LKJ
from marginalstan.spec.residuals import Bounded, Parameter


def lkj_log_density(value: Array, shape: float) -> tuple[Array, Array]:
    """Of the inverse hyperbolic tangent of a Beta(shape, shape) variable on (-1, 1), and its log cosh."""
    log_cosh = np.abs(value) + np.log1p(np.exp(-2 * np.abs(value))) - math.log(2)
    return math.lgamma(shape + 0.5) - math.lgamma(shape) - math.log(math.pi) / 2 - 2 * shape * log_cosh, log_cosh


class _Vector:
    """Each axis is an element in its own unit."""

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, tuple)
        self.mean, self.sd = np.array([(prior.mean, prior.sd) for prior in parameter.prior], dtype=float).T
        self.unit, self.count = np.minimum(self.sd, parameter.unit), len(self.sd)

    def decode(self, x: Array) -> tuple[Array, Array]:
        values = x * self.unit
        return values, (np.log(self.unit / self.sd) - HALF_LOG_2PI - ((values - self.mean) / self.sd) ** 2 / 2).sum(
            axis=1
        )

    def locate(self, values: Array) -> Array:
        return values / self.unit

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.locate(rng.normal(self.mean, self.sd, (count, self.count)))


class _Interval:
    """The axis is the inverse hyperbolic tangent of the value's place between its bounds."""

    count = 1

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, Bounded)
        self.prior = parameter.prior
        self.lower, self.upper = self.prior.range

    def decode(self, x: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        values = self.lower + width * special.expit(2 * x)
        log_jacobian = math.log(width) + lkj_log_density(x[:, 0], 1.0)[0]
        return values, self.prior.parameter_log_density(values[:, 0]) + log_jacobian

    def locate(self, values: Array) -> Array:
        return special.logit((values - self.lower) / (self.upper - self.lower)) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.locate(self.prior.draw(rng, (count, 1)))


class _Correlation:
    """The axes of a block's correlations."""

    def __init__(self, parameter: Parameter) -> None:
        assert isinstance(parameter.prior, LKJ)
        self.d = len(next(iter(parameter.coords.values())))
        self.shapes = parameter.prior.eta + (self.d - 2 - np.tril_indices(self.d, -1)[1]) / 2
        self.count = len(self.shapes)

    def decode(self, x: Array) -> tuple[Array, Array]:
        root = factor_of(np.hstack([np.zeros((len(x), self.d)), x]), self.d)
        matrix = root @ root.mT
        matrix[:, range(self.d), range(self.d)] = 1
        log_prior = sum(lkj_log_density(value, shape)[0] for value, shape in zip(x.T, self.shapes, strict=True))
        return matrix.reshape(len(x), -1), log_prior + np.zeros(len(x))

    def locate(self, values: Array) -> Array:
        return axes_of(np.linalg.cholesky(values.reshape(-1, self.d, self.d)).astype(float))[:, self.d :]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return special.logit(rng.beta(self.shapes, self.shapes, (count, self.count))) / 2


NoiseAxes = _Vector | _Interval | _Correlation


def noise_axes(parameter: Parameter) -> NoiseAxes:
    kinds: dict[type, type[NoiseAxes]] = {tuple: _Vector, Bounded: _Interval, LKJ: _Correlation}
    return kinds[type(parameter.prior)](parameter)
