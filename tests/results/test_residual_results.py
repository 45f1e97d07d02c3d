"""What follows from a fit whose residuals have a structure, against dense covariances."""

import re

import numpy as np
import pandas as pd
import pytest
from chance import assert_follows, assert_near
from results.arbitrary import with_any_draws
from scipy import stats
from twin import RESIDUALS, held_out, random_twin

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.inference.result import Report, Result
from marginalstan.results import group_loo, shares
from marginalstan.spec.levels import as_factor

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")
COUNT = 4000
R = np.corrcoef(np.random.default_rng(0).normal(size=(5, 7)) + np.linspace(-2, 2, 7))


def draw_at(fit, i):
    return {name: values[0, i] for name, values in fit._result.draws.items()}


def at_one_draw(model, values):
    """A fit whose draws are all the same, so that predictions vary by their noise alone."""
    variables = model._posterior.inputs.variables
    draws = {name: np.broadcast_to(values[name], (1, COUNT, *v.shape)) for name, v in variables.items()}
    return ms.Fit(model, Result(model._posterior, Report("marginal", None, 0, {"total": 0.0}), draws))


def assert_normal(draws, mean, covariance):
    """By each mean and product, once whitened."""
    z = np.linalg.solve(np.linalg.cholesky(covariance), (np.reshape(np.asarray(draws), (COUNT, -1)) - mean).T)
    assert_near(z.mean(axis=1), 0, 1 / np.sqrt(COUNT))
    assert_near(z @ z.T / COUNT, np.eye(len(z)), np.sqrt((1 + np.eye(len(z))) / COUNT))


@pytest.mark.parametrize("residuals", RESIDUALS)
def test_the_fitted_rows_match_the_twin(residuals):
    seed = RESIDUALS.index(residuals)
    twin = random_twin(seed, ["pooled", "same_factor"], n=30, residuals=residuals)
    fit, inner = with_any_draws(twin, 2), twin.terms[-1].groups.codes
    full, priors = fit.to_arviz(), []
    for i in range(2):
        values = draw_at(fit, i)
        N, mu = twin.noise_covariance(values), full.posterior["mu"].values[0, i]
        expected = held_out(np.linalg.inv(N), twin.y - mu, np.arange(30))
        np.testing.assert_allclose(full.log_likelihood["y"].values[0, i], expected, rtol=1e-6)
        assert shares.variances(fit._result).expected["sigma"][i] == pytest.approx(np.diag(N).mean())
        own = (
            float(full.log_prior[name].values[0, i].sum()) for name in values.keys() & {"b_sigma", "rho", "cor_sigma"}
        )
        priors.append(sum(own) - twin.residuals.log_prior(values))
    np.testing.assert_allclose(priors, 0, atol=1e-9)
    assert_normal(at_one_draw(fit.model, values).predict(seed=seed), mu, N)
    if re.search("crossed|series", residuals):
        with pytest.raises(ms.InputError, match="are correlated"):
            fit.loo(group=inner // 3)
    else:
        groups = as_factor(inner // 3, "group")
        *_, P, r = twin._marginal(values)
        ours = group_loo.leave_groups_out(fit._result, groups)[0][0, 1]
        np.testing.assert_allclose(ours, held_out(P, r, groups.codes), atol=1e-6)


@pytest.mark.parametrize("residuals", ["covariate uneven", "strata us", "strata fixed_rho", "series", "known"])
def test_a_structure_survives_saving(residuals, tmp_path):
    fit = with_any_draws(random_twin(3, ["intercepts"], residuals=residuals), 4)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    np.testing.assert_array_equal(loaded.predict(seed=1), fit.predict(seed=1))
    ours, theirs = (one.to_arviz() for one in (loaded, fit))
    assert ours.log_likelihood.equals(theirs.log_likelihood)
    assert ours.log_prior.equals(theirs.log_prior)


def visits():
    """Fitted rows, and new ones: before, between and after fitted weeks, replicates, and a new subject."""
    rng = np.random.default_rng(1)
    subject, week = np.divmod(rng.permutation(30), 5)
    frame = pd.DataFrame({"y": rng.normal(size=30), "x": rng.normal(size=30), "w": rng.uniform(1, 3, 30)})
    frame = frame.assign(id=np.array(list("abcdef"))[subject], week=week, arm=np.where(subject % 2, "t", "u"))
    later = frame.id.eq("a") & frame.week.isin([0, 2, 4]) | frame.id.eq("b") & (frame.week > 2) | frame.id.eq("f")
    return frame[~later], pd.concat([frame[later], frame[frame.id.isin(["a", "c"]) & ~later].assign(y=0.5)])


def dense_noise(kind, rows):
    week, sd = rows.week.to_numpy(), 0.8 * np.exp(0.4 * (rows.arm == "u")) / np.sqrt(rows.w)
    if kind == "us":
        sd = sd * np.exp(np.array([0, 0.1, -0.2, 0.3, 0.5])[week])
    C = R[week[:, None], week] if kind == "us" else (-0.7) ** np.abs(week[:, None] - week)
    return np.outer(sd, sd) * C * np.equal.outer(*[rows.id.to_numpy()] * 2)


@pytest.mark.parametrize("kind", ["ar1", "us"])
def test_new_rows_continue_a_fitted_series_or_start_afresh(kind, tmp_path):
    (old, new), effects = visits(), np.array([1, -1, 0.5, 0, 2])
    model = ms.Model.from_formula(
        f"y ~ x + offset(w) + (1 | id) + sigma(arm) + {kind}(week | id)", old, {"sd": 1e-9}, "w"
    )
    b_sigma = [0.1, -0.2, 0.3, 0.5, 0.4] if kind == "us" else [0.4]
    fit = at_one_draw(
        model, {"b": [1, 2.0], "id": effects, "sigma": 0.8, "b_sigma": b_sigma, "rho": -0.7, "cor_sigma": R}
    )
    both, m = pd.concat([old, new]), len(old)
    plain = (1 + 2 * both.x + both.w).to_numpy()
    mu, N = plain + np.append(effects, 0)[pd.factorize(both.id, sort=True)[0]], dense_noise(kind, both)
    repeats = np.append(np.zeros(m, bool), new.index.isin(old.index))
    joined = N * np.equal.outer(repeats, repeats)
    slopes = np.linalg.solve(N[:m, :m], joined[:m, m:]).T
    mean, covariance = mu[m:] + slopes @ (old.y - mu[:m]), joined[m:, m:] - slopes @ joined[:m, m:]
    assert_normal(fit.predict(new, seed=1), mean, covariance)
    np.testing.assert_allclose(fit.log_predictive(new), stats.norm.logpdf(new.y, mean, np.diag(covariance) ** 0.5))
    assert_normal(fit.predict(new, group_effects=False, seed=2), plain[m:], N[m:, m:])
    alone = new.drop(columns=["id"] + ["week"] * (kind == "ar1"))
    assert_normal(fit.predict(alone, group_effects=False, seed=3), plain[m:], np.diag(np.diag(N)[m:]))
    np.testing.assert_allclose(fit.predict(new.drop(columns=["week", "arm"]), noise=False)[0, 0], mu[m:], atol=1e-7)
    with pytest.raises(ms.InputError, match="'week'"):
        fit.predict(new.drop(columns="week"))
    between_steps = pytest.warns(ms.DataWarning, match="between the steps")
    with between_steps if kind == "ar1" else pytest.raises(ms.InputError, match="unknown level"):
        fit.predict(new.assign(week=new.week + 0.5))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(ms.load(tmp_path / "fit.nc").predict(new, seed=1), fit.predict(new, seed=1))


def test_a_model_from_arrays_takes_the_new_rows_structures():
    old, new = visits()

    def parts(rows):
        return [ms.Unstructured(rows.week, rows.id), ms.Sigma(rows.arm == "u")]

    model = ms.Model(old.y, ms.Fixed("b", old.x), weights=old.w, residuals=parts(old))
    fit = at_one_draw(model, {"b": 2.0, "sigma": 0.8, "b_sigma": [0.1, -0.2, 0.3, 0.5, 0.4], "cor_sigma": R})
    rows = new[(new.id == "f") & (new.week > 1)]
    draws = fit.predict({"b": rows.x, "residuals": parts(rows)}, weights=rows.w, seed=1)
    assert_normal(draws, 2 * rows.x.to_numpy(), dense_noise("us", rows))
    with pytest.raises(ms.InputError, match=re.escape("'residuals': [Sigma(...), Unstructured(...)]")):
        fit.predict({"b": rows.x})
    with pytest.raises(ms.InputError, match="no visit '9'"):
        fit.predict({"b": [1], "residuals": [ms.Unstructured([9], ["a"]), ms.Sigma([1])]})


def test_prior_draws_have_the_priors_and_their_correlation():
    old = visits()[0]
    priors = {"b": ms.Normal(0, 1e-6), "sigma": 1, "rho": ms.Uniform(0.4, 0.8), "b_sigma": ms.Normal(0.3, 0.1)}
    model = ms.Model.from_formula("y ~ sigma(arm) + ar1(week | id)", old, priors)
    full = at_one_draw(model, {"b": 0.0, "rho": 0.0, "b_sigma": 0.0}).add_predictive(
        prior=True, posterior=False, seed=1
    )
    rho, b = (full.prior[name].values.ravel() for name in ("rho", "b_sigma"))
    assert_follows(rho, stats.uniform(0.4, 0.4))
    assert_follows(b, stats.norm(0.3, 0.1))
    first, second = full.prior_predictive["y"].sel(row=old[old.id == "c"].sort_values("week").index[:2]).values[0].T
    assert_normal(
        np.column_stack([first, (second - rho * first) / np.sqrt(1 - rho**2)]) / np.exp(b)[:, None], 0, np.eye(2)
    )


def test_the_series_can_be_left_out_by_name():
    model = ms.Model.from_formula("y ~ x + ar1(week | id)", visits()[0])
    assert list(group_loo.held_out_groups(model._posterior.inputs, "id").levels) == list("abcde")


@pytest.mark.parametrize("header", [False, True])
def test_the_command_line_takes_structures_and_their_priors(header, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old, labels = visits()[0].reset_index(drop=True), range(1, 21)
    old.to_csv("data.csv", index=False)
    if header:
        formula, options = (
            "y ~ sigma(arm) + ar1(week | id)",
            ["--prior", "rho=-0.3", "--prior", "b_sigma=Normal(0, 0.5)"],
        )
        assert main(["fit", formula, "data.csv", "--method", "quadrature", "--draws", "0", *options]) == 0
        assert re.search(r"Normal\(0, 0.5\)\n  rho +fixed at -0.3", capsys.readouterr().out)
    pd.DataFrame(V := dense_noise("us", old), labels, labels).to_csv("V.csv", index=header, header=header)
    options = ["--error-covariance", "V.csv", "--prior", "b=Flat()", "--format", "json"]
    assert main(["fit", "y ~ 1", "data.csv", "--method", "quadrature", "--draws", "0", *options]) == 0
    mean = float(re.search(r'"mean": ([^,]+)', capsys.readouterr().out)[1])
    assert mean == pytest.approx(np.average(old.y, weights=np.linalg.solve(V, np.ones(20))))
