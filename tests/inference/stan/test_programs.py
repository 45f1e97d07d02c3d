"""Both programs, for random combinations of terms, against the NumPy solver and the dense twin."""

import numpy as np
import pandas as pd
import pytest
import stanli
from common import RADON, SLEEP, example, ridge, simulate
from twin import KINDS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.inference.stan import cross_products
from marginalstan.inference.stan.program import Program
from marginalstan.posterior.density import Density
from marginalstan.posterior.space import Space
from marginalstan.results.loo import leave_one_out
from marginalstan.solvers.staged import StagedSolver

NESTS = [
    ["same_factor", "parent_slopes", "grandparent"],
    ["correlated", "parent_slopes", "parent", "grandparent", "three_columns"],
    ["independent", "parent_slopes", "kinship_slopes"],
]
pytestmark = pytest.mark.filterwarnings("error:.*no compiled path")


def vary_the_algebra(seed, monkeypatch):
    """Send some models down the paths that only large or ill-conditioned ones take."""
    if seed % 3 == 1:
        monkeypatch.setattr(cross_products.Rows, "summed", False)
    if seed % 2:
        monkeypatch.setattr(cross_products, "PLAIN_LOSS", 0)


@pytest.mark.parametrize("seed", range(80))
def test_numpy_and_stan_have_one_log_density(seed, monkeypatch):
    vary_the_algebra(seed, monkeypatch)
    chosen = [*([kind] for kind in KINDS), *NESTS, *NESTS]
    model = random_twin(seed, chosen[seed] if seed < len(chosen) else None).model()  # then any combination
    space = model._posterior.space
    x = np.random.default_rng(seed).normal(0, 0.7, (4, len(space.axes)))
    fast = Density(space, StagedSolver(model._posterior.stats))(x).log_density

    program = stanli.Model(stan_code=model.stan_code(), data=model.stan_data())
    points = x if space.axes else np.zeros((4, 1))
    assert np.ptp([program.log_prob_grad(q)[0] for q in points] - fast) < 1e-9


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("seed", range(100, 140))
def test_stan_and_numpy_draw_the_conditional_posterior(seed, monkeypatch):
    vary_the_algebra(seed, monkeypatch)
    twin = random_twin(seed, NESTS[seed % 3] if seed < 106 else None)
    model = twin.model()
    options = {"chains": 1, "draws": 150, "warmup": 60, "seed": seed, "engine": "embedded"}
    assert_conditionally_normal(twin, model.sample(**options))
    monkeypatch.setattr("marginalstan.inference.stan.sampling._quicker_in_stan", lambda *_: False)
    fit = model.sample(**options)
    assert "normal_rng" not in fit.stan_code()
    assert_conditionally_normal(twin, fit)

    held_out = leave_one_out(fit._result)[0]
    for i in (0, 149):
        right = twin.held_out({name: fit._result.draws[name][0, i] for name in model._posterior.inputs.scale_names})
        np.testing.assert_allclose(held_out[0, i], right, atol=1e-7)


@pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning")
@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize("seed", range(200, 220))
def test_the_full_program_is_the_marginal_times_the_conditional(seed, centered):
    """Given the scales the full density is a quadratic, whose integral must be the marginal density."""
    model = random_twin(seed).model()
    space = Space(model._posterior.stats, ratios=False)
    data = model.stan_data(marginalize=False, centered=centered)
    program = stanli.Model(stan_code=model.stan_code(marginalize=False), data=data)
    x = np.random.default_rng(seed).normal(0, 0.5, (3, len(space.axes)))
    integrals = []
    for head in x:
        k = program.n_unconstrained - len(head)
        value, gradient = program.log_prob_grad(np.append(head, np.zeros(k)))
        precision = np.array([gradient - program.log_prob_grad(np.append(head, e))[1] for e in np.eye(k)])[
            :, len(head) :
        ]
        gradient = gradient[len(head) :]
        integrals.append(
            value + (gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2
        )
    assert np.ptp(integrals - Density(space, StagedSolver(model._posterior.stats))(x).log_density) < 1e-7


def nearly_noiseless(formula, signal, noise):
    rng, g = np.random.default_rng(0), np.arange(240) % 24
    frame = pd.DataFrame({"g": g, "h": g // 2, "k": g // 6, "f": rng.integers(5, size=240), "x": rng.normal(size=240)})
    effects = {name: rng.normal(size=24)[frame[name]] for name in "ghkf"}
    y = frame.assign(**effects).eval(signal) + noise * rng.normal(size=240)
    return ms.Model.from_formula(f"y ~ {formula}", frame.assign(y=y))


def density_error(model):
    """The range of Stan's log density less NumPy's, over the bulk of the posterior."""
    posterior = model._posterior
    x = Program(posterior, True).start.dispersed(8, np.random.default_rng(0))
    program = stanli.Model(stan_code=model.stan_code(), data=model.stan_data())
    right = Density(posterior.space, StagedSolver(posterior.stats, squared=False))(x).log_density
    return np.ptp([program.log_prob_grad(q)[0] for q in x] - right)


@pytest.mark.parametrize(
    ("formula", "signal"),
    [
        ("x + (1 | g) + (1 | f)", "g + f"),
        ("x + (1 | g) + (1 | h)", "h"),
        ("(1 | g) + (1 + x | h)", "g + h * x"),
        ("(1 + x | g)", "g * x"),
    ],
)
def test_little_noise_costs_only_the_digits_of_the_outcome(formula, signal):
    # y is stored to 1e-16, which is 1e-8 of the noise, and the log density sums 240 rows.
    assert density_error(nearly_noiseless(formula, signal, 1e-8)) < 240 * 1e-7


@pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
@pytest.mark.parametrize(("noise", "lost"), [(1e-3, False), (1e-6, True)])
def test_the_marginal_program_says_when_it_loses_digits(noise, lost):
    model = nearly_noiseless("(1 | g) + (1 | h) + (1 | k)", "h + k", noise)
    fit = model.sample(engine="embedded", chains=1, draws=5, warmup=5, seed=1)
    assert any("may lose digits" in problem for problem in fit.problems) == lost == (density_error(model) > 1e-4)


def test_levels_with_equal_columns_cost_one_level():
    data = ms.Model.from_formula(SLEEP, example("sleepstudy").sample(frac=1, random_state=0)).stan_data()
    assert data["count_"] == [18, (180 - 2 * 18) / 2]


@pytest.mark.parametrize("marginalize", [True, False])
def test_the_classic_programs_are_short(marginalize):
    radon, sleep = ms.Model.from_formula(RADON, example("radon")), ms.Model.from_formula(SLEEP, example("sleepstudy"))
    lines = [len(model.stan_code(marginalize).splitlines()) for model in (ridge(*simulate(50, 5)), radon, sleep)]
    assert (np.array(lines) <= [45, 70, 110]).all()
