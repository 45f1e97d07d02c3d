"""A leading block with one scale. With ρ its ratio to sigma, row i has variance sigma² (1 + ρ² λ_i²)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.statistics import Spectrum, Statistics
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.system import compress


class SpectrumStage:
    def __init__(
        self, lead: Spectrum, base: Array, factors: list[Array], nodes: int, share: bool, squared: bool
    ) -> None:
        """`base` is the residual rows, or their Gram matrix if `squared`."""
        self.lead, self.base, self.squared = lead, base, squared
        self.runs = Runs.find(factors, nodes, share)
        self.ratio = factors[0][self.runs.first, 0] if factors else np.zeros((len(self.runs.first), 1))
        values, counts, _ = lead.collapsed
        self._signal = (self.ratio * values) ** 2
        self.log_det = np.log1p(self._signal) @ counts

    @staticmethod
    def prepare(lead: Spectrum, squared: bool) -> Spectrum:
        return lead if squared or not sparse.issparse(lead.rows) else lead.narrowed(slice(None))

    @staticmethod
    def height(lead: Spectrum) -> int:
        return len(lead.collapsed[0])

    @staticmethod
    def cells(lead: Spectrum, stats: Statistics, factors: list[Array], nodes: int, share: bool, effects: bool) -> Array:
        """The memory that each node adds to a batch."""
        rows, cells = len(lead.collapsed[0]), np.zeros(nodes)
        if effects and stats.leading:
            rows = stats.blocks[0].size if stats.blocks[0].is_implicit else stats.blocks[0].count
        cells[Runs.find(factors[: stats.leading], nodes, share).first] = (rows + stats.columns) * stats.columns
        return cells

    @cached_property
    def system(self) -> Array:
        rows, shrink = self.lead.collapsed[2], 1 / (1 + self._signal)
        if sparse.issparse(rows) and self.lead.products is not None:
            upper = np.array([(self.lead.products @ w).reshape(self.base.shape) for w in shrink])
            return upper + upper.mT + self.base
        if sparse.issparse(rows):
            return np.array([(rows.T @ (sparse.diags_array(w) @ rows)).toarray() + self.base for w in shrink])
        scaled = (np.sqrt(shrink)[:, None, :] * rows.T).mT
        return compress([scaled], True) + self.base if self.squared else compress([scaled, self.base[None]], False)

    def effects(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> list[Effects]:
        if not len(self.lead.values):
            return []
        # z_i is normal with mean -ρ² λ_i (row_i x) / (1 + ρ² λ_i²) and variance sigma² ρ² / (1 + ρ² λ_i²).
        values, (runs, size, count) = self.lead.values[:, None], x.shape
        own = self.ratio.T**2 / (1 + (self.ratio.T * values) ** 2)
        z = (self.lead.rows @ x.transpose(1, 0, 2).reshape(size, -1)).reshape(len(values), runs, count)
        z *= (-values * own)[:, :, None]
        own *= variance
        if rng is None:
            return [Effects(z, weight, own)]
        z[:, :, 0] += np.sqrt(own) * rng.standard_normal(own.shape)
        return [Effects(z, weight)]
