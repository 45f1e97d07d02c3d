"""Marginal means along one predictor, over the data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.results import templated
from marginalstan.results.means import estimates, tabulated
from marginalstan.results.plots import label_levels, literal
from marginalstan.results.reference_grid import At, Cells, ColumnValues, ReferenceGrid
from marginalstan.results.surface_plot import plot_surface
from marginalstan.spec.levels import Factor, positions, spelling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These, and the sizes, widths and offsets below, are our conventions for a legible figure. No estimate depends on them.
STEPS = 100
"""Points along a curve."""
MOST_POINTS = 5000
"""The most rows of data that are shown. They are chosen at random."""
MOST_CURVES = 20
"""The number of colours in Matplotlib's palette tab20."""
FEW_VALUES = 5
"""A second number with more values than this makes a map. Beside a factor, it stands at three percentiles."""
MOST_IN_A_CELL = 20
"""With more rows than this for each mean of a factor, their range would dwarf its interval, so their mean is shown."""
LARGEST_AREA = 400
"""Of the most precise row's point, in square points, where the rows have weights or known errors."""


def _nearest(column: ColumnValues | Factor, shown: ColumnValues) -> Index:
    """Each row's place among the values shown, or -1 if its level is not one of them."""
    if isinstance(column, Factor):
        return positions(column.levels, shown)[column.codes]
    return np.abs(column[:, None] - shown).argmin(axis=1)


def _set_values(grid: ReferenceGrid, x: str, by: str | None) -> None:
    if grid.levels[x] is None and x not in grid.at:
        distinct = np.unique(np.asarray(grid.fitted(x)))
        grid.at[x] = distinct if grid.formula.is_stepped(x) else np.linspace(distinct[0], distinct[-1], STEPS)
    if by is not None and grid.levels[by] is None and by not in grid.at:
        column = np.asarray(grid.fitted(by))
        few = len(distinct := np.unique(column)) <= FEW_VALUES
        grid.at[by] = distinct if few else np.unique(np.quantile(column, [0.1, 0.5, 0.9], method="nearest"))


def _places(cells: Cells, x: str, by: str | None, along: ColumnValues, curves: ColumnValues) -> Index:
    """Each cell's place among all the points of all the curves. Nested factors leave some places empty."""
    places = pd.Index(along).get_indexer(pd.Index(cells.labels[x]))
    if by is not None:
        places += len(along) * pd.Index(curves).get_indexer(pd.Index(cells.labels[by]))
    if len(set(places)) < len(places):
        outer = [name for name in cells.labels if name not in (x, by)]
        raise InputError(
            f"A nested factor reuses its labels within {listing(outer)}, so two means would share a place in the plot. "
            "Choose one level of that with at=."
        )
    return places


def _is_surface(grid: ReferenceGrid, x: str, by: str) -> bool:
    if by in grid.at or any(grid.levels[name] is not None or grid.formula.is_stepped(name) for name in (x, by)):
        return False
    return len(np.unique(np.asarray(grid.fitted(by)))) > FEW_VALUES


def _areas(inputs: Inputs) -> Array:
    """Each row's point has an area in proportion to one over its sd, but is never too small to see."""
    n = len(inputs.y)
    if inputs.noise.root_weight is None:
        return np.full(n, 12.0)
    largest = LARGEST_AREA * min(1, np.sqrt(50 / n))  # beyond 50 rows, the points shrink to leave room for each other
    return largest * np.maximum(inputs.noise.root_weight / inputs.noise.root_weight.max(), 0.05)


def _is_sequence(grid: ReferenceGrid, x: str) -> bool:
    """Whether a factor's levels follow each other, as doses and visits do."""
    structure = grid.inputs.noise.structure
    is_visit = structure is not None and structure.correlation is not None and x in grid.formula.sd_columns()
    return is_visit or grid.values(x, True).dtype.kind in "iuf"


def plot_effect(result: Result, x: str, by: str | None, at: At | None, prob: float, ax: "Axes | None") -> "Figure":
    from matplotlib import pyplot as plt

    templated.mean_family(result, "a plot of the means against the data", "Use means, which leaves the data out.")
    grid = ReferenceGrid(result.posterior, at)
    inputs = result.posterior.inputs
    if not isinstance(x, str) or not isinstance(by, str | None):
        raise InputError(f"x must be one column's name, and so must by if it is given, not {x!r} and {by!r}.")
    named = [*grid.columns(x, "x"), *grid.columns(by, "by")]
    if x == by:
        raise InputError(f"The column {x!r} is named twice. Name each once.")
    if by is not None and _is_surface(grid, x, by):
        return plot_surface(result, grid, x, by, ax)
    _set_values(grid, x, by)
    along = grid.values(x, True)
    curves = np.zeros(1) if by is None else grid.values(by, True)
    if len(curves) > MOST_CURVES:
        raise InputError(f"{by!r} has {len(curves)} levels, and a plot holds {MOST_CURVES}. Choose some with at=.")
    cells = grid.cells(named)
    table = tabulated(cells.labels, estimates(result, grid, cells), prob).iloc[:, len(cells.labels) :]
    table = table.set_axis(_places(cells, x, by, along, curves)).reindex(range(len(curves) * len(along)))
    column = grid.fitted(x)
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(inputs.y))[:MOST_POINTS]
    curve_of = np.zeros(len(inputs.y), dtype=np.intp) if by is None else _nearest(grid.fitted(by), curves)
    place = _nearest(column, along) if isinstance(column, Factor) else column
    rows = rows[place[rows] >= 0] if isinstance(column, Factor) else rows

    ax = ax or plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    colors = plt.get_cmap("tab10" if len(curves) <= 10 else "tab20")
    drawn = []
    areas = _areas(inputs)
    precision = np.ones(len(inputs.y)) if inputs.noise.root_weight is None else inputs.noise.root_weight**2
    dots = {"alpha": 0.5 if len(rows) < 1000 else 0.2, "lw": 0}
    is_crowded = isinstance(column, Factor) and len(rows) > MOST_IN_A_CELL * len(cells.offset)
    is_grouping = (
        any(x in groups for groups in grid.formula.group_terms().values()) and x not in grid.formula.predictors()
    )
    is_joined = not is_grouping and (by is not None or _is_sequence(grid, x))
    size = float(np.clip(200 / len(along), 1.5, 7))
    for i in range(len(curves)):
        own = table.iloc[i * len(along) : (i + 1) * len(along)]
        points = rows[curve_of[rows] == i]
        color = colors(i)
        mean, lower, upper = (own[name].to_numpy() for name in ("mean", "lower", "upper"))
        if isinstance(column, Factor):
            width = (0.4 if is_crowded else 0.7) / len(curves)
            centres = np.arange(len(along)) + (i - (len(curves) - 1) / 2) * width
            beside = centres + min(width / 3, 0.15)
            if is_crowded:
                kept = (curve_of == i) & (place >= 0)
                sums = pd.DataFrame({"y": precision * inputs.y, "weight": precision})[kept].groupby(place[kept]).sum()
                ax.scatter(
                    beside[sums.index], sums["y"] / sums["weight"], 3 * size, color=color, marker="x", lw=0.8, alpha=0.6
                )
            else:
                jitter = rng.uniform(-1, 1, len(points)) * min(width / 8, 0.06)
                ax.scatter(beside[place[points]] + jitter, inputs.y[points], areas[points], color=color, **dots)  # type: ignore[arg-type]
            ax.vlines(centres, lower, upper, color=color, lw=size / 3)
            drawn += ax.plot(centres, mean, "o-" if is_joined else "o", color=color, ms=size, mew=0, lw=1.3)
        else:
            order = np.argsort(along)
            ax.scatter(place[points], inputs.y[points], areas[points], color=color, **dots)  # type: ignore[arg-type]
            ax.fill_between(
                along[order], lower[order], upper[order], color=color, alpha=min(0.2, 1 / len(curves)), lw=0
            )
            drawn += ax.plot(along[order], mean[order], color=color, lw=2)
    if isinstance(column, Factor):
        label_levels(ax, along)
    if by is not None:
        names = [f"{value:.4g}" if grid.levels[by] is None else literal(spelling(value)) for value in curves]
        columns = 1 + (len(curves) > 12)
        ax.legend(
            drawn, names, title=literal(by), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns
        )
    title = (
        f"Marginal means, with {100 * prob:g}% intervals" + " (\N{MULTIPLICATION SIGN} the data's means)" * is_crowded
    )
    ax.set(xlabel=literal(x), ylabel=literal(inputs.outcome), title=title)
    return ax.figure  # type: ignore[return-value]
