"""Adapt the proposal and draw from it, in rounds, until the weights are worth the ESS that is wanted."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from marginalstan.inference.diagnostics import least_possible_ess
from marginalstan.inference.importance.adaptation import GAIN, adapted, weighted
from marginalstan.inference.importance.timing import weighing_seconds
from marginalstan.inference.importance.weights import (
    effective_size,
    is_heavy,
    normalised,
    resampled,
)
from marginalstan.inference.pace import LONGEST_SECONDS, OutpacedError
from marginalstan.inference.request import ESS_SHARE, Request, least_ess
from marginalstan.inference.result import in_chains
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import Search
from marginalstan.precompute.scales import Scales

# These bound the work, and the result checks its own ESS whatever they are. In `benchmarks.constants`, halving or
# doubling any of these added under a third to the time, and moved no mean beyond Monte Carlo error. Doubling
# COSTLY_WORTH took 43% more nodes, halving HOPED_EFFICIENCY 36% more, and doubling MARGIN 28% more. MARGIN cannot be
# halved, since it must be at least 1.
FRESH_STARTS = 3
"""The most times that poor weights are used to fit the proposal again, and then dropped."""
FAR_SHORT = 3
"""Weights are poor if they would need this many times the proposals so far, and as many times the draws wanted."""
LEAST_EFFICIENCY = 0.01
"""Effective draws for each proposal, below which the method gives up."""
WORTH = 1.7
"""The weights' effective size is taken to this many times the ESS wanted, since some variable will have less."""
COSTLY_WORTH = 1.35
"""The same where nodes are costly."""
CHEAP_WORK = 1e5
"""A node with more `Solver.work` than this, which is about 4 µs, is costly."""
LEAST_ESS = 250
"""A lower wish for the ESS is raised to this, so that there are enough weights to judge their tail."""
HOPED_EFFICIENCY = 0.8
"""Where nodes are costly, the first round is just large enough for a proposal as efficient as this."""
MARGIN = 1.1
"""A further round aims this far past the goal, so as not to fall just short again."""
BEYOND_CHANCE = 1.5
"""An ESS of this many times that wanted is not estimated, since the estimate would not fall short by chance."""
MOST_GROWTH = 2
"""A further round adds at most this many times the proposals so far."""
LEAST_ROUND = 200
"""This many are added to it, so that no round is tiny."""


def _least_worth(named: dict[str, Array], weight: Array) -> float:
    """The least effective sample size for the mean of a variable. Its values are (proposal, element).

    The mean of a scale with a long tail depends on a few draws, whose weights the bulk ESS hardly sees.
    """
    values = np.vstack([values.T for values in named.values()]).compress(weight > 0, axis=1)
    weight = weight[weight > 0]
    values = values[np.ptp(values, axis=1) > 0]
    squares = (values - (values @ weight)[:, None]) ** 2
    variance = squares @ weight
    variance_of_mean = squares @ weight**2
    return float(np.fmin.reduce(variance / variance_of_mean, initial=effective_size(weight)))


def _judged(
    posterior: Posterior, scales: Scales, weight: Array, chosen: Index, wanted: float
) -> tuple[float, Collection[str]]:
    """The least ESS of any scale or correlation, and the variables whose bulk ESS is known to be enough."""
    named = scales.variables(posterior.regression)
    named = {name: named[name] for name in posterior.inputs.scale_names if name in named}
    least = _least_worth(named, weight)
    if least < wanted:
        return least, ()
    if least_possible_ess(np.bincount(chosen)) > BEYOND_CHANCE * wanted:
        return least, posterior.inputs.variables
    draws = in_chains(posterior, {name: values[chosen] for name, values in named.items()})
    sizes = least_ess(draws)
    return min([least, *sizes.values()]), [name for name in sizes if sizes[name] >= wanted]


@dataclass(frozen=True, eq=False)
class Resampled:
    """Draws from one fixed proposal."""

    scales: Scales
    log_weight: Array
    chosen: Index
    """Those that resampling chose, in ascending order."""
    reaches: bool
    """Whether the proposal passed the check of its reach."""
    sufficient: Collection[str]
    """The variables whose bulk ESS is known to be enough."""


@dataclass(frozen=True, eq=False)
class _Plan:
    """How many proposals to make."""

    request: Request
    node_seconds: float
    worth: float
    """The effective size that the weights should reach."""
    first: int
    most: float

    @classmethod
    def of(cls, posterior: Posterior, search: Search, request: Request) -> "_Plan":
        ess = max(request.ess, LEAST_ESS)
        if search.density.solver.work > CHEAP_WORK:
            worth = COSTLY_WORTH * ess
            first = int(worth / HOPED_EFFICIENCY)
        else:
            worth = WORTH * ess
            first = round(ess / ESS_SHARE)  # a proposal for each draw
        node = weighing_seconds(posterior)
        bearable = min(worth / LEAST_EFFICIENCY, LONGEST_SECONDS / node)
        return cls(request, node, worth, first, max(bearable, 2 * first))  # there is always room for a second round

    def expect(self, efficiency: float, done: int = 0) -> None:
        """Tell the pace what is left to do at this efficiency. It raises an error if another method should go on."""
        needed = self.worth / efficiency
        pace = self.request.pace
        if needed > self.most and pace.limit < math.inf:
            raise OutpacedError(math.inf)
        nodes_left = min(needed, self.most) - done + self.request.total
        pace.expect(self.node_seconds * nodes_left)


def weighted_draws(posterior: Posterior, search: Search, request: Request, rng: np.random.Generator) -> Resampled:
    density = search.density
    plan = _Plan.of(posterior, search, request)
    adapter = adapted(search, plan.expect, rng)
    x, log_weight = weighted(density, adapter.proposal, plan.first, rng)
    fresh_starts = 0
    while True:
        count = len(x)
        scales = density.space.decode(x)
        weight = normalised(log_weight)
        chosen = resampled(weight, request.total, rng)
        # The shortfall is the factor by which the proposals must grow.
        shortfall = plan.worth / effective_size(weight)
        sufficient: Collection[str] = ()
        if shortfall <= 1 and request.is_judged:
            least, sufficient = _judged(posterior, scales, weight, chosen, request.ess)
            shortfall = MARGIN * request.ess / least
        has_heavy_tail = is_heavy(weight)
        is_far_short = shortfall * count > FAR_SHORT * max(count, request.total)

        if (has_heavy_tail or is_far_short) and fresh_starts < FRESH_STARTS:
            efficiency = plan.worth / (shortfall * count)
            plan.expect(efficiency * GAIN ** (FRESH_STARTS - fresh_starts))
            adapter.learn(x, log_weight)
            adapter.extend(rng)
            fresh_starts += 1
            x, log_weight = weighted(density, adapter.proposal, min(count, plan.first * 2**fresh_starts), rng)
        elif (has_heavy_tail or shortfall > 1) and count < plan.most:
            plan.expect(plan.worth / (max(shortfall, 1) * count), count)
            growth = 1 if has_heavy_tail else min(MARGIN * shortfall - 1, MOST_GROWTH)
            more = int(min(count * growth, plan.most - count)) + LEAST_ROUND
            more_x, more_log_weight = weighted(density, adapter.proposal, more, rng)
            x = np.vstack([x, more_x])
            log_weight = np.concatenate([log_weight, more_log_weight])
        else:
            return Resampled(scales, log_weight, chosen, adapter.reaches, sufficient)
