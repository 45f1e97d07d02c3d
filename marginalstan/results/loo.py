"""Each row's density given the others and the scales, in closed form.

Only the scales are then left to importance sampling. `row_covariance` supplies the normal distributions.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, InputError, listing, warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.results.row_covariance import rows_left_out

DOUBTFUL_SHARE = 1e-12
"""One less a leverage has a rounding error of 1e-16 or more, so below this it has at most four correct digits."""
DOUBTFUL_DRAWS = 0.001
"""A row is named if more than this share of its draws are doubtful. It is a chosen tolerance: if those draws have
ordinary weights, they move the row's score by about 0.001."""


def _normal_log_density(error: Array, variance: Array) -> Array:
    return -(np.log(2 * math.pi * variance) + error**2 / variance) / 2


def leave_one_out(result: Result) -> tuple[Array, Array, float]:
    """The held-out log densities as (chain, draw, row), each row's log density under the fit, and ESS per draw."""
    n = result.posterior.regression.n
    solves, batches = rows_left_out(result)
    count = len(solves.draws)
    held_out = np.empty((count, n))
    fitted = np.full(n, -np.inf)
    doubtful = np.zeros(n)
    for draws, rows in batches:
        held_out[draws] = _normal_log_density(rows.error, rows.variance).T
        # With the row in the fit and a leverage of h, its residual is (1 - h) times its error. A replicate of the
        # row has the noise's variance times 1 + h.
        share = rows.noise_share
        density = _normal_log_density(share * rows.error, share * rows.variance * (2 - share))
        fitted = np.logaddexp(fitted, logsumexp(density, axis=1))
        doubtful += (share < DOUBTFUL_SHARE).sum(axis=1)
    labels = result.posterior.inputs.rows
    if result.posterior.regression.fixed.flat:
        refuse_unpredictable("rows", labels[doubtful == count])
    warn_of_rounding("rows", labels[doubtful > DOUBTFUL_DRAWS * count])
    return held_out.reshape(result.shape[0], -1, n), fitted - math.log(count), efficiency(result, solves.thin)


def refuse_unpredictable(what: str, labels: Any) -> None:
    if len(labels):
        raise InputError(
            f"The {what} {listing(labels)} alone determine a coefficient with a flat prior, so the others cannot "
            "predict them. Use Normal priors."
        )


def warn_of_rounding(what: str, labels: Any) -> None:
    if len(labels):
        warn(
            f"For the {what} {listing(labels)}, sigma is so small beside the prior that their leave-one-out "
            "densities have few correct digits. Use narrower priors, or one on sigma that stays away from 0.",
            AccuracyWarning,
        )


def efficiency(result: Result, thin: int) -> float:
    """The scales' effective sample size for each draw that the thinning keeps."""
    names = result.posterior.inputs.scale_names
    if result.report.method == "quadrature" or not names:
        return 1.0  # the draws are independent
    kept = [result.draws[name][:, ::thin] for name in names]
    shares = [np.mean(bulk_ess(draws)) / math.prod(draws.shape[:2]) for draws in kept]
    return float(np.nan_to_num(np.mean(shares), nan=1.0))
