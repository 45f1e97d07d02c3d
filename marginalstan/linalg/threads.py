"""Independent pieces of work on several cores. NumPy releases the interpreter lock while it computes."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from marginalstan.resources import cores, one_blas_thread

Piece = TypeVar("Piece")
Done = TypeVar("Done")
MOST_THREADS = 8
"""Each thread holds a piece's temporary arrays, so this bounds the memory on a machine with many cores."""


def in_threads(function: Callable[[Piece], Done], pieces: Sequence[Piece], wanted: bool) -> Generator[Done, None, None]:
    """`map`, with a few pieces under way at once if that is `wanted`. Each has one BLAS thread."""
    if not wanted or (threads := min(len(pieces), cores(), MOST_THREADS)) < 2:
        yield from map(function, pieces)
        return

    def alone(piece: Piece) -> Done:
        with one_blas_thread():
            return function(piece)

    under_way = deque[Future[Done]]()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            for piece in pieces:
                under_way.append(pool.submit(copy_context().run, alone, piece))  # the context holds np.errstate
                if len(under_way) > threads:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, no further piece starts
