"""Interrupt a blocking call together with the processes that it started.

cmdstanpy leaves make, the compiler and the chains running when only Python is signalled, as a notebook's stop button
or a job scheduler may do. So its calls run on a thread, and the caller stays free to end those processes.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TypeVar

import psutil

T = TypeVar("T")

_POLL_SECONDS = 0.1  # Nielsen's limit for a response that feels instant


def call_interruptibly(work: Callable[[], T], marker: str, poll: Callable[[], None]) -> T:
    """Return `work()`, calling `poll` meanwhile. If interrupted, first end the children that mention `marker`."""
    with ThreadPoolExecutor(max_workers=1) as pool:
        future = pool.submit(work)
        try:
            while not wait([future], _POLL_SECONDS).done:
                poll()
        finally:
            while not future.done():  # ending one chain lets a queued one start
                with suppress(KeyboardInterrupt):
                    _terminate(marker)
                    wait([future], _POLL_SECONDS)
    return future.result()


def _terminate(marker: str) -> None:
    """End each child that has the marker in its command line."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(marker in argument for argument in child.cmdline()):
                _terminate_tree(child)


def _terminate_tree(process: psutil.Process) -> None:
    """Ask a process and its descendants to clean up and exit. It is paused first, so it starts none unseen."""
    with suppress(psutil.Error):
        try:
            process.suspend()
            for child in process.children():
                _terminate_tree(child)
            process.terminate()
        finally:
            process.resume()
