"""The fixed columns. Their priors do not scale with sigma, so one small SVD makes each value of sigma O(p)."""

import math

import numpy as np

from marginalstan.linalg.arrays import Array, Index, solve_upper
from marginalstan.precompute.regression import Regression
from marginalstan.solvers.mixtures import fewer


class FixedStage:
    """Arrays of sigma are (node, value)."""

    def __init__(self, regression: Regression, T: Array, log_det: Array) -> None:
        flat, p = regression.fixed.flat, regression.fixed.count
        self.flat_rows = T[:, :flat]
        normal = T[:, flat:p, flat:p]
        if p - flat > 1:
            U, self.values, Vt = np.linalg.svd(normal)
        else:
            U, self.values, Vt = np.ones_like(normal), np.einsum("bii->bi", normal), np.ones_like(normal)
        self.V, self.prior_mean = Vt.mT, Vt @ regression.fixed.prior_mean
        self.u = np.einsum("bij,bi->bj", U, T[:, flat:p, p])
        self.surprise = (self.u - self.values * self.prior_mean) ** 2
        self.rss, self.dof = T[:, p, p] ** 2, regression.n - p
        log_det = log_det + np.log(np.einsum("bii->bi", T[:, :flat, :flat]) ** 2).sum(axis=1)
        self.constant = (regression.log_weight - log_det - (regression.n - flat) * math.log(2 * math.pi)) / 2

    def log_likelihood(self, log_sigma: Array, nodes: slice | Index = slice(None)) -> Array:
        """log p(y | scales), with every coefficient integrated out."""
        variance = np.exp(2 * log_sigma)
        twice = self.rss[nodes, None] / variance + (2 * self.dof) * log_sigma
        for value, surprise in zip(self.values[nodes].T, self.surprise[nodes].T, strict=True):
            v = variance + value[:, None] ** 2
            twice += np.log(v) + surprise[:, None] / v
        return self.constant[nodes, None] - twice / 2

    def columns(self, sigma: Array, share: Array, rng: np.random.Generator | None) -> Array:
        """The fixed coefficients followed by -1, mixed over sigma with the given shares, or drawn at one sigma."""
        nodes, flat, normal = len(sigma), self.flat_rows.shape[1], self.values.shape[1]
        variance, values = (sigma**2)[:, None], self.values[..., None]
        own = variance / (variance + values**2)
        means = own * (values * self.u[..., None] / variance + self.prior_mean[..., None])
        mean, sd = means @ share[..., None], np.sqrt(own @ share[..., None])
        if rng is None:
            spread = [(means - mean) * np.sqrt(share)[:, None]] if sigma.shape[1] > 1 and normal else []
            z = np.concatenate([mean, *spread, sd * np.eye(normal)], axis=2)
        else:
            z = mean + sd * rng.standard_normal(sd.shape)
        x = np.concatenate([self.V @ z, np.zeros((nodes, 1, z.shape[2]))], axis=1)
        x[:, -1, 0] = -1
        x = fewer(x)
        if not flat:
            return x
        right, sd = -self.flat_rows[:, :, flat:] @ x, np.sqrt(variance @ share[..., None])
        if rng is None:
            right, x = np.concatenate([right, sd * np.eye(flat)], axis=2), np.pad(x, ((0, 0), (0, 0), (0, flat)))
        else:
            right += sd * rng.standard_normal(right.shape)
        return np.concatenate([solve_upper(self.flat_rows[:, :, :flat], right), x], axis=1)
