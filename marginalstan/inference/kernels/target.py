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

DURATION = 2.3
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

    def weighed(self, t: Array) -> tuple[Array, Array]:
        """The weights, and minus the log density but for yᵀV⁻¹y / 2. t is (chain, axis), or several of those."""
        V, (variances, log_prior) = self.V, self.axes.decode(t.reshape(-1, t.shape[-1]))
        weights = V.weights(variances).reshape(*t.shape[:-1], -1)
        energy = (V.spare_deviance(variances[:, -2]) / 2 - log_prior).reshape(t.shape[:-1])
        return weights, energy + len(V.y) / 2 * np.log(np.sum(weights * self.q, axis=-1))

    def force(self, t: Array, subspace: Subspace, unit: Array) -> Array:
        """The slope of the log density, with the bound in place of yᵀV⁻¹y, along axes that have this unit."""
        weights, energy = self.weighed(t + NUDGE * np.vstack([0 * unit, np.diag(unit)])[:, None])
        energy += np.einsum("acg,cg->ac", weights - weights[0], subspace.slopes(weights[0])) / 2
        return (energy[0] - energy[1:]).T / NUDGE

    def trajectory(self, t: Array, tuning: Tuning, rng: np.random.Generator) -> tuple[Array, Array]:
        """Its end, and the kinetic energy gained. A few chains take small steps, which get out of any corner."""
        leaps = min(math.ceil(DURATION / tuning.leap), MOST_LEAPS)
        size = min(DURATION / leaps, tuning.leap) * rng.uniform(0.8, 1.2, (len(t), 1))
        size *= np.where(rng.random(size.shape) < 0.05, 0.02 ** rng.random(size.shape), 1)
        first = rng.standard_normal(t.shape)
        momentum = first + size / 2 * self.force(t, tuning.subspace, tuning.unit)
        for leap in range(leaps):
            t = t + size * tuning.unit * momentum
            momentum += size / (1 + (leap == leaps - 1)) * self.force(t, tuning.subspace, tuning.unit)
        return t, (momentum**2 - first**2).sum(axis=1) / 2
