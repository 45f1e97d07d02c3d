import tracemalloc

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from marginalstan.inference.diagnostics import (
    bulk_ess,
    least_possible_ess,
    mcse_mean,
    rhat,
    sampling_problems,
    tail_ess,
)
from marginalstan.inference.importance.rounds import BEYOND_CHANCE

ARVIZ = {
    bulk_ess: lambda data: az.ess(data, method="bulk"),
    tail_ess: lambda data: az.ess(data, method="tail", prob=(0.05, 0.95)),
    rhat: az.rhat,
    mcse_mean: lambda data: az.mcse(data, method="mean"),
}
every_estimator = pytest.mark.parametrize("estimator", ARVIZ)


def autoregressive(coefficient, shape, seed=0):
    return lfilter([1], [1, -coefficient], np.random.default_rng(seed).normal(size=shape), axis=1)


def awkward_columns(chains, length):
    """Antithetic, sticky, heavy-tailed, tied and unmixed draws, shaped (chain, draw, 8, 3)."""
    shape = (chains, length, 3)
    chain = np.arange(chains)[:, None, None]
    columns = [autoregressive(coefficient, shape) for coefficient in (-0.9, 0, 0.5, 0.99)]
    noise = autoregressive(0.3, shape, seed=1)
    return np.stack([*columns, noise**5, np.round(3 * noise), noise + chain, noise * 3.0**chain], axis=2)


def in_arviz(estimator, draws):
    return ARVIZ[estimator](xr.Dataset({"x": (("chain", "draw", "i", "j"), draws)}))["x"].to_numpy()


@every_estimator
@pytest.mark.parametrize(("chains", "length"), [(4, 2000), (3, 101), (2, 10), (4, 7), (2, 5)])
def test_estimators_equal_arviz(estimator, chains, length):
    draws = awkward_columns(chains, length)
    np.testing.assert_allclose(estimator(draws), in_arviz(estimator, draws), rtol=1e-9)


@pytest.mark.parametrize("estimator", [bulk_ess, tail_ess, mcse_mean])
def test_one_chain_equals_arviz(estimator):
    draws = awkward_columns(1, 500)
    np.testing.assert_allclose(estimator(draws), in_arviz(estimator, draws), rtol=1e-9)


def test_rhat_of_one_chain_sees_a_trend():
    draws = autoregressive(0, (1, 1000))
    assert rhat(draws) < 1.01
    assert rhat(draws + np.linspace(0, 3, 1000)) > 1.2


def test_ess_matches_the_theory_of_an_autoregression():
    # ESS / N = (1 - 0.5) / (1 + 0.5). The mean over 50 columns has a relative error near 1%.
    assert bulk_ess(autoregressive(0.5, (4, 1000, 50))).mean() == pytest.approx(4000 / 3, rel=0.04)


def test_mcse_follows_the_units():
    draws = autoregressive(0.5, (4, 200))
    assert mcse_mean(1e-20 * draws) * 1e20 == pytest.approx(mcse_mean(draws), rel=1e-9)
    assert mcse_mean(1e9 + draws) == pytest.approx(mcse_mean(draws), rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("estimator", "of_constant"), [(bulk_ess, 400), (tail_ess, 400), (rhat, np.nan), (mcse_mean, 0)]
)
def test_degenerate_columns_leave_their_neighbours_alone(estimator, of_constant):
    draws = autoregressive(0, (4, 100, 4))
    draws[:, :, 0], draws[1, 2, 1], draws[3, 4, 2] = 0.1, np.nan, np.inf
    np.testing.assert_allclose(estimator(draws), [of_constant, np.nan, np.nan, estimator(draws[:, :, 3])], atol=1e-15)


@every_estimator
@pytest.mark.parametrize("shape", [(4, 3, 2), (4, 0, 2), (4, 100, 0)])
def test_too_few_draws_give_nan(estimator, shape):
    np.testing.assert_array_equal(
        estimator(autoregressive(0, (4, 100, 2))[:, : shape[1], : shape[2]]), np.full(shape[2], np.nan)
    )


def test_memory_does_not_grow_with_the_columns():
    one = autoregressive(0, (2, 50, 1))
    draws = np.broadcast_to(one, (2, 50, 100_000))
    tracemalloc.start()
    sizes = bulk_ess(draws)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < draws.nbytes / 4
    np.testing.assert_allclose(sizes, bulk_ess(one)[0])


def healthy_run():
    variables = {"sigma": autoregressive(0.2, (4, 1000)), "cor": np.ones((4, 1000, 2, 2))}
    variables["cor"][:, :, 0, 1] = variables["cor"][:, :, 1, 0] = np.tanh(autoregressive(0, (4, 1000), seed=2))
    return variables, {"diverging": np.zeros((4, 1000), dtype=bool), "tree_depth": np.full((4, 1000), 3)}


def test_a_healthy_run_has_no_problems():
    assert sampling_problems(*healthy_run(), max_treedepth=10) == []


def test_divergences_and_tree_depth_are_counted():
    variables, stats = healthy_run()
    stats["diverging"][0, :7] = True
    stats["tree_depth"][1, :12] = 10
    divergences, depth = sampling_problems(variables, stats, max_treedepth=10)
    assert divergences.startswith("7 of 4000 draws diverged")
    assert "adapt_delta" in divergences
    assert depth.startswith("12 of 4000 draws reached the maximum tree depth of 10")


def test_poor_mixing_names_the_variable():
    variables, stats = healthy_run()
    variables["sigma"][0] += 2
    disagreement, scarcity = sampling_problems(variables, stats, max_treedepth=10)
    assert f"about 'sigma': R-hat reaches {rhat(variables['sigma']):.3f}" in disagreement
    assert f"of 'sigma' is as low as {int(bulk_ess(variables['sigma']))}" in scarcity


def test_chains_stuck_apart_are_reported():
    stuck = {"sigma": np.repeat(np.arange(4.0)[:, None], 100, axis=1)}
    assert "disagree about 'sigma'" in sampling_problems(stuck, {}, max_treedepth=10)[0]


def test_chains_too_short_to_judge_are_reported():
    (problem,) = sampling_problems({"sigma": autoregressive(0, (4, 3))}, {}, max_treedepth=10)
    assert "too short" in problem


def test_no_variable_falls_under_the_bound_for_runs_of_copies():
    rng = np.random.default_rng(0)
    lengths = np.bincount(rng.integers(3000, size=4000))
    bound = least_possible_ess(lengths)
    assert least_possible_ess(np.ones(4000, dtype=int)) == pytest.approx(4000)
    # The worst variable is the most extreme in the longest runs. The bound is then nearly reached.
    worst = rng.choice([-1, 1], (len(lengths), 50)) * (lengths[:, None] + rng.random((len(lengths), 50)))
    sizes = bulk_ess(worst.repeat(lengths, axis=0).reshape(4, 1000, 50))
    assert 0.9 * bound < np.median(sizes) < 1.2 * bound
    assert sizes.min() > bound / BEYOND_CHANCE
