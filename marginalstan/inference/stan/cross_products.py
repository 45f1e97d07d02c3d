"""The marginal program's data: cross-products, summed over all the rows that the scales weight alike.

The program needs [X, y]ᵀ V⁻¹ [X, y], where V is the covariance of the rows once the leading block is integrated out.
After the precompute has rotated the rows, V has a small diagonal block for each level of the leading factor. Levels
with the same columns share that block, and we say that they are of one kind. So V⁻¹ has few distinct entries, which we
call the weights, and the product is a sum over pairs of rows, each times one weight. We sum the pairs that share a
weight here, once, and Stan only multiplies those sums by the weights. `linalg/products.py` does the summing.

The prior of every other block enters as pseudo-observations: one more row for each of its latent values. An outer
factor is one within which the leading factor is nested. The program integrates it out level by level.

With a residual structure the rows are not rotated. Its precision matrix gives the weights, and every factor of the
nest is an outer one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from marginalstan.inference.stan.start import Start
from marginalstan.linalg.arrays import Array, Index, dense, r_factor, safe_inverse
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import nest_columns
from marginalstan.linalg.products import Pairs, summed_products
from marginalstan.posterior import Posterior
from marginalstan.precompute.statistics import Statistics
from marginalstan.resources import require_memory
from marginalstan.spec.precision import Structure

JSON_DOUBLES = 12
"""The memory that a number takes on its way through JSON into Stan, in doubles. Passing four million numbers to the
embedded engine raised the peak by 10.5 for each, and the array itself is one more."""
MOST_PRODUCTS = 2**21
"""Past this many summed cross-products, the program gets the rows instead, if those are fewer. With two crossed factors
and 2²⁰, 2²¹ and 2²² sums, a gradient from the sums took 0.6, 1.0 and 0.9 times as long as one from the rows."""
LEAST_SPARSE = 2**16
SPARSE_SHARE = 0.1
"""The program skips the sums that are 0 if there are at least `LEAST_SPARSE` sums, and at most this share of them are
not 0.

With two crossed factors and shares of 0.05, 0.09, 0.12 and 0.23, skipping multiplied a gradient's time by 0.8, 1.0, 1.3
and 2.3. With 2¹⁵ sums it gained nothing, and with 2¹⁷ up to 40%.
"""
ALIKE_DIGITS = 12
"""Levels are of one kind if their columns agree to this many decimals. That leaves four digits for rounding error."""
PLAIN_LOSS = 1e6
"""While rounding error is magnified by less than this, ten of a double's sixteen digits remain, and the coefficients
keep their own axes. We prefer those axes because on them a scale may shrink to any degree and cost no digits."""


@dataclass(frozen=True, eq=False)
class ChangeOfVariables:
    """A linear change of the coefficients, which leaves the posterior as it is.

    The m coefficients are origin + basis c. An outer factor's effects are what the program solves for, plus its offset
    times the vector (c, -1). Each kind of level has its rows multiplied by its rotation.
    """

    origin: Array
    basis: Array
    offsets: list[Array]
    rotations: Array


def _pairs_within(rows: Index, first_weight: Index | int, stride: int = 1) -> Pairs:
    """Every pair of the rows in each column of `rows`. A column's weights go up from `first_weight` by `stride`."""
    d, levels = rows.shape
    first = np.repeat(rows, d, axis=0).ravel()
    second = np.tile(rows, (d, 1)).ravel()
    weight = np.arange(d * d)[:, None] * stride + np.broadcast_to(first_weight, levels)
    return Pairs(first, second, weight.ravel(), np.ones(len(first)))


def _kinds(R: Array) -> tuple[Array, Index]:
    """The distinct matrices of R, which is (row, column, level), and each level's place among them.

    A matrix of zeros comes last. It is the kind of the rows that the leading block does not reach.
    """
    # Columns are compared by direction and log length, so that the comparison does not depend on their units.
    lengths = np.linalg.norm(R, axis=0)
    directions = R * safe_inverse(lengths)
    log_lengths = np.log(lengths + (lengths == 0))
    key = np.concatenate([directions, log_lengths[None]])
    key = key.reshape(len(key) * len(R), -1).T
    key = key.round(ALIKE_DIGITS) + 0.0  # adding 0 turns -0.0 into 0.0
    _, examples, kind = np.unique(key, axis=0, return_index=True, return_inverse=True)
    zeros = np.zeros((*R.shape[:2], 1))
    return np.concatenate([R[:, :, examples], zeros], axis=2), kind.ravel()


class WeightedRows:
    """A table of rows, and the pairs of them that V⁻¹ joins. The `kind` of a pair is the index of its weight.

    The table's columns are the effects of the outer factors, then the m other coefficients, then y. K is m + 1.
    """

    table: Array
    pairs: Pairs
    weights: int
    """The number of weights."""
    levels: list[Index]
    """For each outer factor, each row's level, or -1."""
    parents: list[Index]
    """For each outer factor, the level that holds each level of the factor before it."""

    def __init__(self, posterior: Posterior, leads: int) -> None:
        """`leads` is 1 if the first block is integrated out by rotating the rows, and otherwise 0."""
        regression = posterior.regression
        self.regression = regression
        self.leads = leads
        self.K = regression.dense_columns
        self.outer = regression.blocks[leads : regression.leading]
        self.starts = np.cumsum([0, *(block.width for block in self.outer)])
        if regression.structure:
            table, pairs = self._structured(regression.structure)
        else:
            table, pairs = self._rotated(posterior.stats)
        self._add_priors([table], pairs)

    def _require_memory(self, height: int, doubles: int) -> None:
        what = f"The marginal program's table of {height + self.K:,} rows by {self.K:,} columns"
        require_memory(doubles + JSON_DOUBLES * 2 * self.K**2, what, "Use model.fit().")

    def _rotated(self, stats: Statistics) -> tuple[Array, list[Pairs]]:
        """The precompute's rows: d for each level of the leading block, and then those that it does not reach."""
        d = stats.blocks[0].width if stats.leading else 1
        levels = stats.blocks[0].size if stats.leading else 0
        self.lead_rows = d * levels
        self._require_memory(self.lead_rows, JSON_DOUBLES * 2 * d * d * levels * self.K)
        nest = stats.lead.as_nest()
        rows_each = len(nest.rows)

        self.R, self.kind = _kinds(nest.rows[:d, :d])
        kinds = self.R.shape[2]
        self.weights = d * d * kinds
        # The kind with a matrix of zeros counts all the other rows, in units of d, for the log determinant.
        self.count = np.append(np.bincount(self.kind, minlength=kinds - 1), stats.n / d - levels)

        self.parents = [tier.parent for tier in nest.tiers if tier.parent is not None]
        self.levels = []
        level = np.tile(np.arange(levels), rows_each)
        for parent in self.parents:
            level = parent[level]
            self.levels.append(np.append(level, np.full(len(stats.residual), -1)))

        columns = np.concatenate([*(tier.columns for tier in nest.tiers[1:]), rows_each + np.arange(self.K)])
        by_level = nest.rows[:, columns].transpose(0, 2, 1).reshape(rows_each * levels, len(columns))
        residual = np.pad(stats.residual, ((0, 0), (self.starts[-1], 0)))
        table = np.vstack([by_level, residual])
        within_levels = _pairs_within(np.arange(self.lead_rows).reshape(d, levels), self.kind, kinds)
        independent = _pairs_within(np.arange(self.lead_rows, len(table))[None], kinds - 1)
        return table, [within_levels, independent]

    def _structured(self, structure: Structure) -> tuple[Array, list[Pairs]]:
        """The n rows themselves, weighted. The design chose the nest so that no pair joins two of its levels."""
        regression = self.regression
        design = regression.design
        n = regression.n
        # A known correlation is removed from the rows below, which leaves each row paired with itself alone.
        known = structure.correlation if structure.correlation and structure.correlation.is_known else None
        pairs = _pairs_within(np.arange(n)[None], 0) if known else structure.pairs
        self.weights = structure.pairs.kinds
        # The check of lost digits gathers both rows of every pair, and forms two products of that size.
        doubles_per_column = 4 * len(pairs.first) + JSON_DOUBLES * 2 * self.weights
        self._require_memory(n, doubles_per_column * (self.K + self.starts[-1]))

        nest = [design.groupings[block.position] for block in self.outer]
        others = Columns([design.latent_columns(block.position) for block in regression.trailing], n)
        columns = [dense(others.whole()), regression.fixed_columns(weighted=False), regression.y]
        table = np.column_stack([*(grouping.X for grouping in nest), *columns])
        if design.root_weight is not None:
            table *= design.root_weight[:, None]
        if known:
            table = known.whitened(table[None], np.empty((1, 0)))[0][0]

        # No block is integrated out by rotation, so the only kind of level is the one with a matrix of zeros.
        self.R = np.zeros((1, 1, 1))
        self.kind = np.zeros(0, dtype=np.intp)
        self.lead_rows = 0
        self.levels = [grouping.codes for grouping in nest]
        tiers = nest_columns(nest)[1]
        self.parents = [*self.levels[:1], *(tier.parent for tier in tiers if tier.parent is not None)]
        return table, [pairs]

    def _add_priors(self, tables: list[Array], pairs: list[Pairs]) -> None:
        """Append each block's pseudo-observations, whose weights are the entries of its prior precision."""
        height, width = tables[0].shape
        column = self.starts[-1]
        for t, block in enumerate(self.regression.blocks[self.leads :]):
            size = block.width * block.size
            if block.varying:  # the program applies its prior after the sums
                column += size
                continue
            prior = np.zeros((size, width))
            if t < len(self.outer):
                prior[range(size), self.starts[t] + np.arange(size) // block.size] = 1
            else:
                prior[range(size), column + np.arange(size)] = 1
                column += size
            tables.append(prior)

            own_levels = np.tile(np.arange(block.size), block.width)
            no_levels = np.full(size, -1)
            self.levels = [np.append(level, own_levels if s == t else no_levels) for s, level in enumerate(self.levels)]
            pairs.append(_pairs_within(height + np.arange(size).reshape(block.width, -1), self.weights))
            height += size
            self.weights += block.width**2
        self.table = np.vstack(tables)
        self.pairs = Pairs.joined(pairs)

    @property
    def _sums(self) -> int:
        """The number of summed cross-products: one for each weight and each entry in a triangle of [X, y]ᵀ[X, y]."""
        return self.K * (self.K + 1) // 2 * self.weights

    @property
    def summed(self) -> bool:
        """Whether the program gets summed cross-products in place of rows."""
        entries_of_pairs = 2 * len(self.pairs.first) * self.K
        return self._sums <= max(MOST_PRODUCTS, entries_of_pairs)

    @cached_property
    def sparse(self) -> bool:
        """Whether most of the sums are 0, as when each level meets only a few levels of a crossed factor."""
        if self._sums < LEAST_SPARSE:
            return False
        pairs = self.pairs
        always_used = self.regression.fixed.count + 1  # the fixed effects and y
        shape = (self.weights, len(self.table))
        rows_of_weight = sparse.csr_array((np.ones(len(pairs.first)), (pairs.kind, pairs.first)), shape)
        is_used = self.table[:, -self.K : -always_used] != 0
        columns_used = always_used + np.count_nonzero(rows_of_weight @ is_used, axis=1)
        nonzero_sums = columns_used @ (columns_used + 1) / 2
        return bool(nonzero_sums <= SPARSE_SHARE * self._sums)


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """The sums that Stan gets, after a change of variables that keeps them accurate."""

    rows: WeightedRows
    start: Start
    axes: ChangeOfVariables

    @classmethod
    def of(cls, rows: WeightedRows, start: Start) -> "CrossProducts":
        """On the plain axes, or if those lose digits, on axes that make rows and columns independent at the mode."""
        fixed_origin, fixed_basis = start.fixed_axes
        d, _, kinds = rows.R.shape
        trailing = rows.K - 1 - len(fixed_origin)
        plain_axes = ChangeOfVariables(
            origin=np.pad(fixed_origin, (trailing, 0)),
            basis=linalg.block_diag(np.eye(trailing), fixed_basis),
            offsets=[np.zeros((block.width * block.size, rows.K)) for block in rows.outer],
            rotations=np.tile(np.eye(d), (kinds, 1, 1)),
        )
        plain = cls(rows, start, plain_axes)
        # A covariance that depends on parameters is applied in Stan, which needs that block's columns unchanged.
        if plain.loss < PLAIN_LOSS or rows.regression.varying_blocks:
            return plain

        mean = start.latent[-1][:, 0]
        root = start.latent[-1][:, 1:]
        Q, R = np.linalg.qr(root.T)
        offsets = []
        for effects in start.latent[rows.leads : -1]:
            regression_on_c = effects[:, 1 : 1 + root.shape[1]] @ Q
            offsets.append(np.column_stack([regression_on_c, -effects[:, 0]]))
        rotations = np.linalg.svd(plain._loadings).U.mT
        return cls(rows, start, ChangeOfVariables(mean, R.T, offsets, rotations))

    @property
    def R(self) -> Array:
        """Each kind of level's columns in the leading block, as (kind, row, column)."""
        return self.axes.rotations @ self.rows.R.transpose(2, 0, 1)

    @property
    def _loadings(self) -> Array:
        """At the mode, the G for which a kind's V is sigma² (I + G Gᵀ)."""
        return self.R @ self.start.scales.factors[0][0] if self.rows.leads else self.R

    @cached_property
    def table(self) -> Array:
        """The rows after the change of variables."""
        rows = self.rows
        axes = self.axes
        effects, X, y = np.split(rows.table, [rows.starts[-1], -1], axis=1)
        changed = np.column_stack([X @ axes.basis, y[:, 0] - X @ axes.origin])
        for block, start, level, offset in zip(rows.outer, rows.starts, rows.levels, axes.offsets, strict=False):
            for column in range(block.width):
                changed += effects[:, [start + column]] * offset[column * block.size + level]
        table = np.hstack([effects, changed])
        by_level = table[: rows.lead_rows].reshape(len(rows.R), len(rows.kind), table.shape[1])
        by_level[:] = np.einsum("jab,bjc->ajc", axes.rotations[rows.kind], by_level)
        return table

    def _weights(self) -> tuple[Array, float]:
        """The weights at the mode, and the factor by which inverting each V magnifies rounding error."""
        G = self._loadings
        scales = self.start.scales
        regression = self.rows.regression
        # Inverting R factors loses half the digits that inverting the covariances would.
        stacked = np.concatenate([G.mT, np.broadcast_to(np.eye(G.shape[1]), G.shape)], axis=1)
        root = np.linalg.inv(r_factor(stacked))
        precision = root @ root.mT
        variances = 1 + (G * G).sum(axis=2)
        inflation = variances * np.einsum("qaa->qa", precision)

        if regression.structure:
            weights = [regression.structure.weights(scales.noise, 1)[0].ravel()]
        else:
            weights = [precision.transpose(1, 2, 0).ravel()]
        for block, factor in list(zip(regression.blocks, scales.factors, strict=True))[self.rows.leads :]:
            if not block.varying:
                inverse = np.linalg.inv(factor[0])
                weights.append((inverse.T @ inverse).ravel())
        return np.concatenate(weights) / scales.sigma[0] ** 2, float(inflation.max())

    @cached_property
    def loss(self) -> float:
        """Roughly, the factor by which the program's sums magnify rounding error.

        It is the largest variance inflation factor: a diagonal entry of the precision times that unknown's variance.
        """
        rows = self.rows
        pairs = rows.pairs
        weights, loss_in_weights = self._weights()
        squares = weights[pairs.kind, None] * self.table[pairs.first] * self.table[pairs.second]
        if rows.regression.structure:
            squares = np.abs(squares)  # the products of neighbours cancel, but their rounding errors do not

        root = self.start.latent[-1][:, 1:]
        variances = np.append((np.linalg.solve(self.axes.basis, root) ** 2).sum(axis=1), 1)
        losses = [loss_in_weights, *(squares[:, -rows.K :].sum(axis=0) * variances)]
        for t, block in enumerate(rows.outer):
            root_given_c = self.start.latent[t + rows.leads][:, 1 + root.shape[1] :]
            variances_given_c = (root_given_c**2).sum(axis=1).reshape(block.width, -1)
            level = rows.levels[t][pairs.first] + 1  # 0 is for the rows with no level
            for column, variance in enumerate(variances_given_c, rows.starts[t]):
                diagonal = np.bincount(level, squares[:, column], block.size + 1)[1:]
                losses.append((diagonal * variance).max())
        return float(np.max(losses))

    def products(self) -> tuple[Array, Index]:
        """The summed products as (pair of columns of [X, y], weight), and a K by K table of each pair's row."""
        K = self.rows.K
        pairs = self.rows.pairs
        sums, weights_used = summed_products(self.table[:, -K:], pairs, pairs.kind, K, triangular=True)
        products = np.zeros((len(sums), self.rows.weights))
        products[:, weights_used] = sums
        entry = np.zeros((K, K), dtype=np.intp)
        entry[np.triu_indices(K)] = np.arange(len(sums))
        return products, np.maximum(entry, entry.T)

    def outer_products(self, t: int) -> tuple[Array, Index, Index]:
        """The products of outer factor t's columns with themselves and all later columns.

        There is a row for each combination of a level and a weight that occurs. Each row's weight and level follow.
        """
        rows = self.rows
        width = rows.outer[t].width
        pairs = rows.pairs.select(rows.levels[t][rows.pairs.first] >= 0)
        cell = rows.levels[t][pairs.first].astype(np.intp) * rows.weights + pairs.kind
        sums, cells = summed_products(self.table[:, rows.starts[t] :], pairs, cell, width, triangular=False)
        # The program reads each row as a matrix in which the factor's own column varies fastest.
        products = sums.reshape(width, -1, len(cells)).T.reshape(len(cells), -1)
        level, weight = np.divmod(cells, rows.weights)
        return products, weight, level
