"""Data and assertions that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd
from chance import assert_draws_agree, assert_draws_match

import marginalstan as ms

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


def with_stated_priors(frame):
    """Default priors follow the rows, so a ratio of evidences needs these."""
    priors = {"b": ms.Normal(0, 5), "sd": ms.HalfNormal(2), "sigma": ms.HalfNormal(2)}
    return ms.Model.from_formula("y ~ x + (1 | g)", frame, priors)


def waves(subjects, count):
    rng = np.random.default_rng(0)
    g, x = np.divmod(np.arange(subjects * count), count)
    effects = rng.normal(size=(subjects, 2)) * [1, 0.5]
    return pd.DataFrame({"g": g, "x": x, "y": effects[g, 0] + effects[g, 1] * x + rng.normal(size=len(g))})


def fit_by(model, method, engine="embedded", draws=500, **options):
    if method == "quadrature":
        return model.integrate(draws=4 * draws, seed=1)
    return model.sample(marginalize=method == "marginal", engine=engine, seed=1, draws=draws, warmup=400, **options)


def exact(formula, data, **options):
    return ms.Model.from_formula(formula, data, **options).integrate(draws=0)


def assert_same_moments(fit, other, tolerance=1e-7, names=None):
    """In posterior sds. `names` maps this fit's variables to the other's."""
    for name, twin in (names or {name: name for name in fit._result.variables}).items():
        sd = np.ravel(other.sd(twin))
        for moment in ("mean", "sd"):
            gap = np.abs(np.ravel(getattr(fit, moment)(name)) - np.ravel(getattr(other, moment)(twin)))
            assert (gap <= tolerance * sd).all(), f"{moment} of {name}: {gap.max()}"


def assert_fit_matches(fit, reference):
    for name in reference._result.variables:
        assert_draws_match(fit._result.draws[name], reference.mean(name), reference.sd(name))


def assert_fits_agree(fit, other, names=None):
    for name in names or other._result.draws:
        assert_draws_agree(fit._result.draws[name], other._result.draws[name], name)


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
            if name != "rho_gap"  # the twin's priors are on rho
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
