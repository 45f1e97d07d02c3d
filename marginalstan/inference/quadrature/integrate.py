"""Refine the grid until two in a row agree.

The constants that choose the grids affect the cost and whether the tolerance is met, and a
missed tolerance is reported.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marginalstan.inference.pace import Pace
from marginalstan.inference.quadrature.grid import MOST_NODES, NodeGrid, fit_stretch, lay_grid
from marginalstan.inference.quadrature.moments import coefficient_moments, scale_moments
from marginalstan.linalg.arrays import EPS, Array
from marginalstan.posterior.density import Density
from marginalstan.posterior.other_axes import sheared, straightening
from marginalstan.posterior.search import Search, find_modes
from marginalstan.posterior.sigma_axis import trapezoid_step
from marginalstan.posterior.space import Space
from marginalstan.precompute.propriety import moment_limits
from marginalstan.precompute.regression import SIGMA, Key

MOST_PARAMETERS = 4
"""Each further axis multiplies the nodes by ten or more, and a node's key has room for four coordinates."""
DEFAULT_TOLERANCE = (1e-8, 1e-8, 1e-8, 1e-5, 1e-3)
"""By the number of parameters. It bounds the coarser grid's error, and the finer grid gives the answer.

The values are promises of the manual, in docs/samplers.md.
"""
RESERVE = 100
"""A step comes from a model of the density, which may flatter it, so it aims for an error this many times smaller.

Halving or doubling it changed the test cases' nodes by at most 13%.
"""
ROUNDING = 100 * EPS
"""Two grids that agree this well differ only by rounding. With a tolerance of 1e-15, they came within 15 and 40 EPS."""
MOST_GRIDS = 7
"""The first ridge needed five to meet its tolerance. Twice as many changed nothing on any of them."""
PATIENT_NODES = 20_000
"""Past this size, grids that are not converging are given up. On the ridges, half of it changed nothing, and twice it
took up to 19% more nodes for the same error."""
PLAIN_RIDGE = 0.99
"""The partial correlation up to which the plain axes are tried before the sheared ones. On the ridges, 0.97 saved up to
15% of the nodes and 0.998 added up to 73%, for the same errors."""


@dataclass(frozen=True, eq=False)
class Integral:
    grid: NodeGrid
    error: float
    """The largest change from the grid before: in the log evidence, or in a scale's mean or sd, in sds."""
    tolerance: float
    limits: dict[Key, float]
    """Each scale's moments are finite below this order."""

    @property
    def problems(self) -> tuple[str, ...]:
        if self.error <= self.tolerance:
            return ()
        remedy = "If that matters, use fit(), which follows thin ridges, or tighter priors on the scales."
        if 2 * self.grid.lost >= self.error:
            remedy = "A tail runs further than the grid can go: use a prior with less mass near 0, or a lighter tail."
        missed = f"Quadrature missed its tolerance of {self.tolerance:.0e}"
        return (f"{missed}: the estimated error is {self.error:.0e} posterior sds. {remedy}",)

    def moments(self) -> dict[str, Sequence[Array]]:
        """Each variable's means and sds."""
        named, wide = coefficient_moments(self.grid)
        named |= _scale_moments(self.grid, self.limits)
        return {**{name: (mean, np.sqrt(variance.clip(0))) for name, (mean, variance) in named.items()}, **wide}

    def covariance(self, name: str) -> Array:
        scales = _scale_moments(self.grid, self.limits, full=True)
        return (scales if name in scales else coefficient_moments(self.grid, name)[0])[name][1]


def _scale_moments(grid: NodeGrid, limits: dict[Key, float], full: bool = False) -> dict[str, tuple[Array, Array]]:
    """The scales' means and variances, or covariances if `full`. Those that do not exist are set to infinity."""
    moments = scale_moments(grid, full)
    blocks = grid.density.space.regression.blocks
    for key, limit in limits.items():
        block, element = key
        mean, variance = moments["sigma" if key == SIGMA else blocks[block].sd_name]
        if limit <= 1:
            mean[element] = np.inf
        if limit <= 2:
            variance[(element,) * variance.ndim] = np.inf
    return moments


class _GridSummary(NamedTuple):
    """What two grids must agree on."""

    log_evidence: float
    means: Array
    sds: Array


def _summary(grid: NodeGrid, limits: dict[Key, float]) -> _GridSummary:
    means, variances = zip(*_scale_moments(grid, limits).values(), strict=True)
    return _GridSummary(grid.log_total, np.concatenate(means), np.sqrt(np.concatenate(variances)))


def _difference(coarse: _GridSummary, fine: _GridSummary) -> float:
    """The largest change. A moment's is in sds, or relative to the mean where the sd is infinite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        unit = np.where(np.isfinite(fine.sds), fine.sds, np.abs(fine.means))
        changes = np.concatenate([np.abs(coarse.means - fine.means) / unit, np.abs(coarse.sds - fine.sds) / unit])
    in_moments = changes[np.isfinite(changes)].max(initial=EPS)
    return max(abs(coarse.log_evidence - fine.log_evidence), in_moments)


def _highest_moments(space: Space, limits: dict[Key, float]) -> Array:
    """For each axis, the highest finite moment up to the second. It is 0 for an axis whose variable is bounded."""
    powers = np.zeros(len(space.axes))
    for i, axis in enumerate(space.axes):
        if axis.prior is not None and not axis.bounds:
            powers[i] = sum(order < limits[axis.key] for order in (1, 2))
    return powers


def _first_cut(space: Space, tolerance: float) -> float:
    """How far the log density must fall at the first grid's edge. The margin is wide where nodes are few.

    On the test cases, half of each margin saved 17% to 57% of the nodes, and twice it added 14% to 40%. All of them
    still met the tolerance, so the margins are a reserve for harder posteriors.
    """
    if len(space.axes) <= 1:
        margin = 18.0
    elif space.parameters <= 3:
        margin = 8.0
    else:
        margin = 5.5
    return margin - math.log(tolerance)


def _refine_on(search: Search, tolerance: float, limits: dict[Key, float], pace: Pace) -> tuple[NodeGrid, float]:
    """The last of ever finer grids on the search's own axes, and its estimated error."""
    space = search.density.space
    powers = _highest_moments(space, limits)
    cut = _first_cut(space, tolerance)
    stretch = fit_stretch(search, cut, powers)
    aim = tolerance / RESERVE
    grid = None
    last_summary = None
    error = math.inf
    for _ in range(MOST_GRIDS):
        step = np.array([trapezoid_step(sd, aim) / sd for sd in stretch.sd])
        if grid is not None and error < math.inf:
            expected_nodes = len(grid.keys) * np.prod(grid.step / step)
            if expected_nodes > MOST_NODES:
                break
        density = Density(space, search.density.solver, max(aim, EPS / RESERVE), cut)
        grid = lay_grid(search, density, stretch, step, powers, grid, pace)

        summary = _summary(grid, limits)
        last_error = error
        if last_summary is not None:
            error = max(_difference(last_summary, summary), grid.lost)
        last_summary = summary
        # A finer grid cannot mend a lost tail, rounding, or a doubt about sigma's rule.
        if error <= max(tolerance, 2 * grid.lost, ROUNDING) or grid.values.doubtful[grid.matters].any():
            break
        # On the ridges, a 20 for this 10 or a 1.5 for this 3 took up to 35 times the nodes, and the error then still
        # missed the tolerance or only just met it. A 5 or a 6 changed nothing.
        has_stalled = error > max(10 * tolerance, last_error / 3)
        if has_stalled and len(grid.keys) > PATIENT_NODES:
            return grid, max(error, last_error)

        # The next grid is both finer and wider, so that the comparison tests the step and the reach. On the test
        # cases, twice either power took 2.4 to 3.8 times the nodes, and a power under 1 is no refinement. Halving or
        # doubling the widening changed the nodes by at most 12%.
        aim = max(aim ** (2.0 if len(space.axes) <= 1 else 1.45), sys.float_info.min)
        cut += 2
    assert grid is not None
    return grid, error


def _refine(search: Search, tolerance: float, limits: dict[Key, float], pace: Pace) -> tuple[NodeGrid, float]:
    """Refine on the plain axes, on sheared ones, or on both, and keep the smaller error.

    The priors are smooth only on the plain axes, so those converge faster if their grid can resolve the ridge.
    """
    space = search.density.space
    top = search.modes[0]
    tried = []
    if not straightening(space, top, PLAIN_RIDGE):
        grid, error = _refine_on(search, tolerance, limits, pace)
        if error <= tolerance:
            return grid, error
        tried.append((grid, error))
    if shears := straightening(space, top):
        tried.append(_refine_on(sheared(search, shears), tolerance, limits, pace))
    return min(tried, key=lambda pair: pair[1])


def integrate(search: Search, tolerance: float | None, pace: Pace | None = None) -> Integral:
    """Integrate the posterior. If the quick axes or the quick solver fail, start again with safer ones."""
    solver = search.density.solver
    pace = pace or Pace("quadrature")
    tolerance = tolerance or DEFAULT_TOLERANCE[search.density.space.parameters]
    limits = moment_limits(solver.regression)
    grid, error = _refine(search, tolerance, limits, pace)
    if grid.values.doubtful[grid.matters].any():
        # Sigma may have a second mode at some node, so it gets an axis of its own.
        search = find_modes(solver, ratios=False)
        grid, error = _refine(search, tolerance, limits, pace)
    if error > tolerance and (sturdier := search.density.solver.sturdier()):
        grid, error = _refine(find_modes(sturdier, search.density.space.ratios), tolerance, limits, pace)
    return Integral(grid, error, tolerance, limits)
