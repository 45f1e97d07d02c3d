"""The rows' fitted values from their own covariance V, for blocks that have many columns beside the rows."""

from collections.abc import Iterator

import numpy as np

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.rows import THREADED_ROWS
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.regression import Block, Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory


def _kernel(regression: Regression, block: Block) -> tuple[Array, Array]:
    """K and X. Rows i and j have the covariance K_ij X_i Σ X_jᵀ, where Σ is that of one level's effects."""
    design, n = regression.design, regression.n
    weight = np.ones((n, 1)) if design.root_weight is None else design.root_weight[:, None]
    if (grouping := design.groupings.get(block.position)) is None:
        W = Columns([design.latent_columns(block.position)], n).whole()
        return dense(W @ W.T), weight
    codes = grouping.codes
    K = codes[:, None] == codes if block.root is None else (block.root @ block.root.T)[np.ix_(codes, codes)]
    return K, grouping.X * weight


def fitted_by_rows(regression: Regression, scales: Scales) -> Iterator[tuple[slice, Array, Array, float]]:
    """A draw at a time: the residuals' means, and the fitted values' variances. The noise must be independent."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    n, fit, flat = regression.n, regression.least_squares, regression.fixed.flat
    require_memory((len(regression.blocks) + 3) * n**2, f"Leave-one-out for {n:,} rows", "Validate with predict().")
    kernels, fixed = (
        [_kernel(regression, block) for block in regression.blocks],
        regression.fixed_columns(weighted=True),
    )
    columns = np.column_stack([fixed, regression.weighted_y]) @ fit.basis
    prior = np.column_stack([np.eye(len(fit.root))[flat:], regression.fixed.prior_mean]) @ fit.basis

    def at(i: int) -> tuple[slice, Array, Array, float]:
        sigma, V = scales.sigma[i], np.eye(n)  # V is over sigma²
        for (K, X), factor in zip(kernels, scales.factors, strict=True):
            loadings = X @ factor[i]
            V += np.multiply(share := np.dot(loadings, loadings.T.copy()), K, out=share)
        L, failed = dpotrf(V.T, lower=True, overwrite_a=True)
        if failed:
            raise InputError("The noise is too small beside the effects for leave-one-out. Validate with predict().")
        whitener = dtrtri(L, lower=True, overwrite_c=True)[0]
        Q, R = np.linalg.qr(np.vstack([whitener @ columns, sigma * prior]))
        back = whitener.T @ Q[:n]
        left = np.einsum("ij,ij->j", whitener, whitener) - np.sum(back[:, :-1] ** 2, axis=1)
        return slice(i, i + 1), back[:, -1:] * R[-1, -1], sigma**2 * (1 - left[:, None]), 0.0

    return in_threads(at, range(len(scales)), wanted=n <= THREADED_ROWS)
