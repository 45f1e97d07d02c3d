"""The quick solver for many nodes that share nothing: Gram matrices throughout, with arithmetic along the nodes.

A `ProductSource` gives the cross-products left once the noise, and perhaps the innermost factor, are dealt with.
Each further tier is a Schur complement, and one Cholesky factorisation takes all the dense columns.
Arrays are (row, column, level, node).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, Index, solve_upper
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.stacked import inverse_root, times
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.prior_roots import prior_roots, scale_rows
from marginalstan.solvers.protocol import Solver
from marginalstan.solvers.row_solve import RowsFromCoefficients
from marginalstan.solvers.schur import SOUND, FactoredStage, cholesky

BATCH_CELLS = 2**18
DRAW_CELLS = 2**22
CHUNK_CELLS = 2**15
UNSOUND = 0.1
"""A node whose log likelihood may be off by this much through rounding gets no density."""
ACCURATE = 1e-5


class Eliminated(Protocol):
    """A tier that has been integrated out. With W Wᵀ its effects' conditional covariance over sigma², they are
    W (sigma ξ - Wᵀ pull), where the pull is their cross-products times the effects outside and the dense columns' x.
    """

    def conditional(self, levels: slice, outer: Array | None, x: Array) -> tuple[Array, Array]:
        """W and Wᵀ pull, for some levels. `outer`, x and the pull have an axis of columns before the nodes."""


@dataclass(eq=False)
class Partial:
    """The cross-products that a source leaves, as `Products` lays them out."""

    each: Array | None
    total: Array
    log_det: Array
    eliminated: list[Eliminated]
    n: int
    """The rows that they stand for."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Several outcomes to stand in for the model's. The nodes are an equal number for each in turn."""

    u: Array
    """Their coordinates in the leading rows."""
    rest: Array
    """Their products, in the other rows, with the dense columns and with themselves: (column, outcome)."""
    sums: tuple[Array | None, Array]
    n: int


class ProductSource(Protocol):
    tiers: tuple[Tier, ...]
    information: Array
    """The largest sum of squares that a level has in each of the nest's columns."""
    work: float
    cells: int
    """The memory that a node's products take."""

    def __call__(self, scales: Scales, outcomes: Outcomes | None = None) -> Partial: ...


class _SchurTier:
    def __init__(self, each: Array, columns: Index, factor: Array) -> None:
        factor, d = factor.transpose(1, 2, 0)[:, :, None], len(columns)
        scaled = times(factor.swapaxes(0, 1), each[columns])
        precision = times(scaled[:, columns], factor)
        precision[range(d), range(d)] += 1
        self._root, det = inverse_root(precision)
        self._factor, self.E, self.log_det = factor, times(self._root, scaled), np.log(det).sum(axis=0)

    def conditional(self, levels: slice, outer: Array | None, x: Array) -> tuple[Array, Array]:
        E = self.E[:, :, levels]
        pull = np.einsum("aklN,kcN->alcN", E[:, -len(x) :], x)
        if outer is not None:
            pull = add_columns(np.einsum("aklN,klcN->alcN", E[:, : len(outer)], outer), pull)
        return times(self._factor, self._root[:, :, levels].swapaxes(0, 1)), pull


def add_columns(longer: Array, shorter: Array) -> Array:
    longer[:, :, : shorter.shape[2]] += shorter
    return longer


def _by_parent(values: Array, parent: Index) -> Array:
    order = np.argsort(parent, kind="stable")
    return np.add.reduceat(np.take(values, order, axis=2), np.flatnonzero(np.diff(parent[order], prepend=-1)), axis=2)


class GramConditional:
    def __init__(self, solver: "GramSolver", scales: Scales, partial: Partial) -> None:
        self.solver, self.scales, self.n, regression = solver, scales, partial.n, solver.regression
        each, total, self.log_det, self.tiers = partial.each, partial.total, partial.log_det, list(partial.eliminated)
        before = np.einsum("iiN->Ni", total).copy()
        for t in range(len(self.tiers), regression.leading):
            assert each is not None
            tier, D = solver.source.tiers[t], len(each)
            done = _SchurTier(each, tier.columns, scales.factors[t])
            self.tiers.append(done)
            self.log_det, total = self.log_det + done.log_det, total - _gram(done.E[:, D:])
            if tier.parent is not None:
                each = _by_parent(each - times(done.E[:, :D].swapaxes(0, 1), done.E), tier.parent)
        self.system, self._before = total.transpose(2, 0, 1), before
        self._blocks = prior_roots(regression, scales)

    def _tier_error(self) -> Array:
        """What the subtractions within the nest may cost the log likelihood."""
        source, error = self.solver.source, np.zeros(len(self.scales))
        for factor, tier in zip(self.scales.factors, source.tiers if self.solver.subtracts else (), strict=False):
            error += 100 * EPS * np.einsum("Nab,Nab->Na", factor, factor) @ source.information[tier.columns]
        return error

    @cached_property
    def _factored(self) -> tuple[Array, Array]:
        """The R factor of the dense columns with their priors, and roughly the rounding error in the log likelihood."""
        solver, scales, gram, before = self.solver, self.scales, self.system.copy(), self._before.copy()
        diagonal = np.einsum("Nii->Ni", gram)
        if self._blocks:
            scale_rows(self._blocks, scale_rows(self._blocks, gram, True).mT, True)
            for root in self._blocks:
                before[:, root.place] = root.scaled_squares(before[:, root.place]) + 1
                diagonal[:, root.place] += 1
        fixed = slice(-len(solver.prior_gram), None)
        prior = scales.sigma[:, None, None] ** 2 * solver.prior_gram
        gram[:, fixed, fixed] += prior
        before[:, fixed] += np.einsum("Nii->Ni", prior)
        error = self._tier_error()
        for root in self._blocks:
            error = np.where(root.is_finite, error, np.inf)
        error[~np.isfinite(diagonal).all(axis=1)] = np.inf
        gram[~(error < UNSOUND)] = np.eye(gram.shape[1])
        diagonal += 8 * EPS * np.nan_to_num(before, posinf=0)  # so that rounding seldom fails a whole batch
        R, usable = cholesky(gram)
        before[:, -1] = 8 * before[:, -1] * np.einsum("Nii->Ni", R)[:, -1] ** 2 / scales.sigma**2
        error += EPS * (before / np.einsum("Nii->Ni", R) ** 2).max(axis=1)
        return R, np.where(usable, error, np.inf)

    @property
    def rounding_error(self) -> Array:
        return self._factored[1]

    def log_likelihood(self) -> Array:
        (R, error), sigma = self._factored, self.scales.sigma
        pivots = np.einsum("Nii->Ni", R)
        twice = self.log_det + 2 * np.log(pivots[:, :-1]).sum(axis=1) + (pivots[:, -1] / sigma) ** 2
        twice += 2 * (self.n - self.solver.regression.fixed.count) * np.log(sigma)
        return np.where(error < UNSOUND, np.fmax(self.solver.constant - twice / 2, -np.inf), -np.inf)

    def draw(self, sigma: Array, rng: np.random.Generator) -> list[Array]:
        if not np.array_equal(sigma, self.scales.sigma):
            ones = np.ones(len(sigma))
            return [e.columns[:, :, 0] for e in self.mixture(sigma[:, None], ones[:, None], ones, rng)]
        R = self._factored[0]
        right = R[:, :-1, -1:] + sigma[:, None, None] * rng.standard_normal((len(R), R.shape[1] - 1, 1))
        x = np.concatenate([solve_upper(R[:, :-1, :-1], right), -np.ones((len(R), 1, 1))], axis=1)
        x = np.ascontiguousarray(scale_rows(self._blocks, x).transpose(1, 2, 0))
        leading = [effects.reshape(-1, len(R)) for effects, _ in self._descend(x, sigma, rng)]
        basis, x = self.solver.basis, x[:, 0]
        return [*leading, np.concatenate([x[: -len(basis)], basis @ x[-len(basis) :]])]

    def _descend(
        self, x: Array, sd: Array, rng: np.random.Generator | None
    ) -> list[tuple[Array, tuple[tuple[slice, Index], ...]]]:
        """Each tier's effects as (effect, level, column, node), and which of the columns are local to which levels."""
        source, descended = self.solver.source, []
        outer: Array | None = None
        local: list[tuple[slice, Index]] = []
        for t in reversed(range(len(self.tiers))):
            tier, levels = source.tiers[t], self.solver.regression.blocks[t].size
            d, count = len(tier.columns), x.shape[1] if outer is None else outer.shape[2]
            effects = np.empty((d, levels, count + d * (rng is None), len(sd)))
            step = max(CHUNK_CELLS // (count * len(sd)), 1)
            for some in (slice(start, min(start + step, levels)) for start in range(0, levels, step)):
                above = None if outer is None or tier.parent is None else outer[:, tier.parent[some]]
                W, pull = self.tiers[t].conditional(some, above, x)
                if rng is None:
                    effects[:, some, count:] = (W * sd).swapaxes(1, 2)
                    np.negative(pull, out=pull)
                else:
                    np.subtract(standard_normals(rng, pull.shape) * sd, pull, out=pull)
                np.einsum("abl...,bl...->al...", W[:, :, :, None], pull, out=effects[:, some, :count])
            if rng is None:
                local = [(place, index[tier.parent]) for place, index in local]
                local.append((slice(count, count + d), np.arange(levels)))
            descended.append((effects, tuple(local)))
            if t:
                total = np.zeros((len(source.information), *effects.shape[1:]))
                total[tier.columns] = effects
                outer = total if outer is None else add_columns(total, outer[:, tier.parent])
        return descended[::-1]

    @cached_property
    def _schur(self) -> FactoredStage:
        return FactoredStage(self.system, Runs.find([], len(self.scales), share=False), self._blocks, True)

    @cached_property
    def fixed(self) -> FixedStage:
        remainder = self._schur.remainder @ self.solver.inverse_basis
        keeps_digits = self._schur.remainder[:, -1, -1] ** 2 >= SOUND * self._before[:, -1]
        log_det = np.where(keeps_digits & (self._tier_error() < UNSOUND), self.log_det + self._schur.log_det, np.inf)
        return FixedStage(self.solver.regression, remainder, log_det)

    def mixture(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None = None
    ) -> list[Effects]:
        variance, basis = (sigma**2 * share).sum(axis=1), self.solver.basis
        x = self._schur.extend(self.solver.inverse_basis @ self.fixed.columns(sigma, share, rng), variance, weight, rng)
        leading = []
        descended = self._descend(x.transpose(1, 2, 0), np.sqrt(variance), rng)
        for block, (effects, local) in zip(self.solver.regression.blocks, descended, strict=False):
            columns = effects.reshape(-1, *effects.shape[2:]).swapaxes(1, 2)
            if block.rotation is not None and rng is None:
                leading.append(Effects(columns[:, :, :-1], weight, own=columns[:, :, -1] ** 2))
            else:
                leading.append(Effects(columns, weight, local=local))
        x[:, -len(basis) :] = basis @ x[:, -len(basis) :]
        return [*leading, Effects(x.transpose(1, 0, 2), weight)]


def _gram(E: Array) -> Array:
    """The sum over effects and levels of each (column, column) product."""
    if E.shape[1] > 6:
        rows = E.transpose(3, 1, 0, 2).reshape(E.shape[3], E.shape[1], -1)
        return (rows @ rows.mT).transpose(1, 2, 0)
    return np.einsum("ailN,ajlN->ijN", E, E)


def rebased(regression: Regression, rows: Array) -> Array:
    """Rows that end in the fixed columns and the outcome, with those made nearly orthogonal, which saves digits."""
    basis = regression.least_squares.basis
    return np.concatenate([rows[:, : -len(basis)], rows[:, -len(basis) :] @ basis], axis=1)


class GramSolver(RowsFromCoefficients):
    """The source's rows must have been `rebased`."""

    def __init__(self, regression: Regression, source: ProductSource, fallback: Solver | None = None) -> None:
        self.regression, self.source, self._fallback, fixed = regression, source, fallback, regression.fixed
        self.basis = regression.least_squares.basis
        self.inverse_basis = np.triu(np.linalg.inv(self.basis))
        prior = np.column_stack([np.eye(fixed.count)[fixed.flat :], fixed.prior_mean]) @ self.basis
        self.prior_gram = prior.T @ prior
        self.constant = np.log(np.abs(np.diag(self.basis))).sum()
        self.constant += (regression.log_weight - (regression.n - fixed.flat) * math.log(2 * math.pi)) / 2
        self.subtracts = len(source.tiers) > 1 or len(source.information) > 1 or regression.structure is not None
        self._columns = regression.dense_columns

    @property
    def work(self) -> float:
        return self.source.work + 200 * self.source.cells + 400 * self._columns**2 + self._columns**3

    def given(self, scales: Scales, outcomes: Outcomes | None = None) -> GramConditional:
        return GramConditional(self, scales, self.source(scales, outcomes))

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, GramConditional]]:
        cells = self.source.cells + self._columns**2
        step = max(BATCH_CELLS // cells, min(8 * BATCH_CELLS // cells, 24))  # a batch reads the stored products once
        if effects:  # a draw is quick along many nodes; a mixture has a column for each dense one
            step = DRAW_CELLS // (8 * cells + self.regression.coefficients * (self._columns + 4 if share else 1))
        for start in range(0, len(scales), max(step, 1)):
            some = slice(start, min(start + max(step, 1), len(scales)))
            yield some, self.given(scales if len(scales) <= step else scales[some])

    def loses_digits(self, scales: Scales) -> bool:
        return not self.given(scales).rounding_error[0] < ACCURATE

    def sturdier(self) -> Solver | None:
        return self._fallback

    def forget(self) -> None:
        if self._fallback is not None:
            self._fallback.forget()
