"""Awkward tables give the posterior of the clean one, or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_draws_match
from common import METHODS, assert_fit_matches, assert_same_moments, exact, fit_by, table

import marginalstan as ms

FORMULA = "y ~ x + f + (1 | g)"
pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")


def test_missing_values_share_one_mask_and_rows_keep_their_labels():
    frame = table().assign(w=np.linspace(1, 2, 90), unused=np.nan).set_axis(range(100, 190))
    for row, column in enumerate(["y", "x", "g", "w"], 103):
        frame.loc[row, column] = None
    with pytest.warns(ms.DataWarning, match=r"\b4\b"):
        fit = exact(FORMULA, frame, weights="w")
    clean = frame.drop(range(103, 107))
    assert_same_moments(fit, exact(FORMULA, clean.reset_index(drop=True), weights="w"))
    assert list(fit.idata.observed_data.row) == list(clean.index)
    assert_same_moments(
        fit.model.replace(y=frame.z).integrate(draws=0), exact("z ~ x + f + (1 | g)", clean, weights="w")
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.set_axis(np.arange(90) % 7),
        lambda d: d.set_index(["g", "f"], drop=False),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(
            {"g": pd.CategoricalDtype(["unused", *sorted(set(d.g))]), "f": pd.CategoricalDtype(list("abcz"))}
        ),
    ],
    ids=["shuffled", "repeated index", "two-level index", "nullable", "arrow", "unused levels"],
)
def test_indexes_and_dtypes_do_not_matter(change):
    frame = change(table())
    fit = ms.Model.from_formula(FORMULA, frame).integrate(draws=400, seed=1)
    assert_same_moments(fit, exact(FORMULA, table()))
    np.testing.assert_array_equal(fit.idata.observed_data["y"], frame.y.astype(float))
    np.testing.assert_allclose(fit.predict(frame, noise=False), fit.predict(noise=False))
    assert np.isfinite(fit.loo().pareto_k).sum() == 90


@pytest.mark.parametrize("method", METHODS)
def test_integer_ids_keep_their_effects(method):
    ids = np.random.default_rng(0).permutation(np.repeat(np.arange(1, 12), 6))
    frame = pd.DataFrame({"id": ids, "y": ids + np.random.default_rng(1).normal(0, 0.1, 66)})
    effects = fit_by(ms.Model.from_formula("y ~ (1 | id)", frame), method).mean("id")
    assert list(effects.id_level) == list(range(1, 12))
    np.testing.assert_allclose(effects - effects.mean(), np.arange(-5, 6), atol=0.15)


def redundant():
    frame = table().assign(k=3.0, s=lambda d: d.x + 2 * d.z, h=np.arange(90) % 2 == 0)
    return frame[~(frame.h & (frame.f == "c"))]


@pytest.mark.parametrize(
    ("formula", "reduced", "named"),
    [
        ("y ~ x + k", "y ~ x", "'Intercept', 'k' are"),
        ("y ~ x + z + s + f", "y ~ x + z + f", "columns 'x', 'z', 's' are"),
        ("y ~ f * h", None, r"f\[T.c\]:h"),
    ],
)
def test_redundant_columns_warn_by_name_and_still_predict(formula, reduced, named):
    frame = redundant()
    with pytest.warns(ms.DataWarning, match=named):
        model = ms.Model.from_formula(formula, frame)
    right = exact(reduced, frame).predict(noise=False) if reduced else frame.groupby(["f", "h"]).y.transform("mean")
    moments = model.integrate(draws=0)
    means = moments.predict(frame, noise=False)
    np.testing.assert_allclose(means, right, atol=0.15)  # the priors differ
    for method in METHODS:
        fit = fit_by(model, method)
        draws = fit.predict(frame, noise=False)
        assert_draws_match(draws, means, draws.std(["chain", "draw"]))
        assert_fit_matches(fit, moments)
    with pytest.raises(ms.InputError, match="improper.*" + named.replace("columns ", "").replace(" are", "")):
        ms.Model.from_formula(formula, frame, priors={"b": ms.Flat()})


def assert_rescaled(fit, right, name, unit=1.0, origin=0.0, elements=slice(None)):
    mean, sd = ((np.ravel(moment(name)) * np.ravel(unit))[elements] for moment in (right.mean, right.sd))
    draws = fit._result.draws[name].reshape(*fit._result.shape, -1)[..., elements]
    assert_draws_match(draws - origin, mean, sd)
    if fit.method == "quadrature":  # 1e9 itself is rounded to 1e-7
        assert (np.abs(np.ravel(fit.mean(name))[elements] - origin - mean) <= 1e-5 * sd).all()
        np.testing.assert_allclose(np.ravel(fit.sd(name))[elements], sd, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e7, 1e-7])
def test_huge_and_tiny_slopes_and_a_distant_outcome(method, unit):
    frame, formula = table(), "y ~ x + z + (1 + x | g)"
    right = exact(formula, frame)
    fit = fit_by(
        ms.Model.from_formula(formula, frame.assign(y=frame.y + 1e9, x=frame.x * unit, z=frame.z / unit)), method
    )
    assert_rescaled(fit, right, "b", [1, 1 / unit, unit], np.array([1e9, 0, 0]))
    assert_rescaled(fit, right, "sd_g", [1, 1 / unit])
    assert_rescaled(fit, right, "g", [1, 1 / unit] * 9)
    assert_rescaled(fit, right, "cor_g")
    assert_rescaled(fit, right, "sigma")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", [None, ms.Flat(), ms.Normal(0, 1e15)], ids=repr)
def test_a_column_far_from_the_origin(method, prior):
    frame, formula = table(), "y ~ z + x + (1 | g)"
    right = exact(formula, frame, priors={"b": prior and ms.Flat()})
    fit = fit_by(ms.Model.from_formula(formula, frame.assign(y=frame.y + 1e9, x=frame.x + 1e7), {"b": prior}), method)
    assert_rescaled(fit, right, "b", elements=slice(1, None))
    for name in ("g", "sd_g", "sigma"):
        assert_rescaled(fit, right, name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("y ~ 1", 90),
        ("y ~ 0 + x", 90),
        ("y ~ 0 + pooled(x)", 90),
        ("y ~ (1 | one)", 90),
        ("y ~ (1 | each)", 20),
        ("y ~ x", 2),
    ],
)
def test_degenerate_models_agree_in_every_method(formula, rows, method):
    frame = table().assign(one="a", each=range(90)).head(rows)
    scales = {
        key: ms.Gamma(4, 4) for key in ("sd_one", "sd_each", "sd_beta") if key[3:] in formula.replace("pooled", "beta")
    }
    model = ms.Model.from_formula(formula, frame, scales | {"sigma": ms.Gamma(4, 4)})
    # With one row a level the full program has a funnel, in which long steps sometimes stick.
    options = {"adapt_delta": 0.99} if "each" in formula else {}
    assert_fit_matches(fit_by(model, method, **options), model.integrate(draws=0))
    assert np.isfinite(ms.Model.from_formula(formula, frame).integrate(draws=400).summary()).all(axis=None)


def test_one_row_a_group_identifies_only_the_sum_of_the_variances():
    frame = table().assign(each=range(90))
    fit = exact("y ~ (1 | each)", frame, priors={"sigma": ms.HalfNormal(2), "sd_each": ms.HalfNormal(2)})
    assert_same_moments(fit, fit, names={"sigma": "sd_each"})


def test_a_constant_outcome_is_refused_unless_the_priors_make_it_proper():
    frame = table().assign(y=5.0)
    with pytest.raises(ms.InputError, match="outcome is constant"):
        ms.Model.from_formula("y ~ x", frame)
    with pytest.raises(ms.InputError, match="improper"):
        ms.Model.from_formula("y ~ x", frame, {"b": ms.Normal(0, 10), "sigma": ms.HalfNormal(1)})
    with pytest.warns(ms.DataWarning, match="fights"):
        fit = exact("y ~ 1", frame, priors={"b": ms.Flat(), "sigma": ms.InverseGamma(3, 2)})
    assert fit.mean("b").item() == 5
    assert float(fit.mean("sigma")) == pytest.approx(2 / (3 + 89 - 1))


def briefly(formula, frame):
    return ms.Model.from_formula(formula, frame).sample(engine="embedded", seed=1, chains=1, draws=20, warmup=20)


NAMES = ["sigma", "b", "chain", "draw", "data", "real", "row", "kg/m2", "Größe", "体重", "log.radon"]


@pytest.mark.parametrize(("y", "x", "g"), [(NAMES[i - 7], NAMES[i - 3], NAMES[i]) for i in range(len(NAMES))])
def test_any_column_name_in_any_role(y, x, g, tmp_path):
    """With one seed, the same draws."""
    right = briefly("y ~ x + (1 | g)", table())
    fit = briefly(f"`{y}` ~ `{x}` + (1 | `{g}`)", table().rename(columns={"y": y, "x": x, "g": g}))
    fit.add_predictive(seed=1)
    fit.save(tmp_path / "fit.nc")
    names = dict(zip(fit._result.variables, right._result.variables, strict=True))
    assert_same_moments(ms.load(tmp_path / "fit.nc"), right, names=names)


@pytest.mark.parametrize("k", [2, 9])
@pytest.mark.parametrize("method", METHODS)
def test_a_block_of_zeros_keeps_its_prior(k, method):
    model = ms.Model([1.0, -2.0, 0.5], [ms.Pooled("beta", np.zeros((3, k)), ms.Gamma(9, 9))], ms.Gamma(4, 4))
    assert_draws_match(fit_by(model, method)._result.draws["beta"], np.zeros(k), np.full(k, np.sqrt(1 + 1 / 9)))
