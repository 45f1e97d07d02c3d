"""The method "sweep": how many chains it runs, how long it would take, and the run itself.

The coefficients of time and the guesses at autocorrelation times affect only speed and the choice of method. On the
12 sweeps of `benchmarks.constants`, halving or doubling a named constant changed the total time by 6% at most. The
exception is TIMES_A_CHAIN, whose half took 0.8 times as long, and whose double 1.4.
"""

import math
import time

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import collector_for, sample
from marginalstan.inference.outset import Outset, require_fixed_covariances
from marginalstan.inference.pace import LONGEST_SECONDS
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.sweep.chains import SweepChains
from marginalstan.inference.sweep.halves import HalfSweeps
from marginalstan.inference.sweep.units import partition
from marginalstan.inference.sweep.warm_up import branched, started, warm_up
from marginalstan.linalg.normals import quick_generator
from marginalstan.posterior import Posterior
from marginalstan.precompute.design import Design
from marginalstan.resources import threads_for
from marginalstan.solvers.protocol import WORK_SECONDS

TIMES_A_CHAIN = 20
"""Each chain should last at least this many autocorrelation times."""
FEWEST_CHAINS = 16
MOST_CHAINS = 48
"""More chains share each pass over the data, but each needs a warm-up of its own."""
CANDIDATES = 9
"""The usual number of candidates in one update: the current point, four local ones and four global ones."""
STEP_SECONDS = 1.5e-3
"""What a unit's step costs in Python, however few the chains."""
MOST_SPOILT = 0.002
"""If rounding may have spoilt a greater share of the steps than this, the fit reports it.

It is under half the Monte Carlo error of a 2.5% tail's probability, which is 0.005 at an ESS of 1,000.
"""


def _unit_seconds(design: Design, position: int, effects: int, other_effects: int) -> float:
    """Roughly what one chain's step takes, for a unit whose first block is at this position."""
    if design.has_svd(position):
        dense_products = 3e-11 * effects * min(design.n, other_effects)
        return 6e-8 * effects + dense_products
    levels = design.size(position)
    width = design.width(position)
    each_effect = 3e-8
    if design.terms[position].covariance is not None:
        each_effect += 3e-7 + 2e-10 * levels  # the rotation of related levels
    pass_over_rows = 1e-9 * design.n
    distinct_levels = min(levels, 300 * width)  # levels with the same cross-products share a factorisation
    return effects * each_effect + pass_over_rows + 8e-9 * distinct_levels * width**3


def _sweep_seconds(posterior: Posterior) -> tuple[int, float]:
    """The number of units, and roughly the seconds that each chain adds to a sweep."""
    design = posterior.design
    structure = posterior.regression.structure
    units = partition(design)
    sizes = [sum(min(design.size(i), design.n) * design.width(i) for i in unit) for unit in units]
    total = 0.0
    for unit, effects in zip(units, sizes, strict=True):
        total += _unit_seconds(design, unit[0], effects, sum(sizes) - effects)

    # Each candidate factors the fixed columns, and is proposed along each axis.
    count = len(units) + (structure is not None)
    p = posterior.regression.fixed.count + 1
    axes = posterior.space.parameters
    candidates = CANDIDATES + axes / count / 3
    total += candidates * (count * WORK_SECONDS * (400 * p**2 + p**3) + 4e-7 * axes)
    if structure is not None:
        total += 5e-8 * len(structure.pairs.first)
    return count, total


def has_related_slopes(posterior: Posterior) -> bool:
    return any(block.root is not None and block.width > 1 for block in posterior.regression.blocks)


def _most_chains(request: Request) -> int:
    """So few that each is long beside its autocorrelation time.

    The counts are in sets of four chains, since the result lays them end to end as four.
    """
    long_enough = max(max(request.ess, 200) // (CHAINS * TIMES_A_CHAIN), 1)
    return min(CHAINS * int(long_enough), MOST_CHAINS)


def _chain_count(posterior: Posterior, request: Request) -> int:
    """Enough that Python's share of the time is small."""
    units, each = _sweep_seconds(posterior)
    python_seconds = units * STEP_SECONDS
    chains_for_a_third = 2 * python_seconds / max(each, 1e-9)  # with these, Python takes a third of the time
    wanted = CHAINS * round(chains_for_a_third / CHAINS)
    fewest = MOST_CHAINS if has_related_slopes(posterior) else FEWEST_CHAINS  # dense rotations gain by many columns
    return min(max(wanted, fewest), _most_chains(request))


def _step_seconds(posterior: Posterior, count: int) -> float:
    """The seconds for one sweep of so many chains."""
    units, each = _sweep_seconds(posterior)
    return units * STEP_SECONDS + count * each


def _seconds(posterior: Posterior, request: Request, sweeps: float) -> float:
    """A run's seconds, given its autocorrelation time. The clock plays no part, so that a seed fixes the method."""
    count = _chain_count(posterior, request)
    warm_up_sweeps = 60 + 5 * sweeps
    sampling_sweeps = max(sweeps * request.ess, request.total) / count
    return (warm_up_sweeps + sampling_sweeps) * _step_seconds(posterior, count)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take. Factors mix quickly, and kernels or a structure's remainder do not."""
    design = posterior.design
    regression = posterior.regression
    if not regression.blocks or regression.varying_blocks:
        return math.inf
    kernels = [block.size for block in regression.blocks if not regression.is_plain_factor(block)]
    if has_related_slopes(posterior) and (len(partition(design)) > 1 or regression.structure):
        autocorrelation_time = 80.0
    elif len(kernels) > 1 and sum(kernels) > min(design.n / 2, design.most_rows):
        # These can explain the same rows. The fewer they are, the more tightly each one pins the others. The first
        # number puts the estimate for 20 blocks of 500 markers on 2,000 rows within a factor of 2 of its 270 s.
        autocorrelation_time = 60 + 100 / len(kernels)
    elif regression.structure:
        autocorrelation_time = 20
    else:
        autocorrelation_time = 6 + posterior.space.parameters // 4
    return _seconds(posterior, request, autocorrelation_time)


def run(posterior: Posterior, request: Request) -> Result:
    if not posterior.regression.blocks:
        raise InputError('The method "sweep" needs a Pooled or Grouped term. Use method="auto".')
    require_fixed_covariances(posterior, "sweep")
    began = time.perf_counter()
    rng = quick_generator(request.seed)
    enough = request.enough_to_judge()
    count = _chain_count(posterior, enough)
    most = 2 * count if 2 * count <= _most_chains(enough) else count
    collector = collector_for(posterior.regression, enough, most, rng)  # its room divides among either number of chains
    outset = Outset.of(posterior, seconds(posterior, enough))
    first = SweepChains(posterior.space, outset.x, rng)
    factored = time.perf_counter()
    step = _step_seconds(posterior, count)

    def expect(sweeps: float) -> None:
        request.pace.expect(min(_seconds(posterior, enough, sweeps), LONGEST_SECONDS))

    with np.errstate(all="ignore"), threads_for(max(count * first.residuals.cost, 1e6)):
        chains = started(first, outset, count)
        sweeps = warm_up(chains, expect, LONGEST_SECONDS / step)
        warmed = time.perf_counter()
        if len(chains.units) == 2 and sweeps * enough.ess < enough.total:
            chains = branched(chains, most, sweeps)
            kept = sample(HalfSweeps(chains), enough, collector, 2 * sweeps, _step_seconds(posterior, most) / 2)
        else:
            kept = sample(chains, enough, collector, sweeps, step)
        problems = outset.problems(kept.x) + kept.problems()
    if chains.spoilt_share() > MOST_SPOILT:
        problems.append("The noise is so small beside the effects that the sweep loses digits, so it may be wrong.")
    times = {"factoring": factored - began, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    scales = kept.scales().variables(posterior.regression)
    return request.result(posterior, "sweep", scales, kept.collector, began, times, problems)
