"""Independent pieces of work on several cores. NumPy releases the interpreter lock while it computes."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from marginalstan.resources import cores, one_blas_thread

Piece = TypeVar("Piece")
Done = TypeVar("Done")
Number = TypeVar("Number", bound=np.floating)
MOST_THREADS = 8
"""Each thread holds a piece's temporary arrays, so this bounds the memory on a machine with many cores."""
SLOW_CELLS = 1000**2
"""A matrix with fewer cells is factored in under a second: its SVD takes some 2e10 operations."""


def in_background(function: Callable[[], Done]) -> Future[Done]:
    """Start the function on a thread that Python does not wait for when it exits."""
    done = Future[Done]()

    def work() -> None:
        try:
            done.set_result(function())
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=copy_context().run, args=(work,), daemon=True).start()
    return done


def interruptibly(factor: Callable[[NDArray[Number]], Done], matrix: NDArray[Number], cells: int = 0) -> Done:
    """`factor(matrix)`, which Ctrl-C can leave at once.

    LAPACK heeds no signal until it has finished. So a large matrix is factored on another thread while this one waits,
    and after Ctrl-C that thread's result is dropped. That needs a `factor` that releases the interpreter lock, as
    NumPy's do and SciPy's do not: see lapack.py. A sparse factor fills in, so its caller gives its `cells`.
    """
    if (cells or matrix.size) < SLOW_CELLS:
        return factor(matrix)
    done = in_background(lambda: factor(matrix))
    while not done.done():
        wait([done], 0.2)  # on Windows, a wait with no limit heeds no signal either
    return done.result()


def product(left: NDArray[Number], right: NDArray[Number]) -> NDArray[Number]:
    """`left @ right`, which Ctrl-C can leave at once."""
    if left.size < right.size:
        return interruptibly(lambda larger: left @ larger, right)
    return interruptibly(lambda larger: larger @ right, left)


def in_threads(function: Callable[[Piece], Done], pieces: Sequence[Piece], wanted: bool) -> Generator[Done, None, None]:
    """`map`, with a few pieces under way at once if that is `wanted`. Each has one BLAS thread."""
    if not wanted or len(pieces) < 2 or (threads := min(len(pieces), cores(), MOST_THREADS)) < 2:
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
