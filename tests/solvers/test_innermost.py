"""Each class's small matrices, against dense inverses."""

import numpy as np
import pytest

from marginalstan.solvers.innermost import ConditionalRoots, LevelClasses

SHAPES = [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (5, 5)]


def classes_and_factors(rows, width):
    rng = np.random.default_rng(rows + width)
    R = rng.normal(size=(rows, width, 12))  # few classes for five effects, and many for three
    R[1:, :, 0] = 0  # a level with one row
    factor = np.tril(rng.normal(size=(4, width, width)))
    factor[0, -1, -1] = 0  # a singular covariance
    return LevelClasses(R), factor


@pytest.mark.parametrize(("rows", "width"), SHAPES)
def test_the_weights_are_the_inverse_covariance_of_a_levels_rows(rows, width):
    classes, factor = classes_and_factors(rows, width)
    G = classes.R.transpose(2, 0, 1)[:, None] @ factor
    M = np.eye(rows) + G @ G.mT
    weights, log_det = classes.weights(factor)
    upper = np.linalg.inv(M)[..., *np.triu_indices(rows)].transpose(2, 0, 1)
    np.testing.assert_allclose(weights, upper.reshape(-1, len(factor)), atol=1e-12)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(M)[1].sum(axis=0), atol=1e-11)


@pytest.mark.parametrize(("rows", "width"), SHAPES)
def test_the_roots_are_triangular_and_give_the_effects_covariance(rows, width):
    classes, factor = classes_and_factors(rows, width)
    sd = np.array([0.5, 1, 2, 3])
    G = classes.R.transpose(2, 0, 1)[:, None] @ factor
    covariance = factor @ np.linalg.inv(np.eye(width) + G.mT @ G) @ factor.mT * sd[:, None, None] ** 2
    W = ConditionalRoots(classes, factor, sd).of().transpose(2, 3, 0, 1)
    np.testing.assert_array_equal(W, np.tril(W))
    np.testing.assert_allclose(W @ W.mT, covariance, atol=1e-11)
