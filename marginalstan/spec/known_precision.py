"""A user's sparse precision, checked."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from marginalstan.errors import InputError, listing
from marginalstan.spec.levels import as_factor, listed
from marginalstan.spec.structure import ASYMMETRY, SparsePrecision, label_order
from marginalstan.spec.terms import MatrixLike


def labelled_square(given: Any, levels: Any, place: str) -> tuple[sparse.csr_array, Any]:
    """A symmetric sparse matrix and the labels of its rows. A data frame has labels of its own."""
    if isinstance(given, pd.DataFrame):
        if levels is None:
            levels = given.columns if isinstance(given.index, pd.RangeIndex) else given.index
            given = given.iloc[:, label_order(levels, given.columns, place, "column")]
        given = given.sparse.to_coo() if hasattr(given, "sparse") else given.to_numpy()
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float), dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be a square matrix of numbers, sparse or dense.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{place} must be square, but its shape is {matrix.shape}.")
    if levels is None:
        raise InputError(f"{place} needs a label for each row, so that no order is guessed. Give them as levels.")
    factor = as_factor(levels, f"The list of levels of {place[0].lower()}{place[1:]}")
    labels = factor.levels[factor.codes]
    if len(labels) != matrix.shape[0]:
        raise InputError(f"{place} has {matrix.shape[0]:,} rows, but {len(labels):,} levels. They must agree.")
    if len(factor.levels) < len(labels):
        repeated = factor.levels[np.bincount(factor.codes) > 1]
        raise InputError(f"{place} has repeated labels: {listing(repeated)}. Give each level once.")
    _require_symmetric(matrix, listed(labels), place)
    return sparse.csr_array((matrix + matrix.T) / 2), labels


def _require_symmetric(matrix: sparse.csr_array, labels: list[Any], place: str) -> None:
    entries = matrix.tocoo()
    is_not_finite = ~np.isfinite(entries.data)
    if is_not_finite.any():
        i = int(is_not_finite.argmax())
        pair = listing([labels[entries.row[i]], labels[entries.col[i]]])
        raise InputError(f"{place} has {entries.data[i]} at ({pair}). Every entry must be a finite number.")
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.data.max(initial=0) > ASYMMETRY * np.abs(entries.data).max(initial=0):
        i = gaps.row[gaps.data.argmax()]
        j = gaps.col[gaps.data.argmax()]
        raise InputError(
            f"{place} is not symmetric: it has {matrix[i, j]:.6g} at ({listing([labels[i], labels[j]])}), and "
            f"{matrix[j, i]:.6g} the other way round. Fill both triangles alike."
        )


def _is_positive_definite(Q: sparse.csr_array) -> bool:
    """A singular matrix may pass for definite by rounding. Then some variance is inflated by about 1 / rounding.

    Of 60 singular precisions of random maps, 27 could be factored, and the product below was at least 1.8 for each.
    With their diagonals raised by a part in 1e8 it was under 1e-7, so any limit between those would serve.
    """
    try:
        inflation = SparsePrecision(Q).variances * Q.diagonal()
    except InputError:
        return False
    return bool(inflation.max() * Q.shape[0] * np.finfo(float).eps < 0.01)


class Precision(SparsePrecision):
    """A known covariance of a group's levels, given by its sparse inverse. It goes in `covariances=` or `Grouped`.

    Parameters
    ----------
    Q : sparse matrix, array_like or DataFrame
        The inverse of the covariance. It must be symmetric and positive definite.
    levels : array_like
        The label of each row, which a data frame need not repeat. It may hold levels with no data.

    Examples
    --------
    >>> import marginalstan as ms
    >>> from scipy import sparse
    >>> Q = sparse.diags_array([-0.5, 1.25, -0.5], offsets=[-1, 0, 1], shape=(10, 10))
    >>> related = {"Days": ms.Precision(Q, range(10))}
    >>> model = ms.Model.from_formula("Reaction ~ (1 | Days)", "examples/sleepstudy.csv", covariances=related)
    >>> model.fit().mean("Days").shape
    (10,)
    """

    def __init__(self, Q: MatrixLike, levels: ArrayLike | None = None) -> None:
        matrix, labels = labelled_square(Q, levels, "The precision")
        if not _is_positive_definite(matrix):
            raise InputError(
                "The precision is not positive definite. Check its entries, and that it is the inverse of a "
                "covariance. For the singular precision of a map, use neighbours(pairs), and for a walk, rw(time)."
            )
        super().__init__(matrix, labels)
