"""Small matrices stacked along their last axes, so that each step of a factorisation is one operation on them all."""

import numpy as np

from marginalstan.linalg.arrays import Array


def times(a: Array, b: Array, out: Array | None = None) -> Array:
    """The matrix product of each pair."""
    if len(b) == 1:
        return np.multiply(a[:, :1], b[0], out=out)
    return np.einsum("ik...,kj...->ij...", a, b, out=out)


def triangle_times(L: Array, v: Array, out: Array, transposed: bool = False) -> Array:
    """Each lower triangular L, or its transpose, times a vector. `out` must not share memory with v."""
    for a in range(len(L)):
        used = slice(a, None) if transposed else slice(a + 1)
        row = L[used, a] if transposed else L[a, used]
        times(row[None], v[used, None], out=out[a, None, None])
    return out


def inverse_root(M: Array) -> tuple[Array, Array]:
    """L⁻¹ for the lower triangular L with L Lᵀ = M, and det M. Both are NaN where M is not positive definite."""
    X = np.zeros(M.shape)
    det = M[0, 0]
    np.divide(1, np.sqrt(det), out=X[0, 0])
    for a in range(1, len(M)):
        row = times(X[:a, :a], M[a, :a, None])
        pivot = M[a, a] - times(row.swapaxes(0, 1), row)[0, 0]
        np.divide(1, np.sqrt(pivot), out=X[a, a])
        np.multiply(times(row.swapaxes(0, 1), X[:a, :a])[0], -X[a, a], out=X[a, :a])
        det = det * pivot
    return X, det


def lower_factor(M: Array) -> Array:
    """The lower triangular L with L Lᵀ = M. Its last entry is not positive where M is not positive definite."""
    L = np.zeros(M.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(M)):
            column = M[j:, j] - np.einsum("ik...,k...->i...", L[j:, :j], L[j, :j]) if j else M[:, 0]
            np.divide(column, np.sqrt(column[0]), out=L[j:, j])
    return L


def inverse_triangle(M: Array) -> tuple[Array, Array]:
    """The upper triangle of M⁻¹, row after row along the first axis, and det M."""
    d = len(M)
    if d == 1:
        return 1 / M[0], M[0, 0]
    upper = np.empty((d * (d + 1) // 2, *M.shape[2:]))
    if d == 2:
        det = M[0, 0] * M[1, 1] - M[0, 1] ** 2
        np.divide(M[1, 1], det, out=upper[0])
        np.divide(M[0, 1], -det, out=upper[1])
        np.divide(M[0, 0], det, out=upper[2])
        return upper, det
    X, det = inverse_root(M)
    start = 0
    for a in range(d):
        np.einsum("k...,kj...->j...", X[a:, a], X[a:, a:], out=upper[start : start + d - a])
        start += d - a
    return upper, det


def triangle_index(d: int) -> np.ndarray:
    """Where entry (a, b) of a symmetric matrix stands in its upper triangle."""
    a = np.minimum.outer(np.arange(d), np.arange(d))
    return a * (2 * d - a - 1) // 2 + np.maximum.outer(np.arange(d), np.arange(d))
