"""Related effects on data that they fit badly, where the posterior may have several modes, against a dense grid."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import related
from chance import assert_near
from scipy import special, stats

import marginalstan as ms
from benchmarks import misfits

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning", "ignore::marginalstan.AccuracyWarning")
STEP = 0.15
LOGS = np.arange(-7, 6, STEP) + STEP / 2
"""The midpoints of the cells, in the log of a scale."""
SCALE = stats.lognorm(1.5)
INTERCEPT = 10.0


def log_densities(y, K):
    """The log of the posterior's mass in each cell of (log sd, log sigma), for an intercept and one term."""
    values, U = np.linalg.eigh(K)
    y, ones = U.T @ y, INTERCEPT * U.sum(axis=0)
    precision = 1 / (np.exp(2 * LOGS)[:, None, None] * values.clip(0) + np.exp(2 * LOGS)[:, None])
    pivot = 1 + precision @ ones**2
    squares = precision @ y**2 - (precision @ (ones * y)) ** 2 / pivot
    log_likelihood = (np.log(precision).sum(axis=2) - np.log(pivot) - squares - len(y) * np.log(2 * np.pi)) / 2
    prior = SCALE.logpdf(np.exp(LOGS)) + LOGS + np.log(STEP)
    return log_likelihood + prior[:, None] + prior


def assert_agrees(y, term, kernels, log_masses=0.0):
    """The evidence, and the share of sigma's draws below its quartiles, which differ from one mode to another."""
    cells = np.array([log_densities(y, K) for K in kernels]) + np.reshape(log_masses, (-1, 1, 1))
    model = ms.Model(y, [ms.Fixed("b", np.ones(len(y)), ms.Normal(0, INTERCEPT)), term], ms.LogNormal(0, 1.5))
    fit = model.fit(seed=1, draws=1200)
    assert_near(fit.log_evidence, special.logsumexp(cells), fit.error, slack=0.02)  # the slack is the grid's
    below = special.softmax(cells).sum(axis=(0, 1)).cumsum()
    for i in np.searchsorted(below, [0.25, 0.5, 0.75]):
        share = np.mean(fit._result.draws["sigma"] < np.exp(LOGS[i] + STEP / 2))
        assert_near(share, below[i], np.sqrt(below[i] * (1 - below[i]) / 300), slack=0.01)


@pytest.mark.parametrize(("k", "seed"), [(None, 3), (30, 5)])
def test_a_fast_wave_is_the_process_or_the_noise(k, seed):
    frame = misfits.two_lengths(np.random.default_rng(seed))[1]
    x = frame[["x"]].to_numpy()
    priors = {"nu": 2.5, "scale": ms.LogNormal(0, 1.5), "length": ms.LogNormal(0.5, 1)}
    logs = np.arange(-3, 4.5, 0.15)
    if k is None:
        term = ms.GaussianProcess("t", x, **priors)
        kernels = [related.matern(x, x, length, 2.5) for length in np.exp(logs)]
    else:
        term = ms.ApproximateProcess("t", x, k, **priors)
        kernels = [term.X.values * sds**2 @ term.X.values.T for sds in term.root({"length": np.exp(logs)[:, None]})]
    assert_agrees(frame["y"].to_numpy(), term, kernels, stats.norm(0.5, 1).logpdf(logs) + np.log(0.15))


@pytest.mark.parametrize("order", [1, 2])
def test_a_fast_wave_is_the_walk_or_the_noise(order):
    frame = misfits.two_lengths(np.random.default_rng(3))[1]
    x = frame["x"].to_numpy()
    free = np.eye(len(x)) - 1 / len(x)
    if order == 2:
        along = (x - x[0]) / np.ptp(x)
        free = np.eye(len(x)) - np.column_stack([1 - along, along]) @ np.eye(len(x))[[0, -1]]
    K = free @ related.walk(x, order, start=0) @ free.T
    assert_agrees(frame["y"].to_numpy(), ms.RandomWalk("t", x, order, ms.LogNormal(0, 1.5)), [K])


def test_a_striped_field_has_either_sign():
    frame = misfits.striped_field(np.random.default_rng(0))[1]
    cells = frame.assign(trial=0)[["trial", "row", "col"]].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(18)
    kernels = [related.field(cells, rho) for rho in product(nodes, nodes)]
    term = ms.Grid("t", cells[:, 1:], scale=ms.LogNormal(0, 1.5))
    assert_agrees(frame["y"].to_numpy(), term, kernels, np.log(np.outer(weights, weights) / 4))


@pytest.mark.parametrize("kind", ["pedigree", "map", "tree", "precision"])
def test_an_outlying_level_is_an_effect_or_noise(kind, tmp_path):
    (tmp_path / "tree").write_text("((1:1,2:1):2,(3:2,(4:1,5:1):1):1,(6:1,7:2,8:2):1);", encoding="utf-8")
    known = {
        "pedigree": ms.genetics.pedigree(related.FAMILY),
        "map": ms.neighbours(related.BORDERS),
        "tree": ms.genetics.read_tree(tmp_path / "tree"),
        "precision": ms.Precision(2 * np.eye(9) - 0.9 * (np.eye(9, k=1) + np.eye(9, k=-1)), range(9)),
    }[kind]
    levels = pd.Series(np.arange(1, 9)).astype(str if kind == "tree" else int)
    y = np.sin(np.arange(8)) / 3 + 20 * (np.arange(8) == 4)
    term = ms.Grouped("t", levels, scale=ms.LogNormal(0, 1.5), covariance=known)
    assert_agrees(y, term, [related.dense(known, levels)])
