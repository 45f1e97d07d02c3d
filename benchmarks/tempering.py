"""A slow reference for the posterior of the scales: sequential Monte Carlo, from a cloud that covers their whole range.

It takes the package's marginal density, which the tests hold to the dense twin's. It shares no search, proposal or
chain with the package.
"""

import numpy as np
from scipy import optimize, special

from marginalstan.posterior.density import Density
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.draws import draw_coefficients

SPREAD = 4.0
"""The sd of the first cloud along each axis, which is a log scale or the like."""
KEPT_SHARE = 0.7
"""Each rise in temperature leaves the weights this share of their effective size."""


def _next_power(log_ratio, power):
    def excess(step):
        weight = special.softmax(step * log_ratio)
        return 1 / (weight @ weight) - KEPT_SHARE * np.count_nonzero(log_ratio > -1e200)

    return (
        1.0
        if excess(1 - power) > 0
        else power + np.exp(optimize.brentq(lambda u: excess(np.exp(u)), -90, np.log(1 - power)))
    )


def reference(model, particles, rng, steps=5):
    """Draws of every variable, as (draw, element)."""
    posterior = model._posterior
    space, regression = posterior.space, posterior.regression
    density = Density(space, choose_solver(regression, for_grid=False))
    size = np.log(np.std(regression.y))
    centre = np.array([size - 1 if axis.prior is not None and axis.bounds is None else 0.0 for axis in space.axes])

    def log_start(x):
        return -(((x - centre) / SPREAD) ** 2).sum(axis=1) / 2 - len(centre) * np.log(SPREAD * np.sqrt(2 * np.pi))

    def log_ratio(x):
        return np.fmax(density(x).log_density - log_start(x), -1e250)

    x = centre + SPREAD * rng.standard_normal((particles, len(centre)))
    ratio, power = log_ratio(x), 0.0
    while power < 1:
        step = _next_power(ratio, power) - power
        power += step
        chosen = np.searchsorted(
            np.cumsum(special.softmax(step * ratio)), (np.arange(particles) + rng.random()) / particles
        )
        x, ratio = x[chosen.clip(max=particles - 1)], ratio[chosen.clip(max=particles - 1)]
        for _ in range(steps if power < 1 else 6 * steps):
            # Differential evolution. A whole difference between two particles can carry a third from mode to mode.
            length = np.where(rng.random((particles, 1)) < 0.3, 1, 0.02 ** rng.random((particles, 1)))
            moved = x + length * (x[rng.permutation(particles)] - x[rng.permutation(particles)])
            moved_ratio = log_ratio(moved)
            gain = power * (moved_ratio - ratio) + log_start(moved) - log_start(x)
            taken = gain > -rng.exponential(size=particles)
            x[taken], ratio[taken] = moved[taken], moved_ratio[taken]
    scales = space.decode(x)
    return scales.variables(regression) | draw_coefficients(density.solver, scales, rng)
