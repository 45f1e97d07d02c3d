"""The method "importance"."""

import math
import time
from collections.abc import Callable

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inference.importance.mixture import Mixture
from marginalstan.inference.importance.reach import extended
from marginalstan.inference.importance.weights import (
    effective_size,
    log_mean,
    normalised,
    pareto_k,
    resampled,
    truncated,
)
from marginalstan.inference.pace import LONGEST_SECONDS, OutpacedError
from marginalstan.inference.proposal import Proposal
from marginalstan.inference.request import Request, least_ess
from marginalstan.inference.result import Result, in_chains
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.threads import in_threads
from marginalstan.posterior import Posterior
from marginalstan.posterior.chord import Chord
from marginalstan.posterior.density import Density
from marginalstan.posterior.search import Search, search_nodes, straightening
from marginalstan.posterior.space import Space
from marginalstan.progress import progress_bar
from marginalstan.resources import threads_for
from marginalstan.solvers.choice import node_seconds
from marginalstan.solvers.draws import WORTH_SHARING, Collector
from marginalstan.solvers.protocol import piece_size

RIVAL = 12.0
"""A mode gets a proposal of its own if its log mass is within this of the largest."""
MOST_ROUNDS = 8
FRESH_STARTS = 3
"""The most times that poor weights are used to fit the proposal again, and then dropped."""
LEAST_EFFICIENCY = 0.01
"""Effective draws for each proposal, below which the method gives up."""
WORTH, COSTLY_WORTH = 1.7, 1.35
"""The weights' effective size is taken to this many times the ESS wanted, since some variable will have less."""
WORST_K = 0.7
GOOD = 0.25
"""A proposal of this efficiency needs only one more fit."""
GAIN = 2.0
"""The most that one more fit is expected to multiply the efficiency by."""
MOST_EXTENSIONS = 2
"""The most times that the proposal is fitted again after it was made to reach further."""
AXIS_SECONDS, LEAST_SECONDS = 5e-7, 0.01
"""What each axis adds to the time of a node, and what the method takes however small the model."""


def _weighted(density: Density, proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    x = proposal.draw(rng, count)
    valid = np.isfinite(x).all(axis=1)
    x[~valid] = x[valid.argmax()]
    size, values = piece_size(density.solver.work), []
    pieces = np.split(x, range(size, count, size))
    with progress_bar(count, "Weighing", None if len(pieces) > 1 else False) as advance:
        for piece in in_threads(density, pieces, wanted=True):
            values.append(piece.log_density)
            advance(len(piece.log_density))
    log_weight = np.where(valid, np.concatenate(values) - proposal.log_density(x), np.nan)
    return x, np.where(np.isfinite(log_weight), log_weight, -np.inf)


class _Adapter:
    """Fits the proposal to all the weighted draws that it has been shown, counting each lot by what it is worth."""

    def __init__(self, search: Search, proposal: Mixture) -> None:
        self.search, self.proposal = search, proposal
        self.efficiency, self.reaches = 0.0, False
        self._x, self._weights = list[Array](), list[Array]()

    def learn(self, x: Array, log_weight: Array) -> None:
        weight = normalised(log_weight)
        worth = effective_size(weight)
        steady = truncated(weight, max(3, 20 + 4 * x.shape[1] - round(worth)))
        self._x.append(x)
        self._weights.append(steady / steady.sum() * np.sqrt(worth * effective_size(steady)))
        self.proposal = self.proposal.refitted(np.vstack(self._x), np.concatenate(self._weights))
        self.efficiency, self._last = worth / len(x), (x, log_weight)

    def extend(self, rng: np.random.Generator) -> bool:
        """Make the proposal reach what Markov steps from the last draws find. Tell whether it had to change."""
        before = self.proposal
        self.proposal, self.reaches = extended(before, self.search, *self._last, rng)
        return self.proposal is not before


def _adapted(search: Search, expect: Callable[[float], None], rng: np.random.Generator) -> _Adapter:
    """If the likeliest axes give a poor proposal, others join it. `expect` is told the efficiency that is in sight."""
    space, most = search.density.space, max(mode.log_mass for mode in search.modes)
    modes = [mode for mode in search.modes if mode.log_mass > most - RIVAL]
    count, shears = 400 + 100 * len(space.axes), [straightening(space, mode) for mode in modes]
    adapter = _Adapter(search, Mixture.of(list(map(Proposal.around, modes, shears))))
    for rounds in range(MOST_ROUNDS):
        last = adapter.efficiency
        adapter.learn(*_weighted(search.density, adapter.proposal, int(count * 1.3**rounds), rng))
        if adapter.efficiency > GOOD or (rounds > 1 and 0.1 < adapter.efficiency < 1.2 * last):
            break
        if rounds:
            expect(adapter.efficiency * GAIN ** (MOST_ROUNDS - rounds))
        else:
            others = [Proposal.around(mode) for mode, own in zip(modes, shears, strict=True) if own]
            others += [Proposal.around(modes[0], (chord,))] if (chord := Chord.through(space, modes[0])) else []
            adapter.proposal = Mixture.of(adapter.proposal.parts + others)
    for _ in range(MOST_EXTENSIONS):
        if not adapter.extend(rng):
            return adapter
        adapter.learn(*_weighted(search.density, adapter.proposal, 2 * count, rng))
    adapter.extend(rng)
    return adapter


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

    adapter = _adapted(search, expect, rng)
    x, log_weight = _weighted(density, adapter.proposal, first, rng)
    while True:
        weight = normalised(log_weight)
        chosen, short = resampled(weight, request.total, rng), worth / effective_size(weight)
        if short <= 1 and request.is_judged:
            short = 1.1 * request.ess / _least_worth(posterior, density.space, x, weight, chosen, request.ess)
        doubtful = _is_heavy(weight)
        if (doubtful or short * len(x) > 3 * max(len(x), request.total)) and fresh_starts < FRESH_STARTS:
            expect(worth / (short * len(x)) * GAIN ** (FRESH_STARTS - fresh_starts))
            adapter.learn(x, log_weight)
            adapter.extend(rng)
            fresh_starts += 1
            x, log_weight = _weighted(density, adapter.proposal, min(len(x), first * 2**fresh_starts), rng)
        elif (doubtful or short > 1) and len(x) < most:
            expect(worth / (max(short, 1) * len(x)), len(x))
            more = int(min(len(x) * (1 if doubtful else min(1.1 * short - 1, 2)), most - len(x))) + 200
            lot = _weighted(density, adapter.proposal, more, rng)
            x, log_weight = np.vstack([x, lot[0]]), np.concatenate([log_weight, lot[1]])
        else:
            return x, log_weight, chosen, adapter.reaches


def _is_heavy(weight: Array) -> bool:
    """Weights that are nearly all equal can have any shape of tail, so the largest must also matter."""
    return bool(weight.max() > 0.005 and pareto_k(weight) > WORST_K)


def _node_seconds(posterior: Posterior) -> float:
    """To propose a node and weigh it."""
    return node_seconds(posterior.regression)[1] + AXIS_SECONDS * posterior.space.parameters


def search_seconds(posterior: Posterior) -> float:
    setup, node = node_seconds(posterior.regression)
    return setup + (node + AXIS_SECONDS * posterior.space.parameters / 2) * search_nodes(posterior.space)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take. With many axes, the proposal's efficiency falls."""
    if not (d := posterior.space.parameters):
        return math.inf
    nodes = request.total * (2 + (d / 12) ** 3)
    return LEAST_SECONDS + search_seconds(posterior) + nodes * _node_seconds(posterior)


def run(posterior: Posterior, request: Request) -> Result:
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    if not posterior.space.parameters:
        raise InputError('Every scale is known, so there is nothing for importance sampling to do. Use method="auto".')
    search = posterior.quick_search
    regression, draws = posterior.regression, request.total
    density, searched, problems = search.density, time.perf_counter(), []
    with np.errstate(all="ignore"):
        with threads_for(100 * density.solver.work):
            x, log_weight, chosen, reaches = _weighted_draws(posterior, search, request, rng)
        if _is_heavy(weight := normalised(log_weight)):
            problems.append(
                f"The importance weights have a heavy tail (Pareto k is {pareto_k(weight):.2f}), so part of the "
                "posterior may be under-represented. Compare with sample(), or use tighter priors on the scales."
            )
        if not reaches:
            problems.append(
                "The posterior has a long ridge that importance sampling could not follow, so a tail may be "
                "under-represented. Compare with sample(), or use tighter priors on the scales."
            )
        kept, nodes = np.unique(chosen, return_inverse=True)
        scales, weighed = density.space.decode(x[kept]), time.perf_counter()
        collector = Collector(regression, draws, request.omit, rng)
        collector.draw(density.solver, scales, nodes)
    evidence = log_mean(log_weight) if regression.is_proper else None
    return request.result(
        posterior,
        "importance",
        scales[nodes].variables(regression),
        collector,
        started,
        {"search": searched - started, "weights": weighed - searched, "draws": time.perf_counter() - weighed},
        problems,
        log_evidence=evidence,
        error=None if evidence is None else math.sqrt(max(float(weight @ weight) - 1 / len(x), 0)),
    )
