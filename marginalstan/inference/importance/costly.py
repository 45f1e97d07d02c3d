"""Importance sampling where each node takes a large factorisation.

The search for modes is exact. The weights then come from an interpolant, which grows until it predicts fresh nodes
well. A few hundred nodes are chosen to stand for the weighted ones. Each is factored exactly, which checks the
interpolant once more, and gives several draws of sigma and the coefficients.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from marginalstan.inference.importance.adaptation import RIVAL, adapted, weighted
from marginalstan.inference.importance.mixture import Mixture
from marginalstan.inference.importance.strata import node_count, representatives
from marginalstan.inference.importance.weights import effective_size, is_heavy, normalised, resampled
from marginalstan.inference.request import Request
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import chunk_size, chunks
from marginalstan.linalg.threads import in_threads
from marginalstan.posterior.density import Batch, Density
from marginalstan.posterior.interpolant import Interpolant, InterpolatedDensity
from marginalstan.posterior.search import Search
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.solvers.choice import elimination_for
from marginalstan.solvers.draws import Collector, Omitted
from marginalstan.solvers.gram import DRAW_CELLS
from marginalstan.solvers.protocol import NODES_TOGETHER, gains_by_threads

MOST_AXES = 8
"""With more, the interpolant and the strata together need about as many nodes as exact weights do."""
AIM = 0.01
"""The interpolant grows until its error in the log density has this root mean square under the posterior.

By the Cauchy-Schwarz inequality, an error of size e moves no mean by more than about e posterior sds. The Monte
Carlo error at an ESS of 1,000 is 0.03. This is a third of that, since a few dozen nodes measure the error only roughly.
"""
WORST_ERROR = 0.05
"""With a larger error at the nodes of the draws, those join the interpolant and the draws are made again. By the bound
above, a smaller one moves a mean by less than twice its Monte Carlo error."""
MOST_TRIES = 3
"""If the error is still too large after this many sets of draws, it is reported."""

# The next five were halved and doubled on two processes and a grid, with two seeds each. The grid is the hard case: it
# took 665 exact nodes with one seed, and with the other it gave up, so that the weights were computed exactly.
TEMPER = 0.4
"""The checks are drawn from this power of the density, so that they reach well into its tails. With 0.2, 0.4 and 0.8,
the worst error at the nodes of the draws was 0.016, 0.019 and 0.08."""
CANDIDATES = 50
"""For each node of a check. With 25 or 100, the worst error was 0.026 or 0.016."""
MOST_ROUNDS = 12
GROWTH = 1.15
"""Each check has this many times the nodes of the last, so all of them have up to 29 times those of the first. With
1.075 the grid always gave up, and with 1.3 it took up to 1,053 nodes."""
MEMBERS = 24
"""The candidates in each stratum. With 12, 24 and 48, the share of nodes below a quantile was off by 0.008, 0.006 and
0.004. At an ESS of 1,000, the Monte Carlo error of such a share is 0.01 to 0.016."""

WORTH = 8
"""The interpolated weights are taken to this many times the ESS wanted. They then add an eighth to the variance that
that ESS allows, or 6% to the standard error."""
MOST_PROPOSALS = 50
"""For each effective one. It only bounds the wait: the cases above took 1.2, and a proposal that falls short is
refitted."""
RUN = 2
"""Draws at one node stand side by side in runs of this length. The usual estimate of the ESS is then half the draws,
which is what the number of nodes is chosen to be worth."""
THREADED_WORK = 1e8
"""A node with less work, about 4 ms, spends most of its time in Python, where threads would only wait."""
SIGMA_POINTS = 200
"""Sigma is drawn by inverting its distribution on this many points. They are about 0.06 sds apart, which raises its
variance by 0.06² / 6, or under 0.1%."""


def round_size(axes: int) -> int:
    """The fresh exact nodes in the first check of the interpolant.

    With half as many, the grid above always gave up. With twice as many, it took up to 1,335 nodes.
    """
    return 12 + 4 * axes + axes**2


def draw_nodes(axes: int, request: Request) -> int:
    return min(node_count(axes, request.total / RUN), request.total)


def _error(errors: Array, weight: Array) -> float:
    """The root mean square of errors in the log density.

    An infinite one counts as 10, which alone exceeds `WORST_ERROR` among up to 40,000 nodes of equal weight.
    """
    return float(np.sqrt(weight @ np.clip(errors, -10, 10) ** 2))


@dataclass(frozen=True, eq=False)
class Weighted:
    """Draws from one fixed proposal, weighted by an interpolant that has passed its check."""

    interpolant: Interpolant
    x: Array
    log_weight: Array


def interpolated(
    search: Search, request: Request, rng: np.random.Generator, known: tuple[Array, Array] | None = None
) -> Weighted | None:
    """None if there are several modes, or if the interpolant or its weights cannot be made to pass their checks.

    It starts from the `known` nodes and their exact log densities, or else from those of the search's scans.
    """
    exact = search.density
    mode, *others = sorted(search.modes, key=lambda mode: -mode.log_mass)
    if any(other.log_mass > mode.log_mass - RIVAL for other in others):
        return None
    axes = len(mode.x)
    x, log_density = known or (search.scan.points.reshape(-1, axes), search.scan.log_density.ravel())
    for rounds in range(MOST_ROUNDS):
        interpolant = Interpolant(mode, x, log_density)
        density = InterpolatedDensity(exact.space, exact.solver, interpolant=interpolant)
        adapter = adapted(replace(search, density=density, modes=[mode]), lambda _: None, rng)
        count = int(round_size(axes) * GROWTH**rounds)
        candidates, log_weight = weighted(density, adapter.proposal, CANDIDATES * count, rng)

        # Adding Gumbel noise and taking the largest is weighted sampling without replacement.
        predicted = interpolant(candidates)
        tempered = log_weight - (1 - TEMPER) * np.where(np.isfinite(log_weight), predicted, 0)
        fresh = np.argsort(-(tempered + rng.gumbel(size=len(tempered))))[:count]
        found = exact(candidates[fresh]).log_density
        # A node counts by the larger of its two densities, so that mass that the interpolant misses is seen.
        weight = normalised(np.maximum(found, predicted[fresh]) - TEMPER * predicted[fresh])
        if _error(found - predicted[fresh], weight) < AIM and adapter.reaches:
            draws, log_weight = _enough_weights(density, adapter.proposal, request, rng)
            weight = normalised(log_weight)
            if not is_heavy(weight) and effective_size(weight) > request.total:
                return Weighted(interpolant, draws, log_weight)
        x = np.vstack([x, candidates[fresh]])
        log_density = np.concatenate([log_density, found])
    return None


def _enough_weights(
    density: Density, proposal: Mixture, request: Request, rng: np.random.Generator
) -> tuple[Array, Array]:
    worth = WORTH * max(request.ess, 250)
    x, log_weight = weighted(density, proposal, int(1.3 * worth), rng)  # usually enough, at 1.2 for each effective one
    while effective_size(normalised(log_weight)) < worth and len(x) < MOST_PROPOSALS * worth:
        more, more_log_weight = weighted(density, proposal, len(x) // 2, rng)
        x = np.vstack([x, more])
        log_weight = np.concatenate([log_weight, more_log_weight])
    return x, log_weight


def chosen_nodes(x: Array, log_weight: Array, request: Request, rng: np.random.Generator) -> Array:
    count = draw_nodes(x.shape[1], request)
    candidates = x[resampled(normalised(log_weight), count * MEMBERS, rng)]
    return rng.permutation(representatives(candidates, count, rng))  # the first few get one more draw than the rest


def _sigmas(batch: Batch, count: int, rng: np.random.Generator) -> Array:
    """So many draws at each node, as (node, draw)."""
    if batch.axis is None:
        return batch.rule.sigma.repeat(count, axis=1)
    lowest, highest = np.log(batch.rule.sigma[:, [0, -1]]).T
    log_sigmas = np.linspace(lowest, highest, SIGMA_POINTS, axis=1)
    draws = []
    for log_sigma, log_heights in zip(log_sigmas, batch.axis.log_density(log_sigmas), strict=True):
        heights = normalised(log_heights)
        cumulative = np.append(0, np.cumsum(heights[1:] + heights[:-1]))
        draws.append(np.interp(rng.random(count) * cumulative[-1], cumulative, log_sigma))
    return np.exp(draws)


def _pieces(places: list[Index], coefficients: int, work: float) -> Iterator[tuple[Index, Index]]:
    """Some nodes that have equally many draws, and the places of those draws as (node, draw).

    A node with many draws of many effects is factored again for each chunk of them, which bounds the memory.
    """
    counts = np.array([len(own) for own in places])
    for count in np.unique(counts):
        nodes = np.flatnonzero(counts == count)
        table = np.array([places[j] for j in nodes])
        together = min(NODES_TOGETHER, chunk_size(count * coefficients, DRAW_CELLS)) if work < THREADED_WORK else 1
        for some in chunks(len(nodes), 1, together):
            for draws in chunks(count, coefficients, 2 * DRAW_CELLS, least=8):
                yield nodes[some], table[some, draws]


@dataclass(frozen=True, eq=False)
class Drawn:
    scales: Scales
    """Of each draw."""
    log_density: Array
    """The exact one at each node."""


def draw_at(density: Density, nodes: Array, collector: Collector, rng: np.random.Generator) -> Drawn:
    """Share the collector's draws equally among the nodes, and factor each node once."""
    total = collector.draws
    runs = rng.permutation(math.ceil(total / RUN))
    slots = (RUN * runs[:, None] + np.arange(RUN)).ravel()
    places = np.array_split(slots[slots < total], len(nodes))
    density = replace(density, cut=16.0)  # sigma's range then leaves out about 1e-8 of its mass
    points = density.space.decode(nodes)
    pieces = list(_pieces(places, collector.regression.coefficients, density.work))
    node_of_draw = np.empty(total, dtype=np.intp)
    sigmas = np.empty(total)
    log_density = np.empty(len(nodes))

    def stored(task: tuple[tuple[Index, Index], np.random.Generator]) -> list[Omitted]:
        (some, table), rng = task
        omitted = []
        for batch in density.batches(density.space.decode(nodes[some]), share=False, effects=True):
            own = table[batch.nodes].ravel()
            sigma = _sigmas(batch, table.shape[1], rng)
            log_density[some[batch.nodes]] = batch.log_density
            in_batch = np.arange(len(sigma)).repeat(table.shape[1])
            node_of_draw[own] = some[batch.nodes][in_batch]
            sigmas[own] = sigma.ravel()
            latent = batch.conditional.draw(sigma.ravel(), rng, in_batch)
            omitted += collector.store(latent, points[node_of_draw[own]].rescaled(sigmas[own]).sds, own, rng)
        return omitted

    # Each piece has its own generator, so the draws do not depend on the number of threads.
    tasks = list(zip(pieces, rng.spawn(len(pieces)), strict=True))
    is_long = density.work > THREADED_WORK and gains_by_threads(density.work)
    elimination = elimination_for(collector.regression)
    uses_threads = is_long or (elimination is not None and elimination.draws_on_threads)
    with progress_bar(total, "Drawing coefficients") as advance:
        for (_, table), omitted in zip(pieces, in_threads(stored, tasks, uses_threads), strict=True):
            collector.tally(omitted)
            advance(table.size)
    return Drawn(points[node_of_draw].rescaled(sigmas), log_density)


def interpolation_problems(errors: Array) -> list[str]:
    """From the exact log density less the interpolant's, at the nodes of the draws."""
    error = _error(errors, np.full(len(errors), 1 / len(errors)))
    problem = (
        f"The scales' density was interpolated, and its log is off by about {error:.2f}, so means may be off by as "
        "many posterior sds. Fit again with another seed, or use tighter priors on the scales."
    )
    return [problem] * (error > WORST_ERROR)
