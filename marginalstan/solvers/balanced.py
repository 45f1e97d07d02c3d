"""A solver for a factor with a known covariance whose levels all have the same rows, as with several traits.

The covariance's eigenvectors can then mix the levels without changing their noise, or any other term on the factor.
That leaves a model with independent levels, where level i's columns are scaled by the root of eigenvalue i.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import EPS, Array, Index, dense, safe_inverse
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import parent_of
from marginalstan.linalg.normals import standard_normals
from marginalstan.precompute.design import SMALL_COLUMNS, Design
from marginalstan.precompute.regression import Regression, regression_of
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.gram import GramSolver
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.protocol import Conditional, Solver
from marginalstan.solvers.readout import coefficients
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.spec import Fixed, Grouped, Pooled, Term
from marginalstan.spec.noise import Noise
from marginalstan.spec.priors import Flat, Normal

LEAST_WIDTH = 30
"""With fewer dense columns than this, the plain solver is as quick."""


@dataclass(frozen=True, eq=False)
class Balance:
    related: int
    """The block that has the covariance."""
    alike: list[int]
    """The blocks on its factor, itself among them."""
    rows: Index
    """(level, place), where a place is the same in every level."""


def balance_of(regression: Regression) -> Balance | None:
    """None if the model is not of this kind, or has a quicker solver."""
    if regression.varying_blocks:
        return None
    design, blocks, structure = regression.design, regression.blocks, regression.structure
    grouped = {i: design.groupings[b.position] for i, b in enumerate(blocks) if b.position in design.groupings}
    related = [i for i in grouped if blocks[i].root is not None]
    if len(related) != 1 or design.dense_width < LEAST_WIDTH or blocks[related[0]].rotation is not None:
        return None
    own = grouped[related[0]]
    alike = [i for i, g in grouped.items() if parent_of(own, g) is not None and parent_of(g, own) is not None]
    others, counts = [block for i, block in enumerate(blocks) if i not in alike], np.bincount(own.codes)
    small = all(block.width == 1 for block in others) and sum(block.size for block in others) <= SMALL_COLUMNS
    if not small or np.ptp(counts[counts > 0]):
        return None
    rng, n = np.random.default_rng(0), regression.n
    keys = [column for i in alike for column in grouped[i].X.T] + (
        [] if design.root_weight is None else [design.root_weight]
    )
    Q = None if structure is None else structure.pairs.matrix(rng.uniform(1, 2, structure.pairs.kinds), n)
    keys += [] if Q is None else [Q.diagonal()]
    rows = np.lexsort([*keys, own.codes]).reshape(-1, counts.max())
    if any(np.ptp(key[rows], axis=0).any() for key in keys):
        return None
    if Q is not None:  # the noise is the same in every level if it does not notice their being shuffled
        v, shuffled = rng.standard_normal(n), np.empty(n, dtype=np.intp)
        shuffled[rows] = rng.permutation(rows)
        if not np.allclose(Q @ v[shuffled], (Q @ v)[shuffled], rtol=1e-12, atol=1e-12):
            return None
    return Balance(related[0], alike, rows)


class _Conditional:
    def __init__(self, solver: "BalancedSolver", scales: Scales, inner: Conditional) -> None:
        self._solver, self._scales, self._inner = solver, scales, inner

    @cached_property
    def fixed(self) -> FixedStage:
        return self._solver.dense().given(self._scales).fixed

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        return self._solver.dense().given(self._scales).mixture(sigma, share, weight)

    def log_likelihood(self) -> Array:
        return self._inner.log_likelihood()

    def draw(self, sigma: Array, rng: np.random.Generator) -> list[Array]:
        solver, (*leading, rest) = self._solver, self._inner.draw(sigma, rng)
        named, latent = coefficients(solver.inner.regression, dict(enumerate(leading)), rest, {}), []
        for i, block in enumerate(solver.regression.blocks):
            z = named[f"block{i}"]
            if i in solver.to_latent:
                V, z = solver.to_latent[i], z.reshape(-1, block.width, len(sigma)).swapaxes(0, 1)
                if i == solver.balance.related and solver.rank < block.size:  # what no row sees keeps its prior
                    noise = standard_normals(rng, (block.width, block.size, len(sigma)))
                    prior = np.einsum("Nab,bjN->ajN", self._scales.factors[i] * sigma[:, None, None], noise)
                    z = V @ (z - V.T @ prior) + prior
                else:
                    z = V @ z
            latent.append(z.reshape(-1, len(sigma)))
        fixed, leads = [named["c"]] if "c" in named else [], solver.regression.leading
        return [*latent[:leads], np.concatenate([*latent[leads:], *fixed, -np.ones((1, len(sigma)))])]


class BalancedSolver(RowsFromCoefficients):
    def __init__(
        self,
        regression: Regression,
        balance: Balance,
        choose: Callable[[Regression], Solver],
        dense: Callable[[], GramSolver],
    ) -> None:
        """`choose` gives the mixed model its solver, and `dense` serves the calls that need the model as it is."""
        self.regression, self.balance, self.dense = regression, balance, dense
        design, related, rows = regression.design, regression.blocks[balance.related], balance.rows
        assert related.root is not None
        T = related.root[design.groupings[related.position].codes[rows[:, 0]]]
        values, self._E = np.linalg.eigh(T @ T.T)
        self._roots = np.sqrt(np.where(values > len(T) * EPS * values[-1], values, 0))
        self.rank, self.to_latent = np.count_nonzero(self._roots), {}
        for i in balance.alike:
            codes = design.groupings[regression.blocks[i].position].codes[rows[:, 0]]
            self.to_latent[i] = (
                T.T @ self._E * safe_inverse(self._roots) if i == balance.related else self._E[np.argsort(codes)]
            )
        weights = None if design.root_weight is None else design.root_weight**2
        noise = Noise(regression.sigma, weights, None, regression.structure)
        inputs = Inputs(self._mixed(regression.y), tuple(self._terms()), noise, None, pd.RangeIndex(regression.n))
        self.inner = choose(regression_of(Design(inputs.terms, regression.n, noise), inputs, False))
        self._order = [block.position for block in self.inner.regression.blocks]

    def _mixed(self, columns: Array) -> Array:
        mixed, rows = np.empty(columns.shape), self.balance.rows
        mixed[rows] = np.tensordot(self._E.T, columns[rows], 1)
        return mixed

    def _terms(self) -> Iterator[Term]:
        """A term for each block in turn, then one for the fixed columns."""
        regression, design, level = self.regression, self.regression.design, np.empty(self.regression.n, dtype=np.intp)
        level[self.balance.rows] = np.arange(len(self._E))[:, None]
        for i, block in enumerate(regression.blocks):
            if i in self.balance.alike:
                X = design.groupings[block.position].X * (self._roots[level, None] if i == self.balance.related else 1)
                yield Grouped(f"block{i}", level, X, list(block.scales))
            else:
                X = dense(Columns([design.latent_columns(block.position)], regression.n).whole())
                yield Pooled(f"block{i}", self._mixed(X), block.scales[0])
        if (fixed := regression.fixed).count:
            priors: list[Normal | Flat] = [*[Flat()] * fixed.flat, *(Normal(mean, 1) for mean in fixed.prior_mean)]
            yield Fixed("c", self._mixed(regression.fixed_columns(weighted=False)), priors)

    def _reordered(self, scales: Scales) -> Scales:
        return Scales(
            scales.sigma, [scales.sds[i] for i in self._order], [scales.roots[i] for i in self._order], scales.noise
        )

    @property
    def work(self) -> float:
        return self.inner.work

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, _Conditional]]:
        for some, inner in self.inner.batches(self._reordered(scales), False, effects):
            yield some, _Conditional(self, scales[some], inner)

    def loses_digits(self, scales: Scales) -> bool:
        return self.inner.loses_digits(self._reordered(scales))

    def sturdier(self) -> "BalancedSolver | None":
        if (inner := self.inner.sturdier()) is None:
            return None
        sturdier = copy.copy(self)
        sturdier.inner = inner
        return sturdier

    def forget(self) -> None:
        self.inner.forget()
