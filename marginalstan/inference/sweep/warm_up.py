"""From a few starting points to many chains that are spread over the posterior, with their proposals fitted."""

from collections.abc import Callable

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.ensemble import watched
from marginalstan.inference.outset import Outset, apart
from marginalstan.inference.sweep.chains import Chains
from marginalstan.linalg.arrays import Array
from marginalstan.progress import progress_bar

CATCHING_UP = 2
"""Sweeps in which the effects adapt to the starting scales. Otherwise the first unit would claim everything."""
CATCHING_UP_AT_MODE = 8
LEAST_SETTLING, MOST_SETTLING = 3, 30
"""Sweeps in which the scouts' scales go straight to their conditional modes."""
LONGEST_DESCENT = 1024
FIRST_STAGE = 6
"""Sweeps, and one more for each axis that a proposal has to fit."""
LONGEST_STAGE = 1024


def _scouted(scouts: Chains, outset: Outset) -> Chains:
    """Those that end in different places, and may matter. The best is first."""
    for _ in range(CATCHING_UP):
        scouts.sweep("hold")
    for settled in range(1, MOST_SETTLING + 1):
        scouts.sweep("settle")
        scouts = scouts.of_chains(apart(scouts.x, scouts.conditional_sd), scouts.rng)
        if len(scouts.x) == 1 and settled >= LEAST_SETTLING:
            break
    return scouts.of_chains(outset.judge(scouts.x), scouts.rng)


def _at_mode(chain: Chains) -> Chains:
    """The chain keeps its scales, and a copy settles to find their conditional curvature."""
    for _ in range(CATCHING_UP_AT_MODE):
        chain.sweep("hold")
    copy = chain.of_chains(np.arange(1), chain.rng)
    copy.sweep("settle")
    chain.precisions = copy.precisions
    return chain


def started(first: Chains, outset: Outset, count: int) -> Chains:
    """`count` chains, scattered about the places that the first few found."""
    first = _scouted(first, outset) if outset.needs_scouts else _at_mode(first)
    chains = first.of_chains(np.arange(count) % len(first.x), first.rng)
    for mover, precisions in zip(chains.movers, chains.precisions, strict=True):
        if len(mover.axes):
            mover.take_steps_from(precisions[0])
            chains.x[:, mover.axes] = mover.scatter(chains.x[:, mover.axes])
    before = chains.sigma
    for _ in range(LEAST_SETTLING):
        chains.sweep()
    # Tiny noise is approached by a few percent a sweep, and a short trace would mistake that for slow mixing.
    while chains.spoilt_share() < 1 and np.mean(chains.sigma < before) > 0.9 and chains.sweeps < LONGEST_DESCENT:
        before = chains.sigma
        for _ in range(8):
            chains.sweep()
    return chains


def _trace(chains: Chains, length: int, advance: Callable[[int], None]) -> Array:
    trace = []
    for _ in range(length):
        chains.sweep()
        trace.append(watched(chains))
        advance(1)
    return np.stack(trace, axis=1)


def _autocorrelation_time(trace: Array) -> float:
    return trace.shape[0] * trace.shape[1] / float(np.nan_to_num(bulk_ess(trace), nan=1.0).min(initial=np.inf))


def warm_up(chains: Chains, expect: Callable[[float], None], most_sweeps: float) -> float:
    """Stages of doubling length, until one is clearly longer than the autocorrelation time, which is returned.

    `expect` is told each estimate of that time.
    """
    length, stages = FIRST_STAGE + min(max(len(mover.axes) for mover in chains.movers), 30), 0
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
            if stages > 1:
                expect(sweeps)
                if length > 1.6 * sweeps or length >= min(LONGEST_STAGE, most_sweeps / 4):
                    break
            length = min(2 * length, LONGEST_STAGE)
    # In 2.5 autocorrelation times, the directions that mix as the scales do shrink by e^-5.
    chains.watch_slowest_contrasts(min(round(4 + 2.5 * sweeps), length))
    return sweeps
