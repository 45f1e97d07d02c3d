"""One step of the determinant-free sampler, for many chains at once.

A step is Gibbs sampling in two parts. Hamiltonian Monte Carlo moves the scales given the auxiliary variable z, and
then z is drawn exactly given the scales. The same z also gives a draw of the effects.
"""

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import WORST_ROUNDING
from marginalstan.inference.kernels.axes import NOISE_VARIANCE, SignedAxes
from marginalstan.inference.kernels.covariance import DIAGONAL_TERMS, KernelSum
from marginalstan.inference.kernels.kernel import Floats, cross_products, times_effects
from marginalstan.inference.kernels.rows import NEGLIGIBLE
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.inference.kernels.target import Target, Tuning
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.rounding import TINY

LONGEST_LEAP = 2.5
"""A trajectory that changes a scale by a factor of over e^2.5 is rejected, since the solve at its end may not converge.
The rule is the same in both directions, so the posterior is unchanged. On 60 rows, where half of it rejects some
trajectories, halving or doubling it changed the work by about 1%."""


class KernelChains:
    """An `Ensemble`. The state `t` holds the scales on the signed axes, as (chain, axis)."""

    tuning: Tuning
    """Warm-up sets it."""

    def __init__(
        self, axes: SignedAxes, V: KernelSum, t: Array, rng: np.random.Generator, subspace: Subspace | None = None
    ) -> None:
        """A `subspace` of the same V, from nearby scales, shortens the first solve."""
        self.axes = axes
        self.space = axes.space
        self.V = V
        self.t = t
        self.rng = rng
        self.sweeps = 0

        count = len(t)
        weights = self.weights
        if subspace is None:
            residual = np.tile(V.y, (count, 1))
            alpha = np.zeros_like(residual)
            form = np.zeros(count)
        else:
            alpha, residual, form = subspace.start(weights)
        # One solve serves both y and z, since reading the columns takes much of a product's time.
        solutions, forms = V.solve(np.tile(weights, (2, 1)), np.vstack([residual, self._simulate()]))
        self.alpha = alpha + solutions[:count]
        """V⁻¹y."""
        self.form = form + forms[:count]
        """The quadratic form yᵀV⁻¹y."""
        self._set_z(solutions[count:])
        self.products = float(V.products[count:].mean())
        """The mean number of products with V that the first z took, which shows how well the reference suits."""

    @property
    def x(self) -> Array:
        return self.axes.to_plain(self.t)[0]

    @property
    def weights(self) -> Floats:
        return self.V.weights(self.axes.variances(self.t)).astype(self.V.dtype)

    def _simulate(self) -> Floats:
        """An outcome from the prior. V⁻¹ times it is a draw of z ~ normal(0, V⁻¹)."""
        V = self.V
        weights = self.weights
        if NEGLIGIBLE * V.squares > WORST_ROUNDING * V.least_variance(weights.mean(axis=0)):
            raise InputError(
                'The model fits the outcome exactly, or so nearly that the method "kernels" cannot tell the noise from '
                "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
            )
        simulated, self._prior_effects = V.draw(weights, self.rng)
        return simulated

    def _set_z(self, z: Floats) -> None:
        V = self.V
        self._Wt_z = [kernel.to_effects(z) for kernel in V.kernels]
        # zᵀVz = Σ weight × q, with one q for each weight.
        q = np.column_stack([*map(cross_products, self._Wt_z), z**2 @ V.diagonals[DIAGONAL_TERMS].T])
        self.target = Target(self.axes, V, q.astype(float) + TINY)  # flat priors may leave no row, and so q = 0
        # These two are computed only if the sweep is kept.
        self._Wt_alpha: list[Floats] = []
        self._latent: list[Array] = []

    def _move(self) -> None:
        """One Hamiltonian proposal for the scales, and its Metropolis test with early rejection."""
        proposed, kinetic_gain = self.target.trajectory(self.t, self.tuning, self.rng)
        _, energy_before = self.target.weights_and_energy(self.t)
        weights, energy_after = self.target.weights_and_energy(proposed)

        # Accept if the total energy, of which form / 2 is a part, rises by less than −log(uniform), an exponential.
        allowance = energy_before - energy_after - kinetic_gain + self.rng.exponential(size=len(proposed))
        leap = np.abs(self.axes.folded(proposed) - self.axes.folded(self.t))[:, self.axes.signed]
        allowance[(leap > LONGEST_LEAP).any(axis=1)] = -np.inf
        largest_form = self.form + 2 * allowance

        # The subspace gives a lower bound on the form. A proposal that fails with that bound needs no solve.
        alpha, residual, form = self.tuning.subspace.start(weights)
        undecided = form < largest_form
        more_alpha, more_form = self.V.solve(weights[undecided].astype(self.V.dtype), residual[undecided])
        alpha[undecided] += more_alpha
        form[undecided] += more_form

        accepted = form < largest_form
        self.t = np.where(accepted[:, None], proposed, self.t)
        self.form = np.where(accepted, form, self.form)
        self.alpha = np.where(accepted[:, None], alpha, self.alpha)

    def sweep(self) -> None:
        """An odd sweep is a whole step. An even one keeps the scales, and gives the antithetic draw of the effects."""
        self.sweeps += 1
        self._latent = []
        if self.sweeps % 2:
            self._move()
            z, _ = self.V.solve(self.weights, self._simulate())
            self._set_z(z)

    def _draw_effects(self) -> list[Floats]:
        """Each block's effects given the scales, by correcting a draw from the prior (Matheron's rule).

        If ξ is the prior draw behind z, the effects are ξ + Ω Wᵀ(α − z). The pair (−ξ, −z) is just as likely.
        """
        kernels = self.V.kernels
        weights = self.weights
        sign = 1 if self.sweeps % 2 else -1
        if not self._Wt_alpha:
            self._Wt_alpha = [kernel.to_effects(self.alpha) for kernel in kernels]
        effects = []
        for kernel, Wt_alpha, Wt_z, xi in zip(kernels, self._Wt_alpha, self._Wt_z, self._prior_effects, strict=True):
            standardised = times_effects(kernel.omega(weights), Wt_alpha - sign * Wt_z) + sign * xi
            effects.append(times_effects(kernel.root, standardised).reshape(len(weights), -1))
        return effects

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""
        if self._latent:
            return self._latent
        regression = self.space.regression
        effects = self._draw_effects()
        sigma = np.sqrt(self.axes.variances(self.t)[:, NOISE_VARIANCE])
        x = self.V.fixed.draw(effects, sigma, self.rng)
        fixed = np.column_stack([x, -np.ones(len(x))]) @ regression.least_squares.basis.T

        # A leading block has an array to itself, and the others share the last. The noise's remainder is dropped.
        leading = effects[: regression.leading]
        others = effects[regression.leading : len(regression.blocks)]
        self._latent = [each.T for each in [*leading, np.hstack([*others, fixed])]]
        return self._latent

    @property
    def contrasts(self) -> Array:
        """No contrast needs watching, since the effects are drawn all together."""
        return np.zeros((len(self.t), 0))

    @property
    def fixed(self) -> Array:
        return self.latent()[-1][-1 - self.space.regression.fixed.count : -1]
