"""The embedded engine: stanli, which interprets a Stan program inside this process."""

import io
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from marginalstan.errors import EngineError, warn
from marginalstan.inference.stan.engines import records
from marginalstan.inference.stan.engines.aliases import alias_program, original_names
from marginalstan.inference.stan.engines.climbing import from_the_mode
from marginalstan.inference.stan.engines.data import encode_data
from marginalstan.inference.stan.engines.random_arguments import warn_of_random_arguments
from marginalstan.progress import progress_bar
from marginalstan.resources import cores

_REPORT = re.compile(r"Chain \[(\d+)\] Iteration: +(\d+)")
_REPORTS_PER_CHAIN = 20  # as Stan's defaults give: one in 100 of 2,000 iterations
_TRIES = 100  # at an initial value, as in Stan
_DATA_FAULT = re.compile(r"prepare_data|MIR check|\bdata\b")
_DROPPED = re.compile(r"failed at every probe point \((.*)\), so .* unavailable", re.DOTALL)

# A run borrows the process's standard output and warning filters, so threads take turns. Its chains run in parallel.
_turn = threading.Lock()


def obstacle() -> str | None:
    """Why stanli cannot be used on this machine, or None if it can be."""
    try:
        import_module("stanli")
    except (ImportError, OSError) as error:  # OSError: its shared library does not load
        return (
            f"The embedded engine needs the package stanli, which cannot be loaded ({error}). It is made for macOS, "
            "Windows on x86-64, and Linux with glibc 2.28 or later on x86-64 or ARM64."
        )
    return None


def sample(code: str, data: Mapping[str, Any], settings: records.Settings) -> records.Run:
    """Translate the program, unless this process already has, and sample it."""
    import stanli

    with _turn, ExitStack() as stack:
        if re.search(r"\bprint\s*\(", code):
            stack.enter_context(_native_output_to_stderr())
        started = time.perf_counter()
        mir, aliases = _translate(code)
        warn_of_random_arguments(code)
        translated = time.perf_counter()
        model = _bind(mir, {aliases.get(name, name): value for name, value in data.items()}, settings.seed)
        advance = stack.enter_context(progress_bar(settings.iterations, "Sampling", settings.progress))
        refresh = 0
        if settings.progress is not False:
            refresh = max(1, (settings.warmup + settings.draws) // _REPORTS_PER_CHAIN)
            stack.enter_context(redirect_stdout(_ReportReader(advance)))
        try:
            fit = model.sample(
                chains=settings.chains,
                parallel_chains=min(settings.chains, cores()),
                warmup=settings.warmup,
                samples=settings.draws,
                seed=settings.seed,
                delta=settings.adapt_delta,
                max_depth=settings.max_treedepth,
                metric=settings.metric,
                adapt_engaged=settings.warmup > 0,
                refresh=refresh,
                **_initial(settings, model),
            )
        except RuntimeError as error:
            raise EngineError(f"Stan could not sample: {original_names(str(error))}") from None
    variables = records.split_variables([original_names(name) for name in fit.names], fit.draws())
    stats = records.name_stats(dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(fit.sampler_stats, 2, 0), strict=True)))
    timings = {"compile": translated - started, "sampling": time.perf_counter() - translated}
    return records.Run(variables, stats, "embedded", timings)


def _initial(settings: records.Settings, model: Any) -> dict[str, np.ndarray]:
    if (initial := settings.initial) is None:
        return {}
    others = model.n_unconstrained - len(initial.covariance)
    rng = np.random.default_rng([settings.seed, 1])

    def completed(free: np.ndarray) -> np.ndarray:
        """stanli takes whole starting points, so the other parameters get here the tries that Stan would give them."""
        for _ in range(_TRIES if others else 1):
            point = np.append(free, rng.uniform(-2, 2, others))
            with suppress(RuntimeError):
                if np.isfinite(model.log_prob_grad(point)[0]):
                    break
        return point

    inits = np.array([completed(free) for free in initial.free])
    if settings.climbs:
        inits, covariance = from_the_mode(model.log_prob_grad, inits, rng)
        return {"inits": inits, "inv_metric": covariance}
    return {"inits": inits, "inv_metric": initial.inverse_metric(others, settings.dense_metric)}


@lru_cache
def _translate(code: str) -> tuple[str, Mapping[str, str]]:
    """The program in stanc's intermediate representation, which does not depend on the data, and its aliases."""
    import stanli

    aliased, aliases = alias_program(code)
    try:
        if aliases:
            with suppress(RuntimeError):  # an error should quote the program as it was written
                return stanli.stan_to_mir(aliased), aliases
        return stanli.stan_to_mir(code), {}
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
            message = original_names(str(error))
            if _DATA_FAULT.search(message):
                raise records.rejected_data(message) from None
            raise EngineError(
                f'The embedded engine cannot run this program: {message}. The engine "cmdstan" runs all of Stan.'
            ) from None
    for note in notes:
        message = original_names(str(note.message))
        if dropped := _DROPPED.search(message):
            raise records.failed_quantities(dropped[1])
        warn(message, note.category)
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
            chain = report[1]
            iteration = int(report[2])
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
