"""Plots in rows and columns, whose effects follow an AR(1) process in each direction."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse

from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array, Index
from marginalstan.spec.alignment import first_labelled, index_of
from marginalstan.spec.levels import Factor, as_factor, crossed_spelling, positions
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import Interval, State, Values
from marginalstan.spec.priors import Prior, Scale
from marginalstan.spec.row_error import RowError
from marginalstan.spec.sites import as_coordinates, column_names, distinct_points, new_coordinates, point_labels
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.structure import Unseen, root_of_covariance
from marginalstan.spec.terms import Grouped, MatrixLike, NewInput, Term

MOST_CELLS_PER_PLOT = 20
"""Positions that fill less of their rectangle than one cell in this many are refused, as coordinates and not a grid.
Every cell is an effect, and n scattered points make n² cells. It is our convention, which changes no fit."""


@dataclass(frozen=True, eq=False)
class _Lines:
    """The distinct rows of every trial, or its distinct columns, in order. Those of a trial are an AR(1) series."""

    places: Array
    """Each line's trial and position."""
    of_cell: Index

    @cached_property
    def gaps(self) -> Index:
        """From the line before, or 0 for the first line of a trial."""
        steps = np.diff(self.places, axis=0)
        return np.append(0, np.where(steps[:, 0] == 0, steps[:, 1], 0)).astype(np.intp)

    @property
    def has_band(self) -> NDArray[np.bool_]:
        """Which of the `precision_bands` are within a trial."""
        has_before = self.gaps > 0
        return np.column_stack([has_before, np.ones_like(has_before), np.append(has_before[1:], False)])

    @cached_property
    def rank_in_trial(self) -> Index:
        trials = self.places[:, 0]
        return np.arange(len(trials)) - np.searchsorted(trials, trials)

    def correlations(self, rho: float) -> Array:
        return _correlations(self.places, self.places, rho)

    def root(self, rho: float) -> Array:
        """The Cholesky factor of their correlations."""
        innovation_sds = np.sqrt(1 - np.where(self.gaps > 0, rho**self.gaps, 0.0) ** 2)
        return np.tril(self.correlations(rho)) * innovation_sds

    def correlated(self, table: Array, rho: float) -> Array:
        """Their correlation matrix times a table that has a row for each line."""
        return np.asarray(linalg.solve_banded((1, 1), self.precision_bands(rho).T, table, check_finite=False))

    def precision_bands(self, rho: float) -> Array:
        """The inverse of their correlations, as (line, 3): its entries with the line before, itself and the next."""
        before = np.where(self.gaps > 0, rho**self.gaps, 0.0)
        after = np.append(before[1:], 0.0)
        diagonal = 1 / (1 - before**2) + after**2 / (1 - after**2)
        return np.column_stack([-before / (1 - before**2), diagonal, -after / (1 - after**2)])

    def kriging(self, new: Array, rho: float) -> tuple[Array, Array]:
        """For new (trial, position) pairs: their correlations with the lines, and their regression on the lines."""
        cross = _correlations(new, self.places, rho)
        before, diagonal, after = self.precision_bands(rho).T
        return cross, np.roll(cross, 1, axis=1) * before + cross * diagonal + np.roll(cross, -1, axis=1) * after


def _correlations(one: Array, other: Array, rho: float) -> Array:
    """Between two sets of (trial, position) pairs."""
    lags = np.abs(one[:, 1, None] - other[:, 1])
    return np.where(one[:, 0, None] == other[:, 0], rho**lags, 0.0)


def _require_whole(plots: Array, owner: str) -> None:
    has_fraction = (plots != plots.round()).any(axis=1)
    if has_fraction.any():
        i = int(has_fraction.argmax())
        raise RowError(
            lambda place: (
                f"{owner} needs whole numbers for rows and columns, but {place(i)} has {plots[i, 0]:g} and "
                f"{plots[i, 1]:g}. Number them 1, 2, 3, ..., or for coordinates use gp(x, y)."
            )
        )


def _require_distinct(plots: Array, owner: str) -> None:
    """`plots` has each one's trial, row and column."""
    codes = distinct_points(plots)[1]
    repeats = np.flatnonzero(pd.Index(codes).duplicated())
    if len(repeats):
        second = int(repeats[0])
        first = int(np.argmax(codes == codes[second]))
        raise RowError(
            lambda place: (
                f"{owner} has two plots in one place: {place(first)} and {place(second)} are both at "
                f"({plots[second, 1]:g}, {plots[second, 2]:g}). Correct their positions or, if they are in different "
                "trials or years, write grid(row, col | trial)."
            )
        )


def _rectangles(plots: Array, owner: str) -> tuple[Array, Index]:
    """Every crossing of a trial's rows with its columns, as (trial, row, column), and the cell of each plot.

    Cells with no plot are kept, because only a whole rectangle has a sparse precision.
    """
    rows = pd.DataFrame(distinct_points(plots[:, [0, 1]])[0], columns=["trial", "row"])
    columns = pd.DataFrame(distinct_points(plots[:, [0, 2]])[0], columns=["trial", "column"])
    count = int((rows["trial"].value_counts() * columns["trial"].value_counts()).sum())
    if count > MOST_CELLS_PER_PLOT * len(plots):
        raise InputError(
            f"The {len(plots):,} plots of {owner} lie scattered over {count:,} crossings of a row and a column, so "
            "they are not a grid. Number the rows and columns within each trial, or for coordinates use gp(x, y)."
        )
    cells, codes = distinct_points(np.vstack([plots, rows.merge(columns).to_numpy()]))
    return cells, codes[: len(plots)]


def _cell_labels(cells: Array, trials: Any) -> Any:
    """'row:column', or 'trial:row:column'."""
    labels = point_labels(cells[:, 1:])
    if trials is None:
        return labels
    prefixes = np.array([f"{crossed_spelling(trial)}:" for trial in trials], dtype=object)
    return prefixes[cells[:, 0].astype(np.intp)] + labels


class Grid(Grouped):
    """A field's pattern: two plots correlate by ρ₁^|Δrow| ρ₂^|Δcolumn|. It is `grid(row, col | trial)` in a formula.

    Parameters
    ----------
    name : str
        The effects are the variable `name`, their sd is `sd_<name>`, and the two correlations are `rho_<name>`.
    plots : array_like or DataFrame
        Each plot's row and column, as two columns of whole numbers. The field may have gaps.
    trials : array_like, optional
        Each plot's trial. Trials are independent, and share the sd and the correlations.
    scale : prior or float, optional
        The prior on the sd, or the number at which it is fixed.
    rho : Uniform, Normal or pair of floats, optional
        The prior on each correlation, by default uniform on (-1, 1), or the numbers at which they are fixed.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> plots = np.indices((6, 5)).reshape(2, -1).T
    >>> y = np.sin(plots[:, 0]) + np.random.default_rng(0).normal(0, 0.3, 30)
    >>> ms.Model(y, [ms.Grid("field", plots, rho=[0.5, 0.9])]).fit().mean("field").shape
    (30,)
    """

    has_triangular_stan_root = True
    cells: Array
    """The trial's number, the row and the column of each level."""
    trials: Any
    """Their labels, or None if there is one field."""
    coordinate_names: Any

    def __init__(
        self,
        name: str,
        plots: MatrixLike,
        trials: ArrayLike | pd.Series | Factor | None = None,
        scale: Scale | None = None,
        rho: Prior | ArrayLike | None = None,
    ) -> None:
        owner = f"Grid({name!r})"
        coordinates = as_coordinates(plots, f"The plots of {owner}", (2,))
        _require_whole(coordinates.values, owner)
        factor = None if trials is None else as_factor(trials, f"The trial of {owner}")
        located = _with_trials(coordinates.values, None if factor is None else factor.codes, owner)
        _require_distinct(located, owner)
        cells, codes = _rectangles(located, owner)
        labels = None if factor is None else factor.levels
        super().__init__(name, Factor(codes, _cell_labels(cells, labels)), scale=scale)
        self._set(_index=index_of(first_labelled(owner, plots=plots, trials=trials)))
        self._locate(cells, labels, column_names(coordinates), rho)
        for direction, lines in zip(("rows", "columns"), self._lines, strict=True):
            if (step := np.gcd.reduce(lines.gaps)) > 1:
                warn(
                    f"The {direction} of {owner} are numbered in steps of {step}, so neighbours correlate by rho to "
                    f"the power {step}. For rho to be the neighbours' correlation, number them 1, 2, 3, ..."
                )

    def _locate(self, cells: Array, trials: Any, names: Any, rho: object = None) -> None:
        self._set(cells=cells, trials=trials, coordinate_names=names)
        self._declare(Interval("rho", -1, 1, ("row", "col")), rho)

    @classmethod
    def from_formula(cls, name: str, columns: Array, groups: Factor | None) -> Term:
        return cls(name, columns, groups)

    def state(self) -> State:
        return {"cells": self.cells, "trials": self.trials, "coordinate_names": self.coordinate_names}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        cls._locate(term, state["cells"], state["trials"], state["coordinate_names"])
        return term

    @property
    def note(self) -> str:
        trials = "" if self.trials is None else f" in {len(self.trials):,} trials"
        return f"{len(self.cells):,} cells{trials}, AR(1) by AR(1)"

    @cached_property
    def _lines(self) -> tuple[_Lines, _Lines]:
        """The rows and the columns."""
        return _Lines(*distinct_points(self.cells[:, [0, 1]])), _Lines(*distinct_points(self.cells[:, [0, 2]]))

    @cached_property
    def _pattern(self) -> tuple[sparse.csr_array, Index, Index]:
        """The precision's entries, and where the two factors of each are among the flattened `precision_bands`."""
        rows, columns = self._lines
        count = len(self.cells)
        # Cells are sorted by trial, row and column, so the cell in the next row is one row's length further on.
        row_length = np.bincount(rows.of_cell)[rows.of_cell]
        steps = np.array([-1, 0, 1])
        neighbours = np.arange(count)[:, None, None] + row_length[:, None, None] * steps[:, None] + steps
        in_rows = rows.has_band[rows.of_cell]
        in_columns = columns.has_band[columns.of_cell]
        cell, row_band, column_band = np.nonzero(in_rows[:, :, None] & in_columns[:, None, :])
        entries = (np.ones(len(cell)), (cell, neighbours[cell, row_band, column_band]))
        pattern = sparse.csr_array(entries, shape=(count, count))
        bands = len(steps)
        return pattern, bands * rows.of_cell[cell] + row_band, bands * columns.of_cell[cell] + column_band

    def precision(self, value: Mapping[str, Array]) -> sparse.csr_array:
        """In each trial, the Kronecker product of the rows' precision and the columns'. Its pattern never changes."""
        pattern, in_rows, in_columns = self._pattern
        rows, columns = self._lines
        of_rows = rows.precision_bands(value["rho"][0]).ravel()
        of_columns = columns.precision_bands(value["rho"][1]).ravel()
        entries = of_rows[in_rows] * of_columns[in_columns]
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

    def _kronecker(self, matrix_of: Callable[[_Lines, float], Array], values: Values) -> Array:
        """At each node and in each trial, the Kronecker product of a matrix for the rows and one for the columns."""
        factors = []
        for lines, rho in zip(self._lines, values["rho"].T, strict=True):
            of_lines = np.array([matrix_of(lines, one) for one in rho])
            factors.append(of_lines.take(lines.of_cell, axis=1).take(lines.of_cell, axis=2))
        return factors[0] * factors[1]

    def kernel(self, values: Values) -> Array:
        return self._kronecker(_Lines.correlations, values)

    def root(self, values: Values) -> Array:
        return self._kronecker(_Lines.root, values)

    def variances_and_product(self, value: Mapping[str, Array], vector: Array) -> tuple[Array, Array]:
        rows, columns = self._lines
        # Trials have no line in common, so they can lie side by side in one table that is as wide as the widest.
        product = vector
        for lines, across, rho in ((rows, columns, value["rho"][0]), (columns, rows, value["rho"][1])):
            place = across.rank_in_trial[across.of_cell]
            table = np.zeros((len(lines.places), place.max() + 1))
            table[lines.of_cell, place] = product
            product = lines.correlated(table, rho)[lines.of_cell, place]
        return np.ones(len(vector)), product

    def _stan_function(self, name: str, comment: str, of_series: str) -> StanFunction:
        """In each trial, the Kronecker product of a matrix for the rows and one for the columns.

        `of_series` is the Stan expression for either matrix, with a place for the Cholesky factor of its correlations.
        """
        of_rows = of_series.format("series_root_(rho[1], row_gaps)")
        of_columns = of_series.format("series_root_(rho[2], column_gaps)")
        text = f"""
        // The Cholesky factor of AR(1) correlations. A gap of 0 starts a new series.
        matrix series_root_(real rho, array[] int gaps) {{
          int count = size(gaps);
          matrix[count, count] root = identity_matrix(count);
          for (i in 2:count) {{
            if (gaps[i] > 0) {{
              real carried = pow(rho, gaps[i]);
              root[i] = carried * root[i - 1];
              root[i, i] = sqrt(1 - square(carried));
            }}
          }}
          return root;
        }}
        // In each trial, the Kronecker product of {comment}
        matrix {name}(vector rho, array[] int row_gaps, array[] int column_gaps,
            array[] int row_of, array[] int column_of) {{
          matrix[size(row_gaps), size(row_gaps)] of_rows = {of_rows};
          matrix[size(column_gaps), size(column_gaps)] of_columns = {of_columns};
          return of_rows[row_of, row_of] .* of_columns[column_of, column_of];
        }}
        """
        rows, columns = self._lines
        data = {
            "row_gaps": rows.gaps,
            "column_gaps": columns.gaps,
            "row_of": rows.of_cell + 1,
            "column_of": columns.of_cell + 1,
        }
        return StanFunction(name, text, data)

    def stan_root(self) -> StanFunction:
        return self._stan_function("grid_root_", "the rows' factor and the columns'", "{}")

    def stan_kernel(self) -> StanFunction:
        return self._stan_function("grid_kernel_", "the rows' correlations and the columns'", "tcrossprod({})")

    def new_input(self, given: Any) -> NewInput:
        """From the plots, or from the pair (trials, plots) if the term has trials."""
        codes = None
        labels = None
        if self.trials is not None:
            if not (isinstance(given, tuple) and len(given) == 2):
                raise InputError(f"{self!r} has trials, so its new input is the pair (trials, plots).")
            factor = as_factor(given[0], f"The new trial of {self!r}")
            given = given[1]
            # Fitted trials keep their numbers, and new ones follow them.
            numbers = positions(factor.levels, self.trials)
            is_new = numbers < 0
            numbers[is_new] = len(self.trials) + np.arange(is_new.sum())
            labels = [*self.trials, *factor.levels[is_new]]
            codes = numbers[factor.codes]
        plots = new_coordinates(given, f"The new plots of {self!r}", self.coordinate_names)
        _require_whole(plots, repr(self))
        cells, of_plot = distinct_points(_with_trials(plots, codes, repr(self)))
        return NewInput(np.ones((len(plots), 1)), Factor(of_plot, _cell_labels(cells, labels)), cells)

    def unseen(self, new: NewInput, levels: Index, value: Mapping[str, Array]) -> Unseen:
        """The fitted cells are whole rectangles, so kriging on them is the product of kriging in each direction."""
        rows, columns = self._lines
        row_rho, column_rho = value["rho"]
        new_rows = new.places[levels][:, [0, 1]]
        new_columns = new.places[levels][:, [0, 2]]
        row_cross, row_weights = rows.kriging(new_rows, row_rho)
        column_cross, column_weights = columns.kriging(new_columns, column_rho)
        weights = row_weights[:, rows.of_cell] * column_weights[:, columns.of_cell]
        variances = 1 - np.sum(row_weights * row_cross, axis=1) * np.sum(column_weights * column_cross, axis=1)

        def root() -> Array:
            prior = _correlations(new_rows, new_rows, row_rho) * _correlations(new_columns, new_columns, column_rho)
            explained = (row_weights @ row_cross.T) * (column_weights @ column_cross.T)
            return root_of_covariance(prior - explained)

        return Unseen(weights, variances.clip(0), root)


def _with_trials(plots: Array, trials: Index | None, owner: str) -> Array:
    """The trial's number as a first column."""
    if trials is not None and len(trials) != len(plots):
        raise InputError(f"{owner} has {len(plots):,} plots, but {len(trials):,} labels of trials.")
    return np.column_stack([np.zeros(len(plots)) if trials is None else trials, plots])
