"""Importance weights: how much they are worth, whether to trust them, and draws from them."""

import numpy as np

from marginalstan.linalg.arrays import Array, Index

WORST_K = 0.7
"""The usual limit on Pareto's k, which ArviZ also applies to leave-one-out."""
GRID_POINTS = 40
"""The size of the grid in `pareto_k`. Half or twice as many changed no draw in `benchmarks.constants`."""


def normalised(log_weight: Array) -> Array:
    """The weights, scaled to sum to 1."""
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def log_mean(log_weight: Array) -> float:
    """The log of the mean weight, which estimates the log evidence."""
    top = log_weight.max()
    return float(top + np.log(np.exp(log_weight - top).mean()))


def effective_size(weight: Array) -> float:
    """The weights' effective sample size, (Σ w)² / Σ w²."""
    return float(weight.sum() ** 2 / (weight @ weight))


def truncated(weight: Array, count: int) -> Array:
    """Truncate the weights at the `count`-th largest.

    That biases them toward the proposal, but makes them steady enough to fit the next proposal.
    """
    count = min(count, int(np.count_nonzero(weight)))
    return np.minimum(weight, np.partition(weight, -count)[-count])


def pareto_k(weight: Array) -> float:
    """The shape k of a generalised Pareto fit to the largest weights. Past 0.5 the weights' variance is infinite.

    The estimator is that of Zhang and Stephens (2009), and the tail's length is that of Pareto smoothed importance
    sampling (Vehtari and others, 2024).
    """
    count = int(min(len(weight) / 5, 3 * np.sqrt(len(weight))))
    largest = np.sort(np.partition(weight, -count - 1)[-count - 1 :])
    threshold = largest[0]
    excess = largest[1:] - threshold
    quartile = excess[count // 4]
    if not quartile > 0:  # the weights are tied, or nearly all of them are 0
        return 0.0 if threshold > 0 else np.inf
    # Given θ = −k / scale, the likelihood is greatest at k = mean log(1 − θ excess).
    # θ is estimated by its mean over a grid, with the profile likelihood as the weight.
    thetas = 1 / excess[-1] + (1 - np.sqrt(GRID_POINTS / (np.arange(GRID_POINTS) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(thetas, excess)).mean(axis=1)
    profile_log_likelihood = count * (np.log(-thetas / shapes) - shapes)
    theta = normalised(profile_log_likelihood) @ thetas
    return float(np.log1p(-theta * excess).mean())


def is_heavy(weight: Array) -> bool:
    """Weights that are nearly all equal can have any shape of tail, so the largest must also matter."""
    return bool(weight.max() > 0.005 and pareto_k(weight) > WORST_K)


def resampled(weight: Array, draws: int, rng: np.random.Generator) -> Index:
    """Systematic resampling, in the proposals' own order.

    The copies of a proposal stand side by side, as a Metropolis chain's repeats do. So the usual estimates of the
    effective sample size see what the weights cost, which they would not if the draws were shuffled.
    """
    cumulative = np.cumsum(weight)
    positions = (np.arange(draws) + rng.random()) / draws
    return np.searchsorted(cumulative, positions * cumulative[-1])
