"""A known covariance or penalty, checked and turned into a change of basis."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Index
from marginalstan.linalg.pseudo_inverse import PseudoInverse
from marginalstan.linalg.threads import interruptibly
from marginalstan.resources import require_memory
from marginalstan.spec.levels import Factor, as_factor, listed, positions, spelling
from marginalstan.spec.matrix import as_matrix
from marginalstan.spec.priors import Array
from marginalstan.spec.row_error import RowError

ASYMMETRY = 1e-6
"""The largest |K - Kᵀ| that counts as rounding, as a share of K's largest entry. It is eight times the precision of a
float32, in which programs often compute K. Kinships computed so were asymmetric by up to 5e-8."""

ROUNDING = 1e-4
"""An eigenvalue of a k by k correlation matrix is taken for rounding down to minus this times √k. Singular kinships
that were rounded to four decimals reached 4e-5 √k, and those with three decimals 4e-4 √k."""

MOST_REPAIR = 0.1
"""A matrix that is further than this share of its Frobenius norm from every covariance is not an estimate of one.
Kinships from genotypes with up to 20% missing were at most 0.09 away. Matrices of distances in up to 10 dimensions,
which are the likely mistake, were at least 0.17 away."""

SPARSE_EFFECTS = 300
"""A grouped term keeps its precision sparse if it has more effects than this.

On grids of 144, 300 and 600 plots, a fit took 1.0, 0.95 and 0.7 times as long that way. On maps of 289, 625 and 1,225
areas it took 4, 1.6 and 0.7 times as long, but never over 0.4 s more.
"""

NOT_DEFINITE = "A precision matrix must be positive definite, and this one is not. Check its entries."


@dataclass(frozen=True, eq=False)
class Covariance:
    """K, and a root with K = root rootᵀ: coefficients are root z for independent z."""

    matrix: Array
    root: Array

    @property
    def variances(self) -> Array:
        """K's diagonal."""
        return np.diag(self.matrix)

    def times(self, values: Array) -> Array:
        return self.matrix @ values

    def whitened(self, values: Array) -> Array:
        """Tᵀ times each column, for some root T of K."""
        return self.root.T @ values

    def state(self) -> dict[str, Any]:
        return {"covariance": self.matrix}


def root_of_precision(Q: Any) -> Array:
    """A root of Q⁻¹. This is the one place where a sparse precision becomes dense."""
    count = Q.shape[0]
    # The precision's Cholesky factor, the identity and the root are held at once.
    require_memory(3 * count**2, f"The covariance of {count:,} related effects", "Use fewer levels.")
    try:
        upper = linalg.cholesky(Q.toarray(), check_finite=False)
    except linalg.LinAlgError:
        return np.full(Q.shape, np.nan)
    return linalg.solve_triangular(upper, np.eye(count), check_finite=False)


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """A covariance K that is known by its inverse Q, which is sparse."""

    precision: sparse.csr_array
    levels: Any = None
    """The labels of its rows. Without them, they are in the order of the term's effects."""
    constraints: sparse.csr_array | None = None
    """If Q is singular, rows that span its null space. Each times the effects is 0, and K is Q's pseudo-inverse."""

    @cached_property
    def inverse(self) -> PseudoInverse:
        try:
            return PseudoInverse(self.precision, self.constraints)
        except linalg.LinAlgError:
            raise InputError(NOT_DEFINITE) from None

    @cached_property
    def root(self) -> Array:
        """It is dense, so only small terms and Stan use it."""
        A = self.constraints
        root = root_of_precision(self.precision if A is None else self.precision + A.T @ A)
        if not np.isfinite(root).all():
            raise InputError(NOT_DEFINITE)
        return root if A is None else root - A.T @ np.linalg.solve((A @ A.T).toarray(), A @ root)

    def in_order(self, order: Index) -> "SparsePrecision":
        """With its rows in this order, which is that of a term's effects."""
        constraints = None if self.constraints is None else self.constraints[:, order]
        return SparsePrecision(self.precision[order][:, order], None, constraints)

    @property
    def variances(self) -> Array:
        return self.inverse.variances

    def times(self, values: Array) -> Array:
        return self.inverse.times(values.reshape(len(values), -1)).reshape(values.shape)

    def whitened(self, values: Array) -> Array:
        return self.inverse.whitened(values)

    def state(self) -> dict[str, Any]:
        return {"precision": self.precision, "constraints": self.constraints}


KnownCovariance = Covariance | SparsePrecision


def root_of_covariance(K: Array) -> Array:
    """A square root of each matrix in a stack. They may be singular, as a smooth process's is to rounding."""
    try:
        if K.ndim == 3 and len(K) == 1:  # SciPy's is several times quicker on a large matrix
            return linalg.cholesky(K[0].T, lower=True, check_finite=False)[None]
        return np.asarray(np.linalg.cholesky(K), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = interruptibly(np.linalg.eigh, np.nan_to_num(K))
        roots = vectors * np.sqrt(values.clip(0))[..., None, :]
        return np.where(np.isfinite(K), roots, np.nan)


@dataclass(frozen=True, eq=False)
class Unseen:
    """The effects of new levels, given those of the fitted ones, when the term's scale is 1."""

    weights: Any
    """Their mean is this matrix, dense or sparse, times the fitted effects."""
    variances: Array
    root: Callable[[], Array]
    """Gives a square root of their covariance. Only joint draws need it, and it may be slow."""

    @classmethod
    def by_kriging(cls, fitted: Array, cross: Array, new: Array) -> "Unseen":
        """From the prior covariances of the fitted levels, of the new with the fitted, and of the new."""
        try:
            weights = linalg.cho_solve(linalg.cho_factor(fitted), cross.T).T
        except linalg.LinAlgError:
            weights = np.linalg.lstsq(fitted, cross.T)[0].T
        variances = np.diag(new) - np.einsum("ij,ij->i", weights, cross)
        return cls(weights, variances.clip(0), lambda: root_of_covariance(new - weights @ cross.T))


@dataclass(frozen=True, eq=False)
class Penalty:
    """P. Coefficients are root z + null a, where ‖P b‖ = ‖z‖ and a has a flat prior."""

    matrix: Array

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        is_wide = len(self.matrix) < self.matrix.shape[1]  # then only the full SVD holds the whole null space
        _, values, vectors = interruptibly(lambda P: np.linalg.svd(P, full_matrices=is_wide), self.matrix)
        rank = int((values > values[0] * max(self.matrix.shape) * np.finfo(float).eps).sum())
        return vectors[:rank].T / values[:rank], vectors[rank:].T

    @property
    def root(self) -> Array:
        return self._bases[0]

    @property
    def null(self) -> Array:
        return self._bases[1]


def _square(given: Any, place: str) -> Array:
    K = as_matrix(given.to_numpy() if isinstance(given, pd.DataFrame) else given, place).dense()
    if K.shape[0] != K.shape[1]:
        raise InputError(f"{place} must be square, but its shape is {K.shape}.")
    return K


def factored_covariance(K: Array, place: str) -> Covariance:
    largest = np.abs(K).max()
    gap = np.abs(K - K.T)
    if gap.max() > ASYMMETRY * largest:
        i, j = np.unravel_index(gap.argmax(), K.shape)
        raise InputError(
            f"{place} is not symmetric: entry ({i}, {j}) is {K[i, j]:.6g} and entry ({j}, {i}) is {K[j, i]:.6g}. "
            "Check that rows and columns are in the same order and that both triangles are filled."
        )
    # Scaling to a unit diagonal keeps the small eigenvalues of a matrix whose variances differ by many orders.
    sd = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), largest or 1.0))
    values, vectors = interruptibly(np.linalg.eigh, (K + K.T) / 2 / np.outer(sd, sd))
    negative = np.minimum(values, 0)
    rounding = ROUNDING * np.sqrt(len(K))
    invalid = values[0] < -rounding
    far = np.linalg.norm(negative) > MOST_REPAIR * np.linalg.norm(values) or np.diag(K).min() < -rounding * largest
    if values[-1] <= 0 or (invalid and far):
        raise InputError(
            f"{place} is not a covariance matrix, nor close to one: scaled to a unit diagonal, its eigenvalues run "
            f"from {values[0]:.3g} to {values[-1]:.3g}. Check that it holds covariances and not distances, and "
            "recompute it from complete data."
        )
    if invalid:
        return _nearest_covariance((K + K.T) / 2, place)
    kept = values > values[-1] * len(K) * np.finfo(float).eps
    return Covariance(K, sd[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def _nearest_covariance(K: Array, place: str) -> Covariance:
    """K with its negative eigenvalues set to 0, which is the nearest covariance matrix in the Frobenius norm."""
    values, vectors = interruptibly(np.linalg.eigh, K)
    kept = values > values[-1] * len(K) * np.finfo(float).eps
    root = vectors[:, kept] * np.sqrt(values[kept])
    nearest = root @ root.T
    change = nearest - K
    warn(
        f"{place} has negative eigenvalues, down to {values[0]:.3g}, as an estimate from incomplete data can. The "
        f"nearest valid matrix is used, in which they are 0. That changes it by "
        f"{100 * np.linalg.norm(change) / np.linalg.norm(K):.2g}% of its norm, and no entry by more than "
        f"{np.abs(change).max():.2g}."
    )
    return Covariance(nearest, root)


def _unpadded(label: object) -> str:
    return re.sub(r"(?<![0-9.])0+(?=[0-9])", "", spelling(label))


def label_order(wanted: Any, among: Any, place: str, what: str, codes: Index | None = None) -> Index:
    """Where each wanted label stands among those of `place`, which must have it exactly once.

    `codes` has each row's position among the wanted labels, so that an error can name a row.
    """
    wanted = listed(wanted)
    among = listed(among)
    if repeated := [label for label, count in Counter(map(spelling, among)).items() if count > 1]:
        raise InputError(f"{place} has repeated labels: {listing(repeated)}. Give each {what} once.")
    where = positions(wanted, among)
    as_text = "Read such labels as text, as with dtype=str in pandas, and spell them alike."
    if absent := [label for label, i in zip(wanted, where, strict=True) if i < 0]:
        spelled = {_unpadded(label): label for label in among}
        hint = f"Its labels are {listing(among)}."
        if alike := [spelled[key] for key in map(_unpadded, absent) if key in spelled]:
            hint = f"It has {listing(alike)}, which differ only by leading zeros. {as_text}"
        message = f"{place} lacks the {what} {listing(absent)}. {hint}"
        if codes is None or not len(rows := np.flatnonzero(where[codes] < 0)):
            raise InputError(message)
        raise RowError(
            lambda row: (
                f"{message} The data's first such row is {row(rows[0])}, of {len(rows):,} in all. Add what is "
                "lacking, or drop those rows."
            )
        )
    numbers = {spelling(label) for label in wanted if not isinstance(label, str)}
    padded = (label for label in among if isinstance(label, str) and label.startswith("0") and label not in numbers)
    if twins := [label for label in padded if _unpadded(label) in numbers]:
        warn(
            f"{place} has both {listing(twins)} and {listing(map(_unpadded, twins))}, which differ only by leading "
            f"zeros. The data have numbers, which match the latter. {as_text}"
        )
    return where


def column_covariance(given: Any, columns: list[Any] | None, k: int, place: str) -> KnownCovariance:
    """K for a block's columns: matched by label when both have labels, else taken in order."""
    if isinstance(given, SparsePrecision):
        if (size := given.precision.shape[0]) != k:
            raise InputError(f"{place} is {size} by {size}, but X has {k} columns. They must agree.")
        if given.levels is not None and columns is not None:
            return given.in_order(label_order(columns, given.levels, place, "column"))
    if isinstance(given, KnownCovariance):
        return given
    K = _square(given, place)
    if isinstance(given, pd.DataFrame) and columns is not None and not isinstance(given.columns, pd.RangeIndex):
        rows = given.columns if isinstance(given.index, pd.RangeIndex) else given.index
        K = K[np.ix_(label_order(columns, rows, place, "column"), label_order(columns, given.columns, place, "column"))]
    if len(K) != k:
        raise InputError(f"{place} is {len(K)} by {len(K)}, but X has {k} columns. They must agree.")
    return factored_covariance(K, place)


def _widened(factor: Factor, labels: Any, ordered: bool, place: str) -> tuple[Index, Factor]:
    """The factor with all these labels as its levels, and where each level stands among the labels."""
    seen = label_order(factor.levels, labels, place, "level", factor.codes)
    own = as_factor(labels, place)
    order = np.argsort(own.codes)
    if ordered or own.levels.dtype.kind != factor.levels.dtype.kind:
        order = np.concatenate([seen, order[~np.isin(order, seen)]])
    return order, Factor(np.argsort(order)[seen][factor.codes], own.levels[own.codes[order]])


def level_covariance(given: Any, factor: Factor, ordered: bool, place: str) -> tuple[KnownCovariance, Factor]:
    """K for a factor's levels, and the factor widened to the levels that only K has."""
    if isinstance(given, SparsePrecision) and given.levels is not None:
        order, widened = _widened(factor, given.levels, ordered, place)
        return given.in_order(order), widened
    if isinstance(given, KnownCovariance):
        return given, factor
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{place} must be a data frame labelled by level, so that no order is guessed: "
            "pd.DataFrame(K, index=levels, columns=levels)."
        )
    K = _square(given, place)
    order, widened = _widened(factor, given.index, ordered, place)
    K = K[np.ix_(order, label_order(widened.levels, given.columns, place, "level"))]
    return factored_covariance(K, place), widened


def as_penalty(given: Any, columns: list[Any] | None, k: int, place: str) -> Penalty:
    if isinstance(given, Penalty):
        return given
    matrix = as_matrix(given, place)
    P = matrix.dense()
    if P.shape[1] != k:
        raise InputError(f"{place} has {P.shape[1]} columns, but X has {k}. They must agree.")
    if columns is not None and matrix.labels != list(range(k)):
        P = P[:, label_order(columns, matrix.labels, place, "column")]
    if not P.any():
        raise InputError(f"{place} is all zeros. For coefficients with no penalty, use Fixed(..., prior=Flat()).")
    return Penalty(P)


def saved_covariance(state: Any, place: str) -> KnownCovariance | None:
    """The inverse of a known covariance's `state`."""
    if state.get("precision") is not None:
        return SparsePrecision(state["precision"], None, state["constraints"])
    return None if state.get("covariance") is None else factored_covariance(state["covariance"], place)
