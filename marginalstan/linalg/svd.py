"""Singular values and right vectors: from the Gram matrix where a check shows that to be safe, else by QR."""

from collections.abc import Callable, Iterator

import numpy as np

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, Part, load
from marginalstan.linalg.rows import LARGE_CHUNK_CELLS
from marginalstan.progress import progress_bar

RANK_TOLERANCE = 1e-12
"""A singular value under this share of the largest is rounding, and is set to zero."""

GRAM_TOLERANCE = 1e-7
"""An eigenvalue above this share of the largest keeps nine digits."""

SMALL_WORK = 2e7
"""Below this n k², the stable route takes about a millisecond, and is always taken."""


def truncated_svd(matrix: Array, largest: float | None = None) -> tuple[Array, Array]:
    _, values, Vt = np.linalg.svd(matrix, full_matrices=False)
    return np.where(values > RANK_TOLERANCE * (largest or values.max(initial=0)), values, 0), Vt.T


def checked_eigh(gram: Array, apply: Callable[[Array], Array], largest: float = 0.0) -> tuple[Array, Array] | None:
    """The SVD of A from AᵀA, or None if that lacks the digits.

    The Gram matrix cannot tell a small singular value from zero, so each doubtful direction is put through A itself.
    """
    values, V = np.linalg.eigh(gram)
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
        values, V = _wide_svd(A)
        return (values, V) if len(values) else (np.zeros(1), np.eye(A.width, 1))  # a block is never empty
    if A.n * A.width**2 > SMALL_WORK and (found := checked_eigh(dense(A.cross(A)), A.norms)):
        return found
    return truncated_svd(A.r_factor()[0])


def _wide_svd(A: Columns) -> tuple[Array, Array]:
    """From the n by n matrix A Aᵀ, in O(n²k)."""
    (part,), n, k = A.parts, A.n, A.width
    weight = A.root_weight
    if part.basis is not None:
        part, weight = Part(A.whole()), None

    def slabs(description: str) -> Iterator[tuple[slice, Array]]:
        step = max(LARGE_CHUNK_CELLS // n, 16)
        with progress_bar(k, description) as advance:
            for start in range(0, k, step):
                span = slice(start, min(start + step, k))
                center = None if part.center is None else part.center[span]
                yield span, load(np.asarray(dense(part.values[:, span])), center, weight)
                advance(span.stop - start)

    def transposed_times(U: Array) -> Array:
        product = np.empty((k, U.shape[1]))
        for span, slab in slabs("Singular vectors"):
            np.matmul(slab.T, U, out=product[span])
        return product

    if n * n * k > SMALL_WORK:
        gram = np.zeros((n, n))
        for _, slab in slabs("Cross-products"):
            gram += slab @ slab.T
        if found := checked_eigh(gram, lambda U: np.linalg.norm(transposed_times(U), axis=0)):
            values, U = found
            kept = values > 0
            return values[kept], transposed_times(U[:, kept] / values[kept])
    values, V = truncated_svd(np.hstack([slab for _, slab in slabs("Factoring")]))
    return values[values > 0], V[:, values > 0]
