"""Templates that enter the model: the marginal program beside the full one, in effective draws a second."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import marginalstan as ms
from benchmarks.measure import check, show

NONLINEAR = Path(__file__).parents[1] / "examples" / "logistic_growth.stan.jinja"
TARGET = 5


def grouped(rng, n, groups):
    """A predictor, the groups, and a sum of a slope and the groups' effects."""
    x = rng.standard_normal(n)
    g = rng.permutation(n) % groups
    return x, g, 0.5 * x + rng.normal(0, 0.7, groups)[g]


def mixed_model(y, x, g):
    return ms.Model.from_formula("y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": g}))


def nonlinear(rng, n=5000, groups=500):
    x, g, signal = grouped(rng, n, groups)
    age = rng.uniform(100, 1600, n)
    y = 190 / (1 + np.exp((720 - age) / 340)) + 10 * (signal + rng.standard_normal(n))
    model = ms.Model.from_formula("y ~ 0 + x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": g}))
    return model, {"template": NONLINEAR, "extra_data": {"age": age}}


def box_cox(rng, n=5000, groups=500):
    x, g, signal = grouped(rng, n, groups)
    return mixed_model((8 + signal + rng.standard_normal(n)) ** 2, x, g), {"template": "box_cox"}


def student_t(rng, n=500, groups=50):
    x, g, signal = grouped(rng, n, groups)
    return mixed_model(signal + rng.standard_t(4, n), x, g), {"template": "student_t"}


def student_t_regression(rng, n=1000, k=10):
    X = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])
    return ms.Model(X @ rng.standard_normal(k) + rng.standard_t(4, n), [ms.Fixed("b", X)]), {"template": "student_t"}


def censored(rng, n=1000, groups=100):
    x, g, signal = grouped(rng, n, groups)
    y = signal + rng.standard_normal(n)
    return mixed_model(y.clip(max=1.5), x, g), {"template": "censored", "extra_data": {"censored": y > 1.5}}


def sparse_model(rng, n, k):
    X = rng.standard_normal((n, k))
    y = X[:, :5] @ [3, -3, 2, -2, 1.5] + rng.standard_normal(n)
    return ms.Model(y, [ms.Fixed("b", np.ones(n)), ms.Pooled("beta", X)])


def horseshoe(rng, n=60, k=500):
    return sparse_model(rng, n, k), {"template": "horseshoe"}


def lasso(rng, n=200, k=30):
    return sparse_model(rng, n, k), {"template": "lasso"}


CASES = {
    "a nonlinear mean, 5,000 rows in 500 groups": nonlinear,
    "Box-Cox, 5,000 rows in 500 groups": box_cox,
    "censored, 1,000 rows in 100 groups": censored,
    "Student-t, 500 rows in 50 groups": student_t,
    "Student-t, 1,000 rows by 10 columns": student_t_regression,
    "lasso, 200 rows by 30 columns": lasso,
    "horseshoe, 60 rows by 500 columns": horseshoe,
}


def row(name, **settings):
    """One case's line of the table. `settings` go to `compare`."""
    model, options = CASES[name](np.random.default_rng(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = ms.compare(model, seed=1, progress=False, **options, **settings)
    ratio = table.ess_per_second["marginal"] / table.ess_per_second["full"]
    has_target = CASES[name] in (nonlinear, box_cox)
    verdict = check(f"{name}: {TARGET} times the full program", ratio >= TARGET) if has_target else ""
    cells = [
        f"{run.seconds:.1f} | {run.min_ess:,.0f} | {run.max_rhat:.2f} | {run.divergences}" for run in table.itertuples()
    ]
    return [name, *cells, f"{ratio:.2g}", verdict]


def main():
    columns = [f"{program} {what}" for program in ("marginal", "full") for what in ("s", "ESS", "R-hat", "divergences")]
    header = ["model", *columns, "ratio of ESS a second", f"target of {TARGET}"]
    show("Templates: the least ESS of any variable, from 4 chains of 1,000", header, map(row, CASES))
