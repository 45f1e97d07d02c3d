"""Each unit's partial residual, kept up to date as the others change: by rows, or by the units' cross-products."""

import copy
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import PartialResidual, Unit
from marginalstan.linalg.arrays import EPS, Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.resources import require_memory

SPARSE_COST = 12
"""A multiplication in a sparse product takes as long as this many in a dense one."""
LARGE_COST = 5e5
SINGLE_EPS = 6e-8


def _stored(unit: Unit) -> int | None:
    """The entries in each row of U, if it is sparse."""
    (part,) = unit.U.parts
    return len(unit.R) if sparse.issparse(part.values) and part.basis is None else None


def _row_cost(unit: Unit) -> float:
    stored = _stored(unit)
    return unit.U.n * (3 * SPARSE_COST + (unit.U.width if stored is None else SPARSE_COST * stored))


def _cross_cost(a: Unit, b: Unit) -> float:
    first, second = _stored(a), _stored(b)
    return min(a.U.width * b.U.width, SPARSE_COST * a.U.n * first * second if first and second else np.inf)


def _single(matrix: Any) -> Any:
    return matrix if sparse.issparse(matrix) else matrix.astype(np.float32)


def _times(matrix: Any, columns: Array) -> Array:
    """BLAS is up to twice as quick when the few columns are the product's rows."""
    return matrix @ columns if sparse.issparse(matrix) else (columns.T.astype(matrix.dtype, copy=False) @ matrix.T).T


class Residuals:
    """The residual is e = y - Σ U a, with a column for each chain. The fixed columns' share is left in it."""

    def __init__(self, units: list[Unit], F: Columns, y: Array, chains: int) -> None:
        """y is unweighted."""
        self.units, self.a = units, [np.zeros((unit.U.width, chains)) for unit in units]
        outcome = Columns([Part(y[:, None])], F.n, F.root_weight)
        weighted = outcome.whole()
        self._single, self._outcome_squares = False, float(np.sum(weighted**2))
        self._fixed = np.tile(F.cross(outcome) if F.width else np.zeros((0, 1)), chains)
        self._squares, self._own = np.full(chains, self._outcome_squares), np.zeros(0)
        by_rows, by_products = sum(map(_row_cost, units)), sum(_cross_cost(*two) for two in combinations(units, 2))
        self.cost = 2 * min(by_rows, by_products)
        """Roughly the multiplications in one chain's sweep."""
        require_memory(self.cost / 2, "The sweep's products", "Use fewer columns or levels.")
        self._rows: list[Any] = [unit.U.whole() for unit in units] if by_rows < by_products else []
        self._products: list[dict[int, Any]] = [{} for _ in units]
        self._dense_rows = any(not sparse.issparse(U) for U in self._rows)
        if self._rows:
            self._e = np.tile(weighted.T, (chains, 1)).T if self._dense_rows else np.tile(weighted, chains)
            return
        self._y = [dense(unit.U.cross(outcome)) for unit in units]
        for (i, a), (j, b) in combinations(enumerate(units), 2):
            product = a.U.cross(b.U)
            if sparse.issparse(product) and SPARSE_COST * product.nnz < a.U.width * b.U.width:
                self._products[i][j], self._products[j][i] = sparse.csr_array(product), sparse.csr_array(product.T)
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

    def rounding_error(self, sigma: Array | float, single: bool | None = None) -> Array | float:
        """Roughly what the residual's rounding does to a log density."""
        ratio = self._outcome_squares / sigma**2
        return 100 * EPS * ratio + (self._single if single is None else single) * 100 * SINGLE_EPS * ratio**0.5

    def use_single_precision(self, sigma: float) -> None:
        """For large dense products, which then take half the time, if the noise hides the rounding."""
        if self.cost < LARGE_COST or not self.rounding_error(sigma, single=True) < 0.002:
            return
        self._single, self._rows = True, list(map(_single, self._rows))
        if self._rows:
            self._e = self._e.astype(np.float32)
        for i, products in enumerate(self._products):
            products.update(
                {
                    j: _single(P) if i < j else self._products[j][i].T
                    for j, P in products.items()
                    if not sparse.issparse(P)
                }
            )

    def without(self, i: int) -> PartialResidual:
        """The residual with unit i's share put back. `put` must follow."""
        a = self.a[i]
        if self._rows:
            u = _times(self._rows[i].T, self._e) + a
        else:
            u = np.repeat(self._y[i], a.shape[1], axis=1)
            for j, product in self._products[i].items():
                u -= _times(product, self.a[j])
        self._own = u
        self._fixed = self._fixed + self.units[i].C.T @ a
        self._squares = self._squares + np.einsum("ic,ic->c", a, 2 * u - a)
        return PartialResidual(u, self._fixed, self._squares)

    def put(self, i: int, a: Array) -> None:
        if self._rows:
            self._e -= _times(self._rows[i], a - self.a[i])
        self._fixed = self._fixed - self.units[i].C.T @ a
        self._squares = self._squares - np.einsum("ic,ic->c", a, 2 * self._own - a)
        self.a[i] = a
