"""Several traits with a kinship, against the dense twin."""

import numpy as np
import pandas as pd
import pytest
from twin import SCALE_PRIORS, Piece, Residuals, Twin, assert_conditionally_normal

import marginalstan as ms
from marginalstan.solvers.balanced import BalancedSolver, balance_of

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
PRIOR = SCALE_PRIORS[2]


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr("marginalstan.solvers.balanced.LEAST_WIDTH", 0)


def traits(extra, rank, keep=slice(None)):
    """Three traits of 9 out of 12 relatives, in shuffled rows."""
    rng = np.random.default_rng(0)
    level, trait = np.divmod(rng.permutation(27)[keep], 3)
    level, root, X, n = level + 2, rng.normal(size=(12, rank)) / 3, np.eye(3)[trait, :2], len(level)
    F, noise = np.column_stack([np.ones(n), rng.normal(size=n)]), np.array([1, 2, 0.5])[trait]

    def spread(codes, count):
        return (np.eye(count)[codes][:, :, None] * X[:, None]).reshape(n, -1)

    terms = [
        ms.Fixed("b", F, ms.Normal(1, 2)),
        ms.Grouped("g", level, X, PRIOR[0], covariance=pd.DataFrame(root @ root.T)),
    ]
    pieces = [Piece("b", F, 4 * np.eye(2), mean=1.0), Piece("g", spread(level, 12), root @ root.T, [PRIOR] * 2, 1.0)]
    options, residuals = {"sigma": PRIOR[0], "weights": noise**-2}, None
    if "own" in extra:
        terms.append(ms.Grouped("own", 10 - level, X, PRIOR[0]))
        pieces.append(Piece("own", spread(10 - level, 9), np.eye(9), [PRIOR] * 2, 1.0))
    if "pooled" in extra:
        terms.append(ms.Pooled("p", Z := rng.normal(size=(n, 4)), PRIOR[0]))
        pieces.append(Piece("p", Z, np.eye(4), [PRIOR]))
    if "us" in extra:
        options["residuals"] = ms.Unstructured(trait, level, ms.LKJ(1), ms.Normal(0, 0.5))
        residuals = Residuals(np.eye(3)[trait, 1:], [(0, 0.5)] * 2, level, visit=trait, eta=1.0)
    if "covariate" in extra:
        options["residuals"] = ms.Sigma(F[:, 1])
    return Twin(rng.normal(size=n), pieces, PRIOR, noise, 0, terms, options, residuals)


@pytest.mark.parametrize(("extra", "rank"), [("", 12), ("own", 5), ("us", 12), ("own pooled us", 7)])
def test_the_likelihood_and_the_draws_are_the_dense_ones(extra, rank):
    twin = traits(extra, rank)
    model = twin.model()
    fit, solver = model.fit(method="importance", draws=240), model._posterior.quick_search.density.solver
    assert isinstance(solver, BalancedSolver)
    assert_conditionally_normal(twin, fit, count=60)
    right = twin.log_likelihood({name: fit._result.draws[name][0, 0] for name in model._posterior.inputs.scale_names})
    assert next(solver.batches(fit._result.scales()[:1]))[1].log_likelihood()[0] == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize(("extra", "keep"), [("", slice(1, None)), ("covariate", slice(None))])
def test_levels_that_differ_are_left_to_other_solvers(extra, keep):
    assert balance_of(traits(extra, 12, keep).model()._posterior.regression) is None
