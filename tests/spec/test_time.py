"""The time of AR(1) residuals: its unit, its gaps, and dates."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from chance import assert_draws_match
from common import ROOT, assert_same_moments

import marginalstan as ms
from marginalstan.results.loo import leave_one_out
from marginalstan.spec.gaps import Steps

UNITS = [1 / 24, 1e-6, 0.3, 2, 7, 86_400]


def series(rho, times=(0, 1, 2, 3, 5, 6), subjects=20):
    t, rng = np.array(times), np.random.default_rng(0)
    y = rng.normal(size=(subjects, len(t))) @ np.linalg.cholesky(rho ** np.abs(t[:, None] - t)).T
    return pd.DataFrame({"y": y.ravel(), "id": np.repeat(np.arange(subjects), len(t)), "t": np.tile(t, subjects)})


def model_of(frame, priors=None):
    return ms.Model.from_formula("y ~ 1 + ar1(t | id)", frame, priors)


@pytest.mark.filterwarnings("ignore:Residuals that are")
@pytest.mark.parametrize("rho", [0.0, 0.6, -0.6])
@pytest.mark.parametrize("unit", UNITS)
def test_the_default_posterior_is_the_same_in_any_unit(rho, unit):
    frame = series(rho)
    plain, other = (model_of(rows).integrate(draws=0) for rows in (frame, frame.assign(t=frame.t * unit)))
    assert_same_moments(other, plain, 1e-6, {"b": "b", "sigma": "sigma", "rho_gap": "rho"})
    assert other.log_evidence == pytest.approx(plain.log_evidence, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 7])
def test_what_follows_a_fit_is_the_same_in_any_unit(unit, tmp_path):
    """In the smaller unit every draw of rho itself is 0."""
    frame, new = series(0.6), pd.DataFrame({"id": [0, 0, 1, 99], "t": [4, 8, 7, 0]})
    plain = model_of(frame).fit(draws=40, seed=1)
    model_of(frame.assign(t=frame.t * unit)).fit(draws=40, seed=1).save(tmp_path / "fit.nc")
    other = ms.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(other.predict(new.assign(t=new.t * unit), seed=1), plain.predict(new, seed=1), atol=1e-4)
    np.testing.assert_allclose(leave_one_out(other._result)[0], leave_one_out(plain._result)[0], atol=1e-4)
    np.testing.assert_allclose(other.idata.posterior["rho"], plain.idata.posterior["rho"] ** (1 / unit), atol=1e-4)


@pytest.mark.parametrize("method", ["quadrature", "importance", "marginal", "full"])
@pytest.mark.parametrize("prior", [None, ms.Uniform(0, 1), ms.Normal(0, 0.2)], ids=repr)
def test_a_stated_prior_is_on_rho_however_small_that_is(prior, method):
    """Against a dense grid in r, the correlation of neighbours, where rho is r to the power 24."""
    y, r = series(0.1, range(100), 16).y.to_numpy().reshape(16, 100), np.linspace(-1, 1, 4001)[1:-1, None, None]
    innovations = (y[:, 1:] - r * y[:, :-1]) ** 2 / (1 - r**2) + np.log(1 - r**2)
    r, log_density = r.ravel(), -innovations.sum(axis=(1, 2)) / 2
    density = np.exp(log_density - log_density.max())
    if prior is not None:
        density *= (r > 0) * r**23 * (np.exp(-((r**24 / 0.2) ** 2) / 2) if isinstance(prior, ms.Normal) else 1)
    mean = np.average(r, weights=density)
    subject, hour = np.divmod(np.arange(y.size), 100)
    terms = [ms.Fixed("b", np.ones(y.size), ms.Normal(0, 1e-6))]
    fit = ms.Model(y.ravel(), terms, 1.0, residuals=ms.AR1(hour / 24, subject, prior)).fit(method=method, draws=1200)
    draws = fit._result.draws
    assert_draws_match(draws["rho_gap"], mean, np.average((r - mean) ** 2, weights=density) ** 0.5)
    np.testing.assert_allclose(draws["rho"], draws["rho_gap"] ** 24, rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "typical", "has_sign"),
    [
        ([0, 1, 2, 3], 1, True),
        ([0, 2, 5, 7, 10], 1, True),
        ([0, 1, 2, 4, 8, 12, 16], 1, False),
        ([0, 7, 14, 28], 7, True),
        ([0, 2, 4, 6, 8, 10, 12, 15], 2, False),
        ([0, 0.9, 2, 3.3], 1.1, False),
    ],
)
def test_the_typical_gap(times, typical, has_sign):
    steps = Steps.of(np.array(times, dtype=float), np.zeros(len(times), dtype=int))
    assert steps.typical == pytest.approx(typical)
    assert steps.are_whole(steps.typical) == (has_sign or typical == 1)


def test_one_odd_gap_neither_settles_the_sign_nor_silences_the_warning():
    frame = series(0.85, (0, 2, 4, 8, 12), 60)
    frame.loc[299, "t"] = 13
    fit = model_of(frame).fit()
    assert not fit.problems
    assert fit.idata.posterior["rho"].min() > 0.6
    with pytest.warns(ms.DataWarning, match="hardly tell rho from -rho"):
        model = model_of(frame, {"rho": ms.Uniform(-1, 1)})
    with pytest.warns(ms.DataWarning, match="more than one mode: 'rho'"):
        model.fit()


def test_a_sign_that_rho_cannot_show_is_reported():
    frame = series(-0.6)
    with pytest.warns(ms.DataWarning, match="correlate negatively"):
        fit = model_of(frame.assign(t=frame.t / 24)).fit(draws=400)
    assert fit.problems
    assert fit.mean("rho") > 0 > fit.mean("rho_gap")
    for method in ("importance", "marginal"):
        assert model_of(frame.assign(t=frame.t * 7)).fit(method=method).mean("rho") < -0.8


START = pd.Timestamp("2024-02-27")
DATES = {
    "timestamps": lambda days: START + days,
    "seconds": lambda days: (START + days).astype("datetime64[s]"),
    "a time zone": lambda days: (START + days).dt.tz_localize("Asia/Tokyo"),
    "dates": lambda days: (START + days).dt.date,
    "periods": lambda days: (START + days).dt.to_period("D"),
    "durations": lambda days: days,
}


@pytest.mark.parametrize("kind", [*DATES, "text", "file"])
def test_dates_count_in_days(kind, tmp_path):
    frame = series(0.6, subjects=5)
    as_times = DATES.get(kind, lambda days: (START + days).dt.strftime("%Y-%m-%d"))
    dated = frame.assign(t=as_times(pd.to_timedelta(frame.t, unit="D")))
    dated.to_csv(tmp_path / "dated.csv", index=False)
    plain, fit = (
        model_of(rows).fit(draws=8, seed=1) for rows in (frame, tmp_path / "dated.csv" if kind == "file" else dated)
    )
    assert_same_moments(fit, plain, 1e-9)
    new = pd.DataFrame({"id": 0, "t": [4, 7]})
    later = new.assign(t=as_times(pd.to_timedelta(new.t, unit="D")))
    np.testing.assert_allclose(fit.predict(later, seed=1), plain.predict(new, seed=1), atol=1e-9)
    if kind in DATES:
        np.testing.assert_array_equal(ms.AR1(dated.t, dated.id).steps.gaps, [1, 2])


def test_hours_of_dates_keep_their_schedule():
    hours = [dt.datetime(2024, 1, 1) + dt.timedelta(hours=hour) for hour in (0, 1, 2, 5, 900)]
    np.testing.assert_array_equal(ms.AR1(hours).spans, [1, 3, 895])


def test_a_date_in_doubt_is_refused_and_a_missing_one_dropped():
    frame = series(0.6, range(3), 5).assign(t=["2024-01-01", "2024-01-02", "2024-01-03"] * 5)
    with pytest.raises(ms.InputError, match=r"row 4 has '01/02/2024'.*year first"):
        model_of(frame.assign(t=frame.t.mask(frame.index == 4, "01/02/2024")))
    with pytest.warns(ms.DataWarning, match="Dropped 1 of 15"):
        model_of(frame.assign(t=pd.to_datetime(frame.t).mask(frame.index == 4)))


def test_a_model_saved_with_the_earlier_default_says_so_when_it_is_reused():
    model = ms.load(ROOT / "tests" / "saved" / "format2_series.nc").model
    with pytest.warns(ms.DataWarning, match="today's default"):
        model.replace(priors={"sigma": ms.HalfNormal(3)})
    assert "rho_gap" in repr(model.replace(priors={"rho": None}))
