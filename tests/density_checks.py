"""NumPy's log density against the dense twin's. `stan_checks` compares Stan's with NumPy's."""

import numpy as np
from common import log_jacobian, values_at

from marginalstan.posterior.density import Density
from marginalstan.solvers.choice import choose_solver


def _three_nodes(model):
    space = model._posterior.space
    return space, np.random.default_rng(1).normal(0, 0.6, (3, len(space.axes)))


def assert_has_the_twins_prior(twin, model):
    """Up to a constant."""
    space, x = _three_nodes(model)
    values = values_at(model, space, x)
    right = [twin.log_prior(one) + log_jacobian(model, space, node) for one, node in zip(values, x, strict=True)]
    assert np.ptp(space.decode(x).log_prior - right) < 1e-7


def likelihood_errors(twin, model):
    """Each solver's log likelihood less the twin's, as (solver, node)."""
    space, x = _three_nodes(model)
    right = [twin.log_likelihood(one) for one in values_at(model, space, x)]
    log_prior = space.decode(x).log_prior
    densities = [Density(space, choose_solver(space.regression, for_grid)) for for_grid in (True, False)]
    return np.array([density(x).log_density - log_prior - right for density in densities])


def assert_locates_its_nodes(model):
    space, x = _three_nodes(model)
    np.testing.assert_allclose(space.locate(space.decode(x)), x, atol=1e-9)
