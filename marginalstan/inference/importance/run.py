"""The method "importance"."""

import math
import time
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from marginalstan.errors import InputError
from marginalstan.inference.importance.weights import effective_size, normalised, pareto_k, resampled, truncated
from marginalstan.inference.proposal import Proposal
from marginalstan.inference.request import Request, least_ess
from marginalstan.inference.result import Result, in_chains
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.threads import in_threads
from marginalstan.posterior import Posterior
from marginalstan.posterior.chord import Chord
from marginalstan.posterior.density import Density
from marginalstan.posterior.search import Search, straightening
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


@dataclass(frozen=True, eq=False)
class Mixture:
    """A proposal for each mode, and perhaps for each set of axes."""

    parts: list[Proposal]
    shares: Array

    @classmethod
    def of(cls, parts: list[Proposal]) -> "Mixture":
        return cls(parts, np.full(len(parts), 1 / len(parts)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].draw(rng, count)
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(np.vstack([part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True)]))

    def _joint(self, x: Array) -> Array:
        return np.fmax([part.log_density(x) for part in self.parts] + np.log(self.shares)[:, None], -np.inf)

    def log_density(self, x: Array) -> Array:
        return np.logaddexp.reduce(self._joint(x))

    def refitted(self, x: Array, weight: Array) -> "Mixture":
        """One step of expectation and maximisation. A part with too few draws stays as it is."""
        if len(self.parts) == 1:
            return Mixture([Proposal.fitted(x, weight, self.parts[0].shears)], self.shares)
        joint = self._joint(x)
        weights = np.nan_to_num(np.exp(joint - logsumexp(joint, axis=0))) * weight / weight.sum()
        parts = [
            Proposal.fitted(x, own, part.shears) if own.sum() > 1e-3 and effective_size(own) > 30 else part
            for part, own in zip(self.parts, weights, strict=True)
        ]
        shares = weights.sum(axis=1) + 0.05
        return Mixture(parts, shares / shares.sum())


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

    def __init__(self, proposal: Mixture) -> None:
        self.efficiency = 0.0
        self.proposal, self._x, self._weights = proposal, list[Array](), list[Array]()

    def learn(self, x: Array, log_weight: Array) -> None:
        weight = normalised(log_weight)
        worth = effective_size(weight)
        steady = truncated(weight, max(3, 20 + 4 * x.shape[1] - round(worth)))
        self._x.append(x)
        self._weights.append(steady / steady.sum() * np.sqrt(worth * effective_size(steady)))
        self.proposal = self.proposal.refitted(np.vstack(self._x), np.concatenate(self._weights))
        self.efficiency = worth / len(x)


def _adapted(search: Search, rng: np.random.Generator) -> _Adapter:
    """If the likeliest axes give a poor proposal, others join it. Each covers tails that the rest miss."""
    space, most = search.density.space, max(mode.log_mass for mode in search.modes)
    modes = [mode for mode in search.modes if mode.log_mass > most - RIVAL]
    count, shears = 400 + 100 * len(space.axes), [straightening(space, mode) for mode in modes]
    adapter = _Adapter(Mixture.of(list(map(Proposal.around, modes, shears))))
    for rounds in range(MOST_ROUNDS):
        last = adapter.efficiency
        adapter.learn(*_weighted(search.density, adapter.proposal, int(count * 1.3**rounds), rng))
        if adapter.efficiency > GOOD or (rounds > 1 and 0.1 < adapter.efficiency < 1.2 * last):
            break
        if not rounds:
            others = [Proposal.around(mode) for mode, own in zip(modes, shears, strict=True) if own]
            others += [Proposal.around(modes[0], (chord,))] if (chord := Chord.through(space, modes[0])) else []
            adapter.proposal = Mixture.of(adapter.proposal.parts + others)
    return adapter


def _weighted_draws(
    posterior: Posterior, search: Search, request: Request, rng: np.random.Generator
) -> tuple[Array, Array, Index]:
    """Draws from one fixed proposal, their log weights, and those of them that resampling chose."""
    adapter = _adapted(search, rng)
    # Where nodes are cheap, each draw may as well have its own.
    costly = search.density.solver.work > WORTH_SHARING
    worth, fresh_starts = (COSTLY_WORTH if costly else WORTH) * max(request.ess, 250), 0
    first = int(worth / 0.8 if costly else max(request.total, 1000))
    most, (x, log_weight) = worth / LEAST_EFFICIENCY, _weighted(search.density, adapter.proposal, first, rng)
    while True:
        weight = normalised(log_weight)
        chosen, short = resampled(weight, request.total, rng), worth / effective_size(weight)
        if short <= 1 and request.is_judged:
            named = search.density.space.decode(x[chosen]).variables(search.density.space.regression)
            short = 1.1 * request.ess / min(map(least_ess, in_chains(posterior, named).values()))
        doubtful = _is_heavy(weight)
        if (doubtful or short * len(x) > 3 * max(len(x), request.total)) and fresh_starts < FRESH_STARTS:
            adapter.learn(x, log_weight)
            fresh_starts += 1
            x, log_weight = _weighted(search.density, adapter.proposal, min(len(x), first * 2**fresh_starts), rng)
        elif (doubtful or short > 1) and len(x) < most:
            more = int(min(len(x) * (1 if doubtful else min(1.1 * short - 1, 2)), most - len(x))) + 200
            lot = _weighted(search.density, adapter.proposal, more, rng)
            x, log_weight = np.vstack([x, lot[0]]), np.concatenate([log_weight, lot[1]])
        else:
            return x, log_weight, chosen


def _is_heavy(weight: Array) -> bool:
    """Weights that are nearly all equal can have any shape of tail, so the largest must also matter."""
    return bool(weight.max() > 0.005 and pareto_k(weight) > WORST_K)


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take, from the model's sizes alone."""
    (setup, node), d = node_seconds(posterior.regression), posterior.space.parameters
    return setup + node * (request.total * (2 + (d / 10) ** 2) + 10 * d * d)


def run(posterior: Posterior, request: Request) -> Result:
    started, rng = time.perf_counter(), np.random.default_rng(request.seed)
    if not posterior.space.parameters:
        raise InputError('Every scale is known, so there is nothing for importance sampling to do. Use method="auto".')
    search = posterior.quick_search
    regression, draws = posterior.regression, request.total
    density, searched, problems = search.density, time.perf_counter(), []
    with np.errstate(all="ignore"):
        with threads_for(100 * density.solver.work):
            x, log_weight, chosen = _weighted_draws(posterior, search, request, rng)
        if _is_heavy(weight := normalised(log_weight)):
            problems.append(
                f"The importance weights have a heavy tail (Pareto k is {pareto_k(weight):.2f}), so part of the "
                "posterior may be under-represented. Compare with sample(), or use tighter priors on the scales."
            )
        kept, nodes = np.unique(chosen, return_inverse=True)
        scales, weighed = density.space.decode(x[kept]), time.perf_counter()
        collector = Collector(regression, draws, request.omit, rng)
        collector.draw(density.solver, scales, nodes)
    evidence = float(logsumexp(log_weight) - math.log(len(x))) if regression.is_proper else None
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
