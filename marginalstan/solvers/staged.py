"""Block elimination in three stages, each of which integrates some coefficients out. It is the most accurate solver.

The leading blocks go first (`spectrum` or `nest`), then the other blocks (`schur`), and last the fixed columns
(`fixed`). Each stage hands a smaller least-squares problem to the next, and back-substitution through them gives the
coefficients. The problem passes as an R factor or, if `squared`, as a Gram matrix, which is quicker but loses digits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, Index, r_factor
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Spectrum, Statistics
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.nest import NestStage
from marginalstan.solvers.prior_roots import prior_roots
from marginalstan.solvers.protocol import NO_ROOMS, Rooms, draw_by_mixture
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.solvers.schur import Diagonalised, DiagonalStage, FactoredStage
from marginalstan.solvers.spectrum import SpectrumStage

# These sizes affect speed and memory, and results only through rounding. In `benchmarks.constants`, halving or doubling
# any of these added under a third to the time, and moved no mean beyond Monte Carlo error.
BATCH_CELLS = 2**20
"""The budget for a batch of nodes, 8 MB. Nodes share work only within a batch, so it is larger than the cache."""
GRAM_COLUMNS = 24
"""With more dense columns than this, Gram matrices are tried first. `loses_digits` is their check."""
NODES_TO_DIAGONALISE = 4
"""A diagonalisation costs several factorisations, so it is made only if runs average this many nodes."""

GRID_ERROR = 1e-9
"""The rounding error that is tolerated in the log likelihood before R factors replace Gram matrices."""
_STAGES: dict[type, Any] = {Spectrum: SpectrumStage, Nest: NestStage}


@dataclass(frozen=True, eq=False)
class Stages:
    """The three stages at a batch of nodes. It is a `Conditional`."""

    lead: SpectrumStage | NestStage
    schur: DiagonalStage | FactoredStage
    fixed: FixedStage
    sigma: Array

    def log_likelihood(self) -> Array:
        return self.fixed.log_likelihood(np.log(self.sigma)[:, None])[:, 0]

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        return draw_by_mixture(self.mixture, len(self.sigma), sigma, rng, nodes)

    def mixture(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None = None
    ) -> list[Effects]:
        # Back-substitution: the fixed coefficients, then the other dense ones, and then the leading blocks.
        variance = (sigma**2 * share).sum(axis=1)
        fixed = self.fixed.columns(sigma, share, rng)
        x = self.schur.extend(fixed, variance, weight, rng)

        runs = self.lead.runs
        run_variance = runs.mean(variance, weight)
        run_weight = runs.total(weight)
        leading = self.lead.effects(x, run_variance, run_weight, rng)
        return [*leading, Effects(x.transpose(1, 0, 2), run_weight)]


class StagedSolver(RowsFromCoefficients):
    def __init__(self, stats: Statistics, squared: bool | None = None) -> None:
        self.stats = stats
        self.squared = stats.columns > GRAM_COLUMNS if squared is None else squared
        rows = stats.residual
        if self.squared:
            self.base = rows.T @ rows
        else:
            # The last row holds only the root of the residual sum of squares, and must stay last in the R factor.
            # So if there are fewer rows than columns, rows of zeros go in before it.
            missing = max(stats.columns - len(rows), 0)
            self.base = r_factor(np.insert(rows, [len(rows) - 1] * missing, 0, axis=0))
        self._stage: Any = _STAGES[type(stats.lead)]
        self.lead = self._stage.prepare(stats.lead, self.squared)

    @property
    def regression(self) -> Statistics:
        return self.stats

    @property
    def work(self) -> float:
        return (self._stage.height(self.lead) + self.stats.columns) * (self.stats.columns + 4) ** 2

    def batches(self, scales: Scales, share: bool = False, effects: bool = False) -> Iterator[tuple[slice, Stages]]:
        stats = self.stats
        factors = scales.factors
        nodes = len(scales)
        runs = Runs.find(factors[: stats.leading], nodes, share)

        # If one scale is all that varies within a run, a single diagonalisation serves the whole run.
        one_scale = len(stats.trailing) == 1 and stats.trailing[0].width == 1 and not stats.varying_blocks
        worth_diagonalising = share and one_scale and nodes >= NODES_TO_DIAGONALISE * len(runs.first)

        # Nodes differ in the memory that they take, so the batches are cut along its running total.
        fixed_width = stats.fixed.count + 2
        dense_cells = 30.0 * fixed_width + stats.columns * (fixed_width if worth_diagonalising else stats.columns)
        cells_so_far = np.cumsum(dense_cells + self._stage.cells(self.lead, stats, factors, nodes, share, effects))

        start = 0
        while start < nodes:
            stop = max(int(np.searchsorted(cells_so_far, cells_so_far[start] + BATCH_CELLS)), start + 1)
            if worth_diagonalising:  # a run that spanned two batches would be diagonalised twice
                stop = int(np.searchsorted(runs.of, runs.of[stop - 1], side="right"))
            some = slice(start, stop)
            leading = [factor[some] for factor in factors[: stats.leading]]
            lead = self._stage(self.lead, self.base, leading, stop - start, share, self.squared)

            schur: DiagonalStage | FactoredStage
            if worth_diagonalising:
                svd = Diagonalised.of(lead.system, stats.trailing[0].size, self.squared)
                schur = DiagonalStage(svd, lead.runs, factors[stats.leading][some])
            else:
                schur = FactoredStage(lead.system, lead.runs, prior_roots(stats, scales, some), self.squared)

            fixed = FixedStage(stats, schur.remainder, lead.runs.expand(lead.log_det) + schur.log_det)
            yield some, Stages(lead, schur, fixed, scales.sigma[some])
            start = stop

    def sturdier(self) -> "StagedSolver | None":
        return StagedSolver(self.stats, squared=False) if self.squared else None

    def loses_digits(self, scales: Scales) -> bool:
        """Whether the Gram matrices leave the log density with an error above about GRID_ERROR."""
        if not self.squared:
            return False
        _, stages = next(self.batches(scales))
        # A squared pivot's relative error is about EPS times its diagonal entry before elimination over that after.
        before = np.diag(stages.lead.system[0])[-stages.schur.remainder.shape[1] :]
        after = np.diag(stages.schur.remainder[0]) ** 2
        # The outcome's column enters the log density n times over, and each other column once.
        allowed = np.full(len(after), GRID_ERROR)
        allowed[-1] = max(GRID_ERROR / self.stats.n, 30 * EPS)  # no method does better than some tens of EPS
        too_rough = (EPS * before > allowed * after).any()
        return bool(too_rough or not np.isfinite(stages.fixed.constant).all())


def fixed_factor(stats: Statistics, scales: Scales) -> Array:
    """At one node, the R factor of the fixed columns once the leading block is integrated out."""
    taken = slice(stats.columns - 1 - stats.fixed.count, -1)
    lead = stats.lead.narrowed(taken)
    base = r_factor(stats.residual[:, taken])
    stage = _STAGES[type(lead)](lead, base, scales.factors[: stats.leading], nodes=1, share=False, squared=False)
    return stage.system[0]
