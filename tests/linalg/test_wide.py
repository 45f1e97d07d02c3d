"""A wide block whose singular vectors are not formed, against the same block factored whole."""

import numpy as np
import pytest
from chance import USUAL_ERROR, assert_draws_match
from common import assert_same_moments
from numpy.testing import assert_allclose
from scipy import sparse

import marginalstan as ms
from marginalstan.linalg import right_vectors, rows, svd, threads

N, K = 24, 150
RNG = np.random.default_rng(0)
X = RNG.binomial(2, RNG.uniform(0.1, 0.9, K), (N, K)).astype(float)
X[:, 5] = 0.1
Y = 3 + X @ RNG.normal(0, 0.15, K) + RNG.normal(size=N)
ONES, SCALE = ms.Fixed("b", np.ones(N)), ms.LogNormal(-2, 0.5)
TWINS = np.vstack([X[:-1], X[0]])
CASES = {
    "centred": lambda: ms.Model(Y, [ONES, ms.Pooled("m", X)]),
    "by column": lambda: ms.Model(Y, [ONES, ms.Pooled("m", np.asfortranarray(X), SCALE, mean=0.05)], weights=Y**2),
    "uncentred": lambda: ms.Model(Y, [ms.Fixed("b", np.ones(N), ms.Normal(0, 5)), ms.Pooled("m", X, SCALE)]),
    "weighted": lambda: ms.Model(Y, [ONES, ms.Pooled("m", sparse.csr_array(X), SCALE)], weights=np.linspace(1, 4, N)),
    "known mean": lambda: ms.Model(Y, [ONES, ms.Pooled("m", X, SCALE, mean=0.05)]),
    "learned mean": lambda: ms.Model(Y, [ONES, ms.Pooled("m", X, SCALE, mean=ms.Normal(0, 0.1))]),
    "twins": lambda: ms.Model(Y, [ONES, ms.Pooled("m", TWINS, SCALE)]),
    "nearly twins": lambda: ms.Model(Y, [ONES, ms.Pooled("m", TWINS + 1e-4 * np.eye(N, K), SCALE)]),
    "two blocks": lambda: ms.Model(Y, [ONES, ms.Pooled("a", X[:, :70], 0.2), ms.Pooled("m", X[:, 70:], SCALE)]),
}


def in_small_chunks(monkeypatch):
    for name in ("SMALL_WORK", "DIRECT_CELLS"):
        monkeypatch.setattr(svd, name, 0)
    for module in (svd, right_vectors):
        monkeypatch.setattr(module, "slab_cells", lambda n: 40 * n)
    monkeypatch.setattr(rows, "LARGE_CHUNK_CELLS", 0)
    monkeypatch.setattr(threads, "cores", lambda: 2)


def formed(fit):
    return [block.rotation._formed is not None for block in fit._result.posterior.regression.blocks]


@pytest.mark.parametrize("case", CASES)
def test_exact_moments_need_no_singular_vectors(case, monkeypatch):
    whole = CASES[case]().integrate(draws=0)
    in_small_chunks(monkeypatch)
    fit = CASES[case]().integrate(draws=0)
    assert_same_moments(fit, whole, 1e-8)
    assert_allclose(fit.cov("b"), whole.cov("b"), rtol=1e-8)
    assert not any(formed(fit))
    assert_allclose(fit.cov("m"), whole.cov("m"), atol=1e-10)
    assert_same_moments(fit.model.integrate(draws=0), whole, 1e-8)  # now from the formed ones


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("centred", "quadrature"),
        ("weighted", "importance"),
        ("learned mean", "importance"),
        ("two blocks", "sweep"),
        ("two blocks", "kernels"),
    ],
)
def test_omitted_effects_keep_their_moments_and_their_share_of_the_intercept(case, method, monkeypatch):
    exact = CASES[case]().integrate(draws=0)
    in_small_chunks(monkeypatch)
    model = CASES[case]()
    fit = model.fit(method=method, omit=[name for name in ("a", "m") if name in exact._result.variables], seed=1)
    for name, draws in fit._result.draws.items():
        assert_draws_match(draws, exact.mean(name), exact.sd(name))
    assert_same_moments(fit, exact, USUAL_ERROR, {"m": "m"})
    assert not any(formed(fit))
    assert_draws_match(model.fit(method=method, seed=1)._result.draws["m"], exact.mean("m"), exact.sd("m"))


def test_an_x_that_changed_is_noticed(monkeypatch):
    in_small_chunks(monkeypatch)
    monkeypatch.setattr("marginalstan.spec.matrix.COPY_LIMIT", 0)
    fit = ms.Model(Y, [ONES, ms.Pooled("m", own := X.copy())]).integrate(draws=0)
    own[3] = 0
    with pytest.raises(ms.InputError, match="has changed since"):
        fit.mean("m")


def test_columns_whose_squares_underflow_are_refused(monkeypatch):
    in_small_chunks(monkeypatch)
    with pytest.raises(ms.InputError, match="Change its units"):
        ms.Model(Y, [ONES, ms.Pooled("m", X * 1e-170)])
