"""Default priors stay weak where sd(y) understates the scale, and stay put where it does not."""

import numpy as np
import pandas as pd
import pytest
from common import exact
from scipy import stats

import marginalstan as ms

STUDIES = pd.DataFrame({"y": [0.28, 0.33, 0.31], "se": [0.20, 0.25, 0.30], "study": list("abc")})


@pytest.mark.parametrize(
    "noise", [{"se": "se"}, {"weights": STUDIES.se**-2, "priors": {"sigma": 1}}], ids=["se", "known sigma"]
)
def test_rows_that_agree_beyond_their_noise_leave_the_mean_uncertain(noise):
    floor = (STUDIES.se**-2).sum() ** -0.5
    assert exact("y ~ 1", STUDIES, **noise).sd("b").item() == pytest.approx(floor, rel=0.03)
    assert exact("y ~ 1 + (1 | study)", STUDIES, **noise).sd("b").item() > floor


def test_rows_that_differ_as_their_noise_suggests_keep_sd_y():
    frame = pd.DataFrame({"y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]})
    assert repr(ms.Normal(frame.y.mean(), 2.5 * frame.y.std())) in str(ms.Model.from_formula("y ~ 1", frame, se="se"))


@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_with_few_rows_the_intercepts_prior_sd_is_the_t_intervals_half_width(n):
    y = pd.Series(np.arange(n) ** 2.0)
    prior = ms.Normal(y.mean(), stats.t.ppf(0.975, n - 1) * y.std())
    assert repr(prior) in str(ms.Model(y, [ms.Fixed("b", np.ones(n))]))


@pytest.mark.parametrize("formula", ["y ~ 0 + x", "y ~ 0 + z"])
def test_without_an_intercept_the_defaults_reach_the_outcomes_mean(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": 100 + rng.normal(size=60), "x": rng.uniform(5, 15, 60), "z": rng.normal(size=60)})
    fit, flat = exact(formula, frame), exact(formula, frame, priors={"b": ms.Flat(), "sigma": ms.Flat()})
    for name in ("b", "sigma"):
        assert abs(fit.mean(name) - flat.mean(name)).item() < 0.2 * flat.sd(name).item()
        assert fit.sd(name).item() == pytest.approx(flat.sd(name).item(), rel=0.05)


def test_without_an_intercept_a_factor_can_carry_the_mean():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": 1000 + rng.normal(size=60), "z": rng.normal(size=60), "g": np.arange(60) % 4})
    assert 700 < exact("y ~ 0 + z + (1 | g)", frame).mean("sd_g").item() < 2000
