"""The manual's code runs and prints what the manual shows, and the public names are documented and typed."""

import doctest
import inspect
import re
import shlex
import shutil
import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from common import ROOT
from matplotlib import pyplot as plt

import marginalstan as ms
from marginalstan import genetics
from marginalstan.cli import main

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if b"```python" in path.read_bytes()]
IN_SDS = 6 * np.sqrt(2) * 2.7 / np.sqrt(1000)
"""Six standard errors of the gap between two runs' 2.5% quantiles, at the least ESS that `fit` promises."""

PUBLIC = {name: getattr(module, name) for module in (ms, genetics) for name in module.__all__} | {
    f"{kind.__name__}.{name}": member.func if isinstance(member, cached_property) else getattr(kind, name)
    for kind in (ms.Model, ms.Fit, genetics.Genotypes)
    for name, member in vars(kind).items()
    if not name.startswith("_") and (kind is not genetics.Genotypes or name == "select")
}
NOT_CALLED = (ms.Fit, genetics.Genotypes, Exception)


@pytest.fixture(autouse=True)
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        yield
    plt.close("all")


def assert_same_output(printed, shown):
    """Words agree, and so do numbers: in a table of estimates up to Monte Carlo error, and otherwise closely."""
    printed, shown = printed.strip().splitlines(), shown.strip().splitlines()
    assert [NUMBER.sub("#", line).split() for line in printed] == [NUMBER.sub("#", line).split() for line in shown]
    columns = []
    for lines in zip(printed, shown, strict=True):
        got, wanted = ([float(number.replace(",", "")) for number in NUMBER.findall(line)] for line in lines)
        if {"mean", "sd"} <= set(words := lines[1].split()):
            columns = words[words.index("mean") :]
        elif columns and len(wanted) >= len(columns):
            got, wanted = (dict(zip(columns, row[-len(columns) :], strict=True)) for row in (got, wanted))
            for name in set(columns) - {"ess_bulk", "ess_tail", "r_hat"}:
                error = wanted["sd"] * (IN_SDS / 2.7 if name in ("mean", "sd") else IN_SDS)
                assert got[name] == pytest.approx(wanted[name], abs=0.1 if name == "p_positive" else error), lines
        elif not lines[1].startswith("Fit:"):
            assert got == pytest.approx(wanted, rel=1e-4), lines


def test_a_wrong_output_is_noticed():
    shown = "  mean   sd\nx 10.0  1.0"
    assert_same_output("mean sd\nx 10.1 1.0", shown)
    for printed in ("mean sd\nx 11.0 1.0", "mean sd\nz 10.0 1.0", "mean sd"):
        with pytest.raises(AssertionError):
            assert_same_output(printed, shown)


def for_templates(page, folder):
    (folder / "mine.stan.jinja").write_text(re.search(r"```jinja\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    genes, diet, noise = np.random.default_rng(0).normal(size=(3, 40, 3))
    return {"model": ms.Model((genes + diet + noise).sum(axis=1), [ms.Pooled("genes", genes), ms.Pooled("diet", diet)])}


def for_genetics(_, folder):
    rng, ids = np.random.default_rng(0), [f"m{i}" for i in range(30)]
    counts = rng.binomial(2, 0.4, (30, 40)).astype(float)
    traits = counts @ rng.normal(0, 0.3, (40, 2)) + rng.normal(size=(30, 2))
    traits[-3:] = -9
    for name in ("mice", "candidates"):
        to_bed(folder / f"{name}.bed", counts, {"iid": ids, "chromosome": ["1"] * 20 + ["2"] * 20})
    rows = [f"f {iid} 0 0 {1 + i % 2} {a} {b}\n" for i, (iid, (a, b)) in enumerate(zip(ids, traits, strict=True))]
    (folder / "mice.fam").write_text("".join(rows), encoding="utf-8")
    return {"np": np, "A": pd.DataFrame(np.kron(np.eye(10), (np.eye(3) + 1) / 2), ids, ids)}


def for_large_data(*_):
    X = np.random.default_rng(0).normal(size=(20, 50))
    return {"model": ms.Model(X.sum(axis=1), [ms.Pooled("markers", X)]), "new": {"markers": X[:3]}}


ASSUMED = {"templates": for_templates, "genetics": for_genetics, "large-data": for_large_data}
"""What a page takes the reader to have already."""


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_page_runs_and_prints_what_it_says(path, tmp_path, capsys):
    """A text block right after the code is its output, and `# about 2.1 and 3` gives the numbers that it prints."""
    page = path.read_text(encoding="utf-8")
    scope, blocks = ASSUMED[path.stem](page, tmp_path) if path.stem in ASSUMED else {}, BLOCK.findall(page)
    assert len(blocks) == page.count("```python")
    for code, shown in blocks:
        exec(code, scope)
        printed = capsys.readouterr().out
        if claims := NUMBER.findall(" ".join(re.findall(r"# about ([^:\n]*)", code))):
            assert list(map(float, printed.split())) == pytest.approx(list(map(float, claims)), rel=0.05)
        if shown:
            assert_same_output(printed, shown)


def test_the_translations_from_r_run():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(96), 4)
    d = pd.DataFrame(rng.uniform(1, 2, (96, 4)), columns=["y", "x", "w", "s"]).assign(
        g=g + 1, t=t, h=rng.integers(5, size=96), f=rng.choice(["u", "v"], 96)
    )
    model = ms.Model.from_formula("y ~ x + f + (1 | g)", d)
    scope = {"ms": ms, "d": d, "new": d.head(), "K": pd.DataFrame(np.eye(25)), "formula": "y ~ x + (1 | g)"}
    scope |= {"parents": [(i, 0, 0) for i in range(1, 25)], "borders": [(i, i + 1) for i in range(1, 24)]}
    scope |= {"model": model, "fit": model.fit(draws=400)}
    rows = re.findall(r"^\|[^|]*\| `([^`]*)` \|", (ROOT / "docs/from-r.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert len(rows) > 25
    for code in (row.replace(r"\|", "|") for row in rows):
        exec(f"ms.Model.from_formula({code!r}, d)" if code.startswith("y ~") else code, scope)


def test_the_commands_run(capsys, monkeypatch):
    """With few draws and no plots, which have tests of their own. The README's command is the first of these."""
    monkeypatch.setattr("marginalstan.cli.commands._write_plots", lambda *_: None)
    readme, page = (
        re.findall(r"^marginalstan (.*)", (ROOT / name).read_text(encoding="utf-8"), re.MULTILINE)
        for name in ("README.md", "docs/command-line.md")
    )
    assert readme == page[:1]
    quick = {"fit": "--draws 100", "compare": "--draws 50 --warmup 50 --chains 1"}
    for words in (shlex.split(line, comments=True) for line in page):
        assert main(words + quick.get(words[0], "").split()) == 0
        assert capsys.readouterr().out


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_runs_by_itself(name):
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(PUBLIC[name].__doc__), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC.items() if not (inspect.isclass(value) and issubclass(value, NOT_CALLED))]
)
def test_every_parameter_is_documented_and_typed(name):
    parameters = {key: value for key, value in inspect.signature(PUBLIC[name]).parameters.items() if key != "self"}
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", inspect.getdoc(PUBLIC[name]), re.DOTALL | re.MULTILINE)
    described = re.findall(r"^(\w[\w, ]*) : .+\n    \S", section[1], re.MULTILINE) if section else []
    assert sorted(key for keys in described for key in keys.split(", ")) == sorted(parameters)
    for parameter in parameters.values():
        assert parameter.annotation is not parameter.empty
        # NumPy's own types, and a list of labels, leave their elements open.
        assert not re.search(r"(^|\| |, )(typing\.)?Any\]?( \||$)", str(parameter.annotation)), parameter
