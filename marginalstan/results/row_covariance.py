"""Which solver does a fit's solves with the rows' covariance, and at which draws. `solvers/row_solve.py` has the solve.

The solver is the model's own, or `solver_by_rows` where that is quicker, as with several kernels. If even the fewest
draws would take too long, as with large crossed factors, the largest blocks stay at their draws. That leaves more to
importance sampling, and raises Pareto's k.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.posterior.posterior import Posterior
from marginalstan.precompute.fixed_columns import intercept_is_centred
from marginalstan.precompute.regression import Block, Regression, regression_of
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.choice import choose_solver, elimination_for
from marginalstan.solvers.kernel_rows import solver_by_rows
from marginalstan.solvers.nodewise import Elimination, NodewiseSolver
from marginalstan.solvers.protocol import WORK_SECONDS, RowProducts, RowSolver, keeping_digits
from marginalstan.solvers.row_sets import RowSets

MOST_CELLS = 2**27
"""The draws are thinned to keep the rows times the draws under this, which is 1 GB of doubles."""
MOST_WORK = 3e11
"""They are also thinned to keep the operations under this, which is a chosen wait of 12 s at `WORK_SECONDS` each."""
FEWEST_DRAWS = 400
"""Thinning stops here, where Pareto smoothing still has 60 draws, or 3√400, in the tail that it fits."""
MOST_EXACT_WORK = 5 * MOST_WORK
"""Blocks may stay at their draws if the fewest draws would take more than this, which is a minute."""
MOST_ROWS = 4000
"""For `solver_by_rows`, which at this size takes 128 MB for each block, and 2n³ = 1.3e11 operations a draw."""
INVERSE_COST = 5
"""A node with the diagonal of its inverse takes about this many times as long as one without. We measured 5.6 for a
pedigree of 6,547 cows, and from 4.9 down to 1.6 for Gaussian processes at 50 to 1,500 sites."""
LEAST_SHARE = 1e-15
"""One less a leverage has a rounding error of a few times 2e-16, so anything smaller, or negative, is rounding."""


def row_solver(posterior: Posterior, regression: Regression, scales: Scales, by_rows: bool) -> RowSolver:
    """For the posterior's regression, or for that with fewer blocks. It keeps its digits at the first of the scales."""
    if by_rows:
        return solver_by_rows(regression, many_nodes=len(scales) > 1)
    if elimination := fitted_elimination(regression):
        return NodewiseSolver(regression, elimination)
    stats = (lambda: posterior.stats) if regression is posterior.regression else None
    return keeping_digits(choose_solver(regression, True, stats), scales[:1])


def fitted_elimination(regression: Regression) -> Elimination | None:
    """A sparse precision, or a kernel that is fitted in the rows' covariance, keeps the solver that fitted it."""
    return elimination_for(regression) if regression.design.sparse or regression.varying_blocks else None


def work_for_rows(regression: Regression) -> tuple[float, bool]:
    """The operations that one draw takes for single rows, and whether that is by `solver_by_rows`."""
    if elimination := fitted_elimination(regression):
        return INVERSE_COST * elimination.seconds / WORK_SECONDS, False
    n = regression.n
    m = regression.dense_columns
    by_columns = (n + 2 * m) * m**2
    by_rows = 2 * n**3 if _suits_rows(regression) else math.inf
    return min(by_columns, by_rows), by_rows < by_columns


def _suits_rows(regression: Regression) -> bool:
    return regression.n <= MOST_ROWS and regression.structure is None and not regression.design.is_small


def regression_without(posterior: Posterior, blocks: Sequence[Block]) -> Regression:
    if not blocks:
        return posterior.regression
    design = posterior.design.without([block.position for block in blocks], posterior.regression.structure)
    is_centred = intercept_is_centred(posterior.inputs.terms, design.fixed.intercept)
    return regression_of(design, posterior.resolved, is_centred)


def thinning(result: Result, share: float, fewest: int = FEWEST_DRAWS) -> int:
    """How far to thin the draws if each takes this share of the work that is allowed."""
    total = math.prod(result.shape)
    wanted = math.ceil(total * max(result.posterior.regression.n / MOST_CELLS, share))
    return max(min(wanted, total // fewest), 1)


def thinned(result: Result, step: int) -> Result:
    """The result with every `step`th draw of each chain."""
    return replace(result, draws={name: values[:, ::step] for name, values in result.draws.items()})


class Solves:
    """The solves at every `thin`th draw of each chain. The blocks that `regression` lacks stay at their draws."""

    def __init__(self, result: Result, regression: Regression, thin: int) -> None:
        self.result = result
        self.regression = regression
        self.thin = thin
        self.draws = np.arange(math.prod(result.shape)).reshape(result.shape)[:, ::thin].ravel()
        """Their numbers, counted through all the chains."""
        named = {name: result.draws[name][:, ::thin] for name in result.posterior.inputs.scale_names}
        self.scales = Scales.from_draws(regression, named, len(self.draws))
        kept = {block.position for block in regression.blocks}
        self.given = [block for block in result.posterior.regression.blocks if block.position not in kept]

    def known(self, nodes: Index) -> Array:
        """What the blocks that stay at their draws add to the weighted rows, as (row, node).

        A block's learned mean and unpenalised directions are left out, since they are among the fixed coefficients.
        """
        result = self.result
        inputs = result.posterior.inputs
        design = result.posterior.design
        chain, draw = np.divmod(self.draws[nodes], result.shape[1])
        total = np.zeros((design.n, len(nodes)))
        for block in self.given:
            by_level = result.draws_of(block.name)[chain, draw].reshape(len(nodes), -1, block.width)
            effects = by_level.mT.reshape(len(nodes), -1) - block.mean
            if block.mean_at is not None:
                effects -= result.draws_of(inputs.names[block.position].mu)[chain, draw].reshape(-1, 1)
            if block.null is not None:
                effects -= effects @ block.null @ block.null.T
            if (grouping := design.groupings.get(block.position)) is None:
                part = Part(inputs.terms[block.position].X.values, block.center)
            else:
                part = Part(grouping.spread())
            total += Columns([part], design.n, design.root_weight).times(effects.T)
        return total

    def products(self, stacks: Sequence[RowSets]) -> Iterator[tuple[Index, list[RowProducts]]]:
        """For a few of the kept draws at a time, with a progress bar."""
        _, by_rows = work_for_rows(self.regression)
        solver = row_solver(self.result.posterior, self.regression, self.scales, by_rows)
        with progress_bar(len(self.draws), "Leaving out") as advance:
            for nodes, products in solver.row_products(stacks, self.scales, self.known if self.given else None):
                yield nodes, products
                advance(len(nodes))


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Each row's normal distribution given the other rows and the scales. The arrays are (row, node)."""

    error: Array
    """The row's outcome less that distribution's mean, which is (P r)_i / P_ii, in the outcome's own units."""
    variance: Array
    """1 / P_ii."""
    noise_share: Array
    """The share of the variance that would remain if the coefficients were known. It is one less the row's leverage."""

    @classmethod
    def of(cls, products: RowProducts, sigma: Array, root_weight: Array | None) -> "LeftOut":
        of_noise = products.noise[:, :, 0, 0]
        noise_share = np.maximum(products.precision[:, :, 0, 0] / of_noise, LEAST_SHARE)
        diagonal = noise_share * of_noise
        unit = 1.0 if root_weight is None else 1 / root_weight[:, None]
        return cls(products.score[:, :, 0] / diagonal * unit, (sigma * unit) ** 2 / diagonal, noise_share)


def rows_left_out(result: Result) -> tuple[Solves, Iterator[tuple[Index, LeftOut]]]:
    """The draws that are used, and each row's distribution given the others, for a few of them at a time."""
    regression = result.posterior.regression
    n = regression.n
    work, by_rows = work_for_rows(regression)
    is_slow = work * FEWEST_DRAWS > MOST_EXACT_WORK
    # With a row or two for each effect, as a kernel or a pedigree has, holding the effects would ruin Pareto's k.
    stays_exact = regression.design.is_small or _suits_rows(regression) or fitted_elimination(regression) is not None
    if is_slow and not stays_exact and all(block.name in result.draws for block in regression.trailing):
        regression = regression_without(result.posterior, regression.trailing)
        work, by_rows = work_for_rows(regression)
    fewest = FEWEST_DRAWS // 2 if is_slow and by_rows else FEWEST_DRAWS  # each of those draws may take seconds
    solves = Solves(result, regression, thinning(result, work / MOST_WORK, fewest))

    # The measured peak was 2.8 arrays of rows by draws. A rotated block's columns are held twice, and once squared.
    rotated_cells = sum(n * block.size for block in regression.blocks if block.rotation is not None)
    cells = 5 * n * len(solves.draws) + 3 * rotated_cells
    require_memory(cells, f"Leave-one-out for {n:,} rows", "Validate on held-out rows with predict().")
    batches = solves.products([RowSets(sparse.eye_array(n, format="csr"), 1)])
    sigma = solves.scales.sigma
    return solves, ((nodes, LeftOut.of(own, sigma[nodes], regression.design.root_weight)) for nodes, [own] in batches)
