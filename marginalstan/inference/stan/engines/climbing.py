"""Starting points and a metric from the mode of a program's own density, for an engine that gives its gradient."""

from collections.abc import Callable

import numpy as np

from marginalstan.errors import EngineError
from marginalstan.linalg.arrays import Array

Density = Callable[[Array], tuple[float, Array]]
"""The log density and its gradient, on Stan's unconstrained axes."""
STEP = 1e-5
"""Of the central differences of the gradient: about the cube root of a double's precision."""
SAME_HEIGHT = 0.1
"""Climbs whose log densities differ by more than this have not found one mode.

With the template box_cox on three models, the climbs ended within 1e-11 of each other. So the value is not critical.
"""


def from_the_mode(density: Density, starts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points within two sds of where each start climbs to, and the covariance that the curvature there implies.

    Raises EngineError unless every start climbs to the same height, and the density is curved downward there.
    """
    from scipy.optimize import minimize

    def descent(x: Array) -> tuple[float, Array]:
        ruled_out = (np.inf, np.zeros(len(x)))
        try:
            value, gradient = density(x)
        except RuntimeError:  # Stan rejects the point
            return ruled_out
        return (-value, -gradient) if np.isfinite([value, *gradient]).all() else ruled_out

    with np.errstate(all="ignore"):
        climbs = [minimize(descent, start, jac=True, method="BFGS") for start in starts]
        mode = climbs[0].x
        changes = np.array([descent(mode + step)[1] - descent(mode - step)[1] for step in STEP * np.eye(len(mode))])
        curvature = changes / (2 * STEP)
        curvature = (curvature + curvature.T) / 2
        if not np.ptp([climb.fun for climb in climbs]) < SAME_HEIGHT or np.linalg.eigvalsh(curvature)[0] <= 0:
            raise EngineError("The chains' starting points do not climb to one mode.")
    covariance = np.linalg.inv(curvature)
    covariance = (covariance + covariance.T) / 2
    scatter = rng.uniform(-2, 2, starts.shape) @ np.linalg.cholesky(covariance).T
    return np.array([climb.x for climb in climbs]) + scatter, covariance
