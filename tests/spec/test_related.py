"""Processes, grids, walks, pedigrees, maps and precisions, through the whole package, against the dense twin."""

import numpy as np
import pandas as pd
import pytest
import related
from chance import assert_standard_normal
from density_checks import assert_has_the_twins_prior, likelihood_errors
from related import CELLS, LEVEL, PLOT, SITES, TIMES, N, Y, Z, brief_fit, conditional, draw_of, twin_of
from scipy import linalg, sparse, stats
from stan_checks import assert_has_numpys_density
from twin import assert_conditionally_normal

import marginalstan as ms
from marginalstan.results.loo import leave_one_out
from marginalstan.results.shares import variances
from marginalstan.spec.parameters import Positive

pytestmark = pytest.mark.filterwarnings(
    "error:.*no compiled path", "ignore::marginalstan.AccuracyWarning", "ignore::marginalstan.DataWarning"
)
CASES = ["gp 1.5", "waves", "grid", "rw 1", "rw 2", "pedigree traits", "map"]
FRAME = pd.DataFrame(
    {"y": Y, "z": Z, "u": SITES[LEVEL, 0], "v": SITES[LEVEL, 1], "time": TIMES[LEVEL], "g": LEVEL}
    | dict(zip(["trial", "row", "col"], CELLS[PLOT].T, strict=True))
).set_axis([f"r{i}" for i in range(N)])


@pytest.mark.parametrize("case", [*CASES, "gp 0.5", "gp 2.5", "pedigree", "tree", "map slopes", "precision slopes"])
def test_every_solver_has_the_twins_density(case):
    twin = twin_of(case)
    model = twin.model()
    assert_has_the_twins_prior(twin, model)
    np.testing.assert_allclose(likelihood_errors(twin, model), 0, atol=1e-7)


@pytest.mark.parametrize("case", [*CASES, "gp 0.5", "gp 2.5"])
def test_both_stan_programs_have_that_density(case):
    for marginalize in (True, False):
        assert_has_numpys_density(twin_of(case).model(), marginalize)


@pytest.mark.parametrize("case", CASES)
def test_effects_cross_validation_and_shares_after_loading(case, tmp_path):
    twin = twin_of(case)
    fit = brief_fit(case)
    assert_conditionally_normal(twin, fit, count=20)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    np.testing.assert_array_equal(loaded.predict(seed=1), fit.predict(seed=1))
    last = draw_of(fit, -1)
    np.testing.assert_allclose(leave_one_out(loaded._result)[0][0, -1], twin.held_out(last), atol=1e-6)
    if len(twin.pieces[1].scales) == 1:
        X, _, covariance, _, _ = twin.prior(last)
        centred = X - X.mean(axis=0)
        share = variances(loaded._result).expected["t"][-1]
        assert share == pytest.approx(np.trace(centred @ covariance @ centred.T) / N, rel=1e-4)


def new_levels(case):
    """New input whose first row is at a fitted level, that level's position, and K for the fitted and the others."""
    if case == "gp 1.5":
        new = np.array([SITES[2], [3, 1], [3.1, 1], [9, 9]])
        every = np.vstack([SITES, new[1:]])
        return new, 2, lambda draw: related.matern(every, every, draw["length_t"], 1.5)
    if case == "grid":
        new = np.array([CELLS[7], [0, 3, 2], [0, 3, 7], [0, -1, 1], [1, 3, 4], [1, 3, 5], [2, 1, 1], [2, 1, 2]])
        given = (np.array(["a", "b", "A"])[new[:, 0]], new[:, 1:])
        return given, 7, lambda draw: related.field(np.vstack([CELLS, new[1:]]), draw["rho_t"])
    new = np.array([1, 1.5, 2.2, 5, 8, 11, -1, -0.5])
    every = np.append(TIMES, new[1:])
    # A walk from far back has almost a flat prior on where it starts, so a distant start stands for no start.
    if case == "rw 1":
        return new, 2, lambda _: related.walk(every, 1, start=-1e7)
    order = [*range(8), *range(15, 23), *range(8, 15)]
    line = np.column_stack([np.append(np.ones(15), np.zeros(8)), np.append(every, np.ones(8))])
    K = related.walk_with_slopes(every, TIMES, start=-2) + 1e6 * line @ line.T
    return new, 2, lambda _: K[np.ix_(order, order)]


@pytest.mark.parametrize("case", ["gp 1.5", "grid", "rw 1", "rw 2"])
def test_new_levels_are_conditioned_on_the_fitted_effects(case, tmp_path):
    brief_fit(case).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    new, known, covariance = new_levels(case)
    count = len(new[1] if case == "grid" else new)
    given = {"b": np.ones(count), "t": new}
    y = np.linspace(-0.5, 0.5, count)
    whitened = []
    densities = []
    for i, values in enumerate(fit.predict(given, noise=False, seed=1).values[0]):
        draw = draw_of(fit, i)
        weights, left = conditional(covariance(draw), len(draw["t"]))
        left = draw["sd_t"] ** 2 * left
        mean = draw["b"] + np.append(draw["t"][known], weights @ draw["t"])
        assert values[0] == pytest.approx(mean[0])
        whitened.append(linalg.solve_triangular(np.linalg.cholesky(left), (values - mean)[1:], lower=True))
        densities.append(stats.norm.pdf(y, mean, np.sqrt(draw["sigma"] ** 2 + np.append(0, np.diag(left)))))
    assert_standard_normal(whitened)
    np.testing.assert_allclose(fit.log_predictive(given, y=y), np.log(np.mean(densities, axis=0)), atol=1e-4)


@pytest.mark.parametrize("case", ["gp 1.5", "grid", "rw 1", "rw 2"])
def test_the_joint_covariance_of_new_levels_is_exact(case):
    term = twin_of(case).terms[1]
    new, _, covariance = new_levels(case)
    value = {"length": np.array([1.3]), "rho": np.array([-0.6, 0.8])}
    given = term.new_input(new)
    levels = given.groups.codes[1:]
    root = sparse.csr_array(term.unseen(given, np.sort(levels), value).root()).toarray()[np.argsort(np.argsort(levels))]
    K = covariance({f"{name}_t": own for name, own in value.items()})
    np.testing.assert_allclose(root @ root.T, conditional(K, len(term.groups.levels))[1], atol=1e-5)


def test_a_kernel_of_several_chunks_is_the_matern_correlation():
    sites = np.linspace(0, 5, 300)[:, None]
    K = ms.GaussianProcess("t", sites).kernel({"length": np.array([[0.4], [2.0]])})
    np.testing.assert_allclose(K, [related.matern(sites, sites, length, 1.5) for length in (0.4, 2)], atol=1e-9)


def test_interpolating_in_the_length_changes_no_prediction(monkeypatch):
    fit = brief_fit("gp 1.5")
    given = {"b": np.ones(4), "t": new_levels("gp 1.5")[0]}
    interpolated = fit.predict(given, noise=False, seed=1)
    monkeypatch.setattr(ms.GaussianProcess, "is_smooth_in_length", False)
    gap = np.abs(interpolated - fit.predict(given, noise=False, seed=1)).max()
    assert 0 < gap < 1e-4


@pytest.mark.parametrize(("dimensions", "nu", "k"), [(1, 0.5, 2000), (1, 1.5, 100), (2, 2.5, 50), (3, 2.5, 17)])
def test_many_waves_have_the_matern_covariance(dimensions, nu, k):
    sites = np.random.default_rng(0).uniform(0, 1, (6, dimensions))
    term = ms.ApproximateProcess("t", sites, k, nu, c=3.5)
    root = term.X.values * term.root({"length": np.array([[0.5]])})[0]
    np.testing.assert_allclose(root @ root.T, related.matern(sites, sites, 0.5, nu), atol=0.015 * dimensions)
    np.testing.assert_allclose(term.new_input(sites[::-1]).X, term.X.values[::-1])


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_at_times_that_nearly_tie_has_the_dense_evidence(order):
    frame = FRAME.assign(time=FRAME["time"] + np.arange(N) % 3 * 1e-15 + np.arange(N) % 2 * 1e-3)
    times = np.unique(frame["time"])
    K = pd.DataFrame(related.walk(times, order, start=-1), times, times)
    priors = {"b": ms.Flat(), "sigma": 0.5}
    line = "time + " * (order - 1)
    ours = ms.Model.from_formula(f"y ~ rw(time, order={order})", frame, priors | {"sd_rw_time": 0.7})
    plain = ms.Model.from_formula(f"y ~ {line}(1 | time)", frame, priors | {"sd": 0.7}, covariances={"time": K})
    ours, plain = (model.integrate(draws=0) for model in (ours, plain))
    assert ours.log_evidence == pytest.approx(plain.log_evidence, abs=1e-5)


@pytest.mark.parametrize("term", ["gp(u, v)", "gp(u, v, k=4)", "rw(u)", "rw(u, order=2)"])
def test_default_priors_follow_the_units(term):
    evidence = []
    for unit in (1, 1000):
        frame = FRAME.assign(u=unit * FRAME["u"], v=unit * FRAME["v"])
        priors = {"sigma": 0.5}
        evidence.append(ms.Model.from_formula(f"y ~ {term}", frame, priors).integrate(draws=0).log_evidence)
    assert evidence[0] == pytest.approx(evidence[1], abs=1e-3)


def test_the_default_length_lies_between_the_spacing_and_the_diameter():
    declared = ms.GaussianProcess("t", np.arange(0, 101, 2)).declared["length"]
    assert isinstance(declared, Positive)
    assert [declared.default.cdf(2), declared.default.cdf(100)] == pytest.approx([0.025, 0.975])


def test_the_terms_combine_in_a_formula_and_enter_its_means():
    formula = "y ~ z + gp(u, nu=2.5) + rw(time / 2, order=2) + grid(row, col | trial) + (1 | g)"
    model = ms.Model.from_formula(formula, FRAME, covariances={"g": ms.neighbours(related.BORDERS)})
    fit = model.sample(chains=1, draws=100, warmup=5, seed=1, engine="embedded")
    assert fit.mean("b")["b_column"].values.tolist() == ["Intercept", "z", "I(time / 2)"]
    at = {"u": [SITES[1, 0]], "time": [TIMES[3]], "z": [0]}
    predicted = fit.predict(pd.DataFrame(at), noise=False, group_effects=False)
    assert fit.means("u", at=at)["mean"].item() == pytest.approx(predicted.mean().item())
    np.testing.assert_allclose(fit.predict(FRAME, noise=False), fit.predict(noise=False))


def test_new_sites_are_matched_by_their_columns_names():
    term = ms.GaussianProcess("t", FRAME[["u", "v"]])
    np.testing.assert_array_equal(term.new_input(FRAME[["v", "z", "u"]]).places, term.sites)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("gp(u, nu=2)", "nu must be 0.5"),
        ("gp(u, v, z, time)", "1 to 3 columns, not 4"),
        ("gp(u | g)", "takes no bar"),
        ("gp(0 * u)", "at one site"),
        ("gp(u, k=1)", "k must be a whole number"),
        ("gp(u, v, z, k=20)", "k can be 17 at most"),
        ("gp(u, k=5, c=1)", "c must be a number above 1"),
        ("gp(u, c=2)", "it needs k"),
        ("grid(row)", "2 columns, not 1"),
        ("grid(u, v)", "whole numbers .* row 'r0'"),
        ("grid(row, col)", r"two plots in one place: row 'r\d+' and row 'r\d+' are both at \(\d, \d\)"),
        ("grid(round(1000 * z), round(1000 * y0))", "not a grid"),
        ("rw(time, order=3)", "order must be 1, or 2"),
        ("rw(time | g)", "takes no bar"),
        ("rw(trial, order=2)", "at least 3 distinct times"),
        ("z:gp(u)", "a term of its own"),
        ("corExp(u)", r"gp\(x, y, nu=0.5\)"),
        ("besag(g)", r"ms.neighbours\(pairs\)"),
        ('s(g, bs="mrf")', r"ms.neighbours\(pairs\)"),
        ("vm(g)", "ms.genetics.pedigree"),
        ("corBrownian(g)", "ms.genetics.read_tree"),
        ("rw2(time)", r"rw\(time, order=2\)"),
        ('f(time, model="rw1")', r'rw\(time\) for "rw1"'),
        ("ar1(row):ar1(col)", r"grid\(row, col\)"),
        ('gp(u, cov="matern32")', "Its options are 'nu', 'k', 'c'"),
    ],
)
def test_bad_calls_are_refused(term, message):
    with pytest.raises(ms.InputError, match=message):
        ms.Model.from_formula(f"y ~ {term}", FRAME.assign(y0=Y))


def test_bad_arrays_are_refused():
    with pytest.raises(ms.InputError, match=r"5,001 distinct sites.*k=20"):
        ms.GaussianProcess("t", np.arange(5001))
    with pytest.raises(ms.InputError, match=r"row 0 \(counting from 0\) and row 2"):
        ms.Grid("t", [[1, 1], [1, 2], [1, 1]])
    with pytest.raises(ms.InputError, match="2 plots, but 3 labels"):
        ms.Grid("t", [[1, 1], [1, 2]], [1, 2, 3])
    with pytest.raises(ms.InputError, match=r"the pair \(trials, plots\)"):
        twin_of("grid").terms[1].new_input([[1, 1]])


def test_an_id_that_the_covariance_lacks_is_named_with_its_row():
    frame = FRAME.assign(g=FRAME["g"].mask(FRAME.index == "r4", 77))
    with pytest.raises(ms.InputError, match=r"lacks the level '77'.*row 'r4', of 1 in all"):
        ms.Model.from_formula("y ~ (1 | g)", frame, covariances={"g": ms.neighbours(related.BORDERS)})


@pytest.mark.parametrize(
    ("Q", "levels", "message"),
    [
        ([[1, 2], [2, 1]], ["a", "b"], "not positive definite"),
        ([[0.1, -0.1, 0], [-0.1, 0.4, -0.3], [0, -0.3, 0.3]], [1, 2, 3], "not positive definite.*neighbours"),
        ([[2, 1], [0, 2]], ["a", "b"], r"not symmetric: it has 1 at \('a', 'b'\)"),
        ([[2, np.nan], [0, 2]], ["a", "b"], r"nan at \('a', 'b'\)"),
        (np.eye(2), ["a", "a"], "repeated labels: 'a'"),
        (np.eye(2), [1, 2, 3], "2 rows, but 3 levels"),
        (np.eye(2), None, "needs a label for each row"),
        (np.ones((2, 3)), [1, 2], "must be square"),
    ],
)
def test_a_bad_precision_is_refused(Q, levels, message):
    with pytest.raises(ms.InputError, match=message):
        ms.Precision(Q, levels)


def test_doubtful_positions_get_a_word(recwarn):
    ms.GaussianProcess("t", SITES)
    ms.Grid("t", CELLS[:20, 1:])
    assert not recwarn
    with pytest.warns(ms.DataWarning, match="look like degrees"):
        ms.GaussianProcess("t", SITES / 10 + [5.7, 50.9])
    with pytest.warns(ms.DataWarning, match="look like degrees"):
        ms.Model.from_formula("y ~ gp(lon, lat, k=3)", FRAME.assign(lon=FRAME["u"], lat=FRAME["v"]))
    with pytest.warns(ms.DataWarning, match=r"columns .* steps of 5"):
        ms.Grid("t", CELLS[:20, 1:] * [1, 5])


def test_a_basis_that_does_not_suit_the_length_is_reported():
    x = np.linspace(0, 10, 60)

    def fit(k, length):
        return ms.Model(np.sin(x), [ms.ApproximateProcess("t", x, k, scale=1, length=length)], 0.4).integrate(draws=40)

    with pytest.warns(ms.AccuracyWarning, match=r"too coarse.*from 10 to at least 16"):
        assert fit(10, 1).problems
    with pytest.warns(ms.AccuracyWarning, match=r"ends too near.*c=3.0"):
        assert fit(16, 10).problems
    suited = fit(16, 1)
    assert not suited.problems
    with pytest.warns(ms.AccuracyWarning, match="too certain"):
        suited.predict({"t": [12]})
    with pytest.raises(ms.InputError, match=r"\(13\) lies 3 outside"):
        suited.predict({"t": [13]})


def test_a_basis_must_be_finer_where_the_noise_is_small():
    term = ms.ApproximateProcess("t", np.linspace(0, 10, 60), 16)
    assert not list(term.cautions({"length": 1, "sd": 1, "sigma": 0.4}))
    [caution] = term.cautions({"length": 1, "sd": 1, "sigma": 0.1})
    assert "from 16 to at least 36" in caution


def test_a_learned_length_is_judged_too():
    x = np.linspace(0, 10, 60)
    y = np.sin(1.2 * x) + np.cos(2 * x) + np.sin(40 * x) / 10
    with pytest.warns(ms.AccuracyWarning, match="too coarse"):
        ms.Model(y, [ms.ApproximateProcess("t", x, 10, length=ms.LogNormal(-0.5, 0.3))], 0.1).integrate(draws=0)


def test_an_integrated_walk_that_bends_between_its_knots_is_reported():
    time = np.append(np.arange(20), [1e5, 2e5])
    model = ms.Model(np.sin(time), [ms.RandomWalk("t", time, 2, scale=1)], 0.1)
    with pytest.warns(ms.AccuracyWarning, match="bends within 100 units"):
        model.integrate(draws=0)
