"""Each group's density given the other groups and the scales.

In the symbols of `solvers/row_solve.py`, a group's rows have the precision P_gg given the others, and they lie
P_gg⁻¹ (P r)_g from their mean. That block would take time cubic in the rows. But the coefficients reach the rows only
within the span of the group's columns, so the solver is asked only about an orthonormal basis R of that span. What lies
outside it is noise alone.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.special import logsumexp

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError, listing
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import EPS, Array, Index, dense, safe_inverse, side_by_side
from marginalstan.linalg.nesting import Grouping, parent_of
from marginalstan.precompute.regression import Block, Regression
from marginalstan.resources import require_memory
from marginalstan.results.loo import DOUBTFUL_DRAWS, DOUBTFUL_SHARE, efficiency, refuse_unpredictable, warn_of_rounding
from marginalstan.results.noise import row_noise
from marginalstan.results.predictors import predictors
from marginalstan.results.row_covariance import (
    FEWEST_DRAWS,
    LEAST_SHARE,
    MOST_EXACT_WORK,
    Solves,
    fitted_elimination,
    regression_without,
    thinning,
    work_for_rows,
)
from marginalstan.solvers.nodewise import other_width
from marginalstan.solvers.protocol import WORK_SECONDS, RowProducts
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.solvers.row_sets import RowSets
from marginalstan.solvers.row_solve import NoiseAtNodes, Root
from marginalstan.solvers.sparse_equations import SparseEquations
from marginalstan.spec.levels import Factor, as_factor

MOST_WORK = 1e11
"""The draws are thinned to keep the operations under this, which is a chosen wait of 4 s at `WORK_SECONDS` each."""
SMALL_SHARED = 5e8
"""The smallest shared blocks are always integrated out, while the rows times the square of the number of shared
coefficients stay under this. It is a promise that docs/fits.md makes."""

# These four are in operations of a large matrix product. They decide only the thinning, and which blocks stay at their
# draws. On eleven layouts of 5 to 2,972 groups, the estimate was from 0.4 to 2.0 times a draw's measured time.
ROW_WORK = 4e3
"""For the passes over one row."""
CELL_WORK = 25
"""For one product of a basis's entry with a root's, which is sparse."""
EIGEN_WORK = 40
"""For the factorisations of a group's matrices, over the cube of their size."""
GROUP_WORK = 3e4
"""For the calls to LAPACK on a small matrix, over its size."""
SOLVES_PER_NODE = 10
"""A sparse solver's estimate for one node pays for at least this many solves. On maps of 400 and 3,600 areas, it paid
for 27 and 13."""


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
    groups = factor.without_empty_levels()
    if len(groups.levels) < 2:
        raise InputError("group has one level, so leaving it out would leave no rows.")
    structure = inputs.noise.structure
    if structure and structure.correlation is not None:
        _require_whole_series(groups, structure.correlation.groups)
    return groups


def _is_own(regression: Regression, block: Block, groups: Grouping) -> bool:
    """Whether each of the block's effects belongs to one group, and is independent of the others."""
    grouping = regression.design.groupings.get(block.position)
    is_independent = regression.design.terms[block.position].typical_covariance is None
    return grouping is not None and is_independent and parent_of(grouping, groups) is not None


def _sizes(regression: Regression, groups: Grouping) -> Array:
    """A bound on the size of each group's basis: its rows, or the columns that reach them."""
    met = np.full(groups.levels, float(regression.fixed.count))
    for block in regression.blocks:
        grouping = regression.design.groupings.get(block.position)
        if grouping is None or block.root is not None or block.rotation is not None:
            met += block.size * block.width
        else:
            meetings = np.unique(groups.codes * grouping.levels + grouping.codes)
            met += np.bincount(meetings // grouping.levels) * block.width
    return np.minimum(np.bincount(groups.codes), met)


def _work(regression: Regression, groups: Grouping) -> float:
    """The operations that one draw takes."""
    sizes = _sizes(regression, groups)
    work, by_rows = work_for_rows(regression)
    elimination = fitted_elimination(regression)
    columns = regression.dense_columns  # of the root that each basis multiplies
    if isinstance(elimination, SparseEquations):
        columns = other_width(regression, elimination.blocks)
        if parent_of(groups, elimination.largest) is None:
            work += sizes.sum() * elimination.seconds / SOLVES_PER_NODE / WORK_SECONDS
    elif by_rows or elimination:
        columns = regression.n
    elif regression.leading and regression.blocks[0].rotation is not None:
        work += regression.blocks[0].size * np.sum(sizes * (2 * sizes + 3 * CELL_WORK))
    rows = np.bincount(groups.codes)
    of_groups = sizes * (CELL_WORK * rows * columns + EIGEN_WORK * sizes**2 + GROUP_WORK)
    return float(work + ROW_WORK * regression.n + of_groups.sum())


def _affordable(result: Result, groups: Grouping) -> Regression:
    """The model's regression, less the largest shared blocks if it would take too long."""
    posterior = result.posterior
    whole = posterior.regression
    shared = [block for block in whole.blocks if not _is_own(whole, block, groups)]
    shared.sort(key=lambda block: block.size * block.width)
    widths = whole.fixed.count + np.cumsum([block.size * block.width for block in shared])
    small = np.count_nonzero(widths <= math.sqrt(SMALL_SHARED / whole.n))
    large = [block for block in reversed(shared[small:]) if block.name in result.draws]
    # Very many rows are slow in any case, and then the blocks that at most double the work are kept.
    limit = max(MOST_EXACT_WORK / FEWEST_DRAWS, 2 * _work(regression_without(posterior, large), groups))
    smaller = (regression_without(posterior, large[:count]) for count in range(len(large) + 1))
    return next(regression for regression in smaller if _work(regression, groups) <= limit)


def _stacks(regression: Regression, groups: Grouping) -> list[tuple[Index, RowSets]]:
    """The groups' bases, in one stack for each size, each with the numbers of its groups."""
    rows_each = np.bincount(groups.codes)
    is_tall = rows_each > _sizes(regression, groups)
    if is_tall.any():
        of_blocks = [RowColumns(regression).of_block(block) for block in regression.blocks]
        columns = sparse.csr_array(side_by_side([*of_blocks, regression.fixed_columns(weighted=True)]))

    order = np.argsort(groups.codes, kind="stable")
    bases = []
    for rows, tall in zip(np.split(order, np.cumsum(rows_each)[:-1]), is_tall, strict=True):
        if tall:
            own = columns[rows]
            # A column of ones keeps the basis from being empty. With equal lengths, no column counts as rounding.
            met = np.column_stack([dense(own[:, np.unique(own.indices)]), np.ones(len(rows))])
            bases.append(sparse.coo_array(linalg.orth(met * safe_inverse(np.linalg.norm(met, axis=0))).T))
        else:
            bases.append(sparse.eye_array(len(rows), format="coo"))
    weights = sparse.block_diag(bases, format="csr")[:, np.argsort(order)]
    sizes = np.array([basis.shape[0] for basis in bases])
    size_of_each = np.repeat(sizes, sizes)
    return [(np.flatnonzero(sizes == size), RowSets(weights[size_of_each == size], size)) for size in np.unique(sizes)]


def _deviances(products: RowProducts, noise_covariance: Array, own: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """The bases' -2 log density when held out and when fitted, and their least noise share. All are (group, node).

    The densities lack the factor that noise alone would give. When fitted, they are of a replicate whose own effects
    are new. Let L Lᵀ be the covariance that those effects and the noise give. After whitening by L, the precision given
    the other groups has eigenvalues s in (0, 1]. The held-out variances are 1 / s, and the replicate's are 2 - s.
    """
    covariance = noise_covariance + own
    # If the noise is lost in rounding, the sum is singular. The solvers' own jitter, of 8 roundings, keeps it definite.
    L = np.linalg.cholesky(covariance * (1 + 8 * EPS * np.eye(own.shape[-1])))
    shares, vectors = np.linalg.eigh(L.mT @ products.precision @ L)
    # The trace bounds the factor by which whitening has enlarged the solver's rounding errors.
    least_share = shares[..., 0] / np.sum(covariance * products.noise, axis=(2, 3))
    shares = shares.clip(LEAST_SHARE, 1)
    squares = (products.score[..., None, :] @ L @ vectors)[..., 0, :] ** 2 / sigma[:, None] ** 2
    log_det = 2 * np.log(L.diagonal(axis1=2, axis2=3)).sum(axis=2) + np.linalg.slogdet(products.noise)[1]
    held_out = np.sum(squares / shares - np.log(shares), axis=2)
    fitted = np.sum(squares / (2 - shares) + np.log(2 - shares), axis=2)
    return log_det + held_out, log_det + fitted, least_share


def leave_groups_out(result: Result, factor: Factor) -> tuple[Array, Array, float]:
    """The held-out log densities as (chain, draw, group), each group's log density under the fit, and ESS per draw."""
    whole = result.posterior.regression
    groups = Grouping(factor.codes, len(factor.levels), np.ones((whole.n, 1)))
    regression = _affordable(result, groups)
    solves = Solves(result, regression, thinning(result, _work(regression, groups) / MOST_WORK))

    sizes = _sizes(regression, groups)
    what = f"Leaving out groups with {int(sizes.max()):,} effects each"
    # The measured peak was 9.6 such arrays.
    require_memory(int(10 * sizes @ np.bincount(groups.codes)), what, "Validate with log_predictive().")
    members, stacks = zip(*_stacks(regression, groups), strict=True)

    # A group alone determines a flat coefficient if its leverage, in least squares on those columns, is 1.
    flat = Root(np.linalg.qr(whole.fixed_columns(weighted=True)[:, : whole.fixed.flat])[0][:, None])
    leverage = np.concatenate([np.linalg.eigvalsh(flat.blocks(sets))[:, 0, -1] for sets in stacks])
    refuse_unpredictable("groups", factor.levels[np.sort(np.concatenate(members)[1 - leverage < DOUBTFUL_SHARE])])

    design = regression.design
    root_weight = np.ones((whole.n, 1)) if design.root_weight is None else design.root_weight[:, None]
    own = {i: design.groupings[b.position] for i, b in enumerate(regression.blocks) if _is_own(whole, b, groups)}
    noise_of_rows = row_noise(result.posterior.resolved.noise, result.draws_of)
    sum_by_group = groups.spread().T
    held_out = np.empty((groups.levels, len(solves.draws)))
    fitted = np.empty_like(held_out)
    least_share = np.empty_like(held_out)
    for nodes, products in solves.products(stacks):
        scales = solves.scales[nodes]
        own_effects = [
            Root(np.tensordot(grouping.X * root_weight, scales.factors[i], (1, 1)), grouping)
            for i, grouping in own.items()
        ]
        # Generalised least squares on each group's basis leaves the part of the outcome that is noise alone.
        outside = regression.weighted_y[:, None] - solves.known(nodes)
        weighted = NoiseAtNodes(regression, scales).times(outside).copy()  # `outside` is changed in place below
        for numbers, sets, of_sets in zip(members, stacks, products, strict=True):
            noise_covariance = np.asarray(np.linalg.inv(of_sets.noise), dtype=float)
            coordinates = noise_covariance @ sets.combine(weighted)[..., None]
            outside -= sets.weights.T @ coordinates.swapaxes(1, 2).reshape(-1, len(nodes))

            of_own = sum((root.blocks(sets) for root in own_effects), np.zeros((sets.size, sets.size)))
            deviances = _deviances(of_sets, noise_covariance, of_own, scales.sigma)
            place = np.ix_(numbers, nodes)
            held_out[place], fitted[place], least_share[place] = deviances
        white, log_det = noise_of_rows.whitened(outside / root_weight, solves.draws[nodes])
        of_noise = sum_by_group @ (white**2 + log_det + math.log(2 * math.pi))
        held_out[:, nodes] += of_noise
        fitted[:, nodes] += of_noise

    warn_of_rounding("groups", factor.levels[(least_share < DOUBTFUL_SHARE).mean(axis=1) > DOUBTFUL_DRAWS])
    by_chain = -held_out.T.reshape(result.shape[0], -1, groups.levels) / 2
    return by_chain, logsumexp(-fitted / 2, axis=1) - math.log(len(solves.draws)), efficiency(result, solves.thin)
