"""The method "kernels"."""

import math
import time

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import sample
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.remainder import MOST_WIDTH, Remainder
from marginalstan.inference.kernels.rows import shapes
from marginalstan.inference.kernels.warm_up import warmed_up
from marginalstan.inference.outset import Outset, require_fixed_covariances
from marginalstan.inference.request import Request
from marginalstan.inference.result import Result
from marginalstan.posterior import Posterior

CHAINS, FEW_CHAINS = 48, 24
USUAL_TIME = 6.5
"""Of the autocorrelation, in sweeps, and erring high."""


def _remainder(posterior: Posterior) -> Remainder | None:
    return None if (structure := posterior.regression.structure) is None else Remainder.of(structure)


def applies(posterior: Posterior) -> bool:
    regression = posterior.regression
    if regression.varying_blocks:
        return False
    narrow = regression.blocks and all(block.width <= MOST_WIDTH for block in regression.blocks)
    return bool(narrow and posterior.space.parameters and (regression.structure is None or _remainder(posterior)))


def _costs(posterior: Posterior) -> tuple[float, float]:
    """Roughly the seconds to set up, and those of one chain's step."""
    regression, d = posterior.regression, posterior.space.parameters
    each = shapes(regression, _remainder(posterior))
    width, m = sum(map(math.prod, each)), regression.n if regression.structure else posterior.design.most_rows
    products = sum(min(2 * levels, m) if effects == 1 else 2 * effects * levels for effects, levels in each)
    setup = 4e-10 * m**3 + 2e-10 * m * width * max(m, min(width, regression.n) / 3)
    return setup, 5e-11 * m * ((3 + d / 8) * products + 3 * width) + 1e-4 + 6e-5 * d


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take, which depends little on the outcome."""
    if not applies(posterior):
        return math.inf
    setup, step = _costs(posterior)
    return setup + (500 + 0.65 * request.total) * step


def run(posterior: Posterior, request: Request) -> Result:
    require_fixed_covariances(posterior, "kernels")
    if not applies(posterior):
        raise InputError(
            'The method "kernels" needs a Pooled or Grouped term and a scale to learn. It takes up to '
            f"{MOST_WIDTH} varying effects in a term, and no residual structure but an sd or a covariance for up to "
            f'{MOST_WIDTH} strata or visits. Use method="auto".'
        )
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    enough = request.enough_to_judge()
    with np.errstate(all="ignore"):
        axes = SignedAxes(posterior.space, _remainder(posterior))
        outset = Outset.of(posterior, seconds(posterior, enough))
        chains = warmed_up(axes, outset, CHAINS if enough.total >= 2000 else FEW_CHAINS, rng)
        warmed, each = time.perf_counter(), _costs(posterior)[1] * len(chains.t) / 2
        kept = sample(chains, enough, USUAL_TIME, each)
        problems = outset.problems(posterior.space.locate(kept.scales())) + kept.problems()
    times = {"warmup": warmed - started, "sampling": time.perf_counter() - warmed}
    scales = kept.scales().variables(posterior.regression)
    return request.result(posterior, "kernels", scales, kept.collector, started, times, problems)
