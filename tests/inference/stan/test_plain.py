"""The plain marginal program, and the blocks that change the model, against the precomputed form and the dense twin."""

from dataclasses import replace

import numpy as np
import pytest
import stanli
from chance import assert_near
from common import ridge, simulate, table
from stan_checks import integral
from twin import KINDS, RESIDUALS, assert_conditionally_normal, random_twin

import marginalstan as ms
from marginalstan.inference.diagnostics import mcse_mean
from marginalstan.inference.stan.engines import embedded
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.render import read_template

pytestmark = pytest.mark.filterwarnings(
    "error:.*no compiled path",
    "ignore::marginalstan.AccuracyWarning",
    "ignore::marginalstan.DataWarning",
    "ignore::marginalstan.SamplingWarning",
)
QUICK = {"engine": "embedded", "seed": 1, "chains": 1, "draws": 30, "warmup": 5}
CASES = [
    *((KINDS[i::7], None) for i in range(7)),
    (["correlated"], None),
    ([], None),
    *((["same_factor", KINDS[i]], RESIDUALS[i]) for i in (1, 7, 9, 11)),
]


def template(folder, **blocks):
    text = "".join(f"{{% block {name} %}}{body}{{% endblock %}}" for name, body in blocks.items())
    (folder / "own.jinja").write_text("{% extends parent %}" + text)
    return folder / "own.jinja"


def log_densities(program, x, extra_data=None):
    compiled = stanli.Model(mir=embedded._translate(program.body)[0], data=program.data(None, extra_data))
    return np.array([integral(compiled, scales) for scales in program.initial(x, np.eye(x.shape[1])).free])


def points(model):
    return np.random.default_rng(0).normal(0, 0.6, (3, len(model._posterior.space.axes)))


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_the_plain_form_has_the_precomputed_forms_density(seed):
    model = random_twin(seed, CASES[seed][0], residuals=CASES[seed][1]).model()
    plain, precomputed = (Program(model._posterior, True, plain=plain) for plain in (True, False))
    assert np.ptp(log_densities(plain, points(model)) - log_densities(precomputed, points(model))) < 1e-9


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_the_three_blocks_give_the_twins_density_and_draws_in_both_programs(seed, tmp_path):
    """The changes depend on a scale, so a term that a program drops as a constant would show."""
    twin = random_twin(seed + 50, CASES[seed][0], residuals=CASES[seed][1], noise="weights" if seed % 2 else "plain")
    model = twin.model()
    rng = np.random.default_rng(seed)
    n = len(twin.y)
    extra = {"shift": rng.normal(size=n), "stretch": rng.normal(size=n) * (seed % 3 > 0)}
    blocks = {"data": f"vector[{n}] shift, stretch;", "outcome": "outcome -= log(sigma) * shift;"}
    if seed % 3:
        blocks["row_scale"] = "row_scale = exp(stretch * inv_logit(sigma));"
    scaled = [piece for piece in twin.pieces if len(piece.scales or ()) == 1 and piece.flat is None]
    for piece in scaled:
        extra[f"own_{piece.name}"] = rng.normal(size=len(piece.K))
        blocks["data"] += f"vector[{len(piece.K)}] own_{piece.name};"
        statement = f"scale_{piece.name} = exp(own_{piece.name} * inv_logit(sigma));"
        blocks["coefficient_scale"] = blocks.get("coefficient_scale", "") + statement
    path = template(tmp_path, **blocks)

    def changed(values):
        sigma = np.ravel(values.get("sigma", twin.sigma))[0]
        share = 1 / (1 + np.exp(-sigma))
        scales = {piece.name: np.exp(extra[f"own_{piece.name}"] * share) for piece in scaled}
        pieces = [
            replace(piece, K=piece.K * np.outer(*[scales[piece.name]] * 2)) if piece.name in scales else piece
            for piece in twin.pieces
        ]
        y = twin.y - np.log(sigma) * extra["shift"]
        return replace(twin, y=y, noise=twin.noise * np.exp(extra["stretch"] * share), pieces=pieces)

    x = points(model)
    posterior = model._posterior
    named = posterior.space.decode(x).variables(posterior.regression)
    at = [{name: named[name][i] for name in posterior.inputs.scale_names} for i in range(len(x))]
    change = [changed(values).log_likelihood(values) - twin.log_likelihood(values) for values in at]
    right = log_densities(Program(posterior, True), x) + change
    for marginalize in (True, False):
        found = log_densities(Program(posterior, marginalize, read_template(path)), x, extra)
        assert np.ptp(found - right) < (1e-9 if marginalize else 1e-7)

    class Changed:
        conditional = staticmethod(lambda values: changed(values).conditional(values))

    assert_conditionally_normal(Changed, model.sample(template=path, extra_data=extra, **QUICK), count=30)


@pytest.mark.parametrize(("term", "name"), [("gp(x)", "gp_x"), ("gp(x, k=5) + (1 | g)", "gp_x"), ("rw(x)", "rw_x")])
def test_a_term_with_its_own_stan_text_takes_a_scale_alike_in_both_programs(term, name, tmp_path):
    model = ms.Model.from_formula(f"y ~ {term}", table().round({"x": 0}))
    path = read_template(template(tmp_path, coefficient_scale=f"scale_{name}[2] = 1 + sigma;"))
    marginal, full = (log_densities(Program(model._posterior, m, path), points(model)) for m in (True, False))
    assert np.ptp(marginal - full) < 1e-7
    assert np.ptp(marginal - log_densities(Program(model._posterior, True), points(model))) > 1e-4


def test_both_programs_take_the_users_own_rows():
    frame = table()
    model = ms.Model.from_formula("y ~ x + (1 | g)", frame)
    plain = model.stan_data(plain=True)
    assert plain.items() <= model.stan_data(False).items()
    assert plain["y_"] == frame.y.tolist()
    assert plain["b_X_"] == [[1, x] for x in frame.x]
    assert "b_centred_ ~ normal(b_prior_mean_, b_prior_sd_);" in model.stan_code(False)
    stanli.Model(mir=embedded._translate(model.stan_code(plain=True))[0], data=plain)


@pytest.mark.parametrize("marginalize", [True, False])
def test_a_template_without_the_blocks_may_use_their_names(marginalize, tmp_path):
    path = template(
        tmp_path,
        data="real X, y, outcome;",
        parameters="real row_scale, scale_g;",
        priors="{{ super() }} for (g in 1:2) { real b = g; row_scale ~ normal(b, 1); } scale_g ~ normal(outcome, 0.1);",
    )
    fit = ms.Model.from_formula("y ~ x + (1 | g)", table()).sample(
        marginalize=marginalize, template=path, extra_data={"X": 1, "y": 2, "outcome": 7}, **QUICK | {"warmup": 100}
    )
    assert 6 < fit.mean("scale_g") < 8


def test_a_term_may_be_called_outcome(tmp_path):
    model = ms.Model.from_formula("y ~ (1 | outcome)", table().rename(columns={"g": "outcome"}))
    fit = model.sample(template=template(tmp_path, outcome="outcome += 0;"), **QUICK)
    assert fit.mean("outcome").dims == ("outcome_level",)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("scale_b[1] = 2;", "'b' is a Fixed term"),
        ("for (j in 1:2) scale_g[j] *= 2;", "'g' has several columns"),
        ("scale_s_z = scale_s_z / 2;", "'s_z' has a penalty"),
        ("scale_ff *= 2;", "scales no term.*It may set 'scale_f'"),
    ],
)
def test_a_scale_with_no_meaning_is_refused_by_name(statement, message, tmp_path):
    model = ms.Model.from_formula("y ~ x + s(z) + (x | g) + (1 | f)", table())
    with pytest.raises(ms.InputError, match=message):
        model.stan_code(template=template(tmp_path, coefficient_scale=statement))


def test_the_plain_form_says_when_it_loses_digits(tmp_path):
    X, y = simulate(40, 3)
    model = ridge(X, X @ [1, 2, 3] + 1e-7 * y)
    fit = model.sample(template=template(tmp_path, outcome="outcome += 0;"), **QUICK)
    assert any("may lose digits" in problem for problem in fit.problems)


@pytest.mark.parametrize(("power", "warmups"), [(1, [75]), (2, [75, 1000])])
def test_a_few_parameters_start_at_their_mode_unless_the_chains_find_several(power, warmups, tmp_path, monkeypatch):
    """The data know only shift^2 in the second case. Its prior makes the two modes differ in height."""
    seen = []
    real = embedded.sample
    monkeypatch.setattr(embedded, "sample", lambda *given: seen.append(given[2].warmup) or real(*given))
    y = np.random.default_rng(0).normal(4, 1, 100)
    model = ms.Model(y, [ms.Fixed("b", np.ones(100), ms.Normal(0, 1e-3))], sigma=ms.LogNormal(0, 0.05))
    blocks = {"parameters": "real shift;", "priors": "{{ super() }} shift ~ normal(1, 2);"}
    path = template(tmp_path, outcome=f"outcome -= shift ^ {power};", **blocks)
    fit = model.sample(template=path, engine="embedded", seed=1, chains=24 if power == 2 else 4, draws=1000 // power**4)
    assert seen == warmups
    if power == 1:
        assert_near(fit.mean("shift"), y.mean(), mcse_mean(fit._result.draws["shift"]), slack=0.01)
