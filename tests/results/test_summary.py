"""The summary, as a table and as it is printed, and the key for every group's sd."""

import numpy as np
import pytest
from common import table
from results.arbitrary import with_any_draws
from twin import random_twin

import marginalstan as ms


def test_prob_sets_the_quantiles_and_their_names():
    fit = with_any_draws(random_twin(0, ["intercepts"], noise="plain", fixed="flat"), 201)
    ranked = np.sort(fit._result.draws["sigma"].ravel())
    assert fit.summary(prob=0.95).loc["sigma", ["q2.5", "q50", "q97.5"]].tolist() == pytest.approx(
        ranked[[5, 100, 195]]
    )
    assert fit.summary().loc["sigma", ["q5", "q95"]].tolist() == pytest.approx(ranked[[10, 190]])
    with pytest.raises(ms.InputError, match="prob"):
        fit.summary(prob=95)


def test_each_correlation_is_printed_once():
    fit = with_any_draws(random_twin(0, ["three_columns"]))
    for text in (repr(fit), fit._repr_html_()):
        assert text.count("cor_t0[") == 3
        assert all(f"cor_t0[{pair}]" in text for pair in ("0, 1", "0, 2", "1, 2"))
    assert fit.summary().index.str.startswith("cor_t0").sum() == 9


def test_html_keeps_labels_as_text_and_shortens_a_long_table():
    frame = table(140).assign(f=[f"<i>{i % 70}" for i in range(140)])
    fit = ms.Model.from_formula("y ~ f", frame, {"sigma": 1}).integrate(draws=0)
    for text, count in ((fit._repr_html_(), 10), (fit.model._repr_html_(), 11)):
        assert "<i>" not in text
        assert "b[f[T.&lt;i&gt;1]]" in text
        assert f"… {count} more" in text


def test_one_key_sets_every_groups_sd():
    formula, wide, narrow = "y ~ x + (1 + x | g) + (1 | f) + pooled(z)", ms.HalfNormal(3), ms.Exponential(2)
    for others in ({}, {"sd_g[x]": narrow}, {"sd_f": 0.5}):
        model = ms.Model.from_formula(formula, table(), others | {"sd": wide})
        assert str(model) == str(ms.Model.from_formula(formula, table(), {"sd_g": wide, "sd_f": wide} | others))
    with pytest.raises(ms.InputError, match="unknown key 'sd'"):
        ms.Model.from_formula("y ~ x", table(), {"sd": wide})


@pytest.mark.parametrize(
    ("prior", "key"), [(ms.Normal(0, 9), "b[sd]"), (ms.Flat(), "b[sd]"), (ms.HalfNormal(2), "sd_g")]
)
def test_a_column_named_sd_keeps_its_key(prior, key):
    models = (ms.Model.from_formula("y ~ sd + (1 | g)", table().assign(sd=table().x), {k: prior}) for k in ("sd", key))
    assert len(set(map(str, models))) == 1
