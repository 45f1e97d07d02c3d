"""Each group's density given the other groups.

At each draw, the whitened rows are r = U z + W c + e, with e standard normal. The effects z belong to one group each,
and are integrated out by whitening with I + U Uᵀ. The shared coefficients c then have a posterior precision L Lᵀ, and
leave the residual e. With B = W L⁻ᵀ, a group's e given the others is normal(0, I - B Bᵀ) in its own rows. So only the
scales are left to importance sampling, together with any block that is too large to be among c.

This does not go through `RowSolver`. A group of m rows would need an m by m block of the rows' precision, at a cost of
m³, where the low-rank form here is linear in m. And the density under the fit must treat a group's own effects as new.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError, listing
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.nesting import Grouping, parent_of
from marginalstan.precompute.regression import Block
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.results.effects import own_values, scale_factor
from marginalstan.results.noise import row_noise
from marginalstan.results.predictors import predictors
from marginalstan.results.row_covariance import FEWEST_DRAWS, kept_draws, outcome_given
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.spec import Term
from marginalstan.spec.levels import Factor, as_factor

SHARED_WORK = 5e8
"""A block joins c while the rows times the square of c's size stay under this. That is the cost of one draw's QR
factorisation, and bounds the fewest draws at about the work that `loo()` allows itself."""
MOST_WORK = 2e9
"""With more operations than this in all, the draws are thinned. It is far below the limit of `loo()`, because these
operations are on many small matrices, and each takes far longer than in a large product."""
SINGULAR = 1e-11
"""An eigenvalue of I - B Bᵀ is a difference from 1, so below this it has at most five correct digits."""


def held_out_groups(inputs: Inputs, group: str | ArrayLike) -> Factor:
    """By a term's name, by a column of the formula, or as one label a row. Every level has rows."""
    correlation = inputs.noise.structure.correlation if inputs.noise.structure else None
    if isinstance(group, str):
        named = {name: column for name, column in predictors(inputs).items() if isinstance(column, Factor)}
        if correlation and inputs.formula and inputs.formula.series:
            named[inputs.formula.series] = correlation.groups
        named |= {term.name: term.groups for term in inputs.terms if term.groups is not None}
        pairs = zip(inputs.terms, inputs.names, strict=True)
        named |= {names.value: term.groups for term, names in pairs if term.groups is not None}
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
    if correlation is not None:
        series = correlation.groups.codes
        holder = np.empty(len(correlation.groups.levels), dtype=np.intp)
        holder[series] = codes
        for i in np.flatnonzero(holder[series] != codes)[:1]:
            raise InputError(
                f"The residuals of the groups {listing(factor.levels[used[[codes[i], holder[series[i]]]]])} are "
                "correlated. Leave out whole series of correlated rows, or single rows with loo()."
            )
    return Factor(codes, factor.levels[used])


@dataclass(frozen=True, eq=False)
class _Alike:
    """Groups with the same number of rows, and of levels in each of the terms that lie within them."""

    groups: Index
    rows: Index
    """(group, row)."""
    members: list[Index]
    """For each such term, the row's level as counted within its group."""


def _alike(groups: Factor, within: list[Index]) -> list[_Alike]:
    """The groups sorted by their shape, so that those of one shape can be stacked in one array."""
    order = np.argsort(groups.codes, kind="stable")
    shapes: dict[tuple[int, ...], list[tuple]] = {}
    for j, rows in enumerate(np.split(order, np.cumsum(np.bincount(groups.codes))[:-1])):
        members = [np.unique(codes[rows], return_inverse=True)[1] for codes in within]
        shapes.setdefault((len(rows), *(int(own.max()) for own in members)), []).append((j, rows, *members))
    stacked = ([np.array(field) for field in zip(*same, strict=True)] for same in shapes.values())
    return [_Alike(numbers, rows, members) for numbers, rows, *members in stacked]


def _without_own_effects(U: Array, values: Array) -> tuple[Array, Array]:
    """(I + U Uᵀ)^(-1/2) values, and the log determinant of I + U Uᵀ."""
    squares = U.mT @ U
    squares, vectors = np.linalg.eigh(squares) if U.shape[-1] > 1 else (squares.sum(axis=-1), squares * 0 + 1)
    root = np.sqrt(1 + squares.clip(0))[..., None]
    U = U @ vectors
    return values - U @ (U.mT @ values / (root * (1 + root))), 2 * np.log(root).sum(axis=(-2, -1))


def _quadratic(B: Array, e: Array, sign: int) -> tuple[Array, Array]:
    """eᵀ S⁻¹ e for S = I + sign B Bᵀ, and the eigenvalues of S that may differ from 1."""
    tall = B.shape[-2] > B.shape[-1]
    squares, vectors = np.linalg.eigh(B.mT @ B if tall else B @ B.mT)
    values = np.maximum(1 + sign * squares, 1e-300)  # only to keep the logarithm finite
    along = (vectors.mT @ (B.mT @ e if tall else e))[..., 0] ** 2
    correction = (along * (1 if tall else squares) / values).sum(axis=-1)  # by Woodbury's identity
    return (e**2).sum(axis=(-2, -1)) - sign * correction, values


class _Groups:
    """The blocks sorted into those `within` the groups (z), those `shared` between them (c), and those left `drawn`."""

    def __init__(self, result: Result, groups: Factor) -> None:
        posterior = result.posterior
        self.result = result
        self.total = math.prod(result.shape)
        self.inputs = posterior.resolved
        self.regression = posterior.regression
        design = posterior.design
        n = len(groups.codes)
        terms = self.inputs.terms
        whole = Grouping(groups.codes, len(groups.levels), np.ones((n, 1)))
        columns = RowColumns(self.regression)
        self.within: dict[int, Term] = {}
        self.shared: dict[int, Array] = {}
        self.drawn: list[Block] = []
        self.size = self.regression.fixed.count
        for block in sorted(self.regression.blocks, key=lambda block: block.size * block.width):
            term = terms[block.position]
            i = block.position
            has_independent_levels = term.groups is not None and term.typical_covariance is None
            if has_independent_levels and parent_of(design.groupings[i], whole) is not None:
                self.within[i] = term
            elif block.precision is None and n * (self.size + block.size * block.width) ** 2 <= SHARED_WORK:
                self.shared[i] = dense(columns.of_block(block, weighted=False)).reshape(n, block.width, -1)
                self.size += block.size * block.width
            else:
                self.drawn.append(block)
        self.fixed = self.regression.fixed_columns(weighted=False)
        self.alike = _alike(groups, [design.groupings[i].codes for i in self.within])
        self.noise = row_noise(self.inputs.noise, result.draws_of)
        self.factors = {
            i: scale_factor(design.terms[i], self.inputs.names[i], result.draws_of, self.total)
            for i in (*self.within, *self.shared)
        }
        widths = [len(term.scales) for term in self.within.values()]
        own = max(sum(d * (int(m.max()) + 1) for d, m in zip(widths, a.members, strict=True)) for a in self.alike)
        self.columns = own + self.size + 1

    def _shared_columns(self, i: int, draws: Index) -> Array:
        """The block's columns for effects that are standard normal, as (draw, row, column, effect)."""
        term = self.inputs.terms[i]
        columns = self.factors[i][draws, None] @ self.shared[i]
        if not term.declared:
            return columns
        values, count = own_values(term, self.inputs.names[i], self.result.draws_of)
        return columns @ term.dense_root({name: own[draws % count] for name, own in values.items()})[:, None]

    def _whitened(self, draws: Index) -> Iterator[tuple[Array, Array]]:
        """For each set of groups, [W r] as (draw, group, row, column), and the log determinant that this took."""
        count = len(draws)
        n = self.regression.n
        scaled = [self._shared_columns(i, draws).reshape(count, n, -1) for i in self.shared]
        fixed = np.broadcast_to(self.fixed, (count, *self.fixed.shape))
        joined = np.concatenate([fixed, *scaled, outcome_given(self.result, self.drawn, draws)[..., None]], axis=2)
        for alike in self.alike:
            own = []
            for (i, term), members in zip(self.within.items(), alike.members, strict=True):
                effects = term.X.values[alike.rows] @ self.factors[i][draws, None].mT
                spread = np.eye(members.max() + 1)[members][..., None] * effects[..., None, :]
                own.append(spread.reshape(*effects.shape[:3], -1))
            values = np.concatenate([*own, joined[:, alike.rows]], axis=3)
            values, log_det = self.noise.whitened(values, alike.rows, draws)
            values, more = _without_own_effects(*np.split(values, [values.shape[3] - self.size - 1], axis=3))
            yield values, log_det + more

    def densities(self, draws: Index) -> Iterator[tuple[Index, Array, Array, Array]]:
        """Some groups, their log densities when held out and when fitted, and the least eigenvalue of I - B Bᵀ."""
        whitened = list(self._whitened(draws))
        fixed = self.regression.fixed
        q = self.size
        # The posterior of c is that of least squares, with a further row for each normal prior.
        prior = np.column_stack([np.eye(q), np.pad(fixed.prior_mean, (fixed.flat, q - fixed.count))])[fixed.flat :]
        rows = [values.reshape(len(draws), -1, q + 1) for values, _ in whitened]
        stacked = np.concatenate([*rows, np.broadcast_to(prior, (len(draws), *prior.shape))], axis=1)
        R = np.asarray(np.linalg.qr(stacked, mode="r"))
        inverse = np.linalg.inv(R[:, None, :q, :q])
        projected = R[:, None, :q, q:]
        for alike, (values, log_det) in zip(self.alike, whitened, strict=True):
            B = (values[..., :q].reshape(len(draws), 1, alike.rows.size, q) @ inverse).reshape(*values.shape[:3], q)
            e = values[..., q:] - B @ projected
            constant = log_det + alike.rows.shape[1] * math.log(2 * math.pi)
            squares_out, eigenvalues_out = _quadratic(B, e, -1)
            held_out = -(constant + squares_out - np.log(eigenvalues_out).sum(axis=-1)) / 2
            squares_in, eigenvalues_in = _quadratic(B, e, 1)
            fitted = -(constant + squares_in + np.log(eigenvalues_in).sum(axis=-1)) / 2
            yield alike.groups, held_out, fitted, eigenvalues_out.min(axis=-1, initial=1)


def leave_groups_out(result: Result, groups: Factor) -> tuple[Array, Array, int]:
    """The held-out log densities as (chain, draw, group), each group's log density under the fit, and the thinning."""
    model = _Groups(result, groups)
    count = len(groups.levels)
    cells = len(groups.codes) * model.columns
    require_memory(
        8 * cells, f"Leaving out groups with {model.columns:,} effects each", "Validate with log_predictive()."
    )
    # A cell costs one operation for each column, and is allowed 50 more for being gathered, copied and whitened.
    work = cells * (model.columns + 50) * model.total
    thin = max(min(math.ceil(work / MOST_WORK), model.total // FEWEST_DRAWS), 1)
    draws = kept_draws(result, thin)
    held_out, fitted, least_eigenvalue = np.empty((3, len(draws), count))
    with progress_bar(len(draws), "Leaving out") as advance:
        for some in chunks(len(draws), 2 * cells):  # the columns, and their whitened copy
            for which, *values in model.densities(draws[some]):
                held_out[some, which], fitted[some, which], least_eigenvalue[some, which] = values
            advance(some.stop - some.start)
    if (alone := np.median(least_eigenvalue, axis=0) < SINGULAR).any():
        raise InputError(
            f"The groups {listing(groups.levels[alone])} alone determine a coefficient whose prior is flat, or as good "
            "as flat, so the others cannot predict them. Use Normal priors of the data's size."
        )
    return held_out.reshape(result.shape[0], -1, count), logsumexp(fitted, axis=0) - math.log(len(draws)), thin
