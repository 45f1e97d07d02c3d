"""A fit as one netCDF file: ArviZ's groups, with everything else among the variables of constant_data."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from marginalstan.errors import InputError, listing
from marginalstan.inference.methods import exact_covariance
from marginalstan.inference.result import Report, Result
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import chunks
from marginalstan.posterior import Posterior
from marginalstan.results.added import for_netcdf, from_netcdf, joined
from marginalstan.results.groups import own_groups
from marginalstan.results.packing import Packer
from marginalstan.spec.variables import Variable

FORMAT = 3
"""The version of the format that is written. docs/saving.md describes each."""
OWN_PREFIX = "marginalstan__"
"""The prefix of our variables in constant_data. They go there because ArviZ 0.23 drops a subgroup, and warns of a
group that it does not know."""
FORMAT_1_GROUP = "observed_data/marginalstan"
SEAL = b"\nmarginalstan sha256 "
"""The file ends with this and the digest of all before it. HDF5 ignores such bytes, and can hang on a damaged file."""


def _expanded(path: str | os.PathLike[str]) -> Path:
    """With ~ as the home folder. Unlike Path.expanduser, this leaves a name such as ~fit.nc alone."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _digest(file: Any, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for piece in chunks(size, 1):
        digest.update(file.read(piece.stop - piece.start))
    return digest.hexdigest().encode()


def _own_variables(result: Result) -> dict[str, xr.Variable]:
    packer = Packer()
    data = result.stan_data
    description = {
        "format": FORMAT,
        "model": packer.pack_model(result.posterior.inputs, result.posterior.resolved),
        "result": asdict(result.report),
        "variables": list(result.draws),
        "sample_stats": list(result.sample_stats),
        "constants": list(result.constants),
        "moments": {name: list(map(packer.pack, moments)) for name, moments in result.kept_moments.items()},
        "stan_data": data and {name: packer.pack(values) for name, values in data.items()},
    }
    arrays = packer.arrays | {"description": np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)}
    return {
        OWN_PREFIX + name: xr.Variable([f"{OWN_PREFIX}{name}_{i}" for i in range(values.ndim)], values)
        for name, values in arrays.items()
    }


def save(result: Result, groups: Mapping[str, xr.Dataset], path: str | os.PathLike[str]) -> None:
    """The group named "" is the root."""
    target = _expanded(path)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot save to {target}: give the name of a file in a folder that exists.")
    whole = {"": xr.Dataset()} | joined(own_groups(result), groups)
    whole[""] = whole[""].assign_attrs(marginalstan_format=FORMAT)
    whole["constant_data"] = whole.get("constant_data", xr.Dataset()).assign(_own_variables(result))
    partial = target.with_name(f".marginalstan-{uuid.uuid4().hex}.partial")
    try:
        for name, group in whole.items():
            try:
                for_netcdf(group).to_netcdf(partial, mode="a" if name else "w", group=name or None, engine="h5netcdf")
            except (TypeError, ValueError, NotImplementedError) as error:
                raise InputError(
                    f"netCDF cannot hold something that was added to idata's {name or 'root'}: {error}. Convert or "
                    "remove it, and save again. Any earlier file is untouched."
                ) from None
        with partial.open("a+b") as file:
            file.write(SEAL + _digest(file, partial.stat().st_size))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot save to {target}: {error.strerror or error}. Any earlier file is untouched."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def _damaged(path: Path, why: object) -> InputError:
    return InputError(
        f"{path} is damaged or is not a saved fit ({why}). Restore it from a copy, or fit and save again."
    )


def _check_seal(path: Path) -> None:
    """A file with no seal is accepted, since another program may have rewritten it."""
    with path.open("rb") as file:
        digest_length = len(hashlib.sha256().hexdigest())
        size = max(path.stat().st_size - len(SEAL) - digest_length, 0)
        file.seek(size)
        ending = file.read()
        if ending.startswith(SEAL) and ending[len(SEAL) :] != _digest(file, size):
            raise _damaged(
                path, "its checksum does not match, so it has changed since this or a newer release saved it"
            )


def _lost(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} holds ArviZ's groups of a fit, but {what}. az.from_netcdf still opens it. For the whole fit, use the "
        "file that Fit.save wrote, or fit and save again."
    )


def _check_format(path: Path, version: int) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path} has the newer format {version}, and this release reads up to {FORMAT}. Upgrade marginalstan."
        )


def _taken_arrays(path: Path, groups: dict[str, xr.Dataset]) -> dict[str, Array]:
    """Our own arrays, which leave the groups."""
    _check_format(path, version := groups[""].attrs.pop("marginalstan_format", 0))
    constants = groups.get("constant_data", xr.Dataset())
    if OWN_PREFIX + "description" in constants:
        own = [str(name) for name in constants if str(name).startswith(OWN_PREFIX)]
        groups["constant_data"] = constants.drop_vars(own)
        if not (groups["constant_data"].variables or constants.attrs):
            del groups["constant_data"]
        return {name.removeprefix(OWN_PREFIX): constants[name].to_numpy() for name in own}
    if FORMAT_1_GROUP in groups:
        return {str(name): values.to_numpy() for name, values in groups.pop(FORMAT_1_GROUP).items()}
    if version == 1:
        raise _lost(path, f"not its model: a program that rewrote it, as ArviZ 0.23 does, dropped {FORMAT_1_GROUP}")
    if version or any(group.attrs.get("inference_library") == "marginalstan" for group in groups.values()):
        raise _lost(path, "not its model: it was written from fit.idata, or without the variables of constant_data")
    raise _damaged(path, "it has no format version")


def _draws(path: Path, posterior: xr.Dataset, name: str, variable: Variable | None) -> Array:
    """In the model's order, whatever another program has made of it."""
    if name not in posterior:
        raise _lost(path, f"no longer the draws of {name!r}")
    values = posterior[name]
    coords = variable.coords if variable else {}
    if absent := {"chain", "draw", *coords}.difference(values.dims):
        raise _lost(path, f"{name!r} no longer has the dimension {listing(sorted(absent))}")
    for dim, labels in coords.items():
        places = {str(label): i for i, label in enumerate(values[dim].to_numpy())}
        order = [places.get(str(label), -1) for label in np.asarray(labels)]
        if -1 in order:
            raise _lost(path, f"the labels of {dim!r} are no longer the model's")
        values = values if order == list(range(values.sizes[dim])) else values.isel({dim: order})
    return values.transpose("chain", "draw", *coords, ...).to_numpy()


def _read(path: Path) -> tuple[Result, dict[str, xr.Dataset]]:
    groups = {}
    opened = xr.open_groups(path, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="access")
    for name, group in opened.items():
        with group:
            groups[name.strip("/")] = from_netcdf(group.load())
    packer = Packer(_taken_arrays(path, groups))
    description = json.loads(packer.arrays.pop("description").tobytes())
    _check_format(path, description.get("format", 1))
    posterior = Posterior(*packer.unpack_model(description["model"]))
    facts = description["result"]
    report = Report(**facts | {name: tuple(facts.get(name, ())) for name in ("problems", "changes", "scaled")})
    drawn = groups.get("posterior", xr.Dataset())
    variables = posterior.inputs.variables
    draws = {name: _draws(path, drawn, name, variables.get(name)) for name in description["variables"]}
    stats = groups.get("sample_stats", xr.Dataset())
    constants = groups.get("constant_data", xr.Dataset())
    same_draws = all(stats.sizes.get(dim) == drawn.sizes.get(dim) for dim in ("chain", "draw"))
    kept = description.get("moments") or description.get("exact") or {}
    data = description.get("stan_data")
    result = Result(
        posterior,
        report,
        draws,
        sample_stats={
            name: stats[name].transpose("chain", "draw").to_numpy()
            for name in description.get("sample_stats", stats)
            if same_draws and name in stats
        },
        constants={
            name: constants[name].to_numpy() for name in description.get("constants", constants) if name in constants
        },
        kept_moments={name: tuple(map(packer.unpack, both)) for name, both in kept.items()},
        stan_data=data and {name: packer.unpack(entry) for name, entry in data.items()},
        exact_covariance=exact_covariance(posterior, report, draws),
    )
    return result, groups


def load(path: str | os.PathLike[str]) -> tuple[Result, dict[str, xr.Dataset]]:
    """The result, and every group of ArviZ's that the file holds. The root is the group ""."""
    source = _expanded(path)
    if not source.is_file():
        raise InputError(f"There is no file {source}. Give the path of a file that Fit.save wrote.")
    try:
        _check_seal(source)
        return _read(source)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise _damaged(source, error) from None
