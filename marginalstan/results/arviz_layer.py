"""The one module that knows ArviZ's two interfaces: 0.23, with InferenceData, and 1.x, with xarray's DataTree.

ArviZ takes seconds to import, so it is imported only inside the functions that need it.
"""

import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from marginalstan.errors import InputError, listing, nearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each kind of figure: the function and its options in ArviZ 0.23, then in ArviZ 1.x.
_PLOTS: dict[str, tuple[tuple[str, dict[str, Any]], tuple[str, dict[str, Any]]]] = {
    "trace": (("plot_trace", {}), ("plot_trace_dist", {})),
    "forest": (("plot_forest", {"combined": True}), ("plot_forest", {"combined": True})),
    "pair": (
        ("plot_pair", {"marginals": True, "divergences": True, "scatter_kwargs": {"alpha": 0.3}}),
        ("plot_pair", {"visuals": {"divergence": True}}),
    ),
    "energy": (("plot_energy", {}), ("plot_energy", {})),
    "ppc": (("plot_ppc", {"num_pp_samples": 50, "random_seed": 0}), ("plot_ppc_dist", {"num_samples": 50})),
}


@cache
def _is_legacy() -> bool:
    return version("arviz").startswith("0.")


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, which this module already handles
        import arviz
    return arviz


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container of these groups: an InferenceData or a DataTree."""
    if _is_legacy():
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of either container, sharing their arrays with it."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add a group to either container, or replace the one of that name."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: dataset})


def loo(log_likelihood: xr.DataArray, fitted_lpd: np.ndarray, relative_efficiency: float) -> Any:
    """ArviZ's pointwise ELPDData, by Pareto-smoothed importance sampling of a (chain, draw, row) log likelihood.

    The log likelihood may have the coefficients integrated out of each held-out row. ArviZ's count of effective
    parameters would then miss them, so it is measured from `fitted_lpd`, each row's log density under the whole fit.
    """
    idata = container({"log_likelihood": _unflatten(log_likelihood).to_dataset(name="y")})
    options = {"scale": "log"} if _is_legacy() else {}
    result = _arviz().loo(idata, pointwise=True, reff=relative_efficiency, **options)
    elpd, parameters = ("elpd_loo", "p_loo") if _is_legacy() else ("elpd", "p")
    result[parameters] = float(np.sum(fitted_lpd) - result[elpd])
    return result


def _unflatten(log_likelihood: xr.DataArray) -> xr.DataArray:
    """Tilt the rows that are the same in every draw, as when all scales are known.

    Their weights are exact, but ArviZ cannot fit a tail to equal values: it fails, or reports an infinite k. A centred
    ramp of width w has a light tail, and moves the estimate by w² / 24.
    """
    values = log_likelihood.to_numpy()
    flat = np.ptp(values, axis=(0, 1)) < 1e-10
    if not flat.any():
        return log_likelihood
    ramp = np.linspace(-5e-7, 5e-7, values.shape[0] * values.shape[1]).reshape(*values.shape[:2], 1)
    return log_likelihood.copy(data=values + ramp * flat)


def figure(kind: str, idata: Any, var_names: Sequence[str] | None = None) -> "Figure":
    """Draw ArviZ's "trace", "forest", "pair", "energy" or "ppc" plot. The figure is pyplot's: close it after use."""
    if kind not in _PLOTS:
        raise InputError(f"The kind of plot must be one of {listing(_PLOTS)}, not {kind!r}.{nearest(kind, _PLOTS)}")
    groups = groups_of(idata)
    stats = groups.get("sample_stats", xr.Dataset())
    if kind == "energy" and "energy" not in stats:
        raise InputError("The energy plot needs a fit from sample(): independent draws have no energy.")
    if kind == "ppc" and "posterior_predictive" not in groups:
        raise InputError("The predictive plot needs posterior predictive draws. Add them to the fit first.")
    name, defaults = _PLOTS[kind][0 if _is_legacy() else 1]
    options = deepcopy(defaults)  # ArviZ writes into the dictionaries that it is given
    if "diverging" not in stats:
        options.pop("divergences", None)
        options.pop("visuals", None)
    if kind == "ppc":
        replicates = groups["posterior_predictive"].sizes
        count = "num_pp_samples" if _is_legacy() else "num_samples"
        options[count] = min(options[count], replicates["chain"] * replicates["draw"])
    elif kind != "energy":
        options["var_names"] = None if var_names is None else list(var_names)
    drawn = getattr(_arviz(), name)(idata, backend="matplotlib", **options)
    if not _is_legacy():
        result = drawn.viz["figure"].item()
    else:
        result = next(axes for axes in np.ravel(drawn) if axes is not None).figure
    result.set_layout_engine("constrained")
    return result
