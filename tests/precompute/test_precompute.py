"""Every route through the precompute gives the posterior that the plainest one gives."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from common import assert_same_moments, ridge, simulate
from scipy import sparse
from twin import random_twin

import marginalstan as ms
from marginalstan.linalg import columns, factorisation, rows, svd
from marginalstan.precompute.statistics import Nest


def stably(monkeypatch, build):
    """Fit with every Gram matrix ruled out."""
    with monkeypatch.context() as patch:
        patch.setattr(svd, "SMALL_WORK", np.inf)
        patch.setattr(factorisation, "QR_WORK", np.inf)
        patch.setattr("marginalstan.solvers.staged.GRAM_COLUMNS", np.inf)
        return build().integrate(draws=0)


def awkward(kind, n, k):
    X, y = simulate(n, k)
    if kind == "repeated":
        X[:, 1], X[:, 2], X[1] = X[:, 0], 0, X[0]
    if kind == "collinear":
        X = X[:, :1] + X * np.logspace(0, -7, min(n, k)).reshape((1, k) if n > k else (n, 1))
        y = X @ np.random.default_rng(1).normal(size=k) + 1e-4 * np.random.default_rng(2).normal(size=n)
    return X, y


@pytest.mark.parametrize("kind", ["plain", "repeated", "collinear"])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
def test_the_gram_route_agrees_with_qr_or_gives_way(kind, shape, monkeypatch):
    X, y = awkward(kind, *shape)
    right, taken, real = stably(monkeypatch, lambda: ridge(X, y)), [], svd.checked_eigh
    monkeypatch.setattr(svd, "SMALL_WORK", 0)
    monkeypatch.setattr(svd, "checked_eigh", lambda *a: taken.append(real(*a)) or taken[-1])
    assert_same_moments(ridge(X, y).integrate(draws=0), right, 1e-8)
    assert (taken[0] is None) == (kind == "collinear")


def test_the_residual_keeps_its_digits_when_the_noise_is_tiny():
    X, y = simulate(40, 2, noise=1e-7)
    columns = [[Fraction(v) for v in column] for column in (*X.T, y)]
    G = np.array([[sum(p * q for p, q in zip(a, b, strict=True)) for b in columns] for a in columns])
    for i in range(2):
        G = G - np.outer(G[:, i], G[i]) / G[i, i]
    assert ridge(X, y)._posterior.stats.residual[-1, -1] ** 2 == pytest.approx(float(G[2, 2]), rel=1e-8)


def crossed(noise, n=3000, offset=0.0):
    rng = np.random.default_rng(0)
    a, c, x = rng.integers(400, size=n), rng.integers(110, size=n), rng.normal(size=n)
    y = x + rng.normal(size=400)[a] + rng.normal(size=110)[c] + noise * rng.normal(size=n)
    fixed = ms.Fixed("b", np.column_stack([np.ones(n), x + offset]), ms.Normal(0, [1e9 if offset else 5, 5]))
    return ms.Model(y, [fixed, ms.Grouped("a", a), ms.Grouped("c", c)])


@pytest.mark.parametrize(("noise", "offset", "squared"), [(1, 0, True), (1e-7, 0, False), (1, 1e7, False)])
def test_large_crossed_factors_use_gram_matrices_only_where_safe(noise, offset, squared, monkeypatch):
    right = stably(monkeypatch, lambda: crossed(noise, offset=offset))
    monkeypatch.setattr(factorisation, "QR_WORK", 0)
    monkeypatch.setattr("marginalstan.precompute.statistics.DENSE_CELLS", 0)
    model = crossed(noise, offset=offset)
    assert_same_moments(model.integrate(draws=0), right, 1e-6)
    assert sparse.issparse(model._posterior.stats.lead.rows)
    assert model._posterior.solver.squared == squared
    assert float(right.mean("sigma")) == pytest.approx(noise, rel=0.05)


def genotypes(n=700, k=12):
    rng = np.random.default_rng(0)
    X, g = rng.binomial(2, 0.2, (n, k)).astype(np.int8), rng.integers(5, size=n)
    y, weights = X @ rng.normal(size=k) + g + rng.normal(size=n), rng.uniform(0.5, 2, n)

    def fit(values):
        terms = [ms.Fixed("b", np.ones(n)), ms.Pooled("beta", values, mean=ms.Normal(0, 1)), ms.Grouped("g", g)]
        return ms.Model(y, terms, weights=weights).integrate(draws=8, seed=1)

    return X, fit


@pytest.mark.parametrize("form", ["int8", "float32", "sparse", "frame", "fortran"])
@pytest.mark.parametrize("gram", [False, True])
def test_chunks_of_any_storage_give_the_in_memory_result(form, gram, tmp_path, monkeypatch):
    X, fit = genotypes()
    right = fit(X.astype(float))
    for module in (rows, columns):
        monkeypatch.setattr(module, "LARGE_CHUNK_CELLS", 900)
        monkeypatch.setattr(module, "CHUNK_CELLS", 900)
    monkeypatch.setattr(svd, "SMALL_WORK", 0 if gram else np.inf)
    values = {
        "sparse": sparse.coo_matrix(X),
        "frame": pd.DataFrame(X).astype("Int8"),
        "fortran": np.asfortranarray(X),
    }.get(form)
    if values is None:
        np.save(tmp_path / "X.npy", X.astype(form))
        values = np.load(tmp_path / "X.npy", mmap_mode="r")
    found = fit(values)
    assert_same_moments(found, right, 1e-10)
    expected = found._result.draws["b"] + found._result.draws["beta"] @ X.T
    np.testing.assert_allclose(found.predict(noise=False, group_effects=False), expected, atol=1e-12)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_grouping_factor_never_becomes_a_dense_matrix():
    rng = np.random.default_rng(0)
    inner = rng.integers(20_000, size=60_000)
    y = rng.normal(size=60_000) + rng.normal(size=20_000)[inner] + rng.normal(size=4000)[inner // 5]
    terms = [ms.Fixed("b", np.ones(60_000)), ms.Grouped("outer", inner // 5), ms.Grouped("inner", inner)]
    assert peak_bytes(lambda: ms.Model(y, terms).integrate(draws=0)) < 4000**2 * 8  # the outer factor, squared
    record = ms.Model(y, terms)._posterior.stats
    assert isinstance(record.lead, Nest)
    assert record.columns == 2


def test_wide_data_builds_no_k_by_k_matrix():
    X, y = simulate(30, 20_000)
    assert peak_bytes(lambda: ridge(X, y).integrate(draws=8)) < 20_000**2 * 8 / 20


def test_nothing_after_the_precompute_grows_with_n():
    sizes = [{name: np.shape(value) for name, value in ridge(*simulate(n, 5)).stan_data().items()} for n in (50, 5000)]
    assert sizes[0] == sizes[1]


def test_a_dense_part_too_large_for_memory_is_refused_with_its_size():
    n = 400_000
    terms = [ms.Grouped("a", np.arange(n) // 2), ms.Grouped("c", (np.arange(n) + 1) % n // 2)]
    with pytest.raises(ms.InputError, match=r"200,000 columns, and would need about [\d,.]+ GB"):
        ms.Model(np.arange(n), terms).integrate(draws=0)


def test_replace_reuses_the_factorisation(monkeypatch):
    X, y = simulate(60, 8)

    def build(y, **scale):
        return ms.Model(y, [ms.Fixed("b", np.ones(60)), ms.Pooled("beta", X, **scale)])

    model, other, prior = build(y), 100 + 5 * y[::-1], ms.HalfNormal(0.3)
    right = [build(other).integrate(draws=0), build(y, scale=prior).integrate(draws=0), model.integrate(draws=0)]
    monkeypatch.setattr("marginalstan.posterior.posterior.Design", None)
    for found, expected in zip(
        [model.replace(y=other), model.replace(priors={"sd_beta": prior}), model], right, strict=True
    ):
        assert_same_moments(found.integrate(draws=0), expected, 1e-12)


@pytest.mark.parametrize(
    "priors", [{"b": ms.Normal(1, 0.1)}, {"mu_beta": ms.Flat()}, {"mu_beta": 2.0}, {"b": ms.Flat()}]
)
def test_replace_follows_priors_that_change_the_design(priors):
    X, y = simulate(60, 8)

    def build(b=None, mu_beta=0):
        return ms.Model(y, [ms.Fixed("b", np.ones(60), b), ms.Pooled("beta", X + 1, mean=mu_beta)])

    assert_same_moments(build().replace(priors=priors).integrate(draws=0), build(**priors).integrate(draws=0), 1e-12)


@pytest.mark.parametrize("kind", ["pooled", "sparse", "covariance", "penalty"])
def test_a_block_that_does_not_lead_is_measured_without_its_svd(kind):
    design = random_twin(0, ["wide", kind], noise="weights", fixed="normal").model()._posterior.design
    squares = design.squares(last := design.order[-1])
    assert last not in design._svds
    assert squares == pytest.approx(np.sum(design.svd(last)[0] ** 2))
