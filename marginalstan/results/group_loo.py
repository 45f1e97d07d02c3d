"""Leaving out whole groups: which rows go together, and the fit's draws as nodes for `GroupSolver`.

Only the scales are left to importance sampling, together with any block that the solver finds too large.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError, listing
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import chunks
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.results.effects import own_values, scale_factor
from marginalstan.results.noise import row_noise
from marginalstan.results.predictors import predictors
from marginalstan.results.row_covariance import FEWEST_DRAWS, kept_draws, outcome_given
from marginalstan.solvers.group_solve import GroupNodes, GroupSolver
from marginalstan.spec.levels import Factor, as_factor

MOST_WORK = 2e9
"""With more operations than this in all, the draws are thinned. It is far below the limit of `loo()`, because these
operations are on many small matrices, and each takes far longer than in a large product."""
CELL_WORK = 50
"""A rule of thumb for the operations that it takes to gather, copy and whiten one cell of the groups' columns."""
COPIES = 8
"""A rule of thumb for how many copies of one draw's columns are in memory at once."""
SINGULAR = 1e-11
"""A group's `least_share` is a difference from 1, so below this it has at most five correct digits."""


def _factors_by_name(inputs: Inputs) -> dict[str, Factor]:
    """The formula's factors, and each grouped term's under both of its names."""
    named = {name: column for name, column in predictors(inputs).items() if isinstance(column, Factor)}
    correlation = inputs.noise.structure.correlation if inputs.noise.structure else None
    if correlation and inputs.formula and inputs.formula.series:
        named[inputs.formula.series] = correlation.groups
    named |= {term.name: term.groups for term in inputs.terms if term.groups is not None}
    pairs = zip(inputs.terms, inputs.names, strict=True)
    named |= {names.value: term.groups for term, names in pairs if term.groups is not None}
    return named


def _require_whole_series(groups: Factor, series: Factor) -> None:
    """Each series of correlated rows must lie within one group."""
    group_of_series = np.empty(len(series.levels), dtype=np.intp)
    group_of_series[series.codes] = groups.codes
    expected = group_of_series[series.codes]
    strays = np.flatnonzero(expected != groups.codes)
    if len(strays):
        pair = [groups.codes[strays[0]], expected[strays[0]]]
        raise InputError(
            f"The residuals of the groups {listing(groups.levels[pair])} are "
            "correlated. Leave out whole series of correlated rows, or single rows with loo()."
        )


def held_out_groups(inputs: Inputs, group: str | ArrayLike) -> Factor:
    """By a term's name, by a column of the formula, or as one label a row. Every level has rows."""
    if isinstance(group, str):
        named = _factors_by_name(inputs)
        if not named:
            raise InputError(f"The model has no factor {group!r}, nor any other. Give group one label a row.")
        factor = named[one_or_more(group, "group", named)[0]]
    else:
        factor = as_factor(inputs.row_index.aligned(group, "group"), "group")
    if len(factor.codes) != len(inputs.y):
        raise InputError(f"group must be one factor's name, or a label for each of the {len(inputs.y):,} fitted rows.")
    used, codes = np.unique(factor.codes, return_inverse=True)
    if len(used) < 2:
        raise InputError("group has one level, so leaving it out would leave no rows.")
    groups = Factor(codes, factor.levels[used])
    structure = inputs.noise.structure
    if structure and structure.correlation is not None:
        _require_whole_series(groups, structure.correlation.groups)
    return groups


class _DrawsAsNodes:
    """What the solver needs to know of a fit's draws."""

    def __init__(self, result: Result, solver: GroupSolver) -> None:
        self.result = result
        self.solver = solver
        self.inputs = result.posterior.resolved
        self.noise = row_noise(self.inputs.noise, result.draws_of)
        terms = result.posterior.design.terms
        total = math.prod(result.shape)
        self.factors = {
            i: scale_factor(terms[i], self.inputs.names[i], result.draws_of, total)
            for i in (*solver.within, *solver.shared)
        }

    def at(self, draws: Index) -> GroupNodes:
        return GroupNodes(
            outcome=outcome_given(self.result, self.solver.given, draws),
            factors={i: factor[draws] for i, factor in self.factors.items()},
            roots={i: self._root(i, draws) for i in self.solver.shared if self.inputs.terms[i].declared},
            whiten=partial(self.noise.whitened, draws=draws),
        )

    def _root(self, i: int, draws: Index) -> Array:
        term = self.inputs.terms[i]
        values, count = own_values(term, self.inputs.names[i], self.result.draws_of)
        return term.dense_root({name: own[draws % count] for name, own in values.items()})


def leave_groups_out(result: Result, groups: Factor) -> tuple[Array, Array, int]:
    """The held-out log densities as (chain, draw, group), each group's log density under the fit, and the thinning."""
    solver = GroupSolver(result.posterior.regression, result.posterior.resolved.terms, groups)
    nodes = _DrawsAsNodes(result, solver)
    count = len(groups.levels)
    cells = len(groups.codes) * solver.width
    require_memory(
        COPIES * cells, f"Leaving out groups with {solver.width:,} effects each", "Validate with log_predictive()."
    )
    total = math.prod(result.shape)
    work = cells * (solver.width + CELL_WORK) * total
    thin = max(min(math.ceil(work / MOST_WORK), total // FEWEST_DRAWS), 1)
    draws = kept_draws(result, thin)

    held_out, fitted, least_share = np.empty((3, len(draws), count))
    with progress_bar(len(draws), "Leaving out") as advance:
        for some in chunks(len(draws), 2 * cells):  # the columns, and their whitened copy
            densities = solver.left_out(nodes.at(draws[some]))
            held_out[some] = densities.held_out
            fitted[some] = densities.fitted
            least_share[some] = densities.least_share
            advance(some.stop - some.start)
    alone = np.median(least_share, axis=0) < SINGULAR
    if alone.any():
        raise InputError(
            f"The groups {listing(groups.levels[alone])} alone determine a coefficient whose prior is flat, or as good "
            "as flat, so the others cannot predict them. Use Normal priors of the data's size."
        )
    return held_out.reshape(result.shape[0], -1, count), logsumexp(fitted, axis=0) - math.log(len(draws)), thin
