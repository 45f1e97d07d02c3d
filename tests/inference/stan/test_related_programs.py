"""The Stan programs' forms for related effects: the rows' covariance, and the conditional standardisation."""

import numpy as np
import pandas as pd
import pytest
import related
import stanli
from newcomers import Process
from stan_checks import assert_has_numpys_density

import marginalstan as ms
from marginalstan.inference.stan.engines import embedded
from marginalstan.inference.stan.program import Program
from marginalstan.spec.stan_function import StanFunction

pytestmark = pytest.mark.filterwarnings("error:.*no compiled path", "ignore::marginalstan.DataWarning")
RNG = np.random.default_rng(0)
ROW, COLUMN = np.indices((4, 5)).reshape(2, -1)[:, :18]
FRAME = pd.DataFrame({"row": ROW, "col": COLUMN, "g": np.arange(18) % 3, "area": np.arange(18) % 9})
FRAME = FRAME.assign(u=RNG.uniform(0, 4, 18), x=RNG.normal(size=18), w=RNG.uniform(0.5, 2, 18))
FRAME["y"] = np.sin(FRAME["u"]) + FRAME["row"] / 2 + RNG.normal(0, 0.3, 18)


def model_of(terms, **options):
    covariances = {"area": ms.neighbours(related.BORDERS)} if "area" in terms else None
    return ms.Model.from_formula(f"y ~ {terms}", FRAME, covariances=covariances, **options)


@pytest.mark.parametrize(
    ("terms", "by_rows"),
    [
        ("x + gp(u) + grid(row, col) + (1 + x | g)", True),
        ("gp(u, nu=0.5) + rw(x, order=2) + gp(w, k=3)", True),
        ("grid(row, col) + (1 | g) + sigma(x)", True),
        ("gp(row)", False),
        ("gp(u) + ar1(col | row)", False),
    ],
)
def test_a_kernel_beside_other_terms_has_numpys_density_in_both_programs(terms, by_rows):
    model = model_of(terms, weights="w")
    assert ("V_root_" in model.stan_code()) == by_rows
    for marginalize in (True, False):
        assert_has_numpys_density(model, marginalize)


@pytest.mark.parametrize("length", [1.5, ms.Uniform(0.5, 3)], ids=repr)
def test_a_known_or_bounded_length_has_numpys_density_in_the_full_program(length):
    assert_has_numpys_density(model_of("gp(u)", priors={"length_gp_u": length}), False)


@pytest.mark.parametrize("columns", [["x"], ["x", "w"]])
def test_a_kernel_may_have_varying_slopes(columns):
    class WithKernel(Process):
        def stan_kernel(self):
            text = "matrix process_kernel_(real length, matrix distance) { return exp(-distance / length); }"
            return StanFunction("process_kernel_", text, self.stan_root().data)

    model = ms.Model(FRAME["y"], [WithKernel("t", FRAME["u"], FRAME[columns])])
    assert "process_kernel_" in model.stan_code()
    assert_has_numpys_density(model, True)


@pytest.mark.parametrize(
    ("terms", "shift"),
    [
        ("x + (1 | area) + (1 + x | g) + gp(row)", 0.5),
        ("gp(u) + (1 | g) + s(x, k=4)", 0),
        ("x + grid(row, col)", 0),
        ("gp(u, k=5)", 0),
    ],
)
def test_the_full_programs_related_effects_are_standard_normal_given_all_else(terms, shift):
    """That is exact at any scales for a known covariance, and at the mode for a learned one."""
    program = Program(model_of(terms, weights="w")._posterior, marginalize=False)
    data = program.data()
    compiled = stanli.Model(mir=embedded._translate(program.body)[0], data=data)
    start = program.start
    [scales] = program.initial(start.mode[None] + shift, start.covariance).free
    layout = program.layout
    sizes = [data[f"{block.id}_size_"] * block.width for block in layout.blocks]
    place = layout.blocks.index(layout.related)
    first = len(scales) + data["m_"] + sum(sizes[:place])
    own = slice(first, first + sizes[place])

    point = np.append(scales, np.random.default_rng(1).normal(size=compiled.n_unconstrained - len(scales)))
    np.testing.assert_allclose(compiled.log_prob_grad(point)[1][own], -point[own], atol=1e-6)


def test_a_form_that_the_user_chooses_replaces_the_conditional_one():
    model = model_of("gp(u)")
    for centered, flags in ((None, (1, 0)), (True, (0, 1)), (False, (0, 0))):
        data = model.stan_data(False, centered=centered)
        assert (data["gp_u_conditional_"], data["gp_u_centered_"]) == flags


def test_the_prior_variances_follow_the_length():
    """A wave's log variance is known, and the parabola must meet it two posterior sds from the mode."""
    model = model_of("gp(u, k=4)")
    program = Program(model._posterior, marginalize=False)
    data = program.data()
    axis = model._posterior.space.noise["length_gp_u"][0].start
    change = 2 * np.sqrt(program.start.covariance[axis, axis]) * np.array([[-1], [1]])
    wave_sds = model._posterior.inputs.terms[-1].root({"length": np.exp(data["gp_u_mode_"] + change)})
    right = np.log(wave_sds**2 @ data["gp_u_coordinates_"].T ** 2)
    bends_down = right.sum(axis=0) < 0
    found = change * data["gp_u_slopes_"].T + change**2 * data["gp_u_bends_"].T
    assert bends_down.any()
    np.testing.assert_allclose(found[:, bends_down], right[:, bends_down], atol=1e-10)
