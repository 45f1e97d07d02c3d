"""The marginal mean over two numeric predictors, as a map with its sd beside it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.results import templated
from marginalstan.results.means import estimates, inestimable, term_alone
from marginalstan.results.plots import literal
from marginalstan.results.reference_grid import Cells, ReferenceGrid
from marginalstan.results.residuals import thinned_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These, and the sizes, widths and offsets below, are our conventions for a legible figure. No estimate depends on them.
MESH = 30
"""Points along each side of the map."""
CONDITIONED_DRAWS = 200
"""The draws that are used if each needs the new sites' distribution given the fitted ones. If they are
independent, the map's Monte Carlo error is 1 / √200, or 7%, of its sd."""
MOST_SITES = 2000
"""The most rows of data that are marked."""


def surface(result: Result, grid: ReferenceGrid, cells: Cells) -> tuple[Array, Array]:
    """Each cell's posterior mean and sd, as `means` gives them.

    A map needs no joint draws. Where a cell is one new site, the variance of its effect is added and not drawn.
    """
    if any(result.posterior.inputs.terms[position].declared for position in cells.conditioned):
        result = thinned_to(result, CONDITIONED_DRAWS)
    count = len(cells.offset)
    single = {position: own for position, own in cells.conditioned.items() if own[1].shape[1] == count}
    if single:
        templated.refuse_box_cox(result, "a map of new sites")
    averaged = {position: own for position, own in cells.conditioned.items() if position not in single}
    values = estimates(result, grid, replace(cells, conditioned=averaged))
    draws = values.draws
    variance = np.zeros(count)
    for position, (points, weights) in single.items():
        predictor = term_alone(result, position, points)
        conditional_means = predictor.averages(weights, None)
        draws = draws + conditional_means.T
        variance += weights @ predictor.spread(slice(None), count).mean(axis=1)
    mean = draws.mean(axis=0) if single else values.mean
    sd = np.sqrt(draws.var(axis=0, ddof=int(len(draws) > 1)) + variance)
    unknown = inestimable(cells.labels, values)
    return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, sd)


def plot_surface(result: Result, grid: ReferenceGrid, x: str, y: str, ax: "Axes | None") -> "Figure":
    from matplotlib import pyplot as plt

    sites = {name: np.asarray(grid.fitted(name)) for name in (x, y)}
    for name, column in sites.items():
        grid.at[name] = np.sort(grid.at.get(name, np.linspace(column.min(), column.max(), MESH)))
    if len(np.unique(grid.at[x])) < 2:
        raise InputError(f"A map needs two values of {x!r} or more. For a curve in {y!r}, name that column first.")
    mean, sd = surface(result, grid, grid.cells([x, y]))
    if ax is None:
        panels = list(plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained", sharex=True, sharey=True)[1])
    else:
        ax.set_axis_off()
        panels = [ax.inset_axes((left, 0, 0.38, 1)) for left in (0, 0.56)]
    outcome = literal(result.posterior.inputs.outcome)
    marked = np.random.default_rng(0).permutation(len(sites[x]))[:MOST_SITES]
    maps = [(mean, f"Marginal mean of {outcome}", "viridis"), (sd, "Its posterior sd", "YlOrRd")]
    for panel, (values, title, colors) in zip(panels, maps, strict=True):
        heights = values.reshape(len(grid.at[y]), len(grid.at[x]))
        filled = panel.contourf(grid.at[x], grid.at[y], heights, levels=14, cmap=colors)
        panel.figure.colorbar(filled, cax=panel.inset_axes((1.03, 0, 0.04, 1)))
        panel.scatter(sites[x][marked], sites[y][marked], s=5, color="black", alpha=0.5, lw=0)
        panel.set(xlabel=literal(x), title=title, xlim=grid.at[x][[0, -1]], ylim=grid.at[y][[0, -1]])
    panels[0].set_ylabel(literal(y))
    return panels[0].figure  # type: ignore[no-any-return]
