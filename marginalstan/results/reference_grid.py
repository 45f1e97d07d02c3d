"""The reference grid of marginal means: the values at which the predictors stand, and the averages over them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from marginalstan.arguments import one_or_more
from marginalstan.errors import MOST_CHOICES, InputError, listing, nearest
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import summarise
from marginalstan.posterior import Posterior
from marginalstan.resources import require_memory
from marginalstan.results.derivative import difference_quotient
from marginalstan.results.nested_factors import Nesting, find_nesting
from marginalstan.results.new_noise import new_structure
from marginalstan.results.predictors import fitted_columns
from marginalstan.spec.gaps import in_days
from marginalstan.spec.levels import Factor, positions
from marginalstan.spec.matrix import Matrix, as_vector
from marginalstan.spec.terms import NewInput

ColumnNames = str | Sequence[str]
At = Mapping[str, ArrayLike]
ColumnValues = NDArray[Any]
"""A column's levels or numbers."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows of a table of means. The matrices have a row for each."""

    labels: dict[str, ColumnValues]
    matrices: list[Array]
    """What multiplies each term's coefficients."""
    offset: Array
    dropped_lines: Array
    """The columns for the straight lines that the smooths dropped, because other terms already have them."""
    conditioned: dict[int, tuple[NewInput, Any]] = field(default_factory=dict)
    """By position, the terms whose value at a point is a level's effect: the points, and each cell's weights."""


@dataclass(frozen=True, eq=False)
class _Points:
    """Points of the grid, cell by cell."""

    places: dict[str, Index]
    """Each point's place among each column's values."""
    cell: Index
    weight: Array
    """They add up to 1 in each cell."""

    @property
    def weights(self) -> Any:
        """The sparse (cell, point) matrix that averages the points."""
        return sparse.csr_array((self.weight, (self.cell, np.arange(len(self.cell)))))

    def split(self, name: str, allowed: NDArray[np.bool_]) -> "_Points":
        """Each point once for each value that it allows of one more column, with its weight shared equally."""
        point, place = np.nonzero(allowed)
        places = {other: own[point] for other, own in self.places.items()} | {name: place}
        return _Points(places, self.cell[point], self.weight[point] / allowed.sum(axis=1)[point])


def level_position(level: object, levels: ColumnValues, name: str) -> int:
    if (where := int(positions([level], levels)[0])) < 0:
        choices = listing(levels, MOST_CHOICES)
        raise InputError(f"{name!r} has no level {level!r} here.{nearest(level, levels)} It has {choices}.")
    return where


class ReferenceGrid:
    """The values of each predictor, as in emmeans. Start with `cells`, which averages the design over them.

    The design is that of the mean, or of its derivative in the column `slope`, or if `of_sigma` of the log residual sd.
    """

    def __init__(self, posterior: Posterior, at: At | None, slope: str | None = None, of_sigma: bool = False) -> None:
        if (formula := posterior.inputs.formula) is None:
            raise InputError(
                "Marginal means need a model from a formula. For one from arrays, use predict(noise=False)."
            )
        if not isinstance(at, Mapping | None):
            raise InputError(f"at must map columns to their values, as in {{'x': [0, 1]}}, not {at!r}.")
        self.inputs = posterior.inputs
        self.formula = formula.with_every_line()
        self.data = fitted_columns(posterior.inputs)
        self.slope = slope
        self.of_sigma = of_sigma
        terms = {term.name: term for term in self.inputs.terms}
        self.blocks = {name: terms[name].X for name in formula.blocks}
        self.levels = formula.predictors()
        self.levels |= {label: None for X in self.blocks.values() for label in X.labels if label not in self.levels}
        for name, levels in formula.other_columns().items():
            # A known covariance may give a group term more levels than the rows have.
            column = self.data.get(name)
            self.levels.setdefault(name, column.levels if isinstance(column, Factor) else levels)
        if of_sigma:  # a visit may be a number to the mean, and a factor to the sd
            self.levels |= {name: levels for name, levels in formula.sd_columns().items() if levels is not None}
        self.brought: list[str] = []
        """The group terms whose effects are in the means. The others stand at 0."""
        self.at = {
            name: self._chosen(name, (at or {})[name]) for name in self.columns(list(at or ()), "The keys of at")
        }
        self.nesting = self._nesting(self.needed())
        self._follow_chosen_inner_levels()

    def needed(self) -> list[str]:
        """The columns that a row must have."""
        if self.of_sigma:
            return list(self.formula.sd_columns())
        of_groups = [column for name in self.brought for column in sorted(self.formula.columns_of(name))]
        return list(dict.fromkeys([*self.formula.predictors(), *of_groups]))

    def _nesting(self, names: Collection[str]) -> dict[str, Nesting]:
        factors = {name: column for name in names if isinstance(column := self.data.get(name), Factor)}
        groupings = [set(groups) for groups in self.formula.group_terms().values() if set(groups) <= set(names)]
        plain = set(self.formula.predictors())
        terms = self.formula.products(pooled=False) + [groups for groups in groupings if not groups <= plain]
        return find_nesting(factors, terms)

    def bring(self, given: Collection[str]) -> None:
        """Bring the effects of each group term whose grouping columns are all among these."""
        # In year + (1 | year), a year's own effect has no derivative.
        labels = set() if self.of_sigma else set(given) - {self.slope}
        self.brought = [name for name, groups in self.formula.group_terms().items() if set(groups) <= labels]

    def _has_own_term(self, names: set[str], given: Collection[str]) -> bool:
        """Whether each of these columns is in some group term whose columns are all given."""
        whole = [groups for groups in self.formula.group_terms().values() if set(groups) <= set(given)]
        return names <= set().union(*whole)

    def _with_groups(self, named: list[str]) -> list[str]:
        """Bring the group terms that are asked for, and return the columns of the table.

        A class brings the school that holds it, and a column that only occurs as in (1 | a:c) brings its partner.
        """
        groupings = [] if self.of_sigma else sorted(self.formula.group_terms().values(), key=len)
        plain = self.formula.predictors()
        grouping_columns = [name for groups in groupings for name in groups]
        asked = [name for name in (*named, *self.at) if name in grouping_columns and name not in plain]
        given = [*named, *self.at]
        for members in self.formula.memberships():
            lacking = [name for name in members if name not in given]
            if lacking and set(members) & set(asked) and not self._has_own_term(set(members) & set(asked), given):
                raise InputError(
                    f"In mm({', '.join(members)}), a row's mean depends on all its members. Name {listing(lacking)} "
                    "too, or choose levels with at=. For each member's own effect, use groups."
                )
        if asked:
            nesting = self._nesting([*plain, *grouping_columns])
            for name in asked:
                own = [groups for groups in groupings if name in groups]
                partners = () if any(set(groups) <= set(given) for groups in own) else own[0]
                outer = nesting[name].outer if name in nesting else []
                if name in named:
                    named = [*named, *(other for other in partners if other not in named)]
                given += [*partners, *outer]
        # A number on the grid may lie between the levels that it also labels, so it gives the trend alone.
        self.bring([name for name in given if self.levels[name] is not None])
        if asked:
            self.nesting = self._nesting(self.needed())
            self._follow_chosen_inner_levels()
        return self.with_outer(named)

    def columns(self, names: ColumnNames | None, what: str) -> list[str]:
        given = [names] if isinstance(names, str) else names
        if not isinstance(given, Sequence):
            given = []  # `one_or_more` checks any other value
        for name in given:
            if isinstance(name, str) and name not in self.levels:
                choices = listing(self.levels, MOST_CHOICES) or "none"
                raise InputError(
                    f"{what} must be among the model's predictors, which are {choices}, not "
                    f"{name!r}.{nearest(name, self.levels)} Name the column itself."
                )
        return one_or_more(() if names is None else names, what, self.levels)

    def _chosen(self, name: str, given: ArrayLike) -> ColumnValues:
        values = list(given) if np.ndim(given) else [given]  # type: ignore[arg-type]
        if not values:
            raise InputError(f"at[{name!r}] has no values.")
        if (levels := self.levels[name]) is None:
            if self.formula.is_time(name):
                values = list(in_days(values))
            return pd.unique(as_vector(np.array(values, dtype=object), f"at[{name!r}]"))
        return levels[np.unique([level_position(value, levels, name) for value in values])]

    def _follow_chosen_inner_levels(self) -> None:
        """An outer factor keeps only the levels that hold a chosen inner one, unless its own were chosen too."""
        for nesting in reversed(self.nesting.values()):
            if nesting.inner not in self.at:
                continue
            is_chosen = nesting.places(nesting.inner, self.at[nesting.inner]) >= 0
            for name in nesting.outer:
                outer = nesting.occurring[name]
                self.at.setdefault(name, outer.levels[np.unique(outer.codes[is_chosen])])

    def fitted(self, name: str) -> Array | Factor:
        for X in self.blocks.values():
            if name in X.labels:
                return np.asarray(X.values[:, X.labels.index(name)], dtype=float)
        if name not in self.data:
            raise InputError(f"This fit was saved without the column {name!r}. Fit again, or give its value in at=.")
        return self.data[name]

    def values(self, name: str, named: bool) -> ColumnValues:
        """A number stands at its mean, unless it is asked for by name and has just two values."""
        if (chosen := self.at.get(name, self.levels[name])) is not None:
            return chosen
        column = np.asarray(self.fitted(name))
        if named:
            distinct = np.unique(column)
            if len(distinct) == 2:
                return distinct
        return column.mean(keepdims=True)

    def with_outer(self, named: Sequence[str]) -> list[str]:
        """The columns, with each nested factor followed by the factors that hold it, unless they are named too."""
        columns = []
        for name in named:
            outer = self.nesting[name].outer if name in self.nesting else []
            added = [other for other in outer if other not in named and other not in columns]
            columns += [name, *sorted(added, key=self._depth, reverse=True)]
        return columns

    def _depth(self, name: str) -> int:
        return len(self.nesting[name].outer) if name in self.nesting else 0

    def _allowed(self, points: _Points, values: Mapping[str, ColumnValues], name: str) -> NDArray[np.bool_]:
        """(point, value): whether the point goes with that value of one more column."""
        shape = (len(points.cell), len(values[name]))
        columns = [*points.places, name]
        count = shape[0] * shape[1]
        # The measured peak was 3.5 numbers for each combination and column.
        require_memory(
            4 * count * len(columns), f"{count:,} combinations of {listing(columns)}", "Choose levels with at=."
        )
        return self.nesting[name].allowed(values, points.places) if name in self.nesting else np.ones(shape, dtype=bool)

    def _combinations(self, values: Mapping[str, ColumnValues], named: list[str]) -> _Points:
        """A cell for each combination that the nesting allows, with the first column changing fastest."""
        points = _Points({}, np.zeros(1, dtype=np.intp), np.ones(1))
        for name in sorted(named, key=self._depth):
            points = points.split(name, self._allowed(points, values, name))
            if not len(points.cell):
                raise InputError(
                    f"{name!r} is nested in {listing(self.nesting[name].outer)}, and none of its chosen levels occurs "
                    "with theirs. Choose other levels with at=."
                )
        order = np.lexsort([points.cell, *(points.places[name] for name in named)])
        return _Points({name: points.places[name][order] for name in named}, np.arange(len(order)), np.ones(len(order)))

    def _differenced(self, columns: Mapping[str, ColumnValues], weights: Any) -> tuple[Mapping[str, ColumnValues], Any]:
        if self.slope is None:
            return columns, weights
        return difference_quotient(columns, weights, self.slope, np.asarray(self.fitted(self.slope)))

    def _sd_matrix(self, columns: Mapping[str, ColumnValues], count: int) -> Array:
        """What multiplies `b_sigma` at these rows."""
        fitted = self.inputs.noise.structure
        if fitted is None or fitted.sigma is None:
            return np.zeros((count, 0))
        new = new_structure(fitted, self.formula.new_residuals(pd.DataFrame(columns, range(count))), count)
        assert new is not None
        assert new.sigma is not None
        return new.sigma.X.values

    def averaged(self, columns: Mapping[str, ColumnValues], weights: Any) -> list[Array]:
        """Each term's columns and then the offset, averaged over these points by the (cell, point) weights."""
        if self.of_sigma:
            return [weights @ self._sd_matrix(columns, weights.shape[1])]
        total = weights.sum(axis=1) if self.slope is None else np.zeros(weights.shape[0])
        columns, weights = self._differenced(columns, weights)
        matrices = self._matrices(columns, weights.shape[1])
        if self.slope is not None:
            # Subtracting first leaves an exact 0 in each column that does not change, which the sum would not.
            half = weights.shape[1] // 2
            matrices = [np.vstack([X[:half] - X[half:], np.zeros_like(X[half:])]) for X in matrices]
        matrices = [weights @ X for X in matrices]
        for i, term in enumerate(self.inputs.terms):
            if term.name in self.blocks:
                matrices[i] = np.outer(total, self._block_means[term.name])
                for j, label in enumerate(term.X.labels):
                    if label in columns:
                        matrices[i][:, j] = weights @ columns[label].astype(float)
        return matrices

    @cached_property
    def _block_means(self) -> dict[str, Array]:
        return {name: summarise(X.values).mean for name, X in self.blocks.items()}

    def terms_by_level(self) -> list[int]:
        """The positions of the terms that add a level's effect to a point, which may be a level that is new."""
        if self.of_sigma:
            return []
        return [
            i
            for i, term in enumerate(self.inputs.terms)
            if (term.name in self.brought if term.is_group_effect else term.groups is not None)
            and (self.slope is None or self.slope in self.formula.columns_of(term.name))
        ]

    def by_level(self, position: int, columns: Mapping[str, ColumnValues], weights: Any) -> tuple[NewInput, Any]:
        """One such term's input at these points, and their weights."""
        term = self.inputs.terms[position]
        if self.slope is not None and not term.is_group_effect:
            raise InputError(
                f"{term.name!r} has an effect for each value of {self.slope!r}, and no formula for its derivative. "
                f"Take the change between two values, with contrasts and at={{{self.slope!r}: [0, 1]}}."
            )
        columns, weights = self._differenced(columns, weights)
        rows = pd.DataFrame(columns, range(weights.shape[1]))
        new = self.formula.new_rows(rows, groups=[term.name], blocks=False)
        return term.new_input(new.inputs[position]), weights

    def as_cells(
        self, labels: dict[str, ColumnValues], matrices: list[Array], conditioned: dict[int, tuple[NewInput, Any]]
    ) -> Cells:
        """From the matrices that `averaged` gives."""
        if self.of_sigma:
            count = len(matrices[0])
            return Cells(labels, matrices, np.zeros(count), np.zeros((count, 0)))
        kept = [
            X if term.kept_columns is None else X[:, term.kept_columns]
            for term, X in zip(self.inputs.terms, matrices, strict=False)
        ]
        return Cells(labels, kept, matrices[-1][:, 0], self._dropped_lines(matrices), conditioned)

    def _matrices(self, columns: Mapping[str, ColumnValues], count: int) -> list[Array]:
        """Each term's columns at these rows, with every line of a smooth, and then the offset."""
        new = self.formula.new_rows(pd.DataFrame(columns, range(count)), groups=False, blocks=False)
        offset = np.zeros(count) if new.offset is None else new.offset
        matrices = []
        for term, given in zip(self.inputs.terms, new.inputs, strict=True):
            if given is None or term.groups is not None:
                matrices.append(np.zeros((count, 0)))
            else:
                matrices.append(given.dense() if isinstance(given, Matrix) else dense(term.new_input(given).X))
        return [*matrices, offset[:, None]]

    def _points(
        self, values: Mapping[str, ColumnValues], cells: _Points, over: set[str]
    ) -> tuple[_Points, dict[str, ColumnValues]]:
        """Each cell's points, and their columns. A column that is neither named nor in `over` has its first value."""
        points = cells
        for name in sorted(sorted(over), key=self._depth):
            allowed = self._allowed(points, values, name)
            # Outer levels that hold no inner one are an empty cell. It keeps its weight, and is found inestimable.
            allowed[~allowed.any(axis=1)] = True
            points = points.split(name, allowed)
        first = np.zeros(len(points.cell), dtype=np.intp)
        columns = {name: own[points.places.get(name, first)] for name, own in values.items()}
        return points, columns

    def _averaged(self, values: Mapping[str, ColumnValues], cells: _Points, over: set[str]) -> list[Array]:
        """The matrices' averages in each cell."""
        points, columns = self._points(values, cells, over)
        return self.averaged(columns, points.weights)

    def _conditioned(
        self, values: Mapping[str, ColumnValues], cells: _Points, linked: list[set[str]]
    ) -> dict[int, tuple[NewInput, Any]]:
        found = {}
        for i in self.terms_by_level():
            own = self.formula.columns_of(self.inputs.terms[i].name)
            points, columns = self._points(values, cells, set().union(*(over for over in linked if over & own)))
            found[i] = self.by_level(i, columns, points.weights)
        return found

    def _linked(self, averaged: set[str]) -> list[set[str]]:
        """The columns in sets, such that no term and no nesting joins two sets."""
        nests = [{nesting.inner, *nesting.outer} for nesting in self.nesting.values()]
        linked: list[set[str]] = []
        products = [set(self.needed())] if self.of_sigma else self.formula.products()
        for columns in [*products, *nests, *({name} for name in sorted(averaged))]:
            if together := averaged & columns:
                touching = [other for other in linked if other & together]
                linked = [other for other in linked if other not in touching] + [together.union(*touching)]
        return linked

    def _dropped_lines(self, matrices: list[Array]) -> Array:
        lines = [np.zeros((len(matrices[0]), 0))]
        for term, X in zip(self.inputs.terms, matrices, strict=False):
            if term.kept_columns is not None:
                lines.append(X[:, ~term.kept_columns])
        return np.hstack(lines)

    def fitted_dropped_lines(self) -> Array:
        """The fitted rows of the lines that the smooths have left to other terms."""
        columns = {name: own.levels[own.codes] if isinstance(own, Factor) else own for name, own in self.data.items()}
        return self._dropped_lines(self._matrices(columns, len(self.inputs.y)))

    def cells(self, named: list[str]) -> Cells:
        """Each combination of the named columns, averaged over the others.

        Predictors that share no term are averaged one set at a time, so the whole grid is never formed.
        """
        named = self._with_groups(named)
        columns = [*self.needed(), *self.at, *named, *([] if self.slope is None else [self.slope])]
        values = {name: self.values(name, name in named) for name in columns}
        cells = self._combinations(values, named)
        labels = {name: values[name][cells.places[name]] for name in named}

        varying = {name for name in values if len(values[name]) > 1}
        outer = {name for nesting in self.nesting.values() for name in nesting.outer}
        # The sets share no term, so their effects add. Start with every other column at its first value, and add the
        # change from averaging over each set.
        first = self._averaged(values, cells, set())
        matrices = first
        linked = self._linked((varying | outer) - set(named))
        for over in linked:
            moved = self._averaged(values, cells, over)
            matrices = [total + (other - base) for total, other, base in zip(matrices, moved, first, strict=True)]
        return self.as_cells(labels, matrices, self._conditioned(values, cells, linked))
