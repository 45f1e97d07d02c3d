"""The method "sweep"."""

import math
import time

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.ensemble import sample
from marginalstan.inference.outset import Outset, require_fixed_covariances
from marginalstan.inference.pace import LONGEST_SECONDS
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.sweep.chains import Chains
from marginalstan.inference.sweep.units import partition
from marginalstan.inference.sweep.warm_up import started, warm_up
from marginalstan.posterior import Posterior
from marginalstan.resources import threads_for
from marginalstan.solvers.protocol import WORK_SECONDS

TIMES_A_CHAIN = 20
CANDIDATES = 9
STEP_SECONDS = 1.5e-3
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
    # Each candidate factors the fixed columns, and is proposed along each axis.
    p, axes = posterior.regression.fixed.count + 1, posterior.space.parameters
    steps = len(units) + (posterior.regression.structure is not None)
    total += (CANDIDATES + axes / steps / 3) * (steps * WORK_SECONDS * (400 * p**2 + p**3) + 4e-7 * axes)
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
    return CHAINS * int(min(np.clip(round(2 * units * STEP_SECONDS / max(each, 1e-9) / CHAINS), fewest, 12), most))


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
    if not regression.blocks or regression.varying_blocks:
        return math.inf
    kernels = [b.size for b in regression.blocks if b.root is not None or b.position not in design.groupings]
    if _has_related_slopes(posterior) and (len(partition(design)) > 1 or regression.structure):
        return _seconds(posterior, request, 80)
    # The fewer the kernels that can explain the same rows, the more each hides of the others.
    if len(kernels) > 1 and sum(kernels) > min(design.n / 2, design.most_rows):
        return _seconds(posterior, request, 15 + 100 / len(kernels))
    return _seconds(posterior, request, 20 if regression.structure else 6 + posterior.space.parameters // 4)


def run(posterior: Posterior, request: Request) -> Result:
    if not posterior.regression.blocks:
        raise InputError('The method "sweep" needs a Pooled or Grouped term. Use method="auto".')
    require_fixed_covariances(posterior, "sweep")
    began, rng = time.perf_counter(), np.random.default_rng(request.seed)
    enough = request.enough_to_judge()
    count, outset = _chain_count(posterior, enough), Outset.of(posterior, seconds(posterior, enough))
    first, factored, step = Chains(posterior.space, outset.x, rng), time.perf_counter(), _step_seconds(posterior, count)

    def expect(sweeps: float) -> None:
        request.pace.expect(min(_seconds(posterior, enough, sweeps), LONGEST_SECONDS))

    with np.errstate(all="ignore"), threads_for(max(count * first.residuals.cost, 1e6)):
        chains = started(first, outset, count)
        sweeps = warm_up(chains, expect, LONGEST_SECONDS / step)
        warmed = time.perf_counter()
        kept = sample(chains, enough, sweeps, step)
        problems = outset.problems(kept.x) + kept.problems()
    if chains.spoilt_share() > 0.002:
        problems.append("The noise is so small beside the effects that the sweep loses digits, so it may be wrong.")
    times = {"factoring": factored - began, "warmup": warmed - factored, "sampling": time.perf_counter() - warmed}
    scales = kept.scales().variables(posterior.regression)
    return request.result(posterior, "sweep", scales, kept.collector, began, times, problems)
