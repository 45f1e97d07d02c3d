"""Default priors, labels, and the refusal of bad input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from chance import assert_standard_normal
from common import assert_same_moments, exact, ridge, simulate, table
from scipy import sparse
from twin import Piece, Twin

import marginalstan as ms

X, Y = simulate(20, 3)
G = np.arange(20) % 4


def changed(values, place, value):
    values = np.array(values, dtype=float)
    values[place] = value
    return values


def test_default_priors_are_the_documented_ones():
    frame = table().assign(x=lambda d: d.x + 40)
    model, sd_y = ms.Model.from_formula("y ~ x + (1 | g)", frame), frame.y.std()
    columns = pd.DataFrame({"Intercept": 1.0, "x": frame.x - frame.x.mean()})
    terms = [
        ms.Fixed("b", columns, ms.Normal([frame.y.mean(), 0], [2.5 * sd_y, 2.5 * sd_y / frame.x.std()])),
        ms.Grouped("g", frame.g, scale=ms.HalfStudentT(3, 2.5 * sd_y)),
    ]
    fit, right = model.integrate(draws=0), ms.Model(frame.y, terms, ms.Exponential(1 / sd_y)).integrate(draws=0)
    shift = np.array([[1, -frame.x.mean()], [0, 1]])
    np.testing.assert_allclose(fit.mean("b"), shift @ right.mean("b").values, rtol=1e-9)
    np.testing.assert_allclose(fit.cov("b"), shift @ right.cov("b").values @ shift.T, rtol=1e-9)
    assert fit.log_evidence == pytest.approx(right.log_evidence, abs=1e-9)
    for text in (f"HalfStudentT(3, {2.5 * sd_y:.6g})", f"Exponential({1 / sd_y:.6g})", "at the predictors' means"):
        assert text in str(model)


@pytest.mark.parametrize("k", [6, 40])
@pytest.mark.parametrize("mean", [0.4, ms.Normal(0, 1)])
def test_the_default_intercept_is_at_the_means_of_a_pooled_block_too(k, mean):
    X, y = simulate(25, k)
    X, learned = X + np.linspace(1, 5, k), isinstance(mean, ms.Normal)
    fit = ms.Model(y, [ms.Fixed("b", np.ones(25)), ms.Pooled("beta", X, 0.7, mean)], sigma=1.3).integrate(
        draws=40_000, seed=1
    )
    pieces = [
        Piece("b", np.ones((25, 1)), np.eye(1) * 6.25 * y.var(ddof=1), mean=y.mean()),
        Piece("beta", X - X.mean(axis=0), 0.49 * np.eye(k), **({"learned": (0, 1)} if learned else {"mean": 0.4})),
    ]
    right = Twin(y, pieces, 1.3, np.ones(25), 0).conditional({})
    variance = right["b"][1] + X.mean(axis=0) @ right["beta"][1] @ X.mean(axis=0)
    np.testing.assert_allclose(fit.mean("b"), right["b"][0] - X.mean(axis=0) @ right["beta"][0])
    np.testing.assert_allclose([fit.cov("b").item(), fit.sd("b").item() ** 2], variance.item())
    np.testing.assert_allclose(fit.cov("beta"), right["beta"][1], atol=1e-12)
    assert_standard_normal((fit._result.draws["b"] - fit.mean("b").item()) / variance.item() ** 0.5)


def test_defaults_follow_units_and_origins():
    frame = table().join(pd.DataFrame(simulate(90, 5)[0]).add_prefix("p"))
    moved = frame.assign(
        y=3 * frame.y + 1000, x=frame.x / 50 + 7, **{f"p{j}": 20 * frame[f"p{j}"] + 9 for j in range(5)}
    )
    before, after = (exact('y ~ x + pooled("p*") + (1 | g)', data) for data in (frame, moved))
    for name, unit in {"sigma": 3, "sd_g": 3, "g": 3, "sd_beta": 3 / 20, "beta": 3 / 20}.items():
        np.testing.assert_allclose(after.mean(name), unit * before.mean(name), rtol=1e-7)
    assert after.mean("b")[1].item() == pytest.approx(150 * before.mean("b")[1].item(), rel=1e-7)


def test_cell_means_count_as_an_intercept():
    frame = table()
    near, far = (exact("y ~ 0 + f + x", data) for data in (frame, frame.assign(y=frame.y + 1e4)))
    np.testing.assert_allclose(far.mean("b") - near.mean("b"), [1e4, 1e4, 1e4, 0], atol=1e-8)


def test_a_stated_prior_applies_to_the_coefficient_as_written():
    frame = table().assign(x=lambda d: d.x + 5)
    with pytest.warns(ms.DataWarning, match="fights"):
        fit = exact("y ~ x", frame, priors={"b": ms.Normal(0, 3), "Intercept": ms.Normal(1, 0.1), "sigma": 1})
    F = np.column_stack([np.ones(90), frame.x])
    np.testing.assert_allclose(
        fit.mean("b"), np.linalg.solve(F.T @ F + np.diag([100, 1 / 9]), F.T @ frame.y + [100, 0])
    )


def test_priors_reach_single_columns_and_correlations():
    priors = {"sd_g[x]": ms.Gamma(2, 3), "sd_g": ms.HalfNormal(7), "cor_g": ms.LKJ(4), "b[x]": ms.Flat()}
    lines = [
        line.split(maxsplit=1) for line in str(ms.Model.from_formula("y ~ x + (x | g)", table(), priors)).splitlines()
    ]
    for line in (
        ["sd_g[Intercept]", "HalfNormal(7)"],
        ["sd_g[x]", "Gamma(2, 3)"],
        ["cor_g", "LKJ(4)"],
        ["b[x]", "Flat()"],
    ):
        assert line in lines


def test_weights_act_as_rescaled_rows_and_an_offset_as_a_shift():
    weights, offset = np.linspace(0.5, 3, 20), np.linspace(-4, 4, 20)
    right = ridge(X * np.sqrt(weights)[:, None], Y * np.sqrt(weights)).integrate(draws=0)
    fit = ridge(X, Y + offset, weights=weights, offset=offset).integrate(draws=0)
    assert_same_moments(fit, right)
    assert fit.log_evidence == pytest.approx(right.log_evidence + np.log(weights).sum() / 2)


def test_formulas_take_covariances_and_penalties():
    frame, levels = table(), [f"g{j}" for j in range(10)][::-1]
    K = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(10), range(10))), levels, levels)
    frame, P = frame.join(pd.DataFrame(simulate(90, 5)[0]).add_prefix("p")), np.diff(np.eye(5), axis=0)
    fit = exact('y ~ pooled("p*") + (1 | g)', frame, covariances={"g": K}, penalties={"beta": P})
    terms = [
        ms.Fixed("b", np.ones(90)),
        ms.Pooled("beta", frame.filter(like="p"), penalty=P),
        ms.Grouped("g", frame.g, covariance=K),
    ]
    assert_same_moments(fit, ms.Model(frame.y, terms).integrate(draws=0))
    assert list(fit.mean("g").g_level) == sorted(levels)


def test_a_covariance_rounded_to_six_digits_is_accepted():
    root = simulate(4, 2)[0]
    K = pd.DataFrame(root @ root.T)
    assert np.linalg.eigvalsh(K.round(6)).min() < -1e-8
    fits = [ms.Model(Y, [ms.Grouped("g", G, covariance=matrix)]).integrate(draws=0) for matrix in (K, K.round(6))]
    assert_same_moments(*fits, tolerance=1e-3)


def test_labels_reach_arviz():
    frame = table().set_axis([f"r{i}" for i in range(90)])
    idata = ms.Model.from_formula("y ~ x + (1 + x | g)", frame).sample(engine="embedded", seed=1).idata
    assert idata.posterior["g"].dims == ("chain", "draw", "g_level", "g_column")
    assert list(idata.posterior["cor_g"].g_column2) == list(idata.posterior["b"].b_column) == ["Intercept", "x"]
    assert idata.observed_data["y"].sel(row="r7") == frame.y["r7"]
    assert {"lp", "energy", "diverging", "step_size", "tree_depth"} < set(idata.sample_stats.data_vars)


def test_a_model_is_immutable():
    values, y = X.copy(), Y.copy()
    model = ridge(values, y)
    values[:], y[:] = 0, 0
    assert (model.integrate(seed=1).predict(seed=1) == ridge(X, Y).integrate(seed=1).predict(seed=1)).all()
    with pytest.raises(AttributeError, match="immutable"):
        model.sigma = 1


def test_inputs_in_different_row_orders_warn():
    frame = table()
    with pytest.warns(ms.DataWarning, match="another order"):
        ms.Model(frame.y, [ms.Fixed("b", frame[["x"]].iloc[::-1])])


def test_html_escapes_users_text():
    model = ms.Model(Y, [ms.Fixed("<i>", pd.DataFrame(X, columns=["<script>", "b", "c"]))])
    for html in (model._repr_html_(), model.integrate(draws=8)._repr_html_()):
        assert "&lt;script&gt;" in html
        assert "<script>" not in html
        assert "<i>" not in html


def test_importing_and_fitting_leave_arviz_alone():
    code = "import sys, marginalstan as ms, marginalstan.results.arviz_layer; "
    code += "ms.Model([1, 2, 4], ms.Fixed('b', [1, 1, 1])).integrate().summary(); "
    code += "print(any(name.startswith(('arviz', 'matplotlib')) for name in sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def covariance(values, labels=range(4)):
    return lambda: ms.Grouped("g", G, covariance=pd.DataFrame(values, labels, labels))


BAD = {
    r"y is nan at row 3": lambda: ridge(X, changed(Y, 3, np.nan)),
    r"X of Pooled\('beta'\) is inf at row 4 .*column 2": lambda: ridge(changed(X, (4, 2), np.inf), Y),
    r"is nan at row 5 .*column 1": lambda: ridge(sparse.csr_array(changed(X, (5, 1), np.nan)), Y),
    r"is nan at row 1 .*column 'a'": lambda: ms.Fixed("b", pd.DataFrame({"a": pd.array([1, None], "Int64")})),
    r"is nan at row 0": lambda: ms.Fixed("b", np.ma.masked_equal([1, 2], 1)),
    r"has 19 rows, but y has 20": lambda: ridge(X[1:], Y),
    r"weights has 3 values": lambda: ridge(X, Y, weights=[1, 2, 3]),
    r"weights must be positive.* 0 at row 2": lambda: ridge(X, Y, weights=changed(G + 1, 2, 0)),
    r"weights must be positive.* -1 at row 2": lambda: ridge(X, Y, weights=changed(G + 1, 2, -1)),
    r"cannot be combined": lambda: ridge(X, Y, se=np.ones(20)),
    r"y has no rows": lambda: ridge(X[:0], Y[:0]),
    r"Change its units": lambda: ridge(X, Y * 1e200),
    r"Change their units": lambda: ridge(X * 1e200, Y),
    r"column 'f' holds": lambda: ms.Fixed("b", table()[["x", "f"]].astype({"f": "category"})),
    r"must hold real numbers": lambda: ms.Fixed("b", X * 1j),
    r"missing at row 1": lambda: ms.Grouped("g", ["a", None]),
    r"More than one term is named 'a'": lambda: ms.Model(Y, [ms.Fixed("a", X), ms.Pooled("a", X)]),
    r"HalfCauchy\(1\) .*cannot be integrated out": lambda: ms.Fixed("b", X, ms.HalfCauchy(1)),
    r"mean LogNormal.*cannot be integrated out": lambda: ms.Pooled("b", X, mean=ms.LogNormal(0, 1)),
    r"use HalfNormal": lambda: ms.Pooled("b", X, scale=ms.Normal(0, 1)),
    r"has 2 values, but Fixed\('b'\) has 3 columns": lambda: ms.Fixed("b", X, ms.Normal([0, 1], 1)),
    r"scale must be a positive": lambda: ms.HalfNormal(-1),
    r"0 <= lower < upper": lambda: ms.Uniform(2, 1),
    r"no column 'xx'.* Did you mean 'x'": lambda: ms.Model.from_formula("y ~ xx", table()),
    r"'sd_gg'. Did you mean 'sd_g'.*'sigma', .*'sd_g'": lambda: ms.Model.from_formula(
        "y ~ (1|g)", table(), {"sd_gg": 1}
    ),
    r"improper: 'b\[0\]', 'b\[3\]'": lambda: ms.Model(Y, [ms.Fixed("b", np.c_[X, 2 * X[:, 0]], ms.Flat())]),
    r"improper: .*'mu_t'": lambda: ms.Model(
        Y, [ms.Fixed("b", G**0, ms.Flat()), ms.Pooled("t", np.eye(4)[G], mean=ms.Flat())]
    ),
    r"improper: nothing bounds 'sd_g'": lambda: ms.Model(
        Y, [ms.Fixed("b", G**0, ms.Flat()), ms.Grouped("g", G % 2, scale=ms.Flat())]
    ),
    r"improper: nothing bounds 'sigma'": lambda: ms.Model(Y[:4], [ms.Fixed("b", X[:4], ms.Flat())], ms.Flat()),
    r"improper: the model fits the outcome exactly": lambda: ridge(X, X @ [1, 2, 3]),
    r"fits the outcome exactly": lambda: ms.Model(G + G // 2, [ms.Grouped("g", G), ms.Grouped("h", G // 2)]),
    r"not symmetric": covariance(np.triu(np.ones((4, 4)))),
    r"not a covariance matrix": covariance(np.eye(4) - 0.3),
    r"lacks the level '3'": covariance(np.eye(4), [0, 1, 2, 9]),
    r"repeated labels": covariance(np.eye(5), [0, 1, 2, 3, 3]),
    r"labelled by level": lambda: ms.Grouped("g", G, covariance=np.eye(4)),
    r"both a covariance and a penalty": lambda: ms.Pooled("b", X, covariance=np.eye(3), penalty=np.eye(3)),
    r"draws must be a whole number": lambda: ridge(X, Y).sample(draws=0),
    r"seed must be": lambda: ridge(X, Y).integrate(seed=-1),
    r"tol must be": lambda: ridge(X, Y).integrate(tol=0),
    r"would need about": lambda: ridge(X, Y).integrate(draws=2_000_000_000),
    r"no variable 'bta'. Did you mean 'beta'": lambda: ridge(X, Y).integrate(draws=0).mean("bta"),
    r"no draws": lambda: ridge(X, Y).integrate(draws=0).predict(),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.filterwarnings("ignore:Quadrature may take")
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ms.InputError, match=message):
        BAD[message]()
