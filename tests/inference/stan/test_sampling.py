"""The rendered programs, run on both engines and compared with quadrature."""

import json

import numpy as np
import pytest
import stanli
from common import RADON, SLEEP, assert_fit_matches, example, fit_by, ridge, simulate, table
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")

MODELS = {
    # A sigma that can reach 0 would give the full program a funnel that it cannot sample.
    "wide": lambda: ridge(*simulate(15, 30)).replace(priors={"sigma": ms.LogNormal(0, 0.25)}),
    "radon": lambda: ms.Model.from_formula(RADON, example("radon")),
    "sleep": lambda: ms.Model.from_formula(SLEEP, example("sleepstudy")),
    "mixed": lambda: random_twin(1, ["same_factor", "parent", "penalty"], noise="se", priors=SCALE_PRIORS[2:]).model(),
}


@pytest.mark.parametrize("method", ["marginal", "full"])
@pytest.mark.parametrize("name", MODELS)
def test_sampling_agrees_with_quadrature(name, method, engine):
    model = MODELS[name]()
    fit = fit_by(model, method, engine)
    assert (fit.method, fit.engine) == (method, engine)
    assert_fit_matches(fit, model.integrate(draws=0))


@pytest.mark.parametrize("method", ["marginal", "full"])
@pytest.mark.parametrize("prior", [*(prior for prior, _ in SCALE_PRIORS), ms.Flat(), 0.8], ids=repr)
def test_every_scale_prior_in_both_programs(prior, method):
    X, y = simulate(40, 12)
    model = ms.Model(y, [ms.Pooled("beta", X, scale=prior)], sigma=prior)
    assert_fit_matches(fit_by(model, method), model.integrate(draws=0))


@pytest.mark.parametrize("centered", [True, False])
def test_the_user_chooses_the_parameterisation(centered):
    model = ridge(*simulate(30, 10))
    assert model.stan_data(False, centered=centered)["beta_centered_"] == centered
    assert_fit_matches(
        model.sample(marginalize=False, centered=centered, engine="embedded", seed=1), model.integrate(draws=0)
    )


@pytest.mark.parametrize("marginalize", [True, False])
def test_new_data_and_new_numbers_need_no_new_program(marginalize):
    other = ms.Model(simulate(8, 20)[1], [ms.Pooled("beta", simulate(8, 20)[0], ms.LogNormal(3, 2))], ms.HalfNormal(9))
    assert ridge(*simulate(200, 5)).stan_code(marginalize) == other.stan_code(marginalize)


@pytest.mark.parametrize("marginalize", [True, False])
def test_the_program_and_data_run_without_the_package(marginalize):
    model = MODELS["radon"]()
    program = stanli.Model(stan_code=model.stan_code(marginalize), data=json.dumps(model.stan_data(marginalize)))
    run, right = program.sample(refresh=0, samples=300, warmup=300), model.integrate(draws=0)
    for name in ("b", "county", "sigma", "sd_county"):
        assert (np.abs(run[name].mean(axis=0) - right.mean(name)) < 0.35 * right.sd(name)).all()


def test_a_coefficient_near_a_million_has_continuous_draws(engine):
    y = 1e6 + 3 * np.random.default_rng(0).normal(size=9)
    model = ms.Model(y, [ms.Fixed("b", np.ones(9))])
    fit = fit_by(model, "marginal", engine)
    assert len(np.unique(fit._result.draws["b"])) == 2000
    assert_fit_matches(fit, model.integrate(draws=0))


def test_known_scales_leave_only_independent_draws(engine):
    X, y = simulate(20, 3)
    model = ms.Model(y, [ms.Pooled("beta", X, scale=1.0)], se=np.full(20, 0.5))
    assert_fit_matches(fit_by(model, "marginal", engine), model.integrate(draws=0))


def test_many_coefficients_are_drawn_in_numpy():
    model = ridge(*simulate(30, 600))
    fit = fit_by(model, "marginal")
    assert "beta_V_" not in fit.stan_code()
    assert_fit_matches(fit, model.integrate(draws=0))


def test_sleepstudy_has_no_divergences_with_default_priors():
    fit = MODELS["sleep"]().sample(engine="embedded", seed=1)
    assert not fit.problems
    assert fit.idata.sample_stats["diverging"].sum() == 0


@pytest.mark.filterwarnings("default")
def test_a_poor_run_warns_in_plain_words():
    model = ms.Model.from_formula("z ~ (1 | g)", table())
    with pytest.warns(ms.SamplingWarning) as caught:
        fit = model.sample(marginalize=False, centered=True, draws=200, engine="embedded", seed=1, adapt_delta=0.3)
    assert [str(warning.message) for warning in caught] == list(fit.problems)
    for words in ("diverged", "R-hat", "effective sample size"):
        assert words in " ".join(fit.problems)


def test_compare_reports_each_method():
    model = ridge(*simulate(60, 5))
    found = ms.compare(model, seed=1, engine="embedded")
    assert list(found.index) == ["quadrature", "marginal", "full", "importance"]
    assert list(found.columns) == ["seconds", "max_error", "min_ess", "ess_per_second", "max_rhat", "divergences"]
    fit, right = model.sample(seed=1, engine="embedded"), model.integrate(draws=0)
    assert found.max_error["marginal"] == max(
        abs(fit.mean(name) - right.mean(name)).max() for name in right._result.variables
    )
    assert found.min_ess["marginal"] == fit.summary().ess_bulk.min()
    assert found.max_error["quadrature"] < 1e-8
    np.testing.assert_allclose(found.ess_per_second, found.min_ess / found.seconds)


def test_compare_measures_against_the_marginal_run_past_four_parameters():
    model = ms.Model.from_formula("y ~ (1 + x | g) + (1 | f)", table())
    found = ms.compare(model, seed=1, engine="embedded", draws=200, warmup=200)
    assert list(found.index) == ["marginal", "full", "importance", "sweep"]
    assert np.isnan(found.max_error["marginal"])
    assert 0 < found.max_error["full"] < 0.5


def test_the_marginal_program_says_when_it_may_lose_digits():
    frame = table().assign(y=lambda d: d.g.str[1].astype(int) + (d.f == "a") + 1e-8 * d.z)
    model = ms.Model.from_formula("y ~ (1 | g) + (1 | f)", frame)
    assert "may lose digits" in model.sample(engine="embedded", chains=1, draws=5, warmup=5, seed=1).problems[0]
    assert float(model.integrate(draws=0).mean("sigma")) == pytest.approx(1e-8, rel=0.2)
