"""Every method on data that the model fits badly, where the posterior may have several modes, against a dense grid."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_near
from common import waves
from scipy import ndimage, special

import marginalstan as ms
from benchmarks import misfits
from marginalstan.inference import outset
from marginalstan.inference.sweep.moves import Mover
from marginalstan.posterior.search import modes_from
from marginalstan.spec.parameters import fixed_values

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")
WIDE = 100.0
"""The sd of the coefficients' priors, and the scale of the half-Cauchy priors."""
LOGS = np.arange(-9, 10, 0.04)


class Case:
    """A model with two parameters. Given the fixed coefficients its rows are independent, or a rotation of them is."""

    def __init__(self, model, y, X, variances, log_prior):
        self.model = model
        moments, log_density = [], []
        for u in LOGS:
            precision = 1 / variances(u, LOGS[:, None])
            A = (
                np.einsum("ni,ijk->njk", precision, X[:, :, None] * X[:, None], optimize=True)
                + np.eye(X.shape[1]) / WIDE**2
            )
            covariance, right = np.linalg.inv(A), precision @ (X * y[:, None])
            mean = np.einsum("njk,nk->nj", covariance, right)
            twice = (
                np.log(precision).sum(axis=1) - np.linalg.slogdet(A)[1] - precision @ y**2 + (mean * right).sum(axis=1)
            )
            log_density.append(twice / 2 + log_prior(u, LOGS))
            moments.append([mean, np.einsum("njj->nj", covariance)])
        self.weight = special.softmax(np.ravel(log_density))
        self.means, self.variances = (np.concatenate(part) for part in zip(*moments, strict=True))
        constant = len(y) * np.log(2 * np.pi) / 2 + X.shape[1] * np.log(WIDE)
        self.log_evidence = special.logsumexp(log_density) + 2 * np.log(0.04) - constant

    def assert_agrees(self, fit):
        """The share of each coefficient's draws below its mean, and one sd either side."""
        draws, kept = fit._result.draws["b"], self.weight > 1e-12
        weight, means, variances = self.weight[kept], self.means[kept], self.variances[kept]
        mean = weight @ means
        sd = np.sqrt(weight @ (variances + (means - mean) ** 2))
        for level in (mean - sd, mean, mean + sd):
            share = weight @ special.ndtr((level - means) / np.sqrt(variances))
            error = np.sqrt(np.maximum(share * (1 - share), 0.02) / (draws[..., 0].size / 4))
            assert_near((draws < level).mean(axis=(0, 1)), share, error)


def half_cauchy(log_scale):
    return np.log(2 / np.pi / WIDE) + log_scale - np.log1p(np.exp(2 * log_scale) / WIDE**2)


def with_block(y, X, Z, term):
    values, U = np.linalg.eigh(Z @ Z.T)
    model = ms.Model(y, [ms.Fixed("b", X, ms.Normal(0, WIDE)), term], ms.HalfCauchy(WIDE))

    def variances(log_sd, log_sigma):
        return np.exp(2 * log_sd) * np.where(values > 1e-12 * values[-1], values, 0) + np.exp(2 * log_sigma)

    return Case(model, U.T @ y, U.T @ X, variances, lambda u, v: half_cauchy(u) + half_cauchy(v))


def with_groups(frame):
    X, g = np.column_stack([np.ones(len(frame)), frame.filter(like="x")]), frame.g0.to_numpy()
    return with_block(frame.y.to_numpy(), X, np.eye(g.max() + 1)[g], ms.Grouped("g", g, scale=ms.HalfCauchy(WIDE)))


def confounded(rng):
    return with_groups(misfits.confounded_slopes(rng)[1])


def outlying(rng):
    return with_groups(misfits.outlying_groups(rng)[1])


def strata(rng):
    frame = misfits.strata_that_disagree(rng, labs=2)[1]
    y, second, one = frame.y.to_numpy(), (frame.lab == "lab1").to_numpy(float), np.ones((len(frame), 1))
    terms = [ms.Fixed("b", one, ms.Normal(0, WIDE))]
    model = ms.Model(y, terms, ms.HalfCauchy(WIDE), residuals=ms.Sigma(second, ms.Normal(0, 2)))

    def log_prior(first, other):
        return half_cauchy(first) - (other - first) ** 2 / 8 - np.log(8 * np.pi) / 2

    return Case(model, y, one, lambda first, other: np.exp(2 * np.where(second, other, first)), log_prior)


def uneven(rng):
    frame = misfits.uneven_blocks(rng)[1]
    Z = frame.filter(like="z0_").to_numpy()
    Z = Z - Z.mean(axis=0)
    return with_block(frame.y.to_numpy(), np.ones((len(Z), 1)), Z, ms.Pooled("beta", Z, ms.HalfCauchy(WIDE)))


SEEDS = {confounded: [0, 1, 2], outlying: [0], strata: [0, 1, 2], uneven: [0, 1]}


def rough(kind):
    """The outcome lies along the term's weakest direction, which either a huge scale or the noise must explain."""
    rng = np.random.default_rng(0)
    x, z, w = rng.random((3, 24))
    one = np.ones(24)
    scale = ms.HalfCauchy(WIDE)
    term, lines = {
        "cycle": (ms.Smooth("s", x, 14, scale=scale, period=1), [one]),
        "surface": (ms.Smooth("s", np.column_stack([x, z]), 16, scale=scale), [one, x, z]),
        "coefficient": (ms.Smooth("s", x, 8, scale=scale, times=w), [one, w, w * x]),
        "curves": (ms.GroupSmooth("s", x, np.arange(24) % 2, 7, scale), [one]),
        "members": (
            ms.MultipleMembership("s", rng.integers(16, size=(24, 2)), np.column_stack([x, z]), scale),
            [one],
        ),
    }[kind]
    Z = term.X.dense()[:, : term.X.shape[1] - len(lines) + 1]
    y = np.linalg.svd(Z, full_matrices=False)[0][:, -1] + 0.01 * rng.normal(size=24)
    return with_block(y, np.column_stack(lines), Z, term)


@pytest.mark.parametrize("kind", ["cycle", "surface", "coefficient", "curves", "members"])
def test_a_smooth_or_a_membership_that_vies_with_the_noise(kind):
    case = rough(kind)
    assert len(case.model._posterior.quick_search.modes) == 2
    fit = case.model.fit()
    case.assert_agrees(fit)
    assert_near(fit.log_evidence, case.log_evidence, fit.error, slack=1e-3)


@pytest.mark.parametrize("kind", ["process", "waves", "grid", "walk", "map", "pedigree"])
def test_related_effects_that_vie_with_the_noise(kind):
    """The outcome is as in `rough`. A term's own parameters are fixed, so that the dense grid has two axes."""
    rng = np.random.default_rng(0)
    place = np.arange(24) % 16
    chain = ms.neighbours([(i, i + 1) for i in range(15)])
    lineage = ms.genetics.pedigree([(i + 1, i, 0) for i in range(16)])
    scale = ms.HalfCauchy(WIDE)
    term = {
        "process": ms.GaussianProcess("u", place, scale=scale, length=8),
        "waves": ms.ApproximateProcess("u", place, k=14, scale=scale, length=8),
        "grid": ms.Grid("u", np.column_stack(np.divmod(np.arange(24), 4)), scale=scale, rho=[0.99, 0.99]),
        "walk": ms.RandomWalk("u", place, scale=scale),
        "map": ms.Grouped("u", place, scale=scale, covariance=chain),
        "pedigree": ms.Grouped("u", place + 1, scale=scale, covariance=lineage),
    }[kind]
    covariance = term.covariance or term.covariance_at(fixed_values(term.stated, 1), 0)
    X = term.X.dense() if term.groups is None else np.eye(len(term.groups.levels))[term.groups.codes]
    K = X @ np.column_stack([covariance.times(unit) for unit in np.eye(X.shape[1])]) @ X.T
    values, vectors = np.linalg.eigh(K)
    is_seen = values > 1e-12 * values[-1]
    Z = vectors[:, is_seen] * np.sqrt(values[is_seen])
    # A grid has full rank. Its first 15 directions are the interactions of rows and columns, which are far the weakest.
    weak = vectors[:, 14] if kind == "grid" else vectors[:, values > 1e-5 * values[-1]][:, 0]
    y = weak + {"waves": 0.07}.get(kind, 0.04) * rng.normal(size=24)
    case = with_block(y, np.ones((24, 1)), Z, term)
    # The dense grid itself has two peaks, over half a unit of a log scale apart.
    weight = case.weight.reshape(len(LOGS), -1)
    is_peak = (weight == ndimage.maximum_filter(weight, 25)) & (weight > 1e-6 * weight.max())
    assert is_peak.sum() == len(case.model._posterior.quick_search.modes) == 2
    fit = case.model.fit()
    case.assert_agrees(fit)
    assert_near(fit.log_evidence, case.log_evidence, fit.error, slack=1e-3)


def test_arms_with_their_own_covariances_that_disagree_on_the_mean():
    """The arms mirror each other about 5, and the priors all but do, so half the mass lies on either side."""
    first = np.random.default_rng(0).normal(size=30)
    g, visit = np.divmod(np.arange(60), 2)
    frame = pd.DataFrame({"y": np.append(first, 10 - first), "g": g, "visit": visit, "arm": g // 15})
    priors = {"b": ms.Normal(5, 100), "sigma": ms.LogNormal(1, 30), "b_sigma": ms.Normal(0, 30)}
    fit = ms.Model.from_formula("y ~ 1 + us(visit | g, by=arm)", frame, priors).fit()
    assert any("more than one mode" in problem for problem in fit.problems)
    assert_near((fit.idata.posterior["b"] > 5).mean(), 0.5, 0.5 / np.sqrt(1000))


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in SEEDS for seed in SEEDS[kind]])
def test_every_method_is_right_or_says_that_it_does_not_weigh_the_modes(kind, seed):
    case = kind(np.random.default_rng(seed))
    for method in ("importance", "quadrature"):
        fit = case.model.fit(method=method)
        case.assert_agrees(fit)
        assert_near(fit.log_evidence, case.log_evidence, fit.error, slack=1e-3)
    has_rivals = case.model._posterior.rivals is not None
    assert has_rivals == any("more than one mode" in problem for problem in fit.problems)
    for method in ("marginal", "full", *(() if kind is strata else ("sweep", "kernels"))):
        fit = case.model.fit(method=method, draws=1200)
        if has_rivals:
            assert any("do not weigh" in problem for problem in fit.problems)
        elif method != "full" or not fit.problems:
            case.assert_agrees(fit)


def two_slopes(levels, noise, between):
    """x has the slope +1 between the levels of g, and -1 within them. The climb from the usual start finds +1."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(levels), 3)
    h, u, w = rng.integers(levels // 2, size=len(g)), between * rng.normal(size=levels), rng.normal(size=len(g))
    y = u[g] - w + 0.1 * rng.normal(size=levels)[h] + noise * rng.normal(size=len(g))
    return ms.Model.from_formula("y ~ x + (1 | g) + (1 | h)", pd.DataFrame({"y": y, "x": u[g] + w, "g": g, "h": h}))


@pytest.fixture
def scouting(monkeypatch):
    """The chains find the modes by themselves, as on a model that is too large to search."""
    monkeypatch.setattr(outset, "search_seconds", lambda _: np.inf)


@pytest.mark.usefixtures("scouting")
@pytest.mark.parametrize("method", ["sweep", "kernels"])
@pytest.mark.parametrize(("noise", "between", "slope"), [(0.1, 10, -1), (1.5, 300, 1)])
def test_scouts_find_the_main_mode_and_the_marginal_density_settles_it(method, noise, between, slope):
    fit = two_slopes(80, noise, between).fit(method=method, draws=800)
    assert not fit.problems
    assert_near(fit.mean("b")[1], slope, fit.sd("b")[1])
    assert fit.sd("b")[1] < 0.1


@pytest.mark.usefixtures("scouting")
@pytest.mark.parametrize("method", ["sweep", "kernels"])
def test_scouts_that_cannot_be_judged_are_reported(method, monkeypatch):
    monkeypatch.setattr(outset, "node_seconds", lambda _: (np.inf, 0))
    monkeypatch.setattr("marginalstan.inference.sweep.warm_up.LONGEST_STAGE", 32)
    monkeypatch.setattr("marginalstan.inference.ensemble.LONGEST_TIME", 10)
    monkeypatch.setattr(Mover, "learn", lambda *_: None)  # a fitted proposal may carry a chain between the modes
    problems = " ".join(two_slopes(80, 0.1, 10).fit(method=method, draws=800).problems)
    assert ("have not mixed" if method == "sweep" else "different places") in problems


@pytest.mark.usefixtures("scouting")
def test_scouts_that_find_two_modes_of_like_height_are_reported(monkeypatch):
    monkeypatch.setattr(outset, "FAR_BELOW", np.inf)
    assert "different places" in two_slopes(80, 0.1, 10).fit(method="kernels", draws=400).problems[0]


@pytest.mark.usefixtures("scouting")
@pytest.mark.parametrize("shortening", [1, 200])
def test_a_mode_beyond_the_scouts_is_reported(shortening):
    """The outcome follows one column of a block. If that is far shorter than the rest, the main mode is far out."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 4))
    y = 2 * X[:, 0] + 0.3 * X[:, 1:].sum(axis=1) + rng.normal(size=80)
    X[:, 0] /= shortening
    posterior = ms.Model(y, [ms.Fixed("b", np.ones(80)), ms.Pooled("z", X)])._posterior
    start = outset.Outset.of(posterior, 1.0)
    nearest_mode = modes_from(posterior.quick_search.density, start.x[:1])[0]
    problems = start.problems(nearest_mode.x[None])
    assert ["rises again at larger 'sd_z'" in problem for problem in problems] == [True] * (shortening > 1)


@pytest.mark.usefixtures("scouting")
def test_the_scan_beyond_the_scouts_is_skipped_if_it_costs_too_much(monkeypatch):
    rng = np.random.default_rng(0)
    posterior = ms.Model(rng.normal(size=30), [ms.Pooled("z", rng.normal(size=(30, 4)))])._posterior
    start = outset.Outset.of(posterior, 60.0)
    monkeypatch.setattr(outset, "node_seconds", lambda _: (0, 1.0))
    monkeypatch.setattr(outset, "choose_solver", None)
    assert start.problems(start.x[:1]) == []


def test_chains_that_leave_the_main_mode_are_reported():
    posterior = two_slopes(80, 0.3, 10)._posterior
    start = outset.Outset.of(posterior, np.inf)
    main, lesser = start.x, start.x + np.array([-5, 0, 2])
    assert (start.problems(main), start.problems(lesser)) == ([], [outset.STRAYED])


def test_modes_that_matter_are_described():
    y = np.append(np.linspace(-1, 1, 30), 10 + np.linspace(-1, 1, 30))
    priors = {"b": ms.Normal(5, 100), "sigma": ms.LogNormal(1, 30)}
    model = ms.Model.from_formula(
        "y ~ 1 + sigma(lab)", pd.DataFrame({"y": y, "lab": np.repeat(["a", "b"], 30)}), priors
    )
    with pytest.warns(
        ms.DataWarning, match=r"'Intercept' is near (0\.0\d+|9\.9\d) at one.*roughly (49|50)% of the mass"
    ):
        fit = model.fit()
    assert fit.method == "importance"
    assert_near((fit.idata.posterior["b"] > 5).mean(), 0.5, 0.5 / np.sqrt(1000))


def test_a_curved_ridge_is_one_mode():
    posterior = ms.Model.from_formula(
        "y ~ x + (1 + x | g)", waves(20_000, 2), {"sd_g": ms.Flat(), "sigma": ms.Flat()}
    )._posterior
    assert posterior.quick_search.modes
    assert posterior.rivals is None
