"""Passes over the rows or columns of arrays, a chunk at a time, wherever the arrays live."""

import mmap
import operator
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.chunks import CHUNK_CELLS, LARGE_CHUNK_CELLS, chunk_size
from marginalstan.linalg.counts import READ_CELLS, Counts
from marginalstan.linalg.threads import in_threads
from marginalstan.progress import progress_bar

FAN_IN = 8
"""How many chunks' results one Dask task merges. It bounds the results that a worker must hold at once."""

FEWEST_ROWS = 16
"""In a chunk, however wide the rows, so that a chunk's result is not as large as the chunk."""

THREADED_ROWS = 2000
"""Up to this many rows, loading a chunk of columns is much of the work, so threads each take their own chunks.

Each thread holds an n by n result, of 32 MB at this size."""

Merge = Callable[[Any, Any], Any]


def is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def is_mapped(values: Any) -> bool:
    while isinstance(values, np.ndarray):
        values = values.base
    return isinstance(values, mmap.mmap)


def sweep(
    function: Callable[..., Any],
    arrays: Sequence[Any],
    description: str,
    merge: Merge = operator.add,
    width: int = 1,
    cells: int = CHUNK_CELLS,
    threads: bool = False,
) -> Any:
    """Merge, in row order, function(first row, *chunks) over chunks of the arrays' rows. None stays None.

    `width` is the number of dense columns that the function makes from a row, if that exceeds the arrays' own.
    With a Dask array among them, the chunks are computed and merged on its workers.
    """
    remote = any(map(is_dask, arrays))
    locally = partial(_sweep_locally, function, description, merge, width, cells, threads and not remote)
    return _sweep_remotely(locally, arrays, merge) if remote else locally(0, *arrays)


def sweep_columns(
    function: Callable[..., Any],
    arrays: Sequence[Any],
    description: str,
    merge: Merge = operator.add,
    cells: int = CHUNK_CELLS,
) -> Any:
    """The same over the columns of the first array, whose chunks come transposed. The others have a row a column."""
    values, *others = arrays
    if isinstance(values, Counts):
        transposed = _Transposed(values)
    elif is_dask(values):
        transposed = (values if len(values.chunks[0]) == 1 else values.rechunk({0: -1, 1: "auto"}, method="tasks")).T
    else:
        transposed = sparse.csr_array(values.T) if sparse.issparse(values) else values.T
    n, k = values.shape
    threads = n <= THREADED_ROWS and n * k > LARGE_CHUNK_CELLS
    return sweep(function, [transposed, *others], description, merge, n, cells, threads)


def slab_cells(n: int) -> int:
    """The cells in a chunk of columns that is multiplied by its own transpose.

    Each chunk's n by n product is added to a total. With thousands of columns in a chunk, that costs little beside the
    product itself. With n / 2 of them, the chunk takes half the memory of the total.
    """
    return max(n * max(2048, n // 2), CHUNK_CELLS)


def goes_by_column(values: Any) -> bool:
    """Whether a chunk of whole rows would be costly to assemble."""
    large_by_column = isinstance(values, np.ndarray) and np.isfortran(values) and values.size > LARGE_CHUNK_CELLS
    return isinstance(values, Counts) or ((large_by_column or is_dask(values)) and values.shape[1] > values.shape[0])


@dataclass(frozen=True, eq=False)
class _Transposed:
    counts: Counts

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape[::-1]

    @property
    def size(self) -> int:
        return self.counts.size

    def __getitem__(self, rows: slice) -> Any:
        return np.asarray(self.counts[:, rows]).T


def _sweep_locally(
    function: Callable[..., Any],
    description: str,
    merge: Merge,
    width: int,
    cells: int,
    threads: bool,
    first: int,
    *arrays: Any,
) -> Any:
    present = [array for array in arrays if array is not None]
    n = present[0].shape[0]
    # A chunk returns a value for every column of a sparse array, so it should read several entries for each column.
    cells = max([cells, *(8 * array.shape[1] for array in present if sparse.issparse(array))])
    # Counts are stored by column, so each chunk of their rows costs a pass over the store.
    cells = max([cells, *(READ_CELLS for array in present if isinstance(array, Counts))])
    stored = sum((array.nnz if sparse.issparse(array) else array.size) for array in present) // max(n, 1)
    step = chunk_size(max(stored, width), cells, least=FEWEST_ROWS)
    if n <= step:
        return function(first, *(_take(array, slice(0, n)) for array in arrays))

    def part(start: int) -> Any:
        return function(first + start, *(_take(array, slice(start, min(start + step, n))) for array in arrays))

    total = None
    starts = range(0, n, step)
    with progress_bar(n, description) as advance, closing(in_threads(part, starts, threads)) as parts:
        for start in starts:
            total = next(parts) if total is None else merge(total, next(parts))
            advance(min(step, n - start))
    return total


def _take(array: Any, rows: slice) -> Any:
    if isinstance(array, Counts):
        return np.asarray(array[rows])
    if not isinstance(array, sparse.csr_array):
        return None if array is None else array[rows]
    if rows == slice(0, array.shape[0]):
        return array
    starts = array.indptr[rows.start : rows.stop + 1]  # SciPy's own slicing checks and copies every entry
    stored = slice(starts[0], starts[-1])
    return sparse.csr_array(
        (array.data[stored], array.indices[stored], starts - starts[0]), (len(starts) - 1, array.shape[1])
    )


def _sweep_remotely(function: Callable[..., Any], arrays: Sequence[Any], merge: Merge) -> Any:
    from dask import delayed

    heights = next(array.chunks[0] for array in arrays if is_dask(array))
    spans = [slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *heights]))]

    def pieces(array: Any) -> list[Any]:
        if is_dask(array):
            return list(array.rechunk((heights, *array.shape[1:])).to_delayed().ravel())
        return [_take(array, rows) for rows in spans]

    task = delayed(function, pure=False)
    blocks = zip(spans, *map(pieces, arrays), strict=True)
    parts = [task(rows.start, *chunks) for rows, *chunks in blocks if rows.stop > rows.start]
    while len(parts) > 1:
        parts = [delayed(reduce)(merge, parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
    return parts[0].compute()
