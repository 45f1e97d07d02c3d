"""A residual structure as one more unit, by data augmentation: the noise is white noise plus a remainder.

The noise e has the precision Q / sigma². If g is at least Q's largest eigenvalue, e is the sum of white noise with sd
sigma / √g and an independent remainder. The other units treat that remainder as one more block's share of the fit, and
so see independent rows. Given e, the white part is

    normal(Q e / g, (g I − Q) sigma² / g²).

We take for g the largest sum of a row's absolute values (Gershgorin's bound). Then g I − Q is diagonally dominant, and
has a sparse root with one column for each row and one for each correlated pair of rows.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import PartialResidual, Unit
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.normals import standard_normals
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.gram import GramSolver, StandInOutcomes
from marginalstan.solvers.structured import StructuredNoise


def _summing_matrix(rows: Index, n: int) -> sparse.csr_array:
    """The matrix that adds item k of a vector to row rows[k], of n rows."""
    count = len(rows)
    return sparse.csr_array((np.ones(count), (rows, np.arange(count))), shape=(n, count))


class NoiseUnit(Unit):
    """The remainder can take any value in each row, so this unit's U is the identity."""

    def __init__(self, regression: Regression, F: Columns) -> None:
        n = regression.n
        weight = regression.design.root_weight
        # `Columns` multiplies by the weights, which this cancels.
        identity = sparse.diags_array(np.ones(n) if weight is None else 1 / weight, format="csr")
        self.blocks = []
        self.U = Columns([Part(identity)], n, weight)
        self.R = np.ones((1, 1, n))
        self.C = dense(F.whole())
        self.space = Space(replace(regression, blocks=(), leading=0))
        self._noise = StructuredNoise(self.space.regression)
        self.solver = GramSolver(self.space.regression, self._noise)

        # A pair is one stored entry of Q, at (first, second).
        pairs = self._noise.structure.pairs
        self._upper = np.flatnonzero(pairs.first < pairs.second)
        self._row_sums = _summing_matrix(pairs.first, n)
        self._to_first = _summing_matrix(pairs.first[self._upper], n)
        self._to_second = _summing_matrix(pairs.second[self._upper], n)

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> StandInOutcomes:
        return self._noise.outcomes(residual.u)

    def share(
        self, scales: Scales, outcomes: StandInOutcomes, drawn: list[Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the white part of the noise. Return the remainder, and the white part's sd."""
        structure = self._noise.structure
        pairs = structure.pairs
        fixed = (self.solver.inverse_basis @ drawn[-1])[:-1]
        e = outcomes.u - self.C @ fixed

        # Q's entries, as (pair, chain).
        entries = structure.weights(scales.noise, len(scales))[0][pairs.kind] * pairs.coefficient[:, None]
        absolute_sums = self._row_sums @ np.abs(entries)
        g = absolute_sums.max(axis=0)

        # A draw from normal(0, g I − Q). Each pair of rows shares one term, and each row has one of its own.
        off_diagonal = entries[self._upper]
        shared = np.sqrt(np.abs(off_diagonal)) * standard_normals(rng, off_diagonal.shape)
        deviation = np.sqrt(g - absolute_sums) * standard_normals(rng, e.shape)
        deviation += self._to_first @ shared - self._to_second @ (np.sign(off_diagonal) * shared)

        Qe = self._row_sums @ (entries * e[pairs.second])
        white = (Qe + scales.sigma * deviation) / g
        return e - white, scales.sigma / np.sqrt(g)
