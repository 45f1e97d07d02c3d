"""Which of the modes that a search found matter, and how they differ."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import Density
from marginalstan.posterior.newton import Climbers, Mode
from marginalstan.posterior.search import Search, batched, valleys
from marginalstan.precompute.regression import NOISE
from marginalstan.precompute.rounding import TINY

# The first three define the warning of several modes, and docs/benchmarks.md ("Silent errors") tests it as defined.
# `benchmarks.search_constants` halved and doubled VALLEY and the two for passes on 95 models, of which 9 get the
# warning. It changed for one model when VALLEY was doubled, and for no other. The nodes changed by at most 2%.
VALLEY = 1.0
"""A dip of less than this in the log density makes a shoulder, and not a second hill. The
density there keeps over a third of its height, so any chain crosses it."""
LEAST_SHARE = 0.02
"""A mode matters if it has this share of the mass."""
LEAST_VARIANCE = 0.2
"""A mode also matters if it adds this share to the variance of a scale or a coefficient.

To leave out any other mode moves no such mean by over √(0.02 · 0.2), or 0.07 sds, and no such sd by over 10%.
"""
PASS_POINTS = 9
"""A pass is sought at each tenth of the way between two modes."""
PASS_STEPS = 30
"""Each of those points climbs for at most this many steps."""
CLEARLY_MOVED = 2
"""The warning names a coefficient, and not a scale, if the modes differ in it by the conventional two sds."""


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
        share = f"roughly {rest:.0%}" if rest >= 0.01 else "under 1%"  # it is printed in whole percents
        return (
            f"The posterior has more than one mode: {self.name!r} is near {self.values[0]:.3g} at one and "
            f"{self.values[1]:.3g} at the next, with {share} of the mass away from the first."
        )


def lowest_pass(density: Density, one: Mode, other: Mode) -> float:
    """How far the best way between two modes falls below the lower one.

    A straight way may leave a curved ridge that joins them. So its points climb, at right angles to it.
    """
    way = other.x - one.x
    points = one.x + np.linspace(0, 1, PASS_POINTS + 2)[1:-1, None] * way
    across = np.linalg.qr(way[:, None], mode="complete")[0][:, 1:].T  # a basis at right angles to the way

    def log_density(offsets: Array, climbers: Index) -> Array:
        return batched(density)(points[climbers, None] + offsets @ across, climbers)

    if len(across):
        climbers = Climbers(log_density, np.zeros((len(points), len(across))), np.zeros(len(across), dtype=bool))
        heights = climbers.climb(PASS_STEPS, merge=False).log_density
    else:
        heights = density(points).log_density
    return min(one.log_density, other.log_density) - float(heights.min())


def _coefficients(search: Search, x: Array, sigma: Array) -> tuple[Array, Array]:
    """The fixed coefficients' conditional means and sds, as (node, coefficient)."""
    space = search.density.space
    fixed = space.regression.fixed
    scales = space.decode(x).rescaled(sigma)
    means = []
    sds = []
    for some, conditional in search.density.solver.batches(scales):
        own = sigma[some, None]
        columns = fixed.transform @ conditional.fixed.columns(own, np.ones_like(own), None)[:, :-1]
        means.append(fixed.origin + columns[:, :, 0])
        sds.append(np.linalg.norm(columns[:, :, 1:], axis=2))
    return np.vstack(means), np.vstack(sds)


def _axis_value(search: Search, axis: int, x: Array, sigma: Array) -> tuple[str, Array]:
    """The variable that an axis belongs to, and its value at the rows of x."""
    space = search.density.space
    regression = space.regression
    own = space.axes[axis]
    scales = space.decode(x).rescaled(sigma)
    if own.prior is not None:
        return regression.scale_name(own.key), scales.scale(own.key)
    if own.block == NOISE:
        name = next(name for name, (place, _) in space.noise.items() if place.start <= axis < place.stop)
    else:
        name = regression.blocks[own.block].cor_name
    values = scales.variables(regression)[name]
    most_changed = np.abs(values[1] - values[0]).argmax()
    return name, values[:, most_changed]


def _distances_along_axes(density: Density, x: Array, first: Mode) -> Array:
    """How far each row of x lies from the first mode, in its sds. A scale is compared as itself, and not as its log."""
    offsets = x - first.x
    changes = np.where(density.space.is_log_scale, np.expm1(offsets), offsets)
    marginal_sd = np.sqrt(np.diag(np.linalg.inv(first.precision)))
    return np.abs(changes) / marginal_sd


def _distances_in_coefficients(means: Array, sds: Array) -> Array:
    """The same for the fixed coefficients. A wider sd adds to the variance as a shifted mean does."""
    widening = np.maximum(sds - sds[0], 0)
    unit = np.where(sds[0] > 0, sds[0], np.inf)
    return np.hypot(means - means[0], widening) / unit


def _on_other_hills(density: Density, modes: list[Mode], candidates: NDArray[np.bool_]) -> list[int]:
    """Those candidates that a valley parts from the first mode. The straight way is cheap, so it is tried first."""
    first, *others = modes
    straight_dip = np.append(0, valleys(density, first, others))
    parted = np.flatnonzero(candidates & (straight_dip >= VALLEY))
    return [int(i) for i in parted if lowest_pass(density, first, modes[i]) >= VALLEY]


def rivals(search: Search) -> Rivals | None:
    """None if one mode is all that matters."""
    if len(search.modes) == 1:
        return None
    density = search.density
    modes = sorted(search.modes, key=lambda mode: -mode.log_mass)
    x = np.array([mode.x for mode in modes])
    shares = softmax([mode.log_mass for mode in modes])
    sigma = density(x).sigma
    means, sds = _coefficients(search, x, sigma)

    along_axes = _distances_along_axes(density, x, modes[0])
    distances = np.hstack([along_axes, _distances_in_coefficients(means, sds)])
    added_variance = shares * distances.max(axis=1) ** 2
    others = _on_other_hills(density, modes, (shares >= LEAST_SHARE) | (added_variance >= LEAST_VARIANCE))
    if not others:
        return None

    kept = [0, *others]
    second = others[0]
    sd_of_difference = np.hypot(sds[second], sds[0]).clip(TINY)  # a known coefficient has an sd of 0
    moved = np.abs(means[second] - means[0]) / sd_of_difference
    if moved.max(initial=0) > CLEARLY_MOVED:
        name = density.space.regression.fixed.labels[moved.argmax()]
        values = means[kept, moved.argmax()]
    else:
        name, values = _axis_value(search, int(along_axes[second].argmax()), x[kept], sigma[kept])
    return Rivals(shares[kept], name, values)
