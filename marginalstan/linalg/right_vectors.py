"""The right singular vectors of a wide matrix, which are as large as the matrix, and so are formed only if need be."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.rows import is_dask, slab_cells, sweep_columns
from marginalstan.resources import require_memory


@dataclass(eq=False)
class RightVectors:
    """V = Aᵀ U / λ, for A = diag(root_weight) (X - center). Using it as an array forms it, once."""

    X: Any
    center: Array
    root_weight: Array
    U: Array
    values: Array
    center_seen: Array
    """Vᵀ center."""
    _formed: Array | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[1], len(self.values)

    @property
    def size(self) -> int:
        return len(self) * len(self.values)

    @cached_property
    def center_unseen(self) -> float:
        """The length of the part of the center that lies outside V."""
        return max(float(self.center @ self.center - self.center_seen @ self.center_seen), 0.0) ** 0.5

    @property
    def T(self) -> Array:
        return np.asarray(self).T

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Array) -> Array:
        return np.asarray(self) @ other

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if self._formed is None:
            what = f"The {len(self):,} by {len(self.values):,} singular vectors of a wide block"
            require_memory(self.size * (1 + is_dask(self.X)), what, "Omit its effects' draws, with fit(omit=...).")
            self._formed = self.times(np.eye(len(self.values)), lambda rows: rows)
        return np.array(self._formed, dtype=dtype, copy=copy)

    def times(self, B: Array, reduce: Callable[[Array], Array]) -> Array:
        """reduce(V B), for a function that treats each row alone. Only some rows of V B exist at a time."""
        k = len(self)
        n = len(self.U)
        if self._formed is not None:
            return np.concatenate([reduce(self._formed[some] @ B) for some in chunks(k, n, slab_cells(n))])
        scaled = self.U * self.root_weight[:, None] / self.values
        right = scaled @ B
        first_vector = scaled[:, 0].copy()
        result = None if is_dask(self.X) else np.empty((k, *reduce(B[:1]).shape[1:]))

        def product(first: int, chunk: Any, center: Array) -> list[tuple[float, Array | None]]:
            away = np.subtract(dense(chunk), center[:, None], dtype=float)
            squares = float(np.sum((away @ first_vector) ** 2))
            rows = reduce(away @ right)
            if result is None:
                return [(squares, rows)]
            result[first : first + len(rows)] = rows
            return [(squares, None)]

        pieces = sweep_columns(product, [self.X, self.center], "Singular vectors", cells=slab_cells(n))
        # The first singular vector has length 1, to the nine digits that `GRAM_TOLERANCE` keeps, unless X has changed.
        if not abs(sum(squares for squares, _ in pieces) - 1) < 1e-7:
            raise InputError(
                f"The {n:,} by {k:,} X of a Pooled term has changed since its model was made, and a large X is not "
                "copied. Make the model again."
            )
        return np.concatenate([rows for _, rows in pieces]) if result is None else result
