"""Simulation-based calibration: parameters drawn from the prior must have uniform ranks among the posterior's draws."""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import stats

import marginalstan as ms
from benchmarks.measure import FIGURES, check, show
from marginalstan.results.plots import COLORS

RUNS, DRAWS, THIN, N = 300, 100, 6, 36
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


def grouped(rng, name, groups, root=None):
    truth = {f"sd_{name}": half(rng)}
    covariance, root = (None, np.eye(groups.max() + 1)) if root is None else (pd.DataFrame(root @ root.T), root)
    truth[name] = truth[f"sd_{name}"] * root @ rng.standard_normal(root.shape[1])
    return ms.Grouped(name, groups, scale=SCALE, covariance=covariance), truth, truth[name][groups]


def slopes(rng, correlated):
    X, groups = np.column_stack([np.ones(N), rng.standard_normal(N)]), np.arange(N) % 9
    sd, r = half(rng, 2), (2 * rng.beta(2, 2) - 1) * correlated
    R = np.array([[1, r], [r, 1]])
    effects = rng.multivariate_normal([0, 0], R * np.outer(sd, sd), 9)
    truth = {"sd_g": sd, "g": effects} | ({"cor_g": R} if correlated else {})
    return (
        ms.Grouped("g", groups, X, SCALE, ms.LKJ(2) if correlated else None),
        truth,
        (X * effects[groups]).sum(axis=1),
    )


STEPS = np.eye(8) - 0.8 * np.eye(8, k=-1)
ROWS = np.arange(N)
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
    "weights": lambda rng: [grouped(rng, "g", ROWS % 8)],
    "known standard errors": lambda rng: [grouped(rng, "study", ROWS)],
}


def one_run(kind, rng):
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
    y = mean + truth.get("sigma", 1) * noise * rng.standard_normal(N)
    model, seed = ms.Model(y, [ms.Fixed("b", F, ms.Normal(0, 1)), *terms], **options), int(rng.integers(2**31))
    fits = {
        "quadrature": (model.integrate(draws=DRAWS, seed=seed), 1),
        "marginal": (model.sample(draws=DRAWS * THIN // 2, warmup=150, chains=2, seed=seed, engine="embedded"), THIN),
    }
    ranks = {}
    for method, (fit, thin) in fits.items():
        for name, value in truth.items():
            draws = fit.idata.posterior[name].to_numpy()[:, ::thin].reshape(DRAWS, -1)
            ranks[method, name] = (
                draws[:, min(1, np.size(value) - 1)] < np.ravel(value)[min(1, np.size(value) - 1)]
            ).sum()
        squares = ((fit.predict(noise=False).to_numpy()[:, ::thin] - y) ** 2).sum(axis=2)
        ranks[method, "squares"] = (squares < ((mean - y) ** 2).sum()).sum()
    return ranks


def main():
    rng, ranks = np.random.default_rng(0), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.SamplingWarning)  # these chains are short on purpose
        for kind in KINDS:
            ranks[kind] = pd.DataFrame([one_run(kind, rng) for _ in range(RUNS)])
    curves, share = sum(table.shape[1] for table in ranks.values()), np.arange(1, DRAWS + 2) / (DRAWS + 1)
    band, rows = stats.kstwo(RUNS).isf(ALPHA / curves), []
    figure, panels = plt.subplots(3, 4, figsize=(11, 6.5), sharex=True, sharey=True, layout="constrained")
    for ax, (kind, table) in zip(panels.flat, ranks.items(), strict=True):
        gaps = {
            key: np.cumsum(np.bincount(values, minlength=DRAWS + 1)) / RUNS - share for key, values in table.items()
        }
        ax.axhspan(-band, band, color="0.92")
        lines = {method: ax.plot(share, gap, lw=0.8, color=COLORS[method])[0] for (method, _), gap in gaps.items()}
        ax.set(title=kind, ylim=(-1.4 * band, 1.4 * band))
        worst = max(np.abs(gap).max() for gap in gaps.values())
        rows.append((kind, len(gaps), f"{worst:.3f}", check(f"{kind}: uniform ranks", worst < band)))
    figure.legend(lines.values(), lines, loc="outside upper right", ncols=2)
    figure.supxlabel("rank of the true value, as a fraction")
    figure.supylabel("ECDF minus uniform")
    figure.savefig(FIGURES / "calibration.png", dpi=100)
    show(f"Calibration, {RUNS} runs of each", ["model", "curves", "largest gap", f"< {band:.3f}"], rows)
