"""New rows get the columns that they would have had in the fitted table, also after saving."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import marginalstan as ms
from marginalstan.errors import DataWarning, InputError
from marginalstan.formula import Formula, build
from marginalstan.formula.functions import CONTRASTS, MATHS

pytestmark = pytest.mark.filterwarnings("error::marginalstan.errors.DataWarning")

FORMULA = (
    "log(y) ~ center(x) * f + poly(z, 2) + C(k, Sum) + C(flag) + scale(center(log(x))) + I(f == 'v'):z + flag:x"
    " + offset(z - mean(z)) + pooled(.) + pooled(bs(x, df=4) + cr(z, df=3)) + (scale(z) | g/k)"
)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    numbers = {name: rng.uniform(1, 3, 30) for name in ("y", "x", "z", "w", "p1", "p2")}
    labels = {"f": list("uvw"), "k": [1, 2, 10], "g": ["007", "a:b", "体"], "flag": [True, False]}
    return pd.DataFrame(numbers | {name: rng.choice(levels, 30) for name, levels in labels.items()})


@pytest.fixture(scope="module")
def parsed(data):
    return build(FORMULA, data, weights="w")


def reloaded(design):
    meta, arrays = design.state()
    return Formula.from_state(json.loads(json.dumps(meta)), arrays)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("rows", [[4], [9, 2, 2, 17]])
def test_rows_encode_as_in_the_whole_table(data, parsed, tmp_path, saved, as_file, rows):
    given = data.iloc[rows, ::-1].drop(columns="y").assign(extra="unused")
    if as_file:
        given.to_csv(tmp_path / "new.csv", index=False)
        given = tmp_path / "new.csv"
    new = (reloaded(parsed.design) if saved else parsed.design).new_rows(given)
    for term, inputs in zip(parsed.terms, new.inputs, strict=True):
        groups, X = inputs if isinstance(inputs, tuple) else (None, inputs)
        assert X.labels == term.X.labels
        assert_allclose(X.values, term.X.values[rows], rtol=1e-13, atol=1e-15)
        if groups is not None:
            assert_array_equal(groups, term.groups.levels[term.groups.codes[rows]])
    assert_allclose(new.offset, parsed.offset[rows])
    assert_array_equal(new.weights, data.w[rows])
    assert new.rows.tolist() == (list(range(len(rows))) if as_file else rows)


def test_the_first_format_of_the_state_is_still_read():
    meta = {
        "version": 1,
        "formula": "y ~ center(x) + f + pooled(.) + (1 | g)",
        "factor_columns": ["f"],
        "noise_columns": {},
        "patterns": {".": {"array": "p", "holds": "text"}},
        "labels": {"f": {"array": "f", "holds": "text"}, "g": {"array": "g", "holds": "numbers"}},
        "levels": {"f": {"array": "f", "holds": "text"}},
        "transforms": {"center(x) #1": {"array": "x", "holds": "numbers"}},
    }
    arrays = {"p": ["z"], "f": ["v", "u"], "g": [1, 2], "x": [1.0, 3.0]}
    new = Formula.from_state(meta, arrays).new_rows({"x": [5], "f": ["u"], "z": [7], "g": ["2"]})
    assert [new.inputs[0].values.tolist(), new.inputs[1].values.tolist()] == [[[1, 3, 1]], [[7]]]
    assert new.inputs[2][0].tolist() == [2]
    with pytest.raises(InputError, match="newer release"):
        Formula.from_state(meta | {"version": 3}, arrays)
    with pytest.raises(InputError, match="damaged"):
        Formula.from_state(meta, {})
    rows = {"x": [5], "f": ["u"], "z": [7], "k": [1]}
    for formula, message in {"exec('1')": "not among its", "scale(x)": "what it learned", "C(k)": "levels"}.items():
        opened = Formula.from_state(meta | {"formula": f"y ~ {formula}"}, arrays)
        with pytest.raises(InputError, match=message):
            opened.new_rows(rows)


def test_a_fit_with_every_kind_of_state_is_saved(data, tmp_path):
    formula = "y ~ flag/center(x) + f + C(k) + pooled('p?') + (1 | factor(g))"
    fit = ms.Model.from_formula(formula, data).integrate(draws=8, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert_allclose(loaded.predict(data[:2], noise=False), fit.predict(noise=False)[..., :2], rtol=1e-10)


def test_a_saved_formula_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    """Release 0.1.0 fitted this to r/table.csv. Each summand means something else today. Never regenerate it."""
    here = Path(__file__).parent
    fit, table = ms.load(here / "grammar1.nc"), pd.read_csv(here / "r" / "table.csv")
    fit.save(tmp_path / "again.nc")
    for opened in (fit, ms.load(tmp_path / "again.nc"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(opened.predict(table, noise=False), fit.predict(noise=False), rtol=1e-10)


@pytest.mark.parametrize(
    "terms",
    [
        " + ".join(f"{name}(z / 4)" for name, (_, count) in MATHS.items() if count == 1 and name != "arccosh"),
        " + ".join(f"I(x - {name}(x))" for name in ("mean", "median", "min", "max", "sd", "std")),
        "center(x) + scale(z) + standardize(w) + poly(p1, 2) + ifelse(x > 2 & f %in% c('u'), z, -z %% 2)",
        " + ".join(f"{name}(x, df=4)" for name in ("bs", "cr", "cs", "cc")),
        *(f"C(f, {name})" for name in CONTRASTS if name != "contr.custom"),
        "0 + flag + C(f, {'one': [1, -1, 0]}):x + offset(log(z)) + pooled('p?') + (flag:x | g/k)",
    ],
    ids=lambda terms: terms[:25],
)
def test_formulas_pickle(data, terms):
    parsed = pickle.loads(pickle.dumps(build(f"y ~ {terms}", data)))
    for _ in range(2):  # before it has met new rows, and after
        assert_allclose(parsed.design.new_rows(data[:3]).inputs[0].values, parsed.terms[0].X.values[:3], atol=1e-13)
        parsed = pickle.loads(pickle.dumps(parsed))


def test_group_columns_and_weights_may_be_left_out(data, parsed):
    new = parsed.design.new_rows(data.drop(columns=["g", "w"]), groups=False)
    assert (new.inputs[3:], new.weights) == ((None, None), None)
    assert_allclose(new.inputs[0].values, parsed.terms[0].X.values, rtol=1e-13, atol=1e-15)


def test_only_the_wanted_group_terms_need_their_columns(data):
    new = build("y ~ (1 | g/k) + (x | f)", data).design.new_rows(data[["g"]], groups=["g"])
    assert_array_equal(new.inputs[1][0], data.g)
    assert new.inputs[2:] == (None, None)


def test_a_model_of_the_mean_needs_no_columns():
    new = build("y ~ 1", {"y": [1, 2]}).design.new_rows(pd.DataFrame(index=["p", "q", "r"]))
    assert new.inputs[0].values.tolist() == [[1], [1], [1]]


@pytest.mark.parametrize(
    ("fitted", "given", "expected"),
    [
        ([1, 2], [2.0, 3.0], [2, 3]),
        ([1.0, 2.0], ["1", "2.0", "new"], ["1", "2", "new"]),
        (["1", "2"], [1, 2.0], ["1", "2"]),
        (["1.0", "2.0"], [1], ["1.0"]),
        ([0.5, 1.5], ["1.50"], [1.5]),
        (["1.1", "a"], ["1.10"], ["1.10"]),
        ([True, False], ["TRUE"], [True]),
        (pd.to_datetime(["2024-03-01", "2024-03-02"]), ["2024-03-02"], ["2024-03-02"]),
        (["2024-03-01", "2024-03-02"], pd.to_datetime(["2024-03-02"]), ["2024-03-02"]),
    ],
)
def test_labels_match_however_they_were_read(fitted, given, expected):
    design = reloaded(build("y ~ (1 | g)", {"y": [1, 2], "g": fitted}).design)
    assert design.new_rows({"g": given}).inputs[1][0].tolist() == expected


def test_007_is_not_7_but_the_likeness_is_reported(tmp_path):
    design = build("y ~ (1 | g)", {"y": [1, 2], "g": ["007", "NA"]}).design
    (path := tmp_path / "new.csv").write_text("g\n007\nNA\n")
    assert design.new_rows(path).inputs[1][0].tolist() == ["007", "NA"]
    with pytest.warns(DataWarning, match="'7' is a new label, though the fitted data have '007'"):
        assert design.new_rows({"g": [7]}).inputs[1][0].tolist() == [7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": ["u", "t"]}, "'f' has the unknown level 't' at row 6"),
        ({"k": [3, 1]}, "unknown level '3' at row 5"),
        ({"z": [2, np.nan]}, "'z' has no value at row 6"),
        ({"g": [None, "007"]}, "'g' has no value at row 5"),
        ({"p1": [1, np.nan], "p2": [np.nan, 1]}, "'p2' has no value at row 5"),
        ({"x": [2, 0]}, "-inf at row 6, where x is 0"),
        ({"x": [2, 9]}, r"bs\(x, df=4\) cannot be computed.*extrapolation"),
        ({"z": ["2", "two"]}, "row 6 has 'two'"),
    ],
)
def test_unusable_new_rows_are_named(data, parsed, change, message):
    with pytest.raises(InputError, match=message):
        parsed.design.new_rows(data.iloc[5:7].assign(**change))
