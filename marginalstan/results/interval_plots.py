"""Caterpillar and forest plots, which have an interval for each level or study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from marginalstan.arguments import fraction
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.results import templated
from marginalstan.results.heterogeneity import heterogeneity, known_errors, true_effects
from marginalstan.results.plots import BLUE, RED, literal
from marginalstan.results.ranks import groups
from marginalstan.results.summary import interval_table
from marginalstan.spec.levels import spelling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These, and the sizes, widths and offsets below, are our conventions for a legible figure. No estimate depends on them.
MOST_LABELS = 70
"""With more levels or studies than this, they do not each get a line of text."""
LINE_INCHES = 0.2
MOST_NAMED = 5
"""In a longer caterpillar plot, this many levels are named at each end."""
MOST_COLUMNS = 8
"""By our convention, a plot is at most this many panels wide."""


def _texts(labels: Any) -> list[str]:
    return [literal(spelling(label)) for label in labels]


def _caterpillar(ax: "Axes", table: pd.DataFrame) -> None:
    """The largest effect is at the top. An interval that leaves out 0 is coloured."""
    table = table.sort_values("mean", ascending=False)
    count = len(table)
    places = np.arange(1, count + 1)
    is_long = count > MOST_LABELS
    colors = np.where((table["lower"] > 0) | (table["upper"] < 0), BLUE, "0.7")
    ax.hlines(places, table["lower"], table["upper"], colors=list(colors), lw=float(np.clip(250 / count, 0.4, 1.8)))
    ax.plot(table["mean"], places, "o", color="black", ms=1.8 if is_long else 4, mew=0)
    ax.axvline(0, color="0.3", lw=0.7)
    margin = max(0.7, count / 50)
    ax.set_ylim(count + margin, 1 - margin)
    names = _texts(table.iloc[:, 0])
    if not is_long:
        ax.set_yticks(places, names, fontsize="small")
        return
    ax.set_ylabel(f"place among {count:,} levels")
    highest = "\n".join(["Highest:", *names[:MOST_NAMED]])
    lowest = "\n".join(["Lowest:", *names[: -MOST_NAMED - 1 : -1]])
    ax.text(0.02, 0.98, highest, transform=ax.transAxes, va="top", fontsize="small")
    ax.text(0.98, 0.02, lowest, transform=ax.transAxes, ha="right", va="bottom", fontsize="small")


def plot_groups(result: Result, term: str, prob: float) -> "Figure":
    from matplotlib import pyplot as plt

    table = groups(result, term, prob).dropna(subset="rank")
    panels = dict(list(table.groupby("column", sort=False))) if "column" in table else {"": table}
    if len(panels) > MOST_COLUMNS:
        raise InputError(f"{term!r} has {len(panels)} effects a level, and a plot holds {MOST_COLUMNS}. Use groups().")
    count = len(table) // len(panels)
    height = 5.5 if count > MOST_LABELS else 1.5 + LINE_INCHES * count
    size = (2 + 4 * len(panels), height)
    figure, axes = plt.subplots(1, len(panels), figsize=size, layout="constrained", squeeze=False)
    for ax, (column, own) in zip(axes[0], panels.items(), strict=True):
        _caterpillar(ax, own)
        ax.set_xlabel(literal(str(column) or f"effect on {result.posterior.inputs.outcome}"))
    figure.suptitle(literal(f"Effects of {term}, with {100 * prob:g}% intervals"))
    return figure


def _studies(inputs: Inputs) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each row's label, and an order that keeps a study's rows together. A study is a level of the first group term."""
    factor = next((term.groups for term in inputs.terms if term.is_group_effect and term.groups is not None), None)
    if factor is None:
        return np.asarray(inputs.rows), np.arange(len(inputs.y))
    return factor.levels[factor.codes], np.argsort(pd.factorize(factor.codes)[0], kind="stable")


def _interval_text(mean: float, lower: float, upper: float, decimals: int) -> str:
    return f"{mean:.{decimals}f} [{lower:.{decimals}f}, {upper:.{decimals}f}]"


def plot_forest(result: Result, prob: float) -> "Figure":
    from matplotlib import pyplot as plt

    inputs = result.posterior.inputs
    templated.require_unchanged(result, "A forest plot", "Use plot_groups.")
    se = known_errors(inputs)
    reach = se * ndtri((1 + fraction(prob, "prob")) / 2)
    count = len(se)
    labels, order = _studies(inputs)
    is_long = count > MOST_LABELS
    if is_long:
        order = np.argsort(inputs.y)
    places = np.argsort(order)
    line = max(1, count / 25) if is_long else 1  # the height of a line of text, in rows
    y = inputs.y
    by_moderators = true_effects(result, with_groups=False)
    # Rounding alone gives a range of about 1e-16 of the mean, which is under this for any mean within a million se.
    has_moderators = np.ptp(by_moderators[0]) > 1e-9 * se.min()
    has_groups = any(term.is_group_effect for term in inputs.terms)

    figure, ax = plt.subplots(figsize=(8, 2.2 + 0.25 * count / line), layout="constrained")
    ax.axvline(0, color="0.3", lw=0.7, ls=":")
    ax.hlines(places, y - reach, y + reach, color="0.6" if is_long else "black", lw=0.5 if is_long else 1)
    areas = np.maximum(90 * (se.min() / se) ** 2, 9) / line
    ax.scatter(y, places, areas, "black", marker="s", lw=0, zorder=3, label="estimate")
    if has_groups:
        own = interval_table(true_effects(result, with_groups=True), prob)
        if not is_long:
            ax.hlines(places + 0.33, own["lower"], own["upper"], color=BLUE, lw=1)
        ax.scatter(own["mean"], places + 0.33 * (not is_long), 12 / line, BLUE, lw=0, zorder=4, label="true effect")
    if has_moderators:
        ax.scatter(by_moderators.mean(axis=0), places, 70 / line, RED, marker="|", zorder=5, label="by the moderators")

    mean, _, lower, upper = interval_table(by_moderators.mean(axis=1, keepdims=True), prob).iloc[0]
    place = count + 0.7 * line
    ax.axhline(count - 1 + 0.85 * line, color="0.3", lw=0.7)
    ax.fill([lower, mean, upper, mean], place + line * np.array([0, 0.35, 0, -0.35]), color=RED, lw=0)
    lines = [] if is_long else [(places[i], labels[i], y[i], y[i] - reach[i], y[i] + reach[i]) for i in order]
    lines.append((place, "Mean, at average moderators" if has_moderators else "Mean", mean, lower, upper))
    title = f"{100 * prob:g}% intervals" + f", {count:,} estimates in order" * is_long
    if has_groups:
        spread = heterogeneity(result, prob)
        mean, _, lower, upper = spread.loc["new"]
        place += line
        ax.hlines(place, lower, upper, color=RED, lw=3)
        lines.append((place, "A new study", mean, lower, upper))
        tau, share = spread["mean"].iloc[:2]
        title += f";  {'residual ' * int(has_moderators)}τ = {tau:.2g}, I² = {share:.0%}"

    decimals = max(1 - int(np.floor(np.log10(np.median(se)))), 0)
    ticks = [one[0] for one in lines]
    ax.set(ylim=(place + line, -line), xlabel=literal(inputs.outcome), title=title)
    ax.set_yticks(ticks, _texts(one[1] for one in lines), fontsize="small")
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(ticks, [_interval_text(*one[2:], decimals) for one in lines], fontsize="small")
    for side in (ax, numbers):
        side.tick_params(axis="y", length=0)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
