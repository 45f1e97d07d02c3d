"""Each unit's partial residual, kept up to date as the others change: by rows, or by the units' cross-products."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.sweep.units import PartialResidual, Unit
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.resources import require_memory

SPARSE_COST = 12
"""A multiplication in a sparse product takes as long as this many in a dense one."""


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


class Residuals:
    """The residual is e = y - Σ U a, with a column for each chain. The fixed columns' share is left in it."""

    def __init__(self, units: list[Unit], F: Columns, y: Array, chains: int) -> None:
        """y is unweighted."""
        self.units, self.a = units, [np.zeros((unit.U.width, chains)) for unit in units]
        outcome = Columns([Part(y[:, None])], F.n, F.root_weight)
        weighted = outcome.whole()
        self.outcome_squares = float(np.sum(weighted**2))
        self._fixed = np.tile(F.cross(outcome) if F.width else np.zeros((0, 1)), chains)
        self._squares, self._own = np.full(chains, self.outcome_squares), np.zeros(0)
        by_rows, by_products = sum(map(_row_cost, units)), sum(_cross_cost(*two) for two in combinations(units, 2))
        self.cost = 2 * min(by_rows, by_products)
        """Roughly the multiplications in one chain's sweep."""
        require_memory(self.cost / 2, "The sweep's products", "Use fewer columns or levels.")
        self._rows: list[Any] = [unit.U.whole() for unit in units] if by_rows < by_products else []
        if self._rows:
            self._e = np.tile(weighted, chains)
            return
        self._y = [dense(unit.U.cross(outcome)) for unit in units]
        self._products: list[dict[int, Any]] = [{} for _ in units]
        for (i, a), (j, b) in combinations(enumerate(units), 2):
            product = a.U.cross(b.U)
            if sparse.issparse(product) and SPARSE_COST * product.nnz < a.U.width * b.U.width:
                self._products[i][j], self._products[j][i] = sparse.csr_array(product), sparse.csr_array(product.T)
            else:
                self._products[i][j] = dense(product)
                self._products[j][i] = self._products[i][j].T

    def without(self, i: int) -> PartialResidual:
        """The residual with unit i's share put back. `put` must follow."""
        a = self.a[i]
        if self._rows:
            u = self._rows[i].T @ self._e + a
        else:
            u = np.repeat(self._y[i], a.shape[1], axis=1)
            for j, product in self._products[i].items():
                u -= product @ self.a[j]
        self._own = u
        self._fixed = self._fixed + self.units[i].C.T @ a
        self._squares = self._squares + np.einsum("ic,ic->c", a, 2 * u - a)
        return PartialResidual(u, self._fixed, self._squares)

    def put(self, i: int, a: Array) -> None:
        if self._rows:
            self._e -= self._rows[i] @ (a - self.a[i])
        self._fixed = self._fixed - self.units[i].C.T @ a
        self._squares = self._squares - np.einsum("ic,ic->c", a, 2 * self._own - a)
        self.a[i] = a
