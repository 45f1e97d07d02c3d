"""Passes over the rows of arrays, a chunk at a time, wherever the arrays live."""

import mmap
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.progress import progress_bar

CHUNK_CELLS = 2**17
"""Cells in a chunk that is only multiplied by a few vectors. It stays in the processor's cache."""

LARGE_CHUNK_CELLS = 2**23
"""Cells in a chunk that is factored or multiplied by a matrix."""

FAN_IN = 8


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
    merge: Callable[[Any, Any], Any] = operator.add,
    width: int = 1,
    cells: int = CHUNK_CELLS,
) -> Any:
    """Merge, in row order, function(rows, *chunks) over chunks of the arrays' rows. None stays None.

    `width` is the number of dense columns that the function makes from a row, if that exceeds the arrays' own.
    With a Dask array among them, the chunks are computed and merged on its workers.
    """
    if any(is_dask(array) for array in arrays):
        return _sweep_remotely(function, arrays, merge)
    present = [array for array in arrays if array is not None]
    n = present[0].shape[0]
    if any(sparse.issparse(array) for array in present):
        cells = LARGE_CHUNK_CELLS  # each chunk returns a value for every level, however few its rows
    stored = sum((array.nnz if sparse.issparse(array) else array.size) for array in present) // max(n, 1)
    step = max(cells // max(stored, width), 16)
    if n <= step:
        return function(slice(0, n), *arrays)
    total = None
    with progress_bar(n, description) as advance:
        for start in range(0, n, step):
            rows = slice(start, min(start + step, n))
            part = function(rows, *(None if array is None else array[rows] for array in arrays))
            total = part if total is None else merge(total, part)
            advance(rows.stop - start)
    return total


def _sweep_remotely(function: Callable[..., Any], arrays: Sequence[Any], merge: Callable[[Any, Any], Any]) -> Any:
    from dask import delayed

    heights = next(array.chunks[0] for array in arrays if is_dask(array))
    spans = [slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *heights]))]

    def pieces(array: Any) -> list[Any]:
        if is_dask(array):
            return list(array.rechunk((heights, *array.shape[1:])).to_delayed().ravel())
        return [None if array is None else array[rows] for rows in spans]

    task = delayed(function, pure=False)
    parts = [task(*chunk) for chunk in zip(spans, *map(pieces, arrays), strict=True) if chunk[0].stop > chunk[0].start]
    while len(parts) > 1:
        parts = [delayed(reduce)(merge, parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
    return parts[0].compute()
