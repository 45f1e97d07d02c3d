"""Which of the modes that a search found matter, and how they differ."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import Density
from marginalstan.posterior.newton import Climbers, Mode
from marginalstan.posterior.search import Search, batched, valleys
from marginalstan.precompute.regression import NOISE

VALLEY = 1.0
"""A dip of less than this in the log density makes a shoulder, which any chain crosses, and not a second hill."""
LEAST_SHARE = 0.02
LEAST_VARIANCE = 0.2
"""A mode matters if it has LEAST_SHARE of the mass, or adds this share to the variance of a scale or a coefficient.

To leave out any other mode moves no such mean by over 0.07 sds, and no such sd by over 10%.
"""


@dataclass(frozen=True, eq=False)
class Rivals:
    """The modes that matter, the one with most mass first."""

    shares: Array
    """By Laplace's approximation, so they are rough."""
    name: str
    """The scale or coefficient in which the first two differ most, or the noise's parameter."""
    values: Array
    """Its value at each."""

    def __str__(self) -> str:
        rest = self.shares[1:].sum()
        share = f"roughly {rest:.0%}" if rest >= 0.01 else "under 1%"
        return (
            f"The posterior has more than one mode: {self.name!r} is near {self.values[0]:.3g} at one and "
            f"{self.values[1]:.3g} at the next, with {share} of the mass away from the first."
        )


def lowest_pass(density: Density, one: Mode, other: Mode) -> float:
    """How far the best way between two modes falls below the lower one.

    A straight way may leave a curved ridge that joins them. So its points climb, at right angles to it.
    """
    way = other.x - one.x
    points = one.x + np.linspace(0, 1, 11)[1:-1, None] * way
    across = np.linalg.qr(way[:, None], mode="complete")[0][:, 1:].T

    def log_density(offsets: Array, climbers: Index) -> Array:
        return batched(density)(points[climbers, None] + offsets @ across, climbers)

    if len(across):
        climbers = Climbers(log_density, np.zeros((len(points), len(across))), np.zeros(len(across), dtype=bool))
        heights = climbers.climb(30, merge=False).log_density
    else:
        heights = density(points).log_density
    return min(one.log_density, other.log_density) - float(heights.min())


def _coefficients(search: Search, x: Array, sigma: Array) -> tuple[Array, Array]:
    """The fixed coefficients' conditional means and sds, as (node, coefficient)."""
    fixed, means, sds = search.density.space.regression.fixed, [], []
    for some, conditional in search.density.solver.batches(search.density.space.decode(x).rescaled(sigma)):
        own = sigma[some, None]
        columns = fixed.transform @ conditional.fixed.columns(own, np.ones_like(own), None)[:, :-1]
        means.append(fixed.origin + columns[:, :, 0])
        sds.append(np.linalg.norm(columns[:, :, 1:], axis=2))
    return np.vstack(means), np.vstack(sds)


def _axis_value(search: Search, axis: int, x: Array, sigma: Array) -> tuple[str, Array]:
    """The variable that an axis belongs to, and its value at the rows of x."""
    space = search.density.space
    regression, own, scales = space.regression, space.axes[axis], space.decode(x).rescaled(sigma)
    if own.prior is not None:
        return regression.scale_name(own.key), scales.scale(own.key)
    if own.block == NOISE:
        name = next(name for name, (place, _) in space.noise.items() if place.start <= axis < place.stop)
    else:
        name = regression.blocks[own.block].cor_name
    values = scales.variables(regression)[name]
    return name, values[:, np.abs(values[1] - values[0]).argmax()]


def rivals(search: Search) -> Rivals | None:
    """None if one mode is all that matters."""
    if len(search.modes) == 1:
        return None
    density, modes = search.density, sorted(search.modes, key=lambda mode: -mode.log_mass)
    x, shares = np.array([mode.x for mode in modes]), softmax([mode.log_mass for mode in modes])
    sigma = density(x).sigma

    # How far each mode lies from the first, in that one's sds. A scale is compared as itself, and not as its log.
    offsets = x - x[0]
    along_axes = np.where(density.space.is_log_scale, np.expm1(offsets), offsets)
    along_axes = np.abs(along_axes) / np.sqrt(np.diag(np.linalg.inv(modes[0].precision)))
    means, sds = _coefficients(search, x, sigma)
    in_coefficients = np.hypot(means - means[0], np.maximum(sds - sds[0], 0)) / np.where(sds[0] > 0, sds[0], np.inf)
    distances = np.hstack([along_axes, in_coefficients])

    matters = (shares >= LEAST_SHARE) | (shares * distances.max(axis=1) ** 2 >= LEAST_VARIANCE)
    matters &= np.append(0, valleys(density, modes[0], modes[1:])) >= VALLEY
    for i in np.flatnonzero(matters):
        matters[i] = lowest_pass(density, modes[0], modes[i]) >= VALLEY
    if not matters.any():
        return None
    kept = np.append(0, np.flatnonzero(matters))
    moved = np.abs(means[kept[1]] - means[0]) / np.hypot(sds[kept[1]], sds[0]).clip(1e-300)
    if moved.max(initial=0) > 2:
        name, values = density.space.regression.fixed.labels[moved.argmax()], means[kept, moved.argmax()]
    else:
        name, values = _axis_value(search, int(along_axes[kept[1]].argmax()), x[kept], sigma[kept])
    return Rivals(shares[kept], name, values)
