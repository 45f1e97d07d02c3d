"""A solver for exactly two large blocks with one scale each, such as markers and a pedigree.

The rows have covariance sigma² (I + s K(w)), where K(w) = (1 - w) K₁ + w K₂ mixes the blocks' kernels. At a given w,
one eigendecomposition makes every s and sigma cheap. The cross-products and the determinant are analytic in w, so
they are interpolated between a few knots, and the interpolant's last coefficients show its error.
The effects are drawn by conjugate gradients, in the eigenvectors of the nearest knot.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.nesting import Tier
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.stacked import triangle_index
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Statistics
from marginalstan.progress import progress_bar
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.gram import GramSolver, Outcomes, Partial, rebased
from marginalstan.solvers.independent import gram_solver
from marginalstan.solvers.mixtures import Effects
from marginalstan.solvers.protocol import RoughError, Solver

KNOTS = 13
MOST_KNOTS = 25
MARGIN = 0.1
"""The knots are Chebyshev's in log((w + MARGIN) / (1 - w + MARGIN)), which spreads out the ends."""
TOLERANCE = 5e-3
"""Of the log likelihood. Monte Carlo error is several times what that can do to a probability."""
SOLVED = 1e-3
"""The error at which conjugate gradients take their last step, in posterior sds."""
LEAST_SIZE, MOST_ROWS, MOST_FIXED = 150, 4000, 60
CHUNK_CELLS, DRAW_CELLS = 2**16, 2**23
_REACH = np.log(1 + 1 / MARGIN)


def _too_rough() -> RoughError:
    return RoughError(
        'The noise is so small that the two blocks\' likelihood cannot be interpolated. Use method="sweep".'
    )


def rows_of(regression: Regression) -> int | None:
    """Roughly the size of the kernels, if the solver applies."""
    blocks = regression.blocks
    if len(blocks) != 2 or regression.leading != 1 or regression.structure or regression.fixed.count > MOST_FIXED:
        return None
    rows = min(regression.n, sum(block.size for block in blocks))
    suits = all(block.width == 1 for block in blocks) and blocks[1].size >= max(LEAST_SIZE, rows / 6)
    return rows if suits and rows <= MOST_ROWS else None


@dataclass(frozen=True, eq=False)
class _Knot:
    w: float
    values: Array
    vectors: Array
    products: Array
    """Of the fixed columns and the outcome in each eigenvector, as an upper triangle."""


class _Kernels:
    """K₁ is diagonal in the sufficient statistics' rows, and K₂ = W Wᵀ. Both are scaled to a mean eigenvalue of 1."""

    def __init__(self, stats: Statistics) -> None:
        rows, size = stats.all_rows(slice(None)), stats.blocks[1].size
        values = np.pad(stats.lead.as_nest().rows[0, 0], (0, len(stats.residual)))
        self.sizes = np.array([values @ values, np.sum(rows[:, :size] ** 2)]).clip(1e-300) / len(rows)
        self.values, self.W = values / np.sqrt(self.sizes[0]), rows[:, :size] / np.sqrt(self.sizes[1])
        self.fixed, self.difference = rows[:, size:], self.W @ self.W.T - np.diag(self.values**2)
        self._rebased, self._knots = rebased(stats, self.fixed), dict[float, _Knot]()

    def knot(self, place: float) -> _Knot:
        """`place` runs from -1 to 1."""
        if (key := round(place, 9)) not in self._knots:
            w = float(np.clip((1 + 2 * MARGIN) / (1 + np.exp(-_REACH * place)) - MARGIN, 0, 1))
            values, vectors = np.linalg.eigh(w * self.difference + np.diag(self.values**2))
            rows, (a, b) = vectors.T @ self._rebased, np.triu_indices(self.fixed.shape[1])
            values[values < 1e-12 * values[-1]] = 0
            self._knots[key] = _Knot(w, values, vectors.astype(np.float32), rows[:, a] * rows[:, b])
        return self._knots[key]

    def mix(self, sds: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """s, w and w's place."""
        parts = (sds / sigma[:, None]) ** 2 * self.sizes
        w = np.nan_to_num(parts[:, 1] / parts.sum(axis=1))
        return parts.sum(axis=1), w, np.log((w + MARGIN) / (1 - w + MARGIN)) / _REACH


class _Interpolated:
    """The Gram solver's source, to which the blocks are part of the noise."""

    tiers: tuple[Tier, ...] = ()
    information, cells = np.zeros(0), 0

    def __init__(self, kernels: _Kernels, count: int, n: int) -> None:
        self.kernels, self.n, self.places, self.work = (
            kernels,
            n,
            chebyshev.chebpts2(count),
            200.0 * count * len(kernels.W),
        )
        self.knots = []
        with progress_bar(count, "Factoring") as advance:
            for place in self.places:
                self.knots.append(kernels.knot(float(place)))
                advance(1)
        self._to_series, self.error = np.linalg.inv(chebyshev.chebvander(self.places, count - 1)), np.zeros(0)

    def __call__(self, scales: Scales, outcomes: Outcomes | None = None) -> Partial:
        """Also sets `error`. Where that is gross the nearest knot serves, so that no wiggle passes for a mode."""
        s, _, place = self.kernels.mix(scales.noise["sds"], scales.sigma)
        at_knots = np.empty((len(self.knots), len(s), 1 + self.knots[0].products.shape[1]))
        step = max(CHUNK_CELLS // len(self.kernels.W), 1)
        for knot, own in zip(self.knots, at_knots, strict=True):
            for some in (slice(start, start + step) for start in range(0, len(s), step)):
                variance = np.column_stack([s[some], np.ones(len(s[some]))]) @ np.stack(
                    [knot.values, 0 * knot.values + 1]
                )
                own[some, 0], own[some, 1:] = np.log(variance).sum(axis=1), (1 / variance) @ knot.products
        tail = self._to_series[-2:] @ (at_knots[:, :, 0] + at_knots[:, :, -1] / scales.sigma**2) / 2
        self.error = np.abs(tail[1]) + np.abs(tail[0]) / 4
        weights = chebyshev.chebvander(place, len(self.knots) - 1) @ self._to_series
        gross = ~(self.error < 1)
        weights[gross] = np.eye(len(self.knots))[self.nearest(place[gross])]
        values = np.einsum("Nk,kNe->eN", weights, at_knots)
        return Partial(None, values[1:][triangle_index(self.kernels.fixed.shape[1])], values[0], [], self.n)

    def nearest(self, place: Array) -> Index:
        return np.searchsorted((self.places[1:] + self.places[:-1]) / 2, place)


class _Conditional:
    def __init__(self, solver: "TwoKernelSolver", scales: Scales) -> None:
        self._solver, self._scales, self._sds = solver, scales, np.hstack(scales.sds)
        self._inner = solver.inner.given(Scales(scales.sigma, [], [], {"sds": self._sds}))
        self.error = solver.source.error

    @cached_property
    def fixed(self) -> FixedStage:
        return self._inner.fixed

    def log_likelihood(self) -> Array:
        return self._inner.log_likelihood()

    def mixture(self, sigma: Array, share: Array, weight: Array) -> list[Effects]:
        return gram_solver(self._solver.regression).given(self._scales).mixture(sigma, share, weight)

    def draw(self, sigma: Array, rng: np.random.Generator) -> list[Array]:
        """A draw from the prior, moved by the posterior mean of its own residual."""
        if not np.mean(self.error) < 2 * TOLERANCE:
            raise _too_rough()
        source, kernels = self._solver.source, self._solver.source.kernels
        (x,), (s, w, place) = self._inner.draw(sigma, rng), kernels.mix(self._sds, self._scales.sigma)
        sds = np.sqrt([s * (1 - w), s * w])[:, :, None]
        first, second = (
            sd * standard_normals(rng, (len(s), size)) for sd, size in zip(sds, kernels.W.shape, strict=True)
        )
        residual = standard_normals(rng, first.shape) - (kernels.fixed @ x / sigma).T - first * kernels.values
        residual -= second @ kernels.W.T
        nearest = source.nearest(place)
        for k in np.unique(nearest):
            own = nearest == k
            residual[own] = _solved(kernels, source.knots[k], s[own, None], w[own, None], residual[own])
        first += sds[0] ** 2 * kernels.values * residual
        second += sds[1] ** 2 * (residual @ kernels.W)
        first, second = (z.T * (sigma / np.sqrt(size)) for z, size in zip((first, second), kernels.sizes, strict=True))
        return [first[: self._solver.regression.blocks[0].size], np.concatenate([second, x])]


def _solved(kernels: _Kernels, knot: _Knot, s: Array, w: Array, right: Array) -> Array:
    """(I + s K(w))⁻¹ times each row, by conjugate gradients. Single precision is enough for their preconditioner."""
    x, direction, last = np.zeros(right.shape), np.zeros(right.shape), np.ones((len(right), 1))
    diagonal, shrink = 1 + s * kernels.values**2, (1 / (1 + s * knot.values)).astype(np.float32)
    for _ in range(200):
        guess = (right.astype(np.float32) @ knot.vectors * shrink) @ knot.vectors.T
        energy = np.einsum("Ni,Ni->N", right, guess)[:, None]
        direction, last = guess + energy / last.clip(1e-300) * direction, energy
        if np.einsum("Ni,Ni->N", right, right).max() < right.shape[1] * SOLVED**2:
            return x + guess
        image = diagonal * direction + s * w * (direction @ kernels.difference)
        step = energy / np.einsum("Ni,Ni->N", direction, image)[:, None].clip(1e-300)
        x, right = x + step * direction, right - step * image
    raise RoughError('The noise is too small beside the two blocks to draw their effects so. Use method="sweep".')


class TwoKernelSolver:
    def __init__(self, stats: Statistics, knots: int = KNOTS, kernels: _Kernels | None = None) -> None:
        self.regression, self.source = stats, _Interpolated(kernels or _Kernels(stats), knots, stats.n)
        self.inner, self.work = GramSolver(replace(stats, blocks=(), leading=0), self.source), self.source.work

    def batches(
        self, scales: Scales, share: bool = False, effects: bool = False
    ) -> Iterator[tuple[slice, _Conditional]]:
        kernels = self.source.kernels
        step = max(DRAW_CELLS // max(len(kernels.W), len(self.source.knots) * kernels.fixed.shape[1] ** 2) // 8, 64)
        for start in range(0, len(scales), step):
            some = slice(start, min(start + step, len(scales)))
            yield some, _Conditional(self, scales[some])

    def loses_digits(self, scales: Scales) -> bool:
        """Judged with a third of the noise too, since the posterior may reach there, and it is rougher."""
        quieter = Scales(scales.sigma / 3, scales.sds, scales.roots, scales.noise)
        limits = [(scales, TOLERANCE), (quieter, TOLERANCE if len(self.source.knots) < MOST_KNOTS else 1)]
        return not all(_Conditional(self, one).error[0] < limit for one, limit in limits)

    def sturdier(self) -> Solver:
        knots = 2 * len(self.source.knots) - 1
        if knots <= MOST_KNOTS:
            return TwoKernelSolver(self.regression, knots, self.source.kernels)
        if not self.regression.design.is_small:
            raise _too_rough()
        return gram_solver(self.regression)

    def forget(self) -> None:
        """The knots are the solver itself."""
