"""The Manhattan plot."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from marginalstan.errors import InputError
from marginalstan.results.plots import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The colours, sizes and gaps in this file are our conventions for a legible figure. No estimate depends on them.
COLORS = ("#0072B2", "#999999")
LEVEL = 0.05
"""The conventional family-wise error rate, for Bonferroni's line."""
UNPLACED = "?"


def _natural(chromosome: str) -> tuple[bool, float, str]:
    number = chromosome.lower().removeprefix("chr")
    return chromosome == UNPLACED, float(number) if number.isdecimal() else math.inf, chromosome


def plot_manhattan(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Plot a scan along the genome, as -log10 of each z's two-sided normal tail, with Bonferroni's 5% line.

    Parameters
    ----------
    table : pandas.DataFrame
        What `scan` returned, or some of its rows. Without `chromosome` and `position`, variants stand in their order.
        Variants with a negative position, which means unknown, stand last, over a question mark.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pandas as pd
    >>> from marginalstan.genetics import plot_manhattan
    >>> table = pd.DataFrame({"chromosome": ["1", "1", "2"], "position": [10, 90, 40], "z": [0.3, -6.0, 1.2]})
    >>> plot_manhattan(table).savefig("scan.png")
    """
    import matplotlib.pyplot as plt

    if not isinstance(table, pd.DataFrame) or "z" not in table or not table["z"].notna().any():
        raise InputError("table must be a data frame with values in a column 'z', as scan returns.")
    mapped = {"chromosome", "position"} <= set(table.columns)
    table = (table if mapped else table.assign(chromosome="", position=np.arange(len(table)))).dropna(subset="z")
    if ax is None:
        _, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
    chromosomes = dict(list(table.groupby(table["chromosome"].astype(str).mask(table["position"] < 0, UNPLACED))))
    names = sorted(chromosomes, key=_natural)
    start = 0.0
    middles = []
    places = {name: rows["position"].to_numpy(float) - rows["position"].min() for name, rows in chromosomes.items()}
    if not any(x.any() for x in places.values()):  # a file with no map
        places = {name: np.arange(len(x), dtype=float) for name, x in places.items()}
    if UNPLACED in places:
        places[UNPLACED] = np.linspace(0, sum(x.max() for x in places.values()) / 25, len(places[UNPLACED]))
    gap = max(sum(x.max() for x in places.values()) / 200, 1.0)
    for i, name in enumerate(names):
        height = -(special.log_ndtr(-chromosomes[name]["z"].abs().to_numpy(float)) + math.log(2)) / math.log(10)
        ax.scatter(start + places[name], height, s=7, linewidths=0, color=COLORS[i % 2], rasterized=True)
        middles.append(start + places[name].max() / 2)
        start += places[name].max() + gap
    ax.axhline(-math.log10(LEVEL / len(table)), color="#D55E00", linewidth=0.8, linestyle="--")
    if mapped:
        ax.set_xticks(middles, map(literal, names), fontsize="small")
    ax.set(xlabel="chromosome" if mapped else "variant", ylabel="−log₁₀ p", xlim=(-gap, start), ylim=(0, None))
    return ax.figure.figure
