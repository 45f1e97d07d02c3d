"""A cheap stand-in for a costly log density, from its values at some dozens of nodes.

The *fall* is the log density at the mode less that at a node. The interpolant is a Gaussian process regression of
log(OFFSET + fall), around a trend that rises away from the mode. The logarithm keeps the deep tails from swinging the
fit, and far from every known node only the trend is left. Whoever uses the interpolant must check it at fresh nodes.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import CHUNK_CELLS, chunks
from marginalstan.posterior.density import FURTHEST, Density, Values
from marginalstan.posterior.newton import Mode
from marginalstan.precompute.rounding import TINY

# Each of these was halved and doubled in ten runs of `costly.interpolated`, on five models with one to three axes.
# The exact nodes that it took to pass its check changed by -7% to +18%. The worst error at new nodes was 0.006 at these
# values and up to 0.036 at the others. But with doubled AMPLITUDES, a run passed its check and was far off.
KNEES = np.array([0.7, 2.0, 5.0, 30.0])
"""The trend falls as a normal log density does up to about this many sds from the mode, and linearly beyond."""
LENGTHS = (2.0, 3.5, 6.0, 12.0)
AMPLITUDES = (0.03, 0.3, 3.0)
"""The kernel's length, in sds, and its own sd. The marginal likelihood chooses one of each, and one of the knees."""
WIDEST_SD = 2.0
"""Distances are in the sds of the normal approximation at the mode, but no sd is taken to be over this."""
WARP = 4.0
"""Distances beyond this many sds are shortened logarithmically, since the tails are smoother than the peak."""
OFFSET = 10.0
"""Falls well under this are interpolated nearly as they are, and larger ones in proportion."""
DEEP = 200.0
"""Of a node that lies further than this below the mode, it matters only that it is low."""
LEAST_NOISE = 1e-3
"""The misfit in the log density that is allowed near the mode."""
NOISE_FALL = 3.0
"""The allowed misfit grows by a factor of e with every fall of this much."""
MOST_NOISE = 0.3
"""It stops growing when it is this share of the fall."""


def _correlation(one: Array, other: Array, length: float) -> Array:
    """The rational quadratic kernel."""
    from scipy.spatial.distance import cdist

    values = cdist(one / length, other / length, "sqeuclidean")
    values += 1
    values *= values
    return np.reciprocal(values, out=values)


def _trend(radius: Array, knee: Array | float) -> Array:
    return knee * (np.hypot(knee, radius) - knee)


class Interpolant:
    """It predicts the fall of the log density from its value at the mode."""

    def __init__(self, mode: Mode, x: Array, log_density: Array) -> None:
        self.mode = mode
        self.x = x
        self.log_density = log_density
        values, vectors = np.linalg.eigh(mode.precision)
        self._whitener = vectors * np.sqrt(values.clip(min=WIDEST_SD**-2))
        self._sites, radius = self._coordinates(x)

        # The residuals from the trend, as (node, knee), and the sd of the misfit that each node is allowed.
        fall = mode.log_density - log_density
        trends = _trend(radius[:, None], KNEES)
        bounded = np.clip(fall[:, None], -OFFSET / 2, np.maximum(trends, DEEP))
        residuals = np.log((OFFSET + bounded) / (OFFSET + trends))
        unusual_fall = np.clip(fall - len(mode.x) / 2, 0, DEEP)  # a normal's mean fall is half its axes
        noise = np.minimum(LEAST_NOISE / OFFSET * np.exp(unusual_fall / NOISE_FALL), MOST_NOISE)

        # Keep the kernel and the knee with the least deviance, which is -2 log marginal likelihood.
        least = np.inf
        for length, amplitude in product(LENGTHS, AMPLITUDES):
            covariance = amplitude**2 * _correlation(self._sites, self._sites, length) + np.diag(noise**2)
            L = linalg.cholesky(covariance, lower=True, check_finite=False)
            solved = linalg.cho_solve((L, True), residuals, check_finite=False)
            deviances = (residuals * solved).sum(axis=0) + 2 * np.log(np.diag(L)).sum()
            best = int(deviances.argmin())
            if deviances[best] < least:
                least = deviances[best]
                self._length = length
                self._knee = KNEES[best]
                self._weights = amplitude**2 * solved[:, best]

    def _coordinates(self, x: Array) -> tuple[Array, Array]:
        """The warped places of the nodes, and their distances from the mode in sds."""
        whitened = (x - self.mode.x) @ self._whitener
        radius = np.linalg.norm(whitened, axis=1).clip(TINY)
        return whitened * (WARP * np.arcsinh(radius / WARP) / radius)[:, None], radius

    def __call__(self, x: Array) -> Array:
        places, radius = self._coordinates(x)
        residual = np.empty(len(x))
        for some in chunks(len(x), len(self._sites), CHUNK_CELLS):
            residual[some] = _correlation(places[some], self._sites, self._length) @ self._weights
        fall = (OFFSET + _trend(radius, self._knee)) * np.exp(residual) - OFFSET
        return np.where((np.abs(x) <= FURTHEST).all(axis=1), self.mode.log_density - fall, -np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class InterpolatedDensity(Density):
    """It gives the log density alone, and nothing of sigma."""

    interpolant: Interpolant

    @property
    def work(self) -> float:
        return 0.0

    def __call__(self, x: Array) -> Values:
        unknown = np.full(len(x), np.nan)
        return Values(self.interpolant(x), unknown, unknown, np.zeros(len(x), dtype=bool))
