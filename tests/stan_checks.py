"""A Stan program's log density against NumPy's."""

import numpy as np
import stanli

from marginalstan.inference.stan.engines import embedded
from marginalstan.inference.stan.program import Program
from marginalstan.posterior.density import Density
from marginalstan.solvers.staged import StagedSolver
from marginalstan.solvers.structured import structured_solver


def integral(program, scales):
    """Given the scales the log density is a quadratic in any other parameters, so Laplace's method is exact."""
    k = program.n_unconstrained - len(scales)
    value, gradient = program.log_prob_grad(np.append(scales, np.zeros(k)))
    precision = np.array([gradient - program.log_prob_grad(np.append(scales, e))[1] for e in np.eye(k)])
    precision, gradient = precision.reshape(k, len(gradient))[:, len(scales) :], gradient[len(scales) :]
    return value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2


def assert_has_numpys_density(model, marginalize, plain=False):
    posterior, space = model._posterior, model._posterior.space
    solver = structured_solver(space.regression) if space.regression.structure else StagedSolver(posterior.stats)
    x, program = (
        np.random.default_rng(0).normal(0, 0.6, (3, len(space.axes))),
        Program(posterior, marginalize, plain=plain),
    )
    mir = embedded._translate(program.body)[0]  # which sampling the same program then reuses
    for centered in [None] if marginalize else [True, False] + [None] * bool(program.layout.related):
        compiled = stanli.Model(mir=mir, data=model.stan_data(marginalize, centered=centered, plain=plain))
        found = [integral(compiled, scales) for scales in program.initial(x, np.eye(x.shape[1])).free]
        assert np.ptp(found - Density(space, solver)(x).log_density) < (1e-9 if marginalize else 1e-7)
