"""Random combinations of terms, against the dense twin."""

from dataclasses import replace

import numpy as np
import pytest
import stanli
from twin import KINDS, SCALE_PRIORS, random_twin

from marginalstan.inference.quadrature.density import Density
from marginalstan.inference.quadrature.moments import coefficient_moments
from marginalstan.inference.quadrature.space import Space, scale_variables
from marginalstan.results.loo import leave_one_out
from marginalstan.solvers.solver import Solver


def values_at(model, space, x):
    point = space.decode(x)
    found = scale_variables(space.record, point, point.sigma)
    return [{name: found[name][i] for name in model._inputs.scale_names} for i in range(len(x))]


def log_jacobian(model, space, x):
    """Of the map from a node to the learned scales and correlations, by central differences."""

    def free(values):
        parts = [
            v if not name.startswith("cor") else v.reshape(d := round(len(v) ** 0.5), d)[np.tril_indices(d, -1)]
            for name, v in values.items()
        ]
        return np.concatenate([[], *parts])

    step = 1e-5 * np.eye(len(x))
    J = (
        np.array(
            [
                free(a) - free(b)
                for a, b in zip(values_at(model, space, x + step), values_at(model, space, x - step), strict=True)
            ]
        )
        / 2e-5
    )
    return np.linalg.slogdet(J @ J.T)[1] / 2


@pytest.mark.parametrize("seed", range(80))
def test_dense_numpy_and_stan_have_one_log_density(seed):
    twin = random_twin(seed, KINDS[seed : seed + 1] or None)  # each kind alone, then any combination
    model = twin.model()
    space = Space(model._reduction.record, ratios=False)
    x = np.random.default_rng(seed).normal(0, 0.7, (4, len(space.axes)))
    values = values_at(model, space, x)
    dense = np.array([twin.log_likelihood(v) + twin.log_prior(v) for v in values])
    dense += [log_jacobian(model, space, node) for node in x] if space.axes else 0
    for squared in (False, True):
        fast = Density(space, Solver(space.record, squared))(x).log_density
        assert np.ptp(fast - dense) < 1e-7  # the differences above are good to about 1e-9

    program = stanli.Model(stan_code=model.stan_code(), data=model.stan_data())
    data, is_scale = model.stan_data(), np.array([axis.prior is not None for axis in space.axes], dtype=bool)
    free = (x[:, is_scale] - data.get("mode_", 0)) / data.get("width_", 1)
    points = np.hstack([free, x[:, ~is_scale]]) if space.axes else np.zeros((4, 1))
    assert np.ptp([program.log_prob_grad(q)[0] for q in points] - fast) < 1e-9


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
    grid = fit._integral.grid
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
            values = scale_variables(space.record, one, sigmas)
            found += [twin.conditional({name: v[j] for name, v in values.items()}) for j in range(len(sigmas))]
            weights += list(grid.weight[kept][i] * shares)
    weights = np.array(weights) / np.sum(weights)
    variances = coefficient_moments(thin)
    for name in found[0]:
        means = np.array([each[name][0] for each in found])
        mean = weights @ means
        covariance = np.tensordot(weights, [each[name][1] for each in found], 1) + (means - mean).T * weights @ (
            means - mean
        )
        yield variances[name], coefficient_moments(thin, name)[name][1], mean, covariance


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


def assert_conditionally_normal(twin, fit, count=150):
    """Whitened by the twin's conditional distribution at each draw of the scales, the draws are standard normal."""
    draws = {name: values[0, :count].reshape(count, -1) for name, values in fit._draws.items()}
    whitened = {}
    for i in range(count):
        for name, (mean, covariance) in twin.conditional(
            {n: draws[n][i] for n in fit.model._inputs.scale_names}
        ).items():
            values, vectors = np.linalg.eigh(covariance)
            away, seen = vectors.T @ (draws[name][i] - mean), values > 1e-9 * values[-1]
            assert np.abs(away[~seen]).max(initial=0) < 1e-3
            whitened.setdefault(name, []).extend(away[seen] / np.sqrt(values[seen]))
    for name, z in whitened.items():
        assert abs(np.mean(np.square(z)) - 1) < 5 * np.sqrt(2 / len(z)), name


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("seed", range(100, 140))
def test_stan_and_numpy_draw_the_conditional_posterior(seed, monkeypatch):
    twin = random_twin(seed)
    model = twin.model()
    options = {"chains": 1, "draws": 150, "warmup": 60, "seed": seed, "engine": "embedded"}
    assert_conditionally_normal(twin, model.sample(**options))
    monkeypatch.setattr("marginalstan.inference.stan.sampling.MOST_IN_STAN", 0)
    fit = model.sample(**options)
    assert "normal_rng" not in fit._result.code
    assert_conditionally_normal(twin, fit)

    held_out = leave_one_out(model, fit._draws, fit._shape, False)[0]
    for i in (0, 149):
        right = twin.held_out({name: fit._draws[name][0, i] for name in model._inputs.scale_names})
        np.testing.assert_allclose(held_out[0, i], right, atol=1e-7)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize("seed", range(200, 220))
def test_the_full_program_is_the_marginal_times_the_conditional(seed, centered):
    """Given the scales the full density is a quadratic, whose integral must be the marginal density."""
    model = random_twin(seed).model()
    space = Space(model._reduction.record, ratios=False)
    data = model.stan_data(marginalize=False, centered=centered)
    program = stanli.Model(stan_code=model.stan_code(marginalize=False), data=data)
    x = np.random.default_rng(seed).normal(0, 0.5, (3, len(space.axes)))
    is_scale = np.array([axis.prior is not None for axis in space.axes], dtype=bool)
    integrals = []
    for node in x:
        head = np.concatenate([(node[is_scale] - data.get("mode_", 0)) / data.get("width_", 1), node[~is_scale]])
        k = program.n_unconstrained - len(head)
        value, gradient = program.log_prob_grad(np.append(head, np.zeros(k)))
        precision = np.array([gradient - program.log_prob_grad(np.append(head, e))[1] for e in np.eye(k)])[
            :, len(head) :
        ]
        gradient = gradient[len(head) :]
        integrals.append(
            value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2
        )
    assert np.ptp(integrals - Density(space, Solver(space.record))(x).log_density) < 1e-7
