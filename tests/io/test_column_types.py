"""Arrow's, polars' and NumPy's rarer types, and what a Parquet file's metadata say."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import marginalstan as ms
from marginalstan.formula import build
from marginalstan.io import parquet

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")

Y, IDS = np.arange(6.0), np.array([30, 4, 4, 30, 7, 7])
TEXT, WITH_NAN = [f"s{i}" for i in IDS], np.where(Y == 1, np.nan, IDS)
arrow = pd.arrays.ArrowExtensionArray


def tables(column):
    """The column in each kind of table that can hold it, and as a term's groups."""
    if isinstance(column, pl.Series):
        return [(pl.DataFrame({"y": Y, "g": column}), column)]
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return [(pa.table({"y": Y, "g": column}), column), *tables(arrow(column))]
    return [(pd.DataFrame({"y": Y, "g": column}), pd.Series(column))]


def labels(term):
    return term.groups.levels[term.groups.codes].tolist()


WHOLE = {
    "string_view": (pa.array(TEXT, pa.string_view()), TEXT),
    "dictionary of views": (pa.DictionaryArray.from_arrays(np.arange(6), pa.array(TEXT, pa.string_view())), TEXT),
    "two dictionaries": (pa.chunked_array([pa.array(p).dictionary_encode() for p in (TEXT[:2], TEXT[2:])]), TEXT),
    "runs": (pc.run_end_encode(pa.array(IDS)), IDS),
    "big-endian integers": (IDS.astype(">i4"), IDS),
    "big-endian floats": (IDS.astype(">f8"), IDS),
    "Int128": (pl.Series(IDS).cast(pl.Int128), IDS),
    "long Int128": (pl.Series([2**100 + int(i) for i in IDS], dtype=pl.Int128), [str(2**100 + int(i)) for i in IDS]),
}


@pytest.mark.parametrize(("column", "right"), WHOLE.values(), ids=WHOLE)
def test_each_type_makes_groups(column, right):
    for table, groups in tables(column):
        assert labels(build("y ~ (1 | g)", table).terms[1]) == labels(ms.Grouped("g", groups)) == list(right)


@pytest.mark.parametrize("name", ["big-endian integers", "Int128"])
def test_each_type_makes_numbers(name):
    ((table, column),) = tables(WHOLE[name][0])
    for formula in ("y ~ g", 'y ~ pooled("g*")'):
        parsed = build(formula, table, weights=column)
        assert_array_equal(parsed.terms[-1].X.values[:, -1], IDS)
        assert_array_equal(parsed.weights, IDS)
    assert_array_equal(ms.Fixed("b", column).X.values[:, 0], IDS)


GAPS = {
    "double": pa.array(WITH_NAN),
    "half": pa.array(WITH_NAN.astype(np.float16)),
    "dictionary": pa.array(WITH_NAN).dictionary_encode(),
    "null in a dictionary": pa.array(WITH_NAN, from_pandas=True).dictionary_encode(null_encoding="encode"),
    "nullable": pd.arrays.FloatingArray(WITH_NAN, np.zeros(6, dtype=bool)),
    "big-endian": WITH_NAN.astype(">f4"),
}


@pytest.mark.parametrize("column", GAPS.values(), ids=GAPS)
def test_nan_is_no_group(column):
    for table, groups in tables(column):
        with pytest.warns(ms.DataWarning, match="Dropped 1 of 6"):
            assert labels(build("y ~ (1 | g)", table).terms[1]) == np.delete(IDS, 1).tolist()
        with pytest.raises(ms.InputError, match="missing at row 1"):
            ms.Grouped("g", groups)


def test_row_labels_may_be_views():
    index = pd.Index(arrow(pa.array(list("abcdef"), pa.string_view())))
    with pytest.warns(ms.DataWarning, match="Dropped 1"):
        assert build("y ~ g", pd.DataFrame({"y": Y, "g": WITH_NAN}, index)).rows.tolist() == list("acdef")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 1)
    return tmp_path / "data.parquet"


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 610), pd.RangeIndex(1200, 0, -2), pd.RangeIndex(600, name="t")])
def test_a_range_index_labels_the_rows(path, index):
    frame = pd.DataFrame({"y": np.arange(600.0), "x": np.arange(600) % 2}, index)
    frame.to_parquet(path)
    parsed = build("y ~ .", path)
    assert parsed.rows.tolist() == index.tolist()
    assert parsed.terms[0].X.labels == ["Intercept", "x"]
    if index.name:
        assert_array_equal(build("y ~ t", path).terms[0].X.values[:, 1], index)
    pq.write_table(pq.read_table(path)[5:], path)  # which leaves the metadata as they were
    assert build("y ~ x", path).rows.tolist() == list(range(595))


@pytest.mark.parametrize("levels", [[4, 7, 30], [0.5, 1.5, 10.5]])
def test_a_categorical_of_numbers_stays_a_factor(path, levels):
    frame = pd.DataFrame({"y": np.arange(600.0), "g": pd.Categorical(np.repeat(levels[::-1], 200))})
    right = build("y ~ g", frame).terms[0].X
    for table in (pa.Table.from_pandas(frame), pa.Table.from_pandas(frame).replace_schema_metadata()):
        pq.write_table(table, path)
        for data in (path, pq.read_table(path)) if table.schema.metadata else (path,):
            X = build("y ~ g", data).terms[0].X
            assert X.labels == right.labels
            assert_array_equal(X.values, right.values)
            with pytest.raises(ms.InputError, match="'g' is categorical"):
                build('y ~ pooled("g*")', data)


def test_a_fit_is_saved_to_and_loaded_from_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    fit = ms.Model.from_formula("y ~ 1", {"y": Y}).integrate(draws=0)
    fit.save("~/fit.nc")
    assert (tmp_path / "fit.nc").is_file()
    assert ms.load("~/fit.nc").summary().equals(fit.summary())
