"""Pedigrees and trees, against covariances from their definitions."""

import json

import numpy as np
import pandas as pd
import pytest
from related import BORDERS, FAMILY, LEVEL, Y, dense, relationships

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.genetics import pedigree, pedigrees, read_tree

pytestmark = pytest.mark.filterwarnings("error::marginalstan.DataWarning")
TREE = "((a:1,b:2)95:1,(c:1.5,d:0.5,e:1)inner:2,f:4):7;"
SHARED = np.array(
    [
        [2, 1, 0, 0, 0, 0],
        [1, 3, 0, 0, 0, 0],
        [0, 0, 3.5, 2, 2, 0],
        [0, 0, 2, 2.5, 2, 0],
        [0, 0, 2, 2, 3, 0],
        [0, 0, 0, 0, 0, 4],
    ]
)


@pytest.fixture
def written(tmp_path):
    def write(text, name="file.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def lines(rows, delimiter=","):
    return "".join(delimiter.join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)


@pytest.mark.parametrize("at_once", [40, 2**23])
def test_overlapping_generations_with_inbreeding_and_selfing(at_once, monkeypatch):
    monkeypatch.setattr(pedigrees, "MOST_ANCESTORS", at_once)
    rng = np.random.default_rng(0)
    rows = [(i, *(rng.integers(max(i - 9, 0), i, 2) * (rng.random(2) < 0.9))) for i in range(1, 81)]
    A = relationships(rows)
    assert np.diag(A).max() > 1.5
    with pytest.warns(ms.DataWarning, match="as a plant may be"):
        known = pedigree(rng.permutation(rows))
    np.testing.assert_allclose(dense(known, range(1, 81)), A, atol=1e-9)


@pytest.mark.parametrize("unknown", ["0", "", "NA", "."])
@pytest.mark.parametrize("header", [[], [("id", "sire", "dam")]])
@pytest.mark.parametrize("prefix", ["", "cow"])
def test_a_pedigree_file_with_or_without_a_header_or_its_founders(written, unknown, header, prefix):
    rows = [[f"{prefix}{i}" if i else unknown for i in row] for row in FAMILY[:1:-1]]
    order = [f"{prefix}{i}" if prefix else i for i in range(1, 10)]
    np.testing.assert_allclose(dense(pedigree(written(lines(header + rows))), order), relationships(FAMILY), atol=1e-9)


def test_founders_at_the_top_of_a_file_with_no_header_are_kept(written):
    assert set(pedigree(written("7,,\n1,,\n3,1,2\n4,1,2\n")).levels) == {1, 2, 3, 4, 7}


def test_an_id_with_and_without_a_thousands_separator_gets_a_word(written):
    with pytest.warns(ms.DataWarning, match="'1,005' and '1005'"):
        pedigree(written('id,sire,dam\n"1,005",0,0\n7,1005,0\n'))


def test_the_package_alone_gives_genetics(monkeypatch):
    monkeypatch.delattr(ms, "genetics")
    assert ms.genetics.pedigree is pedigree


def test_a_frame_whose_parents_are_floats_with_gaps():
    frame = pd.DataFrame(FAMILY).replace(0, np.nan).assign(born=2000)
    np.testing.assert_allclose(dense(pedigree(frame), range(1, 10)), relationships(FAMILY), atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(4, 1, 0), (1, 2, 0), (2, 3, 0), (3, 1, 0)], "'1' has the parent '2' at row 3 of .*'3' has the parent '1'"),
        ([(1, 1, 0)], "'1' is its own ancestor"),
        ([(1, 0, 0), (2, 0, 0), (1, 2, 0)], "'1' twice, at row 2 of file.txt and row 4"),
        ([(1, 0, 0), (0, 1, 2)], "called '0' at row 3"),
        ([(1, 0, 0), (None, 1, 2)], "no value at row 3"),
        ([], "no rows"),
    ],
)
def test_a_bad_pedigree_names_its_rows(written, rows, message):
    with pytest.raises(ms.InputError, match=message):
        pedigree(written(lines([("id", "sire", "dam"), *rows])))


def test_a_pedigree_needs_three_columns():
    with pytest.raises(ms.InputError, match="an individual, its sire and its dam"):
        pedigree([(1, 2)])


def test_a_sire_that_is_a_dam_gets_a_word():
    with pytest.warns(ms.DataWarning, match="'2' is a sire at row 1 and a dam at row 0.*plant"):
        pedigree([(3, 1, 2), (4, 2, 0)])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TREE, "utf-8"),
        (TREE.replace(",", " ,\r\n").replace("a:", "'a'[&note, (x)] : "), "utf-16"),
        ("[&R] ((a:1,b:2):1,((c:1.5,d:5e-1):0,e:1):2,f:4)", "utf-8-sig"),
    ],
)
def test_tips_covary_by_their_shared_path(written, text, encoding):
    tree = read_tree(written(text, encoding=encoding))
    np.testing.assert_allclose(dense(tree, list("abcdef")), SHARED / 3, atol=1e-12)


def test_inner_nodes_are_named_and_a_tip_may_be_its_parent(written):
    assert {"inner", "node 2"} == set(read_tree(written(TREE)).levels) - set("abcdef")
    tree = read_tree(written("((a:0,b:1):1,c:3);"))
    np.testing.assert_allclose(dense(tree, list("abc")), np.array([[1, 1, 0], [1, 2, 0], [0, 0, 3]]) / 2, atol=1e-12)


def test_a_tree_may_be_deep(written):
    text = "(" * 3000 + "first:1" + "".join(f",t{i}:1):1" for i in range(3000))
    assert len(read_tree(written(text)).levels) == 6000


def test_a_guessed_encoding_gets_a_word(written):
    with pytest.warns(ms.DataWarning, match="read as cp1252"):
        assert "é" in read_tree(written("(é:1,b:1);", encoding="cp1252")).levels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a:1,b:1):1,c:1;", "ends early"),
        ("(a:1,\nb:1)):1;", "line 2, character 5.*outside all brackets"),
        ("(a:1,b:x);", "not 'x'"),
        ("(a:1,b:-1);", "not negative"),
        ("(a:1,b:1:2);", "out of place"),
        ("((a:1,b:1):1(c:1));", "out of place"),
        ("(a:1,'b:1);", "no partner"),
        ("(a:1,b:1);(a:1,b:1);", "one tree"),
        ("(a:1,a:1);", "'a' twice"),
        ("(a:1,:1);", "no label"),
        ("(a,b);", "no length for the branch to 'a'"),
        ("((a:0,b:0):1,c:1);", "'b' is at no distance from the tip 'a'"),
        ("(a:0,b:1);", "no distance from the root"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
        ("", "no Newick tree"),
    ],
)
def test_a_malformed_tree_is_refused(written, text, message):
    with pytest.raises(ms.InputError, match=message):
        read_tree(written(text))


@pytest.mark.parametrize("flag", ["pedigree", "tree", "neighbours"])
def test_the_command_line_reads_each_file(written, flag, capsys):
    text, groups, reader = {
        "pedigree": (lines(FAMILY, " "), LEVEL + 1, pedigree),
        "tree": (TREE, np.array(list("abcdeabc"))[LEVEL], read_tree),
        "neighbours": (lines([("area", "next"), *BORDERS]), LEVEL, ms.neighbours),
    }[flag]
    path = written(text)
    data = written(pd.DataFrame({"y": Y, "g": groups}).to_csv(index=False), "data.csv")
    command = ["fit", "y ~ (1 | g)", str(data), f"--{flag}", f"g={path}", "--method", "quadrature", "--format", "json"]
    assert main(command) == 0
    known = reader(path)
    K = pd.DataFrame(dense(known, known.levels), known.levels, known.levels)
    right = ms.Model.from_formula("y ~ (1 | g)", data, covariances={"g": K}).integrate(draws=0)
    [row] = (row for row in json.loads(capsys.readouterr().out) if "sd_g" in row.values())
    assert row["mean"] == pytest.approx(right.mean("sd_g").item(), rel=1e-3)
    assert main([*command, f"--{flag}", f"g={path}"]) != 0
    assert "two covariances" in capsys.readouterr().err


def test_a_tree_ranks_its_tips_and_not_its_ancestors(written, tmp_path):
    rows = pd.DataFrame({"species": list("abcde") * 2, "y": np.arange(10.0)})
    model = ms.Model.from_formula("y ~ (1 | species)", rows, covariances={"species": read_tree(written(TREE))})
    model.integrate(draws=40, seed=1).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    table = fit.groups("species").set_index("species")
    assert table["mean"].notna().all()
    assert set(table.index[table["rank"].isna()]) == {"inner", "node 2"}
    tips = fit.idata.posterior["species"].sel(species_level=list("abcdef")).to_numpy().reshape(40, 6)
    np.testing.assert_allclose(table["rank"][list("abcdef")], (tips[:, :, None] <= tips[:, None]).sum(axis=2).mean(0))
    assert table["p_best"].sum() == pytest.approx(1)
    assert len(fit.plot_groups("species").axes[0].get_yticks()) == 6


@pytest.mark.parametrize(
    "related", [pedigree([(2, 1, 0), (3, 1, 0), (4, 1, 0)]), ms.neighbours([(1, 2), (1, 3), (1, 4)])]
)
def test_a_parent_or_an_area_with_no_rows_is_still_ranked(related):
    rows = pd.DataFrame({"id": [2, 3, 4] * 3, "y": np.arange(9.0)})
    fit = ms.Model.from_formula("y ~ (1 | id)", rows, covariances={"id": related}).integrate(draws=40, seed=1)
    assert fit.groups("id")["rank"].sum(skipna=False) == pytest.approx(10)
