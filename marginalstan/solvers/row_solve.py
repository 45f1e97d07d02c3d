"""The solve with the rows' covariance, which cross-validation, the residuals and the association scan are made of.

Given the scales, and with every coefficient integrated out, the weighted rows are normal with some precision matrix P.
(A flat prior makes P singular.) Let r be the rows less their prior mean. A solver gives blocks of RᵀPR, and RᵀPr, for
the combinations R that `RowSets` describe.

It need not form P. Let the noise have the precision Q / sigma², and let the fitted values have the posterior mean f and
the covariance sigma² H. Woodbury's identity gives

    sigma² P = Q - Q H Q    and    sigma² P r = Q (y - f).

`RowsFromCoefficients` does this for any solver that gives the coefficients' posterior. `NodewiseSolver` starts from its
own factorisation in place of Q.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, dense, side_by_side
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.nesting import Grouping
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.protocol import KnownPart, RowProducts, Solver
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.solvers.row_sets import RowSets


class NoiseAtNodes:
    """Q at some nodes, as one sparse matrix whose rows are (row, node). It has a single node if Q does not vary."""

    def __init__(self, regression: Regression, scales: Scales) -> None:
        structure = regression.structure
        self.nodes = len(scales) if structure and structure.parameters else 1
        self.Q: Any = None  # which stands for the identity
        if structure is not None:
            pairs = structure.pairs
            weights, _ = structure.weights(scales.noise, self.nodes)
            values = weights[pairs.kind] * pairs.coefficient[:, None]
            first = pairs.first[:, None] * self.nodes + np.arange(self.nodes)
            second = pairs.second[:, None] * self.nodes + np.arange(self.nodes)
            self.Q = sparse.csr_array((values.ravel(), (first.ravel(), second.ravel())))

    def times(self, values: Array) -> Array:
        """Q times values that are (row, node, ...)."""
        return values if self.Q is None else (self.Q @ values.reshape(self.Q.shape[1], -1)).reshape(values.shape)

    def blocks(self, stacks: Sequence[RowSets]) -> list[Array]:
        """Those of RᵀQR for each stack, as (set, node, combination, combination)."""
        if self.Q is None:
            return [sets.gram[:, None] for sets in stacks]
        if self.nodes == 1 and [sets.count for sets in stacks] == [1]:  # as in a scan, whose R is too large to be dense
            return [dense(sets.weights @ self.Q @ sets.weights.T)[None, None] for sets in stacks]
        width = max(sets.size for sets in stacks)
        R = dense(sum(sets.by_row(width) for sets in stacks))[:, None]
        if all(sets.weights.nnz == sets.count for sets in stacks):  # single rows, so Q may join different sets
            QR = self.Q.diagonal().reshape(-1, self.nodes, 1) * R
        else:
            QR = self.times(np.repeat(R, self.nodes, axis=1))
        return [sets.combine(QR)[..., : sets.size] for sets in stacks]


@dataclass(frozen=True, eq=False)
class Root:
    """The n by n matrix F Fᵀ at some nodes. With a `grouping`, it is 0 between rows of different levels."""

    F: Array
    """(row, node, column)."""
    grouping: Grouping | None = None

    def blocks(self, sets: RowSets) -> Array:
        cut = sets if self.grouping is None else sets.split_by(self.grouping)
        root = cut.combine(self.F).reshape(sets.count, self.F.shape[1], sets.size, -1)
        return root @ root.mT

    def times(self, values: Array) -> Array:
        codes = np.zeros(len(values), dtype=np.intp) if self.grouping is None else self.grouping.codes
        by_level = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        sums = by_level @ (self.F * values[:, :, None]).reshape(len(codes), -1)
        return np.einsum("inc,inc->in", self.F, sums[codes].reshape(self.F.shape))


@dataclass(frozen=True, eq=False)
class _ScaledColumns:
    """Z diag(variances) Zᵀ, for dense columns Z that are the same at every node."""

    Z: Array
    variances: Array
    """(column, node)."""
    loadings: Callable[[RowSets], Array]
    """RᵀZ, as (set, combination, column)."""

    def blocks(self, sets: RowSets) -> Array:
        T = self.loadings(sets)
        if sets.size == 1:  # one product then serves all the nodes, which was eight times as quick for 1,000 rows
            return (T[:, 0] ** 2 @ self.variances)[:, :, None, None]
        return np.stack([(T * variances) @ T.mT for variances in self.variances.T], axis=1)

    def times(self, values: Array) -> Array:
        return self.Z @ (self.variances * (self.Z.T @ values))


def cells_a_node(regression: Regression, stacks: Sequence[RowSets], columns: int) -> int:
    """The numbers that one node holds, if its roots have so many columns."""
    structure = regression.structure
    of_noise = len(structure.pairs.first) if structure and structure.parameters else 0
    if structure:
        columns += max(sets.size for sets in stacks)
    return regression.n * columns + of_noise + sum(sets.weights.nnz + sets.count * sets.size**2 for sets in stacks)


class RowsFromCoefficients:
    """Gives a solver `row_products`, from its posterior of the coefficients."""

    def row_products(
        self: Solver, stacks: Sequence[RowSets], scales: Scales, known: KnownPart | None = None
    ) -> Iterator[tuple[Index, list[RowProducts]]]:
        regression = self.regression
        fitted = _FittedValues(regression)
        columns = regression.dense_columns + sum(block.width for block in regression.blocks[: regression.leading])
        for chunk in chunks(len(scales), cells_a_node(regression, stacks, columns)):
            for batch, conditional in self.batches(scales[chunk], effects=True):
                nodes = np.arange(chunk.start, chunk.stop)[batch]
                sigma = scales.sigma[nodes]
                ones = np.ones(len(nodes))
                parts = conditional.mixture(sigma[:, None], ones[:, None], ones)  # each node's own, with no mixing
                noise = NoiseAtNodes(regression, scales[nodes])
                explained = fitted.covariance(parts, noise)  # its terms sum to sigma² Q H Q

                fitted_mean = fitted.columns(parts, slice(0, 1))[:, :, 0]
                solved = noise.times(regression.weighted_y[:, None] - fitted_mean)
                if known is not None:
                    offset = known(nodes)
                    solved -= noise.times(offset) - sum(term.times(offset) for term in explained) / sigma**2

                products = []
                for sets, of_noise in zip(stacks, noise.blocks(stacks), strict=True):
                    blocks = of_noise - sum(term.blocks(sets) for term in explained) / sigma[:, None, None] ** 2
                    products.append(RowProducts(blocks, sets.combine(solved), of_noise))
                yield nodes, products


class _FittedValues:
    """The posterior of the weighted rows' fitted values, from the parts that `Conditional.mixture` gives."""

    def __init__(self, regression: Regression) -> None:
        self.leading = regression.blocks[: regression.leading]
        self.groupings = regression.design.groupings
        of_blocks = [RowColumns(regression).of_block(block) for block in regression.blocks]
        rest = side_by_side([*of_blocks[regression.leading :], regression.fixed_columns(weighted=True)])
        self.by_part = [*of_blocks[: regression.leading], rest]
        first = self.by_part[0]
        self.loadings = cache(lambda sets: dense(sets.weights @ first).reshape(sets.count, sets.size, -1))

    def columns(self, parts: list[Effects], place: slice) -> Array:
        """Some of the columns that hold the distribution, as (row, node, column). An outer part lacks the last ones."""
        nodes = parts[0].columns.shape[1]
        width = place.stop - place.start
        total = np.zeros((self.by_part[0].shape[0], nodes * width))
        for Z, part in zip(self.by_part, parts, strict=True):
            if part.columns.shape[2] >= place.stop:
                total += Z @ part.columns[: Z.shape[1], :, place].reshape(Z.shape[1], nodes * width)
        return total.reshape(len(total), nodes, width)

    def covariance(self, parts: list[Effects], noise: NoiseAtNodes) -> list[Root | _ScaledColumns]:
        """The terms of the covariance of Q times the fitted values. Q joins rows only within a leading level."""
        shared = self.columns(parts, slice(1, parts[-1].columns.shape[2]))
        terms: list[Root | _ScaledColumns] = [Root(noise.times(shared))]
        for block, (place, _) in zip(reversed(self.leading), parts[0].local, strict=False):
            terms.append(Root(noise.times(self.columns(parts, place)), self.groupings[block.position]))
        if (variances := parts[0].own) is not None:  # which happens only where Q is the identity
            Z = self.by_part[0]
            if self.leading[0].rotation is None:
                terms.append(Root((Z @ np.sqrt(variances))[:, :, None], self.groupings[self.leading[0].position]))
            else:
                terms.append(_ScaledColumns(Z, variances, self.loadings))
        return terms
