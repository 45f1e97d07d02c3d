"""The scan against the dense twin, and against fitting each variant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from twin import Piece, random_twin

import marginalstan as ms
from marginalstan.genetics import association, kinship, plot_manhattan, read_plink, scan
from marginalstan.inference.result import Report, Result
from marginalstan.inputs import checked_inputs
from marginalstan.posterior import Posterior
from marginalstan.precompute import design


@pytest.mark.parametrize(
    "others", [[], ["kinship_slopes", "correlated"], ["wide", "intercepts", "parent"], ["penalty", "learned_mean"]]
)
def test_at_given_scales_a_variant_is_a_flat_column(others, monkeypatch):
    monkeypatch.setattr(design, "SMALL_COLUMNS", -1)
    twin = random_twin(len(others), ["kinship", "known_scale", *others], noise="weights", fixed="mixed")
    model, rng = twin.model(), np.random.default_rng(0)
    posterior = model._posterior
    named = posterior.space.draw_prior(rng, 1).variables(posterior.regression)
    values = {name: named[name][0] for name in posterior.inputs.scale_names}
    moments = {name: (value, 0 * value) for name, value in values.items()}
    fit = ms.Fit(model, Result(posterior, Report("given", None, 0, {}), {}, kept_moments=moments))
    genotypes, groups = pd.DataFrame(rng.uniform(0, 2, (10, 3)))[::-1], twin.terms[1].groups
    table = scan(fit, genotypes, term="t0")
    assert "stats" not in vars(posterior)
    for j in range(3):
        x = genotypes.loc[groups.levels[groups.codes], [j]].to_numpy()
        twin.pieces.append(Piece("x", x, np.zeros((1, 1)), flat=np.ones((1, 1))))
        mean, variance = twin.conditional(values)["x"]
        twin.pieces.pop()
        assert_allclose(table.loc[j, ["effect", "sd"]].astype(float), [mean[0], variance[0, 0] ** 0.5], rtol=1e-7)


@pytest.mark.parametrize("rank", [5, 30])
def test_correlated_residuals_enter_the_scan(rank):
    rng, (ids, time) = np.random.default_rng(0), np.divmod(np.arange(30), 2)
    root, y, slopes = rng.normal(size=(15, rank)), rng.normal(size=30), np.eye(2)[time]
    terms = [ms.Grouped("g", ids, slopes, 0.5, None, pd.DataFrame(root @ root.T))]
    posterior = Posterior(checked_inputs(y, terms, 0.7, None, None, None, [ms.AR1(time, ids)], None))
    result = Result(posterior, Report("given", None, 0, {}), {}, kept_moments={"rho": (np.array(0.6), np.array(0.1))})
    genotypes = pd.DataFrame(rng.uniform(0, 2, (15, 1)))
    P = np.linalg.inv(np.kron(root @ root.T, np.eye(2) / 4) + np.kron(np.eye(15), [[0.49, 0.294], [0.294, 0.49]]))
    x = genotypes[0].to_numpy()[ids]
    assert_allclose(scan(ms.Fit(ms.Model(posterior), result), genotypes)["z"], x @ P @ y / np.sqrt(x @ P @ x))


@pytest.fixture
def study(plink):
    prefix, X = plink(150, 200)
    genotypes, rng = read_plink(prefix), np.random.default_rng(0)
    y = 5 + 1.2 * X[:, 10] + X @ rng.normal(0, 0.05, 200) + rng.normal(size=150)
    return genotypes, genotypes.samples.assign(y=y, x=X[:, 10], other=X[:, 50]).sample(130, random_state=0)


def gblup(formula, data, genotypes, **options):
    covariances = {"iid": kinship(genotypes, standardize=False)}
    return ms.Model.from_formula(formula, data, covariances=covariances, **options).integrate(draws=0)


def test_a_scan_is_close_to_fitting_the_variant(study, tmp_path):
    genotypes, data = study
    fit = gblup("y ~ (1 | iid)", data, genotypes)
    table = scan(fit, genotypes[::-1])
    assert table["id"].tolist() == genotypes.variants["id"].tolist()
    assert table["z"].isna().to_numpy().nonzero()[0].tolist() == [3]
    for name, j in [("x", 10), ("other", 50)]:
        refit = gblup(f"y ~ {name} + (1 | iid)", data, genotypes, priors={name: ms.Flat()})
        mean, sd = float(refit.mean("b")[1]), float(refit.sd("b")[1])
        assert abs(table["effect"][j] - mean) < 0.2 * sd
        # The first explains a third of the variance, which the fit's ratio leaves to the kinship: so z is too small.
        assert 1 < table["sd"][j] / sd < 1.1 if name == "x" else abs(table["sd"][j] / sd - 1) < 0.05
    assert scan(refit, genotypes)["z"].isna().to_numpy().nonzero()[0].tolist() == [3, 50]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(scan(ms.load(tmp_path / "fit.nc"), genotypes), table)


def test_the_common_size_of_the_scales_is_learned_again(study):
    """With one scale and a prior that is flat in its logarithm, the answer is Student's t of least squares."""
    genotypes, data = study
    terms, prior = [ms.Fixed("b", np.ones(130), ms.Flat())], ms.LogNormal(0, 1000)
    fit = ms.Model(data["y"], terms, sigma=prior).integrate(draws=0)
    with pytest.raises(ms.InputError, match="no Grouped term with a covariance"):
        scan(fit, genotypes)
    calls = data["x"].where(data["x"] % 1 == 0)
    refit = ms.Model(data["y"], [*terms, ms.Fixed("x", calls.fillna(calls.mean()), ms.Flat())], sigma=prior).integrate(
        draws=0
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(association, "_genotype_rows", lambda *_: data.index.to_numpy())
        found = scan(fit, genotypes).loc[10]
    assert_allclose([found["effect"], found["sd"]], [refit.mean("x")[0], refit.sd("x")[0]], rtol=1e-6)


def test_markers_and_their_kinship_give_one_scan(study):
    genotypes, data = study
    fitted, b = genotypes.select(data["iid"]), ms.Fixed("b", np.ones(130))
    X = pd.DataFrame(np.asarray(fitted), index=fitted.index)
    terms = (
        ms.Pooled("m", fitted, 0.1),
        ms.Grouped("g", data["iid"], scale=0.1 * 200**0.5, covariance=kinship(X, False)),
    )
    markers, kernel = (scan(ms.Model(data["y"], [b, t]).integrate(draws=0), genotypes) for t in terms)
    assert_allclose(markers["z"], kernel["z"], atol=1e-7)


def test_individuals_are_matched_by_id(study):
    genotypes, data = study
    fit, K = gblup("y ~ (1 | iid)", data, genotypes), kinship(genotypes)
    with pytest.raises(ms.InputError, match=f"lacks the individual '{data['iid'].iloc[0]}'"):
        scan(fit, genotypes[genotypes.index != data["iid"].iloc[0]])
    with pytest.raises(ms.InputError, match=f"repeats the ids '{genotypes.index[0]}'"):
        scan(fit, genotypes[[0, *range(150)]])
    with pytest.raises(ms.InputError, match="differ only by leading zeros"):
        scan(fit, pd.DataFrame(np.asarray(genotypes), index=genotypes.index.astype(int)))
    sites = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["a", "b"], columns=["a", "b"])
    terms = [ms.Grouped("site", ["a", "b"] * 65, scale=1, covariance=sites)]
    terms += [ms.Grouped("own", data["iid"], scale=1, covariance=K)]
    fit = ms.Model(data["y"], terms).integrate(draws=0)
    pd.testing.assert_frame_equal(scan(fit, genotypes), scan(fit, genotypes, term="own"))
    fit = ms.Model(data["y"], [*terms, ms.Grouped("dam", data["iid"].to_numpy()[::-1], scale=1, covariance=K)])
    with pytest.raises(ms.InputError, match="'own', 'dam' give the rows different individuals"):
        scan(fit.integrate(draws=0), genotypes)


def test_the_manhattan_plot_goes_along_the_genome():
    table = pd.DataFrame(
        {
            "chromosome": ["X", "10", "10", "2", "2", "2"],
            "position": [5, 90, 20, 7, -9, 8],
            "z": [0, -40, 1.959964, 0, 9, None],
        }
    )
    (ax,) = plot_manhattan(table).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X", "?"]
    points = np.vstack([dots.get_offsets() for dots in ax.collections])
    assert_allclose(
        points[np.argsort(points[:, 0]), 1], [0, -np.log10(0.05), 349.136, 0, 18.6464], rtol=1e-5, atol=1e-12
    )
    assert_allclose(ax.lines[0].get_ydata(), 2)
    assert len(plot_manhattan(table[["z"]]).axes[0].collections[0].get_offsets()) == 5
