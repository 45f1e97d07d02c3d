"""The method "importance"."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.importance import costly, timing
from marginalstan.inference.importance.rounds import weighted_draws
from marginalstan.inference.importance.weights import (
    is_heavy,
    log_mean,
    normalised,
    pareto_k,
)
from marginalstan.inference.request import Request
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.normals import quick_generator
from marginalstan.posterior import Posterior
from marginalstan.posterior.other_axes import on_plain_axes
from marginalstan.posterior.search import Search
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import threads_for
from marginalstan.solvers.choice import elimination_for, node_seconds
from marginalstan.solvers.draws import Collector
from marginalstan.solvers.protocol import WORK_SECONDS

NODES_A_CALL = 100
"""About what a step of the search evaluates, with three or four axes. It decides whether BLAS keeps its threads."""


def _weight_problems(weight: Array, reaches: bool) -> list[str]:
    problems = []
    if is_heavy(weight):
        problems.append(
            f"The importance weights have a heavy tail (Pareto k is {pareto_k(weight):.2f}), so part of the "
            "posterior may be under-represented. Compare with sample(), or use tighter priors on the scales."
        )
    if not reaches:
        problems.append(
            "The posterior has a long ridge that importance sampling could not follow, so a tail may be "
            "under-represented. Compare with sample(), or use tighter priors on the scales."
        )
    return problems


@dataclass(frozen=True, eq=False)
class _Sampled:
    scales: Scales
    """Of each draw."""
    log_weight: Array
    problems: list[str]
    weighed: float
    """When the weights were ready."""
    sufficient: Collection[str] = ()
    """The variables whose ESS is already known to be enough."""


def _sample_exactly(posterior: Posterior, search: Search, request: Request, collector: Collector) -> _Sampled:
    sample = weighted_draws(posterior, search, request, collector.rng)
    weighed = time.perf_counter()
    collector.draw(search.density.solver, sample.scales, sample.chosen)
    problems = _weight_problems(normalised(sample.log_weight), sample.reaches)
    return _Sampled(sample.scales[sample.chosen], sample.log_weight, problems, weighed, sample.sufficient)


def _sample_by_interpolant(search: Search, request: Request, collector: Collector) -> _Sampled | None:
    """None if the interpolant fails its check."""
    density = search.density
    rng = collector.rng
    if not density.space.axes:
        weighed = time.perf_counter()
        drawn = costly.draw_at(density, np.zeros((1, 0)), collector, rng)
        return _Sampled(drawn.scales, drawn.log_density, [], weighed)
    known = None
    for _ in range(costly.MOST_TRIES):
        sample = costly.interpolated(search, request, rng, known)
        if sample is None:
            return None
        nodes = costly.chosen_nodes(sample.x, sample.log_weight, request, rng)
        weighed = time.perf_counter()
        collector.start_again()
        drawn = costly.draw_at(density, nodes, collector, rng)
        interpolant = sample.interpolant
        errors = drawn.log_density - interpolant(nodes)
        log_weight = sample.log_weight + log_mean(errors)
        problems = costly.interpolation_problems(errors)
        if not problems:
            break
        known = np.vstack([interpolant.x, nodes]), np.concatenate([interpolant.log_density, drawn.log_density])
    return _Sampled(drawn.scales, log_weight, problems, weighed)


def _evidence_error(weight: Array) -> float:
    """The standard error of the log of the mean weight, from weights that sum to 1."""
    relative_variance = float(weight @ weight) - 1 / len(weight)
    return math.sqrt(max(relative_variance, 0))


def _largest_call(regression: Regression, request: Request) -> float:
    """The work of the largest step that BLAS's own threads could share: a setup, some nodes, or a rotation."""
    setup, node = node_seconds(regression)
    bases = [basis for block in regression.blocks for basis in (block.root, block.rotation) if basis is not None]
    rotations = request.total * sum(math.prod(basis.shape) for basis in bases)
    nodes = 1 if elimination_for(regression) else NODES_A_CALL  # an elimination factors each node alone
    return max(setup / WORK_SECONDS, nodes * node / WORK_SECONDS, rotations)


def run(posterior: Posterior, request: Request) -> Result:
    started = time.perf_counter()
    rng = quick_generator(request.seed)
    regression = posterior.regression
    if timing.seconds(posterior, request) == math.inf:
        raise InputError('Every scale is known, so there is nothing for importance sampling to do. Use method="auto".')
    exact_seconds = timing.exact_seconds(posterior, request) if posterior.space.parameters else math.inf
    interpolates = timing.interpolated_seconds(posterior, request) < exact_seconds

    collector = Collector(regression, request.total, request.omit, rng)
    collector.reserve()

    with np.errstate(all="ignore"), threads_for(_largest_call(regression, request)):
        search = posterior.ratio_search if interpolates else posterior.quick_search
        searched = time.perf_counter()
        sampled = _sample_by_interpolant(search, request, collector) if interpolates else None
        if interpolates and sampled is None:
            request.pace.expect(exact_seconds)
            search = on_plain_axes(search)
            collector.start_again()
        sampled = sampled or _sample_exactly(posterior, search, request, collector)
        weight = normalised(sampled.log_weight)
    weighed = sampled.weighed
    evidence = log_mean(sampled.log_weight) if regression.is_proper else None
    return request.result(
        posterior,
        "importance",
        sampled.scales.variables(regression),
        collector,
        started,
        {"search": searched - started, "weights": weighed - searched, "draws": time.perf_counter() - weighed},
        sampled.problems,
        log_evidence=evidence,
        error=None if evidence is None else _evidence_error(weight),
        sufficient=sampled.sufficient,
    )
