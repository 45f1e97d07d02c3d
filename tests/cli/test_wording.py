"""The command line asks only for what it has."""

import io

import numpy as np
import pandas as pd
import pytest
from common import table

import marginalstan as ms
from marginalstan.cli import main
from marginalstan.cli.wording import with_flags


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("fits"), table().assign(s=np.linspace(1, 9, 90))
    rows.to_csv(folder / "new.csv", index=False)
    for name, noise in {"se": {"error_covariance": np.eye(90) + 0.2}, "weights": {"weights": rows.s.values}}.items():
        ms.Model.from_formula("y ~ x + f", rows, **noise).integrate(draws=40, seed=1).save(folder / f"{name}.nc")
    return folder


@pytest.mark.parametrize(("key", "status"), [("se", 2), ("weights", 0)])
def test_predict_asks_for_a_flag_that_gives_the_new_rows_noise(folder, capsys, key, status):
    command = ["predict", str(folder / f"{key}.nc"), str(folder / "new.csv"), "--seed", "1", "--format", "csv"]
    assert main(command) == status
    assert f"Pass --{key} COLUMN" in capsys.readouterr().err
    assert main([*command, f"--{key}", "s"]) == 0
    printed, rows = capsys.readouterr(), pd.read_csv(folder / "new.csv")
    right = ms.load(folder / f"{key}.nc").predict(rows, seed=1, **{key: rows.s.values})
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed.out))["sd"], right.std(["chain", "draw"], ddof=1))
    assert not printed.err
    assert main([*command[:2], f"--{key}", "s"]) == 2
    assert "Give their FILE" in capsys.readouterr().err


def test_contrasts_asks_for_its_own_flag(folder, capsys):
    assert main(["contrasts", str(folder / "se.nc"), "x"]) == 2
    assert "as in --at 'x=0,1'." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Pass se=, or noise=False to predict.", "Pass --se COLUMN, or --no-noise to predict."),
        ("Use model.fit() or integrate(), which do not.", "Use --method auto or --method quadrature, which do not."),
        ('Use fit(method="sweep").', "Use --method sweep."),
        ("Use fit() (or --method auto), which has no such limit.", "Use --method auto, which has no such limit."),
        ('as se="column" (--se on the command line).', "as --se COLUMN."),
        ("Leave it out of by=, or choose levels with at=.", "Leave it out of --by, or choose levels with --at."),
        ("Add f + s(x, by=f).", None),
        ("There is no column 'noise=False' in the rows' file.", None),
    ],
)
def test_arguments_become_flags_and_formulas_and_names_stay(message, shown):
    assert with_flags(message) == (shown or message)
