"""Changes of variables for a posterior that lies along a thin ridge, as when a varying slope's column is far from 0.

A d × d covariance has d (d + 1) / 2 plain axes. The first d are the log sds. The others are the inverse hyperbolic
tangents of the partial correlations, row by row through the lower triangle.
"""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.axes import Axes

Shear = Axes
"""A change of variables in its role of straightening a ridge."""


def factor_of(axes: Array, d: int) -> Array:
    """The Cholesky factor of a d × d covariance, from its plain axes."""
    L = np.exp(axes[:, :d, None]) * np.eye(d)
    rows, columns = np.tril_indices(d, -1)
    # The diagonal holds the length that a row has left. Each entry takes the share tanh of it, and leaves 1 / cosh.
    for value, row, column in zip(axes[:, d:].T, rows, columns, strict=True):
        L[:, row, column] = L[:, row, row] * np.tanh(value)
        L[:, row, row] /= np.cosh(value)
    return L


def axes_of(L: Array) -> Array:
    """The plain axes of a covariance, from its Cholesky factor. This is the inverse of `factor_of`."""
    # lengths[:, a, b] is the length of row a from column b onward.
    lengths = np.sqrt(np.cumsum(L[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
    rows, columns = np.tril_indices(L.shape[1], -1)
    log_sds = np.log(lengths[:, :, 0])
    correlation_axes = np.arcsinh(L[:, rows, columns] / lengths[:, rows, columns + 1])
    return np.hstack([log_sds, correlation_axes])


def log_volume(axes: Array, d: int) -> Array:
    """The log Jacobian determinant of the map from the plain axes to the covariance's distinct entries."""
    # log |J| = d log 2 + (d + 1) Σ log sd − Σ (d − column) log cosh(the axis of a partial correlation)
    log_sds = axes[:, :d]
    correlation_axes = axes[:, d:]
    log_cosh = np.logaddexp(correlation_axes, -correlation_axes) - np.log(2)
    columns = np.tril_indices(d, -1)[1]
    return d * np.log(2) + (d + 1) * log_sds.sum(axis=1) - log_cosh @ (d - columns)


@dataclass(frozen=True, eq=False)
class EffectShear:
    """The axes of the covariance of e, where a block's own effects are T e for a unit lower triangular T.

    With strongly correlated effects, the posterior is a thin, curved sheet on the plain axes. T is chosen to make e
    independent at the mode, much as centring a slope's column would.
    """

    place: slice
    """Where the block's axes are among all the axes."""
    T: Array

    def to_plain(self, x: Array) -> tuple[Array, Array]:
        return self._multiplied(self.T, x)

    def from_plain(self, x: Array) -> tuple[Array, Array]:
        return self._multiplied(np.tril(np.linalg.inv(self.T)), x)

    def _multiplied(self, T: Array, x: Array) -> tuple[Array, Array]:
        # Σ → T Σ Tᵀ keeps volumes, since |T| = 1. So only the maps between axes and covariances enter the Jacobian.
        d = len(T)
        moved = x.copy()
        moved[:, self.place] = axes_of(T @ factor_of(x[:, self.place], d))
        return moved, log_volume(x[:, self.place], d) - log_volume(moved[:, self.place], d)


@dataclass(frozen=True, eq=False)
class LinearShear:
    """Replaces one axis by its residual from a regression on others, such as log sigma on uncentred `b_sigma`.

    Without it, `sigma(x)` with x near 20 took quadrature 20 times the nodes, and missed its tolerance.
    """

    axis: int
    slopes: Array
    """The regression's coefficient for each axis. That of `axis` itself is 0, so the Jacobian determinant is 1."""

    def to_plain(self, x: Array) -> tuple[Array, Array]:
        moved = x.copy()
        moved[:, self.axis] += x @ self.slopes
        return moved, np.zeros(len(x))

    def from_plain(self, x: Array) -> tuple[Array, Array]:
        moved = x.copy()
        moved[:, self.axis] -= x @ self.slopes
        return moved, np.zeros(len(x))


def apply_all(shears: tuple[Axes, ...], x: Array, back: bool = False) -> tuple[Array, Array]:
    """Map to the plain axes, or from them if `back`. The shears must move different axes, so their order is free."""
    log_jacobian = np.zeros(len(x))
    for shear in shears:
        x, own = shear.from_plain(x) if back else shear.to_plain(x)
        log_jacobian += own
    return x, log_jacobian
