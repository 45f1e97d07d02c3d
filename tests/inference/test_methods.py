"""`Model.fit`: the choice of a method, and what every method's fit can do."""

import gc
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from chance import USUAL_ERROR, assert_draws_agree
from common import assert_fits_agree, assert_same_moments, example, ridge, simulate, table

import marginalstan as ms
from marginalstan.inference import methods
from marginalstan.inference.pace import OutpacedError, Pace
from marginalstan.inference.request import Request
from marginalstan.inference.stan.engines import cmdstan, embedded
from marginalstan.posterior import Posterior
from marginalstan.precompute.design import Design

FORMULA = "y ~ x + (1 | g) + (1 | f)"


def crossed(levels, n=6000):
    rng = np.random.default_rng(0)
    a, c = rng.integers(levels, size=(2, n))
    y = rng.normal(size=levels)[a] + rng.normal(size=levels)[c] + rng.normal(size=n)
    return ms.Model(y, [ms.Fixed("b", np.ones(n)), ms.Grouped("a", a), ms.Grouped("c", c)])


@pytest.fixture(scope="module")
def exact():
    return ms.Model.from_formula(FORMULA, table()).integrate(tol=1e-3)


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
@pytest.mark.parametrize("method", ["importance", "sweep", "kernels"])
def test_a_fit_of_each_method_does_everything(method, exact, tmp_path):
    fit = exact.model.fit(method=method, seed=1)
    assert (fit.method, fit.seed, fit.problems) == (method, 1, ())
    assert fit.summary(["b", "sd_g", "sd_f", "sigma"]).ess_bulk.min() >= 1000
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert_draws_agree(*(one.predict(table(18), noise=False) for one in (loaded, exact)))
    assert np.abs(loaded.loo().pareto_k).max() < 1
    assert loaded.plot_scales().axes[0].get_legend().get_texts()[0].get_text() == f"{method} draws"
    first, again, other = (exact.model.fit(method=method, draws=37, seed=s).idata.posterior for s in (1, 1, 2))
    assert first["g"].shape == (4, 10, 9)
    assert first["g"].equals(again["g"])
    assert not first["g"].equals(other["g"])


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
@pytest.mark.parametrize("method", ["importance", "sweep", "kernels", "quadrature", "marginal"])
def test_an_omitted_term_keeps_its_moments(method, exact, tmp_path):
    exact.model.fit(method=method, omit="g").save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    assert set(fit.idata.posterior.data_vars) == {"b", "f", "sd_g", "sd_f", "sigma"}
    assert_same_moments(fit, exact, USUAL_ERROR, {"g": "g"})
    assert fit.predict(group_effects="f").shape == (4, 1000, 90)
    with pytest.raises(ms.InputError, match=r"'g'.* omitted"):
        fit.predict()


@pytest.mark.parametrize("method", ["sweep", "kernels"])
@pytest.mark.parametrize("origin", [2000, 100_000])
def test_a_chain_finds_an_uncentred_slope_and_not_the_lesser_mode_without_it(method, origin):
    frame = example("sleepstudy").assign(other=np.random.default_rng(0).integers(9, size=180))
    model = ms.Model.from_formula(f"Reaction ~ Days + (I(Days + {origin}) | Subject) + (1 | other)", frame)
    fit = model.fit(method=method)
    assert not fit.problems
    assert_fits_agree(fit, model.fit(method="importance"))


def test_no_draws_gives_moments_for_any_number_of_scales():
    model = ms.Model.from_formula("y ~ x + (1 + x | g) + (1 | f)", table())
    fit = model.fit(draws=0)
    assert list(fit.summary().columns) == ["mean", "sd"]
    assert_same_moments(fit, model.fit(), 2**0.5 * USUAL_ERROR, {"g": "g", "sigma": "sigma"})


def repeated_measures(subjects, visits):
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(subjects * visits), visits)
    y = rng.normal(size=subjects)[subject] + rng.normal(size=len(visit))
    return ms.Model(y, [ms.Fixed("b", np.ones(len(y)))], residuals=ms.Unstructured(visit, subject))


def test_dozens_of_parameters_go_to_stan_unless_it_cannot_run(monkeypatch):
    fit = repeated_measures(200, 9).fit()
    assert (fit.method, fit.engine, fit.problems) == ("marginal", "embedded", ())
    assert fit.summary(["cor_sigma"]).ess_bulk.min() >= 1000

    change(monkeypatch, "marginal", handicap=1e-3)
    for engine in (embedded, cmdstan):
        monkeypatch.setattr(engine, "obstacle", lambda: "It is not installed.")
    assert repeated_measures(200, 3).fit().method == "importance"


def test_moments_alone_take_quadrature_only_where_it_is_quick():
    frame = table(21, 3).assign(t=np.arange(21) // 3)
    assert ms.Model.from_formula("y ~ x + (1 | g) + sigma(x) + ar1(t | g)", frame).fit(draws=0).method == "importance"


def test_moments_alone_have_covariances_whichever_method_gave_them(tmp_path):
    model = ms.Model.from_formula(FORMULA, table())
    model.fit(method="importance", draws=0).save(tmp_path / "fit.nc")
    for fit in (model.fit(method="importance", draws=0), ms.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(fit.cov("b"), model.integrate(draws=0).cov("b"))


def test_the_choice_follows_the_model():
    X, y = simulate(30, 3)
    assert ridge(X, y).fit().method == "importance"
    assert ridge(X, y).fit(draws=0).method == "quadrature"
    assert ms.Model(y, [ms.Pooled("beta", X, 1)], 1).fit().method == "quadrature"


def test_large_crossed_factors_are_never_factored_densely(monkeypatch):
    monkeypatch.setattr(Design, "factored_with", None)
    model = crossed(1500)
    tracemalloc.start()
    fit = model.fit(draws=400, omit=["a", "c"])
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert fit.method == "sweep"
    assert held < 1500**2  # an eighth of one dense factor


@pytest.mark.parametrize("method", ["sweep", "kernels"])
def test_a_fit_holds_no_large_factor(method):
    X, y = simulate(1500, 800, noise=30)
    model = ms.Model(y, [ms.Pooled("first", X[:, :400]), ms.Pooled("second", X[:, 400:])])
    model._posterior.design.svd(0)  # the leading block's coefficients are read through it
    crossed(20).fit(method=method, draws=4)  # imports all that the method needs
    tracemalloc.start()
    fit = model.fit(method=method, draws=4, omit=["first", "second"])
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert fit.method == method
    assert held < 8 * 400**2 / 2


@pytest.mark.parametrize("method", ["importance", "sweep"], ids=["balanced", "unbalanced"])
def test_slopes_with_a_covariance_are_never_factored_densely(method, monkeypatch):
    rng = np.random.default_rng(0)
    root, groups = rng.normal(size=(400, 400)) / 20, np.arange(1600) // 4
    term = ms.Grouped("g", groups, np.tile(np.eye(2), (800, 1)), covariance=pd.DataFrame(root @ root.T))
    y = (root @ rng.normal(size=(400, 2)))[groups, np.arange(1600) % 2] + 0.5 * rng.normal(size=1600)
    monkeypatch.setattr("marginalstan.inference.outset.Outset._rising_again", lambda *_: [])  # too costly at full size
    monkeypatch.setattr(np, "kron", None)
    fit = ms.Model(y, [term], weights=np.append(1.1, np.ones(1599)) if method == "sweep" else None).fit(draws=400)
    assert fit.method == method
    assert abs(fit.mean("sigma") - 0.5) < 5 * fit.sd("sigma")


def test_related_slopes_go_to_the_kernels_chain_before_a_dense_factor_at_every_node():
    rng = np.random.default_rng(0)
    root, (line, site) = rng.normal(size=(100, 500)) / 22, np.nonzero(rng.random((100, 4)) < 0.7)
    term = ms.Grouped("g", line, np.eye(4)[site], covariance=pd.DataFrame(root @ root.T))
    estimates = methods._estimates(ms.Model(rng.normal(size=len(line)), [term])._posterior, Request(4000, 0))
    assert sorted(estimates, key=estimates.get)[:3] == ["sweep", "kernels", "importance"]


def test_many_blocks_that_can_explain_the_same_rows_take_the_kernels_chain():
    X = np.zeros((2000, 500), dtype=np.float32)
    X[::4] = np.eye(500)
    inputs = ms.Model(np.arange(2000.0), [ms.Pooled("first", X)])._posterior.inputs
    terms = tuple(ms.Pooled(f"block{i}", X) for i in range(20))
    estimates = methods._estimates(Posterior(replace(inputs, terms=terms)), Request(4000, 0))
    assert min(estimates, key=estimates.get) == "kernels"


def test_traits_with_missing_rows_take_the_kernels_chain():
    rng = np.random.default_rng(0)
    root, (individual, trait) = rng.normal(size=(200, 200)) / 14, np.nonzero(rng.random((200, 2)) < 0.8)
    y = (root @ rng.normal(size=(200, 2)) + rng.normal(size=(200, 2)) @ [[1, 0.8], [0, 0.6]])[individual, trait]
    term = ms.Grouped("g", individual, np.eye(2)[trait], covariance=pd.DataFrame(root @ root.T))
    fit = ms.Model(y, [term], residuals=[ms.Unstructured(trait, individual)]).fit(draws=1000)
    assert (fit.method, fit.problems) == ("kernels", ())
    assert abs(fit.mean("cor_sigma")[0, 1] - 0.8) < 5 * fit.sd("cor_sigma")[0, 1]


def change(monkeypatch, name, **fields):
    monkeypatch.setitem(methods.METHODS, name, replace(methods.METHODS[name], **fields))


def test_a_method_that_fails_gives_way_to_a_sturdier_one(monkeypatch):
    def doubtful(*arguments):
        result = real(*arguments)
        return replace(result, report=replace(result.report, problems=("In doubt.",)))

    real, model = methods.METHODS["importance"].run, ridge(*simulate(30, 3))
    change(monkeypatch, "importance", run=doubtful)
    fit = model.fit()
    assert (fit.method, fit.problems) == ("quadrature", ())
    with pytest.warns(ms.SamplingWarning, match="In doubt"):
        assert model.fit(method="importance").problems == ("In doubt.",)


def slow_to_mix():
    """Two blocks that are nearly the same, and little noise."""
    X, y = simulate(60, 10, noise=0.01)
    return ms.Model(y, [ms.Pooled("first", X), ms.Pooled("second", X + 1e-3 * X[::-1])])


def test_a_sweep_that_mixes_slowly_says_so_or_gives_way(monkeypatch):
    monkeypatch.setattr("marginalstan.inference.sweep.warm_up.LONGEST_STAGE", 32)
    monkeypatch.setattr("marginalstan.inference.ensemble.LONGEST_TIME", 10)
    with pytest.warns(ms.SamplingWarning, match="effective sample size|have not mixed"):
        assert slow_to_mix().fit(method="sweep", draws=2000).problems
    change(monkeypatch, "sweep", handicap=1e-3)
    fit = slow_to_mix().fit()
    assert (fit.method, fit.problems) == ("importance", ())


def test_a_sweep_that_warm_up_misjudged_still_gives_way(monkeypatch):
    monkeypatch.setitem(methods.sweep.run.__globals__, "warm_up", lambda *_: 1.0)
    with pytest.raises(OutpacedError):
        methods.sweep.run(slow_to_mix()._posterior, Request(4000, 0, pace=Pace(limit=0.5)))


def scripted(monkeypatch, **scripts):
    """Only these methods apply. Each has its seconds by size, those that its pilot shows, and its problems."""
    model, log = ridge(*simulate(30, 3)), []
    result = model.fit(draws=4)._result

    def run(name, posterior, request):
        log.append(name)
        _, piloted, problems = scripts[name]
        request.pace.expect(piloted)
        return replace(result, report=replace(result.report, method=name, problems=problems))

    for name in methods.METHODS:
        seconds = scripts.get(name, [np.inf])[0]
        change(monkeypatch, name, run=partial(run, name), seconds=lambda *_, seconds=seconds: seconds, handicap=1)
    return methods.fit(model._posterior, "auto", Request(4, 0)).report.method, log


def test_a_pilot_overrules_the_sizes(monkeypatch):
    assert scripted(monkeypatch, importance=(1, 30, ()), marginal=(5, 5, ())) == (
        "marginal",
        ["importance", "marginal"],
    )


def test_a_method_that_gave_way_resumes_if_the_other_proves_slower(monkeypatch):
    chosen, log = scripted(monkeypatch, importance=(1, 10, ()), marginal=(5, 50, ()))
    assert (chosen, log) == ("importance", ["importance", "marginal", "importance"])


def test_a_second_try_has_a_budget(monkeypatch):
    chosen, log = scripted(monkeypatch, importance=(1, 1, ("In doubt.",)), marginal=(2, 50, ()), full=(50, 50, ()))
    assert (chosen, log) == ("importance", ["importance", "marginal"])


def test_a_long_run_is_announced_by_its_pilot(monkeypatch):
    with pytest.warns(UserWarning, match='"importance" may take 5 minutes'):
        scripted(monkeypatch, importance=(1, 300, ()))


class StoppedError(Exception):
    pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.integrate(), r".quadrature. may take \d+ minutes.* fit\(\)"),
        (lambda model: model.fit(method="importance"), r'"importance" may take \d+ minutes.* fit\(\) would choose'),
    ],
)
def test_slow_work_is_announced_before_it_starts(call, message, monkeypatch):
    def stop(*_):
        raise StoppedError

    monkeypatch.setattr(Design, "factored_with", stop)
    with pytest.warns(UserWarning, match=message), pytest.raises(StoppedError):
        call(crossed(2500, 12_000))


BAD = {
    "method must be among .* Did you mean 'sweep'": {"method": "sweeps"},
    "method must be one name": {"method": ["sweep"]},
    "omit must be among 'g', 'f', not 'b'": {"omit": ["b"]},
    "omit must be a name or a list": {"omit": True},
    "draws must be a whole number": {"draws": 0.5},
    "name the largest terms in omit=": {"draws": 2_000_000_000},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_are_refused(message, exact):
    with pytest.raises(ms.InputError, match=message):
        exact.model.fit(**BAD[message])
