"""Leaving out a row of a fit whose template entered the model.

Given the scales and the template's parameters, the other rows leave a row's linear predictor normal. The family
integrates over that, and over any latent value of the row's own. Only what was given is left to importance sampling.

This is the one place that solves with the rows' covariance without `Solver.row_products`. A solver factors one set of
weights and columns, and only the scales differ between its nodes. But a template's `row_scale` gives every draw its own
weights, and its `coefficient_scale` gives every draw its own columns. A new solver for each draw took 67, 11 and 4
times as long as the dense inverse here, on 30, 100 and 180 rows. A template that changes only the outcome could use the
solver, but shares this route so that there is just one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.result import Result, scale_name
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.design import structure_root
from marginalstan.precompute.regression import Block
from marginalstan.progress import progress_bar
from marginalstan.results import templated
from marginalstan.results.effects import own_values, scale_factor
from marginalstan.results.families import Family
from marginalstan.results.noise import row_noise
from marginalstan.results.row_covariance import FEWEST_DRAWS, MOST_WORK, thinned, thinning

MOST_INFLATION = 1e10
"""A row whose variance given the others is this many times its noise's has at most six correct digits left."""
ENOUGH_CELLS = 2**18
"""The draws are thinned to about this many over the rows. Student-t noise sums 220 normal densities for each, which
makes 6e7 in all, and was measured to take over a second for each pass."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each row's linear predictor given the other rows, under each kept draw: its mean and variance as (row, draw)."""

    result: Result
    """With only the kept draws."""
    family: Family
    mean: Array
    spread: Array | float

    @property
    def _arguments(self) -> tuple[Array, Array, Array, Array | float]:
        inputs = self.result.posterior.resolved
        return inputs.y[:, None], self.mean, row_noise(inputs.noise, self.result.draws_of).sd(), self.spread

    def log_density(self) -> Array:
        return self.family.log_density(*self._arguments)

    def log_tail(self, side: Array) -> Array:
        return self.family.log_tail(*self._arguments, side)


class _StandardisedColumns:
    """A term's columns, for values that are standard normal a priori."""

    def __init__(self, result: Result, block: Block) -> None:
        posterior = result.posterior
        n = posterior.regression.n
        total = math.prod(result.shape)
        self.term = posterior.resolved.terms[block.position]
        names = posterior.inputs.names[block.position]
        grouping = posterior.design.groupings.get(block.position)
        part = Part(self.term.X.values, block.center) if grouping is None else Part(grouping.spread())
        self.columns = dense(Columns([part], n).whole()).reshape(n, block.width, -1)
        self.root = structure_root(self.term)  # the block itself has none if its precision is kept sparse
        self.factor = scale_factor(self.term, names, result.draws_of, total)
        self.values, self.count = own_values(self.term, names, result.draws_of)
        is_scaled = block.name in result.report.scaled
        self.scales = result.draws[scale_name(block.name)].reshape(total, -1) if is_scaled else np.ones((total, 1))

    def at(self, draw: int) -> Array:
        columns = self.factor[draw] @ self.columns * self.scales[draw]
        root = self.root
        if self.term.declared:
            root = self.term.dense_root({name: own[[draw % self.count]] for name, own in self.values.items()})[0]
        return (columns if root is None else columns @ root).reshape(len(columns), -1)


def _integrated(result: Result, family: Family) -> HeldOut:
    """With P the rows' precision and r their residual, row i lies (P r)_i / P_ii from its mean given the others."""
    inputs = result.posterior.resolved
    regression = result.posterior.regression
    fixed = regression.fixed
    n = regression.n
    total = math.prod(result.shape)
    explained = np.broadcast_to(family.explained(inputs.y), (n, total))
    sd = row_noise(inputs.noise, result.draws_of).sd() * family.row_scale()
    noise_variance = np.broadcast_to(sd**2, (n, total))
    F = regression.fixed_columns(weighted=False)
    prior_precision = np.diag(np.arange(fixed.count) >= fixed.flat)
    known = inputs.y - regression.y + F[:, fixed.flat :] @ fixed.prior_mean
    blocks = [_StandardisedColumns(result, block) for block in regression.blocks]
    error = np.empty((n, total))
    diagonal = np.empty((n, total))
    with progress_bar(total, "Leaving out") as advance:
        for draw in range(total):
            A = np.hstack([np.zeros((n, 0)), *(block.at(draw) for block in blocks)])
            P = np.linalg.inv(A @ A.T + np.diag(noise_variance[:, draw]))
            # Woodbury's identity then integrates out the fixed coefficients, whose columns are F.
            PF = P @ F
            P -= PF @ np.linalg.solve(F.T @ PF + prior_precision, PF.T)
            diagonal[:, draw] = np.diag(P)
            error[:, draw] = P @ (explained[:, draw] - known)
            advance(1)
    if (np.median(diagonal * noise_variance, axis=1) * MOST_INFLATION < 1).any():
        raise InputError(
            "Some rows alone determine a coefficient whose prior is flat, or as good as flat, so the others cannot "
            "predict them. Use Normal priors of the data's size."
        )
    return HeldOut(result, family, explained - error / diagonal, (1 / diagonal - noise_variance).clip(0))


def _is_correlated(result: Result) -> bool:
    structure = result.posterior.inputs.noise.structure
    return structure is not None and structure.correlation is not None


def held_out(result: Result, what: str, remedy: str) -> HeldOut:
    """With the coefficients integrated out if that is affordable, and otherwise at their draws."""
    family = templated.noise_family(result, what, remedy)
    if _is_correlated(result):
        raise InputError(
            f"With correlated residuals and a template that scales the priors, {what} is unknown. {remedy}"
        )
    regression = result.posterior.regression
    n = regression.n
    terms = result.posterior.inputs.terms
    related = [block for block in regression.blocks if terms[block.position].typical_covariance is not None]
    work = 2 * n**2 * (n + regression.coefficients)  # to form one draw's covariance of the rows, and invert it
    work += sum(2 * n * block.width * block.count**2 for block in related)  # to multiply columns by their roots
    if work * FEWEST_DRAWS > MOST_WORK:
        return HeldOut(result, family, templated.linear_predictor(result), 0.0)
    kept = thinned(result, thinning(result, max(n / ENOUGH_CELLS, work / MOST_WORK)))
    return _integrated(kept, templated.noise_family(kept, what, remedy))


def leave_one_out(result: Result) -> tuple[Array, Array, float]:
    """As `loo.leave_one_out`."""
    fitted = templated.log_likelihood(result)
    densities = fitted
    if templated.declared(result, "log_lik") is None and not _is_correlated(result):
        densities = held_out(result, "each row's density", templated.LOG_LIK).log_density()
    by_chain = densities.T.reshape(result.shape[0], -1, len(densities))
    efficiency = float(np.nan_to_num(np.mean(bulk_ess(by_chain)) / densities.shape[1], nan=1.0))
    return by_chain, logsumexp(fitted, axis=1) - math.log(fitted.shape[1]), efficiency


def normal_scores(result: Result) -> tuple[Array, Array, Array]:
    """As `residuals.normal_scores`, and then each row's outcome less what the other rows predict."""
    remedy = "Declare log_lik and y_rep in generated_quantities, and give fit.to_arviz() to ArviZ's loo_pit."
    rows = held_out(result, "each row's residual", remedy)
    log_weight = -rows.log_density()
    log_weight -= logsumexp(log_weight, axis=1, keepdims=True)
    # The nearer tail is summed, so that an outlier's score stays finite.
    upper = logsumexp(log_weight + rows.log_tail(np.ones((1, 1))), axis=1)
    side = np.where(upper < math.log(0.5), 1, -1)
    log_tail = logsumexp(log_weight + rows.log_tail(side[:, None]), axis=1)
    error = result.posterior.inputs.y - rows.family.back(rows.mean).mean(axis=1)
    return -side * ndtri_exp(log_tail), 1 / np.exp(2 * log_weight).sum(axis=1), error
