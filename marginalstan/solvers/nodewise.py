"""A solver for large blocks that need a factorisation of their own at each node.

An `Elimination` integrates those blocks out: `sparse_equations.py` by a sparse factor, and `kernel_rows.py` by a dense
factor of the rows' covariance. Write V for the covariance, over sigma², that they and the noise give the rows, and A
for the columns of the other blocks, the fixed columns and the outcome. What is left is the regression with the
cross-products AᵀV⁻¹A, and one small Cholesky factorisation takes it to the `FixedStage`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import EPS, Array, Index, dense
from marginalstan.linalg.chunks import chunk_size, chunks
from marginalstan.linalg.lapack import upper_cholesky
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.rounding import JITTER, SAME_DIGITS, TINY
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.gram import BATCH_CELLS, UNSOUND, rebased
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.prior_roots import prior_roots, scale_rows
from marginalstan.solvers.protocol import NO_ROOMS, WORK_SECONDS, KnownPart, Rooms, RowProducts
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.solvers.row_sets import RowSets
from marginalstan.solvers.row_solve import NoiseAtNodes, Root, cells_a_node

BATCH_SECONDS = 2.0
"""A batch has at most about this much work. It only sets how often a progress bar can move."""
EFFECT_SECONDS = 8e-8
"""What it usually takes to draw one effect and keep it. This was measured with solves by a sparse factor."""
TOLERABLE = 0.01
"""Rounding that may move the log likelihood by this much is reported. It would change the density by 1%."""


class Eliminated(Protocol):
    """The large blocks, integrated out at one node."""

    gram: Array
    """AᵀV⁻¹A."""
    sizes: Array
    """The rounding error in each of its diagonal entries is about EPS times this."""
    log_det: float
    """Of V."""
    error: float
    """Roughly the rounding error in that."""

    @property
    def noise_count(self) -> int:
        """How many normal numbers a draw takes."""

    def effects(self, x: Array, noise: Array) -> Array:
        """The blocks' latent values, for each column x of A's coefficients. They are linear in both arguments.

        With `noise` that is normal(0, sigma) they are a draw, and with zeros they are the mean.
        """

    def solve(self, rows: Array) -> Array:
        """V⁻¹ times each column."""

    def blocks(self, stacks: Sequence[RowSets], of_noise: list[Array]) -> list[Array]:
        """Those of RᵀV⁻¹R for each stack, given those of RᵀQR. Both are (set, 1, combination, combination)."""


class Elimination(ABC):
    """One way to integrate the large blocks out, with what every node shares."""

    regression: Regression
    blocks: Sequence[int]
    """Those that it integrates out."""
    effect_seconds = EFFECT_SECONDS
    """Roughly what it takes to draw one effect and keep it."""
    draws_on_threads = False
    """Whether its draws release the interpreter lock for so long that even quick nodes gain by threads."""

    @property
    @abstractmethod
    def A(self) -> Array: ...

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Roughly what a node takes."""

    @property
    @abstractmethod
    def uses_threads(self) -> bool:
        """Whether several nodes should be factored at once."""

    @abstractmethod
    def at(self, scales: Scales) -> Eliminated:
        """At a single node. It raises LinAlgError if rounding defeats the factorisation."""

    def solver(self) -> "NodewiseSolver":
        return NodewiseSolver(self.regression, self)


def other_columns(regression: Regression, eliminated: Sequence[int]) -> Array:
    """The matrix A of the columns that are not eliminated, weighted and `rebased`."""
    others = [block for i, block in enumerate(regression.blocks) if i not in eliminated]
    width = other_width(regression, eliminated)
    what = f"The {regression.n:,} rows of {width:,} dense columns"
    # With 20,000 rows and 51 columns, the peak was 4.0 copies of them.
    require_memory(4 * regression.n * width, what, "Use fewer fixed columns, or make a large factor a group term.")
    of_blocks = [dense(RowColumns(regression).of_block(block)) for block in others]
    fixed = regression.fixed_columns(weighted=True)
    return rebased(regression, np.column_stack([*of_blocks, fixed, regression.weighted_y]))


def other_width(regression: Regression, eliminated: Sequence[int]) -> int:
    """The number of A's columns."""
    others = (block for i, block in enumerate(regression.blocks) if i not in eliminated)
    return sum(block.size * block.width for block in others) + regression.fixed.count + 1


class _FactoredNode:
    """One node, with every block integrated out."""

    def __init__(self, solver: "NodewiseSolver", scales: Scales) -> None:
        self.solver = solver
        self.eliminated = solver.elimination.at(scales)
        self.roots = prior_roots(solver.rest, solver.scales_of_rest(scales))
        self.count = solver.rest.dense_columns - solver.rest.fixed.count - 1
        """Of the other blocks' latent values. They are written as their prior's root times standardised values."""

        gram = self.eliminated.gram.copy()[None]
        sizes = self.eliminated.sizes.copy()[None]
        scale_rows(self.roots, gram, transposed=True)
        scale_rows(self.roots, gram.mT, transposed=True)
        for root in self.roots:
            if not np.all(root.is_finite):
                raise np.linalg.LinAlgError("A term's covariance is not finite.")
            sizes[:, root.place] = root.scaled_squares(sizes[:, root.place])
        diagonal = np.einsum("ii->i", gram[0])  # a view
        diagonal[: self.count] += 1
        diagonal += JITTER * EPS * sizes[0] + TINY  # since a fixed column may be collinear or empty
        self.R = upper_cholesky(gram[0])

        self.log_det = self.eliminated.log_det + 2 * float(np.log(np.diag(self.R)[: self.count]).sum())
        self.error = self.eliminated.error + float(solver.pivot_error(self.R[None], sizes)[0])

    @property
    def noise_count(self) -> int:
        return self.count + self.eliminated.noise_count

    def latent(self, fixed: Array, noise: Array) -> list[Array]:
        """As `Conditional.draw` gives them, from columns of the fixed coefficients. `noise` is as in `effects`."""
        k = self.count
        x = self.solver.inverse_basis @ fixed
        standardised = linalg.solve_triangular(self.R[:k, :k], noise[:k] - self.R[:k, k:] @ x) if k else noise[:0]
        of_others = scale_rows(self.roots, np.ascontiguousarray(standardised)[None])[0]
        of_eliminated = self.eliminated.effects(np.vstack([of_others, x]), noise[k:])

        regression = self.solver.regression
        by_block = []
        for i, block in enumerate(regression.blocks):
            size = block.size * block.width
            if i in self.solver.elimination.blocks:
                own, of_eliminated = np.split(of_eliminated, [size])
            else:
                own, of_others = np.split(of_others, [size])
            by_block.append(own)
        return [*by_block[: regression.leading], np.vstack([*by_block[regression.leading :], fixed])]

    @cached_property
    def _solved(self) -> Array:
        """V⁻¹A, with the other blocks' columns standardised."""
        solved = self.eliminated.solve(self.solver.elimination.A)
        return scale_rows(self.roots, solved.T.copy()[None], transposed=True)[0].T

    def explained(self, sigma: float) -> tuple[Array, Array]:
        """In the symbols of `row_solve`: the W for which sigma² P = V⁻¹ - W Wᵀ, and then sigma² P r."""
        R = self.R.copy()
        fixed = slice(self.count, None)
        R[fixed, fixed] = np.linalg.qr(np.vstack([R[fixed, fixed], sigma * self.solver.prior_rows]), mode="r")
        W = linalg.solve_triangular(R, self._solved.T, trans="T", check_finite=False).T
        return W[:, :-1], W[:, -1] * R[-1, -1]


@dataclass(frozen=True, eq=False)
class NodewiseConditional:
    """A `Conditional`."""

    solver: "NodewiseSolver"
    scales: Scales
    fixed: FixedStage
    kept: _FactoredNode | None
    """A single node's factorisation. Those of a larger batch are too large to keep, and are made again if needed."""

    def _node(self, j: int) -> _FactoredNode:
        return self.kept or self.solver.sound_node(self.scales[j : j + 1])

    def log_likelihood(self) -> Array:
        return self.fixed.log_likelihood(np.log(self.scales.sigma)[:, None])[:, 0]

    def draw_fixed(self, sigma: Array, nodes: Index, rng: np.random.Generator) -> Array:
        """The fixed coefficients followed by -1, as (coefficient, draw)."""
        fixed = self.fixed if len(self.scales) == 1 else self.fixed.at(nodes)  # one node broadcasts
        return fixed.columns(sigma[:, None], np.ones((len(sigma), 1)), rng)[:, :, 0].T

    def draw(
        self, sigma: Array, rng: np.random.Generator, nodes: Index | None = None, rooms: Rooms = NO_ROOMS
    ) -> list[Array]:
        nodes = np.arange(len(sigma)) if nodes is None else nodes
        fixed = self.draw_fixed(sigma, nodes, rng)
        drawn = []
        for j in np.unique(nodes):
            node = self._node(j)
            own = np.flatnonzero(nodes == j)
            noise = (sigma[own, None] * standard_normals(rng, (len(own), node.noise_count))).T
            drawn.append(node.latent(fixed[:, own], noise))
        return drawn[0] if len(drawn) == 1 else [np.hstack(parts) for parts in zip(*drawn, strict=True)]

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        """The root is dense, so this suits only models that other solvers can take too."""
        fixed = self.fixed.columns(sigma, share, None)
        sd = np.sqrt((sigma**2 * share).sum(axis=1))
        by_node = []
        for j, columns in enumerate(fixed):
            node = self._node(j)
            count = node.noise_count
            # With 1,000 effects at two nodes, the arrays peaked at 3.5 such matrices a node.
            require_memory(6 * len(fixed) * count**2, f"The covariance of {count:,} effects", "Use draws.")
            noise = np.hstack([np.zeros((count, columns.shape[1])), sd[j] * np.eye(count)])
            by_node.append(node.latent(np.pad(columns, ((0, 0), (0, count))), noise))
        return [Effects(np.stack(parts, axis=1), weight) for parts in zip(*by_node, strict=True)]


class NodewiseSolver:
    """A `Solver`."""

    def __init__(self, regression: Regression, elimination: Elimination) -> None:
        self.regression = regression
        self.elimination = elimination
        self._others = [i for i in range(len(regression.blocks)) if i not in elimination.blocks]
        self.rest = replace(regression, blocks=tuple(regression.blocks[i] for i in self._others), leading=0)
        """The regression on the other blocks."""
        basis = regression.least_squares.basis
        self.inverse_basis = np.triu(np.linalg.inv(basis))
        fixed = regression.fixed
        self.prior_rows = np.column_stack([np.eye(fixed.count)[fixed.flat :], fixed.prior_mean]) @ basis

    @property
    def work(self) -> float:
        return self.elimination.seconds / WORK_SECONDS

    def pivot_error(self, R: Array, sizes: Array) -> Array:
        """What rounding in A's factor R may do to the log likelihood, by node. `sizes` are as in `Eliminated`."""
        squared_pivots = R.diagonal(axis1=1, axis2=2) ** 2
        # A normal prior adds to its column's squared pivot, at the sigma that the residuals suggest.
        variance = squared_pivots[:, -1:] / self.regression.n
        squared_pivots[:, -len(self.inverse_basis) : -1] += variance * (self.prior_rows[:, :-1] ** 2).sum(axis=0)
        squared_pivots[:, -1:] = variance  # the log likelihood has this pivot over sigma², and the logs of the others
        return JITTER * EPS * (sizes / squared_pivots).max(axis=1)

    def scales_of_rest(self, scales: Scales) -> Scales:
        sds = [scales.sds[i] for i in self._others]
        return Scales(scales.sigma, sds, [scales.roots[i] for i in self._others], scales.noise)

    def _node(self, scales: Scales) -> _FactoredNode | None:
        """None if rounding leaves the node with no density."""
        try:
            with np.errstate(all="ignore"):
                node = _FactoredNode(self, scales)
        except np.linalg.LinAlgError:
            return None
        return node if node.error < UNSOUND else None

    def sound_node(self, scales: Scales) -> _FactoredNode:
        if (node := self._node(scales)) is None:
            raise InputError(
                "The noise and the effects differ so much in size that their equations cannot be factored. Give the "
                "scales priors that stay away from 0, or merge times or sites that nearly coincide."
            )
        return node

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, NodewiseConditional]]:
        width = len(self.inverse_basis)
        most = min(chunk_size(width**2, BATCH_CELLS), int(BATCH_SECONDS / self.elimination.seconds))
        batch_size = 1 if effects else max(most, 1)  # a single node keeps its factorisation for the draws
        for some in chunks(len(scales), 1, batch_size):
            batch = scales[some]
            T, log_det, last = self.remainders(batch)
            fixed = FixedStage(self.regression, T, log_det)
            yield some, NodewiseConditional(self, batch, fixed, last if len(batch) == 1 else None)

    def remainders(self, scales: Scales) -> tuple[Array, Array, _FactoredNode | None]:
        """What `FixedStage` needs of each node, and the last node itself."""
        width = len(self.inverse_basis)
        T = np.tile(np.eye(width), (len(scales), 1, 1))
        log_det = np.full(len(scales), np.inf)
        singles = [scales[j : j + 1] for j in range(len(scales))]
        for j, node in enumerate(in_threads(self._node, singles, self.elimination.uses_threads)):
            if node is not None:
                T[j] = node.R[-width:, -width:] @ self.inverse_basis
                log_det[j] = node.log_det
        return T, log_det, node

    def loses_digits(self, scales: Scales) -> bool:
        node = self._node(scales)
        return node is None or node.error > TOLERABLE

    def sturdier(self) -> None:
        return None

    def row_products(
        self, stacks: Sequence[RowSets], scales: Scales, known: KnownPart | None = None
    ) -> Iterator[tuple[Index, list[RowProducts]]]:
        def with_one_factorisation(nodes: Index) -> tuple[Index, list[RowProducts]]:
            node = self.sound_node(scales[nodes[:1]])
            noise = NoiseAtNodes(self.regression, scales[nodes[:1]]).blocks(stacks)
            at_each_sigma = [node.explained(sigma) for sigma in scales.sigma[nodes]]
            explained = Root(np.stack([W for W, _ in at_each_sigma], axis=1))
            solved = np.stack([score for _, score in at_each_sigma], axis=1)
            if known is not None:
                offset = known(nodes)
                solved -= node.eliminated.solve(offset) - explained.times(offset)
            inverses = node.eliminated.blocks(stacks, noise)
            products = []
            for sets, of_noise, inverse in zip(stacks, noise, inverses, strict=True):
                products.append(RowProducts(inverse - explained.blocks(sets), sets.combine(solved), of_noise))
            return nodes, products

        cells = cells_a_node(self.regression, stacks, self.rest.dense_columns)
        pieces = [nodes[some] for nodes in _with_equal_ratios(scales) for some in chunks(len(nodes), cells)]
        return in_threads(with_one_factorisation, pieces, self.elimination.uses_threads)


def _with_equal_ratios(scales: Scales) -> list[Index]:
    """The nodes, in sets that differ only in sigma, and by rounding in the rest."""
    count = len(scales)
    parts = [values.reshape(count, -1) for values in (*scales.factors, *scales.noise.values())]
    if not parts:
        return [np.arange(count)]
    mantissas, exponents = np.frexp(np.hstack(parts))
    rounded = np.hstack([mantissas.round(SAME_DIGITS), exponents])
    which = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
