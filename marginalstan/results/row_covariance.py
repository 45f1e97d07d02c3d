"""Which solver does a fit's solves with the rows' covariance, and each row's leave-one-out distribution by it.

There are four choices, all through the `RowSolver` protocol.

- The model's own solver integrates out every coefficient. With m dense columns, a draw costs about (n + 2m) m².
- `DenseRows` does so too, for about 2n³. It pays where m is near n or above it, as with several kernels.
- A sparse precision, or a kernel that is fitted in the rows' covariance, keeps the solver that fitted it. Draws that
  differ only in sigma then share a factorisation.
- Where the first two are too slow, as with large crossed factors, the trailing blocks stay at their draws. The model's
  solver integrates out only the rest, which leaves more to importance sampling and raises Pareto's k.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.posterior.posterior import Posterior
from marginalstan.precompute.regression import Block
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import statistics_of
from marginalstan.resources import require_memory
from marginalstan.solvers.choice import choose_solver, elimination_for
from marginalstan.solvers.dense_rows import DenseRows
from marginalstan.solvers.protocol import WORK_SECONDS, LeftOut, Solver, keeping_digits
from marginalstan.solvers.row_columns import RowColumns

MOST_CELLS = 2**27
"""The draws are thinned to keep the rows times the draws under this, which is 1 GB of doubles."""
MOST_WORK = 3e11
"""They are also thinned to keep the operations under this, which is 12 s at `WORK_SECONDS` each."""
FEWEST_DRAWS = 400
"""Thinning stops here, where Pareto smoothing still has 60 draws, or 3√400, in the tail that it fits."""
MOST_EXACT_WORK = 5 * MOST_WORK
"""If the model's own solver would take more than this minute's work for the fewest draws, another way is sought."""
MOST_ROWS = 4000
"""For `DenseRows`, which at this size takes 128 MB for each block, and 2n³ = 1.3e11 operations a draw."""
INVERSE_COST = 5
"""The diagonal of an inverse takes about this many times as long as the factorisation. It is a rule of thumb."""

Route = Literal["columns", "rows", "nodewise", "given trailing"]


def solver_at(posterior: Posterior, scales: Scales) -> Solver:
    """The model's solver, in a form that keeps its digits at the first of these scales."""
    if posterior.design.is_small:
        return posterior.solver
    # For a large dense part, the search for the mode behind `posterior.solver` would take longer than the solves.
    return keeping_digits(choose_solver(posterior.regression, True, lambda: posterior.stats), scales[:1])


def outcome_given(result: Result, blocks: Sequence[Block], draws: Index) -> Array:
    """The regression's outcome less these blocks' effects at these draws, as (draw, row).

    A block's learned mean and unpenalised directions are not subtracted, since they are among the fixed coefficients.
    """
    regression = result.posterior.regression
    inputs = result.posterior.inputs
    chain, draw = np.divmod(draws, result.shape[1])
    y = np.tile(regression.y, (len(draws), 1))
    for block in blocks:
        by_level = result.draws_of(block.name)[chain, draw].reshape(len(draws), -1, block.width)
        effects = by_level.mT.reshape(len(draws), -1) - block.mean
        if block.mean_at is not None:
            effects -= result.draws_of(inputs.names[block.position].mu)[chain, draw].reshape(-1, 1)
        if block.null is not None:
            effects -= effects @ block.null @ block.null.T
        grouping = regression.design.groupings.get(block.position)
        part = (
            Part(inputs.terms[block.position].X.values, block.center) if grouping is None else Part(grouping.spread())
        )
        y -= Columns([part], regression.n).times(effects.T).T
    return y


def kept_draws(result: Result, thin: int) -> Index:
    """The numbers of every `thin`th draw of each chain, counted through all the chains."""
    return np.arange(math.prod(result.shape)).reshape(result.shape)[:, ::thin].ravel()


def choose_route(result: Result) -> tuple[Route, int]:
    """Which of the four choices to make, and how far to thin the draws."""
    regression = result.posterior.regression
    n = regression.n
    m = regression.dense_columns
    route: Route = "columns"
    work = (n + 2 * m) * m**2
    fewest = FEWEST_DRAWS
    if (regression.design.sparse or regression.varying_blocks) and (elimination := elimination_for(regression)):
        route = "nodewise"
        work = int(INVERSE_COST * elimination.seconds / WORK_SECONDS)
    elif work * FEWEST_DRAWS > MOST_EXACT_WORK and not regression.design.is_small:
        if regression.structure is None and n <= MOST_ROWS:
            route = "rows"
            work = 2 * n**3
            fewest = FEWEST_DRAWS // 2  # each of these draws may take seconds
        elif all(block.name in result.draws for block in regression.trailing):
            route = "given trailing"
    total = math.prod(result.shape)
    wanted_thin = math.ceil(total * max(n / MOST_CELLS, work / MOST_WORK))
    return route, max(min(wanted_thin, total // fewest), 1)


def rows_left_out(result: Result) -> tuple[int, Iterator[tuple[slice, LeftOut]]]:
    """The thinning, and each row's distribution given the others, for a few of the kept draws at a time.

    The errors and sds are in the outcome's own units, so a row's predictive mean is its outcome less its `error`.
    """
    regression = result.posterior.regression
    n = regression.n
    root_weight = regression.design.root_weight
    route, thin = choose_route(result)
    scales = result.scales(thin)
    rotated_cells = sum(n * block.size for block in regression.blocks if block.rotation is not None)
    require_memory(
        5 * n * len(scales) + 2 * rotated_cells,
        f"Leave-one-out for {n:,} rows",
        "Validate on held-out rows with predict().",
    )
    if route == "given trailing":
        batches = _given_trailing(result, kept_draws(result, thin), scales)
    elif route == "nodewise":
        batches = choose_solver(regression, for_grid=False).left_out(RowColumns(regression), scales)
    else:
        solver = DenseRows(regression) if route == "rows" else solver_at(result.posterior, scales)
        batches = solver.left_out(RowColumns(regression), scales)
    return thin, ((nodes, rows.unweighted(root_weight)) for nodes, rows in batches)


def _given_trailing(result: Result, draws: Index, scales: Scales) -> Iterator[tuple[slice, LeftOut]]:
    """Each draw makes a smaller regression, of the outcome less the trailing blocks on the other columns."""
    whole = result.posterior.regression
    leading = whole.leading
    smaller = replace(whole, blocks=whole.blocks[:leading])
    factored = whole.design.factored_with(())
    columns = RowColumns(smaller)
    scales = Scales(scales.sigma, scales.sds[:leading], scales.roots[:leading], scales.noise)
    for node in range(len(draws)):
        nodes = slice(node, node + 1)
        regression = replace(smaller, y=outcome_given(result, whole.trailing, draws[nodes])[0])
        solver = choose_solver(regression, True, partial(statistics_of, regression, factored))
        [(_, rows)] = solver.left_out(columns, scales[nodes])
        yield nodes, rows
