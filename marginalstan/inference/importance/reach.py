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

LEAST_MASS = 1e-4
"""A region with less of the posterior would get less than one of the usual 4,000 draws."""
HEAVIEST = 10.0
"""A draw may weigh this many times the mean weight."""
WORST_VARIANCE = 0.05
"""A region may add this much to the weights' relative variance, which is its mass times its weight."""
MOST_PARTS = 6
MOST_LOOKS = 6
"""The most points whose curvature is measured."""
WIDER = 1.0
WALKERS, STEPS = 48, 5


def _log_volume(precision: Array) -> Array:
    """Of a normal density's integral over its height. No direction is credited with an sd over 1."""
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
    walkers, log_density, target = x[heaviest].repeat(2, axis=0), np.zeros(WALKERS), np.full(WALKERS, -np.inf)
    for step, partner in enumerate(partners):
        stretch = (1 + rng.random(WALKERS)) ** 2 / 2
        stretch[::2] = stretch[::2] if step else 1  # the starts themselves need their densities
        moved = partner + stretch[:, None] * (walkers - partner)
        moved_density = search.density(moved).log_density
        moved_target = 2 * moved_density - proposal.log_density(moved)
        gain = moved_target - target + (x.shape[1] - 1) * np.log(stretch)
        taken = np.isfinite(moved_target) & (gain > -rng.exponential(size=WALKERS))
        walkers[taken], log_density[taken], target[taken] = moved[taken], moved_density[taken], moved_target[taken]
    return walkers[np.isfinite(target)], log_density[np.isfinite(target)]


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

    x, log_height = x[suspects], log_height[suspects]
    precisions = precisions_at(batched(search.density), x, np.diag(search.modes[0].precision) ** -0.5)
    log_mass = log_height + _log_volume(precisions)
    for parts in range(MOST_PARTS + 1):
        doubt = _doubt(log_mass, log_height - proposal.log_density(x))
        if doubt.max() <= 0 or parts == MOST_PARTS:
            break
        worst = doubt.argmax()
        values, vectors = np.linalg.eigh(precisions[worst])
        around = Mode(x[worst], log_height[worst], (vectors * values.clip(min=1)) @ vectors.T)
        proposal = proposal.with_part(Proposal.around(around), 2 * LEAST_SHARE)
    return proposal, bool(doubt.max() <= 0)
