"""Both programs, for random combinations of terms and residuals, against the NumPy solvers and the dense twin."""

import numpy as np
import pandas as pd
import pytest
import stanli
from common import RADON, SLEEP, example, ridge, simulate, table
from stan_checks import assert_has_numpys_density
from twin import KINDS, RESIDUALS, SCALE_PRIORS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.inference.stan import cross_products
from marginalstan.inference.stan.engines import embedded
from marginalstan.inference.stan.program import Program
from marginalstan.posterior.density import Density
from marginalstan.results.loo import leave_one_out
from marginalstan.solvers.staged import StagedSolver

NESTS = [
    ["same_factor", "parent_slopes", "grandparent"],
    ["correlated", "parent_slopes", "parent", "grandparent", "three_columns"],
    ["independent", "parent_slopes", "kinship_slopes"],
]
SMALL_NESTS = [
    ["same_factor"],
    [],
    ["independent", "parent"],
    [],
    ["same_factor", "parent_slopes"],
    ["same_factor"],
    [],
]
CASES = [
    *(([kind], None) for kind in KINDS),
    *((nest, None) for nest in NESTS * 2),
    *[(None, None)] * 6,  # any combination
    *(([*SMALL_NESTS[i % 7], *KINDS[i::16]], residuals) for i, residuals in enumerate(RESIDUALS)),
    ([], "known"),
]
pytestmark = pytest.mark.filterwarnings(
    "error:.*no compiled path",
    "ignore::marginalstan.AccuracyWarning",
    "ignore::marginalstan.DataWarning",
    "ignore::marginalstan.SamplingWarning",
)


def vary_the_algebra(seed, monkeypatch):
    """Send some models down the paths that only large or ill-conditioned ones take."""
    if seed % 3 == 1:
        monkeypatch.setattr(cross_products.WeightedRows, "summed", False)
    if seed % 3 == 2:
        monkeypatch.setattr(cross_products.WeightedRows, "sparse", True)
    if seed % 2:
        monkeypatch.setattr(cross_products, "PLAIN_LOSS", 0)
    monkeypatch.setattr("marginalstan.spec.error_covariance.DENSE_SHARE", seed % 2)


def assert_draws_the_conditional_posterior(twin, model):
    fit = model.sample(chains=1, draws=30, warmup=5, seed=1, engine="embedded")
    assert_conditionally_normal(twin, fit, count=30)
    return fit


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_the_marginal_program_has_numpys_density_and_the_twins_draws(seed, monkeypatch):
    vary_the_algebra(seed, monkeypatch)
    twin = random_twin(seed, CASES[seed][0], residuals=CASES[seed][1])
    assert_has_numpys_density(model := twin.model(), marginalize=True)
    assert_draws_the_conditional_posterior(twin, model)


@pytest.mark.parametrize("seed", range(2, len(CASES), 7))
def test_numpy_draws_the_coefficients_where_stan_does_not(seed, monkeypatch):
    vary_the_algebra(seed, monkeypatch)
    monkeypatch.setattr("marginalstan.inference.stan.sampling._quicker_in_stan", lambda *_: False)
    twin = random_twin(seed, CASES[seed][0], residuals=CASES[seed][1])
    fit = assert_draws_the_conditional_posterior(twin, twin.model())
    assert "normal_rng" not in fit.stan_code()
    right = twin.held_out({name: fit._result.draws[name][0, -1] for name in fit.model._posterior.inputs.scale_names})
    np.testing.assert_allclose(leave_one_out(fit._result)[0][0, -1], right, atol=1e-7)


@pytest.mark.parametrize(("seed", "residuals"), list(enumerate([*RESIDUALS, *[None] * 5])))
def test_the_full_program_is_the_marginal_times_the_conditional(seed, residuals, monkeypatch):
    monkeypatch.setattr("marginalstan.spec.error_covariance.DENSE_SHARE", seed // 8 % 2)
    kinds = [KINDS[seed]] if residuals else KINDS[seed - len(RESIDUALS) :: 5]
    assert_has_numpys_density(random_twin(seed, kinds, residuals=residuals).model(), marginalize=False)


@pytest.mark.parametrize("marginalize", [True, False])
def test_every_scale_prior(marginalize):
    (X, y), priors = simulate(60, 40), [*(prior for prior, _ in SCALE_PRIORS), ms.Flat(), 0.8]
    terms = [ms.Pooled(f"t{i}", X[:, i::10], prior) for i, prior in enumerate(priors)]
    assert_has_numpys_density(ms.Model(y, terms), marginalize)


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ f + s(x, k=5, by=f) + (1 | g) + sigma(f)"])
def test_smooths(formula, marginalize):
    model = ms.Model.from_formula(formula, table())
    assert_has_numpys_density(model, marginalize)
    fit = model.sample(marginalize=marginalize, chains=1, draws=5, warmup=0, seed=1, engine="embedded")
    assert list(fit._result.draws) == list(model._posterior.inputs.variables)


def test_crossed_factors_keep_only_the_products_that_are_not_zero():
    rng, g = np.random.default_rng(0), np.arange(600) // 4
    terms = [ms.Grouped("g", g, rng.normal(size=600)), ms.Grouped("f", rng.integers(40, size=600))]
    model = ms.Model(rng.normal(size=600), terms)
    assert np.size(model.stan_data()["products_"]) < 0.1 * 150 * 41 * 42 / 2
    assert_has_numpys_density(model, marginalize=True)


@pytest.mark.parametrize("structure", ["sigma(f) + ar1(t | g)", "us(t | g)"])
def test_a_structures_marginal_data_do_not_grow_with_the_rows(structure):
    def sizes(subjects):
        g, t = np.divmod(np.arange(4 * subjects), 4)
        frame = pd.DataFrame({"g": g, "t": t, "f": g % 2, "y": np.random.default_rng(0).normal(size=len(g))})
        data = ms.Model.from_formula(f"y ~ t + {structure}", frame.drop(index=[1, 6])).stan_data()
        return {name: np.shape(value) for name, value in data.items()}

    assert sizes(20) == sizes(200)


def nearly_noiseless(formula, signal, sd):
    rng, g = np.random.default_rng(0), np.arange(240) % 24
    frame = pd.DataFrame({"g": g, "h": g // 2, "k": g // 6, "f": rng.integers(5, size=240), "x": rng.normal(size=240)})
    effects = {name: rng.normal(size=24)[frame[name]] for name in "ghkf"}
    y = frame.assign(**effects).eval(signal) + sd * rng.normal(size=240)
    return ms.Model.from_formula(f"y ~ {formula}", frame.assign(y=y))


def density_error(model):
    """The range of Stan's log density less NumPy's, over the bulk of the posterior."""
    posterior = model._posterior
    x = Program(posterior, True).start.dispersed(8, np.random.default_rng(0))
    program = stanli.Model(mir=embedded._translate(Program(posterior, True).body)[0], data=model.stan_data())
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


@pytest.mark.parametrize(("sd", "lost"), [(1e-3, False), (1e-6, True)])
def test_the_marginal_program_says_when_it_loses_digits(sd, lost):
    model = nearly_noiseless("(1 | g) + (1 | h) + (1 | k)", "h + k", sd)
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
