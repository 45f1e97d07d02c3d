"""A label means the same at the fit and at prediction, whatever its type and whichever rows come with it."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import marginalstan as ms
from marginalstan.formula import build
from marginalstan.spec.levels import as_factor, canonical, positions

TENTHS = pd.Series([0.1, 0.7, 2.0])
DAYS = pd.Series(pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-03"]))
VISITS = DAYS[0] + pd.Series(pd.to_timedelta([0, 12, 24.0001], "h")).dt.round("ms")
BERLIN = VISITS.dt.tz_localize("Europe/Berlin")
SPANS = pd.Series(pd.to_timedelta([24, 36, 48], "h"))
TRUTHS = pd.Series([False, True])

# Each family holds the same labels in several types.
FAMILIES = {
    "fractions": [
        *(TENTHS.astype(kind) for kind in (float, "float32", "float16", "Float32", "float32[pyarrow]", str)),
        TENTHS.astype("float32").astype(float),
        TENTHS.astype("float32").astype("category"),
        pd.Series(map(Decimal, ["0.1", "0.7", "2"])),
    ],
    "thirds": [TENTHS / 3, (TENTHS / 3).astype("float32")],
    "decimals": [pd.Series([Decimal(f"{x:.2f}") for x in TENTHS]), TENTHS, TENTHS.astype("float32")],
    "ids": [pd.Series([1, 2, 10]).astype(kind) for kind in (int, "uint8", float, "Int64", "category", str, object)],
    "days": [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS.dt.as_unit("s"),
        DAYS.astype("date32[pyarrow]"),
        DAYS.dt.strftime("%Y-%m-%dT%H:%M"),
    ],
    "visits": [VISITS, VISITS.dt.as_unit("ns"), VISITS.astype("category"), VISITS.map(pd.Timestamp.isoformat)],
    "zones": [BERLIN, BERLIN.dt.tz_convert("UTC"), BERLIN.dt.tz_convert("Asia/Tokyo"), BERLIN.astype(str)],
    "spans": [SPANS, SPANS.dt.as_unit("ms"), pd.Series([str(span.to_pytimedelta()) for span in SPANS])],
    "clock": [pd.Series([dt.time(8), dt.time(12, 30)]), pd.Series(["08:00", "12:30"])],
    "months": [
        pd.Series(pd.period_range("2024-01", periods=3, freq="M")),
        pd.Series(["2024-01", "2024-02", "2024-03"]),
    ],
    "truths": [TRUTHS, TRUTHS.astype(int), TRUTHS.astype(float), TRUTHS.astype("boolean")],
    "truth words": [TRUTHS, pd.Series(["FALSE", "TRUE"]), pd.Series(["false", "true"])],
    "accents": [pd.Series(["Köln", "Zoë"]), pd.Series(["Ko\u0308ln", "Zoe\u0308"], dtype="string")],
}


def table(labels):
    return pd.DataFrame({"y": np.arange(len(labels), dtype=float), "g": labels, "h": "a"})


@pytest.mark.parametrize("family", FAMILIES)
def test_arrays_of_any_type_match_a_row_at_a_time(family):
    for fitted in FAMILIES[family]:
        factor = as_factor(fitted, "g")
        for new in FAMILIES[family]:
            for i, code in enumerate(factor.codes):
                assert positions(as_factor(new[i : i + 1], "g").levels, factor.levels).tolist() == [code], (fitted, new)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_formula_matches_frames_and_files_in_every_role(family, tmp_path):
    forms = FAMILIES[family]
    table(forms[0][:1]).to_csv(path := tmp_path / "new.csv", index=False)
    for fitted in forms:
        parsed = build("y ~ C(g) + (1 | g) + (1 | g:h)", table(fitted))
        for new in [*(table(form) for form in forms), table(forms[0][:1]), path]:
            X, *groups = parsed.design.new_rows(new).inputs
            assert (X.values == parsed.terms[0].X.values[: len(X.values)]).all()
            for (labels, _), term in zip(groups, parsed.terms[1:], strict=True):
                assert (positions(labels, term.groups.levels) == term.groups.codes[: len(labels)]).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_polars_and_parquet_match_pandas(family, tmp_path):
    frame = table(FAMILIES[family][0])
    frame.to_parquet(path := tmp_path / "data.parquet")
    sources = [frame, path] + [pl.read_parquet(path)] * (family != "months")
    for fitted in sources:
        parsed = build("y ~ C(g)", fitted)
        assert parsed.terms[0].X.labels == build("y ~ C(g)", frame).terms[0].X.labels
        for new in sources:
            assert (parsed.design.new_rows(new).inputs[0].values == parsed.terms[0].X.values).all()


@pytest.mark.parametrize("family", ["fractions", "zones", "truths"])
def test_a_saved_fit_with_a_covariance_predicts_from_other_types(family, tmp_path):
    first, second, third = FAMILIES[family][:3]
    K = pd.DataFrame(np.diag(np.arange(1.0, len(first) + 1)), list(first), list(first))[::-1]
    model = ms.Model.from_formula("y ~ 0 + (1 | g)", table(second), {"sd_g": 1.0, "sigma": 1.0}, covariances={"g": K})
    model.integrate(draws=50, seed=1).save(tmp_path / "fit.nc")
    fit, variances = ms.load(tmp_path / "fit.nc"), np.arange(1, len(first) + 1)
    assert_allclose(fit.mean("g"), table(first).y * variances / (variances + 1), atol=1e-9)
    assert_allclose(fit.predict(table(third), noise=False), fit.predict(noise=False))


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (TENTHS.astype("float32"), np.array([0.1, 0.7, 2], "float32")),
        (TENTHS.astype("float16"), np.array([0.1, 0.7, 2], "float32")),
        (DAYS, ["2024-05-01", "2024-05-02", "2024-05-03"]),
        (BERLIN[:2], ["2024-05-01 00:00:00+02:00", "2024-05-01 12:00:00+02:00"]),
        (SPANS[:2], ["1 days 00:00:00", "1 days 12:00:00"]),
        (TRUTHS, [False, True]),
        (pd.Series([Decimal("0.10"), Decimal("0.1"), Decimal("0.5")]), ["0.10", "0.5"]),
        (pd.Series([dt.date(2024, 5, 1), DAYS[0], "2024-05-01 00:00"]), ["2024-05-01"]),
        (pd.Series([2**53 + 1, 2**53, 0.5], dtype=object), ["0.5", str(2**53), str(2**53 + 1)]),
    ],
)
def test_levels_are_shown_plainly_and_equal_labels_are_one(labels, levels):
    assert as_factor(labels, "g").levels.tolist() == list(levels)
    assert build("y ~ (1 | g)", table(labels)).terms[1].groups.levels.tolist() == list(levels)


def test_a_decimal_matches_at_any_scale():
    parsed = build("y ~ 0 + C(g)", table([Decimal("0.10"), Decimal("0.25")]))
    assert parsed.design.new_rows(table([Decimal("0.2500")])).inputs[0].values.tolist() == [[0, 1]]


def test_two_unicode_forms_are_one_level():
    assert as_factor(["Köln", "Ko\u0308ln", "Ulm"], "g").codes.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("wanted", "among"),
    [
        (7, "007"),
        ("1.10", "1.1"),
        ("1", "TRUE"),
        (2, True),
        (256.25, 256.2),
        (0.1, 0.1000001),
        (2**53 + 1, 2**53),
        (DAYS[0], BERLIN[0]),
        (VISITS[1], dt.date(2024, 5, 1)),
        ("1:2", "01:2"),
        ('"a:b":c', 'a:"b:c"'),
    ],
)
def test_different_labels_stay_apart(wanted, among):
    assert positions([wanted], [among]).tolist() == positions([among], [wanted]).tolist() == [-1]
    assert canonical(wanted) != canonical(among)


def test_a_label_that_could_be_either_of_two_levels_is_neither():
    assert positions([True, "true", 1.1], ["TRUE", "true", "1.10", "1.100"]).tolist() == [-1, 1, -1]


@pytest.mark.parametrize(
    ("wanted", "stored"),
    [
        ("0.1:a", "0.10000000149011612:a"),
        (np.float32(0.1), 0.10000000149011612),
        (0.1, np.float32(0.099975586)),
        ('"2024-05-01 00:00:00":a', "2024-05-01:a"),
        ((1, "a"), "(np.int64(1), 'a')"),
    ],
)
def test_the_spellings_of_format_1_match(wanted, stored):
    assert positions([wanted], ["other", stored]).tolist() == [1]


def test_a_polars_instant_matches_the_utc_time_that_format_1_holds_for_it():
    parsed = build("y ~ C(g)", table(BERLIN.dt.tz_convert(None)))
    assert (parsed.design.new_rows(pl.from_pandas(table(BERLIN))).inputs[0].values == parsed.terms[0].X.values).all()
