"""Which solver a regression gets. A new solver is a file, and a line here."""

from collections.abc import Callable
from functools import cache, partial

from marginalstan.precompute.regression import Regression
from marginalstan.precompute.statistics import Statistics, statistics_of
from marginalstan.solvers.absorbed import AbsorbedEquations, is_worth_absorbing
from marginalstan.solvers.balanced import Balance, BalancedSolver, balance_of
from marginalstan.solvers.gram import GramSolver
from marginalstan.solvers.independent import gram_solver
from marginalstan.solvers.kernel_rows import CELL_SECONDS, KernelRows, kernel_blocks
from marginalstan.solvers.nodewise import EFFECT_SECONDS, Elimination
from marginalstan.solvers.protocol import WORK_SECONDS, Solver
from marginalstan.solvers.sparse_equations import SparseEquations, is_loosely_crossed, sparse_blocks
from marginalstan.solvers.staged import StagedSolver
from marginalstan.solvers.structured import structured_solver
from marginalstan.spec.parameters import typical_values


def choose_solver(regression: Regression, for_grid: bool, stats: Callable[[], Statistics] | None = None) -> Solver:
    """The solver for the nodes of a quadrature grid, or else for random nodes.

    A grid's nodes can share factorisations, and need the log likelihood to nearly full precision. Random nodes share
    nothing, and there speed matters more. `stats` gives the sufficient statistics, if the caller keeps them.
    """
    reduced = stats or (lambda: statistics_of(regression, regression.design.factored))

    def dense() -> GramSolver:
        return structured_solver(regression) if regression.structure else gram_solver(reduced())

    if (regression.design.sparse or not for_grid) and (elimination := elimination_for(regression)):
        return elimination.solver()
    if for_grid:
        return dense() if regression.structure else StagedSolver(reduced())
    if balance := balance_of(regression):
        return BalancedSolver(regression, balance, partial(choose_solver, for_grid=False), cache(dense))
    return dense()


def elimination_for(regression: Regression) -> Elimination | None:
    """The quickest way to factor the large blocks anew at each node, if that is quicker than the dense solvers."""
    if "elimination" not in regression.kept:
        regression.kept["elimination"] = _quickest_elimination(regression)
    return regression.kept["elimination"]


def _quickest_elimination(regression: Regression) -> Elimination | None:
    design = regression.design
    if design.is_small and not regression.varying_blocks:
        return None
    # A kernel's rows are no help beside a known sparse precision, which would become dense columns.
    candidates: list[Elimination] = []
    if (kernels := kernel_blocks(regression)) and not any(block.precision for block in regression.blocks):
        candidates.append(KernelRows(regression, kernels))
    blocks = sparse_blocks(regression)
    if design.sparse or is_loosely_crossed(regression, blocks):
        whole = SparseEquations(regression, blocks)
        candidates.append(AbsorbedEquations(whole) if is_worth_absorbing(whole) else whole)
    best = min(candidates, key=lambda candidate: candidate.seconds, default=None)
    return best if best is None or design.sparse or best.seconds < _dense_seconds(regression)[1] else None


def node_seconds(regression: Regression) -> tuple[float, float]:
    """Roughly what the solver for random nodes takes to set up, and then for each node. The sizes alone decide.

    The numbers here only guide the choice between methods. On 17 published models, a node took 0.16 to 1.6 times the
    estimate. On the smallest, whose estimate is a tenth of a microsecond, it took ten times.
    """
    elimination = elimination_for(regression)
    return _dense_seconds(regression) if elimination is None else (0.0, elimination.seconds)


def effects_seconds(regression: Regression) -> float:
    """Roughly what it takes to draw all the effects once and keep them, at a node that is factored alone."""
    elimination = elimination_for(regression)
    return regression.coefficients * (elimination.effect_seconds if elimination else EFFECT_SECONDS)


def _root_seconds(regression: Regression) -> float:
    """To find the roots of the covariances that have parameters, and to multiply the cross-products by them."""
    seconds = 0.0
    for block in regression.blocks:
        if block.varying is None:
            continue
        term = block.varying.term
        if term.groups is not None or term.root(typical_values(term.declared)).ndim == 3:
            operations = block.size**2 * (block.size / 3 + 2 * block.width * regression.dense_columns)
            seconds += CELL_SECONDS * block.size**2 + WORK_SECONDS * operations
    return seconds


def _dense_seconds(regression: Regression) -> tuple[float, float]:
    if balance := balance_of(regression):
        return _balanced_seconds(regression, balance)
    columns = regression.dense_columns
    leading = regression.blocks[: regression.leading]

    # The rows that are weighted anew at each node. Levels with equal designs count once, which bounds their number.
    if regression.structure is None:
        most_distinct = 300 * max((b.width**4 for b in leading), default=1)
        rows = min(sum(b.size * b.width**2 for b in leading), most_distinct)
    else:
        rows = min(regression.structure.pairs.kinds, regression.n) + 3 * sum(b.size * b.width for b in leading)

    outer_cells = sum(b.size * b.width for b in leading[1:]) * sum(b.width for b in leading) * columns
    small_inverses = 0
    if leading:
        innermost = leading[0]
        small_inverses = min(innermost.size, 1000 * innermost.width**2) * innermost.width**3
    cholesky = columns**3 / 3
    cross_products = columns**2 * (400 + rows)
    work = cholesky + cross_products + 200 * (outer_cells + rows) + 40 * small_inverses
    return 0.0, WORK_SECONDS * work + _root_seconds(regression)


def _balanced_seconds(regression: Regression, balance: Balance) -> tuple[float, float]:
    """The eigendecomposition, and then a node of the rotated model."""
    levels = len(balance.rows)
    width = sum(regression.blocks[i].width for i in balance.alike)
    others = sum(block.size for i, block in enumerate(regression.blocks) if i not in balance.alike)
    columns = regression.fixed.count + 1 + others
    each_effect = 2e-9 * width * (columns + width) + 3e-11 * (levels + columns**2)
    return 2e-10 * levels**3, levels * width * each_effect
