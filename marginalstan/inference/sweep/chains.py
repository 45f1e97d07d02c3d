"""One iteration of the sweep, for many chains at once, so that each step is one matrix product.

For each unit in turn, a sweep forms the partial residual, updates the unit's scales with its effects and the fixed
coefficients integrated out, and then draws those exactly.
"""

import copy
from functools import partial, reduce
from typing import Literal

import numpy as np

from marginalstan.inference.ensemble import WORST_ROUNDING
from marginalstan.inference.sweep.moves import Mover
from marginalstan.inference.sweep.noise import NoiseUnit
from marginalstan.inference.sweep.residuals import Residuals
from marginalstan.inference.sweep.shifts import shift, shifts_of
from marginalstan.inference.sweep.units import Unit, units_of
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.posterior.density import FURTHEST
from marginalstan.posterior.newton import Climbers
from marginalstan.posterior.space import Space
from marginalstan.solvers.gram import GramConditional, StandInOutcomes

# In `benchmarks.constants`, halving or doubling either of these added under a third to the time, and moved no mean
# beyond Monte Carlo error.
SETTLING_STEPS = 12
"""The most Newton steps toward a conditional mode in one sweep of warm-up. It affects only speed."""
CONTRASTS = 2
"""How many slow contrasts are watched. Each comes from its own random start, in case one start is unlucky."""
Moves = Literal["move", "hold", "settle"]
"""What a sweep does with the scales: draw them, leave them, or take them to their conditional modes."""


def _log_density(unit: Unit, outcomes: StandInOutcomes, sigma: Array, x: Array) -> Array:
    """The collapsed log density of a unit's scales, at x shaped (chain, candidate, axis). NaN counts as −∞."""
    point = unit.decode(x.reshape(-1, x.shape[2]), sigma)
    log_density = unit.solver.given(point, outcomes).log_likelihood() + point.log_prior
    return np.fmax(log_density, -np.inf).reshape(x.shape[:2])


class SweepChains:
    """An `Ensemble`. The state `x` holds the scales on the plain axes, as (chain, axis)."""

    def __init__(self, space: Space, starts: Array, rng: np.random.Generator) -> None:
        self.space = space
        self.rng = rng
        regression = space.regression
        count = len(starts)

        # The sweep works on the least-squares residual, with the fixed columns F in that fit's well-scaled basis.
        fit = regression.least_squares
        columns = regression.fixed_columns(weighted=False)
        F = Columns([Part(columns @ fit.root)], regression.n, regression.design.root_weight)
        self.units: list[Unit] = [NoiseUnit(regression, F)] if regression.structure else []
        self.units += units_of(regression, F)
        self.residuals = Residuals(self.units, F, regression.y - columns @ fit.estimate, count)
        self.movers = [Mover(self._axes(unit), rng) for unit in self.units]
        self._shifts = shifts_of(regression, self.units, F)

        self.x = starts.copy()
        self.sigma = space.decode(self.x).sigma
        """Each chain's sd of the white noise."""
        self._fixed = np.zeros(0)
        self._effects: list[list[Array]] = [[] for _ in self.units]
        self._last_step: tuple[int, GramConditional]
        """The unit that stepped last, and the distribution that its effects were drawn from."""
        self.precisions = [np.tile(np.eye(len(mover.axes)), (count, 1, 1)) for mover in self.movers]
        """For each unit, the conditional precision of each chain's scales when they last settled."""
        self._slow_directions = [np.zeros((unit.U.width, 0)) for unit in self.units]
        self.sweeps = 0
        self._steps = 0
        self._spoilt_steps = 0

    def _axes(self, unit: Unit) -> Index:
        """The places of a unit's axes among the model's: its blocks', and then any of the noise's."""
        owners = np.array([axis.block for axis in self.space.axes])
        of_noise = dict.fromkeys(axis.block for axis in unit.space.axes if axis.block < 0)
        places = [place for owner in [*unit.blocks, *of_noise] for place in np.flatnonzero(owners == owner)]
        return np.array(places, dtype=np.intp)

    def of_chains(self, chains: Index, rng: np.random.Generator) -> "SweepChains":
        """A copy of these chains, which may repeat. It has no effects until it has swept."""
        other = copy.copy(self)
        other.rng = rng
        other.x = self.x[chains]
        other.sigma = self.sigma[chains]
        other.units = [unit.of_chains(chains) for unit in self.units]
        other.residuals = self.residuals.of_chains(chains)
        other.precisions = [precision[chains] for precision in self.precisions]
        vars(other).update(_effects=[[] for _ in self.units], _spoilt_steps=0, _steps=0)
        return other

    def _settled(self, i: int, outcomes: StandInOutcomes, x: Array) -> Array:
        """Each chain's conditional mode of unit i's scales."""
        unit = self.units[i]

        def log_density(nodes: Array, climbers: Index) -> Array:
            """The solver takes every chain, so those that have arrived stand still."""
            every = x[:, None].repeat(nodes.shape[1], axis=1)
            every[climbers] = nodes.clip(-FURTHEST, FURTHEST)
            return _log_density(unit, outcomes, self.sigma, every)[climbers]

        climbers = Climbers(log_density, x, unit.space.is_log_scale).climb(SETTLING_STEPS, merge=False)
        self.precisions[i] = climbers.precision
        return climbers.x

    @property
    def conditional_sd(self) -> Array:
        """The conditional sds, as (chain, axis), when the scales last settled."""
        sd = np.ones_like(self.x)
        for mover, precision in zip(self.movers, self.precisions, strict=True):
            sd[:, mover.axes] = np.einsum("cii->ci", precision) ** -0.5
        return sd

    def update_unit(self, i: int, scales: Moves = "move") -> None:
        """One Gibbs step: unit i's scales, and then its effects and the fixed coefficients."""
        unit = self.units[i]
        mover = self.movers[i]
        outcomes = unit.outcomes(self.residuals.without(i), self.sigma, self.rng)

        x = self.x[:, mover.axes]
        if scales == "settle" and x.size:
            x = self._settled(i, outcomes, x)
        if scales == "move" and x.size:
            x = mover(partial(_log_density, unit, outcomes, self.sigma), x)
        self.x[:, mover.axes] = x

        point = unit.decode(x, self.sigma)
        conditional = unit.solver.given(point, outcomes)
        drawn = conditional.draw(point.sigma, self.rng)
        self._effects[i] = drawn[:-1]
        self._fixed = drawn[-1]
        self._last_step = (i, conditional)
        a, self.sigma = unit.share(point, outcomes, drawn, self.rng)
        self.residuals.put(i, a)

        residual_error = 0 if unit.is_saturated else self.residuals.rounding_error(self.sigma)
        is_sound = conditional.rounding_error + residual_error < WORST_ROUNDING  # NaN is not
        self._spoilt_steps += int(np.count_nonzero(~is_sound))
        self._steps += len(x)

    def sweep(self, scales: Moves = "move") -> None:
        """Update every unit in turn, and then shift the effects."""
        self.sweeps += 1
        for i in range(len(self.units)):
            self.update_unit(i, scales)
        self.shift()

    def shift(self) -> None:
        """Move the effects along the directions that the data cannot see."""
        if self._shifts:
            point = self.space.decode(self.x)
            for sides in self._shifts:
                shift(sides, self._effects, self.residuals.a, point, self.rng)

    def watch_slowest_contrasts(self, sweeps: int) -> None:
        """Find the combinations of the effects that the chains move least, by the power method.

        Given the scales, a sweep is linear in the effects, plus noise. So two copies of a chain that start apart, and
        get the same random numbers, come to differ along the slowest direction alone.
        """
        if len(self.units) == 1 and self.units[0].keeps_rows:
            return  # all the effects are drawn together
        seed = self.rng.integers(2**63)
        plain = self.of_chains(np.arange(CONTRASTS), np.random.default_rng(seed))
        disturbed = self.of_chains(np.arange(CONTRASTS), np.random.default_rng(seed))
        for i, a in enumerate(disturbed.residuals.a):
            disturbed.residuals.without(i)
            disturbed.residuals.put(i, a + disturbed.sigma * self.rng.standard_normal(a.shape))
        for _ in range(sweeps):
            plain.sweep("hold")
            disturbed.sweep("hold")
        pairs = zip(disturbed.residuals.a, plain.residuals.a, strict=True)
        self._slow_directions = [np.nan_to_num(one - other) for one, other in pairs]

    @property
    def contrasts(self) -> Array:
        """The effects' components along the slowest directions, as (chain, contrast)."""
        each = (a.T @ direction for a, direction in zip(self.residuals.a, self._slow_directions, strict=True))
        return reduce(np.add, each)

    def spoilt_share(self) -> float:
        """The share of the steps since the last call whose density rounding may have spoilt."""
        share = self._spoilt_steps / self._steps
        self._spoilt_steps = 0
        self._steps = 0
        return share

    def learn(self, trace: Array) -> None:
        """Fit each unit's proposals to a warm-up trace."""
        for mover in self.movers:
            mover.learn(trace)

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""
        return self._latent(self._effects, self._fixed)

    def latent_drawn_again(self) -> list[Array]:
        """The same, with a second draw of what the last step drew. The chains themselves keep the first."""
        i, conditional = self._last_step
        *own, fixed = conditional.draw(conditional.scales.sigma, self.rng)
        return self._latent([*self._effects[:i], own, *self._effects[i + 1 :]], fixed)

    def _latent(self, by_unit: list[list[Array]], fixed: Array) -> list[Array]:
        by_block: dict[int, Array] = {}
        for unit, effects in zip(self.units, by_unit, strict=True):
            by_block |= dict(zip(unit.blocks, unit.latent(effects), strict=True))
        values = [by_block[i] for i in sorted(by_block)]
        leading = self.space.regression.leading
        return [*values[:leading], np.concatenate([*values[leading:], fixed])]

    @property
    def fixed(self) -> Array:
        return self._fixed[:-1]
