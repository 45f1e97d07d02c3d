"""A known covariance or penalty, checked and turned into a change of basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing
from marginalstan.spec.levels import Factor, as_factor, positions, spelling
from marginalstan.spec.matrix import as_matrix
from marginalstan.spec.priors import Array

ASYMMETRY = 1e-6
"""The largest |K - Kᵀ| that counts as rounding, as a share of K's largest entry."""

ROUNDING = 1e-5
"""Rounding each entry by this share of the largest moves an eigenvalue by about that times √k."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """K, and a root with K = root rootᵀ: coefficients are root z for independent z."""

    matrix: Array
    root: Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """P. Coefficients are root z + null a, where ‖P b‖ = ‖z‖ and a has a flat prior."""

    matrix: Array

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        _, values, vectors = np.linalg.svd(self.matrix, full_matrices=len(self.matrix) < self.matrix.shape[1])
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
    largest, gap = np.abs(K).max(), np.abs(K - K.T)
    if gap.max() > ASYMMETRY * largest:
        i, j = np.unravel_index(gap.argmax(), K.shape)
        raise InputError(
            f"{place} is not symmetric: entry ({i}, {j}) is {K[i, j]:.6g} and entry ({j}, {i}) is {K[j, i]:.6g}. "
            "Check that rows and columns are in the same order and that both triangles are filled."
        )
    # Scaling to a unit diagonal keeps the small eigenvalues of a matrix whose variances differ by many orders.
    sd = np.sqrt(np.where(np.diag(K) > 0, np.diag(K), largest or 1.0))
    values, vectors = np.linalg.eigh((K + K.T) / 2 / np.outer(sd, sd))
    if values[-1] <= 0 or values[0] < -ROUNDING * np.sqrt(len(K)) * 10:
        raise InputError(
            f"{place} is not a covariance matrix: scaled to a unit diagonal, its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}, but none may be clearly negative and one must be positive. "
            "Recompute it from complete data, or keep more digits."
        )
    kept = values > values[-1] * len(K) * np.finfo(float).eps
    return Covariance(K, sd[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def _order(wanted: Any, among: Any, place: str, what: str) -> Any:
    if len({spelling(label) for label in among}) < len(among):
        raise InputError(f"{place} has repeated labels. Give each {what} one row and one column.")
    where = positions(wanted, among)
    if (where < 0).any():
        absent = [label for label, i in zip(wanted, where, strict=True) if i < 0]
        raise InputError(f"{place} lacks the {what} {listing(absent)}. Its labels are {listing(among)}.")
    return where


def column_covariance(given: Any, columns: list[Any] | None, k: int, place: str) -> Covariance:
    """K for a block's columns: matched by label when both have labels, else taken in order."""
    if isinstance(given, Covariance):
        return given
    K = _square(given, place)
    if isinstance(given, pd.DataFrame) and columns is not None and not isinstance(given.columns, pd.RangeIndex):
        rows = given.columns if isinstance(given.index, pd.RangeIndex) else given.index
        K = K[np.ix_(_order(columns, rows, place, "column"), _order(columns, given.columns, place, "column"))]
    if len(K) != k:
        raise InputError(f"{place} is {len(K)} by {len(K)}, but X has {k} columns. They must agree.")
    return factored_covariance(K, place)


def level_covariance(given: Any, factor: Factor, ordered: bool, place: str) -> tuple[Covariance, Factor]:
    """K for a factor's levels, and the factor widened to the levels that only K has."""
    if isinstance(given, Covariance):
        return given, factor
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"{place} must be a data frame labelled by level, so that no order is guessed: "
            "pd.DataFrame(K, index=levels, columns=levels)."
        )
    K = _square(given, place)
    seen = _order(factor.levels, given.index, place, "level")
    listed = as_factor(given.index, place)
    order = np.argsort(listed.codes)
    if ordered or listed.levels.dtype.kind != factor.levels.dtype.kind:
        order = np.concatenate([seen, order[~np.isin(order, seen)]])
    levels = listed.levels[listed.codes[order]]
    K = K[np.ix_(order, _order(levels, given.columns, place, "level"))]
    return factored_covariance(K, place), Factor(np.argsort(order)[seen][factor.codes], levels)


def as_penalty(given: Any, columns: list[Any] | None, k: int, place: str) -> Penalty:
    if isinstance(given, Penalty):
        return given
    matrix = as_matrix(given, place)
    P = matrix.dense()
    if P.shape[1] != k:
        raise InputError(f"{place} has {P.shape[1]} columns, but X has {k}. They must agree.")
    if columns is not None and matrix.labels != list(range(k)):
        P = P[:, _order(columns, matrix.labels, place, "column")]
    if not P.any():
        raise InputError(f"{place} is all zeros. For coefficients with no penalty, use Fixed(..., prior=Flat()).")
    return Penalty(P)
