"""Small cases of every related effect, each with its dense covariance worked out from the definition alone."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special, stats
from twin import Piece, Twin

import marginalstan as ms
from marginalstan.genetics import pedigree, read_tree

N = 30
SD = ms.HalfNormal(1.5), stats.halfnorm(scale=1.5)
LENGTH = ms.LogNormal(0.5, 0.4), stats.lognorm(0.4, scale=np.exp(0.5))
RNG = np.random.default_rng(0)
LEVEL = RNG.permutation(N) % 8
SITES = np.column_stack([np.sort(RNG.uniform(0, 6, 8)), RNG.uniform(0, 4, 8)])
TIMES = np.array([0, 0.4, 1, 2.5, 3, 4.2, 6, 7])
Z = RNG.normal(size=N)
Y = np.sin(TIMES[LEVEL]) + RNG.normal(size=N) / 2
# Two trials. The first lacks its third row, and each lacks a plot or two.
CELLS = np.array(
    [(0, r, c) for r in (1, 2, 4, 5) for c in (1, 2, 3, 4, 5)] + [(1, r, c) for r in (2, 3, 4) for c in (1, 2, 3, 6)]
)
PLOT = RNG.permutation(np.delete(np.arange(32), [7, 25]))
FAMILY = [(1, 0, 0), (2, 0, 0), (3, 1, 2), (4, 1, 0), (5, 4, 3), (6, 5, 2), (7, 5, 6), (8, 5, 6), (9, 1, 6)]
BORDERS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (4, 5), (5, 8), (8, 6), (7, None)]


def matern(one, other, length, nu):
    """By Bessel's function."""
    r = np.sqrt(2 * nu) * np.linalg.norm(one[:, None] - other, axis=2).clip(1e-30) / length
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def field(cells, rho):
    trials, rows, columns = (np.abs(own[:, None] - own) for own in cells.T)
    return (trials == 0) * rho[0] ** rows * rho[1] ** columns


def walk(times, order, start=-10):
    """Of a walk from a known state, long before any of the times."""
    early = np.minimum.outer(times, times) - start
    late = np.maximum.outer(times, times) - start
    return early if order == 1 else early**2 * (3 * late - early) / 6


def walk_with_slopes(times, at, start=-10):
    """The covariance of an integrated walk's values at `times`, and then of its slopes at `at`."""
    t = times[:, None] - start
    s = at - start
    cross = np.where(t < s, t**2 / 2, s * t - s**2 / 2)
    return np.block([[walk(times, 2, start), cross], [cross.T, walk(at, 1, start)]])


def relationships(rows):
    """By the tabular method, for individuals numbered from 1 with parents first."""
    A = np.zeros((len(rows) + 1, len(rows) + 1))
    for i, sire, dam in rows:
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
    return A[1:, 1:]


def scaled_map(adjacent, parts):
    K = np.eye(len(adjacent))
    for part in parts:
        own = adjacent[np.ix_(part, part)]
        inverse = np.linalg.pinv(np.diag(own.sum(axis=1)) - own, rtol=1e-10)
        K[np.ix_(part, part)] = inverse / stats.gmean(np.diag(inverse))
    return K


def adjacency():
    adjacent = np.zeros((9, 9))
    for one, other in BORDERS[:-1]:
        adjacent[one, other] = adjacent[other, one] = 1
    return adjacent


def dense(known, order):
    """A sparse precision's covariance, as a matrix with these levels in order."""
    K = np.linalg.pinv(known.precision.toarray(), rtol=1e-12, hermitian=True)
    return pd.DataFrame(K, known.levels, known.levels).loc[order, order].to_numpy()


def _length(values):
    return np.ravel(values["length_t"])[0]


def _waves(k):
    """Sine waves on the box, and the Matérn 3/2 spectrum in two dimensions."""
    margin = np.ptp(SITES, axis=0).max() / 4
    start = SITES.min(axis=0) - margin
    width = np.ptp(SITES, axis=0) + 2 * margin
    frequencies = np.pi * np.array([(i, j) for i in range(1, k + 1) for j in range(1, k + 1)]) / width
    basis = np.prod(np.sin((SITES[LEVEL] - start)[:, None] * frequencies) * np.sqrt(2 / width), axis=2)

    def spectrum(values):
        rate = 3 / _length(values) ** 2
        return np.diag(6 * np.pi * rate**1.5 * (rate + np.sum(frequencies**2, axis=1)) ** -2.5)

    return basis, spectrum


def _tree():
    """Five tips and four inner nodes, numbered in the order of their labels, with the lengths of their shared paths."""
    parent = {"a": "f", "b": "f", "c": "g", "d": "h", "e": "h", "f": "i", "g": None, "h": "g", "i": None}
    length = dict(zip(parent, [1, 2, 3, 1, 0.5, 1, 2, 1.5, 0.5], strict=True))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tree")
        path.write_text("(((a:1,b:2)f:1)i:0.5,(c:3,(d:1,e:0.5)h:1.5)g:2);", encoding="utf-8")
        tree = read_tree(path)

    def to_root(node):
        return {node} | to_root(parent[node]) if node else set()

    shared = np.array([[sum(length[node] for node in to_root(i) & to_root(j)) for j in parent] for i in parent])
    return tree, np.array(list(parent))[LEVEL], shared / np.diag(shared)[:5].mean()


def _known(kind):
    if kind == "tree":
        return _tree()
    if kind == "pedigree":
        return pedigree(FAMILY[::-1]), LEVEL + 1, relationships(FAMILY)
    if kind == "map":
        return ms.neighbours(BORDERS), LEVEL, scaled_map(adjacency(), [[0, 1, 2, 3], [4, 5, 6, 8]])
    Q = sparse.diags_array([-0.5, np.linspace(1.2, 2, 9), -0.5], offsets=[-1, 0, 1], shape=(9, 9))
    return ms.Precision(Q, np.arange(9)[::-1]), LEVEL, np.linalg.inv(Q.toarray())[::-1, ::-1]


def term_and_piece(case):
    kind, _, option = case.partition(" ")
    at_level = np.eye(8)[LEVEL]
    length = {"length_t": LENGTH[1]}
    if kind == "gp":
        nu = float(option)
        term = ms.GaussianProcess("t", SITES[LEVEL], nu, SD[0], LENGTH[0])
        return term, Piece("t", at_level, lambda v: matern(SITES, SITES, _length(v), nu), [SD], own_priors=length)
    if kind == "waves":
        term = ms.ApproximateProcess("t", SITES[LEVEL], 3, scale=SD[0], length=LENGTH[0])
        return term, Piece("t", *_waves(3), [SD], own_priors=length)
    if kind == "grid":
        term = ms.Grid("t", CELLS[PLOT, 1:], np.array(["a", "b"])[CELLS[PLOT, 0]], SD[0])
        return term, Piece("t", np.eye(32)[PLOT], lambda v: field(CELLS, np.ravel(v["rho_t"])), [SD])
    if case == "rw 1":
        centring = np.eye(8) - 1 / 8
        term = ms.RandomWalk("t", TIMES[LEVEL], scale=SD[0])
        return term, Piece("t", at_level, centring @ walk(TIMES, 1) @ centring, [SD])
    if case == "rw 2":
        # Less the line through the first and last values. The mean gap is 1, so a step is a slope.
        chord = np.zeros((16, 16))
        chord[:, 7] = np.append(TIMES, np.ones(8)) / 7
        chord[:, 0] = np.append(np.ones(8), np.zeros(8)) - chord[:, 7]
        free = np.eye(16) - chord
        K = free @ walk_with_slopes(TIMES, TIMES) @ free.T + (7 / 2000) ** 3 / 12 * chord @ chord.T
        return ms.RandomWalk("t", TIMES[LEVEL], 2, SD[0]), Piece("t", np.eye(16)[LEVEL], K, [SD])
    known, groups, K = _known(kind)
    if not option:
        return ms.Grouped("t", groups, scale=SD[0], covariance=known), Piece("t", np.eye(9)[LEVEL], K, [SD])
    X = np.column_stack([np.ones(N), Z]) if option == "slopes" else np.eye(2)[np.arange(N) % 2]
    columns = (np.eye(9)[LEVEL][:, :, None] * X[:, None]).reshape(N, -1)
    return ms.Grouped("t", groups, X, SD[0], covariance=known), Piece("t", columns, K, [SD, SD], 1.0)


def twin_of(case):
    term, piece = term_and_piece(case)
    terms = [ms.Fixed("b", np.ones(N), ms.Normal(0, 2)), term]
    pieces = [Piece("b", np.ones((N, 1)), np.array([[4.0]])), piece]
    return Twin(Y, pieces, SD, np.ones(N), np.zeros(N), terms, {"sigma": SD[0]})


@cache
def brief_fit(case):
    """Any values of the scales serve for checks that are conditional on them."""
    return twin_of(case).model().sample(chains=1, draws=120, warmup=10, seed=1, engine="embedded")


def draw_of(fit, i):
    return {name: values[0, i] for name, values in fit._result.draws.items()}


def conditional(K, fitted):
    """The weights and the covariance of the later effects, given the first ones."""
    weights = linalg.solve(K[:fitted, :fitted], K[:fitted, fitted:]).T
    return weights, K[fitted:, fitted:] - weights @ K[:fitted, fitted:]
