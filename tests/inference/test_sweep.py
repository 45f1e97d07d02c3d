"""The sweep against methods that take all the blocks at once."""

import sys

import numpy as np
import pandas as pd
import pytest
from chance import assert_draws_agree, assert_draws_match, assert_near, assert_standard_normal
from common import assert_fits_agree, simulate
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms
from marginalstan.inference import sweep
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.sweep import residuals
from marginalstan.inference.sweep.chains import SweepChains
from marginalstan.inference.sweep.halves import HalfSweeps
from marginalstan.inference.sweep.moves import Mover

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
CASES = [
    ["pooled", "intercepts"],
    ["wide", "wide"],
    ["same_factor", "parent", "grandparent", "slope"],
    ["independent", "parent_slopes", "sparse"],
    ["three_columns", "same_factor"],
    ["kinship", "covariance", "known_scale"],
    ["kinship_slopes"],
    ["kinship_slopes", "same_factor"],
    ["penalty", "learned_mean", "repeated_columns"],
    ["flat_mean", "known_mean"],
    ["wide", "kinship", "same_factor"],
]


@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(CASES)), ids=["+".join(kinds) for kinds in CASES])
def test_every_kind_of_unit(seed, kinds, monkeypatch):
    monkeypatch.setattr(residuals, "_row_cost", lambda unit: 1e6 * (seed % 2))
    fixed = "none" if seed == 4 else "normal" if seed > 7 else None
    model = random_twin(seed, kinds, n=40, fixed=fixed, priors=[SCALE_PRIORS[i] for i in (0, 2, 4, 6)]).model()
    fit = model.fit(method="sweep", draws=2000)
    assert fit.problems == model.fit(method="importance", draws=400).problems
    assert_fits_agree(fit, model.fit(method="importance"))


def test_moves_keep_their_target_though_the_proposal_is_off():
    """Independent chains that start in the target stay in it, and this many show a small bias."""
    rng = np.random.default_rng(0)
    mover, x = Mover(np.arange(2), rng), rng.normal(size=(10_000, 2))
    for _ in range(2):
        mover.learn(rng.normal(1, 2, (4, 100, 2)))
        for _ in range(4):
            before, x = x, mover(lambda nodes: -(nodes**2).sum(axis=2) / 2, x)
            assert (x != before).mean() > 0.1
            assert_standard_normal(x)


def crossed(noise):
    rng = np.random.default_rng(0)
    a, c = rng.integers(400, size=(2, 3000))
    return ms.Model(np.sin(a) + np.cos(c) + noise * rng.normal(size=3000), [ms.Grouped("a", a), ms.Grouped("c", c)])


@pytest.mark.parametrize("omit", [(), "second"])
def test_a_warm_up_that_was_too_short_is_made_up_for(omit, monkeypatch):
    def no_warm_up(chains, *_):
        chains.x[:, :2] += 6
        chains.sweep("hold")
        return 1.0

    monkeypatch.setitem(sweep.run.__globals__, "warm_up", no_warm_up)
    X, y = simulate(40, 8, noise=3)
    model = ms.Model(
        y, [ms.Pooled("first", X[:, :4], ms.LogNormal(0, 1)), ms.Pooled("second", X[:, 3:], ms.LogNormal(0, 1))]
    )
    fit, right = model.fit(method="sweep", draws=1200, omit=omit), model.integrate()
    assert np.quantile(fit._result.draws["sd_first"], 0.995) < 30 * right.mean("sd_first")
    assert_fits_agree(fit, right, model._posterior.inputs.scale_names)


def test_an_exact_fit_is_refused():
    with pytest.raises(ms.InputError, match="fits the outcome exactly"):
        crossed(0).fit(method="sweep", draws=40)


def test_the_warm_up_reaches_tiny_noise():
    sigma = crossed(1e-4).fit(method="sweep", draws=40)._result.draws["sigma"]
    assert_near(sigma / 1e-4, 1, 1 / np.sqrt(3000 - 800))  # the data and the draw each add half of this variance


def test_lost_digits_are_reported(monkeypatch):
    """Rounding spoils a few steps here, and too few for a refusal."""
    monkeypatch.setattr(SweepChains, "spoilt_share", lambda _: 0.01)
    with pytest.warns(ms.SamplingWarning, match="the sweep loses digits"):
        assert crossed(1).fit(method="sweep", draws=40).problems


@pytest.mark.parametrize("rho", [0.7, -0.7])
def test_the_white_part_of_correlated_noise_has_its_dense_distribution(rho):
    rng, count, time = np.random.default_rng(0), 4000, np.array([0, 1, 2, 4, 5])
    model = ms.Model(rng.normal(size=5), [ms.Grouped("g", time % 2, scale=1e-9)], 1.5, residuals=ms.AR1(time, rho=rho))
    chains = SweepChains(model._posterior.space, np.zeros((count, 0)), rng)
    unit, e = chains.units[0], model._posterior.regression.y
    outcomes, point = unit.outcomes(chains.residuals.without(0), chains.sigma, rng), unit.decode(chains.x, chains.sigma)
    remainder, white_sd = unit.share(point, outcomes, [-np.ones((1, count))], rng)
    # The noise has the covariance V, of which the white part has W.
    V, W = 1.5**2 * rho ** np.abs(time[:, None] - time), white_sd[0] ** 2 * np.eye(5)
    away = e[:, None] - remainder - W @ np.linalg.solve(V, e)[:, None]
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(W - W @ np.linalg.solve(V, W)), away))


def in_parts(parts, linked=False):
    """Levels of `a` meet only those of `c` that leave the same remainder on division by `parts`."""
    rng, a = np.random.default_rng(0), np.repeat(np.arange(36), 8)
    c = a % parts + parts * rng.integers(36 // parts, size=len(a))
    c[:parts] = np.arange(parts) if linked else c[:parts]
    x, weights = rng.normal(size=len(a)), rng.uniform(0.5, 2, len(a))
    y = rng.normal(size=36)[a] + rng.normal(size=36)[c] * (1 + x) + 0.1 * rng.normal(size=len(a))
    return pd.DataFrame({"y": y, "x": x, "a": a, "c": c, "w": weights})


def contrast(fit, parts):
    """Between the effects of the first part and those of the others."""
    return np.einsum("cdl...,l->cd...", fit._result.draws["a"], (np.arange(36) % parts == 0) * parts - 1.0)


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("y ~ x + (1 | a) + (1 | c)", 2),
        ("y ~ 0 + (1 | a) + (1 | c)", 1),
        ("y ~ 1 + (1 + x | a) + (1 + x | c)", 3),
    ],
)
def test_parts_that_never_meet_are_shifted_against_each_other(formula, parts):
    model = ms.Model.from_formula(formula, in_parts(parts), {"sigma": 0.1}, weights="w")
    fit, right = (model.fit(method=method, draws=2000) for method in ("sweep", "importance"))
    assert fit.problems == right.problems
    assert_draws_agree(contrast(fit, max(parts, 2)), contrast(right, max(parts, 2)))
    assert_fits_agree(fit, right, ["a", "c"])


def test_parts_that_barely_meet_are_sampled_for_longer_or_reported(monkeypatch):
    """The scales are known, so nothing but a contrast of the effects can show the slow mixing."""
    model = ms.Model.from_formula("y ~ x + (1 | a) + (1 | c)", in_parts(2, linked=True), {"sigma": 0.1, "sd": 1})
    fit, right = model.fit(method="sweep", draws=2000), contrast(model.integrate(draws=40_000), 2)
    assert not fit.problems
    assert_draws_match(contrast(fit, 2), right.mean(), right.std())
    assert bulk_ess(contrast(fit, 2)) > 75  # the target is 125, and chains that watch no contrast give under 20
    monkeypatch.setattr("marginalstan.inference.ensemble.LONGEST_TIME", 5)
    with pytest.warns(ms.SamplingWarning, match="contrasts between the effects mix slowly"):
        assert model.fit(method="sweep", draws=2000).problems


@pytest.mark.parametrize("parts", [1, 3])
def test_two_draws_from_each_sweep_have_the_posterior_and_repeat_no_effect(parts, monkeypatch):
    """With several parts that share no row, the shifts move effects that are still waiting to be stored."""
    rng = np.random.default_rng(0)
    part = rng.integers(parts, size=400)
    a, b = (parts * rng.integers(6, size=400) + part for _ in "ab")
    y = rng.normal(size=18)[a] + rng.normal(size=18)[b] + rng.normal(size=400)
    model = ms.Model.from_formula("y ~ 1 + (1 | g) + (1 | h)", pd.DataFrame({"y": y, "g": a, "h": b}))
    run = sys.modules["marginalstan.inference.sweep.run"]
    warm_up, sample, ensembles = run.warm_up, run.sample, []
    monkeypatch.setattr(run, "STEP_SECONDS", 0)  # so that the chains are few, and are doubled
    monkeypatch.setattr(run, "warm_up", lambda *given: min(warm_up(*given), 2))
    monkeypatch.setattr(run, "sample", lambda chains, *rest: ensembles.append(chains) or sample(chains, *rest))
    fit = model.fit(method="sweep")
    assert [(type(chains), len(chains.x)) for chains in ensembles] == [(HalfSweeps, 2 * run.FEWEST_CHAINS)]
    reference = model.fit(method="importance")
    assert_fits_agree(fit, reference)

    # A draw that mixed the states of two steps would have the right margins, but too wide a sum of the effects.
    both = [one._result.draws for one in (fit, reference)]
    assert_draws_agree(*(draws["g"][..., 0] + draws["h"][..., 0] + draws["b"][..., 0] for draws in both))
    for name in "gh":
        assert len(np.unique(both[0][name])) == both[0][name].size
