"""Every solver's solves with the rows' covariance, against the dense twin and against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from twin import KINDS, random_twin

from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.kernel_rows import solver_by_rows
from marginalstan.solvers.row_columns import RowColumns

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")

MODELS = [[], *([kind] for kind in KINDS), ["correlated", "parent"], ["intercepts", "parent", "penalty"]]


@pytest.mark.parametrize("residuals", [None, "ar1"])
@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(MODELS)))
def test_each_solver_has_the_rows_precision(seed, kinds, residuals):
    twin = random_twin(seed, kinds, n=30, noise="weights", fixed="mixed", residuals=residuals)
    posterior = twin.model()._posterior
    regression = posterior.regression
    rng = np.random.default_rng(seed)
    scales = posterior.space.draw_prior(rng, 1)
    named = scales.variables(regression)
    right = twin.held_out({name: named[name][0] for name in posterior.inputs.scale_names})
    columns = RowColumns(regression)
    P = solver_by_rows(regression).row_products(columns, scales, np.eye(30)).products

    for solver in (solver_by_rows(regression), choose_solver(regression, True), choose_solver(regression, False)):
        [(_, weighted)] = solver.left_out(columns, scales)
        rows = weighted.unweighted(regression.design.root_weight)
        assert_allclose(stats.norm.logpdf(rows.error, scale=np.sqrt(rows.variance))[:, 0], right, rtol=1e-7, atol=1e-7)
        assert_allclose(1 / weighted.variance[:, 0], np.diag(P), rtol=1e-7)
        for R in (np.eye(30), sparse.eye_array(30, format="csr")):
            assert_allclose(solver.row_products(columns, scales, R).products, P, atol=1e-8 * P.max())
