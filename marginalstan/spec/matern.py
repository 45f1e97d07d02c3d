"""The Matérn correlation and its spectrum, and what the two forms of a Gaussian process check of their sites."""

import math
import re
from typing import Any

import numpy as np
from scipy import special

from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import Positive
from marginalstan.spec.priors import LogNormal, is_number
from marginalstan.spec.sites import as_coordinates

SMOOTHNESSES = (0.5, 1.5, 2.5)
"""The values of nu for which Stan has a covariance function."""
_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])|latitude", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng)(?![a-z])|longitude", re.IGNORECASE)


def correlation(distances: Array, length: Array | float, nu: float) -> Array:
    """With r = √(2ν) distance / length, it is exp(-r) times 1, 1 + r or 1 + r + r² / 3. Large arrays are reused."""
    minus_r = np.asarray(distances * (-math.sqrt(2 * nu) / length))
    if nu == 0.5:
        return np.exp(minus_r, out=minus_r)
    decay = np.exp(minus_r)
    if nu == 2.5:
        minus_r -= minus_r**2 / 3
    decay *= np.subtract(1, minus_r, out=minus_r)
    return decay


def log_spectral_constant(nu: float, dimensions: int) -> float:
    """log C, where the spectral density at the frequency ω is C length^d (1 + length² |ω|² / 2ν)^-(ν + d / 2)."""
    half = dimensions / 2
    return float(half * math.log(2 * math.pi / nu) + special.gammaln(nu + half) - special.gammaln(nu))


def checked_nu(nu: Any, owner: str) -> float:
    if not is_number(nu) or nu not in SMOOTHNESSES:
        raise InputError(f"In {owner}, nu must be 0.5 (the exponential correlation), 1.5 or 2.5, not {nu!r}.")
    return float(nu)


def checked_sites(given: Any, name: str, owner: str) -> Matrix:
    sites = as_coordinates(given, f"The sites of {owner}", (1, 2, 3))
    if not np.ptp(sites.values, axis=0).any():
        raise InputError(f"All the rows of {owner} are at one site, so it has no distances to learn from. Remove it.")
    if _look_like_degrees(sites.values, " ".join([name, *map(str, sites.labels)])):
        warn(
            f"The sites of {owner} look like degrees of longitude and latitude. Its distances are Euclidean, but a "
            "degree of longitude is shorter than one of latitude, by half at 60°. If they are degrees, project "
            "them first, such as to UTM kilometres."
        )
    return sites


def _look_like_degrees(sites: Array, names: str) -> bool:
    """They must be within the bounds of degrees, and either be named so or be fractions in a patch far from 0."""
    largest = np.sort(np.abs(sites).max(axis=0))
    if sites.shape[1] != 2 or largest[0] > 90 or largest[1] > 360:  # the bounds of latitude and of longitude
        return False
    if _LATITUDE.search(names) and _LONGITUDE.search(names):
        return True
    # Within 15° of the equator the two kinds of degree differ by under 4%, so small numbers need no word.
    is_far = (np.abs(sites).min(axis=0) > np.ptp(sites, axis=0)) & (largest[1] > 15)
    has_fractions = (sites != sites.round()).any(axis=0)
    return bool(is_far.all() and has_fractions.all())


def visible_lengths(points: Array) -> Array:
    """The least and the greatest length that these distinct sites can show.

    Below the usual distance to the nearest site, a process looks like noise. Above the sites' diameter, it looks like
    a constant or a plane. With only a few sites the two nearly meet, so they are kept a factor of 4 apart.
    That factor is part of the released default prior.
    """
    from scipy.spatial import KDTree  # which is slow to import

    to_nearest = KDTree(points).query(points, k=2)[0][:, 1]
    remotest = points[np.argmax(np.linalg.norm(points - points.mean(axis=0), axis=1))]
    diameter = np.linalg.norm(points - remotest, axis=1).max()
    return np.array([min(np.median(to_nearest), diameter / 4), diameter])


def length_parameter(visible: Array) -> Positive:
    """The released default prior is log-normal, with 95% of its mass between the two visible lengths."""
    least, greatest = np.log(visible)
    sd = (greatest - least) / (2 * special.ndtri(0.975))
    return Positive("length", LogNormal(float(least + greatest) / 2, float(sd)))
