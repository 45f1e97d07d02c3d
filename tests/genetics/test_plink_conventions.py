"""PLINK's missing codes and layouts, in its own files and in phenotype tables."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import marginalstan as ms
from marginalstan.formula import build
from marginalstan.genetics import kinship, read_plink

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")
NAN = np.nan


def warns(message):
    return pytest.warns(ms.DataWarning, match=message) if message else nullcontext()


def rewritten(plink, ending, lines):
    prefix, _ = plink(4, 4, missing=0)
    Path(f"{prefix}.{ending}").write_text("".join(f"{line}\n" for line in lines))
    return read_plink(prefix)


@pytest.mark.parametrize(
    ("fields", "values", "message"),
    [
        ("0 1 2 -9", [NAN, 1, 2, NAN], None),
        ("0 2 NA 2", [NAN, 2, NAN, 2], None),
        ("0 0 0 0", [NAN] * 4, None),
        ("0 1 2 3", [0, 1, 2, 3], None),
        ("#N/A nan -9.0 0.5", [NAN, NAN, NAN, 0.5], None),
        ("0 1 1 -9", [0, 1, 1, NAN], "zeros were kept"),
        ("0.0 1.0 2.0 1.0", [0, 1, 2, 1], "zeros were kept"),
        ("dead 1,5 3 4", [NAN, NAN, 3, 4], "'dead', '1,5' where numbers belong"),
    ],
)
def test_a_phenotypes_missing_values(plink, fields, values, message):
    with warns(message):
        genotypes = rewritten(plink, "fam", [f"f i{i} 0 0 1 7.5 {y}" for i, y in enumerate(fields.split())])
    assert_array_equal(genotypes.samples["phenotype_2"], values)


def test_an_unknown_sex_or_parent_is_missing(plink):
    lines = ["#FID IID PAT MAT SEX Y", "f a 0 0 M 1.5", "f b 0 0 2 2.5", "f c a b 0 4", "f\td 0\tb -9 5"]
    samples = rewritten(plink, "fam", lines).samples
    assert_array_equal(samples["sex"], [1, 2, NAN, NAN])
    assert samples[["father", "mother"]].fillna("?").sum().tolist() == ["??a?", "??bb"]
    with warns("Dropped 2 of 4 .* 'sex'"):
        build("phenotype ~ sex", samples)


@pytest.mark.parametrize("line", ["1 rs{0} {0}5 A G", "1 rs{0} NA {0}5 A G", "#\n1\trs{0} 0  {0}5 A G more"])
def test_each_layout_of_a_bim(plink, line):
    variants = rewritten(plink, "bim", map(line.format, range(4))).variants
    assert variants.drop(columns="cm").iloc[3].tolist() == ["1", "rs3", 35, "A", "G"]


@pytest.mark.parametrize(
    ("file", "command"),
    [("a b.pgen", "plink2 --pfile 'a b'"), ("a.ped", "plink --file a"), ("a.vcf.gz", "plink2 --vcf a.vcf.gz")],
)
def test_other_formats_get_the_command_that_converts_them(tmp_path, file, command):
    (tmp_path / file).touch()
    for prefix in (file, file.partition(".")[0]):
        with pytest.raises(ms.InputError, match=f"{command} .*--make-bed --out"):
            read_plink(tmp_path / prefix)


def test_kinship_uses_every_variant_and_individual(plink):
    """Where PLINK would leave out X and negative positions, and take the frequencies from the founders."""
    unusual = {"chromosome": ["1", "X"] * 40, "bp_position": np.arange(80) - 9, "father": ["0", "007"] * 15}
    plain, other = (read_plink(plink(name=name, **own)[0]) for name, own in [("plain", {}), ("other", unusual)])
    assert_allclose(kinship(other), kinship(plain))


@pytest.fixture
def pheno(tmp_path):
    def write(header, *rows, gap=" "):
        lines = [header, *(gap.join(["f", f"i{i}", *row.split()]) for i, row in enumerate(rows))]
        (tmp_path / "study.txt").write_text("\n".join(lines) + "\n")
        return tmp_path / "study.txt"

    return write


@pytest.mark.parametrize(("header", "gap"), [("FID IID y x", " "), ("#FID\tIID\ty\tx", "\t"), ("fid iid y x", " \t")])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(x)", "y ~ (1 | x)"])
def test_minus_nine_is_missing_in_a_phenotype_file(pheno, header, gap, formula):
    path = pheno(header, "1.5 4", "-9.0 4", "2.5 -9", "3.5 5", "-9.5 5", gap=gap)
    with pytest.warns(ms.DataWarning) as said:
        parsed = build(formula, path)
    assert parsed.y.tolist() == [1.5, 3.5, -9.5]
    assert parsed.terms[0].X.shape[1] <= 2
    assert sum("'-9' was read as a missing value" in str(one.message) for one in said) == 2
    assert len(build(formula, path, read_options={"missing": "NA"}).y) == 5


def test_zeros_in_a_phenotype_file(pheno):
    path = pheno("FID IID y SEX status", "1.5 1 0", "2.5 0 1", "3.5 2 2")
    with warns("Dropped 1"), warns("'SEX' .* '0' was read as a missing value"):
        assert build("y ~ SEX + status", path).y.tolist() == [1.5, 3.5]
    with warns("zeros were kept"):
        assert build("status ~ y", path).y.tolist() == [0, 1, 2]


def test_minus_nine_elsewhere_is_kept(pheno):
    path = pheno("FID IID y pc1 pc2", "1.5 1 0.5", "2.5 -9 1", "3.5 2 7")
    with warns("pooled columns 'pc1', 'pc2' .* have -9"):
        build('y ~ pooled("pc*")', path)
    table = pd.read_csv(path, sep=" ")
    with warns("'pc1' has '-9', which PLINK writes"):
        assert build("pc1 ~ 1", table).y.tolist() == [1, -9, 2]
    assert build("pc1 ~ 1", table.drop(columns="IID")).y.tolist() == [1, -9, 2]


@pytest.mark.parametrize(
    ("header", "early", "late"),
    [
        ("FID IID y", "f\t{}\t{}", "f {} {}"),
        ("FID\tIID\ty", "f {} {}", "f\t{}\t{}"),
        ("FID\tIID\ty", "f\t{}\t{}", "f {}\t\t{}"),
        ("FID\tIID\ty", "f\t{}\t{}", "f {} {}"),
        ("line\tplot y", " f \t{}  {}\t", "f\t\t{} {}"),
    ],
)
def test_spaces_and_tabs_may_be_mixed(tmp_path, header, early, late):
    rows = [(early if i < 150 else late).format(f"i{i}", i + 0.5) for i in range(160)]
    (tmp_path / "study.txt").write_text("\n".join([header, *rows]))
    assert_array_equal(build("y ~ 1", tmp_path / "study.txt").y, np.arange(160) + 0.5)


def test_tabs_alone_still_keep_empty_cells_and_spaces(tmp_path):
    (tmp_path / "study.txt").write_text("IID\tsite\tx\ty\na\tNew York\t\t1\nb\tOslo\t2\t3\nc\tLos Angeles\t\t5\n")
    parsed = build("y ~ (1 | site)", tmp_path / "study.txt")
    assert parsed.y.tolist() == [1, 3, 5]
    assert parsed.terms[1].groups.levels.tolist() == ["Los Angeles", "New York", "Oslo"]
