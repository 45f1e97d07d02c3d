"""All that the results assume of the noise: rows are independent, each with sd sigma / √weight, or its se."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array, Index
from marginalstan.spec.noise import Noise

Draws = Callable[[str], Array]
"""A variable's draws as (chain, draw, ...), by its name."""


@dataclass(frozen=True, eq=False)
class RowNoise:
    """The noise of some rows under each draw, chain after chain. An axis along which nothing varies has length 1."""

    sigma: Array
    """By draw."""
    unit: Array
    """By row: its sd when sigma is 1."""

    def sd(self) -> Array:
        """(row, draw)."""
        return self.unit[:, None] * self.sigma

    def of(self, rows: slice) -> "RowNoise":
        return self if len(self.unit) == 1 else RowNoise(self.sigma, self.unit[rows])

    def log_density(self, residuals: Array) -> Array:
        """Of each row's residual under each draw."""
        sd = self.sd()
        return -((residuals / sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(sd)

    def mean_variance(self) -> Array:
        """Over the rows, by draw."""
        return np.mean(self.unit**2) * self.sigma**2

    def draw(self, rng: np.random.Generator, rows: int, draws: int) -> Array:
        return self.sd() * rng.standard_normal((rows, draws))

    def whitened(self, values: Array, rows: Index, draws: Index) -> tuple[Array, Array]:
        """N^(-1/2) values and log det N, where N is a group's noise covariance. Groups are independent of each other.

        `rows` is (group, row), and `values` is (draw, group, row, column). The determinant is (draw, group).
        """
        sd = self.sigma[draws % len(self.sigma), None, None] * self.unit[rows % len(self.unit)]
        return values / sd[..., None], 2 * np.log(sd).sum(axis=2)


def row_noise(model: Noise, draws: Draws, rows: Noise | None = None) -> RowNoise:
    """`rows` has the weights or se of new rows. Without it, the rows are the fitted ones."""
    if model.structure is not None:
        raise InputError("This needs independent residuals, and those of this model have a structure.")
    rows = rows or model
    if rows.se is not None:
        return RowNoise(np.ones(1), rows.se)
    if model.se is not None:
        raise InputError(
            "The model has known standard errors, so the new rows need theirs. Pass se=, or noise=False to predict."
        )
    if model.weights is not None and rows.weights is None:
        warn("The model has weights but the new rows have none, so their noise is that of weight 1. Pass weights=.")
    sigma = draws("sigma").ravel() if model.learns_sigma else np.array([model.sigma], dtype=float)
    return RowNoise(sigma, np.ones(1) if rows.weights is None else rows.weights**-0.5)
