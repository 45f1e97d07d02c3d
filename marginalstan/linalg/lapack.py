"""LAPACK's routines for triangular and positive definite matrices, called so that Ctrl-C can leave them.

SciPy's Python wrappers of these routines keep the interpreter lock, so even on another thread they shut out every
signal. SciPy also exports the routines' addresses for Cython, and ctypes releases the lock while it calls one.

Unless it says otherwise, each function overwrites a matrix of doubles that is in Fortran's order, and works on a
copy of any other.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from marginalstan.linalg import threads
from marginalstan.linalg.arrays import Array, Index


@cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_lapack

    capsule = vars(cython_lapack)["__pyx_capi__"][name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = name_of(capsule)
    assert signature.endswith(b", int *)"), "The integers here have 32 bits."
    pointers = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *pointers)(address_of(capsule, signature))


def _call(name: str, options: list[bytes], matrix: Array, *others: np.ndarray) -> tuple[Array, int]:
    """A routine whose arguments are (options, n, matrix, n, others, info). It gives the matrix and info."""
    matrix = np.require(matrix, float, ["F_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
    assert matrix.shape == (len(matrix), len(matrix))
    size = np.array([len(matrix)], dtype=np.intc)
    info = np.zeros(1, dtype=np.intc)

    def work(matrix: Array) -> None:
        # This function holds the arrays, so they outlive a caller that Ctrl-C has ended.
        arrays: list[np.ndarray] = [size, matrix, size.clip(min=1), *others, info]
        _routine(name)(*options, *(array.ctypes.data for array in arrays))

    threads.interruptibly(work, matrix)
    return matrix, int(info[0])


def lower_cholesky(matrix: Array) -> tuple[Array, bool]:
    """L in the lower triangle, and whether the matrix failed to be positive definite. The other triangle is kept."""
    L, info = _call("dpotrf", [b"L"], matrix)
    return L, info != 0


def upper_cholesky(matrix: Array) -> Array:
    """As SciPy's `cholesky`, which is quicker to call and so takes the small matrices. It overwrites nothing."""
    from scipy import linalg

    if matrix.size < threads.SLOW_CELLS:
        return linalg.cholesky(matrix, check_finite=False)
    L, failed = lower_cholesky(np.triu(matrix).T)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return L.T


def lower_inverse(L: Array) -> Array:
    """L⁻¹ in the lower triangle. The other triangle is kept."""
    return _call("dtrtri", [b"L", b"N"], L)[0]


def inverse_from_cholesky(L: Array) -> Array:
    """(L Lᵀ)⁻¹ in the lower triangle. The other triangle is kept."""
    return _call("dpotri", [b"L"], L)[0]


def pivoted_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Index]:
    """R and an order of the columns, with RᵀR = matrix[order][:, order]. Pivots under `tolerance` get no row."""
    pivots = np.zeros(len(matrix), dtype=np.intc)
    rank = np.zeros(1, dtype=np.intc)
    workspace = np.empty(2 * len(matrix))
    R, _ = _call("dpstrf", [b"U"], matrix, pivots, rank, np.array([tolerance], dtype=float), workspace)
    return np.triu(R[: rank[0]]), pivots.astype(np.intp) - 1
