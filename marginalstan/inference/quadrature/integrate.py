"""Refine the grid until two in a row agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.inference.pace import Pace
from marginalstan.inference.quadrature.grid import MOST_NODES, Grid, fit_stretch, lay_grid
from marginalstan.inference.quadrature.moments import coefficient_moments, scale_moments
from marginalstan.linalg.arrays import EPS, Array
from marginalstan.posterior.density import Density
from marginalstan.posterior.search import Search, find_modes, sheared, straightening
from marginalstan.posterior.sigma_axis import trapezoid_step
from marginalstan.precompute.propriety import moment_limits
from marginalstan.precompute.regression import SIGMA, Key

MOST_PARAMETERS = 4
DEFAULT_TOLERANCE = (1e-8, 1e-8, 1e-8, 1e-5, 1e-3)
"""By the number of parameters. It bounds the coarser grid's error, and the finer grid gives the answer."""
MOST_GRIDS = 7
PATIENT_NODES = 20_000
"""Past this size, grids that are not converging are given up."""
PLAIN_RIDGE = 0.99
"""The partial correlation up to which the plain axes are tried before the sheared ones."""


@dataclass(frozen=True, eq=False)
class Integral:
    grid: Grid
    error: float
    """The largest change from the grid before: in the log evidence, or in a scale's mean or sd, in sds."""
    tolerance: float
    limits: dict[Key, float]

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


def _scale_moments(grid: Grid, limits: dict[Key, float], full: bool = False) -> dict[str, tuple[Array, Array]]:
    moments, blocks = scale_moments(grid, full), grid.density.space.regression.blocks
    for key, limit in limits.items():
        mean, variance = moments["sigma" if key == SIGMA else blocks[key[0]].sd_name]
        if limit <= 1:
            mean[key[1]] = np.inf
        if limit <= 2:
            variance[(key[1],) * variance.ndim] = np.inf
    return moments


def _summary(grid: Grid, limits: dict[Key, float]) -> tuple[float, Array, Array]:
    means, variances = zip(*_scale_moments(grid, limits).values(), strict=True)
    return grid.log_total, np.concatenate(means), np.sqrt(np.concatenate(variances))


def _difference(a: tuple[float, Array, Array], b: tuple[float, Array, Array]) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        unit = np.where(np.isfinite(b[2]), b[2], np.abs(b[1]))
        changes = np.concatenate([np.abs(a[1] - b[1]) / unit, np.abs(a[2] - b[2]) / unit])
    return max(abs(a[0] - b[0]), changes[np.isfinite(changes)].max(initial=EPS))


def _refine_on(search: Search, tolerance: float, limits: dict[Key, float], pace: Pace) -> tuple[Grid, float]:
    space, solver = search.density.space, search.density.solver
    d = len(space.axes)
    cut = -math.log(tolerance) + (18 if d <= 1 else 8 if space.parameters <= 3 else 5.5)
    orders = [
        0 if axis.prior is None or axis.bounds else math.ceil(min(limits[axis.key], 3)) - 1 for axis in space.axes
    ]
    powers = np.array(orders, dtype=float)
    stretch, aim = fit_stretch(search, cut, powers), tolerance / 100
    grid, last, error, before = None, None, math.inf, math.inf
    for _ in range(MOST_GRIDS):
        step = np.array([trapezoid_step(sd, aim) / sd for sd in stretch.sd])
        if grid is not None and len(grid.keys) * np.prod(grid.step / step) > MOST_NODES and error < math.inf:
            break
        grid = lay_grid(search, Density(space, solver, max(aim, 1e-20), cut), stretch, step, powers, grid, pace)
        summary = _summary(grid, limits)
        error, last = math.inf if last is None else max(_difference(last, summary), grid.lost), summary
        if error <= max(tolerance, 2 * grid.lost, 100 * EPS) or grid.values.doubtful[grid.matters].any():
            break
        if len(grid.keys) > PATIENT_NODES and error > max(10 * tolerance, before / 3):
            return grid, max(error, before)
        before = error
        aim, cut = max(aim ** (2.0 if d <= 1 else 1.45), 1e-300), cut + 2  # finer and wider, to test both
    assert grid is not None
    return grid, error


def _refine(search: Search, tolerance: float, limits: dict[Key, float], pace: Pace) -> tuple[Grid, float]:
    """The priors are smooth only on the plain axes, which converge faster if their grid can resolve the ridge."""
    space, top = search.density.space, search.modes[0]
    shears, tried = straightening(space, top), []
    if not straightening(space, top, PLAIN_RIDGE):
        tried.append(_refine_on(search, tolerance, limits, pace))
    if shears and not (tried and tried[0][1] <= tolerance):
        tried.append(_refine_on(sheared(search, shears), tolerance, limits, pace))
    return min(tried, key=lambda pair: pair[1])


def integrate(search: Search, tolerance: float | None, pace: Pace | None = None) -> Integral:
    solver, pace = search.density.solver, pace or Pace("quadrature")
    tolerance = tolerance or DEFAULT_TOLERANCE[search.density.space.parameters]
    limits = moment_limits(solver.regression)
    grid, error = _refine(search, tolerance, limits, pace)
    if grid.values.doubtful[grid.matters].any():
        search = find_modes(solver, ratios=False)
        grid, error = _refine(search, tolerance, limits, pace)
    if error > tolerance and (sturdier := search.density.solver.sturdier()):
        grid, error = _refine(find_modes(sturdier, search.density.space.ratios), tolerance, limits, pace)
    return Integral(grid, error, tolerance, limits)
