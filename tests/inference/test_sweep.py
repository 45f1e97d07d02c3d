"""The sweep against methods that take all the blocks at once."""

import numpy as np
import pytest
from chance import assert_near, assert_standard_normal
from common import assert_fits_agree, simulate
from twin import SCALE_PRIORS, random_twin

import marginalstan as ms
from marginalstan.inference import sweep
from marginalstan.inference.sweep import residuals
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
    if seed % 3 == 1:
        monkeypatch.setattr(residuals, "LARGE_COST", 0)  # single precision
    monkeypatch.setattr(residuals, "_row_cost", lambda unit: 1e6 * (seed % 2))
    fixed = "none" if seed == 4 else "normal" if seed > 7 else None
    model = random_twin(seed, kinds, n=40, fixed=fixed, priors=[SCALE_PRIORS[i] for i in (0, 2, 4, 6)]).model()
    fit = model.fit(method="sweep", draws=2000)
    assert fit.problems == model.fit(method="importance", draws=400).problems
    assert_fits_agree(fit, model.fit(method="importance"))


def test_moves_keep_their_target_though_the_proposal_is_off():
    """Independent chains that start in the target stay in it, and this many show a small bias."""
    rng = np.random.default_rng(0)
    mover, x = Mover(np.arange(2), True, rng), rng.normal(size=(10_000, 2))
    for _ in range(2):  # the second time, every other step holds sigma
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
    def no_warm_up(chains, _):
        chains.start()
        chains.x[:, :2] += 6
        chains.sweep("hold")
        return 1.0

    monkeypatch.setitem(sweep.run.__globals__, "_warm_up", no_warm_up)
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
