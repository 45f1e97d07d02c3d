"""The method "sweep"."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from marginalstan.errors import InputError, warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.request import SLOW_SECONDS, OutpacedError, Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.sweep.chains import Chains
from marginalstan.inference.sweep.units import partition
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.progress import progress_bar
from marginalstan.resources import threads_for
from marginalstan.solvers.draws import Collector

FIRST_STAGE = 6
"""Sweeps, and one more for each axis that a proposal has to fit."""
LONGEST_STAGE = 1024
LONGEST_TIME = 400
"""The most sweeps that are spent on one effective draw."""
MARGIN = 1.12
BUFFER_CELLS = 2**20
STEP_SECONDS = 1e-3
"""What a unit's step costs in Python, however few the chains."""


def _sweep_seconds(posterior: Posterior) -> tuple[int, float]:
    """The units, and roughly what each chain adds to a sweep."""
    design = posterior.design
    units, total = partition(design), 0.0
    for unit in units:
        effects = sum(min(design.size(i), design.n) * design.width(i) for i in unit)
        sparse = not design.has_svd(unit[0])
        total += effects * (3e-8 if sparse else 6e-8) + design.n * (1e-9 if sparse else 3e-11 * effects)
    if (structure := posterior.regression.structure) is not None:
        return len(units) + 1, total + 5e-8 * len(structure.pairs.first)
    return len(units), total


def _chain_count(posterior: Posterior) -> int:
    """Enough that Python's share of the time is small, but no more, since each has its own warm-up."""
    units, each = _sweep_seconds(posterior)
    return CHAINS * int(np.clip(round(3 * units * STEP_SECONDS / max(each, 1e-9) / CHAINS), 4, 12))


def _seconds(posterior: Posterior, request: Request, sweeps: float) -> float:
    """For an autocorrelation time. It goes by the sizes and not by the clock, so that a seed fixes the method."""
    (units, each), count = _sweep_seconds(posterior), _chain_count(posterior)
    return (60 + 5 * sweeps + max(sweeps * request.ess, request.total) / count) * (units * STEP_SECONDS + count * each)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take. Factors mix quickly, and kernels or a structure's remainder do not."""
    design, regression = posterior.design, posterior.regression
    kernels, units = (
        sum(block.root is not None or block.position not in design.groupings for block in regression.blocks),
        len(partition(design)),
    )
    related_slopes = any(block.root is not None and block.width > 1 for block in regression.blocks)
    if related_slopes and (units > 1 or regression.structure):
        return _seconds(posterior, request, 80)
    return _seconds(posterior, request, 20 if kernels > 1 or regression.structure else 6)


def _trace(chains: Chains, length: int, advance: Callable[[int], None]) -> Array:
    trace = []
    for _ in range(length):
        chains.sweep()
        trace.append(chains.watched)
        advance(1)
    return np.stack(trace, axis=1)


def _autocorrelation_time(trace: Array) -> float:
    return trace.shape[0] * trace.shape[1] / float(np.nan_to_num(bulk_ess(trace), nan=1.0).min(initial=np.inf))


def _warm_up(chains: Chains, outpaced: Callable[[float], bool]) -> float:
    """Stages of doubling length, until one is clearly longer than the autocorrelation time, which is returned."""
    chains.start()
    length, stages = FIRST_STAGE + max(len(mover.axes) for mover in chains.movers), 0
    with progress_bar(None, "Warming up") as advance:
        while True:
            trace = _trace(chains, length, advance)
            if chains.spoilt_share() > 0.5:
                raise InputError(
                    "The model fits the outcome exactly, or so nearly that the sweep cannot tell the noise from "
                    "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
                )
            if not stages:
                chains.use_single_precision(trace)
            chains.learn(trace[:, length // 4 :])
            sweeps, stages = _autocorrelation_time(trace), stages + 1
            if stages > 1 and outpaced(sweeps):
                raise OutpacedError
            if stages > 1 and (length > 1.6 * sweeps or length >= LONGEST_STAGE):
                return sweeps
            length = min(2 * length, LONGEST_STAGE)


def _sample(chains: Chains, length: int, places: Index, watched: Array, collector: Collector) -> None:
    """Run, and keep evenly spaced sweeps in the places given, which are (sweep, chain)."""
    wanted, buffer, kept = set((np.arange(1, len(places) + 1) * length // len(places)).tolist()), [], 0

    def store(buffer: list[list[Array]], sds: list[Array], own: Index) -> None:
        collector.add([np.hstack(values) for values in zip(*buffer, strict=True)], sds, own)

    # Storing is mostly the system's work of finding fresh memory, which another core can do meanwhile.
    with progress_bar(length, "Sweeping") as advance, ThreadPoolExecutor(1) as pool:
        stored: Future[None] = pool.submit(lambda: None)
        for sweep in range(1, length + 1):
            chains.sweep()
            advance(1)
            if sweep in wanted:
                watched[places[kept]], kept = chains.watched, kept + 1
                buffer.append(chains.latent())
            if buffer and (sweep == length or len(buffer) * sum(v.size for v in buffer[0]) > BUFFER_CELLS):
                own = places[kept - len(buffer) : kept].ravel()
                sds = chains.space.decode(watched[own, : chains.x.shape[1]]).sds
                stored.result()
                stored, buffer = pool.submit(store, buffer, sds, own), []
        stored.result()


def run(posterior: Posterior, request: Request) -> Result:
    started, rng, count = time.perf_counter(), np.random.default_rng(request.seed), _chain_count(posterior)
    regression, each = posterior.regression, -(-request.total // count)
    # The chains are laid end to end, as the result's four.
    places = np.arange(count * each).reshape(count, each).T
    chains, factored = Chains(posterior.space, count, rng), time.perf_counter()
    with np.errstate(all="ignore"), threads_for(max(count * chains.residuals.cost, 1e6)):
        sweeps = _warm_up(chains, lambda sweeps: _seconds(posterior, request, sweeps) > 1.5 * request.rival_seconds)
        warmed = time.perf_counter()
        # The longest of several estimated times errs high, and more sweeps follow if these are too few.
        longest = max(math.ceil(LONGEST_TIME * request.ess / count), each)
        length = int(np.clip(math.ceil(0.8 * sweeps * request.ess / count), each, longest))
        if (expected := length * (warmed - factored) / chains.sweeps) > SLOW_SECONDS:
            warn(
                f"The blocks are hard to tell apart, so the sweep needs about {expected / 60:.0f} more minutes. "
                "Fewer draws are quicker in proportion, as with fit(draws=1000).",
                UserWarning,
            )
        collector = Collector(regression, each * count, request.omit, rng.spawn(1)[0])
        watched = np.empty((places.size, chains.watched.shape[1]))
        _sample(chains, length, places, watched, collector)
        while length < longest and request.is_judged:
            sizes = bulk_ess(watched[: request.total].reshape(CHAINS, request.total // CHAINS, -1))
            if (least := np.nan_to_num(sizes, nan=np.inf).min(initial=np.inf)) >= 1.03 * request.ess:
                break
            # The draws so far are thinned, so that all stay evenly spaced.
            more = max(math.ceil(length * min(MARGIN * request.ess / least - 1, 2)), length // 10)
            keep = min(max(round(each * length / (length + more)), 1), each - 1)
            sources, targets = places[np.arange(keep) * each // keep].ravel(), places[:keep].ravel()
            watched[targets] = watched[sources]
            collector.move(sources, targets)
            _sample(chains, more, places[keep:], watched, collector)
            length += more
        scales = posterior.space.decode(watched[:, : chains.x.shape[1]])
    problems = []
    if chains.spoilt_share() > 0.002:
        problems.append("The noise is so small beside the effects that the sweep loses digits, so it may be wrong.")
    times = {"factoring": factored - started, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    return request.result(posterior, "sweep", scales.variables(regression), collector, started, times, problems)
