"""Comparing methods."""

import pytest
from common import ridge, simulate

import marginalstan as ms
from marginalstan.posterior import posterior


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
def test_each_compared_method_pays_for_its_own_search(monkeypatch):
    searches, real = [], posterior.find_modes
    monkeypatch.setattr(posterior, "find_modes", lambda *a: searches.append(a) or real(*a))
    ms.compare(ridge(*simulate(30, 3)), ["quadrature", "marginal"], draws=50, warmup=50, engine="embedded")
    assert len(searches) == 2
