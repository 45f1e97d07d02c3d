"""The sweep's units: blocks, or nests of factors, that can be integrated out together with the fixed columns.

A unit's share of the fit is U a, for an orthonormal U. Given the other units it is a model with one leading block,
whose outcome is the partial residual r. That model needs only Uᵀr, Fᵀr and rᵀr, where F are the fixed columns.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from marginalstan.linalg.arrays import Array, Index, dense, r_factor_of_gram, safe_inverse
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.stacked import times
from marginalstan.posterior.space import Point, Space
from marginalstan.precompute.design import Design
from marginalstan.precompute.regression import SIGMA, Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest
from marginalstan.solvers.gram import GramSolver, Outcomes
from marginalstan.solvers.independent import IndependentNoise

NOTHING_MISSING = 1e-9


@dataclass(frozen=True, eq=False)
class PartialResidual:
    """Uᵀr, Fᵀr and rᵀr, with a column for each chain."""

    u: Array
    fixed: Array
    squares: Array


class Unit:
    """`blocks` index the regression's. U's rows for level j hold its effects' columns as R[:, :, j]."""

    keeps_rows = True
    _spare: tuple[Array, Array] | None = None
    """If U and the fixed columns span every row: the few rows outside U, and their inverse."""

    def __init__(
        self, regression: Regression, blocks: list[int], U: Columns, F: Columns, R: Array, tiers: tuple[Tier, ...]
    ) -> None:
        self.blocks, self.U, self.R = blocks, U, R
        self.C = dense(U.cross(F)) if F.width else np.zeros((U.width, 0))
        own = replace(regression, blocks=tuple(regression.blocks[i] for i in blocks), leading=len(blocks))
        # Beside a residual structure, the sd of the white noise is not this unit's to move.
        self.space = Space(replace(own, sigma=1.0, structure=None) if regression.structure else own)
        self._lead_with(R, self.C, tiers)

    def _lead_with(self, R: Array, C: Array, tiers: tuple[Tier, ...]) -> None:
        regression, (D, _, levels) = self.space.regression, R.shape
        columns = np.pad(C, ((0, 0), (0, 1))).reshape(D, levels, -1).transpose(0, 2, 1)
        F = regression.design.fixed_factor @ regression.fixed.to_columns @ regression.least_squares.root
        self._C, residual = C, F.T @ F - C.T @ C
        spare = regression.n - np.count_nonzero(R[range(D), range(D)]) if self.keeps_rows else np.inf
        if spare <= len(residual):
            values, vectors = (each[..., len(residual) - int(spare) :] for each in np.linalg.eigh(residual))
            if (values > 1e-9 * np.trace(F.T @ F)).all():
                self._spare, residual = (
                    (vectors * np.sqrt(values), vectors / np.sqrt(values)),
                    vectors * values @ vectors.T,
                )
        residual = np.pad(residual, (0, 1))
        self._independent = IndependentNoise(regression, Nest(np.concatenate([R, columns], axis=1), tiers), residual)
        self.solver = GramSolver(regression, self._independent)

    @property
    def is_saturated(self) -> bool:
        """Then no residual is left to be found by subtraction, so sigma may come as near to 0 as it likes."""
        return self._spare is not None

    def of_chains(self, chains: Index) -> "Unit":
        """For a copy of these chains. Only a unit that keeps something of each chain needs a copy of its own."""
        return self

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> Outcomes:
        return self._outcomes(residual.u, residual.fixed, residual.squares, self.space.regression.n)

    def _outcomes(self, u: Array, fixed: Array, squares: Array, n: int) -> Outcomes:
        rest = np.vstack([fixed - self._C.T @ u, np.maximum(squares - np.einsum("ic,ic->c", u, u), 0)])
        if self._spare is not None:
            spare = self._spare[1].T @ rest[:-1]
            rest = np.vstack([self._spare[0] @ spare, np.sum(spare**2, axis=0)])
        return self._independent.outcomes(u, rest, n)

    def decode(self, x: Array, sigma: Array) -> Point:
        """`sigma` is each chain's white noise, which stays as it is unless the unit has an axis for it."""
        point, regression = self.space.decode(x), self.space.regression
        holds = SIGMA not in self.space.priors and regression.structure is None
        return replace(point, sigma=sigma.repeat(len(x) // len(sigma))) if holds else point

    def share(
        self, scales: Scales, outcomes: Outcomes, drawn: list[Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """a and the white noise's sd, from what the unit's conditional drew."""
        return self._coordinates(drawn[:-1]), scales.sigma

    def _coordinates(self, effects: list[Array]) -> Array:
        total = np.zeros((len(self.R), 1, effects[0].shape[1]))
        for tier, values in reversed(list(zip(self._independent.tiers, effects, strict=True))):
            values = values.reshape(len(tier.columns), -1, values.shape[1])
            if len(effects) == 1:
                total = values
                break
            total = np.zeros((len(total), *values.shape[1:])) if tier.parent is None else total[:, tier.parent]
            total[tier.columns] += values
        return times(self.R[..., None], total[:, None])[:, 0].reshape(-1, total.shape[2])

    def latent(self, effects: list[Array]) -> list[Array]:
        """The blocks' latent values, as the whole regression has them."""
        return effects


class SpectralUnit(Unit):
    """A block with one scale, in its singular vectors."""

    def __init__(self, regression: Regression, block: int, F: Columns) -> None:
        design, position = regression.design, regression.blocks[block].position
        (values, self.V), columns = design.svd(position), design.columns(position)
        if design.size(position) > design.n:
            part = Part(design.latent_columns(position).values * safe_inverse(values))
        else:
            part = replace(columns.parts[0], basis=columns.parts[0].through(self.V * safe_inverse(values)))
        tiers = (Tier(np.zeros(1, dtype=np.intp), None),)
        super().__init__(regression, [block], replace(columns, parts=[part]), F, values[None, None], tiers)

    def latent(self, effects: list[Array]) -> list[Array]:
        return effects if self.space.regression.blocks[0].rotation is not None else [self.V @ effects[0]]


class KroneckerUnit(Unit):
    """Varying slopes with a known covariance K = T Tᵀ between the levels.

    If every level's columns had the cross-products c_j GᵀG, the singular vectors of diag(√c) T would make the levels
    independent. So each level gets the rows that it lacks for that, and their outcomes are drawn as missing data.
    A balanced design lacks none.
    """

    keeps_rows = False

    def __init__(self, regression: Regression, block: int, F: Columns) -> None:
        U, R, tiers = regression.design.nest([regression.blocks[block].position])
        super().__init__(regression, [block], U, F, R, tiers)

    def _lead_with(self, R: Array, C: Array, tiers: tuple[Tier, ...]) -> None:
        T = self.space.regression.blocks[0].root
        assert T is not None
        gram = np.einsum("acj,aej->ce", R, R)
        G = r_factor_of_gram(gram + np.diag(1e-10 * np.diag(gram) + (np.diag(gram) == 0)))
        scaled = np.einsum("acj,ce->jae", R, np.linalg.inv(G))
        _, shares, directions = np.linalg.svd(scaled)
        root_c = shares[:, 0]
        lacking = np.where(root_c[:, None] > 0, 1 - (shares * safe_inverse(root_c)[:, None]) ** 2, 0)
        self._lacks = (lacking > NOTHING_MISSING).T
        # Level j's real and missing rows hold [seen; missing] √c_j G, and the first factor has orthonormal columns.
        self._seen = (scaled * safe_inverse(root_c)[:, None, None]).transpose(1, 2, 0)
        self._missing = np.sqrt(lacking.T * self._lacks)[:, None] * directions.transpose(1, 2, 0)
        self._missing_rows = np.einsum("acj,ce,j->aej", self._missing, G, root_c)
        self._E, values, Vt = np.linalg.svd(root_c[:, None] * T, full_matrices=False)
        self._V, self._to_levels = Vt.T, T @ Vt.T
        self._effects: Array | None = None
        super()._lead_with(G[:, :, None] * values, self._rotated(self._pooled(self._seen, C)), tiers)

    def of_chains(self, chains: Index) -> "Unit":
        other = copy.copy(self)
        vars(other).update(_effects=None if self._effects is None else self._effects[:, :, chains])
        return other

    @staticmethod
    def _pooled(rows: Array, values: Array) -> Array:
        return np.einsum("acj,ajn->cjn", rows, values.reshape(len(rows), rows.shape[2], values.shape[-1]))

    def _rotated(self, pooled: Array) -> Array:
        return np.concatenate(self._E.T @ pooled)

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> Outcomes:
        pooled, squares = self._pooled(self._seen, residual.u), residual.squares
        if self._lacks.any():
            v = standard_normals(rng, pooled.shape) * sigma * self._lacks[:, :, None]
            if self._effects is not None:
                v += np.einsum("aej,ejn->ajn", self._missing_rows, self._effects)
            pooled, squares = pooled + self._pooled(self._missing, v), squares + np.einsum("ajn,ajn->n", v, v)
        return self._outcomes(
            self._rotated(pooled), residual.fixed, squares, self.space.regression.n + int(self._lacks.sum())
        )

    def _coordinates(self, effects: list[Array]) -> Array:
        self._effects = self._to_levels @ effects[0].reshape(len(self.R), -1, effects[0].shape[1])
        return super()._coordinates([self._effects.reshape(-1, effects[0].shape[1])])

    def latent(self, effects: list[Array]) -> list[Array]:
        return [np.concatenate(self._V @ effects[0].reshape(len(self.R), -1, effects[0].shape[1]))]


def partition(design: Design) -> list[list[int]]:
    """The blocks' positions, unit by unit, the largest first."""
    left, units = list(design.order), []
    while left:
        units.append(design.largest(left) or left[:1])
        left = [i for i in left if i not in units[-1]]
    return units


def units_of(regression: Regression, F: Columns) -> list[Unit]:
    design, units = regression.design, list[Unit]()
    for positions in partition(design):
        blocks = [design.order.index(position) for position in positions]
        if design.has_svd(positions[0]):
            units.append(SpectralUnit(regression, blocks[0], F))
        elif regression.blocks[blocks[0]].root is not None:
            units.append(KroneckerUnit(regression, blocks[0], F))
        else:
            U, R, tiers = design.nest(positions)
            units.append(Unit(regression, blocks, U, F, R, tiers))
    return units
