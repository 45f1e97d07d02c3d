"""Both programs, for random combinations of terms, against the NumPy solver and the dense twin."""

import numpy as np
import pytest
import stanli
from twin import KINDS, assert_conditionally_normal, random_twin

from marginalstan.posterior.density import Density
from marginalstan.posterior.space import Space
from marginalstan.results.loo import leave_one_out
from marginalstan.solvers.staged import StagedSolver


@pytest.mark.parametrize("seed", range(80))
def test_numpy_and_stan_have_one_log_density(seed):
    model = random_twin(seed, KINDS[seed : seed + 1] or None).model()  # each kind alone, then any combination
    space = model._posterior.space
    x = np.random.default_rng(seed).normal(0, 0.7, (4, len(space.axes)))
    fast = Density(space, StagedSolver(model._posterior.stats))(x).log_density

    program = stanli.Model(stan_code=model.stan_code(), data=model.stan_data())
    data, is_scale = model.stan_data(), np.array([axis.prior is not None for axis in space.axes], dtype=bool)
    free = (x[:, is_scale] - data.get("mode_", 0)) / data.get("width_", 1)
    points = np.hstack([free, x[:, ~is_scale]]) if space.axes else np.zeros((4, 1))
    assert np.ptp([program.log_prob_grad(q)[0] for q in points] - fast) < 1e-9


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("seed", range(100, 140))
def test_stan_and_numpy_draw_the_conditional_posterior(seed, monkeypatch):
    twin = random_twin(seed)
    model = twin.model()
    options = {"chains": 1, "draws": 150, "warmup": 60, "seed": seed, "engine": "embedded"}
    assert_conditionally_normal(twin, model.sample(**options))
    monkeypatch.setattr("marginalstan.inference.stan.sampling.MOST_IN_STAN", 0)
    fit = model.sample(**options)
    assert "normal_rng" not in fit.stan_code()
    assert_conditionally_normal(twin, fit)

    held_out = leave_one_out(fit._result)[0]
    for i in (0, 149):
        right = twin.held_out({name: fit._result.draws[name][0, i] for name in model._posterior.inputs.scale_names})
        np.testing.assert_allclose(held_out[0, i], right, atol=1e-7)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize("seed", range(200, 220))
def test_the_full_program_is_the_marginal_times_the_conditional(seed, centered):
    """Given the scales the full density is a quadratic, whose integral must be the marginal density."""
    model = random_twin(seed).model()
    space = Space(model._posterior.stats, ratios=False)
    data = model.stan_data(marginalize=False, centered=centered)
    program = stanli.Model(stan_code=model.stan_code(marginalize=False), data=data)
    x = np.random.default_rng(seed).normal(0, 0.5, (3, len(space.axes)))
    is_scale = np.array([axis.prior is not None for axis in space.axes], dtype=bool)
    integrals = []
    for node in x:
        head = np.concatenate([(node[is_scale] - data.get("mode_", 0)) / data.get("width_", 1), node[~is_scale]])
        k = program.n_unconstrained - len(head)
        value, gradient = program.log_prob_grad(np.append(head, np.zeros(k)))
        precision = np.array([gradient - program.log_prob_grad(np.append(head, e))[1] for e in np.eye(k)])[
            :, len(head) :
        ]
        gradient = gradient[len(head) :]
        integrals.append(
            value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2
        )
    assert np.ptp(integrals - Density(space, StagedSolver(model._posterior.stats))(x).log_density) < 1e-7
