"""Every solver's solves with the rows' covariance, against the dense twin."""

import numpy as np
import pytest
from density_checks import assert_has_the_twins_row_products
from twin import KINDS, random_twin

from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.kernel_rows import solver_by_rows

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")

MODELS = [[], *([kind] for kind in KINDS), ["correlated", "parent"], ["intercepts", "parent", "penalty"]]


@pytest.mark.parametrize("residuals", [None, "ar1"])
@pytest.mark.parametrize(("seed", "kinds"), list(enumerate(MODELS)))
def test_each_solver_has_the_rows_precision(seed, kinds, residuals):
    twin = random_twin(seed, kinds, n=30, noise="weights", fixed="mixed", residuals=residuals)
    posterior = twin.model()._posterior
    regression = posterior.regression
    scales = posterior.space.draw_prior(np.random.default_rng(seed), 2)
    for solver in (solver_by_rows(regression), choose_solver(regression, True), choose_solver(regression, False)):
        assert_has_the_twins_row_products(twin, posterior, solver, scales, 1e-8)
