"""Leaving groups out, against the dense twin, and against exact refits."""

import numpy as np
import pytest
import related
from chance import assert_near
from common import table, with_stated_priors
from results.arbitrary import with_any_draws
from scipy import stats
from twin import KINDS, held_out, random_twin

import marginalstan as ms
from marginalstan.precompute import design
from marginalstan.results import group_loo
from marginalstan.spec.levels import as_factor

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_held_out_groups_match_the_twin(kind):
    twin = random_twin(KINDS.index(kind), [kind, "same_factor"], n=45)
    fit, groups = with_any_draws(twin, 2), as_factor(twin.terms[-1].groups.codes // 3, "group")
    ours = group_loo.leave_groups_out(fit._result, groups)[0]
    for i in range(2):
        *_, P, r = twin._marginal({name: values[0, i] for name, values in fit._result.draws.items()})
        np.testing.assert_allclose(ours[0, i], held_out(P, r, groups.codes), atol=1e-6)


@pytest.mark.parametrize("kind", ["known_mean", "learned_mean", "penalty", "kinship_slopes", "wide"])
@pytest.mark.parametrize("residuals", [None, "strata ar1"])
def test_a_large_block_stays_at_its_draws(kind, residuals, monkeypatch):
    monkeypatch.setattr(group_loo, "SMALL_SHARED", 0)
    monkeypatch.setattr(group_loo, "_work", lambda regression, _: 1e12 * (len(regression.blocks) - 1))
    twin = random_twin(1, [kind, "same_factor"], n=45, fixed="flat", residuals=residuals)
    fit, groups, piece = with_any_draws(twin, 1), twin.terms[-1].groups, twin.pieces[1]
    draw = {name: values[0, 0] for name, values in fit._result.draws.items()}
    own = draw["t0"].ravel() - draw.get("mu_t0", piece.mean)
    twin.y, piece.K = twin.y - piece.X @ own, 0 * piece.K
    *_, P, r = twin._marginal(draw)
    np.testing.assert_allclose(
        group_loo.leave_groups_out(fit._result, groups)[0][0, 0], held_out(P, r, groups.codes), atol=1e-6
    )


@pytest.mark.parametrize("residuals", [None, "covariate ar1"])
@pytest.mark.parametrize("kinds", [[], ["correlated", "parent"], ["same_factor", "slope"]])
def test_groups_with_more_rows_than_columns_match_the_twin(kinds, residuals):
    twin = random_twin(2, [*kinds, "grandparent"], n=120, noise="weights", fixed="mixed", residuals=residuals)
    fit, groups = with_any_draws(twin, 2), twin.terms[-1].groups
    ours, fitted, _ = group_loo.leave_groups_out(fit._result, groups)
    replicates = []
    for i in range(2):
        values = {name: own[0, i] for name, own in fit._result.draws.items()}
        *_, P, r = twin._marginal(values)
        np.testing.assert_allclose(ours[0, i], held_out(P, r, groups.codes), atol=1e-6)
        replicates.append(replicated(twin, values, groups.codes))
    np.testing.assert_allclose(fitted, np.logaddexp(*replicates) - np.log(2), atol=1e-6)


def replicated(twin, values, codes):
    """Each group's density under the shared coefficients' posterior, with its own effects drawn anew."""
    X, _, prior, _, places, *_, P, r = twin._marginal(values)
    N = twin.noise_covariance(values)
    for place in list(places.values())[1:]:
        if all(len(set(codes[column != 0])) <= 1 for column in X[:, place].T):
            N = N + X[:, place] @ prior[place, place] @ X[:, place].T
    residual, covariance = N @ P @ r, 2 * N - N @ P @ N
    each = (np.flatnonzero(codes == j) for j in range(codes.max() + 1))
    return [stats.multivariate_normal.logpdf(residual[rows], cov=covariance[np.ix_(rows, rows)]) for rows in each]


@pytest.mark.parametrize("case", ["pedigree", "map slopes", "rw 2", "gp 1.5"])
@pytest.mark.parametrize("by_level", [True, False])
def test_related_effects_are_integrated_out(case, by_level, monkeypatch):
    monkeypatch.setattr(design, "SPARSE_EFFECTS", 0)
    twin = related.twin_of(case)
    fit = with_any_draws(twin, 2)
    assert bool(fit._result.posterior.design.sparse) == (case != "gp 1.5")
    groups = as_factor(twin.terms[1].groups.codes if by_level else np.arange(related.N) % 5, "group")
    *_, P, r = twin._marginal({name: values[0, 1] for name, values in fit._result.draws.items()})
    ours = group_loo.leave_groups_out(
        fit._result, group_loo.held_out_groups(fit._result.posterior.inputs, groups.codes)
    )[0]
    np.testing.assert_allclose(ours[0, 1], held_out(P, r, groups.codes), atol=1e-6)


def test_leaving_a_group_out_matches_refits():
    frame = table(40, 10).sample(frac=0.9, random_state=1)
    fit = with_stated_priors(frame).integrate(draws=4000, seed=1)
    loo = fit.loo(group="g")
    ours = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    weights = np.exp(-group_loo.leave_groups_out(fit._result, as_factor(frame.g, "g"))[0]).reshape(4000, -1)
    error = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(4000)
    for j in np.argsort(error)[[0, 3, 6]]:
        right = fit.log_evidence - with_stated_priors(frame[frame.g != f"g{j}"]).integrate(draws=0).log_evidence
        assert_near(ours.sel(group=f"g{j}"), right, error[j], slack=1e-3)
        assert error[j] < 0.02
    np.testing.assert_array_equal(fit.loo(group=frame.g).pareto_k, loo.pareto_k)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_groups_of_one_row_give_the_ordinary_loo():
    fit = ms.Model.from_formula("y ~ x + (1 | g)", table(30, 6)).integrate(draws=400, seed=1)
    by_row, by_group = fit.loo(), fit.loo(group=np.arange(30))
    for name in ("elpd", "p") if hasattr(by_row, "elpd") else ("elpd_loo", "p_loo"):
        assert by_group[name] == pytest.approx(by_row[name])


def test_groups_that_cannot_be_left_out_are_refused():
    fit = ms.Model.from_formula("y ~ f + (1 | g)", table(), {"b": ms.Flat()}).integrate(draws=40, seed=1)
    for group, message in [
        ("f", "alone determine"),
        ("h", "among 'f', 'g'"),
        ([1, 2], "90 fitted"),
        ([1] * 90, "one level"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            fit.loo(group=group)


def test_a_group_that_alone_separates_two_nearly_equal_columns_is_refused():
    rng = np.random.default_rng(0)
    frame = table().assign(x=lambda d: 2000 + d.x, z=lambda d: d.x + 1e-5 * (d.g == "g3") * rng.normal(size=len(d)))
    fit = ms.Model.from_formula("y ~ x + z + (1 | g)", frame, {"b": ms.Flat()}).integrate(draws=40, seed=1)
    with pytest.raises(ms.InputError, match="groups 'g3' alone"):
        fit.loo(group="g")


def test_a_group_whose_density_rounding_spoils_is_named():
    frame = table().assign(only=lambda d: d.g == "g3")
    fit = ms.Model.from_formula("y ~ only", frame, {"b": ms.Normal(0, 1e8)}).integrate(draws=40)
    with pytest.warns(ms.AccuracyWarning, match="groups 'g3',.*few correct digits"):
        group_loo.leave_groups_out(fit._result, as_factor(frame.g, "g"))


def test_groups_whose_effects_drown_the_noise_are_named():
    frame = table()
    fit = ms.Model.from_formula("y ~ x + (1 | g)", frame, {"sd": 1e10, "sigma": 1.0}).integrate(draws=4)
    with pytest.warns(ms.AccuracyWarning, match="groups 'g0'.*few correct digits"):
        group_loo.leave_groups_out(fit._result, as_factor(frame.g, "g"))
