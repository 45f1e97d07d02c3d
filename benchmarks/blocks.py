"""`fit` on simulated models with several large blocks, or many scales."""

import time

import numpy as np
import pandas as pd

import marginalstan as ms
from benchmarks.measure import check, least_ess, lmer_seconds, quickest, show
from benchmarks.scale import coverage, watched


def intercept(n):
    return ms.Fixed("b", np.ones(n))


def marker_data(n, k, blocks, heritability=0.5):
    """Genotypes that explain a share of the variance, cut into equal blocks."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.1, 0.5, k), (n, k)).astype(float)
    genetic = X @ rng.standard_normal(k)
    y = genetic / genetic.std() + np.sqrt(1 / heritability - 1) * rng.standard_normal(n)
    return y, np.array_split(X, blocks, axis=1)


def marker_model(y, parts):
    return ms.Model(y, [intercept(len(y)), *(ms.Pooled(f"m{i}", x) for i, x in enumerate(parts))])


def markers(*sizes):
    data = marker_data(*sizes)
    return lambda seed: marker_model(*data).fit(seed=seed)


def relatives(rng, levels):
    """The relationships of families of five, as 3,000 markers would estimate them."""
    M = rng.standard_normal((levels // 5, 3000)).repeat(5, axis=0) + rng.standard_normal((levels, 3000))
    return M @ M.T / 6000


def kernels(n, count):
    """Additive and epistatic relationships, and then those of other families."""
    rng = np.random.default_rng(0)
    additive, orders = relatives(rng, n), [rng.permutation(n) for _ in range(count - 2)]
    each = [additive, additive**2, *(relatives(rng, n)[np.ix_(order, order)] for order in orders)]
    y = sum(np.linalg.cholesky(K) @ rng.standard_normal(n) for K in each) + rng.standard_normal(n)

    def fit(seed):
        terms = [ms.Grouped(f"k{i}", np.arange(n), covariance=pd.DataFrame(K)) for i, K in enumerate(each)]
        return ms.Model(y, [intercept(n), *terms]).fit(seed=seed)

    return fit


def traits(n, count, seen):
    """Correlated genetic effects and correlated residuals, of which a share is observed."""
    rng = np.random.default_rng(0)
    K, (individual, trait) = relatives(rng, n), np.nonzero(rng.random((n, count)) < seen)
    genetic, own = (rng.multivariate_normal(np.zeros(count), r + (1 - r) * np.eye(count), n) for r in (0.6, 0.3))
    y = (np.linalg.cholesky(K) @ genetic + own)[individual, trait]
    frame = pd.DataFrame({"y": y, "id": individual, "trait": [f"t{i}" for i in trait]})
    formula = "y ~ 0 + trait + (0 + trait | id) + us(trait | id)"
    return lambda seed: ms.Model.from_formula(formula, frame, covariances={"id": pd.DataFrame(K)}).fit(seed=seed)


def environments(levels, seen):
    """Four correlated genetic effects for each line, of which a share is observed, twice over."""
    rng = np.random.default_rng(0)
    K = relatives(rng, levels)
    effects = np.linalg.cholesky(K) @ rng.multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), levels)
    line, place = np.repeat(np.nonzero(rng.random((levels, 4)) < seen), 2, axis=1)
    X, y = np.eye(4)[place], effects[line, place] + rng.standard_normal(len(line))
    return lambda seed: ms.Model(y, [ms.Fixed("b", X), ms.Grouped("g", line, X, covariance=pd.DataFrame(K))]).fit(
        seed=seed
    )


def experiment(correlated):
    """50 subjects see 40 items in a 2 × 2 (× 2) design, and 3% of the trials are lost."""
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(2000), 40)
    a, c, e = (((subject + item) >> bit) % 2 - 0.5 for bit in range(3))
    X = np.column_stack([np.ones(2000), a, c, a * c, e, a * e, c * e, a * c * e])[:, : 4 if correlated else 8]
    y, d = X.sum(axis=1) + rng.standard_normal(2000), X.shape[1]
    for codes in (subject, item):
        sd = np.append(0.8, rng.uniform(0, 0.6, d - 1))
        y += (X * (rng.multivariate_normal(np.zeros(d), np.eye(d) * 0.7 + 0.3, 50) * sd)[codes]).sum(axis=1)
    frame = pd.DataFrame({"y": y, "a": a, "c": c, "e": e, "subject": subject, "item": item})[rng.random(2000) > 0.03]
    effects, bar = ("a * c", "|") if correlated else ("a * c * e", "||")
    return f"y ~ {effects} + ({effects} {bar} subject) + ({effects} {bar} item)", frame


def ratings(n):
    rng = np.random.default_rng(0)
    user, item, effects = rng.integers(6000, size=n), rng.integers(4000, size=n), 0.5 * rng.standard_normal(10_000)
    y, started = effects[user] + effects[6000 + item] + rng.standard_normal(n), time.perf_counter()
    fit = ms.Model(y, [intercept(n), ms.Grouped("user", user), ms.Grouped("item", item)]).fit(omit=["user", "item"])
    return time.perf_counter() - started, coverage(fit, "user", effects[np.unique(user)]), fit.problems


def measured(name, work):
    seconds, fit = quickest(work)
    check(f"{name}: no problem is reported", not fit.problems)
    return seconds, (name, fit.method, f"{seconds:.3g}", f"{least_ess(fit):.0f}")


def experiments():
    for name, correlated in [("four correlated", True), ("eight independent", False)]:
        formula, frame = experiment(correlated)
        seconds, row = measured(
            f"subjects × items, {name} effects each",
            lambda seed, f=formula, d=frame: ms.Model.from_formula(f, d).fit(seed=seed),
        )
        peer = lmer_seconds(formula, frame)
        yield *row, f"≤ `lmer`'s {peer:.3g} s, {check(name, seconds <= peer)}"


def genetics():
    one, row = measured("800 × 2,500 markers, one block", markers(800, 2500, 1))
    yield *row, ""
    for name, heritability in [("the same as two blocks", 0.5), ("two blocks, heritability 0.99", 0.99)]:
        two, row = measured(name, markers(800, 2500, 2, heritability))
        yield *row, f"{two / one:.1f} times one block: ≤ 5, {check(name, two <= 5 * one)}"
    for name, work in [
        ("2,000 rows, 20 blocks of 500", markers(2000, 10_000, 20)),
        ("the same, heritability 0.85", markers(2000, 10_000, 20, 0.85)),
        ("2,000 rows, two kernels", kernels(2000, 2)),
        ("2,000 rows, three kernels", kernels(2000, 3)),
    ]:
        seconds, row = measured(name, work)
        yield *row, f"< 60 s, {check(name, seconds < 60)}"
    for seen in (1, 0.7):
        yield *measured(f"600 related lines × 4 environments, {seen:.0%} seen", environments(600, seen))[1], ""
    for seen in (1, 0.8):
        yield *measured(f"1,000 relatives × 2 traits, {seen:.0%} seen", traits(1000, 2, seen))[1], ""


def large():
    (small, *_), _ = watched(ratings, 100_000)
    (seconds, spread, problems), peak = watched(ratings, 1_000_000)
    check("ratings: the truth lies where the posterior says", 0.9 < spread < 1.1 and not problems)
    note = (
        f"{peak:.2f} GB: < 2, {check('ratings within 2 GB', peak < 2)}; {seconds / small:.1f} times 100,000 ratings: "
    )
    yield (
        "1,000,000 ratings, 6,000 × 4,000, omitted",
        "sweep",
        f"{seconds:.3g}",
        "",
        note + f"≤ 12, {check('ratings scale', seconds <= 12 * small)}",
    )


def main():
    header = ["model", "method", "seconds", "ESS", "target"]
    show("Several blocks", header, (row for part in (experiments, genetics, large) for row in part()))
