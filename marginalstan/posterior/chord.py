"""Axes for variances that the data identify only in combination, as with a varying slope and two waves.

The likelihood is then constant along a line in the space of variances and covariances, which is a thin, curved ridge
on the plain axes. Here the last axis is the logit of the place on that line's chord through the valid variances, and
the others are linear in the variances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.stacked import inverse_root, triangle_index
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.shear import axes_of, factor_of, log_volume
from marginalstan.posterior.space import Space

THIN = 0.1
"""Of the least eigenvalue of the precision, scaled to a unit diagonal."""
INVOLVED = 0.03
"""A covariance takes part if it moves by this share of the most that any does."""


def _width(axes: Index | Array) -> int:
    return int(np.sqrt(2 * axes.shape[-1]))


def _entries(x: Array, cones: list[Index]) -> tuple[Array, Array]:
    """The upper triangles of the covariances, side by side, and the log of the Jacobian's determinant."""
    factors = [factor_of(x[:, axes], _width(axes)) for axes in cones]
    entries = np.hstack([(L @ L.mT)[:, *np.triu_indices(L.shape[1])] for L in factors])
    return entries, np.sum([log_volume(x[:, axes], _width(axes)) for axes in cones], axis=0)


def _real_eigenvalues(matrices: Array) -> Array:
    """In order. LAPACK is slow on the smallest sizes, which are the usual ones."""
    if matrices.shape[1] != 2:
        return matrices[:, 0] if matrices.shape[1] == 1 else np.sort(np.linalg.eigvals(matrices).real, axis=1)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    larger = (a + d) / 2 + np.copysign(np.sqrt(np.maximum((a - d) ** 2 / 4 + b * c, 0)), a + d)
    return np.sort(np.column_stack([larger, (a * d - b * c) / larger]), axis=1)


@dataclass(frozen=True, eq=False)
class Chord:
    cones: list[Index]
    """The axes of each covariance, a lone variance among them."""
    center: Array
    basis: Array
    """Its last column is the line's direction."""

    @classmethod
    def through(cls, space: Space, mode: Mode) -> "Chord | None":
        """Along the direction that the mode knows least, if that trades some variances against others."""
        full = {i: np.arange(place.start, place.stop) for i, place in space.full_covariances.items()}
        lone = [
            np.array([j])
            for j, axis in enumerate(space.axes)
            if axis.prior and not axis.bounds and not (axis.block >= 0 and space.regression.blocks[axis.block].eta)
        ]
        covariance = np.linalg.inv(mode.precision)
        unit = np.diag(mode.precision) ** -0.5
        values, vectors = np.linalg.eigh(mode.precision * np.outer(unit, unit))
        tangent, moves = vectors[:, 0] * unit, np.abs(vectors[:, 0])
        cones = [axes for axes in [*full.values(), *lone] if moves[axes].max() > INVOLVED * moves.max()]
        if len(cones) < 2 or values[0] > THIN:
            return None
        own = np.concatenate(cones)
        steps = 1e-5 * np.eye(len(mode.x))[own]
        slopes = (_entries(mode.x + steps, cones)[0] - _entries(mode.x - steps, cones)[0]).T / 2e-5
        root = np.linalg.cholesky(covariance[np.ix_(own, own)])
        across = np.linalg.qr(np.linalg.solve(root, tangent[own])[:, None], mode="complete")[0][:, 1:]
        # A tenth of these axes' unit is one sd, as for the log of a scale that is well known.
        chord = cls(
            cones, _entries(mode.x[None], cones)[0][0], slopes @ np.column_stack([10 * root @ across, tangent[own]])
        )
        return chord if np.isfinite(chord._ends(chord.center[None])).all() else None

    def _matrices(self, entries: Array) -> list[Array]:
        ends = np.cumsum([len(axes) for axes in self.cones])
        return [entries[:, end - len(a) + triangle_index(_width(a))] for a, end in zip(self.cones, ends, strict=True)]

    def _ends(self, base: Array) -> tuple[Array, Array]:
        """The t between which base + t direction is valid. They are adjacent roots of each determinant."""
        low, high = np.full(len(base), -np.inf), np.full(len(base), np.inf)
        for matrix, (direction,) in zip(self._matrices(base), self._matrices(self.basis[None, :, -1]), strict=True):
            pencil = np.nan_to_num(-np.linalg.pinv(direction, rcond=0) @ matrix).clip(-1e150, 1e150)
            roots = _real_eigenvalues(pencil)
            rising = np.count_nonzero(np.linalg.eigvalsh(direction) > 0)
            low = np.maximum(low, roots[:, rising - 1]) if rising else low
            high = np.minimum(high, roots[:, rising]) if rising < len(direction) else high
        return low, high

    def apply(self, x: Array, back: bool = False) -> tuple[Array, Array]:
        """As a shear does. Where the line misses the valid variances, the result is NaN."""
        own, moved = np.concatenate(self.cones), x.copy()
        if back:
            entries, volume = _entries(x, self.cones)
            linear = (entries - self.center) @ np.linalg.inv(self.basis).T
            low, high = self._ends(self.center + linear[:, :-1] @ self.basis[:, :-1].T)
            below, above = np.log(linear[:, -1] - low), np.log(high - linear[:, -1])
            moved[:, own] = np.column_stack([linear[:, :-1], below - above])
            return moved, volume - np.linalg.slogdet(self.basis)[1] - below - above + np.log(high - low)
        base = self.center + x[:, own[:-1]] @ self.basis[:, :-1].T
        low, high = self._ends(base)
        entries = base + np.outer(low + (high - low) * expit(x[:, own[-1]]), self.basis[:, -1])
        for axes, matrix in zip(self.cones, self._matrices(entries), strict=True):
            moved[:, axes] = axes_of(matrix @ inverse_root(matrix.transpose(1, 2, 0))[0].transpose(2, 1, 0))
        return moved, -self.apply(moved, back=True)[1]
