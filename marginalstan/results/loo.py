"""Each row's density given the others and the scales, in closed form.

Given the scales, let row i's fitted value have posterior variance h sigma², and its residual have posterior mean e.
Leaving the row out makes it normal with mean y - e / (1 - h) and variance sigma² / (1 - h). Where the noise
is correlated, the same holds of the row's part that its neighbours' noise does not predict.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from marginalstan.errors import AccuracyWarning, InputError, listing, warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, dense, side_by_side
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import statistics_of
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.results.row_covariance import fitted_by_rows
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.protocol import Solver

MOST_CELLS = 2**27
MOST_WORK = 3e11
"""With more rows times draws than the first, or more multiplications than this, the draws are thinned."""
FEWEST_DRAWS = 400
MOST_ROWS = 4000
"""Of a covariance of the rows that is factored for each draw."""
SLAB_CELLS = 2**23


class _Rows:
    """The n weighted rows of each set of latent values that a `Conditional` has, less the outcome."""

    def __init__(self, regression: Regression) -> None:
        design, leading = regression.design, regression.leading
        blocks = [
            Columns([design.latent_columns(b.position)], design.n, design.root_weight).whole()
            for b in regression.blocks
        ]
        self.matrices = [*blocks[:leading], side_by_side([*blocks[leading:], regression.fixed_columns(weighted=True)])]
        self.squares: Any = self.matrices[0] * self.matrices[0] if leading else None

    def fitted(self, solver: Solver, scales: Scales) -> Iterator[tuple[slice, Array, Array, Array | float]]:
        """For some draws at a time: the residuals' means, the fitted values' variances, and the log of Q's diagonal."""
        regression, n = solver.regression, solver.regression.n
        step = max(SLAB_CELLS // (n * (regression.dense_columns + 4)), 1)
        for start in range(0, len(scales), step):
            slab = scales[start : start + step]
            for some, conditional in solver.batches(slab, effects=True):
                ones = np.ones(some.stop - some.start)
                parts = conditional.mixture(slab.sigma[some, None], ones[:, None], ones)
                columns = np.zeros((n, len(ones), parts[0].columns.shape[2]))  # the first has the most
                columns[:, :, 0] = -regression.weighted_y[:, None]
                for Z, effects in zip(self.matrices, parts, strict=True):
                    count = effects.columns.shape[2]
                    values = effects.columns[: Z.shape[1]].reshape(Z.shape[1], len(ones) * count)
                    columns[:, :, :count] += dense(Z @ values).reshape(n, -1, count)
                log_precision = _given_neighbours(regression, slab[some], columns)
                spread = np.einsum("ngc,ngc->ng", columns[:, :, 1:], columns[:, :, 1:])
                spread += 0.0 if parts[0].own is None else self.squares @ parts[0].own
                yield slice(start + some.start, start + some.stop), columns[:, :, 0], spread, log_precision


def _given_neighbours(regression: Regression, scales: Scales, columns: Array) -> Array | float:
    """Replace each row by its part that the others' noise does not predict, in units where that has sd sigma."""
    if (structure := regression.structure) is None:
        return 0.0
    w, diagonals = structure.weights(scales.noise, len(scales))[0], []
    for node in range(len(scales)):
        if not node or structure.parameters:
            Q = structure.pairs.matrix(w[:, node], len(columns))
        diagonals.append(Q.diagonal())
        columns[:, node] = Q @ columns[:, node] / np.sqrt(diagonals[-1])[:, None]
    return np.log(diagonals).T


def _given_trailing(result: Result, thin: int) -> Iterator[tuple[slice, Array, Array, Array | float]]:
    """The same with only the leading blocks and the fixed columns integrated out, given the others' draws."""
    whole, scales = result.posterior.regression, result.scales(thin)
    design, leading, terms = whole.design, whole.leading, result.posterior.inputs.terms
    alone, factored = replace(whole, blocks=whole.blocks[:leading]), design.factored_with(())
    rows, chains = _Rows(alone), result.shape[0]
    for i in range(len(scales)):
        (chain, draw), y = divmod(i, len(scales) // chains), whole.y
        for block in whole.trailing:
            values = result.draws_of(block.name)[chain, draw * thin].T.ravel() - block.mean
            if block.mean_at is not None:
                values = values - result.draws[result.posterior.inputs.names[block.position].mu][chain, draw * thin]
            if block.null is not None:
                values = values - block.null @ (block.null.T @ values)
            grouping = design.groupings.get(block.position)
            part = Part(terms[block.position].X.values, block.center) if grouping is None else Part(grouping.spread())
            y = y - Columns([part], whole.n).times(values)
        rest = replace(alone, y=y)
        one = scales[i : i + 1]
        own = Scales(one.sigma, one.sds[:leading], one.roots[:leading], one.noise)
        for _, *moments in rows.fitted(choose_solver(rest, True, partial(statistics_of, rest, factored)), own):
            yield slice(i, i + 1), *moments  # type: ignore[misc]


def _solver(result: Result) -> Solver:
    """For a large dense part, the search that checks the solver's digits would take longer than the rows do."""
    posterior = result.posterior
    if posterior.design.is_small or posterior.regression.structure:
        return posterior.solver if posterior.design.is_small else choose_solver(posterior.regression, for_grid=True)
    solver = choose_solver(posterior.regression, True, lambda: posterior.stats)
    return (solver.sturdier() or solver) if solver.loses_digits(result.scales()[:1]) else solver


def _route(result: Result) -> tuple[str, int]:
    """Which matrices to factor, and how far to thin the draws."""
    regression, total = result.posterior.regression, math.prod(result.shape)
    n, m, route, fewest = regression.n, regression.dense_columns, "columns", FEWEST_DRAWS
    work = (n + 2 * m) * m**2
    if work * FEWEST_DRAWS > 5 * MOST_WORK and not regression.design.is_small:
        if regression.structure is None and n <= MOST_ROWS:
            route, work, fewest = "rows", 2 * n**3, FEWEST_DRAWS // 2
        elif all(block.name in result.draws for block in regression.trailing):
            route = "given trailing"
    return route, max(min(math.ceil(total * max(n / MOST_CELLS, work / MOST_WORK)), total // fewest), 1)


def leave_one_out(result: Result) -> tuple[Array, Array, float]:
    """The held-out log densities as (chain, draw, row), each row's log density under the fit, and ESS per draw."""
    posterior, shape = result.posterior, result.shape
    regression, inputs, n = posterior.regression, posterior.inputs, posterior.regression.n
    route, thin = _route(result)
    chains, each = shape[0], len(range(0, shape[1], thin))
    dense_lead = sum(n * block.size for block in regression.blocks if block.rotation is not None)
    require_memory(
        5 * n * chains * each + 2 * dense_lead,
        f"Leave-one-out for {n:,} rows",
        "Validate on held-out rows with predict().",
    )
    scales, weight = result.scales(thin), inputs.noise.root_weight
    log_weight = (0.0 if weight is None else np.log(weight)[:, None]) - math.log(2 * math.pi) / 2
    held_out, fitted, doubtful = np.empty((chains * each, n)), np.full(n, -np.inf), np.zeros(n)
    with progress_bar(chains * each, "Leaving out") as advance:
        if route == "columns":
            slabs = _Rows(regression).fitted(_solver(result), scales)
        else:
            slabs = fitted_by_rows(regression, scales) if route == "rows" else _given_trailing(result, thin)
        for some, residual, variance, log_precision in slabs:
            noise, constant = scales.sigma[some] ** 2, log_weight + log_precision / 2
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
    shares = [np.mean(bulk_ess(draws)) / math.prod(draws.shape[:2]) for draws in kept]
    return float(np.nan_to_num(np.mean(shares), nan=1.0)) if shares else 1.0
