"""Multiple membership, the smooths beyond s(x) and `us` by arm, against the dense twin and against mgcv."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from chance import assert_near, assert_standard_normal
from common import ROOT, assert_fits_agree, assert_same_moments, values_at
from density_checks import assert_locates_its_nodes, likelihood_errors
from scipy import linalg, stats
from stan_checks import assert_has_numpys_density
from twin import Piece, Twin, assert_conditionally_normal, held_out

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.inference.kernels.remainder import Remainder
from marginalstan.results import group_loo
from marginalstan.results.loo import leave_one_out
from marginalstan.results.summary import distinct_elements
from marginalstan.spec import thin_plate
from marginalstan.spec.levels import as_factor

pytestmark = pytest.mark.filterwarnings("ignore::marginalstan.AccuracyWarning", "ignore::marginalstan.SamplingWarning")

SD = ms.HalfNormal(1.5), stats.halfnorm(scale=1.5)
RNG = np.random.default_rng(0)
G, VISIT = np.divmod(np.delete(np.arange(48), [2, 10, 15, 31]), 3)
N = len(G)
ARM = G % 2
X, Z, W = RNG.uniform(0, 4, (3, N))
MEMBERS = RNG.integers(6, size=(N, 2))
WEIGHTS = RNG.uniform(0.2, 1, (N, 2))
Y = np.sin(2 * X) + RNG.normal(size=6)[MEMBERS].mean(axis=1) + RNG.normal(size=N) / 2
FRAME = pd.DataFrame(
    {"y": Y, "x": X, "z": Z, "w": W, "g": G, "h": G % 4, "visit": VISIT, "arm": np.where(ARM, "b", "a")}
)
FRAME[["p", "q"]] = MEMBERS
FRAME[["wp", "wq"]] = WEIGHTS
MM = "(1 | mm(p, q, weights=(wp, wq)))"


def by_arm(values, visit, arm, groups):
    """The residuals' covariance over sigma², entry by entry."""
    sd = np.exp(np.append(0, values["b_sigma"]).reshape(2, 3))[arm, visit]
    R = np.reshape(values["cor_sigma"], (2, 3, 3))
    return np.outer(sd, sd) * R[arm[:, None], visit[:, None], visit] * (groups[:, None] == groups)


@dataclass
class ByArm:
    def covariance(self, values):
        return by_arm(values, VISIT, ARM, G)


def term_and_piece(kind):
    """The smooths' bases are checked against their definitions below, so the twin may use their columns."""
    if kind == "members":
        columns = np.einsum("nm,nml->nl", WEIGHTS, np.eye(6)[MEMBERS])
        return ms.MultipleMembership(kind, MEMBERS, WEIGHTS, SD[0]), Piece(kind, columns, np.eye(6), [SD])
    if kind == "curves":
        one = ms.Smooth("s", X, 4).X.values[:, :2]
        columns = (np.eye(4)[G % 4][:, :, None] * one[:, None]).reshape(N, -1)
        return ms.GroupSmooth(kind, X, G % 4, 4, SD[0]), Piece(kind, columns, np.eye(8), [SD])
    x, options, lines = {
        "cycle": (X, {"period": 3}, 0),
        "surface": (np.column_stack([X, Z]), {}, 2),
        "coefficient": (X, {"times": W}, 2),
    }[kind]
    term = ms.Smooth(kind, x, 6, scale=SD[0], **options)
    width = term.X.shape[1]
    is_flat = np.arange(width) >= width - lines
    return term, Piece(kind, term.X.values, np.diag(1.0 - is_flat), [SD], flat=np.eye(width)[:, is_flat])


def twin_of(case):
    fixed = ms.Fixed("b", np.ones(N), ms.Flat()), Piece("b", np.ones((N, 1)), np.zeros((1, 1)), flat=np.ones((1, 1)))
    pairs = [fixed, *(term_and_piece(word) for word in case.split() if word != "arms")]
    terms, pieces = map(list, zip(*pairs, strict=True))
    twin = Twin(Y, pieces, SD, np.ones(N), np.zeros(N), terms, {"sigma": SD[0]})
    if "arms" in case:
        twin.residuals = ByArm()
        twin.options["residuals"] = [ms.Unstructured(VISIT, G, ms.LKJ(2), ms.Normal(0, 0.3), by=ARM)]
    return twin


def brief_fit(model, draws=30):
    """Any values of the scales serve for checks that are conditional on them."""
    return model.sample(chains=1, draws=draws, warmup=5, seed=1, engine="embedded")


def draw_of(fit, i):
    return {name: values[0, i] for name, values in fit._result.draws.items()}


def exact(formula, frame=FRAME, draws=0, **options):
    return ms.Model.from_formula(formula, frame, **options).integrate(draws=draws, seed=1)


@pytest.mark.parametrize("case", ["members surface", "cycle coefficient curves", "members arms"])
def test_solvers_stan_cross_validation_and_saving_match_the_twin(case, tmp_path):
    twin = twin_of(case)
    model = twin.model()
    assert_locates_its_nodes(model)
    assert np.ptp(likelihood_errors(twin, model), axis=1).max() < 1e-8  # a flat prior has no set height
    for marginalize in (True, False):
        assert_has_numpys_density(model, marginalize)

    fit = brief_fit(model)
    assert_conditionally_normal(twin, fit, count=30)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(model)
    last = draw_of(fit, -1)
    *_, P, r = twin._marginal(last)
    np.testing.assert_allclose(leave_one_out(loaded._result)[0][0, -1], twin.held_out(last), atol=1e-7)
    by_group = group_loo.leave_groups_out(loaded._result, as_factor(G, "group"))[0]
    np.testing.assert_allclose(by_group[0, -1], held_out(P, r, G), atol=1e-6)

    inputs = {"b": np.ones(N), "members": (MEMBERS, WEIGHTS), "surface": FRAME[["x", "z"]], "cycle": X + 30}
    inputs |= {"coefficient": (X, W), "curves": (X, G % 4)}
    again = loaded.predict({term.name: inputs[term.name] for term in twin.terms}, noise=False)
    np.testing.assert_allclose(again, fit.predict(noise=False), atol=1e-9)


@pytest.mark.parametrize(
    ("outcome", "terms"),
    [
        ("cyclic", "s(month, period=12, k=20)"),
        ("surface", "s(x, z)"),
        ("coefficient", "w:s(x)"),
        ("curves", "s(x) + (s(x) | g)"),
    ],
)
def test_smooths_agree_with_mgcv(outcome, terms):
    frame = pd.read_csv(ROOT / "tests/results/r/smooths.csv")
    mgcv = pd.read_csv(ROOT / "tests/results/r/mgcv.csv").query("outcome == @outcome")
    fit = ms.Model.from_formula(f"{outcome} ~ {terms}", frame).fit(seed=1)
    draws = fit.predict(frame.iloc[mgcv["row"]], noise=False).values.reshape(-1, len(mgcv))
    # mgcv fixes the scales at their mode, and its cycle has another basis. The slack is for those differences.
    assert_near((draws.mean(axis=0) - mgcv["mean"]) / mgcv["se"], 0, 1000**-0.5, slack=0.25)
    assert_near(draws.std(axis=0) / mgcv["se"], 1, 2000**-0.5, slack=0.05)
    assert fit.mean("sigma").item() == pytest.approx(mgcv["sigma"].iloc[0], rel=0.02)
    assert not fit.problems


def test_a_cycles_coefficients_penalise_its_curvature():
    shape = ms.Smooth("s", X, period=3).basis.shape
    curvature = np.diff(shape(np.arange(-1, 3001) / 1000), 2, axis=0)
    penalty = curvature.T @ curvature
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(8), atol=1e-4)


def test_a_surface_of_full_rank_has_the_thin_plate_prior():
    points = np.column_stack([X, Z])
    curves = ms.Smooth("s", points, N).X.values[:, :-2]
    r = np.linalg.norm(points[:, None] - points, axis=2)
    apart = linalg.null_space(np.column_stack([np.ones(N), points]).T)
    K = apart @ apart.T @ (r**2 * np.log(r + np.eye(N))) @ apart @ apart.T
    np.testing.assert_allclose(curves @ curves.T, K * N / np.trace(K), atol=1e-8)


def test_a_surface_on_a_sample_of_the_sites_is_close_to_that_on_all(monkeypatch):
    frame = pd.read_csv(ROOT / "tests/results/r/smooths.csv")
    whole = exact("surface ~ s(x, z)", frame)
    monkeypatch.setattr(thin_plate, "MOST_SITES", 200)
    assert exact("surface ~ s(x, z)", frame).mean("sigma").item() == pytest.approx(whole.mean("sigma").item(), rel=0.01)


@pytest.mark.parametrize("term", ["s(x, period={})", "s(x, z)", "w:s(x)", "(s(x, period={}) | h)", MM])
def test_defaults_follow_the_units(term):
    fit = ms.Model.from_formula(f"y ~ {term.format(3)}", FRAME).integrate(draws=0)
    moved = FRAME.assign(y=10 * Y, x=1000 * X + 50, z=1000 * Z - 7, w=W / 100, wp=5 * FRAME.wp, wq=5 * FRAME.wq)
    other = exact(f"y ~ {term.format(3000)}", moved)
    assert other.mean("sigma").item() == pytest.approx(10 * fit.mean("sigma").item(), rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "plain"),
    [("s(x, z)", "x + z"), ("s(x, z)", "z"), ("w:s(x)", "w"), ("s(x):w", "w + w:x"), ("w:s(x, by=arm)", "w")],
)
def test_lines_that_plain_terms_hold_are_left_to_them(terms, plain):
    priors = {"b": ms.Flat(), "sigma": 0.6, "sd_s_x_z" if "z" in terms else "sd_s_x_w": 0.5}
    alone = exact(f"y ~ {terms}", draws=4, priors=priors)
    both = exact(f"y ~ {plain} + {terms}", draws=4, priors=priors)
    at = {"x": [-1, 2, 6]}
    np.testing.assert_allclose(both.means("x", at=at)["mean"], alone.means("x", at=at)["mean"], atol=1e-7)


def test_a_surfaces_aliased_line_is_not_estimable():
    with pytest.warns(ms.DataWarning, match="collinear with"):
        fit = exact("y ~ w + v + s(x, z, k=8)", FRAME.assign(v=X - W), draws=20)
    with pytest.warns(ms.DataWarning, match="cannot estimate"):
        assert fit.contrasts("x", at={"x": [1, 2]})["mean"].isna().all()
    assert fit.contrasts("z", at={"z": [1, 2]})["mean"].notna().all()


@pytest.mark.filterwarnings("ignore::marginalstan.DataWarning")
def test_all_together_on_the_command_line_and_after_loading(tmp_path, capsys):
    terms = f"s(x, period=3, k=5) + s(x, z, k=5) + w:s(z, k=3) + (s(x, k=3) | h) + {MM}"
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["fit", f"y ~ {terms}", str(tmp_path / "rows.csv"), "--draws", "400"]) == 0
    assert "sd_mm_p_q" in capsys.readouterr().out
    ms.Model.from_formula(f"y ~ {terms}", FRAME).fit(draws=400, seed=1).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.predict(FRAME, noise=False), fit.predict(noise=False), atol=1e-8)
    rows = pd.DataFrame({"x": [1, 9], "z": Z.mean(), "w": W.mean()})
    predicted = fit.predict(rows, noise=False, group_effects=False).values.reshape(-1, 2)
    np.testing.assert_allclose(fit.means("x", at={"x": [1, 9]})["sd"], predicted.std(axis=0, ddof=1))
    assert list(fit.variance_shares().index) == ["b", "s_x", "s_x_z", "s_z_w", "mm_p_q", "h", "s_x_h", "sigma"]


def test_one_member_is_a_group_term_with_or_without_a_covariance():
    K = pd.DataFrame(0.5 ** np.abs(np.arange(7)[:, None] - np.arange(7)))
    frame = FRAME.assign(same=FRAME.p.astype(float))
    for given in (None, K):
        options = {"priors": {"sd": SD[0], "b": ms.Flat()}}
        ours = exact("y ~ (1 | mm(p, same))", frame, covariances=None if given is None else {"mm_p_same": K}, **options)
        plain = exact("y ~ (1 | p)", frame, covariances=None if given is None else {"p": K}, **options)
        assert_same_moments(ours, plain, 1e-4, names={"b": "b", "sigma": "sigma", "sd_mm_p_same": "sd_p"})
        np.testing.assert_allclose(ours.mean("mm_p_same"), plain.mean("p"), atol=1e-4)
    with pytest.warns(ms.DataWarning, match="not in the covariance"):
        ours.predict(pd.DataFrame({"p": [1], "same": [99]}), noise=False)


def test_new_members_share_an_effect_from_the_prior():
    fit = exact(f"y ~ {MM}", draws=400)
    new = pd.DataFrame({"p": [0, 77, 77], "q": [77, 88, 3], "wp": [0.5, 0.3, 1], "wq": [0.5, 0.7, 0]})
    draws = {name: values.reshape(400, -1) for name, values in fit._result.draws.items()}
    away = fit.predict(new, noise=False, seed=1).values.reshape(400, 3) - draws["b"]
    away[:, 0] -= 0.5 * draws["mm_p_q"][:, 0]
    np.testing.assert_allclose(2 * away[:, 0], away[:, 2], atol=1e-9)
    assert_standard_normal(np.linalg.solve([[0.5, 0], [0.3, 0.7]], (away[:, :2] / draws["sd_mm_p_q"]).T))
    with pytest.warns(ms.DataWarning, match="No new row matches"):
        fit.predict(new.iloc[[1]])


def test_a_new_level_gets_a_height_a_line_and_bends():
    priors = {"sd_h": [0.7, 0.3], "sd_s_x_h": 0.9}
    fit = exact("y ~ (s(x, k=4) | h)", draws=1000, priors=priors)
    new = pd.DataFrame({"x": [0.5, 1.5, 3.0, 6.0, 1.0], "h": [9, 9, 9, 9, 0]})
    away = (fit.predict(new, noise=False, seed=1) - fit.predict(new, noise=False, group_effects=False)).values
    x = new["x"].to_numpy()[:4]
    bends = ms.Smooth("s", X, 4).new_input(x).X[:, :2]
    root = np.column_stack([np.full(4, 0.7), 0.3 * (x - X.mean()) / X.std(ddof=1), 0.9 * bends])
    assert_standard_normal(np.linalg.solve(root, away.reshape(-1, 5)[:, :4].T))


def test_levels_get_their_heights_once():
    model = ms.Model.from_formula("y ~ (s(x) | h) + (1 | h) + (1 + s(z) | h)", FRAME)
    columns = [label for term in model._posterior.inputs.terms if term.groups for label in term.X.labels]
    assert columns == ["Intercept", "scale(x)", "scale(z)"]


def test_a_missed_visit_is_conditioned_by_its_own_arm(tmp_path):
    brief_fit(ms.Model.from_formula("y ~ 1 + us(visit | g, by=arm)", FRAME), draws=100).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    assert fit.mean("cor_sigma").dims == ("sigma_by", "sigma_visit", "sigma_visit2")
    assert list(distinct_elements(fit._result, "cor_sigma"))[2:4] == ["cor_sigma[a, 1, 2]", "cor_sigma[b, 0, 1]"]
    assert fit.to_arviz(seed=1)["log_prior"]["cor_sigma"].shape == (1, 100)
    new = pd.DataFrame({"visit": [2, 1, 0, 2], "g": [0, 3, 99, 99], "arm": ["a", "b", "b", "b"], "y": 0.2})
    whitened = []
    densities = []
    for i, values in enumerate(fit.predict(new, seed=1).values[0]):
        draw = draw_of(fit, i)
        every = np.append(VISIT, new.visit), np.append(ARM, [0, 1, 1, 1]), np.append(G, new.g)
        V = draw["sigma"] ** 2 * by_arm(draw, *every)
        slopes = np.linalg.solve(V[:N, :N], V[:N, N:])
        mean = draw["b"] + (Y - draw["b"]) @ slopes
        left = V[N:, N:] - V[N:, :N] @ slopes
        whitened.append(linalg.solve_triangular(np.linalg.cholesky(left), values - mean, lower=True))
        densities.append(stats.norm.pdf(new.y, mean, np.sqrt(np.diag(left))))
    assert_standard_normal(whitened)
    np.testing.assert_allclose(fit.log_predictive(new), np.log(np.mean(densities, axis=0)), atol=1e-9)


def test_the_kernels_remainder_has_each_arms_covariance():
    model = twin_of("arms").model()
    space = model._posterior.space
    x = np.random.default_rng(1).normal(0, 0.6, (1, len(space.axes)))
    [values] = values_at(model, space, x)
    remainder = Remainder.of(space.regression.structure)
    [block], [white] = remainder.split(space.decode(x))
    V = block[np.ix_(remainder.kinds, remainder.kinds)] * (G[:, None] == G) + white * np.eye(N)
    np.testing.assert_allclose(V, values["sigma"] ** 2 * ByArm().covariance(values), atol=1e-12)


def test_fit_by_arm_agrees_with_stan():
    model = twin_of("arms").model()
    sampled = model.sample(chains=2, draws=500, warmup=200, seed=1, engine="embedded")
    assert_fits_agree(model.fit(seed=1, draws=1000), sampled)


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("(1 | mm(p))", {}, "two or more columns"),
        ("(x | mm(p, q))", {}, "Only intercepts vary"),
        ("(1 | mm(p, q, weights=cbind(wp, wq)))", {}, r"weights=\(wa, wb\)"),
        ("(1 | mm(p, q, weights=(wp, arm)))", {}, "must hold numbers to be a weight"),
        ("mm(p, q)", {}, r"\(1 \| mm\(a, b\)\)"),
        ('s(x, bs="cc")', {}, "period=12"),
        ('s(x, g, bs="fs")', {}, r"\(s\(x\) \| g\)"),
        ("te(x, z)", {}, r"s\(x, z\)"),
        ("ti(x, z)", {}, r"s\(x, z\)"),
        ("s(x, by=w)", {}, r"z:s\(x\)"),
        ("w * s(x)", {}, r"z:s\(x\)"),
        ("arm:s(x)", {}, "by=f"),
        ("C(h):s(x)", {}, "by=f"),
        ("s(x, arm)", {}, "by=f"),
        ("w:s(x)", {"w": 0.0}, "0 in every row"),
        ("s(x, period=0)", {}, "positive number"),
        ("s(g, period=1)", {}, "only 1 of the values"),
        ("s(g, period=4, k=9)", {}, "Set k=5"),
        ("s(x, z, period=2)", {}, "cannot have a period"),
        ("s(x, z)", {"z": 2 * X}, "lie on one line"),
        ("s(x, y)", {}, "also on the right"),
        ("(s(x) + z | g)", {}, "stands alone"),
        ("us(visit | g, group=arm)", {}, "by=arm"),
        ("us(visit | g, by=arm)", {"arm": np.arange(N) == 3}, "group '1', arm is 'False' at .* and 'True' at"),
        ("us(visit | g, by=arm)", {"arm": G == 0}, "No group whose arm is 'True' has both"),
        ("us(visit | g, by=arm)", {"y": np.where(ARM, np.sin(G), Y)}, "no spread at one of the visits"),
    ],
)
def test_bad_input_names_the_remedy(terms, change, message):
    with pytest.raises(ms.InputError, match=message):
        ms.Model.from_formula(f"y ~ 1 + {terms}", FRAME.assign(**change)).stan_data()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, I(100 * z))", r"s\(scale\(x\), scale\(z\)\)"),
        ("s(x, period=365)", "in the units of x"),
        ("C(dose) + s(x, by=dose)", r"z:s\(x\)"),
        ("us(visit | arm / g)", r"us\(visit \| g, by=arm\)"),
    ],
)
def test_doubtful_input_is_warned_of(terms, message):
    with pytest.warns(ms.DataWarning, match=message):
        ms.Model.from_formula(f"y ~ {terms}", FRAME.assign(dose=ARM + 0.5))


def test_bad_arrays_name_the_remedy():
    weighted = ms.MultipleMembership("m", MEMBERS, WEIGHTS)
    for make, message in [
        (lambda: ms.MultipleMembership("m", G), "use Grouped"),
        (lambda: ms.MultipleMembership("m", [["a", "b"], ["a", None]]), "missing at row 1"),
        (lambda: ms.MultipleMembership("m", MEMBERS, W), "Give one each"),
        (lambda: weighted.new_input(MEMBERS), r"pair \(members, weights\)"),
        (lambda: ms.GroupSmooth("s", X, G[1:]), "must agree"),
        (lambda: ms.GroupSmooth("s", X, G).new_input(X), r"pair \(x, groups\)"),
        (lambda: ms.Smooth("s", FRAME[["x", "z"]]).new_input(X), "two columns"),
        (lambda: ms.Smooth("s", X, times=W).new_input(X), r"pair \(x, times\)"),
        (lambda: ms.Unstructured(VISIT, G, by=ARM).matched(ms.Unstructured(VISIT, G)), "must have by="),
        (lambda: ms.Unstructured(VISIT, G, by=ARM).matched(ms.Unstructured(VISIT, G, by=ARM + 1)), "no arm"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            make()
