"""The sparse equations, with their largest factor *absorbed*: integrated out level by level before the factorisation.

It suits a factor with many independent levels, each of which meets few others, as pupils meet their teachers. The
sparse factor is then of the other blocks alone, and the absorbed effects are drawn by array operations.

Let U be an orthonormal basis of that factor's columns, level by level, and M as in `innermost.py`. To the other blocks,
the factor acts as noise with the precision Q = I - U (I - M⁻¹) Uᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.products import Pairs, Products
from marginalstan.linalg.sparse_factor import upper_entries
from marginalstan.linalg.stacked import times
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.innermost import LevelClasses
from marginalstan.solvers.row_sets import RowSets
from marginalstan.solvers.sparse_equations import (
    ENTRY_SECONDS,
    MOST_LINKS,
    THREADED_SECONDS,
    Data,
    FactoredEquations,
    SparseEquations,
)


def is_worth_absorbing(whole: SparseEquations) -> bool:
    """Whether the first block has independent levels and most of the unknowns, and links few pairs of the others."""
    regression = whole.regression
    first = regression.blocks[whole.blocks[0]]
    own = first.size * first.width
    if regression.structure or first.precision or first.varying or not own < whole.unknowns < 2 * own:
        return False
    met = sparse.csr_array(abs(whole.Z[:, :own]).T @ abs(whole.Z[:, own:]))
    return bool(first.width * np.sum(np.diff(met.indptr).astype(float) ** 2) < MOST_LINKS)


class _WeightedProducts:
    """Those of the sparse columns Z and the dense columns A, under any weights for the kinds of `pairs` of rows."""

    def __init__(self, Z: Any, A: Array, pairs: Pairs) -> None:
        unknowns = Z.shape[1]
        # A cell is a column of Z and a kind of pair. Each cell's products with all the columns are formed once.
        left = sparse.coo_array(Z[pairs.first])
        cells, cell = np.unique(left.col.astype(np.int64) * pairs.kinds + pairs.kind[left.row], return_inverse=True)
        column, kind = np.divmod(cells, pairs.kinds)
        by_cell = sparse.csr_array((left.data, (cell, left.row)), (len(cells), len(pairs.kind)))
        width = A.shape[1]
        entries = (column[:, None] * width + np.arange(width)).ravel()
        with_A = (by_cell @ A[pairs.second]).ravel()
        self._with_A = sparse.csc_array((with_A, (entries, kind.repeat(width))), (unknowns * width, pairs.kinds))

        with_Z = sparse.coo_array(by_cell @ Z[pairs.second])
        is_upper = column[with_Z.row] <= with_Z.col
        cell = with_Z.row[is_upper]
        self.keys, entry = np.unique(
            with_Z.col[is_upper].astype(np.int64) * unknowns + column[cell], return_inverse=True
        )
        self._with_Z = sparse.csc_array((with_Z.data[is_upper], (entry, kind[cell])), (len(self.keys), pairs.kinds))
        self._of_A = Products(A, 0, pairs, None, 0)
        self.entries = self._with_Z.nnz + self._with_A.size + self._of_A.work

    def __call__(self, w: Array) -> tuple[Array, Array, Array]:
        """The products of Z with itself at the `keys`, of Z with A, and of A with itself."""
        of_A = self._of_A(w[:, None])[1][:, :, 0]
        return self._with_Z @ w, (self._with_A @ w).reshape(-1, len(of_A)), of_A


class AbsorbedEquations:
    """An `Elimination` of the same blocks as the `whole` equations."""

    def __init__(self, whole: SparseEquations) -> None:
        regression = whole.regression
        self.whole = whole
        self.blocks = whole.blocks
        self.A = whole.A
        self.rest = SparseEquations(regression, whole.blocks[1:])

        U, R, [tier] = regression.design.nest([regression.blocks[whole.blocks[0]].position])
        R = R[:, tier.columns]
        self.classes = LevelClasses(R)
        Ut = sparse.csr_array(U.whole()).T
        UtZ = sparse.csr_array(Ut @ self.rest.Z)
        UtA = Ut @ self.A
        self._products = _WeightedProducts(UtZ, UtA, self.classes.pairs())
        width = R.shape[1]
        self._unit_weights = self.classes.weights(np.zeros((1, width, width)))[0][:, 0]

        Z = self.rest.Z
        rows, columns, self._values = upper_entries(Z.T @ Z)
        self._keys = np.append(columns * Z.shape[1] + rows, self._products.keys)
        self._ZtA = Z.T @ self.A
        self._AtA = self.A.T @ self.A
        self._squares = (np.ravel((UtZ * UtZ).sum(axis=0)), (UtA * UtA).sum(axis=0))

        own = whole.Z[:, : width * R.shape[2]].T
        self.with_Z = sparse.csr_array(own @ Z)
        self.with_A = own @ self.A
        """The absorbed columns' products with the other columns."""

    @cached_property
    def seconds(self) -> float:
        return self.rest.seconds_with(self._keys, self.A.shape[1]) + ENTRY_SECONDS * self._products.entries

    @property
    def uses_threads(self) -> bool:
        return self.seconds > THREADED_SECONDS

    def at(self, scales: Scales) -> "_Absorbed":
        weights, log_det = self.classes.weights(scales.factors[self.blocks[0]])
        ZZ, ZA, AA = self._products(weights[:, 0] - self._unit_weights)
        values = np.concatenate([self._values, ZZ])
        data = Data(None, float(log_det[0]), self._keys, values, self._ZtA + ZA, self._AtA + AA, self._squares)
        rest = self.rest.factored(scales, data)
        return _Absorbed(self, scales, rest, rest.gram, rest.sizes, rest.log_det, rest.error)


@dataclass(eq=False)
class _Absorbed:
    """An `Eliminated`. It leaves the solves with all the rows to the whole equations."""

    equations: AbsorbedEquations
    scales: Scales
    rest: FactoredEquations
    gram: Array
    sizes: Array
    log_det: float
    error: float

    @property
    def noise_count(self) -> int:
        return len(self.equations.with_A) + self.rest.noise_count

    def effects(self, x: Array, noise: Array) -> Array:
        """The absorbed effects are W (noise - Wᵀ pull), as for a tier of the Gram solver."""
        equations = self.equations
        count = len(equations.with_A)
        others = self.rest.effects(x, noise[count:])
        factor = self.scales.factors[equations.blocks[0]]
        W = equations.classes.roots(factor)[..., 0].take(equations.classes.of, axis=2)

        # The levels are many and the draws few, so the arrays are (draw, effect, level) in memory.
        def by_effect(values: Array) -> Array:
            return values.reshape(len(values), len(W), -1).swapaxes(0, 1)[:, None]

        pull = x.T @ equations.with_A.T
        pull += (equations.with_Z @ others).T
        standardised = times(W.swapaxes(0, 1)[:, :, None], by_effect(pull))
        np.subtract(by_effect(noise[:count].T), standardised, out=standardised)
        effects = np.empty((x.shape[1], count + len(others)))
        times(W[:, :, None], standardised, out=by_effect(effects[:, :count]))
        effects[:, count:] = others.T
        return effects.T

    @cached_property
    def _whole(self) -> FactoredEquations:
        return self.equations.whole.at(self.scales)

    def solve(self, rows: Array) -> Array:
        return self._whole.solve(rows)

    def blocks(self, stacks: Sequence[RowSets], of_noise: list[Array]) -> list[Array]:
        return self._whole.blocks(stacks, of_noise)
