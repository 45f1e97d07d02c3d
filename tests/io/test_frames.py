"""Data frames of every library, index and dtype give the same columns."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from marginalstan.errors import DataWarning, InputError
from marginalstan.formula import build

pytestmark = pytest.mark.filterwarnings("error::marginalstan.errors.DataWarning")

FORMULA = 'y ~ x + flag + f + pooled("p_*") + (1 | g)'
COLUMNS = {
    "y": [0.5, None, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5],
    "x": [1, 2, None, 4, 5, 6, 7, 8],
    "flag": [True, False, True, None, False, True, False, True],
    "f": ["u", "v", "w", "u", "v", "v", "v", "u"],
    "p_1": [0, 1, 2, 0, None, 2, 0, 1],
    "p_2": [0.25, 1, 1, 1, 1, 0.75, 2, 3],
    "g": [11, 1, 1, 1, 5, 2, None, 11],
    "unused": [None] * 8,
}
FRAMES = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "arrow dtypes": lambda: pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": lambda: pd.DataFrame(COLUMNS).astype({"f": "category", "g": "category"}),
    "dict": lambda: COLUMNS,
    "arrow table": lambda: pa.table(COLUMNS),
    "polars": lambda: pl.DataFrame(COLUMNS, strict=False),
    "lazy polars": lambda: pl.LazyFrame(COLUMNS, strict=False).cast({"f": pl.Categorical}),
    "dask": lambda: dd.from_pandas(pd.DataFrame(COLUMNS).astype({"flag": "boolean"}), npartitions=4),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_terms(kind):
    with pytest.warns(DataWarning, match="Dropped 5 of 8 rows"):
        parsed = build(FORMULA, FRAMES[kind]())
    fixed, pooled, grouped = parsed.terms
    assert (parsed.y.tolist(), parsed.rows.tolist()) == ([0.5, 5.5, 7.5], [0, 5, 7])
    assert fixed.X.values.tolist() == [[1, 1, 1, 0], [1, 6, 1, 1], [1, 8, 1, 0]]
    assert fixed.X.labels == ["Intercept", "x", "flag", "f[T.v]"]
    assert pooled.X.dense().tolist() == [[0, 0.25], [2, 0.75], [1, 3]]
    assert (grouped.groups.levels.tolist(), grouped.groups.codes.tolist()) == ([2, 11], [1, 0, 1])


def test_a_shuffled_frame_with_a_repeated_index_stays_aligned():
    ids = np.random.default_rng(0).permutation(np.arange(1, 12).repeat(2))
    frame = pd.DataFrame({"y": ids * 10.0, "x": ids / 2, "g": ids}, index=ids % 3)
    frame.iloc[4, 1] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1 of 22"):
        parsed = build("y ~ x + C(g) + (1 | g)", frame, weights=frame.y + 1, se="x")
    groups = parsed.terms[1].groups
    assert groups.levels.tolist() == list(range(1, 12))
    assert_array_equal(groups.levels[groups.codes] * 10, parsed.y)
    assert_array_equal(parsed.terms[0].X.values[:, 2:] @ np.arange(1, 11) + 1, parsed.y / 10)
    assert_array_equal(parsed.weights, parsed.y + 1)
    assert_array_equal(parsed.se, parsed.y / 20)
    assert parsed.rows.equals(frame.dropna().index)


def test_weights_beside_the_table_join_the_mask_and_must_line_up():
    frame = pd.DataFrame({"y": [1.0, 2, 3]})
    with pytest.warns(DataWarning, match="1 in 'weights'"):
        assert build("y ~ 1", frame, weights=[4, np.nan, 6]).weights.tolist() == [4, 6]
    with pytest.raises(InputError, match="each of the 3 rows"):
        build("y ~ 1", frame, weights=[1, 2])
    with pytest.raises(InputError, match="another order"):
        build("y ~ 1", frame, se=frame.y[::-1])


ORDER = ["low", "unused", "high"]


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"y": [1, 2], "g": pd.Categorical(["high", "low"], ORDER)}),
        pl.DataFrame({"y": [1, 2], "g": pl.Series(["high", "low"], dtype=pl.Enum(ORDER))}),
        pa.table({"y": [1, 2], "g": pa.DictionaryArray.from_arrays([2, 0], ORDER)}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        dd.from_pandas(pd.DataFrame({"y": [1, 2], "g": pd.Categorical(["high", "low"], ORDER)}), npartitions=2),
    ],
)
def test_a_categorical_keeps_its_order_and_loses_unused_levels(frame):
    fixed, grouped = build("y ~ g + (1 | g)", frame).terms
    assert fixed.X.labels == ["Intercept", "g[T.high]"]
    assert (grouped.groups.levels.tolist(), grouped.groups.codes.tolist()) == (["low", "high"], [1, 0])


def test_numbers_held_as_text_are_never_a_silent_factor():
    frame = pd.DataFrame({"y": [Decimal("1.5"), 2, 3], "x": ["0.5", "1.5", "2"]}, index=["p", "q", "r"])
    with pytest.warns(DataWarning, match=r"read as numbers.*C\(x\)"):
        parsed = build("y ~ x", frame)
    assert (parsed.y.tolist(), parsed.terms[0].X.values[:, 1].tolist()) == ([1.5, 2, 3], [0.5, 1.5, 2])
    with pytest.warns(DataWarning, match="read as numbers"), pytest.raises(InputError, match=r"row 'q' has 'n\.d\.'"):
        build("y ~ x", frame.assign(x=["0.5", "n.d.", "2"]))


def test_text_labels_in_a_frame_are_left_as_they_are():
    frame = pd.DataFrame({"y": [1, 2, 3, 4], "g": ["NA", "007", "a", "a "]})
    with pytest.warns(DataWarning, match="'a' and 'a '.*different levels"):
        assert build("y ~ (1 | g)", frame).terms[1].groups.levels.tolist() == ["007", "NA", "a", "a "]


def test_dates_may_group_but_are_no_slope():
    frame = pd.DataFrame({"y": [1, 2], "day": pd.to_datetime(["2024-03-02", "2024-03-01"])})
    assert build("y ~ (1 | day)", frame).terms[1].groups.levels.tolist() == ["2024-03-01", "2024-03-02"]
    with pytest.raises(InputError, match="dates or times"):
        build("y ~ day", frame)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ 1", pd.DataFrame({"y": []}), "no rows"),
        ("y ~ x", pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns named 'x'"),
        ("y ~ pooled(.)", pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns named 'x'"),
        ("y ~ pooled(.)", {"y": [1, 2], "a": [1, 2], "x": [1, np.inf]}, "'x' is inf at row 1"),
        ("y ~ pooled(.)", {"y": [1, 2], "x": pd.Categorical([1, 2])}, r"C\(x\)"),
        ("y ~ x", {"y": [1, 2], "x": [[1], [2]]}, "lists"),
        ("y ~ 1", {"y": [1 + 1j, 2]}, "should hold numbers"),
        ("y ~ (1 | g)", pd.DataFrame({"y": [1], "g": [1]}).set_index("g"), "reset_index"),
        ("y ~ 1", np.ones((2, 2)), "not ndarray"),
    ],
)
def test_unusable_frames_are_refused(formula, data, message):
    with pytest.raises(InputError, match=message):
        build(formula, data)


def test_a_pooled_block_of_a_dask_frame_stays_a_dask_array():
    frame = pd.DataFrame(np.arange(36, dtype=np.int8).reshape(12, 3), columns=["y", "a", "c"])
    frame["y"] = frame.y.where(~frame.index.isin([1, 4, 5, 6, 7]))
    with pytest.warns(DataWarning, match="Dropped 5"):
        X = build("y ~ pooled(a + c)", dd.from_pandas(frame, npartitions=3)).terms[1].X.values
    assert (X.chunks, X.dtype) == (((3, 4), (2,)), np.int8)
    assert_array_equal(X.compute(), frame.dropna()[["a", "c"]])


def test_a_dask_frame_whose_rows_move_between_passes_is_refused():
    frame, seeds = pd.DataFrame({"y": np.arange(20.0), "x": np.arange(20.0)}), iter(range(99))
    lazy = dd.from_pandas(frame, npartitions=1)
    unstable = lazy.map_partitions(lambda part: part.sample(frac=1, random_state=next(seeds)), meta=frame)
    with pytest.raises(InputError, match="persist"):
        build("y ~ pooled(x)", unstable)
