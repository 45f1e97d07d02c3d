"""Progress bars on standard error, which appear only once work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 1.5
"""Work that ends sooner shows no bar, which would only flicker. It is our convention of display."""

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(enabled: bool | None) -> Iterator[None]:
    """Turn on or off every bar opened inside the block. None leaves the choice as it was."""
    token = _wanted.set(_wanted.get() if enabled is None else enabled)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def progress_bar(total: int | None, description: str, enabled: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. By default the bar shows in terminals and notebooks."""
    if enabled is None:
        enabled = _wanted.get()
    if enabled is None:
        enabled = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    start = time.perf_counter()
    done = 0
    bar: Any = None

    def advance(steps: int) -> None:
        nonlocal bar, done
        done += steps
        if bar is not None:
            bar.update(steps)
        elif enabled and time.perf_counter() - start > QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, desc=description, file=sys.stderr, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
