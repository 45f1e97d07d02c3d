"""The blocks that do not lead: the Schur complement that the leading block leaves."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from marginalstan.linalg.arrays import EPS, Array, r_factor, r_factor_of_gram, safe_inverse, solve_upper
from marginalstan.solvers.mixtures import Runs, fewer
from marginalstan.solvers.prior_roots import PriorRoot, scale_rows
from marginalstan.solvers.system import compress

SOUND = 1e-11
"""Elimination in a Gram matrix that leaves under this share of a diagonal entry has too few digits to use.

Such a node gets no density, so that noise cannot pass for a mode. The grid counts what that may have cost it.
"""


@dataclass(frozen=True, eq=False)
class Diagonalised:
    """One block's SVD for each run of the lead, after which each of its own ratios costs O(k)."""

    values: Array
    V: Array
    rows: Array
    residual: Array
    outcome: Array | None = None
    """The outcome's sum of squares, if this came from a Gram matrix."""

    @classmethod
    def of(cls, system: Array, k: int, squared: bool) -> "Diagonalised":
        if not squared:
            U, values, Vt = np.linalg.svd(system[:, :k, :k])
            return cls(values, Vt.mT, U.mT @ system[:, :k, k:], system[:, k:, k:])
        squares, V = np.linalg.eigh(system[:, :k, :k])
        values = np.sqrt(np.where(squares > 100 * EPS * squares[:, -1:], squares, 0))
        rows = safe_inverse(values)[..., None] * (V.mT @ system[:, :k, k:])
        return cls(values, V, rows, r_factor_of_gram(system[:, k:, k:] - rows.mT @ rows), system[:, -1, -1])


class DiagonalStage:
    def __init__(self, svd: Diagonalised, runs: Runs, factor: Array) -> None:
        self.V, self.runs, self.ratio = svd.V, runs, factor[:, 0]
        self.values, self.rows = runs.expand(svd.values), runs.expand(svd.rows)
        signal = (self.ratio * self.values) ** 2
        self.shrink, self.log_det = 1 / (1 + signal), np.log1p(signal).sum(axis=1)
        self.remainder = compress([np.sqrt(self.shrink)[..., None] * self.rows, runs.expand(svd.residual)], False)
        if svd.outcome is not None:
            sound = (1 + signal[:, 0]) >= SOUND * signal[:, -1]
            sound &= self.remainder[:, -1, -1] ** 2 >= SOUND * runs.expand(svd.outcome)
            self.log_det[~sound] = np.inf

    def extend(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> Array:
        """From the fixed coefficients at each node to all the columns' coefficients in each run of the lead."""
        assert rng is None, "draws have a lead of their own each, so they never share a diagonalisation"
        own, k = self.ratio**2 * self.shrink, self.V.shape[1]
        z = -(own * self.values)[..., None] * (self.rows @ x)
        mixed = self.runs.mix(np.concatenate([z, x], axis=1), weight)
        columns = np.zeros((len(mixed), mixed.shape[1], mixed.shape[2] + k))
        columns[:, :k, :-k], columns[:, k:, :-k] = self.V @ mixed[:, :k], mixed[:, k:]
        columns[:, :k, -k:] = self.V * np.sqrt(self.runs.mean(own * variance[:, None], weight))[:, None]
        return fewer(columns)


class FactoredStage:
    """Any blocks. With coefficients Λ e, the R factor T has TᵀT = I + ΛᵀSΛ in its first rows."""

    def __init__(self, system: Array, runs: Runs, roots: list[PriorRoot], squared: bool) -> None:
        self.runs, self.blocks = runs, roots
        k = roots[-1].place.stop if roots else 0
        if not k:
            self.T, self.log_det = np.zeros((len(runs.of), 0, 0)), np.zeros(len(runs.of))
            self.remainder = runs.expand(r_factor_of_gram(system) if squared else system)
            return
        system = scale_rows(self.blocks, system[runs.of].mT, transposed=True).mT
        if squared:
            system = scale_rows(self.blocks, system, transposed=True)
            system[:, range(k), range(k)] += 1
            self.T, usable = cholesky(system[:, :k, :k])
            self.cross = solve_upper(self.T, system[:, :k, k:], transposed=True)
            self.remainder = r_factor_of_gram(system[:, k:, k:] - self.cross.mT @ self.cross)
            pivots = np.column_stack([np.einsum("bii->bi", self.T), self.remainder[:, -1, -1]]) ** 2
            usable = usable & (pivots >= SOUND * np.einsum("bii->bi", system)[:, [*range(k), -1]]).all(axis=1)
        else:
            whole, usable = (
                r_factor(np.concatenate([system, np.tile(np.eye(k, system.shape[2]), (len(system), 1, 1))], 1)),
                True,
            )
            self.T, self.cross, self.remainder = whole[:, :k, :k], whole[:, :k, k:], whole[:, k:, k:]
        self.log_det = np.where(usable, 2 * np.log(np.abs(np.einsum("bii->bi", self.T))).sum(axis=1), np.inf)
        for root in roots:
            self.log_det = np.where(root.is_finite, self.log_det, np.inf)

    def extend(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> Array:
        """From the fixed coefficients at each node to all the columns' coefficients in each run of the lead."""
        k, sd = self.T.shape[1], np.sqrt(variance)[:, None, None]
        if k:
            right = -self.cross @ x
            if rng is None:
                right, x = np.concatenate([right, sd * np.eye(k)], axis=2), np.pad(x, ((0, 0), (0, 0), (0, k)))
            else:
                right += sd * rng.standard_normal(right.shape)
            x = np.concatenate([scale_rows(self.blocks, solve_upper(self.T, right)), x], axis=1)
        return fewer(self.runs.mix(x, weight))


def cholesky(matrices: Array) -> tuple[Array, Array | bool]:
    """Upper factors, and which succeeded. One fails only where a ratio is so large that the 1 is lost to rounding."""
    try:
        if len(matrices) == 1:  # SciPy's is several times quicker on a large matrix
            return linalg.cholesky(matrices[0], check_finite=False)[None], True
        return np.asarray(np.linalg.cholesky(matrices).mT, dtype=float), True
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.eye(matrices.shape[1])[None], False
    halves = [cholesky(half) for half in np.array_split(matrices, 2)]
    return np.concatenate([R for R, _ in halves]), np.concatenate([np.broadcast_to(ok, len(R)) for R, ok in halves])
