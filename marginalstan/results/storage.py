"""A fit as one netCDF file: ArviZ's groups, and inside one of them everything else."""

import hashlib
import json
import os
import secrets
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from marginalstan.errors import InputError
from marginalstan.inference.quadrature import ExactCovariance
from marginalstan.inference.result import Report, Result
from marginalstan.posterior import Posterior
from marginalstan.results.groups import own_groups
from marginalstan.results.packing import Packer

FORMAT = 1
OWN_GROUP = "observed_data/marginalstan"
"""A subgroup, because ArviZ 0.23 warns of a top-level group that it does not know."""
SEAL = b"\nmarginalstan sha256 "
"""The file ends with this and the digest of all before it. HDF5 ignores such bytes, and can hang on a damaged file."""


def _digest(file: Any, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**24):
        digest.update(file.read(min(2**24, size - start)))
    return digest.hexdigest().encode()


def _own_group(result: Result) -> xr.Dataset:
    packer = Packer()
    description = {
        "model": packer.pack_model(result.posterior.inputs, result.posterior.resolved),
        "result": asdict(result.report),
        "variables": list(result.draws),
        "exact": {name: list(map(packer.pack, moments)) for name, moments in result.kept_moments.items()} or None,
    }
    arrays = packer.arrays | {"description": np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)}
    return xr.Dataset({name: ([f"{name}_{i}" for i in range(v.ndim)], v) for name, v in arrays.items()})


def save(result: Result, groups: dict[str, xr.Dataset], path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot save to {target}: give the name of a file in a folder that exists.")
    if result.draws:  # the fit's own draws, even if those in idata were thinned or dropped
        own = own_groups(result)
        added = groups.get("posterior", own["posterior"]).drop_vars(list(result.draws), errors="ignore")
        same_draws = all(added.sizes.get(dim, size) == size for dim, size in own["posterior"].sizes.items())
        groups |= own | {"posterior": own["posterior"].assign(added.data_vars if same_draws else {})}
    partial = target.with_name(f".marginalstan-{secrets.token_hex(8)}.partial")
    try:
        xr.Dataset(attrs={"marginalstan_format": FORMAT}).to_netcdf(partial, engine="h5netcdf")
        for name, group in (groups | {OWN_GROUP: _own_group(result)}).items():
            group.drop_encoding().to_netcdf(partial, mode="a", group=name, engine="h5netcdf")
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
        size = max(path.stat().st_size - len(SEAL) - 64, 0)
        file.seek(size)
        ending = file.read()
        if ending.startswith(SEAL) and ending[len(SEAL) :] != _digest(file, size):
            raise _damaged(
                path, "its checksum does not match, so it has changed since this or a newer release saved it"
            )


def _read(path: Path) -> tuple[Result, dict[str, xr.Dataset]]:
    with xr.open_dataset(path, engine="h5netcdf") as root:
        version = root.attrs.get("marginalstan_format")
    if version is None:
        raise _damaged(path, "it has no format version")
    if version > FORMAT:
        raise InputError(
            f"{path} has the newer format {version}, and this release reads up to {FORMAT}. Upgrade marginalstan."
        )
    groups = {}
    for name, group in xr.open_groups(path, engine="h5netcdf", decode_times=False, decode_timedelta=False).items():
        with group:
            groups[name.strip("/")] = group.load()
    arrays = {str(name): values.to_numpy() for name, values in groups.pop(OWN_GROUP).items()}
    description, packer = json.loads(arrays.pop("description").tobytes()), Packer(arrays)
    posterior = Posterior(*packer.unpack_model(description["model"]))
    report = Report(**description["result"] | {"problems": tuple(description["result"]["problems"])})
    draws = {name: groups["posterior"][name].to_numpy() for name in description["variables"]}
    stats, constants = (
        {str(k): v.to_numpy() for k, v in groups.get(name, {}).items()} for name in ("sample_stats", "constant_data")
    )
    moments = {name: tuple(map(packer.unpack, both)) for name, both in (description["exact"] or {}).items()}
    covariance = ExactCovariance(posterior, report.tolerance) if report.method == "quadrature" else None
    result = Result(posterior, report, draws, stats, constants, moments, exact_covariance=covariance)
    return result, {name: group for name, group in groups.items() if name}


def load(path: str | os.PathLike[str]) -> tuple[Result, dict[str, xr.Dataset]]:
    """The result, and every group of ArviZ's that the file holds."""
    source = Path(path)
    if not source.is_file():
        raise InputError(f"There is no file {source}. Give the path of a file that Fit.save wrote.")
    try:
        _check_seal(source)
        return _read(source)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise _damaged(source, error) from None
