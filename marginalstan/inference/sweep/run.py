"""The method "sweep"."""

import time
from collections.abc import Callable

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.ensemble import sample, watched
from marginalstan.inference.request import OutpacedError, Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.sweep.chains import Chains
from marginalstan.inference.sweep.units import partition
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.progress import progress_bar
from marginalstan.resources import threads_for

FIRST_STAGE = 6
"""Sweeps, and one more for each axis that a proposal has to fit."""
LONGEST_STAGE = 1024
TIMES_A_CHAIN = 20
STEP_SECONDS = 1e-3
"""What a unit's step costs in Python, however few the chains."""


def _sweep_seconds(posterior: Posterior) -> tuple[int, float]:
    """The units, and roughly what each chain adds to a sweep."""
    design = posterior.design
    units, total = partition(design), 0.0
    sizes = [sum(min(design.size(i), design.n) * design.width(i) for i in unit) for unit in units]
    for unit, effects in zip(units, sizes, strict=True):
        if design.has_svd(unit[0]):
            total += 6e-8 * effects + 3e-11 * effects * min(design.n, sum(sizes) - effects)
        else:
            related = design.terms[unit[0]].covariance is not None
            total += effects * (3e-8 + related * (3e-7 + 2e-10 * design.size(unit[0]))) + 1e-9 * design.n
            total += 8e-9 * min(design.size(unit[0]), 300 * design.width(unit[0])) * design.width(unit[0]) ** 3
    if (structure := posterior.regression.structure) is not None:
        return len(units) + 1, total + 5e-8 * len(structure.pairs.first)
    return len(units), total


def _has_related_slopes(posterior: Posterior) -> bool:
    return any(block.root is not None and block.width > 1 for block in posterior.regression.blocks)


def _chain_count(posterior: Posterior, request: Request) -> int:
    """Enough that Python's share of the time is small, but so few that each is long beside its autocorrelation time."""
    units, each = _sweep_seconds(posterior)
    most = max(max(request.ess, 200) // (CHAINS * TIMES_A_CHAIN), 1)
    fewest = 12 if _has_related_slopes(posterior) else 4  # their rotations are dense, and gain by many columns
    return CHAINS * int(min(np.clip(round(3 * units * STEP_SECONDS / max(each, 1e-9) / CHAINS), fewest, 12), most))


def _step_seconds(posterior: Posterior, count: int) -> float:
    """For one sweep of so many chains."""
    units, each = _sweep_seconds(posterior)
    return units * STEP_SECONDS + count * each


def _seconds(posterior: Posterior, request: Request, sweeps: float) -> float:
    """For an autocorrelation time. It goes by the sizes and not by the clock, so that a seed fixes the method."""
    count = _chain_count(posterior, request)
    return (60 + 5 * sweeps + max(sweeps * request.ess, request.total) / count) * _step_seconds(posterior, count)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take. Factors mix quickly, and kernels or a structure's remainder do not."""
    design, regression = posterior.design, posterior.regression
    kernels = [b.size for b in regression.blocks if b.root is not None or b.position not in design.groupings]
    if _has_related_slopes(posterior) and (len(partition(design)) > 1 or regression.structure):
        return _seconds(posterior, request, 80)
    # The fewer the kernels that can explain the same rows, the more each hides of the others.
    if len(kernels) > 1 and sum(kernels) > min(design.n / 2, design.most_rows):
        return _seconds(posterior, request, 15 + 100 / len(kernels))
    return _seconds(posterior, request, 20 if regression.structure else 6)


def _trace(chains: Chains, length: int, advance: Callable[[int], None]) -> Array:
    trace = []
    for _ in range(length):
        chains.sweep()
        trace.append(watched(chains))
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


def run(posterior: Posterior, request: Request) -> Result:
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    enough = request.enough_to_judge()
    chains, factored = Chains(posterior.space, _chain_count(posterior, enough), rng), time.perf_counter()
    with np.errstate(all="ignore"), threads_for(max(len(chains.x) * chains.residuals.cost, 1e6)):
        sweeps = _warm_up(chains, lambda sweeps: _seconds(posterior, enough, sweeps) > 1.5 * request.rival_seconds)
        warmed = time.perf_counter()
        most = request.rival_seconds / _step_seconds(posterior, len(chains.x))
        kept = sample(chains, enough, sweeps, (warmed - factored) / chains.sweeps, most)
    problems = []
    if chains.spoilt_share() > 0.002:
        problems.append("The noise is so small beside the effects that the sweep loses digits, so it may be wrong.")
    times = {"factoring": factored - started, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    scales = kept.scales().variables(posterior.regression)
    return request.result(posterior, "sweep", scales, kept.collector, started, times, problems)
