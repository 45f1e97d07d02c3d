"""Pictures of the scales, the chains and the methods."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from marginalstan.arguments import CHAIN_DRAWS
from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.inference import quadrature
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.density import Density
from marginalstan.posterior.space import Axis, Space
from marginalstan.precompute.regression import SIGMA
from marginalstan.results.arviz_layer import trace_figure
from marginalstan.results.summary import distinct_elements, element_names
from marginalstan.spec.levels import spelling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These, and the sizes, widths and offsets below, are our conventions for a legible figure. No estimate depends on them.
MESH = 60
"""Points along each axis of the contour plot."""
OTHER_NODES = {2: 0, 3: 24, 4: 12}
"""Nodes on each axis that is integrated out, by the number of parameters."""
MOST_WORK = 1e10
"""Past this many operations, or 0.4 s at `WORK_SECONDS` each, the contours come from a kernel density estimate."""
MASSES = (0.99, 0.95, 0.8, 0.5)
"""The posterior probability inside each contour."""
MOST_POINTS = 1500
"""The most draws that are shown over the contours."""
MOST_TRACES = 30
"""The most quantities in a trace plot."""
MOST_TICKS = 25
"""The most levels that are named along a horizontal axis."""
BLUE = "#0072B2"
RED = "#D55E00"
COLORS = {
    "quadrature": "#009E73",
    "marginal": BLUE,
    "full": RED,
    "importance": "#CC79A7",
    "sweep": "#E69F00",
    "kernels": "#56B4E9",
}


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def label_levels(ax: "Axes", levels: Sequence[object] | NDArray[Any]) -> None:
    """Name the places 0, 1, 2, ... of the horizontal axis, or evenly spaced ones if there are too many to read."""
    places = range(0, len(levels), math.ceil(len(levels) / MOST_TICKS))
    labels = [literal(spelling(levels[i])) for i in places]
    is_crowded = len(labels) * (max(map(len, labels)) + 1) > 55  # about the characters that fit across a figure
    if is_crowded:
        ax.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small")
    else:
        ax.set_xticks(places, labels)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def scale_axes(result: Result) -> dict[str, Axis]:
    """The learned scales, by their names in the summary."""
    regression = result.posterior.regression
    axes = {}
    for axis in result.posterior.space.axes:
        if axis.prior is not None:
            name = "sigma" if axis.key == SIGMA else regression.blocks[axis.block].sd_name
            axes[element_names(result.variables[name])[axis.column]] = axis
    return axes


def _exact_density(result: Result, space: Space, shown: list[int], mesh: list[Array], x: Array) -> Array:
    """The two scales' density on the mesh, up to a constant. Other parameters are summed over their draws' range."""
    lines = []
    log_jacobians = []
    for i, axis in enumerate(space.axes):
        if i in shown:
            values = mesh[shown.index(i)]
            lines.append(axis.encode(values))
            jacobian = np.gradient(lines[-1], values) if axis.bounds else 1 / values
            log_jacobians.append(np.log(jacobian))
        else:
            lines.append(np.linspace(x[:, i].min(), x[:, i].max(), OTHER_NODES[len(space.axes)]))
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    log_density = Density(space, result.posterior.solver)(nodes.reshape(-1, len(lines))).log_density
    others = tuple(i for i in range(len(lines)) if i not in shown)
    summed = log_density.reshape(nodes.shape[:-1])
    if others:
        summed = special.logsumexp(summed, axis=others)
    summed = summed + log_jacobians[0][:, None] + log_jacobians[1]
    return np.exp(summed - summed.max()).transpose(np.argsort(shown))


def _mesh_line(draws: Array, axis: Axis) -> Array:
    """The midpoints of `MESH` equal cells that cover nearly all of a scale's draws, with a margin within its bounds."""
    low, high = np.quantile(draws, [0.001, 0.998])
    lower, upper = axis.bounds or (0, np.inf)
    margin = (high - low) / 8
    edges = np.linspace(max(low - margin, lower), min(high + margin, upper), MESH + 1)
    return (edges[1:] + edges[:-1]) / 2


def _contour_heights(density: Array) -> dict[float, float]:
    """The height of each highest-density region's contour, and the mass that it holds."""
    heights = np.quantile(density, 1 - np.array(MASSES), weights=density, method="inverted_cdf")
    return dict(zip(heights, MASSES, strict=True))


def _scatter_draws(ax: "Axes", result: Result, draws: Array) -> None:
    """Show evenly spaced draws of two scales, and mark every divergent one."""
    step = math.ceil(draws.shape[1] / MOST_POINTS)
    method = result.report.method
    ax.scatter(draws[0, ::step], draws[1, ::step], s=5, alpha=0.3, lw=0, color=COLORS[method], label=f"{method} draws")
    diverged = np.ravel(result.sample_stats.get("diverging", False))
    if diverged.any():
        ax.scatter(draws[0, diverged], draws[1, diverged], s=18, marker="x", color="crimson", label="divergences")
    ax.legend(loc="upper right", markerscale=2)


def plot_scales(result: Result, x: str | None, y: str | None, ax: "Axes | None") -> "Figure":
    from matplotlib import pyplot as plt

    axes = scale_axes(result)
    if len(axes) < 2:
        raise InputError(f"This plot needs two learned scales, and the model has {len(axes)}.")
    x = x or next(name for name in axes if name != y)
    y = y or next(name for name in reversed(axes) if name != x)
    for name in (x, y):
        if name not in axes or x == y:
            raise InputError(f"x and y must be two different scales among {listing(axes)}.{nearest(name, axes)}")
    source = result if result.draws else quadrature.run(result.posterior, CHAIN_DRAWS, 0)
    space = result.posterior.space
    point = source.scales()
    nodes = space.locate(point)
    shown = [space.axes.index(axes[name]) for name in (x, y)]
    draws = np.array([point.scale(axes[name].key) for name in (x, y)])
    mesh = [_mesh_line(draws[0], axes[x]), _mesh_line(draws[1], axes[y])]

    others = OTHER_NODES.get(len(space.axes), np.inf) ** (len(space.axes) - 2)
    affordable = result.posterior.design.is_small and not result.report.changed_model
    exact = affordable and MESH**2 * others * result.posterior.solver.work < MOST_WORK
    if exact:
        density = _exact_density(result, space, shown, mesh, nodes)
    else:
        points = np.reshape(np.meshgrid(*mesh, indexing="ij"), (2, -1))
        density = stats.gaussian_kde(draws)(points).reshape(MESH, MESH)
    heights = _contour_heights(density)

    ax = ax or plt.subplots(figsize=(5.5, 4.5), layout="constrained")[1]
    if result.draws:
        _scatter_draws(ax, result, draws)
    contours = ax.contour(*mesh, density.T, levels=list(heights), colors="black", linewidths=0.9)
    ax.clabel(contours, fmt={height: f"{mass:.0%}" for height, mass in heights.items()}, fontsize=8)
    ax.set(xlabel=literal(x), ylabel=literal(y), xlim=mesh[0][[0, -1]], ylim=mesh[1][[0, -1]])
    ax.set_title("Marginal posterior density" + ("" if exact else ", smoothed from the draws"))
    return ax.figure  # type: ignore[return-value]


def plot_trace(result: Result, names: str | Sequence[str] | None) -> "Figure":
    inputs = result.posterior.inputs
    elements = dict[str, Array]()
    if names is None:
        pairs = list(zip(inputs.terms, inputs.names, strict=True))
        fixed = [own.mu if term.scales else own.value for term, own in pairs]
        names = [name for name in (*inputs.scale_names, *fixed) if name in result.draws]
    shape = result.shape
    for name in (result.variable(name).name for name in ([names] if isinstance(names, str) else names)):
        draws = result.draws_of(name).reshape(*shape, -1)
        elements |= {label: draws[..., i] for label, i in distinct_elements(result, name).items()}
    if not (varying := [label for label, draws in elements.items() if np.ptp(draws)]):
        raise InputError(f"There is nothing to trace. Name some of {listing(result.draws)} in var_names.")
    if len(varying) > MOST_TRACES:
        warn(f"The plot has the first {MOST_TRACES} of {len(varying):,} quantities. summary() diagnoses them all.")
    return trace_figure(
        {label: elements[label] for label in varying[:MOST_TRACES]}, result.sample_stats.get("diverging")
    )


def plot_comparison(tables: Mapping[int, pd.DataFrame] | Iterable[pd.DataFrame]) -> "Figure":
    """Each method's time and error against the number of rows, from tables that `compare` returned.

    Parameters
    ----------
    tables : list of pandas.DataFrame, or mapping
        One table for each size. A mapping goes from the number of rows to the table.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pandas as pd, marginalstan as ms
    >>> rows = pd.read_csv("examples/sleepstudy.csv")
    >>> models = [ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", rows.head(n)) for n in (90, 180)]
    >>> figure = ms.plot_comparison([ms.compare(model, ["quadrature"]) for model in models])
    """
    from matplotlib import pyplot as plt

    if not isinstance(tables, Mapping):
        listed = [tables] if isinstance(tables, pd.DataFrame) else list(tables)
        if not all("n" in getattr(table, "attrs", ()) for table in listed):
            raise InputError("These tables do not say their number of rows. Give a mapping from n to a table.")
        tables = {table.attrs["n"]: table for table in listed}
    if not tables:
        raise InputError("There are no tables to plot. Give one from compare() for each size.")
    joined = pd.concat(dict(sorted(tables.items())))
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for ax, column, label in zip(panels, ("seconds", "max_error"), ("seconds", "largest error in a mean"), strict=True):
        for method, values in joined[column].unstack().items():
            ax.plot(values.index, values.where(values > 0), "o-", color=COLORS[str(method)], label=method)
        ax.set(xscale="log", yscale="log", xlabel="rows, n", ylabel=label)
        ax.set_xticks(list(tables), [f"{n:,}" for n in tables])
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.25)
    panels[0].legend()
    return figure
