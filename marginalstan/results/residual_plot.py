"""The picture that checks a model: its residuals' scores, and its group effects."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.results.plots import BLUE, RED, label_levels, literal
from marginalstan.results.predictors import fitted_column
from marginalstan.results.residuals import checked_rows
from marginalstan.spec.levels import Factor, as_factor, spelling
from marginalstan.spec.matrix import row_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These, and the sizes, widths and offsets below, are our conventions for a legible figure. No estimate depends on them.
MOST_BINS = 15
"""Along a number, the scores' mean and sd are taken in up to this many bins, with equal counts."""
FEWEST_IN_A_BIN = 20
"""With this many rows, a bin's mean has a standard error of 0.22, and its sd of 0.16."""
MOST_POINTS = 10_000
"""The most scores in the scatter plot. The 100 largest in size are always among them."""
MOST_NAMED = 3
"""The most points that a quantile plot names."""
MOST_PANELS = 12
FALSE_TREND = 0.2
"""A correlation between z and the fitted values that the eye would take for a fault of the model."""


def _horizontal(inputs: Inputs, by: str | ArrayLike) -> tuple[str, Array | Factor]:
    if isinstance(by, str):
        return by, fitted_column(inputs, by, "by")
    n = len(inputs.y)
    name = str(getattr(by, "name", None) or "by")
    values = inputs.row_index.aligned(by, "by")
    if np.shape(values) != (n,):
        raise InputError(f"by must be one column's name, or a value for each of the {n:,} fitted rows.")
    is_number = pd.Series(values).dtype.kind in "iuf"
    return name, row_values(values, n, "by", positive=False) if is_number else as_factor(values, "by")


def _fitted_values(table: pd.DataFrame, outcome: str) -> tuple[str, Array]:
    """A row pulls its own fitted value along with its z, so in small groups the two rise together under a right model.

    What the other rows predict has no such trend, and is shown where the pull would be seen.
    """
    pull = (table["z"] * (table["fitted"] - table["predicted"])).mean()
    if pull > FALSE_TREND * table["fitted"].std():
        predicted = table["predicted"].where(table["z"].notna(), table["fitted"])
        return f"{outcome}, as the other rows predict it", predicted.to_numpy()
    return f"fitted {outcome}", table["fitted"].to_numpy()


def _bins(x: Array) -> Index:
    """Equal values share a bin."""
    count = min(max(len(x) // FEWEST_IN_A_BIN, 1), MOST_BINS)
    distinct, codes = np.unique(x, return_inverse=True)
    if len(distinct) <= count:
        return codes
    return np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)


def _scatter(ax: "Axes", name: str, column: Array | Factor, z: Array) -> None:
    """The scores, with their local mean and sd. Under the model those are 0 and 1."""
    rng = np.random.default_rng(0)
    is_factor = isinstance(column, Factor)
    x = column.codes.astype(float) if isinstance(column, Factor) else column
    bins = column.codes if isinstance(column, Factor) else _bins(column)
    shown = np.union1d(rng.permutation(len(z))[:MOST_POINTS], np.argsort(-np.abs(z))[:100])
    jitter = rng.uniform(-0.25, 0.25, len(shown)) * is_factor
    ax.scatter(x[shown] + jitter, z[shown], s=10, color=BLUE, alpha=0.5 if len(z) < 1000 else 0.2, lw=0)
    for height in (-1, 0, 1):
        ax.axhline(height, color="0.3", lw=0.7, ls=":" if height else "-")
    local = pd.DataFrame({"x": x, "z": z}).groupby(bins)
    centres = local["x"].median().to_numpy()
    mean = local["z"].mean().to_numpy()
    sd = local["z"].std().to_numpy()
    if isinstance(column, Factor):
        size = float(np.clip(100 / len(centres), 1, 5))
        ax.plot(centres, mean, "o", color=RED, ms=size)
        ax.vlines(centres, mean - sd, mean + sd, color=RED, lw=size / 3)
        label_levels(ax, column.levels)
    elif len(centres) > 1:
        ax.plot(centres, mean, color=RED, lw=2)
        ax.plot(centres, mean - sd, centres, mean + sd, color=RED, lw=1.2, ls="--")
    ax.set(xlabel=literal(name), ylabel="z", title="Residuals" + ", with their mean ± sd" * (len(centres) > 1))


def _quantiles(ax: "Axes", values: Array, labels: NDArray[Any], centre: float, sd: float) -> None:
    """A normal quantile plot, with a band that holds each of n independent values 95% of the time.

    A point is named if the most extreme of n normal values would lie so far out less than one time in twenty.
    """
    n = len(values)
    order = np.argsort(values)
    ranks = np.arange(1, n + 1)
    expected = special.ndtri((ranks - 0.5) / n)
    some = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 60)).clip(0, n - 1))
    band = [special.ndtri(special.betaincinv(ranks[some], n + 1 - ranks[some], p)) for p in (0.025, 0.975)]
    ax.fill_between(expected[some], centre + sd * band[0], centre + sd * band[1], color="0.88", lw=0)
    ax.plot(expected[[0, -1]], centre + sd * expected[[0, -1]], color="0.3", lw=0.7)
    ax.plot(expected, values[order], "o", color=BLUE, ms=3.5, mew=0)
    distance = np.abs(values[order] - centre)
    named: list[float] = []
    for i in np.argsort(-distance)[:MOST_NAMED]:
        has_room = all(abs(values[order[i]] - other) > np.ptp(values) / 25 for other in named)
        if has_room and distance[i] > -sd * special.ndtri(0.025 / n):
            named.append(values[order[i]])
            is_high = expected[i] > 0
            ax.annotate(
                literal(spelling(labels[order[i]])),
                (expected[i], values[order[i]]),
                xytext=(-5 if is_high else 5, 0),
                textcoords="offset points",
                ha="right" if is_high else "left",
                va="center",
                fontsize="small",
            )
    ax.set_xlabel("normal quantile")


def _group_effects(result: Result) -> Iterator[tuple[str, Array, NDArray[Any]]]:
    """Each varying effect's title, its posterior means and their labels, for the levels that have rows."""
    inputs = result.posterior.inputs
    for term, names in zip(inputs.terms, inputs.names, strict=True):
        if not term.is_group_effect or term.is_basis:
            continue
        levels, *columns = result.variables[names.value].coords.values()
        means = np.reshape(result.moments(names.value)[0], (len(levels), -1))
        used = np.arange(len(levels)) if term.groups is None else np.unique(term.groups.codes)
        for j in range(means.shape[1]):
            yield term.name + (f": {columns[0][j]}" if columns else ""), means[used, j], np.asarray(levels)[used]


def plot_residuals(result: Result, by: str | ArrayLike | None) -> "Figure":
    from matplotlib import pyplot as plt

    inputs = result.posterior.inputs
    horizontal = None if by is None else _horizontal(inputs, by)
    table = checked_rows(result)
    z = table["z"].to_numpy()
    if not (is_scored := np.isfinite(z)).any():
        raise InputError("No row can be predicted from the others, so there is nothing to plot. Fit a smaller model.")
    effects = list(_group_effects(result))[: MOST_PANELS - 2]
    count = 2 + len(effects)
    across = 2 if count in (2, 4) else 3
    down = math.ceil(count / across)
    figure = plt.figure(figsize=(4.4 * across, 3.6 * down), layout="constrained")
    panels = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    _scatter(panels[0], *(horizontal or _fitted_values(table, inputs.outcome)), z)
    _quantiles(panels[1], z[is_scored], np.asarray(inputs.rows)[is_scored], 0, 1)
    panels[1].set(ylabel="z", title="Residuals")
    for ax, (title, means, labels) in zip(panels[2:], effects, strict=True):
        # The line goes through the quartiles, so that an outlying group does not move it.
        lower, upper = np.quantile(means, [0.25, 0.75])
        _quantiles(ax, means, labels, (lower + upper) / 2, (upper - lower) / (2 * special.ndtri(0.75)))
        ax.set(ylabel="posterior mean", title=literal(f"Effects of {title}"))
    return figure
