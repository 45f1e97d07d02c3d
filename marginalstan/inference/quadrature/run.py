"""The method "quadrature": how long it would take, and the run itself.

The counts of nodes and the coefficients of time affect only the choice of method. On seven models with two to four
parameters, a fit took from 0.3 to 2.2 times its estimate, and in one case 10 times. The grid corrects the estimate as
it grows.
"""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.pace import Pace
from marginalstan.inference.quadrature.grid import NODE_SECONDS
from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS, Integral, integrate
from marginalstan.inference.quadrature.rejection import ACCEPTANCE_AN_AXIS, draw
from marginalstan.inference.request import Request
from marginalstan.inference.result import Report, Result, in_chains, in_shapes, timings
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.posterior.space import can_use_ratios
from marginalstan.solvers.draws import require_room

NODES = (1, 30, 100, 500, 30_000)
"""Roughly the nodes that share no work, by the number of parameters."""
ALL_NODES = (1, 1, 300, 5000, 100_000, 1_000_000)
"""Roughly the nodes of all the grids, by the number of parameters, or one more if sigma needs an axis."""
WORTH_OF_EXACT_MOMENTS = 2.0
"""With no draws wanted, `fit` takes quadrature unless it would take this many times as long as another method.

On seven published models, halving or doubling it changed no first choice.
"""


@dataclass
class ExactCovariance:
    """A variable's covariance on the grid, which a loaded fit has to lay again."""

    posterior: Posterior
    tolerance: float | None
    integral: Integral | None = None

    def __call__(self, name: str) -> Array:
        self.integral = self.integral or integrate(self.posterior.search, self.tolerance)
        return self.integral.covariance(name)


def _seconds(posterior: Posterior, draws: int) -> float:
    """Roughly how long the method would take, from the sizes alone."""
    regression = posterior.regression
    count = posterior.space.parameters
    if count > MOST_PARAMETERS:
        return math.inf
    m = regression.dense_columns
    leading = regression.blocks[: regression.leading]
    level_entries = sum(block.size * block.width**2 for block in leading)
    dense_rows = sum(block.size for block in leading if block.rotation is not None)
    dense_part = 2.5e-11 * (m + dense_rows) * m**2
    leading_part = 1e-9 * min(level_entries, 1000) * (min(m, 24) + 4) ** 2
    factoring = dense_part + leading_part
    sigma_needs_axis = count > 0 and not can_use_ratios(regression)
    every = ALL_NODES[count + sigma_needs_axis]
    unshared = every if regression.structure or regression.varying_blocks else NODES[count]
    proposals = draws / ACCEPTANCE_AN_AXIS**count
    return factoring * (proposals + unshared) + NODE_SECONDS * (every + draws)


def seconds(posterior: Posterior, request: Request) -> float:
    return _seconds(posterior, request.draws)


def fit(posterior: Posterior, request: Request) -> Result:
    """The method as `Model.fit` calls it."""
    return run(posterior, request.draws, request.seed, omit=request.omit, pace=request.pace)


def run(
    posterior: Posterior,
    draws: int,
    seed: int,
    tolerance: float | None = None,
    omit: Collection[str] = (),
    pace: Pace | None = None,
) -> Result:
    """Exact moments, the evidence and any draws. `Model.integrate` calls this with no pace."""
    started = time.perf_counter()
    regression = posterior.regression
    count = posterior.space.parameters
    if count > MOST_PARAMETERS:
        raise InputError(
            f"Quadrature handles up to {MOST_PARAMETERS} scale and correlation parameters, and this model has {count}. "
            "Use fit() (or --method auto), which has no such limit."
        )
    posterior.design.require_dense_room()
    if pace is None:
        pace = Pace("quadrature", remedy="fit() is likely to be much quicker")
        pace.expect(_seconds(posterior, draws))
    require_room(regression, draws, "Take fewer draws, or draws=0 for the moments alone.", omit)
    integral = integrate(posterior.search, tolerance, pace)
    moments = integral.moments()
    integrated = time.perf_counter()
    drawn = draw(integral.grid, draws, np.random.default_rng(seed), omit) if draws else {}
    report = Report(
        method="quadrature",
        engine=None,
        seed=seed,
        timings=timings(posterior, started, quadrature=integrated - started, draws=time.perf_counter() - integrated),
        problems=integral.problems,
        log_evidence=integral.grid.log_total if regression.is_proper else None,
        error=integral.error,
        tolerance=integral.tolerance,
    )
    exact = in_shapes(posterior, moments)
    covariance = ExactCovariance(posterior, tolerance, integral)
    return Result(posterior, report, in_chains(posterior, drawn), kept_moments=exact, exact_covariance=covariance)
