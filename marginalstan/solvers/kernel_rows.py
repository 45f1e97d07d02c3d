"""Kernels with about as many effects as rows, by one dense Cholesky factorisation of the rows' covariance a node.

With Q / sigma² the noise's precision, V = Q⁻¹ + Σ Z (Λ Λᵀ ⊗ K) Zᵀ. In a fit, the sum is over the grouped terms whose K
has parameters, and a root of K is needed only for draws. Cross-validation and the association scan may put every block
in the sum, since the cost is O(n³) a node however many columns the blocks have.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from marginalstan.linalg.arrays import EPS, Array
from marginalstan.linalg.lapack import lower_cholesky, lower_inverse
from marginalstan.linalg.rows import THREADED_ROWS
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.solvers.nodewise import NodewiseSolver, other_columns, other_width
from marginalstan.solvers.protocol import RowSolver
from marginalstan.solvers.row_columns import BlockKernel, RowColumns
from marginalstan.solvers.row_sets import RowSets
from marginalstan.solvers.row_solve import Root
from marginalstan.solvers.sparse_equations import THREADED_SECONDS

# These only guide the choice of solver and method. For a Gaussian process at 50, 200, 600 and 1,500 sites, the
# estimate that they give was 1.5, 1.1, 0.6 and 0.7 times a node's measured time on one core.
NODE_SECONDS = 2e-4
"""The calls that a node makes, however small it is."""
CELL_SECONDS = 1e-8
"""To compute one entry of a kernel and put it in its place."""
OPERATION_SECONDS = 2e-11
"""One floating-point operation in a large factorisation."""


def kernel_blocks(regression: Regression) -> list[int]:
    """The grouped terms whose covariance has parameters."""
    groupings = regression.design.groupings
    return [i for i, block in enumerate(regression.blocks) if block.varying and block.position in groupings]


def _lower_cholesky(matrix: Array) -> Array:
    """It overwrites a symmetric matrix in C order, and leaves the upper triangle of the result as it was."""
    L, failed = lower_cholesky(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("The rows' covariance is not positive definite.")
    return L


class KernelRows:
    """An `Elimination`. It can draw the effects only of `kernel_blocks`."""

    def __init__(self, regression: Regression, blocks: Sequence[int], many_nodes: bool = False) -> None:
        """With `many_nodes`, known kernels are kept between nodes, and small nodes are factored several at once."""
        self.regression = regression
        self.blocks = blocks
        self.learned = [i for i in kernel_blocks(regression) if i in blocks]
        self._many_nodes = many_nodes
        n = regression.n
        width = other_width(regression, blocks)
        # Factor V, whiten A, form its Gram matrix, and factor that.
        operations = n**3 / 3 + n**2 * width + n * width**2 + width**3 / 3
        # The fixed stage's SVD. This understates it: with 200 and 500 columns, it took roughly 40 and 23 width³.
        operations += 10 * width**3
        if regression.structure is not None and regression.structure.groups is not None:
            operations += 2 * n**3  # to invert Q
        self.seconds = NODE_SECONDS + CELL_SECONDS * len(blocks) * n**2 + OPERATION_SECONDS * operations
        # With more rows, BLAS has its own threads, and each node holds several n by n matrices.
        self.uses_threads = (many_nodes or self.seconds > THREADED_SECONDS) and n <= THREADED_ROWS

    @cached_property
    def A(self) -> Array:
        n = self.regression.n
        # A node holds V, a kernel and its factor's inverse. A draw from an exponential kernel also peaked at three
        # such matrices, and the other five are a margin for a term's own temporary arrays.
        matrices = 8 if self.learned else 3
        if self._many_nodes:
            matrices += len(self.blocks) - len(self.learned)
        remedy = "Use fewer rows, or a basis, as in gp(x, y, k=20)." if self.learned else "Use fewer rows."
        require_memory(matrices * n**2, f"The covariance of {n:,} rows", remedy)
        return other_columns(self.regression, self.blocks)

    def other_kernel(self, i: int) -> BlockKernel:
        """The kernel of a block that is not among `kernel_blocks`."""
        if i in self._kept:
            return self._kept[i]
        return RowColumns(self.regression).kernel(self.regression.blocks[i])

    @cached_property
    def _kept(self) -> dict[int, BlockKernel]:
        if not self._many_nodes:
            return {}
        columns = RowColumns(self.regression)
        return {i: columns.kernel(self.regression.blocks[i]) for i in self.blocks if i not in self.learned}

    def at(self, scales: Scales) -> "_FactoredRows":
        return _FactoredRows(self, scales)


def solver_by_rows(regression: Regression, many_nodes: bool = False) -> RowSolver:
    """It is the quicker way for several kernels at once. A basis whose covariance has parameters stays as columns."""
    learned = kernel_blocks(regression)
    blocks = [i for i, block in enumerate(regression.blocks) if block.varying is None or i in learned]
    return NodewiseSolver(regression, KernelRows(regression, blocks, many_nodes))


class _FactoredRows:
    """An `Eliminated`."""

    def __init__(self, rows: KernelRows, scales: Scales) -> None:
        regression = rows.regression
        self.A = rows.A
        self.regression = regression
        self.scales = scales
        self.factors = [(regression.blocks[i], scales.factors[i][0]) for i in rows.blocks]

        V = self._kernel(rows, 0) if self.factors else np.zeros((regression.n, regression.n))
        for j in range(1, len(self.factors)):
            V += self._kernel(rows, j)
        self.noise = self._noise_covariance()
        if self.noise.ndim == 1:
            np.einsum("ii->i", V)[:] += self.noise
        else:
            V += self.noise
        variances = V.diagonal().copy()
        if not np.isfinite(variances).all():
            raise np.linalg.LinAlgError("The rows' covariance is not finite.")

        self.L = _lower_cholesky(V)
        squared_pivots = self.L.diagonal() ** 2
        self.log_det = float(np.log(squared_pivots).sum())
        # A squared pivot is wrong by about EPS times its row's variance, and so is that row's share of the products.
        cancellation = variances / squared_pivots
        self.error = EPS * float(cancellation.sum())
        whitened = lapack.dtrtrs(self.L, self.A, lower=True)[0]
        self.gram = whitened.T @ whitened
        self.sizes = cancellation @ whitened**2

    def _kernel(self, rows: KernelRows, j: int) -> Array:
        """What one block adds to V."""
        block, factor = self.factors[j]
        if rows.blocks[j] not in rows.learned:
            return rows.other_kernel(rows.blocks[j]).covariance(factor)
        assert block.varying is not None
        K = block.varying.term.kernel(block.varying.values(self.scales.noise, 1))[0]
        return RowColumns(self.regression).between_rows(block, K).covariance(factor)

    def _noise_covariance(self) -> Array:
        """Q⁻¹, or its diagonal if it has no more."""
        structure = self.regression.structure
        if structure is None:
            return np.ones(self.regression.n)
        weights, _ = structure.weights(self.scales.noise, 1)
        Q = structure.pairs.matrix(weights[:, 0], self.regression.n)
        return 1 / Q.diagonal() if structure.groups is None else np.linalg.inv(Q.toarray())

    @cached_property
    def _roots(self) -> list[Array]:
        """A root of each block's K."""
        varying = [block.varying for block, _ in self.factors if block.varying]
        return [own.term.dense_root(own.values(self.scales.noise, 1))[0] for own in varying]

    @property
    def noise_count(self) -> int:
        return self.regression.n + sum(block.size * block.width for block, _ in self.factors)

    def effects(self, x: Array, noise: Array) -> Array:
        # Matheron's rule: draw the effects and the noise from their priors, and krige what they leave unexplained.
        ends = np.cumsum([block.size * block.width for block, _ in self.factors])
        *standardised, of_rows = np.split(noise, ends)
        if self.noise.ndim == 1:
            of_rows = np.sqrt(self.noise)[:, None] * of_rows
        else:
            of_rows = np.linalg.cholesky(self.noise) @ of_rows
        parts = [
            (RowColumns(self.regression).of_block(block), factor, root)
            for (block, factor), root in zip(self.factors, self._roots, strict=True)
        ]
        unexplained = -self.A @ x - of_rows
        for (Z, factor, root), z in zip(parts, standardised, strict=True):
            unexplained -= Z @ _kronecker_times(factor, root, z)
        solved = self.solve(unexplained)
        effects = []
        for (Z, factor, root), z in zip(parts, standardised, strict=True):
            correction = _kronecker_times(factor.T, root.T, Z.T @ solved)
            effects.append(_kronecker_times(factor, root, z + correction))
        return np.vstack(effects)

    def solve(self, rows: Array) -> Array:
        return linalg.cho_solve((self.L, True), rows, check_finite=False)

    def blocks(self, stacks: Sequence[RowSets], of_noise: list[Array]) -> list[Array]:
        whitener = lower_inverse(self.L.copy(order="F"))
        root = Root(np.triu(whitener.T)[:, None])
        return [root.blocks(sets) for sets in stacks]


def _kronecker_times(factor: Array, root: Array, values: Array) -> Array:
    """(factor ⊗ root) times each column."""
    by_column = root @ values.reshape(len(factor), len(root), -1)
    return np.tensordot(factor, by_column, 1).reshape(values.shape)
