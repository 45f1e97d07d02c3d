"""Many chains of the sweep, which advance together so that each step is one matrix product."""

import copy
from functools import partial, reduce
from typing import Literal

import numpy as np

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
from marginalstan.precompute.regression import SIGMA
from marginalstan.solvers.gram import Outcomes

WORST_ROUNDING = 0.05
SETTLING_STEPS = 12
"""Newton's steps toward a conditional mode, in one sweep."""
CONTRASTS = 2
Moves = Literal["move", "hold", "settle"]
"""What a sweep does with the scales: draw them, leave them, or take them to their conditional modes."""


def _log_density(unit: Unit, outcomes: Outcomes, sigma: Array, x: Array) -> Array:
    point = unit.decode(x.reshape(-1, x.shape[2]), sigma)
    return np.fmax(unit.solver.given(point, outcomes).log_likelihood() + point.log_prior, -np.inf).reshape(x.shape[:2])


class Chains:
    def __init__(self, space: Space, starts: Array, rng: np.random.Generator) -> None:
        regression = space.regression
        self.space, self.rng, fit = space, rng, regression.least_squares
        columns = regression.fixed_columns(weighted=False)
        F = Columns([Part(columns @ fit.root)], regression.n, regression.design.root_weight)
        self.units = [NoiseUnit(regression, F)] if regression.structure else list[Unit]()
        self.units += units_of(regression, F)
        self.residuals = Residuals(self.units, F, regression.y - columns @ fit.estimate, len(starts))
        self.movers = [Mover(self._axes(unit), SIGMA in unit.space.priors, rng) for unit in self.units]
        self._shifts = shifts_of(regression, self.units, F)
        self.x = starts.copy()
        self.precisions = [np.tile(np.eye(len(mover.axes)), (len(starts), 1, 1)) for mover in self.movers]
        """For each unit, that of each chain's scales when they last settled."""
        self._directions = [np.zeros((unit.U.width, 0)) for unit in self.units]
        self.sigma, self._fixed = space.decode(self.x).sigma, np.zeros(0)
        self._effects: list[list[Array]] = [[] for _ in self.units]
        self.sweeps = self._spoilt = self._steps = 0

    def _axes(self, unit: Unit) -> Index:
        blocks = [axis.block for axis in self.space.axes]
        own = dict.fromkeys(axis.block for axis in unit.space.axes if axis.block < 0)
        return np.concatenate(
            [np.flatnonzero(np.equal(blocks, i)) for i in [*unit.blocks, *own]] or [np.zeros(0, dtype=np.intp)]
        )

    def of_chains(self, chains: Index, rng: np.random.Generator) -> "Chains":
        """A copy of these chains, which may repeat. It has no effects until it has swept."""
        other = copy.copy(self)
        other.rng, other.x, other.sigma = rng, self.x[chains], self.sigma[chains]
        other.units, other.residuals = [unit.of_chains(chains) for unit in self.units], self.residuals.of_chains(chains)
        other.precisions = [precision[chains] for precision in self.precisions]
        vars(other).update(_effects=[[] for _ in self.units], _spoilt=0, _steps=0)
        return other

    def _settled(self, i: int, outcomes: Outcomes, x: Array) -> Array:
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
        """Of each axis, as (chain, axis), when the scales last settled."""
        sd = np.ones_like(self.x)
        for mover, precision in zip(self.movers, self.precisions, strict=True):
            sd[:, mover.axes] = np.einsum("cii->ci", precision) ** -0.5
        return sd

    def sweep(self, scales: Moves = "move") -> None:
        self.sweeps += 1
        for i, (unit, mover) in enumerate(zip(self.units, self.movers, strict=True)):
            residual, x = self.residuals.without(i), self.x[:, mover.axes]
            outcomes = unit.outcomes(residual, self.sigma, self.rng)
            if scales == "settle" and x.size:
                x = self._settled(i, outcomes, x)
            if scales == "move" and x.size:
                x = mover(partial(_log_density, unit, outcomes, self.sigma), x)
            self.x[:, mover.axes], point = x, unit.decode(x, self.sigma)
            conditional = unit.solver.given(point, outcomes)
            drawn = conditional.draw(point.sigma, self.rng)
            a, self.sigma = unit.share(point, outcomes, drawn, self.rng)
            self.residuals.put(i, a)
            *self._effects[i], self._fixed = drawn
            error = 0 if unit.is_saturated else self.residuals.rounding_error(self.sigma)
            self._spoilt += int(np.count_nonzero(~(conditional.rounding_error + error < WORST_ROUNDING)))
            self._steps += len(x)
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
            return
        seed, some = self.rng.integers(2**63), np.arange(CONTRASTS)
        plain, disturbed = (self.of_chains(some, np.random.default_rng(seed)) for _ in range(2))
        for i, a in enumerate(disturbed.residuals.a):
            disturbed.residuals.without(i)
            disturbed.residuals.put(i, a + disturbed.sigma * self.rng.standard_normal(a.shape))
        for _ in range(sweeps):
            plain.sweep("hold")
            disturbed.sweep("hold")
        pairs = zip(disturbed.residuals.a, plain.residuals.a, strict=True)
        self._directions = [np.nan_to_num(one - other) for one, other in pairs]

    @property
    def contrasts(self) -> Array:
        each = (a.T @ direction for a, direction in zip(self.residuals.a, self._directions, strict=True))
        return reduce(np.add, each)

    def spoilt_share(self) -> float:
        """Of the steps since the last call, those whose density rounding may have spoilt."""
        share, self._spoilt, self._steps = self._spoilt / self._steps, 0, 0
        return share

    def use_single_precision(self, trace: Array) -> None:
        """If the least sigma of these draws allows."""
        sigma = self.space.decode(trace.reshape(-1, trace.shape[2])[:, : self.x.shape[1]]).sigma.min()
        least = np.inf if all(unit.is_saturated for unit in self.units) else min(sigma, self.sigma.min())
        self.residuals.use_single_precision(least)

    def learn(self, trace: Array) -> None:
        for mover in self.movers:
            mover.learn(trace)

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""
        by_block: dict[int, Array] = {}
        for unit, effects in zip(self.units, self._effects, strict=True):
            by_block |= dict(zip(unit.blocks, unit.latent(effects), strict=True))
        values, leading = [by_block[i] for i in sorted(by_block)], self.space.regression.leading
        return [*values[:leading], np.concatenate([*values[leading:], self._fixed])]

    @property
    def fixed(self) -> Array:
        return self._fixed[:-1]
