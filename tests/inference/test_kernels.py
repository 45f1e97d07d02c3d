"""The method "kernels" against the dense twin, and against methods that find the determinant."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from chance import assert_near
from common import assert_fits_agree, simulate, table, values_at
from twin import SCALE_PRIORS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.inference.kernels import covariance, subspace, warm_up
from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.chains import KernelChains
from marginalstan.inference.kernels.run import _remainder
from marginalstan.inference.kernels.warm_up import _settled
from marginalstan.inference.methods import METHODS
from marginalstan.inference.outset import Outset
from marginalstan.posterior.starts import starts
from marginalstan.precompute.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
CASES = [
    ["wide", "wide"],
    ["pooled", "intercepts"],
    ["same_factor", "parent", "grandparent", "slope"],
    ["kinship", "covariance", "known_scale"],
    ["penalty", "learned_mean", "repeated_columns"],
    ["flat_mean", "known_mean", "sparse"],
    ["wide", "kinship", "same_factor"],
    ["wide"],
    ["correlated", "intercepts"],
    ["kinship_slopes", "independent"],
    ["three_columns"],
    ["kinship_slopes", "us"],
    ["pooled", "strata"],
]


def twin_of(seed, case, **options):
    structure = case[-1] if case[-1] in ("us", "strata") else None
    return random_twin(seed, [kind for kind in case if kind != structure], residuals=structure, **options)


def settled(posterior):
    axes, outset = SignedAxes(posterior.space, _remainder(posterior)), Outset.of(posterior, np.inf)
    with np.errstate(all="ignore"):
        return _settled(axes, outset, 6, np.random.default_rng(0), lambda _: None)


@pytest.mark.parametrize("kinds", [["wide", "wide"], ["pooled", "intercepts"]], ids="+".join)
def test_z_cancels_the_determinant_exactly_when_every_scale_grows_alike(kinds):
    """With flat priors V is then a multiple of itself, so the density given any z is the marginal one."""
    twin = random_twin(0, kinds, noise="plain", fixed="flat", priors=SCALE_PRIORS[2:3])
    chains = settled((model := twin.model())._posterior)
    ours, right = [], []
    for log_factor in (0.0, 0.4):
        x = chains.x + log_factor
        weights, energy = chains.target.weights_and_energy(chains.axes.from_plain(x)[0])
        form = np.linalg.solve(np.einsum("cg,gij->cij", weights, chains.V.images(np.eye(len(chains.V.y)))), chains.V.y)
        ours.append(-energy - form @ chains.V.y / 2)
        dense = [twin.log_likelihood(v) + twin.log_prior(v) for v in values_at(model, chains.space, x)]
        right.append(dense + x.sum(axis=1))
    np.testing.assert_allclose(np.diff(ours, axis=0), np.diff(right, axis=0), atol=1e-3)


@pytest.mark.parametrize("seed", range(3 * len(CASES)))
def test_the_covariance_gives_the_dense_likelihood(seed):
    twin = twin_of(seed, CASES[seed % len(CASES)])
    posterior = (model := twin.model())._posterior
    chains = settled(posterior)
    V, weights, variances = chains.V, chains.weights, chains.axes.variances(chains.t)
    matrices = np.einsum("cg,gij->cij", weights, V.images(np.eye(len(V.y), dtype=V.dtype)), dtype=float)
    forms = np.linalg.solve(matrices, V.y) @ V.y
    ours = -(np.linalg.slogdet(matrices)[1] + forms + V.spare_deviance(variances[:, -2])) / 2
    right = [twin.log_likelihood(values) for values in values_at(model, chains.space, chains.x)]
    assert np.ptp(ours - right) < 1e-4
    assert np.abs(chains.form - forms).max() < 5e-3
    assert twin.residuals or len(V.y) <= posterior.design.most_rows + posterior.regression.fixed.count
    poor_subspace = subspace.Subspace(V, weights[0], chains.alpha[:2])
    bound = poor_subspace.start(weights.astype(float))[2]
    assert (bound < forms + 1e-3).all()
    from_a_subspace = KernelChains(chains.axes, V, chains.t, chains.rng, poor_subspace)
    assert np.abs(from_a_subspace.form - forms).max() < 5e-3


@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(CASES)), ids=["+".join(kinds) for kinds in CASES])
def test_every_kind_of_block(seed, kinds):
    twin = twin_of(seed, kinds, n=40, fixed="none" if seed == 2 else None, priors=SCALE_PRIORS[seed % 2 :: 2])
    fit = (model := twin.model()).fit(method="kernels", draws=2000)
    assert_fits_agree(fit, model.fit(method="importance"))
    assert_conditionally_normal(twin, fit, every=2)  # neighbours may mirror each other


@pytest.mark.parametrize("prior", [ms.Gamma(0.3, 1), ms.LogNormal(-2, 3), ms.Uniform(0, 0.5), ms.Flat()], ids=repr)
def test_a_scale_that_may_be_zero(prior):
    X, y = simulate(50, 6)
    model = ms.Model(y, [ms.Pooled("real", X), ms.Pooled("idle", np.random.default_rng(1).normal(size=(50, 9)), prior)])
    assert_fits_agree(model.fit(method="kernels"), model.fit(method="importance"))


def test_a_poor_subspace_costs_time_but_not_accuracy(monkeypatch):
    monkeypatch.setattr(subspace, "MOST_DIRECTIONS", 1)
    model = random_twin(0, CASES[0], n=30, noise="plain", priors=SCALE_PRIORS[:1]).model()
    assert_fits_agree(model.fit(method="kernels", draws=2000), model.fit(method="importance"))


def test_scouts_that_join_one_mode_share_their_eigendecompositions_and_leave_exact_solves(monkeypatch):
    """Scouting is cut short, so that many scouts go on alone. Only those that are far away need a reference."""
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(3, 300, 100))
    y = np.hstack(blocks) @ rng.normal(size=300) / 20 + rng.normal(size=300)
    posterior = ms.Model(y, [ms.Pooled(f"block{i}", X) for i, X in enumerate(blocks)])._posterior
    references = Mock(wraps=covariance._eigenvectors)
    ascents = Mock(wraps=warm_up._Ascent)
    monkeypatch.setattr(covariance, "_eigenvectors", references)
    monkeypatch.setattr(warm_up, "_Ascent", ascents)
    monkeypatch.setattr(warm_up, "MOST_SCOUTING", 2)
    outset = Outset(posterior, starts(posterior.space), None, np.inf)
    with np.errstate(all="ignore"):
        chains = _settled(SignedAxes(posterior.space, None), outset, 48, rng, lambda _: None)
    assert references.call_count <= ascents.call_count - 2
    assert not outset.disagree
    assert not chains.V.is_rough


def uneven(noise):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 60, 20))
    y = first @ rng.normal(size=20) + 1e-2 * second @ rng.normal(size=20) + noise * rng.normal(size=60)
    return ms.Model(y, [ms.Pooled("first", first), ms.Pooled("second", second)])


@pytest.mark.parametrize("noise", [3e-2, 5e-4], ids=["single precision", "double precision"])
def test_scales_far_from_the_first_guess_and_effects_far_tighter_than_their_prior(noise):
    model = uneven(noise)
    assert_fits_agree(model.fit(method="kernels"), model.integrate())


def test_noise_that_rounding_would_hide_is_refused_and_left_to_another_method(monkeypatch):
    with pytest.raises(ms.InputError, match="cannot tell the noise from rounding"):
        uneven(1e-7).fit(method="kernels")
    monkeypatch.setitem(METHODS, "kernels", replace(METHODS["kernels"], handicap=0.001))
    fit = uneven(1e-7).fit()
    assert fit.method == "importance"
    assert_near(fit.mean("sigma") / 1e-7, 1, 1 / np.sqrt(2 * 20))


def test_a_solve_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(covariance, "MOST_STEPS", 1)
    with pytest.raises(ms.InputError, match="did not converge"):
        uneven(1).fit(method="kernels")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ (1 | g) + sigma(x)", "y ~ (1 | g) + ar1(x | g)"])
def test_other_models_are_refused(formula):
    with pytest.raises(ms.InputError, match="no residual structure but"):
        ms.Model.from_formula(formula, table()).fit(method="kernels")


def test_several_large_blocks_with_little_noise_take_this_method(monkeypatch):
    monkeypatch.setattr("marginalstan.inference.outset.Outset._rising_again", lambda *_: [])  # too costly at full size
    monkeypatch.setattr(Design, "factored_with", None)
    X, y = simulate(250, 900, noise=3)
    fit = ms.Model(y, [ms.Pooled(f"part{i}", part) for i, part in enumerate(np.hsplit(X, 3))]).fit(draws=1000)
    assert (fit.method, fit.problems) == ("kernels", ())
    assert all(abs(fit.mean(f"sd_part{i}") - 1) < 4 * fit.sd(f"sd_part{i}") for i in range(3))


def test_a_scales_axis_is_linear_near_zero_and_logarithmic_in_the_right_tail():
    """On an axis that is linear throughout, the chains gave a sigma with a long tail four fifths of its sd."""
    chains = settled(uneven(1)._posterior)
    axes, usual = chains.axes, chains.x.mean(axis=0)
    small, half, large, twice = axes.from_plain(usual + np.log([[0.01], [0.005], [100], [200]]))[0]
    assert axes.signed.all()
    np.testing.assert_allclose(small / half, 2, rtol=1e-3)
    np.testing.assert_allclose(twice - large, np.log(2), rtol=1e-3)
