"""A result as ArviZ's groups of labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array
from marginalstan.spec.levels import plain_labels
from marginalstan.spec.variables import unused


def labelled(values: Array, coords: Mapping[str, Any]) -> xr.DataArray:
    """`coords` has each dimension's labels, in order."""
    arrays = {dim: np.asarray(labels) for dim, labels in coords.items()}
    return xr.DataArray(values, dims=list(coords), coords=arrays)


def by_draw(values: Array, coords: Mapping[str, Any]) -> xr.DataArray:
    """The same, where the first two dimensions are the chain and the draw."""
    chains, draws = values.shape[:2]
    return labelled(values, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def dataset(result: Result, draws: Mapping[str, Array]) -> xr.Dataset:
    return xr.Dataset({name: by_draw(values, result.variables[name].coords) for name, values in draws.items()})


def outcome_name(inputs: Inputs) -> str:
    """The outcome's name in a group, where it can neither hold a slash nor be that of a dimension."""
    return unused(inputs.outcome.replace("/", "_"), ("chain", "draw", "row"))


def unique_rows(inputs: Inputs) -> NDArray[Any]:
    """The rows' labels, or their positions if the labels repeat."""
    return plain_labels(inputs.rows) if inputs.rows.is_unique else np.arange(len(inputs.rows))


def _numbered_dimensions(name: str, values: Any) -> list[str]:
    return [f"{name}_dim_{i}" for i in range(np.ndim(values))]


def own_groups(result: Result) -> dict[str, xr.Dataset]:
    """The groups that every fit has, before any predictions or likelihoods are added."""
    groups = {}
    inputs = result.posterior.inputs
    report = result.report
    if result.draws:
        groups["posterior"] = dataset(result, result.draws)
        stats = result.sample_stats or {"diverging": np.zeros(result.shape, dtype=bool)}
        groups["sample_stats"] = xr.Dataset({name: by_draw(values, {}) for name, values in stats.items()})
    observed = {outcome_name(inputs): ("row", np.array(inputs.y))}
    groups["observed_data"] = xr.Dataset(observed, {"row": plain_labels(inputs.rows)})
    if result.constants:
        constants = {name: (_numbered_dimensions(name, values), values) for name, values in result.constants.items()}
        groups["constant_data"] = xr.Dataset(constants)
    for group in groups.values():
        group.attrs.update(inference_library="marginalstan", method=report.method, engine=report.engine or "none")
    return groups
