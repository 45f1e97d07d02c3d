"""Terms and structures where they meet the reports, the readers and the fits of many outcomes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from chance import assert_near
from numpy.testing import assert_allclose

import marginalstan as ms
from marginalstan.outcomes.subset import on_rows

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    g, visit = np.divmod(np.arange(48), 2)
    columns = {"g": g, "visit": visit, "arm": g // 12, "x": rng.uniform(0, 5, 48), "t": rng.integers(0, 9, 48)}
    members = {"a": rng.choice(list("pqrs"), 48), "c": rng.choice(list("pqrs"), 48)}
    return pd.DataFrame(columns | members).assign(y=lambda d: np.sin(d["x"]) + rng.normal(size=48))


def test_an_outcome_with_gaps_keeps_each_arms_covariance(frame):
    formula = "y ~ 1 + us(visit | g, by=arm)"
    gappy = frame[["y"]].drop([0, 1, 5, 30]).reindex(frame.index)
    table = ms.Model.from_formula(formula, frame).fit_each(gappy, seed=1).loc["y"]
    alone = ms.Model.from_formula(formula, frame.drop([0, 1, 5, 30])).fit().summary().loc[table.index]
    assert_near(table["mean"], alone["mean"], alone["sd"] * np.sqrt(2 / 1000))


def test_an_outcome_that_an_arm_lacks_at_a_visit_is_refused(frame):
    gappy = frame[["y"]].mask((frame["arm"] == 1) & (frame["visit"] == 1), axis=0)
    with pytest.warns(UserWarning, match="problem"):
        table = ms.Model.from_formula("y ~ 1 + us(visit | g, by=arm)", frame).fit_each(gappy)
    assert table["mean"].isna().all()
    assert table["problem"].str.contains("No group whose").all()


def test_a_smooth_on_some_rows_keeps_their_levels(frame):
    inputs = ms.Model.from_formula("y ~ a + s(x, k=4, by=a)", frame)._posterior.inputs
    by = on_rows(inputs, np.arange(10, 40)).terms[1].by
    assert by.levels[by.codes].tolist() == frame["a"][10:40].tolist()


@pytest.mark.parametrize(("term", "name"), [("s(x)", "s_x"), ("(s(x, k=4) | a)", "s_x_a"), ("gp(x, k=12)", "gp_x")])
def test_basis_functions_are_not_ranked(frame, term, name):
    fit = ms.Model.from_formula(f"y ~ {term}", frame).fit(draws=40)
    for report in (fit.groups, fit.plot_groups):
        with pytest.raises(ms.InputError, match="basis functions"):
            report(name)


def test_a_walk_ranks_its_times_and_not_its_steps(frame):
    table = ms.Model.from_formula("y ~ rw(t, order=2)", frame).fit(draws=40).groups("rw_t")
    assert len(table) == frame["t"].nunique()
    assert table["rank"].mean() == pytest.approx((len(table) + 1) / 2)


def test_means_need_all_the_members(frame):
    fit = ms.Model.from_formula("y ~ (1 | mm(a, c))", frame).fit(draws=40)
    with pytest.raises(ms.InputError, match="Name 'c' too"):
        fit.means("a")
    effects = fit.mean("mm_a_c").to_numpy()
    assert_allclose(fit.means("a", at={"c": "p"})["mean"], float(fit.mean("b")[0]) + (effects + effects[0]) / 2)


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_counts_dates_in_days(frame, order, tmp_path):
    def dated(days):
        return pd.Timestamp("1970-01-01") + pd.to_timedelta(days, unit="D")

    frame["t"] += 20_000
    formula = f"y ~ rw(t, order={order})"
    numbered = ms.Model.from_formula(formula, frame).fit(draws=40, seed=1)
    with_dates = frame.assign(t=dated(frame["t"]))
    with_dates.to_csv(tmp_path / "dates.csv", index=False, float_format="%.17g")
    ms.Model.from_formula(formula, tmp_path / "dates.csv").fit(draws=40, seed=1).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    days = [20_003, 20_012]
    assert_allclose(
        fit.predict(pd.DataFrame({"t": dated(days)}), seed=1), numbered.predict(pd.DataFrame({"t": days}), seed=1)
    )
    assert_allclose(fit.means("t", at={"t": dated(days)})["mean"], numbered.means("t", at={"t": days})["mean"])
    assert_allclose(fit.means("t", over=with_dates)["mean"], numbered.means("t", over=frame)["mean"])
    assert_allclose(ms.RandomWalk("walk", with_dates["t"], order).times, np.unique(frame["t"]))


@pytest.mark.parametrize(
    "text",
    [
        "id,sire,dam\n1,0,0\n2,0,0\n3,1,2\n4,1,2\nExported on 3 May,,\nTotal,,\n",
        "1 0 0\n2 0 0\n3 1 2\n4 1 2\nEnd of file\n",
        "id,sire,dam\nA,0,0\nB,0,0\nC,A,B\nD,,\nFour animals,,\n",
    ],
)
def test_a_pedigrees_footer_is_left_out(text, tmp_path):
    (tmp_path / "family.txt").write_text(text)
    with pytest.warns(ms.DataWarning, match="seems to hold notes"):
        assert len(ms.genetics.pedigree(tmp_path / "family.txt").levels) == 4


def test_a_basis_in_x_holds_a_smooths_line_without_a_warning(frame):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ms.Model.from_formula("y ~ bs(x, df=4) + s(x)", frame)
    assert "line" not in model._posterior.inputs.terms[1].X.labels


def test_known_errors_that_are_tiny_beside_the_outcome(frame):
    """The log density is near -1e19, so that subtracting the grid's cut from it changes nothing."""
    frame = frame.assign(y=1e9 * frame["y"], se=1.0)
    fit = ms.Model.from_formula("y ~ x", frame, se="se").integrate(draws=0)
    X = np.column_stack([np.ones(len(frame)), frame["x"]])
    assert_allclose(fit.mean("b"), np.linalg.lstsq(X, frame["y"])[0], rtol=1e-9)
    assert_allclose(fit.sd("b"), np.sqrt(np.diag(np.linalg.inv(X.T @ X))), rtol=1e-6)


@pytest.mark.parametrize("method", ["quadrature", "importance"])
@pytest.mark.parametrize("size", [1e8, 1e12])
def test_a_scale_that_rounding_hides_is_refused(frame, method, size):
    model = ms.Model.from_formula("y ~ x + (1 | a)", frame.assign(y=size * frame["y"], se=1.0), se="se")
    with pytest.raises(ms.InputError, match="same units"):
        model.fit(method=method)
