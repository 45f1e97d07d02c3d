"""All that the results assume of the noise: each row's sd, and the correlation that a structure gives the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import chunks
from marginalstan.spec.noise import Noise
from marginalstan.spec.parameters import fixed_values
from marginalstan.spec.residuals import Correlation, Residual
from marginalstan.spec.sigma import Sigma

Draws = Callable[[str], Array]
"""A variable's draws as (chain, draw, ...), by its name."""


@dataclass(frozen=True, eq=False)
class RowNoise:
    """The noise of some rows under each draw, chain after chain. An axis along which nothing varies has length 1."""

    sigma: Array
    """One for each draw."""
    unit: Array
    """By row: its sd when sigma is 1 and b_sigma is 0."""
    spread: Sigma | None
    b_sigma: Array
    correlation: Correlation | None
    parameter: Array
    """The correlation's parameters, as (draw, element)."""

    def sd(self, rows: slice | Index = slice(None), draws: slice | Index = slice(None)) -> Array:
        """The noise sds, as (row, draw). `rows` may have more axes."""
        unit = self.unit if len(self.unit) == 1 else self.unit[rows]
        sd = unit[..., None] * (self.sigma if len(self.sigma) == 1 else self.sigma[draws])
        return sd if self.spread is None else sd * np.exp(self.spread.X.values[rows] @ self.b_sigma[draws].T)

    def parameters(self, draws: Index) -> Array:
        return self.parameter[draws % len(self.parameter)]

    def log_density(self, residuals: Array) -> Array:
        """The log density of each row's residual under each draw, given the other rows'."""
        sd = self.sd()
        z = residuals / sd
        if self.correlation is not None:
            z, precision = self._given_the_others(self.correlation, z)
            sd = sd / np.sqrt(precision)
        return -(z**2 + np.log(2 * np.pi)) / 2 - np.log(sd)

    def _given_the_others(self, correlation: Correlation, z: Array) -> tuple[Array, Array]:
        """With Q = C⁻¹, row i lies (Q z)_i / Q_ii from its conditional mean, and has the precision Q_ii."""
        pairs = correlation.pairs
        count = len(pairs.first)
        on_diagonal = pairs.first == pairs.second
        sum_by_row = sparse.csr_array((pairs.coefficient, (pairs.first, np.arange(count))), shape=(len(z), count))
        Qz = np.empty(z.shape)
        precision = np.empty(z.shape)
        draws = np.arange(z.shape[1])
        for some in chunks(len(draws), count):
            weights = correlation.weights(self.parameters(draws[some]))[0][pairs.kind]
            Qz[:, some] = sum_by_row @ (weights * z[pairs.second, some])
            precision[:, some] = sum_by_row @ (weights * on_diagonal[:, None])
        return Qz / np.sqrt(precision), precision

    def mean_variance(self) -> Array:
        """For each draw, the noise variance averaged over the rows."""
        if self.spread is None:
            return np.mean(self.unit**2) * self.sigma**2
        strata, X = self.spread.strata
        shares = np.bincount(strata, np.broadcast_to(self.unit**2, len(strata))) / len(strata)
        factors = [np.exp(2 * self.b_sigma[some] @ X.T) @ shares for some in chunks(len(self.b_sigma), len(X))]
        return np.concatenate(factors) * self.sigma**2

    def draw(self, rng: np.random.Generator, rows: int, draws: int) -> Array:
        if self.correlation is None:
            return self.sd() * rng.standard_normal((rows, draws))
        return self.sd() * self.correlation.draw(rng, self.parameters(np.arange(draws)))

    def whitened(self, values: Array, draws: Index) -> tuple[Array, Array]:
        """N^(-1/2) values and each row's share of log det N, for the noise's covariance N. All are (row, draw)."""
        sd = np.broadcast_to(self.sd(draws=draws), values.shape)
        if self.correlation is None:
            return values / sd, 2 * np.log(sd)
        white, log_det = self.correlation.whitened((values / sd).T[:, :, None], self.parameters(draws))
        return white[:, :, 0].T, 2 * np.log(sd) + log_det.T


def _parameter(model: Noise, draws: Draws, part: Residual | None) -> Array:
    """The part's parameters side by side, as (draw, element). There is one draw if none is learned."""
    if model.structure is None or part is None or not part.value_names:
        return np.empty((1, 0))
    values = fixed_values(model.structure.priors, 1)
    for name in (name for name in part.value_names if name not in values):
        drawn = draws(name)
        values[name] = drawn.reshape(drawn.shape[0] * drawn.shape[1], -1)
    own = [values[name] for name in part.value_names]
    total = max(map(len, own))
    return np.hstack([np.broadcast_to(one, (total, one.shape[1])) for one in own])


def row_noise(model: Noise, draws: Draws, rows: Noise | None = None) -> RowNoise:
    """`rows` has the weights, se and structure of new rows. Without it, the rows are the fitted ones."""
    rows = rows or model
    spread = rows.structure.sigma if rows.structure else None
    correlation = rows.structure.correlation if rows.structure else None
    b_sigma = _parameter(model, draws, spread)
    parameter = _parameter(model, draws, correlation)
    if rows.se is not None:
        return RowNoise(np.ones(1), rows.se, None, b_sigma, correlation, parameter)
    if model.se is not None:
        raise InputError(
            "The model has known standard errors, so the new rows need theirs. Pass se=, or noise=False to predict."
        )
    if model.weights is not None and rows.weights is None:
        warn("The model has weights but the new rows have none, so their noise is that of weight 1. Pass weights=.")
    sigma = draws("sigma").ravel() if model.learns_sigma else np.array([model.sigma], dtype=float)
    unit = np.ones(1) if rows.weights is None else rows.weights**-0.5
    return RowNoise(sigma, unit, spread, b_sigma, correlation, parameter)
