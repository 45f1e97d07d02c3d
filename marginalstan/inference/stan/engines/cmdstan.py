"""The CmdStan engine, through cmdstanpy: a program is compiled to C++ once, and its executable is cached."""

import codecs
import hashlib
import locale
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

from marginalstan.errors import EngineError, warn
from marginalstan.inference.stan.engines import records
from marginalstan.inference.stan.engines.data import write_data
from marginalstan.progress import progress_bar
from marginalstan.resources import cores, temporary_folder

OLDEST_VERSION = (2, 37)  # the oldest that cmdstanpy 2 runs

_INSTALL = "Install it with:\n    install_cmdstan"
_ROUND_TRIP_DIGITS = 17  # so many decimal digits identify any double
_ITERATION = re.compile(r"Iteration: +(\d+) /")
_EXIT_CODES = re.compile(r"retcodes=\[([-\d, ]+)\]")
_EXCEPTION = re.compile(r"^Exception: (.*)", re.MULTILINE)


def obstacle() -> str | None:
    """Why CmdStan cannot be used on this machine and what to do about it, or None if it can be."""
    # Path's versions of these calls raise where the home folder is unknown or unreadable.
    if not os.environ.get("CMDSTAN") and not os.path.isdir(os.path.expanduser("~/.cmdstan")):  # noqa: PTH111, PTH112
        return f"CmdStan is not installed. {_INSTALL}"  # known without the slow import below
    from cmdstanpy import cmdstan_path, cmdstan_version, disable_logging
    from cmdstanpy.utils.cmdstan import make_command, stanc_path

    try:
        stanc_path()
        with disable_logging():
            version = cmdstan_version()
    except (ValueError, OSError) as error:
        return f"CmdStan is not usable ({str(error).splitlines()[0].rstrip('.')}). {_INSTALL}"
    if version is None or version < OLDEST_VERSION:
        return (
            f"The CmdStan in {cmdstan_path()} is not version {'.'.join(map(str, OLDEST_VERSION))} or later. {_INSTALL}"
        )
    if not shutil.which(make_command()):
        return "CmdStan needs GNU make, which is not on the PATH. Install it with your system's package manager."
    if not any(map(shutil.which, [*os.environ.get("CXX", "").split()[:1], "g++", "clang++"])):
        return (
            "CmdStan needs g++ or clang++, and neither is on the PATH. Install one with your system's package manager."
        )
    return None


def _cache_entry(name: str) -> Path:
    """Where an executable is kept: in the folder that the user named, their cache folder, or else a temporary one."""
    from platformdirs import user_cache_path

    if chosen := os.environ.get("MARGINALSTAN_CACHE"):
        return Path(os.path.expanduser(chosen), name).absolute()  # noqa: PTH111
    try:
        entry = user_cache_path("marginalstan", appauthor=False).expanduser().absolute() / name
        if not entry.exists():
            entry.parent.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=entry.parent).close()
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        entry = temporary_folder() / name
        if not entry.exists():
            warn(
                f"The cache folder cannot be used ({error}), so the compiled program lasts only as long as this "
                "process. Set MARGINALSTAN_CACHE to a folder that you can write to.",
                UserWarning,
            )
    return entry


def sample(code: str, data: Mapping[str, Any], settings: records.Settings) -> records.Run:
    """Compile the program, unless it is in the cache, and sample it."""
    from cmdstanpy import disable_logging

    with TemporaryDirectory(prefix="marginalstan-") as folder, disable_logging():
        scratch = Path(folder)
        write_data(scratch / "data.json", data)
        started = time.perf_counter()
        executable = _executable(code, scratch, settings.progress)
        compiled = time.perf_counter()
        fit = _run_chains(executable, scratch, settings)
        stats = {name: column.T for name, column in fit.method_variables().items()}
        table = fit.draws().transpose(1, 0, 2)[:, :, len(stats) :]
        variables = records.split_variables(fit.column_names[len(stats) :], table)
    timings = {"compile": compiled - started, "sampling": time.perf_counter() - compiled}
    return records.Run(variables, records.name_stats(stats), "cmdstan", timings)


def _for_cmdstanpy(code: str) -> str:
    """The program in characters that cmdstanpy can read, which it does in the locale's encoding.

    It reads what Stan prints in the same way. So outside UTF-8, a σ in a comment or a string becomes <U+03C3>.
    """
    if codecs.lookup(locale.getpreferredencoding(False)).name == "utf-8":
        return code
    return "".join(character if character.isascii() else f"<U+{ord(character):04X}>" for character in code)


def _executable(code: str, scratch: Path, progress: bool | None) -> Path:
    """The cached executable. Of several processes that want a new one, one builds it and the others wait."""
    from cmdstanpy.utils import EXTENSION
    from filelock import FileLock

    readable = _for_cmdstanpy(code)
    entry = _cache_entry(f"model-{_fingerprint(readable)}{EXTENSION}")
    if os.access(entry, os.X_OK):
        return entry
    source = scratch / "model_.stan"  # stanc then reserves model__model, which no term's identifier can be
    source.write_text(code, encoding="utf-8")
    _check_syntax(source)  # of the program as it was written, which an error quotes
    source.write_text(readable, encoding="utf-8")
    partial = entry.with_suffix(".partial")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(entry.with_suffix(".lock")):
            if not os.access(entry, os.X_OK):
                try:
                    shutil.copy(_compile(source, progress), partial)
                    partial.replace(entry)
                finally:
                    partial.unlink(missing_ok=True)
    except OSError as error:
        raise EngineError(
            f"Cannot store the compiled program in {entry.parent}: {error.strerror}. "
            "Set MARGINALSTAN_CACHE to a folder that you can write to."
        ) from None
    return entry


def _fingerprint(code: str) -> str:
    """A digest of all that an executable depends on. It links to libraries inside the CmdStan that built it."""
    from cmdstanpy import cmdstan_path

    home = Path(cmdstan_path()).resolve()
    build_files = [path.read_bytes() for path in (home / "makefile", home / "make" / "local") if path.exists()]
    parts = [code.encode(), os.fsencode(home), platform.machine().encode(), *build_files]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:32]


def _check_syntax(source: Path) -> None:
    from cmdstanpy.utils.cmdstan import stanc_path

    command = [str(Path(stanc_path()).absolute()), "--info", source.name]
    stanc = subprocess.run(command, cwd=source.parent, capture_output=True, encoding="utf-8", errors="replace")
    if stanc.returncode:
        raise records.rejected_program(stanc.stderr)


def _compile(source: Path, progress: bool | None) -> str:
    """Build beside the source, outside the cache, whose path may hold spaces that make cannot handle."""
    from cmdstanpy import compile_stan_file

    from marginalstan.inference.stan.engines.children import call_interruptibly

    if progress is not False:
        print("Compiling the Stan program with CmdStan. This takes up to a minute or so, once.", file=sys.stderr)
    try:
        return call_interruptibly(lambda: compile_stan_file(source), source.parent.name, poll=lambda: None)
    except (ValueError, RuntimeError) as error:
        ending = "\n".join(str(error).strip().splitlines()[-20:])
        raise EngineError(
            f'CmdStan could not build the program. The engine "embedded" needs no build.\n{ending}'
        ) from None


def _run_chains(executable: Path, scratch: Path, settings: records.Settings) -> Any:
    from cmdstanpy import CmdStanModel

    from marginalstan.inference.stan.engines.children import call_interruptibly

    def work() -> Any:
        return CmdStanModel(exe_file=executable).sample(
            data=scratch / "data.json",
            chains=settings.chains,
            parallel_chains=min(settings.chains, cores()),
            iter_warmup=settings.warmup,
            iter_sampling=settings.draws,
            seed=settings.seed,
            adapt_engaged=settings.warmup > 0,
            adapt_delta=float(settings.adapt_delta) if settings.warmup else None,
            max_treedepth=settings.max_treedepth,
            metric=settings.metric,
            sig_figs=_ROUND_TRIP_DIGITS,
            output_dir=scratch,
            show_progress=False,  # cmdstanpy's own bars write to standard output
            # The logs are buffered, some 180 reports at a time, so a smooth bar needs many.
            refresh=max(1, (settings.warmup + settings.draws) // 1000),
            force_one_process_per_chain=True,
            **_initial(settings, scratch),
        )

    with progress_bar(settings.iterations, "Sampling", settings.progress) as advance:
        try:
            return call_interruptibly(work, scratch.name, _log_reader(scratch, advance))
        except (ValueError, RuntimeError) as error:
            raise _failure(_logs(scratch), error) from None


def _initial(settings: records.Settings, scratch: Path) -> dict[str, Any]:
    if (initial := settings.initial) is None:
        return {}
    paths = [str(scratch / f"initial-{chain}.json") for chain in range(settings.chains)]
    for chain, path in enumerate(paths):
        write_data(path, {name: values[chain] for name, values in initial.values.items()})
    options: dict[str, Any] = {"inits": paths if settings.chains > 1 else paths[0]}
    if initial.others is not None:
        options["inv_metric"] = initial.inverse_metric(initial.others, settings.dense_metric)
    return options


def _logs(scratch: Path) -> dict[int, str]:
    """What each chain has printed so far, by its number, which ends the file's name unless the chain is alone."""
    return {
        int(path.stem.rpartition("stdout")[2].strip("_") or 1): path.read_text("utf-8", errors="replace")
        for path in scratch.glob("*stdout*.txt")
    }


def _log_reader(scratch: Path, advance: Callable[[int], None]) -> Callable[[], None]:
    """A function that advances a bar to where the chains' logs have reached."""
    shown = 0

    def read() -> None:
        nonlocal shown
        reached = sum(max(map(int, _ITERATION.findall(log[-1000:])), default=0) for log in _logs(scratch).values())
        advance(max(0, reached - shown))
        shown = max(shown, reached)

    return read


def _failure(logs: Mapping[int, str], error: Exception) -> Exception:
    """The error for a run that failed, from the log of the first chain that did. cmdstanpy lists their exit codes."""
    listed = _EXIT_CODES.search(str(error))
    codes = [int(code) for code in listed[1].split(",")] if listed else []
    chain = next((number for number, code in enumerate(codes, 1) if code), None)
    if chain is None:
        return EngineError(f"Stan could not sample: {error}")
    log = logs.get(chain, "")
    code = codes[chain - 1]
    exception = _EXCEPTION.search(log)
    # An exception before the first try at initial values comes from the data.
    if exception and "Rejecting initial value" not in log and "Gradient evaluation" not in log:
        return records.rejected_data(exception[1])
    how = f"signal {-code}" if code < -1 else f"exit code {code}"  # cmdstanpy has -1 for a chain that never ran
    ending = "\n".join(log.strip().splitlines()[-8:]) or error
    return EngineError(f"Stan could not sample: chain {chain} of {len(codes)} ended with {how}.\n{ending}")
