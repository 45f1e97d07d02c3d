"""New genotypes are matched to the fitted variants, and their missing calls take the fitted means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from common import ROOT
from numpy.testing import assert_allclose

import marginalstan as ms
from marginalstan.genetics import kinship, read_plink, scan

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")

RNG = np.random.default_rng(0)
OLD, NEW = (RNG.binomial(2, 0.7, (n, 8)).astype(float) for n in (40, 4))
OLD[0, 1] = np.nan
Y = np.nansum(OLD * RNG.normal(size=8), axis=1) + RNG.normal(size=40)
BIM = pd.DataFrame(
    [
        ("1", "rs1", 10, "A", "G"),
        ("1", ".", 20, "A", "G"),
        ("2", ".", 20, "A", "G"),
        ("2", "rs4", 30, "C", "T"),  # one site with three alleles
        ("2", "rs4", 30, "G", "T"),
        ("23", ".", 40, "AT", "A"),  # an insertion and a deletion
        ("23", ".", 40, "A", "AT"),
        ("0", "rs8", 0, "A", "C"),
    ],
    columns=["chromosome", "sid", "bp_position", "allele_1", "allele_2"],
)


@pytest.fixture
def written(tmp_path):
    def write(name, counts, bim=BIM):
        to_bed(tmp_path / f"{name}.bed", counts, bim.to_dict("list"), num_threads=1)
        return read_plink(tmp_path / name)

    return write


def fit_of(X):
    return ms.Model(Y, [ms.Fixed("b", np.ones(40)), ms.Pooled("m", X, 1.0)]).integrate(draws=0)


def assert_predicts(fit, new, counts):
    filled = np.where(np.isnan(counts), np.nanmean(OLD, axis=0), counts)
    predicted = fit.predict({"b": np.ones(len(counts)), "m": new}, noise=False)
    assert_allclose(predicted, fit.mean("b").item() + filled @ fit.mean("m").to_numpy())


def swapped(counts, bim, lines):
    counts, bim = counts.copy(), bim.copy()
    counts[:, lines] = 2 - counts[:, lines]
    bim.loc[lines, ["allele_1", "allele_2"]] = bim.loc[lines, ["allele_2", "allele_1"]].to_numpy()
    return counts, bim


@pytest.fixture(params=["fitted", "loaded", "saved twice"])
def fit(request, written, tmp_path):
    fit = fit_of(written("old", OLD))
    for _ in range(["fitted", "loaded", "saved twice"].index(request.param)):
        fit.save(tmp_path / "fit.nc")
        fit = ms.load(tmp_path / "fit.nc")
    return fit


def test_variants_in_any_order_and_with_either_allele(fit, written):
    with_gaps = NEW.copy()
    with_gaps[:, 0] = with_gaps[0, 1] = with_gaps[1:, 2] = np.nan
    counts, bim = swapped(with_gaps, BIM, [0, 1, 3, 7])
    bim["chromosome"] = "chr" + bim["chromosome"].replace("23", "X")
    bim.loc[2, "sid"] = "rs3"
    bim.loc[8] = ["chr1", ".", 20, "C", "G"]
    order = [8, 6, 2, 4, 0, 7, 1, 3, 5]
    assert_predicts(fit, written("new", np.c_[counts, NEW[:, 0]][:, order], bim.iloc[order]), with_gaps)


def test_an_id_outweighs_a_position_with_a_warning(written):
    fit, bim = fit_of(written("old", OLD)), BIM.copy()
    bim.loc[0, "bp_position"] = 11
    with pytest.warns(ms.DataWarning, match="'rs1' at other positions"):
        assert_predicts(fit, written("new", NEW, bim), NEW)


def test_an_allele_that_nobody_carries_is_written_as_0(written):
    fit, counts, bim = fit_of(written("old", OLD)), NEW.copy(), BIM.copy()
    counts[:, :2] = 0
    bim.loc[[0, 1], ["allele_1", "allele_2"]] = [["0", "G"], ["0", "A"]]
    assert_predicts(fit, written("new", counts, bim), np.c_[np.zeros(4), np.full(4, 2), NEW[:, 2:]])


@pytest.mark.parametrize(
    ("line", "change"),
    [
        (0, {"allele_1": "T", "allele_2": "C"}),  # the other strand
        (0, {"allele_2": "C"}),
        (1, {"bp_position": 21}),
        (2, {"chromosome": "3"}),
        (5, {"bp_position": 41}),  # the deletion must not stand in for the insertion
    ],
)
def test_another_variant_is_refused(written, line, change):
    fit, bim = fit_of(old := written("old", OLD)), BIM.copy()
    bim.loc[line, list(change)] = list(change.values())
    with pytest.raises(ms.InputError, match=f"lacks the columns '{old.columns[line]}'\\. "):
        assert_predicts(fit, written("new", NEW, bim), NEW)


def test_variants_with_nothing_to_tell_them_apart_go_by_line_with_a_warning(written):
    bim = BIM.assign(sid=".", bp_position=0)
    fit = fit_of(old := written("old", OLD, bim))
    assert_predicts(fit, old[:, ::-1], OLD)
    with pytest.warns(ms.DataWarning, match="matched by their lines"):
        assert_predicts(fit, written("new", NEW, bim), NEW)


def test_any_kind_of_fitted_matrix_gives_its_means(written):
    bim, with_gaps = BIM.assign(sid=list("abcdefgh")), np.where(np.eye(4, 8), np.nan, NEW)
    old = written("old", OLD, bim)
    table = pd.DataFrame(np.asarray(old), columns=old.columns)
    assert_predicts(fit_of(table), written("new", *swapped(with_gaps, bim, [0, 5]))[:, ::-1], with_gaps)
    assert_predicts(fit_of(old), written("alike", with_gaps, bim), with_gaps)
    assert_predicts(fit_of(old), written("other allele", *swapped(with_gaps, bim, [4])), with_gaps)
    assert_predicts(fit_of(table.to_numpy()), written("same", with_gaps, bim), with_gaps)
    with pytest.warns(ms.DataWarning, match="matched by their lines"):
        assert_predicts(fit_of(table.set_axis(written("dots", OLD).columns, axis=1)), written("more", NEW), NEW)


def test_a_fit_that_was_saved_without_its_variants_takes_new_genotypes(written):
    fit = ms.load(ROOT / "tests" / "saved" / "format2_plink.nc")
    terms = fit.model._posterior.inputs.terms
    (markers,) = (term for term in terms if isinstance(term, ms.Pooled))
    ids, alleles = zip(*(label.rsplit("_", 1) for label in markers.X.labels), strict=True)
    counts = np.asarray(markers.X.values)
    bim = pd.DataFrame({"sid": ids, "allele_1": "other", "allele_2": alleles})
    new = {term.name: term.X.values for term in terms}
    new[markers.name] = written("new", np.where(counts % 1, np.nan, 2 - counts), bim)
    assert_allclose(fit.predict(new, noise=False), fit.predict(noise=False))


def test_a_scan_does_not_test_whether_a_call_is_missing(tmp_path):
    rng = np.random.default_rng(0)
    counts, y = rng.binomial(2, 0.4, (90, 30)).astype(float), rng.normal(size=60)
    counts[:60, :4], counts[60:, :4] = 0, 2  # the individuals with no phenotype differ from the others
    counts[np.argsort(y)[:2], 1] = 1
    counts[np.argsort(y)[:30:2], 3] = 1
    counts[np.argsort(y)[-10:], :4] = np.nan
    counts[:60, 2] = np.nan
    to_bed(tmp_path / "a.bed", counts, num_threads=1)
    genotypes = read_plink(tmp_path / "a")
    data = genotypes.samples[:60].assign(y=y, lead=np.asarray(genotypes)[:60, 3])
    covariances = {"iid": kinship(genotypes[:, 4:])}
    fit = ms.Model.from_formula("y ~ lead + (1 | iid)", data, {"lead": ms.Flat()}, covariances=covariances)
    fit = fit.integrate(draws=0)
    z = scan(fit, genotypes)["z"]
    assert np.flatnonzero(z.isna()).tolist() == [0, 2, 3]
    rare = pd.DataFrame(counts[:60, [1]], index=data["iid"])
    assert_allclose(z[1], scan(fit, rare.fillna(rare.mean()))["z"][0])


def test_genotypes_and_fits_work_with_read_only_arrays(written):
    def received(value):
        buffers = []
        sent = pickle.dumps(value, 5, buffer_callback=buffers.append)
        return pickle.loads(sent, buffers=[bytes(buffer.raw()) for buffer in buffers])

    old = received(written("old", OLD))
    assert not old.column_at.flags.writeable
    assert_allclose(np.asarray(old), np.where(np.isnan(OLD), np.nanmean(OLD, axis=0), OLD))
    assert_allclose(kinship(received(old)), kinship(old))
    assert_predicts(received(fit_of(old)), received(written("new", NEW)), NEW)


def test_a_mask_in_another_order_gets_a_warning(written):
    genotypes = written("old", OLD)
    mask = genotypes.variants["chromosome"] == "2"
    assert genotypes[:, mask].shape == (40, 3)
    by_id = pd.Series(Y > 0, genotypes.index)
    for key in [(slice(None), mask[::-1]), by_id[::-1]]:
        with pytest.warns(ms.DataWarning, match="the mask .* another order"):
            genotypes[key]
