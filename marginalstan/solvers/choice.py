"""Which solver a regression gets. A new solver is a file, and a line here."""

from marginalstan.precompute.regression import Regression
from marginalstan.precompute.statistics import Statistics, statistics_of
from marginalstan.solvers.independent import gram_solver
from marginalstan.solvers.protocol import Solver
from marginalstan.solvers.staged import StagedSolver
from marginalstan.solvers.structured import structured_solver
from marginalstan.solvers.two_kernels import TwoKernelSolver, rows_of


def choose_solver(regression: Regression, for_grid: bool) -> Solver:
    """A grid's nodes can share work, and want every digit. Random nodes share nothing, and want speed."""
    if regression.structure is not None:
        return structured_solver(regression)
    stats = regression if isinstance(regression, Statistics) else statistics_of(regression, regression.design.factored)
    if for_grid:
        return StagedSolver(stats)
    return TwoKernelSolver(stats) if rows_of(stats) else gram_solver(stats)
