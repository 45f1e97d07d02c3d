"""The rendered programs, run on both engines and compared with quadrature.

Most comparisons are of quantiles, since a chain's variance has a heavy-tailed error where a scale has a long tail.
"""

import json
import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import stanli
from chance import SIGMAS, assert_draws_agree
from common import RADON, SLEEP, assert_fit_matches, assert_fits_agree, example, fit_by, ridge, simulate, table
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.stan import cost, engines, tuning

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")

BRIEF = {"engine": "embedded", "seed": 1, "chains": 1, "draws": 5, "warmup": 5}
MODELS = {
    # A sigma that can reach 0 would give the full program a funnel that it cannot sample.
    "wide": lambda: ridge(*simulate(15, 30)).replace(priors={"sigma": ms.LogNormal(0, 0.25)}),
    "radon": lambda: ms.Model.from_formula(RADON, example("radon")),
    "sleep": lambda: ms.Model.from_formula(SLEEP, example("sleepstudy")),
    "mixed": lambda: random_twin(1, ["same_factor", "parent", "penalty"], noise="se", priors=SCALE_PRIORS[2:]).model(),
}


@cache
def exactly(name):
    return MODELS[name]().integrate(tol=0.01, seed=1)


@pytest.fixture
def runs(monkeypatch):
    """What each call of an engine was given, and what it returned."""
    calls, run = [], engines.run

    def recorded(engine, code, data, settings):
        calls.append(SimpleNamespace(code=code, data=data, settings=settings, run=run(engine, code, data, settings)))
        return calls[-1].run

    monkeypatch.setattr(engines, "run", recorded)
    return calls


def grouped(levels, each, sd, slope_sd=None):
    """Effects and noise with exactly the spread asked for, so that no seed changes what the data can tell."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(levels), each)
    u, e, x = rng.normal(size=levels), rng.normal(size=(levels, each)), np.tile(np.linspace(-1, 1, each), levels)
    y = sd * (u / u.std())[g] + (e - e.mean(axis=1, keepdims=True)).ravel() + (slope_sd or 0) * u[g] * x
    formula = "y ~ (1 | g)" if slope_sd is None else "y ~ x + (1 + x | g)"
    return ms.Model.from_formula(formula, pd.DataFrame({"y": y, "x": x, "g": g}))


@pytest.mark.parametrize("method", ["marginal", "full"])
@pytest.mark.parametrize("name", MODELS)
def test_sampling_agrees_with_quadrature(name, method, engine):
    form = {"marginalize": False, "chains": 2, "draws": 800, "warmup": 200} if method == "full" else {"draws": 400}
    fit = MODELS[name]().sample(engine=engine, seed=1, **form)
    assert (fit.method, fit.engine) == (method, engine)
    assert_fits_agree(fit, exactly(name))


@pytest.mark.parametrize("formula", ["y ~ s(x, k=5) + sigma(z) + ar1(t | g)", "y ~ x + us(t | g)"])
def test_a_structure_is_sampled_as_fit_finds_it(formula, engine):
    frame = table(levels=30).assign(t=np.arange(90) // 30).drop(index=[3, 40, 77])
    model = ms.Model.from_formula(formula, frame, {"sd_s_x": ms.LogNormal(-1, 0.3)} if "s(x" in formula else None)
    right = model.fit(seed=1)
    assert_fits_agree(model.sample(engine=engine, seed=1, draws=400), right)
    assert_fits_agree(model.sample(marginalize=False, engine=engine, seed=1, chains=2, draws=800, warmup=200), right)


@pytest.mark.parametrize("method", ["marginal", "full"])
@pytest.mark.parametrize("prior", [ms.Uniform(0.1, 4), 0.8], ids=repr)
def test_bounded_and_known_scales_in_both_programs(prior, method):
    X, y = simulate(40, 12)
    model = ms.Model(y, [ms.Pooled("beta", X, scale=prior)], sigma=prior)
    assert_fits_agree(fit_by(model, method), model.integrate(seed=1))


@pytest.mark.parametrize("centered", [True, False])
def test_the_user_chooses_the_parameterisation(centered):
    model = ridge(*simulate(30, 10))
    assert model.stan_data(False, centered=centered)["beta_centered_"] == centered
    fit = model.sample(marginalize=False, centered=centered, engine="embedded", seed=1, draws=400, warmup=200)
    assert_fits_agree(fit, model.integrate(seed=1))


@pytest.mark.parametrize("marginalize", [True, False])
def test_new_data_and_new_numbers_need_no_new_executable(marginalize, runs):
    other = ms.Model(simulate(8, 20)[1], [ms.Pooled("beta", simulate(8, 20)[0], ms.LogNormal(3, 2))], ms.HalfNormal(9))
    fits = [model.sample(marginalize=marginalize, **BRIEF) for model in (ridge(*simulate(200, 5)), other)]
    assert runs[0].code == runs[1].code
    assert fits[1].stan_code() == other.stan_code(marginalize) != fits[0].stan_code()
    assert fits[1].stan_code().endswith(runs[1].code)


def test_the_opening_comment_states_every_prior():
    priors = {"Days": ms.Normal(3, 7), "sd_Subject[Days]": 5.0, "cor_Subject": ms.LKJ(2), "sigma": ms.Uniform(1, 90)}
    model = ms.Model.from_formula(SLEEP, example("sleepstudy"), priors=priors, weights=np.ones(180))
    for marginalize in (True, False):
        assert model.stan_code(marginalize).splitlines()[:9] == [
            f"// {SLEEP}  (180 rows, with weights)",
            "//   Reaction ~ Normal(X_b * b + Z_Subject * Subject, sigma / sqrt(weights))",
            "//   b[Intercept] ~ Normal(298.508, 140.822)  (default, at the predictors' means)",
            "//   b[Days] ~ Normal(3, 7)",
            "//   Subject ~ Normal(0, sd_Subject, cor_Subject)  (18 levels)",
            "//   sd_Subject[Intercept] ~ HalfStudentT(3, 140.822)  (default)",
            "//   sd_Subject[Days] is fixed at 5",
            "//   cor_Subject ~ LKJ(2)",
            "//   sigma ~ Uniform(1, 90)",
        ]


@pytest.mark.parametrize(
    ("structure", "lines"),
    [
        (
            "sigma(z) + ar1(t | g)",
            [
                "y ~ Normal(X_b * b, sigma * exp(X_sigma * b_sigma))",
                "residuals i and j of one group correlate by rho^|time[i] - time[j]|  (30 groups)",
                "b_sigma[z] ~ Normal(0, 3)",
                "rho ~ Uniform(-1, 1)  (default)",
            ],
        ),
        (
            "us(t | g)",
            [
                "residuals i and j of one group correlate by cor_sigma[visit[i], visit[j]]  (30 groups)",
                "b_sigma[C(t)[T.2]] ~ Normal(0, 3)",
                "cor_sigma ~ LKJ(1)  (default)",
            ],
        ),
    ],
)
def test_the_opening_comment_states_the_noise(structure, lines):
    frame = table(levels=30).assign(t=np.arange(90) // 30)
    code = ms.Model.from_formula(f"y ~ {structure}", frame, {"b_sigma": ms.Normal(0, 3)}).stan_code()
    assert {f"//   {line}" for line in lines} <= set(code.splitlines())


@pytest.mark.parametrize("marginalize", [True, False])
def test_the_program_and_data_run_without_the_package(marginalize):
    model = ridge(*simulate(40, 5))
    program = stanli.Model(stan_code=model.stan_code(marginalize), data=json.dumps(model.stan_data(marginalize)))
    run, right = program.sample(refresh=0, chains=4, samples=500, warmup=200, seed=1), model.integrate(seed=1)
    for name in ("beta", "sigma", "sd_beta"):
        assert_draws_agree(run[name].reshape(4, 500, -1), right._result.draws[name], name)


def test_a_coefficient_near_a_million_has_continuous_draws(engine):
    y = 1e6 + 3 * np.random.default_rng(0).normal(size=40)
    model = ms.Model(y, [ms.Fixed("b", np.ones(40))])
    fit = fit_by(model, "marginal", engine)
    assert len(np.unique(fit._result.draws["b"])) > 1990  # two of them are the same double once in 10,000 runs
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


@pytest.mark.parametrize("days", ["far from 0", "two"])
def test_a_thin_ridge_between_varying_effects_is_sampled(days):
    frame = example("sleepstudy")
    frame = frame.query("Days in (2, 8)") if days == "two" else frame.assign(Days=frame.Days + 2000)
    model = ms.Model.from_formula(SLEEP, frame)
    fit = model.sample(engine="embedded", seed=1, draws=400)
    assert_fits_agree(fit, model.fit(seed=1), ["b", "sd_Subject", "sigma"])


@pytest.mark.filterwarnings("default")
def test_a_poor_run_warns_in_plain_words():
    model = ms.Model.from_formula("z ~ (1 | g)", table())
    with pytest.warns(ms.SamplingWarning) as caught:
        fit = model.sample(
            marginalize=False, centered=True, draws=30, warmup=100, engine="embedded", seed=1, adapt_delta=0.05
        )
    assert [str(warning.message) for warning in caught] == list(fit.problems)
    for words in ("diverged", "R-hat", "effective sample size"):
        assert words in " ".join(fit.problems)


def test_compare_reports_each_method():
    model = ridge(*simulate(60, 5))
    found = ms.compare(model, seed=1, engine="embedded", draws=100, warmup=100)
    assert list(found.index) == ["quadrature", "marginal", "full", "importance"]
    assert list(found.columns) == ["seconds", "max_error", "min_ess", "ess_per_second", "max_rhat", "divergences"]
    fit, right = model.sample(seed=1, engine="embedded", draws=100, warmup=100), model.integrate(draws=0)
    assert found.max_error["marginal"] == max(
        abs(fit.mean(name) - right.mean(name)).max() for name in right._result.variables
    )
    assert found.min_ess["marginal"] == fit.summary().ess_bulk.min()
    assert found.max_error["quadrature"] < 1e-8
    np.testing.assert_allclose(found.ess_per_second, found.min_ess / found.seconds)


def test_compare_measures_against_the_marginal_run_past_four_parameters():
    model = ms.Model.from_formula("y ~ (1 + x | g) + (1 | f)", table())
    found = ms.compare(model, seed=1, engine="embedded", chains=2, draws=100, warmup=100)
    assert list(found.index) == ["marginal", "full", "importance", "sweep", "kernels"]
    assert np.isnan(found.max_error["marginal"])
    error = model.fit(seed=1).summary().sd.max() * np.sqrt((1 / found.min_ess[["marginal", "full"]]).sum())
    assert 0 < found.max_error["full"] < SIGMAS * error


@pytest.mark.parametrize(("sd", "centred"), [(3.0, 1), (0.05, 0)])
def test_a_block_is_centred_only_if_the_data_pin_its_effects(sd, centred, runs):
    grouped(40, 10, sd).sample(marginalize=False, **BRIEF)
    assert runs[0].data["g_centered_"] == centred


@pytest.mark.parametrize(
    ("levels", "sd", "options", "delta"),
    [
        (100, 3.0, {}, 0.7),
        (100, 3.0, {"marginalize": False}, 0.8),
        (10, 3.0, {}, 0.8),
        (10, 0.05, {}, 0.9),
        (10, 0.05, {"adapt_delta": 0.6}, 0.6),
    ],
)
def test_steps_are_shorter_where_a_scale_is_vague(levels, sd, options, delta, runs):
    grouped(levels, 10, sd).sample(**BRIEF, **options)
    assert [call.settings.adapt_delta for call in runs] == [delta]


def test_a_stated_warmup_is_honoured_and_the_default_is_short(runs):
    model = grouped(10, 4, 3.0)
    for options in ({"warmup": 321}, {}, {"marginalize": False}):
        runs.clear()
        model.sample(engine="embedded", seed=1, chains=1, draws=5, **options)
        assert runs[0].settings.warmup == options.get("warmup", 1000 if options else 75)
        assert len(runs) == 1 or not options


def test_chains_that_mix_slowly_go_on_and_are_thinned(runs, engine, monkeypatch):
    monkeypatch.setattr(tuning, "ESS_SHARE", 0.7)  # several times what one run gives
    model = grouped(100, 3, 1.0, slope_sd=0.1)
    fit = model.sample(engine=engine, seed=1, draws=300)
    sigma = fit.idata.posterior["sigma"].values
    every = np.hstack(
        [call.run.variables["sigma"] for call in runs if call.settings.adapt_delta == runs[-1].settings.adapt_delta]
    )
    thin = every.shape[1] // 300
    np.testing.assert_array_equal(sigma, every[:, thin - 1 :: thin])
    ess = min(np.nanmin(bulk_ess(fit.idata.posterior[name].values)) for name in ("sd_g", "cor_g"))
    assert thin > 1
    assert ess >= 0.7 * 1200 or thin == tuning.MOST_THINNING
    assert_fits_agree(fit, model.fit(seed=1), ["b", "sd_g", "cor_g", "sigma"])


def test_thinning_hides_no_divergence(runs, monkeypatch):
    monkeypatch.setattr("marginalstan.inference.stan.tuning.ESS_SHARE", 100)
    fit = grouped(10, 10, 0.05).sample(engine="embedded", seed=1, draws=100, adapt_delta=0.02)
    every = np.hstack([call.run.stats["diverging"] for call in runs])
    assert every.shape == (4, 600)
    assert every.any()
    np.testing.assert_array_equal(fit.idata.sample_stats["diverging"], every.reshape(4, 100, 6).any(axis=2))
    np.testing.assert_array_equal(fit.idata.posterior["g"], np.hstack([c.run.variables["g"] for c in runs])[:, 5::6])
    assert "diverged" in fit.problems[0]


def test_a_run_that_diverges_starts_again_with_shorter_steps(runs, monkeypatch):
    monkeypatch.setattr("marginalstan.inference.stan.start.Start.adapt_delta", lambda *_: 0.02)
    fit = grouped(10, 10, 0.05).sample(engine="embedded", seed=1, draws=300)
    assert [call.settings.adapt_delta for call in runs[:2]] == [0.02, 0.95]
    last = runs[-1].settings.adapt_delta
    assert last == 0.99 or not fit.idata.sample_stats["diverging"].any()
    assert np.isin(fit.idata.posterior["sigma"], np.hstack([c.run.variables["sigma"] for c in runs[1:]])).all()


def crossed(n, first, second):
    rng = np.random.default_rng(0)
    terms = [ms.Grouped(name, rng.integers(levels, size=n)) for name, levels in (("a", first), ("b", second))]
    return ms.Model(rng.normal(size=n), terms)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: crossed(5000, 1500, 1000), {}, r"marginal program may take about .* full program would be quicker"),
        (lambda: crossed(300_000, 50, 5), {"marginalize": False}, r"full program may .*sample\(marginalize=True\)"),
        (lambda: crossed(300_000, 6000, 4000), {"marginalize": False}, r"about [\d,]+ (minutes|hours)\. model.fit"),
    ],
)
def test_a_slow_run_says_so_before_the_work(model, options, message, monkeypatch):
    model = model()
    monkeypatch.setattr("marginalstan.posterior.Posterior.search", None)
    monkeypatch.setattr("marginalstan.posterior.Posterior.stats", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=message) as caught:
            model.sample(engine="embedded", **options)
    assert "model.fit()" in str(caught.value)


@pytest.mark.filterwarnings("error:Sampling the")
@pytest.mark.parametrize("marginalize", [True, False])
def test_a_quick_run_says_nothing_of_its_time(marginalize):
    cost.warn_if_slow(MODELS["radon"]()._posterior, marginalize, 4, {True: 1075, False: 2000}, own=False)
    assert 0 < cost.seconds(MODELS["radon"]()._posterior, marginalize, 4, 2000) < cost.SLOW_SECONDS
