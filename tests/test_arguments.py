"""Every argument is used, or else refused or reported."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import METHODS, fit_by, table

import marginalstan as ms

FORMULA = "y ~ x + (1 | g) + (1 | f)"


@pytest.fixture(scope="module")
def fit():
    return ms.Model.from_formula(FORMULA, table()).integrate(draws=40, seed=1)


@pytest.mark.parametrize("chosen", ["g", ["g"], ("f",), {"f", "g"}, []])
def test_group_effects_adds_just_the_terms_named(fit, chosen):
    frame, draws = table(), fit.idata.posterior
    right = draws["b"].values @ np.stack([np.ones(90), frame.x])
    for name in chosen:
        right = right + draws[name].sel({f"{name}_level": frame[name].to_numpy(str)}).values
    for rows in (None, frame[["x", *chosen]]):
        np.testing.assert_allclose(fit.predict(rows, noise=False, group_effects=chosen), right, atol=1e-12)


def test_new_rows_that_match_no_level_warn(fit):
    with pytest.warns(ms.DataWarning, match=r"No new row matches a fitted level of Grouped\('g'\).*'H0'.*'g0'"):
        fit.predict(table().assign(g=lambda d: d.g.str.replace("g", "H")))


REFUSED = {
    "group_effects must be among 'g', 'f', not 'gg'. Did you mean 'g'": lambda fit: fit.predict(group_effects=["gg"]),
    "group_effects must be among .* not 'False'": lambda fit: fit.predict(group_effects="False"),
    "group_effects must be a name": lambda fit: fit.predict(group_effects={"g": False}),
    "group_effects must be True or False": lambda fit: fit.predict(group_effects=2),
    "noise must be True or False": lambda fit: fit.predict(noise=0.5),
    "prior must be True or False": lambda fit: fit.add_predictive(prior="no"),
    "posterior must be True or False": lambda fit: fit.add_predictive(posterior=["y"]),
    "marginalize must be True or False, not 'full'": lambda fit: fit.model.sample(marginalize="full"),
    "marginalize must be True or False, not 'mine": lambda fit: fit.model.stan_code("mine.jinja"),
    r"marginalize must be True or False, not \[": lambda fit: fit.model.stan_data(["g"]),
    "centered must be True or False": lambda fit: fit.model.stan_data(False, centered=["g"]),
    "progress must be True or False, not 'off'": lambda fit: fit.model.integrate(progress="off"),
    "progress must be True or False, not 'no'": lambda fit: ms.Model.from_formula(FORMULA, table(), progress="no"),
    "No Stan program ran": lambda fit: fit.stan_data(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_value_that_would_be_misread_is_refused(fit, message):
    with pytest.raises(ms.InputError, match=message):
        REFUSED[message](fit)


UNUSED = {
    "weights has no effect with noise=False": lambda fit: fit.predict(noise=False, weights=2),
    "weights has no effect where": lambda fit: fit.predict(weights=2, se=1),
    "read_options has no effect": lambda fit: fit.predict(read_options={"delimiter": ";"}),
    "centered has no effect on the marginal": lambda fit: fit.model.stan_data(centered=True),
    "centered has no effect without": lambda fit: ms.compare(fit.model, "quadrature", draws=10, centered=True),
    "adapt_delta, warmup have no": lambda fit: ms.compare(fit.model, "quadrature", draws=9, warmup=9, adapt_delta=0.9),
    r"correlation=LKJ\(3\) has no effect": lambda fit: ms.Grouped("g", [1, 2], correlation=ms.LKJ(3)),
}


@pytest.mark.parametrize("message", UNUSED)
def test_an_argument_with_no_effect_is_reported(fit, message):
    with pytest.warns(ms.DataWarning, match=message):
        UNUSED[message](fit)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_fit_survives_pickling(method):
    fit = fit_by(ms.Model.from_formula(FORMULA, table()), method, draws=20)
    other = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(other.summary(), fit.summary())
    np.testing.assert_array_equal(other.predict(table(), seed=1), fit.predict(table(), seed=1))
    np.testing.assert_array_equal(other.cov("b"), fit.cov("b"))
