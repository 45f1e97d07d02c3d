"""Each row's density given the others and the scales, in closed form.

Given the scales, let row i's fitted value have posterior variance h sigma², and its residual have posterior mean e.
Leaving the row out makes it normal with mean y - e / (1 - h) and variance sigma² / (1 - h).
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, InputError, listing, warn
from marginalstan.inference.quadrature.space import Point, point_from_draws
from marginalstan.linalg.arrays import Array, dense, side_by_side
from marginalstan.linalg.columns import Columns
from marginalstan.precompute.record import Spectrum
from marginalstan.precompute.reduction import Reduction
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.results.diagnostics import bulk_ess
from marginalstan.solvers.nest import NestStage
from marginalstan.solvers.solver import Solver

if TYPE_CHECKING:
    from marginalstan.model import Model

MOST_CELLS = 2**27
"""With more rows times draws than this, the draws are thinned, to no fewer than FEWEST_DRAWS."""
FEWEST_DRAWS = 400
SLAB_CELLS = 2**23


def _fitted(reduction: Reduction, solver: Solver, point: Point) -> Iterator[tuple[slice, Array, Array]]:
    """For some draws at a time, the weighted residuals' means and the fitted values' variances, as (row, draw)."""
    record, found, n = reduction.record, reduction.design.factorisation, reduction.record.n
    weight, lead = found.W.root_weight, found.lead
    middle = Columns(found.W.parts[: len(record.middle)], n, weight).whole()
    y = reduction.y if weight is None else reduction.y * weight
    W = side_by_side([middle, reduction.fixed_columns(weighted=True), y[:, None]])
    Z: Any = lead.Z.whole() if lead.V is None else lead.Z.times(lead.V)
    if lead.V is None and record.leading and isinstance(record.lead, Spectrum):
        Z = sparse.csr_array(Z * record.lead.values)
    squares, factors = Z * Z, point.factors
    step = max(SLAB_CELLS // (n * (record.columns + 4)), 1)
    for start in range(0, len(point.sigma), step):
        sigmas = point.sigma[start : start + step]
        for some, conditional in solver.batches([f[start : start + step] for f in factors], len(sigmas), False, True):
            sigma, ones = sigmas[some, None], np.ones(some.stop - some.start)
            x, variance, _ = conditional.dense_columns(sigma, ones[:, None], ones, None)
            columns = dense(W @ x.transpose(1, 0, 2).reshape(x.shape[1], -1)).reshape(n, len(x), -1)
            own: Array | float = 0.0
            if isinstance(conditional.lead, NestStage):
                total, R = conditional.lead.descend(x, variance, ones, None)[1], conditional.lead.lead.rows
                z = np.einsum("abj,bcgj->ajgc", R[:, : len(R)], total)
                shared, columns = columns, (Z @ z.reshape(Z.shape[1], -1)).reshape(n, len(x), -1)
                columns[:, :, : shared.shape[2]] += shared
            elif record.leading:
                (effects,) = conditional.lead.effects(x, variance, ones, None)
                columns += (Z @ effects.columns.reshape(Z.shape[1], -1)).reshape(columns.shape)
                own = squares @ effects.own
            spread = np.einsum("ngc,ngc->ng", columns[:, :, 1:], columns[:, :, 1:])
            yield slice(start + some.start, start + some.stop), columns[:, :, 0], spread + own


def leave_one_out(
    model: "Model", draws: Mapping[str, Array], shape: tuple[int, int], independent: bool
) -> tuple[Array, Array, float]:
    """The held-out log densities as (chain, draw, row), each row's log density under the fit, and ESS per draw."""
    reduction, record, n = model._reduction, model._reduction.record, model._reduction.record.n
    thin = max(min(-(-n * math.prod(shape) // MOST_CELLS), math.prod(shape) // FEWEST_DRAWS), 1)
    chains, each = shape[0], len(range(0, shape[1], thin))
    dense_lead = (
        n * record.blocks[0].size * (reduction.design.factorisation.lead.V is not None) if record.leading else 0
    )
    require_memory(
        5 * n * chains * each + 2 * dense_lead,
        f"Leave-one-out for {n:,} rows",
        "Validate on held-out rows with predict().",
    )
    point = point_from_draws(
        record, {name: draws[name][:, ::thin] for name in model._inputs.scale_names}, chains * each
    )
    weight = model._inputs.root_weight
    constant = (0.0 if weight is None else np.log(weight)[:, None]) - math.log(2 * math.pi) / 2
    held_out, fitted, doubtful = np.empty((chains * each, n)), np.full(n, -np.inf), np.zeros(n)
    with progress_bar(chains * each, "Leaving out") as advance:
        for some, residual, variance in _fitted(reduction, model._survey.density.solver, point):
            noise = point.sigma[some] ** 2
            left = np.maximum(1 - variance / noise, 1e-15)
            held_out[some] = (constant + (np.log(left / noise) - residual**2 / (left * noise)) / 2).T
            density = constant - (np.log(noise + variance) + residual**2 / (noise + variance)) / 2
            fitted = np.logaddexp(fitted, logsumexp(density, axis=1))
            doubtful += (left < 1e-12).sum(axis=1)
            advance(some.stop - some.start)
    labels = model._inputs.rows
    if record.fixed.flat and (alone := doubtful == chains * each).any():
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
    sizes = [
        np.nanmean(bulk_ess(draws[name][:, ::thin])) for name in ([] if independent else model._inputs.scale_names)
    ]
    efficiency = float(np.nan_to_num(np.mean(sizes) / (chains * each), nan=1.0)) if sizes else 1.0
    return held_out.reshape(chains, each, n), fitted - math.log(chains * each), efficiency
