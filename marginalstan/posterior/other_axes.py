"""Carry a search that is done over to other axes: sheared ones, or those on which sigma has its own."""

import numpy as np

from marginalstan.posterior.density import Density
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.search import Search, modes_from, search_from
from marginalstan.posterior.shear import EffectShear, LinearShear, Shear, apply_all, factor_of
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import NOISE, SIGMA

RIDGE = 0.8
"""The correlation past which axes are sheared. One axis then leaves another 60% of its sd.

On ten models with varying effects, limits of 0.6 and 0.9 changed the nodes of two fits. With 0.6, one took 56% fewer.
With 0.9, the other took 28% more.
"""


def _noise_shears(space: Space, mode: Mode, ridge: float) -> list[Shear]:
    """Regress log sigma on the noise's other parameters, and shear it if their multiple correlation is high."""
    if not space.noise or space.axes[-1].key != SIGMA:
        return []
    covariance = np.linalg.inv(mode.precision)
    own = np.flatnonzero([axis.block == NOISE for axis in space.axes])
    slopes = np.zeros(len(mode.x))
    slopes[own] = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own, -1])
    explained_variance = slopes @ covariance[-1]
    return [LinearShear(-1, slopes)] if explained_variance > ridge**2 * covariance[-1, -1] else []


def straightening(space: Space, mode: Mode, ridge: float = RIDGE) -> tuple[Shear, ...]:
    """A shear wherever the mode lies along a thin ridge between two scales."""
    shears = _noise_shears(space, mode, ridge)
    for i, place in space.full_covariances.items():
        d = space.regression.blocks[i].width
        precision = mode.precision[place, place][:d, :d]
        diagonal = np.diag(precision)
        is_ridge = np.triu(precision**2, 1) > ridge**2 * np.outer(diagonal, diagonal)  # by the partial correlations
        if is_ridge.any():
            L = factor_of(mode.x[None, place], d)[0]
            shears.append(EffectShear(place, L / np.diag(L)))
    return tuple(shears)


def sheared(search: Search, shears: tuple[Shear, ...]) -> Search:
    """The same posterior on sheared axes."""
    space = search.density.space
    known = apply_all(shears, np.array([mode.x for mode in search.modes]), back=True)[0]
    sheared_space = Space(space.regression, space.ratios, shears)
    return search_from(Density(sheared_space, search.density.solver), known)


def _with_sigma_axis(search: Search, modes: list[Mode]) -> tuple[Density, np.ndarray]:
    """The density on the plain axes, and the places on them of these modes of the ratios."""
    plain = Space(search.density.space.regression, ratios=False)
    x = np.array([mode.x for mode in modes])
    shift = np.log(search.density(x).sigma)[:, None] * plain.is_log_scale
    return Density(plain, search.density.solver), np.pad(x, ((0, 0), (0, 1))) + shift


def on_plain_axes(search: Search) -> Search:
    """The same posterior with an axis for sigma, from the modes that are known."""
    if not search.density.space.ratios:
        return search
    return search_from(*_with_sigma_axis(search, search.modes))


def direct_mode(search: Search) -> tuple[Space, Mode]:
    """The mode with most mass, in coordinates where sigma has an axis of its own."""
    top = max(search.modes, key=lambda mode: mode.log_mass)
    if not search.density.space.ratios:
        return search.density.space, top
    density, start = _with_sigma_axis(search, [top])
    return density.space, modes_from(density, start)[0]
