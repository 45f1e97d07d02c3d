"""What a user has added to `idata`: how it joins the fit's own groups, and how netCDF holds it."""

import json
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from marginalstan.errors import listing, warn

AS_JSON = "marginalstan json "
"""An attribute that netCDF has no type for is this, followed by its JSON."""


def _fits(variable: xr.DataArray, own: xr.Dataset) -> bool:
    """Whether the variable has the group's sizes and labels along every dimension that they share."""
    return all(
        own.sizes.get(dim, size) == size
        and (dim not in own.indexes or dim not in variable.indexes or own.indexes[dim].equals(variable.indexes[dim]))
        for dim, size in variable.sizes.items()
    )


def joined(own: Mapping[str, xr.Dataset], edited: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The fit's own variables whole, even if `idata` was thinned, with all that was added to them."""
    groups = dict(edited)
    for name, group in own.items():
        theirs = edited.get(name, group)
        group = group.copy()
        added = [key for key in theirs.variables if key not in group.variables]
        apart = [key for key in added if not _fits(theirs[key], group)]
        if misfits := [key for key in apart if key in theirs.data_vars]:
            place = f"{name}_added"
            while place in groups:
                place += "_again"
            groups[place] = theirs[misfits]
            warn(f"{listing(misfits)} in {name} have other draws or labels than the fit's, so they go in {place}.")
        for key in (key for key in added if key not in apart):
            (group.coords if key in theirs.coords else group)[key] = theirs.variables[key]
        for key in group.variables.keys() & theirs.variables.keys():
            group[key].attrs = dict(theirs[key].attrs)
        groups[name] = group.assign_attrs(theirs.attrs)
    return groups


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUO":
        return value.tolist()
    warn(f"netCDF cannot hold an attribute of the type {type(value).__name__}, so it is saved as the text '{value}'.")
    return str(value)


def _encoded(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    def is_native(value: object) -> bool:
        if isinstance(value, str):
            return not value.startswith(AS_JSON) and value.isprintable()
        numeric = type(value) in (int, float) or isinstance(value, np.ndarray | np.generic)
        return numeric and np.asarray(value).dtype.kind in "iuf" and np.ndim(value) < 2  # type: ignore[arg-type]

    return {str(k): v if is_native(v) else AS_JSON + json.dumps(v, default=_plain) for k, v in attrs.items()}


def _decoded(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    return {
        key: json.loads(value.removeprefix(AS_JSON)) if isinstance(value, str) and value.startswith(AS_JSON) else value
        for key, value in attrs.items()
    }


def for_netcdf(group: xr.Dataset) -> xr.Dataset:
    """A copy in which every attribute has a type that netCDF can hold."""
    group = group.drop_encoding().copy()
    group.attrs = _encoded(group.attrs)
    for variable in group.variables.values():
        variable.attrs = _encoded(variable.attrs)
    return group


def from_netcdf(group: xr.Dataset) -> xr.Dataset:
    """Only what xarray wrote as times becomes times again. A user's units="days" leaves numbers as they are."""
    group.attrs = _decoded(group.attrs)
    for key, variable in list(group.variables.items()):
        variable.attrs = _decoded(variable.attrs)
        if "calendar" in variable.attrs or str(variable.attrs.get("dtype")).startswith("timedelta"):
            group[key] = xr.decode_cf(xr.Dataset({key: variable}), decode_timedelta=True).variables[key]
    return group
