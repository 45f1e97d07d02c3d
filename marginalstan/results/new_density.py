"""The log predictive density of new rows, each on its own."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, InputError, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.results import templated
from marginalstan.results.groups import labelled
from marginalstan.results.new_noise import sequel
from marginalstan.results.noise import row_noise
from marginalstan.results.prediction import RowsToPredict, mean_and_spread, rows_for
from marginalstan.spec.levels import plain_labels

FEWEST_EFFECTIVE = 20
"""We warn if fewer effective draws than this carry a row's density. It is a chosen tolerance: the log density then has
a Monte Carlo error of over about 1 / √20, or 0.2."""


def log_predictive(
    result: Result, new_data: Any, y: Any, weights: Any, se: Any, offset: Any, read_options: Mapping[str, Any] | None
) -> xr.DataArray:
    inputs = result.posterior.resolved
    if inputs.formula is None and isinstance(new_data, Mapping) and all(term.name != "y" for term in inputs.terms):
        new_data = dict(new_data)
        given = new_data.pop("y", None)
        y = given if y is None else y
    read = y is None and inputs.formula is not None and inputs.formula.outcome == inputs.outcome
    rows = rows_for(inputs, new_data, True, weights, se, offset, read_options, outcome=read, y=y)
    if rows.y is None:
        raise InputError(f"A density needs the new rows' outcome, {inputs.outcome}. Pass it as y=.")
    return labelled(_log_densities(result, rows, rows.y), {"row": plain_labels(rows.labels)}).rename("log_predictive")


def _log_densities(result: Result, rows: RowsToPredict, y: Array) -> Array:
    """The mean over the draws of a row's density. An unseen group's effects are integrated out, not drawn."""
    inputs = result.posterior.resolved
    total = math.prod(result.shape)
    family = templated.noise_family(result, "a new row's density", templated.IN_STAN, fitted_rows=False)
    for position, given in enumerate(rows.inputs):
        templated.require_known_scales(result, position, given)
    noise = row_noise(inputs.noise, result.draws_of, rows.noise)
    # A row that continues a fitted series has noise with its own mean and variance, in units of the row's sd.
    continuation = sequel(inputs, result.draws_of, total, noise)
    if continuation:
        noise_mean, noise_variance = continuation.moments(len(y))
    else:
        noise_mean = np.zeros((len(y), 1))
        noise_variance = np.ones((len(y), 1))

    log_sum = np.empty(len(y))
    effective_draws = np.empty(len(y))
    for some, mean, spread in mean_and_spread(inputs, result.draws_of, total, rows):
        sd = noise.sd(some)
        centre = mean + sd * noise_mean[some]
        log_densities = family.log_density(y[some, None], centre, sd * np.sqrt(noise_variance[some]), spread)
        log_sum[some] = logsumexp(log_densities, axis=1)
        # The effective number of draws is (Σ p)² / Σ p².
        effective_draws[some] = np.exp(2 * log_sum[some] - logsumexp(2 * log_densities, axis=1))

    unsure = effective_draws < min(FEWEST_EFFECTIVE, total / 2)
    if unsure.any():
        warn(
            f"The densities of the rows {listing(rows.labels[unsure])} each rest on fewer than {FEWEST_EFFECTIVE} "
            "draws, and may be far too low. Such a row is an outlier, or more precise than the fit. Take more draws.",
            AccuracyWarning,
        )
    return log_sum - math.log(total)
