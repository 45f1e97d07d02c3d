"""Cyclic smooths, surfaces, varying coefficients and curves by level, against mgcv's REML fits."""

import numpy as np
import pandas as pd

import marginalstan as ms
from benchmarks.measure import check, in_r, least_ess, quickest, show

MODELS = {
    "a cycle": ("cyclic ~ s(month, period=12)", 'cyclic ~ s(month, bs = "cc"), knots = list(month = c(0, 12))'),
    "a surface": ("surface ~ s(x, z)", "surface ~ s(x, z)"),
    "a varying coefficient": ("coefficient ~ w:s(x)", "coefficient ~ s(x, by = w)"),
    "a curve for each level": ("curves ~ s(x) + (s(x) | g)", 'curves ~ s(x) + s(x, g, bs = "fs")'),
}
SIZES = {300: 12, 3000: 40}
"""The number of levels for each number of rows."""
BY_BAM = ("a curve for each level", 3000)
"""On these 400 columns `gam` takes too long to wait for. So mgcv fits them by `bam`, its fast REML for large models."""


def simulated(n):
    rng = np.random.default_rng(0)
    levels = SIZES[n]
    x, z, month = rng.random((3, n)) * [[1], [1], [12]]
    w = rng.normal(1, 1, n)
    g = np.arange(n) % levels
    height, slope, phase = rng.normal(size=(3, levels))[:, g]
    means = {
        "cyclic": np.sin(np.pi * month / 6) + 0.4 * np.cos(np.pi * month / 3),
        "surface": 2 * np.exp(-((x - 0.3) ** 2 + (z - 0.6) ** 2) / 0.1) + z,
        "coefficient": w * (1 + np.sin(5 * x)),
        "curves": np.sin(5 * x) + height + slope * (x - 0.5) + 0.5 * np.sin(6 * x + 2 * phase),
    }
    outcomes = {name: mean + rng.normal(0, 0.3, n) for name, mean in means.items()}
    return pd.DataFrame({"x": x, "z": z, "w": w, "month": month, "g": [f"g{level}" for level in g], **outcomes})


def row(model, n):
    formula, in_mgcv = MODELS[model]
    frame = simulated(n)
    name = f"{model}, {n:,} rows"
    seconds, fit = quickest(lambda seed: ms.Model.from_formula(formula, frame).fit(seed=seed))
    function, method = ("bam", "fREML") if (model, n) == BY_BAM else ("gam", "REML")
    (peer,) = in_r("residuals.R", frame, f'{function}({in_mgcv}, data = d, method = "{method}")')
    check(f"{name}: an ESS of 1000 and no problem", least_ess(fit) >= 1000 and not fit.problems)
    verdict = check(f"{name}: at most 5 times mgcv's time", seconds <= 5 * peer)
    return name, f"{seconds:.3g}", f"{peer:.3g}, by `{function}`", f"{seconds / peer:.2g}: ≤ 5, {verdict}"


def main():
    show("Smooths", ["model", "`fit`, s", "mgcv, s", "ratio"], (row(model, n) for n in SIZES for model in MODELS))
