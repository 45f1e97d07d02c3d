"""Leaving groups out, and the density of new rows: against the dense twin, and against exact refits."""

import numpy as np
import pandas as pd
import pytest
from chance import assert_near
from common import table
from results.arbitrary import with_any_draws
from scipy import stats
from twin import KINDS, held_out, random_twin

import marginalstan as ms
from marginalstan.results import group_loo
from marginalstan.spec.levels import as_factor

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")
FORMULA = "y ~ x + (1 | g)"
PRIORS = {"b": ms.Normal(0, 5), "sd": ms.HalfNormal(2), "sigma": ms.HalfNormal(2)}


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
    monkeypatch.setattr(group_loo, "SHARED_WORK", 0)
    twin = random_twin(1, [kind, "same_factor"], n=45, fixed="flat")
    fit, groups, piece = with_any_draws(twin, 1), twin.terms[-1].groups, twin.pieces[1]
    draw = {name: values[0, 0] for name, values in fit._result.draws.items()}
    own = draw["t0"].ravel() - draw.get("mu_t0", piece.mean)
    twin.y, piece.K = twin.y - piece.X @ own, 0 * piece.K
    *_, P, r = twin._marginal(draw)
    np.testing.assert_allclose(
        group_loo.leave_groups_out(fit._result, groups)[0][0, 0], held_out(P, r, groups.codes), atol=1e-6
    )


def log_evidence(rows):
    return ms.Model.from_formula(FORMULA, rows, PRIORS).integrate(draws=0, tol=1e-4).log_evidence


def test_leaving_a_group_out_matches_refits():
    frame = table(40, 10).sample(frac=0.9, random_state=1)
    fit = ms.Model.from_formula(FORMULA, frame, PRIORS).integrate(draws=4000, seed=1)
    loo = fit.loo(group="g")
    ours = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    weights = np.exp(-group_loo.leave_groups_out(fit._result, as_factor(frame.g, "g"))[0]).reshape(4000, -1)
    error = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(4000)
    for j in np.argsort(error)[[0, 3, 6]]:
        right = fit.log_evidence - log_evidence(frame[frame.g != f"g{j}"])
        assert_near(ours.sel(group=f"g{j}"), right, error[j], slack=1e-3)
        assert error[j] < 0.02
    np.testing.assert_array_equal(fit.loo(group=frame.g).pareto_k, loo.pareto_k)


def test_groups_of_one_row_give_the_ordinary_loo():
    fit = ms.Model.from_formula(FORMULA, table(30, 6)).integrate(draws=400, seed=1)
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


def test_new_rows_match_refits():
    frame, new = table(40, 10), pd.DataFrame({"y": [1.0, 4.0], "x": [0.0, 1.0], "g": ["g1", "unseen"]}, ["old", "new"])
    fit = ms.Model.from_formula(FORMULA, frame, PRIORS).integrate(draws=4000, seed=1)
    ours, sigma = fit.log_predictive(new), fit._result.draws["sigma"][..., None]
    each = stats.norm.pdf(new.y, fit.predict(new, noise=False, seed=1), sigma).reshape(4000, 2)  # varies no less
    for label, error in zip(new.index, each.std(axis=0) / each.mean(axis=0) / np.sqrt(4000), strict=True):
        right = log_evidence(pd.concat([frame, new.loc[[label]]])) - fit.log_evidence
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
