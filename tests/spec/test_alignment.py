"""One rule matches every input that has an index to the rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import marginalstan as ms
from marginalstan.results.group_loo import held_out_groups
from marginalstan.spec.alignment import RowIndex

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")

N = 24
SHUFFLE = np.random.default_rng(0).permutation(N)
INDEXES = {
    "text": pd.Index([f"r{i}" for i in range(N)]),
    "numbers": pd.Index(100 + 3 * np.arange(N)),
    "dates": pd.date_range("2020-01-01", periods=N),
    "pairs": pd.MultiIndex.from_product([list("abcdef"), range(4)]),
}


def trial(index=None):
    rng = np.random.default_rng(1)
    columns = {"y": rng.normal(size=N), "x": rng.normal(size=N), "w": rng.uniform(1, 3, N)}
    return pd.DataFrame(columns | {"g": np.arange(N) // 4, "t": np.arange(N) % 4}, index=index)


def from_formula(data, **options):
    return ms.Model.from_formula("y ~ x", data, **options)


def from_arrays(data, **options):
    return ms.Model(data["y"], [ms.Fixed("b", data[["x"]])], **options)


def inputs(model):
    return model._posterior.inputs


def fitted(make, data):
    return make(data).integrate(draws=40, seed=1)


def covariance(w):
    """A diagonal matrix with the labels of w, if it has any."""
    return pd.DataFrame(np.diag(w), w.index, w.index) if isinstance(w, pd.Series) else np.diag(w)


def held_out(model, w):
    factor = held_out_groups(inputs(model), w)
    return factor.levels[factor.codes]


USES = {
    "formula weights": lambda d, w: inputs(from_formula(d, weights=w)).noise.weights,
    "formula se": lambda d, w: inputs(from_formula(d, se=w)).noise.se,
    "formula covariance": lambda d, w: inputs(from_formula(d, error_covariance=covariance(w))).noise.se,
    "weights": lambda d, w: inputs(from_arrays(d, weights=w)).noise.weights,
    "se": lambda d, w: inputs(from_arrays(d, se=w)).noise.se,
    "offset": lambda d, w: inputs(from_arrays(d, offset=w)).offset,
    "covariance": lambda d, w: inputs(from_arrays(d, error_covariance=covariance(w))).noise.se,
    "replace": lambda d, w: inputs(from_arrays(d).replace(y=w)).y,
    "loo": lambda d, w: held_out(from_formula(d), w),
    "fitted offset": lambda d, w: fitted(from_formula, d).predict(offset=w, seed=1),
    "new weights": lambda d, w: fitted(from_formula, d).predict(d, weights=w, seed=1),
    "new se": lambda d, w: fitted(from_arrays, d).predict({"b": d[["x"]]}, se=w, seed=1),
    "new y": lambda d, w: fitted(from_formula, d).log_predictive(d, y=w / 3),
    "y in a mapping": lambda d, w: fitted(from_arrays, d).log_predictive({"b": d[["x"]], "y": w / 3}),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_input_follows_the_rule(use):
    data = trial(INDEXES["text"])
    right = use(data, data["w"].to_numpy())
    further = pd.concat([pd.Series({"other": 9.0}), data["w"].iloc[SHUFFLE]])
    assert_array_equal(use(data, further), right)
    assert_array_equal(use(data, data["w"].reset_index(drop=True)), right)
    with pytest.raises(ms.InputError, match="cannot match 'r0'"):
        use(data, data["w"].rename({"r0": "other"}))
    numbered = trial()
    for rows, given in [(numbered, numbered.iloc[SHUFFLE]), (numbered.iloc[SHUFFLE], numbered)]:
        with pytest.raises(ms.InputError, match=r"another order, but they may be mere row numbers.*\.to_numpy"):
            use(rows, given["w"])


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_labels_of_any_kind_match_before_and_after_saving(index, tmp_path):
    data = trial(index)
    fit = fitted(from_formula, data)
    fit.save(tmp_path / "fit.nc")
    for model in (fit.model, ms.load(tmp_path / "fit.nc").model):
        assert_array_equal(inputs(model.replace(y=data["w"].iloc[SHUFFLE])).y, data["w"])
        assert_array_equal(inputs(model.replace(y=data["w"].reset_index(drop=True))).y, data["w"])


@pytest.mark.parametrize(
    ("rows", "labels", "order"),
    [
        ([7, 7, 5], [7, 7, 5], [0, 1, 2]),
        ([7, 7, 5], [5, 7], [1, 1, 0]),
        ([0, 1, 2], [9, 4, 1], [0, 1, 2]),  # a filtered table whose index was reset
        ([4, 1], [0, 1, 2, 3, 4], [4, 1]),
        (["1", "2", "3"], [0, 1, 2], [0, 1, 2]),  # R numbers a file's rows from 1
        (["30", "10"], [10, 30], [1, 0]),
        (["2", "3", "ann"], [1, 2, 3], [0, 1, 2]),  # ids beside the row numbers of a filtered table
        ([7, 7, 5], [5, 7, 7], "repeats the labels '7'"),
        ([2, 2, 0], [0, 1, 2], "mere row numbers"),  # a bootstrap sample
        (["0", "1", "2"], [2, 0, 1], "mere row numbers"),
        ([0, 1], [0, 1, 2], "3 labels for 2 rows that are merely numbered"),
        ([0, 1, 2], [0, 1], "cannot match '2' of the 3 rows"),
    ],
)
def test_the_rule(rows, labels, order):
    index = RowIndex(pd.Index(rows))
    if isinstance(order, str):
        with pytest.raises(ms.InputError, match=order):
            index.order(pd.Index(labels), "w")
    else:
        assert index.order(pd.Index(labels), "w").tolist() == order


@pytest.mark.parametrize("index", [None, INDEXES["text"], pd.Index(np.arange(N) // 2)], ids=["none", "text", "repeats"])
@pytest.mark.parametrize("gap", [3, N - 1])
def test_an_input_may_still_have_the_dropped_rows(index, gap):
    data, kept = trial(index), np.arange(N) != gap
    data["x"] = data["x"].where(kept)
    with pytest.warns(ms.DataWarning, match="Dropped 1"):
        model = from_formula(data, error_covariance=covariance(data["w"]))
    assert_allclose(inputs(model).noise.se ** 2, data["w"][kept])
    for given in (data["w"], data["w"][kept]):
        assert_array_equal(inputs(model.replace(y=given)).y, data["w"][kept])
        assert_array_equal(held_out(model, given), data["w"][kept])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_leaving_out_a_reordered_series_is_leaving_out_its_column():
    data = trial(INDEXES["text"])
    fit = ms.Model.from_formula("y ~ x + (1 | g)", data.iloc[SHUFFLE]).integrate(draws=400, seed=1)
    assert_array_equal(fit.loo(group=data["g"]).pareto_k, fit.loo(group="g").pareto_k)


def test_dask_and_xarray_inputs_have_labels_too():
    data = trial(INDEXES["numbers"])
    shuffled = data["w"].iloc[SHUFFLE]
    for given in (dd.from_pandas(shuffled, 2, sort=False), xr.DataArray(shuffled, dims="row")):
        assert_array_equal(inputs(from_formula(data, weights=given)).noise.weights, data["w"])


def test_rows_from_plain_arrays_have_no_labels_to_contradict():
    data = trial().iloc[SHUFFLE]
    model = ms.Model(data["y"].to_numpy(), [ms.Fixed("b", data["x"].to_numpy())], weights=data["w"])
    assert_array_equal(held_out(model, data["w"]), inputs(model).noise.weights)


def test_a_doubtful_new_outcome_or_column_goes_by_label_with_a_warning():
    data = trial()
    with pytest.warns(ms.DataWarning, match="matched by label"):
        model = from_formula(data.iloc[SHUFFLE]).replace(y=data["w"])
    assert_array_equal(inputs(model).y, data["w"].iloc[SHUFFLE])
    with pytest.warns(ms.DataWarning, match="Column 'x' .* matched by label"):
        model = from_formula({"y": data["y"], "x": data["x"].iloc[SHUFFLE]})
    assert_array_equal(inputs(model).terms[0].X.values[:, 1], data["x"])


IN_PLACE = {
    "terms": lambda d, s: ms.Model(d["y"].to_numpy(), [ms.Fixed("b", d["x"]), ms.Grouped("g", s["g"])]),
    "slopes alone": lambda d, s: ms.Model(d["y"], [ms.Grouped("g", d["g"].to_numpy(), s["x"])]),
    "residuals": lambda d, s: from_arrays(d, residuals=ms.Sigma(s["x"])),
    "Grouped": lambda d, s: ms.Grouped("g", d["g"], s["x"]),
    "Smooth": lambda d, s: ms.Smooth("s", d["x"], by=s["g"] % 2),
    "AR1": lambda d, s: ms.AR1(d["t"], s["g"]),
    "Unstructured": lambda d, s: ms.Unstructured(d["t"], s["g"]),
    "new rows": lambda d, s: (ms.Model(d["y"], [ms.Grouped("g", d["g"], d["x"])]).integrate(draws=0)).predict(
        {"g": (d["g"], s[["x"]])}, noise=False
    ),
}


@pytest.mark.parametrize("build", IN_PLACE.values(), ids=IN_PLACE)
@pytest.mark.parametrize("index", [None, INDEXES["text"]], ids=["numbered", "labelled"])
def test_what_cannot_be_reordered_gets_a_warning(build, index):
    data = trial(index)
    build(data, data)
    with pytest.warns(ms.DataWarning, match="in another order. They are matched by position"):
        build(data, data.iloc[SHUFFLE])
