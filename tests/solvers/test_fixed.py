"""The last stage, at nodes where the earlier ones have overflowed."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import marginalstan as ms
from marginalstan.solvers.fixed import FixedStage


def test_a_node_that_overflowed_has_no_density_and_spares_its_batch():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 3))
    y = rng.normal(size=20)
    regression = ms.Model(y, [ms.Fixed("b", X, ms.Normal(0, 1))])._posterior.regression
    T = np.tile(np.linalg.qr(np.column_stack([X, y]), mode="r"), (2, 1, 1))
    T[1, 0, 1] = np.nan

    log_likelihood = FixedStage(regression, T, np.zeros(2)).log_likelihood(np.zeros((2, 1)))[:, 0]
    assert_allclose(log_likelihood[0], stats.multivariate_normal(cov=X @ X.T + np.eye(20)).logpdf(y))
    assert log_likelihood[1] == -np.inf
