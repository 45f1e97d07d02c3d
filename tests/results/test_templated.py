"""The ready templates against their definitions, and the results of a fit whose template entered the model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import stanli
from chance import assert_follows
from common import ROOT
from scipy import integrate, special, stats

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.inference.stan.engines import embedded
from marginalstan.inference.stan.ready import READY
from marginalstan.results import loo, templated_loo
from marginalstan.results.families import BoxCox, StudentT
from marginalstan.results.shares import variances

pytestmark = pytest.mark.filterwarnings(
    "ignore::marginalstan.SamplingWarning", "ignore:A row_scale makes", "ignore:.*(Pareto|priors, so only Stan)"
)
QUICK = {"engine": "embedded", "seed": 1, "chains": 2, "draws": 60, "warmup": 60}
N = 24
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(N, 4)), columns=["x", "z1", "z2", "z3"]).assign(g=np.arange(N) % 4)
FRAME["y"] = 10 + FRAME.x + FRAME.z1 + RNG.normal(size=N)
SIDES = 1 * (FRAME.y > 11.5) - 1 * (FRAME.y < 8.5)
X, Z, GROUPS = np.column_stack([np.ones(N), FRAME.x]), FRAME[["z1", "z2", "z3"]].to_numpy(), np.eye(4)[FRAME.g]
Y = FRAME.y.to_numpy()
PRIORS = {"b": ms.Normal(5, 10), "sd_beta": 0.7, "sd_g": 0.4, "sigma": ms.LogNormal(0, 1)}
MODEL = ms.Model.from_formula('y ~ x + pooled("z*") + (1 | g)', FRAME, PRIORS)
EXTRA = {"censored": {"censored": SIDES}, "horseshoe": {"slab_scale_beta": 2.0}}


@cache
def fit_of(name):
    return MODEL.sample(template=name, extra_data=EXTRA.get(name), **QUICK)


def defined(name, draw):
    """From the definitions: the outcome that is explained, the rows' sds, beta's prior sds, and the log of the
    template's own priors and Jacobian."""
    y, sd, prior_sd = Y.copy(), np.full(N, draw["sigma"]), np.full(3, 0.7)
    if name == "student_t":
        nu, variance = draw["nu"], np.exp(draw["log_variance"])
        sd *= np.sqrt(variance)
        own = stats.gamma.logpdf(nu, 2, scale=10) + np.sum(stats.invgamma.logpdf(variance, nu / 2, scale=nu / 2))
        own += draw["log_variance"].sum()
    elif name == "horseshoe":
        local, slab = draw["local_beta"], 4 * draw["slab_beta"]
        prior_sd *= np.sqrt(slab * local**2 / (slab + 0.7**2 * local**2))
        own = stats.halfcauchy.logpdf(local).sum() + stats.invgamma.logpdf(draw["slab_beta"], 2, scale=2)
    elif name == "lasso":
        prior_sd *= np.sqrt(draw["local_beta"])
        own = -draw["local_beta"].sum()
    elif name == "censored":
        y[SIDES != 0] += SIDES[SIDES != 0] * draw["excess"] * Y.std(ddof=1)
        own = 0
    else:
        pivot, power = stats.gmean(Y), draw["power"]
        y = pivot + pivot * ((Y / pivot) ** power - 1) / power
        own = stats.norm.logpdf(power, 0.5, 1) + (power - 1) * np.log(Y / pivot).sum()
    return y, sd, prior_sd, own


def covariance(sd, prior_sd):
    return 100 * X @ X.T + Z * prior_sd**2 @ Z.T + 0.16 * GROUPS @ GROUPS.T + np.diag(sd**2)


def one_draw(fit, i):
    return {name: values[0, i] for name, values in fit._result.draws.items()}


@pytest.mark.parametrize("name", READY)
def test_a_ready_template_has_the_density_of_its_definition(name):
    fit = fit_of(name)
    program = stanli.Model(mir=embedded._translate(fit.stan_code())[0], data=fit.stan_data())
    drawn = {"b", "beta", "g", "scale_beta"}
    gaps = []
    for draw in (one_draw(fit, i) for i in (0, 20, 40)):
        y, sd, prior_sd, own = defined(name, draw)
        right = stats.multivariate_normal.logpdf(y, X @ [5, 5], covariance(sd, prior_sd))
        right += own + stats.lognorm.logpdf(draw["sigma"], 1)
        # The Jacobian from Stan's axes
        right += sum(np.log(draw[key]).sum() for key in ("sigma", "local_beta", "slab_beta", "excess") if key in draw)
        right += np.log(draw["nu"] - 2) + N * np.log(2 / draw["nu"]) / 2 if "nu" in draw else 0
        free = program.unconstrain({key: np.asarray(value).tolist() for key, value in draw.items() if key not in drawn})
        gaps.append(program.log_prob_grad(free)[0] - right)
    assert np.ptp(gaps) < 1e-8


def row_density(name, draw, i, mean, variance):
    """Of row i, whose linear predictor is normal."""
    sigma, y = draw["sigma"], Y[i]
    if name == "student_t":
        sd = np.sqrt(variance)
        nodes, weights = special.roots_hermitenorm(200)
        return np.log(weights @ stats.t.pdf(y, draw["nu"], mean + sd * nodes, sigma) / weights.sum())
    normal = stats.norm(mean, np.sqrt(variance + sigma**2))
    if name == "censored" and SIDES[i]:
        return normal.logsf(y) if SIDES[i] > 0 else normal.logcdf(y)
    if name == "box_cox":
        return normal.logpdf(defined(name, draw)[0][i]) + (draw["power"] - 1) * np.log(y / stats.gmean(Y))
    return normal.logpdf(y)


@pytest.mark.parametrize("name", READY)
def test_the_densities_of_rows_are_the_templates_after_saving_too(name, tmp_path):
    fit_of(name).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    assert fit._result.report == fit_of(name)._result.report
    draw = one_draw(fit, 7)
    y, sd, prior_sd, _ = defined(name, draw)
    V, prior_mean = covariance(sd, prior_sd), X @ [5, 5]
    mu = X @ draw["b"] + Z @ draw["beta"] + GROUPS @ draw["g"]
    held_out = templated_loo.leave_one_out(fit._result)[0][0, 7]
    likelihood = fit.to_arviz().log_likelihood["y"].to_numpy()
    for i in range(N):
        rest = np.arange(N) != i
        weights = np.linalg.solve(V[rest][:, rest], V[rest, i])
        mean = prior_mean[i] + weights @ (y - prior_mean)[rest]
        variance = V[i, i] - sd[i] ** 2 - weights @ V[rest, i]
        assert held_out[i] == pytest.approx(row_density(name, draw, i, mean, variance), abs=1e-4)
        assert likelihood[0, 7, i] == pytest.approx(row_density(name, draw, i, mu[i], 0))
    seen = (SIDES == 0).to_numpy()
    np.testing.assert_allclose(fit.log_predictive(FRAME)[seen], np.log(np.exp(likelihood).mean(axis=(0, 1)))[seen])
    assert fit.loo().pareto_k.shape == (N,)
    with pytest.raises(ms.InputError, match="Leaving out groups holds only for the normal model"):
        fit.loo(group="g")


def test_with_no_template_the_dense_solve_agrees_with_the_solvers():
    result = MODEL.fit(draws=40, seed=1)._result
    dense = templated_loo.held_out(result, "a density", "").log_density()
    by_solver = loo.leave_one_out(result)[0]
    np.testing.assert_allclose(dense.T, by_solver.reshape(-1, N), rtol=1e-8)


def test_a_sparse_precision_still_relates_the_levels_after_loading(tmp_path, monkeypatch):
    monkeypatch.setattr("marginalstan.precompute.design.SPARSE_EFFECTS", 1)
    areas = ms.neighbours(pd.DataFrame({"a": [0, 1, 2], "b": [1, 2, 3]}))
    fit = ms.Model.from_formula("y ~ (1 | g)", FRAME, covariances={"g": areas}).sample(template="box_cox", **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")._result
    assert loaded.posterior.design.sparse
    np.testing.assert_allclose(templated_loo.leave_one_out(loaded)[0], templated_loo.leave_one_out(fit._result)[0])


def test_where_integrating_is_too_slow_loo_keeps_the_coefficients_at_their_draws(monkeypatch):
    monkeypatch.setattr(templated_loo, "MOST_WORK", 1)
    fit = fit_of("student_t")
    np.testing.assert_allclose(templated_loo.leave_one_out(fit._result)[0], fit.to_arviz().log_likelihood["y"])


@pytest.mark.parametrize("name", ["student_t", "box_cox", "censored"])
def test_predictions_have_the_templates_noise(name):
    fit = fit_of(name)
    draws = {key: values[..., None] for key, values in fit._result.draws.items()}
    rows = pd.concat([FRAME] * 20, ignore_index=True)
    predicted, centre = (fit.predict(rows, noise=noise, seed=1).to_numpy() for noise in (True, False))
    if name == "box_cox":
        pivot = stats.gmean(Y)
        predicted, centre = (pivot + pivot * special.boxcox(v / pivot, draws["power"]) for v in (predicted, centre))
    mu = np.concatenate([fit._result.draws[key] for key in ("b", "beta", "g")], axis=2) @ np.hstack([X, Z, GROUPS]).T
    np.testing.assert_allclose(centre[..., :N], mu)
    standardised = (predicted - centre) / draws["sigma"]
    places = stats.t.cdf(standardised, draws["nu"]) if name == "student_t" else stats.norm.cdf(standardised)
    assert_follows(places, stats.uniform)


@pytest.mark.parametrize("nu", [2.01, 5, 200])
@pytest.mark.parametrize("y", [0.3, 8, 100])
def test_student_t_noise_is_integrated_over_a_normal_mean(nu, y):
    family = StudentT(np.array([nu]), np.zeros(0))
    arguments = np.full((1, 1), y), np.zeros((1, 1)), np.ones((1, 1)), 0.5
    found = family.log_density(*arguments), family.log_tail(*arguments, np.ones((1, 1)))
    for value, function in zip(found, (stats.t(nu).pdf, stats.t(nu).sf), strict=True):
        means = np.linspace(-12, 12, 4001)
        right = integrate.trapezoid(function(y - means) * stats.norm.pdf(means, 0, 0.5**0.5), means)
        assert value.item() == pytest.approx(np.log(right), abs=1e-3)


@pytest.mark.filterwarnings("ignore:The z of the rows")
@pytest.mark.parametrize("name", ["student_t", "box_cox", "censored", "lasso"])
def test_a_residuals_z_is_its_place_in_the_held_out_distribution(name):
    """With one draw there is nothing to weight, so the place is an integral of that draw's density."""
    whole = fit_of(name)._result
    result = replace(whole, draws={key: values[:1, 7:8] for key, values in whole.draws.items()})
    rows = templated_loo.held_out(result, "", "")
    draw = one_draw(fit_of(name), 7)
    mean, sd = rows.mean[:, 0], np.sqrt(rows.spread[:, 0])
    y = defined(name, draw)[0] if name == "box_cox" else Y
    below = stats.norm.cdf(y, mean, np.hypot(sd, draw["sigma"]))
    if name == "student_t":
        nodes, weights = special.roots_hermitenorm(200)
        below = weights @ stats.t.cdf(y, draw["nu"], mean + sd * nodes[:, None], draw["sigma"]) / weights.sum()
    if name == "censored":
        below = np.select([SIDES > 0, SIDES < 0], [(1 + below) / 2, below / 2], below)
    table = ms.Fit(MODEL, result).residuals()
    np.testing.assert_allclose(table["z"], stats.norm.ppf(below), atol=1e-4)
    assert table["residual"].isna().tolist() == ((SIDES != 0) & (name == "censored")).tolist()


def test_shares_count_the_templates_noise_and_the_scaled_terms_fitted_values():
    draws = fit_of("student_t")._result.draws
    right = draws["sigma"] ** 2 * stats.t.var(draws["nu"])
    np.testing.assert_allclose(variances(fit_of("student_t")._result).expected["sigma"], right.ravel())
    result = fit_of("horseshoe")._result
    np.testing.assert_allclose(variances(result).of(["beta"]), (result.draws["beta"] @ Z.T).var(axis=2).ravel())


def test_box_cox_means_are_transformed_back_and_its_slopes_are_refused():
    fit = fit_of("box_cox")
    at = {"x": [0.5], "z1": 0, "z2": 0, "z3": 0}
    medians = fit.predict(pd.DataFrame(at), noise=False, group_effects=False)
    assert fit.means("x", at=at)["mean"].item() == pytest.approx(float(medians.mean()))
    for call in (lambda: fit.slopes("x"), lambda: fit.means("g", over=FRAME)):
        with pytest.raises(ms.InputError, match="linear only on its transformed scale"):
            call()


def test_a_meta_analysis_with_a_changed_model_refuses_its_usual_reports():
    fit = ms.Model.from_formula("y ~ (1 | g)", FRAME, se=np.ones(N)).sample(template="student_t", **QUICK)
    for call in (fit.heterogeneity, fit.plot_forest):
        with pytest.raises(ms.InputError, match="holds only for the normal model"):
            call()


def test_box_cox_draws_stay_positive_and_warn_if_many_would_not():
    with pytest.warns(ms.AccuracyWarning, match="matched no positive outcome"):
        draws = BoxCox(np.ones(1), 1.0).draw(np.random.default_rng(0), np.ones((4000, 1)), np.ones((1, 1)))
    assert_follows(draws, stats.truncnorm(-1, np.inf, loc=1))


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    @cache
    def fit(**blocks):
        path = tmp_path_factory.mktemp("own") / "own.jinja"
        text = "".join(f"{{% block {name} %}}{body}{{% endblock %}}" for name, body in blocks.items())
        path.write_text("{% extends parent %}" + text)
        MODEL.sample(template=path, **QUICK).save(path.with_suffix(".nc"))
        return ms.load(path.with_suffix(".nc"))

    return fit


@pytest.mark.parametrize("blocks", [{"outcome": "outcome *= 2;"}, {"row_scale": "row_scale[1] = 3;"}])
def test_a_users_own_change_refuses_what_it_would_make_wrong(own, blocks):
    fit = own(**blocks)
    for call, remedy in [
        (fit.predict, "y_rep"),
        (fit.loo, "log_lik"),
        (fit.residuals, "loo_pit"),
        (fit.variance_shares, "generated_quantities"),
        (lambda: fit.log_predictive(FRAME), "generated_quantities"),
    ]:
        with pytest.raises(ms.InputError, match=f"only Stan knows.*{remedy}"):
            call()
    with pytest.raises(ms.InputError, match="residual sd holds only for the normal model"):
        fit.means("x", of="sigma")
    if "outcome" in blocks:
        with pytest.warns(ms.DataWarning, match="as the template changed it"):
            fit.means("x")
        with pytest.raises(ms.InputError, match="only Stan knows"):
            fit.plot_effect("x")
    with pytest.warns(ms.DataWarning, match="no (log_likelihood|posterior_predictive) group"):
        checks = fit.to_arviz()
    assert not hasattr(checks, "log_likelihood")
    assert ("mu" in checks.posterior) == ("row_scale" in blocks)


def test_a_users_own_generated_quantities_serve_predict_and_loo(own):
    fit = own(
        outcome="outcome -= 3;",
        generated_quantities="""vector[{{ rows }}] centre = 3 + {{ fitted }};
        vector[{{ rows }}] log_lik, y_rep = to_vector(normal_rng(centre, sigma));
        for (i in 1:{{ rows }}) log_lik[i] = normal_lpdf({{ y }}[i] | centre[i], sigma);""",
    )
    draw = one_draw(fit, 3)
    np.testing.assert_allclose(draw["centre"], 3 + X @ draw["b"] + Z @ draw["beta"] + GROUPS @ draw["g"])
    np.testing.assert_array_equal(fit.predict(), fit._result.draws["y_rep"])
    np.testing.assert_array_equal(templated_loo.leave_one_out(fit._result)[0], fit._result.draws["log_lik"])
    with pytest.raises(ms.InputError, match="only Stan knows"):
        fit.predict(FRAME)


def test_a_scaled_term_predicts_its_fitted_levels_and_refuses_new_ones(own):
    fit = own(coefficient_scale="scale_g[2] = 5;")
    assert fit.mean("scale_g").sel(g_level=[0, 1]).to_numpy().tolist() == [1, 5]
    assert fit.predict(FRAME).shape == (2, 60, N)
    variance = variances(fit._result).expected["g"]
    np.testing.assert_allclose(variance, 0.4**2 * (1 + 25 + 1 + 1) / 4)
    for call in (fit.predict, fit.log_predictive):
        with pytest.raises(ms.InputError, match="the unseen '9' have none"):
            call(FRAME.assign(g=9))


def test_correlated_residuals_refuse_the_noise_of_a_ready_template():
    model = ms.Model.from_formula("y ~ x + ar1(t | g)", FRAME.assign(t=np.arange(N) // 4))
    fit = model.sample(template="box_cox", **QUICK)
    assert (fit.predict(noise=False) > 0).all()
    for call in (fit.predict, fit.loo):
        with pytest.raises(ms.InputError, match="With correlated residuals"):
            call()


@pytest.mark.parametrize(
    ("model", "name", "extra_data", "message"),
    [
        (MODEL.replace(y=Y - 10), "box_cox", None, "needs a positive outcome"),
        (MODEL, "censored", None, "needs extra_data"),
        (MODEL, "censored", {"censored": 2 * SIDES}, "not .-2.*2"),
        (MODEL, "censored", {"censored": 0 * SIDES}, "some rows that were seen"),
        (ms.Model.from_formula("y ~ (1 | g)", FRAME), "horseshoe", None, "need a Pooled term"),
        (MODEL, "horsehoe", None, "Did you mean 'horseshoe'"),
    ],
)
def test_a_ready_template_says_what_it_needs(model, name, extra_data, message):
    with pytest.raises(ms.InputError, match=message):
        model.sample(template=name, extra_data=extra_data)


def test_the_censored_rows_are_matched_by_label():
    model = ms.Model.from_formula("y ~ x", FRAME.rename(index="row{}".format))
    data = model.stan_data(template="censored", extra_data={"censored": SIDES.rename("row{}".format)[::-1]})
    assert data["censored"] == SIDES.tolist()


@pytest.mark.parametrize(("name", "extra_data"), [("student_t", None), ("censored", {"censored": SIDES})])
def test_sample_says_where_the_full_program_may_be_quicker(name, extra_data):
    with pytest.warns(UserWarning, match="try marginalize=False"):
        MODEL.sample(template=name, extra_data=extra_data, **QUICK | {"draws": 5, "warmup": 5})


def test_sample_says_that_a_long_run_is_long(monkeypatch):
    monkeypatch.setattr("marginalstan.inference.stan.cost.SLOW_SECONDS", 0)
    with pytest.warns(UserWarning, match="Sampling this program may take"):
        MODEL.sample(template="lasso", **QUICK | {"draws": 5, "warmup": 5})


def test_the_command_line_takes_a_ready_template_and_the_plain_form(tmp_path):
    arguments = ["stan", "Reaction ~ Days + (1 | Subject)", str(ROOT / "examples/sleepstudy.csv"), "--out"]
    assert main([*arguments, str(tmp_path / "plain"), "--plain"]) == 0
    assert main([*arguments, str(tmp_path / "ready"), "--template", "box_cox"]) == 0
    assert "b_X_" in (tmp_path / "plain/marginal.stan").read_text()
    assert "The template box_cox changes" in (tmp_path / "ready/full.stan").read_text()
    assert '"pivot"' in (tmp_path / "ready/marginal.json").read_text()
