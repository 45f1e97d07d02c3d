"""Parquet files."""

from collections.abc import Collection, Iterator
from typing import IO, Any

import pandas as pd

from marginalstan.io.arrow_metadata import categorical_columns, index_columns, range_index
from marginalstan.io.frames import UNNAMED_INDEX, frame_cells, header_names
from marginalstan.io.options import Options
from marginalstan.io.stream import Chunk, Stream
from marginalstan.linalg.chunks import chunk_size
from marginalstan.spec.native import native

CHUNK_CELLS = 2**22
"""In a batch: 32 MB of doubles. On 300 columns, half or twice as many took longer."""
FEWEST_ROWS = 256
"""In a batch, since Arrow has a cost for each column of each batch. On 20,000 columns, half as many took a sixth
longer. Twice as many took 40% less time, but a batch then needs twice the memory."""
FEWEST_COLUMNS = 16
"""Fewer columns count as this many, since they may be text. Distinct labels of 7 and of 36 characters were measured to
take 8 and 16 times the room of a number."""
BUFFER_BYTES = 2**14
"""Each column that is read has a buffer, so they are small. On 300 columns, twice the size was no quicker."""


class Parquet(Stream):
    kind = "Parquet file"
    extra = "parquet"

    def open(self, file: IO[bytes], wanted: Collection[str], options: Options) -> None:
        import pyarrow.parquet

        # Unbuffered, pyarrow would hold a whole row group, which can be the whole file.
        self._file = pyarrow.parquet.ParquetFile(file, buffer_size=BUFFER_BYTES, pre_buffer=False)
        self.size = self._file.metadata.num_rows
        self.require_room(self.size)
        schema = self._file.schema_arrow
        self._categorical = categorical_columns(schema, self._file.metadata.metadata)
        self._headers = schema.names
        self.names = header_names(schema.names)
        stored = index_columns(schema)
        self.index = [
            i for i, header in enumerate(self._headers) if header in stored or UNNAMED_INDEX.fullmatch(header)
        ]

        # A range has no column in the file, so it is given one after the last. Plain numbering needs none.
        self._range = range_index(schema, self.size)
        if self._range is not None and (
            self._range.name is not None or not self._range.equals(pd.RangeIndex(self.size))
        ):
            name = "" if self._range.name is None else header_names([self._range.name])[0]
            self.index = [len(self.names)]
            self.names.append("" if name in self.names else name)

    def _cells(self, batch: Any, position: int, start: int) -> Any:
        """One column of the batch that begins at row `start`."""
        if self._range is not None and position == len(self._headers):
            return self._range[start : start + batch.num_rows].to_numpy()
        header = self._headers[position]
        cells = native(batch[header])
        return pd.Categorical(cells) if header in self._categorical else cells

    def _block(self, batch: Any, headers: list[str]) -> Any:
        part = batch.select(headers).to_pandas(ignore_metadata=True)
        if categorical := self._categorical.intersection(headers):
            part = part.astype(dict.fromkeys(categorical, "category"))
        return frame_cells(part, range(len(headers)))

    def chunks(self, columns: list[int], blocks: list[list[int]], as_text: Collection[int]) -> Iterator[Chunk]:
        plain = [self._headers[i] for i in columns if i < len(self._headers)]
        start = 0
        with self.explained():
            pooled = [[self._headers[i] for i in block] for block in blocks]
            used = list(dict.fromkeys(header for group in (plain, *pooled) for header in group))
            rows_each = chunk_size(max(len(used), FEWEST_COLUMNS), CHUNK_CELLS, least=FEWEST_ROWS)
            for batch in self._file.iter_batches(rows_each, columns=used):
                cells = [self._cells(batch, position, start) for position in columns]
                start += batch.num_rows
                self.done = start
                yield Chunk(batch.num_rows, None, cells, [self._block(batch, headers) for headers in pooled])
