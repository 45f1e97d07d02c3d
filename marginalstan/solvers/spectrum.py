"""The first stage for a leading block with one scale, whose columns are orthogonal or have been made so by an SVD.

With λ the columns' lengths and ρ = sd / sigma, integrating the block out gives row i the variance sigma² (1 + ρ² λ_i²).
So each node is a weighted least-squares problem in the dense columns.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.statistics import Spectrum, Statistics
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.system import compress


class SpectrumStage:
    """The block integrated out at a batch of nodes. `NestStage` has the same methods."""

    def __init__(
        self, lead: Spectrum, base: Array, factors: list[Array], nodes: int, share: bool, squared: bool
    ) -> None:
        """`base` is the residual rows, or their Gram matrix if `squared`."""
        self.lead = lead
        self.base = base
        self.squared = squared
        self.runs = Runs.find(factors, nodes, share)
        self.ratio = factors[0][self.runs.first, 0] if factors else np.zeros((len(self.runs.first), 1))
        self._signal = (self.ratio * lead.collapsed.values) ** 2
        self.log_det = np.log1p(self._signal) @ lead.collapsed.counts

    @staticmethod
    def prepare(lead: Spectrum, squared: bool) -> Spectrum:
        """The lead in the form that this stage reads. A QR factorisation needs dense rows."""
        if sparse.issparse(lead.rows) and not squared:
            return lead.narrowed(slice(None))
        return lead

    @staticmethod
    def height(lead: Spectrum) -> int:
        """The number of rows that are weighted at each node."""
        return len(lead.collapsed.values)

    @staticmethod
    def cells(lead: Spectrum, stats: Statistics, factors: list[Array], nodes: int, share: bool, effects: bool) -> Array:
        """The memory that each node adds to a batch."""
        rows = len(lead.collapsed.values)
        cells = np.zeros(nodes)
        if effects and stats.leading:
            rows = stats.blocks[0].size if stats.blocks[0].is_implicit else stats.blocks[0].count
        starts_run = Runs.find(factors[: stats.leading], nodes, share).first  # the other nodes share these arrays
        cells[starts_run] = (rows + stats.columns) * stats.columns
        return cells

    @cached_property
    def system(self) -> Array:
        """What the block leaves of the dense columns, as (run, row, column): a Gram matrix or an R factor."""
        rows = self.lead.collapsed.rows
        weights = 1 / (1 + self._signal)  # (run, row)
        if sparse.issparse(rows):
            if self.lead.products is None:
                return np.array([(rows.T @ (sparse.diags_array(w) @ rows)).toarray() + self.base for w in weights])
            upper = np.array([(self.lead.products @ w).reshape(self.base.shape) for w in weights])
            return upper + upper.mT + self.base
        whitened = (np.sqrt(weights)[:, None, :] * rows.T).mT
        if self.squared:
            return compress([whitened], squared=True) + self.base
        return compress([whitened, self.base[None]], squared=False)

    def effects(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> list[Effects]:
        """The block's latent values z, given the dense columns' coefficients x as (run, coefficient, column)."""
        if not len(self.lead.values):
            return []
        values = self.lead.values[:, None]
        runs, size, count = x.shape

        # z_i is normal with variance sigma² v_i and mean -v_i λ_i (row_i x), where v_i = ρ² / (1 + ρ² λ_i²).
        v = self.ratio.T**2 / (1 + (self.ratio.T * values) ** 2)  # (value, run)
        z = self.lead.rows @ x.transpose(1, 0, 2).reshape(size, -1)
        z = z.reshape(len(values), runs, count)
        z *= (-values * v)[:, :, None]
        z_variance = np.multiply(v, variance, out=v)
        if rng is None:
            return [Effects(z, weight, z_variance)]
        z[:, :, 0] += np.sqrt(z_variance) * rng.standard_normal(z_variance.shape)
        return [Effects(z, weight)]
