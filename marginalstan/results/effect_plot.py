"""Marginal means along one predictor, over the data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from marginalstan.errors import InputError, listing
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Index
from marginalstan.results.means import estimates, tabulated
from marginalstan.results.plots import literal
from marginalstan.results.reference_grid import At, Cells, ReferenceGrid, Values
from marginalstan.spec.levels import Factor, positions, spelling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These numbers are rules of thumb for a legible figure. No estimate depends on them.
STEPS = 100
"""Points along a curve."""
MOST_POINTS = 5000
"""The most rows of data that are shown. They are chosen at random."""
MOST_CURVES = 20
"""The number of colours in Matplotlib's palette tab20."""
FEW_VALUES = 5
"""A number with more values than this has curves at its 10th, 50th and 90th percentiles."""


def _nearest(column: Values | Factor, shown: Values) -> Index:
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


def _places(cells: Cells, x: str, by: str | None, along: Values, curves: Values) -> Index:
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


def plot_effect(result: Result, x: str, by: str | None, at: At | None, prob: float, ax: "Axes | None") -> "Figure":
    from matplotlib import pyplot as plt

    grid = ReferenceGrid(result.posterior, at)
    inputs = result.posterior.inputs
    if not isinstance(x, str) or not isinstance(by, str | None):
        raise InputError(f"x must be one column's name, and so must by if it is given, not {x!r} and {by!r}.")
    named = [*grid.columns(x, "x"), *grid.columns(by, "by")]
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
    dots = {"s": 12, "alpha": 0.45 if len(rows) < 1000 else 0.2, "lw": 0}
    for i in range(len(curves)):
        own = table.iloc[i * len(along) : (i + 1) * len(along)]
        points = rows[curve_of[rows] == i]
        color = colors(i)
        mean, lower, upper = (own[name].to_numpy() for name in ("mean", "lower", "upper"))
        if isinstance(column, Factor):
            width = 0.7 / len(curves)
            shift = (i - (len(curves) - 1) / 2) * width
            jitter = rng.uniform(-width / 4, width / 4, len(points))
            ax.scatter(place[points] + shift + jitter, inputs.y[points], color=color, **dots)  # type: ignore[arg-type]
            ax.vlines(np.arange(len(along)) + shift, lower, upper, color=color, lw=2.5)
            drawn += ax.plot(np.arange(len(along)) + shift, mean, "o", color=color, ms=8, mec="white")
        else:
            order = np.argsort(along)
            ax.scatter(place[points], inputs.y[points], color=color, **dots)  # type: ignore[arg-type]
            ax.fill_between(along[order], lower[order], upper[order], color=color, alpha=0.2, lw=0)
            drawn += ax.plot(along[order], mean[order], color=color, lw=2)
    if isinstance(column, Factor):
        labels = [literal(spelling(level)) for level in along]
        crowded = len(labels) * max(map(len, labels)) > 55  # about the characters that fit across the figure
        ax.set_xticks(range(len(along)), labels, rotation=45 * crowded, ha="right" if crowded else "center")
        ax.set_xlim(-0.6, len(along) - 0.4)
    if by is not None:
        names = [f"{value:.4g}" if grid.levels[by] is None else literal(spelling(value)) for value in curves]
        ax.legend(drawn, names, title=literal(by), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel=literal(x), ylabel=literal(inputs.outcome), title=f"Marginal means, with {100 * prob:g}% intervals")
    return ax.figure  # type: ignore[return-value]
