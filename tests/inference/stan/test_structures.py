"""Both programs under every residual structure, against the NumPy solver and the dense twin."""

import numpy as np
import pytest
import stanli
from twin import KINDS, RESIDUALS, assert_conditionally_normal, random_twin

from marginalstan.inference.stan import cross_products, noise
from marginalstan.inference.stan.program import Program
from marginalstan.posterior.density import Density
from marginalstan.solvers.structured import structured_solver

pytestmark = pytest.mark.filterwarnings(
    "error:.*no compiled path", "ignore::marginalstan.DataWarning", "ignore::marginalstan.SamplingWarning"
)
NESTS = [["same_factor"], ["independent", "parent"], [], ["same_factor", "parent_slopes", "grandparent"]]


def case(seed, monkeypatch):
    """The seeds up to len(KINDS) meet every structure, every kind of term, and every branch of the algebra."""
    if seed % 3 == 1:
        monkeypatch.setattr(cross_products.Rows, "summed", False)
    if seed % 5 < 2:
        monkeypatch.setattr(cross_products, "PLAIN_LOSS", 0)
    monkeypatch.setattr(noise, "DENSE_SHARE", seed // 8 % 2)
    return random_twin(
        seed, [*NESTS[seed % 7 % 4], KINDS[seed % len(KINDS)]], residuals=RESIDUALS[seed % len(RESIDUALS)]
    )


def integral(program, head):
    """Given the scales the density is a quadratic in any other parameters, so Laplace's method is exact."""
    k = program.n_unconstrained - len(head)
    value, gradient = program.log_prob_grad(np.append(head, np.zeros(k)))
    precision = np.array([gradient - program.log_prob_grad(np.append(head, e))[1] for e in np.eye(k)])
    precision, gradient = precision.reshape(k, len(gradient))[:, len(head) :], gradient[len(head) :]
    return value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_both_programs_have_numpys_log_density(seed, monkeypatch):
    posterior = case(seed, monkeypatch).model()._posterior
    space, rng = posterior.space, np.random.default_rng(seed)
    x = rng.normal(0, 0.5, (3, len(space.axes)))
    right = Density(space, structured_solver(space.regression))(x).log_density
    for marginalize in (True, False):
        program = Program(posterior, marginalize)
        compiled = stanli.Model(stan_code=program.code, data=program.data())
        free = program.initial(x, np.eye(len(space.axes))).free
        assert np.ptp([integral(compiled, head) for head in free] - right) < 1e-7


@pytest.mark.parametrize("seed", range(len(RESIDUALS)))
def test_the_coefficients_are_drawn_from_their_conditional_posterior(seed, monkeypatch):
    twin = case(seed, monkeypatch)
    if seed % 6 == 5:
        monkeypatch.setattr("marginalstan.inference.stan.sampling._quicker_in_stan", lambda *_: False)
    fit = twin.model().sample(chains=1, draws=40, warmup=15, engine="embedded", seed=seed)
    assert_conditionally_normal(twin, fit, count=40)
