"""Other axes for a posterior that lies along a thin ridge, as when a varying slope's column is far from 0."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marginalstan.linalg.arrays import Array


def factor_of(axes: Array, d: int) -> Array:
    """From a block's d log scales and its correlations' axes to the Cholesky factor of its covariance."""
    L = np.exp(axes[:, :d, None]) * np.eye(d)
    for value, a, b in zip(axes[:, d:].T, *np.tril_indices(d, -1), strict=True):
        L[:, a, b] = L[:, a, a] * np.tanh(value)
        L[:, a, a] /= np.cosh(value)
    return L


def axes_of(L: Array) -> Array:
    lengths = np.sqrt(np.cumsum(L[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
    a, b = np.tril_indices(L.shape[1], -1)
    return np.hstack([np.log(lengths[:, :, 0]), np.arcsinh(L[:, a, b] / lengths[:, a, b + 1])])


def log_volume(axes: Array, d: int) -> Array:
    """Of the map from the axes to the covariance."""
    log_cosh = np.logaddexp(axes[:, d:], -axes[:, d:]) - np.log(2)
    return d * np.log(2) + (d + 1) * axes[:, :d].sum(axis=1) - log_cosh @ (d - np.tril_indices(d, -1)[1])


class Shear(Protocol):
    def apply(self, x: Array, back: bool = False) -> tuple[Array, Array]:
        """To the plain axes, or back, with the log of the Jacobian's determinant."""


@dataclass(frozen=True, eq=False)
class EffectShear:
    """The axes of effects e, where the block's own effects are T e for a unit lower triangular T.

    On the plain axes such a posterior is a thin, curved sheet. `place` holds the block's axes.
    """

    place: slice
    T: Array

    def apply(self, x: Array, back: bool = False) -> tuple[Array, Array]:
        d, moved = len(self.T), x.copy()
        T = np.tril(np.linalg.inv(self.T)) if back else self.T
        moved[:, self.place] = axes_of(T @ factor_of(x[:, self.place], d))
        return moved, log_volume(x[:, self.place], d) - log_volume(moved[:, self.place], d)


@dataclass(frozen=True, eq=False)
class LinearShear:
    """One axis less its regression on others, such as log sigma on the coefficients of uncentred columns."""

    axis: int
    slopes: Array

    def apply(self, x: Array, back: bool = False) -> tuple[Array, Array]:
        moved = x.copy()
        moved[:, self.axis] += x @ self.slopes * (-1 if back else 1)
        return moved, np.zeros(len(x))


def apply_all(shears: tuple[Shear, ...], x: Array, back: bool = False) -> tuple[Array, Array]:
    log_jacobian = np.zeros(len(x))
    for shear in shears:
        x, own = shear.apply(x, back)
        log_jacobian += own
    return x, log_jacobian
