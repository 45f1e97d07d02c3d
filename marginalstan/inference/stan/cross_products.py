"""The marginal program's data: cross-products, summed over all the rows that the scales weight alike.

Given the coefficients outside the leading block, the rotated rows of a level have a small covariance V, and levels
with the same columns are of one kind and share it. Each other block's prior is one more row for each latent value.
So [X, y]ᵀ V⁻¹ [X, y] is a sum over pairs of rows, each times one of a few weights: the distinct entries of V⁻¹.

With a residual structure the rows stay as they are, its precision gives the weights, and every factor of the nest is
an outer one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from marginalstan.inference.stan.start import Start
from marginalstan.linalg.arrays import Array, Index, dense, r_factor, safe_inverse
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import nest_columns
from marginalstan.posterior import Posterior
from marginalstan.precompute.statistics import Statistics
from marginalstan.resources import require_memory
from marginalstan.spec.precision import Structure

JSON_DOUBLES = 12
"""The memory that a number takes on its way through JSON into Stan, in doubles."""
MOST_PRODUCTS = 2**21
"""Past this many summed cross-products, the program gets the rows instead, if those are fewer."""
LEAST_SPARSE, SPARSE_SHARE = 2**16, 0.1
"""From this many summed cross-products, the program skips those that are 0, if no more than this share are not."""
ALIKE_DIGITS = 12
PLAIN_LOSS = 1e6
"""Up to this loss, coefficients keep their own axes, on which a scale may shrink to any degree and cost no digits."""


@dataclass(frozen=True, eq=False)
class RowPairs:
    """Pairs of rows of a table, and the weight that joins each."""

    left: Index
    right: Index
    weight: Index

    @classmethod
    def within(cls, rows: Index, weight: Index | int, stride: int = 1) -> "RowPairs":
        """Every pair in each column of `rows`. The weights of a column go up from `weight` by `stride`."""
        d, levels = rows.shape
        weights = np.arange(d * d)[:, None] * stride + np.broadcast_to(weight, levels)
        return cls(np.repeat(rows, d, axis=0).ravel(), np.tile(rows, (d, 1)).ravel(), weights.ravel())

    @classmethod
    def joined(cls, parts: list["RowPairs"]) -> "RowPairs":
        return cls(*map(np.concatenate, zip(*((p.left, p.right, p.weight) for p in parts), strict=True)))

    def __getitem__(self, which: Index) -> "RowPairs":
        return RowPairs(self.left[which], self.right[which], self.weight[which])


@dataclass(frozen=True, eq=False)
class Axes:
    """A change of variables, which leaves the posterior as it is.

    The m coefficients are origin + basis c. An outer factor's effects are what the program solves for, plus its offset
    times c followed by -1. Each kind of level has its rows multiplied by its rotation.
    """

    origin: Array
    basis: Array
    offsets: list[Array]
    rotations: Array


def _summing(groups: Index, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(count, len(groups)))


def _kinds(R: Array) -> tuple[Array, Index]:
    """From (row, column, level): the distinct matrices with zeros last, and each level's place among them."""
    lengths = np.linalg.norm(R, axis=0)
    key = np.concatenate([R * safe_inverse(lengths), np.log(lengths + (lengths == 0))[None]])
    key = key.reshape(len(key) * len(R), -1).T.round(ALIKE_DIGITS) + 0.0
    _, first, kind = np.unique(key, axis=0, return_index=True, return_inverse=True)
    return np.concatenate([R[:, :, first], np.zeros((*R.shape[:2], 1))], axis=2), kind.ravel()


class Rows:
    """The table's columns are the effects of the factors that hold the leading one, then the m others, then y."""

    def __init__(self, posterior: Posterior, leads: int) -> None:
        """`leads` is 1 if the first block is integrated out by rotating the rows, and otherwise 0."""
        regression = self.regression = posterior.regression
        self.leads, self.K, self.outer = leads, regression.dense_columns, regression.blocks[leads : regression.leading]
        self.starts = np.cumsum([0, *(block.width for block in self.outer)])
        self.parents: list[Index]
        self.levels: list[Index]
        """For each outer factor, each row's level, or -1."""
        self.weights: int
        table, pairs = (
            self._structured(regression.structure) if regression.structure else self._rotated(posterior.stats)
        )
        self._add_priors([table], pairs)

    def _require_memory(self, height: int, doubles: int) -> None:
        what = f"The marginal program's table of {height + self.K:,} rows by {self.K:,} columns"
        require_memory(doubles + JSON_DOUBLES * 2 * self.K**2, what, "Use model.fit().")

    def _rotated(self, stats: Statistics) -> tuple[Array, list[RowPairs]]:
        d, levels = (stats.blocks[0].width, stats.blocks[0].size) if stats.leading else (1, 0)
        self._require_memory(d * levels, JSON_DOUBLES * 2 * d * d * levels * self.K)
        nest = stats.lead.as_nest()
        D = len(nest.rows)
        columns = np.concatenate([*(tier.columns for tier in nest.tiers[1:]), D + np.arange(self.K)])
        self.R, self.kind = _kinds(nest.rows[:d, :d])
        kinds, self.lead_rows = self.R.shape[2], d * levels
        self.count = np.append(np.bincount(self.kind, minlength=kinds - 1), stats.n / d - levels)
        self.parents = [tier.parent for tier in nest.tiers if tier.parent is not None]
        level, self.levels, self.weights = np.tile(np.arange(levels), D), [], d * d * kinds
        for parent in self.parents:
            self.levels.append(np.append(level := parent[level], np.full(len(stats.residual), -1)))
        lead = nest.rows[:, columns].transpose(0, 2, 1).reshape(D * levels, len(columns))
        table = np.vstack([lead, np.pad(stats.residual, ((0, 0), (self.starts[-1], 0)))])
        return table, [
            RowPairs.within(np.arange(d * levels).reshape(d, levels), self.kind, kinds),
            RowPairs.within(np.arange(d * levels, len(table))[None], kinds - 1),
        ]

    def _structured(self, structure: Structure) -> tuple[Array, list[RowPairs]]:
        """The n rows themselves, weighted. The design chose the nest so that no pair joins two of its levels."""
        regression, design, n = self.regression, self.regression.design, self.regression.n
        known = structure.correlation if structure.correlation and structure.correlation.is_known else None
        own = structure.pairs
        pairs = RowPairs.within(np.arange(n)[None], 0) if known else RowPairs(own.first, own.second, own.kind)
        self._require_memory(n, (4 * len(pairs.left) + JSON_DOUBLES * 2 * own.kinds) * (self.K + self.starts[-1]))
        nest = [design.groupings[block.position] for block in self.outer]
        others = Columns([design.latent_columns(block.position) for block in regression.trailing], n)
        columns = [dense(others.whole()), regression.fixed_columns(weighted=False), regression.y]
        table = np.column_stack([*(grouping.X for grouping in nest), *columns])
        if design.root_weight is not None:
            table *= design.root_weight[:, None]
        self.R, self.kind, self.lead_rows = np.zeros((1, 1, 1)), np.zeros(0, dtype=np.intp), 0
        self.levels, self.weights = [grouping.codes for grouping in nest], own.kinds
        self.parents = [*self.levels[:1], *(tier.parent for tier in nest_columns(nest)[1] if tier.parent is not None)]
        return known.whitened(table[None], np.empty((1, 0)))[0][0] if known else table, [pairs]

    def _add_priors(self, tables: list[Array], pairs: list[RowPairs]) -> None:
        (height, width), column = tables[0].shape, self.starts[-1]
        for t, block in enumerate(self.regression.blocks[self.leads :]):
            size = block.width * block.size
            if block.varying:  # the program applies its prior after the sums
                column += size
                continue
            prior, own = np.zeros((size, width)), np.tile(np.arange(block.size), block.width)
            if t < len(self.outer):
                prior[range(size), self.starts[t] + np.arange(size) // block.size] = 1
            else:
                prior[range(size), column + np.arange(size)] = 1
                column += size
            tables.append(prior)
            self.levels = [np.append(at, own if s == t else np.full(size, -1)) for s, at in enumerate(self.levels)]
            pairs.append(RowPairs.within(height + np.arange(size).reshape(block.width, -1), self.weights))
            height, self.weights = height + size, self.weights + block.width**2
        self.table, self.pairs = np.vstack(tables), RowPairs.joined(pairs)

    @property
    def summed(self) -> bool:
        """Whether the program gets summed cross-products in place of rows."""
        return self.K * (self.K + 1) // 2 * self.weights <= max(MOST_PRODUCTS, 2 * len(self.pairs.left) * self.K)

    @cached_property
    def sparse(self) -> bool:
        """Whether most of the sums are 0, as when each level meets only a few levels of a crossed factor."""
        if (cells := self.K * (self.K + 1) // 2 * self.weights) < LEAST_SPARSE:
            return False
        fixed, pairs = self.regression.fixed.count + 1, self.pairs
        rows = sparse.csr_array((np.ones(len(pairs.left)), (pairs.weight, pairs.left)), (self.weights, len(self.table)))
        met = fixed + np.count_nonzero(rows @ (self.table[:, -self.K : -fixed] != 0), axis=1)
        return bool(met @ (met + 1) / 2 <= SPARSE_SHARE * cells)


@dataclass(frozen=True, eq=False)
class CrossProducts:
    rows: Rows
    start: Start
    axes: Axes

    @classmethod
    def of(cls, rows: Rows, start: Start) -> "CrossProducts":
        """On the plain axes, or if those lose digits, on axes that make rows and columns independent at the mode."""
        (origin, basis), (d, _, kinds) = start.fixed_axes, rows.R.shape
        trailing = rows.K - 1 - len(origin)
        origin, basis = np.pad(origin, (trailing, 0)), linalg.block_diag(np.eye(trailing), basis)
        offsets = [np.zeros((block.width * block.size, rows.K)) for block in rows.outer]
        plain = cls(rows, start, Axes(origin, basis, offsets, np.tile(np.eye(d), (kinds, 1, 1))))
        # A root that varies must find its block's columns as they are.
        if plain.loss < PLAIN_LOSS or rows.regression.varying_blocks:
            return plain
        rest = start.latent[-1]
        Q, R = np.linalg.qr(rest[:, 1:].T)
        offsets = [np.column_stack([u[:, 1 : rest.shape[1]] @ Q, -u[:, 0]]) for u in start.latent[rows.leads : -1]]
        return cls(rows, start, Axes(rest[:, 0], R.T, offsets, np.linalg.svd(plain._loadings).U.mT))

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
        """The rows, in terms of c."""
        rows, axes = self.rows, self.axes
        effects, X, y = np.split(rows.table, [rows.starts[-1], -1], axis=1)
        rebased = np.column_stack([X @ axes.basis, y[:, 0] - X @ axes.origin])
        for block, start, level, offset in zip(rows.outer, rows.starts, rows.levels, axes.offsets, strict=False):
            for a in range(block.width):
                rebased += effects[:, [start + a]] * offset[a * block.size + level]
        table = np.hstack([effects, rebased])
        by_level = table[: rows.lead_rows].reshape(len(rows.R), len(rows.kind), table.shape[1])
        by_level[:] = np.einsum("jab,bjc->ajc", axes.rotations[rows.kind], by_level)
        return table

    def _weights(self) -> tuple[Array, float]:
        """The weights at the mode, and the factor by which inverting each V magnifies rounding."""
        G, scales = self._loadings, self.start.scales
        # Inverting R factors loses half the digits that inverting the covariances would.
        stacked = np.concatenate([G.mT, np.broadcast_to(np.eye(G.shape[1]), G.shape)], axis=1)
        root = np.linalg.inv(r_factor(stacked))
        W = root @ root.mT
        others = list(zip(self.rows.regression.blocks, scales.factors, strict=True))[self.rows.leads :]
        priors = [np.linalg.inv(factor[0]) for block, factor in others if not block.varying]
        structure = self.rows.regression.structure
        own = structure.weights(scales.noise, 1)[0] if structure else W.transpose(1, 2, 0)
        weights = np.concatenate([own.ravel(), *((prior.T @ prior).ravel() for prior in priors)])
        return weights / scales.sigma[0] ** 2, float(((1 + (G * G).sum(axis=2)) * np.einsum("qaa->qa", W)).max())

    @cached_property
    def loss(self) -> float:
        """Roughly, the factor by which the program's sums magnify rounding: each diagonal entry times its variance."""
        rows, pairs, rest = self.rows, self.rows.pairs, self.start.latent[-1]
        weights, loss = self._weights()
        squares = weights[pairs.weight, None] * self.table[pairs.left] * self.table[pairs.right]
        squares = np.abs(squares) if rows.regression.structure else squares  # neighbours' products cancel
        variances = np.append((np.linalg.solve(self.axes.basis, rest[:, 1:]) ** 2).sum(axis=1), 1)
        losses = [loss, *(squares[:, -rows.K :].sum(axis=0) * variances)]
        for t, block in enumerate(rows.outer):
            own = (self.start.latent[t + rows.leads][:, rest.shape[1] :] ** 2).sum(axis=1).reshape(block.width, -1)
            sums = _summing(rows.levels[t][pairs.left] + 1, block.size + 1) @ squares[:, slice(*rows.starts[t : t + 2])]
            losses.append((sums[1:] * own.T).max())
        return float(np.max(losses))

    def products(self) -> tuple[Array, Index]:
        """For each pair of columns of [X, y] and each weight, the summed products; and each pair's row among them."""
        K, pairs = self.rows.K, self.rows.pairs
        left, right = self.table[pairs.left, -K:], self.table[pairs.right, -K:]
        summing, entry = _summing(pairs.weight, self.rows.weights), np.zeros((K, K), dtype=np.intp)
        entry[np.triu_indices(K)] = np.arange(K * (K + 1) // 2)
        return np.vstack([(summing @ (left[:, [k]] * right[:, k:])).T for k in range(K)]), np.maximum(entry, entry.T)

    def outer_products(self, t: int) -> tuple[Array, Index, Index]:
        """Those of an outer factor's columns with the later ones, by level and weight; the weights; the levels."""
        rows, first = self.rows, self.rows.starts[t]
        pairs = rows.pairs[np.flatnonzero(rows.levels[t][rows.pairs.left] >= 0)]
        cells, cell = np.unique(rows.levels[t][pairs.left] * rows.weights + pairs.weight, return_inverse=True)
        terms = self.table[pairs.right, first:, None] * self.table[pairs.left, None, first : rows.starts[t + 1]]
        return _summing(cell, len(cells)) @ terms.reshape(len(cell), -1), cells % rows.weights, cells // rows.weights
