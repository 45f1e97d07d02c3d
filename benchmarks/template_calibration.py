"""Simulation-based calibration of the ready templates. The data are simulated here, from each model's definition."""

import warnings

import numpy as np
from scipy import stats

import marginalstan as ms
from benchmarks.measure import check, show

RUNS, DRAWS, THIN, N = 200, 49, 6, 24
BINS = 5
ALPHA = 0.01
"""The chance that a right template fails, by Bonferroni's bound over its quantities."""


def mixed(rng, intercept=0.0):
    """An intercept, a slope and six groups: the terms, their true values, and the rows' means."""
    X = np.column_stack([np.ones(N), rng.standard_normal(N)])
    groups = np.arange(N) % 6
    truth = {"b": rng.normal([intercept, 0], 1), "sd_g": rng.lognormal(-0.5, 0.4), "sigma": rng.lognormal(0, 0.3)}
    truth["g"] = rng.normal(0, truth["sd_g"], 6)
    terms = [
        ms.Fixed("b", X, [ms.Normal(intercept, 1), ms.Normal(0, 1)]),
        ms.Grouped("g", groups, scale=ms.LogNormal(-0.5, 0.4)),
    ]
    return terms, truth, X @ truth["b"] + truth["g"][groups]


def student_t(rng):
    terms, truth, mean = mixed(rng)
    prior = stats.gamma(2, scale=10)
    truth["nu"] = prior.ppf(rng.uniform(prior.cdf(2), 1))
    return mean + truth["sigma"] * rng.standard_t(truth["nu"], N), terms, truth, None


def censored(rng):
    """Selecting data sets by their data leaves the ranks uniform, so one with nothing censored is made again."""
    terms, truth, mean = mixed(rng)
    y = rng.normal(mean, truth["sigma"])
    sides = 1 * (y > 1.5) - 1 * (y < -2)
    return (y.clip(-2, 1.5), terms, truth, {"censored": sides}) if 0 < np.abs(sides).sum() < N else censored(rng)


def box_cox(rng, pivot=12.0):
    """The template does not truncate the noise, so the rare data set that matches no positive outcome is made again."""
    terms, truth, mean = mixed(rng, intercept=pivot)
    power = truth["power"] = rng.normal(0.5, 1)
    base = 1 + power * (rng.normal(mean, truth["sigma"]) / pivot - 1)
    return (pivot * base ** (1 / power), terms, truth, {"pivot": pivot}) if (base > 0).all() else box_cox(rng)


def shrunk(rng, coefficients, k):
    X = rng.standard_normal((N, k))
    truth = {"b": rng.normal(size=1), "sd_beta": rng.lognormal(-1.5, 0.5), "sigma": rng.lognormal(0, 0.3)}
    truth["beta"] = coefficients(truth["sd_beta"], k)
    terms = [ms.Fixed("b", np.ones(N), ms.Normal(0, 1)), ms.Pooled("beta", X, ms.LogNormal(-1.5, 0.5))]
    return rng.normal(truth["b"] + X @ truth["beta"], truth["sigma"]), terms, truth


def lasso(rng):
    return *shrunk(rng, lambda sd, k: rng.laplace(0, sd / np.sqrt(2), k), 8), None


def horseshoe(rng, slab_scale=2.0):
    def coefficients(tau, k):
        slab = slab_scale**2 * 4 / rng.chisquare(4)
        local = rng.standard_cauchy(k) ** 2
        return rng.normal(0, tau * np.sqrt(slab * local / (slab + tau**2 * local)))

    return *shrunk(rng, coefficients, 30), {"slab_scale_beta": slab_scale}


SIMULATORS = {one.__name__: one for one in (student_t, censored, box_cox, lasso, horseshoe)}


def row(name, runs=RUNS):
    """One template's line of the table. A vector is judged by its first two elements."""
    rng = np.random.default_rng(list(SIMULATORS).index(name))
    ranks = {}
    divergences = 0
    for run in range(runs):
        y, terms, truth, extra_data = SIMULATORS[name](rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = ms.Model(y, terms, ms.LogNormal(0, 0.3)).sample(
                template=name, extra_data=extra_data, chains=1, draws=DRAWS * THIN, warmup=200, seed=run, progress=False
            )
        divergences += int(fit._result.sample_stats["diverging"].sum())
        for variable, value in truth.items():
            draws = fit._result.draws[variable][0, ::THIN].reshape(DRAWS, -1)
            for j, rank in enumerate((draws < value).sum(axis=0)[:2]):
                ranks.setdefault(f"{variable}[{j}]" if np.ndim(value) else variable, []).append(rank)
    counts = {key: np.bincount(np.array(own) * BINS // (DRAWS + 1), minlength=BINS) for key, own in ranks.items()}
    p = {key: stats.chisquare(own).pvalue for key, own in counts.items()}
    worst = min(p, key=p.get)
    verdict = check(f"the template {name} is calibrated", p[worst] > ALPHA / len(p))
    return [name, runs, len(p), f"{p[worst]:.3f} ({worst})", f"{divergences / (runs * DRAWS * THIN):.2%}", verdict]


def main():
    header = ["template", "data sets", "quantities", "least p of uniform ranks", "divergent draws", "calibrated"]
    show("Calibration of the ready templates, in the marginal program", header, map(row, SIMULATORS))
