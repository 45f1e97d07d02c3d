"""What an Arrow table or a Parquet file says of its columns beyond their types."""

import base64
from typing import Any

import pandas as pd


def _pandas_metadata(schema: Any) -> dict[str, Any]:
    return schema.pandas_metadata or {}


def categorical_columns(schema: Any, file_metadata: dict[bytes, bytes] | None = None) -> set[str]:
    """The columns that were categorical when written. pyarrow reads only those of text back as such from Parquet."""
    import pyarrow as pa

    described = _pandas_metadata(schema).get("columns", ())
    headers = {one.get("field_name") or one["name"] for one in described if one["pandas_type"] == "categorical"}
    if encoded := (file_metadata or {}).get(b"ARROW:schema"):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded)))
        headers |= {field.name for field in written if pa.types.is_dictionary(field.type)}
    return headers


def index_columns(schema: Any) -> list[str]:
    """The columns in which pandas stored its index."""
    return [one for one in _pandas_metadata(schema).get("index_columns", ()) if isinstance(one, str)]


def range_index(schema: Any, rows: int) -> pd.RangeIndex | None:
    """An index that pandas stored as a start, a stop and a step, unless another program has since filtered the rows."""
    for one in _pandas_metadata(schema).get("index_columns", ()):
        if isinstance(one, dict) and one.get("kind") == "range":
            index = pd.RangeIndex(one["start"], one["stop"], one["step"], name=one.get("name"))
            return index if len(index) == rows else None
    return None
