"""Parquet files."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import pandas as pd

from marginalstan.errors import InputError
from marginalstan.io.column import Rows, Style
from marginalstan.io.frames import frame_cells, header_names, series_cells
from marginalstan.io.options import Options
from marginalstan.io.stream import Chunk, Stream

CHUNK_CELLS = 2**22
_INDEX = "__index_level_0__"


class Parquet(Stream):
    def __init__(self, file: IO[bytes], title: str, options: Options, cleanup: ExitStack) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(f"Reading {title} needs pyarrow: pip install 'marginalstan[parquet]'.") from None
        self.title, self.cleanup, self.style = title, cleanup, Style(options)
        with self._explained():
            # Unbuffered, pyarrow would hold a whole row group, which can be the whole file.
            self._file = pyarrow.parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
            self._headers, self.size = self._file.schema_arrow.names, self._file.metadata.num_rows
        self.require_room(self._file.metadata.num_rows)
        self.names = ["" if name.startswith("__index_level_") else name for name in header_names(self._headers)]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from pyarrow import ArrowException

        try:
            yield
        except (ArrowException, OSError) as error:
            raise InputError(f"{self.title} is not a readable Parquet file ({error}). Export it again.") from None

    def chunks(self, columns: list[int], blocks: list[list[int]]) -> Iterator[Chunk]:
        plain, *pooled = ([self._headers[i] for i in group] for group in (columns, *blocks))
        index = [_INDEX] if _INDEX in self._headers else []
        used = list(dict.fromkeys(header for group in (plain, index, *pooled) for header in group))
        start, height = 0, max(CHUNK_CELLS // max(len(used), 16), 256)
        with self._explained():
            for batch in self._file.iter_batches(height, columns=used):
                # Whole numbers with gaps stay exact, since as floats long ids would merge.
                frame = batch.select(plain + index).to_pandas(ignore_metadata=True, integer_object_nulls=True)
                parts = [batch.select(group).to_pandas(ignore_metadata=True) for group in pooled]
                stop = start + batch.num_rows
                labels = pd.Index(frame[_INDEX].array) if index else pd.RangeIndex(start, stop)
                cells = [frame_cells(part, range(part.shape[1])) for part in parts]
                yield Chunk(Rows(labels, self.title), [series_cells(frame[name]) for name in plain], cells, stop)
                start = stop
