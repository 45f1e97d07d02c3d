"""Estimated marginal means, their contrasts and their slopes, as R's emmeans defines them.

The grid or a population gives a matrix of rows. `estimates` multiplies it by the draws, and `tabulated` makes a table.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from marginalstan.arguments import fraction, switch
from marginalstan.errors import InputError, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.estimability import unpenalised_null_space, unpenalised_rows
from marginalstan.resources import require_memory
from marginalstan.results import templated
from marginalstan.results.families import changes_rows
from marginalstan.results.groups import by_draw
from marginalstan.results.linear_predictor import LinearPredictor
from marginalstan.results.noise import row_noise
from marginalstan.results.population import population_cells
from marginalstan.results.reference_grid import At, Cells, ColumnNames, ColumnValues, ReferenceGrid, level_position
from marginalstan.results.summary import interval_table
from marginalstan.spec.levels import spelling
from marginalstan.spec.terms import NewInput
from marginalstan.spec.variables import unused

STATISTICS = ("mean", "sd", "lower", "upper", "contrast", "p_positive")
Answer: TypeAlias = pd.DataFrame | xr.DataArray


@dataclass(frozen=True, eq=False)
class Estimates:
    """Linear functions of the coefficients. Each array has a last axis for them."""

    mean: Array
    draws: Array
    outside: Array
    """The part that lies outside the span of the fitted rows, and so is left to the priors."""
    rounding: Array
    """How long rounding alone may make that part."""

    def differences(self, later: list[int], earlier: list[int]) -> "Estimates":
        mean, draws, outside = (v[..., later] - v[..., earlier] for v in (self.mean, self.draws, self.outside))
        return Estimates(mean, draws, outside, self.rounding[later] + self.rounding[earlier])


@dataclass(frozen=True, eq=False)
class Query:
    """What `means`, `contrasts` and `slopes` all take."""

    by: ColumnNames | None
    at: At | None
    prob: float
    draws: bool
    over: Any
    weights: str | None

    def __post_init__(self) -> None:
        fraction(self.prob, "prob")
        switch(self.draws, "draws")
        if self.weights is not None and self.over is None:
            raise InputError("weights names a column of a population, so it needs that population in over=.")

    def columns(self, grid: ReferenceGrid, names: ColumnNames | None, what: str) -> list[str]:
        """A population may also be split by columns that the model lacks."""
        listed = [names] if isinstance(names, str) else names
        if self.over is not None and isinstance(listed, list | tuple) and all(isinstance(one, str) for one in listed):
            return list(listed)
        return grid.columns(names, what)

    def cells(self, grid: ReferenceGrid, named: list[str]) -> Cells:
        if len(set(named)) < len(named):
            raise InputError(f"A column is named twice among {listing(named)}. Name each once.")
        return grid.cells(named) if self.over is None else population_cells(grid, named, self.over, self.weights)

    def answer(
        self, result: Result, labels: Mapping[str, ColumnValues], values: Estimates, signs: bool = False
    ) -> Answer:
        if self.over is not None:
            templated.refuse_box_cox(result, "an average over a population")
        return _labelled_draws(result, labels, values) if self.draws else tabulated(labels, values, self.prob, signs)


def term_alone(result: Result, position: int, points: NewInput) -> LinearPredictor:
    inputs = result.posterior.inputs
    templated.require_known_scales(result, position, points)
    given = [points if i == position else None for i in range(len(inputs.terms))]
    return LinearPredictor(inputs, result.draws_of, math.prod(result.shape), given)


def _residual_sds(result: Result, cells: Cells) -> Estimates:
    """The cells average the log sd, so each is a geometric mean, for a row of weight 1."""
    if result.report.ready != "censored" and changes_rows(result):
        templated.require_unchanged(result, "The residual sd")
    noise = row_noise(result.posterior.inputs.noise, result.draws_of)
    count = len(cells.offset)
    sds = noise.sigma[:, None] * np.exp(noise.b_sigma @ cells.matrices[0].T)
    draws = np.broadcast_to(sds, (math.prod(result.shape), count))
    return Estimates(draws.mean(axis=0), draws, np.zeros((0, count)), np.zeros(count))


def estimates(result: Result, grid: ReferenceGrid, cells: Cells) -> Estimates:
    """The marginal mean of each cell: its posterior mean, its draws, and whether the data can estimate it."""
    if grid.of_sigma:
        return _residual_sds(result, cells)
    inputs = result.posterior.inputs
    design = result.posterior.design
    total = math.prod(result.shape)
    mean = cells.offset
    # The measured peak was 2.1 such arrays.
    require_memory(4 * total * len(mean), f"{total:,} draws of {len(mean):,} means", "Choose levels with at=.")
    count = len(mean)

    def exact_means(name: str) -> Array:
        return np.asarray(result.moments(name)[0])[None, None]

    given = [NewInput(X) if X.shape[1] else None for X in cells.matrices]
    draws = mean + LinearPredictor(inputs, result.draws_of, total, given).mean(slice(None), count).T
    mean = mean + LinearPredictor(inputs, exact_means, 1, given).mean(slice(None), count)[:, 0]
    mean_of_draws = draws.mean(axis=0)
    has_new_levels = False
    for position, (points, weights) in cells.conditioned.items():
        predictor = term_alone(result, position, points)
        draws += predictor.averages(weights, result.report.seed).T
        mean_of_draws += predictor.averages(weights, None).mean(axis=1)
        has_new_levels |= predictor.has_new_levels
        if not has_new_levels:
            alone = [points if i == position else None for i in range(len(given))]
            mean += LinearPredictor(inputs, exact_means, 1, alone).averages(weights, None)[:, 0]
    # A new level's effect needs the draws. All the terms then use them, so that their errors cancel as the terms do.
    if has_new_levels:
        mean = mean_of_draws
    null = unpenalised_null_space(design, grid.fitted_dropped_lines() if cells.dropped_lines.size else None)
    functions = np.hstack([unpenalised_rows(design, inputs.terms, cells.matrices), cells.dropped_lines])
    mean, draws = templated.on_the_outcomes_scale(result, mean, draws)
    return Estimates(mean, draws, *null.outside(functions))


def inestimable(labels: Mapping[str, ColumnValues], values: Estimates) -> NDArray[np.bool_]:
    """Which of the values the data cannot estimate. A warning names them."""
    unknown = np.linalg.norm(values.outside, axis=0) > values.rounding
    if unknown.any():
        rows = (
            ", ".join(f"{name}={spelling(own[i])}" for name, own in labels.items()) or "the grand mean"
            for i in np.flatnonzero(unknown)
        )
        warn(
            f"The data cannot estimate {listing(rows)}, which are NaN: they involve an empty cell or collinear "
            "columns, and would only repeat the prior. Drop the interaction or a redundant term, or choose levels "
            "with at=."
        )
    return unknown


def tabulated(labels: Mapping[str, ColumnValues], values: Estimates, prob: float, signs: bool = False) -> pd.DataFrame:
    """The user's table. With `signs` it has `p_positive` too. What the data cannot estimate is NaN."""
    table = interval_table(values.draws, prob).assign(mean=values.mean)
    if signs:
        table["p_positive"] = (values.draws > 0).mean(axis=0)
    table.loc[inestimable(labels, values)] = np.nan
    return pd.concat([pd.DataFrame(labels, table.index), table], axis=1)


def _labelled_draws(result: Result, labels: Mapping[str, ColumnValues], values: Estimates) -> xr.DataArray:
    """As (chain, draw, row). The table's labels index the rows, so that `sel` takes them."""
    draws = np.where(inestimable(labels, values), np.nan, values.draws).reshape(*result.shape, -1)
    array = by_draw(draws, {"row": np.arange(draws.shape[2])}).drop_vars("row")
    coords = {unused(name, ("chain", "draw", "row")): ("row", own) for name, own in labels.items()}
    return array.assign_coords(coords).set_xindex(list(coords)) if coords else array


def _apart(cells: Mapping[str, ColumnValues]) -> dict[str, ColumnValues]:
    """Rename any column of labels that has the name of one of the table's statistics."""
    return {unused(name, STATISTICS): values for name, values in cells.items()}


def means(result: Result, factors: ColumnNames, query: Query, of: str) -> Answer:
    if of not in ("mean", "sigma"):
        raise InputError(f"of must be 'mean' or 'sigma', not {of!r}.")
    if of == "sigma" and not result.posterior.inputs.noise.has_sigma:
        raise InputError("The rows' standard errors are known, so there is no residual sd. See heterogeneity().")
    grid = ReferenceGrid(result.posterior, query.at, of_sigma=of == "sigma")
    cells = query.cells(grid, [*query.columns(grid, factors, "factors"), *query.columns(grid, query.by, "by")])
    return query.answer(result, _apart(cells.labels), estimates(result, grid, cells))


def slopes(result: Result, x: str, query: Query) -> Answer:
    if not isinstance(x, str):
        raise InputError(f"x must be one column's name, not {x!r}.")
    templated.refuse_box_cox(result, "a slope")
    grid = ReferenceGrid(result.posterior, query.at, slope=x)
    grid.columns(x, "x")
    if grid.levels[x] is not None or grid.formula.is_stepped(x):
        raise InputError(f"The model takes {x!r} as a factor, so it has no slope. Use contrasts.")
    by = query.columns(grid, query.by, "by")
    cells = query.cells(grid, [x, *by] if x in grid.at and x not in by else by)
    return query.answer(result, _apart(cells.labels), estimates(result, grid, cells))


def _held_fixed(grid: ReferenceGrid, cells: Cells, factor: str, by: list[str]) -> list[str]:
    """The columns within whose levels the factor's are compared. A label that is reused needs its outer factor."""
    implied = grid.nesting[factor].implied if factor in grid.nesting else []
    free = {factor} | (set(implied) - set(grid.with_outer(by)))
    return [name for name in cells.labels if name not in free]


def _pairs(cells: Cells, factor: str, within: list[str], base: object) -> list[tuple[int, int]]:
    """The earlier and the later cell of each contrast. `base` is the level to take from the others, or None."""
    families: dict[tuple[object, ...], list[int]] = {}
    for i in range(len(cells.offset)):
        families.setdefault(tuple(cells.labels[name][i] for name in within), []).append(i)
    pairs = []
    for family in families.values():
        if base is None:
            pairs += [(i, j) for count, j in enumerate(family) for i in family[:count]]
        else:
            bases = [i for i in family if cells.labels[factor][i] == base]
            pairs += [(i, j) for i in bases for j in family if j != i]
    return pairs


def contrasts(result: Result, factor: str, against: object, query: Query) -> Answer:
    grid = ReferenceGrid(result.posterior, query.at)
    named = query.columns(grid, factor, "factor")
    if len(named) != 1:
        raise InputError(f"factor must be one column, not {factor!r}. To compare within the levels of others, use by=.")
    factor = named[0]
    by = query.columns(grid, query.by, "by")
    cells = query.cells(grid, [factor, *by])
    levels = grid.values(factor, True) if query.over is None else pd.unique(cells.labels[factor])
    count = len(levels)
    if count < 2:
        raise InputError(f"{factor!r} stands at one value. Give those to compare, as in at={{{factor!r}: [0, 1]}}.")
    # The measured peak was 1.5 such arrays.
    require_memory(
        4 * math.prod(result.shape) * count * (count if against is None else 2), "All pairs", "Use against=."
    )
    base = None if against is None else levels[level_position(against, levels, factor)]
    within = _held_fixed(grid, cells, factor, by) if query.over is None else by
    pairs = _pairs(cells, factor, within, base)
    if not pairs:
        raise InputError(
            f"The factors are nested, and no level of {listing(within)} has two levels of {factor!r} to compare. "
            "Leave the inner factor out of by=, or choose other levels with at=."
        )
    earlier = [i for i, _ in pairs]
    later = [j for _, j in pairs]
    compared = cells.labels[factor]
    names = np.array([f"{spelling(compared[j])} - {spelling(compared[i])}" for i, j in pairs])
    labels = {"contrast": names} | _apart({name: cells.labels[name][later] for name in within})
    return query.answer(result, labels, estimates(result, grid, cells).differences(later, earlier), signs=True)
