"""Each outcome's rows of the table are those of its own fit."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import marginalstan as ms
from benchmarks import misfits
from marginalstan import progress
from marginalstan.outcomes import fitter, grid, run, shared

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")

N = 48
PROMISED = 0.03
FORMULA = "y ~ x + (1 | g)"


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(2, 1, (N, 6)), columns=["y", "x", "z1", "z2", "z3", "z4"])
    return frame.assign(g=np.arange(N) % 8, t=np.arange(N) // 8, h=rng.integers(5, size=N), w=rng.uniform(0.5, 2, N))


@pytest.fixture
def model(rows):
    return ms.Model.from_formula(FORMULA, rows)


@pytest.fixture
def single_fits(monkeypatch):
    """The outcomes that were fitted alone."""
    calls = []
    real = fitter.fit_alone
    monkeypatch.setattr(fitter, "fit_alone", lambda base, y, *rest: calls.append(y) or real(base, y, *rest))
    return calls


def outcomes(rows, ratios, units=1.0, means=0.0):
    rng = np.random.default_rng(1)
    effects = rng.normal(size=(8, len(ratios)))[rows["g"]] * ratios
    return (0.5 * rows[["x"]].to_numpy() + effects + rng.normal(size=effects.shape) + means) * units


def assert_agrees(own, model, within=PROMISED):
    """One outcome's rows against quadrature, whose problems they must have too."""
    fit = model.integrate(draws=0, tol=1e-4)
    exact = fit.summary().loc[own.index]
    for column in ("mean", "sd"):
        np.testing.assert_array_less(np.abs(own[column] - exact[column]), within * exact["sd"])
    assert set(own["problem"]) == {" ".join(fit.problems)}


def test_units_means_and_ratios_all_share_the_grid(rows, model, single_fits):
    Y = outcomes(rows, [0, 0.3, 3, 100, 1e4], units=[1e-20, 1, 1e-3, 1e20, 7], means=[0, 1e7, -40, 0, 1e3])
    table = model.fit_each(Y)
    assert not single_fits
    assert list(table) == ["mean", "sd", "q5", "q50", "q95", "p_positive", "problem"]
    assert list(table.loc[0].index) == ["b[Intercept]", "b[x]", "sd_g", "sigma"]
    for j, y in enumerate(Y.T):
        assert_agrees(table.loc[j], model.replace(y=y))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ 0 + x + (1 | g)", {}),
        ("y ~ 0 + (1 | g)", {}),
        ("y ~ x + offset(z1) + (1 | h) + (1 | g)", {}),
        ("y ~ x + (1 + t || g)", {}),
        ("y ~ x + s(w)", {}),
        ('y ~ x + pooled("z*") + (1 | g)', {"weights": "w"}),
        (FORMULA, {"se": "w"}),
        (FORMULA, {"priors": {"x": ms.Normal(0.3, 0.3), "sd": ms.HalfNormal(2)}}),
        (FORMULA, {"priors": {"b": ms.Normal(1, 3), "sd": ms.Gamma(2, 1), "sigma": ms.LogNormal(0, 1)}}),
        (FORMULA, {"priors": {"b": ms.Flat(), "sd": ms.Uniform(0, 100)}}),
    ],
)
def test_other_designs_and_stated_priors_share_it(rows, formula, options, single_fits):
    model = ms.Model.from_formula(formula, rows, **options)
    Y = outcomes(rows, [0.2, 1.0], units=[1, 1.5], means=[0, 2])
    table = model.fit_each(Y)
    assert not single_fits
    for j, y in enumerate(Y.T):
        assert_agrees(table.loc[j], model.replace(y=y))


@pytest.mark.parametrize("mean", [0.4, ms.Normal(0, 1)])
def test_a_blocks_mean_reaches_the_intercept(rows, mean, single_fits):
    terms = [ms.Pooled("z", rows.filter(like="z"), mean=mean), ms.Fixed("b", np.ones(N))]
    model = ms.Model(rows["y"], terms)
    Y = outcomes(rows, [0.5])
    assert_agrees(model.fit_each(Y).loc[0], model.replace(y=Y[:, 0]))
    assert not single_fits


def test_priors_that_fight_an_outcomes_units_are_named(rows):
    priors = {"x": ms.Normal(0, 1), "sd": ms.HalfNormal(1)}
    model = ms.Model.from_formula(FORMULA, rows, priors)
    Y = outcomes(rows, [1, 1, 30], units=[1e-4, 300, 1])
    table = model.fit_each(Y)
    for j, y in enumerate(Y.T):
        assert_agrees(table.loc[j], model.replace(y=y))
    assert "fights the data" in table.loc[(2, "sigma"), "problem"]


def test_a_bound_that_cuts_the_posterior_is_left_to_a_single_fit(rows, single_fits):
    model = ms.Model.from_formula(FORMULA, rows, {"sd": ms.Uniform(0, 1.5)})
    Y = outcomes(rows, [1])
    assert_agrees(model.fit_each(Y).loc[0], model.replace(y=Y[:, 0]))
    assert len(single_fits) == 1


def test_a_grid_that_is_too_coarse_or_short_is_refined(rows, model, monkeypatch):
    first, *later = shared.LEVELS
    Y = outcomes(rows, [3, 300])
    few_sigmas = grid.Effort(10, np.arange(-1.0, 2))
    for poor in ({"step": 5}, {"top": 1}, {"effort": few_sigmas}, {"effort": grid.Effort(1, first.effort.offsets)}):
        monkeypatch.setattr(shared, "LEVELS", (shared.Level(**vars(first) | poor), *later))
        table = model.fit_each(Y)
        for j, y in enumerate(Y.T):
            assert_agrees(table.loc[j], model.replace(y=y), within=0.005)


def test_second_modes_are_weighed_and_named():
    problems = []
    for seed in (0, 7, 8, 16, 54, 88, 105, 127):
        _, model = misfits.misfit(seed)
        y = model._posterior.inputs.y
        own = model.fit_each(y[:, None]).loc[0]
        assert_agrees(own, model)
        problems.append(own["problem"].iloc[0])
    assert any("more than one mode" in problem for problem in problems)


def test_a_mode_beyond_the_first_lattice_is_found():
    """The slope within groups is another than that between them, and fits almost exactly."""
    rng = np.random.default_rng(2)
    between = 3e5 * rng.normal(size=24)[np.arange(N) // 2]
    within = rng.normal(size=N)
    frame = pd.DataFrame({"x": between + within, "y": between - within + 1e-7 * rng.normal(size=N)})
    model = ms.Model.from_formula(FORMULA, frame.assign(g=np.arange(N) // 2))
    assert_agrees(model.fit_each(frame[["y"]]).loc["y"], model)


def test_quantiles_and_signs_match_the_closed_form(rows):
    """With flat priors, a coefficient has a t distribution and RSS / sigma² a chi-squared one."""
    few = rows.head(14)
    model = ms.Model.from_formula("y ~ x", few, {"b": ms.Flat(), "sigma": ms.Flat()})
    table = model.fit_each(few[["z1"]], prob=0.95).loc["z1"]
    X = np.column_stack([np.ones(14), few["x"]])
    estimate, (rss,), *_ = np.linalg.lstsq(X, few["z1"])
    slope = stats.t(11, estimate[1], np.sqrt(rss / 11 * np.linalg.inv(X.T @ X)[1, 1]))
    shares = np.array([0.025, 0.5, 0.975])
    for label, exact in {"b[x]": slope.ppf(shares), "sigma": np.sqrt(rss / stats.chi2(11).isf(shares))}.items():
        found = table.loc[label, ["q2.5", "q50", "q97.5"]].to_numpy(float)
        np.testing.assert_allclose(found, exact, atol=PROMISED * table.loc[label, "sd"])
    assert table.loc["b[x]", "p_positive"] == pytest.approx(slope.sf(0), abs=1e-4)


def test_quantiles_match_independent_draws(rows, model):
    Y = outcomes(rows, [0, 2])
    table = model.fit_each(Y)
    count = 60_000
    for j, y in enumerate(Y.T):
        draws = model.replace(y=y).integrate(draws=count)._result.draws
        values = np.column_stack([draws[name].reshape(count, -1) for name in ("b", "sd_g", "sigma")])
        for column, share in {"q5": 0.05, "q50": 0.5, "q95": 0.95}.items():
            below = (values < table.loc[j, column].to_numpy()).mean(axis=0)
            # Six Monte Carlo errors, and what 0.03 sds comes to under a normal density.
            allowed = 6 * np.sqrt(share * (1 - share) / count) + PROMISED * stats.norm.pdf(stats.norm.ppf(share))
            np.testing.assert_allclose(below, share, atol=allowed)


@pytest.mark.parametrize(
    "formula", ["y ~ x + offset(z1) + (1 | g)", "y ~ x + ar1(t | g)", "y ~ x + sigma(w)", 'y ~ pooled("z*")']
)
def test_missing_values_cost_only_their_own_outcome(rows, formula):
    Y = pd.DataFrame(outcomes(rows, [1, 1, 1]))
    Y.loc[rows["g"] == 3, 0] = np.nan
    Y.loc[[5, 17], 1] = np.nan
    table = ms.Model.from_formula(formula, rows, weights="w").fit_each(Y)
    for j in Y:
        assert_agrees(table.loc[j], ms.Model.from_formula(formula, rows.assign(y=Y[j]).dropna(), weights="w"))


def test_a_column_that_missing_rows_leave_empty_is_named(rows):
    model = ms.Model.from_formula("y ~ C(h) + (1 | g)", rows)
    table = model.fit_each(rows[["z1"]].mask(rows["h"] == 2))
    assert "collinear, constant or empty" in table["problem"].iloc[0]


def test_a_stratum_with_no_rows_keeps_its_prior(rows):
    model = ms.Model.from_formula("y ~ x + sigma(C(k))", rows.assign(k=rows["g"] % 3))
    own = model.fit_each(rows[["z1"]].mask(rows["g"] % 3 == 2)).loc["z1"].iloc[-1]
    assert "priors alone" in own["problem"]
    np.testing.assert_allclose(own[["mean", "sd"]].to_numpy(float), [0, 2], atol=2 * PROMISED)


def test_an_outcome_that_fails_leaves_the_others(rows, model):
    Y = rows[["y"]].assign(flat=3.0, empty=np.nan, copy=2 * rows["x"], huge=1e60 * rows["y"], log=rows["z1"])
    Y.loc[0, "log"] = -np.inf
    with pytest.warns(ms.DataWarning, match="5 of 6 outcomes have a problem"):
        table = model.fit_each(Y)
    assert_agrees(table.loc["y"], model)
    reasons = {"flat": "constant", "empty": "every row", "copy": "exactly", "huge": "units", "log": "infinite"}
    for name, reason in reasons.items():
        assert table.loc[name].drop(columns="problem").isna().all(axis=None)
        assert table.loc[name, "problem"].str.contains(reason).all()


def test_any_other_model_gives_the_same_table_on_any_number_of_cores(rows, monkeypatch):
    model = ms.Model.from_formula("y ~ x + (1 + t | g)", rows)
    Y = outcomes(rows, [1, 2])
    monkeypatch.setattr(run, "cores", lambda: 1)
    table = model.fit_each(Y, seed=1)
    monkeypatch.setattr(run, "cores", lambda: 2)
    monkeypatch.setattr(run, "START_SECONDS", -1)
    pd.testing.assert_frame_equal(model.fit_each(Y, seed=1), table, check_exact=True)

    own = table.loc[1]
    assert [label for label in own.index if label.startswith("cor")] == ["cor_g[Intercept, t]"]
    single = model.replace(y=Y[:, 1]).fit().summary().loc[own.index]
    np.testing.assert_array_less(np.abs(own["mean"] - single["mean"]), 6 * single["sd"] * np.sqrt(2 / 1000))


def test_every_kind_of_table_gives_the_same_numbers(rows, model, tmp_path, monkeypatch):
    Y = outcomes(rows, [0, 1, 2, 3, 4])
    Y[3, 3] = np.nan
    expected = model.fit_each(Y).drop(columns="problem").to_numpy()
    monkeypatch.setattr(run, "BLOCK_OUTCOMES", 2)
    np.save(tmp_path / "Y.npy", Y)
    frame = pd.DataFrame(Y, columns=list("abcde"))
    arrays = [np.load(tmp_path / "Y.npy", mmap_mode="r"), da.from_array(Y, (20, 3)), np.ma.masked_invalid(Y)]
    frames = [frame, frame.astype("Float64"), pl.from_pandas(frame), dd.from_pandas(frame, npartitions=2)]
    for given in arrays + frames:
        table = model.fit_each(given)
        np.testing.assert_allclose(table.drop(columns="problem"), expected, rtol=1e-7)
        assert list(table.index.unique("outcome")) == list(getattr(given, "columns", range(5)))


def test_dask_fits_its_blocks_on_the_workers(rows, model, monkeypatch):
    from distributed import Client, get_worker

    workers = []
    real = fitter.Fitter.together
    Y = outcomes(rows, [0, 1, 2])
    expected = model.fit_each(Y)
    monkeypatch.setattr(fitter.Fitter, "together", lambda *given: workers.append(get_worker()) or real(*given))
    monkeypatch.setattr(run, "BLOCK_OUTCOMES", 2)
    with Client(processes=False, n_workers=1, dashboard_address=None):
        pd.testing.assert_frame_equal(model.fit_each(da.from_array(Y)), expected)
    assert len(workers) == 2


def test_an_index_is_matched_by_the_one_rule(rows):
    labelled = rows.set_axis([f"s{i}" for i in range(N)])
    labelled.loc["s4", "x"] = np.nan
    model = ms.Model.from_formula(FORMULA, labelled)
    Y = labelled[["z1"]]
    assert_agrees(model.fit_each(Y.iloc[::-1]).loc["z1"], model.replace(y=Y["z1"]))
    with pytest.raises(ms.InputError, match="Y cannot match 's0'"):
        model.fit_each(Y.iloc[1:])
    with pytest.raises(ms.InputError, match="dropped incomplete rows"):
        model.fit_each(Y.to_numpy())


@pytest.mark.parametrize(
    ("Y", "message"),
    [
        (np.ones(N), "a column for each outcome"),
        (np.ones((3, N)), r"pass Y\.T"),
        (np.ones((N, 0)), "no columns"),
        (pd.DataFrame({"id": ["a"] * N}), "hold numbers"),
        (pd.DataFrame(np.ones((N, 2)), columns=["a", "a"]), "more than one column named 'a'"),
        ("Y.csv", "a data frame or an array"),
    ],
)
def test_bad_input_is_refused(model, Y, message):
    with pytest.raises(ms.InputError, match=message):
        model.fit_each(Y)


def test_there_is_a_progress_bar(rows, model, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    model.fit_each(rows[["z1", "z2"]], progress=False)
    assert not capsys.readouterr().err
    model.fit_each(rows[["z1", "z2"]], progress=True)
    assert "Fitting outcomes: 100%" in capsys.readouterr().err
