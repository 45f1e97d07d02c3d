"""Variances that the data cannot tell apart, and strata of the residual sd that have no spread."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import marginalstan as ms
from marginalstan.precompute import confounding
from marginalstan.precompute.components import components
from marginalstan.spec.residuals import TYPICAL_CORRELATION


def trial(subjects=40, visits=4):
    rng, n = np.random.default_rng(0), subjects * visits
    subject, t = np.divmod(np.arange(n), visits)
    rows = pd.DataFrame({"id": subject, "t": t, "row": np.arange(n), "twin": -subject, "site": subject % 5})
    rows = rows.assign(arm=np.where(subject % 2, "drug", "placebo"), visit=[f"day{day}" for day in t])
    return rows.assign(y=rng.normal(size=n), x=rng.normal(size=n), w=rng.uniform(1, 2, n))


def named(make):
    """The variables that the warning names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make()
    messages = [str(one.message) for one in caught if one.category is ms.DataWarning]
    return {
        name
        for message in messages
        if message.startswith("The data cannot determine")
        for name in re.findall(r"'([^']*)'", message)
    }


CASES = [
    ("(1 | row)", 4, "sd_row sigma"),
    ("(1 | site) + (1 | id/t)", 4, "sd_id:t sigma"),
    ("(1 | id) + (1 | twin)", 4, "sd_id sd_twin"),
    ("(1 | id) + (x | id)", 4, "sd_id sd_id_2"),
    ("(t | id)", 2, "sd_id cor_id sigma"),
    ("(t | id)", 3, ""),
    ("(t || id)", 2, ""),
    ("(I(t + 1e8) | id)", 3, ""),
    ("(I(t * 1e-20) || id)", 3, ""),
    ("(0 + visit | id)", 3, "sd_id sigma"),
    ("(arm | id)", 4, "sd_id cor_id"),
    ("(0 + arm || id)", 4, ""),
    ("(0 + x | row)", 4, ""),
    ("C(site) + (1 | site) + (1 | id)", 4, "sd_site"),
    ("C(site) + (0 + I(x + 1e6) | site)", 4, ""),
    ("(1 | site) + pooled(C(site))", 4, "sd_site sd_beta"),
    ("pooled(x + w) + pooled(w + x)", 4, "sd_beta sd_beta_2"),
    ("x + w + pooled(x + w)", 4, "sd_beta"),
    ("pooled(x + w) + s(x)", 4, ""),
    ("(1 | id) + us(t | id)", 4, "sd_id sigma b_sigma cor_sigma"),
    ("(0 + t | id) + us(t | id)", 4, "sd_id b_sigma cor_sigma"),
    ("(0 + x | id) + (1 | site) + us(t | id)", 4, ""),
    ("us(t | id) + sigma(arm)", 4, ""),
    ("(1 | id) + ar1(t | id)", 2, "sd_id sigma rho"),
    ("(1 | id) + ar1(t | id)", 3, ""),
    ("(1 | row) + ar1(t | id)", 2, "sd_row sigma rho"),
    ("(1 | row) + ar1(I(t * 1e6) | id)", 3, ""),
    ("(t | id) + ar1(t | id)", 3, ""),
    ("(1 | row) + sigma(arm)", 4, "sd_row sigma b_sigma"),
    ("(1 | row) + sigma(x)", 4, ""),
    ("sigma(0 + arm)", 4, "sigma b_sigma"),
]


@pytest.mark.parametrize("subjects", [12, 1200])
@pytest.mark.parametrize(("terms", "visits", "names"), CASES)
def test_the_variances_that_are_confounded_are_named(terms, visits, names, subjects):
    """The larger data are first judged on a sample of their rows."""
    rows = trial(subjects, visits).sample(frac=1, random_state=0)
    found = named(lambda: ms.Model.from_formula(f"y ~ t + {terms}", rows))
    # A term's sds and correlations are tested in another basis, so one of the two may stand for both.
    assert {name.replace("cor_id", "sd_id") for name in found} == set(names.replace("cor_id", "sd_id").split())


@pytest.mark.parametrize(
    "options", [{"se": "w"}, {"weights": "w"}, {"priors": {"sigma": 1}}, {"priors": {"sd_row": 1}}]
)
def test_one_row_a_level_is_enough_if_something_is_known(options):
    assert not named(lambda: ms.Model.from_formula("y ~ (1 | row)", trial(), **options))


@pytest.mark.parametrize(("rho", "names"), [(0, {"sd_row", "sigma"}), (-0.5, set())])
def test_a_fixed_rho_is_taken_at_its_value(rho, names):
    assert named(lambda: ms.Model.from_formula("y ~ (1 | row) + ar1(t | id)", trial(visits=2), {"rho": rho})) == names


def test_a_kinship_is_confounded_if_it_relates_no_one_or_repeats_a_block():
    rows, markers = trial(10), np.random.default_rng(1).normal(size=(40, 900))

    def model(K, *others):
        genetic = ms.Grouped("g", rows.row, covariance=pd.DataFrame(K))
        return lambda: ms.Model(rows.y, [ms.Fixed("b", np.ones(40)), genetic, *others])

    assert named(model(np.eye(40) + 3)) == {"sd_g", "sigma"}
    assert not named(model(markers @ markers.T))
    assert named(model(markers @ markers.T, ms.Pooled("m", markers))) == {"sd_g", "sd_m"}


def test_the_serial_components_match_the_dense_covariance():
    rng = np.random.default_rng(0)
    rows = trial(3, 9).assign(time=rng.uniform(0, 9, 27)).sample(frac=1, random_state=0)
    posterior, probes = ms.Model.from_formula("y ~ ar1(time | id)", rows)._posterior, rng.normal(size=(27, 3))
    sigma, rho = components(posterior.inputs, posterior.design, slice(None), probes, rng)
    typical_gap = rows.sort_values("time").groupby("id").time.diff().median()
    gaps = np.abs(np.subtract.outer(rows.time.values, rows.time.values)) / typical_gap
    C = np.equal.outer(rows.id.values, rows.id.values) * TYPICAL_CORRELATION**gaps
    np.testing.assert_allclose(sigma.form, probes.T @ C @ probes)
    np.testing.assert_allclose(2 * rho.form, probes.T @ (gaps * C) @ probes)


def test_one_repeated_level_among_many_is_enough():
    rows = trial(5000)
    assert not named(lambda: ms.Model.from_formula("y ~ x + (1 | row)", rows.assign(row=rows.row.clip(1))))


def test_a_sample_settles_a_large_sound_model(monkeypatch):
    heights, real = [], confounding.components

    def counted(inputs, design, rows, probes, rng):
        heights.append(len(probes))
        return real(inputs, design, rows, probes, rng)

    monkeypatch.setattr(confounding, "components", counted)
    ms.Model.from_formula("y ~ t + (t | id) + (1 | site)", trial(5000))
    assert len(heights) == 1
    assert heights[0] < 1000


def test_the_warning_is_not_one_of_the_fits_problems():
    with pytest.warns(ms.DataWarning, match="cannot determine"):
        model = ms.Model.from_formula("y ~ (1 | row)", trial())
    assert not model.integrate(draws=0).problems


def changed(rows, where, values):
    return rows.assign(y=rows.y.mask(rows.eval(where), values))


@pytest.mark.parametrize(
    ("terms", "where", "values", "message"),
    [
        ("visit + us(visit | id)", "t == 0", 0, "40 rows where visit is 'day0'"),
        ("us(visit | id) + sigma(x + arm)", "t == 0", 100, "visit is 'day0'"),
        ("visit * arm + us(visit | id)", "t == 2", lambda d: 1e-14 * d.x, "visit is 'day2'"),
        ("visit + x + us(visit | id)", "t == 0", lambda d: d.x, "visit is 'day0'"),
        ("visit + offset(x) + (1 | id) + sigma(visit)", "t == 0", lambda d: d.x, "visit is 'day0'"),
        ("arm + sigma(C(visit, Sum) + arm)", "t == 3", 1, "visit is 'day3'"),
        ("sigma(arm + visit) + ar1(t | id)", "t == 0", 1, "visit is 'day0'"),
        ("sigma(arm * visit + x)", "t == 0 and arm == 'drug'", 1, "arm is 'drug' and visit is 'day0'"),
        ("(1 | id) + sigma(arm)", "arm == 'drug'", lambda d: np.sin(d.id), "arm is 'drug'"),
        ("sigma(I(t > 0))", "t == 0", 0, r"column 'I\(t > 0\)' of the sd is 0"),
    ],
)
def test_a_stratum_with_no_spread_is_refused_by_name(terms, where, values, message):
    rows = trial()
    rows = changed(rows, where, values(rows) if callable(values) else values)
    with pytest.raises(ms.InputError, match=f"no spread.*{message}"):
        ms.Model.from_formula(f"y ~ {terms}", rows)


@pytest.mark.parametrize(
    ("terms", "where"),
    [("sigma(t)", "t == 0"), ("sigma(arm + visit)", "t == 0 and arm == 'drug'"), ("visit", "t == 0")],
)
def test_constant_rows_that_share_their_sd_with_others_are_fitted(terms, where):
    ms.Model.from_formula(f"y ~ {terms}", changed(trial(), where, 0))


def test_a_visit_that_follows_from_others_is_refused_by_name():
    rows, formula = trial(), "y ~ visit + x + us(visit | id)"
    copied = changed(rows, "t == 3", rows.y.shift(2) + 1).drop([0, 7])
    with pytest.raises(ms.InputError, match="no spread at one of the visits 'day1', 'day3', given"):
        ms.Model.from_formula(formula, copied)
    with pytest.raises(ms.InputError, match="visits 'day0', 'day1', 'day2', 'day3', given"):
        ms.Model.from_formula(formula, rows.assign(y=rows.y - rows.groupby("id").y.transform("mean")))
    ms.Model.from_formula(formula, changed(copied, "row == 3", 9))  # a subject who missed day0 is no copy


def test_a_small_spread_is_a_spread():
    rows = trial()
    ms.Model.from_formula("y ~ us(visit | id)", changed(rows, "t == 0", 1e-8 * rows.x))


def test_no_spread_is_refused_in_arrays_and_in_a_new_outcome():
    rows = trial()
    model = ms.Model(rows.y, [ms.Fixed("b", np.ones(160))], residuals=[ms.Unstructured(rows.t, rows.id)])
    with pytest.raises(ms.InputError, match="no spread in the 40 rows where t is '0'"):
        model.replace(y=changed(rows, "t == 0", 5).y)
