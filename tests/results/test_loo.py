"""Leave-one-out, against exact refits and the dense twin."""

from functools import cache

import arviz as az
import numpy as np
import pytest
from chance import assert_near
from common import METHODS, RADON, example, fit_by, simulate, table
from scipy import stats
from twin import KINDS, random_twin

import marginalstan as ms
from marginalstan.inference.diagnostics import mcse_mean
from marginalstan.precompute import design
from marginalstan.results import loo, row_covariance

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning", "ignore::marginalstan.DataWarning")


def refitted(build, n, rows=None):
    """log p(y_i | the other rows), as a ratio of evidences."""
    whole, rest = build(np.arange(n)), (build(np.delete(np.arange(n), i)) for i in rows or range(n))
    return whole.integrate(draws=0).log_evidence - np.array([m.integrate(draws=0, tol=1e-4).log_evidence for m in rest])


def assert_loo_matches(fit, right, rows=slice(None)):
    """Each row, and their sum. An estimate is -log mean(w), so its error is the relative error of mean(w)."""
    estimate, weights = fit.loo(), np.exp(-loo.leave_one_out(fit._result)[0][..., rows])
    ours = np.asarray(estimate["loo_i"] if az.__version__ < "1" else estimate.elpd_i)[rows]
    weights /= weights.mean(axis=(0, 1))
    error = mcse_mean(weights)
    assert error.max() < 0.1
    assert_near(ours, right, error, slack=1e-4)
    assert_near(ours.sum(), right.sum(), mcse_mean(weights.sum(axis=2)), slack=1e-4 * len(right))


@cache
def wide(sigma):
    X, y = simulate(20, 50)

    def build(rows):
        return ms.Model(y[rows], [ms.Pooled("beta", X[rows], ms.LogNormal(0, 0.25))], sigma)

    return build(np.arange(20)), refitted(build, 20)


@pytest.mark.parametrize("method", METHODS)
def test_loo_matches_exact_refits_on_wide_data(method):
    """The full program sticks in the funnel of a sigma near 0, and its estimated errors are then too small."""
    model, right = wide(ms.Gamma(25, 12) if method == "full" else ms.HalfNormal(1))
    assert_loo_matches(fit_by(model, method, draws=1000), right)


def test_loo_matches_exact_refits_on_radon():
    frame = example("radon")
    F, county, y = (
        np.column_stack([np.ones(919), frame.basement, frame.uranium]),
        frame.county.values,
        frame["log.radon"].values,
    )

    def build(rows):
        terms = [ms.Fixed("b", F[rows], ms.Normal(0, 10)), ms.Grouped("county", county[rows], scale=ms.HalfNormal(1))]
        return ms.Model(y[rows], terms, ms.HalfNormal(1))

    rows = [*range(0, 919, 50), y.argmin(), y.argmax(), np.flatnonzero(~frame.county.duplicated(keep=False))[0]]
    assert_loo_matches(build(np.arange(919)).integrate(draws=2000), refitted(build, 919, rows), rows)


def test_loo_with_one_row_a_group():
    y, se = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18]) / 3

    def build(rows):
        return ms.Model(
            y[rows],
            [ms.Fixed("b", rows**0, ms.Normal(0, 20)), ms.Grouped("g", rows, scale=ms.HalfNormal(10))],
            se=se[rows],
        )

    assert_loo_matches(build(np.arange(8)).integrate(draws=20_000), refitted(build, 8))


def test_arviz_compares_the_results():
    models = {formula: ms.Model.from_formula(formula, example("radon")) for formula in ("log.radon ~ 1", RADON)}
    results = {formula: model.integrate(draws=1000).loo() for formula, model in models.items()}
    assert list(az.compare(results).index) == [RADON, "log.radon ~ 1"]
    # To first order, p is the mean of z₁² + z₂² (kurtosis - 1) / 2, for the standardised mean and sd.
    right = 2 + stats.kurtosis(example("radon")["log.radon"]) / 2
    ours = results["log.radon ~ 1"]["p_loo" if az.__version__ < "1" else "p"]
    assert_near(ours, right, np.sqrt(2 * (1 + (right - 1) ** 2) / 1000), slack=0.05)


def test_loo_refuses_a_row_that_nothing_else_can_predict():
    frame = table().assign(only=lambda d: d.index == 5)
    with pytest.raises(ms.InputError, match="rows '5' alone"):
        ms.Model.from_formula("y ~ only", frame, {"b": ms.Flat()}).integrate().loo()


@pytest.mark.parametrize("other", ["learned_mean", "penalty", "known_mean", "kinship_slopes"])
@pytest.mark.parametrize("structure", [None, "ar1"])
def test_leave_one_out_of_a_large_model_is_given_the_smaller_blocks(other, structure, monkeypatch):
    twin = random_twin(0, ["independent", other], n=30, fixed="flat", noise="weights", residuals=structure)
    fit = twin.model().fit(draws=8)
    for module, name in [(design, "SMALL_COLUMNS"), (row_covariance, "MOST_EXACT_WORK"), (row_covariance, "MOST_ROWS")]:
        monkeypatch.setattr(module, name, 1)
    draw, piece = {name: values[2, 1] for name, values in fit._result.draws.items()}, twin.pieces[2]
    # The twin knows the block's own share, and still integrates out its learned mean.
    piece.mean, piece.K = draw["t1"].ravel() - draw.get("mu_t1", 0), 0 * piece.K
    np.testing.assert_allclose(loo.leave_one_out(fit._result)[0][2, 1], twin.held_out(draw), atol=1e-7)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_leave_one_out_of_wide_blocks_integrates_them_all(seed, kind, monkeypatch):
    twin = random_twin(seed, ["wide", kind, "wide"], n=24)
    fit = twin.model().fit(method="importance", draws=8)
    monkeypatch.setattr(design, "SMALL_COLUMNS", 1)
    assert row_covariance.work_for_rows(fit._result.posterior.regression)[1]
    draw = {name: values[2, 1] for name, values in fit._result.draws.items()}
    np.testing.assert_allclose(loo.leave_one_out(fit._result)[0][2, 1], twin.held_out(draw), atol=1e-7)


def test_a_row_whose_density_rounding_spoils_is_named():
    frame = table().assign(only=lambda d: d.index == 5)
    fit = ms.Model.from_formula("y ~ only", frame, {"b": ms.Normal(0, 1e8)}).integrate(draws=40)
    with pytest.warns(ms.AccuracyWarning, match="rows '5'.*few correct digits"):
        loo.leave_one_out(fit._result)
