"""Singular values and right vectors: from the Gram matrix where a check shows that to be safe, else by QR."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, dense, r_factor
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.right_vectors import RightVectors
from marginalstan.linalg.rows import is_dask, slab_cells, sweep_columns
from marginalstan.linalg.threads import interruptibly
from marginalstan.resources import require_memory

RANK_TOLERANCE = 1e-12
"""A singular value under this share of the largest is set to zero. Rounding leaves a true zero at a multiple of
1e-16 that grows with the matrix, and this allows a multiple of some thousands."""

GRAM_TOLERANCE = 1e-7
"""An eigenvalue above this share of the largest keeps nine digits, since its error is about 1e-16 of the largest."""

SMALL_WORK = 2e7
"""Below this n k², the stable route takes about a millisecond, and is always taken.

With that route alone, a fit of 40,000 rows by 400 pooled columns took 2.4 times as long.
"""

DIRECT_CELLS = 2**26
"""A wide matrix whose Gram matrix lacks the digits is factored whole up to this size, which is 512 MB, and in
chunks beyond it."""


def truncated_svd(matrix: Array, largest: float | None = None) -> tuple[Array, Array]:
    _, values, Vt = interruptibly(partial(np.linalg.svd, full_matrices=False), matrix)
    return np.where(values > RANK_TOLERANCE * (largest or values.max(initial=0)), values, 0), Vt.T


def checked_eigh(gram: Array, apply: Callable[[Array], Array], largest: float = 0.0) -> tuple[Array, Array] | None:
    """The SVD of A from AᵀA, or None if that lacks the digits.

    The Gram matrix cannot tell a small singular value from zero, so each doubtful direction is put through A itself.
    """
    values, V = interruptibly(np.linalg.eigh, gram)
    largest = max(largest, values[-1])
    doubtful = values <= GRAM_TOLERANCE * largest
    if (values[doubtful] > RANK_TOLERANCE * largest).any():
        return None
    if doubtful.any() and (apply(V[:, doubtful]) > 10 * RANK_TOLERANCE * np.sqrt(largest)).any():
        return None
    return np.sqrt(np.where(doubtful, 0, values))[::-1], np.ascontiguousarray(V[:, ::-1])


def svd(A: Columns) -> tuple[Array, Array]:
    """λ and V for one part. V is square if A is tall, and has only the columns with λ > 0 if A is wide."""
    if A.width > A.n:
        _, values, V = wide_svd(A.whole(), False, None)
        return values, np.asarray(V)
    if A.n * A.width**2 > SMALL_WORK and (quick := checked_eigh(dense(A.cross(A)), A.norms)):
        return quick
    return truncated_svd(A.r_factor()[0])


def _centred(chunk: Any, centre: bool) -> tuple[Array, Array]:
    """Transposed columns less their means, and the means. Measuring from the first row leaves a constant at 0."""
    chunk = dense(chunk)
    if not centre:
        return np.asarray(chunk, dtype=float), np.zeros(len(chunk))
    away = np.subtract(chunk, chunk[:, :1], dtype=float)
    shift = np.einsum("ij->i", away) / away.shape[1]
    away -= shift[:, None]
    return away, chunk[:, 0] + shift


def wide_svd(X: Any, centre: bool, root_weight: Array | None) -> tuple[Array, Array, Array | RightVectors]:
    """What was taken from each column, and the λ > 0 and V of the weighted result A, from A Aᵀ in O(n²k).

    One pass over the columns nearly always does, and leaves V unformed.
    """
    n, k = X.shape
    remote = is_dask(X)
    weight = np.ones(n) if root_weight is None else root_weight
    cells = slab_cells(n)

    def products(_: int, chunk: Any) -> list[Any]:
        away, center = _centred(chunk, centre)
        return [away.T @ away, center @ away, [center]]

    def merge(a: list[Any], b: list[Any]) -> list[Any]:
        return [x + y for x, y in zip(a, b, strict=True)]

    def norms(U: Array) -> Array:
        # Centring makes one direction null, and that needs no pass to show it.
        null = centre / weight / np.linalg.norm(1 / weight)
        bound = np.linalg.norm(U - np.outer(null, null @ U), axis=0)
        if bound.max() < RANK_TOLERANCE:
            return np.zeros(len(bound))
        images = U * weight[:, None]

        def squares(_: int, chunk: Any) -> Array:
            return np.sum((_centred(chunk, centre)[0] @ images) ** 2, axis=0)

        return np.sqrt(sweep_columns(squares, [X], "Checking the rank", cells=cells))

    def factor(_: int, chunk: Any) -> Array:
        return r_factor(_centred(chunk, centre)[0] * weight)

    quick = None
    if remote or n * n * k > SMALL_WORK:
        gram, image, centers = sweep_columns(products, [X], "Cross-products", merge, cells)
        gram *= np.outer(weight, weight)
        quick = checked_eigh(gram, norms)
        if quick is None and (remote or n * k > DIRECT_CELLS):
            quick = truncated_svd(sweep_columns(factor, [X], "Factoring", lambda *R: r_factor(np.vstack(R)), cells))
    V: Array | RightVectors
    if quick is None:
        require_memory(4 * n * k, f"The SVD of a block of {n:,} by {k:,}", "Use fewer rows or fewer columns.")
        away, center = _centred(np.asarray(dense(X)).T, centre)
        values, V = truncated_svd((away * weight).T)
        V = V[:, values > 0]
    else:
        values, U = quick
        center = np.concatenate(centers)
        U = U[:, values > 0]
        kept = values[values > 0]
        V = RightVectors(X, center, weight, U, kept, (image * weight) @ U / kept)
    if not values.any():
        return center, np.zeros(1), np.eye(k, 1)  # a block is never empty
    return center, values[values > 0], V
