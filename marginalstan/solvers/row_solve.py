"""Solves with the rows' covariance, which cross-validation and the association scan are made of.

Given the scales, and with every coefficient integrated out, the weighted rows are normal with some precision matrix P.
(A flat prior makes P singular.) Let r be the rows less their prior mean. Then row i, given all the others, has

    mean y_i - (P r)_i / P_ii    and    variance 1 / P_ii.

A solver need not form P. Let the noise have the precision Q / sigma², and let the fitted values have the posterior mean
f and covariance H. Woodbury's identity gives

    sigma² P = Q - Q H Q / sigma²    and    sigma² P r = Q (y - f).

`RowsFromCoefficients` does this for any solver. `kernel_rows` factors the n by n covariance instead.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.chunks import chunks
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.protocol import Conditional, LeftOut, RowProducts, Solver
from marginalstan.solvers.row_columns import RowColumns


def noise_precisions(regression: Regression, scales: Scales) -> Iterator[Any]:
    """The sparse Q at each node."""
    n = regression.n
    structure = regression.structure
    if structure is None:
        yield from [sparse.eye_array(n, format="csr")] * len(scales)
        return
    weights = structure.weights(scales.noise, len(scales))[0]
    for node in range(len(scales)):
        if node == 0 or structure.parameters:
            Q = structure.pairs.matrix(weights[:, node], n)
        yield Q


class RowsFromCoefficients:
    """Gives a solver the methods of `RowSolver`, from its posterior of the coefficients."""

    def left_out(self: Solver, columns: RowColumns, scales: Scales) -> Iterator[tuple[slice, LeftOut]]:
        regression = self.regression
        # A node has a root of H with a column for each dense column, and typically up to four for the leading blocks.
        for chunk in chunks(len(scales), regression.n * (regression.dense_columns + 4)):
            for batch, conditional in self.batches(scales[chunk], effects=True):
                nodes = slice(chunk.start + batch.start, chunk.start + batch.stop)
                parts = _coefficients(conditional, scales[nodes])
                yield nodes, _left_out(regression, columns, parts, scales[nodes])

    def row_products(self: Solver, columns: RowColumns, scales: Scales, R: Any) -> RowProducts:
        [(_, conditional)] = self.batches(scales, effects=True)
        [Q] = noise_precisions(self.regression, scales)
        QR = Q @ R
        noise_variance = scales.sigma[0] ** 2
        total = dense(R.T @ QR)
        loadings = [QR.T @ Z for Z in columns.by_part]
        explained = _covariance(loadings, _coefficients(conditional, scales)) / noise_variance
        return RowProducts((total - explained) / noise_variance, np.diag(total) / noise_variance)


def _coefficients(conditional: Conditional, scales: Scales) -> list[Effects]:
    """The coefficients' posterior at each node, with no mixing over sigma or over the nodes."""
    ones = np.ones(len(scales))
    return conditional.mixture(scales.sigma[:, None], ones[:, None], ones)


def _left_out(regression: Regression, columns: RowColumns, parts: list[Effects], scales: Scales) -> LeftOut:
    n = regression.n
    nodes = len(scales)

    # As (row, node, column): first f - y, and then a root of H. The first part has the most columns.
    fitted = np.zeros((n, nodes, parts[0].columns.shape[2]))
    fitted[:, :, 0] = -regression.weighted_y[:, None]
    for Z, part in zip(columns.by_part, parts, strict=True):
        count = part.columns.shape[2]
        values = part.columns[: Z.shape[1]].reshape(Z.shape[1], nodes * count)
        fitted[:, :, :count] += dense(Z @ values).reshape(n, nodes, count)

    noise_diagonal = np.ones((1, nodes))
    if regression.structure is not None:
        noise_diagonal = np.empty((n, nodes))
        for node, Q in enumerate(noise_precisions(regression, scales)):
            noise_diagonal[:, node] = Q.diagonal()
            fitted[:, node] = Q @ fitted[:, node]

    # The diagonal of Q H Q. A row meets one level of each leading block, as do the rows that Q joins it to. So the
    # columns that are local to a level can be summed here like any other.
    explained = np.einsum("ijk,ijk->ij", fitted[:, :, 1:], fitted[:, :, 1:])
    if parts[0].own is not None:
        explained += columns.first_part_squared @ parts[0].own
    leverage = explained / (noise_diagonal * scales.sigma**2)
    return LeftOut.of(-fitted[:, :, 0], 1 - leverage, noise_diagonal, scales.sigma)


def _covariance(loadings: list[Any], parts: list[Effects]) -> Array:
    """The posterior covariance, at one node, of the sum over the parts of loadings @ coefficients."""
    size = loadings[0].shape[0]
    count = parts[0].columns.shape[2]
    local_levels = max((int(index.max()) + 1 for _, index in parts[0].local), default=0)
    shared_root = np.zeros((size, count))
    local_roots: dict[int, Any] = {}
    for T, part in zip(loadings, parts, strict=True):
        root = part.columns[: T.shape[1], 0].copy()
        for place, index in part.local:
            # A local column stands for one independent column for each entry of the index.
            where = (np.arange(len(root)), np.resize(index, len(root)))
            for column in range(place.start, place.stop):
                spread = T @ sparse.csr_array((root[:, column], where), shape=(len(root), local_levels))
                local_roots[column] = local_roots[column] + spread if column in local_roots else spread
            root[:, place] = 0
        shared_root[:, : root.shape[1]] += T @ root
    roots = [shared_root[:, 1:], *local_roots.values()]  # column 0 is the mean
    if parts[0].own is not None:
        roots.append(loadings[0] @ sparse.diags_array(np.sqrt(parts[0].own[:, 0])))
    covariance = np.zeros((size, size))
    for root in roots:
        covariance += dense(root @ root.T)
    return covariance
