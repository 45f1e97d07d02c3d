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
    parts = {}
    *_, covariance, _, places = twin.prior(draw)
    for term, piece in zip(twin.terms, twin.pieces, strict=True):
        X, b, K = piece.X, draw[piece.name].ravel(), covariance[places[piece.name], places[piece.name]]
        if isinstance(term, ms.Fixed):
            parts[piece.name] = np.var(X @ b)
        elif isinstance(term, ms.Grouped):
            parts[piece.name] = np.diag(X @ K @ X.T).mean()
        else:
            X, K = X - X.mean(axis=0), piece.K * draw.get(f"sd_{piece.name}", piece.scales[0]) ** 2
            mean = np.full(len(b), draw.get(f"mu_{piece.name}", piece.mean))
            mean = mean if piece.flat is None else piece.flat @ piece.flat.T @ b
            parts[piece.name] = np.diag(X @ K @ X.T).mean() + np.var(X @ mean)
    parts["sigma"] = np.mean((draw.get("sigma", twin.sigma) * twin.noise) ** 2)
    return pd.Series(parts) / sum(parts.values())


@pytest.mark.parametrize(("noise", "fixed"), [("plain", "flat"), ("weights", "normal"), ("se", "none")])
@pytest.mark.parametrize("kind", KINDS)
def test_shares_match_the_twin(kind, noise, fixed):
    twin = random_twin(KINDS.index(kind), [kind, "intercepts"], noise=noise, fixed=fixed)
    fit = with_any_draws(twin)
    right = pd.DataFrame([dense_shares(twin, {k: v[0, i] for k, v in fit._result.draws.items()}) for i in range(12)])
    right["both"] = right.t0 + right.t1
    right = pd.DataFrame(
        {"mean": right.mean(), "sd": right.std(), "lower": right.quantile(0.25), "upper": right.quantile(0.75)}
    )
    pd.testing.assert_frame_equal(fit.variance_shares(0.5, sums={"both": "t*"}), right, check_names=False, atol=1e-10)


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
