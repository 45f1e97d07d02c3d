"""The density of the scales given an auxiliary z ~ normal(0, V⁻¹), and Hamiltonian trajectories on it.

The likelihood has the factor |V|^−½ and z's density has |V|^½, so their product needs no determinant. With z's length
integrated out as well, V's m rows and the spare rows of pure noise give

    −2 log p(scales | z, y) = m log zᵀVz + yᵀV⁻¹y + spare log sigma² + rss / sigma² − 2 log prior + constant.

zᵀVz is linear in the weights, so only yᵀV⁻¹y is costly. Trajectories use a cheap lower bound in its place, and the
Metropolis test uses its true value. So the constants here affect only how well the chains mix.
"""

import math
from dataclasses import dataclass

import numpy as np

from marginalstan.inference.kernels.axes import NOISE_VARIANCE, SignedAxes
from marginalstan.inference.kernels.covariance import KernelSum
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.linalg.arrays import Array

DURATION = 2.3
"""A trajectory's length in time. Given z the sds are 1 / √2 of the marginal ones, so half a period is π / √2 = 2.2."""
MOST_LEAPFROG_STEPS = 60
"""The test case needs 24, and a limit of 12 doubled its products. On the thinnest ridge that warm-up left without a
shear, it needed 39."""
DIFFERENCE_STEP = 1e-5
"""The step of the forward differences that give the gradient, in marginal sds. It is not critical."""
STEP_VARIATION = 0.2
"""Each chain's step size varies by this share, so that no trajectory is always periodic. It is not critical."""
CAUTIOUS_SHARE = 0.05
SMALLEST_SHRINKAGE = 0.02
"""That share of the trajectories shrink their step by a log-uniform factor down to this, to leave tight corners.
Neither number is critical."""


@dataclass(frozen=True, eq=False)
class Tuning:
    subspace: Subspace
    sd: Array
    """Each axis's marginal sd. The mass matrix is diagonal, with entries 1 / sd²."""
    step_size: float


@dataclass(frozen=True, eq=False)
class Target:
    axes: SignedAxes
    V: KernelSum
    q: Array
    """Each weight's coefficient in zᵀVz, as (chain, weight)."""

    def weights_and_energy(self, t: Array) -> tuple[Array, Array]:
        """The weights, and minus the log density without its term yᵀV⁻¹y / 2. t is shaped (..., chain, axis)."""
        shape = t.shape[:-1]
        variances, log_prior = self.axes.decode(t.reshape(-1, t.shape[-1]))
        weights = self.V.weights(variances).reshape(*shape, -1)
        energy = self.V.spare_deviance(variances[:, NOISE_VARIANCE]) / 2 - log_prior
        zVz = np.sum(weights * self.q, axis=-1)
        return weights, energy.reshape(shape) + len(self.V.y) / 2 * np.log(zVz)

    def gradient(self, t: Array, subspace: Subspace, sd: Array) -> Array:
        """The gradient of the log density with respect to t / sd, with the bound in place of yᵀV⁻¹y."""
        # The first point is t itself, and each of the others is one step along an axis.
        steps = DIFFERENCE_STEP * np.vstack([np.zeros_like(sd), np.diag(sd)])
        weights, energy = self.weights_and_energy(t + steps[:, None])
        # The bound's slopes along the weights are exact, so it needs one small solve and not one for each axis.
        energy += np.einsum("acg,cg->ac", weights - weights[0], subspace.slopes(weights[0])) / 2
        return (energy[0] - energy[1:]).T / DIFFERENCE_STEP

    def trajectory(self, t: Array, tuning: Tuning, rng: np.random.Generator) -> tuple[Array, Array]:
        """The end of a leapfrog trajectory from each chain, and the kinetic energy that it gained."""
        steps = min(math.ceil(DURATION / tuning.step_size), MOST_LEAPFROG_STEPS)
        variation = rng.uniform(1 - STEP_VARIATION, 1 + STEP_VARIATION, (len(t), 1))
        size = min(DURATION / steps, tuning.step_size) * variation
        is_cautious = rng.random(size.shape) < CAUTIOUS_SHARE
        size *= np.where(is_cautious, SMALLEST_SHRINKAGE ** rng.random(size.shape), 1)

        first_momentum = rng.standard_normal(t.shape)
        momentum = first_momentum + size / 2 * self.gradient(t, tuning.subspace, tuning.sd)
        for step in range(1, steps + 1):
            t = t + size * tuning.sd * momentum
            kick = size / 2 if step == steps else size
            momentum += kick * self.gradient(t, tuning.subspace, tuning.sd)
        return t, (momentum**2 - first_momentum**2).sum(axis=1) / 2
