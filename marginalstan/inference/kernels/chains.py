"""Many chains on the scales and an auxiliary z ~ normal(0, V⁻¹), whose density cancels the likelihood's determinant.

With z's length integrated out, m rows and the spare ones leave

    -2 log p(scales | z, y) = m log zᵀVz + yᵀV⁻¹y + spare log sigma² + rss / sigma² - 2 log prior + constant.

zᵀVz is linear in the variances. A Hamiltonian trajectory follows the subspace's bound on yᵀV⁻¹y, and its end is
accepted by the true value. The same z gives the effects, as their mean plus or minus a deviation.
"""

import math

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.covariance import Covariance, Single, dots
from marginalstan.inference.kernels.rows import NEGLIGIBLE, Rows
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.newton import climb
from marginalstan.posterior.search import guesses
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import SIGMA

DURATION = 2.2
"""In marginal sds. Given z the sds are √2 times smaller, so this is about half a period, which forgets the start."""
MOST_LEAPS = 60
LONGEST_MOVE = 1.0
WORST_ROUNDING = 0.05
REMEMBERED = 192
"""Recent states from which warm-up learns."""


class Chains:
    def __init__(self, space: Space, rows: Rows, count: int, rng: np.random.Generator) -> None:
        self.space, self.rng, self.axes, self._rows = space, rng, SignedAxes(space), rows
        shrink = max(len(space.priors) / 4, 1) ** -0.5
        start = space.encode({key: value * (1 if key == SIGMA else shrink) for key, value in guesses(space)[0].items()})
        self.V = Covariance(space.regression, rows, self._variances(self.axes.from_plain(start[None]))[0, :-1])
        self._require_digits(self.V.rss / self.V.spare if self.V.spare else math.inf)
        self.t = self.axes.from_plain(start + 0.2 * rng.standard_normal((count, len(start))))
        self._centre, self.sweeps = start, 0
        self._unit, self._leap, self._recent = np.zeros(0), 0.0, np.zeros((0, len(start)))
        self._solve_outcome()

    @property
    def x(self) -> Array:
        return self.axes.plain(self.t)

    def _variances(self, t: Array) -> Array:
        return self.axes.variances(self.axes.each(t)[0])

    def _weights(self, t: Array) -> Single:
        return (self._variances(t) / self.V.reference).astype(np.float32)

    def _require_digits(self, least_variance: float, converged: bool = True) -> None:
        if not (converged and NEGLIGIBLE * (self._rows.y @ self._rows.y) <= WORST_ROUNDING * least_variance):
            raise InputError(
                'The model fits the outcome exactly, or so nearly that the method "kernels" cannot tell the noise from '
                "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
            )

    def _spare_energy(self, variances: Array) -> Array:
        return (self.V.spare * np.log(variances[:, -2]) + self.V.rss / variances[:, -2]) / 2

    def _solve_outcome(self) -> None:
        self._alpha, self._form = self.V.solve(self._weights(self.t), np.tile(self.V.y, (len(self.t), 1)))
        self._require_digits(math.inf, not np.isnan(self._form).any())
        self._examples = self._alpha[:0]
        self._draw_z()

    def _draw_z(self) -> None:
        V, weights = self.V, self._weights(self.t)
        noise, prior = V.draw(weights, self.rng)
        z, form = V.solve(weights, noise)
        self.steps = V.steps
        least = (weights.mean(axis=0) @ V.diagonals * V.row_variances).min(initial=np.inf)
        least = self._variances(self.t)[:, -2].mean() if V.spare else least
        self._require_digits(least, not np.isnan(form).any())
        seen = [z @ W for W in V.W]
        self._q = np.column_stack([*(dots(each, each) for each in seen), z**2 @ V.diagonals[-2:].T]).astype(float)
        self._deviations = [
            own - weights[:, g, None] * each for g, (own, each) in enumerate(zip(prior, seen, strict=True))
        ]
        self._means: list[Single] = []
        self._latent: list[Array] = []

    def _energy(self, t: Array) -> Array:
        """All of it but yᵀV⁻¹y / 2."""
        learned, log_priors = self.axes.each(t)
        variances = self.axes.variances(learned)
        form = np.sum(variances / self.V.reference * self._q, axis=1)
        return len(self.V.y) / 2 * np.log(form) + self._spare_energy(variances) - log_priors.sum(axis=1)

    def _force(self, t: Array) -> Array:
        """For axes in units of `_unit`."""
        V, h = self.V, 1e-5
        (above, below), (higher, lower) = (
            np.split(each, 2) for each in self.axes.each(np.vstack([t + h * self._unit, t - h * self._unit]))
        )
        variances = self.axes.variances((above + below) / 2)
        weights = variances / V.reference
        slopes = len(V.y) * self._q / np.einsum("cg,cg->c", weights, self._q)[:, None] + self._subspace.slopes(weights)
        slopes /= V.reference
        slopes[:, -2] += (V.spare - V.rss / variances[:, -2]) / variances[:, -2]
        return (higher - lower - slopes[:, self.axes.places] * (above - below) / 2) / (2 * h)

    def _trajectory(self) -> tuple[Array, Array]:
        """Its end, and the kinetic energy gained. A few chains take small steps, which get out of any corner."""
        t, rng, leaps = self.t, self.rng, min(math.ceil(DURATION / self._leap), MOST_LEAPS)
        size = min(DURATION / leaps, self._leap) * rng.uniform(0.7, 1.3, (len(t), 1))
        size *= np.where(rng.random(size.shape) < 0.08, 0.02 ** rng.random(size.shape), 1)
        first = rng.standard_normal(t.shape)
        momentum = first + size / 2 * self._force(t)
        for leap in range(leaps):
            t = t + size * self._unit * momentum
            momentum += size / (1 + (leap == leaps - 1)) * self._force(t)
        return t, (momentum**2 - first**2).sum(axis=1) / 2

    def _move(self) -> None:
        t, kinetic = self._trajectory()
        budget = self._form + 2 * (self._energy(self.t) - self._energy(t) - kinetic + self.rng.exponential(size=len(t)))
        alpha, left, form = self._subspace.start(self._variances(t) / self.V.reference)
        hopeful = np.flatnonzero(form < budget)
        more, gained = self.V.solve(self._weights(t[hopeful]), left[hopeful])
        self._require_digits(math.inf, not np.isnan(gained).any())
        alpha[hopeful], form[hopeful] = alpha[hopeful] + more, form[hopeful] + gained
        taken = form < budget
        self.t, self._form = np.where(taken[:, None], t, self.t), np.where(taken, form, self._form)
        self._alpha = np.where(taken[:, None], alpha, self._alpha)

    def settle(self) -> bool:
        """Move all the chains toward the mode that their mean z implies, and tell whether that was near."""
        subspace, weights = Subspace(self.V, self._weights(self.t).mean(axis=0), self._alpha), self._weights(self.t)
        self._q = np.mean(self._q / np.sum(self._q * weights, axis=1, keepdims=True), axis=0, keepdims=True)

        def log_density(x: Array) -> tuple[Array, Array]:
            t = self.axes.from_plain(x)
            bound = subspace.bound(self._variances(t) / self.V.reference)
            return self.axes.log_jacobian(x).sum(axis=1) - self._energy(t) - bound / 2, np.ones(len(x))

        mode = climb(log_density, self._centre, rotate=True)
        move, (values, vectors) = mode.x - self._centre, np.linalg.eigh(mode.precision / 2)
        # z holds as much information as y, and all of it is for staying, so the mode is about twice as far.
        self._centre = self._centre + (1.5 * move).clip(-LONGEST_MOVE, LONGEST_MOVE)
        scatter = self.rng.standard_normal(self.t.shape) @ (vectors / np.sqrt(values.clip(6))).T
        self.t = self.axes.from_plain(self._centre + scatter - scatter.mean(axis=0))
        self._solve_outcome()
        return bool(move @ mode.precision @ move < 1 + len(move) / 4)

    def learn(self) -> None:
        """One step of warm-up. The chains' spread sets the axes' units, and the stiffest direction the leap."""
        self._examples = np.vstack([self._alpha, self._examples])[:REMEMBERED]
        self._recent = np.vstack([self.axes.folded(self.t), self._recent])[: REMEMBERED // 2]
        self._subspace, self._unit = (
            Subspace(self.V, self._weights(self.t).mean(axis=0), self._examples),
            self._recent.std(axis=0),
        )
        forces = np.nan_to_num(self._force(self.axes.folded(self.t)))
        lengths = np.linalg.norm(forces, axis=1, keepdims=True)
        forces *= np.minimum(1, 3 * np.median(lengths) / lengths.clip(1e-300))
        self._leap = 0.7 / max(np.linalg.norm(forces, 2) / np.sqrt(len(forces)), 1)
        self._move()
        self._draw_z()
        self.sweeps += 2

    def recentre(self) -> None:
        """Make the chains' typical covariance the reference."""
        self.V = Covariance(self.space.regression, self._rows, self._variances(self.t).mean(axis=0)[:-1])
        self._solve_outcome()

    def sweep(self) -> None:
        """Every other one only turns the effects about their means, which costs nothing."""
        self.sweeps += 1
        if self.sweeps % 2:
            self._move()
            self._draw_z()
        self._latent = []

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""
        V, regression = self.V, self.space.regression
        if not self._latent:
            weights, sign = self._weights(self.t), self.sweeps % 2 * 2 - 1
            self._means = self._means or [weights[:, g, None] * (self._alpha @ W) for g, W in enumerate(V.W)]
            values = [
                (mean + sign * deviation) * sd
                for mean, deviation, sd in zip(self._means, self._deviations, np.sqrt(V.reference), strict=False)
            ]
            x = V.fixed_given(values, np.sqrt(self._variances(self.t)[:, -2]), self.rng)
            fixed = np.column_stack([x, -np.ones(len(x))]) @ regression.least_squares.basis.T
            leading = regression.leading
            self._latent = [each.T for each in [*values[:leading], np.hstack([*values[leading:], fixed])]]
        return self._latent

    @property
    def fixed(self) -> Array:
        return self.latent()[-1][-1 - self.space.regression.fixed.count : -1]
