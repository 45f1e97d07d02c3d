"""PLINK's and GCTA's files, and the relationship matrix."""

import gzip
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import marginalstan as ms
from marginalstan.genetics import kinship, read_grm, read_plink
from marginalstan.linalg import counts, rows


def edit(prefix, ending, change):
    path = Path(f"{prefix}.{ending}")
    path.write_bytes(change(path.read_bytes()))


def lines(change):
    return lambda text: b"".join(change(text.splitlines(keepends=True)))


def test_any_subset_reads_as_the_whole_does(plink, monkeypatch):
    monkeypatch.setattr(counts, "READ_CELLS", 200)
    prefix, X = plink()
    everything = read_plink(f"{prefix}.bed")
    mask = everything.variants["chromosome"] == "10"
    some = everything[[7, 2, 2, 29], mask][1:]
    for genotypes in (some, some, counts.Counts.of(some.packed())):  # before and after the means are known
        assert_allclose(np.asarray(genotypes), X[[2, 2, 29]][:, mask], rtol=1e-15)
    assert_allclose(np.asarray(everything), X, rtol=1e-15)
    assert some.samples["iid"].tolist() == some.index.tolist() == everything.index[[2, 2, 29]].tolist()
    assert some.variants["position"].tolist() == list(range(400, 800, 10))
    assert_array_equal(everything.select(some.index)[:, mask], some)
    with pytest.raises(ms.InputError, match="cannot be indexed"):
        everything[["007"]]


def test_the_tables_keep_text_and_further_phenotypes(plink):
    prefix, _ = plink(3, 4, sid=["a", ".", ".", "NA"])
    text = '\ufeff01\t007\t0\t0\t2\t-9\t1.5\r\n 01 NA "x 0 other  0.25 NA\r\n\r\n2 é 0 0 1 1 -9.0\r\n'
    edit(prefix, "fam", lambda _: text.encode())
    genotypes = read_plink(prefix)
    assert genotypes.samples[["fid", "iid"]].to_numpy().tolist() == [["01", "007"], ["01", "NA"], ["2", "é"]]
    assert_array_equal(genotypes.samples["sex"], [2, np.nan, 1])
    assert_array_equal(genotypes.samples[["phenotype", "phenotype_2"]], [[np.nan, 1.5], [0.25, np.nan], [1, np.nan]])
    assert genotypes.columns.tolist() == ["a_A1", "._A1_1", "._A1_2", "NA_A1"]


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        ("bed", lambda data: data[:-5], "has 638 bytes.* need 643. It is truncated"),
        ("bed", lambda data: data[:-8], "room for 79 variants"),
        ("bed", lambda data: b"", "does not start as a PLINK"),
        ("fam", lines(lambda all_: all_[:20]), "room for 29 to 32 individuals"),
        ("fam", lines(lambda all_: all_[1:]), "more than the 29 individuals"),
        ("fam", lines(lambda all_: all_[:-1] + all_[:1]), r"repeats the ids '\d+'. Rename"),
        ("fam", lambda data: data[:-8], "Entry 30 .* truncated"),
        ("fam", lambda data: b"FID IID PAT MAT SEX PHENO\n" + data, "must be a number, with no header"),
        ("fam", lambda data: data.replace(b" ", b","), "6 fields a line"),
        ("fam", lambda data: b"", "cannot be read"),
        ("bim", lines(lambda all_: all_[:-1]), "room for 80 variants"),
    ],
)
def test_files_that_do_not_fit_are_refused(plink, ending, change, message):
    prefix, _ = plink()
    edit(prefix, ending, change)
    with pytest.raises(ms.InputError, match=message):
        read_plink(prefix)


def test_a_line_too_many_a_changed_file_and_an_absent_one_are_named(plink):
    prefix, _ = plink()
    genotypes = read_plink(prefix)
    edit(prefix, "fam", lambda data: data + b"0 extra 0 0 0 0\n")
    with pytest.warns(ms.DataWarning, match="no line too many"):
        read_plink(prefix)
    plink(k=82)
    with pytest.raises(ms.InputError, match="changed or removed"):
        kinship(genotypes)
    with pytest.raises(ms.InputError, match=r"no file .*study.v2.bed'. Did you mean 'study.v1.bed'"):
        read_plink(prefix.with_name("study.v2"))


def test_families_tell_repeated_ids_apart(plink):
    prefix, _ = plink(4, 6, fid=list("aabb"), iid=list("1212"))
    with pytest.raises(ms.InputError, match=r"'1', '2'.* family=True"):
        read_plink(prefix)
    genotypes = read_plink(prefix, family=True)
    data, K = genotypes.samples.assign(y=[1, 3, 2, 5.0])[::-1], kinship(genotypes)
    model = ms.Model.from_formula("y ~ (1 | fid:iid)", data, covariances={"fid:iid": K})
    assert_array_equal(model._posterior.inputs.terms[1].covariance.matrix, K)


@pytest.mark.parametrize("standardize", [True, False])
def test_kinship_is_the_mean_product_over_variants(plink, standardize, monkeypatch):
    monkeypatch.setattr("marginalstan.genetics.relationship.slab_cells", lambda n: 17 * n)
    prefix, X = plink()
    p = np.delete(X, 3, axis=1).mean(axis=0) / 2
    W = (np.delete(X, 3, axis=1) - 2 * p) / (np.sqrt(2 * p * (1 - p)) if standardize else 1)
    genotypes = read_plink(prefix)
    for given in (X, sparse.csr_array(X), da.from_array(X, (7, 30)), pd.DataFrame(X), genotypes):
        assert_allclose(K := kinship(given, standardize), W @ W.T / 80, atol=1e-14)
    assert K.index.tolist() == K.columns.tolist() == genotypes.samples["iid"].tolist()


def test_kinship_refuses_what_counts_no_allele(plink):
    prefix, X = plink()
    with pytest.raises(ms.InputError, match="from -1 to 1"):
        kinship(X - 1)
    with pytest.raises(ms.InputError, match="a chromosome's name is text"):
        kinship((genotypes := read_plink(prefix))[:, genotypes.variants["chromosome"] == 2])


def test_a_pass_over_rows_reads_counts_in_chunks(plink, monkeypatch):
    monkeypatch.setattr(rows, "READ_CELLS", 1)
    prefix, X = plink(50, 6)
    chunks = rows.sweep(lambda _, chunk: [chunk], [read_plink(prefix)], "Reading", cells=1)
    assert len(chunks) == 4
    assert_allclose(np.vstack(chunks), X, rtol=1e-15)


K = np.array([[1, 0.5, -0.25], [0.5, 1.125, 0], [-0.25, 0, 0.75]])
LOWER = np.tril_indices(3)
PAIRS = "".join(f"{i + 1}\t{j + 1}\t900\t{K[i, j]}\n" for i, j in zip(*LOWER, strict=True)).encode()


def as_text(table):
    return "".join("\t".join(map(str, row)) + "\n" for row in table).encode()


@pytest.mark.parametrize(
    ("ending", "content"),
    [
        ("grm.bin", K[LOWER].astype("<f4").tobytes()),
        ("grm", PAIRS),
        ("grm.gz", gzip.compress(PAIRS)),
        ("rel", as_text(K)),
        ("rel", as_text(np.tril(K))),
        ("rel.gz", gzip.compress(as_text(row[: i + 1] for i, row in enumerate(K)))),
        ("rel.bin", K.tobytes()),
        ("rel.bin", K.astype("<f4").tobytes()),
        ("rel.bin", K[LOWER].tobytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_form_of_relationship_matrix(tmp_path, ending, content):
    path, ids = tmp_path / f"k.{ending}", tmp_path / f"k.{ending[:3]}.id"
    path.write_bytes(content)
    expected = pd.DataFrame(K, index=["007", "7", "NA"], columns=["007", "7", "NA"])
    for text, given in [("f 007\nf 7\ng NA\n", tmp_path / "k"), ("#IID\n007\n7\nNA\n", path)]:
        ids.write_text(text)
        pd.testing.assert_frame_equal(read_grm(given), expected)
    path.write_bytes(content[:-10])
    with pytest.raises(ms.InputError, match="truncated"):
        read_grm(path)
