"""The division of the outcomes among threads, processes or Dask's workers."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import pandas as pd

from marginalstan.errors import collecting_warnings, warn
from marginalstan.linalg.arrays import Index
from marginalstan.linalg.chunks import chunk_size
from marginalstan.linalg.rows import is_dask
from marginalstan.linalg.threads import in_threads
from marginalstan.outcomes.fitter import Fitter, Task
from marginalstan.outcomes.reading import Outcomes, as_doubles, checked_outcomes
from marginalstan.outcomes.shared import MOST_CELLS, Shared
from marginalstan.outcomes.table import Form, Summaries
from marginalstan.posterior import Posterior
from marginalstan.progress import progress_bar
from marginalstan.resources import cores, one_blas_thread

BLOCK_OUTCOMES = 1000
"""In a block on the shared grid. On 80 rows with one factor, half or twice as many took about 15% longer."""
SINGLE_FITS = 4
"""In a block of a model that has no shared grid. It is few, so that a few dozen outcomes reach every worker.

On one core, half or twice as many changed the time by about 15%.
"""
BLOCKS_AT_ONCE = 16
"""For each core. They are finished before more are read, which bounds the memory.

On one core, half or twice as many changed the time by under 5%.
"""
BLOCK_CELLS = MOST_CELLS // BLOCKS_AT_ONCE
"""A block of many rows has fewer outcomes, so that one core's blocks take no more memory than a lattice may."""
START_SECONDS = 2.0
"""Less work than this is done in this process. A new one took one to two seconds to import the package."""


def _blocks(outcomes: Outcomes, is_shared: bool) -> list[slice]:
    rows, count = outcomes.values.shape
    size = min(BLOCK_OUTCOMES if is_shared else SINGLE_FITS, chunk_size(rows, BLOCK_CELLS))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class _Processes:
    """A single fit holds the interpreter's lock for much of its time, so threads would gain little."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self.spent = 0.0

    def map(self, tasks: list[Task]) -> Iterator[tuple[Index, Summaries]]:
        """Work here until that has proved long, and then on every core. A task gives the same numbers anywhere."""
        for done, task in enumerate(tasks):
            if self.spent > START_SECONDS and len(tasks) - done > 1 and cores() > 1:
                from joblib import Parallel, delayed

                parallel = Parallel(cores(), backend="loky", return_as="generator_unordered", mmap_mode="c")
                yield from parallel(delayed(self.fitter.apart)(task) for task in tasks[done:])
                return
            started = time.perf_counter()
            yield self.fitter.apart(task)
            self.spent += time.perf_counter() - started


def _locally(
    fitter: Fitter, shared: Shared | None, outcomes: Outcomes, table: Summaries, advance: Callable[[int], None]
) -> None:
    def together(block: slice) -> tuple[Summaries, list[Task]]:
        return fitter.together(shared, as_doubles(outcomes.block(block), outcomes.rows), block.start)

    blocks = _blocks(outcomes, shared is not None)
    processes = _Processes(fitter)
    at_once = BLOCKS_AT_ONCE * cores()
    for first in range(0, len(blocks), at_once):
        some = blocks[first : first + at_once]
        tasks = []
        with closing(in_threads(together, some, wanted=shared is not None)) as results:
            for block, (summaries, left) in zip(some, results, strict=True):
                table[block] = summaries
                tasks += left
                advance(int(summaries.is_done.sum()))
        for places, summaries in processes.map(tasks):
            table[places] = summaries
            advance(len(places))


def _on_a_worker(fitter: Fitter, shared: Shared | None, values: Any, rows: Index | slice, first: int) -> Summaries:
    summaries, tasks = fitter.together(shared, as_doubles(values, rows), first)
    for places, finished in map(fitter.apart, tasks):
        summaries[places - first] = finished
    return summaries


def _with_dask(
    fitter: Fitter, shared: Shared | None, outcomes: Outcomes, table: Summaries, advance: Callable[[int], None]
) -> None:
    """On whichever scheduler is in force. Only the blocks' rows of the table come back."""
    import dask

    blocks = _blocks(outcomes, shared is not None)
    pieces = outcomes.values.rechunk((-1, blocks[0].stop)).to_delayed().ravel()
    common = [dask.delayed(value, traverse=False) for value in (_Opaque(fitter), _Opaque(shared))]
    at_once = BLOCKS_AT_ONCE * _dask_threads()
    for first in range(0, len(blocks), at_once):
        some = range(first, min(first + at_once, len(blocks)))
        work = [
            dask.delayed(_on_a_worker)(*(one.value for one in common), pieces[i], outcomes.rows, blocks[i].start)
            for i in some
        ]
        for i, summaries in zip(some, dask.compute(*work), strict=True):
            table[blocks[i]] = summaries
            advance(len(summaries.problems))


class _Opaque:
    """Dask takes a dataclass apart and builds it again, unless it is inside an object like this."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _dask_threads() -> int:
    try:
        from distributed import get_client

        return max(sum(get_client().nthreads().values()), 1)
    except (ImportError, ValueError):  # there is no cluster
        return cores()


def fit_each(posterior: Posterior, Y: Any, prob: float, seed: int) -> pd.DataFrame:
    outcomes = checked_outcomes(Y, posterior.inputs)
    count = len(outcomes.names)
    form = Form(posterior.inputs, prob)
    fitter = Fitter(posterior.inputs, posterior.design if posterior.design.is_small else None, form, seed)
    with collecting_warnings(), one_blas_thread():  # the model has already given those of its design
        shared = Shared.of(posterior, form, count)
    summaries = Summaries.blank(form, count)
    with progress_bar(count, "Fitting outcomes") as advance:
        fit_all = _with_dask if is_dask(outcomes.values) else _locally
        fit_all(fitter, shared, outcomes, summaries, advance)
    if troubled := int((summaries.problems != "").sum()):
        warn(f"{troubled:,} of {count:,} outcomes have a problem, which the table's column 'problem' describes.")
    table = summaries.as_frame(form, outcomes.names)
    table.attrs["seed"] = seed
    return table
