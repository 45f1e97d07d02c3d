"""The sparse equations of plain grouping factors, with the largest *absorbed*: integrated out level by level first.

It suits a factor with many levels, each of which meets few others, as pupils meet their teachers. Let U be an
orthonormal basis of that factor's columns, level by level, and M as in `innermost.py`. To the other blocks, it acts as
noise with the precision Q = I - U (I - M⁻¹) Uᵀ. Their matrix C is then as in `sparse_equations.py`.

That C is small, and Python's calls would take longer than its factorisation. So several nodes' matrices are factored
as one block diagonal matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import EPS, Array, Index
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.products import Pairs, Products
from marginalstan.linalg.sparse_factor import Pattern, SparseFactor, upper_entries
from marginalstan.linalg.stacked import times
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.rounding import JITTER, TINY
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.gram import UNSOUND
from marginalstan.solvers.innermost import ConditionalRoots, LevelClasses
from marginalstan.solvers.nodewise import BATCH_SECONDS, TOLERABLE, Elimination, NodewiseConditional, NodewiseSolver
from marginalstan.solvers.protocol import NO_ROOMS, NODES_TOGETHER, Rooms, sigmas_by_node
from marginalstan.solvers.schur import cholesky
from marginalstan.solvers.sparse_equations import (
    ENTRIES_AN_UNKNOWN,
    ENTRY_SECONDS,
    MOST_LINKS,
    OPERATION_SECONDS,
    FactoredEquations,
    SparseEquations,
    solved_with_errors,
)


def is_worth_absorbing(whole: SparseEquations) -> bool:
    """Whether all the blocks are plain factors, and the first has most of the effects and links few of the others."""
    regression = whole.regression
    blocks = regression.blocks
    is_plain = len(whole.blocks) == len(blocks) and not any(block.precision or block.varying for block in blocks)
    own = blocks[0].size * blocks[0].width
    if regression.structure or not is_plain or not own < whole.unknowns < 2 * own:
        return False
    met = sparse.csr_array(abs(whole.Z[:, :own]).T @ abs(whole.Z[:, own:]))
    return bool(blocks[0].width * np.sum(np.diff(met.indptr).astype(float) ** 2) < MOST_LINKS)


def _products_by_kind(Z: Any, A: Array, pairs: Pairs) -> tuple[tuple[Index, Index, Array], Any]:
    """What each kind of pair of rows adds to ZᵀQZ and to ZᵀQA, for a weight of 1.

    The first comes as the keys, kinds and values of its upper triangle. The second is a sparse (entry, kind).
    """
    unknowns = Z.shape[1]
    width = A.shape[1]
    # A cell is a column of Z and a kind of pair.
    left = sparse.coo_array(Z[pairs.first])
    cells, cell = np.unique(left.col.astype(np.int64) * pairs.kinds + pairs.kind[left.row], return_inverse=True)
    column, kind = np.divmod(cells, pairs.kinds)
    by_cell = sparse.csr_array((left.data, (cell, left.row)), (len(cells), len(pairs.kind)))

    entries = (np.arange(width) * unknowns + column[:, None]).ravel()
    values = (by_cell @ A[pairs.second]).ravel()
    with_A = sparse.csr_array((values, (entries, kind.repeat(width))), (width * unknowns, pairs.kinds))

    with_Z = sparse.coo_array(by_cell @ Z[pairs.second])
    is_upper = column[with_Z.row] <= with_Z.col
    cell = with_Z.row[is_upper]
    keys = with_Z.col[is_upper].astype(np.int64) * unknowns + column[cell]
    return (keys, kind[cell], with_Z.data[is_upper]), with_A


class AbsorbedEquations(Elimination):
    """What every node shares. It leaves a single node to the `whole` equations."""

    effect_seconds = 1.5e-8  # as measured on star
    draws_on_threads = True
    uses_threads = False

    def __init__(self, whole: SparseEquations) -> None:
        self.regression = regression = whole.regression
        self.whole = whole
        self.blocks = whole.blocks
        A = whole.A
        first = regression.blocks[0]
        self.count = first.size * first.width
        Z = whole.Z[:, self.count :]
        self.unknowns = Z.shape[1]
        own = whole.Z[:, : self.count].T
        self.with_Z = sparse.csr_array(own @ Z)
        self.with_A = own @ A
        """The absorbed columns' products with the other columns."""

        U, R, [tier] = regression.design.nest([first.position])
        self.classes = LevelClasses(R[:, tier.columns])
        self._unit_weights = self.classes.weights(np.zeros((1, first.width, first.width)))[0]
        Ut = sparse.csr_array(U.whole()).T
        UtZ = sparse.csr_array(Ut @ Z)
        UtA = Ut @ A
        pairs = self.classes.pairs()
        by_kind, self._to_ZQA = _products_by_kind(UtZ, UtA, pairs)
        self._to_AQA = Products(UtA, 0, pairs, None, 0)
        self._AtZ = (Z.T @ A).T.ravel()
        self._AtA = A.T @ A
        self.Z_squares = np.ravel((UtZ * UtZ).sum(axis=0))
        self.A_squares = np.diag(self._AtA)
        """They bound what is subtracted from the diagonals, and so the rounding errors."""
        self._map_to_C(Z, by_kind, pairs.kinds)

    def _map_to_C(self, Z: Any, by_kind: tuple[Index, Index, Array], kinds: int) -> None:
        """C's entries are linear in the weights, a constant, and the entries of each other block's (Λ Λᵀ)⁻¹."""
        m = self.unknowns
        rows, columns, values = upper_entries(Z.T @ Z)
        parts = [by_kind, (columns * m + rows, np.full(len(rows), kinds), values)]
        start = 0
        inputs = kinds + 1
        for block in self.regression.blocks[1:]:
            levels = start + np.arange(block.size, dtype=np.int64)
            for a, b in combinations_with_replacement(range(block.width), 2):
                keys = (levels + b * block.size) * m + levels + a * block.size
                parts.append((keys, np.full(block.size, inputs + a * block.width + b), np.ones(block.size)))
            start += block.size * block.width
            inputs += block.width**2
        keys, which_input, values = map(np.concatenate, zip(*parts, strict=True))
        self._one = Pattern(m, keys)
        places = np.searchsorted(self._one.keys, keys)
        self._to_C = sparse.csr_array((values, (places, which_input)), (len(self._one.keys), inputs))

    @cached_property
    def pattern(self) -> Pattern:
        """That of NODES_TOGETHER copies of C along a diagonal."""
        m = self.unknowns
        columns, rows = np.divmod(self._one.keys, m)
        starts = m * np.arange(NODES_TOGETHER)[:, None]
        return Pattern(NODES_TOGETHER * m, ((columns + starts) * (NODES_TOGETHER * m) + rows + starts).ravel())

    @cached_property
    def seconds(self) -> float:
        """It is counted from one factorisation, of a matrix that its large diagonal makes positive definite."""
        values = np.ones(len(self._one.keys))
        values[self._one.diagonal] = 2.0 * self.unknowns
        factor = SparseFactor(self._one, values)
        in_solves = (self.A.shape[1] + 1) * (factor.L.nnz + ENTRIES_AN_UNKNOWN * self.unknowns)
        in_products = (self._to_C.nnz + self._to_ZQA.nnz + self._to_AQA.work) / NODES_TOGETHER
        return OPERATION_SECONDS * factor.operations + ENTRY_SECONDS * (in_solves + in_products)

    @property
    def A(self) -> Array:
        return self.whole.A

    def at(self, scales: Scales) -> FactoredEquations:
        return self.whole.at(scales)

    def solver(self) -> "AbsorbedSolver":
        return AbsorbedSolver(self)

    def products(self, scales: Scales) -> tuple[Array, Array, Array, Array]:
        """C's entries as (node, entry), AᵀQZ as (node, column, unknown), AᵀQA, and log det Q⁻¹ - log det P."""
        nodes = len(scales)
        weights, log_det = self.classes.weights(scales.factors[0])
        weights = weights - self._unit_weights
        inputs = [weights, np.ones((1, nodes))]
        for block, factor in zip(self.regression.blocks[1:], scales.factors[1:], strict=True):
            inverse = np.linalg.inv(factor)
            inputs.append((inverse.mT @ inverse).reshape(nodes, -1).T)
            log_det += 2 * block.size * np.log(np.abs(factor.diagonal(axis1=1, axis2=2))).sum(axis=1)
        C = (self._to_C @ np.vstack(inputs)).T
        AQZ = (self._to_ZQA @ weights + self._AtZ[:, None]).reshape(-1, self.unknowns, nodes).transpose(2, 0, 1)
        return C, AQZ, self._AtA + self._to_AQA(weights)[1].T, log_det


class _FactoredNodes:
    """Up to NODES_TOGETHER nodes, with every block integrated out. It raises LinAlgError if C cannot be factored."""

    def __init__(self, solver: "AbsorbedSolver", scales: Scales) -> None:
        self.equations = equations = solver.equations
        self.scales = scales
        count = len(scales)
        m = equations.unknowns
        C, AQZ, AQA, log_det = equations.products(scales[np.arange(NODES_TOGETHER).clip(max=count - 1)])
        self.factor = SparseFactor(equations.pattern, C.ravel())
        log_det += np.bincount(self.factor.order // m, np.log(self.factor.pivots))

        def solve(rows: Array) -> Array:
            by_row = rows.swapaxes(0, 1)
            solved = self.factor.solve(by_row.reshape(len(by_row), -1).T)
            return solved.T.reshape(by_row.shape).swapaxes(0, 1)

        diagonal = self.factor.diagonal.reshape(-1, m) + equations.Z_squares
        regressed, error, sizes = solved_with_errors(
            solve, AQZ, equations.A_squares, diagonal, equations.whole.probe[:m]
        )
        self.regressed = regressed
        """The other blocks' means if each column of A were the outcome, as (node, column, unknown)."""
        gram = AQA - regressed @ np.ascontiguousarray(AQZ).mT
        np.einsum("Nii->Ni", gram)[:] += JITTER * EPS * sizes + TINY
        R, is_definite = cholesky(gram)
        error += solver.pivot_error(R, sizes)

        self.error = np.where(is_definite, error, np.inf)[:count]
        is_sound = self.error < UNSOUND
        self.log_det = np.where(is_sound, log_det[:count], np.inf)
        self.T = np.where(is_sound[:, None, None], R[:count] @ solver.inverse_basis, np.eye(R.shape[1]))

    def effects(self, x: Array, sigma: Array, rng: np.random.Generator) -> Array:
        """Every block's effects as (node, draw, effect), given A's coefficients x as (node, draw, column)."""
        equations = self.equations
        nodes, draws = sigma.shape
        count = equations.count
        effects = np.empty((nodes, draws, count + equations.unknowns))

        # With G Gᵀ = C, the solve C⁻¹ G ξ has the covariance C⁻¹.
        noise = standard_normals(rng, (NODES_TOGETHER * equations.unknowns, draws))
        spread = self.factor.solve(self.factor.root_times(np.asarray(noise, dtype=float))).T
        spread = spread.reshape(draws, NODES_TOGETHER, -1)[:, :nodes].swapaxes(0, 1)
        effects[:, :, count:] = sigma[:, :, None] * spread - x @ self.regressed[:nodes]

        # The absorbed effects are W (sigma ξ - Wᵀ pull), as for a tier of the Gram solver with a noise sd of 1.
        roots = ConditionalRoots(equations.classes, self.scales.factors[0], np.ones(nodes)).of()

        def by_effect(values: Array) -> Array:
            """A view of (draw, effect and level) as (effect, 1, draw, level)."""
            return values.reshape(draws, len(roots), -1).swapaxes(0, 1)[:, None]

        for j, own in enumerate(effects):
            W = roots[..., j].take(equations.classes.of, axis=2)[:, :, None]
            pull = x[j] @ equations.with_A.T
            pull += (equations.with_Z @ own[:, count:].T).T
            standardised = by_effect(sigma[j, :, None] * standard_normals(rng, (draws, count)))
            standardised -= times(W.swapaxes(0, 1), by_effect(pull))
            times(W, standardised, out=by_effect(own[:, :count]))
        return effects


@dataclass(frozen=True, eq=False)
class _AbsorbedConditional(NodewiseConditional):
    factored: _FactoredNodes

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        regression = self.solver.regression
        count = len(self.scales)
        table, places = sigmas_by_node(sigma, np.arange(count) if nodes is None else nodes, count)
        fixed = self.draw_fixed(table.ravel(), np.arange(count).repeat(table.shape[1]), rng)
        x = (fixed.T @ self.solver.inverse_basis.T).reshape(*table.shape, len(fixed))
        effects = self.factored.effects(x, table, rng).reshape(table.size, -1).T
        if len(places) < table.size:
            effects = effects[:, places]
            fixed = fixed[:, places]
        ends = np.cumsum([block.size * block.width for block in regression.blocks[: regression.leading]])
        *leading, others = np.split(effects, ends)
        return [*leading, np.vstack([others, fixed])]


class AbsorbedSolver(NodewiseSolver):
    """A `Solver`. What it does not override goes through the whole equations."""

    def __init__(self, equations: AbsorbedEquations) -> None:
        super().__init__(equations.regression, equations)
        self.equations = equations

    def _nodes(self, scales: Scales) -> _FactoredNodes | None:
        try:
            with np.errstate(all="ignore"):
                return _FactoredNodes(self, scales)
        except np.linalg.LinAlgError:
            return None

    def _remainders(self, scales: Scales) -> tuple[Array, Array]:
        """If one node spoils the factorisation of its set, the whole equations take each node alone."""
        if (nodes := self._nodes(scales)) is None:
            return self.remainders(scales)[:2]
        return nodes.T, nodes.log_det

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, NodewiseConditional]]:
        sets = 1 if effects else max(int(BATCH_SECONDS / (NODES_TOGETHER * self.equations.seconds)), 1)
        for some in chunks(len(scales), 1, NODES_TOGETHER * sets):
            batch = scales[some]
            if effects and (nodes := self._nodes(batch)):
                yield (
                    some,
                    _AbsorbedConditional(self, batch, FixedStage(self.regression, nodes.T, nodes.log_det), None, nodes),
                )
                continue
            parts = [batch[own] for own in chunks(len(batch), 1, NODES_TOGETHER)]
            T, log_det = map(np.concatenate, zip(*in_threads(self._remainders, parts, wanted=True), strict=True))
            yield some, NodewiseConditional(self, batch, FixedStage(self.regression, T, log_det), None)

    def loses_digits(self, scales: Scales) -> bool:
        nodes = self._nodes(scales)
        return nodes is None or not nodes.error[0] <= TOLERABLE
