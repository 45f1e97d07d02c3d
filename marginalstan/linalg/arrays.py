"""Small pieces of linear algebra, most of them over a leading axis of many matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from marginalstan.linalg.threads import interruptibly

Array = NDArray[np.float64]
Index = NDArray[np.intp]
EPS = float(np.finfo(float).eps)


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def side_by_side(matrices: list[Any]) -> Any:
    """The matrices' columns joined: sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if any(sparse.issparse(matrix) for matrix in matrices):
        return sparse.hstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    return np.hstack(matrices)


def r_factor(rows: Array) -> Array:
    """The square, upper triangular R with RᵀR = rowsᵀrows."""
    *batch, height, width = rows.shape
    if width <= 1:
        return np.sqrt(np.einsum("...ij,...ij->...j", rows, rows))[..., None] * np.ones((width, width))
    if height < width:
        rows = np.concatenate([rows, np.zeros((*batch, width - height, width))], axis=-2)
    return np.asarray(interruptibly(lambda matrix: np.linalg.qr(matrix, mode="r"), rows))


def r_factor_of_gram(gram: Array) -> Array:
    """The same from a Gram matrix, which rounding may have made slightly indefinite."""
    norms = np.sqrt(np.abs(np.einsum("...ii->...i", gram)))
    norms = np.where(norms > 0, norms, 1.0)[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / norms / norms.mT))
    return r_factor(np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * norms)


def runs_along_stack(stack: Array) -> bool:
    """Whether the first axis runs fastest in memory, so that arithmetic is quickest on all the matrices at once."""
    return len(stack) > 1 and stack.strides[0] == stack.itemsize


def taken(stack: Array, which: Index) -> Array:
    """`stack[which]`, laid out in memory as the stack is."""
    return stack.T.take(which, axis=-1).T if runs_along_stack(stack) else stack[which]


def solve_upper(T: Array, B: Array, transposed: bool = False) -> Array:
    """T⁻¹B, or T⁻ᵀB, for a stack of upper triangular T."""
    size = T.shape[-1]
    if len(T) == 1 and B.ndim == 3 and len(B) > 1:  # one T serves the whole stack
        columns = B.transpose(1, 0, 2).reshape(1, size, len(B) * B.shape[2])
        return solve_upper(T, columns, transposed).reshape(size, len(B), B.shape[2]).transpose(1, 0, 2)
    X = np.empty((len(T), size, B.shape[-1]), order="F" if runs_along_stack(T) else "C")
    # Loop in Python over the matrices or over their rows, whichever are fewer. Tiny ones do not repay importing SciPy.
    if size > len(T) and size > 8:
        from scipy.linalg import solve_triangular

        for i, (matrix, right) in enumerate(zip(T, np.broadcast_to(B, X.shape), strict=True)):
            X[i] = solve_triangular(matrix, right, trans=int(transposed), check_finite=False)
        return X
    for i in range(size) if transposed else reversed(range(size)):
        row, solved = (T[:, :i, i], X[:, :i]) if transposed else (T[:, i, i + 1 :], X[:, i + 1 :])
        known = np.einsum("Nk,Nkc->Nc", row, solved) if X.shape[2] == 1 else (row[:, None] @ solved)[:, 0]
        X[:, i] = (B[..., i, :] - known) / T[:, i, i, None]
    return X


def log_sum_exp(values: Array) -> Array:
    """Over the first axis. On a few rows, SciPy's logsumexp and NumPy's logaddexp take several times as long."""
    top = np.maximum(values.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top).sum(axis=0))


def safe_inverse(values: Array) -> Array:
    """1 / values, with 0 for 0."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)
