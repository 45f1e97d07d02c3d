"""NumPy's log density and solves against the dense twin's. `stan_checks` compares Stan's with NumPy's."""

import numpy as np
from common import log_jacobian, values_at
from scipy import sparse

from marginalstan.posterior.density import Density
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.row_sets import RowSets


def _three_nodes(model):
    space = model._posterior.space
    return space, np.random.default_rng(1).normal(0, 0.6, (3, len(space.axes)))


def assert_has_the_twins_prior(twin, model):
    """Up to a constant."""
    space, x = _three_nodes(model)
    values = values_at(model, space, x)
    right = [twin.log_prior(one) + log_jacobian(model, space, node) for one, node in zip(values, x, strict=True)]
    assert np.ptp(space.decode(x).log_prior - right) < 1e-7


def likelihood_errors(twin, model):
    """Each solver's log likelihood less the twin's, as (solver, node)."""
    space, x = _three_nodes(model)
    right = [twin.log_likelihood(one) for one in values_at(model, space, x)]
    log_prior = space.decode(x).log_prior
    densities = [Density(space, choose_solver(space.regression, for_grid)) for for_grid in (True, False)]
    return np.array([density(x).log_density - log_prior - right for density in densities])


def assert_locates_its_nodes(model):
    space, x = _three_nodes(model)
    np.testing.assert_allclose(space.locate(space.decode(x)), x, atol=1e-9)


def assert_has_the_twins_row_products(twin, posterior, solver, scales, tolerance):
    """For single rows, for one set of all the rows, and for random combinations within random sets of two sizes."""
    regression = posterior.regression
    n = regression.n
    rng = np.random.default_rng(0)
    series = np.arange(n) if regression.structure is None else regression.structure.groups
    which = rng.permutation(n)[np.arange(n) if series is None else series] % 4
    members = which == np.arange(4)[:, None]
    combinations = [np.repeat(members[some], size, axis=0) for some, size in ((slice(3), 2), (slice(3, 4), 3))]
    pairs, triple = (sparse.csr_array(own * rng.normal(size=own.shape)) for own in combinations)
    identity = sparse.eye_array(n, format="csr")

    root_weight = np.ones(n) if regression.design.root_weight is None else regression.design.root_weight
    known = rng.normal(size=(n, len(scales)))
    named = scales.variables(regression)
    for stacks in ([RowSets(identity, 1)], [RowSets(identity, n)], [RowSets(pairs, 2), RowSets(triple, 3)]):
        seen = []
        for nodes, products in solver.row_products(stacks, scales, lambda nodes: known[:, nodes]):
            seen += list(nodes)
            for j, node in enumerate(nodes):
                *_, P, r = twin._marginal({name: named[name][node] for name in posterior.inputs.scale_names})
                P = scales.sigma[node] ** 2 * P / np.outer(root_weight, root_weight)
                solved = P @ (root_weight * r - known[:, node])
                for sets, ours in zip(stacks, products, strict=True):
                    R = sets.weights.toarray().reshape(sets.count, sets.size, n)
                    np.testing.assert_allclose(ours.precision[:, j], R @ P @ R.mT, atol=tolerance * P.max())
                    np.testing.assert_allclose(ours.score[:, j], R @ solved, atol=tolerance * np.abs(solved).max())
        assert sorted(seen) == list(range(len(scales)))
