"""The direct calls of LAPACK agree with NumPy, on this thread and on another."""

import numpy as np
import pytest

from marginalstan.linalg import lapack, threads


@pytest.fixture(params=[0, threads.SLOW_CELLS], autouse=True)
def _on_either_thread(request, monkeypatch):
    monkeypatch.setattr(threads, "SLOW_CELLS", request.param)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("size", [0, 1, 7])
def test_factors_and_inverses(size, order):
    X = np.random.default_rng(0).normal(size=(20, size))
    gram = X.T @ X
    L, failed = lapack.lower_cholesky(gram.copy(order))
    L = np.tril(L)
    assert not failed
    np.testing.assert_allclose(lapack.upper_cholesky(gram), L.T, atol=1e-12)
    np.testing.assert_allclose(L, np.linalg.cholesky(gram), atol=1e-12)
    np.testing.assert_allclose(lapack.lower_inverse(L.copy(order)), np.linalg.inv(L), atol=1e-12)
    np.testing.assert_allclose(lapack.inverse_from_cholesky(L.copy(order)), np.tril(np.linalg.inv(gram)), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_is_reported():
    assert lapack.lower_cholesky(np.diag([1.0, -1.0]))[1]
    with pytest.raises(np.linalg.LinAlgError):
        lapack.upper_cholesky(np.diag([1.0, -1.0]))


def test_a_pivoted_factor_has_as_many_rows_as_the_rank():
    X = np.random.default_rng(0).normal(size=(3, 7))
    R, order = lapack.pivoted_cholesky(X.T @ X, 1e-10)
    assert R.shape == (3, 7)
    np.testing.assert_allclose(R.T @ R, X[:, order].T @ X[:, order], atol=1e-12)
