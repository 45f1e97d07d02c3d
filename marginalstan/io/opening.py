"""From a user's `data` to its reader. A file's format is told by its content, not by its name."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from marginalstan.errors import InputError, nearest
from marginalstan.io.delimited import Delimited
from marginalstan.io.excel import Workbook
from marginalstan.io.frames import ArrowTable, PandasFrame, PolarsFrame
from marginalstan.io.options import Options, checked_options
from marginalstan.io.parquet import Parquet
from marginalstan.io.partitions import DaskFrame
from marginalstan.io.source import Source
from marginalstan.spec.alignment import RowIndex


@contextmanager
def opened(data: Any, wanted: Collection[str] = (), read_options: Mapping[str, Any] | None = None) -> Iterator[Source]:
    """`wanted` holds the names that will be asked for. They help to find the header, delimiter and encoding."""
    options = checked_options(read_options)
    wanted = frozenset(wanted)
    with ExitStack() as cleanup:
        if isinstance(data, Source):
            source = data
        elif isinstance(data, str | os.PathLike):
            source = _file(Path(data).expanduser(), wanted, options, cleanup)
        else:
            source = _frame(data, options)
            options.require_only((), "a data frame")
        source.adopt(wanted)
        yield source


def _frame(data: Any, options: Options) -> Source:
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if isinstance(data, pd.DataFrame):
        return PandasFrame(data, options)
    if "polars" in libraries and hasattr(data, "collect_schema"):
        return PolarsFrame(data, options)
    if hasattr(data, "to_delayed") and hasattr(data, "select_dtypes"):
        return DaskFrame(data, options)
    if "pyarrow" in libraries and hasattr(data, "column_names"):
        return ArrowTable(data, options)
    if isinstance(data, Mapping):
        _warn_of_doubtful_labels(data)
        try:
            return PandasFrame(pd.DataFrame(dict(data)), options)
        except ValueError as error:
            raise InputError(f"The columns of the data do not make a table: {error}.") from None
    raise InputError(f"The data must be a pandas, polars or Dask data frame, or a path, not {type(data).__name__}.")


def _warn_of_doubtful_labels(columns: Mapping[Any, Any]) -> None:
    """pandas joins the Series of a mapping by label, even where their labels may be mere row numbers."""
    labelled = {name: column.index for name, column in columns.items() if isinstance(column, pd.Series)}
    first = RowIndex(next(iter(labelled.values()), None))
    for name, labels in labelled.items():
        with suppress(InputError):  # the join leaves gaps, which are reported as missing values
            first.order(labels, f"Column {name!r}", lenient=True)


def _file(path: Path, wanted: Collection[str], options: Options, cleanup: ExitStack) -> Source:
    try:
        file: IO[bytes] = cleanup.enter_context(path.open("rb"))
    except FileNotFoundError:
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} cannot be opened: {getattr(error, 'strerror', error)}.") from None
    if not file.seekable():
        pipe = file
        file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(pipe, file)
        file.seek(0)
    start = file.read(8)  # no signature below is longer
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    # A file that is named so but starts otherwise is damaged, and Parquet's reader says so.
    if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return Parquet(file, path.name, wanted, options, cleanup)
    is_zip = start.startswith(b"PK\x03\x04")
    reader = Workbook if is_zip else Delimited
    return reader(file, path.name, wanted, options, cleanup)
