"""The machine's memory and threads."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from marginalstan.errors import InputError


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def threads_for(work: float) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread on small work. Its other threads would gain little, then spin while the chains start."""
    return _thread_pools().limit(limits=1, user_api="blas") if 1e5 < work < 3e8 else nullcontext()


def memory_bytes() -> int:
    """The machine's memory, or a container's share of it."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30
    try:
        with open("/sys/fs/cgroup/memory.max") as file:  # noqa: PTH123
            return min(total, int(file.read()))
    except (OSError, ValueError):
        return total


def require_memory(doubles: float, what: str, remedy: str) -> None:
    if doubles > 2**24 and 8 * doubles > 0.8 * memory_bytes():
        raise InputError(
            f"{what} would need about {8 * doubles / 2**30:,.1f} GB of memory, "
            f"and this machine has {memory_bytes() / 2**30:,.1f} GB. {remedy}"
        )
