"""Variance shares, against the dense twin's prior covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from common import table
from results.arbitrary import with_any_draws
from twin import KINDS, random_twin

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")


def dense_shares(twin, draw):
    expected, fitted = {}, {}
    *_, covariance, _, places = twin.prior(draw)
    for term, piece in zip(twin.terms, twin.pieces, strict=True):
        X, b, K = piece.X, draw[piece.name].ravel(), covariance[places[piece.name], places[piece.name]]
        if isinstance(term, ms.Fixed):
            expected[piece.name], fitted[piece.name] = 0, X @ b
        elif isinstance(term, ms.Grouped):
            if term.covariance is not None:  # each effect less its mean over the rows' levels
                levels, width = len(term.groups.levels), term.X.shape[1]
                less_mean = np.eye(levels) - np.eye(levels)[term.groups.codes].mean(axis=0)
                X = X @ np.kron(less_mean, np.eye(width))
            expected[piece.name] = np.diag(X @ K @ X.T).mean()
        else:
            X, K = X - X.mean(axis=0), piece.K * draw.get(f"sd_{piece.name}", piece.scales[0]) ** 2
            mean = np.full(len(b), draw.get(f"mu_{piece.name}", piece.mean))
            mean = mean if piece.flat is None else piece.flat @ piece.flat.T @ b
            expected[piece.name], fitted[piece.name] = np.diag(X @ K @ X.T).mean(), X @ mean
    expected["sigma"] = np.mean((draw.get("sigma", twin.sigma) * twin.noise) ** 2)

    def variance(names):
        return sum(expected[name] for name in names) + np.var(sum(fitted.get(name, 0) for name in names))

    parts = {name: variance([name]) for name in expected} | {"both": variance(["t0", "t1"])}
    return pd.Series(parts) / variance(expected)


@pytest.mark.parametrize(("noise", "fixed"), [("plain", "flat"), ("weights", "normal"), ("se", "none")])
@pytest.mark.parametrize("kind", KINDS)
def test_shares_match_the_twin(kind, noise, fixed):
    twin = random_twin(KINDS.index(kind), [kind, "intercepts"], noise=noise, fixed=fixed)
    fit = with_any_draws(twin)
    right = pd.DataFrame([dense_shares(twin, {k: v[0, i] for k, v in fit._result.draws.items()}) for i in range(12)])
    right = pd.DataFrame(
        {"mean": right.mean(), "sd": right.std(), "lower": right.quantile(0.25), "upper": right.quantile(0.75)}
    )
    pd.testing.assert_frame_equal(fit.variance_shares(0.5, sums={"both": "t*"}), right, check_names=False, atol=1e-10)


@pytest.mark.parametrize("kept", [np.arange(60), np.arange(20), np.arange(30).repeat(np.arange(30) % 3 + 1)])
def test_a_kinship_has_the_heritability_of_its_markers_however_it_is_centred(kept):
    """The rows are the whole panel, one family of it, and individuals with repeated records."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, (3, 80)).repeat(20, axis=0)).astype(float)
    y, intercept = rng.normal(size=len(kept)), ms.Fixed("b", np.ones(len(kept)))

    def heritability(term):
        return ms.Model(y, [intercept, term], sigma=1).integrate(draws=4).variance_shares(exclude="b")["mean"]["g"]

    genetic = 0.2**2 * counts[kept].var(axis=0).sum()
    for W in (counts, counts - counts.mean(axis=0)):
        term = ms.Grouped("g", kept, scale=0.2, covariance=pd.DataFrame(W @ W.T))
        assert heritability(term) == pytest.approx(genetic / (genetic + 1))
    assert heritability(ms.Pooled("g", counts[kept], scale=0.2)) == pytest.approx(genetic / (genetic + 1))


@pytest.mark.parametrize("terms", ["s(x) + s(z)", "x + s(z)", "x + s(x) + s(z)", "f + s(x, by=f) + s(z)", "arrays"])
def test_correlated_terms_have_the_variance_of_their_sum(terms):
    rows = table().eval("z = 0.95 * x + 0.31 * z").eval("y = y - x + 6 * (x - z)")
    if terms == "arrays":
        model = ms.Model(rows.y, [ms.Fixed("b", rows[["x"]].assign(one=1)), ms.Fixed("c", rows.z)])
    else:
        model = ms.Model.from_formula(f"y ~ {terms}", rows)
    fit = model.integrate(draws=40, seed=1)
    explained = fit.predict(noise=False).var("row")
    shares = fit.variance_shares(sums={"R2": "[bc]" if terms == "arrays" else ["b", "s_*"]})["mean"]
    assert shares["R2"] == pytest.approx(
        np.mean(explained.values / (explained.values + fit._result.draws["sigma"] ** 2))
    )
    assert shares["R2"] + shares["sigma"] == pytest.approx(1)


def test_only_the_scales_of_blocks_are_needed():
    fit = with_any_draws(random_twin(1, ["wide", "correlated"], noise="plain", fixed="flat"))
    draws = {name: values for name, values in fit._result.draws.items() if name not in ("t0", "t1")}
    without = ms.Fit(fit.model, replace(fit._result, draws=draws))
    pd.testing.assert_frame_equal(without.variance_shares(), fit.variance_shares())


@pytest.fixture(scope="module")
def fit():
    return ms.Model.from_formula("y ~ 0 + f + x + (1 | g)", table()).integrate(draws=200, seed=1)


def test_the_adjusted_icc_and_r2_are_the_usual_ones(fit):
    draws, frame = fit._result.draws, table()
    group, noise = draws["sd_g"] ** 2, draws["sigma"] ** 2
    fixed = np.var(draws["b"] @ np.column_stack([pd.get_dummies(frame.f), frame.x]).T, axis=2)
    assert fit.variance_shares(exclude="b").loc["g", "mean"] == pytest.approx(np.mean(group / (group + noise)))
    assert fit.variance_shares().loc["b", "mean"] == pytest.approx(np.mean(fixed / (fixed + group + noise)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prob": 95}, "between 0 and 1"),
        ({"sums": ["g"]}, "must map"),
        ({"sums": {"all": ["g", "sigm"]}}, "Did you mean 'sigma'"),
        ({"sums": {"g": "b"}}, "no term has"),
        ({"exclude": "*"}, "no variance"),
    ],
)
def test_bad_arguments_are_refused(fit, options, message):
    with pytest.raises(ms.InputError, match=message):
        fit.variance_shares(**options)
