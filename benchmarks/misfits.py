"""Simulated data that their models fit badly, which is where a posterior has second modes and long ridges.

Calibration draws data from the model itself, so it never meets these. Each generator takes a random generator, and
returns a formula, a data frame and the options of `Model.from_formula`. No model has over five scales and correlations.
"""

import warnings

import numpy as np
import pandas as pd

import marginalstan as ms


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def balanced_or_not(rng, levels, n):
    """Each row's level. Every level has a row."""
    if rng.random() < 0.5:
        return rng.permutation(np.arange(n) % levels)
    return rng.permutation(np.append(np.arange(levels), rng.integers(levels, size=n - levels)))


def confounded_slopes(rng, factors=1, covariates=None):
    """Each covariate has one slope between the levels of a factor, and another within them."""
    covariates = covariates or int(rng.integers(1, 4))
    levels = rng.integers(6, 60)
    n = int(levels * rng.integers(2, 6))
    frame = pd.DataFrame({"y": log_uniform(rng, 0.05, 1) * rng.normal(size=n)})
    counts = [levels, *rng.integers(3, min(levels, 20) + 1, size=factors - 1)]
    for j, count in enumerate(counts):
        frame[f"g{j}"] = balanced_or_not(rng, count, n)
        frame["y"] += rng.choice([0, 0, 0.3, 1]) * rng.normal(size=count)[frame[f"g{j}"]]
    for i in range(covariates):
        j = i % factors
        between = log_uniform(rng, 1, 40) * rng.normal(size=counts[j])[frame[f"g{j}"]]
        within = rng.normal(size=n)
        frame[f"x{i}"] = between + within
        frame["y"] += log_uniform(rng, 0.2, 3) * (between + rng.uniform(-1.5, 0.5) * within)
    terms = [f"x{i}" for i in range(covariates)] + [f"(1 | g{j})" for j in range(factors)]
    return "y ~ " + " + ".join(terms), frame, {}


def confounded_and_crossed(rng):
    return confounded_slopes(rng, factors=int(rng.integers(2, 5)))


def confounded_varying_slope(rng):
    _, frame, _ = confounded_slopes(rng, factors=2, covariates=1)
    frame["z"] = rng.normal(size=len(frame)) + rng.choice([0, 2])
    frame["y"] += rng.choice([0, 0.3, 3]) * rng.normal(size=len(frame))[frame.g0] * frame.z
    slope = rng.choice(["(1 + z | g0)", "(1 + z || g0)", "(1 + x0 | g0)"])
    return f"y ~ x0 + z + {slope}" + rng.choice(["", " + (1 | g1)"]), frame, {}


def strata_that_disagree(rng, labs=None, grouped=None):
    """Labs with different means share one intercept, so any of them may be the precise one."""
    labs = labs or int(rng.integers(2, 5))
    sizes = rng.integers(4, 40) + rng.integers(0, 4, labs)
    lab = np.repeat(np.arange(labs), sizes)
    y = log_uniform(rng, 1, 30) * rng.normal(size=labs)[lab] + rng.uniform(0.6, 1.6, labs)[lab] * rng.normal(
        size=len(lab)
    )
    frame = pd.DataFrame({"y": y, "lab": [f"lab{j}" for j in lab], "g0": balanced_or_not(rng, 5, len(y))})
    grouped = rng.random() < 0.3 if grouped is None else grouped
    return "y ~ 1 + sigma(lab)" + " + (1 | g0)" * bool(grouped), frame, {}


def spread_that_grows(rng):
    """A line is fitted to a bend, so either end may be the precise one."""
    n = int(rng.integers(20, 150))
    x = rng.uniform(-1, 1, n)
    frame = pd.DataFrame({"x": x, "g0": balanced_or_not(rng, 6, n)})
    frame["y"] = log_uniform(rng, 1, 50) * np.abs(x - rng.uniform(-0.2, 0.2)) + rng.normal(size=n)
    return "y ~ x + sigma(x)" + rng.choice(["", " + (1 | g0)"]), frame, {}


def outlying_groups(rng):
    """A few groups lie far out, and the prior on their sd may keep it small."""
    levels = int(rng.integers(5, 50))
    n = levels * int(rng.integers(1, 4)) + 4
    g, effects = balanced_or_not(rng, levels, n), 0.3 * rng.normal(size=levels)
    effects[: rng.integers(1, 3)] += log_uniform(rng, 3, 100)
    frame = pd.DataFrame({"g0": g, "x0": rng.normal(size=n), "y": effects[g] + rng.normal(size=n)})
    priors = [ms.HalfCauchy(0.1), ms.LogNormal(-1, 0.7), ms.HalfStudentT(7, 0.3), ms.HalfNormal(30)]
    return "y ~ x0 + (1 | g0)", frame, {"priors": {"sd": priors[rng.integers(len(priors))]}}


def studies_that_disagree(rng):
    """The precise studies of a meta-analysis agree, and the rough ones do not."""
    precise, rough = rng.integers(3, 25), rng.integers(2, 8)
    se = np.append(log_uniform(rng, 0.005, 0.05) * np.ones(precise), np.ones(rough))
    y = se * rng.normal(size=len(se)) + (se == 1) * rng.normal(rng.uniform(0, 5), rng.uniform(1, 8), len(se))
    return "y ~ 1 + (1 | study)", pd.DataFrame({"y": y, "se": se, "study": np.arange(len(y))}), {"se": "se"}


def disconnected_design(rng):
    """Two crossed factors whose levels fall into parts that never meet, or meet in one row."""
    parts, each = int(rng.integers(2, 5)), int(rng.integers(3, 9))
    a = np.repeat(np.arange(parts * each), rng.integers(3, 7))
    c = a % parts + parts * rng.integers(each, size=len(a))
    c[0] += rng.integers(2)
    y = rng.normal(size=len(a))[a] + log_uniform(rng, 0.1, 3) * rng.normal(size=len(a))[c]
    y += log_uniform(rng, 0.03, 1) * rng.normal(size=len(a))
    return "y ~ 1 + (1 | g0) + (1 | g1)", pd.DataFrame({"y": y, "g0": a, "g1": c}), {}


def fast_waves(rng):
    """A wave near the limit of a smooth's basis is either signal or noise."""
    n, smooths = int(rng.integers(35, 120)), int(rng.integers(1, 3))
    frame = pd.DataFrame({"y": log_uniform(rng, 0.1, 0.7) * rng.normal(size=n), "g0": balanced_or_not(rng, 8, n)})
    terms = []
    for i in range(smooths):
        knots, x = int(rng.integers(12, 31) / smooths) + 3, rng.uniform(size=n)
        frame[f"x{i}"] = x
        frame["y"] += rng.choice([0, 2]) * np.sin(5 * x) + np.sin(rng.uniform(0.3, 0.7) * knots * np.pi * x)
        terms.append(f"x{i} + s(x{i}, k={knots})")
    return "y ~ " + " + ".join(terms) + rng.choice(["", " + (1 | g0)"]), frame, {}


def series_with_intercepts(rng):
    """A group's level may be its intercept, or a residual that changes slowly."""
    subjects, visits = int(rng.integers(5, 40)), int(rng.integers(3, 9))
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    root = np.linalg.cholesky(rng.choice([-0.5, 0, 0.5, 0.9, 0.97]) ** lags)
    y = log_uniform(rng, 0.1, 20) * rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, visits)) @ root.T
    g, t = np.divmod(np.arange(y.size), visits)
    frame = pd.DataFrame({"y": y.ravel(), "g0": g, "t": t * rng.choice([1, 1, 7, 1 / 24]), "x": t / visits})
    return "y ~ x + ar1(t | g0) + " + rng.choice(["(1 | g0)", "(1 | g0)", "(1 + x || g0)", "(1 + x | g0)"]), frame, {}


def uneven_blocks(rng):
    """Pooled columns of very different lengths, where the outcome follows the short ones."""
    n, blocks = int(rng.integers(25, 80)), int(rng.integers(1, 5))
    frame, terms = pd.DataFrame({"y": rng.normal(size=n)}), []
    for j in range(blocks):
        long, short = rng.normal(size=(n, rng.integers(2, 10))), rng.normal(size=(n, rng.integers(1, 4)))
        frame["y"] += rng.choice([0, 0.3]) * long @ rng.normal(size=long.shape[1])
        frame["y"] += log_uniform(rng, 0.3, 5) * short.sum(axis=1)
        columns = np.hstack([long, short / log_uniform(rng, 5, 300)])
        frame[[f"z{j}_{i}" for i in range(columns.shape[1])]] = columns
        terms.append(f'pooled("z{j}_*", name="block{j}")')
    return "y ~ " + " + ".join(terms), frame, {}


GENERATORS = [
    confounded_slopes,
    confounded_and_crossed,
    confounded_varying_slope,
    strata_that_disagree,
    spread_that_grows,
    outlying_groups,
    studies_that_disagree,
    disconnected_design,
    fast_waves,
    series_with_intercepts,
    uneven_blocks,
]


def misfit(seed):
    """The generator's name, and its model. The generators take turns."""
    generator = GENERATORS[seed % len(GENERATORS)]
    formula, frame, options = generator(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.DataWarning)
        return generator.__name__, ms.Model.from_formula(formula, frame, **options)


def two_lengths(rng):
    """A slow wave and a fast one. The fast one is either part of the process, or noise."""
    n = int(rng.integers(25, 45))
    x = np.sort(rng.uniform(0, 10, n))
    fast = rng.uniform(0.3, 0.8) * np.sin(rng.uniform(3, 5) * x)
    y = log_uniform(rng, 1, 4) * np.sin(x / 2) + fast + rng.uniform(0.1, 0.3) * rng.normal(size=n)
    term = rng.choice(["gp(x, nu=2.5)", "gp(x, k=30, nu=2.5)", "rw(x)", "rw(x, order=2)"])
    return f"y ~ {term}", pd.DataFrame({"y": y, "x": x}), {}


def striped_field(rng):
    """Alternate rows differ, and the field also slopes, so the rows' correlation is near either -1 or 1."""
    row, col = np.indices((rng.integers(5, 8), rng.integers(4, 6))).reshape(2, -1)
    y = rng.uniform(0.7, 1.3) * (-1.0) ** row + np.sin(col * 1.3 + row / 8) + 0.4 * rng.normal(size=len(row))
    return "y ~ grid(row, col)", pd.DataFrame({"y": y, "row": row, "col": col}), {}


RELATED_GENERATORS = [two_lengths, striped_field]
