"""Each unit's partial residual, which is kept up to date as the other units change.

Unit i needs U_iᵀr, where r = y − Σ U_j a_j over the other units j. There are two ways to get it, and the cheaper one
is used. By rows, the whole residual is stored and updated. By cross-products, U_iᵀr = U_iᵀy − Σ (U_iᵀU_j) a_j, which
never touches the rows again. On 24 pooled blocks of 200 columns and 300 rows, a sweep by rows took half the time.
"""

import copy
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import PartialResidual, Unit
from marginalstan.linalg.arrays import EPS, Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.resources import require_memory

# In `benchmarks.constants`, halving or doubling either of these changed no draw.
SPARSE_COST = 12
"""A multiplication in a sparse product takes as long as this many in a dense one. It affects only speed."""
ROUNDINGS = 100
"""A cautious allowance for how many roundings add up in a residual."""


def _stored(unit: Unit) -> int | None:
    """The entries in each row of U, if it is sparse."""
    (part,) = unit.U.parts
    return len(unit.R) if sparse.issparse(part.values) and part.basis is None else None


def _row_cost(unit: Unit) -> float:
    """The multiplications in one product of U with the rows, and in three passes over them."""
    stored = _stored(unit)
    each_row = unit.U.width if stored is None else SPARSE_COST * stored
    return unit.U.n * (3 * SPARSE_COST + each_row)


def _cross_cost(a: Unit, b: Unit) -> float:
    """The multiplications in one product with two units' cross-products, stored densely or sparsely."""
    first = _stored(a)
    second = _stored(b)
    if_sparse = SPARSE_COST * a.U.n * first * second if first and second else np.inf
    return min(a.U.width * b.U.width, if_sparse)


def _times(matrix: Any, columns: Array) -> Array:
    """matrix @ columns. A dense product is transposed, since BLAS is up to twice as quick with few rows."""
    if sparse.issparse(matrix):
        return matrix @ columns
    return (columns.T @ matrix.T).T


def _explained(a: Array, u: Array) -> Array:
    """aᵀ(2 u − a) for each chain: what the share U a takes from the sum of squares of an r with Uᵀr = u."""
    return 2 * np.einsum("ic,ic->c", a, u) - np.einsum("ic,ic->c", a, a)


class Residuals:
    """The residual is e = y - Σ U a, with a column for each chain. The fixed columns' share is left in it."""

    def __init__(self, units: list[Unit], F: Columns, y: Array, chains: int) -> None:
        """y is unweighted."""
        self.units = units
        self.a = [np.zeros((unit.U.width, chains)) for unit in units]
        outcome = Columns([Part(y[:, None])], F.n, F.root_weight)
        weighted = outcome.whole()
        self._outcome_squares = float(np.sum(weighted**2))
        self._fixed = np.tile(F.cross(outcome) if F.width else np.zeros((0, 1)), chains)
        """Fᵀe."""
        self._squares = np.full(chains, self._outcome_squares)
        """eᵀe."""
        self._u = np.zeros(0)
        """Uᵀr of the unit that is being updated."""

        by_rows = sum(map(_row_cost, units))
        by_products = sum(_cross_cost(one, other) for one, other in combinations(units, 2))
        self.cost = 2 * min(by_rows, by_products)
        """Roughly the multiplications in one chain's sweep."""
        require_memory(self.cost / 2, "The sweep's products", "Use fewer columns or levels.")
        self._rows: list[Any] = [unit.U.whole() for unit in units] if by_rows < by_products else []
        """Each unit's U, if the residual is kept by rows."""
        self._products: list[dict[int, Any]] = [{} for _ in units]
        """Otherwise, U_iᵀU_j at [i][j]."""
        self._dense_rows = any(not sparse.issparse(U) for U in self._rows)
        if self._rows:
            # Dense products are quicker with each chain's residual contiguous, and sparse ones with each row's.
            self._e = np.tile(weighted.T, (chains, 1)).T if self._dense_rows else np.tile(weighted, chains)
        else:
            self._y = [dense(unit.U.cross(outcome)) for unit in units]
            self._store_products()

    def _store_products(self) -> None:
        for (i, a), (j, b) in combinations(enumerate(self.units), 2):
            product = a.U.cross(b.U)
            if sparse.issparse(product) and SPARSE_COST * product.nnz < a.U.width * b.U.width:
                self._products[i][j] = sparse.csr_array(product)
                self._products[j][i] = sparse.csr_array(product.T)
            else:
                self._products[i][j] = dense(product)
                self._products[j][i] = self._products[i][j].T

    def of_chains(self, chains: Index) -> "Residuals":
        """A copy with these chains' columns, which may repeat."""
        other = copy.copy(self)
        state = {name: vars(self)[name][..., chains] for name in ("_fixed", "_squares")}
        if self._rows:
            state["_e"] = np.array(self._e[:, chains], order="F" if self._dense_rows else "C")
        vars(other).update(state, a=[np.ascontiguousarray(a[:, chains]) for a in self.a])
        return other

    def rounding_error(self, sigma: Array) -> Array:
        """Roughly what the residual's rounding does to a log density.

        The sum of squares is updated by subtraction, so its error is relative to the outcome's.
        """
        return ROUNDINGS * EPS * self._outcome_squares / sigma**2

    def without(self, i: int) -> PartialResidual:
        """The residual with unit i's share put back. `put` must follow."""
        a = self.a[i]
        if self._rows:
            u = _times(self._rows[i].T, self._e) + a
        else:
            u = np.broadcast_to(self._y[i], a.shape)
            for j, product in self._products[i].items():
                of_other = _times(product, self.a[j])
                u = np.subtract(u, of_other, out=of_other)
        self._u = u
        # r = e + U a, so Fᵀr = Fᵀe + Cᵀa and rᵀr = eᵀe + aᵀ(2 Uᵀr − a).
        self._fixed = self._fixed + self.units[i].C.T @ a
        self._squares = self._squares + _explained(a, u)
        return PartialResidual(u, self._fixed, self._squares)

    def put(self, i: int, a: Array) -> None:
        """Take unit i's new share U a out of the partial residual that `without` made."""
        if self._rows:
            self._e -= _times(self._rows[i], a - self.a[i])
        self._fixed = self._fixed - self.units[i].C.T @ a
        self._squares = self._squares - _explained(a, self._u)
        self.a[i] = a
