"""Data and assertions that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd

import marginalstan as ms
from marginalstan.inference.diagnostics import mcse_mean

ROOT = Path(__file__).parents[1]
RADON = "log.radon ~ basement + uranium + (1 | county)"
SLEEP = "Reaction ~ Days + (1 + Days | Subject)"
METHODS = ["quadrature", "marginal", "full"]


def example(name):
    return pd.read_csv(ROOT / "examples" / f"{name}.csv")


def simulate(n, k, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, k))
    return X, X @ rng.normal(size=k) + noise * rng.normal(size=n)


def ridge(X, y, **options):
    return ms.Model(y, [ms.Pooled("beta", X, scale=ms.LogNormal(0, 0.25))], sigma=ms.HalfNormal(1), **options)


def table(n=90, levels=9, seed=0):
    """A small multilevel data set."""
    rng = np.random.default_rng(seed)
    g, x, z = np.arange(n) % levels, rng.normal(size=n), rng.normal(size=n)
    y = 2 + x + rng.normal(size=levels)[g] + 0.7 * rng.normal(size=levels)[g] * x + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": [f"g{j}" for j in g], "f": rng.choice(list("abc"), n)})


def fit_by(model, method, engine="embedded", draws=500):
    if method == "quadrature":
        return model.integrate(draws=4 * draws, seed=1)
    return model.sample(marginalize=method == "marginal", engine=engine, seed=1, draws=draws, warmup=400)


def exact(formula, data, **options):
    return ms.Model.from_formula(formula, data, **options).integrate(draws=0)


def assert_same_moments(fit, other, tolerance=1e-7, names=None):
    """In posterior sds. `names` maps this fit's variables to the other's."""
    for name, twin in (names or {name: name for name in fit._result.variables}).items():
        sd = np.ravel(other.sd(twin))
        for moment in ("mean", "sd"):
            gap = np.abs(np.ravel(getattr(fit, moment)(name)) - np.ravel(getattr(other, moment)(twin)))
            assert (gap <= tolerance * sd).all(), f"{moment} of {name}: {gap.max()}"


def assert_draws_match(draws, mean, sd):
    """The first two moments, within five Monte Carlo standard errors."""
    draws, mean, sd = np.asarray(draws), np.ravel(mean), np.ravel(sd)
    z = (draws.reshape(*draws.shape[:2], -1) - mean)[:, :, sd > 0] / sd[sd > 0]
    assert (mcse_mean(z) < 0.2).all()
    assert (np.abs(z.mean(axis=(0, 1))) < 5 * mcse_mean(z)).all()
    assert (np.abs((z**2).mean(axis=(0, 1)) - 1) < 5 * np.maximum(mcse_mean(z**2), np.sqrt(2) * mcse_mean(z))).all()


def assert_fit_matches(fit, reference):
    for name in reference._result.variables:
        assert_draws_match(fit._result.draws[name], reference.mean(name), reference.sd(name))


def assert_fits_agree(fit, other, names=None):
    """Two sets of draws have the same shares below some quantiles, within 5.5 Monte Carlo standard errors."""
    for name in names or other._result.draws:
        both = [
            values.reshape(*values.shape[:2], -1) for values in (fit._result.draws[name], other._result.draws[name])
        ]
        varies = np.ptp(both[1], axis=(0, 1)) > 1e-9
        for level in (0.15, 0.5, 0.85):
            below = [(values < np.quantile(both[1], level, axis=(0, 1)))[:, :, varies] * 1.0 for values in both]
            error = np.hypot(*map(mcse_mean, below))
            assert (error < 0.04).all(), name
            assert (np.abs(below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))) < 5.5 * error).all(), name


def values_at(model, space, x):
    point = space.decode(x)
    found = point.variables(space.regression)
    return [{name: found[name][i] for name in model._posterior.inputs.scale_names} for i in range(len(x))]


def log_jacobian(model, space, x):
    """Of the map from a node to the learned scales and correlations, by central differences."""

    def free(values):
        parts = [
            v if not name.startswith("cor") else v.reshape(d := round(len(v) ** 0.5), d)[np.tril_indices(d, -1)]
            for name, v in values.items()
        ]
        return np.concatenate([[], *parts])

    step = 1e-5 * np.eye(len(x))
    J = (
        np.array(
            [
                free(a) - free(b)
                for a, b in zip(values_at(model, space, x + step), values_at(model, space, x - step), strict=True)
            ]
        )
        / 2e-5
    )
    return np.linalg.slogdet(J @ J.T)[1] / 2


def two_modes():
    """Either the noise or the groups must explain an outcome that lies far from the intercept's prior."""
    rng = np.random.default_rng(0)
    g, y = np.arange(30) % 3, 30 + rng.normal(size=30)
    terms = [ms.Fixed("b", np.ones(30), ms.Normal(0, 1)), ms.Grouped("g", g, scale=ms.LogNormal(-2, 0.318))]
    return y, g, ms.Model(y, terms, sigma=ms.LogNormal(0, 1))
