"""What a formula says of other tools' spellings."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import marginalstan as ms
from marginalstan.formula import build


@pytest.fixture(scope="module")
def rows():
    subject, month = np.divmod(np.arange(96), 12)
    return pd.DataFrame({"y": np.sin(month + subject), "month": month + 1, "id": subject, "arm": subject % 2})


def refusal(formula, rows):
    with pytest.raises(ms.InputError) as error:
        build(formula, rows)
    return str(error.value)


@pytest.mark.parametrize("function", ["us", "ar1"])
def test_a_slash_in_a_structure_warns_and_means_one_covariance(rows, function):
    with pytest.warns(ms.DataWarning, match="mmrm would give each level of 'arm' its own.*write arm:id") as caught:
        (slash,) = build(f"y ~ {function}(month | arm / id)", rows).residuals
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (colon,) = build(f"y ~ (1 | arm / id) + {function}(month | arm:id)", rows).residuals
    np.testing.assert_array_equal(slash.groups.codes, colon.groups.codes)


def test_the_brms_spelling_of_a_known_covariance_gets_ours(rows):
    assert 'covariances={"g": K}' in refusal("y ~ (1 | gr(id, cov = A))", rows)


UNRELATED = "cbind matern car sar mm me mi mo lag cut cor var rank diff cumsum strata Surv sigmoid spline mode"


@pytest.mark.parametrize("function", UNRELATED.split())
def test_an_unrelated_function_is_not_offered(rows, function):
    assert "Did you mean" not in refusal(f"y ~ {function}(month)", rows)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("Log", "log"), ("ploy", "poly"), ("centre", "center"), ("facter", "factor"), ("asin", "arcsin"), ("c", "C")],
)
def test_a_slip_is_corrected(rows, typed, meant):
    assert f"Did you mean {meant!r}" in refusal(f"y ~ {typed}(month)", rows)


def test_two_outcomes_are_told_what_to_do(rows):
    assert "one normal outcome" in refusal("cbind(y, month) ~ 1", rows)


def test_the_cyclic_spline_that_is_offered_keeps_december_apart_from_january(rows):
    offered = re.search(r"s\(month, period=.*?\)", refusal("y ~ s(month, bs='cc')", rows))[0]
    months = pd.DataFrame({"month": [1, 12, 13]})
    january, december, next_january = build(f"y ~ {offered}", rows).design.new_rows(months).inputs[1].values
    np.testing.assert_allclose(next_january, january, atol=1e-12)
    assert np.linalg.norm(december - january) > 0.5
