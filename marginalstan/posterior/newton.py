"""The climb to a mode."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from marginalstan.linalg.arrays import Array

THIN = 0.1
"""A mode is a thin ridge if some axis has this share of its sd left once the others are known."""

SHORTEST = 1e-10
"""Rounding looks like curvature to a short step, which would then shrink without end."""


@dataclass(frozen=True, eq=False)
class Mode:
    x: Array
    log_density: float
    precision: Array
    sigma: float = 1.0
    """Its mean there."""

    @property
    def log_mass(self) -> float:
        return self.log_density - float(np.linalg.slogdet(self.precision)[1]) / 2


def climb(density: Callable[[Array], tuple[Array, Array]], x: Array, rotate: bool) -> Mode:
    """Newton's method with finite differences, inside a trust region. `density` gives its log, and sigma."""
    d = len(x)
    pairs = np.array(list(combinations(range(d), 2)), dtype=int).reshape(-1, 2)
    stencil = np.vstack([np.zeros(d), np.eye(d), -np.eye(d), np.eye(d)[pairs].sum(axis=1)])
    order = np.lexsort(stencil.T[::-1])
    steps, radius, best, move = 0.01 * np.eye(d), 2.0, Mode(x, -np.inf, np.eye(d)), np.zeros(d)
    for _ in range(200):
        f = np.empty(len(stencil))
        f[order], sigma = density(best.x + move + stencil[order] @ steps)
        if not (np.isfinite(f).all() and f[0] >= best.log_density - 1e-6):
            move, radius = move / 4, np.abs(move).max() / 2
            if radius < 1e-9:
                break
            continue
        above, below = f[1 : d + 1] - f[0], f[d + 1 : 2 * d + 1] - f[0]
        curvature, per_step = -np.diag(above + below), np.linalg.inv(steps)
        curvature[*pairs.T] = curvature[*pairs.T[::-1]] = above[pairs].sum(axis=1) + f[0] - f[2 * d + 1 :]
        values, vectors = np.linalg.eigh(per_step @ curvature @ per_step.T)
        gradient, values = per_step @ (above - below) / 2, np.maximum(np.abs(values), 1e-3)
        best = Mode(best.x + move, float(f[0]), (vectors * values) @ vectors.T, float(sigma[order.argmin()]))
        # Steps along the axes share the solver's work, but on a thin ridge they would all cross it.
        unit = np.diag(best.precision) ** -0.5
        thin = (THIN * np.sqrt(vectors**2 @ (1 / values)) > unit).any() and rotate
        coarse = thin and np.einsum("ij,jk,ik->i", steps, best.precision, steps).max() > 0.01
        steps = (
            (vectors * np.clip(0.02 / np.sqrt(values), SHORTEST, 0.01)).T
            if thin
            else np.diag(np.clip(0.1 * unit, SHORTEST, 0.01))
        )
        move = vectors @ (vectors.T @ gradient / values)
        if move @ gradient < 0.02 and not coarse:
            break
        longest = np.abs(move).max()
        # On the wall of a density such as exp(-s²), Newton's steps are all of length one half.
        move *= radius / longest if longest > radius or (move @ gradient > 1e3 and longest > 0.4) else 1
        radius = min(2 * radius, 16)
    return best
