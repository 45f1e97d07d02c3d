"""Users' templates, and users' names in Stan."""

import re
import runpy

import numpy as np
import pytest
import stanli
from chance import assert_near
from common import ROOT, assert_fits_agree, fit_by, ridge, simulate, table

import marginalstan as ms
from marginalstan.inference.diagnostics import mcse_mean
from marginalstan.inference.stan.names import identifiers

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.SamplingWarning")
QUICK = {"engine": "embedded", "seed": 1, "chains": 2, "draws": 20, "warmup": 10}


@pytest.fixture
def write(tmp_path):
    def write(body, start="{% extends parent %}\n"):
        (tmp_path / "my template.jinja").write_text(start + body)
        return tmp_path / "my template.jinja"

    return write


def test_the_worked_example_agrees_between_marginal_and_full(engine):
    example = runpy.run_path(ROOT / "examples" / "shared_hyperprior.py")
    model, options = example["build_model"](), {"template": example["TEMPLATE"], "extra_data": example["EXTRA_DATA"]}
    fits = [
        model.sample(marginalize=m, engine=engine, seed=1, chains=2, draws=600, warmup=200, **options)
        for m in (True, False)
    ]
    assert (
        {"typical_sd", "log_typical_sd"}
        < set(fits[0].idata.posterior.data_vars)
        == set(fits[1].idata.posterior.data_vars)
    )
    for name in fits[0]._result.draws:
        error = np.hypot(*(mcse_mean(fit._result.draws[name]) for fit in fits))
        assert_near(fits[0].mean(name), fits[1].mean(name), error, name=name)
    assert fits[0].idata.constant_data["spread"] == 0.5


@pytest.mark.parametrize("marginalize", [True, False])
def test_a_priors_block_replaces_the_priors(write, marginalize):
    model = ridge(*simulate(15, 5))
    path = write("{% block priors %}sd_beta ~ gamma(40, 10); sigma ~ exponential(3);{% endblock %}")
    right = model.replace(priors={"sd_beta": ms.Gamma(40, 10), "sigma": ms.Exponential(3)}).integrate(seed=1)
    fit = model.sample(marginalize=marginalize, template=path, engine="embedded", seed=1, draws=500, warmup=200)
    assert_fits_agree(fit, right)
    if marginalize:
        assert list(ms.compare(model, template=path, **QUICK).index) == ["marginal", "full"]


@pytest.mark.filterwarnings("ignore:.*fights the data")  # the chains are too short to have settled
@pytest.mark.parametrize("marginalize", [True, False])
def test_functions_data_and_generated_quantities_see_the_coefficients(write, marginalize):
    path = write(
        "{% block functions %}real twice(real x) { return 2 * x; }{% endblock %}\n"
        "{% block data %}vector[600] contrast;{% endblock %}\n"
        "{% block generated_quantities %}vector[2] both = [twice(dot_product(contrast, beta)), sigma]';{% endblock %}"
    )
    contrast = np.linspace(-1, 1, 600)
    fit = ridge(*simulate(10, 600)).sample(
        marginalize=marginalize, template=path, extra_data={"contrast": contrast}, **QUICK | {"draws": 4, "warmup": 0}
    )
    posterior = fit.idata.posterior
    np.testing.assert_allclose(
        posterior["both"], np.stack([2 * posterior["beta"].values @ contrast, posterior["sigma"]], -1)
    )
    assert "both[1]" in fit.summary("both").index


def test_a_template_may_rule_out_most_starting_points(write, engine):
    model = ridge(*simulate(200, 5))
    least = float(model.integrate(draws=0).mean("sigma"))
    path = write(
        "{% block data %}real least;{% endblock %}{% block parameters %}real share;{% endblock %}"
        "{% block priors %}{{ super() }} sigma ~ uniform(least, 9); share ~ uniform(0, 1);{% endblock %}"
    )
    fit = model.sample(template=path, extra_data={"least": least}, **QUICK | {"engine": engine})
    assert fit.idata.posterior["sigma"].min() >= least
    assert 0 <= fit.idata.posterior["share"].min() < fit.idata.posterior["share"].max() <= 1


def test_compare_keeps_quadrature_when_the_model_is_unchanged(write):
    path = write("{% block generated_quantities %}real ratio = sd_beta / sigma;{% endblock %}")
    assert list(ms.compare(ridge(*simulate(30, 3)), template=path, **QUICK).index) == [
        "quadrature",
        "marginal",
        "full",
        "importance",
    ]


def test_a_priors_block_that_forgets_a_scale_warns(write):
    model, path = ridge(*simulate(30, 3)), write("{% block priors %}sd_beta ~ normal(0, 1); // sigma\n{% endblock %}")
    with pytest.warns(ms.DataWarning, match="never mentions 'sigma',"):
        fit = model.sample(template=path, **QUICK)
    assert "//   sd_beta ~ the template's prior\n" in fit.stan_code()
    assert "LogNormal" not in fit.stan_code()


@pytest.mark.filterwarnings("error::marginalstan.DataWarning")
@pytest.mark.parametrize("marginalize", [True, False])
def test_every_documented_name_has_its_type_and_scope(write, marginalize):
    frame = table()
    line = frame[["x"]].assign(one=1.0)
    terms = [
        ms.Fixed("b", line),
        ms.Grouped("g", frame.g, line, [ms.Uniform(0.1, 3), 0.5], ms.LKJ(2)),
        ms.Grouped("f", frame.f, scale=2.0),
        ms.Pooled("beta", simulate(90, 6)[0], scale=ms.Flat(), mean=ms.Normal(0, 1)),
    ]
    path = write(
        """{% block data %}real<upper=sd_f> most;{% endblock %}
        {% block parameters %}real<lower=0, upper=most> extra;{% endblock %}
        {% block priors %}{{ super() }} real own = sd_g[2] * sd_beta; extra ~ normal(own, sigma);{% endblock %}
        {% block generated_quantities %}
          int marginal = {{ marginalize | int }};
          row_vector[3] learned = [{{ scales | map(attribute="id") | join(", ") }}];
          // {{ scales[-1].statement }}
          array[4] real reals = {sigma, sd_f, sd_beta, mu_beta};
          vector[13] vectors = append_row(append_row(sd_g, b), append_row(f, beta));
          matrix[11, 2] matrices = append_row(cor_g, g);
        {% endblock %}"""
    )
    fit = ms.Model(frame.y, terms).sample(marginalize=marginalize, template=path, extra_data={"most": 1}, **QUICK)
    draw = {name: values.values[0, 0] for name, values in fit.idata.posterior.items()}
    assert not [name for name in draw if name.endswith("_")]
    assert draw["marginal"] == marginalize
    assert list(draw["learned"]) == [draw["sd_g"][0], draw["sd_beta"], draw["sigma"]]
    assert list(draw["reals"]) == [draw["sigma"], 2, draw["sd_beta"], draw["mu_beta"]]
    np.testing.assert_array_equal(draw["vectors"], np.concatenate([draw[name] for name in ("sd_g", "b", "f", "beta")]))
    np.testing.assert_allclose(draw["matrices"], np.vstack([draw["cor_g"], draw["g"]]))
    assert "// sigma ~ exponential(" in fit.stan_code()


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize(
    ("structure", "name", "element"), [("ar1", "rho", "rho"), ("us", "cor_sigma", "cor_sigma[1, 2]")]
)
def test_a_structures_parameters_are_in_scope_and_keep_their_priors(write, marginalize, structure, name, element):
    frame = table(levels=30).assign(t=np.arange(90) // 30)
    model = ms.Model.from_formula(f"y ~ sigma(z) + {structure}(t | g)", frame)
    path = write(
        f"{{% block priors %}}{{{{ super() }}}} target += 3 * {element} + b_sigma[1];{{% endblock %}}"
        f"{{% block generated_quantities %}}real added = 3 * {element} + b_sigma[1];{{% endblock %}}"
    )
    fit = model.sample(marginalize=marginalize, template=path, **QUICK)
    draws = fit._result.draws
    value = draws[name] if structure == "ar1" else draws[name][..., 0, 1]
    np.testing.assert_allclose(draws["added"], 3 * value + draws["b_sigma"][..., 0])
    assert re.search(rf"//   {name} ~ .*\(times what the template adds\)", fit.stan_code())
    assert "  b_sigma ~ normal(b_sigma_mean_, b_sigma_sd_);" in fit.stan_code()


def test_no_name_inside_the_programs_own_functions_is_taken(write):
    frame = table(levels=12)
    line, codes = frame[["x"]].assign(one=1.0), frame.g.str[1:].astype(int)
    terms = [ms.Grouped(name, codes // size, line) for name, size in (("R", 1), ("J", 2), ("Lambda", 4))]
    model = ms.Model(frame.y, [*terms, ms.Fixed("prior_", line), ms.Pooled("d", simulate(90, 100)[0][:, :3])])
    own = re.findall(r"(?m)^  (?:real|vector|matrix) (\w+)\(", model.stan_code() + model.stan_code(plain=True))
    assert own
    assert all(name.endswith("_") for name in own)
    names = sorted({*(name.rstrip("_") for name in own), "pivot", "sums", "raw"})
    functions = "".join(f"real {name}(real x) {{ return x; }}\n" for name in names)
    calls = " + ".join(f"{name}(1.0)" for name in names)
    path = write(
        f"{{% block functions %}}{functions}{{% endblock %}}"
        f"{{% block generated_quantities %}}real total = {calls};{{% endblock %}}"
    )
    fit = model.sample(template=path, engine="embedded", seed=1, chains=1, draws=5, warmup=5)
    assert fit.mean("total") == len(names)


def test_a_random_argument_of_a_users_function_gets_a_warning_from_the_embedded_engine(write):
    def sample(statements):
        path = write(
            "{% block functions %}real none(vector x) { return sum(x - x); }{% endblock %}"
            f"{{% block generated_quantities %}}{statements}{{% endblock %}}"
        )
        return ridge(*simulate(30, 3)).sample(template=path, **QUICK)

    with pytest.warns(ms.AccuracyWarning, match="'none'.*variable"):
        sample("real zero = none(abs(beta) + to_vector(normal_rng(beta, 1)));")
    fit = sample("vector[3] x = to_vector(normal_rng(beta, 1)); real zero = none(x) * normal_rng(0, 1);")
    assert fit.sd("zero") == 0


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("{% block priors %}\n{% for %}\n{% endblock %}", r"line 3: Expected an expression(?s:.*)\{% for %\}"),
        ("{% block priors %}\n{{ missing }}\n{% endblock %}", r"line 3: 'missing' is undefined\s+\{\{ missing \}\}"),
        ("\n{% block prior %}{% endblock %}", "line 3: there is no block 'prior'. Did you mean 'priors'"),
        ("\nsigma ~ normal(0, 1);", r"line 3: this text is outside every block(?s:.*)sigma ~ normal"),
        ("{% block priors %}\n{{ super() }}\nsd_bta ~ normal(0, 1);\n{% endblock %}", r"sd_bta ~ normal\(0, 1\)"),
    ],
)
def test_a_mistake_shows_its_line(write, body, message):
    with pytest.raises(ms.InputError, match=message):
        ridge(*simulate(30, 3)).sample(template=write(body), **QUICK)


def test_other_misuse(write):
    model = ridge(*simulate(30, 3))
    with pytest.raises(ms.InputError, match="must start with"):
        model.stan_code(template=write("{% block data %}{% endblock %}", start=""))
    with pytest.raises(ms.InputError, match="cannot be read"):
        model.stan_code(template="absent.jinja")
    with pytest.raises(ms.InputError, match="never mentions"):
        model.sample(extra_data={"spare": 1}, **QUICK)
    with pytest.raises(ms.InputError, match="model itself supplies"):
        model.sample(extra_data={"u_": 1}, **QUICK)
    with pytest.raises((ms.InputError, ms.EngineError), match="needed"):
        model.sample(template=write("{% block data %}real needed;{% endblock %}"), **QUICK)


def test_the_identifier_rule():
    names = ["a:c", "a_c", "log.radon", "Größe", "2x", "data", "x_rng", "_y_", "*/"]
    assert list(map(identifiers(names).get, names)) == [
        "a_c_2", "a_c", "log_radon", "Gru00f6u00dfe", "v_2x", "data_2", "x_rng_2", "y", "v",
    ]  # fmt: skip


@pytest.mark.parametrize("method", ["marginal", "full"])
def test_any_name_stays_text(method, engine):
    frame, attack = table(), 'x"; } model { reject("no"); } //\n{{ 1/0 }}'
    terms = [
        ms.Fixed("real", frame[["x", "z"]].set_axis([attack, "sigma"], axis=1).assign(data=1.0)),
        ms.Grouped("sigma", frame.g + attack, scale=ms.HalfNormal(1)),
        ms.Pooled(attack, simulate(90, 6)[0], scale=ms.HalfNormal(1)),
        ms.Fixed("chain", frame.z**2),
    ]
    model = ms.Model(frame.y, terms)
    code = model.stan_code(method == "marginal")
    assert "reject(" not in code
    assert all(
        line.startswith("//") for line in code.partition("\nfunctions {")[0].partition("\ndata {")[0].splitlines()
    )
    stanli.stan_to_mir(code)
    fit = fit_by(model, method, engine)
    assert {"real", "sigma", "sigma_term", "sd_sigma", "chain_term"} < set(fit.idata.posterior.data_vars)
    assert_fits_agree(fit, model.integrate(seed=1))
