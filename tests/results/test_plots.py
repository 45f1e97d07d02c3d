"""The package's own pictures, and ArviZ's on a fit."""

import numpy as np
import pytest
from chance import assert_near
from common import fit_by, ridge, simulate, table
from matplotlib import pyplot as plt
from results.arbitrary import with_any_draws
from twin import random_twin

import marginalstan as ms
from marginalstan.results import arviz_layer, plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "priors", "x", "y", "exact"),
    [
        ("y ~ x + (1 | g)", {}, "sd_g", "sigma", True),
        ("y ~ x + (1 | g)", {"sd_g": ms.Uniform(0.5, 1.2)}, "sigma", "sd_g", True),
        ("y ~ (1 + x || g)", {}, "sd_g[x]", "sd_g[Intercept]", True),
        ("y ~ (1 + x | g) + (1 | f)", {}, "sd_g[x]", "sigma", False),
    ],
)
def test_each_contour_holds_its_share_of_the_draws(formula, priors, x, y, exact, monkeypatch):
    model = ms.Model.from_formula(formula, table(), priors)
    fit = model.integrate(draws=16_000) if exact else model.fit(draws=16_000)
    monkeypatch.setattr(plots, "MOST_POINTS", 4000)
    drawn, real = {}, plt.Axes.contour
    monkeypatch.setattr(plt.Axes, "contour", lambda ax, *a, **k: drawn.update(k, mesh=a) or real(ax, *a, **k))
    (ax,) = fit.plot_scales(x, y).axes
    assert (ax.get_xlabel(), ax.get_ylabel(), "smoothed" not in ax.get_title()) == (x, y, exact)
    across, up, density = drawn["mesh"]
    points = ax.collections[0].get_offsets()
    heights = density[np.abs(points[:, 1:] - up).argmin(axis=1), np.abs(points[:, :1] - across).argmin(axis=1)]
    shares = np.array([0.99, 0.95, 0.8, 0.5])
    error = np.sqrt(shares * (1 - shares) / len(points))
    # The slack is for the mesh, and for the smoothing.
    assert_near([(heights > level).mean() for level in drawn["levels"]], shares, error, slack=0.01 if exact else 0.03)


def test_the_scales_plot_needs_two_scales_and_no_draws():
    fit = ridge(*simulate(30, 3)).integrate(draws=0)
    assert len(fit.plot_scales().axes[0].collections) == 1
    with pytest.raises(ms.InputError, match="Did you mean 'sd_beta'"):
        fit.plot_scales("sd_bta")
    with pytest.raises(ms.InputError, match="has 1"):
        ms.Model.from_formula("y ~ x", table()).integrate().plot_scales()


def test_the_comparison_plot_shows_each_table():
    tables = [
        ms.compare(ridge(*simulate(n, 3)), ["quadrature", "marginal"], engine="embedded", seed=1) for n in (90, 30)
    ]
    for ax, column in zip(ms.plot_comparison(tables).axes, ("seconds", "max_error"), strict=True):
        lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
        assert lines == {
            method: [[30, tables[1][column][method]], [90, tables[0][column][method]]] for method in tables[0].index
        }


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
def test_arviz_plots_a_fit():
    idata = fit_by(ms.Model.from_formula("y ~ x + (1 | g)", table()), "marginal", draws=50).add_predictive()
    for kind in ("trace", "forest", "pair", "energy", "ppc"):
        assert any(ax.lines or ax.collections for ax in arviz_layer.figure(kind, idata, ["b", "sigma"]).axes), kind


def test_the_trace_plot_has_each_scale_correlation_and_fixed_effect_once():
    fit = with_any_draws(random_twin(0, ["correlated"], noise="se", fixed="flat"), 30)
    axes, draws = fit.plot_trace().axes, fit._result.draws
    traces = [line.get_ydata() for ax in axes for line in ax.lines if len(line.get_ydata()) == 30]
    np.testing.assert_allclose(traces, [*draws["sd_t0"][0].T, draws["cor_t0"][0, :, 0, 1], *draws["b"][0].T])
