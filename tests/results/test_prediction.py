"""Prediction and predictive draws."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_draws_match, assert_follows, assert_standard_normal
from common import METHODS, fit_by, table
from scipy import stats

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")


def fitted(formula, frame=None, **options):
    return ms.Model.from_formula(formula, table() if frame is None else frame, **options).integrate(seed=1)


@pytest.mark.parametrize("method", METHODS)
def test_fitted_rows_are_the_terms_times_the_draws(method):
    frame = table().assign(w=np.linspace(0.2, 5, 90))
    fit = fit_by(ms.Model.from_formula("y ~ x + offset(z) + (1 + x | g)", frame, weights="w"), method, draws=50)
    b, g = fit._result.draws["b"], fit._result.draws["g"][:, :, np.arange(90) % 9]
    population = b[..., :1] + b[..., 1:] * frame.x.values + frame.z.values
    mean = population + g[..., 0] + g[..., 1] * frame.x.values
    for data in (None, frame.drop(columns="y")):
        np.testing.assert_allclose(fit.predict(data, noise=False), mean)
        assert_standard_normal(
            (fit.predict(data, seed=1) - mean) * np.sqrt(frame.w.values) / fit._result.draws["sigma"][..., None]
        )
    np.testing.assert_allclose(fit.predict(frame[["x", "z"]], noise=False, group_effects=False), population)
    assert fit.predict().dims == ("chain", "draw", "row")


@pytest.mark.filterwarnings("ignore:No new row matches")
def test_an_unseen_group_gets_one_correlated_draw_for_all_its_rows():
    fit = fitted("y ~ 0 + (1 + x | g)")
    new = pd.DataFrame({"g": ["new", "new", "new", "other"], "x": [0, 1, 2, 0]})
    found = fit.predict(new, noise=False, seed=1).values
    np.testing.assert_allclose(found[..., 2], 2 * found[..., 1] - found[..., 0], atol=1e-12)
    sd, r = fit._result.draws["sd_g"], fit._result.draws["cor_g"][..., 0, 1]
    first, second = found[..., 0] / sd[..., 0], (found[..., 1] - found[..., 0]) / sd[..., 1]
    assert_standard_normal(first)
    assert_standard_normal((second - r * first) / np.sqrt(1 - r**2))
    assert_standard_normal((first - found[..., 3] / sd[..., 0]) / np.sqrt(2))
    assert (fit.predict(new.iloc[[3]], noise=False, seed=1).values[..., 0] == found[..., 3]).all()


def test_nested_factors_resolve_level_by_level():
    fit = fitted("y ~ 0 + (1 | g/f)")
    found = fit.predict(
        pd.DataFrame({"g": ["g1", "g1", "new", "new"], "f": ["a", "new", "a", "b"]}), noise=False, seed=1
    ).values
    posterior, inner = fit.idata.posterior, fit._result.draws["sd_g:f"]
    np.testing.assert_allclose(
        found[..., 0], posterior["g"].sel(g_level="g1") + posterior["g:f"].sel({"g:f_level": "g1:a"})
    )
    assert_standard_normal((found[..., 1] - posterior["g"].sel(g_level="g1").values) / inner)
    assert_standard_normal((found[..., 2] - found[..., 3]) / inner / np.sqrt(2))
    assert_standard_normal(found[..., 2] / np.hypot(inner, fit._result.draws["sd_g"]))


def test_a_level_without_data_uses_its_relatives():
    levels = [*(f"g{j}" for j in range(9)), "child"]
    K = pd.DataFrame(np.eye(10), levels, levels)
    K.loc["child", ["g0", "g1"]] = K.loc[["g0", "g1"], "child"] = 0.5
    fit = fitted("y ~ 0 + (1 | g)", covariances={"g": K})
    found = fit.predict(pd.DataFrame({"g": ["child", "g0", "g1"]}), noise=False).values
    assert_standard_normal((found[..., 0] - found[..., 1:].mean(axis=-1)) / fit._result.draws["sd_g"] / np.sqrt(0.5))
    with pytest.warns(ms.DataWarning, match="'stranger' are not in the covariance"):
        fit.predict(pd.DataFrame({"g": ["g0", "stranger"]}))


def test_one_row_predicts_as_in_the_whole_table():
    frame = table().assign(g=np.arange(90) % 9)
    fit = fitted("y ~ center(x) + poly(z, 2) + f + (1 | g)", frame)
    one = fit.predict(frame.iloc[[7]].astype({"g": float}), noise=False)
    np.testing.assert_allclose(one, fit.predict(noise=False).isel(row=[7]))
    assert list(one.row) == [7]
    with pytest.raises(ms.InputError, match="'q'"):
        fit.predict(frame.assign(f="q"))


def test_a_model_from_arrays_takes_a_mapping():
    frame = table()
    terms = [
        ms.Pooled("beta", frame[["x", "z"]]),
        ms.Grouped("id", np.arange(90) % 9),
        ms.Grouped("f", frame.f, frame.x),
    ]
    fit = ms.Model(frame.y, terms, se=np.ones(90)).integrate(draws=400, seed=1)
    new = {"beta": frame[["z", "y", "x"]].head(3), "id": [0.0, 1.0, 2.0], "f": (frame.f.head(3), frame.x.head(3))}
    mean = fit.predict(noise=False).isel(row=[0, 1, 2])
    np.testing.assert_allclose(fit.predict(new, noise=False), mean)
    assert_standard_normal((fit.predict(new, se=[1, 2, 3], seed=1) - mean) / [1, 2, 3])
    for change, message in [
        ({}, "Pass se="),
        ({"f": frame.f.head(3)}, "the pair"),
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"id": [1]}, "same number of rows"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            fit.predict(new | change)


def test_prior_draws_follow_the_priors():
    priors = {
        "b": ms.Normal([1, -2], [2, 3]),
        "sd_g": [ms.HalfNormal(2), ms.Uniform(1, 3)],
        "cor_g": ms.LKJ(3),
        "sigma": 0.5,
    }
    fit = fitted("y ~ x + (1 + x | g)", priors=priors)
    idata = fit.add_predictive(prior=True, seed=1)
    prior = {name: values.values[0] for name, values in idata.prior.data_vars.items()}
    assert_standard_normal((prior["b"] - [1, -2]) / [2, 3])
    assert_standard_normal(prior["g"][:, :, 1] / prior["sd_g"][:, 1:])
    assert_follows(prior["sd_g"][:, 1], stats.uniform(1, 2))
    assert_follows(prior["cor_g"][:, 0, 1], stats.beta(3, 3, -1, 2))
    assert_draws_match(prior["cor_g"][None, :, 0, 1], 0, 7**-0.5)
    line = (prior["b"] + prior["g"][:, 4]) @ [1, table().x[4]]
    assert_standard_normal((idata.prior_predictive["y"].values[0, :, 4] - line) / 0.5)
    assert (idata.posterior_predictive["y"] == fit.predict(seed=1)).all()
    with pytest.raises(ms.InputError, match="flat priors"):
        fitted("y ~ x", priors={"x": ms.Flat()}).add_predictive(prior=True)
