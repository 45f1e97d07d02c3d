"""Leaving groups out, against the dense twin, and against exact refits."""

import numpy as np
import pytest
from chance import assert_near
from common import table, with_stated_priors
from results.arbitrary import with_any_draws
from twin import KINDS, held_out, random_twin

import marginalstan as ms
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


@pytest.mark.parametrize("kind", ["known_mean", "learned_mean", "penalty", "kinship_slopes"])
def test_a_large_block_stays_at_its_draws(kind, monkeypatch):
    monkeypatch.setattr("marginalstan.solvers.group_solve.SHARED_WORK", 0)
    twin = random_twin(1, [kind, "same_factor"], n=45, fixed="flat")
    fit, groups, piece = with_any_draws(twin, 1), twin.terms[-1].groups, twin.pieces[1]
    draw = {name: values[0, 0] for name, values in fit._result.draws.items()}
    own = draw["t0"].ravel() - draw.get("mu_t0", piece.mean)
    twin.y, piece.K = twin.y - piece.X @ own, 0 * piece.K
    *_, P, r = twin._marginal(draw)
    np.testing.assert_allclose(
        group_loo.leave_groups_out(fit._result, groups)[0][0, 0], held_out(P, r, groups.codes), atol=1e-6
    )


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
