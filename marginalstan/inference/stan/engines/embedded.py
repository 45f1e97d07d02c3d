"""The embedded engine: stanli, which interprets a Stan program inside this process."""

import io
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import lru_cache
from typing import Any

import numpy as np

from marginalstan.errors import EngineError, warn
from marginalstan.inference.stan.engines import records
from marginalstan.inference.stan.engines.data import encode_data
from marginalstan.progress import progress_bar

_REPORT = re.compile(r"Chain \[(\d+)\] Iteration: +(\d+)")
_REPORTS_PER_CHAIN = 20
_DATA_FAULT = re.compile(r"prepare_data|MIR check|\bdata\b")
_DROPPED = re.compile(r"failed at every probe point \((.*)\), so .* unavailable", re.DOTALL)

# A run borrows the process's standard output and warning filters, so threads take turns. Its chains run in parallel.
_turn = threading.Lock()


def sample(code: str, data: Mapping[str, Any], settings: records.Settings) -> records.Run:
    """Translate the program, unless this process already has, and sample it."""
    import stanli

    with _turn, ExitStack() as stack:
        if re.search(r"\bprint\s*\(", code):
            stack.enter_context(_native_output_to_stderr())
        started = time.perf_counter()
        mir = _translate(code)
        translated = time.perf_counter()
        model = _bind(mir, data, settings.seed)
        advance = stack.enter_context(progress_bar(settings.iterations, "Sampling", settings.progress))
        refresh = 0
        if settings.progress is not False:
            refresh = max(1, (settings.warmup + settings.draws) // _REPORTS_PER_CHAIN)
            stack.enter_context(redirect_stdout(_ReportReader(advance)))
        try:
            fit = model.sample(
                chains=settings.chains,
                warmup=settings.warmup,
                samples=settings.draws,
                seed=settings.seed,
                delta=settings.adapt_delta,
                max_depth=settings.max_treedepth,
                metric=settings.metric,
                adapt_engaged=settings.warmup > 0,
                refresh=refresh,
            )
        except RuntimeError as error:
            raise EngineError(f"Stan could not sample: {error}") from None
    variables = records.split_variables(fit.names, fit.draws())
    stats = records.name_stats(dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(fit.sampler_stats, 2, 0), strict=True)))
    timings = {"compile": translated - started, "sampling": time.perf_counter() - translated}
    return records.Run(variables, stats, "embedded", timings)


@lru_cache(maxsize=64)
def _translate(code: str) -> str:
    """The program in stanc's intermediate representation, which does not depend on the data."""
    import stanli

    try:
        return stanli.stan_to_mir(code)
    except RuntimeError as error:
        raise records.rejected_program(str(error)) from None


def _bind(mir: str, data: Mapping[str, Any], seed: int) -> Any:
    """A stanli model of the program with its data. stanli only warns when it drops the generated quantities."""
    import stanli

    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            model = stanli.Model(mir=mir, data=encode_data(data).decode(), seed=seed)
        except RuntimeError as error:
            if _DATA_FAULT.search(str(error)):
                raise records.rejected_data(str(error)) from None
            raise EngineError(
                f'The embedded engine cannot run this program: {error}. The engine "cmdstan" runs all of Stan.'
            ) from None
    for note in notes:
        if dropped := _DROPPED.search(str(note.message)):
            raise records.failed_quantities(dropped[1])
        warn(str(note.message), note.category)
    return model


class _ReportReader(io.StringIO):
    """Stands in for standard output, where stanli prints its progress, and advances a bar instead."""

    def __init__(self, advance: Callable[[int], None]) -> None:
        super().__init__()
        self._advance = advance
        self._reached: dict[str, int] = {}
        self._thread = threading.get_ident()
        self._stdout = sys.stdout

    def write(self, text: str) -> int:
        if threading.get_ident() != self._thread:  # stanli reports on the calling thread, so this is someone else's
            return self._stdout.write(text)
        if report := _REPORT.match(text):
            chain, iteration = report[1], int(report[2])
            self._advance(iteration - self._reached.get(chain, 0))
            self._reached[chain] = iteration
        return len(text)


@contextmanager
def _native_output_to_stderr() -> Iterator[None]:
    """Keep a program's print statements, which bypass Python, out of the results on standard output."""
    stdout = os.dup(1)
    try:
        os.dup2(2, 1)
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
