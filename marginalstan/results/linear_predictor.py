"""The sum of the terms' contributions to some rows, under each draw. Every result that needs X b gets it here."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Grouping
from marginalstan.results.effects import scale_factor
from marginalstan.results.noise import Draws
from marginalstan.results.own_nodes import OwnNode, own_nodes
from marginalstan.spec.levels import canonical, positions
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.structure import Unseen
from marginalstan.spec.terms import NewInput, Term, warn_of_unrelated_levels, warn_that_no_level_is_fitted
from marginalstan.spec.variables import Names


def fitted_input(term: Term) -> NewInput:
    return NewInput(term.X.values, term.groups)


def _at(X: Array, rows: slice | Index) -> Array:
    """Some rows of X. If all are wanted X is not indexed, so that a matrix on disk stays there."""
    return X if isinstance(rows, slice) and rows == slice(None) else X[rows]


def _normals(variable: str, labels: Any, seed: int, total: int, width: int) -> Array:
    """Standard normal values as (draw, label, column).

    Each label has its own random stream, so its values do not depend on which other labels are present.
    """
    normals = np.empty((total, len(labels), width))
    for j, label in enumerate(labels):
        stream = hashlib.sha256(f"{variable}\0{canonical(label)}".encode()).digest()
        rng = np.random.default_rng([seed, *stream[:16]])  # 16 bytes is the size of NumPy's pool of entropy
        normals[:, j] = rng.standard_normal((total, width))
    return normals


def _across_levels(matrix: Any, effects: Array) -> Array:
    """A dense or sparse matrix times the levels of (draw, level, column), as one product."""
    count, levels, width = effects.shape
    product = matrix @ effects.transpose(1, 0, 2).reshape(levels, -1)
    return product.reshape(-1, count, width).transpose(1, 0, 2)


class _Levels:
    """A group term's effects at the levels that the rows have, some of which the fit may not have seen."""

    def __init__(self, term: Term, names: Names, draws: Draws, total: int, given: NewInput) -> None:
        assert term.groups is not None
        assert given.groups is not None
        self._term = term
        self._names = names
        self._draws = draws
        self._given = given
        self.X = given.X
        self.groups = given.groups
        levels = self.groups.levels
        width = len(term.scales)
        where = positions(levels, term.groups.levels)
        self.new = np.flatnonzero(where < 0)
        self.means = np.zeros((total, len(levels), width))
        """(draw, level, column). Those of new levels are conditional on the fitted effects."""
        self.variances = np.ones((total, len(self.new)))
        """The new levels' variances, as multiples of one level's covariance."""
        if len(self.new) < len(levels):
            self.means[:, where >= 0] = self._fitted()[:, where[where >= 0]]
        if not len(self.new):
            return
        self.factor = scale_factor(term, names, draws, total)
        self._is_conditioned = False
        means = np.zeros((total, len(self.new), width))
        variances = np.zeros((total, len(self.new)))
        for node, unseen in self._conditionals():
            self._is_conditioned = True
            means[node.draws] += node.shares[:, None, None] * _across_levels(unseen.weights, self._fitted()[node.draws])
            variances[node.draws] += node.shares[:, None] * unseen.variances
        if self._is_conditioned:
            self.means[:, self.new] = means
            self.variances = variances.clip(0)
        else:
            self._count_as_unrelated(term.groups.levels)

    def _fitted(self) -> Array:
        return self._draws(self._names.value).reshape(len(self.means), -1, self.means.shape[2])

    def _conditionals(self) -> Iterator[tuple[OwnNode, Unseen]]:
        """The distribution of the new levels' effects given the fitted ones, and the draws to which it applies.

        One serves all the draws, unless the term learns parameters. There is none if the term has no such rule.
        """
        for node in own_nodes(self._term, self._names, self._draws):
            unseen = self._term.unseen(self._given, self.new, node.value)
            if unseen is None:
                return
            yield node, unseen

    def _count_as_unrelated(self, fitted_levels: Array) -> None:
        term = self._term
        levels = self.groups.levels
        if term.typical_covariance is not None:
            warn_of_unrelated_levels(term, levels[self.new])
            self.factor = self.factor * np.sqrt(term.typical_covariance.variances.mean())
        if len(self.new) == len(levels):
            warn_that_no_level_is_fitted(term, levels, fitted_levels)

    def spread(self, rows: slice | Index) -> Array:
        """The variance that the new levels add, as (row, draw)."""
        codes = self.groups.codes[rows]
        variance = np.zeros((len(codes), len(self.means)))
        if (is_new := np.isin(codes, self.new)).any():
            unrelated = np.sum((self.factor @ self.X[rows][is_new].T) ** 2, axis=1)
            variance[is_new] = (unrelated * self.variances[:, np.searchsorted(self.new, codes[is_new])]).T
        return variance

    def drawn(self, seed: int) -> Array:
        """The effects with a draw for each new level. If unrelated, that depends on the seed and its label alone."""
        if not len(self.new):
            return self.means
        total, _, width = self.means.shape
        normals = _normals(self._names.value, self.groups.levels[self.new], seed, total, width)
        if self._is_conditioned:
            independent = normals
            normals = np.zeros_like(independent)
            for node, unseen in self._conditionals():
                correlated = _across_levels(unseen.root(), independent[node.draws])
                normals[node.draws] += node.shares[:, None, None] * correlated
        effects = self.means.copy()
        effects[:, self.new] += normals @ self.factor
        return effects

    def part(self, rows: slice | Index) -> Part:
        return Part(Grouping(self.groups.codes[rows], len(self.groups.levels), self.X[rows]).spread())


@dataclass(frozen=True, eq=False)
class _Plain:
    X: Array
    coefficients: Array
    """(column, draw)."""


@dataclass(frozen=True, eq=False)
class _UnseenColumns:
    """Columns of a pooled term that only the new rows have. Their coefficients keep their prior."""

    variable: str
    columns: Matrix
    sd: Array
    """By draw."""

    def spread(self, rows: slice | Index) -> Array:
        X = sparse.csr_array(self.columns.values[rows])
        return np.outer((X * X).sum(axis=1), self.sd**2)

    def draw(self, seed: int) -> Array:
        normals = _normals(self.variable, self.columns.labels, seed, len(self.sd), 1)[:, :, 0]
        return self.columns.values @ normals.T * self.sd


class LinearPredictor:
    """`given` has an input for each term, or None for one that is left out. The results are (row, draw).

    `rows` picks some of the inputs' rows, and `count` says how many that is.
    """

    def __init__(self, model: Inputs, draws: Draws, total: int, given: Sequence[NewInput | None]) -> None:
        self._total = total
        self._plain: list[_Plain] = []
        self._grouped: list[_Levels] = []
        self._unseen: list[_UnseenColumns] = []
        for term, names, own in zip(model.terms, model.names, given, strict=True):
            if own is not None and own.groups is not None:
                self._grouped.append(_Levels(term, names, draws, total, own))
            elif own is not None:
                self._plain.append(_Plain(own.X, draws(names.value).reshape(total, -1).T))
                if own.unseen_columns is not None:
                    sd = scale_factor(term, names, draws, total)[:, 0, 0]
                    self._unseen.append(_UnseenColumns(names.value, own.unseen_columns, sd))

    @property
    def has_new_levels(self) -> bool:
        return bool(self._unseen) or any(len(term.new) for term in self._grouped)

    def _sum(self, rows: slice | Index, count: int, effects: list[Array]) -> Array:
        parts = [Part(_at(term.X, rows)) for term in self._plain] + [term.part(rows) for term in self._grouped]
        if not parts:
            return np.zeros((count, self._total))
        coefficients = [term.coefficients for term in self._plain] + [own.T.reshape(-1, self._total) for own in effects]
        return Columns(parts, count).times(np.vstack(coefficients))

    def mean(self, rows: slice | Index, count: int) -> Array:
        """The linear predictor, with the effects of unseen levels integrated out."""
        return self._sum(rows, count, [term.means for term in self._grouped])

    def spread(self, rows: slice | Index, count: int) -> Array:
        """The variance that unseen levels add to `mean`."""
        terms: list[_Levels | _UnseenColumns] = [*self._grouped, *self._unseen]
        return sum((term.spread(rows) for term in terms), np.zeros((count, self._total)))

    def averages(self, weights: Any, seed: int | None) -> Array:
        """Weighted sums of the rows, as (sum, draw). Unseen levels are drawn jointly, or without a seed are averaged.

        The weights are applied to the columns first, so there is never a number for each row and draw.
        """
        values = np.zeros((weights.shape[0], self._total))
        for plain in self._plain:
            values += (weights @ plain.X) @ plain.coefficients
        for term in self._grouped:
            effects = term.means if seed is None else term.drawn(seed)
            columns = Grouping(term.groups.codes, len(term.groups.levels), term.X).spread()
            values += (weights @ columns) @ effects.T.reshape(-1, self._total)
        if seed is not None:
            for unseen in self._unseen:
                summed = Matrix(weights @ unseen.columns.values, unseen.columns.columns)
                values += replace(unseen, columns=summed).draw(seed)
        return values

    def draw(self, count: int, seed: int) -> Array:
        """The linear predictor of all the rows, with the effects of unseen levels drawn jointly."""
        values = self._sum(slice(None), count, [term.drawn(seed) for term in self._grouped])
        for term in self._unseen:
            values += term.draw(seed)
        return values
