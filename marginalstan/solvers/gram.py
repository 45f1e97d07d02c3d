"""Block Cholesky elimination on the mixed model's cross-products. It is the quick solver for unrelated nodes.

A `ProductSource` gives the cross-products that remain once the noise, and perhaps the innermost grouping factor, are
integrated out. Each further tier is removed by a Schur complement, and one Cholesky factorisation then takes all the
dense columns. Cross-products square the condition number, so each node also gets an estimate of its rounding error.

The nest's arrays are (row, column, level, node). With the nodes last, each step of a small factorisation is one NumPy
operation on every level and node. The dense columns' matrices are (node, row, column), as LAPACK wants them.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, Index, solve_upper, taken
from marginalstan.linalg.chunks import chunk_size, chunks
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.stacked import inverse_root, times, triangle_times
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.rounding import JITTER
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.prior_roots import prior_roots, scale_rows
from marginalstan.solvers.protocol import NO_ROOMS, Rooms, Solver, draw_by_mixture
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.solvers.schur import SOUND, FactoredStage, are_many_and_small, cholesky

# These sizes affect speed and memory, and no distribution. In `benchmarks.constants`, halving or doubling any of these
# added under a third to the time, and moved no mean beyond Monte Carlo error.
BATCH_CELLS = 2**18
"""The budget for the cross-products of a batch of nodes: 2 MB, so that they stay near the cache."""
WIDE_BATCH_CELLS = 2**21
"""The budget for a batch of nodes too wide for the cache. It bounds a batch at 16 MB."""
LEAST_NODES = 24
"""Each batch reads all the stored products once. So it takes this many nodes, if they fit in WIDE_BATCH_CELLS.

Without it, a fit with 131 fixed columns and 600 levels of two effects took 1.2 times as long."""
DRAW_CELLS = 2**22
"""The budget for a batch that also holds its coefficients."""

MANY_LEVEL_CELLS = 2**17
"""If a node's products by level take more cells than this, a batch is a single node.

Otherwise it would have only a few. They are the arrays' last axis, and NumPy is slow when that is short. With
AR(1) noise and 12,000 subjects, a fit by single nodes took 1.2 times as long. With 30,000 it took 0.8 times, and with
100,000 it took 0.6. Each subject has six cells.
"""

LEVEL_CELLS = 2**16
"""A tier's effects are drawn for this many levels and nodes at a time. On three models with 900 to 2,400 levels and two
threads, 2^15 took 1.1 to 1.3 times as long, and 2^17 took 0.9 to 1.2 times."""

UNSOUND = 0.1
"""A node whose log likelihood may be off by this much through rounding gets no density.

This is a chosen tolerance: the node's density would be wrong by a tenth.
"""
ACCURATE = 1e-5
"""If rounding may move the log likelihood by this much, a sturdier solver is used.

This is a chosen tolerance, far below any Monte Carlo error.
"""


OfLevels = Callable[[slice], tuple[Array, Array]]
"""From some levels to their W as (effect, effect, level, node), and their Wᵀ pull as (effect, level, column, node)."""


class EliminatedTier(Protocol):
    """A tier that has been integrated out, and that can give its effects back.

    Given all outside the tier, a level's effects have covariance W Wᵀ, for a lower triangular W, and mean -W Wᵀ pull.
    The pull is the level's cross-products with the outer tiers and the dense columns, times their coefficients, over
    the noise's variance. So a draw is W (ξ - Wᵀ pull), for standard normal ξ.
    """

    def given(self, outer: Array | None, x: Array, sd: Array) -> OfLevels:
        """The levels' distributions, given the coefficients outside the tier and the noise's sd.

        `outer` is each parent's summed effects, as (nest's column, parent, column, node), and x is the dense
        columns' coefficients, as (coefficient, column, node). The columns are those that hold a normal distribution.
        """

    def at(self, nodes: Index) -> "EliminatedTier":
        """The same at these of its nodes, which may repeat."""


@dataclass(eq=False)
class Partial:
    """The cross-products that a source leaves, as `Products` lays them out."""

    each: Array | None
    """Each level's products of the nest's columns with all columns: (nest's column, column, level, node)."""
    total: Array
    """The dense columns' products, summed over the levels: (column, column, node)."""
    log_det: Array
    """By node, the log determinant of the covariance, over sigma², of all that has been integrated out."""
    eliminated: list[EliminatedTier]
    """The tiers that the source has integrated out itself."""
    n: int
    """The rows that they stand for."""


@dataclass(frozen=True, eq=False)
class StandInOutcomes:
    """Several outcomes to stand in for the model's. The nodes are an equal number for each in turn."""

    u: Array
    """Their coordinates in the leading rows."""
    rest: Array
    """Their products, in the other rows, with the dense columns and with themselves: (column, outcome)."""
    sums: tuple[Array | None, Array]
    n: int


class ProductSource(Protocol):
    """Gives the cross-products at any nodes. Each model of the noise has its own source."""

    tiers: tuple[Tier, ...]
    information: Array
    """The largest sum of squares that a level has in each of the nest's columns."""
    work: float
    cells: int
    """The memory that a node's products take."""

    def __call__(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> Partial: ...


class _SchurTier:
    """One tier, integrated out by a Schur complement within each of its levels."""

    def __init__(self, each: Array, tier: Tier, factor: Array) -> None:
        """`factor` is Λ as (node, effect, effect). Its columns are taken last to first, so that W is triangular."""
        self._factor = factor.transpose(1, 2, 0)[:, ::-1, None]
        self._parent = tier.parent
        columns = tier.columns
        diagonal = range(len(columns))

        # With Z the level's own columns and A all the columns, L Lᵀ = I + ΛᵀZᵀZΛ and E = L⁻¹ΛᵀZᵀA.
        # Integrating the level's effects out takes EᵀE from AᵀA.
        scaled = times(self._factor.swapaxes(0, 1), each[columns])
        precision = times(scaled[:, columns], self._factor)
        precision[diagonal, diagonal] += 1
        self._root, determinant = inverse_root(precision)
        self.E = times(self._root, scaled)
        self.log_det = np.log(determinant).sum(axis=0)

    def at(self, nodes: Index) -> "_SchurTier":
        repeated = copy.copy(self)
        for name in ("_factor", "_root", "E"):
            setattr(repeated, name, getattr(self, name).take(nodes, axis=-1))
        return repeated

    def given(self, outer: Array | None, x: Array, sd: Array) -> OfLevels:
        scaled_factor = self._factor * sd
        scaled_x = x / sd

        def of_levels(levels: slice) -> tuple[Array, Array]:
            E = self.E[:, :, levels]
            pull = np.einsum("aklN,kcN->alcN", E[:, -len(x) :], scaled_x)
            if outer is not None and self._parent is not None:
                of_parents = outer.take(self._parent[levels], axis=1) / sd
                pull = add_columns(np.einsum("aklN,klcN->alcN", E[:, : len(outer)], of_parents), pull)
            W = times(scaled_factor, self._root[:, :, levels].swapaxes(0, 1))  # sd Λ L⁻ᵀ
            return W[:, ::-1], pull[::-1]

        return of_levels


def add_columns(longer: Array, shorter: Array) -> Array:
    """Add `shorter` to the first columns of `longer`, in place. Both are (value, level, column, node)."""
    longer[:, :, : shorter.shape[2]] += shorter
    return longer


def _by_parent(values: Array, parent: Index) -> Array:
    """Sum an array that is (row, column, level, node) over the levels that have the same parent."""
    order = np.argsort(parent, kind="stable")
    starts = np.flatnonzero(np.diff(parent[order], prepend=-1))
    return np.add.reduceat(np.take(values, order, axis=2), starts, axis=2)


class GramConditional:
    """The coefficients' normal posterior at a batch of nodes. It is a `Conditional`."""

    def __init__(self, solver: "GramSolver", scales: Scales, partial: Partial) -> None:
        regression = solver.regression
        self.solver = solver
        self.scales = scales
        self.n = partial.n
        self.log_det = partial.log_det
        self.tiers = list(partial.eliminated)
        # The diagonal before the subtractions below, as (node, column). Rounding errors are in proportion to it.
        self._before = partial.total.diagonal().copy(order="F")

        each = partial.each
        total = partial.total
        for t in range(len(self.tiers), regression.leading):
            assert each is not None
            tier = solver.source.tiers[t]
            nest_width = len(each)
            eliminated = _SchurTier(each, tier, scales.factors[t])
            self.tiers.append(eliminated)
            self.log_det = self.log_det + eliminated.log_det
            total = total - _gram(eliminated.E[:, nest_width:])
            if tier.parent is not None:
                explained = times(eliminated.E[:, :nest_width].swapaxes(0, 1), eliminated.E)
                each = _by_parent(each - explained, tier.parent)

        self.system = total.T
        """The dense columns' Gram matrix with the nest integrated out: (node, column, column)."""
        self._blocks = prior_roots(regression, scales)

    def _tier_error(self) -> Array:
        """By node, the rounding error that the subtractions within the nest may leave in the log likelihood."""
        source = self.solver.source
        error = np.zeros(len(self.scales))
        if not self.solver.subtracts:
            return error
        for factor, tier in zip(self.scales.factors, source.tiers, strict=False):
            # Cancellation grows with a level's signal-to-noise ratio, tr(ΛᵀZᵀZΛ). The 100 is a margin of safety.
            variance_ratios = np.einsum("Nab,Nab->Na", factor, factor)
            error += 100 * EPS * variance_ratios @ source.information[tier.columns]
        return error

    def _with_priors(self) -> tuple[Array, Array]:
        """New copies of the dense columns' Gram matrix and of `_before`, with the priors added.

        A block's coefficients are written as Λ e, so its part S of the matrix becomes ΛᵀSΛ + I.
        """
        gram = self.system.copy(order="F" if are_many_and_small(*self.system.shape[:2]) else "C")
        before = self._before.copy(order="F")
        if self._blocks:
            scale_rows(self._blocks, gram, transposed=True)
            scale_rows(self._blocks, gram.mT, transposed=True)
            diagonal = np.einsum("Nii->Ni", gram)  # a view
            for root in self._blocks:
                before[:, root.place] = root.scaled_squares(before[:, root.place]) + 1
                diagonal[:, root.place] += 1

        # The matrix is sigma² times a precision, and the fixed coefficients' priors do not scale with sigma.
        fixed = slice(-len(self.solver.prior_gram), None)
        prior = (self.solver.prior_gram[:, :, None] * self.scales.sigma**2).T
        gram[:, fixed, fixed] += prior
        before[:, fixed] += prior.diagonal(axis1=1, axis2=2)
        return gram, before

    @cached_property
    def _factored(self) -> tuple[Array, Array]:
        """The R factor of the dense columns with their priors, and roughly the rounding error in the log likelihood."""
        gram, before = self._with_priors()
        diagonal = np.einsum("Nii->Ni", gram)  # a view

        error = self._tier_error()
        for root in self._blocks:
            error = np.where(root.is_finite, error, np.inf)
        error[~np.isfinite(diagonal + before).all(axis=1)] = np.inf

        # One failure makes NumPy reject the whole batch. So hopeless nodes get the identity, and the others get a
        # jitter of a few rounding errors on the diagonal.
        diagonal += JITTER * EPS * before
        if not (is_sound := error < UNSOUND).all():
            gram[~is_sound] = np.eye(gram.shape[1])
        R, usable = cholesky(gram)

        # A squared pivot is wrong by about EPS times its column's sum of squares. The log likelihood has the log of
        # each but the outcome's, which it has over sigma², jitter included.
        squared_pivots = R.diagonal(axis1=1, axis2=2) ** 2
        before[:, -1] = JITTER * before[:, -1] * squared_pivots[:, -1] / self.scales.sigma**2
        error += EPS * (before / squared_pivots).max(axis=1)
        return R, np.where(usable, error, np.inf)

    @property
    def rounding_error(self) -> Array:
        return self._factored[1]

    def log_likelihood(self) -> Array:
        R, error = self._factored
        sigma = self.scales.sigma
        pivots = R.diagonal(axis1=1, axis2=2)

        # Up to a constant, -2 log p(y) = log determinants + penalised residual sum of squares / sigma²
        # + (n - p) log sigma². The last pivot is the root of that sum of squares.
        log_det = self.log_det + 2 * np.log(pivots[:, :-1]).sum(axis=1)
        deviance = log_det + (pivots[:, -1] / sigma) ** 2
        deviance += 2 * (self.n - self.solver.regression.fixed.count) * np.log(sigma)
        log_likelihood = np.fmax(self.solver.constant - deviance / 2, -np.inf)  # fmax turns NaN into -inf
        return np.where(error < UNSOUND, log_likelihood, -np.inf)

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        if not np.array_equal(sigma, self.scales.sigma if nodes is None else self.scales.sigma[nodes]):
            # R holds the nodes' own sigma, through the fixed coefficients' priors. `mixture` serves any other.
            return draw_by_mixture(self.mixture, len(self.scales), sigma, rng, nodes)
        if nodes is not None and self.solver.takes_nodes_singly and len(self.scales) == 1:
            singles = [self.draw(sigma[:1], rng) for _ in nodes]
            return [np.vstack([values.T for values in parts]).T for parts in zip(*singles, strict=True)]
        R = self._factored[0]
        blocks = self._blocks
        tiers = self.tiers
        if nodes is not None:
            R = taken(R, nodes)
            blocks = [root.at(nodes) for root in blocks]
            tiers = [tier.at(nodes) for tier in tiers]

        # If R's rows are [T, r], the standardised dense coefficients are T⁻¹ (r + sigma ξ).
        draws, columns, _ = R.shape
        noise = sigma * standard_normals(rng, (1, columns - 1, draws))
        x = np.full((columns, 1, draws), -1.0)
        by_node = x.transpose(2, 0, 1)  # a view
        by_node[:, :-1] = solve_upper(R[:, :-1, :-1], R[:, :-1, -1:] + noise.T)
        scale_rows(blocks, by_node)

        descended = self._descend(tiers, x, sigma, rng, rooms)
        leading = [rooms[t] if t in rooms else effects.reshape(-1, draws) for t, (effects, _) in enumerate(descended)]
        basis = self.solver.basis
        of_blocks = x[: -len(basis), 0]
        of_fixed = basis @ x[-len(basis) :, 0]
        return [*leading, np.concatenate([of_blocks, of_fixed])]

    def _descend(
        self, tiers: list[EliminatedTier], x: Array, sd: Array, rng: np.random.Generator | None, rooms: Rooms
    ) -> list[tuple[Array, tuple[tuple[slice, Index], ...]]]:
        """Back-substitution through the nest, from the outermost tier inwards, given the dense coefficients x.

        For each tier, innermost first, it returns the effects as (effect, level, column, node) and their
        `Effects.local`. They are a draw if there is an `rng`, and otherwise a distribution. `sd` is the noise's.
        """
        source = self.solver.source
        descended = []
        outer: Array | None = None
        local: list[tuple[slice, Index]] = []
        for t in reversed(range(len(tiers))):
            tier = source.tiers[t]
            effects = self._tier_effects(t, tiers[t], outer, x, sd, rng, rooms.get(t))
            width, levels, columns, _ = effects.shape
            if rng is None:
                local = [(place, index[tier.parent]) for place, index in local]
                local.append((slice(columns - width, columns), np.arange(levels)))
            descended.append((effects, tuple(local)))
            if t > 0:
                total = np.zeros((len(source.information), *effects.shape[1:]))
                total[tier.columns] = effects
                outer = total if outer is None else add_columns(total, outer[:, tier.parent])
        return descended[::-1]

    def _tier_effects(
        self,
        t: int,
        eliminated: EliminatedTier,
        outer: Array | None,
        x: Array,
        sd: Array,
        rng: np.random.Generator | None,
        room: Array | None,
    ) -> Array:
        """W (ξ - Wᵀ pull) for tier t. Without an `rng`, W becomes further columns in place of the term in ξ."""
        tier = self.solver.source.tiers[t]
        levels = self.solver.regression.blocks[t].size
        width = len(tier.columns)
        nodes = len(sd)
        inherited = x.shape[1] if outer is None else outer.shape[2]
        added = width if rng is None else 0

        effects = np.empty((width, levels, inherited + added, nodes)) if room is None else room[:, :, None]
        of_levels = eliminated.given(outer, x, sd)
        for some in chunks(levels, inherited * nodes, LEVEL_CELLS):
            W, pull = of_levels(some)
            if rng is None:
                effects[:, some, inherited:] = W.swapaxes(1, 2)
                standardised = np.negative(pull, out=pull)
            else:
                standardised = np.subtract(standard_normals(rng, pull.shape), pull, out=pull)
            triangle_times(W[:, :, :, None], standardised, out=effects[:, some, :inherited])
        return effects

    @cached_property
    def _schur(self) -> FactoredStage:
        """The other blocks integrated out, but not the fixed columns, so that sigma may still vary."""
        runs = Runs.find([], len(self.scales), share=False)
        return FactoredStage(self.system, runs, self._blocks, squared=True)

    @cached_property
    def fixed(self) -> FixedStage:
        remainder = self._schur.remainder @ self.solver.inverse_basis
        keeps_digits = self._schur.remainder[:, -1, -1] ** 2 >= SOUND * self._before[:, -1]
        usable = keeps_digits & (self._tier_error() < UNSOUND)
        log_det = np.where(usable, self.log_det + self._schur.log_det, np.inf)
        return FixedStage(self.solver.regression, remainder, log_det)

    def mixture(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None = None
    ) -> list[Effects]:
        variance = (sigma**2 * share).sum(axis=1)
        basis = self.solver.basis
        fixed = self.solver.inverse_basis @ self.fixed.columns(sigma, share, rng)
        x = self._schur.extend(fixed, variance, weight, rng)

        leading = []
        descended = self._descend(self.tiers, x.transpose(1, 2, 0), np.sqrt(variance), rng, NO_ROOMS)
        for block, (effects, local) in zip(self.solver.regression.blocks, descended, strict=False):
            columns = effects.reshape(-1, *effects.shape[2:]).swapaxes(1, 2)
            if block.rotation is not None and rng is None:
                # A rotated block's latent values each have a variance of their own, which is in the last column.
                leading.append(Effects(columns[:, :, :-1], weight, own=columns[:, :, -1] ** 2))
            else:
                leading.append(Effects(columns, weight, local=local))
        x[:, -len(basis) :] = basis @ x[:, -len(basis) :]
        return [*leading, Effects(x.transpose(1, 0, 2), weight)]


def _gram(E: Array) -> Array:
    """EᵀE summed over the levels: from (effect, column, level, node) to (column, column, node)."""
    rows = E.transpose(3, 1, 0, 2).reshape(E.shape[3], E.shape[1], -1)
    return (rows @ rows.mT).transpose(1, 2, 0)


def rebased(regression: Regression, rows: Array) -> Array:
    """The rows, with their last columns (the fixed ones and the outcome) changed to a nearly orthogonal basis.

    Their cross-products then lose few digits, even if the predictors are nearly collinear or fit the outcome closely.
    """
    basis = regression.least_squares.basis
    return np.concatenate([rows[:, : -len(basis)], rows[:, -len(basis) :] @ basis], axis=1)


class GramSolver(RowsFromCoefficients):
    """A `Solver`. The source's rows must have been `rebased`, and `fallback` takes over if rounding is too large."""

    def __init__(self, regression: Regression, source: ProductSource, fallback: Solver | None = None) -> None:
        self.regression = regression
        self.source = source
        self._fallback = fallback
        self._columns = regression.dense_columns
        self.basis = regression.least_squares.basis
        self.inverse_basis = np.triu(np.linalg.inv(self.basis))

        # Each standardised normal prior is one pseudo-observation: a 1 in its column, and its mean as the outcome.
        fixed = regression.fixed
        prior_rows = np.column_stack([np.eye(fixed.count)[fixed.flat :], fixed.prior_mean]) @ self.basis
        self.prior_gram = prior_rows.T @ prior_rows

        log_jacobian = np.log(np.abs(np.diag(self.basis))).sum()
        log_normaliser = (regression.log_weight - (regression.n - fixed.flat) * math.log(2 * math.pi)) / 2
        self.constant = log_jacobian + log_normaliser

        # One tier of one column, with independent noise, is eliminated by weights alone, and so nothing can cancel.
        self.subtracts = len(source.tiers) > 1 or len(source.information) > 1 or regression.structure is not None

    @property
    def work(self) -> float:
        # The multipliers are rough costs of a pass over a cell, beside one operation of a matrix product.
        return self.source.work + 200 * self.source.cells + 400 * self._columns**2 + self._columns**3

    @property
    def takes_nodes_singly(self) -> bool:
        return self.source.cells > max(MANY_LEVEL_CELLS, self._columns**2)

    def given(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> GramConditional:
        return GramConditional(self, scales, self.source(scales, outcomes))

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, GramConditional]]:
        cells = self.source.cells + self._columns**2
        if self.takes_nodes_singly:
            size = 1
        elif effects:
            # A draw has one column. A mixture has one for each dense column, and a few for the nest.
            columns = self._columns + 4 if share else 1
            size = chunk_size(8 * cells + self.regression.coefficients * columns, DRAW_CELLS)
        else:
            least = min(chunk_size(cells, WIDE_BATCH_CELLS), LEAST_NODES)
            size = chunk_size(cells, BATCH_CELLS, least)
        for some in chunks(len(scales), 1, size):
            yield some, self.given(scales if len(scales) <= size else scales[some])

    def loses_digits(self, scales: Scales) -> bool:
        return not self.given(scales).rounding_error[0] < ACCURATE

    def sturdier(self) -> Solver | None:
        return self._fallback
