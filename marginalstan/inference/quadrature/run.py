"""The method "quadrature"."""

import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError, warn
from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS, Integral, integrate
from marginalstan.inference.quadrature.rejection import draw
from marginalstan.inference.request import SLOW_SECONDS
from marginalstan.inference.result import Report, Result, in_chains, in_shapes, timings
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.solvers.draws import require_room

NODES = (1, 30, 100, 500, 30_000)
"""Roughly the nodes that share no work, by the number of parameters."""


@dataclass
class ExactCovariance:
    """A variable's covariance on the grid, which a loaded fit has to lay again."""

    posterior: Posterior
    tolerance: float | None
    integral: Integral | None = None

    def __call__(self, name: str) -> Array:
        self.integral = self.integral or integrate(self.posterior.search, self.tolerance)
        covariance = self.integral.covariance(name)
        self.integral.grid.density.solver.forget()
        return covariance


def _warn_if_slow(posterior: Posterior, draws: int) -> None:
    """From the sizes alone, before any work."""
    regression, count = posterior.regression, posterior.space.parameters
    m, rows = regression.dense_columns, sum(b.size * b.width**2 for b in regression.blocks[: regression.leading])
    dense_rows = sum(b.size for b in regression.blocks[: regression.leading] if b.rotation is not None)
    node = 2.5e-11 * (m + dense_rows) * m**2 + 1e-9 * rows * (min(m, 24) + 4) ** 2
    if (seconds := node * (1.3 * draws + NODES[count])) > SLOW_SECONDS:
        remedy = "fit() is likely to be much quicker" + (", and so is draws=0" if draws > NODES[count] else "")
        warn(f"Quadrature may take {seconds / 60:,.0f} minutes on this model. {remedy}.", UserWarning)


def run(
    posterior: Posterior, draws: int, seed: int, tolerance: float | None = None, omit: Collection[str] = ()
) -> Result:
    started, regression = time.perf_counter(), posterior.regression
    if (count := posterior.space.parameters) > MOST_PARAMETERS:
        raise InputError(
            f"Quadrature handles up to {MOST_PARAMETERS} scale and correlation parameters, and this model has {count}. "
            "Use fit() (or --method auto), which has no such limit."
        )
    posterior.design.require_dense_room()
    _warn_if_slow(posterior, draws)
    require_room(regression, draws, "Take fewer draws, or draws=0 for the moments alone.", omit)
    integral = integrate(posterior.search, tolerance)
    moments, integrated = integral.moments(), time.perf_counter()
    drawn = draw(integral.grid, draws, np.random.default_rng(seed), omit) if draws else {}
    for solver in (posterior.solver, integral.grid.density.solver):
        solver.forget()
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
