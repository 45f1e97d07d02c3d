"""A few nodes that stand for many equally weighted ones, by balanced stratified sampling."""

import math

import numpy as np

from marginalstan.linalg.arrays import Array, Index

FEWEST_NODES = 100
"""With this many, a quantile along a single axis is placed to within half a percent of probability."""
LEVELS = np.concatenate([[0.01, 0.025], np.linspace(0.05, 0.95, 19), [0.975, 0.99]])
"""The probabilities at which the chosen nodes should match each axis's distribution."""


def node_count(axes: int, ess: float) -> int:
    """How many nodes are worth this many independent ones.

    A boundary cuts about m^(1 - 1/d) of m strata in d dimensions, and only those add to the variance of the
    probability on one side of it. So that variance is the one of about m^(1 + 1/d) independent nodes.
    """
    return max(math.ceil(ess ** (axes / (axes + 1))), FEWEST_NODES) if axes else 1


def _strata(x: Array, members: Index, count: int) -> list[Index]:
    """Split the members into equal strata, by cutting each set across the axis on which it is widest."""
    if count == 1:
        return [members]
    own = x[members]
    members = members[np.argsort(own[:, own.var(axis=0).argmax()])]
    lower = count // 2
    cut = len(members) * lower // count
    return _strata(x, members[:cut], lower) + _strata(x, members[cut:], count - lower)


def representatives(x: Array, count: int, rng: np.random.Generator) -> Array:
    """One row of x from each of `count` strata. The number of rows must be a multiple of that."""
    ranks = (x.argsort(axis=0).argsort(axis=0) + 0.5) / len(x)
    standardised = (x - x.mean(axis=0)) / x.std(axis=0)
    strata = _strata(standardised, rng.permutation(len(x)), count)

    # Each feature has mean 0 and variance 1 over all the rows. Each stratum in turn takes the member that brings the
    # features' totals over the chosen rows nearest to 0.
    below = ((ranks[:, :, None] < LEVELS) - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS))
    features = np.hstack([below.reshape(len(x), -1), standardised])
    strata = [rng.permutation(members) for members in strata]
    chosen = np.array([members[0] for members in strata])
    totals = features[chosen].sum(axis=0)
    for j in rng.permutation(count):
        options = totals - features[chosen[j]] + features[strata[j]]
        best = np.einsum("ij,ij->i", options, options).argmin()
        chosen[j] = strata[j][best]
        totals = options[best]
    return x[chosen]
