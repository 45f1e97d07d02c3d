"""Axes on which a scale of 0 is an ordinary point, which a trajectory passes through."""

import math

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import FURTHEST
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import SIGMA

LEAST_POWER = 0.2


class SignedAxes:
    """If a prior gives a scale under s the chance s^a, the scale is |t|^(1/a) for a < 1, and otherwise |t|.

    So t's density is bounded. A prior that keeps well away from 0, or is level on the log scale, keeps the plain axis.
    """

    def __init__(self, space: Space) -> None:
        self.space, blocks = space, space.regression.blocks
        powers = np.array([axis.prior.zero_power if axis.prior else 1.0 for axis in space.axes])
        self.signed, self._powers = (powers > LEAST_POWER) & (powers < math.inf), powers.clip(LEAST_POWER, 1)
        self.places = [len(blocks) if axis.key == SIGMA else axis.block for axis in space.axes]
        """Of each axis among the variances."""
        scales = [*(block.scales[0] for block in blocks), space.regression.sigma, 1.0]
        self._known = np.array([scale if isinstance(scale, float) else 1.0 for scale in scales]) ** 2

    def from_plain(self, x: Array) -> Array:
        return np.where(self.signed, np.exp(x.clip(-FURTHEST, FURTHEST) * self._powers), x)

    def plain(self, t: Array) -> Array:
        return np.where(self.signed, np.log(np.abs(t) + 1e-300) / self._powers, t)

    def log_jacobian(self, x: Array) -> Array:
        """Of each axis over the plain one, up to a constant."""
        return self.signed * self._powers * x

    def folded(self, t: Array) -> Array:
        return np.where(self.signed, np.abs(t), t)

    def each(self, t: Array) -> tuple[Array, Array]:
        """Each axis's variance, and its log prior density."""
        x = self.plain(t)
        decoded = [axis.decode(own) for axis, own in zip(self.space.axes, x.T, strict=True)]
        scales, log_priors = np.transpose(decoded, (1, 2, 0))
        return scales**2, np.where(np.abs(x) < FURTHEST, log_priors - self.log_jacobian(x), -np.inf)

    def with_known(self, learned: Array) -> Array:
        """The blocks' variances, sigma², and a last 1."""
        variances = np.tile(self._known, (len(learned), 1))
        variances[:, self.places] = learned
        return variances

    def variances(self, t: Array) -> Array:
        return self.with_known(self.each(t)[0])
