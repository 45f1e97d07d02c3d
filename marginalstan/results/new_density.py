"""The log predictive density of new rows, each on its own."""

import math

import numpy as np
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.results.new_noise import sequel
from marginalstan.results.noise import row_noise
from marginalstan.results.prediction import RowsToPredict, mean_and_spread

FEWEST_EFFECTIVE = 20
SLAB_CELLS = 2**23


def log_predictive(result: Result, rows: RowsToPredict, y: Array) -> Array:
    """The mean over the draws of a normal density. An unseen group's effects are integrated out, not drawn."""
    inputs, total = result.posterior.resolved, math.prod(result.shape)
    noise, density, effective = row_noise(inputs.noise, result.draws_of, rows.noise), np.empty(len(y)), np.empty(len(y))
    later = sequel(inputs, result.draws_of, total, noise)
    shift, left = later.moments(len(y)) if later else (np.zeros((len(y), 1)), np.ones((len(y), 1)))
    for some, mean, spread in mean_and_spread(inputs, result.draws_of, total, rows, max(SLAB_CELLS // total, 1)):
        sd = noise.sd(some)
        mean, variance = mean + sd * shift[some], sd**2 * left[some] + spread
        each = -(np.log(2 * math.pi * variance) + (y[some, None] - mean) ** 2 / variance) / 2
        density[some] = logsumexp(each, axis=1)
        effective[some] = np.exp(2 * density[some] - logsumexp(2 * each, axis=1))
    if (unsure := effective < min(FEWEST_EFFECTIVE, total / 2)).any():
        warn(
            f"The densities of the rows {listing(rows.labels[unsure])} each rest on fewer than {FEWEST_EFFECTIVE} "
            "draws, and may be far too low. Such a row is an outlier, or more precise than the fit. Take more draws.",
            AccuracyWarning,
        )
    return density - math.log(total)
