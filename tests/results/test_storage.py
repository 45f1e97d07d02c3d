"""Saving and loading."""

import shutil
import subprocess
import sys

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import METHODS, ROOT, fit_by, table
from twin import KINDS, random_twin

import marginalstan as ms
from marginalstan.results import storage

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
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


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_term_survives(kind, tmp_path):
    model = random_twin(KINDS.index(kind), [kind]).model()
    fit = model.sample(engine="embedded", chains=1, draws=100, warmup=50, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, fit)
    assert loaded.model.stan_code() == model.stan_code()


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
