"""Work on several cores gives what it gives on one."""

import _thread
import threading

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


def test_a_large_factorisation_can_be_interrupted_and_passes_on_its_errors(monkeypatch):
    monkeypatch.setattr(threads, "SLOW_CELLS", 0)
    np.testing.assert_array_equal(threads.interruptibly(np.linalg.cholesky, 4 * np.eye(2)), 2 * np.eye(2))
    with pytest.raises(np.linalg.LinAlgError):
        threads.interruptibly(np.linalg.cholesky, -np.eye(2))
    released, finished = threading.Event(), []

    def endless(_):
        _thread.interrupt_main()
        finished.append(released.wait(60))

    with pytest.raises(KeyboardInterrupt):
        threads.interruptibly(endless, np.eye(2))
    assert not finished
    released.set()
