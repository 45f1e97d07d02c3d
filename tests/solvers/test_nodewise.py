"""The sparse equations and the kernels' rows, against the dense twin."""

import pickle

import numpy as np
import pytest
from common import values_at
from density_checks import assert_has_the_twins_row_products
from newcomers import LearnedChain, Process, chain_precision, decay
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from twin import KINDS, RESIDUALS, SCALE_PRIORS, Piece, random_twin

import marginalstan as ms
from marginalstan.linalg import selected_inverse
from marginalstan.precompute import design
from marginalstan.solvers.absorbed import AbsorbedEquations
from marginalstan.solvers.choice import elimination_for
from marginalstan.solvers.kernel_rows import KernelRows, kernel_blocks
from marginalstan.solvers.nodewise import NodewiseSolver
from marginalstan.solvers.readout import coefficients
from marginalstan.solvers.sparse_equations import SparseEquations, sparse_blocks
from marginalstan.spec.levels import Factor
from marginalstan.spec.structure import SparsePrecision

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
LEVELS = 9
RELATED = ["definite", "islands", "second order", "islands slopes", "two walks", "learned", "kernel", "kernel slopes"]


def walk(order, count=LEVELS):
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences


def known(Q):
    null = linalg.null_space(Q)
    constraints = sparse.csr_array(3 * null.T) if null.size else None
    return SparsePrecision(sparse.csr_array(Q), None, constraints), np.linalg.pinv(Q, rcond=1e-10)


def add_related(twin, kind, rng, name="u"):
    n = len(twin.y)
    codes = rng.permutation(np.arange(n) % (6 if "islands" in kind else LEVELS))  # one island has no rows
    X = np.column_stack([np.ones(n), rng.normal(size=n)])[:, : 1 + ("slopes" in kind)]
    scales = [SCALE_PRIORS[0]] * X.shape[1]
    scale = SCALE_PRIORS[0][0]
    if "kernel" in kind:
        sites = np.arange(LEVELS, dtype=float)
        term = Process(name, codes, X, scale=scale)

        def K(values):
            return decay(sites, sites, values[f"length_{name}"].item())
    elif kind == "learned":
        term = LearnedChain(name, codes, scale)

        def K(values):
            return np.linalg.inv(chain_precision(LEVELS, values[f"rho_{name}"].item()).toarray())
    else:
        islands = linalg.block_diag(walk(1, 5), 1.0, walk(1, 3))
        Q = {"definite": walk(1) + np.eye(LEVELS), "second order": walk(2), "two walks": walk(1)}.get(kind, islands)
        precision, K = known(Q)
        term = ms.Grouped(name, Factor(codes, np.arange(LEVELS)), X, scale, covariance=precision)
    Z = (np.eye(LEVELS)[codes][:, :, None] * X[:, None, :]).reshape(n, -1)
    twin.terms.append(term)
    twin.pieces.append(Piece(name, Z, K, scales, 1.0 if "slopes" in kind else None))
    if kind == "two walks" and name == "u":
        add_related(twin, kind, rng, "v")


def assert_nodes_are_dense_ones(twin, model, solver, rng):
    space = model._posterior.space
    regression = space.regression
    x = rng.normal(0, 0.5, (3, len(space.axes)))
    x[0] = 0  # where a correlation of 0 hides part of the pattern
    scales = space.decode(x)
    values = list(values_at(model, space, x))
    [(_, conditional)] = solver.batches(scales)
    errors = conditional.log_likelihood() - [twin.log_likelihood(one) for one in values]
    assert_allclose(errors, errors[0] if regression.fixed.flat else 0, atol=1e-7)  # a flat prior has no set height

    # The mixture's root comes from the same linear map as the draws do, so this checks their distribution exactly.
    *leading, rest = conditional.mixture(scales.sigma[:, None], np.ones((3, 1)), np.ones(3))
    named = coefficients(regression, {i: own.columns[:, 1] for i, own in enumerate(leading)}, rest.columns[:, 1], {})
    for name, (mean, covariance) in twin.conditional(values[1]).items():
        assert_allclose(named[name][:, 0], mean, atol=1e-6)
        assert_allclose(named[name][:, 1:] @ named[name][:, 1:].T, covariance, atol=1e-6)

    assert_has_the_twins_row_products(twin, model._posterior, solver, scales[1:2], 1e-7)


@pytest.mark.parametrize("seed", range(56))
def test_a_node_is_the_dense_one(seed, monkeypatch):
    monkeypatch.setattr(design, "SPARSE_EFFECTS", 0)
    monkeypatch.setattr(selected_inverse, "MOST_DENSE", 1 + seed % 5)
    monkeypatch.setattr(selected_inverse, "CHUNK_PAIRS", 60)
    rng = np.random.default_rng(seed)
    kind = RELATED[seed % len(RELATED)]
    residuals = RESIDUALS[seed // 3 % len(RESIDUALS)] if seed % 3 == 0 else None
    others = [kind for kind in KINDS[seed % (len(KINDS) + 2) :][:1] if kind != "wide"]
    twin = random_twin(seed, others, n=36, fixed=["normal", "flat", "mixed"][seed // 8 % 3], residuals=residuals)
    add_related(twin, kind, rng)
    model = twin.model()
    regression = model._posterior.regression
    if "kernel" in kind:
        solver = NodewiseSolver(regression, KernelRows(regression, kernel_blocks(regression)))
    else:
        solver = NodewiseSolver(regression, SparseEquations(regression, sparse_blocks(regression)))

    assert_nodes_are_dense_ones(twin, model, solver, rng)


@pytest.mark.parametrize("Q", [walk(1, 40) + np.eye(40), walk(2, 40), linalg.block_diag(walk(1, 30), 2.0, walk(1, 4))])
def test_a_sparse_precision_gives_its_pseudo_inverse(Q):
    precision, K = known(Q)
    identity = np.eye(len(Q))
    assert_allclose(precision.variances, np.diag(K), rtol=1e-7)
    assert_allclose(precision.whitened(identity).T @ precision.whitened(identity), K, atol=1e-7 * K.max())
    assert_allclose(pickle.loads(pickle.dumps(precision)).times(identity), K, atol=1e-7 * K.max())


def test_an_indefinite_precision_is_refused():
    precision = SparsePrecision(sparse.csr_array(walk(1, 400) - 0.1 * np.eye(400)))
    with pytest.raises(ms.InputError, match="positive definite"):
        ms.Model(np.arange(400.0), [ms.Grouped("u", np.arange(400), covariance=precision)])


@pytest.mark.parametrize(("reach", "is_sparse"), [(3, True), (400, False)])
def test_only_loosely_crossed_factors_get_a_sparse_factor(reach, is_sparse):
    rng = np.random.default_rng(0)
    pupil = np.arange(24_000) // 12
    teacher = (pupil // 5 + rng.integers(reach, size=len(pupil))) % 400
    model = ms.Model(rng.normal(size=len(pupil)), [ms.Grouped("pupil", pupil), ms.Grouped("teacher", teacher)])
    assert isinstance(elimination_for(model._posterior.regression), AbsorbedEquations if is_sparse else type(None))
