"""The one module that knows ArviZ's two interfaces: 0.23, with InferenceData, and 1.x, with xarray's DataTree.

ArviZ takes seconds to import, so it is imported only inside the functions that need it.
"""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from marginalstan.errors import InputError, listing, nearest
from marginalstan.resources import temporary_folder
from marginalstan.results.groups import by_draw

if TYPE_CHECKING:
    from arviz import ELPDData, InferenceData
    from matplotlib.figure import Figure

    Container: TypeAlias = xr.DataTree | InferenceData

MOST_IN_PAIR = 6
"""A pair plot of six quantities has 36 panels, and ArviZ allows 40."""
MOST_REPLICATES = 50
"""The curves in a predictive plot. It is our convention for a legible figure, as are the sizes in inches below."""
FLAT = 1e-10
"""A log likelihood that varies by less than this over the draws counts as constant. That allows rounding to take six of
its 16 digits. Such weights are equal for every purpose, so the choice moves no estimate."""
TILT = 5e-7
"""Half the width of the ramp in `_unflatten`. It is far above FLAT, and moves an estimate by under 1e-13."""
ROUNDING = 1e-14
"""Draws that differ by under this share of their size are equal, to within about 50 roundings."""

# The function that draws each kind of figure in ArviZ 0.23, then in ArviZ 1.x.
_PLOTS = {
    "trace": ("plot_trace", "plot_trace_dist"),
    "forest": ("plot_forest", "plot_forest"),
    "pair": ("plot_pair", "plot_pair"),
    "energy": ("plot_energy", "plot_energy"),
    "ppc": ("plot_ppc", "plot_ppc_dist"),
}

_importing = threading.Lock()


@cache
def _is_legacy() -> bool:
    return version("arviz").startswith("0.")


@cache
def _arviz() -> Any:
    """Import ArviZ, even where the home folder is unknown or cannot be written to."""
    with _importing, warnings.catch_warnings(), _some_home():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, which this module already handles
        try:
            return import_module("arviz")
        except (OSError, RuntimeError):
            # 0.23 records that announcement in the user's cache, where processes also race to do so. No variable of
            # the environment moves that folder on every system.
            from unittest.mock import patch

            with patch("platformdirs.user_cache_dir", return_value=str(temporary_folder() / "arviz")):
                return import_module("arviz")


@contextmanager
def _some_home() -> Iterator[None]:
    """Lend a home to a user who has none, as in a container. ArviZ and Matplotlib look for their settings there."""
    with ExitStack() as stack:
        try:
            Path.home()
        except RuntimeError:
            variable = "USERPROFILE" if os.name == "nt" else "HOME"
            os.environ[variable] = str(temporary_folder())
            stack.callback(os.environ.pop, variable)
        yield


def container(groups: Mapping[str, xr.Dataset]) -> "Container":
    """The installed ArviZ's own container of these groups. The one named "" is the root."""
    if _is_legacy():
        named = {name: group for name, group in groups.items() if name}
        return _arviz().InferenceData(attrs=dict(groups[""].attrs) if "" in groups else None, **named)
    return xr.DataTree.from_dict({name or "/": group for name, group in groups.items()})


def groups_of(idata: "Container") -> dict[str, xr.Dataset]:
    """The groups of either container, sharing their arrays with it. The root is among them if it holds anything."""
    if isinstance(idata, xr.DataTree):
        groups = {node.path.strip("/"): node.to_dataset(inherit=False) for node in idata.subtree}
    else:
        groups = {"": xr.Dataset(attrs=idata.attrs)} | {name: idata[name] for name in idata.groups()}
    return {name: group for name, group in groups.items() if name or group.attrs or group.variables}


def set_group(idata: "Container", name: str, dataset: xr.Dataset) -> None:
    """Add a group to either container, or replace the one of that name."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: dataset})


def loo(log_likelihood: xr.DataArray, fitted_lpd: np.ndarray, relative_efficiency: float) -> "ELPDData":
    """ArviZ's pointwise ELPDData, by Pareto-smoothed importance sampling of a (chain, draw, row) log likelihood.

    The log likelihood may have the coefficients integrated out of each held-out row. ArviZ's count of effective
    parameters would then miss them, so it is measured from `fitted_lpd`, each row's log density under the whole fit.
    """
    idata = container({"log_likelihood": _unflatten(log_likelihood).to_dataset(name="y")})
    options = {"scale": "log"} if _is_legacy() else {}
    result = _arviz().loo(idata, pointwise=True, reff=relative_efficiency, **options)
    elpd = "elpd_loo" if _is_legacy() else "elpd"
    parameters = "p_loo" if _is_legacy() else "p"
    result[parameters] = float(np.sum(fitted_lpd) - result[elpd])
    return result


def _unflatten(log_likelihood: xr.DataArray) -> xr.DataArray:
    """Tilt the rows that are the same in every draw, as when all scales are known.

    Their weights are exact, but ArviZ cannot fit a tail to equal values: it fails, or reports an infinite k. A centred
    ramp of width w has a light tail, and moves the estimate by w² / 24.
    """
    values = log_likelihood.to_numpy()
    flat = np.ptp(values, axis=(0, 1)) < FLAT
    if not flat.any():
        return log_likelihood
    ramp = np.linspace(-TILT, TILT, values.shape[0] * values.shape[1]).reshape(*values.shape[:2], 1)
    return log_likelihood.copy(data=values + ramp * flat)


def figure(kind: str, idata: "Container", var_names: Sequence[str] | None = None) -> "Figure":
    """Draw ArviZ's "trace", "forest", "pair", "energy" or "ppc" plot. The figure is pyplot's: close it after use.

    `var_names` selects from the posterior. A pair plot shows the first six distinct numbers among them that vary.
    """
    if kind not in _PLOTS:
        raise InputError(f"The kind of plot must be one of {listing(_PLOTS)}, not {kind!r}.{nearest(kind, _PLOTS)}")
    groups = groups_of(idata)
    if kind == "energy" and "energy" not in groups.get("sample_stats", ()):
        raise InputError("The energy plot needs a fit from sample(): independent draws have no energy.")
    if kind == "ppc" and "posterior_predictive" not in groups:
        raise InputError("The predictive plot needs posterior predictive draws. Add them to the fit first.")
    if kind in ("trace", "forest", "pair"):
        groups["posterior"] = _posterior_to_plot(kind, groups["posterior"], var_names)
    legacy_name, name = _PLOTS[kind]
    plot = getattr(_arviz(), legacy_name if _is_legacy() else name)
    with warnings.catch_warnings():
        # These concern ArviZ's use of other libraries, and the ones on a correlation matrix's diagonal.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.filterwarnings("ignore", "Your data appears to have a single value")
        drawn = plot(container(groups), backend="matplotlib", **_options(kind, groups))
    result = np.ravel(drawn)[0].figure if _is_legacy() else drawn.viz["figure"].item()
    if kind == "trace" and not _is_legacy():
        for ax in result.axes:
            # A long name does not fit along the side, so it moves to the top.
            ax.set(title=ax.get_ylabel() or ax.get_xlabel(), xlabel="", ylabel="")
    result.set_layout_engine("constrained")
    return result


def trace_figure(elements: Mapping[str, np.ndarray], diverging: np.ndarray | None) -> "Figure":
    """A row for each (chain, draw) array, however many there are."""
    # A DataTree's names cannot hold a slash, so the division slash stands in.
    named = {name.replace("$", r"\$").replace("/", "∕"): by_draw(draws, {}) for name, draws in elements.items()}
    groups = {"posterior": xr.Dataset(named)}
    if diverging is not None:
        groups["sample_stats"] = by_draw(diverging, {}).to_dataset(name="diverging")
    panels = 2 * (len(elements) + 1)  # a density and a trace in each row, with a row to spare
    with _arviz().rc_context({"plot.max_subplots": panels}):
        return figure("trace", container(groups))


def _posterior_to_plot(kind: str, posterior: xr.Dataset, var_names: Sequence[str] | None) -> xr.Dataset:
    posterior = _select(posterior, var_names)
    if kind == "pair":
        posterior = _distinct_columns(posterior)
    elif kind == "forest" and not _is_legacy():  # which would give each dimension a column of labels
        posterior = _as_vector(dict(_elements(posterior)), "posterior", " ")
    return _literal_labels(posterior)


def _options(kind: str, groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    """The keyword arguments of the installed ArviZ's function for this kind of figure."""
    if kind == "trace":
        return _trace_options(groups["posterior"])
    if kind == "forest":
        return _forest_options(groups["posterior"])
    if kind == "pair":
        return _pair_options(groups["posterior"], "diverging" in groups.get("sample_stats", ()))
    if kind == "ppc":
        sizes = groups["posterior_predictive"].sizes
        replicates = min(MOST_REPLICATES, sizes["chain"] * sizes["draw"])
        return {"num_pp_samples" if _is_legacy() else "num_samples": replicates}
    return {}


def _trace_options(posterior: xr.Dataset) -> dict[str, Any]:
    size = {"figsize": (10, 0.4 + 1.5 * len(posterior))}
    if _is_legacy():
        return size | {"compact": False}
    style = {"color": ["chain"], "linestyle": False}
    return {"figure_kwargs": size, "compact": False, "aes": style}


def _forest_options(posterior: xr.Dataset) -> dict[str, Any]:
    rows = sum(variable[0, 0].size for variable in posterior.values())
    size = {"figsize": (8, min(1.5 + 0.22 * rows, 100))}
    if _is_legacy():
        return size | {"combined": True, "textsize": 10}
    return {"combined": True, "figure_kwargs": size, "labels": [" "]}


def _pair_options(posterior: xr.Dataset, has_divergences: bool) -> dict[str, Any]:
    side = 1 + 2 * posterior.sizes["column"]
    size = {"figsize": (side, side)}
    if _is_legacy():
        style = {"marginals": True, "textsize": 10, "scatter_kwargs": {"alpha": 0.2}}
        return size | style | {"divergences": has_divergences}
    return {"figure_kwargs": size, "visuals": {"scatter": {"alpha": 0.2, "size": 6}, "divergence": {"alpha": 1}}}


def _select(posterior: xr.Dataset, var_names: Sequence[str] | None) -> xr.Dataset:
    for name in var_names or ():
        if name not in posterior.data_vars:
            raise InputError(f"The posterior has no variable {name!r}.{nearest(name, posterior.data_vars)}")
    return posterior if var_names is None else posterior[list(var_names)]


def _elements(posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    for name, variable in posterior.items():
        labels = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            place = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            label = f"{name}[{place}]" if index else str(name)
            yield label, variable.to_numpy()[:, :, *index]


def _as_vector(elements: Mapping[str, np.ndarray], name: str, dim: str) -> xr.Dataset:
    return by_draw(np.stack(list(elements.values()), axis=2), {dim: list(elements)}).to_dataset(name=name)


def _distinct_columns(posterior: xr.Dataset) -> xr.Dataset:
    """The first few numbers as one unnamed vector, less constants and repeats, which a correlation matrix has."""
    columns: dict[str, np.ndarray] = {}
    for label, draws in _elements(posterior):
        rounding = ROUNDING * np.abs(draws).max()
        if np.ptp(draws) > rounding and all(np.abs(draws - other).max() > rounding for other in columns.values()):
            columns[label] = draws
        if len(columns) == MOST_IN_PAIR:
            break
    if len(columns) < 2:
        raise InputError(
            f"A pair plot needs two quantities that vary, but found {len(columns)} in {listing(posterior)}."
        )
    return _as_vector(columns, " ", "column")


def _literal_labels(posterior: xr.Dataset) -> xr.Dataset:
    """Escape dollar signs, or Matplotlib would read a label such as "$10 to $20" as mathematics."""
    escaped = {
        dim: [str(label).replace("$", r"\$") for label in labels]
        for dim, labels in posterior.indexes.items()
        if any("$" in str(label) for label in labels)
    }
    return posterior.assign_coords(escaped)
