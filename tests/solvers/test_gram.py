"""The Gram solver against the dense twin."""

import numpy as np
import pytest
from chance import USUAL_ERROR
from common import assert_same_moments, ridge, simulate
from twin import KINDS, SCALE_PRIORS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.inference.quadrature.integrate import integrate
from marginalstan.linalg import products
from marginalstan.posterior.search import find_modes
from marginalstan.solvers import gram, independent, schur
from marginalstan.solvers.staged import StagedSolver


@pytest.mark.parametrize("seed", range(70))
def test_the_likelihood_is_the_dense_one(seed, monkeypatch):
    twin = random_twin(seed, KINDS[seed : seed + 1] or None)  # each kind alone, then any combination
    posterior = twin.model()._posterior
    if seed % 2:
        monkeypatch.setattr(products, "MOST_STORED_PRODUCTS", 0)
        monkeypatch.setattr(products, "DENSE_SHARE", 1)
    scales = posterior.space.decode(np.random.default_rng(seed).normal(0, 0.7, (3, len(posterior.space.axes))))
    named, solver = scales.variables(posterior.regression), independent.gram_solver(posterior.stats)
    dense = [twin.log_likelihood({name: named[name][i] for name in posterior.inputs.scale_names}) for i in range(3)]
    conditional, staged = solver.given(scales), next(StagedSolver(posterior.stats).batches(scales))[1]
    assert np.ptp(conditional.log_likelihood() - dense) < 1e-8  # flat priors have no agreed constant
    np.testing.assert_allclose(conditional.log_likelihood(), staged.log_likelihood(), atol=1e-8)
    other = np.log([[0.5, 2.0]] * 3)
    np.testing.assert_allclose(conditional.fixed.log_likelihood(other), staged.fixed.log_likelihood(other), atol=1e-7)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning", "ignore::marginalstan.DataWarning")
@pytest.mark.parametrize("seed", range(100, 125))
def test_draws_are_conditionally_normal_in_chunks_of_any_size(seed, monkeypatch):
    twin = random_twin(seed, noise="weights")
    monkeypatch.setattr(gram, "LEVEL_CELLS", 300 + 10**5 * (seed % 2))
    monkeypatch.setattr(gram, "DRAW_CELLS", 10**5)
    assert_conditionally_normal(twin, twin.model().fit(method="importance", draws=240, seed=seed), count=60)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning", "ignore::marginalstan.DataWarning")
@pytest.mark.parametrize("kinds", [["intercepts"], ["same_factor", "parent"]], ids="+".join)
def test_draws_are_conditionally_normal_when_nodes_are_taken_singly(kinds, monkeypatch):
    twin = random_twin(1, kinds, noise="weights")
    model = twin.model()
    assert isinstance(model._posterior.quick_search.density.solver, gram.GramSolver)
    monkeypatch.setattr(gram.GramSolver, "takes_nodes_singly", True)
    assert_conditionally_normal(twin, model.fit(method="importance", draws=400, seed=1), count=100)


@pytest.mark.parametrize("kinds", [["wide"], ["same_factor", "parent"], ["intercepts", "pooled"]], ids="+".join)
def test_quadrature_gives_the_same_moments_with_either_solver(kinds):
    posterior = random_twin(1, kinds, n=40, noise="plain", priors=SCALE_PRIORS[2:6]).model()._posterior
    quick, right = (
        integrate(s, 1e-2) for s in (find_modes(independent.gram_solver(posterior.stats)), posterior.search)
    )
    for name, moments in right.moments().items():
        np.testing.assert_allclose(quick.moments()[name], moments, atol=1e-6)
    np.testing.assert_allclose(quick.covariance("t0"), right.covariance("t0"), atol=1e-6)


def test_lost_digits_hand_over_to_the_sturdier_solver():
    rng = np.random.default_rng(0)
    a, c = rng.integers(20, size=300), rng.integers(8, size=300)
    terms = [ms.Fixed("b", np.ones(300)), ms.Grouped("a", a), ms.Grouped("c", c)]
    signal, noise = rng.normal(size=20)[a] + rng.normal(size=8)[c], rng.normal(size=300)
    for sd, kind in [(1, gram.GramSolver), (1e-7, StagedSolver)]:
        model = ms.Model(signal + sd * noise, terms)
        fit = model.fit()
        assert isinstance(model._posterior.quick_search.density.solver, kind)
        assert_same_moments(fit, model.integrate(draws=0), USUAL_ERROR, {"sigma": "sigma"})


def test_tiny_noise_with_one_block_needs_no_other_solver():
    model = ridge(*simulate(200, 5, noise=1e-7))
    assert_same_moments(model.fit(), model.integrate(draws=0), USUAL_ERROR)


def test_many_small_matrices_are_factored_as_lapack_does():
    rows = np.random.default_rng(0).normal(size=(schur.MANY_MATRICES, 9, 5))
    matrices = rows.mT @ rows
    matrices[3, 2, 2] = -1
    together, is_definite = schur.cholesky(np.asfortranarray(matrices))
    each, succeeded = schur.cholesky(matrices)
    assert np.flatnonzero(~is_definite).tolist() == np.flatnonzero(~succeeded).tolist() == [3]
    np.testing.assert_allclose(together, each, atol=1e-12)
