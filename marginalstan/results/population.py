"""Averages over the rows of a population, in place of the reference grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.errors import MOST_CHOICES, InputError, listing
from marginalstan.io.opening import opened
from marginalstan.io.source import Role
from marginalstan.io.table import complete_rows
from marginalstan.linalg.arrays import Array, Index
from marginalstan.resources import require_memory
from marginalstan.results.reference_grid import Cells, ColumnValues, ReferenceGrid
from marginalstan.spec.levels import Factor, positions, spelling


def _in_fitted_order(factor: Factor, fitted: ColumnValues | None) -> Factor:
    """The same factor, with its fitted levels in their order and any new ones after them."""
    if fitted is None:
        return factor
    places = positions(factor.levels, fitted)
    order = np.argsort(np.where(places < 0, len(fitted), places), kind="stable")
    return Factor(np.argsort(order)[factor.codes], factor.levels[order])


def _read(grid: ReferenceGrid, over: Any, weights: str | None, named: list[str]) -> tuple[dict[str, Factor], Array]:
    """The population's columns that matter, with numbers as factors too, and each row's weight."""
    if not isinstance(weights, str | None):
        raise InputError(f"weights must be the name of a column of over, not {type(weights).__name__}.")
    counts = [] if weights is None else [weights]
    with opened(over, {*grid.levels, *named, *counts}) as source:
        grid.columns([name for name in named if name not in source], "A column that over lacks")
        grid.bring([*named, *grid.at, *(name for name in grid.levels if name in source)])
        in_blocks = [label for X in grid.blocks.values() for label in X.labels]
        held = [name for name in dict.fromkeys([*named, *grid.needed(), *grid.at, *in_blocks]) if name in source]
        if absent := [name for name in grid.needed() if name not in (*held, *named, *grid.at, grid.slope)]:
            raise InputError(f"The population lacks the columns {listing(absent)}. Add them, or set them with at=.")
        numeric = {name for name in held if name in grid.levels and grid.levels[name] is None}
        uses = {name: {Role.NUMBERS if name in numeric else Role.LABELS} for name in held}
        uses |= {name: {Role.TIMES} for name in numeric if grid.formula.is_time(name)}
        for name in counts:
            uses.setdefault(name, set()).add(Role.NUMBERS)
        if not uses:
            choices = listing(grid.levels, MOST_CHOICES)
            raise InputError(f"The population has none of the model's columns, which are {choices}.")
        fitted = {name: levels for name, levels in grid.levels.items() if levels is not None}
        table = complete_rows(source, uses, [], fitted=fitted)
    columns = {}
    for name in held:
        if name in numeric:
            values, codes = np.unique((table.times | table.numbers)[name], return_inverse=True)
            columns[name] = Factor(codes, values)
        else:
            columns[name] = _in_fitted_order(table.factors[name], fitted.get(name))
    weight = np.ones(len(table.rows)) if weights is None else table.numbers[weights]
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise InputError(f"The population's weights, in {weights!r}, must be finite and not negative.")
    return columns, weight


def _chosen_rows(grid: ReferenceGrid, held: Mapping[str, Factor], weight: Array) -> Index:
    """The rows that have some weight, and one of the values that `at` gives for each column that they hold."""
    is_chosen = weight > 0
    if not is_chosen.any():
        raise InputError("The population's weights are all 0.")
    for name in (name for name in grid.at if name in held):
        place = positions(held[name].levels, grid.at[name])[held[name].codes]
        is_chosen &= place >= 0
        if len(lacking := np.setdiff1d(np.arange(len(grid.at[name])), place[is_chosen])):
            raise InputError(
                f"The population holds {name!r}, so that column picks its rows, and none has the value "
                f"{spelling(grid.at[name][lacking[0]])}. To set the column in every row, drop it from the population."
            )
    return np.flatnonzero(is_chosen)


def population_cells(grid: ReferenceGrid, named: list[str], over: Any, weights: str | None) -> Cells:
    """A named column picks its rows if the population holds it, and is otherwise set in all of them."""
    held, weight = _read(grid, over, weights, named)
    rows = _chosen_rows(grid, held, weight)
    given = [*named, *grid.at, *([] if grid.slope is None else [grid.slope])]
    settings = {name: grid.values(name, name in named) for name in given if name not in held}

    # The points are the rows, once for each combination of the values that are set.
    copies = int(np.prod([len(values) for values in settings.values()]))
    count = copies * len(rows)
    width = sum(term.X.shape[1] for term in grid.inputs.terms if term.name not in grid.blocks)
    # The measured peak was 2.2 such arrays.
    require_memory(4 * count * width, f"{count:,} rows of the population", "Merge equal rows, and give their weights.")
    points = {name: Factor(np.tile(own.codes[rows], copies), own.levels) for name, own in held.items()}
    combinations = np.indices([len(values) for values in settings.values()]).reshape(len(settings), copies)
    for j, (name, values) in enumerate(settings.items()):
        points[name] = Factor(np.repeat(combinations[j], len(rows)), values)
    columns = {name: own.levels[own.codes] for name, own in points.items()}

    # The first named column changes fastest, as in the grid.
    cell = np.zeros(count, dtype=np.intp)
    for name in reversed(named):
        cell = pd.factorize(cell * len(points[name].levels) + points[name].codes, sort=True)[0]
    first_points = np.unique(cell, return_index=True)[1]
    labels = {name: columns[name][first_points] for name in named}

    weight = np.tile(weight[rows], copies)
    shares = sparse.csr_array((weight / np.bincount(cell, weight)[cell], (cell, np.arange(count))))
    by_level = {i: grid.by_level(i, columns, shares) for i in grid.terms_by_level()}
    return grid.as_cells(labels, grid.averaged(columns, shares), by_level)
