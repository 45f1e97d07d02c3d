"""Importance sampling against quadrature, on easy and on weakly identified posteriors."""

from dataclasses import replace

import numpy as np
import pytest
from chance import assert_near
from common import SLEEP, assert_fits_agree, example, table, two_modes, waves
from scipy import stats
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.importance import reach
from marginalstan.inference.importance.mixture import Mixture
from marginalstan.inference.importance.weights import pareto_k, resampled
from marginalstan.inference.proposal import Proposal
from marginalstan.posterior.newton import Mode

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")


MODELS = {
    "two modes": lambda: two_modes()[2],
    "five groups": lambda: ms.Model.from_formula("y ~ x + (1 | g)", table(levels=5)),
    "no group variance": lambda: ms.Model.from_formula("z ~ x + (1 | g) + (1 | f)", table()),
    "one row a group": lambda: ms.Model.from_formula("y ~ (1 | g)", waves(300, 1)),
    "bounded priors": lambda: random_twin(
        0, ["pooled"], noise="plain", fixed="normal", priors=SCALE_PRIORS[6:7]
    ).model(),
    "an uncentred slope": lambda: ms.Model.from_formula(
        SLEEP, example("sleepstudy").assign(Days=lambda d: d.Days + 2000)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_draws_and_the_evidence_are_quadratures(name):
    model = MODELS[name]()
    fit, exact = model.fit(method="importance", omit=()), model.integrate(tol=1e-2)
    assert fit.problems == exact.problems or "fights" in fit.problems[0]
    assert_fits_agree(fit, exact, model._posterior.inputs.scale_names)
    assert_near(fit.log_evidence, exact.log_evidence, fit.error, slack=exact.error)


def test_the_weights_correct_a_proposal_that_is_off(monkeypatch):
    """A fitted proposal is so close to the posterior that wrong weights would hardly show."""
    model = MODELS["five groups"]()
    mode = model._posterior.quick_search.modes[0]
    off = Proposal.around(replace(mode, x=mode.x + np.diag(mode.precision) ** -0.5, precision=mode.precision / 3))
    for name in ("around", "fitted"):
        monkeypatch.setattr(Proposal, name, lambda *_, **__: off)
    assert_fits_agree(model.fit(method="importance"), model.integrate(), ["sigma", "sd_g"])


def test_the_origin_of_a_varying_slope_hardly_matters():
    near, far = ms.Model.from_formula(SLEEP, example("sleepstudy")).fit(), MODELS["an uncentred slope"]().fit()
    for name in ("sigma", "sd_Subject", "b"):
        gap = np.ravel((far.mean(name) - near.mean(name)) / near.sd(name))[-1]
        assert_near(gap, 0, np.sqrt(2 / 1000), slack=0.45)  # the default priors differ


def test_two_waves_leave_sigma_as_the_prior_has_it_along_the_ridge():
    """With so many subjects the waves' covariance T is known, and the effects' covariance is linear in sigma²."""
    frame = waves(20_000, 2)
    priors = {"sd_g": ms.Flat(), "sigma": ms.Flat()}
    fit = ms.Model.from_formula("y ~ x + (1 + x | g)", frame, priors).fit(omit="g", draws=2000)
    assert (fit.method, fit.problems) == ("importance", ())
    to_effects, T = np.array([[1, 0], [-1, 1]]), np.cov(frame.y.to_numpy().reshape(-1, 2).T)
    sigma = np.linspace(0, np.sqrt(np.linalg.eigvalsh(T)[0]), 4001)[1:-1]
    effects = to_effects @ (T - sigma[:, None, None] ** 2 * np.eye(2)) @ to_effects.T
    cdf = np.cumsum(1 / (effects[:, 0, 0] * effects[:, 1, 1]))  # flat in two sds and a correlation
    for level in (0.1, 0.5, 0.9):
        share = (fit.idata.posterior["sigma"] < np.interp(level * cdf[-1], cdf, sigma)).mean()
        assert_near(share, level, np.sqrt(level * (1 - level) / 500))


@pytest.mark.parametrize("k", [0.0, 0.5, 1.0])
def test_pareto_k_finds_the_tails_shape(k):
    assert pareto_k(stats.genpareto(k).rvs(100_000, random_state=0)) == pytest.approx(k, abs=5 * (1 + k) / 30)


def test_resampled_draws_have_the_effective_size_that_they_seem_to():
    rng, means, sizes = np.random.default_rng(0), [], []
    for _ in range(200):
        x = 3 * rng.normal(size=2000)
        draws = x[resampled(np.exp(x**2 / 18 - x**2 / 2), 2000, rng)]
        means.append(draws.mean())
        sizes.append(bulk_ess(draws.reshape(4, -1)))
    assert np.mean(np.square(means) * sizes) == pytest.approx(1, abs=5 * np.sqrt(2 / 200))


def test_a_proposal_that_misses_the_posterior_is_reported(monkeypatch):
    def narrow(mode, shears=()):
        return around(type(mode)(mode.x, 0, 1e4 * mode.precision), shears)

    around = Proposal.around
    monkeypatch.setattr(Proposal, "around", narrow)
    monkeypatch.setattr(Proposal, "fitted", lambda *_: narrow(model._posterior.quick_search.modes[0]))
    model = ms.Model.from_formula("y ~ x + (1 | g) + (1 | f)", table())
    monkeypatch.setattr(reach, "STEPS", 1)
    with pytest.warns(ms.SamplingWarning):
        assert "Pareto k" in " ".join(model.fit(method="importance", draws=400).problems)
    assert model.fit(draws=400).method == "quadrature"


def test_a_mixture_draws_from_the_density_that_it_reports():
    parts = [Proposal.around(Mode(np.array([centre]), 0, np.eye(1) * 25)) for centre in (-3.0, 3.0)]
    mixture, grid = Mixture(parts, np.array([0.85, 0.15])), np.linspace(-40, 0, 400_001)
    below = np.trapezoid(np.exp(mixture.log_density(grid[:, None])), grid)
    assert below == pytest.approx(0.85, abs=0.01)
    assert_near((mixture.draw(np.random.default_rng(0), 10_000) < 0).mean(), below, np.sqrt(0.85 * 0.15 / 10_000))


@pytest.fixture(scope="module")
def ridge_model():
    """As rho nears 1, sigma takes over the groups' variance, along a thin ridge that bends."""
    rng, (g, t) = np.random.default_rng(40), np.divmod(np.arange(180), 6)
    root = np.linalg.cholesky(0.9 ** np.abs(t[:6, None] - t[:6]))
    y = 10 * rng.normal(size=30)[g] + (rng.normal(size=(30, 6)) @ root.T).ravel()
    return ms.Model(y, [ms.Fixed("b", np.ones(180)), ms.Grouped("g", g)], residuals=ms.AR1(t, g))


def test_the_proposal_reaches_along_a_ridge_that_its_own_draws_miss(ridge_model):
    """The mean of ten runs shows a bias that is too small to see in one."""
    exact = ridge_model.integrate(draws=0, tol=1e-3)
    means = [ridge_model.fit(method="importance", seed=seed).mean("sigma") for seed in range(10)]
    assert_near(np.mean(means), exact.mean("sigma"), exact.sd("sigma") / np.sqrt(10 * 1000))


def test_a_ridge_that_the_proposal_cannot_follow_is_reported(ridge_model, monkeypatch):
    for name, value in {"MOST_PARTS": 0, "STEPS": 30}.items():
        monkeypatch.setattr(reach, name, value)
    monkeypatch.setattr(Mixture, "refitted", lambda self, *_: self)
    with pytest.warns(ms.SamplingWarning):
        assert "long ridge" in " ".join(ridge_model.fit(method="importance", draws=400).problems)
