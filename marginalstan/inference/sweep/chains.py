"""Many chains of the sweep, which advance together so that each step is one matrix product."""

from functools import partial

import numpy as np

from marginalstan.inference.sweep.moves import Mover
from marginalstan.inference.sweep.noise import NoiseUnit
from marginalstan.inference.sweep.residuals import Residuals
from marginalstan.inference.sweep.units import Unit, units_of
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.posterior.search import shared_guess
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import SIGMA
from marginalstan.solvers.gram import Outcomes

WORST_ROUNDING = 0.05
SETTLING = 3
"""Sweeps in which the scales go straight to their conditional modes."""
LONGEST_DESCENT = 1024


def _log_density(unit: Unit, outcomes: Outcomes, sigma: Array, x: Array) -> Array:
    point = unit.decode(x.reshape(-1, x.shape[2]), sigma)
    return np.fmax(unit.solver.given(point, outcomes).log_likelihood() + point.log_prior, -np.inf).reshape(x.shape[:2])


class Chains:
    def __init__(self, space: Space, count: int, rng: np.random.Generator) -> None:
        regression = space.regression
        self.space, self.rng, fit = space, rng, regression.least_squares
        columns = regression.fixed_columns(weighted=False)
        F = Columns([Part(columns @ fit.root)], regression.n, regression.design.root_weight)
        self.units = [NoiseUnit(regression, F)] if regression.structure else list[Unit]()
        self.units += units_of(regression, F)
        self.residuals = Residuals(self.units, F, regression.y - columns @ fit.estimate, count)
        self.movers = [Mover(self._axes(unit), SIGMA in unit.space.priors, rng) for unit in self.units]
        self.x = np.tile(shared_guess(space), (count, 1))
        self.sigma, self._fixed = space.decode(self.x).sigma, np.zeros(0)
        self._effects: list[list[Array]] = [[] for _ in self.units]
        self.sweeps = self._spoilt = self._steps = 0

    def _axes(self, unit: Unit) -> Index:
        blocks = [axis.block for axis in self.space.axes]
        own = dict.fromkeys(axis.block for axis in unit.space.axes if axis.block < 0)
        return np.concatenate(
            [np.flatnonzero(np.equal(blocks, i)) for i in [*unit.blocks, *own]] or [np.zeros(0, dtype=np.intp)]
        )

    def start(self) -> None:
        """The effects first catch up with the starting scales, or the first unit would claim the whole outcome."""
        for _ in range(2):
            self.sweep("hold")
        for _ in range(SETTLING):
            before = self.sigma
            self.sweep("settle")
            self.sweep("move")
        # Tiny noise is approached by a few percent a sweep, and a short trace would mistake that for slow mixing.
        while self.spoilt_share() < 1 and np.mean(self.sigma < before) > 0.9 and self.sweeps < LONGEST_DESCENT:
            before = self.sigma
            for _ in range(8):
                self.sweep()

    def sweep(self, scales: str = "move") -> None:
        self.sweeps += 1
        for i, (unit, mover) in enumerate(zip(self.units, self.movers, strict=True)):
            residual, x = self.residuals.without(i), self.x[:, mover.axes]
            if scales == "settle" and x.size:
                one = unit.outcomes(residual.of_first_chain(), self.sigma, self.rng)
                x = mover.scatter(mover.settle(partial(_log_density, unit, one, self.sigma[:1]), x[0]), len(x))
            outcomes = unit.outcomes(residual, self.sigma, self.rng)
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
