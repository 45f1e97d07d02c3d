"""The full program's third parameterisation: related effects, standardised by roughly their conditional posterior.

The data may pin some combinations of related effects and say little of the others. Neither the centred form nor the
non-centred one then suits them all, and a small sigma makes a funnel. So the program takes a draw from the prior as its
parameter, and moves it to where the posterior is, given the scales and all other coefficients.

It does so along fixed directions, which are independent at the mode under both the prior and the likelihood. If the
rows add `gain` times a direction's prior precision, its sd shrinks by the root of 1 + gain, and its mean follows the
rows. With no gain this is the non-centred form.

The change is linear and invertible, and the program adds its Jacobian. So nothing here can alter the posterior.
"""

from typing import Any

import numpy as np

from marginalstan.inference.stan.cross_products import JSON_DOUBLES
from marginalstan.inference.stan.start import Start
from marginalstan.linalg.arrays import Array, dense
from marginalstan.precompute.regression import VaryingRoot
from marginalstan.resources import require_memory


def conditional_data(start: Start, index: int) -> dict[str, Any]:
    """For the block at `index`, under the endings of the names that full.stan.jinja declares."""
    regression = start.posterior.regression
    design = regression.design
    block = regression.blocks[index]
    own = design.columns(block.position)
    others = [design.columns(other.position) for other in regression.blocks if other is not block]
    given = 1 + regression.fixed.count + sum(columns.width for columns in others)
    square_matrices = 1 if block.varying is None else 2
    doubles = JSON_DOUBLES * own.width * (square_matrices * own.width + given)
    require_memory(doubles, f"The full program's data for {block.name!r}", "Use model.fit().")

    root = np.eye(own.width) if block.varying is None else _roots(start, block.varying, start.mode[None])[0]
    information, rotation = np.linalg.eigh(root.T @ dense(own.cross(own)) @ root)
    directions = root @ rotation

    # What the other coefficients leave of the outcome is linear in 1, the program's c_, and the other latent values.
    origin, basis = start.fixed_axes
    fixed = regression.fixed_columns(weighted=True)
    of_fixed = own.whole().T @ np.column_stack([regression.weighted_y - fixed @ origin, -fixed @ basis])
    of_blocks = [-dense(own.cross(columns)) for columns in others]
    data = {
        "directions": directions,
        "information": information.clip(min=0),
        "given": given,
        "scores": directions.T @ np.hstack([of_fixed, *of_blocks]),
    }
    if block.varying is None:
        return data
    coordinates = np.linalg.solve(root.T, rotation).T
    return data | {"coordinates": coordinates} | _spread(start, block.varying, coordinates)


def _roots(start: Start, varying: VaryingRoot, x: Array) -> Array:
    learned = start.posterior.space.decode(x).noise
    return varying.term.dense_root(varying.values(learned, len(x)))


def _spread(start: Start, varying: VaryingRoot, coordinates: Array) -> dict[str, Array]:
    """The log of each direction's prior variance, as a parabola in each of the term's parameters on Stan's axes.

    A parabola is 0 at the mode, and exact at two posterior sds on either side, which is as far out as the chains start.
    It may not bend upward, so that further out it errs toward the non-centred form.
    """
    space = start.posterior.space
    slopes = []
    bends = []
    at_mode = []
    for parameter in varying.parameters:
        place, axes = space.noise[parameter.name]
        shift, stretch = axes.in_stan
        for axis in range(place.start, place.stop):
            reach = 2 * np.sqrt(start.covariance[axis, axis])
            ends = np.tile(start.mode, (2, 1))
            ends[:, axis] += [-reach, reach]
            below, above = np.log(np.sum((coordinates @ _roots(start, varying, ends)) ** 2, axis=2))
            slopes.append((above - below) / (2 * reach * stretch))
            bends.append(np.minimum(above + below, 0) / (2 * (reach * stretch) ** 2))
            at_mode.append(shift + stretch * start.mode[axis])
    if not at_mode:
        return {}
    return {"mode": np.array(at_mode), "slopes": np.column_stack(slopes), "bends": np.column_stack(bends)}
