"""The sparse equations with their largest factor absorbed, against the dense twin."""

import numpy as np
import pytest
from chance import USUAL_ERROR, assert_near, assert_standard_normal
from common import assert_same_moments, values_at
from numpy.testing import assert_allclose
from scipy import linalg
from twin import SCALE_PRIORS, Piece, random_twin

import marginalstan as ms
from marginalstan.solvers import absorbed
from marginalstan.solvers.absorbed import AbsorbedEquations, AbsorbedSolver
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.readout import coefficients
from marginalstan.solvers.sparse_equations import SparseEquations, sparse_blocks

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")


def crossed_twin(seed):
    """A factor of twelve levels, perhaps with a parent, and crossed with one of five."""
    rng = np.random.default_rng(seed)
    largest = ["intercepts", "slope", "correlated", "independent", "three_columns"][seed % 5]
    others = [["parent"], ["parent_slopes"], []][seed % 3]
    twin = random_twin(seed, [largest, *others], n=36, fixed=["normal", "flat", "mixed"][seed // 5 % 3])
    codes = rng.permutation(np.arange(36) % 5)
    X = np.column_stack([np.ones(36), rng.normal(size=36)])[:, : 1 + seed % 2]
    twin.terms.append(ms.Grouped("u", codes, X, SCALE_PRIORS[0][0]))
    Z = (np.eye(5)[codes][:, :, None] * X[:, None, :]).reshape(36, -1)
    twin.pieces.append(Piece("u", Z, np.eye(5), [SCALE_PRIORS[0]] * X.shape[1], 1.0 if seed % 2 else None))
    return twin


def solver_of(model):
    regression = model._posterior.regression
    return AbsorbedSolver(AbsorbedEquations(SparseEquations(regression, sparse_blocks(regression))))


@pytest.mark.parametrize("seed", range(15))
def test_the_likelihood_and_the_draws_are_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    twin = crossed_twin(seed)
    model = twin.model()
    space = model._posterior.space
    regression = space.regression
    solver = solver_of(model)
    x = rng.normal(0, 0.5, (absorbed.NODES_TOGETHER + 3, len(space.axes)))  # a whole set, and one that is not full
    x[0] = 0
    scales = space.decode(x)
    values = list(values_at(model, space, x))
    [(_, conditional)] = solver.batches(scales)
    errors = conditional.log_likelihood() - [twin.log_likelihood(one) for one in values]
    assert_allclose(errors, errors[0] if regression.fixed.flat else 0, atol=1e-7)  # a flat prior has no set height

    count = 2000
    [(_, conditional)] = solver.batches(scales[:3], effects=True)
    *leading, rest = conditional.draw(scales.sigma[:3].repeat(count), rng, np.arange(3).repeat(count))
    named = coefficients(regression, dict(enumerate(leading)), rest, {})
    for node in (0, 2):
        for name, (mean, covariance) in twin.conditional(values[node]).items():
            draws = named[name][:, node * count : (node + 1) * count]
            z = linalg.solve_triangular(np.linalg.cholesky(covariance), draws - mean[:, None], lower=True)
            assert_standard_normal(z)
            assert_near(z.mean(axis=1), 0, count**-0.5)

    # The sum of the fitted values depends on the covariances between the blocks, too.
    fitted = sum(piece.X @ named[piece.name] for piece in twin.pieces)[:, :count]
    *leading, rest = conditional.mixture(scales.sigma[:3, None], np.ones((3, 1)), np.ones(3))
    exact = coefficients(regression, {i: own.columns[:, 0] for i, own in enumerate(leading)}, rest.columns[:, 0], {})
    variance = np.sum(sum(piece.X @ exact[piece.name][:, 1:] for piece in twin.pieces) ** 2, axis=1)
    assert_near(np.log(fitted.var(axis=1) / variance), 0, np.sqrt(2 / count))


def test_a_node_that_cannot_be_factored_spoils_no_other():
    model = crossed_twin(0).model()
    space = model._posterior.space
    x = np.zeros((3, len(space.axes)))
    x[1, 1] = np.nan
    solver = solver_of(model)
    with np.errstate(all="ignore"):
        [(_, spoilt)] = solver.batches(space.decode(x))
    [(_, sound)] = solver.batches(space.decode(x[[0, 2]]))
    assert_allclose(spoilt.log_likelihood()[[0, 2]], sound.log_likelihood())
    assert not np.isfinite(spoilt.log_likelihood()[1])


def test_rounding_in_the_subtraction_is_reported():
    posterior = (model := random_twin(0, ["intercepts", "parent"], n=36, noise="plain").model())._posterior
    solver = solver_of(model)
    assert not solver.loses_digits(posterior.space.decode(np.zeros((1, 3))))
    assert solver.loses_digits(posterior.space.decode(np.array([[17.0, 17.0, 0]])))


def test_a_fit_of_pupils_and_teachers_agrees_with_the_sweep():
    rng = np.random.default_rng(0)
    pupil = np.arange(6000) // 3
    teacher = (pupil // 4 + rng.integers(3, size=len(pupil))) % 500
    y = 0.7 * rng.normal(size=2000)[pupil] + 0.5 * rng.normal(size=500)[teacher] + rng.normal(size=len(pupil))
    model = ms.Model(y, [ms.Fixed("b", np.ones(len(y))), ms.Grouped("pupil", pupil), ms.Grouped("teacher", teacher)])
    assert isinstance(choose_solver(model._posterior.regression, for_grid=False), AbsorbedSolver)
    fit = model.fit(method="importance", omit="pupil")
    assert not fit.problems
    assert_same_moments(fit, model.fit(method="sweep", omit="pupil"), np.sqrt(2) * USUAL_ERROR)
