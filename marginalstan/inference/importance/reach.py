"""A check of the proposal's reach, by Markov steps that do not depend on what it would propose.

Weights cannot show a part of the posterior that is never proposed. Their variance is the integral of p² / q, for the
posterior p and the proposal q. So a few walkers start at heavy draws, and take Metropolis steps on that integrand. If
the proposal reaches far enough they stay among ordinary weights, and if not they climb into the tail that it misses.
"""

import math

import numpy as np

from marginalstan.inference.importance.mixture import LEAST_SHARE, Mixture
from marginalstan.inference.importance.weights import log_mean, normalised, resampled
from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.newton import Mode, precisions_at
from marginalstan.posterior.search import Search, batched

# These decide when a ridge is reported, and were validated at these values (docs/benchmarks.md, "Silent errors"). In
# `benchmarks.constants`, halving or doubling any of these added under a third to the time, and moved no mean beyond
# Monte Carlo error.
LEAST_MASS = 1e-4
"""A region with less of the posterior would get less than one of the usual 4,000 draws."""
HEAVIEST = 10.0
"""A draw may weigh this many times the mean weight."""
WORST_VARIANCE = 0.25
"""A region may add this much to the weights' relative variance, which is its mass times its weight. A limit of 0.05
followed the ridge of `(1 | g) + ar1(t | g)` no better, and took half as long again on nlme's Machines."""
MOST_PARTS = 6
"""It bounds the parts that one check adds to the proposal."""
MOST_LOOKS = 6
"""It bounds the points whose curvature is measured."""
WIDER = 1.0
"""Until its curvature is measured, a region's log volume is taken to exceed the mode's by this."""
WALKERS = 48
"""Two start at each of the heaviest draws. With STEPS, it bounds the check at 240 nodes."""
STEPS = 5
"""On `(1 | g) + ar1(t | g)`, 3, 4 and 6 steps gave root mean square errors of 0.036, 0.024 and 0.027 sds in sigma's
mean. Without the check, the error was 0.087."""


def _log_volume(precision: Array) -> Array:
    """The log of a normal density's integral divided by its height. No direction is credited with an sd over 1."""
    return np.log(2 * math.pi / np.linalg.eigvalsh(precision).clip(min=1)).sum(axis=-1) / 2


def _doubt(log_mass: Array, log_weight: Array) -> Array:
    """The log of the variance that each region adds to the weights, over what is allowed."""
    matters = (log_mass > math.log(LEAST_MASS)) & (log_weight > math.log(HEAVIEST))
    return np.where(matters, log_mass + log_weight - math.log(WORST_VARIANCE), -np.inf)


def _walk(
    search: Search, proposal: Mixture, x: Array, log_weight: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Where the walkers end, and the log density there. They start from the weighted draws x.

    A step is the stretch move of Goodman and Weare, toward or away from a draw of the posterior. So it follows a ridge.
    """
    partners = x[resampled(normalised(log_weight), WALKERS * STEPS, rng)]
    partners = rng.permutation(partners).reshape(STEPS, WALKERS, -1)
    heaviest = np.argsort(-log_weight)[: WALKERS // 2]
    walkers = x[heaviest].repeat(2, axis=0)
    log_density = np.zeros(WALKERS)
    target = np.full(WALKERS, -np.inf)
    for step, partner in enumerate(partners):
        stretch = (1 + rng.random(WALKERS)) ** 2 / 2  # from 1/2 to 2, with a density in proportion to 1 / √stretch
        if step == 0:
            stretch[::2] = 1  # the starts themselves need their densities
        moved = partner + stretch[:, None] * (walkers - partner)
        moved_density = search.density(moved).log_density
        moved_target = 2 * moved_density - proposal.log_density(moved)
        log_p_accept = moved_target - target + (x.shape[1] - 1) * np.log(stretch)
        accepted = np.isfinite(moved_target) & (log_p_accept > -rng.exponential(size=WALKERS))
        walkers[accepted] = moved[accepted]
        log_density[accepted] = moved_density[accepted]
        target[accepted] = moved_target[accepted]
    has_density = np.isfinite(target)
    return walkers[has_density], log_density[has_density]


def _part_around(x: Array, log_height: float, precision: Array) -> Proposal:
    """A proposal for one region. As in `_log_volume`, no direction has an sd over 1."""
    values, vectors = np.linalg.eigh(precision)
    bounded = (vectors * values.clip(min=1)) @ vectors.T
    return Proposal.around(Mode(x, log_height, bounded))


def extended(
    proposal: Mixture, search: Search, draws: Array, log_weight: Array, rng: np.random.Generator
) -> tuple[Mixture, bool]:
    """The proposal with a part for each region that it fails to reach, and whether it then reaches them all."""
    x, log_density = _walk(search, proposal, draws, log_weight, rng)
    log_height = log_density - log_mean(log_weight)
    # The mode's volume stands in for each region's, to spare most of them a closer look.
    rough_log_mass = log_height + _log_volume(search.modes[0].precision) + WIDER
    doubt = _doubt(rough_log_mass, log_height - proposal.log_density(x))
    suspects = np.argsort(-doubt)[: min(np.count_nonzero(doubt > 0), MOST_LOOKS)]
    if not len(suspects):
        return proposal, True

    x = x[suspects]
    log_height = log_height[suspects]
    conditional_sd = np.diag(search.modes[0].precision) ** -0.5
    precisions = precisions_at(batched(search.density), x, conditional_sd)
    log_mass = log_height + _log_volume(precisions)
    for parts in range(MOST_PARTS + 1):
        doubt = _doubt(log_mass, log_height - proposal.log_density(x))
        if doubt.max() <= 0 or parts == MOST_PARTS:
            break
        worst = doubt.argmax()
        part = _part_around(x[worst], log_height[worst], precisions[worst])
        proposal = proposal.with_part(part, 2 * LEAST_SHARE)  # twice what any part must have
    return proposal, bool(doubt.max() <= 0)
