"""The command `each`."""

import json

import numpy as np
import pandas as pd
import pytest

import marginalstan as ms
from marginalstan.cli import main


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(30, 3)), columns=["x", "=gene(1)", "a gene"]).assign(batch=np.arange(30) % 5)
    for row, name in enumerate(["x", "=gene(1)", "a gene"]):
        frame.loc[row, name] = np.nan
    return frame


@pytest.fixture
def path(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    return str(tmp_path / "rows.csv")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_each_outcome_keeps_its_own_rows_and_its_name_stays_text(rows, path, tmp_path, capsys):
    out = tmp_path / "table.csv"
    command = ["each", "*gene* ~ x + (1 | batch)", path, "--out", str(out)]
    assert main(command) == 0
    table = pd.read_csv(out, index_col=["outcome", "variable"])
    for name, written in {"=gene(1)": "'=gene(1)", "a gene": "a gene"}.items():
        exact = ms.Model.from_formula(f"`{name}` ~ x + (1 | batch)", rows).integrate(draws=0).summary()
        own = table.loc[written]
        np.testing.assert_allclose(own[["mean", "sd"]], exact.loc[own.index, ["mean", "sd"]], atol=1e-3)
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err
    assert main([*command, "--force"]) == 0


def test_the_table_is_printed(path, capsys):
    assert main(["each", "a* ~ 1", path]) == 0
    assert "a gene b[Intercept]" in capsys.readouterr().out
    assert main(["each", "*gene* ~ 1", path, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["outcome"] == "=gene(1)"


@pytest.mark.parametrize(
    ("formula", "message"), [("~ x", "left of the ~"), ("protein* ~ x", "matches"), ("* ~ x", "cannot be a predictor")]
)
def test_a_bad_pattern_is_refused(path, formula, message, capsys):
    assert main(["each", formula, path]) == 2
    assert message in capsys.readouterr().err
