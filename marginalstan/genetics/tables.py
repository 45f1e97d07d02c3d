"""PLINK's and GCTA's text files, whose fields are split by spaces or tabs."""

import csv
import io
import os
import re
import zlib
from pathlib import Path

import pandas as pd

from marginalstan.errors import InputError, listing, nearest
from marginalstan.io.encodings import detect_encoding
from marginalstan.spec.levels import crossed_spelling

UNREADABLE = (OSError, ValueError, EOFError, zlib.error)

_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


def as_prefix(prefix: object) -> str:
    if not isinstance(prefix, str | os.PathLike):
        raise InputError(f"prefix must be a path, not {type(prefix).__name__}.")
    return str(Path(prefix).expanduser().absolute())


def existing(path: Path) -> Path:
    if not path.is_file():
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = " Unpack the .gz beside it." if f"{path.name}.gz" in beside else nearest(path.name, beside)
        raise InputError(f"There is no file {str(path)!r}.{hint}")
    return path


def read_fields(path: Path, fewest: int, *, comments: bool = False) -> pd.DataFrame:
    """Every field as text. All lines must have as many as the first, and that at least `fewest`.

    With `comments`, lines that start with # are passed over.
    """
    existing(path)
    try:
        with path.open("rb") as file:
            encoding, _ = detect_encoding(file, path.name, ())
        text = path.read_text(encoding).lstrip("\ufeff")
        if comments and "#" in text:
            text = _COMMENT.sub("", text)
        content = io.BytesIO(text.encode())
        table = pd.read_csv(content, sep=r"\s+", header=None, dtype=object, na_filter=False, quoting=csv.QUOTE_NONE)
    except InputError:
        raise InputError(f"{path.name} is not a text file. Restore it from a copy.") from None
    except UNREADABLE as error:
        raise InputError(f"{path.name} cannot be read as a table: {str(error).strip()}.") from None
    if table.shape[1] < fewest:
        raise InputError(
            f"{path.name} must have {fewest} fields a line, split by spaces or tabs, but has {table.shape[1]}."
        )
    if (short := table.iloc[:, -1].to_numpy() == "").any():
        raise InputError(
            f"Entry {short.argmax() + 1} of {path.name} has fewer than the {table.shape[1]} fields of the first. "
            "The file may be truncated: restore it from a copy."
        )
    return table


def numbers(fields: pd.Series, path: Path, what: str) -> pd.Series:
    try:
        return fields.astype(float)
    except ValueError as error:
        raise InputError(f"In {path.name}, each {what} must be a number, with no header line: {error}.") from None


def individual_ids(fid: pd.Series, iid: pd.Series, family: bool, path: Path) -> pd.Index:
    """With the family, an id is spelled as a formula spells the levels of fid:iid."""
    ids = pd.Index((fid.map(crossed_spelling) + ":" + iid.map(crossed_spelling) if family else iid).tolist())
    if not ids.is_unique:
        by_family = not family and pd.MultiIndex.from_arrays([fid, iid]).is_unique
        raise InputError(
            f"{path.name} repeats the ids {listing(ids[ids.duplicated()].unique())}. "
            + ("Their families differ, so pass family=True for ids such as 'fid:iid'." if by_family else "Rename them.")
        )
    return ids
