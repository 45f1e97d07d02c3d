"""Work on several cores gives what it gives on one."""

import numpy as np
import pytest
from common import simulate

import marginalstan as ms
from marginalstan.linalg import threads


def test_pieces_come_in_order_and_keep_the_error_state(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    with np.errstate(divide="raise"):
        results = threads.in_threads(lambda x: 1 / np.float64(x), [4, 2, 1, 8, 5, 0], wanted=True)
        assert [next(results) for _ in range(5)] == [0.25, 0.5, 1, 0.125, 0.2]
        with pytest.raises(FloatingPointError):
            next(results)


def test_a_seed_gives_the_same_draws_on_any_number_of_cores(monkeypatch):
    X, y = simulate(200, 120)
    draws = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        model = ms.Model(y, [ms.Pooled("first", X[:, :60]), ms.Pooled("second", X[:, 60:])])
        draws.append(model.fit(method="importance", draws=1000, seed=1)._result.draws["second"])
    assert np.allclose(*draws, atol=1e-6)
