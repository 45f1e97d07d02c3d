"""The sweep's units: blocks, or nests of factors, that can be integrated out together with the fixed columns.

A unit's share of the fit is U a, for an orthonormal U. Given the other units it is a model with one leading block,
whose outcome is the partial residual r. That model needs only Uᵀr, Fᵀr and rᵀr, where F are the fixed columns.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marginalstan.linalg.arrays import Array, Index, dense, r_factor_of_gram, safe_inverse
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.stacked import times
from marginalstan.linalg.threads import interruptibly, product
from marginalstan.posterior.space import Point, Space
from marginalstan.precompute.design import Design
from marginalstan.precompute.regression import SIGMA, Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest
from marginalstan.solvers.gram import GramSolver, StandInOutcomes
from marginalstan.solvers.independent import IndependentNoise

NOTHING_MISSING = 1e-9
"""A level that lacks a smaller share of its information lacks only rounding error."""


@dataclass(frozen=True, eq=False)
class PartialResidual:
    """Uᵀr, Fᵀr and rᵀr, with a column for each chain."""

    u: Array
    fixed: Array
    squares: Array


class Unit:
    """A nest of grouping factors, and the base of the other units.

    `blocks` index the regression's blocks. In the basis U, level j's columns are the small matrix R[:, :, j], and the
    fixed columns are C = UᵀF.
    """

    keeps_rows = True
    """False for a unit that adds rows of missing data."""
    _spare: tuple[Array, Array] | None = None
    """If U and the fixed columns span every row: a root of FᵀF − CᵀC, and its transposed pseudo-inverse."""

    def __init__(
        self, regression: Regression, blocks: list[int], U: Columns, F: Columns, R: Array, tiers: tuple[Tier, ...]
    ) -> None:
        self.blocks = blocks
        self.U = U
        self.R = R
        self.C = dense(U.cross(F)) if F.width else np.zeros((U.width, 0))
        own = replace(regression, blocks=tuple(regression.blocks[i] for i in blocks), leading=len(blocks))
        # Beside a residual structure, the sd of the white noise is not this unit's to move.
        self.space = Space(replace(own, sigma=1.0, structure=None) if regression.structure else own)
        self._lead_with(R, self.C, tiers)

    def _lead_with(self, R: Array, C: Array, tiers: tuple[Tier, ...]) -> None:
        """Set up the solver of the model in which this unit is the only one, and so leads."""
        regression = self.space.regression
        D, _, levels = R.shape
        self._C = C
        # The fixed columns' cross-products outside U. The F here is a triangular factor with the same FᵀF.
        F = regression.design.fixed_factor @ regression.fixed.to_columns @ regression.least_squares.root
        outside = F.T @ F - C.T @ C

        # If no more rows lie outside U than there are fixed columns, those columns may span them all.
        spare_rows = regression.n - np.count_nonzero(R[range(D), range(D)])
        if self.keeps_rows and spare_rows <= len(outside):
            values, vectors = interruptibly(np.linalg.eigh, outside)
            first = len(outside) - spare_rows
            values = values[first:]
            vectors = vectors[:, first:]
            if (values > 1e-9 * np.trace(F.T @ F)).all():  # none of them is mere rounding
                self._spare = (vectors * np.sqrt(values), vectors / np.sqrt(values))
                outside = vectors * values @ vectors.T

        # The solver expects a last column for the outcome. It is 0 here, since each chain brings its own.
        columns = np.pad(C, ((0, 0), (0, 1))).reshape(D, levels, -1).transpose(0, 2, 1)
        nest = Nest(np.concatenate([R, columns], axis=1), tiers)
        self._independent = IndependentNoise(regression, nest, np.pad(outside, (0, 1)))
        self.solver = GramSolver(regression, self._independent)

    @property
    def is_saturated(self) -> bool:
        """Whether U and the fixed columns span every row. No subtraction then loses digits, however small sigma is."""
        return self._spare is not None

    def of_chains(self, chains: Index) -> "Unit":
        """For a copy of these chains. Only a unit that keeps something of each chain needs a copy of its own."""
        return self

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> StandInOutcomes:
        """Each chain's partial residual, in the form that the unit's solver takes as its outcome."""
        return self._outcomes(residual.u, residual.fixed, residual.squares, self.space.regression.n)

    def _outcomes(self, u: Array, fixed: Array, squares: Array, n: int) -> StandInOutcomes:
        # The parts of Fᵀr and rᵀr that lie outside U.
        fixed_outside = fixed - self._C.T @ u
        if self._spare is None:
            squares_outside = np.maximum(squares - np.einsum("ic,ic->c", u, u), 0)
        else:
            # Fᵀr determines the few rows outside U, which gives their squares without cancellation.
            root, inverse = self._spare
            spare_rows = inverse.T @ fixed_outside
            fixed_outside = root @ spare_rows
            squares_outside = np.sum(spare_rows**2, axis=0)
        return self._independent.outcomes(u, np.vstack([fixed_outside, squares_outside]), n)

    def decode(self, x: Array, sigma: Array) -> Point:
        """The scales at x. `sigma` is each chain's white noise, which is kept unless the unit has an axis for it."""
        point = self.space.decode(x)
        if SIGMA in self.space.priors or self.space.regression.structure is not None:
            return point
        candidates = len(x) // len(sigma)
        return replace(point, sigma=sigma.repeat(candidates))

    def share(
        self, scales: Scales, outcomes: StandInOutcomes, drawn: list[Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The coordinates a of the unit's share of the fit, and the white noise's sd, given the drawn effects."""
        return self._coordinates(drawn[:-1]), scales.sigma

    def _coordinates(self, effects: list[Array]) -> Array:
        """a = R × the total effect on each innermost level, which is summed from the outermost factor inward."""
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
        design = regression.design
        position = regression.blocks[block].position
        values, self.V = design.svd(position)
        columns = design.columns(position)
        # U = Z V / singular values. A wide block has formed Z V already. A tall one keeps Z, with V as its basis.
        if design.size(position) > design.n:
            part = Part(design.latent_columns(position).values * safe_inverse(values))
        else:
            part = replace(columns.parts[0], basis=columns.parts[0].through(self.V * safe_inverse(values)))
        # Each singular vector then acts as one level of a factor.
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
        # G is the root of all the levels' cross-products, with a jitter in case its columns are collinear or empty.
        gram = np.einsum("acj,aej->ce", R, R)
        G = r_factor_of_gram(gram + np.diag(1e-10 * np.diag(gram) + (np.diag(gram) == 0)))

        # The least c_j for which c_j GᵀG − R_jᵀR_j is a cross-product is the largest squared singular value of R_j G⁻¹.
        scaled = np.einsum("acj,ce->jae", R, np.linalg.inv(G))
        _, singular_values, directions = np.linalg.svd(scaled)
        root_c = singular_values[:, 0]
        inverse_root_c = safe_inverse(root_c)
        lacking = np.where(root_c[:, None] > 0, 1 - (singular_values * inverse_root_c[:, None]) ** 2, 0)
        self._lacks = (lacking > NOTHING_MISSING).T

        # Level j's real and missing rows hold [seen; missing] √c_j G, and the first factor has orthonormal columns.
        self._seen = (scaled * inverse_root_c[:, None, None]).transpose(1, 2, 0)
        self._missing = np.sqrt(lacking.T * self._lacks)[:, None] * directions.transpose(1, 2, 0)
        self._missing_rows = np.einsum("acj,ce,j->aej", self._missing, G, root_c)

        # With diag(√c) T = E diag(values) Vᵀ, the rotated levels are independent, and have the columns G × value.
        self._E, values, Vt = interruptibly(partial(np.linalg.svd, full_matrices=False), root_c[:, None] * T)
        self._V = Vt.T
        self._to_levels = product(T, Vt.T)
        self._effects: Array | None = None
        """The levels' last effects, from which the missing outcomes are drawn."""
        super()._lead_with(G[:, :, None] * values, self._rotated(self._pooled(self._seen, C)), tiers)

    def of_chains(self, chains: Index) -> "Unit":
        other = copy.copy(self)
        vars(other).update(_effects=None if self._effects is None else self._effects[:, :, chains])
        return other

    @staticmethod
    def _pooled(rows: Array, values: Array) -> Array:
        """rows_jᵀ values_j for each level j, as (effect, level, chain)."""
        return np.einsum("acj,ajn->cjn", rows, values.reshape(len(rows), rows.shape[2], values.shape[-1]))

    def _rotated(self, pooled: Array) -> Array:
        """From the real levels to the independent ones."""
        return np.concatenate(self._E.T @ pooled)

    def outcomes(self, residual: PartialResidual, sigma: Array, rng: np.random.Generator) -> StandInOutcomes:
        """Draw the missing rows' outcomes given the last effects, and add them to the partial residual."""
        pooled = self._pooled(self._seen, residual.u)
        squares = residual.squares
        if self._lacks.any():
            imputed = standard_normals(rng, pooled.shape) * sigma * self._lacks[:, :, None]
            if self._effects is not None:
                imputed += np.einsum("aej,ejn->ajn", self._missing_rows, self._effects)
            pooled = pooled + self._pooled(self._missing, imputed)
            squares = squares + np.einsum("ajn,ajn->n", imputed, imputed)
        rows = self.space.regression.n + int(self._lacks.sum())
        return self._outcomes(self._rotated(pooled), residual.fixed, squares, rows)

    def _coordinates(self, effects: list[Array]) -> Array:
        self._effects = self._to_levels @ effects[0].reshape(len(self.R), -1, effects[0].shape[1])
        return super()._coordinates([self._effects.reshape(-1, effects[0].shape[1])])

    def latent(self, effects: list[Array]) -> list[Array]:
        return [np.concatenate(self._V @ effects[0].reshape(len(self.R), -1, effects[0].shape[1]))]


def partition(design: Design) -> list[list[int]]:
    """The blocks' positions, unit by unit, the largest first."""
    left = list(design.order)
    units = []
    while left:
        units.append(design.largest(left) or left[:1])
        left = [i for i in left if i not in units[-1]]
    return units


def units_of(regression: Regression, F: Columns) -> list[Unit]:
    design = regression.design
    units: list[Unit] = []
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
