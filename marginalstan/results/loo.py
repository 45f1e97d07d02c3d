"""Each row's density given the others and the scales, in closed form.

Given the scales, let row i's fitted value have posterior variance h sigma², and its residual have posterior mean e.
Leaving the row out makes it normal with mean y - e / (1 - h) and variance sigma² / (1 - h).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, InputError, listing, warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, dense, side_by_side
from marginalstan.linalg.columns import Columns
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.protocol import Solver

MOST_CELLS = 2**27
"""With more rows times draws than this, the draws are thinned, to no fewer than FEWEST_DRAWS."""
FEWEST_DRAWS = 400
SLAB_CELLS = 2**23


def _fitted(solver: Solver, scales: Scales) -> Iterator[tuple[slice, Array, Array]]:
    """For some draws at a time, the weighted residuals' means and the fitted values' variances, as (row, draw)."""
    regression, design, n = solver.regression, solver.regression.design, solver.regression.n
    blocks = [Columns([design.latent_columns(b.position)], n, design.root_weight).whole() for b in regression.blocks]
    W = side_by_side(
        [*blocks[regression.leading :], regression.fixed_columns(weighted=True), regression.weighted_y[:, None]]
    )
    matrices = [*blocks[: regression.leading], W]
    squares = matrices[0] * matrices[0]
    step = max(SLAB_CELLS // (n * (W.shape[1] + 4)), 1)
    for start in range(0, len(scales), step):
        slab = scales[start : start + step]
        for some, conditional in solver.batches(slab, effects=True):
            ones = np.ones(some.stop - some.start)
            parts = conditional.mixture(slab.sigma[some, None], ones[:, None], ones)
            columns = np.zeros((n, len(ones), parts[0].columns.shape[2]))  # the first has the most
            for Z, effects in zip(matrices, parts, strict=True):
                values, _, count = effects.columns.shape
                columns[:, :, :count] += dense(Z @ effects.columns.reshape(values, -1)).reshape(n, -1, count)
            spread = np.einsum("ngc,ngc->ng", columns[:, :, 1:], columns[:, :, 1:])
            spread += 0.0 if parts[0].own is None else squares @ parts[0].own
            yield slice(start + some.start, start + some.stop), columns[:, :, 0], spread


def leave_one_out(result: Result) -> tuple[Array, Array, float]:
    """The held-out log densities as (chain, draw, row), each row's log density under the fit, and ESS per draw."""
    posterior, shape = result.posterior, result.shape
    regression, inputs, n = posterior.regression, posterior.inputs, posterior.regression.n
    thin = max(min(-(-n * math.prod(shape) // MOST_CELLS), math.prod(shape) // FEWEST_DRAWS), 1)
    chains, each = shape[0], len(range(0, shape[1], thin))
    dense_lead = sum(n * block.size for block in regression.blocks if block.rotation is not None)
    require_memory(
        5 * n * chains * each + 2 * dense_lead,
        f"Leave-one-out for {n:,} rows",
        "Validate on held-out rows with predict().",
    )
    scales, weight = result.scales(thin), inputs.noise.root_weight
    constant = (0.0 if weight is None else np.log(weight)[:, None]) - math.log(2 * math.pi) / 2
    held_out, fitted, doubtful = np.empty((chains * each, n)), np.full(n, -np.inf), np.zeros(n)
    with progress_bar(chains * each, "Leaving out") as advance:
        for some, residual, variance in _fitted(posterior.solver, scales):
            noise = scales.sigma[some] ** 2
            left = np.maximum(1 - variance / noise, 1e-15)
            held_out[some] = (constant + (np.log(left / noise) - residual**2 / (left * noise)) / 2).T
            density = constant - (np.log(noise + variance) + residual**2 / (noise + variance)) / 2
            fitted = np.logaddexp(fitted, logsumexp(density, axis=1))
            doubtful += (left < 1e-12).sum(axis=1)
            advance(some.stop - some.start)
    labels = inputs.rows
    if regression.fixed.flat and (alone := doubtful == chains * each).any():
        raise InputError(
            f"The rows {listing(labels[alone])} alone determine a coefficient with a flat prior, so the others cannot "
            "predict them. Use Normal priors."
        )
    if (unsure := doubtful > 0.001 * chains * each).any():
        warn(
            f"For the rows {listing(labels[unsure])}, sigma is so small beside the prior that their leave-one-out "
            "densities have few correct digits. Use narrower priors, or one on sigma that stays away from 0.",
            AccuracyWarning,
        )
    return held_out.reshape(chains, each, n), fitted - math.log(chains * each), efficiency(result, thin)


def efficiency(result: Result, thin: int) -> float:
    """The scales' effective sample size for each draw that the thinning keeps."""
    names = () if result.report.method == "quadrature" else result.posterior.inputs.scale_names
    kept = [result.draws[name][:, ::thin] for name in names]
    shares = [np.nanmean(bulk_ess(draws)) / math.prod(draws.shape[:2]) for draws in kept]
    return float(np.nan_to_num(np.mean(shares), nan=1.0)) if shares else 1.0
