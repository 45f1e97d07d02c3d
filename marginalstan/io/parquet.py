"""Parquet files."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from marginalstan.errors import InputError
from marginalstan.io.frames import UNNAMED_INDEX, frame_cells, header_names, series_cells
from marginalstan.io.options import Dialect, Options
from marginalstan.io.stream import Chunk, Stream

CHUNK_CELLS = 2**22


class Parquet(Stream):
    def __init__(self, file: IO[bytes], title: str, options: Options, cleanup: ExitStack) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(f"Reading {title} needs pyarrow: pip install 'marginalstan[parquet]'.") from None
        self.title, self.cleanup, self.dialect = title, cleanup, Dialect(options)
        with self._explained():
            # Unbuffered, pyarrow would hold a whole row group, which can be the whole file.
            self._file = pyarrow.parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
            self._headers, self.size = self._file.schema_arrow.names, self._file.metadata.num_rows
            index = (self._file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
        self.require_room(self._file.metadata.num_rows)
        self.names = header_names(self._headers)
        self.index = [i for i, header in enumerate(self._headers) if header in index or UNNAMED_INDEX.fullmatch(header)]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from pyarrow import ArrowException

        try:
            yield
        except (ArrowException, OSError) as error:
            raise InputError(f"{self.title} is not a readable Parquet file ({error}). Export it again.") from None

    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        plain, *pooled = ([self._headers[i] for i in group] for group in (columns, *blocks))
        used = list(dict.fromkeys(header for group in (plain, *pooled) for header in group))
        with self._explained():
            for batch in self._file.iter_batches(max(CHUNK_CELLS // max(len(used), 16), 256), columns=used):
                # Whole numbers with gaps stay exact, since as floats long ids would merge.
                cells = [series_cells(batch[header].to_pandas(integer_object_nulls=True)) for header in plain]
                parts = [batch.select(group).to_pandas(ignore_metadata=True) for group in pooled]
                self.done += batch.num_rows
                yield Chunk(batch.num_rows, None, cells, [frame_cells(part, range(part.shape[1])) for part in parts])
