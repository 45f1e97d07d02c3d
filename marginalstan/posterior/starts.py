"""Starting points for the search for the posterior's modes.

A second mode arises where two parts of a model can explain the same thing: a slope or the groups, a smooth or the
noise, one stratum or another. So the starts include the corners of the scales' range, where one part takes all of the
outcome, or none of it.
"""

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor, r_factor_of_gram
from marginalstan.posterior.shear import apply_all, axes_of
from marginalstan.posterior.space import Space
from marginalstan.precompute.estimability import NEGLIGIBLE
from marginalstan.precompute.regression import SIGMA, Key
from marginalstan.precompute.rounding import TINY
from marginalstan.spec.parameters import Corner

# `benchmarks.search_constants` halved and doubled each of these on 95 models, of which 26 have several modes. No model
# lost or gained a mode with 2% of the mass, or the warning of one. The calls and the nodes changed by at most 4%.
ABOVE = 3.0
"""At a high corner, a scale is this many times what would explain the whole outcome."""
BELOW = 100.0
"""At a low corner, a scale is its usual guess divided by this."""
OWN_REACH = 2.0
"""The corners along an own parameter's axes: a factor of e² in a length, or a correlation of ±0.96."""
COLLINEAR = 0.1
"""A varying column with under this share of its length apart from the earlier ones gets a start of its own."""


def _outcome_size(space: Space) -> float:
    regression = space.regression
    return float(np.linalg.norm(regression.weighted_y) / np.sqrt(regression.n)) or 1.0


def _column_sizes(space: Space) -> dict[Key, float]:
    """For each scale, the root mean square that its effects add to the rows when it is 1."""
    regression = space.regression
    sizes = {SIGMA: 1.0}
    for i, block in enumerate(regression.blocks):
        own = np.sqrt(regression.design.squares(block.position) / regression.n)
        sizes |= {(i, a): float(size) or 1.0 for a, size in enumerate(own) if (i, a) in space.priors}
    return sizes


def usual_scales(space: Space) -> dict[Key, float]:
    """A guess from the data, in which each scale explains a fair part of the outcome."""
    half = _outcome_size(space) / 2
    return {key: half / size for key, size in _column_sizes(space).items()} | {SIGMA: space.regression.rough_sigma}


def _unexplained_at_prior_means(space: Space) -> float:
    """The residuals' root mean square if the fixed coefficients were held near their priors."""
    regression = space.regression
    fixed = regression.fixed
    fit = regression.least_squares
    away = np.linalg.solve(fit.root, fit.estimate - np.append(np.zeros(fixed.flat), fixed.prior_mean))
    return fit.spread * float(np.sqrt(1 + away @ away / regression.n))


def _as_if_centred(space: Space, start: Array) -> Array:
    """The same start, but that a block with nearly collinear columns gets correlated effects.

    They are those that would be independent if the columns were made orthogonal, as centring a slope's column does.
    """
    x = start.copy()
    regression = space.regression
    for i, place in space.full_covariances.items():
        X = regression.design.groupings[regression.blocks[i].position].X
        lengths = np.sqrt(np.einsum("ij,ij->j", X, X).clip(TINY))
        R = r_factor_of_gram(X.T @ X) / lengths
        # R comes from a Gram matrix, so a pivot under NEGLIGIBLE, which is near √EPS, is rounding.
        if NEGLIGIBLE < np.abs(np.diag(R)).min() < COLLINEAR:
            sds = np.exp(start[place][: len(R)])
            L = r_factor(np.linalg.inv(R).T * sds).T  # L Lᵀ = R⁻¹ diag(sds²) R⁻ᵀ
            x[place] = axes_of((L * np.sign(np.diag(L)))[None])[0]
    return x


def starts(space: Space) -> Array:
    """The starting points, as (start, axis). The first is the best guess, where the scales share the outcome."""
    usual = usual_scales(space)
    sizes = _column_sizes(space)
    typical = usual | {key: prior.typical for key, prior in space.priors.items() if prior.typical}
    whole = max(_outcome_size(space), _unexplained_at_prior_means(space))
    high = {key: ABOVE * whole / sizes[key] for key in usual}
    # A block's effects vanish only when they are small beside the noise, which at a corner may be small itself.
    beside_noise = {key: usual[SIGMA] / sizes[key] / (1 if key == SIGMA else ABOVE) for key in usual}
    low = {key: min(typical[key], usual[key], beside_noise[key]) / BELOW for key in usual}

    # A usual scale explains a quarter of the outcome's variance, so more than four of them must share it.
    shrink = max(len(space.priors) / 4, 1) ** -0.5
    shared = space.encode({key: value * (1 if key == SIGMA else shrink) for key, value in usual.items()})
    points = [_as_if_centred(space, shared), shared, space.encode(typical)]
    for key in space.priors:  # each scale in turn takes all of the outcome, and then none of it
        points.append(space.encode(low | {key: high[key]}))
        points.append(space.encode(high | {key: low[key]}))
    points += _own_corners(space, usual)
    distinct = np.array(list(dict.fromkeys(map(tuple, points))))
    with np.errstate(all="ignore"):
        return apply_all(space.shears, distinct, back=True)[0]


def _own_corners(space: Space, usual: dict[Key, float]) -> list[Array]:
    """The corners along the parameters of terms and of the noise.

    Unless a parameter gives its own, a length is in turn long and short, and a bounded parameter nears each bound.
    """
    points = []
    for parameter in space.regression.own_parameters:
        place, axes = space.noise[parameter.name]
        if space.is_correlation[place].any():
            continue
        ends = [Corner(sign * OWN_REACH * move) for move in np.eye(axes.count) for sign in (1, -1)]
        for corner in parameter.corners or ends:
            point = space.encode(usual | {SIGMA: usual[SIGMA] * corner.sigma_factor})
            point[place] += corner.move
            points.append(point)
    return points
