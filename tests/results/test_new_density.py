"""The density of new rows, against exact refits and closed forms."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_near
from common import table, with_stated_priors
from scipy import stats

import marginalstan as ms

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")


def test_new_rows_match_refits():
    frame, new = table(40, 10), pd.DataFrame({"y": [1.0, 4.0], "x": [0.0, 1.0], "g": ["g1", "unseen"]}, ["old", "new"])
    fit = with_stated_priors(frame).integrate(draws=4000, seed=1)
    ours, sigma = fit.log_predictive(new), fit._result.draws["sigma"][..., None]
    each = stats.norm.pdf(new.y, fit.predict(new, noise=False, seed=1), sigma).reshape(4000, 2)  # varies no less
    for label, error in zip(new.index, each.std(axis=0) / each.mean(axis=0) / np.sqrt(4000), strict=True):
        refit = with_stated_priors(pd.concat([frame, new.loc[[label]]])).integrate(draws=0)
        right = refit.log_evidence - fit.log_evidence
        assert_near(ours.sel(row=label), right, error, slack=1e-3)
        assert error < 0.04


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
def test_unseen_slopes_weights_offsets_and_the_outcomes_transform():
    frame = table().assign(w=np.linspace(1, 2, 90))
    formula = "scale(y) ~ x + offset(z) + (1 + x | g)"
    fit = ms.Model.from_formula(formula, frame, weights="w").sample(
        engine="embedded", chains=1, draws=50, warmup=50, seed=1
    )
    draws, row = {name: values[0] for name, values in fit._result.draws.items()}, np.array([1, 2.0])
    scaled = draws["sd_g"] * row
    sd = np.sqrt(np.einsum("si,sij,sj->s", scaled, draws["cor_g"], scaled) + draws["sigma"] ** 2 / 4)
    right = np.log(stats.norm.pdf((5 - frame.y.mean()) / frame.y.std(), draws["b"] @ row + 0.5, sd).mean())
    new = pd.DataFrame({"y": [5], "x": 2, "z": 0.5, "w": 4, "g": "unseen"})
    assert fit.log_predictive(new).item() == pytest.approx(right)


def test_a_model_from_arrays_takes_its_outcome_and_an_outlier_is_reported():
    fit = ms.Model([1.0, 3.0], [ms.Fixed("b", np.ones(2), ms.Flat())], se=[1, 1]).integrate(draws=4000, seed=1)
    right = stats.norm.logpdf(2, 2, np.sqrt(0.5 + 9))
    assert_near(fit.log_predictive({"b": [1], "y": [2]}, se=3), right, 0.04 / np.sqrt(4000))
    with pytest.warns(ms.AccuracyWarning, match="fewer than 20 draws"):
        fit.log_predictive({"b": [1]}, y=[30], se=1)
    with pytest.raises(ms.InputError, match="y="):
        fit.log_predictive({"b": [1]}, se=1)
