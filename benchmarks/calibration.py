"""Simulation-based calibration: parameters drawn from the prior must have uniform ranks among the posterior's draws."""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import stats

import marginalstan as ms
from benchmarks.measure import FIGURES, check, show
from marginalstan.results.plots import COLORS

RUNS, DRAWS, THIN, N = 200, 100, 6, 36
ALPHA = 0.01
SCALE = ms.HalfNormal(1)


def half(rng, size=None):
    return np.abs(rng.standard_normal(size))


def pooled(rng, name, k, learned=False, root=None, **structure):
    X, truth = rng.standard_normal((N, k)) / np.sqrt(k), {f"sd_{name}": half(rng)}
    truth[name] = truth[f"sd_{name}"] * (np.eye(k) if root is None else root) @ rng.standard_normal(k)
    if learned:
        truth[f"mu_{name}"] = rng.standard_normal()
        truth[name] += truth[f"mu_{name}"]
    return ms.Pooled(name, X, SCALE, ms.Normal(0, 1) if learned else 0, **structure), truth, X @ truth[name]


def grouped(rng, name, groups, root=None, tiny=False):
    truth = {f"sd_{name}": rng.gamma(0.4, 0.5) if tiny else half(rng)}
    covariance, root = (None, np.eye(groups.max() + 1)) if root is None else (pd.DataFrame(root @ root.T), root)
    truth[name] = truth[f"sd_{name}"] * root @ rng.standard_normal(root.shape[1])
    scale = ms.Gamma(0.4, 2) if tiny else SCALE
    return ms.Grouped(name, groups, scale=scale, covariance=covariance), truth, truth[name][groups]


def traits(rng):
    """Two traits of 22 relatives, of whom 8 lack one."""
    root, sd, R = rng.standard_normal((22, 30)) / np.sqrt(30), half(rng, 2), correlation(rng, 2)
    effects = root @ rng.multivariate_normal([0, 0], R * np.outer(sd, sd), 30)
    term = ms.Grouped("g", INDIVIDUAL, np.eye(2)[TRAIT], SCALE, ms.LKJ(2), pd.DataFrame(root @ root.T))
    return term, {"sd_g": sd, "cor_g": R, "g": effects}, effects[INDIVIDUAL, TRAIT]


def correlation(rng, eta):
    return np.eye(2) + (2 * rng.beta(eta, eta) - 1) * (1 - np.eye(2))


def slopes(rng, correlated, eta=2.0):
    X, groups = np.column_stack([np.ones(N), rng.standard_normal(N)]), np.arange(N) % 9
    sd, R = half(rng, 2), correlation(rng, eta) if correlated else np.eye(2)
    effects = rng.multivariate_normal([0, 0], R * np.outer(sd, sd), 9)
    truth = {"sd_g": sd, "g": effects} | ({"cor_g": R} if correlated else {})
    return (
        ms.Grouped("g", groups, X, SCALE, ms.LKJ(eta) if correlated else None),
        truth,
        (X * effects[groups]).sum(axis=1),
    )


STEPS = np.eye(8) - 0.8 * np.eye(8, k=-1)
ROWS = np.arange(N)
INDIVIDUAL, TRAIT = np.divmod(np.delete(np.arange(44), np.arange(8) * 5), 2)
KINDS = {
    "pooled, tall": lambda rng: [pooled(rng, "beta", 6)],
    "pooled, wide": lambda rng: [pooled(rng, "beta", 50)],
    "two blocks, learned mean": lambda rng: [pooled(rng, "first", 8, learned=True), pooled(rng, "second", 5)],
    "penalty": lambda rng: [pooled(rng, "f", 8, root=np.linalg.inv(STEPS), penalty=STEPS)],
    "varying intercept": lambda rng: [grouped(rng, "g", ROWS % 8)],
    "crossed": lambda rng: [grouped(rng, "a", ROWS % 7), grouped(rng, "c", ROWS % 5)],
    "nested": lambda rng: [grouped(rng, "a", ROWS // 9), grouped(rng, "c", ROWS // 3)],
    "correlated slopes": lambda rng: [slopes(rng, True)],
    "independent slopes": lambda rng: [slopes(rng, False)],
    "singular kinship": lambda rng: [grouped(rng, "line", ROWS % 12, rng.standard_normal((12, 6)) / 2)],
    "scales near 0": lambda rng: [grouped(rng, "a", ROWS % 7, tiny=True), grouped(rng, "c", ROWS % 5, tiny=True)],
    "correlation near ±1": lambda rng: [slopes(rng, True, eta=0.3), grouped(rng, "c", ROWS % 5)],
    "AR(1) and sd by group": lambda rng: [grouped(rng, "g", ROWS // 6)],
    "two kernels": lambda rng: [pooled(rng, "first", 50), pooled(rng, "second", 40)],
    "weights": lambda rng: [grouped(rng, "g", ROWS % 8)],
    "known standard errors": lambda rng: [grouped(rng, "study", ROWS)],
    "three kernels": lambda rng: [pooled(rng, name, 40) for name in ("first", "second", "third")],
    "traits with missing rows": lambda rng: [traits(rng)],
}


def methods_for(kind):
    """Quadrature takes few parameters, the sweep is for several units, and the kernels' method has no AR(1)."""
    many = kind in ("correlation near ±1", "AR(1) and sd by group", "three kernels", "traits with missing rows")
    several = many or kind in ("two blocks, learned mean", "crossed", "scales near 0", "two kernels")
    return (
        ["quadrature"] * (not many)
        + ["marginal", "importance"]
        + ["sweep"] * several
        + ["kernels"] * ("AR" not in kind)
    )


def one_run(kind, rng, methods):
    """The rank of the second element of each variable (or its only one), and of the fit's sum of squares."""
    terms, truths, means = zip(*KINDS[kind](rng), strict=True)
    F, noise = np.column_stack([np.ones(N), rng.standard_normal(N)]), np.ones(N)
    truth = {"b": rng.standard_normal(2)} | {name: value for each in truths for name, value in each.items()}
    if kind in ("weights", "known standard errors"):
        noise = rng.uniform(0.3, 2, N)
    options = {"se": noise}
    if kind != "known standard errors":
        truth["sigma"], options = rng.lognormal(-0.5, 0.5), {"sigma": ms.LogNormal(-0.5, 0.5), "weights": noise**-2}
    mean = F @ truth["b"] + sum(means)
    errors = rng.standard_normal(N)
    if kind.startswith("AR(1)"):
        truth["rho"], truth["b_sigma"] = rng.uniform(-1, 1), rng.normal(0, 0.5, 1)
        by_lag = truth["rho"] ** np.abs(np.subtract.outer(range(6), range(6)))
        errors = (errors.reshape(-1, 6) @ np.linalg.cholesky(by_lag).T).ravel() * np.exp(truth["b_sigma"] * (ROWS % 2))
        options["residuals"] = [ms.AR1(ROWS % 6, ROWS // 6), ms.Sigma(ROWS % 2, ms.Normal(0, 0.5))]
    if kind.startswith("traits"):
        truth["cor_sigma"], truth["b_sigma"] = correlation(rng, 2), rng.normal(0, 0.5, 1)
        errors = rng.multivariate_normal([0, 0], truth["cor_sigma"], 22)[INDIVIDUAL, TRAIT] * np.exp(
            truth["b_sigma"] * TRAIT
        )
        options["residuals"] = [ms.Unstructured(TRAIT, INDIVIDUAL, ms.LKJ(2), ms.Normal(0, 0.5))]
    y = mean + truth.get("sigma", 1) * noise * errors
    model, seed = ms.Model(y, [ms.Fixed("b", F, ms.Normal(0, 1)), *terms], **options), int(rng.integers(2**31))
    runs = {
        "quadrature": lambda: model.integrate(draws=DRAWS, seed=seed, tol=1e-3),
        "marginal": lambda: model.sample(draws=DRAWS * THIN // 2, warmup=150, chains=2, seed=seed, engine="embedded"),
    }
    fits = {
        method: runs[method]() if method in runs else model.fit(method=method, draws=4 * DRAWS, seed=seed)
        for method in methods_for(kind)
        if method in methods
    }
    ranks = {}
    for method, fit in fits.items():
        thin = np.prod(fit._result.shape) // DRAWS
        for name, value in truth.items():
            draws = fit.idata.posterior[name].to_numpy()[:, ::thin].reshape(DRAWS, -1)
            ranks[method, name] = (
                draws[:, min(1, np.size(value) - 1)] < np.ravel(value)[min(1, np.size(value) - 1)]
            ).sum()
        squares = ((fit.predict(noise=False).to_numpy()[:, ::thin] - y) ** 2).sum(axis=2)
        ranks[method, "squares"] = (squares < ((mean - y) ** 2).sum()).sum()
    return ranks


def ranks_of(kind, methods=tuple(COLORS)):
    rng = np.random.default_rng(list(KINDS).index(kind))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.DataWarning)  # a prior seems to fight one data set in a thousand
        warnings.simplefilter("ignore", ms.SamplingWarning)  # these chains are short on purpose
        return pd.DataFrame([one_run(kind, rng, methods) for _ in range(RUNS)])


def main():
    report({kind: ranks_of(kind) for kind in KINDS})


def report(ranks):
    curves, share = sum(table.shape[1] for table in ranks.values()), np.arange(1, DRAWS + 2) / (DRAWS + 1)
    band, rows = stats.kstwo(RUNS).isf(ALPHA / curves), []
    lines = {}
    figure, panels = plt.subplots(6, 3, figsize=(9, 11), sharex=True, sharey=True, layout="constrained")
    for ax, (kind, table) in zip(panels.flat, ranks.items(), strict=True):
        gaps = {
            key: np.cumsum(np.bincount(values, minlength=DRAWS + 1)) / RUNS - share for key, values in table.items()
        }
        ax.axhspan(-band, band, color="0.92")
        lines |= {method: ax.plot(share, gap, lw=0.8, color=COLORS[method])[0] for (method, _), gap in gaps.items()}
        ax.set(title=kind, ylim=(-1.4 * band, 1.4 * band))
        worst = max(np.abs(gap).max() for gap in gaps.values())
        rows.append((kind, len(gaps), f"{worst:.3f}", check(f"{kind}: uniform ranks", worst < band)))
    figure.legend(lines.values(), lines, loc="outside upper right", ncols=5)
    figure.supxlabel("rank of the true value, as a fraction")
    figure.supylabel("ECDF minus uniform")
    figure.savefig(FIGURES / "calibration.png", dpi=100)
    show(f"Calibration, {RUNS} runs of each", ["model", "curves", "largest gap", f"< {band:.3f}"], rows)
