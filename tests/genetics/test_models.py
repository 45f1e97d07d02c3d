"""Genotypes as a term's X, from the files to a saved fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import SLEEP, assert_draws_match, assert_same_moments, example
from numpy.testing import assert_allclose

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.genetics import kinship, read_plink, scan
from marginalstan.linalg import svd

FITTED = np.arange(41) % 4 > 0


def markers(y, X):
    return ms.Model(y, [ms.Fixed("b", np.ones(len(y))), ms.Pooled("m", X, ms.LogNormal(-2, 1))])


def trait(X):
    rng = np.random.default_rng(0)
    return 4 + X @ rng.normal(0, 0.2, X.shape[1]) + rng.normal(size=len(X))


@pytest.mark.parametrize("k", [12, 120])
@pytest.mark.parametrize("options", [{"draws": 0}, {"draws": 40}, {"draws": 40, "omit": "m"}], ids=str)
def test_genotypes_fit_predict_and_save_as_their_array_does(plink, k, options, tmp_path, monkeypatch):
    prefix, X = plink(41, k)
    genotypes, y = read_plink(prefix), trait(X)[FITTED]
    right = markers(y, X[FITTED]).integrate(draws=0)
    monkeypatch.setattr(svd, "SMALL_WORK", 0)
    fit = markers(y, genotypes[FITTED]).fit(method="quadrature", seed=1, **options)
    table = scan(fit, genotypes)
    fit.save(tmp_path / "fit.nc")
    new = {"b": np.ones(11), "m": genotypes[~FITTED, ::-1]}
    predicted, fitted = fit.predict(new, noise=False), fit.predict(noise=False)
    b, m = (fit._result.draws[name] if options == {"draws": 40} else right.mean(name).to_numpy() for name in "bm")
    assert_allclose(predicted, b + m @ X[~FITTED].T)
    assert_allclose(fitted, b + m @ X[FITTED].T)
    assert predicted["row"].to_numpy().tolist() == genotypes.index[~FITTED].tolist()
    loaded = ms.load(tmp_path / "fit.nc")
    assert_allclose(loaded.predict(new, noise=False), predicted)
    pd.testing.assert_frame_equal(scan(loaded, genotypes), table)
    Path(f"{prefix}.bed").unlink()
    assert_allclose(loaded.predict(noise=False), fitted)
    for other in (fit, loaded, loaded.model.replace(y=y).integrate(draws=0)):
        assert_same_moments(other, right)


def test_new_genotypes_must_count_the_same_alleles_and_have_no_code(plink):
    prefix, X = plink(41, 12)
    fit = markers(trait(X), read_plink(prefix)).integrate(draws=0)
    flipped, _ = plink(41, 12, name="other", allele_1=["A2", *["A1"] * 11])
    with pytest.raises(ms.InputError, match="lacks the columns 'sid1_A1'"):
        fit.predict({"b": np.ones(41), "m": read_plink(flipped)}, noise=False)
    with pytest.warns(ms.DataWarning, match="new X.* -9"):
        fit.predict({"b": np.ones(41), "m": np.where(X % 1, -9, X)}, noise=False)


def test_an_outcome_in_another_order_is_noticed(plink):
    prefix, X = plink(41, 12)
    genotypes = read_plink(prefix)
    with pytest.warns(ms.DataWarning, match="in another order"):
        markers(pd.Series(trait(X), genotypes.index).sort_index(), genotypes)


def test_individuals_with_no_phenotype_are_predicted_alike_from_markers_and_kinship(plink):
    prefix, X = plink(41, 120)
    genotypes = read_plink(prefix)
    data, K = genotypes.samples.assign(y=np.where(FITTED, trait(X), np.nan)), kinship(genotypes, standardize=False)
    with pytest.raises(ms.InputError, match="Fit the other rows, and pass these to predict"):
        markers(data["y"], genotypes)
    priors = {"Intercept": ms.Flat(), "sd_iid": ms.HalfNormal(0.2 * 120**0.5)}
    with pytest.warns(ms.DataWarning, match="11"):
        kernel = ms.Model.from_formula("y ~ (1 | iid)", data, priors, covariances={"iid": K}).integrate(draws=0)
    terms = [ms.Fixed("b", np.ones(30), ms.Flat()), ms.Pooled("m", genotypes[FITTED], ms.HalfNormal(0.2))]
    ridge = ms.Model(data["y"][FITTED], terms).integrate(draws=0)
    expected = ridge.predict({"b": np.ones(11), "m": genotypes[~FITTED]}, noise=False)
    assert_allclose(kernel.predict(data[~FITTED], noise=False), expected, rtol=1e-7)


def test_predicted_means_are_those_of_the_draws(tmp_path, capsys):
    model = ms.Model.from_formula(SLEEP.replace("~", "~ offset(Days) +"), example("sleepstudy"))
    new = pd.DataFrame({"Days": [0, 4, 9], "Subject": [308, 1, 372]})
    draws = model.fit(seed=1).predict(new, noise=False, seed=1)
    fit = model.fit(method="quadrature", draws=0)
    means = fit.predict(new, noise=False)
    assert means.dims == ("row",)
    assert_draws_match(draws, means, draws.std(["chain", "draw"]))
    assert_allclose(fit.predict(new, noise=False, group_effects=False)[1], means[1])
    with pytest.raises(ms.InputError, match="no draws"):
        fit.predict(new)
    fit.save(tmp_path / "fit.nc")
    main(["predict", str(tmp_path / "fit.nc"), "--no-noise"])
    assert f"{float(fit.predict(noise=False)[0]):.4g}" in capsys.readouterr().out
