"""The method "kernels"."""

import math
import time
from dataclasses import replace

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import sample
from marginalstan.inference.kernels.chains import Chains
from marginalstan.inference.kernels.rows import rows_of
from marginalstan.inference.request import FEWEST_JUDGED, Request
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.progress import progress_bar

CHAINS, FEW_CHAINS = 48, 24
LEAST_WARMUP, MOST_WARMUP = 7, 60
LAG = 3
USUAL_TIME = 6.5
"""Of the autocorrelation, in sweeps, and erring high."""
MANY_STEPS = 6
"""Conjugate gradients that take more than this ask for a new reference."""


def applies(posterior: Posterior) -> bool:
    regression = posterior.regression
    one_scale = all(block.width == 1 for block in regression.blocks)
    return bool(regression.blocks and one_scale and regression.priors and regression.structure is None)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take, which hardly depends on the outcome."""
    if not applies(posterior):
        return math.inf
    sizes, m = [block.size for block in posterior.regression.blocks], posterior.design.most_rows
    setup = 4e-10 * m**3 + 2e-10 * m * sum(sizes) * max(m, min(sum(sizes), posterior.regression.n) / 3)
    products = sum((3 + len(sizes) / 8) * min(2 * size, m) + 3 * size for size in sizes) * m
    return setup + (500 + 0.65 * request.total) * (5e-11 * products + 1.5e-4 + 6e-5 * len(sizes))


def _is_steady(now: Array, before: Array) -> bool:
    """Whether the chains' centre and spread have changed by no more than chance would have it."""
    spreads, error = (now.std(axis=0), before.std(axis=0)), 4 / np.sqrt(len(now))
    drift = np.abs(now.mean(axis=0) - before.mean(axis=0)) / np.hypot(*spreads)
    return bool((drift < error).all() and (np.abs(np.log(spreads[0] / spreads[1])) < 1.2 * error).all())


def _warm_up(chains: Chains) -> None:
    with progress_bar(None, "Warming up") as advance:
        for _ in range(MOST_WARMUP):
            settled = chains.settle()
            if chains.steps > MANY_STEPS * (1 if settled else 4):
                chains.recentre()
            advance(1)
            if settled:
                break
        trace = [chains.axes.folded(chains.t)]
        while len(trace) < LEAST_WARMUP or (len(trace) < MOST_WARMUP and not _is_steady(trace[-1], trace[-1 - LAG])):
            chains.learn()
            trace.append(chains.axes.folded(chains.t))
            advance(1)


def run(posterior: Posterior, request: Request) -> Result:
    if not applies(posterior):
        raise InputError(
            'The method "kernels" needs Pooled or Grouped terms with one scale each, a scale to learn, and no residual '
            'structure. Use method="auto".'
        )
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    enough = replace(request, draws=max(request.total, FEWEST_JUDGED))  # to tell whether the chains have mixed
    with np.errstate(all="ignore"):
        count = CHAINS if enough.total >= 2000 else FEW_CHAINS
        chains, factored = Chains(posterior.space, rows_of(posterior.regression), count, rng), time.perf_counter()
        _warm_up(chains)
        warmed = time.perf_counter()
        kept = sample(chains, enough, USUAL_TIME, (warmed - factored) / chains.sweeps)
    times = {"factoring": factored - started, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    return request.result(
        posterior, "kernels", kept.scales().variables(posterior.regression), kept.collector, started, times, []
    )
