"""Axes on which a scale of 0 is an ordinary point, which a trajectory passes through."""

import math

import numpy as np

from marginalstan.inference.kernels.remainder import Remainder
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import FURTHEST
from marginalstan.posterior.space import Space

LEAST_POWER = 0.2


class SignedAxes:
    """If a prior gives a scale under s the chance s^a, the scale is |t|^(1/a) for a < 1, and otherwise |t|.

    So t's density is bounded. A prior that keeps well away from 0, or is level on the log scale, keeps the plain axis,
    as does a correlation.
    """

    def __init__(self, space: Space, remainder: Remainder | None) -> None:
        powers = np.array([axis.prior.zero_power if axis.prior else math.inf for axis in space.axes])
        self.signed, self._powers = (powers > LEAST_POWER) & (powers < math.inf), powers.clip(LEAST_POWER, 1)
        self.space, self.remainder = space, remainder

    def from_plain(self, x: Array) -> Array:
        return np.where(self.signed, np.exp(x.clip(-FURTHEST, FURTHEST) * self._powers), x)

    def plain(self, t: Array) -> Array:
        return np.where(self.signed, np.log(np.abs(t) + 1e-300) / self._powers, t)

    def log_jacobian(self, x: Array) -> Array:
        """Of each axis over the plain one, up to a constant."""
        return self.signed * self._powers * x

    def folded(self, t: Array) -> Array:
        return np.where(self.signed, np.abs(t), t)

    def decode(self, t: Array) -> tuple[Array, Array]:
        """The variances in which the rows' covariance is linear, and the log prior density."""
        point = self.space.decode(x := self.plain(t))
        roots = (sd[:, :, None] * root for sd, root in zip(point.sds, point.roots, strict=True))
        covariances = [np.einsum("Nak,Nbk->Nab", root, root) for root in roots]
        covariances += [point.sigma**2] if self.remainder is None else self.remainder.split(point)
        variances = np.hstack([each.reshape(len(t), -1) for each in [*covariances, np.ones(len(t))]])
        log_prior = point.log_prior - self.log_jacobian(x).sum(axis=1)
        return variances, np.where(np.abs(x).max(axis=1) < FURTHEST, log_prior, -np.inf)

    def variances(self, t: Array) -> Array:
        return self.decode(t)[0]
