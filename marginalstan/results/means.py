"""Estimated marginal means and their contrasts, as R's emmeans defines them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.estimability import unpenalised_null_space, unpenalised_rows
from marginalstan.resources import require_memory
from marginalstan.results.linear_predictor import LinearPredictor
from marginalstan.results.reference_grid import At, Cells, Columns, ReferenceGrid, Values, level_position
from marginalstan.results.summary import interval_table
from marginalstan.spec.levels import spelling
from marginalstan.spec.terms import NewInput
from marginalstan.spec.variables import unused

STATISTICS = ("mean", "sd", "lower", "upper", "contrast", "p_positive")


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


def estimates(result: Result, grid: ReferenceGrid, cells: Cells) -> Estimates:
    """The marginal mean of each cell: its posterior mean, its draws, and whether the data can estimate it."""
    inputs = result.posterior.inputs
    design = result.posterior.design
    total = math.prod(result.shape)
    mean = cells.offset
    require_memory(4 * total * len(mean), f"{total:,} draws of {len(mean):,} means", "Choose levels with at=.")
    count = len(mean)

    def exact_means(name: str) -> Array:
        return np.asarray(result.moments(name)[0])[None, None]

    given = [NewInput(X) if X.shape[1] else None for X in cells.matrices]
    draws = mean + LinearPredictor(inputs, result.draws_of, total, given).mean(slice(None), count).T
    mean = mean + LinearPredictor(inputs, exact_means, 1, given).mean(slice(None), count)[:, 0]
    # Some terms give each point of the grid a new level. Its effect is drawn given the fitted ones, and then averaged.
    for position, (points, weights) in cells.conditioned.items():
        alone = [points if i == position else None for i in range(len(given))]
        predictor = LinearPredictor(inputs, result.draws_of, total, alone)
        draws += (weights @ predictor.draw(weights.shape[1], result.report.seed)).T
        mean = mean + weights @ predictor.mean(slice(None), weights.shape[1]).mean(axis=1)
    null = unpenalised_null_space(design, grid.fitted_dropped_lines() if cells.dropped_lines.size else None)
    functions = np.hstack([unpenalised_rows(design, inputs.terms, cells.matrices), cells.dropped_lines])
    return Estimates(mean, draws, *null.outside(functions))


def tabulated(labels: Mapping[str, Values], values: Estimates, prob: float, signs: bool = False) -> pd.DataFrame:
    """The user's table. With `signs` it has `p_positive` too. What the data cannot estimate is NaN."""
    table = interval_table(values.draws, prob).assign(mean=values.mean)
    if signs:
        table["p_positive"] = (values.draws > 0).mean(axis=0)
    unknown = np.linalg.norm(values.outside, axis=0) > values.rounding
    if unknown.any():
        table.loc[unknown] = np.nan
        rows = (
            ", ".join(f"{name}={spelling(own[i])}" for name, own in labels.items()) or "the grand mean"
            for i in np.flatnonzero(unknown)
        )
        warn(
            f"The data cannot estimate {listing(rows, 5)}, which are NaN: they involve an empty cell or collinear "
            "columns, and would only repeat the prior. Drop the interaction or a redundant term, or choose levels "
            "with at=."
        )
    return pd.concat([pd.DataFrame(labels, table.index), table], axis=1)


def _apart(cells: Mapping[str, Values]) -> dict[str, Values]:
    """Rename any column of labels that has the name of one of the table's statistics."""
    return {unused(name, STATISTICS): values for name, values in cells.items()}


def means(result: Result, factors: Columns, by: Columns | None, at: At | None, prob: float) -> pd.DataFrame:
    grid = ReferenceGrid(result.posterior, at)
    cells = grid.cells([*grid.columns(factors, "factors"), *grid.columns(by, "by")])
    return tabulated(_apart(cells.labels), estimates(result, grid, cells), prob)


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


def contrasts(
    result: Result, factor: str, by: Columns | None, at: At | None, against: object, prob: float
) -> pd.DataFrame:
    grid = ReferenceGrid(result.posterior, at)
    named = grid.columns(factor, "factor")
    if len(named) != 1:
        raise InputError(f"factor must be one column, not {factor!r}. To compare within the levels of others, use by=.")
    factor = named[0]
    by = grid.columns(by, "by")
    levels = grid.values(factor, True)
    count = len(levels)
    if count < 2:
        raise InputError(f"{factor!r} stands at one value. Give those to compare, as in at={{{factor!r}: [0, 1]}}.")
    require_memory(
        4 * math.prod(result.shape) * count * (count if against is None else 2), "All pairs", "Use against=."
    )
    base = None if against is None else levels[level_position(against, levels, factor)]
    cells = grid.cells([factor, *by])
    within = _held_fixed(grid, cells, factor, by)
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
    return tabulated(labels, estimates(result, grid, cells).differences(later, earlier), prob, signs=True)
