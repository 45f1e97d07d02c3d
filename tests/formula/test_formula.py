"""What each piece of a formula builds, and what is refused."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from marginalstan.errors import DataWarning, InputError
from marginalstan.formula import build
from marginalstan.spec import Fixed, Grouped, Pooled

pytestmark = pytest.mark.filterwarnings("error::marginalstan.errors.DataWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    numbers = {name: rng.uniform(1, 3, 40) for name in ("y", "x", "z", "w", "s_1", "s_2", "s_10")}
    labels = {"f": list("uvw"), "h": list("pq"), "a": [1, 2, 10], "c": ["c1", "c2"]}
    return pd.DataFrame(numbers | {name: rng.choice(levels, 40) for name, levels in labels.items()})


@pytest.mark.parametrize(
    "terms",
    [
        *("1", "x + z", "0 + x", "x - 1", "-1 + x + 1", "x + z - x", "x:z + w", "(x + z + w)**2", "x*z - x:z"),
        *("f", "0 + f + h", "f*h", "f:h", "0 + f:h", "f:x", "x*f*h", "f/x", "f + f:h", "C(a)", "C(a):x + h"),
        *("C(f, Sum)", "C(f, contr.helmert)*x", "C(f, contr.poly)", "C(f, contr.diff)", "C(f, contr.SAS)"),
        *("C(f, Treatment(reference='v'))", "C(a, contr.treatment(10))", "C(f, levels=['w', 'u', 'v'])"),
        *("C(f, {'one': [1, -1, 0], 'two': [0, 1, -1]})", "np.log(x) + I(z ** 2) + {x / z}", "exp(-x)"),
        *(
            "center(x) + scale(z)",
            "poly(x, 3):h",
            "bs(x, df=5)",
            "bs(x, knots=(2,))",
            "bs(x, df=5, include_intercept=True)",
            "cr(x, df=4)",
        ),
    ],
)
def test_plain_terms_agree_with_formulaic(data, terms):
    X, expected = build(f"y ~ {terms}", data).terms[0].X, formulaic.model_matrix(terms, data, context={})
    assert X.labels == list(expected.columns)
    assert_allclose(X.values, expected.to_numpy(dtype=float), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", lambda d: d.x**2 + 1),
        ("sqrt(abs(x - 2))", lambda d: np.sqrt(abs(d.x - 2))),
        ("I((x > 2) + (z > 2))", lambda d: 1 * (d.x > 2) + (d.z > 2)),
        ("I((x > 2) & (f != 'u'))", lambda d: (d.x > 2) & (d.f != "u")),
        ("I(f %in% c('u', 'w'))", lambda d: d.f != "v"),
        ("ifelse(x > 2, log(x - 2), 0)", lambda d: np.log((d.x - 2).where(d.x > 2, 1))),
        ("I((x - mean(x)) / sd(x))", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("sin(2 * np.pi * Q('x'))", lambda d: np.sin(2 * np.pi * d.x)),
        ("factor(x > 2)", lambda d: d.x > 2),
    ],
)
def test_expressions(data, term, expected):
    assert_allclose(build(f"y ~ {term}", data).terms[0].X.values[:, 1], expected(data).astype(float), rtol=1e-12)


def test_outcome_and_offsets(data):
    parsed = build("log(y) ~ offset(log(x)) + w + offset(2 * z)", data)
    assert (parsed.outcome, parsed.terms[0].X.labels) == ("log(y)", ["Intercept", "w"])
    assert_allclose(parsed.y, np.log(data.y))
    assert_allclose(parsed.offset, np.log(data.x) + 2 * data.z)


def test_group_terms(data):
    terms = build("y ~ 0 + (1 | a) + (x | c) + (0 + f || a) + (1 + f || h)", data).terms
    assert [(type(term), term.name) for term in terms] == [(Grouped, name) for name in ("a", "c", "a_2", "h")]
    assert [term.X.labels for term in terms] == [
        ["Intercept"],
        ["Intercept", "x"],
        ["f[u]", "f[v]", "f[w]"],
        ["Intercept", "f[T.v]", "f[T.w]"],
    ]
    assert [term.correlation is not None for term in terms] == [False, True, False, False]
    assert_array_equal(terms[1].X.values[:, 1], data.x)


def test_nested_groups_are_ordered_by_their_parts(data):
    terms = build("y ~ (1 | a/c/h)", data).terms[1:]
    assert [term.name for term in terms] == ["a", "a:c", "a:c:h"]
    assert terms[1].groups.levels.tolist() == ["1:c1", "1:c2", "2:c1", "2:c2", "10:c1", "10:c2"]
    assert_array_equal(terms[2].groups.levels[terms[2].groups.codes], data.a.astype(str) + ":" + data.c + ":" + data.h)


@pytest.mark.parametrize("wrapper", ["factor", "as.factor", "C"])
@pytest.mark.parametrize("groups", ["{}", "{}/c", "c:{}"])
def test_a_group_may_be_called_a_factor(data, wrapper, groups):
    wrapped, bare = (build(f"y ~ (x | {groups.format(a)})", data).terms[1:] for a in (f"{wrapper}(a)", "a"))
    for ours, expected in zip(wrapped, bare, strict=True):
        assert (ours.name, ours.groups.levels.tolist()) == (expected.name, expected.groups.levels.tolist())
        assert_array_equal(ours.groups.codes, expected.groups.codes)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("t * x", ["Intercept", "t", "x", "t:x"]),
        ("0 + t + h", ["t", "h[p]", "h[q]"]),
        ("0 + t", ["t[False]", "t[True]"]),
        ("t/x", ["Intercept", "t", "t[False]:x", "t[True]:x"]),
        ("n/x", ["Intercept", "n", "n:x"]),
        ("h + x %in% h", ["Intercept", "h[T.q]", "h[p]:x", "h[q]:x"]),
        ("I(t & z > 2) + I(-x^2 %% 3)", ["Intercept", "I(t & (z > 2))", "I(-x ** 2 % 3)"]),
    ],
)
def test_labels(data, terms, labels):
    assert build(f"y ~ {terms}", data.assign(t=data.w > 2, n=1 * (data.w > 2))).terms[0].X.labels == labels


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "nullable", "object", "polars", "dask"])
def test_truth_values_are_told_from_0_and_1_in_every_table(data, tmp_path, form):
    frame = data[["y", "x"]].assign(t=data.w > 2, n=1 * (data.z > 2))
    if form in ("csv", "xlsx", "parquet"):
        given = tmp_path / f"table.{form}"
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(given, index=False)
    elif form == "polars":
        given = pytest.importorskip("polars").from_pandas(frame)
    elif form == "dask":
        given = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
    else:
        given = frame.astype({"t": "boolean" if form == "nullable" else object})
    X = build("y ~ 0 + t:x + n:x", given).terms[0].X
    assert X.labels == ["t[False]:x", "t[True]:x", "n:x"]
    assert_allclose(X.values, np.c_[~frame.t, frame.t, frame.n] * frame[["x"]].to_numpy())


def test_a_colon_in_a_label_merges_no_groups():
    parsed = build("y ~ (1 | a:c)", {"y": [1, 2], "a": ["p:q", "p"], "c": ["r", "q:r"]})
    assert parsed.terms[1].groups.levels.tolist() == ['p:"q:r"', '"p:q":r']


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("pooled(z + x)", ["z", "x"]),
        ('pooled("s_*")', ["s_1", "s_2", "s_10"]),
        ('pooled("s_?", x)', ["s_1", "s_2", "x"]),
        ('pooled("*" - "s_*" - f - h - c)', ["x", "z", "a"]),
        ("log(x) + pooled(. - f - h) + (z | a:c)", ["s_1", "s_2", "s_10"]),
    ],
)
def test_pooled_columns(data, terms, labels):
    pooled = build(f"y ~ {terms}", data, weights="w").terms[1]
    assert (type(pooled), pooled.name, pooled.X.labels) == (Pooled, "beta", labels)
    assert_array_equal(pooled.X.values, data[labels])


def test_pooled_terms_keep_every_level_and_get_names(data):
    terms = build('y ~ pooled(C(f) + x:"s_?") + pooled(z, name="snps") + pooled(bs(w, df=4))', data).terms
    assert [term.name for term in terms] == ["b", "beta", "snps", "beta_2"]
    assert terms[1].X.labels == ["C(f)[u]", "C(f)[v]", "C(f)[w]", "x:s_1", "x:s_2"]
    assert_array_equal(terms[1].X.values[:, 0], data.f == "u")


def test_a_dot_among_the_plain_terms(data):
    parsed = build("y ~ . - w + x:h + offset(z) + (x | a)", data[["y", "x", "w", "z", "h", "a"]])
    assert parsed.terms[0].X.labels == ["Intercept", "x", "h[T.q]", "x:h[T.q]"]
    with pytest.warns(DataWarning, match="only number the rows"):
        build("y ~ .", data[["y", "x"]].assign(rownames=range(40)))


def test_covariances_and_penalties_reach_their_terms(data):
    K = pd.DataFrame(np.diag([1.0, 2, 3, 4]), index=[10, 2, 1, 5], columns=[10, 2, 1, 5])
    formula = "y ~ (1 | a) + (1 | a) + pooled(x + z)"
    _, related, plain, pooled = build(formula, data, covariances={"a": K}, penalties={"beta": [[1, -1]]}).terms
    assert related.groups.levels.tolist() == [1, 2, 5, 10]
    assert np.diag(related.covariance.matrix).tolist() == [3, 2, 4, 1]
    assert (plain.covariance, pooled.penalty.matrix.tolist()) == (None, [[1, -1]])
    with pytest.raises(InputError, match=r"unknown key 'g'.*'a', 'a_2', 'beta'"):
        build(formula, data, covariances={"g": K})
    with pytest.raises(InputError, match=r"penalties has the unknown key 'a'.*are 'beta'"):
        build(formula, data, penalties={"a": K})


NAMES = ["log.radon", "Größe", "体重", "वज़न", "sigma", "b", "chain", "data", "real", "class", "log", "C", "2nd", "f0"]


@pytest.mark.parametrize("name", [*NAMES, "`kg/m2`", "`a | b (c) ~ 'd'`", "`2020`", "`__import__('os')`"])
def test_unusual_names_work_in_every_position(name):
    column = name.strip("`")
    frame = pd.DataFrame({"y": [1.0, 2, 4], column: [2.0, 4, 8]})
    fixed, pooled, grouped = build(f"y ~ {name} + log2({name}) + pooled({name}) + ({name} | {name})", frame).terms
    assert fixed.X.labels == ["Intercept", column, f"log2({name})"]
    assert fixed.X.values.tolist() == [[1, 2, 1], [1, 4, 2], [1, 8, 3]]
    assert (type(fixed), pooled.X.labels, grouped.name) == (Fixed, [column], column)
    assert build(f"{name} ~ y", frame).y.tolist() == [2, 4, 8]


@pytest.mark.parametrize("name", ["kg/m2", "body mass", "weight (kg)", "x-1y", "2020", "a%"])
@pytest.mark.parametrize("formula", ["y ~ {}", "{} ~ y", "y ~ (1 | {})"])
def test_an_unquoted_name_shows_the_backticks(name, formula):
    with pytest.raises(InputError) as error:
        build(formula.format(name), {"y": [1, 2], name: [1, 2]})
    assert f"backticks: `{name}`" in str(error.value)


def test_a_name_that_is_also_a_valid_formula_warns():
    with pytest.warns(DataWarning, match="`x-1`"):
        assert build("y ~ x-1", {"y": [1, 2], "x": [1, 2], "x-1": [0, 1]}).terms[0].X.labels == ["x"]


def test_levels_with_odd_spellings_each_get_a_column():
    fixed = build("y ~ 0 + f", {"y": [1, 2, 3], "f": ["__a", "{b}", "=c"]}).terms[0]
    assert fixed.X.labels == ["f[=c]", "f[__a]", "f[{b}]"]


@pytest.mark.parametrize(
    "term",
    [
        "I(open(PATH, 'w'))",
        "I(__import__('pathlib').Path(PATH).touch())",
        "{x.to_csv(PATH)}",
        "np.save(PATH, x)",
        "I((x).tofile(PATH))",
        "C(f, open(PATH, 'w'))",
        "poly(x, open(PATH, 'w'))",
        "C(f, contr.treatment(open(PATH, 'w')))",
        "I([open(PATH, 'w') for _ in x])",
        "I((lambda: open(PATH, 'w'))())",
        "I(f\"{open(PATH, 'w')}\")",
        "offset(eval(\"open(PATH, 'w')\"))",
        "(open(PATH, 'w') | a)",
        "pooled(x, name=open(PATH, 'w'))",
        "center(x, _state={'center': 1})",
        "log(x, z)",
        "log(x, out=z)",
        "I(x * tmp_path)",
    ],
)
def test_a_formula_runs_no_code(data, tmp_path, term):
    with pytest.raises(InputError):
        build("y ~ " + term.replace("PATH", repr(str(tmp_path / "made"))), data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "needs an outcome"),
        ("y = x", "needs an outcome"),
        ("y ~", "lacks a term"),
        ("y ~ x +", r"lacks a term after '\+'"),
        ("y ~ x z", "cannot be understood at 'x z'"),
        ("y ~ 0", "no terms"),
        ("y + z ~ x", r"I\(y \+ z\)"),
        ("y ~ y + x", "also on the right"),
        ("y ~ (x + z", "never closed"),
        ("y ~ `x", "never closed"),
        ("y ~ x | a", "its own brackets"),
        ("y ~ x:(1 | a)", "its own brackets"),
        ("y ~ (1 | a + c)", "Crossed factors"),
        ("y ~ (0 | a)", "Nothing varies"),
        ("y ~ x - (1 | a)", "not subtracted"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ 2*x", "inside I"),
        ("y ~ 'x'", "backticks"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ s_11", "no column 's_11'.*Did you mean 's_1"),
        ("y ~ . - ww", "no column 'ww'"),
        ("y ~ pooled('t_*')", "No column is left"),
        ("y ~ pooled(f)", r"C\(f\)"),
        ("y ~ pooled(x, scale=1)", "one option"),
        ("y ~ pooled(x, name='a') + (1 | a)", "named 'a'"),
        ("y ~ log(a - 1)", r"log\(a - 1\) is -inf at row \d+, where a is 1"),
        ("y ~ I(log(x - 2) > 0)", "is nan at row"),
        ("y ~ poly(log(a - 1), 1)", "is -inf at row"),
        ("y ~ I(x * 9**9**9)", "is inf"),
        ("y ~ poly(a, 3)", "distinct values"),
        ("y ~ bs(x, df=1000000000)", "at most 1,000"),
        ("y ~ log(poly(x, 2))", "cannot be part of a calculation"),
        ("y ~ C(f, Treatment('t'))", "no level 't'"),
        ("y ~ C(f, levels=['u', 'v'])", "unknown level 'w'"),
        ("y ~ C(f, [[1], [2]])", "do not suit"),
        ("y ~ I(f == 'U')", "no label 'U', only 'u'"),
        ("f ~ x", "'f' should hold numbers"),
        ("poly(y, 2) ~ x", "one number a row"),
        ("y ~ (" + "+".join(f"I(x + {i})" for i in range(400)) + ")^2", "more than 100,000 terms"),
        ("y ~ " + ":".join(f"C(x > {i})" for i in np.linspace(1.5, 2.5, 30)), "over 14 factors"),
        ("y ~ " + "-" * 5000 + "x", "chains too many"),
        ("y ~ " + "x:" * 5000 + "x", "chains too many"),
        ("y ~ (x - x):z", "One side of : has no terms"),
        ("y ~ I(1 < x < 2)", "cannot chain comparisons"),
        ("y ~ I(x > 1 && z > 1)", "cannot be understood"),
        ("y ~ I(x > 1 || z > 1)", "not arithmetic"),
        ("y ~ x)", "closes nothing"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ (1 | log(a))", "After one bar"),
        ("y ~ (1 | C(a, Sum))", "After one bar"),
        ("y ~ " + "*".join(f"I(x + {i})" for i in range(30)), "more than 100,000 terms"),
        ("y ~ " + "(" * 99 + "x" + ")" * 99, "nest more than"),
    ],
)
def test_mistakes_are_named(data, formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, data)


def test_a_huge_fixed_factor_is_refused_before_it_is_built():
    rows = np.arange(3000)
    frame = pd.DataFrame({"y": rows, "g": rows, "a": rows % 200, "c": rows % 199})
    with pytest.raises(InputError, match=r"3,000 levels.*\(1 \| g\)"):
        build("y ~ C(g)", frame)
    with pytest.raises(InputError, match="3,000 rows by 39,800 columns"):
        build("y ~ C(a) * C(c)", frame)


def test_terms_that_say_nothing_new_warn(data):
    with pytest.warns(DataWarning, match="one level 'u'"):
        assert build("y ~ x + f", data.assign(f="u")).terms[0].X.labels == ["Intercept", "x"]


def test_an_empty_interaction_cell_is_a_column_of_zeros():
    X = build("y ~ f * h", {"y": [1, 2, 3], "f": list("uvu"), "h": list("ppq")}).terms[0].X
    assert (X.labels[3], X.values[:, 3].tolist()) == ("f[T.v]:h[T.q]", [0, 0, 0])
