import io
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy import special, stats

from marginalstan.errors import InputError
from marginalstan.results.arviz_layer import container, figure, groups_of, loo, set_group

LEGACY = az.__version__.startswith("0.")
ELPD, POINTWISE, PARAMETERS = ("elpd_loo", "loo_i", "p_loo") if LEGACY else ("elpd", "elpd_i", "p")
SAMPLE = ("chain", "draw")
COORDS = {"chain": np.arange(2), "draw": np.arange(200)}
Y = np.random.default_rng(0).normal(size=30)


@pytest.fixture
def groups():
    rng = np.random.default_rng(1)
    rows = {"row": np.arange(100, 130)}
    posterior = {
        "sigma": (SAMPLE, rng.lognormal(size=(2, 200))),
        "b": ((*SAMPLE, "term"), rng.normal(size=(2, 200, 2))),
    }
    sampler = {"energy": (SAMPLE, rng.normal(size=(2, 200))), "diverging": (SAMPLE, rng.random((2, 200)) < 0.02)}
    yield {
        "posterior": xr.Dataset(posterior, COORDS | {"term": ["Intercept", "kg/m2"]}),
        "sample_stats": xr.Dataset(sampler, COORDS),
        "observed_data": xr.Dataset({"y": ("row", Y)}, rows),
        "posterior_predictive": xr.Dataset({"y": ((*SAMPLE, "row"), rng.normal(size=(2, 200, 30)))}, COORDS | rows),
    }
    plt.close("all")


def by_row(values):
    coords = {"chain": np.arange(4), "draw": np.arange(1000), "row": np.arange(100, 130)}
    return xr.DataArray(np.broadcast_to(values, (4, 1000, 30)), coords, (*SAMPLE, "row"))


def unknown_mean(sd):
    """The log likelihood of Y ~ normal(mu, sd) over exact draws of mu, under a flat prior."""
    mu = np.random.default_rng(2).normal(Y.mean(), sd / np.sqrt(len(Y)), size=(4, 1000, 1))
    log_likelihood = stats.norm.logpdf(Y, mu, sd)
    return by_row(log_likelihood), special.logsumexp(log_likelihood, axis=(0, 1)) - np.log(4000)


def test_the_container_is_arvizs_own_and_keeps_its_groups(groups):
    idata = container(groups)
    assert isinstance(idata, az.InferenceData if LEGACY else xr.DataTree)
    assert list(az.summary(idata).index) == ["sigma", "b[Intercept]", "b[kg/m2]"]
    assert groups_of(idata).keys() == groups.keys()
    for name, dataset in groups_of(idata).items():
        xr.testing.assert_identical(dataset, groups[name])


def test_set_group_adds_then_replaces(groups):
    replicates = groups.pop("posterior_predictive")
    idata = container(groups)
    for dataset in (replicates, replicates.isel(row=[3, 4]).rename(y="z")):
        set_group(idata, "posterior_predictive", dataset)
        xr.testing.assert_identical(groups_of(idata)["posterior_predictive"], dataset)
    assert sorted(groups_of(idata)) == sorted([*groups, "posterior_predictive"])


def test_loo_matches_the_closed_form():
    log_likelihood, fitted = unknown_mean(sd=1)
    n = len(Y)
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / (n - 1), np.sqrt(n / (n - 1)))
    result = loo(log_likelihood, fitted + 0.1, relative_efficiency=1.0)
    # A row's Monte Carlo error is |y - mean| / sqrt(30 * 4000), at most 0.007.
    np.testing.assert_allclose(result[POINTWISE], exact, atol=0.025)
    np.testing.assert_array_equal(result[POINTWISE]["row"], log_likelihood["row"])
    assert result[PARAMETERS] == pytest.approx(fitted.sum() + 3 - result[ELPD])
    assert f"{result[PARAMETERS]:.2f}" in str(result)


@pytest.mark.filterwarnings("error::UserWarning")
def test_loo_is_exact_when_the_draws_do_not_matter():
    exact = stats.norm.logpdf(Y)
    result = loo(by_row(exact), exact, relative_efficiency=1.0)
    np.testing.assert_allclose(result[POINTWISE], exact, atol=1e-10)
    assert result["pareto_k"].max() < 0.5


def test_arviz_compares_the_results():
    table = az.compare({"wide": loo(*unknown_mean(sd=4), 1.0), "right": loo(*unknown_mean(sd=1), 1.0)})
    assert list(table.index) == ["right", "wide"]


@pytest.mark.parametrize(
    ("kind", "label"),
    [("trace", "sigma"), ("forest", "kg/m2"), ("pair", "kg/m2"), ("energy", "transition"), ("ppc", "y")],
)
def test_figures_render_with_their_labels(groups, kind, label):
    drawn = figure(kind, container(groups), ["sigma", "b"])
    drawn.savefig(io.BytesIO(), format="png", dpi=40)
    assert any(label in text.get_text().lower() for text in drawn.findobj(Text))


@pytest.mark.parametrize("kind", ["trace", "forest", "pair"])
def test_figures_of_independent_draws_show_only_what_was_asked(groups, kind):
    texts = [
        text.get_text() for text in figure(kind, container({"posterior": groups["posterior"]}), ["b"]).findobj(Text)
    ]
    assert any(text.strip().startswith("b") for text in texts)
    assert not any("sigma" in text for text in texts)


@pytest.mark.parametrize("kind", ["forest", "pair"])
def test_dollar_signs_in_labels_are_not_mathematics(groups, kind):
    drawn = figure(kind, container({"posterior": groups["posterior"].assign_coords(term=["$5_^$", "x"])}), ["b"])
    drawn.savefig(io.BytesIO(), format="png", dpi=40)
    assert any(r"\$5_^\$" in text.get_text() for text in drawn.findobj(Text))


def test_a_pair_plot_skips_constants_and_repeats_and_stops_at_six():
    rng = np.random.default_rng(3)
    correlation = np.eye(2) + rng.uniform(-1, 1, size=(2, 200, 1, 1)) * (1 - np.eye(2))
    variables = {"cor": ((*SAMPLE, "i", "j"), correlation), "g": ((*SAMPLE, "level"), rng.normal(size=(2, 200, 85)))}
    drawn = figure("pair", container({"posterior": xr.Dataset(variables, COORDS)}), ["cor", "g"])
    labels = {axes.get_xlabel().strip() for axes in drawn.axes} - {""}
    assert labels == {"cor[0, 1]", "g[0]", "g[1]", "g[2]", "g[3]", "g[4]"}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("pair", "two quantities"),
        ("energy", "no energy"),
        ("ppc", "predictive draws"),
        ("forrest", "Did you mean 'forest'"),
    ],
)
def test_impossible_figures_are_refused(groups, kind, message):
    with pytest.raises(InputError, match=message):
        figure(kind, container({"posterior": groups["posterior"]}), ["sigma"])


HOMELESS = """
import os, sys
if sys.argv[1] == "unknown":
    import pwd
    del os.environ["HOME"]
    pwd.getpwuid = {}.__getitem__  # a user who is not in /etc/passwd
import numpy as np, platformdirs, xarray as xr
from marginalstan.inference.stan.engines import choose_engine
from marginalstan.results import arviz_layer

home, cache = os.environ.get("HOME"), platformdirs.user_cache_dir
draws = np.random.default_rng(0).normal(size=(2, 50))
idata = arviz_layer.container({"posterior": xr.Dataset({"b": (("chain", "draw"), draws)}, {"chain": [0, 1]})})
arviz_layer.figure("forest", idata).savefig("forest.png")
assert (os.environ.get("HOME"), platformdirs.user_cache_dir) == (home, cache)
print(choose_engine("auto"))
"""


@pytest.mark.skipif(os.name != "posix", reason="moves the home folder as POSIX does")
@pytest.mark.parametrize("home", ["unwritable", "unknown"])
def test_plots_need_no_home_folder(home, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "temporary").mkdir()
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPLCONFIG", "CMDSTAN"))}
    changed = {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path / "temporary")}
    changed["PYTHONPATH"] = str(Path(__file__).parents[2])
    command = [sys.executable, "-c", HOMELESS, home]
    python = subprocess.run(command, cwd=tmp_path, env=kept | changed, capture_output=True, text=True)
    assert python.stdout == "embedded\n", python.stderr
    assert plt.imread(tmp_path / "forest.png").std() > 0
    assert list((tmp_path / "temporary").iterdir()) == []
