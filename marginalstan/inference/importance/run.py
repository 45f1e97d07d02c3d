"""The method "importance"."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.importance import costly
from marginalstan.inference.importance.adaptation import GAIN, adapted, weighted
from marginalstan.inference.importance.weights import (
    effective_size,
    is_heavy,
    log_mean,
    normalised,
    pareto_k,
    resampled,
)
from marginalstan.inference.pace import LONGEST_SECONDS, OutpacedError
from marginalstan.inference.request import Request, least_ess
from marginalstan.inference.result import Result, in_chains
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import Search, on_plain_axes, search_nodes
from marginalstan.posterior.space import Space, can_use_ratios
from marginalstan.precompute.scales import Scales
from marginalstan.resources import threads_for
from marginalstan.solvers.choice import elimination_for, node_seconds
from marginalstan.solvers.draws import WORTH_SHARING, Collector

FRESH_STARTS = 3
"""The most times that poor weights are used to fit the proposal again, and then dropped."""
LEAST_EFFICIENCY = 0.01
"""Effective draws for each proposal, below which the method gives up."""
WORTH, COSTLY_WORTH = 1.7, 1.35
"""The weights' effective size is taken to this many times the ESS wanted, since some variable will have less."""
AXIS_SECONDS, LEAST_SECONDS = 5e-7, 0.01
"""What each axis adds to the time of a node, and what the method takes however small the model."""
INTERPOLANT_SECONDS = 0.1
"""For each axis, to fit the interpolant and to weigh by it. It is a rule of thumb, as the next is."""
EFFECT_SECONDS = 8e-8
"""To draw one effect by solves with a factor, and to keep it."""


def _least_worth(posterior: Posterior, space: Space, x: Array, weight: Array, chosen: Index, wanted: float) -> float:
    """The least effective sample size: for the mean of a variable, or in the bulk of its resampled draws.

    The mean of a scale with a long tail depends on a few draws, whose weights the bulk ESS hardly sees. The bulk ESS
    is slow to find, and the result checks it anyway. So it is left out if the weights are worth twice as much.
    """
    named = space.decode(x).variables(space.regression)
    resampled_draws = in_chains(posterior, {name: values[chosen] for name, values in named.items()})
    values = np.hstack([named[name] for name in resampled_draws])[weight > 0]
    weight = weight[weight > 0]
    squares = (values - weight @ values) ** 2
    varies = np.ptp(values, axis=0) > 0
    for_means = (weight @ squares)[varies] / (weight**2 @ squares)[varies]
    least = float(np.fmin.reduce(for_means, initial=effective_size(weight)))
    return least if least > 2 * wanted else min(least, *map(least_ess, resampled_draws.values()))


def _weighted_draws(
    posterior: Posterior, search: Search, request: Request, rng: np.random.Generator
) -> tuple[Array, Array, Index, bool]:
    """Draws from one fixed proposal, their log weights, those that resampling chose, and whether it reaches."""
    density, node = search.density, _node_seconds(posterior)
    # Where nodes are cheap, each draw may as well have its own.
    costly = density.solver.work > WORTH_SHARING
    worth, fresh_starts = (COSTLY_WORTH if costly else WORTH) * max(request.ess, 250), 0
    first = int(worth / 0.8 if costly else max(request.total, 1000))
    most = max(min(worth / LEAST_EFFICIENCY, LONGEST_SECONDS / node), 2 * first)

    def expect(efficiency: float, done: int = 0) -> None:
        if worth / efficiency > most and request.pace.limit < math.inf:
            raise OutpacedError(math.inf)
        request.pace.expect(node * (min(worth / efficiency, most) - done + request.total))

    adapter = adapted(search, expect, rng)
    x, log_weight = weighted(density, adapter.proposal, first, rng)
    while True:
        weight = normalised(log_weight)
        chosen, short = resampled(weight, request.total, rng), worth / effective_size(weight)
        if short <= 1 and request.is_judged:
            short = 1.1 * request.ess / _least_worth(posterior, density.space, x, weight, chosen, request.ess)
        doubtful = is_heavy(weight)
        if (doubtful or short * len(x) > 3 * max(len(x), request.total)) and fresh_starts < FRESH_STARTS:
            expect(worth / (short * len(x)) * GAIN ** (FRESH_STARTS - fresh_starts))
            adapter.learn(x, log_weight)
            adapter.extend(rng)
            fresh_starts += 1
            x, log_weight = weighted(density, adapter.proposal, min(len(x), first * 2**fresh_starts), rng)
        elif (doubtful or short > 1) and len(x) < most:
            expect(worth / (max(short, 1) * len(x)), len(x))
            more = int(min(len(x) * (1 if doubtful else min(1.1 * short - 1, 2)), most - len(x))) + 200
            lot = weighted(density, adapter.proposal, more, rng)
            x, log_weight = np.vstack([x, lot[0]]), np.concatenate([log_weight, lot[1]])
        else:
            return x, log_weight, chosen, adapter.reaches


def _node_seconds(posterior: Posterior) -> float:
    """To propose a node and weigh it."""
    return node_seconds(posterior.regression)[1] + AXIS_SECONDS * posterior.space.parameters


def search_seconds(posterior: Posterior) -> float:
    setup, node = node_seconds(posterior.regression)
    return setup + (node + AXIS_SECONDS * posterior.space.parameters / 2) * search_nodes(posterior.space)


def _exact_seconds(posterior: Posterior, request: Request) -> float:
    """With every weight exact. With many axes, the proposal's efficiency falls."""
    nodes = request.total * (2 + (posterior.space.parameters / 12) ** 3)
    return LEAST_SECONDS + search_seconds(posterior) + nodes * _node_seconds(posterior)


def _interpolated_seconds(posterior: Posterior, request: Request) -> float:
    """With the weights interpolated. It is infinite for the models that keep exact weights, whatever those cost."""
    regression = posterior.regression
    if not (regression.varying_blocks or elimination_for(regression)):
        return math.inf
    space = Space(regression, can_use_ratios(regression))
    axes = len(space.axes)
    if axes > costly.MOST_AXES:
        return math.inf
    checks = (2 + axes) * costly.round_size(axes)
    nodes = search_nodes(space) + checks + 2 * costly.draw_nodes(axes, request)  # drawing doubles a node's time
    draws = request.total * regression.coefficients * EFFECT_SECONDS
    return INTERPOLANT_SECONDS * (1 + axes) + nodes * node_seconds(regression)[1] + draws


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take."""
    if not posterior.space.parameters:
        return _interpolated_seconds(posterior, request) if posterior.design.sparse else math.inf
    return min(_exact_seconds(posterior, request), _interpolated_seconds(posterior, request))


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
    collector: Collector
    log_weight: Array
    problems: list[str]
    weighed: float
    """When the weights were ready."""


def _sample_exactly(posterior: Posterior, search: Search, request: Request, rng: np.random.Generator) -> _Sampled:
    density = search.density
    with threads_for(100 * density.work):
        x, log_weight, chosen, reaches = _weighted_draws(posterior, search, request, rng)
    kept, nodes = np.unique(chosen, return_inverse=True)
    scales = density.space.decode(x[kept])
    weighed = time.perf_counter()
    collector = Collector(posterior.regression, request.total, request.omit, rng)
    collector.draw(density.solver, scales, nodes)
    return _Sampled(scales[nodes], collector, log_weight, _weight_problems(normalised(log_weight), reaches), weighed)


def _sample_by_interpolant(search: Search, request: Request, rng: np.random.Generator) -> _Sampled | None:
    """None if the interpolant fails its check."""
    density = search.density
    new_collector = partial(Collector, density.space.regression, request.total, request.omit, rng)
    if not density.space.axes:
        weighed = time.perf_counter()
        collector = new_collector()
        drawn = costly.draw_at(density, np.zeros((1, 0)), collector, rng)
        return _Sampled(drawn.scales, collector, drawn.log_density, [], weighed)
    known = None
    for _ in range(costly.MOST_TRIES):
        if (sample := costly.interpolated(search, request, rng, known)) is None:
            return None
        nodes = costly.chosen_nodes(sample.x, sample.log_weight, request, rng)
        weighed = time.perf_counter()
        collector = new_collector()
        drawn = costly.draw_at(density, nodes, collector, rng)
        interpolant = sample.interpolant
        errors = drawn.log_density - interpolant(nodes)
        log_weight = sample.log_weight + log_mean(errors)
        if not (problems := costly.interpolation_problems(errors)):
            break
        known = np.vstack([interpolant.x, nodes]), np.concatenate([interpolant.log_density, drawn.log_density])
    return _Sampled(drawn.scales, collector, log_weight, problems, weighed)


def run(posterior: Posterior, request: Request) -> Result:
    started = time.perf_counter()
    rng = np.random.default_rng(request.seed)
    regression = posterior.regression
    if seconds(posterior, request) == math.inf:
        raise InputError('Every scale is known, so there is nothing for importance sampling to do. Use method="auto".')
    exact_seconds = _exact_seconds(posterior, request) if posterior.space.parameters else math.inf
    interpolates = _interpolated_seconds(posterior, request) < exact_seconds
    search = posterior.ratio_search if interpolates else posterior.quick_search
    searched = time.perf_counter()

    with np.errstate(all="ignore"):
        sampled = None
        if interpolates:
            with threads_for(100 * search.density.work):
                sampled = _sample_by_interpolant(search, request, rng)
        if interpolates and sampled is None:
            request.pace.expect(exact_seconds)
            search = on_plain_axes(search)
        sampled = sampled or _sample_exactly(posterior, search, request, rng)
        weight = normalised(sampled.log_weight)
    weighed = sampled.weighed
    evidence = log_mean(sampled.log_weight) if regression.is_proper else None
    return request.result(
        posterior,
        "importance",
        sampled.scales.variables(regression),
        sampled.collector,
        started,
        {"search": searched - started, "weights": weighed - searched, "draws": time.perf_counter() - weighed},
        sampled.problems,
        log_evidence=evidence,
        error=None if evidence is None else math.sqrt(max(float(weight @ weight) - 1 / len(weight), 0)),
    )
