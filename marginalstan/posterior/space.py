"""Unconstrained coordinates for the scales and correlations.

A scale's axis is its logarithm, or its logit between bounds. A correlation matrix has the inverse hyperbolic
tangents of its partial correlations, in Stan's order. With `ratios`, a scale's axis is log(scale / sigma), and sigma
has no axis: `sigma_axis` integrates it out at each node.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.noise_axes import NoiseAxes, lkj_log_density, noise_axes
from marginalstan.posterior.shear import Shear, apply_all
from marginalstan.precompute.regression import NOISE, SIGMA, Key, Regression
from marginalstan.precompute.rounding import HUGE, TINY
from marginalstan.precompute.scales import Scales
from marginalstan.spec.priors import LKJ, ScalePrior

RATIO_ROWS = 25
"""With fewer rows than this beyond the fixed columns, sigma keeps an axis of its own.

Its density is then more skewed than `sigma_axis.SKEW` allows for. The limit is cautious: on 20 small models each with
6, 12, 25 and 50 such rows, the rule for sigma was never wrong by over 3e-4.
"""
# On 16 models with uniform priors, halving or doubling these two found the same modes, with nodes within 4%.
NEAR_BOUND = 7
"""The largest logit at which a search starts, which is about a thousandth of the range from a bound."""
NEAR_ZERO = 100
"""The same, toward a lower bound of 0."""


@dataclass(frozen=True)
class Axis:
    """One coordinate: a scale, a partial correlation, or an element of a term's or the noise's own parameter."""

    block: int
    column: int
    prior: ScalePrior | None = None
    """None for an own parameter, and for a correlation: that of `column` with the earlier column `other`."""
    other: int = 0

    @property
    def key(self) -> Key:
        return self.block, self.column

    @property
    def bounds(self) -> tuple[float, float] | None:
        return self.prior.bounds if self.prior is not None and self.prior.bounds[1] < math.inf else None

    def encode(self, scale: Array) -> Array:
        """A scale's place on this axis: infinite if it is at or past a bound."""
        if self.bounds is not None:
            return logit(np.clip((scale - self.bounds[0]) / (self.bounds[1] - self.bounds[0]), 0, 1))
        return np.log(np.maximum(scale, TINY))

    def decode(self, x: Array) -> tuple[Array, Array]:
        """A scale, and its log prior density on this axis."""
        assert self.prior is not None
        if self.bounds is None:
            scale = np.exp(x)
            return scale, self.prior.log_density(scale) + x
        # With s = expit(x), the scale is lower + (upper - lower) s, and ds/dx = s (1 - s) = s² exp(-x).
        lower, upper = self.bounds
        log_share = -np.logaddexp(0, -x)
        scale = np.minimum(lower + (upper - lower) * np.exp(log_share), upper)
        return scale, self.prior.log_density(scale) + math.log(upper - lower) + 2 * log_share - x


@dataclass(frozen=True, eq=False)
class Point(Scales):
    log_prior: Array
    """With ratios, sigma is 1, and this covers the correlations alone."""


def can_use_ratios(regression: Regression) -> bool:
    """Whether sigma can be integrated out along its own axis. It cannot if rows have sds of their own."""
    return is_regular(regression) and (regression.structure is None or regression.structure.sigma is None)


def is_regular(regression: Regression) -> bool:
    """Whether every scale is learned and unbounded, and the rows are not few."""
    priors = regression.priors
    all_learned = len(priors) == 1 + sum(block.width for block in regression.blocks)
    unbounded = all(prior.bounds[1] == math.inf for prior in priors.values())
    return all_learned and unbounded and regression.n - regression.fixed.count >= RATIO_ROWS


def _repeated(values: Array, nodes: int) -> Array:
    """The values repeated along a new first axis, which runs fastest in memory since the arithmetic is along it."""
    return values[..., None].repeat(nodes, axis=-1).transpose(-1, *range(values.ndim))


class Space:
    """The axes of a model, and the maps between points on them, as (node, axis), and `Scales`."""

    def __init__(self, regression: Regression, ratios: bool = False, shears: tuple[Shear, ...] = ()) -> None:
        self.regression = regression
        self.ratios = ratios
        self.shears = shears
        self.priors = regression.priors
        self.axes: list[Axis] = []
        for i, block in enumerate(regression.blocks):
            self.axes += [Axis(i, a, self.priors[i, a]) for a in range(block.width) if (i, a) in self.priors]
            if block.eta:  # the partial correlations
                self.axes += [Axis(i, a, None, b) for a in range(block.width) for b in range(a)]
        self.noise: dict[str, tuple[slice, NoiseAxes]] = {}
        for parameter in regression.own_parameters:
            own = noise_axes(parameter)
            first = len(self.axes)
            self.axes += [Axis(NOISE, j) for j in range(own.count)]
            self.noise[parameter.name] = slice(first, len(self.axes)), own
        if SIGMA in self.priors and not ratios:
            self.axes.append(Axis(*SIGMA, self.priors[SIGMA]))

    @property
    def parameters(self) -> int:
        return len(self.axes) + self.ratios

    @cached_property
    def is_log_scale(self) -> NDArray[np.bool_]:
        """For each axis, whether it belongs to a scale."""
        return np.array([axis.prior is not None for axis in self.axes], dtype=bool)

    @cached_property
    def is_correlation(self) -> NDArray[np.bool_]:
        """For each axis, whether it belongs to a correlation matrix."""
        found = np.array([axis.prior is None and axis.block != NOISE for axis in self.axes], dtype=bool)
        for parameter in self.regression.own_parameters:
            found[self.noise[parameter.name][0]] = isinstance(parameter.prior, LKJ)
        return found

    @property
    def full_covariances(self) -> dict[int, slice]:
        """The axes of each block whose effects may have any covariance."""
        places = {}
        for i, block in enumerate(self.regression.blocks):
            own = [j for j, axis in enumerate(self.axes) if axis.block == i and axis.bounds is None]
            if block.eta and len(own) == block.width * (block.width + 1) // 2:
                places[i] = slice(own[0], own[-1] + 1)
        return places

    def decode(self, x: Array) -> Point:
        """The scales at each point, and the log prior density there, Jacobians included."""
        nodes = len(x)
        blocks = self.regression.blocks
        # Begin with the known scales, 1 for the others, and no correlation. The axes then overwrite those.
        sigma = np.full(nodes, self.regression.sigma if isinstance(self.regression.sigma, float) else 1.0)
        sds = [_repeated(np.array([s if isinstance(s, float) else 1.0 for s in b.scales]), nodes) for b in blocks]
        roots = [_repeated(np.eye(block.width), nodes) for block in blocks]
        x, log_prior = apply_all(self.shears, x)
        noise = {}
        for name, (place, axes) in self.noise.items():
            noise[name], own = axes.decode(x[:, place])
            log_prior += own
        for axis, value in self._of_scales(x):
            if axis.prior is None:
                # The row's diagonal entry holds the length not yet shared out. Of that, tanh(value) goes to the
                # earlier column, and √(1 - tanh²) = 1 / cosh stays.
                row = roots[axis.block][:, axis.column]
                own, log_cosh = lkj_log_density(value, self._beta_shape(axis))
                log_prior += own
                row[:, axis.other] = row[:, axis.column] * np.tanh(value)
                row[:, axis.column] *= np.exp(-log_cosh)
                continue
            if self.ratios:
                scale = np.exp(value)  # its prior depends on sigma, so `SigmaAxis` adds that
            else:
                scale, own = axis.decode(value)
                log_prior += own
            if axis.key == SIGMA:
                sigma[:] = scale
            else:
                sds[axis.block][:, axis.column] = scale
        return Point(sigma, sds, roots, noise, log_prior)

    def _of_scales(self, x: Array) -> list[tuple[Axis, Array]]:
        """Each axis of a scale or a block's correlation, with a view of its column of x."""
        return [(axis, column) for axis, column in zip(self.axes, x.T, strict=True) if axis.block != NOISE]

    def _beta_shape(self, axis: Axis) -> float:
        """Under LKJ(eta) the partial correlations are independent, and Beta(shape, shape) on (-1, 1)."""
        block = self.regression.blocks[axis.block]
        return (block.eta or 0) + (block.width - 2 - axis.other) / 2

    def draw_prior(self, rng: np.random.Generator, count: int) -> Point:
        x = np.empty((count, len(self.axes)))
        for place, axes in self.noise.values():
            x[:, place] = axes.draw(rng, count)
        for axis, column in self._of_scales(x):
            if axis.prior is None:
                shape = self._beta_shape(axis)
                column[:] = logit(rng.beta(shape, shape, count)) / 2
            else:
                column[:] = axis.encode(axis.prior.draw(rng, count))
        largest = math.floor(math.log(HUGE) / 2)  # the square of a scale is then still finite
        return self.decode(x.clip(-largest, largest))

    def encode(self, scales: dict[Key, float]) -> Array:
        """The node with the given scales and no correlation, or nearly if a bound is in the way."""
        unit = scales[SIGMA] if self.ratios else 1.0
        x = np.zeros(len(self.axes))
        for j, axis in enumerate(self.axes):
            if axis.prior is None:
                continue
            x[j] = float(axis.encode(np.array(scales[axis.key] / unit)))
            if axis.bounds is not None:
                # A lower bound of 0 is no bound on the log of a scale, so it may be neared much further.
                lowest = -NEAR_BOUND if axis.bounds[0] else -NEAR_ZERO
                x[j] = min(max(x[j], lowest), NEAR_BOUND)
        return x

    def locate(self, point: Scales) -> Array:
        """The inverse of `decode`, without ratios."""
        x = np.empty((len(point.sigma), len(self.axes)))
        for name, (place, axes) in self.noise.items():
            x[:, place] = axes.locate(point.noise[name])
        for axis, column in self._of_scales(x):
            if axis.prior is None:
                row = point.roots[axis.block][:, axis.column, axis.other :]
                column[:] = np.arcsinh(row[:, 0] / np.linalg.norm(row[:, 1:], axis=1))
            else:
                column[:] = axis.encode(point.scale(axis.key))
        return x
