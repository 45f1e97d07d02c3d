"""A step for two blocks whose columns overlap, such as two kernels: hold their sum, and draw how they split it.

When the noise is small, either block pins the other down, and their own steps barely move them. But the directions in
which they can trade make both priors diagonal at once. With z a block's latent values and A an orthonormal basis of
those directions, a trade keeps t = A₁ᵀz₁ + w A₂ᵀz₂, whose elements are independent with variances tau₁² + w² tau₂².
So the two scales are drawn with the trade integrated out.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from marginalstan.inference.sweep.residuals import LARGE_COST, few_columns
from marginalstan.inference.sweep.units import SpectralUnit, Unit
from marginalstan.linalg.arrays import Array, dense, safe_inverse
from marginalstan.linalg.normals import standard_normals
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import Regression

SHARED = 1e-9
"""A direction is in both blocks if the squared sine of its angle between them is under this."""
LEAST_SHARE = 0.1
"""Of the smaller block's directions, that must be shared for the step to be worth its cost."""
MOST_CELLS = 2**25
MOST_UNITS = 4
"""With more units than this, only trades with the largest are sought."""


@dataclass(frozen=True, eq=False)
class Split:
    """For each chain and both blocks: Aᵀz, and the squared length of the rest of z."""

    along: tuple[Array, Array]
    rest: Array


class Trade:
    def __init__(
        self,
        regression: Regression,
        units: tuple[int, int],
        blocks: list[int],
        values: list[Array],
        bases: list[Array],
        w: Array,
    ) -> None:
        self.units, self.blocks, self._values, self._bases, self._w = units, blocks, values, bases, w[:, None]
        own = tuple(regression.blocks[i] for i in blocks)
        self.space = Space(replace(regression, blocks=own, leading=0, sigma=1.0, structure=None))
        self._free = np.array([np.count_nonzero(v) - len(w) for v in values])

    def use_single_precision(self) -> None:
        if self._bases[0].size > LARGE_COST / 2:
            self._bases = [basis.astype(np.float32) for basis in self._bases]

    def split(self, a: list[Array]) -> Split:
        z = [own * safe_inverse(values)[:, None] for own, values in zip(a, self._values, strict=True)]
        first, second = (few_columns(basis.T, own).astype(float) for basis, own in zip(self._bases, z, strict=True))
        rest = [np.sum(own**2, axis=0) - np.sum(p**2, axis=0) for own, p in zip(z, (first, second), strict=True)]
        return Split((first, second), np.maximum(rest, 0) * (self._free[:, None] > 0))

    def log_density(self, split: Split, x: Array) -> Array:
        """At (chain, candidate, axis), for as many of the chains as x has."""
        point, (chains, count, _) = self.space.decode(x.reshape(-1, x.shape[2])), x.shape
        squares = np.stack([sd.reshape(chains, count) ** 2 for sd in point.sds], axis=2)
        variance = squares @ np.stack([np.ones(len(self._w)), self._w[:, 0] ** 2])
        t = (split.along[0] + self._w * split.along[1]).T[:chains, :, None]
        twice = np.log(variance).sum(axis=2) + ((1 / variance) @ t**2)[:, :, 0]
        twice += (self._free * np.log(squares) + split.rest.T[:chains, None] / squares).sum(axis=2)
        return np.fmax(point.log_prior.reshape(chains, count) - twice / 2, -np.inf)

    def draw(self, a: list[Array], split: Split, x: Array, rng: np.random.Generator) -> list[Array]:
        first, second = (sd[:, 0] ** 2 for sd in self.space.decode(x).sds)
        share = first / (first + self._w**2 * second)
        new = share * (split.along[0] + self._w * split.along[1])
        new += np.sqrt(share * second) * self._w * standard_normals(rng, new.shape)
        moves = new - split.along[0], (split.along[0] - new) / self._w
        parts = zip(a, self._values, self._bases, moves, strict=True)
        return [own + values[:, None] * few_columns(basis, move) for own, values, basis, move in parts]


def _bases(C: Array, values: list[Array]) -> tuple[list[Array], Array] | None:
    """A₁, A₂ and w, from C = U₁ᵀU₂. None if the blocks share too little, or rounding would spoil the step."""
    seen = np.flatnonzero(values[1])
    if len(seen) - np.sum(C**2) < SHARED * len(seen):
        shared = np.eye(len(values[1]))[:, seen]
        first = C[:, seen]
    else:
        cosines, vectors = np.linalg.eigh(C.T @ C)
        shared = vectors[:, cosines > 1 - SHARED]
        first = C @ shared
    if shared.shape[1] <= LEAST_SHARE * len(seen):
        return None
    # In the second block's orthonormal directions, the first's are the left singular vectors of one matrix.
    second, R = linalg.qr(shared * safe_inverse(values[1])[:, None], mode="economic", check_finite=False)
    first = linalg.solve_triangular(R, (first * safe_inverse(values[0])[:, None]).T, trans="T", check_finite=False).T
    squares, V = np.linalg.eigh(first.T @ first)
    if squares[0] > 1e-8 * squares[-1]:
        return [first @ (V / np.sqrt(squares)), second @ V], np.sqrt(squares)
    U, w, Vt = np.linalg.svd(first, full_matrices=False)
    return ([U, second @ Vt.T], w) if w[-1] > 1e-9 * w[0] else None


def trades_of(regression: Regression, units: list[Unit]) -> list[Trade]:
    simple = [i for i, unit in enumerate(units) if len(unit.blocks) == len(unit.R) == 1]
    simple.sort(key=lambda i: -np.count_nonzero(units[i].R))
    trades = []
    for i, j in combinations(simple, 2):
        first, second = units[i], units[j]
        worthwhile = len(simple) <= MOST_UNITS or (i == simple[0] and first.U.width + second.U.width > regression.n)
        spectral = isinstance(first, SpectralUnit) or isinstance(second, SpectralUnit)
        if not (worthwhile and spectral and first.U.width * second.U.width <= MOST_CELLS):
            continue
        values = [first.R[0, 0], second.R[0, 0]]
        if bases := _bases(dense(first.U.cross(second.U)), values):
            trades.append(Trade(regression, (i, j), first.blocks + second.blocks, values, *bases))
    return trades
