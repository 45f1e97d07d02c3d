"""From a few starting points to many chains that are spread over the posterior, with their proposals fitted.

No draw of warm-up is kept, and `ensemble.sample` drops more if the kept draws show that it was too short. In
`benchmarks.constants`, halving or doubling a constant added under a third to the time, and moved no mean beyond Monte
Carlo error. That study does not reach CATCHING_UP or MOST_SETTLING, which limit how thoroughly scouts seek other modes.
On crossed factors with four effects each, halving or doubling an unnamed length added at most 8% to the sweeps.
"""

import math
from collections.abc import Callable

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.ensemble import WARM_TIMES, watched
from marginalstan.inference.outset import Outset, apart
from marginalstan.inference.sweep.chains import SweepChains
from marginalstan.linalg.arrays import Array
from marginalstan.progress import progress_bar

CATCHING_UP = 2
"""Sweeps in which the effects adapt to the starting scales. Otherwise the first unit would claim everything."""
CATCHING_UP_AT_MODE = 8
"""The same, for a chain that starts at a known mode."""
LEAST_SETTLING = 3
MOST_SETTLING = 30
"""The limits on the sweeps in which the scouts' scales go straight to their conditional modes."""
FIRST_STAGE = 6
"""The first stage has this many sweeps, and one more for each axis that a proposal has to fit, up to 30."""
LONGEST_STAGE = 1024
"""The most sweeps in a stage, and in the wait for sigma to stop falling."""
TIMES_A_STAGE = 1.6
"""Warm-up ends with the first stage that lasts this many autocorrelation times."""


def _scouted(scouts: SweepChains, outset: Outset) -> SweepChains:
    """Let the scouts climb. Return those that end in different places that may matter, with the best first."""
    for _ in range(CATCHING_UP):
        scouts.sweep("hold")
    for settled in range(1, MOST_SETTLING + 1):
        scouts.sweep("settle")
        scouts = scouts.of_chains(apart(scouts.x, scouts.conditional_sd), scouts.rng)
        if len(scouts.x) == 1 and settled >= LEAST_SETTLING:
            break
    return scouts.of_chains(outset.judge(scouts.x), scouts.rng)


def _at_mode(chain: SweepChains) -> SweepChains:
    """The chain keeps its scales, and a copy settles to find their conditional curvature."""
    for _ in range(CATCHING_UP_AT_MODE):
        chain.sweep("hold")
    copy = chain.of_chains(np.arange(1), chain.rng)
    copy.sweep("settle")
    chain.precisions = copy.precisions
    return chain


def started(first: SweepChains, outset: Outset, count: int) -> SweepChains:
    """`count` chains, scattered about the places that the first few found."""
    first = _scouted(first, outset) if outset.needs_scouts else _at_mode(first)
    chains = first.of_chains(np.arange(count) % len(first.x), first.rng)
    for mover, precisions in zip(chains.movers, chains.precisions, strict=True):
        if len(mover.axes):
            mover.take_steps_from(precisions[0])
            chains.x[:, mover.axes] = mover.scatter(chains.x[:, mover.axes])
    _wait_for_sigma(chains)
    return chains


def _wait_for_sigma(chains: SweepChains) -> None:
    """Sweep for as long as sigma is falling in nearly every chain, unless rounding has spoilt every step.

    A tiny sigma is approached by a few percent a sweep, and a short trace would mistake that for slow mixing.
    """
    before = chains.sigma
    for _ in range(LEAST_SETTLING):
        chains.sweep()
    while chains.spoilt_share() < 1 and np.mean(chains.sigma < before) > 0.9 and chains.sweeps < LONGEST_STAGE:
        before = chains.sigma
        for _ in range(8):
            chains.sweep()


def _trace(chains: SweepChains, length: int, advance: Callable[[int], None]) -> Array:
    """Make `length` sweeps, and return the watched values as (chain, sweep, value)."""
    trace = []
    for _ in range(length):
        chains.sweep()
        trace.append(watched(chains))
        advance(1)
    return np.stack(trace, axis=1)


def _autocorrelation_time(trace: Array) -> float:
    """The longest among the watched values, in sweeps."""
    chains, length, _ = trace.shape
    least_ess = float(np.nan_to_num(bulk_ess(trace), nan=1.0).min(initial=np.inf))
    return chains * length / least_ess


def warm_up(chains: SweepChains, expect: Callable[[float], None], most_sweeps: float) -> float:
    """Run stages of doubling length until one is clearly longer than the autocorrelation time, and return that time.

    `expect` is told each estimate of that time.
    """
    most_axes = max(len(mover.axes) for mover in chains.movers)
    length = FIRST_STAGE + min(most_axes, 30)
    is_first = True
    with progress_bar(None, "Warming up") as advance:
        while True:
            trace = _trace(chains, length, advance)
            if chains.spoilt_share() > 0.5:
                raise InputError(
                    "The model fits the outcome exactly, or so nearly that the sweep cannot tell the noise from "
                    "rounding. Check for a predictor that is a copy of the outcome, or use integrate()."
                )
            chains.learn(trace[:, length // 4 :])  # the first quarter may still be on its way
            sweeps = _autocorrelation_time(trace)
            # The first stage had no fitted proposals, so its autocorrelation says little of the run's.
            if not is_first:
                expect(sweeps)
                if length > TIMES_A_STAGE * sweeps or length >= min(LONGEST_STAGE, most_sweeps / 4):
                    break
            is_first = False
            length = min(2 * length, LONGEST_STAGE)
    # In 2.5 autocorrelation times, the directions that mix as the scales do shrink by e^-5.
    chains.watch_slowest_contrasts(min(round(4 + 2.5 * sweeps), length))
    return sweeps


def branched(chains: SweepChains, count: int, sweeps: float) -> SweepChains:
    """`count` chains, from copies of these that have run apart. `sweeps` is the autocorrelation time.

    More chains make better use of each step, and copies spare them a warm-up of their own. That pays if they part soon.
    """
    if count == len(chains.x):
        return chains
    copies = chains.of_chains(np.arange(count) % len(chains.x), chains.rng)
    for _ in range(math.ceil(WARM_TIMES * sweeps)):
        copies.sweep()
    return copies
