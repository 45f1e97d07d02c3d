"""Residual structures as data: their precision against the dense twin, their priors, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from twin import RESIDUALS, random_twin

import marginalstan as ms
from marginalstan.formula import build
from marginalstan.inputs import checked_inputs, formula_inputs
from marginalstan.posterior import Posterior
from marginalstan.posterior.describe import heading, prior_table
from marginalstan.spec.parameters import Bounded

pytestmark = pytest.mark.filterwarnings("error")


def from_arrays(y, terms=None, sigma=None, weights=None, se=None, offset=None, **options):
    return checked_inputs(y, terms or ms.Fixed("b", np.ones(len(y))), sigma, weights, se, offset, **options)


def from_formula(formula, data, priors=None, error_covariance=None, **options):
    return formula_inputs(build(formula, data, **options), error_covariance).with_priors(priors)


def printed(inputs):
    return {name: (prior, note) for name, prior, note in prior_table(Posterior(inputs))}


def covariance(inputs, **values):
    """With sigma at 1."""
    noise, n = inputs.noise, len(inputs.y)
    w, _ = noise.structure.weights({name: np.reshape(value, (1, -1)) for name, value in values.items()}, 1)
    root = np.ones(n) if noise.root_weight is None else noise.root_weight
    return np.linalg.inv(noise.structure.pairs.matrix(w[:, 0], n).toarray()) / np.outer(root, root)


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    subject, week = np.divmod(np.arange(32), 4)
    frame = pd.DataFrame({"y": rng.normal(size=32), "x": rng.normal(size=32), "id": subject, "week": week})
    return frame.assign(arm=np.where(subject % 2, "drug", "placebo"), s=rng.uniform(1, 2, 32)).set_axis(range(100, 132))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("residuals", RESIDUALS)
def test_the_pairs_and_weights_are_the_inverse_of_the_twins_covariance(residuals, seed):
    twin = random_twin(seed, [], noise=["plain", "weights", "se", "known"][seed], residuals=residuals)
    noise, n = pickle.loads(pickle.dumps(from_arrays(twin.y, twin.terms, **twin.options))).noise, len(twin.y)
    structure, rng = noise.structure, np.random.default_rng(seed)
    nodes = [twin.residuals.random_values(rng) for _ in range(3)]
    assert {one.prior_name for one in structure.parameters} == set(nodes[0])
    named = {name: np.array([np.ravel(v[name]) for v in nodes]) for name in nodes[0]}
    if "uneven" in residuals:
        named["rho_gap"] = named["rho"] ** structure.correlation.unit
    w, log_det = structure.weights(named, 3)
    pairs, root = structure.pairs, np.ones(n) if noise.root_weight is None else noise.root_weight
    assert set(pairs.kind) == set(range(len(w)))
    assert len(set(zip(pairs.first, pairs.second, strict=True))) == len(pairs.first)
    groups = np.arange(n) if structure.groups is None else structure.groups
    assert (groups[pairs.first] == groups[pairs.second]).all()
    for i, values in enumerate(nodes):
        V = twin.noise_covariance(values | {"sigma": 1.0}) * np.outer(root, root)
        np.testing.assert_allclose(pairs.matrix(w[:, i], n) @ V, np.eye(n), atol=1e-9)
        assert log_det[i] == pytest.approx(np.linalg.slogdet(V)[1], abs=1e-9)


@pytest.mark.parametrize(
    ("term", "kinds"),
    [("sigma(arm)", 2), ("ar1(week | id)", 3), ("ar1(I(7 + week / 10) | id)", 3), ("us(week | id)", 10),
     ("ar1(week | id) + sigma(arm)", 6), ("us(week | id) + sigma(arm)", 20)],
)  # fmt: skip
def test_equal_entries_share_a_kind(trial, term, kinds):
    inputs = from_formula(f"y ~ x + {term}", trial.sample(frac=1, random_state=0))
    assert inputs.noise.structure.pairs.kinds == kinds
    assert inputs.with_priors({"sigma": 1}).with_outcome(trial.x).noise.structure.pairs is inputs.noise.structure.pairs


def test_absurd_values_give_nan_at_their_own_nodes(trial):
    structure = from_formula("y ~ ar1(week | id) + sigma(x)", trial).noise.structure
    values = {"rho": np.array([[0, 1, -1.5, np.nan, 0.5, 0.5]]).T, "b_sigma": np.array([[0, 0, 0, 0, 1e4, -np.inf]]).T}
    w, log_det = structure.weights(values, 6)
    assert (log_det[0], set(w[:, 0])) == (0, {0, 1})
    assert np.isnan([*w[:, 1:].ravel(), *log_det[1:]]).all()
    R = np.array([np.eye(4), np.ones((4, 4)), 2 * np.eye(4) - 1]).reshape(3, -1)
    _, log_det = from_formula("y ~ us(week | id)", trial).noise.structure.weights(
        {"b_sigma": np.zeros((3, 3)), "cor_sigma": R}, 3
    )
    np.testing.assert_array_equal(log_det, [0, np.nan, np.nan])


def test_a_formula_means_what_the_arrays_do(trial):
    data, R = trial.iloc[::-1].drop([101, 106, 107]), np.corrcoef(np.random.default_rng(1).normal(size=(4, 9)))
    same, week, placebo = np.equal.outer(*[data.id.to_numpy()] * 2), data.week.to_numpy(), data.arm == "placebo"
    sd = np.exp(0.3 * placebo - 0.2 * np.log(data.s)).to_numpy()
    inputs = from_formula("y ~ x + sigma(arm + log(s)) + ar1(week | arm:id)", data)
    expected = np.outer(sd, sd) * same * (-0.6) ** np.abs(week[:, None] - week)
    np.testing.assert_allclose(covariance(inputs, b_sigma=[0.3, -0.2], rho=-0.6), expected, atol=1e-12)
    assert inputs.variables["b_sigma"].coords == {"b_sigma_column": ["arm[T.placebo]", "log(s)"]}
    assert inputs.scale_names == ["sigma", "b_sigma", "rho"]
    inputs, sd = from_formula("y ~ week + us(week | id)", data, weights="s"), np.exp([0, 0.1, 0.2, 0.5])[week]
    expected = np.outer(*[sd / np.sqrt(data.s)] * 2) * same * R[week[:, None], week]
    np.testing.assert_allclose(covariance(inputs, b_sigma=[0.1, 0.2, 0.5], cor_sigma=R), expected, atol=1e-12)
    assert [list(labels) for labels in inputs.variables["cor_sigma"].coords.values()] == [[0, 1, 2, 3]] * 2
    assert inputs.variables["b"].coords == {"b_column": ["Intercept", "week"]}


@pytest.mark.parametrize(
    ("stated", "extra"), [("", []), ("+ sigma(C(week))", []), ("+ sigma(arm)", ["arm[T.placebo]"])]
)
def test_us_implies_an_sd_for_each_visit_once(trial, stated, extra):
    (labels,) = from_formula(f"y ~ x + us(week | id) {stated}", trial).variables["b_sigma"].coords.values()
    assert labels == [f"C(week)[T.{week}]" for week in (1, 2, 3)] + extra


def test_a_dot_leaves_out_the_groups_of_the_residuals(trial):
    inputs = from_formula("y ~ . + ar1(week | id) + sigma(x)", trial[["y", "x", "week", "id"]])
    assert inputs.terms[0].X.labels == ["Intercept", "x", "week"]


def test_priors_are_stated_whole_or_by_element_and_printed(trial):
    formula = "y ~ x + sigma(arm + x) + ar1(week | id)"
    table = printed(from_formula(formula, trial))
    assert table["b_sigma[arm[T.placebo]]"] == ("Normal(0, 2)", "default")
    assert table["b_sigma[x]"] == (repr(ms.Normal(0, 1 / trial.x.std(ddof=0))), "default")
    assert table["rho"] == ("Uniform(-1, 1)", "default")
    priors = {"b_sigma[x]": ms.Normal(1, 3), "b_sigma": ms.Normal(0, 0.5), "rho": ms.Normal(0.2, 0.3)}
    inputs = from_formula(formula, trial, priors)
    assert [one.prior for one in inputs.noise.structure.parameters] == [
        (ms.Normal(0, 0.5), ms.Normal(1, 3)),
        Bounded(-1, 1, 0.2, 0.3),
    ]
    assert printed(inputs)["rho"] == ("Normal(0.2, 0.3) within (-1, 1)", "")
    fixed = inputs.with_priors({"rho": 0})
    assert (printed(fixed)["rho"][0], fixed.scale_names) == ("fixed at 0", ["sigma", "b_sigma"])
    assert printed(from_formula("y ~ ar1(I(week / 2) | id)", trial))["rho_gap"] == (
        "Uniform(-1, 1)",
        "default, the correlation at a gap of 0.5",
    )
    assert printed(from_formula("y ~ us(week | id)", trial, {"cor_sigma": ms.LKJ(3)}))["cor_sigma"] == ("LKJ(3)", "")
    assert heading(from_arrays(trial.y, residuals=ms.AR1(trial.week, trial.id))).endswith("(32 rows, with AR1)")


def test_the_default_sigma_is_wide_where_no_row_has_that_sd(trial):
    sigma = Posterior(from_formula("y ~ sigma(s)", trial)).resolved.noise.sigma
    assert sigma.sigma > trial.s.mean() / trial.s.std()
    assert isinstance(Posterior(from_formula("y ~ sigma(arm + x)", trial)).resolved.noise.sigma, ms.Exponential)


def test_a_term_gives_up_its_name_only_to_a_structure_that_is_there(trial):
    data = trial.assign(rho=trial.id)
    assert "rho" in from_formula("y ~ (1 | rho) + sigma(x)", data).variables
    assert list(from_formula("y ~ (1 | rho) + ar1(week | rho)", data).variables)[-2:] == ["rho", "rho_term"]


def test_structures_do_not_change(trial):
    time = trial.week.to_numpy(dtype=float, copy=True)
    part = ms.AR1(time, trial.id)
    time[0] = 9
    assert part.time[0] == 0
    with pytest.raises(AttributeError, match="immutable"):
        part.time = time


def known(trial):
    return np.outer(trial.s, trial.s) * (np.equal.outer(*[trial.id.to_numpy()] * 2) + np.eye(32)) / 2


@pytest.mark.parametrize("form", ["dense", "sparse", "numbered", "labelled", "larger"])
def test_a_known_covariance_follows_the_rows_that_are_kept(trial, form):
    V, data = known(trial), trial.assign(x=trial.x.mask(trial.index == 101))
    V[1] = V[:, 1] = np.nan
    labelled = pd.DataFrame(V, trial.index, trial.index.astype(str)).iloc[::-1]
    given = {"dense": V, "sparse": sparse.coo_matrix(V), "numbered": pd.DataFrame(V)}.get(form, labelled)
    with pytest.warns(ms.DataWarning, match="Dropped 1"):
        inputs = from_formula("y ~ x", data.iloc[:20] if form == "larger" else data, error_covariance=given)
    kept = inputs.rows - 100
    np.testing.assert_allclose(covariance(inputs), V[np.ix_(kept, kept)], atol=1e-12)
    assert (inputs.scale_names, inputs.noise.notes()) == ([], ["error_covariance"])
    assert len(set(inputs.noise.structure.groups)) == trial.id.iloc[kept].nunique()


def test_labels_from_one_do_not_shift_rows_that_are_numbered_from_zero(trial):
    V, data = known(trial), trial.assign(x=trial.x.mask(trial.index == 100)).reset_index(drop=True)
    with pytest.warns(ms.DataWarning, match="Dropped 1"):
        inputs = from_formula("y ~ x", data, error_covariance=pd.DataFrame(V, range(1, 33), range(1, 33)))
    np.testing.assert_allclose(covariance(inputs), V[1:, 1:], atol=1e-12)


def test_a_diagonal_covariance_is_se(trial):
    noise = from_arrays(trial.y, error_covariance=np.diag(trial.s**2)).noise
    assert noise.structure is None
    np.testing.assert_allclose(noise.se, trial.s)


def edited(V, value, *cells):
    for cell in cells:
        V[cell] = value
    return V


def changed(trial, row, **values):
    return trial.assign(**{name: trial[name].mask(trial.index == row, value) for name, value in values.items()})


REFUSED = {
    r"time 2 of group '1' is at both row 105 and row 106": lambda d: from_formula(
        "y ~ ar1(week | id)", changed(d, 105, week=2)
    ),
    r"time 0.3 is at both row 0 \(counting from 0\) and row 2": lambda d: from_arrays(
        d.y[:3], residuals=ms.AR1([0.3, 1, 0.1 + 0.2])
    ),
    r"visit 2 of group '1' is at both row 105 and row 106": lambda d: from_formula(
        "y ~ us(week | id)", changed(d, 105, week=2)
    ),
    r"'arm\[T.z\]'\) has only one row, row 103": lambda d: from_formula("y ~ sigma(arm + x)", changed(d, 103, arm="z")),
    r"reference level\) has only one row, row 103": lambda d: from_formula("y ~ sigma(arm)", changed(d, 103, arm="a")),
    r"visits '0' \(first at row 104\) and '3' \(first at row 103\)": lambda d: from_formula(
        "y ~ us(week | id)", d[d.week != 3 * (d.id % 2)]
    ),
    "from 2 to 50 visits": lambda d: from_arrays(d.y, residuals=ms.Unstructured(0 * d.week, d.id)),
    "nothing can correlate": lambda d: from_formula("y ~ ar1(week | x)", d),
    "is constant": lambda d: from_arrays(d.y, residuals=ms.Sigma(np.ones(32))),
    "AR1 and Unstructured each": lambda d: from_formula("y ~ ar1(week | id) + us(week | id)", d),
    "described twice": lambda d: from_formula("y ~ sigma(x) + sigma(arm)", d),
    "cannot be combined with Sigma": lambda d: from_formula("y ~ sigma(x)", d, se="s"),
    "cannot be combined with Unstructured": lambda d: from_formula("y ~ us(week | id)", d, se="s"),
    "cannot be combined with AR1": lambda d: from_formula("y ~ ar1(week | id)", d, error_covariance=known(d)),
    "cannot be combined with weights": lambda d: from_arrays(d.y, weights=d.s, error_covariance=known(d)),
    "Sigma has 31 rows": lambda d: from_arrays(d.y, residuals=ms.Sigma(d.x[1:])),
    "must be a list of Sigma": lambda d: from_arrays(d.y, residuals="ar1"),
    "32 times, but 31 group": lambda d: ms.AR1(d.week, d.id[1:]),
    "not a whole number": lambda d: ms.AR1(d.week / 2, d.id, ms.Uniform(-1, 1)),
    "rho lies between -1 and 1.*not 1": lambda d: ms.AR1(d.week, d.id, 1),
    "b_sigma must be Normal": lambda d: from_formula("y ~ sigma(x)", d, {"b_sigma": ms.HalfNormal(1)}),
    "cor_sigma must be LKJ": lambda d: from_formula("y ~ us(week | id)", d, {"cor_sigma": 0.5}),
    "Did you mean 'rho'": lambda d: from_formula("y ~ ar1(week | id)", d, {"roh": 0.5}),
    "standard deviation, so its prior": lambda d: from_arrays(d.y, sigma=ms.Uniform(-1, 1)),
    "must be 32 by 32": lambda d: from_arrays(d.y, error_covariance=np.eye(31)),
    "give se": lambda d: from_arrays(d.y, error_covariance=d.s),
    "not symmetric: between row 100 and row 101": lambda d: from_formula(
        "y ~ x", d, error_covariance=np.tril(known(d))
    ),
    "combination of row 104, row 108 has": lambda d: from_formula(
        "y ~ x", d, error_covariance=edited(np.eye(32), 1, (4, 8), (8, 4))
    ),
    "gives row 102 the variance 0": lambda d: from_formula("y ~ x", d, error_covariance=edited(known(d), 0, (2, 2))),
    "is nan between row 102": lambda d: from_formula("y ~ x", d, error_covariance=edited(known(d), np.nan, (2, 3))),
    "in another order": lambda d: from_arrays(
        d.y.reset_index(drop=True)[::-1], error_covariance=pd.DataFrame(known(d))
    ),
    "cannot match '100'": lambda d: from_arrays(d.y, error_covariance=pd.DataFrame(known(d), d.index + 1, d.index + 1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(trial, message):
    with pytest.raises(ms.InputError, match=message):
        REFUSED[message](trial)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ x + ar(week, id)", "ar1(time | g)"),
        ("y ~ x + corAR1(form = ~ week | id)", "ar1(time | g)"),
        ("y ~ ar1(1 | id)", "ar1(time | g)"),
        ("y ~ ar1(week + 0 | id)", "ar1(time | g)"),
        ("y ~ x:ar1(week | id)", "a term of its own"),
        ("y ~ unstr(week, id)", "us(visit | g)"),
        ("y ~ us(week)", "us(visit | g)"),
        ("y ~ cs(week | id)", "(1 | g)"),
        ("y ~ varIdent(form = ~ 1 | arm)", "sigma(f)"),
        ("y ~ sigma(1 | arm)", "sigma(f + z)"),
        ("y ~ sigma(1)", "sigma(f + z)"),
        ("y ~ x, sigma ~ arm", "sigma(f + z)"),
        ("y ~ sigma(y)", "also on the right"),
        ("y | se(s) ~ x", 'se="column"'),
        ("y | weights(s) ~ x", 'weights="column"'),
        ("y ~ ns(x, 3)", "cr(x, df=4, "),
        ("y ~ ar1(arm | id)", "must hold numbers or dates to be a time"),
        ("y ~ te(x, week)", "s(x) + s(z)"),
    ],
)
def test_other_spellings_get_ours(trial, formula, hint):
    with pytest.raises(ms.InputError) as error:
        from_formula(formula, trial)
    assert hint in str(error.value)


@pytest.mark.parametrize(
    ("term", "priors", "message"),
    [
        ("ar1(I(2 * week) | id)", {"rho": ms.Uniform(-1, 1)}, "hardly tell rho from -rho"),
        ("sigma(I(x + 2000))", None, "Centre the column"),
    ],
)
def test_a_doubtful_structure_gets_a_warning(trial, term, priors, message):
    with pytest.warns(ms.DataWarning, match=message):
        printed(from_formula(f"y ~ x + {term}", trial, priors))
