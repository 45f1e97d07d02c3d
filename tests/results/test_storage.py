"""Saving and loading."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import METHODS, ROOT, fit_by, table
from twin import KINDS, random_twin

import marginalstan as ms
from marginalstan.results import arviz_layer, storage

pytestmark = pytest.mark.filterwarnings(
    "ignore::marginalstan.AccuracyWarning", "ignore::marginalstan.SamplingWarning", "ignore:Estimated shape parameter"
)
LEVELS = ["a/b", "two words", "Größe", "体重", "=1+1", "007", " edge", "x:y", "🙂"]
NEW = pd.DataFrame({"x": [0.5, -1.0], "z": [1.0, 0.0], "f": ["b", "c"], "g/h": ["体重", "unseen"]})
SAVED = ROOT / "tests" / "saved"


def formula_model():
    frame = table(45).assign(**{"g/h": LEVELS * 5}).set_axis([f"row {i}/é" for i in range(45)])
    return ms.Model.from_formula("y ~ center(x) + f + offset(z) + (1 | `g/h`)", frame)


def assert_same_fit(fit, other):
    pd.testing.assert_frame_equal(fit.summary(), other.summary())
    xr.testing.assert_equal(fit.predict(seed=1), other.predict(seed=1))
    np.testing.assert_allclose(fit.loo().pareto_k, other.loo().pareto_k, atol=1e-6)
    for name in fit._result.variables:
        xr.testing.assert_allclose(fit.cov(name), other.cov(name), atol=1e-12)
    for attribute in ("method", "engine", "seed", "timings", "log_evidence", "error", "problems"):
        assert getattr(fit, attribute) == getattr(other, attribute)
    assert str(fit.model) == str(other.model)


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_fit_works_as_before(method, tmp_path):
    fit = fit_by(formula_model(), method, draws=100)
    fit.add_predictive(prior=True, seed=1)
    fit.save(tmp_path / "my fit.nc")
    loaded = ms.load(tmp_path / "my fit.nc")
    assert_same_fit(loaded, fit)
    xr.testing.assert_equal(loaded.predict(NEW, seed=2), fit.predict(NEW, seed=2))
    for idata in (loaded.idata, az.from_netcdf(tmp_path / "my fit.nc")):
        assert sorted(idata.posterior["g_h"].g_h_level.values) == sorted(LEVELS)
        for group, name in [("posterior", "g_h"), ("sample_stats", "diverging"), ("prior_predictive", "y")]:
            np.testing.assert_array_equal(idata[group][name], fit.idata[group][name])
    loaded.save(tmp_path / "again.nc")
    assert_same_fit(ms.load(tmp_path / "again.nc"), fit)


@pytest.mark.parametrize("first", range(7))
def test_every_kind_of_term_survives(first, tmp_path):
    model = random_twin(first, KINDS[first::7]).model()
    fit = model.sample(engine="embedded", chains=1, draws=100, warmup=30, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, fit)
    assert loaded.model.stan_code() == model.stan_code()
    assert json.dumps(loaded.stan_data()) == json.dumps(fit.stan_data())


def test_a_new_process_reads_moments_without_draws(tmp_path):
    fit = formula_model().integrate(draws=0)
    fit.save(tmp_path / "fit.nc")
    code = "import sys, marginalstan as ms; f = ms.load(sys.argv[1]); "
    code += "print(f.mean('sigma').item(), f.cov('b').sum().item())"
    found = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.nc"], text=True).split()
    assert list(map(float, found)) == pytest.approx([fit.mean("sigma").item(), fit.cov("b").sum().item()], rel=1e-10)


def test_saved_priors_outlive_a_change_of_defaults(tmp_path, monkeypatch):
    fit = formula_model().integrate(draws=400, seed=1)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("marginalstan.precompute.defaults.WIDTH", 0.1)
    assert_same_fit(ms.load(tmp_path / "fit.nc"), fit)


def test_format_1_from_a_formula_still_opens():
    fit, right = ms.load(SAVED / "format1_formula.nc"), formula_model().integrate(draws=0)
    for name in ("b", "g_h", "sigma", "sd_g_h"):
        xr.testing.assert_allclose(fit.mean(name), right.mean(name), atol=1e-8)
        xr.testing.assert_allclose(fit.cov(name), right.cov(name), atol=1e-8)
    b, effect = fit._result.draws["b"], fit.idata.posterior["g_h"].sel(g_h_level="体重")
    row = pd.Series({"Intercept": 1, "center(x)": 0.5 - table(45).x.mean(), "f[T.b]": 1, "f[T.c]": 0})
    np.testing.assert_allclose(
        fit.predict(NEW, noise=False)[..., 0], b @ row[fit.mean("b").b_column.values].values + 1 + effect
    )
    assert fit.loo().pareto_k.shape == (45,)


def test_format_1_from_arrays_still_opens():
    fit = ms.load(SAVED / "format1_arrays.nc")
    twin = random_twin(0, ["sparse", "penalty", "learned_mean", "kinship_slopes"], n=20, noise="weights", fixed="mixed")
    assert str(fit.model) == str(twin.model())
    mean = twin.offset + sum(fit._result.draws[piece.name].reshape(2, 60, -1) @ piece.X.T for piece in twin.pieces)
    np.testing.assert_allclose(fit.predict(noise=False), mean)
    assert fit.loo().pareto_k.shape == (20,)


def test_damage_anywhere_is_noticed(tmp_path):
    whole, path = (SAVED / "format1_formula.nc").read_bytes(), tmp_path / "fit.nc"
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole) - 100, 3001)]
    for damaged in [b"", b"y,x\n1,2\n", whole[: len(whole) // 2], whole[:-500], *flipped]:
        path.write_bytes(damaged)
        with pytest.raises(ms.InputError, match="damaged"):
            ms.load(path)


def test_a_newer_or_foreign_file_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        ms.load(SAVED / "format1_formula.nc").save(path)
    with pytest.raises(ms.InputError, match=r"newer format 99.*Upgrade"):
        ms.load(path)
    with h5py.File(path, "w") as file:
        file["x"] = [1]
    with pytest.raises(ms.InputError, match="not a saved fit"):
        ms.load(path)
    with pytest.raises(ms.InputError, match="no file"):
        ms.load(tmp_path / "absent.nc")


def test_an_interrupted_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    path = shutil.copy(SAVED / "format1_arrays.nc", tmp_path / "fit.nc")
    fit = ms.load(SAVED / "format1_formula.nc")
    monkeypatch.setattr(storage, "_digest", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == (SAVED / "format1_arrays.nc").read_bytes()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    formula_model().sample(engine="embedded", chains=2, draws=60, warmup=60, seed=1).save(path)
    return path


def top_groups(path):
    """What ArviZ 0.23 keeps of a file."""
    groups = xr.open_groups(path, engine="h5netcdf")
    return {name: group.load() for name, group in groups.items() if name.count("/") == 1}


def written(groups, path):
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    return path


def test_a_file_that_arviz_or_xarray_rewrote_loads_whole(saved, tmp_path):
    fit, rootless = ms.load(saved), top_groups(saved) | {"/": None}
    az.from_netcdf(saved).to_netcdf(tmp_path / "arviz.nc")
    rootless["/posterior"] = rootless["/posterior"].isel(g_h_level=slice(None, None, -1)).transpose(..., "chain")
    for other in map(ms.load, (tmp_path / "arviz.nc", written(rootless, tmp_path / "reordered.nc"))):
        assert_same_fit(other, fit)
        xr.testing.assert_equal(other.predict(NEW, seed=2), fit.predict(NEW, seed=2))
        assert other.stan_data() == fit.stan_data()
        assert sorted(arviz_layer.groups_of(other.idata)) == ["observed_data", "posterior", "sample_stats"]


def test_a_file_that_lost_a_part_says_which(saved, tmp_path):
    groups, path = top_groups(saved), tmp_path / "fit.nc"
    cases = {
        "dropped observed_data/marginalstan": top_groups(SAVED / "format1_formula.nc"),
        "written from fit.idata": {"posterior": groups["/posterior"]},
        "no longer the draws of 'sigma'": groups | {"/posterior": groups["/posterior"].drop_vars("sigma")},
        "labels of 'g_h_level'": groups | {"/posterior": groups["/posterior"].isel(g_h_level=[0, 1])},
    }
    for message, kept in cases.items():
        with pytest.raises(ms.InputError, match=f"{message}.*az.from_netcdf still opens it"):
            ms.load(written(kept, path))


def test_all_that_was_added_to_idata_is_kept(saved, tmp_path):
    fit = ms.load(saved)
    idata, notes = fit.idata, {"by": "Zoë\n", "checked": True, "plan": {"step": [1, None]}, "count": 3, "tags": ["a"]}
    for holder in (idata, idata.posterior, idata.sample_stats, idata.posterior["sigma"]):
        holder.attrs.update(notes | {"units": "days"})
    idata.posterior["ratio"] = idata.posterior["sd_g_h"] / idata.posterior["sigma"]
    idata.posterior.coords["site"] = ("g_h_level", np.arange(9))
    idata.sample_stats["wide"] = xr.DataArray(np.ones((2, 60, 3), dtype=bool), dims=("chain", "draw", "extra"))
    idata.observed_data["when"] = xr.DataArray(pd.date_range("2020-01-01", periods=45).to_numpy(), dims="row")
    arviz_layer.set_group(idata, "constant_data", xr.Dataset({"dose": ("arm", [1.5, 2.5])}, attrs=notes))
    arviz_layer.set_group(idata, "predictions", fit.predict(NEW, seed=1).to_dataset())
    fit.save(tmp_path / "once.nc")
    ms.load(tmp_path / "once.nc").save(tmp_path / "twice.nc")
    before, after = map(arviz_layer.groups_of, (idata, ms.load(tmp_path / "twice.nc").idata))
    assert before.keys() == after.keys()
    assert after[""].attrs["plan"] == after["posterior"]["sigma"].attrs["plan"] == notes["plan"]
    for name, group in before.items():
        xr.testing.assert_identical(after[name], group)


def test_thinning_idata_loses_neither_draws_nor_additions(saved, tmp_path):
    fit = ms.load(saved)
    thinned = arviz_layer.groups_of(fit.idata)["posterior"].isel(draw=slice(0, None, 2))
    arviz_layer.set_group(fit.idata, "posterior", thinned.assign(twice=2 * thinned["sigma"]))
    with pytest.warns(ms.DataWarning, match="posterior_added"):
        fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ms.load(tmp_path / "fit.nc").summary(), fit.summary())
    np.testing.assert_array_equal(top_groups(tmp_path / "fit.nc")["/posterior_added"]["twice"], 2 * thinned["sigma"])


def test_what_netcdf_cannot_hold_is_named(saved, tmp_path):
    fit = ms.load(saved)
    fit.idata.observed_data["records"] = xr.DataArray(np.array([{"a": 1}] * 45), dims="row")
    with pytest.raises(ms.InputError, match=r"observed_data.*records"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_a_term_with_moments_but_no_draws_survives(saved, tmp_path):
    whole = ms.load(saved)
    draws = {name: values for name, values in whole._result.draws.items() if name != "g_h"}
    result = replace(whole._result, draws=draws, kept_moments={"g_h": whole._result.moments("g_h")})
    ms.Fit(whole.model, result).save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary()[["mean", "sd"]], whole.summary()[["mean", "sd"]])
    pd.testing.assert_frame_equal(loaded.variance_shares(), whole.variance_shares())
    pd.testing.assert_frame_equal(loaded.means("f"), whole.means("f"))
    assert "nan" not in repr(loaded)
    with pytest.raises(ms.InputError, match="omitted"):
        loaded.predict()


def test_format_1_gives_means_once_told_what_it_did_not_keep():
    fit = ms.load(SAVED / "format1_formula.nc")
    with pytest.raises(ms.InputError, match="saved without the column 'x'"):
        fit.means("f")
    at = {"x": table(45).x.mean(), "z": 0}
    b = fit.mean("b").to_series()
    np.testing.assert_allclose(fit.means("f", at=at)["mean"], b["Intercept"] + np.array([0, b["f[T.b]"], b["f[T.c]"]]))
