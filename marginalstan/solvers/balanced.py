"""A solver for a factor with a known covariance K whose levels all have the same rows, as with several traits.

Write K = E diag(d) Eᵀ. Rotating the levels by Eᵀ changes neither the noise nor the prior of any other term on the
factor. It leaves a model with independent levels, in which level i's columns are scaled by √d_i. That rotated model
goes to an ordinary solver, and its draws are rotated back.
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
from marginalstan.linalg.threads import interruptibly
from marginalstan.precompute.design import SMALL_COLUMNS, Design
from marginalstan.precompute.regression import Regression, regression_of
from marginalstan.precompute.rounding import SAME
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.gram import GramSolver
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.protocol import NO_ROOMS, Conditional, Rooms, Solver
from marginalstan.solvers.readout import coefficients
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.spec import Fixed, Grouped, Pooled, Term
from marginalstan.spec.noise import Noise
from marginalstan.spec.priors import Flat, Normal

LEAST_WIDTH = 30
"""With fewer dense columns than this, the plain solver is used. It affects only speed.

With two traits and 8, 16, 30 and 60 columns, a fit by this solver took roughly 0.65, 0.6, 0.3 and 0.07 of the plain
solver's time. Below the limit, either takes under a fifth of a second.
"""


@dataclass(frozen=True, eq=False)
class Balance:
    """How the rows of a balanced model line up."""

    related: int
    """The block that has the covariance."""
    alike: list[int]
    """The blocks on its factor, itself among them."""
    rows: Index
    """Row numbers, as (level, place). The rows at one place have the same columns and noise in every level."""


def balance_of(regression: Regression) -> Balance | None:
    """None if the model is not of this kind, or has a quicker solver."""
    design = regression.design
    blocks = regression.blocks
    if regression.varying_blocks or design.dense_width < LEAST_WIDTH:
        return None

    # Exactly one grouping factor must have a covariance, and must not have been diagonalised already.
    groupings = {i: design.groupings[b.position] for i, b in enumerate(blocks) if b.position in design.groupings}
    with_covariance = [i for i in groupings if blocks[i].root is not None]
    if len(with_covariance) != 1:
        return None
    [related] = with_covariance
    if blocks[related].rotation is not None:
        return None

    # Two factors are the same if each is nested in the other. Blocks on no such factor turn dense, so must be small.
    own = groupings[related]
    alike = [i for i, g in groupings.items() if parent_of(own, g) is not None and parent_of(g, own) is not None]
    others = [block for i, block in enumerate(blocks) if i not in alike]
    if any(block.width > 1 for block in others) or sum(block.size for block in others) > SMALL_COLUMNS:
        return None

    varying_columns = [column for i in alike for column in groupings[i].X.T]
    rows = _matching_rows(regression, own.codes, varying_columns)
    return None if rows is None else Balance(related, alike, rows)


def _matching_rows(regression: Regression, codes: Index, varying_columns: list[Array]) -> Index | None:
    """`Balance.rows`, or None unless all the levels with data have the same varying columns, weights and noise."""
    counts = np.bincount(codes)
    if np.ptp(counts[counts > 0]) > 0:
        return None

    rng = np.random.default_rng(0)
    keys = list(varying_columns)
    if regression.design.root_weight is not None:
        keys.append(regression.design.root_weight)
    precision = None
    if regression.structure is not None:
        # With random values for the precision's distinct entries, entries agree only if they always do.
        pairs = regression.structure.pairs
        precision = pairs.matrix(rng.uniform(1, 2, pairs.kinds), regression.n)
        keys.append(precision.diagonal())

    rows = np.lexsort([*keys, codes]).reshape(-1, counts.max())
    if any(np.ptp(key[rows], axis=0).any() for key in keys):
        return None
    if precision is None:
        return rows

    # The noise is the same in every level if its precision commutes with a random shuffle of the levels.
    probe = rng.standard_normal(regression.n)
    shuffled = np.empty(regression.n, dtype=np.intp)
    shuffled[rows] = rng.permutation(rows)
    commutes = np.allclose(precision @ probe[shuffled], (precision @ probe)[shuffled], rtol=SAME, atol=SAME)
    return rows if commutes else None


class _RotatedConditional:
    """The rotated model's `Conditional`, with its draws rotated back."""

    def __init__(self, solver: "BalancedSolver", scales: Scales, inner: Conditional) -> None:
        self._solver = solver
        self._scales = scales
        self._inner = inner

    @cached_property
    def fixed(self) -> FixedStage:
        return self._solver.dense().given(self._scales).fixed

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        return self._solver.dense().given(self._scales).mixture(sigma, share, weight)

    def log_likelihood(self) -> Array:
        return self._inner.log_likelihood()

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        scales = self._scales if nodes is None else self._scales[nodes]
        return self._for_model(self._inner.draw(sigma, rng, nodes), scales.rescaled(sigma), rng)

    def _for_model(self, drawn: list[Array], scales: Scales, rng: np.random.Generator) -> list[Array]:
        """From draws of the rotated model at these scales to draws of the model itself."""
        solver = self._solver
        nodes = len(scales)
        *leading, rest = drawn
        named = coefficients(solver.inner.regression, dict(enumerate(leading)), rest, {})

        latent = []
        for i in range(len(solver.regression.blocks)):
            values = named[f"block{i}"]
            if i in solver.to_latent:
                values = self._rotated_back(i, values, scales, rng)
            latent.append(values.reshape(-1, nodes))

        fixed = [named["c"]] if "c" in named else []
        leads = solver.regression.leading
        x = np.concatenate([*latent[leads:], *fixed, -np.ones((1, nodes))])
        return [*latent[:leads], x]

    def _rotated_back(self, i: int, effects: Array, scales: Scales, rng: np.random.Generator) -> Array:
        """Block i's latent values, as (effect, level, node), from its effects in the rotated model."""
        solver = self._solver
        block = solver.regression.blocks[i]
        V = solver.to_latent[i]
        sigma = scales.sigma
        z = effects.reshape(-1, block.width, len(sigma)).swapaxes(0, 1)
        if i != solver.balance.related or solver.rank >= block.size:
            return V @ z

        # The rows inform only the directions in V. The others are drawn from their prior: V z + (I - V Vᵀ) prior.
        noise = standard_normals(rng, (block.width, block.size, len(sigma)))
        prior = np.einsum("Nab,bjN->ajN", scales.factors[i] * sigma[:, None, None], noise)
        return V @ (z - V.T @ prior) + prior


class BalancedSolver(RowsFromCoefficients):
    """A `Solver` that hands the rotated model to `inner`."""

    def __init__(
        self,
        regression: Regression,
        balance: Balance,
        choose: Callable[[Regression], Solver],
        dense: Callable[[], GramSolver],
    ) -> None:
        """`choose` gives the rotated model its solver, and `dense` serves the calls that need the model as it is."""
        self.regression = regression
        self.balance = balance
        self.dense = dense
        design = regression.design
        related = regression.blocks[balance.related]
        assert related.root is not None
        first_rows = balance.rows[:, 0]

        # K = T Tᵀ among the levels that have data. Eigenvalues within rounding of 0 count as 0.
        T = related.root[design.groupings[related.position].codes[first_rows]]
        eigenvalues, self._E = interruptibly(np.linalg.eigh, T @ T.T)
        is_resolved = eigenvalues > len(T) * EPS * eigenvalues[-1]
        self._roots = np.sqrt(np.where(is_resolved, eigenvalues, 0))
        self.rank = np.count_nonzero(self._roots)

        self.to_latent: dict[int, Array] = {}
        """For each block on the factor, the matrix that takes the rotated levels to its latent values."""
        for i in balance.alike:
            if i == balance.related:
                self.to_latent[i] = T.T @ self._E * safe_inverse(self._roots)
            else:
                codes = design.groupings[regression.blocks[i].position].codes[first_rows]
                self.to_latent[i] = self._E[np.argsort(codes)]

        weights = None if design.root_weight is None else design.root_weight**2
        noise = Noise(regression.sigma, weights, None, regression.structure)
        inputs = Inputs(self._rotated(regression.y), tuple(self._terms()), noise, None, pd.RangeIndex(regression.n))
        rotated_design = Design(inputs.terms, regression.n, noise)
        self.inner = choose(regression_of(rotated_design, inputs, centred_intercept=False))
        self._order = [block.position for block in self.inner.regression.blocks]

    def _rotated(self, columns: Array) -> Array:
        """Columns of n rows, with Eᵀ applied across the levels at each place."""
        rows = self.balance.rows
        rotated = np.empty(columns.shape)
        rotated[rows] = np.tensordot(self._E.T, columns[rows], 1)
        return rotated

    def _terms(self) -> Iterator[Term]:
        """The rotated model's terms: one for each block in turn, then one for the fixed columns."""
        regression = self.regression
        design = regression.design
        level = np.empty(regression.n, dtype=np.intp)
        level[self.balance.rows] = np.arange(len(self._E))[:, None]
        for i, block in enumerate(regression.blocks):
            if i in self.balance.alike:
                X = design.groupings[block.position].X
                if i == self.balance.related:
                    X = X * self._roots[level, None]
                yield Grouped(f"block{i}", level, X, list(block.scales))
            else:
                X = dense(Columns([design.latent_columns(block.position)], regression.n).whole())
                yield Pooled(f"block{i}", self._rotated(X), block.scales[0])
        if (fixed := regression.fixed).count:
            priors: list[Normal | Flat] = [*[Flat()] * fixed.flat, *(Normal(mean, 1) for mean in fixed.prior_mean)]
            yield Fixed("c", self._rotated(regression.fixed_columns(weighted=False)), priors)

    def _reordered(self, scales: Scales) -> Scales:
        """The same scales in the order of the rotated model's blocks, where another block may lead."""
        sds = [scales.sds[i] for i in self._order]
        roots = [scales.roots[i] for i in self._order]
        return Scales(scales.sigma, sds, roots, scales.noise)

    @property
    def work(self) -> float:
        return self.inner.work

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, _RotatedConditional]]:
        for some, inner in self.inner.batches(self._reordered(scales), share=False, effects=effects):
            yield some, _RotatedConditional(self, scales[some], inner)

    def loses_digits(self, scales: Scales) -> bool:
        return self.inner.loses_digits(self._reordered(scales))

    def sturdier(self) -> "BalancedSolver | None":
        if (inner := self.inner.sturdier()) is None:
            return None
        sturdier = copy.copy(self)
        sturdier.inner = inner
        return sturdier
