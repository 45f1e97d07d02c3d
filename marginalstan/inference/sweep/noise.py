"""A residual structure as one more unit: the noise is white noise plus a remainder, which is drawn like a block.

With g at least Q's largest eigenvalue, the white part has sd sigma / √g. Given the whole noise e, it has mean Q e / g
and covariance (I - Q / g) sigma² / g. The largest sum of a row's absolute values serves for g, and then each pair of
rows gives that covariance one term of a sparse root.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import PartialResidual, Unit
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.normals import standard_normals
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.gram import GramSolver, Outcomes
from marginalstan.solvers.structured import StructuredNoise


class NoiseUnit(Unit):
    """Its U is the identity."""

    def __init__(self, regression: Regression, F: Columns) -> None:
        n, weight = regression.n, regression.design.root_weight
        identity = sparse.diags_array(np.ones(n) if weight is None else 1 / weight, format="csr")
        self.blocks, self.U, self.R, self.C = (
            [],
            Columns([Part(identity)], n, weight),
            np.ones((1, 1, n)),
            dense(F.whole()),
        )
        self.space = Space(replace(regression, blocks=(), leading=0))
        self._noise = StructuredNoise(self.space.regression)
        self.solver, pairs = GramSolver(self.space.regression, self._noise), self._noise.structure.pairs
        self._by_row = sparse.csr_array((np.ones(len(pairs.first)), (pairs.first, np.arange(len(pairs.first)))))
        self._upper = np.flatnonzero(pairs.first < pairs.second)
        ends = (pairs.first[self._upper], pairs.second[self._upper])
        self._ends = [sparse.csr_array((np.ones(len(e)), (e, np.arange(len(e)))), shape=(n, len(e))) for e in ends]

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> Outcomes:
        return self._noise.outcomes(residual.u)

    def share(
        self, scales: Scales, outcomes: Outcomes, drawn: list[Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        pairs = self._noise.structure.pairs
        e = outcomes.u - self.C @ (self.solver.inverse_basis @ drawn[-1])[:-1]
        q = self._noise.structure.weights(scales.noise, len(scales))[0][pairs.kind] * pairs.coefficient[:, None]
        sums = self._by_row @ np.abs(q)
        g = sums.max(axis=0)
        joint = np.sqrt(np.abs(q[self._upper])) * standard_normals(rng, (len(self._upper), len(g)))
        spread = np.sqrt(g - sums) * standard_normals(rng, e.shape)
        spread += self._ends[0] @ joint - self._ends[1] @ (np.sign(q[self._upper]) * joint)
        return e - (self._by_row @ (q * e[pairs.second]) + scales.sigma * spread) / g, scales.sigma / np.sqrt(g)
