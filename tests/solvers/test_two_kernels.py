"""The solver for two large blocks, against the dense twin."""

from dataclasses import replace

import numpy as np
import pytest
from common import assert_fits_agree
from twin import SCALE_PRIORS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.precompute import design
from marginalstan.solvers import two_kernels
from marginalstan.solvers.independent import gram_solver

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
PAIRS = [["wide", "wide"], ["same_factor", "kinship"], ["learned_mean", "penalty"], ["covariance", "repeated_columns"]]


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(two_kernels, "LEAST_SIZE", 0)


@pytest.mark.parametrize("seed", range(8))
def test_the_likelihood_and_the_draws_are_the_dense_ones(seed):
    twin = random_twin(seed, PAIRS[seed % 4], n=24, priors=SCALE_PRIORS[2:6])
    model = twin.model()
    fit, solver = model.fit(draws=240), model._posterior.quick_search.density.solver
    assert isinstance(solver, two_kernels.TwoKernelSolver)
    assert_conditionally_normal(twin, fit, count=60)
    scales = fit._result.scales()
    (_, conditional), right = next(solver.batches(scales)), gram_solver(model._posterior.stats).given(scales)
    assert np.abs(conditional.log_likelihood() - right.log_likelihood()).mean() < two_kernels.TOLERANCE


def rough_model():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 60, 20))
    y = first @ rng.normal(size=20) + 1e-2 * second @ rng.normal(size=20) + 1e-3 * rng.normal(size=60)
    return ms.Model(y, [ms.Pooled("first", first), ms.Pooled("second", second)])


def test_a_likelihood_too_rough_to_interpolate_goes_to_another_solver():
    model = rough_model()
    assert_fits_agree(model.fit(method="importance"), model.integrate())


def test_roughness_that_the_mode_did_not_show_goes_to_another_solver(monkeypatch):
    monkeypatch.setattr(two_kernels.TwoKernelSolver, "loses_digits", lambda *_: False)
    monkeypatch.setattr(two_kernels, "TOLERANCE", 0)
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 60, 20))
    y = (first + second) @ rng.normal(size=20) + rng.normal(size=60)
    model = ms.Model(y, [ms.Pooled("first", first), ms.Pooled("second", second)])
    assert isinstance(model._posterior.quick_search.density.solver, two_kernels.TwoKernelSolver)
    fit = model.fit(method="importance")
    monkeypatch.undo()
    assert_fits_agree(fit, ms.Model(y, [ms.Pooled("first", first), ms.Pooled("second", second)]).integrate())


def test_few_knots_are_kept_only_if_they_serve_at_a_third_of_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2, 150, 230))
    genetic = X.sum(axis=0) @ rng.normal(size=230)
    y = genetic / genetic.std() + 0.1 * rng.normal(size=150)
    model = ms.Model(y, [ms.Pooled("first", X[0]), ms.Pooled("second", X[1])])
    solver = two_kernels.TwoKernelSolver(model._posterior.stats)
    mode = model._posterior.quick_search.scales
    errors = []
    for sigma in np.geomspace(1, 0.01, 30):
        here, quieter = (replace(mode, sigma=np.array([value])) for value in (sigma, sigma / 3))
        if not solver.loses_digits(here):
            errors.append(next(solver.batches(quieter))[1].error[0])
    assert 0 < len(errors) < 30
    assert max(errors) < two_kernels.TOLERANCE


def test_no_factor_of_a_large_model_is_kept(monkeypatch):
    monkeypatch.setattr(design, "SMALL_COLUMNS", 0)
    model = random_twin(0, PAIRS[0], noise="plain").model()
    model.fit(method="importance", draws=40)
    assert not {"quick_search", "_independent_stats"} & set(vars(model._posterior))
    assert "factored" not in vars(model._posterior.design)
