"""Axes on which a scale of 0 is an ordinary point, which a Hamiltonian trajectory can pass through.

On the log scale, a scale that may be 0 has a long tail, where a trajectory needs quite another step size. Here the
axis t is a power of the scale with an arbitrary sign, so the density is mirrored about 0.
"""

import math

import numpy as np

from marginalstan.inference.kernels.remainder import Remainder
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import FURTHEST
from marginalstan.posterior.space import Space
from marginalstan.precompute.rounding import TINY

LEAST_POWER = 0.2
"""A prior with a smaller power is nearly level on the log scale, and keeps that axis. It affects only speed.

With a gamma prior of power 0.3, half of it changed nothing, and twice it took 53% more gradients.
"""
NOISE_VARIANCE = -2
"""The place of sigma² among the variances that `SignedAxes.decode` returns."""


class SignedAxes:
    """If the prior has P(scale < s) ∝ s^a near 0, then |t| = asinh((scale / usual)^min(a, 1)).

    The power keeps the density of t bounded at 0. Above the usual scale, t grows only as the log does, so that a few
    trajectories cross a long right tail. A correlation keeps its plain axis, and so does a scale whose prior stays
    well away from 0.
    """

    def __init__(self, space: Space, remainder: Remainder | None, usual: Array | float = 0.0) -> None:
        """`usual` is a point in the posterior's bulk, on the plain axes."""
        self.usual = usual
        self.space = space
        self.remainder = remainder
        powers = np.array([axis.prior.zero_power if axis.prior else math.inf for axis in space.axes])
        self.signed = (powers > LEAST_POWER) & (powers < math.inf)
        self.powers = powers.clip(LEAST_POWER, 1)

    def _log_jacobian(self, t: Array) -> Array:
        # sinh |t| = exp(power (x - usual)), so dt/dx = power tanh |t|.
        slopes = self.powers * np.tanh(np.abs(t)) + TINY
        return np.where(self.signed, np.log(slopes), 0.0).sum(axis=-1)

    def from_plain(self, x: Array) -> tuple[Array, Array]:
        """Of the two values of a signed axis, this gives the positive one."""
        ratio = np.exp((x.clip(-FURTHEST, FURTHEST) - self.usual) * self.powers)
        t = np.where(self.signed, np.arcsinh(ratio), x)
        return t, self._log_jacobian(t)

    def to_plain(self, t: Array) -> tuple[Array, Array]:
        # An x in range has |t| < 2 FURTHEST + 1. So a t that is clipped here stays out of range, and sinh stays finite.
        ratio = np.sinh(np.abs(t).clip(TINY, 3 * FURTHEST))
        x = np.where(self.signed, self.usual + np.log(ratio) / self.powers, t)
        return x, -self._log_jacobian(t)

    def folded(self, t: Array) -> Array:
        """Without the arbitrary signs."""
        return np.where(self.signed, np.abs(t), t)

    def decode(self, t: Array) -> tuple[Array, Array]:
        """The variances in which the rows' covariance is linear, and the log prior density of t.

        The variances are the entries of each block's covariance, then sigma², and then 1 for the fixed coefficients.
        """
        x, log_jacobian = self.to_plain(t)
        point = self.space.decode(x)
        covariances = []
        for sd, correlation_root in zip(point.sds, point.roots, strict=True):
            root = sd[:, :, None] * correlation_root
            covariances.append(np.einsum("Nak,Nbk->Nab", root, root))
        covariances += [point.sigma**2] if self.remainder is None else self.remainder.split(point)
        covariances.append(np.ones(len(t)))
        variances = np.hstack([each.reshape(len(t), -1) for each in covariances])
        in_range = np.abs(x).max(axis=1) < FURTHEST
        return variances, np.where(in_range, point.log_prior + log_jacobian, -np.inf)

    def variances(self, t: Array) -> Array:
        return self.decode(t)[0]
