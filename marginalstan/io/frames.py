"""pandas and polars frames."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.io.arrow_metadata import categorical_columns
from marginalstan.io.column import Column, RowLabels, quoted, tidy
from marginalstan.io.numbers import block_numbers
from marginalstan.io.options import Dialect, Options
from marginalstan.io.pooled import Gaps, PooledColumns
from marginalstan.io.source import Blocks, Source, UsedCells, Uses
from marginalstan.spec.native import is_wide_integer, native, native_index

UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
"""The headers under which pandas and Dask store an index that has no name."""


def header_names(columns: Any) -> list[str]:
    names = map(str, columns.tolist() if isinstance(columns, pd.Index) else columns)
    return ["" if UNNAMED_INDEX.fullmatch(name) else tidy(name) for name in names]


def frame_cells(frame: pd.DataFrame, positions: Sequence[int]) -> NDArray[Any]:
    """The columns as one array: a view if they lie side by side and share a type."""
    adjacent = list(positions) == list(range(positions[0], positions[0] + len(positions)))
    part = frame.iloc[:, slice(positions[0], positions[-1] + 1) if adjacent else list(positions)]
    kinds = set(part.dtypes.tolist())
    if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds):
        return part.to_numpy()
    if all(kind.kind in "biuf" for kind in kinds):
        return part.to_numpy(dtype=float, na_value=np.nan)
    cells = np.empty(part.shape, dtype=object)
    for j, (name, series) in enumerate(part.items()):
        column = native(series)
        if isinstance(column, pd.Categorical):
            raise InputError(
                f"Column {name!r} is categorical, but pooled(...) takes it for numbers. Write C({quoted(str(name))})."
            )
        cells[:, j] = column.astype(object)
    return cells


def _in_memory(values: NDArray[Any]) -> PooledColumns:
    return PooledColumns(Gaps.of(values), lambda keep: values if keep.all() else values[keep])


class PandasFrame(Source):
    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        self.frame = frame
        self.names = header_names(frame.columns)
        self.dialect = Dialect(options)
        if any(frame.index.names):
            self.advice = " To use the index as a column, call reset_index() first."

    def _rows(self) -> pd.Index:
        return native_index(self.frame.index)

    def _column(self, position: int) -> Any:
        headers = self.frame.columns
        plain = headers.is_unique and headers.nlevels == 1 and isinstance(headers[position], str)
        return native(self.frame[headers[position]] if plain else self.frame.iloc[:, position])

    def _block(self, positions: list[int]) -> NDArray[Any]:
        return frame_cells(self.frame, positions)

    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells:
        rows = RowLabels(self._rows())
        dialect = self.dialect
        placed = zip(uses, self.positions(uses), strict=True)
        return UsedCells(
            rows,
            {name: Column(name, self._column(position), rows, dialect) for name, position in placed},
            [_in_memory(block_numbers(self._block(self.positions(names)), names, rows, dialect)) for names in blocks],
        )


class ArrowTable(PandasFrame):
    def __init__(self, table: Any, options: Options) -> None:
        import pyarrow as pa

        def dictionaries_stay(kind: Any) -> pd.ArrowDtype | None:
            """Arrow's own conversion fails on a dictionary that holds NaN or null."""
            return pd.ArrowDtype(kind) if pa.types.is_dictionary(kind) else None

        frame = table.to_pandas(integer_object_nulls=True, types_mapper=dictionaries_stay)
        for header in categorical_columns(table.schema).intersection(frame.columns):
            frame[header] = pd.Categorical(native(frame[header]))
        super().__init__(frame, options)


class PolarsFrame(PandasFrame):
    """Read through NumPy, as polars' own conversion to pandas needs pyarrow."""

    def __init__(self, frame: Any, options: Options) -> None:
        self.frame = frame.collect() if hasattr(frame, "collect") else frame
        self.names = header_names(self.frame.columns)
        self.dialect = Dialect(options, stores_utc=True)

    def _rows(self) -> pd.Index:
        return pd.RangeIndex(self.frame.height)

    def _column(self, position: int) -> Any:
        series = self.frame.to_series(position)
        kind = type(series.dtype).__name__
        if kind in ("Enum", "Categorical"):
            return pd.Categorical(series.to_list(), series.dtype.categories.to_list() if kind == "Enum" else None)
        has_gaps = series.dtype.is_integer() and series.null_count()
        if series.dtype.is_nested() or is_wide_integer(series.dtype) or has_gaps:
            return pd.Series(series.to_list(), dtype=object).to_numpy()  # as floats, long ids would merge
        cells = series.to_numpy()
        if zone := getattr(series.dtype, "time_zone", None):
            return pd.DatetimeIndex(cells, tz="UTC").tz_convert(zone).array
        return pd.array(cells) if cells.dtype.kind in "mM" else cells

    def _block(self, positions: list[int]) -> NDArray[Any]:
        part = self.frame[:, positions]
        if all((kind.is_integer() or kind.is_float()) and not is_wide_integer(kind) for kind in part.dtypes):
            return part.to_numpy()
        columns = pd.DataFrame({self.names[position]: self._column(position) for position in positions})
        return frame_cells(columns, range(len(positions)))
