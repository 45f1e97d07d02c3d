"""Residuals' scores are standard normal under the right model, and the pictures show what they should."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_near, assert_standard_normal
from common import ROOT
from matplotlib import pyplot as plt
from newcomers import Process
from scipy import stats

import marginalstan as ms
from marginalstan.formula import calls
from marginalstan.results.fit import result_of
from marginalstan.results.reference_grid import ReferenceGrid
from marginalstan.results.residuals import normal_scores
from marginalstan.results.surface_plot import CONDITIONED_DRAWS, surface

N = 1200
GROUP, TIME = np.divmod(np.arange(N), 4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def simulated(seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": GROUP, "t": TIME, "x": rng.uniform(0, 3, N), "h": rng.integers(30, size=N)})
    rows["mean"] = rows["x"] + rng.normal(0, 0.5, 30)[rows["h"]]
    return rows, rng


SDS = np.array([0.3, 1, 2, 4])
LAGS = np.abs(np.arange(4)[:, None] - np.arange(4))
NOISES = {
    "weights": ("", np.eye(4), SDS, {"weights": SDS[TIME] ** -2}),
    "known errors": ("", np.eye(4), SDS, {"se": SDS[TIME]}),
    "sigma": ("+ sigma(C(t))", np.eye(4), SDS, {}),
    "ar1": ("+ ar1(t | g)", 0.8**LAGS, np.ones(4), {}),
    "us": ("+ us(t | g)", (-0.6) ** LAGS, SDS, {}),
    "known covariance": (
        "",
        0.8**LAGS,
        SDS,
        {"error_covariance": np.kron(np.eye(N // 4), 0.8**LAGS * np.outer(SDS, SDS))},
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_z_is_standard_normal_at_each_visit(name):
    """A subject's scores are correlated, so each visit is tested apart."""
    structure, correlation, sds, options = NOISES[name]
    rows, rng = simulated()
    rows["y"] = rows["mean"] + (rng.multivariate_normal(np.zeros(4), correlation, N // 4) * sds).ravel()
    table = ms.Model.from_formula(f"y ~ x + (1 | h) {structure}", rows, **options).fit(draws=200).residuals()
    for visit in range(4):
        assert_standard_normal(table["z"][visit::4])
    np.testing.assert_allclose(table["fitted"] + table["residual"], rows["y"])


def test_leaving_a_row_out_reweights_the_scales():
    """With a flat prior on the mean, the other rows' posterior of sigma is one integral."""
    y = np.random.default_rng(0).normal(size=12)
    y[0] = 2.2
    model = ms.Model.from_formula("y ~ 1", {"y": y}, {"b": ms.Flat(), "sigma": ms.HalfNormal(2)})
    z = model.integrate(draws=40_000).residuals()["z"][0]
    sigma = np.linspace(0.05, 8, 4000)
    others = y[1:]
    posterior = stats.norm.pdf(sigma, scale=2) * sigma**-10.0 * np.exp(-11 * others.var() / (2 * sigma**2))
    posterior /= posterior.sum()
    predictive = stats.norm(others.mean(), sigma * np.sqrt(1 + 1 / 11))
    tail = posterior @ predictive.sf(y[0])
    weight = (posterior @ predictive.pdf(y[0])) / predictive.pdf(y[0]).clip(1e-300)
    unweighted = (posterior / weight) @ predictive.sf(y[0])
    # The weights' rare large values are left to the slack, which is a fifth of what ignoring them all would cost.
    usual = sigma > 0.5
    error = np.sqrt((posterior * weight * (predictive.sf(y[0]) - tail) ** 2)[usual].sum() / 40_000)
    assert unweighted - tail > 20 * error
    assert_near(stats.norm.sf(z), tail, error, slack=(unweighted - tail) / 5)


def test_a_far_outlier_has_a_finite_score_and_a_warning():
    z, _ = normal_scores(np.array([[60.0], [-60.0]]), np.ones((2, 1)))
    np.testing.assert_allclose(z, [60, -60])
    y = np.append(np.random.default_rng(0).normal(size=300), 1000)
    with pytest.warns(ms.AccuracyWarning, match="rows '300' rests on fewer"):
        assert ms.Model.from_formula("y ~ 1", {"y": y}).integrate(draws=40).residuals()["z"][300] > 10


def test_a_row_that_alone_determines_a_coefficient_has_no_score():
    rows = {"y": [1.0, 2, 4, 3, 9], "f": list("aaaab")}
    fit = ms.Model.from_formula("y ~ f", rows, {"b": ms.Flat(), "sigma": 1}).integrate(draws=40)
    with pytest.warns(UserWarning, match="alone determine"):
        assert list(fit.residuals()["z"].isna()) == [False] * 4 + [True]


def panels(rows, y, by=None, formula="y ~ x + (1 | h)"):
    return ms.Model.from_formula(formula, rows.assign(y=y)).integrate(draws=400).plot_residuals(by).axes


def test_the_plot_shows_a_curved_mean_and_unequal_spread():
    rows, rng = simulated()
    noise = rng.normal(size=N)
    mean = panels(rows, rows["mean"] + rows["x"] ** 2 + noise / 2)[0].lines[3].get_ydata()
    assert min(mean[0], mean[-1]) > 0.5 > -0.5 > mean[7]
    lower, upper = (line.get_ydata() for line in panels(rows, rows["mean"] + noise * rows["x"], "x")[0].lines[4:])
    assert (upper - lower)[-1] > 5 * (upper - lower)[0]


@pytest.mark.filterwarnings("ignore:The z of the rows")
def test_the_plot_shows_an_outlying_group_and_heavy_tails():
    rows, rng = simulated()
    _, scores, effects = panels(rows, rows["mean"] + 4 * (rows["h"] == 7) + rng.standard_t(3, N), rows["t"].astype(str))
    assert [text.get_text() for text in effects.texts] == ["7"]
    expected, z = scores.lines[1].get_data()
    assert z[-1] > expected[-1] + 1
    assert z[0] < expected[0] - 1


def test_small_groups_give_no_false_trend():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(N) // 2})
    ax = panels(rows, rng.normal(size=N // 2)[rows["g"]] + rng.normal(size=N), formula="y ~ (1 | g)")[0]
    assert_near(np.corrcoef(ax.collections[0].get_offsets().T)[0, 1], 0, 1 / np.sqrt(N))


@pytest.mark.parametrize("count", [12, 1000])
def test_a_caterpillar_is_in_order_and_names_its_ends(count):
    rng = np.random.default_rng(0)
    g = np.arange(3 * count) % count
    rows = {"g": g, "y": rng.normal(size=count)[g] + rng.normal(size=len(g))}
    fit = ms.Model.from_formula("y ~ (1 | g)", rows).integrate(draws=100)
    table = fit.groups("g").sort_values("mean", ascending=False)
    ax = fit.plot_groups("g").axes[0]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    names = [label.get_text() for label in ax.get_yticklabels()] if count == 12 else ax.texts[0].get_text().split()[1:]
    assert names == [str(level) for level in table["g"][: 12 if count == 12 else 5]]


def test_a_trial_s_visits_are_joined_and_its_rows_give_way_to_their_means():
    rows = pd.read_csv(ROOT / "examples/depression.csv")
    fit = ms.Model.from_formula("bdi ~ arm * C(month) + (1 | patient)", rows).integrate(draws=100)
    ax = fit.plot_effect("month", "arm").axes[0]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-"]
    observed = np.concatenate([points.get_offsets()[:, 1] for points in ax.collections[::2]])
    np.testing.assert_allclose(observed, rows.groupby(["arm", "month"])["bdi"].mean())
    patients = fit.means("patient").sort_values("patient")
    np.testing.assert_allclose(fit.plot_effect("patient").axes[0].lines[0].get_ydata(), patients["mean"])


def test_a_meta_regression_s_points_are_sized_by_precision():
    rows = pd.read_csv(ROOT / "examples/bcg.csv")
    fit = ms.Model.from_formula("log_rr ~ latitude + (1 | study)", rows, se="se").integrate(draws=100)
    points = fit.plot_effect("latitude").axes[0].collections[0]
    se = rows.set_index("log_rr")["se"][points.get_offsets().data[:, 1]]
    np.testing.assert_allclose(points.get_sizes() * se, 400 * se.min())


def test_two_numbers_make_a_map_of_the_means_and_their_sds(monkeypatch):
    rows, rng = simulated()
    rows = rows.assign(y=rows["x"] * rows["h"] + rng.normal(size=N))
    fit = ms.Model.from_formula("y ~ x * h", rows).integrate(draws=100)
    drawn = []
    contourf = plt.Axes.contourf
    monkeypatch.setattr(
        plt.Axes, "contourf", lambda ax, *grid, **style: drawn.append(grid) or contourf(ax, *grid, **style)
    )
    fit.plot_effect("x", "h")
    (x, h, mean), (_, _, sd) = drawn
    b = fit.mean("b").to_numpy()
    np.testing.assert_allclose(mean, b[0] + b[1] * x + (b[2] + b[3] * x) * h[:, None])
    np.testing.assert_allclose(sd.ravel(), fit.means(["x", "h"], at={"x": x, "h": h})["sd"])
    assert len(fit.plot_effect("x", "h", at={"h": [0, 10]}).axes[0].lines) == 2


def test_a_map_adds_the_variance_of_new_sites(monkeypatch):
    """The map's moments are those of `means`, which draws each new site's effect."""
    monkeypatch.setitem(calls.TERMS, "process", Process)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.arange(60) % 6.0, "z": rng.normal(size=60)})
    rows["y"] = np.sin(rows["x"]) + rows["z"] + rng.normal(0, 0.2, 60)
    priors = {"length_process_x": 1.0, "sd_process_x": 1.0, "sigma": 0.2}
    fit = ms.Model.from_formula("y ~ z + process(x)", rows, priors).integrate(draws=2000)
    at = {"x": [0.5, 2, 7], "z": [0, 1]}
    grid = ReferenceGrid(result_of(fit).posterior, at)
    mean, sd = surface(result_of(fit), grid, grid.cells(["x", "z"]))
    table = fit.means(["x", "z"], at=at)
    assert_near(mean, table["mean"], sd * np.sqrt(2 / CONDITIONED_DRAWS))
    assert_near(sd, table["sd"], sd / np.sqrt(CONDITIONED_DRAWS))
    with pytest.raises(ms.InputError, match="no formula for its derivative"):
        fit.slopes("x")
