"""Importance weights: how much they are worth, whether to trust them, and draws from them."""

import numpy as np

from marginalstan.linalg.arrays import Array, Index


def normalised(log_weight: Array) -> Array:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def log_mean(log_weight: Array) -> float:
    top = log_weight.max()
    return float(top + np.log(np.exp(log_weight - top).mean()))


def effective_size(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def truncated(weight: Array, count: int) -> Array:
    """With the `count` largest made equal. They then err toward the proposal, but are steady enough to fit another."""
    count = min(count, int(np.count_nonzero(weight)))
    return np.minimum(weight, np.partition(weight, -count)[-count])


def pareto_k(weight: Array) -> float:
    """The shape of the weights' tail, by Zhang and Stephens' estimator. Past 0.5 their variance is infinite."""
    count = int(min(len(weight) / 5, 3 * np.sqrt(len(weight))))
    largest = np.sort(np.partition(weight, -count - 1)[-count - 1 :])
    excess = largest[1:] - largest[0]
    if not (quartile := excess[count // 4]) > 0:
        return 0.0 if largest[0] > 0 else np.inf
    rates = 1 / excess[-1] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = normalised(count * (np.log(-rates / shapes) - shapes)) @ rates
    return float(np.log1p(-rate * excess).mean())


def resampled(weight: Array, draws: int, rng: np.random.Generator) -> Index:
    """Systematic resampling, in the proposals' own order.

    The copies of a proposal stand side by side, as a Metropolis chain's repeats do. So the usual estimates of the
    effective sample size see what the weights cost, which they would not if the draws were shuffled.
    """
    cumulative = np.cumsum(weight)
    return np.searchsorted(cumulative, (np.arange(draws) + rng.random()) / draws * cumulative[-1])
