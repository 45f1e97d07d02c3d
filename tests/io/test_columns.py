"""Which column a name stands for, and whether its cells are numbers, labels or faults."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from marginalstan.errors import DataWarning, InputError
from marginalstan.formula import build
from marginalstan.io import delimited, parquet

pytestmark = pytest.mark.filterwarnings(
    "error::marginalstan.errors.DataWarning", "ignore:.*read as (numbers|a missing value)"
)

WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}


@pytest.fixture(params=["frame", *WRITERS])
def given(request, tmp_path):
    def give(columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"data.{request.param}"
        if request.param == "frame":
            return frame
        getattr(frame, WRITERS[request.param])(path, index=False)
        return path

    return give


def with_y(cells):
    return {"y": np.arange(len(cells)) / 2, "x": cells}


def test_headers_are_taken_in_another_letter_case(given):
    columns = {"Y": [1, 2.5], "X": [3, 4], "C": [7, 9], "W": [1, 2], "P_1": [5, 6], "P_2": [0, 1], "GRÖSSE": ["a", "b"]}
    parsed = build('y ~ . + pooled("p_*") + C(größe) - größe', given(columns), weights="w")
    assert set(parsed.terms[0].X.labels) == {"Intercept", "X", "C", "C(größe)[T.b]"}
    assert (parsed.y.tolist(), parsed.weights.tolist(), parsed.terms[1].X.labels) == ([1, 2.5], [1, 2], ["P_1", "P_2"])
    new = parsed.design.new_rows(given({name.lower().replace("w", "W"): cells for name, cells in columns.items()}))
    for X, term in zip(new.inputs, parsed.terms, strict=True):
        assert_array_equal(X.values, term.X.values)
    assert new.weights.tolist() == [1, 2]


def test_an_exact_header_comes_first_and_an_ambiguous_one_is_refused():
    frame = pd.DataFrame({"Y": [0, 0], "y": [1, 2], "Ab": [3, 4], "AB": [5, 6], "x": [1, 3]})
    assert build("y ~ Ab", frame).y.tolist() == [1, 2]
    for formula, options in [("y ~ ab", {}), ('y ~ pooled("a*")', {}), ("y ~ 1", {"se": "ab"})]:
        with pytest.raises(InputError, match="'Ab', 'AB', which differ only by letter case"):
            build(formula, frame, **options)
    with pytest.raises(InputError, match="no column 'X'"):
        build("y ~ x + X", frame)


def test_a_header_in_capitals_is_found_below_a_title(tmp_path):
    (path := tmp_path / "data.csv").write_bytes("a;b\nВЕС;X\n1;2\n3;4\n".encode("cp1251"))
    assert build("вес ~ x", path).y.tolist() == [1, 3]


@pytest.mark.parametrize(
    "levels", [["1", "2", "3", "K"], ["0", "1", "2", "3+"], [*sorted(map(str, range(1, 23))), "X", "Y"]]
)
def test_codes_among_a_few_whole_numbers_are_labels(given, levels):
    parsed = build("y ~ x", given(with_y(levels * 3)))
    assert parsed.terms[0].X.labels == ["Intercept", *(f"x[T.{level}]" for level in levels[1:])]
    assert parsed.design.new_rows({"x": [2]}).inputs[0].values[0, levels.index("2")] == 1


def test_a_word_that_recurs_among_a_few_numbers_is_a_level_and_is_named(given):
    with pytest.warns(DataWarning, match="'control' among its numbers, and was read as a factor"):
        assert build("y ~ x", given(with_y(["0.5", "2", "control"] * 4))).terms[0].X.shape == (12, 3)


@pytest.mark.parametrize(
    ("numbers", "strays"),
    [([1, 2, 3] * 9, ["K"]), ([1, 2, 3] * 9, ["n.d."] * 9), ([1, 2, 3] * 9, ["l"] * 2), (range(40), ["K"] * 9)],
)
def test_a_stray_among_measurements_is_named(given, numbers, strays):
    with pytest.raises(InputError, match=f"should hold numbers, but row .* has '{strays[0]}'"):
        build("y ~ x", given(with_y([*map(str, numbers), *strays])))


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_a_grade_that_comes_only_in_a_late_chunk_is_a_label(tmp_path, monkeypatch, writer):
    monkeypatch.setattr(delimited, "FIRST_PIECE", 100)
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 100)
    getattr(pd.DataFrame(with_y(np.repeat(list("123K"), 200))), writer)(path := tmp_path / "data", index=False)
    assert_array_equal(build("y ~ 0 + x", path).terms[0].X.values, np.eye(4).repeat(200, axis=0))


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#BEZUG!", "#¡VALOR!", "#ЗНАЧ!", "#####", "Err:502"])
def test_a_spreadsheet_error_is_no_label(given, error):
    data = given(with_y(["a", error, "#1", "#tag!"]))
    for formula in ("y ~ x", "y ~ (1 | x)"):
        with pytest.raises(InputError, match=r"spreadsheet error .* at row [13]"):
            build(formula, data)
    with pytest.warns(DataWarning, match="Dropped 1 of 4"):
        parsed = build("y ~ (1 | x)", data, read_options={"missing": error})
    assert parsed.terms[1].groups.levels.tolist() == ["#1", "#tag!", "a"]
    with pytest.raises(InputError, match="spreadsheet error"):
        parsed.design.new_rows(data)


@pytest.mark.parametrize("mark", ["#N/A", "#N/D", "#Н/Д", "#SAKNAS!"])
def test_not_available_is_missing_in_any_language(given, mark):
    with pytest.warns(DataWarning, match="Dropped 1 of 3"):
        assert build("y ~ (1 | x)", given(with_y(["a", mark, "b"]))).y.tolist() == [0, 1]


@pytest.mark.parametrize("index", [["id"], ["id", "g"]])
def test_a_named_index_in_parquet_labels_the_rows_and_is_read_only_by_name(tmp_path, index):
    frame = pd.DataFrame({"y": [1.0, 2, 4], "x": [3, 5, 6], "id": [7, 4, 4], "g": list("abc")})[["y", "x", *index]]
    frame.set_index(index).to_parquet(path := tmp_path / "data.parquet")
    parsed = build("y ~ . + (1 | id)", path)
    assert (parsed.terms[0].X.labels, parsed.rows.get_level_values(0).tolist()) == (["Intercept", "x"], [7, 4, 4])
    assert parsed.terms[1].groups.levels.tolist() == [4, 7]
    for formula in ("y ~ pooled(.)", 'y ~ pooled("*")'):
        assert build(formula, path).terms[1].X.labels == ["x"]


def test_the_unnamed_index_of_dask_is_no_predictor(tmp_path):
    dd.from_pandas(pd.DataFrame({"y": [1.0, 2, 4], "x": [3, 5, 6]}, index=[2, 3, 7]), 1).to_parquet(tmp_path)
    path = tmp_path / "part.0.parquet"
    for data in (path, pl.read_parquet(path), pa.parquet.read_table(path), dd.read_parquet(tmp_path)):
        assert build("y ~ .", data).terms[0].X.labels == ["Intercept", "x"]
    assert build("y ~ .", path).rows.tolist() == [2, 3, 7]


@pytest.mark.parametrize("order", [["low", "mid", "high"], ["a", "b", "c"], [30, 10, 20]])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_dask_categorical_keeps_its_order_when_partitions_know_only_their_own(order, ordered):
    frame = pd.DataFrame(with_y(pd.Categorical([order[i] for i in (2, 1, 1, 0, 0, 0)], order, ordered)))
    known = dd.from_pandas(frame, npartitions=3)
    trimmed = known.map_partitions(lambda part: part.assign(x=part.x.cat.remove_unused_categories()))
    for lazy in (
        known,
        trimmed,
        known.assign(x=known.x.cat.as_unknown()),
        known[known.y >= 0].repartition(npartitions=2),
    ):
        assert build("y ~ (1 | x)", lazy).terms[1].groups.levels.tolist() == order


def test_a_read_option_is_used_or_refused(given, request):
    data, kind = given({"y": ["1,5", "?", "2"]}), request.node.callspec.id
    with pytest.warns(DataWarning, match="Dropped 1"):
        assert build("y ~ 1", data, read_options={"decimal": ",", "missing": np.array(["?"])}).y.tolist() == [1.5, 2]
    usable = {"csv": ("encoding", "delimiter", "header"), "xlsx": ("sheet", "header")}.get(kind, ())
    for name, value in {"encoding": "utf-8", "delimiter": ",", "header": 1, "sheet": 1}.items():
        if name not in usable:
            with pytest.raises(InputError, match=f"'{name}' does not apply"):
                build("y ~ 1", data, read_options={name: value})
