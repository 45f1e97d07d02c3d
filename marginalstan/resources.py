"""What this process may use of the machine: memory, cores, BLAS threads and a temporary folder."""

import atexit
import math
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module
from itertools import compress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from marginalstan.errors import InputError

if TYPE_CHECKING:
    from threadpoolctl import LibController

MEMORY_SHARE = 0.8
"""Of the memory, for one piece of work. By our convention, the rest is left for the data, the interpreter and the
system. It decides only whether work is refused before it starts."""
UNCHECKED_DOUBLES = 2**24
"""Work of up to 128 MB is always allowed, so that a small fit need not import psutil or read the limits."""

_PROC = Path("/proc/self")

_blas_lock = threading.Lock()
_blas_holders = 0
_blas_restore = ExitStack()


def memory_bytes() -> int:
    """The least of the machine's memory, every control group's limit, and the room left under a `ulimit`."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        # Version 1 also reports the limits of ancestors that a container cannot see.
        limits += map(int, re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat")))
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Linux and FreeBSD, which enforce these
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(0, limit - taken))
    return min(limits)


def require_memory(doubles: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than its share of the memory."""
    if doubles > UNCHECKED_DOUBLES and 8 * doubles > MEMORY_SHARE * (memory := memory_bytes()):
        raise InputError(
            f"{what} would need about {8 * doubles / 2**30:,.1f} GB of memory, "
            f"and this process can have {memory / 2**30:,.1f} GB. {remedy}"
        )


def cores() -> int:
    """The cores that this process may use, given its affinity and every control group's quota, rounded up."""
    import psutil

    process = psutil.Process()
    counts = [len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        match _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return max(1, min(counts))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control groups, version 1 or 2, and of their visible ancestors."""
    groups = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)", _text(_PROC / "cgroup"), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)", _text(_PROC / "mountinfo"), re.MULTILINE)
    for root, mount, kind, options in mounts:
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            root, mount = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), text) for text in (root, mount))
            # A container often has its own group mounted as the top, under a path that only the host can follow.
            below = groups[kind].relative_to(root).parts if groups[kind].is_relative_to(root) else ()
            if ".." not in below:
                yield from (Path(mount, *below[:depth]) for depth in range(len(below) + 1))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The numbers in these files, less "max" and -1, which stand for no limit."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdigit()]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. Blocks may nest, and overlap across threads: the last to end restores the setting.

    Some builds, such as MKL, keep a setting for each thread. So the workers of a pool should enter this too.
    """
    global _blas_holders
    with ExitStack() as own:
        with _blas_lock:
            _blas_holders += 1
            own.callback(_release_blas)
            before = [(library, library.get_num_threads()) for library in _blas_libraries()]
            before = [(library, threads) for library, threads in before if threads not in (1, None)]
            is_shared = _set_threads([(library, 1) for library, _ in before])
            shared = list(compress(before, is_shared))
            own.callback(_set_threads, [setting for setting in before if setting not in shared])
            if shared:
                _blas_restore.callback(_set_threads, shared)
        yield


def _set_threads(settings: "list[tuple[LibController, int]]") -> list[bool]:
    """Change the libraries' settings, and tell for each whether any thread can change it back.

    A passing thread tries first: if that shows here, the setting is shared. threadpoolctl 3.8 ignores all other threads
    while the one that made a shared setting lives, so this thread must not be the one.
    """

    def change(some: "Iterable[tuple[LibController, int]]") -> None:
        for library, threads in some:
            library.set_num_threads(threads)

    if settings:
        passing = threading.Thread(target=change, args=(settings,))
        with suppress(RuntimeError):  # no thread can start, as when Python is exiting
            passing.start()
            passing.join()
    is_shared = [library.get_num_threads() == threads for library, threads in settings]
    change(setting for setting, shared in zip(settings, is_shared, strict=True) if not shared)
    return is_shared


def _release_blas() -> None:
    global _blas_holders
    with _blas_lock:
        _blas_holders -= 1
        if not _blas_holders:
            _blas_restore.close()


@cache
def _blas_libraries() -> "list[LibController]":
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # only loaded libraries are found, and SciPy may bring a BLAS of its own
    return ThreadpoolController().select(user_api="blas").lib_controllers


def threads_for(work: float) -> AbstractContextManager[None]:
    """Keep BLAS to one thread on small work. Its other threads would gain little, then spin while the chains start.

    `work` is in operations. The upper bound is about 10 ms of work, so keeping to one thread costs less than that.
    The lower one is under the 262,144 multiplications at which OpenBLAS first shares a matrix product among threads.
    """
    return one_blas_thread() if 1e5 < work < 3e8 else nullcontext()


@cache
def temporary_folder() -> Path:
    """A private folder that lasts until this process ends, to stand in for a home or cache that cannot be used."""
    folder = tempfile.mkdtemp(prefix="marginalstan-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
