"""Each group's density given the other groups and the scales.

At each node, the whitened rows are r = U z + W c + e, with e standard normal. The effects z belong to one group each,
and are integrated out by whitening with I + U Uᵀ. The shared coefficients c then have a posterior precision L Lᵀ, and
leave the residual e. With B = W L⁻ᵀ, a group's e given the others is normal(0, I - B Bᵀ) in its own rows.

This is linear in a group's rows, where a block of the rows' precision would be cubic. Single rows have their own
solve, in `row_solve`, which also takes correlated rows, sparse precisions and blocks too large to be among c.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.nesting import Grouping, parent_of
from marginalstan.precompute.regression import Block, Regression
from marginalstan.solvers.protocol import GroupsLeftOut
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.spec import Term
from marginalstan.spec.levels import Factor

SHARED_WORK = 5e8
"""A block joins c while the rows times the square of c's size stay under this. That is the cost of one node's QR
factorisation, and bounds the fewest draws at about the work that `loo()` allows itself."""


@dataclass(frozen=True, eq=False)
class GroupNodes:
    """The model at some nodes. The mappings are by a term's position."""

    outcome: Array
    """(node, row), less the effects of the blocks that are not integrated out."""
    factors: Mapping[int, Array]
    """A root of the covariance of one level's effects, as (node, column, column)."""
    roots: Mapping[int, Array]
    """A root of the covariance between levels, for each shared block where that has parameters."""
    whiten: Callable[[Array, Index], tuple[Array, Array]]
    """From values as (node, group, row, column) and their rows, to N^(-1/2) values and log det N, for the noise N."""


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
    ends = np.cumsum(np.bincount(groups.codes))
    by_shape: dict[tuple[int, ...], list[tuple]] = {}
    for group, rows in enumerate(np.split(order, ends[:-1])):
        members = [np.unique(codes[rows], return_inverse=True)[1] for codes in within]
        shape = (len(rows), *(int(own.max()) for own in members))
        by_shape.setdefault(shape, []).append((group, rows, *members))
    sets = []
    for same in by_shape.values():
        numbers, rows, *members = (np.array(field) for field in zip(*same, strict=True))
        sets.append(_Alike(numbers, rows, members))
    return sets


def _without_own_effects(U: Array, values: Array) -> tuple[Array, Array]:
    """(I + U Uᵀ)^(-1/2) values, and the log determinant of I + U Uᵀ."""
    gram = U.mT @ U
    if U.shape[-1] > 1:
        squares, vectors = np.linalg.eigh(gram)
    else:  # a single number is its own eigenvalue
        squares = gram.sum(axis=-1)
        vectors = np.ones_like(gram)
    root = np.sqrt(1 + squares.clip(0))[..., None]
    U = U @ vectors
    shrinkage = U @ (U.mT @ values / (root * (1 + root)))
    return values - shrinkage, 2 * np.log(root).sum(axis=(-2, -1))


def _log_density(B: Array, e: Array, sign: int, constant: Array) -> tuple[Array, Array]:
    """Each group's log density when fitted (sign 1) or held out (-1), and the eigenvalues of S = I + sign B Bᵀ.

    The quadratic form is eᵀ S⁻¹ e. The predictive covariance is S when fitted, and S⁻¹ when held out.
    """
    is_tall = B.shape[-2] > B.shape[-1]
    squares, vectors = np.linalg.eigh(B.mT @ B if is_tall else B @ B.mT)
    eigenvalues = np.maximum(1 + sign * squares, 1e-300)  # only to keep the logarithm finite
    along = (vectors.mT @ (B.mT @ e if is_tall else e))[..., 0] ** 2
    correction = (along * (1 if is_tall else squares) / eigenvalues).sum(axis=-1)  # by Woodbury's identity
    quadratic = (e**2).sum(axis=(-2, -1)) - sign * correction
    log_det = np.log(eigenvalues).sum(axis=-1)
    return -(constant + quadratic + sign * log_det) / 2, eigenvalues


class GroupSolver:
    """It sorts the blocks into those `within` the groups (z), `shared` between them (c), and left at values `given`."""

    def __init__(self, regression: Regression, terms: tuple[Term, ...], groups: Factor) -> None:
        self.regression = regression
        self.group_count = len(groups.levels)
        self.within: dict[int, Term] = {}
        self.shared: dict[int, Array] = {}
        self.given: list[Block] = []
        self.shared_size = regression.fixed.count

        n = regression.n
        groupings = regression.design.groupings
        held_out = Grouping(groups.codes, self.group_count, np.ones((n, 1)))
        columns = RowColumns(regression)
        for block in sorted(regression.blocks, key=lambda block: block.size * block.width):
            i = block.position
            has_independent_levels = terms[i].groups is not None and terms[i].typical_covariance is None
            size_with_block = self.shared_size + block.size * block.width
            if has_independent_levels and parent_of(groupings[i], held_out) is not None:
                self.within[i] = terms[i]
            elif block.precision is None and n * size_with_block**2 <= SHARED_WORK:
                self.shared[i] = dense(columns.of_block(block, weighted=False)).reshape(n, block.width, -1)
                self.shared_size = size_with_block
            else:
                self.given.append(block)
        self._fixed = regression.fixed_columns(weighted=False)
        self._alike = _alike(groups, [groupings[i].codes for i in self.within])

    @property
    def width(self) -> int:
        """The most columns that [U W r] has for any group."""
        own = max(self._own_width(alike) for alike in self._alike)
        return own + self.shared_size + 1

    def left_out(self, nodes: GroupNodes) -> GroupsLeftOut:
        count = len(nodes.outcome)
        q = self.shared_size
        shared_and_outcome = self._shared_and_outcome(nodes)
        whitened = [self._whitened(alike, shared_and_outcome, nodes) for alike in self._alike]
        triangle = self._posterior_triangle([values.reshape(count, -1, q + 1) for values, _ in whitened])
        inverse = np.linalg.inv(triangle[:, None, :q, :q])
        projected = triangle[:, None, :q, q:]

        held_out, fitted, least_share = np.empty((3, count, self.group_count))
        for alike, (values, log_det) in zip(self._alike, whitened, strict=True):
            W = values[..., :q].reshape(count, 1, alike.rows.size, q)
            B = (W @ inverse).reshape(*values.shape[:3], q)
            e = values[..., q:] - B @ projected
            constant = log_det + alike.rows.shape[1] * math.log(2 * math.pi)
            held_out[:, alike.groups], eigenvalues = _log_density(B, e, -1, constant)
            fitted[:, alike.groups], _ = _log_density(B, e, 1, constant)
            least_share[:, alike.groups] = eigenvalues.min(axis=-1, initial=1)
        return GroupsLeftOut(held_out, fitted, least_share)

    def _own_width(self, alike: _Alike) -> int:
        pairs = zip(self.within.values(), alike.members, strict=True)
        return sum(len(term.scales) * (int(members.max()) + 1) for term, members in pairs)

    def _shared_and_outcome(self, nodes: GroupNodes) -> Array:
        """[W r] before whitening, as (node, row, column). The blocks' columns are for standard normal effects."""
        count = len(nodes.outcome)
        parts = [np.broadcast_to(self._fixed, (count, *self._fixed.shape))]
        for i, unscaled in self.shared.items():
            columns = nodes.factors[i][:, None] @ unscaled
            if i in nodes.roots:
                columns = columns @ nodes.roots[i][:, None]
            parts.append(columns.reshape(count, self.regression.n, -1))
        return np.concatenate([*parts, nodes.outcome[..., None]], axis=2)

    def _whitened(self, alike: _Alike, shared_and_outcome: Array, nodes: GroupNodes) -> tuple[Array, Array]:
        """[W r] of these groups as (node, group, row, column), and the log determinant that whitening took out."""
        own = []
        for (i, term), members in zip(self.within.items(), alike.members, strict=True):
            loadings = term.X.values[alike.rows] @ nodes.factors[i][:, None].mT
            indicators = np.eye(members.max() + 1)[members]
            by_level = indicators[..., None] * loadings[..., None, :]
            own.append(by_level.reshape(*loadings.shape[:3], -1))
        values = np.concatenate([*own, shared_and_outcome[:, alike.rows]], axis=3)
        values, noise_log_det = nodes.whiten(values, alike.rows)
        U, values = np.split(values, [self._own_width(alike)], axis=3)
        values, own_log_det = _without_own_effects(U, values)
        return values, noise_log_det + own_log_det

    def _posterior_triangle(self, data_rows: list[Array]) -> Array:
        """The posterior of c is that of least squares, with a further row for each normal prior. This is its QR's R."""
        fixed = self.regression.fixed
        prior_mean = np.pad(fixed.prior_mean, (fixed.flat, self.shared_size - fixed.count))
        prior = np.column_stack([np.eye(self.shared_size), prior_mean])[fixed.flat :]
        prior_rows = np.broadcast_to(prior, (len(data_rows[0]), *prior.shape))
        return np.asarray(np.linalg.qr(np.concatenate([*data_rows, prior_rows], axis=1), mode="r"))
