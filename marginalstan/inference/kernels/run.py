"""The method "kernels": when it applies, how long it would take, and the run itself.

The constants and the coefficients of time affect only speed and the choice of method. On five models with 144 to 1,000
rows, a fit took from 0.4 to 1.6 times its estimate.
"""

import math
import time

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import collector_for, sample
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.remainder import MOST_WIDTH, Remainder
from marginalstan.inference.kernels.rows import shapes
from marginalstan.inference.kernels.warm_up import warmed_up
from marginalstan.inference.outset import Outset, require_fixed_covariances
from marginalstan.inference.request import Request
from marginalstan.inference.result import Result
from marginalstan.posterior import Posterior

CHAINS = 48
"""So many chains make each product with V a matrix product, which is far quicker for each chain. On the
test case of `__init__.py`, half as many made 17% fewer products and twice as many made 61% more."""
FEW_CHAINS = CHAINS // 2
FEW_DRAWS = 2000
"""With fewer draws than this, warm-up is much of the work, so there are fewer chains. With 1,000 draws,
that saved 40% of the products."""
USUAL_TIME = 6.5
"""A guess at the autocorrelation time in sweeps, which errs high. Two sweeps make one step. On the test case, half of
it took 27% more products and twice it took 60% more."""


def _remainder(posterior: Posterior) -> Remainder | None:
    structure = posterior.regression.structure
    return None if structure is None else Remainder.of(structure)


def applies(posterior: Posterior) -> bool:
    regression = posterior.regression
    if regression.varying_blocks:
        return False
    if not regression.blocks or not posterior.space.parameters:
        return False
    if any(block.width > MOST_WIDTH for block in regression.blocks):
        return False
    return regression.structure is None or _remainder(posterior) is not None


def _costs(posterior: Posterior) -> tuple[float, float]:
    """Roughly the seconds to set up, and those of one chain's step."""
    regression = posterior.regression
    axes = posterior.space.parameters
    block_shapes = shapes(regression, _remainder(posterior))
    columns = sum(effects * levels for effects, levels in block_shapes)
    rows = regression.n if regression.structure else posterior.design.most_rows

    eigendecomposition = 4e-10 * rows**3
    reduction_and_rotation = 2e-10 * rows * columns * max(rows, min(columns, regression.n) / 3)

    # The multiplications for each row in one product with V, as `Kernel.times` does it.
    product = sum(min(2 * levels, rows) if effects == 1 else 2 * effects * levels for effects, levels in block_shapes)
    products_a_step = 3 + axes / 8
    solves_and_draws = 5e-11 * rows * (products_a_step * product + 3 * columns)
    trajectory = 1e-4 + 6e-5 * axes
    return eigendecomposition + reduction_and_rotation, solves_and_draws + trajectory


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take, which depends little on the outcome."""
    if not applies(posterior):
        return math.inf
    setup, step = _costs(posterior)
    warm_up_steps = 500
    steps_a_draw = 0.65
    return setup + (warm_up_steps + steps_a_draw * request.total) * step


def run(posterior: Posterior, request: Request) -> Result:
    require_fixed_covariances(posterior, "kernels")
    if not applies(posterior):
        raise InputError(
            'The method "kernels" needs a Pooled or Grouped term and a scale to learn. It takes up to '
            f"{MOST_WIDTH} varying effects in a term, and no residual structure but an sd or a covariance for up to "
            f'{MOST_WIDTH} strata or visits. Use method="auto".'
        )
    started = time.perf_counter()
    rng = np.random.default_rng(request.seed)
    enough = request.enough_to_judge()
    with np.errstate(all="ignore"):
        axes = SignedAxes(posterior.space, _remainder(posterior))
        outset = Outset.of(posterior, seconds(posterior, enough))
        count = CHAINS if enough.total >= FEW_DRAWS else FEW_CHAINS
        chains = warmed_up(axes, outset, count, rng)
        warmed = time.perf_counter()
        seconds_a_sweep = _costs(posterior)[1] * count / 2
        collector = collector_for(posterior.regression, enough, count, rng)
        kept = sample(chains, enough, collector, USUAL_TIME, seconds_a_sweep)
        problems = outset.problems(posterior.space.locate(kept.scales())) + kept.problems()
    times = {"warmup": warmed - started, "sampling": time.perf_counter() - warmed}
    scales = kept.scales().variables(posterior.regression)
    return request.result(posterior, "kernels", scales, kept.collector, started, times, problems)
