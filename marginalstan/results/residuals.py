"""Each row's fitted value, its residual, and its normal score given the other rows."""

import math

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from marginalstan.errors import AccuracyWarning, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import chunks
from marginalstan.results import templated, templated_loo
from marginalstan.results.loo import DOUBTFUL_SHARE
from marginalstan.results.prediction import predicted_means, rows_for
from marginalstan.results.row_covariance import FEWEST_DRAWS, rows_left_out, thinned

ENOUGH_CELLS = 2**20
"""The draws are thinned to about this many over the rows. The more rows, the less a score varies with the draw.
On the radon data's 919 rows, this or half of it moved no score by 0.005 from that of all 4,000 draws."""
FEWEST_EFFECTIVE = 10
"""A row is named if its weights are worth fewer draws than this. It is a chosen tolerance: its z then has a
Monte Carlo error of over 1 / √10, or a third, of its spread over the draws."""


def thinned_to(result: Result, wanted: int) -> Result:
    """The result with evenly spaced draws, and no fewer than are wanted if it has as many."""
    return thinned(result, max(math.prod(result.shape) // wanted, 1))


def normal_scores(error: Array, variance: Array) -> tuple[Array, Array]:
    """Each row's z and its effective number of draws, from its normal distribution given the others, as (row, draw).

    The draws of the scales come from the posterior with the row in it. Weighting each by one over the row's density
    takes the row out. The nearer tail is summed in logs, so that an outlier's score stays finite.
    """
    standardised = error / np.sqrt(variance)
    log_weight = (standardised**2 + np.log(variance)) / 2
    log_weight -= logsumexp(log_weight, axis=1, keepdims=True)
    side = np.where(standardised.mean(axis=1) > 0, 1, -1)
    log_tail = logsumexp(log_weight + log_ndtr(-side[:, None] * standardised), axis=1)
    return -side * ndtri_exp(log_tail), 1 / np.exp(2 * log_weight).sum(axis=1)


def _warn_if_rough(rows: pd.Index) -> None:
    if len(rows):
        warn(
            f"The z of the rows {listing(rows)} rests on fewer than {FEWEST_EFFECTIVE} draws, and may lie "
            "further out than it shows. Fit again without such a row to see how far it is from the rest.",
            AccuracyWarning,
        )


def _scores(result: Result) -> tuple[Array, Array]:
    """Each row's z, and its outcome less what the other rows predict."""
    labels = result.posterior.inputs.rows
    n = len(labels)
    if result.report.changes:
        z, effective, error_left = templated_loo.normal_scores(result)
        _warn_if_rough(labels[effective < FEWEST_EFFECTIVE])
        return z, error_left
    result = thinned_to(result, max(ENOUGH_CELLS // n, FEWEST_DRAWS))
    solves, batches = rows_left_out(result)
    count = len(solves.draws)
    error = np.empty((n, count))
    variance = np.empty((n, count))
    is_alone = np.ones(n, dtype=bool)
    for draws, rows in batches:
        error[:, draws] = rows.error
        variance[:, draws] = rows.variance
        is_alone &= (rows.noise_share < DOUBTFUL_SHARE).all(axis=1)
    z = np.empty(n)
    effective = np.empty(n)
    for some in chunks(n, count):
        z[some], effective[some] = normal_scores(error[some], variance[some])
    if is_alone.any():
        warn(f"The rows {listing(labels[is_alone])} alone determine a coefficient, so their z is NaN.")
    _warn_if_rough(labels[(effective < FEWEST_EFFECTIVE) & ~is_alone])
    return np.where(is_alone, np.nan, z), error.mean(axis=1)


def checked_rows(result: Result) -> pd.DataFrame:
    """The table of `residuals`, with one more column for what the other rows predict."""
    inputs = result.posterior.resolved
    z, error = _scores(result)
    rows = rows_for(inputs, noise=False)
    if result.report.ready == "box_cox":
        fitted = templated.predict(result, rows, False, result.report.seed).mean(axis=(0, 1))
    else:
        fitted = predicted_means(result, rows)
    residual = inputs.y - fitted
    if result.report.ready == "censored":
        residual[result.constants["censored"] != 0] = np.nan
    columns = {"fitted": fitted, "residual": residual, "z": z, "predicted": inputs.y - error}
    return pd.DataFrame(columns, index=inputs.rows)


def residuals(result: Result) -> pd.DataFrame:
    return checked_rows(result).drop(columns="predicted")
