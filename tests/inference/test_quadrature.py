"""Quadrature against brute force on a plain grid, and against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from chance import USUAL_ERROR, assert_near
from common import (
    assert_fit_matches,
    assert_fits_agree,
    assert_same_moments,
    example,
    ridge,
    simulate,
    table,
    two_modes,
    waves,
)
from scipy import integrate, special, stats
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms
from marginalstan.inference.quadrature.integrate import integrate as refine
from marginalstan.posterior.search import find_modes
from marginalstan.spec.terms import with_priors


def brute_force(y, Z, log_tau, log_sigma, tau_prior, sigma_prior, intercept_sd=0.0):
    """The trapezoid rule on a plain grid, in the eigenvectors of the n by n matrix Z Zᵀ."""
    U, values, _ = np.linalg.svd(Z)
    values = np.pad(np.where(values > 1e-10, values, 0), (0, len(y) - len(values)))
    u, w, tau, sigma = U.T @ y, U.sum(axis=0) * intercept_sd, np.exp(log_tau), np.exp(log_sigma)
    rows = []
    for t in tau:
        v = sigma[:, None] ** 2 + (t * values) ** 2
        c = (w * u / v).sum(axis=1) / (information := 1 + (w * w / v).sum(axis=1))
        rows.append(
            np.log(2 * np.pi * v).sum(axis=1)
            + np.log(information)
            + ((u - np.outer(c, w)) ** 2 / v).sum(axis=1)
            + c * c
        )
    log_density = (
        -np.array(rows) / 2 + (tau_prior.logpdf(tau) + log_tau)[:, None] + sigma_prior.logpdf(sigma) + log_sigma
    )
    total = special.logsumexp(log_density)
    return total + np.log(np.diff(log_tau)[0] * np.diff(log_sigma)[0]), np.exp(log_density - total)


def assert_scales(fit, name, log_tau, log_sigma, evidence, weights, tolerance=1e-8):
    assert fit.log_evidence == pytest.approx(evidence, abs=tolerance)
    for variable, values, p in [
        (name, np.exp(log_tau), weights.sum(axis=1)),
        ("sigma", np.exp(log_sigma), weights.sum(axis=0)),
    ]:
        sd = np.sqrt(p @ (values - p @ values) ** 2)
        assert float(fit.mean(variable)) == pytest.approx(p @ values, abs=tolerance * sd)
        assert float(fit.sd(variable)) == pytest.approx(sd, rel=tolerance)


@pytest.mark.parametrize(("n", "k"), [(60, 5), (30, 30), (12, 10), (20, 50), (40, 90)])
def test_the_papers_model_at_every_shape(n, k):
    X, y = simulate(n, k)
    log_tau, log_sigma = np.arange(-2.2, 2.2, 0.06), np.arange(-30, 2.5, 0.05)
    evidence, weights = brute_force(y, X, log_tau, log_sigma, stats.lognorm(0.25), stats.halfnorm())
    fit = ridge(X, y).integrate(seed=1)
    assert_scales(fit, "sd_beta", log_tau, log_sigma, evidence, weights)
    assert fit.error < 1e-8

    U, values, Vt = np.linalg.svd(X)
    values, u = np.pad(values, (0, k - len(values))), np.pad((U.T @ y)[:k], (0, max(k - n, 0)))
    tau, sigma = (np.exp(2 * axis)[weights > 1e-16, None] for axis in np.meshgrid(log_tau, log_sigma, indexing="ij"))
    w, v = weights[weights > 1e-16], sigma + tau * values**2
    means = tau * values * u / v
    away = means - w @ means
    np.testing.assert_allclose(fit.mean("beta"), Vt.T @ (w @ means), atol=1e-9)
    np.testing.assert_allclose(
        fit.cov("beta"), Vt.T @ (np.diag(w @ (tau * sigma / v)) + away.T * w @ away) @ Vt, atol=1e-9
    )
    assert_fit_matches(fit, fit)


@pytest.mark.parametrize(("prior", "distribution"), [*SCALE_PRIORS, (ms.Flat(), None)], ids=lambda p: type(p).__name__)
def test_every_scale_prior_against_adaptive_quadrature(prior, distribution):
    y, se = np.array([2.8, 0.8, -1.3, 0.7, -0.1, 0.1, 1.8, -2.2]), np.linspace(0.5, 1.2, 8)

    def moment(power):
        def integrand(s):
            return s**power * np.exp(
                stats.norm.logpdf(y, 0, np.hypot(s, se)).sum() + (distribution.logpdf(s) if distribution else 0)
            )

        edges = [0, 0.1, 1, 4, 30, np.inf]
        return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pairwise(edges))

    fit = ms.Model(y, [ms.Pooled("t", np.eye(8), scale=prior)], se=se).integrate(draws=0)
    total, first, second = map(moment, range(3))
    assert float(fit.mean("sd_t")) == pytest.approx(first / total, rel=1e-8)
    assert float(fit.sd("sd_t")) == pytest.approx(np.sqrt(second / total - (first / total) ** 2), rel=1e-8)
    assert fit.log_evidence == (None if distribution is None else pytest.approx(np.log(total), abs=1e-8))


@pytest.mark.filterwarnings("ignore:.*fights the data")
def test_a_second_mode_is_found_and_weighed():
    y, g, model = two_modes()
    log_tau, log_sigma = np.arange(-5, 4, 0.03), np.arange(-2, 6, 0.03)
    evidence, weights = brute_force(
        y, np.eye(3)[g], log_tau, log_sigma, stats.lognorm(0.318, scale=np.exp(-2)), stats.lognorm(1), 1
    )
    assert 0.02 < weights[:, log_sigma < 1.5].sum() < 0.98
    fit = model.integrate(seed=1)
    assert_scales(fit, "sd_g", log_tau, log_sigma, evidence, weights)
    assert_fit_matches(fit, fit)


@pytest.mark.filterwarnings("ignore:.*fights the data")
def test_sampling_warns_of_a_second_mode():
    with pytest.warns(ms.SamplingWarning):
        fit = two_modes()[2].sample(engine="embedded", seed=1, draws=100, warmup=100)
    assert "more than one mode" in fit.problems[0]


@pytest.mark.parametrize(
    "kinds", [["intercepts", "slope"], ["same_factor", "parent"], ["wide", "pooled"], ["correlated"]], ids="+".join
)
def test_ratios_and_plain_scales_give_one_integral_and_the_draws_follow_it(kinds):
    model = random_twin(3, kinds, n=45, noise="plain", fixed="normal", priors=SCALE_PRIORS[2:6]).model()
    fit = model.integrate(seed=2)
    plain = refine(find_modes(model._posterior.solver, ratios=False), None)
    assert fit._result.exact_covariance.integral.grid.density.space.ratios
    assert fit.log_evidence == pytest.approx(plain.grid.log_total, abs=plain.tolerance)
    for name, (mean, sd) in plain.moments().items():
        assert (np.abs(np.ravel(fit.mean(name)) - mean) <= plain.tolerance * sd).all()
    assert_fit_matches(fit, fit)


def test_the_evidence_of_a_correlated_model_is_the_priors_average_likelihood():
    twin = random_twin(5, ["three_columns"], n=14, noise="se", fixed="none")
    twin.terms[0] = with_priors(twin.terms[0], scale=0.5)
    twin.pieces[0].scales = [0.5] * 3
    fit = twin.model().integrate(draws=0)
    rng, logs = np.random.default_rng(0), []
    while len(logs) < 3000:  # LKJ(2) by rejection: its density is the determinant, which is at most 1
        R = np.eye(3)
        R[np.triu_indices(3, 1)] = R[np.tril_indices(3, -1)] = rng.uniform(-1, 1, 3)
        if np.linalg.det(R) > rng.random():
            logs.append(twin.log_likelihood({"cor_t0": R}))
    ratios = np.exp(np.array(logs) - fit.log_evidence)
    assert_near(ratios.mean(), 1, stats.sem(ratios))
    assert stats.sem(ratios) < 0.025


def test_known_scales_give_the_conjugate_answer():
    X, y = simulate(15, 4)
    fit = ms.Model(y, [ms.Pooled("beta", X, scale=2)], sigma=0.5).integrate(seed=1)
    covariance = np.linalg.inv(X.T @ X / 0.25 + np.eye(4) / 4)
    np.testing.assert_allclose(fit.cov("beta"), covariance, atol=1e-14)
    np.testing.assert_allclose(fit.mean("beta"), covariance @ X.T @ y / 0.25, atol=1e-13)
    assert fit.log_evidence == pytest.approx(stats.multivariate_normal(cov=4 * X @ X.T + np.eye(15) / 4).logpdf(y))
    assert list(fit.idata.posterior.data_vars) == ["beta"]


def test_flat_priors_give_the_classical_answer():
    X, y = simulate(40, 3)
    fit = ms.Model(y, [ms.Fixed("b", X, ms.Flat())], sigma=ms.Flat()).integrate(draws=0)
    estimate, (rss,), *_ = np.linalg.lstsq(X, y)
    np.testing.assert_allclose(fit.mean("b"), estimate, atol=1e-13)
    np.testing.assert_allclose(fit.cov("b"), np.linalg.inv(X.T @ X) * rss / (40 - 3 - 3), rtol=1e-9)
    assert fit.log_evidence is None


def test_draws_are_continuous_and_have_the_exact_distribution():
    """Jitter within a cell would widen them by a few percent, which this many draws show."""
    X, y = simulate(40, 3)
    fit = ms.Model(y, [ms.Pooled("beta", X, scale=ms.HalfNormal(2))], sigma=ms.HalfNormal(1)).integrate(
        draws=200_000, seed=1
    )
    assert len(np.unique(fit._result.draws["sd_beta"])) == 200_000
    assert_fit_matches(fit, fit)


def test_the_reported_error_covers_the_true_one():
    model = ms.Model.from_formula("y ~ x + (1 | g) + (1 | f)", table())
    rough, fine = model.integrate(draws=0, tol=1e-2), model.integrate(draws=0, tol=1e-9)
    assert fine.error < 1e-9 < rough.error < 1e-2
    assert_same_moments(rough, fine, rough.error)


def test_a_missed_tolerance_warns():
    with pytest.warns(ms.AccuracyWarning, match="missed its tolerance of 1e-20"):
        fit = ridge(*simulate(40, 5)).integrate(draws=0, tol=1e-20)
    assert 1e-20 < fit.error < 1e-11
    assert "missed" in repr(fit)


def test_a_tail_past_the_range_of_doubles_warns():
    frame = table().assign(y=lambda d: d.z)
    with pytest.warns(ms.AccuracyWarning, match="further than the grid can go"):
        ms.Model.from_formula("y ~ (1 | g)", frame, priors={"sd_g": ms.Gamma(0.001, 0.001)}).integrate(draws=0)


def test_an_infinite_sd_is_reported_as_infinite():
    model = ms.Model.from_formula("y ~ (1 | f)", table(), priors={"sd_f": ms.Flat(), "Intercept": ms.Flat()})
    with pytest.warns(ms.AccuracyWarning, match="'sd_f' has so heavy a tail"):
        fit = model.integrate(seed=1)
    assert fit.sd("sd_f") == fit.mean("sd_f") == np.inf
    assert np.isfinite(fit._result.draws["sd_f"]).all()


def test_more_than_four_parameters_are_refused():
    model = ms.Model.from_formula("y ~ (1 + x | g) + (1 | f)", table())
    with pytest.raises(ms.InputError, match=r"has 5\. Use fit"):
        model.integrate()


def test_a_seed_repeats_the_draws():
    model = ridge(*simulate(30, 3))
    first, again, other = (model.integrate(draws=40, seed=seed)._result.draws["beta"] for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.filterwarnings("ignore:Quadrature missed")
def test_sheared_axes_give_the_same_integral_on_fewer_nodes(monkeypatch):
    frame = table().assign(x=lambda d: d.x + 3)
    model = ms.Model.from_formula("y ~ x + (1 + x | g)", frame)
    sheared = model.integrate(seed=1)
    monkeypatch.setitem(refine.__globals__, "straightening", lambda *_: ())
    monkeypatch.setitem(refine.__globals__, "PATIENT_NODES", 10**6)
    plain = model.integrate(draws=0)
    assert (
        len(sheared._result.exact_covariance.integral.grid.keys)
        < len(plain._result.exact_covariance.integral.grid.keys) / 2
    )
    assert sheared.log_evidence == pytest.approx(plain.log_evidence, abs=1e-4)
    assert_same_moments(sheared, plain, 1e-3)
    assert_fit_matches(sheared, plain)


def test_the_ridge_of_two_waves_is_integrated_to_the_tolerance():
    model = ms.Model.from_formula("y ~ x + (1 + x | g)", waves(50, 2))
    exact = model.integrate()
    assert not exact.problems
    assert_fits_agree(model.fit(method="importance"), exact)


def test_an_uncentred_slope_gets_right_draws_and_its_correlations_rough_sd_is_reported():
    model = ms.Model.from_formula("Reaction ~ Days + (1 + I(Days + 2000) | Subject)", example("sleepstudy"))
    with pytest.warns(ms.AccuracyWarning, match="missed its tolerance"):
        integrated = model.integrate()
    assert_fits_agree(model.fit(method="importance"), integrated)


def test_grids_that_do_not_converge_are_given_up_and_fit_is_named(monkeypatch):
    """This ridge converges so slowly that rounding decides whether it stalls. The floor makes sure that it does."""
    difference = refine.__globals__["_difference"]
    monkeypatch.setitem(refine.__globals__, "_difference", lambda *grids: max(difference(*grids), 0.02))
    monkeypatch.setitem(refine.__globals__, "PATIENT_NODES", 0)
    model = ms.Model.from_formula("y ~ x + (1 + x | g)", waves(300, 2))
    with pytest.warns(ms.AccuracyWarning, match=r"use fit\(\)"):
        rough = model.integrate(draws=0)
    assert_same_moments(rough, model.fit(), rough.error + USUAL_ERROR, {"sigma": "sigma"})
