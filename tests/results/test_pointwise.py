"""`to_arviz`, and ArviZ's functions on it."""

import arviz as az
import numpy as np
import pytest
from chance import assert_near
from common import table
from matplotlib import pyplot as plt
from results.arbitrary import with_any_draws
from scipy import stats
from twin import random_twin

import marginalstan as ms
from marginalstan.results.arviz_layer import groups_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEGACY = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def fit():
    frame = table(60, 4).set_axis([7] * 60)
    return ms.Model.from_formula("y ~ f + x + (1 | g)", frame).integrate(draws=1000, seed=1)


@pytest.fixture(scope="module")
def full(fit):
    yield fit.to_arviz()
    plt.close("all")


@pytest.mark.parametrize("noise", ["weights", "se", "known"])
def test_the_groups_match_the_twin(noise):
    twin = random_twin(3, ["learned_mean", "correlated"], noise=noise, fixed="normal")
    fit = with_any_draws(twin, 3)
    full, draws = fit.to_arviz(), {name: values[0] for name, values in fit._result.draws.items()}
    mu = twin.offset + sum(draws[piece.name].reshape(3, -1) @ piece.X.T for piece in twin.pieces)
    sd = np.reshape(draws.get("sigma", twin.sigma), (-1, 1)) * twin.noise
    np.testing.assert_allclose(full.posterior["mu"][0], mu)
    np.testing.assert_allclose(full.log_likelihood["y"][0], stats.norm.logpdf(twin.y, mu, sd))
    np.testing.assert_allclose(full.posterior_predictive["y"], fit.predict(seed=fit.seed))
    right = [twin.log_prior({name: values[i] for name, values in draws.items()}) for i in range(3)]
    right += stats.norm.logpdf(draws["b"], [1, -0.5, 0], [3, 1, 2]).sum(axis=1) + stats.norm.logpdf(
        draws["mu_t0"], 0.5, 2
    )
    ours = sum(values.to_numpy().reshape(3, -1).sum(axis=1) for values in groups_of(full)["log_prior"].values())
    np.testing.assert_allclose(ours, right)
    assert "mu" not in fit.idata.posterior


def test_the_default_intercepts_prior_holds_at_the_predictors_means():
    frame = table().assign(x=lambda rows: rows.x + 50, z=lambda rows: rows.z - 20)
    full = ms.Model.from_formula("y ~ x + pooled(z)", frame).integrate(draws=8, seed=1).to_arviz()
    right = stats.norm.logpdf(full.posterior["mu"].mean("row"), frame.y.mean(), 2.5 * frame.y.std())
    np.testing.assert_allclose(full.log_prior["b"].sel(b_column="Intercept"), right)
    np.testing.assert_array_equal(full.constant_data["x"], frame.x)


def test_loo_and_compare(fit, full):
    theirs, ours = az.loo(full, pointwise=True), fit.loo()
    log_likelihood = full.log_likelihood["y"].to_numpy().reshape(1000, -1)
    weights = np.exp(-log_likelihood)
    error = (weights / weights.mean(axis=0)).sum(axis=1).std() / np.sqrt(1000)
    name = "elpd_loo" if LEGACY else "elpd"
    assert_near(theirs[name], ours[name], error)
    worse = fit.model.replace(priors={"x": ms.Normal(0, 1e-3)}).integrate(draws=1000, seed=1)
    assert list(az.compare({"no slope": worse.to_arviz(), "slope": full}).index) == ["slope", "no slope"]


def test_plots(full):
    if LEGACY:
        az.plot_loo_pit(full, y="y")
        ax = np.ravel(az.plot_lm("y", full, x="x", y_model="mu"))[0]
    else:
        az.plot_loo_pit(full)
        ax = az.plot_lm(full).viz["figure"].item().axes[0]
    assert ax.get_xlabel() == "x"


def test_power_scaling_finds_a_prior_that_matters(fit, full):
    tight = fit.model.replace(priors={"x": ms.Normal(0, 0.1)}).integrate(draws=1000, seed=1).to_arviz()

    def sensitivity(idata):
        if LEGACY:
            return az.psens(idata, var_names=["b", "sigma"])["b"].sel(b_column="x")
        return az.psense_summary(idata, var_names=["b", "sigma"]).loc["b[x]", "prior"]

    assert sensitivity(full) < 0.05 < sensitivity(tight)


@pytest.mark.skipif(LEGACY, reason="ArviZ 0.23 has neither function")
def test_r2(full):
    explained, y = full.posterior["mu"].var("row", ddof=1), full.observed_data["y"]
    right = (explained / (explained + full.posterior["sigma"] ** 2)).mean().item()
    assert az.bayesian_r2(full, "mu", "sigma", summary=False).mean() == pytest.approx(right, abs=0.01)
    in_sample = 1 - ((y - full.posterior["mu"].mean(["chain", "draw"])).var() / y.var()).item()
    assert in_sample - 0.2 < az.loo_r2(full, "y", summary=False).mean() < in_sample
