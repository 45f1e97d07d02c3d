"""Random combinations of terms, against the dense twin."""

from dataclasses import replace

import numpy as np
import pytest
from common import log_jacobian, values_at
from twin import KINDS, SCALE_PRIORS, random_twin

from marginalstan.inference.quadrature.moments import coefficient_moments
from marginalstan.posterior.density import Density
from marginalstan.posterior.space import Space
from marginalstan.solvers.staged import StagedSolver


@pytest.mark.parametrize("seed", range(80))
def test_the_log_density_matches_the_dense_twin(seed):
    twin = random_twin(seed, KINDS[seed : seed + 1] or None)  # each kind alone, then any combination
    model = twin.model()
    space = Space(model._posterior.stats, ratios=False)
    x = np.random.default_rng(seed).normal(0, 0.7, (4, len(space.axes)))
    values = values_at(model, space, x)
    dense = np.array([twin.log_likelihood(v) + twin.log_prior(v) for v in values])
    dense += [log_jacobian(model, space, node) for node in x] if space.axes else 0
    for squared in (False, True):
        fast = Density(space, StagedSolver(model._posterior.stats, squared))(x).log_density
        assert np.ptp(fast - dense) < 1e-7  # the differences above are good to about 1e-9


def few_parameter_twins():
    """Each kind alone, then in company."""
    cases = [[kind] for kind in KINDS if kind != "three_columns"]
    cases += [
        ["intercepts", "parent"],
        ["same_factor", "parent", "grandparent"],
        ["intercepts", "slope"],
        ["pooled", "kinship"],
    ]
    cases += [
        ["wide", "wide"],
        ["same_factor", "wide"],
        ["same_factor", "parent", "penalty"],
        ["wide", "parent_slopes"],
    ]
    cases += [["pooled", "learned_mean", "slope"], ["same_factor", "parent_slopes"], ["wide", "known_scale"], []]
    return [pytest.param(seed, kinds, id="+".join(kinds)) for seed, kinds in enumerate(cases)]


def mixed_over_grid(twin, fit):
    """Thin the fit's own grid, and return its moments beside the twin's on the same nodes."""
    grid = fit._result.exact_covariance.integral.grid
    kept = np.zeros(len(grid.keys), dtype=bool)
    start = max(grid.weight.argmax() - 40, 0)
    kept[start : start + 80] = grid.matters[start : start + 80]
    thin = replace(grid, matters=kept)
    space, weights, found = grid.density.space, [], []
    point = space.decode(grid.x[kept])
    for batch in grid.density.batches(point):
        for i, sigmas, shares in zip(
            range(batch.nodes.start, batch.nodes.stop), batch.rule.sigma, batch.rule.share, strict=True
        ):
            one = space.decode(np.repeat(grid.x[kept][[i]], len(sigmas), axis=0))
            values = one.rescaled(sigmas).variables(space.regression)
            found += [twin.conditional({name: v[j] for name, v in values.items()}) for j in range(len(sigmas))]
            weights += list(grid.weight[kept][i] * shares)
    weights = np.array(weights) / np.sum(weights)
    variances = coefficient_moments(thin)[0]
    for name in found[0]:
        means = np.array([each[name][0] for each in found])
        mean = weights @ means
        covariance = np.tensordot(weights, [each[name][1] for each in found], 1) + (means - mean).T * weights @ (
            means - mean
        )
        yield variances[name], coefficient_moments(thin, name)[0][name][1], mean, covariance


@pytest.mark.filterwarnings("ignore:.*so heavy a tail")
@pytest.mark.parametrize(("seed", "kinds"), few_parameter_twins())
def test_moments_match_the_dense_twin(seed, kinds):
    many = sum(3 if kind == "parent_slopes" else 1 for kind in kinds) > 3
    twin = random_twin(seed, kinds, noise="se" if many else None, priors=SCALE_PRIORS[:6] if seed % 3 else SCALE_PRIORS)
    fit = twin.model().integrate(draws=0, tol=0.05)
    for (mean, variance), covariance, right_mean, right_covariance in mixed_over_grid(twin, fit):
        np.testing.assert_allclose(mean, right_mean, atol=1e-8)
        np.testing.assert_allclose(variance, np.diag(right_covariance), atol=1e-8)
        np.testing.assert_allclose(covariance, right_covariance, atol=1e-8)
