"""The paper's model: its two tables and timing plots, and the targets against an SVD and a point estimate."""

from functools import partial

import numpy as np
from sklearn.linear_model import BayesianRidge

import marginalstan as ms
from benchmarks.extended import posterior_means
from benchmarks.measure import FIGURES, check, check_draws, chosen, compile_seconds, engines, median_seconds, rate, show

SIZES = [(50, 5), (100, 10), (500, 20), (1000, 50), (5000, 100), (10000, 500), (10000, 1000)]
ROWS = [100, 200, 500, 1000, 5000, 10000]
METHODS = ["quadrature", "marginal", "full", "importance"]


def simulate(n, k):
    rng = np.random.default_rng(n + k)
    X = rng.standard_normal((n, k))
    return X, X @ rng.standard_normal(k) + rng.standard_normal(n)


def build(X, y):
    return ms.Model(y, [ms.Pooled("beta", X, scale=ms.LogNormal(0, 0.25))], sigma=ms.HalfNormal(1))


def moments(X, y, _):
    return build(X, y).integrate(draws=0)


def accuracy():
    for n, k in SIZES:
        X, y = simulate(n, k)
        seconds, (fit, *_) = median_seconds(partial(moments, X, y), 5)
        error = max(
            float(np.abs(fit.mean(name).to_numpy() - mean).max()) for name, mean in posterior_means(X, y).items()
        )
        yield n, k, f"{seconds:.3f}", f"{error:.1e}", check(f"means at {n}×{k} within 1e-13", error <= 1e-13)


def against_point_estimates():
    rivals = {
        1000: ("`numpy.linalg.svd`", lambda X, y, _: np.linalg.svd(X, full_matrices=False).S),
        100: ("`BayesianRidge`", lambda X, y, _: BayesianRidge(fit_intercept=False).fit(X, y)),
    }
    for k, (name, rival) in rivals.items():
        X, y = simulate(10000, k)
        ours, theirs = (median_seconds(partial(work, X, y), 5)[0] for work in (moments, rival))
        verdict = check(f"10000×{k} in a quarter of the time of {name}", ours <= theirs / 4)
        yield f"10000×{k}", f"{ours:.3f}", name, f"{theirs:.3f}", f"{ours / theirs:.2f}", f"≤ 0.25, {verdict}"


def sampling():
    data = {n: simulate(n, 100) for n in (1000, 10000)}
    exact = moments(*data[10000], 0)

    def run(n, options, seed):
        return build(*data[n]).sample(seed=seed, **options)

    for engine in engines():
        marginal, full = {"engine": engine}, {"engine": engine, "marginalize": False, "centered": True}
        compiles = [compile_seconds(build(*data[1000]), **options) for options in (marginal, full)]
        small, large = (rate(partial(run, n, marginal), 9) for n in data)
        reference = rate(partial(run, 10000, full), 3 if engine == "embedded" else 1, warm=False)
        for found in (large, reference):
            check_draws(f"10000×100 on {engine}", found.fits[0], exact)
        ratio, growth = large.per_second / reference.per_second, large.seconds / small.seconds
        target = (
            f"≥ 100, {check('marginal has 100 times the ESS/s of full', ratio >= 100)}" if engine == "embedded" else ""
        )
        yield (
            engine,
            f"{large.per_second:,.0f} ({large.seconds:.3f} s)",
            f"{reference.per_second:,.0f} ({reference.seconds:.1f} s)",
            f"{ratio:.0f}",
            target,
            f"{growth:.2f}, {check(f'ten times the rows take under twice the time on {engine}', growth < 2)}",
            " and ".join(f"{seconds:.2f}" for seconds in compiles),
        )


def draw_figure():
    def compare(n):
        return ms.compare(build(*simulate(n, 100)), METHODS, seed=1, engine="embedded", centered=True).loc[METHODS]

    compare(ROWS[0])  # The first run pays for the imports.
    tables = {n: compare(n) for n in ROWS}
    ms.plot_comparison(tables).savefig(FIGURES / "timing.png", dpi=120)
    for n, table in tables.items():
        yield n, *(f"{seconds:.3g}" for seconds in table.seconds), *(f"{error:.0e}" for error in table.max_error)


TABLES = {
    "accuracy": (
        "Quadrature against extended precision",
        ["n", "k", "seconds", "largest error in a mean", "≤ 1e-13"],
        accuracy,
    ),
    "estimates": (
        "Exact moments against a point estimate",
        ["size", "seconds", "against", "its seconds", "ratio", "target"],
        against_point_estimates,
    ),
    "sampling": (
        "Sampling at 10000×100",
        ["engine", "marginal ESS/s", "centred full ESS/s", "ratio", "target", "time over n = 1000's", "compiles, s"],
        sampling,
    ),
    "figure": (
        "The methods at k = 100",
        ["n", *(f"{method} {what}" for what in ("s", "error") for method in METHODS)],
        draw_figure,
    ),
}


def main(only=None):
    for name in chosen(TABLES, only):
        title, header, rows = TABLES[name]
        show(title, header, rows())
