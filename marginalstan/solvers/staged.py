"""The solver that serves every purpose: three stages that each integrate some coefficients out.

The leading block, the other blocks and the fixed columns each hand smaller rows to the next, and going back through
them gives the coefficients. The rows pass as R factors, or as Gram matrices where that is safe and much quicker.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, r_factor
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Spectrum, Statistics
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.nest import NestStage
from marginalstan.solvers.prior_roots import prior_roots
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.solvers.schur import Diagonalised, DiagonalStage, FactoredStage
from marginalstan.solvers.spectrum import SpectrumStage

BATCH_CELLS = 2**20
GRAM_COLUMNS = 24
"""With more dense columns than this, Gram matrices are tried first. `loses_digits` is their check."""
LARGE_COLUMNS = 100
"""With more than this, each diagonalisation is kept, up to KEPT_CELLS in all."""
KEPT_CELLS = 2**26
_STAGES: dict[type, Any] = {Spectrum: SpectrumStage, Nest: NestStage}


@dataclass(frozen=True, eq=False)
class Stages:
    lead: SpectrumStage | NestStage
    schur: DiagonalStage | FactoredStage
    fixed: FixedStage
    sigma: Array

    def log_likelihood(self) -> Array:
        return self.fixed.log_likelihood(np.log(self.sigma)[:, None])[:, 0]

    def draw(self, sigma: Array, rng: np.random.Generator) -> list[Array]:
        ones = np.ones(len(sigma))
        return [effects.columns[:, :, 0] for effects in self.mixture(sigma[:, None], ones[:, None], ones, rng)]

    def mixture(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None = None
    ) -> list[Effects]:
        variance, runs = (sigma**2 * share).sum(axis=1), self.lead.runs
        x = self.schur.extend(self.fixed.columns(sigma, share, rng), variance, weight, rng)
        variance, weight = runs.mean(variance, weight), runs.total(weight)
        return [*self.lead.effects(x, variance, weight, rng), Effects(x.transpose(1, 0, 2), weight)]


class StagedSolver(RowsFromCoefficients):
    def __init__(self, stats: Statistics, squared: bool | None = None) -> None:
        self.stats, self.lead = stats, stats.lead
        self.squared = stats.columns > GRAM_COLUMNS if squared is None else squared
        rows = stats.residual
        # Zero rows keep the last, which is pure noise, from serving as the pivot of a column that has none.
        padded = np.insert(rows, [len(rows) - 1] * max(stats.columns - len(rows), 0), 0, axis=0)
        self.base = rows.T @ rows if self.squared else r_factor(padded)
        self._stage: Any = _STAGES[type(self.lead)]
        self.lead = self._stage.prepare(self.lead, self.squared)
        self._kept: dict[bytes, Diagonalised] = {}

    @property
    def regression(self) -> Statistics:
        return self.stats

    @property
    def work(self) -> float:
        return (self._stage.height(self.lead) + self.stats.columns) * (self.stats.columns + 4) ** 2

    def batches(self, scales: Scales, share: bool = False, effects: bool = False) -> Iterator[tuple[slice, Stages]]:
        stats, factors, nodes = self.stats, scales.factors, len(scales)
        runs = Runs.find(factors[: stats.leading], nodes, share)
        diagonal = share and len(stats.trailing) == 1 and stats.trailing[0].width == 1 and not stats.varying_blocks
        keep, crowded = diagonal and stats.columns > LARGE_COLUMNS, nodes >= 4 * len(runs.first)
        p = stats.fixed.count
        cells = 30.0 * (p + 2) + stats.columns * (p + 2 if diagonal and crowded else stats.columns)
        ends = np.cumsum(cells + self._stage.cells(self.lead, stats, factors, nodes, share, effects))
        start = 0
        while start < nodes:
            stop = max(int(np.searchsorted(ends, ends[start] + BATCH_CELLS)), start + 1)
            if keep:
                stop = min(stop, int(np.searchsorted(runs.of, runs.of[start], side="right")))
            leading, trailing = (
                [f[start:stop] for f in some] for some in (factors[: stats.leading], factors[stats.leading :])
            )
            lead = self._stage(self.lead, self.base, leading, stop - start, share, self.squared)
            key = b"".join(factor[0].tobytes() for factor in leading)
            schur: DiagonalStage | FactoredStage
            if diagonal and (crowded or key in self._kept):
                svd = self._kept.get(key) or Diagonalised.of(lead.system, stats.trailing[0].size, self.squared)
                if keep:
                    self._kept[key] = svd
                    if len(self._kept) * svd.V.size > KEPT_CELLS and len(self._kept) > 1:
                        del self._kept[next(iter(self._kept))]
                schur = DiagonalStage(svd, lead.runs, trailing[0])
            else:
                roots = prior_roots(stats, scales, slice(start, stop))
                schur = FactoredStage(lead.system, lead.runs, roots, self.squared)
            fixed = FixedStage(stats, schur.remainder, lead.runs.expand(lead.log_det) + schur.log_det)
            yield slice(start, stop), Stages(lead, schur, fixed, scales.sigma[start:stop])
            start = stop

    def sturdier(self) -> "StagedSolver | None":
        return StagedSolver(self.stats, squared=False) if self.squared else None

    def forget(self) -> None:
        self._kept.clear()

    def loses_digits(self, scales: Scales) -> bool:
        """Whether the Gram matrices leave the log density with an error above about 1e-9."""
        if not self.squared:
            return False
        _, stages = next(self.batches(scales))
        before = np.diag(stages.lead.system[0])[-stages.schur.remainder.shape[1] :]
        after = np.diag(stages.schur.remainder[0]) ** 2
        # The outcome's column enters the log density n times over, and each other column once.
        allowed = np.append(np.full(len(after) - 1, 1e-9), max(1e-9 / self.stats.n, 30 * EPS))
        return bool((EPS * before > allowed * after).any() or not np.isfinite(stages.fixed.constant).all())


def fixed_factor(stats: Statistics, scales: Scales) -> Array:
    """At one node, the R factor of the fixed columns once the leading block is integrated out."""
    taken = slice(stats.columns - 1 - stats.fixed.count, -1)
    lead, base = stats.lead.narrowed(taken), r_factor(stats.residual[:, taken])
    return _STAGES[type(lead)](lead, base, scales.factors[: stats.leading], 1, False, False).system[0]
