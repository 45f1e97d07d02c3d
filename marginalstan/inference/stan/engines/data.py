"""Stan's JSON data format."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from marginalstan.errors import InputError


def encode_data(data: Mapping[str, Any]) -> bytes:
    """Encode numbers and rectangular arrays so that Stan reads back every bit."""
    lines = [orjson.dumps(name) + b": " + _encode(name, value) for name, value in data.items()]
    return b"{\n" + b",\n".join(lines) + b"\n}\n"


def write_data(path: str | os.PathLike[str], data: Mapping[str, Any]) -> None:
    """Write a data file that any Stan interface reads."""
    Path(path).write_bytes(encode_data(data))


def _encode(name: str, value: Any) -> bytes:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The Stan data {name!r} must be rectangular, but its rows differ in length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The Stan data {name!r} must hold numbers only, but it holds {array.dtype.name} values.")
    array = np.asarray(array, dtype=np.float64 if array.dtype.kind == "f" else np.int64, order="C")
    # orjson is twenty times faster on large arrays, but writes null for the infinities that Stan accepts.
    if array.ndim == 0 or array.size == 0 or not np.isfinite(array).all():
        return json.dumps(array.tolist()).encode()
    return orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY)
