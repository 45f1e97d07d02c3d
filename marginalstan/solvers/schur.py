"""The second stage, which integrates out the blocks that do not lead.

Its input, `system`, is what the leading blocks leave of the dense columns, as (run, row, column). That is their Schur
complement S if `squared`, and otherwise an R factor of S. The first k columns are the blocks'. Each stage gives a
`log_det` by node, and a `remainder`: the R factor of the fixed columns and the outcome, as (node, row, column).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import (
    EPS,
    Array,
    r_factor,
    r_factor_of_gram,
    runs_along_stack,
    safe_inverse,
    solve_upper,
)
from marginalstan.linalg.lapack import upper_cholesky
from marginalstan.linalg.stacked import lower_factor
from marginalstan.linalg.threads import interruptibly
from marginalstan.solvers.mixtures import Runs, fewer
from marginalstan.solvers.prior_roots import PriorRoot, scale_rows
from marginalstan.solvers.system import compress

SOUND = 1e-11
"""Elimination in a Gram matrix that leaves under this share of a diagonal entry has too few digits to use.

The entry's rounding error is about 2e-16 of its first size, so under five digits would remain. Such a node gets no
density, so that rounding cannot pass for a mode. The grid counts the probability that it may have lost in this way.
"""
# In `benchmarks.constants`, halving or doubling either of these added under a third to the time, and moved no mean
# beyond Monte Carlo error.
MANY_MATRICES = 100
SMALL_MATRIX = 48
"""The least count and the most columns of matrices that are factored together, by array operations."""


@dataclass(frozen=True, eq=False)
class Diagonalised:
    """The SVD U diag(values) Vᵀ of a single block's k columns, in each run. Any ratio then costs only O(k)."""

    values: Array
    """(run, k)."""
    V: Array
    rows: Array
    """The fixed columns and the outcome along U: (run, k, column)."""
    residual: Array
    """The R factor of their part that is orthogonal to U."""
    outcome: Array | None = None
    """The outcome's sum of squares, if this came from a Gram matrix."""

    @classmethod
    def of(cls, system: Array, k: int, squared: bool) -> "Diagonalised":
        block = system[:, :k, :k]
        cross = system[:, :k, k:]
        rest = system[:, k:, k:]
        if not squared:
            U, values, Vt = interruptibly(np.linalg.svd, block)
            return cls(values, Vt.mT, U.mT @ cross, rest)

        # An eigenvalue is wrong by some multiple of EPS times the largest, so those under 100 such errors count as 0.
        eigenvalues, V = interruptibly(np.linalg.eigh, block)
        is_resolved = eigenvalues > 100 * EPS * eigenvalues[:, -1:]
        values = np.sqrt(np.where(is_resolved, eigenvalues, 0))
        rows = safe_inverse(values)[..., None] * (V.mT @ cross)
        residual = r_factor_of_gram(rest - rows.mT @ rows)
        return cls(values, V, rows, residual, outcome=system[:, -1, -1])


class DiagonalStage:
    """A single block with one scale, as ridge regression by the SVD. Its ratio is ρ and its singular values are λ."""

    def __init__(self, svd: Diagonalised, runs: Runs, factor: Array) -> None:
        self.V = svd.V
        self.runs = runs
        self.ratio = factor[:, 0]
        self.values = runs.expand(svd.values)
        self.rows = runs.expand(svd.rows)

        # With the block integrated out, row i has variance sigma² (1 + ρ² λ_i²).
        signal = (self.ratio * self.values) ** 2
        self.shrink = 1 / (1 + signal)
        self.log_det = np.log1p(signal).sum(axis=1)
        whitened = np.sqrt(self.shrink)[..., None] * self.rows
        self.remainder = compress([whitened, runs.expand(svd.residual)], squared=False)

        if svd.outcome is not None:  # then the values came from `eigh`, in ascending order
            well_conditioned = (1 + signal[:, 0]) >= SOUND * signal[:, -1]
            keeps_digits = self.remainder[:, -1, -1] ** 2 >= SOUND * runs.expand(svd.outcome)
            self.log_det[~(well_conditioned & keeps_digits)] = np.inf

    def extend(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> Array:
        """As `FactoredStage.extend`, for distributions only."""
        assert rng is None, "each draw has its own leading scales, so draws never share a diagonalisation"
        k = self.V.shape[1]

        # Along V, coefficient i has variance sigma² v_i and mean -v_i λ_i (row_i x), with v_i = ρ² / (1 + ρ² λ_i²).
        relative_variance = self.ratio**2 * self.shrink
        z = -(relative_variance * self.values)[..., None] * (self.rows @ x)
        mixed = self.runs.mix(np.concatenate([z, x], axis=1), weight)
        mean_variance = self.runs.mean(relative_variance * variance[:, None], weight)

        runs, size, count = mixed.shape
        columns = np.zeros((runs, size, count + k))
        columns[:, :k, :count] = self.V @ mixed[:, :k]
        columns[:, k:, :count] = mixed[:, k:]
        columns[:, :k, count:] = self.V * np.sqrt(mean_variance)[:, None]
        return fewer(columns)


class FactoredStage:
    """Any blocks, by one factorisation a node. Their coefficients are Λ e, where e has the prior N(0, sigma² I).

    With the priors added, the dense columns' R factor is [[T, cross], [0, remainder]], where TᵀT = I + ΛᵀSΛ.
    """

    def __init__(self, system: Array, runs: Runs, roots: list[PriorRoot], squared: bool) -> None:
        self.runs = runs
        self.blocks = roots
        k = roots[-1].place.stop if roots else 0
        if not k:
            nodes = len(runs.of)
            self.T = np.zeros((nodes, 0, 0))
            self.log_det = np.zeros(nodes)
            self.remainder = runs.expand(r_factor_of_gram(system) if squared else system)
            return

        scaled = scale_rows(roots, system[runs.of].mT, transposed=True).mT  # the system times Λ
        usable: Array | bool = True
        if squared:
            usable = self._factor_by_cholesky(scale_rows(roots, scaled, transposed=True), k)
        else:
            self._factor_by_qr(scaled, k)

        pivots = np.abs(np.einsum("bii->bi", self.T))
        self.log_det = np.where(usable, 2 * np.log(pivots).sum(axis=1), np.inf)
        for root in roots:
            self.log_det = np.where(root.is_finite, self.log_det, np.inf)

    def _factor_by_cholesky(self, gram: Array, k: int) -> Array:
        """Set the factor's three parts from ΛᵀSΛ, which is overwritten. Returns which nodes kept enough digits."""
        gram[:, range(k), range(k)] += 1
        self.T, succeeded = cholesky(gram[:, :k, :k])
        self.cross = solve_upper(self.T, gram[:, :k, k:], transposed=True)
        self.remainder = r_factor_of_gram(gram[:, k:, k:] - self.cross.mT @ self.cross)

        # Compare the blocks' and the outcome's diagonal entries before and after the elimination.
        before = np.einsum("bii->bi", gram)[:, [*range(k), -1]]
        after = np.column_stack([np.einsum("bii->bi", self.T), self.remainder[:, -1, -1]]) ** 2
        return np.asarray(succeeded & (after >= SOUND * before).all(axis=1))

    def _factor_by_qr(self, rows: Array, k: int) -> None:
        """Set the factor's three parts from the scaled rows, with the prior as k pseudo-observations below them."""
        nodes, _, columns = rows.shape
        prior_rows = np.tile(np.eye(k, columns), (nodes, 1, 1))
        R = r_factor(np.concatenate([rows, prior_rows], axis=1))
        self.T = R[:, :k, :k]
        self.cross = R[:, :k, k:]
        self.remainder = R[:, k:, k:]

    def extend(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> Array:
        """From the fixed coefficients at each node to all the dense columns' coefficients in each run.

        x is (node, coefficient, column), and the result is (run, coefficient, column). `variance` is each node's mean
        of sigma², and `weight` its posterior weight. With an `rng` the result is a draw, and otherwise a distribution.
        """
        k = self.T.shape[1]
        if k:
            # e = T⁻¹ (sigma ξ - cross x), for standard normal ξ.
            sd = np.sqrt(variance)[:, None, None]
            right = -self.cross @ x
            if rng is None:
                right = np.concatenate([right, sd * np.eye(k)], axis=2)
                x = np.pad(x, ((0, 0), (0, 0), (0, k)))
            else:
                right += sd * rng.standard_normal(right.shape)
            of_blocks = scale_rows(self.blocks, solve_upper(self.T, right))
            x = np.concatenate([of_blocks, x], axis=1)
        return fewer(self.runs.mix(x, weight))


def are_many_and_small(count: int, size: int) -> bool:
    """Whether matrices are factored sooner by a few array operations on all of them than by LAPACK on each in turn."""
    return count >= MANY_MATRICES and size <= SMALL_MATRIX


def cholesky(matrices: Array) -> tuple[Array, Any]:
    """Upper factors, and which succeeded. One fails only where a ratio is so large that the 1 is lost to rounding."""
    if runs_along_stack(matrices) and are_many_and_small(*matrices.shape[:2]):
        R = lower_factor(matrices.T).T
        is_definite = R[:, -1, -1] > 0
        R[~is_definite] = np.eye(R.shape[1])
        return R, is_definite
    try:
        if len(matrices) == 1:  # SciPy's is several times quicker on a large matrix
            return upper_cholesky(matrices[0])[None], True
        return np.asarray(np.linalg.cholesky(matrices).mT, dtype=float), True
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.eye(matrices.shape[1])[None], False
    # NumPy does not say which matrix failed, so find it by bisection.
    halves = [cholesky(half) for half in np.array_split(matrices, 2)]
    factors = np.concatenate([R for R, _ in halves])
    succeeded = np.concatenate([np.broadcast_to(ok, len(R)) for R, ok in halves])
    return factors, succeeded
