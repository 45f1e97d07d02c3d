"""The terms and the noise structure of newcomers.py, through every part of the package, against the dense twin."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from chance import assert_near, assert_standard_normal
from common import assert_fit_matches, assert_same_moments
from density_checks import assert_has_the_twins_prior, assert_locates_its_nodes, likelihood_errors
from newcomers import Chain, LearnedChain, Members, Nugget, Process, Waves, decay
from scipy import linalg, sparse, special, stats
from stan_checks import assert_has_numpys_density
from twin import Piece, Twin, assert_conditionally_normal, held_out

import marginalstan as ms
from marginalstan.formula import calls
from marginalstan.posterior.starts import starts
from marginalstan.results import group_loo, row_covariance
from marginalstan.results.loo import leave_one_out
from marginalstan.results.prediction import draw_prior
from marginalstan.results.shares import variances
from marginalstan.spec.levels import as_factor
from marginalstan.spec.structure import SparsePrecision

pytestmark = pytest.mark.filterwarnings(
    "error:.*no compiled path",
    "ignore::marginalstan.AccuracyWarning",
    "ignore::marginalstan.DataWarning",
    "ignore::marginalstan.SamplingWarning",
)

SD = ms.HalfNormal(1.5), stats.halfnorm(scale=1.5)
N = 36
RNG = np.random.default_rng(0)
G, Z = np.arange(N) // 4, RNG.normal(size=N)
SITES = np.sort(RNG.uniform(0, 8, 7))
STEP = RNG.permutation(N) % 7
X, TIME = SITES[STEP], np.arange(N) % 4 + 0.3 * (np.arange(N) % 5 == 0)
Y = np.sin(X) + RNG.normal(size=9)[G] / 2 + RNG.normal(size=N) / 2
FRAME = pd.DataFrame({"y": Y, "x": X, "z": Z, "g": G, "time": TIME})
LAGS = np.abs(np.arange(7)[:, None] - np.arange(7))


def nugget(values, time, groups):
    near = np.ravel(values["rho"])[0] * decay(time, time, np.ravel(values["reach"])[0])
    return np.where(np.eye(len(time)), 1, near * (groups[:, None] == groups))


@dataclass
class NuggetTwin:
    has_sds: bool

    def covariance(self, values):
        sd = np.exp(Z * np.ravel(values["b_sigma"])[0]) if self.has_sds else np.ones(N)
        return np.outer(sd, sd) * nugget(values, TIME, G)

    def log_prior(self, values):
        total = stats.gamma(3, scale=0.5).logpdf(values["reach"]).sum()
        return total + (stats.norm(0, 0.3).logpdf(values["b_sigma"]).sum() if self.has_sds else 0)


def term_and_piece(kind):
    at_site, line = np.eye(7)[STEP], np.column_stack([np.ones(N), Z])
    length = {"length_t": stats.lognorm(0.5, scale=np.ptp(SITES) / 4)}

    def process(values):
        return decay(SITES, SITES, np.ravel(values.get("length_t", 2.0))[0])

    def waves(values):
        ratio = np.ravel(values.get("ratio_t", [0.8, 0.4]))
        return np.diag(np.repeat(ratio, 3) ** np.tile([0, 2, 4], 2))

    match kind:
        case "process":
            return Process("t", X, scale=SD[0]), Piece("t", at_site, process, [SD], own_priors=length)
        case "fixed_length":
            return Process("t", X, length=2, scale=SD[0]), Piece("t", at_site, process, [SD])
        case "slopes":
            columns = (at_site[:, :, None] * line[:, None]).reshape(N, -1)
            piece = Piece("t", columns, process, [SD, SD], 1.0, own_priors={"length_t": stats.uniform(0.5, 4)})
            return Process("t", X, line, ms.Uniform(0.5, 4.5), scale=SD[0]), piece
        case "waves":
            piece = Piece("t", Waves.basis(X, 3), waves, [SD], own_priors={"ratio_t": stats.norm(0.5, 0.3)})
            return Waves("t", X, ratio=ms.Normal(0.5, 0.3), scale=SD[0]), piece
        case "fixed_ratios":
            return Waves("t", X, ratio=[0.8, 0.4], scale=SD[0]), Piece("t", Waves.basis(X, 3), waves, [SD])
        case "chain":
            return Chain("t", STEP, SD[0]), Piece("t", at_site, Chain.RHO**LAGS, [SD])
        case "learned_chain":
            return LearnedChain("t", STEP, SD[0]), Piece("t", at_site, lambda v: np.ravel(v["rho_t"]) ** LAGS, [SD])
    return ms.Grouped("g", G, scale=SD[0]), Piece("g", np.eye(9)[G], np.eye(9), [SD])


def twin_of(case):
    words = case.split()
    pairs = [(ms.Fixed("b", np.ones(N), ms.Normal(0, 2)), Piece("b", np.ones((N, 1)), np.array([[4.0]])))]
    pairs += [term_and_piece(word) for word in words if word not in ("nugget", "sds")]
    terms, pieces = map(list, zip(*pairs, strict=True))
    twin = Twin(Y, pieces, SD, np.ones(N), np.zeros(N), terms, {"sigma": SD[0]})
    if "nugget" in words:
        twin.residuals = NuggetTwin("sds" in words)
        sds = [ms.Sigma(Z, ms.Normal(0, 0.3))] if "sds" in words else []
        twin.options["residuals"] = [Nugget(TIME, G, reach=ms.Gamma(3, 2)), *sds]
    return twin


def brief_fit(model, draws=30):
    """Any values of the scales serve for checks that are conditional on them."""
    return model.sample(chains=1, draws=draws, warmup=5, seed=1, engine="embedded")


def draw_of(fit, i):
    return {name: values[0, i] for name, values in fit._result.draws.items()}


CASES = [
    "process",
    "slopes groups",
    "waves groups",
    "chain",
    "nugget sds",
    "fixed_length groups nugget",
    "fixed_ratios",
]


@pytest.fixture(autouse=True)
def in_the_formula(monkeypatch):
    monkeypatch.setitem(calls.TERMS, "process", Process)
    monkeypatch.setitem(calls.TERMS, "waves", Waves)
    monkeypatch.setitem(calls.STRUCTURES, "nugget", Nugget)


@pytest.mark.parametrize("case", [*CASES, "learned_chain groups"])
def test_every_solver_has_the_twins_density(case):
    twin = twin_of(case)
    model = twin.model()
    assert_has_the_twins_prior(twin, model)
    assert_locates_its_nodes(model)
    np.testing.assert_allclose(likelihood_errors(twin, model), 0, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_stan_cross_validation_and_saving(case, tmp_path, monkeypatch):
    twin = twin_of(case)
    model = twin.model()
    for marginalize in (True, False):
        assert_has_numpys_density(model, marginalize)
    fit = brief_fit(model)
    assert_conditionally_normal(twin, fit, count=30)

    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(model)
    np.testing.assert_array_equal(loaded.predict(seed=1), fit.predict(seed=1))

    last = draw_of(fit, -1)
    *_, P, r = twin._marginal(last)
    by_group = group_loo.leave_groups_out(loaded._result, as_factor(G, "group"))[0]
    np.testing.assert_allclose(by_group[0, -1], held_out(P, r, G), atol=1e-6)
    monkeypatch.setattr(row_covariance, "fitted_elimination", lambda _: None)
    for by_rows in (False, True):
        monkeypatch.setattr(row_covariance, "work_for_rows", lambda _, by_rows=by_rows: (0, by_rows))
        np.testing.assert_allclose(leave_one_out(loaded._result)[0][0, -1], twin.held_out(last), atol=1e-7)


def test_the_full_program_reports_the_effects_that_it_fitted():
    twin = twin_of("process")
    fit = twin.model().sample(marginalize=False, chains=2, draws=500, warmup=200, seed=1, engine="embedded")
    assert_fit_matches(fit, twin.model().integrate(draws=0))


def test_fit_and_quadrature_match_a_plain_grid():
    twin = twin_of("process")
    twin.sigma, twin.options["sigma"] = 0.7, 0.7
    nodes = [{"sd_t": sd, "length_t": at} for sd in np.geomspace(1e-4, 9, 60) for at in np.geomspace(0.1, 30, 14)]
    heights = [twin.log_likelihood(v) + twin.log_prior(v) + np.log(v["sd_t"] * v["length_t"]) for v in nodes]
    weights, model = special.softmax(heights), twin.model()
    exact = model.integrate(draws=200, seed=1)
    for name in ("sd_t", "length_t"):
        assert exact.mean(name).item() == pytest.approx(weights @ [v[name] for v in nodes], rel=2e-3)
    effects = weights @ [twin.conditional(v)["t"][0] for v in nodes]
    np.testing.assert_allclose(exact.mean("t"), effects, atol=2e-3)
    assert_conditionally_normal(twin, exact, count=40)
    fit = model.fit(seed=1)
    assert fit.method == "importance"
    assert_fit_matches(fit, exact)


def test_fit_draws_the_conditional_posterior_with_a_term_and_a_structure():
    twin = twin_of("waves groups nugget")
    assert_conditionally_normal(twin, twin.model().fit(method="importance", seed=1), count=60)


@pytest.mark.parametrize("kind", ["process", "chain"])
def test_new_levels_are_conditioned_on_the_fitted_effects(kind):
    fit = brief_fit(twin_of(kind).model(), draws=150)
    new = np.array([SITES[2], 3.0, 3.05, 9.0]) if kind == "process" else np.array([2, 7, 8, 11])
    given, y = {"b": np.ones(4), "t": new}, np.array([0.1, -0.2, 0.3, 0.0])
    predicted, whitened, densities = fit.predict(given, noise=False, seed=1).values[0], [], []
    for i, values in enumerate(predicted):
        draw = draw_of(fit, i)
        every = np.append(SITES if kind == "process" else np.arange(7), new[1:])
        K = draw["sd_t"] ** 2 * decay(every, every, draw.get("length_t", -1 / np.log(Chain.RHO)))
        slopes = np.linalg.solve(K[:7, :7], K[:7, 7:])
        mean = draw["b"] + np.append(draw["t"][2], draw["t"] @ slopes)
        left = K[7:, 7:] - K[7:, :7] @ slopes
        assert values[0] == pytest.approx(mean[0])
        whitened.append(linalg.solve_triangular(np.linalg.cholesky(left), (values - mean)[1:], lower=True))
        densities.append(stats.norm.pdf(y, mean, np.sqrt(draw["sigma"] ** 2 + np.append(0, np.diag(left)))))
    assert_standard_normal(whitened)
    np.testing.assert_allclose(fit.log_predictive(given, y=y), np.log(np.mean(densities, axis=0)), atol=1e-9)


def test_new_columns_get_coefficients_from_the_prior():
    fit = brief_fit(ms.Model(Y, [Members("t", np.eye(9)[G])]), draws=150)
    new = np.zeros((2, 11))
    new[:, [0, 9, 10]] = [[0.5, 0.5, 0], [0.2, 0.4, 0.4]]
    draws = {name: values[0] for name, values in fit._result.draws.items()}
    mean = draws["t"] @ new[:, :9].T
    away = fit.predict({"t": new}, noise=False, seed=1).values[0] - mean
    assert_standard_normal(np.linalg.solve(new[:, 9:], away.T) / draws["sd_t"])
    sd = np.sqrt(draws["sigma"][:, None] ** 2 + np.outer(draws["sd_t"] ** 2, [0.25, 0.32]))
    right = np.log(stats.norm.pdf([0.1, 0.2], mean, sd).mean(axis=0))
    np.testing.assert_allclose(fit.log_predictive({"t": new}, y=[0.1, 0.2]), right)


def test_a_labelled_singular_precision_is_its_pseudo_inverse(tmp_path):
    """A random walk on ten levels, of which one has no rows, and whose labels are in another order than the data's."""
    steps, levels = np.diff(np.eye(10), axis=0), np.random.default_rng(0).permutation(10)
    Q = steps.T @ steps
    given = SparsePrecision(sparse.csr_array(Q), levels, sparse.csr_array(np.ones((1, 10))))
    ours, dense = (
        ms.Model.from_formula("y ~ z + (1 | g)", FRAME, covariances={"g": K}).integrate(draws=0)
        for K in (given, pd.DataFrame(np.linalg.pinv(Q, hermitian=True, rtol=1e-10), levels, levels))
    )
    assert_same_moments(ours, dense, 1e-5)
    ours.save(tmp_path / "fit.nc")
    posterior = ms.load(tmp_path / "fit.nc").model._posterior
    [block] = posterior.regression.blocks
    precision = posterior.inputs.terms[block.position].covariance.precision
    np.testing.assert_allclose(np.linalg.pinv(block.root @ block.root.T, 1e-10), precision.toarray(), atol=1e-9)


def test_varying_blocks_may_be_centred_wide_weighted_and_several():
    formula = "y ~ z + waves(z, k=20) + process(x) + (1 | g)"
    model = ms.Model.from_formula(formula, FRAME, weights=1 + TIME)
    for marginalize in (True, False):
        assert_has_numpys_density(model, marginalize)
    # Flat priors are the same model whether or not the columns are centred.
    twin = twin_of("waves groups")
    twin.terms[0], twin.pieces[0] = ms.Fixed("b", np.ones(N), ms.Flat()), Piece("b", np.ones((N, 1)), np.zeros((1, 1)))
    twin.pieces[0].flat = np.ones((1, 1))
    assert twin.model()._posterior.design.centers
    assert_conditionally_normal(twin, brief_fit(twin.model()), count=30)


def test_new_rows_continue_their_series_under_a_new_structure():
    fit = brief_fit(ms.Model.from_formula("y ~ 1 + nugget(time | g)", FRAME), draws=150)
    new = pd.DataFrame({"time": [1.5, 1.6, 1.0], "g": [2, 2, 99], "y": [0.3, -0.1, 0.2]})
    whitened, densities = [], []
    for i, values in enumerate(fit.predict(new, seed=1).values[0]):
        draw = draw_of(fit, i)
        V = draw["sigma"] ** 2 * nugget(draw, np.append(TIME, new.time), np.append(G, new.g))
        slopes = np.linalg.solve(V[:N, :N], V[:N, N:])
        mean, left = draw["b"] + (Y - draw["b"]) @ slopes, V[N:, N:] - V[N:, :N] @ slopes
        whitened.append(linalg.solve_triangular(np.linalg.cholesky(left), values - mean, lower=True))
        densities.append(stats.norm.pdf(new.y, mean, np.sqrt(np.diag(left))))
    assert_standard_normal(whitened)
    np.testing.assert_allclose(fit.log_predictive(new), np.log(np.mean(densities, axis=0)), atol=1e-9)


@pytest.mark.parametrize("kind", ["process", "waves", "chain"])
def test_shares_and_the_log_prior(kind):
    twin = twin_of(kind)
    fit, piece = brief_fit(twin.model()), twin.pieces[1]
    draw, centred = draw_of(fit, -1), piece.X - piece.X.mean(axis=0)
    K = piece.K(draw) if callable(piece.K) else piece.K
    assert variances(fit._result).expected["t"][-1] == pytest.approx(
        draw["sd_t"] ** 2 * np.trace(centred @ K @ centred.T) / N
    )
    log_prior = fit.to_arviz(seed=1)["log_prior"]
    for name, prior in piece.own_priors.items():
        assert np.ptp(log_prior[name].values - prior.logpdf(fit._result.draws[name])) < 1e-9


def test_the_prior_draws_have_the_terms_covariance():
    draws = draw_prior(twin_of("process").model()._posterior, 300, seed=1)
    roots = np.linalg.cholesky(decay(SITES, SITES, draws["length_t"].reshape(-1, 1, 1)))
    assert_standard_normal(np.linalg.solve(roots, (draws["t"][0] / draws["sd_t"].T)[..., None]))


@pytest.mark.parametrize("term", ["process(x)", "waves(x, k=2)"])
def test_a_formulas_term_is_in_its_means_and_predictions_after_loading(term, tmp_path):
    brief_fit(ms.Model.from_formula(f"y ~ z + {term} + (1 | g)", FRAME), draws=200).save(tmp_path / "fit.nc")
    fit, at = ms.load(tmp_path / "fit.nc"), [SITES[1], 3.0]
    rows = pd.DataFrame({"x": at, "z": Z.mean()})
    predicted = fit.predict(rows, noise=False, group_effects=False, seed=2).values[0]
    table = fit.means("x", at={"x": at})
    assert table["mean"][0] == pytest.approx(predicted[:, 0].mean())
    assert table["sd"][0] == pytest.approx(predicted[:, 0].std(ddof=1), rel=0.01)
    assert_near(table["mean"][1], predicted[:, 1].mean(), predicted[:, 1].std() / np.sqrt(200))


def test_own_parameters_are_printed_and_take_priors():
    model = ms.Model.from_formula("y ~ process(x) + waves(z) + nugget(time | g)", FRAME)
    assert {"length_process_x", "ratio_waves_z", "reach", "rho"} < set(model._posterior.inputs.scale_names)
    priors = {"length_process_x": ms.InverseGamma(4, 3), "ratio_waves_z": [0.5, 0.25], "rho": 0.3}
    lines = [" ".join(line.split()) for line in repr(model.replace(priors=priors)).splitlines()]
    for name, shown in [("length_process_x", "InverseGamma"), ("ratio_waves_z", "fixed at 0.5, 0.25"), ("rho", "0.3")]:
        assert any(line.startswith(name) and shown in line for line in lines)
    assert any(line.startswith("reach") and "default" in line for line in lines)
    for key, prior, message in [
        ("length_process_x", ms.Flat(), "proper prior"),
        ("length_process_x", -1, "is positive"),
        ("ratio_waves_z", ms.Uniform(0, 2), "between 0 and 1"),
        ("length_proces_x", 1, "Did you mean 'length_process_x'"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            model.replace(priors={key: prior})


def test_the_search_starts_from_both_ends_of_each_new_axis():
    space = twin_of("waves nugget").model()._posterior.space
    for place, _ in space.noise.values():
        along = starts(space)[:, place]
        assert (along.min(axis=0) < -1).all()
        assert (along.max(axis=0) > 1).all()


@pytest.mark.parametrize("method", ["sweep", "kernels"])
def test_the_chains_refuse_a_covariance_that_varies(method):
    with pytest.raises(ms.InputError, match=f"\"{method}\" cannot fit 't'"):
        twin_of("process groups").model().fit(method=method)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ waves(x, j=2)", "Its options are 'k'"),
        ("y ~ waves(x, k=z)", "must be a number or quoted text"),
        ("y ~ waves(C(g))", "columns of numbers"),
        ("y ~ waves(z, y)", "also on the right side"),
        ("y ~ nugget(x)", "at one position of one group"),
    ],
)
def test_bad_calls_are_refused(formula, message):
    with pytest.raises(ms.InputError, match=message):
        ms.Model.from_formula(formula, FRAME)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ms.InputError, match="has no Stan text"):
        twin_of("learned_chain").model().stan_code()
    with pytest.raises(ms.InputError, match="need the draws of both"):
        twin_of("process").model().fit(omit="t", seed=1).predict({"b": [1], "t": [3.0]}, noise=False)


def test_warnings_cover_own_parameters():
    with pytest.warns(ms.DataWarning, match="cannot determine .*length_t"):
        ms.Model(Y, [ms.Fixed("b", np.ones(N)), Process("t", STEP % 2 * 1.0)])
    with pytest.warns(ms.DataWarning, match="cannot determine 'reach', 'rho'"):
        ms.Model(Y, [ms.Fixed("b", np.ones(N))], residuals=[Nugget(np.arange(N) % 2, np.arange(N) // 2)])
    with pytest.warns(ms.AccuracyWarning, match="'length_t' has so heavy a tail"):
        twin_of("process").model().replace(priors={"length_t": ms.HalfCauchy(1)}).fit(seed=1)
