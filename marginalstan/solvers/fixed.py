"""The last stage, which integrates out the fixed columns.

Their priors do not scale with sigma, so sigma cannot be factored out as it is for the blocks. Instead the columns with
normal priors get one small SVD, U diag(λ) Vᵀ, after which each value of sigma costs O(p).
"""

import copy
import math

import numpy as np

from marginalstan.linalg.arrays import Array, Index, solve_upper
from marginalstan.linalg.chunks import chunks
from marginalstan.precompute.regression import Regression
from marginalstan.solvers.mixtures import fewer

# In `benchmarks.constants`, halving or doubling this added under a third to the time, and moved no mean beyond Monte
# Carlo error.
COLUMN_CELLS = 2**14
"""Columns are taken together while their temporary arrays stay this small, and so in the cache."""


class FixedStage:
    """Arrays of sigma are (node, value)."""

    def __init__(self, regression: Regression, T: Array, log_det: Array) -> None:
        """T is the R factor, as (node, row, column), of the flat-prior columns, the normal-prior ones and the outcome.

        `log_det` is the log determinant, by node, that the earlier stages gave.
        """
        flat = regression.fixed.flat
        p = regression.fixed.count
        self.flat_rows = T[:, :flat]
        normal = T[:, flat:p, flat:p]
        if p - flat > 1:
            try:
                U, self.values, Vt = np.linalg.svd(normal)
            except np.linalg.LinAlgError:
                # A node far out in a tail has overflowed, and NumPy then rejects the whole batch. It gets no density.
                is_finite = np.asarray(np.isfinite(normal).all(axis=(1, 2)))
                log_det = np.where(is_finite, log_det, np.inf)
                U, self.values, Vt = np.linalg.svd(np.where(is_finite[:, None, None], normal, 0))
        else:  # a matrix with at most one entry is already diagonal
            U = np.ones_like(normal)
            Vt = U
            self.values = np.einsum("bii->bi", normal)
        self.V = Vt.mT

        # Along V the prior is N(prior_mean, I), so along U the outcome u_i is N(λ_i prior_mean_i, sigma² + λ_i²).
        self.prior_mean = Vt @ regression.fixed.prior_mean
        self.u = np.einsum("bij,bi->bj", U, T[:, flat:p, p])
        self.surprise = (self.u - self.values * self.prior_mean) ** 2
        """The squared distance of each u_i from its prior prediction."""
        self.rss = T[:, p, p] ** 2
        self.dof = regression.n - p

        flat_pivots = np.einsum("bii->bi", T[:, :flat, :flat])
        log_det = log_det + np.log(flat_pivots**2).sum(axis=1)
        self.constant = (regression.log_weight - log_det - (regression.n - flat) * math.log(2 * math.pi)) / 2

    def at(self, nodes: Index) -> "FixedStage":
        """The same at these of its nodes, which may repeat."""
        other = copy.copy(self)
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                setattr(other, name, values[nodes])
        return other

    def log_likelihood(self, log_sigma: Array, nodes: slice | Index = slice(None)) -> Array:
        """log p(y | scales), with every coefficient integrated out."""
        variance = np.exp(2 * log_sigma)
        deviance = self.rss[nodes, None] / variance + (2 * self.dof) * log_sigma
        values = self.values[nodes].T[:, :, None]
        squared_errors = self.surprise[nodes].T[:, :, None]
        for some in chunks(len(values), deviance.size, COLUMN_CELLS):
            u_variance = variance + values[some] ** 2
            terms = np.log(u_variance) + squared_errors[some] / u_variance
            deviance += terms.sum(axis=0) if len(terms) > 1 else terms[0]
        return self.constant[nodes, None] - deviance / 2

    def columns(self, sigma: Array, share: Array, rng: np.random.Generator | None) -> Array:
        """The fixed coefficients followed by -1, as (node, coefficient, column).

        They are mixed over sigma with the given shares or, if there is an `rng`, drawn at one sigma a node.
        """
        variance = (sigma**2)[:, None]
        z = self._along_singular_vectors(variance, share, rng)
        x = np.concatenate([self.V @ z, np.zeros((len(sigma), 1, z.shape[2]))], axis=1)
        x[:, -1, 0] = -1
        x = fewer(x)

        flat = self.flat_rows.shape[1]
        if not flat:
            return x
        # If the flat rows are [A, B], their coefficients are A⁻¹ (sigma ξ - B x), for standard normal ξ.
        right = -self.flat_rows[:, :, flat:] @ x
        sd = np.sqrt(variance @ share[..., None])
        if rng is None:
            right = np.concatenate([right, sd * np.eye(flat)], axis=2)
            x = np.pad(x, ((0, 0), (0, 0), (0, flat)))
        else:
            right += sd * rng.standard_normal(right.shape)
        return np.concatenate([solve_upper(self.flat_rows[:, :, :flat], right), x], axis=1)

    def _along_singular_vectors(self, variance: Array, share: Array, rng: np.random.Generator | None) -> Array:
        """Vᵀ times the coefficients with normal priors. `variance` is sigma², as (node, 1, value)."""
        # Given sigma they are independent, with variance v = sigma² / (sigma² + λ²) and mean v (λ u / sigma² + prior).
        values = self.values[..., None]
        variances = variance / (variance + values**2)
        means = variances * (values * self.u[..., None] / variance + self.prior_mean[..., None])
        mean = means @ share[..., None]
        sd = np.sqrt(variances @ share[..., None])
        if rng is not None:
            return mean + sd * rng.standard_normal(sd.shape)

        # By the law of total covariance, the spread of the means over sigma is part of the root.
        _, count, sigmas = means.shape
        between = [(means - mean) * np.sqrt(share)[:, None]] if sigmas > 1 and count else []
        return np.concatenate([mean, *between, sd * np.eye(count)], axis=2)
