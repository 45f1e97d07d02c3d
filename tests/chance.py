"""Assertions on random draws, with bounds that hold on any seed."""

import numpy as np
from scipy import stats

from marginalstan.inference.diagnostics import mcse_mean

CHANCE = 1e-5 / 30_000
"""Of a false alarm on one quantity. The suite compares about 30,000, and should fail once in 100,000 runs."""
SIGMAS = stats.norm.isf(CHANCE / 2)
"""The same in standard errors: 6.3."""
USUAL_ERROR = SIGMAS / np.sqrt(1000)
"""In posterior sds, at the ESS that `fit` promises. It bounds a mean, and an sd if the kurtosis is at most 5."""


def assert_near(values, right, error, slack=0.0, name=""):
    """Within chance, given the standard error. `slack` is for any error that is not random."""
    gap = np.abs(np.asarray(values) - np.asarray(right)) - slack
    assert np.all(gap <= SIGMAS * np.asarray(error)), f"{name} is {np.max(gap / error):.1f} standard errors off"


def assert_follows(draws, distribution):
    """For independent draws."""
    assert stats.kstest(np.ravel(draws), distribution.cdf).pvalue > CHANCE


def assert_unit_variance(z, name=""):
    """For independent normal draws with a mean of 0, however few."""
    low, high = stats.chi2.interval(1 - CHANCE, np.size(z))
    assert low < np.sum(np.square(z)) < high, name


def assert_standard_normal(z):
    z = np.ravel(z)
    assert_near(z.mean(), 0, 1 / np.sqrt(z.size))
    assert_unit_variance(z)
    assert_follows(z, stats.norm)


def assert_draws_match(draws, mean, sd):
    """The first two moments of (chain, draw, ...)."""
    draws, mean, sd = np.asarray(draws), np.ravel(mean), np.ravel(sd)
    z = (draws.reshape(*draws.shape[:2], -1) - mean)[:, :, sd > 0] / sd[sd > 0]
    error = mcse_mean(z)
    assert (error < 0.2).all()
    assert_near(z.mean(axis=(0, 1)), 0, error, name="The mean")
    squares = np.concatenate(z**2)
    variance, own = squares.mean(axis=0), mcse_mean(z**2)
    # Draws that miss a long tail understate both the variance and its error. Cornish and Fisher's expansion gives the
    # first term of the allowance, and the second was needed in simulations of a group sd with a kurtosis of 8.
    skew = SIGMAS * np.abs(stats.skew(squares)) * own / squares.std(axis=0)
    allowance = np.where(variance < 1, 1 + (skew + skew**2) / 3, 1)
    assert_near(variance, 1, allowance * np.maximum(own, np.sqrt(2) * error), name="The variance")


def assert_draws_agree(draws, other, name=""):
    """Two sets of (chain, draw, ...) have the same shares below some quantiles."""
    both = [np.reshape(np.asarray(values), (*values.shape[:2], -1)) for values in (draws, other)]
    varies = np.ptp(both[1], axis=(0, 1)) > 1e-9
    for level in (0.15, 0.5, 0.85):
        below = [(values < np.quantile(both[1], level, axis=(0, 1)))[:, :, varies] * 1.0 for values in both]
        error = np.hypot(*map(mcse_mean, below))
        assert (error < 0.04).all(), name
        assert_near(below[0].mean(axis=(0, 1)), below[1].mean(axis=(0, 1)), error, name=name)
