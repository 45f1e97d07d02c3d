"""The scales given an auxiliary z ~ normal(0, V⁻¹), whose density cancels the likelihood's determinant.

With z's length integrated out, m rows and the spare ones leave

    -2 log p(scales | z, y) = m log zᵀVz + yᵀV⁻¹y + spare log sigma² + rss / sigma² - 2 log prior + constant.

zᵀVz is linear in the weights. Hamiltonian trajectories follow a subspace's bound on yᵀV⁻¹y.
"""

import math
from dataclasses import dataclass

import numpy as np

from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.covariance import Covariance
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.linalg.arrays import Array

DURATION = 2.2
"""In marginal sds. Given z the sds are √2 times smaller, so this is about half a period, which forgets the start."""
MOST_LEAPS = 60
NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Tuning:
    subspace: Subspace
    unit: Array
    """Of each axis."""
    leap: float


@dataclass(frozen=True, eq=False)
class Target:
    axes: SignedAxes
    V: Covariance
    q: Array
    """Each weight's coefficient in zᵀVz, as (chain, weight)."""

    def energy(self, t: Array) -> Array:
        """Minus the log density, but for yᵀV⁻¹y / 2."""
        V, (learned, log_priors) = self.V, self.axes.each(t)
        variances = self.axes.with_known(learned)
        form = np.sum(variances / V.reference * self.q, axis=1)
        return (len(V.y) * np.log(form) + V.spare_deviance(variances[:, -2])) / 2 - log_priors.sum(axis=1)

    def force(self, t: Array, subspace: Subspace, unit: Array) -> Array:
        """The slope of the log density, with the bound in place of yᵀV⁻¹y, along axes that have this unit."""
        V, both = self.V, self.axes.each(np.vstack([t + NUDGE * unit, t - NUDGE * unit]))
        (above, below), (higher, lower) = (np.split(each, 2) for each in both)
        variances = self.axes.with_known((above + below) / 2)
        weights, noise = variances / V.reference, variances[:, -2]
        slopes = (
            len(V.y) * self.q / np.sum(weights * self.q, axis=1)[:, None] + subspace.slopes(weights)
        ) / V.reference
        slopes[:, -2] += (V.spare - V.rss / noise) / noise
        return (higher - lower - slopes[:, self.axes.places] * (above - below) / 2) / (2 * NUDGE)

    def trajectory(self, t: Array, tuning: Tuning, rng: np.random.Generator) -> tuple[Array, Array]:
        """Its end, and the kinetic energy gained. A few chains take small steps, which get out of any corner."""
        leaps = min(math.ceil(DURATION / tuning.leap), MOST_LEAPS)
        size = min(DURATION / leaps, tuning.leap) * rng.uniform(0.7, 1.3, (len(t), 1))
        size *= np.where(rng.random(size.shape) < 0.08, 0.02 ** rng.random(size.shape), 1)
        first = rng.standard_normal(t.shape)
        momentum = first + size / 2 * self.force(t, tuning.subspace, tuning.unit)
        for leap in range(leaps):
            t = t + size * tuning.unit * momentum
            momentum += size / (1 + (leap == leaps - 1)) * self.force(t, tuning.subspace, tuning.unit)
        return t, (momentum**2 - first**2).sum(axis=1) / 2
