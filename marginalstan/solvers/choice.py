"""Which solver a regression gets. A new solver is a file, and a line here."""

from collections.abc import Callable
from functools import cache, partial

from marginalstan.precompute.regression import Regression
from marginalstan.precompute.statistics import Statistics, statistics_of
from marginalstan.solvers.balanced import BalancedSolver, balance_of
from marginalstan.solvers.gram import GramSolver
from marginalstan.solvers.independent import gram_solver
from marginalstan.solvers.protocol import WORK_SECONDS, Solver
from marginalstan.solvers.staged import StagedSolver
from marginalstan.solvers.structured import structured_solver


def choose_solver(regression: Regression, for_grid: bool, stats: Callable[[], Statistics] | None = None) -> Solver:
    """A grid's nodes can share work, and want every digit. Random nodes share nothing, and want speed.

    `stats` gives the sufficient statistics, if they are needed and someone keeps them.
    """
    reduced = stats or (lambda: statistics_of(regression, regression.design.factored))

    def dense() -> GramSolver:
        return structured_solver(regression) if regression.structure else gram_solver(reduced())

    if for_grid:
        return dense() if regression.structure else StagedSolver(reduced())
    if balance := balance_of(regression):
        return BalancedSolver(regression, balance, partial(choose_solver, for_grid=False), cache(dense))
    return dense()


def node_seconds(regression: Regression) -> tuple[float, float]:
    """Roughly what the solver for random nodes takes to set up, and then for each node. The sizes alone decide."""
    m, leading = regression.dense_columns, regression.blocks[: regression.leading]
    rows = min(sum(b.size * b.width**2 for b in leading), 300 * max((b.width**4 for b in leading), default=1))
    if balance := balance_of(regression):
        levels, width = len(balance.rows), sum(regression.blocks[i].width for i in balance.alike)
        m = regression.fixed.count + 1 + sum(b.size for i, b in enumerate(regression.blocks) if i not in balance.alike)
        return 2e-10 * levels**3, levels * width * (2e-9 * width * (m + width) + 3e-11 * (levels + m * m))
    if regression.structure is not None:
        rows = min(regression.structure.pairs.kinds, regression.n) + 3 * sum(b.size * b.width for b in leading)
    outer = sum(b.size * b.width for b in leading[1:]) * sum(b.width for b in leading) * m
    inner = min(leading[0].size, 1000 * leading[0].width ** 2) * leading[0].width ** 3 if leading else 0
    return 0.0, WORK_SECONDS * (m**3 / 3 + m * m * (400 + rows) + 200 * (outer + rows) + 40 * inner)
