"""Stan as a method of `fit`: where its chains start, what it announces, and the limit on its work."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import marginalstan as ms
from marginalstan.inference import methods
from marginalstan.inference.pace import LONGEST_SECONDS, Pace
from marginalstan.inference.request import Request
from marginalstan.inference.stan import centre, cost, engines, sampling, tuning
from marginalstan.inference.stan.start import Start

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot determine")


def trial(lines, sites, formula="y ~ site + (0 + site | line)", replicates=1):
    rng = np.random.default_rng(0)
    line, site = np.divmod(np.arange(lines * sites).repeat(replicates), sites)
    y = rng.normal(size=lines)[line] + rng.normal(size=len(line))
    rows = pd.DataFrame({"line": line, "site": [f"s{i}" for i in site], "y": y})
    return ms.Model.from_formula(formula, rows)


def chosen(marginalize, model, draws=400):
    """The result of a program, as if `fit` had chosen it."""
    return sampling.fit(marginalize, model._posterior, Request(draws, 1, pace=Pace("Stan", is_chosen=True)))


@pytest.fixture
def runs(monkeypatch):
    """The settings and the result of each call of an engine."""
    calls = []
    real = engines.run

    def recorded(engine, code, data, settings):
        calls.append((settings, real(engine, code, data, settings)))
        return calls[-1][1]

    monkeypatch.setattr(engines, "run", recorded)
    return calls


def set_step(monkeypatch, seconds):
    monkeypatch.setattr(cost, "step_seconds", lambda *_: seconds)


@pytest.mark.parametrize(
    ("lines", "formula", "replicates", "expected"),
    [
        (5, "y ~ site + (0 + site | line)", 1, True),
        (5, "y ~ site + (0 + site | line)", 2, False),
        (20, "y ~ site + (0 + site | line)", 1, False),
        (5, "y ~ site + us(site | line)", 1, True),
        (20, "y ~ site + us(site | line)", 1, False),
    ],
)
def test_a_spike_needs_few_groups_and_no_replicates(lines, formula, replicates, expected):
    assert centre.has_spike(trial(lines, 7, formula, replicates)._posterior) == expected


@pytest.mark.parametrize("formula", ["y ~ site + (0 + site | line)", "y ~ site + us(site | line)"])
def test_chains_start_outside_a_spike(formula):
    posterior = trial(8, 10, formula)._posterior
    start = Start.of(posterior)
    is_correlation = posterior.space.is_correlation
    assert not start.mode[is_correlation].any()
    assert 0.2 < start.scales.sigma[0] < 3
    assert not any(start.is_centred(i) for i in range(len(posterior.regression.blocks)))


@pytest.mark.filterwarnings("ignore:The method")
def test_an_automatic_run_keeps_within_its_budget_and_says_so(runs, monkeypatch):
    step = LONGEST_SECONDS / (1100 * 12)
    set_step(monkeypatch, step)
    result = chosen(False, trial(12, 3))
    settings, _ = runs[-1]
    assert (settings.warmup + settings.draws) * (2**settings.max_treedepth - 1) * step <= LONGEST_SECONDS
    assert result.draws["sigma"].shape == (4, 100)
    assert "ESS" in " ".join(result.report.problems)
    assert "cut short" in result.report.problems[-1]
    assert 'fit(method="full")' in result.report.problems[-1]


@pytest.mark.filterwarnings("ignore:The method")
def test_chains_that_mix_slowly_go_on_only_as_far_as_the_budget(runs, monkeypatch):
    step = LONGEST_SECONDS / (175 * 20)
    set_step(monkeypatch, step)
    monkeypatch.setattr(tuning, "ESS_SHARE", 100)
    chosen(True, trial(12, 3))
    steps = [(settings.warmup + settings.draws) * run.stats["n_steps"].mean() for settings, run in runs]
    assert sum(steps) * step <= LONGEST_SECONDS
    assert sum(settings.draws for settings, _ in runs) < tuning.MOST_THINNING * 100


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
def test_a_named_run_has_no_limit_and_is_announced_by_its_steps(runs, monkeypatch):
    set_step(monkeypatch, 1.0)
    monkeypatch.setattr(engines, "choose_engine", lambda _: "embedded")
    monkeypatch.setitem(methods.METHODS, "full", replace(methods.METHODS["full"], seconds=lambda *_: 1.0))
    with pytest.warns(UserWarning, match=r'"full" may take \d+ (hours|days)'):
        trial(12, 2).fit(method="full", draws=40, seed=1)
    assert [settings.max_treedepth for settings, _ in runs] == [10, 10]


def test_a_hopeless_run_is_refused_before_any_work(runs, monkeypatch):
    set_step(monkeypatch, 10.0)
    with pytest.raises(ms.InputError, match=r'No method is likely .* fit\(method="marginal"\) may take \d+ hours'):
        chosen(True, trial(12, 3))
    assert not runs


def test_levels_with_equal_columns_are_counted_once():
    few, many = (trial(lines, 6)._posterior for lines in (20, 400))
    assert cost.step_seconds(many, True, 4) == cost.step_seconds(few, True, 4)
