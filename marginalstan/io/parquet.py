"""Parquet files."""

from collections.abc import Collection, Iterator
from typing import IO

from marginalstan.io.frames import UNNAMED_INDEX, frame_cells, header_names, series_cells
from marginalstan.io.options import Options
from marginalstan.io.stream import Chunk, Stream

CHUNK_CELLS = 2**22


class Parquet(Stream):
    kind, extra = "Parquet file", "parquet"

    def open(self, file: IO[bytes], wanted: Collection[str], options: Options) -> None:
        import pyarrow.parquet

        # Unbuffered, pyarrow would hold a whole row group, which can be the whole file.
        self._file = pyarrow.parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
        self.require_room(rows := self._file.metadata.num_rows)
        schema = self._file.schema_arrow
        self._headers, self.names, self.size = schema.names, header_names(schema.names), rows
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        self.index = [i for i, header in enumerate(self._headers) if header in index or UNNAMED_INDEX.fullmatch(header)]

    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        plain, *pooled = ([self._headers[i] for i in group] for group in (columns, *blocks))
        used = list(dict.fromkeys(header for group in (plain, *pooled) for header in group))
        with self.explained():
            for batch in self._file.iter_batches(max(CHUNK_CELLS // max(len(used), 16), 256), columns=used):
                # Whole numbers with gaps stay exact, since as floats long ids would merge.
                cells = [series_cells(batch[header].to_pandas(integer_object_nulls=True)) for header in plain]
                parts = [batch.select(group).to_pandas(ignore_metadata=True) for group in pooled]
                self.done += batch.num_rows
                yield Chunk(batch.num_rows, None, cells, [frame_cells(part, range(part.shape[1])) for part in parts])
