"""Tables as text, and results as folders. A table's index is written only if it has a name."""

import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from marginalstan.errors import InputError, listing

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: pd.DataFrame) -> str:
    """A label that a spreadsheet would run as a formula gets an apostrophe in front, which marks it as text."""

    def text(label: Any) -> Any:
        return f"'{label}" if isinstance(label, str) and label.lstrip(" ").startswith(FORMULA_STARTS) else label

    table = table.rename(index=text, columns=text)
    labels = {name: column.map(text) for name, column in table.items() if column.dtype.kind not in "biuf"}
    return table.assign(**labels).to_csv(index=table.index.name is not None, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    """A list with an object for each row. JSON has no infinity and no NaN, so both become null."""
    rows = table.reset_index(drop=table.index.name is None).to_dict("records")
    rows = [{k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()} for row in rows]
    return json.dumps(rows, indent=1, ensure_ascii=False) + "\n"


def check_folder(folder: Path, names: Sequence[str], force: bool) -> None:
    """Called before the work starts, and again before anything is replaced."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"--out needs a folder, but {existing} is a file.")
    if (earlier := [name for name in names if (folder / name).exists()]) and not force:
        raise InputError(
            f"{folder} already holds {listing(earlier)}. Choose another folder, or add --force to replace them."
        )


@contextmanager
def writing(folder: Path, names: Sequence[str], force: bool) -> Iterator[Path]:
    """Yield a scratch folder. Only when all is written do its files replace those of an earlier result."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)
        check_folder(folder, names, force)
        for name in names:
            if (made := Path(scratch, name)).exists():
                made.replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
