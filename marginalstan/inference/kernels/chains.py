"""Many chains that draw z given the scales, and move the scales given z. The same z gives the effects."""

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.covariance import Covariance
from marginalstan.inference.kernels.kernel import Floats, mixed, products
from marginalstan.inference.kernels.rows import NEGLIGIBLE
from marginalstan.inference.kernels.target import Target, Tuning
from marginalstan.linalg.arrays import Array

WORST_ROUNDING = 0.05
"""Of the log likelihood."""


class Chains:
    tuning: Tuning
    """Warm-up sets it."""

    def __init__(self, axes: SignedAxes, V: Covariance, t: Array, rng: np.random.Generator) -> None:
        self.axes, self.space, self.V, self.t, self.rng, self.sweeps = axes, axes.space, V, t, rng, 0
        self.alpha, self.form = V.solve(self.weights, np.tile(V.y, (len(t), 1)))
        """V⁻¹y and yᵀV⁻¹y."""
        self._draw_z()

    @property
    def x(self) -> Array:
        return self.axes.plain(self.t)

    @property
    def weights(self) -> Floats:
        return self.V.weights(self.axes.variances(self.t)).astype(self.V.dtype)

    def _draw_z(self) -> None:
        V, weights = self.V, self.weights
        if NEGLIGIBLE * V.squares > WORST_ROUNDING * V.least_variance(weights.mean(axis=0)):
            raise InputError(
                'The model fits the outcome exactly, or so nearly that the method "kernels" cannot tell the noise from '
                "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
            )
        rows, self._prior = V.draw(weights, self.rng)
        z = V.solve(weights, rows)[0]
        self._seen = [kernel.seen(z) for kernel in V.kernels]
        q = np.column_stack([*map(products, self._seen), z**2 @ V.diagonals[-2:].T])
        self.target = Target(self.axes, V, q.astype(float) + 1e-200)  # flat priors may leave no row
        self._means: list[Floats] = []
        self._latent: list[Array] = []

    def _move(self) -> None:
        """A trajectory's end is accepted by the true yᵀV⁻¹y, which is sought only if its lower bound leaves hope."""
        V, target, rng = self.V, self.target, self.rng
        t, kinetic = target.trajectory(self.t, self.tuning, rng)
        (_, weights), (before, after) = target.weighed(np.stack([self.t, t]))
        budget = self.form + 2 * (before - after - kinetic + rng.exponential(size=len(t)))
        alpha, left, form = self.tuning.subspace.start(weights)
        hopeful = form < budget
        more, gained = V.solve(weights[hopeful].astype(V.dtype), left[hopeful])
        alpha[hopeful], form[hopeful] = alpha[hopeful] + more, form[hopeful] + gained
        taken = form < budget
        self.t, self.form = np.where(taken[:, None], t, self.t), np.where(taken, form, self.form)
        self.alpha = np.where(taken[:, None], alpha, self.alpha)

    def sweep(self) -> None:
        """Every other one only mirrors the effects in their means, which costs nothing."""
        self.sweeps, self._latent = self.sweeps + 1, []
        if self.sweeps % 2:
            self._move()
            self._draw_z()

    def latent(self) -> list[Array]:
        """A block's values are Ω Wᵀ(α - z) plus the prior draw behind z, and -z is as likely as z."""
        if not self._latent:
            V, regression, weights, sign = self.V, self.space.regression, self.weights, self.sweeps % 2 * 2 - 1
            self._means, values = self._means or [kernel.seen(self.alpha) for kernel in V.kernels], []
            for kernel, mean, seen, prior in zip(V.kernels, self._means, self._seen, self._prior, strict=True):
                own = mixed(kernel.own(weights), mean - sign * seen) + sign * prior
                values.append(mixed(kernel.root, own).reshape(len(own), -1))
            x = V.fixed.draw(values, np.sqrt(self.axes.variances(self.t)[:, -2]), self.rng)
            fixed = np.column_stack([x, -np.ones(len(x))]) @ regression.least_squares.basis.T
            leading, values = regression.leading, values[: len(regression.blocks)]
            self._latent = [each.T for each in [*values[:leading], np.hstack([*values[leading:], fixed])]]
        return self._latent

    @property
    def contrasts(self) -> Array:
        """None is slow, since the effects are drawn all together."""
        return np.zeros((len(self.t), 0))

    @property
    def fixed(self) -> Array:
        return self.latent()[-1][-1 - self.space.regression.fixed.count : -1]
