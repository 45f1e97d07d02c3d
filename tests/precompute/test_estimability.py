"""Empty cells and aliased columns: which means are NaN, and which flat priors are refused."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("ignore:The fixed columns", "error:The data cannot estimate")


def without_cell(f, h, groups=4):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(product("abc", "uvw", range(groups)), columns=["f", "h", "g"])
    rows = rows[(rows.f != f) | (rows.h != h)]
    return rows.assign(**{name: rng.uniform(1, 2, len(rows)) for name in "yxw"})


def fitted(formula, rows, priors=None, **options):
    return ms.Model.from_formula(formula, rows, priors, **options).integrate(draws=8, seed=1)


@pytest.mark.parametrize("cell", list(product("abc", "uvw")))
@pytest.mark.parametrize(("terms", "weights"), [("f * h", None), ("x + f * h", "w"), ("0 + f:h + x", None)])
def test_only_the_empty_cell_has_no_mean_and_a_flat_prior_is_refused(cell, terms, weights):
    formula, rows = f"y ~ {terms} + (1 | g)", without_cell(*cell)
    fit = fitted(formula, rows, {"sd_g": 1}, weights=weights)
    with pytest.warns(ms.DataWarning, match="cannot estimate"):
        means = fit.means(["f", "h"]).set_index(["f", "h"])["mean"]
    assert list(means.index[means.isna()]) == [cell]
    with pytest.raises(ms.InputError, match="improper"):
        ms.Model.from_formula(formula, rows, {"b": ms.Flat()}, weights=weights)


def test_an_empty_column_stays_empty_when_the_gram_matrix_is_factored(monkeypatch):
    monkeypatch.setattr("marginalstan.linalg.factorisation.QR_WORK", 0)
    rows = without_cell("b", "v", groups=12)
    with pytest.raises(ms.InputError, match=r"improper: 'f\[T.b\]:h\[T.v\]' have"):
        ms.Model.from_formula("y ~ f * h + poly(x, 9) + poly(w, 9) + (1 | g)", rows, {"b": ms.Flat()})


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_slope_in_an_empty_cell_is_unknown_in_any_units(unit):
    rows = without_cell("c", "w").eval("x = x * @unit")
    with pytest.warns(ms.DataWarning, match="cannot estimate 'f=c, h=w',"):
        means = fitted("y ~ f + h + x:f:h", rows).means(["f", "h"])
    assert means["mean"].isna().sum() == 1


@pytest.mark.parametrize(
    "column",
    [
        lambda rows: (rows.x + 0.3) - rows.x,  # constant but for rounding
        lambda rows: 1e9 + rows.x + rows.w,  # a sum whose rounding is 1e-7 of its spread
    ],
)
def test_rounding_in_the_data_is_not_taken_for_information(column):
    rows = without_cell("", "").assign(z=column)
    with pytest.raises(ms.InputError, match=r"improper: .*'z'"):
        ms.Model.from_formula("y ~ x + w + z", rows, {"b": ms.Flat()})
    with pytest.warns(ms.DataWarning, match="cannot estimate"):
        contrast = fitted("y ~ x + w + z", rows).contrasts("z", at={"z": rows.z.mean() + np.array([0, 1])})
    assert contrast["mean"].isna().all()


def test_a_column_far_from_zero_is_still_estimated():
    rows = without_cell("", "")
    slope = fitted("y ~ x", rows.assign(x=rows.x + 1e10), {"b": ms.Flat()}).contrasts("x", at={"x": [1e10, 1e10 + 1]})
    assert slope["mean"].item() == pytest.approx(np.polyfit(rows.x, rows.y, 1)[0], abs=1e-4)


def test_a_blocks_mean_counts_among_the_unpenalised_columns():
    rows = without_cell("", "").eval("total = x + w")
    with pytest.warns(ms.DataWarning, match="'total', 'mu_beta' are collinear"):
        fit = fitted("y ~ total + pooled(x + w)", rows, {"mu_beta": ms.Flat()})
    with pytest.warns(ms.DataWarning, match="cannot estimate"):
        assert fit.contrasts("total", at={"total": [2, 3]})["mean"].isna().all()
    assert fit.means("total", at={"total": 3, "x": 1, "w": 2})["mean"].notna().all()


@pytest.fixture(scope="module")
def cohorts():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(20, 70, 150), "period": rng.integers(1980, 2020, 150)})
    return rows.assign(cohort=rows.period - rows.age, f=["u", "v"] * 75, y=0.1 * rows.age + rng.normal(0, 0.5, 150))


@pytest.mark.parametrize(
    "terms",
    [
        "s(cohort) + s(period) + s(age)",
        "s(age) + s(period) + s(cohort)",
        "age + period + s(cohort)",
        "f + s(age, by=f) + s(period, by=f) + s(cohort)",
    ],
)
def test_a_line_that_is_aliased_with_other_variables_has_no_contrast(cohorts, terms, tmp_path):
    known = {f"sd_s_{name}": 1e-6 for name in ("age", "period", "cohort") if f"s({name}" in terms}
    with pytest.warns(ms.DataWarning, match="The straight line of Smooth.* is collinear with"):
        fitted(f"y ~ {terms}", cohorts, known | {"sigma": 0.5}).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    for name in ("age", "cohort"):
        with pytest.warns(ms.DataWarning, match="cannot estimate"):
            assert fit.contrasts(name, at={name: cohorts[name][:2]})["mean"].isna().all()
    # A point at which the three agree is estimable. The curves are held straight, so least squares gives its mean.
    plane = np.linalg.lstsq(np.c_[np.ones(150), cohorts.age, cohorts.cohort], cohorts.y)[0]
    mean = fit.means([], at={"age": 30, "period": 2000, "cohort": 1970})["mean"].item()
    assert mean == pytest.approx(plane @ [1, 30, 1970], abs=0.05)


@pytest.mark.parametrize(
    "terms", ["age + s(age)", "age:f + s(age)", "age * C(f, Sum) + s(age, by=f)", "f + s(age) + s(age, by=f)"]
)
def test_a_line_that_is_only_written_elsewhere_keeps_its_contrast(cohorts, terms):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.DataWarning)
        contrast = fitted(f"y ~ {terms}", cohorts).contrasts("age", at={"age": [30, 60]})
    assert contrast["mean"].item() == pytest.approx(3, abs=0.4)


def test_an_aliased_line_gets_its_warning_in_a_model_from_arrays(cohorts):
    X = cohorts[["age", "period"]].assign(Intercept=1)
    with pytest.warns(ms.DataWarning, match="collinear with 'age', 'period'"):
        ms.Model(cohorts.y, [ms.Fixed("b", X), ms.Smooth("s", cohorts.cohort)])
