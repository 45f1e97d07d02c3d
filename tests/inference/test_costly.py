"""Importance sampling by an interpolant, against quadrature on the dense form of the same model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from chance import assert_near, assert_unit_variance
from common import assert_fit_matches
from numpy.testing import assert_allclose
from scipy import stats

import marginalstan as ms
from marginalstan.inference.importance import costly, strata
from marginalstan.inference.importance.weights import normalised
from marginalstan.inference.request import Request
from marginalstan.precompute import design
from marginalstan.spec import structure

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
PRIORS = {"sd_rw_time": ms.HalfNormal(1), "sigma": ms.HalfNormal(2)}


@pytest.fixture(autouse=True)
def small_terms_stay_sparse(monkeypatch):
    monkeypatch.setattr(design, "SPARSE_EFFECTS", 20)


def walk(formula="y ~ x + rw(time)", step=0.3, **priors):
    rng = np.random.default_rng(0)
    time = np.arange(120) // 2
    x = rng.normal(size=120)
    y = x + rng.normal(0, step, 60).cumsum()[time] + rng.normal(size=120)
    rows = pd.DataFrame({"time": time, "x": x, "g": np.arange(120) % 7, "y": y})
    return ms.Model.from_formula(formula, rows, priors=PRIORS | priors)


@pytest.mark.parametrize(
    "options",
    [{}, {"step": 0.0}, {"sigma": 1.0}, {"formula": "y ~ x + rw(time) + (1 | g)", "sd_g": ms.HalfNormal(1)}],
    ids=["plain", "a scale near 0", "no sigma", "two ratios"],
)
def test_the_fit_is_that_of_quadrature(options):
    model = walk(**options)
    fit = model.fit()
    exact = model.integrate(draws=0)
    assert not fit.problems
    assert len(np.unique((fit._result.draws["sd_rw_time"] / fit._result.scales().sigma.reshape(4, -1)).round(9))) < 200
    assert_fit_matches(fit, exact)
    assert_near(fit.log_evidence, exact.log_evidence, fit.error, slack=costly.AIM)


def test_with_every_scale_known_the_draws_are_exact():
    model = walk(sd_rw_time=0.3, sigma=1.0)
    fit = model.fit()
    exact = model.integrate(draws=0)
    assert_allclose(fit.log_evidence, exact.log_evidence)
    assert_fit_matches(fit, exact)


def test_the_interpolant_is_near_the_exact_density_and_sigma_follows_its_own():
    posterior = walk("y ~ x + rw(time) + (1 | g)")._posterior
    search = posterior.ratio_search
    rng = np.random.default_rng(0)
    sample = costly.interpolated(search, Request(4000, 0), rng)
    x = sample.x[rng.choice(len(sample.x), 200, p=normalised(sample.log_weight))]
    assert np.sqrt(np.mean((sample.interpolant(x) - search.density(x).log_density) ** 2)) < costly.WORST_ERROR

    [batch] = search.density.batches(search.density.space.decode(x[:1]))
    mean = batch.rule.share[0] @ batch.rule.sigma[0]
    sd = np.sqrt(batch.rule.share[0] @ (batch.rule.sigma[0] - mean) ** 2)
    z = (costly._sigmas(batch, 100_000, rng) - mean) / sd
    assert_near(z.mean(), 0, 100_000**-0.5)
    assert_unit_variance(z)


@pytest.mark.parametrize("axes", [1, 2, 3, 6])
def test_the_chosen_nodes_are_worth_the_promised_ess(axes):
    rng = np.random.default_rng(axes)
    count = strata.node_count(axes, 2000)
    levels = np.array([0.04, 0.22, 0.52, 0.88])
    direction = np.arange(1, axes + 1) / np.linalg.norm(np.arange(1, axes + 1))
    errors = []
    for _ in range(10):
        nodes = strata.representatives(rng.normal(size=(count * costly.MEMBERS, axes)), count, rng)
        for values in (nodes[:, 0], nodes @ direction):
            errors.append((values[:, None] < stats.norm.ppf(levels)).mean(axis=0) - levels)
    assert np.mean(np.square(errors) / (levels * (1 - levels))) < 1 / 1000


def test_an_interpolant_that_fails_its_check_gives_way_to_exact_weights(monkeypatch):
    monkeypatch.setattr(costly, "AIM", 0)
    monkeypatch.setattr(costly, "MOST_ROUNDS", 1)
    model = walk()
    fit = model.fit(draws=400)
    assert len(np.unique((fit._result.draws["sd_rw_time"] / fit._result.draws["sigma"]).round(9))) > 150
    assert_fit_matches(fit, model.integrate(draws=0))


def test_an_error_at_the_nodes_of_the_draws_is_reported(monkeypatch):
    monkeypatch.setattr(costly, "AIM", np.inf)
    right = costly.Interpolant.__call__
    monkeypatch.setattr(costly.Interpolant, "__call__", lambda self, x: right(self, x) + x[:, 0])
    with pytest.warns(ms.SamplingWarning, match="interpolated"):
        assert "interpolated" in walk().fit().problems[0]


def test_no_dense_root_is_formed_from_the_table_to_the_results(monkeypatch, tmp_path):
    monkeypatch.setattr(structure, "root_of_precision", None)
    fit = walk("y ~ x + rw(time) + (1 | g)").fit(draws=400)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert_allclose(loaded.variance_shares(), fit.variance_shares())
    assert_allclose(loaded.loo().pareto_k, fit.loo().pareto_k)
    assert np.isfinite(loaded.loo(group="g").pareto_k).all()
    new = pd.DataFrame({"time": [3, 70], "x": 0.0, "g": 1})
    assert_allclose(loaded.predict(new, seed=1), fit.predict(new, seed=1))
    assert len(loaded.means("x", at={"x": [0, 1]})) == 2


def test_many_outcomes_keep_the_precision():
    model = walk()
    exact = model.integrate(draws=0)
    table = model.fit_each(pd.DataFrame({"one": model._posterior.inputs.y}))
    assert_near(table.loc[("one", "sd_rw_time"), "mean"], exact.mean("sd_rw_time"), exact.sd("sd_rw_time") / 1000**0.5)


def test_a_second_mode_is_left_to_exact_weights():
    search = walk()._posterior.ratio_search
    [mode] = search.modes
    with_rival = replace(search, modes=[mode, replace(mode, x=mode.x - 5, log_density=mode.log_density - 3)])
    assert costly.interpolated(with_rival, Request(4000, 0), np.random.default_rng(0)) is None


def test_a_kernel_in_the_rows_gives_the_fit_of_quadrature():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 110)
    term = ms.GaussianProcess("f", x, nu=0.5, scale=1.0)
    model = ms.Model(np.sin(x) + rng.normal(0, 0.5, 110), [term], sigma=0.5)
    fit = model.fit()
    assert len(np.unique(fit._result.draws["length_f"])) <= strata.FEWEST_NODES
    assert_fit_matches(fit, model.integrate(draws=0, tol=1e-3))


def test_stan_takes_a_dense_root_of_a_small_sparse_precision():
    model = walk()
    assert_fit_matches(model.sample(draws=400), model.integrate(draws=0))


def test_dense_methods_refuse_a_large_sparse_precision():
    model = ms.Model(np.sin(np.arange(4000)), [ms.RandomWalk("trend", np.arange(4000))])
    for call in (model.sample, model.stan_code, model.integrate, lambda: model.fit(method="sweep")):
        with pytest.raises(ms.InputError, match=r"4,000 related levels.*model\.fit\(\)"):
            call()


def test_lost_digits_are_reported():
    time = np.arange(200) // 2
    y = np.random.default_rng(0).normal(size=100).cumsum()[time]
    model = ms.Model(y + 1e-6 * np.cos(np.arange(200)), [ms.Fixed("b", np.ones(200)), ms.RandomWalk("trend", time)])
    with pytest.warns(ms.AccuracyWarning, match="loses digits"):
        model.fit(draws=40)


def test_blas_keeps_one_thread_where_small_nodes_are_factored_one_at_a_time(monkeypatch):
    """With its own threads, BLAS made a fit to 155 sites three times as slow."""
    x, z, y = np.random.default_rng(0).normal(size=(3, 155))
    model = ms.Model.from_formula("y ~ gp(x, z)", pd.DataFrame({"x": x, "z": z, "y": y}))

    def stop():
        raise KeyboardInterrupt

    monkeypatch.setattr("marginalstan.resources.one_blas_thread", stop)
    with pytest.raises(KeyboardInterrupt):
        model.fit(method="importance", draws=40)
