"""The method "sweep"."""

import math
import time
from collections.abc import Callable

import numpy as np

from marginalstan.errors import InputError, warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.request import SLOW_SECONDS, Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.sweep.chains import Chains
from marginalstan.inference.sweep.units import partition
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import Collector

FIRST_STAGE = 16
LONGEST_STAGE = 1024
LONGEST_TIME = 400
"""The most sweeps that are spent on one effective draw."""
MARGIN = 1.25
BUFFER_CELLS = 2**21
STEP_SECONDS = 1e-3
"""What a unit's step costs in Python, however few the chains."""
WORST_ROUNDING = 0.05


def _sweep_seconds(posterior: Posterior) -> tuple[int, float]:
    """The units, and roughly what each chain adds to a sweep."""
    design = posterior.design
    units, total = partition(design), 0.0
    for unit in units:
        effects = sum(min(design.size(i), design.n) * design.width(i) for i in unit)
        sparse = not design.has_svd(unit[0])
        total += effects * (3e-8 if sparse else 6e-8) + design.n * (1e-9 if sparse else 2e-11 * effects)
    if (structure := posterior.regression.structure) is not None:
        # Its remainder is known well given the white noise, so the sweep mixes slowly.
        return 4 * (len(units) + 1), 4 * (total + 5e-8 * len(structure.pairs.first))
    return len(units), total


def _chain_count(posterior: Posterior) -> int:
    """Enough that Python's share of the time is small, but no more, since each has its own warm-up."""
    units, each = _sweep_seconds(posterior)
    return CHAINS * int(np.clip(round(2 * units * STEP_SECONDS / max(each, 1e-9) / CHAINS), 4, 12))


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take if it mixed well."""
    (units, each), count = _sweep_seconds(posterior), _chain_count(posterior)
    return (100 + 2 * request.total / count) * (units * STEP_SECONDS + count * each)


def _trace(chains: Chains, length: int, advance: Callable[[int], None]) -> Array:
    trace = []
    for _ in range(length):
        chains.sweep()
        trace.append(chains.watched)
        advance(1)
    return np.stack(trace, axis=1)


def _autocorrelation_time(trace: Array) -> float:
    return trace.shape[0] * trace.shape[1] / float(np.nan_to_num(bulk_ess(trace), nan=1.0).min(initial=np.inf))


def _warm_up(chains: Chains) -> float:
    """Stages of doubling length, until one is several autocorrelation times long. Returns that time."""
    chains.start()
    length, stages, chains.rounding_error = FIRST_STAGE, 0, 0.0
    with progress_bar(None, "Warming up") as advance:
        while True:
            trace = _trace(chains, length, advance)
            if not chains.rounding_error < WORST_ROUNDING:
                raise InputError(
                    "The model fits the outcome exactly, or so nearly that the sweep cannot tell the noise from "
                    "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
                )
            chains.learn(trace[:, length // 4 :])
            sweeps, stages = _autocorrelation_time(trace), stages + 1
            if stages > 1 and (length > 4 * sweeps or length >= LONGEST_STAGE):
                return sweeps
            length = min(2 * length, LONGEST_STAGE)


def _sample(chains: Chains, length: int, keep: int, collector: Collector) -> Array:
    """Run, and keep evenly spaced sweeps. Returns what the chains watch, as (sweep, chain, value)."""
    wanted, watched, buffer = set((np.arange(1, keep + 1) * length // keep).tolist()), [], []
    with progress_bar(length, "Sweeping") as advance:
        for sweep in range(1, length + 1):
            chains.sweep()
            advance(1)
            if sweep in wanted:
                watched.append(chains.watched)
                buffer.append(chains.latent())
            if buffer and (sweep == length or len(buffer) * sum(v.size for v in buffer[0]) > BUFFER_CELLS):
                x = np.vstack(watched[-len(buffer) :])[:, : chains.x.shape[1]]
                collector.add([np.hstack(values) for values in zip(*buffer, strict=True)], chains.space.decode(x).sds)
                buffer = []
    return np.array(watched)


def run(posterior: Posterior, request: Request) -> Result:
    started, rng, count = time.perf_counter(), np.random.default_rng(request.seed), _chain_count(posterior)
    regression, each = posterior.regression, -(-request.total // count)
    # The chains are laid end to end, as the result's four.
    order = np.arange(each * count).reshape(each, count).T.reshape(CHAINS, -1)[:, : request.total // CHAINS]
    with np.errstate(all="ignore"):
        chains, factored = Chains(posterior.space, count, rng), time.perf_counter()
        sweeps, warmed = _warm_up(chains), time.perf_counter()
        # Keeping every sweep of so many would leave an ESS of about the wanted one, with a margin.
        longest = max(math.ceil(LONGEST_TIME * request.ess / count), each)
        length = int(np.clip(math.ceil(MARGIN * 1.1 * sweeps * request.ess / count), each, longest))
        if (expected := length * (warmed - factored) / chains.sweeps) > SLOW_SECONDS:
            warn(
                f"The blocks are hard to tell apart, so the sweep needs about {expected / 60:.0f} more minutes. "
                "Fewer draws are quicker in proportion, as with fit(draws=1000).",
                UserWarning,
            )
        collector = Collector(regression, each * count, request.omit, rng)
        watched = _sample(chains, length, each, collector)
        while length < longest:
            least = np.nan_to_num(bulk_ess(np.concatenate(watched)[order]), nan=np.inf).min(initial=np.inf)
            if least >= 1.05 * request.ess or not request.is_judged:
                break
            more = math.ceil(length * min(MARGIN * 1.1 * request.ess / least - 1, 2))
            keep = max(round(each * length / (length + more)), 1)
            kept = np.arange(keep) * each // keep
            collector.retain((kept[:, None] * count + np.arange(count)).ravel())
            watched = np.concatenate([watched[kept], _sample(chains, more, each - keep, collector)])
            length += more
        collector.retain(order.ravel())
        scales = posterior.space.decode(np.concatenate(watched)[order.ravel(), : chains.x.shape[1]])
    problems = []
    if not chains.rounding_error < WORST_ROUNDING:
        problems.append("The noise is so small beside the effects that the sweep loses digits, so it may be wrong.")
    times = {"factoring": factored - started, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    return request.result(posterior, "sweep", scales.variables(regression), collector, started, times, problems)
