"""The method "kernels"."""

import math
import time
from dataclasses import replace

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import sample
from marginalstan.inference.kernels.warm_up import warmed_up
from marginalstan.inference.request import FEWEST_JUDGED, Request
from marginalstan.inference.result import Result
from marginalstan.posterior import Posterior

CHAINS, FEW_CHAINS = 48, 24
USUAL_TIME = 6.5
"""Of the autocorrelation, in sweeps, and erring high."""


def applies(posterior: Posterior) -> bool:
    regression = posterior.regression
    one_scale = all(block.width == 1 for block in regression.blocks)
    return bool(regression.blocks and one_scale and regression.priors and regression.structure is None)


def _step_seconds(posterior: Posterior) -> float:
    """Roughly, for one chain."""
    sizes, m = [block.size for block in posterior.regression.blocks], posterior.design.most_rows
    products = sum((3 + len(sizes) / 8) * min(2 * size, m) + 3 * size for size in sizes) * m
    return 5e-11 * products + 1.5e-4 + 6e-5 * len(sizes)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take, which depends little on the outcome."""
    if not applies(posterior):
        return math.inf
    width, m = sum(block.size for block in posterior.regression.blocks), posterior.design.most_rows
    setup = 4e-10 * m**3 + 2e-10 * m * width * max(m, min(width, posterior.regression.n) / 3)
    return setup + (500 + 0.65 * request.total) * _step_seconds(posterior)


def run(posterior: Posterior, request: Request) -> Result:
    if not applies(posterior):
        raise InputError(
            'The method "kernels" needs Pooled or Grouped terms with one scale each, a scale to learn, and no residual '
            'structure. Use method="auto".'
        )
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    enough = replace(request, draws=max(request.total, FEWEST_JUDGED))  # to tell whether the chains have mixed
    with np.errstate(all="ignore"):
        chains = warmed_up(posterior.space, CHAINS if enough.total >= 2000 else FEW_CHAINS, rng)
        warmed, each = time.perf_counter(), _step_seconds(posterior) * len(chains.t) / 2
        kept = sample(chains, enough, USUAL_TIME, each)
    times = {"warmup": warmed - started, "sampling": time.perf_counter() - warmed}
    return request.result(
        posterior, "kernels", kept.scales().variables(posterior.regression), kept.collector, started, times, []
    )
