"""Files of formats 2 and 3, each of which also holds what its fit gave when it was saved."""

import numpy as np
import pandas as pd
import pytest
from common import ROOT, table

import marginalstan as ms
from marginalstan.results.loo import leave_one_out

NEW_2 = table(6, 3, seed=1).assign(t=[20, 21, 20, 22, 25, 23], visit=[0, 1, 2, 0, 1, 2])
NEW_ROWS = {"series": NEW_2, "visits": NEW_2, "known": None, "stan": NEW_2, "plink": None}
NEW_3 = pd.DataFrame(
    {
        "x": [0.7, 2.2, 3.1],
        "z": [1.0, 0.4, 2.5],
        "w": [-1.0, 0.5, 2.0],
        "t": [0, 21, 35],
        "row": [0, 2, 3],
        "col": [1, 0, 2],
        "a": ["p", "q", "r"],
        "c": ["q", "q", "p"],
        "id": [3, 5, 6],
        "species": ["A", "C", "D"],
        "area": [1, 2, 4],
        "own": [0, 1, 2],
        "g": [0, 1, 2],
        "visit": [0, 1, 0],
        "arm": [0, 0, 0],
    }
)
"""Their levels were all fitted, so that the predictions hold no random numbers. `means` reaches between the levels."""
BETWEEN = {"related": ("t", [10, 60]), "smooths": ("x", [1.1, 6.0]), "plink": None}


def opened(file):
    return ms.load(ROOT / "tests" / "saved" / f"{file}.nc")


def assert_gives_what_was_saved(fit, answers):
    """The model's text, the moments, the held-out densities, and these further answers."""
    saved = fit.idata["predictions"]
    assert str(fit.model) == saved.attrs["model"]
    variables = fit.model._posterior.inputs.variables
    moments = np.concatenate([np.ravel(moment(name)) for name in variables for moment in (fit.mean, fit.sd)])
    held_out = np.ravel(leave_one_out(fit._result)[0][0, :3])
    for key, values in (answers | {"moments": moments, "held_out": held_out}).items():
        np.testing.assert_allclose(values, saved[key], rtol=1e-7, atol=1e-9, err_msg=key)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("name", NEW_ROWS)
def test_format_2_still_opens_whole(name):
    fit = opened(f"format2_{name}")
    predictions = fit.predict(NEW_ROWS[name], noise=False, group_effects=name != "visits")
    assert_gives_what_was_saved(fit, {"predictions": predictions.to_numpy().ravel()})
    if name == "stan":
        assert "generated quantities" in fit.stan_code()
        assert sorted(fit.stan_data()) == fit.idata["predictions"].attrs["stan_data"].split()


@pytest.mark.parametrize("name", BETWEEN)
def test_format_3_still_opens_whole(name):
    fit = opened(f"format3_{name}")
    answers = {"fitted": fit.predict(noise=False).to_numpy()[0, :3].ravel()}
    if BETWEEN[name]:
        column, values = BETWEEN[name]
        answers["means"] = fit.means(column, at={column: values})["mean"].to_numpy()
        answers["predictions"] = fit.predict(NEW_3, noise=False).to_numpy()[0, :3].ravel()
    assert_gives_what_was_saved(fit, answers)
    if name == "related":
        assert "rho_gap" in fit.summary().index
    if name == "plink":
        variants = fit.model._posterior.inputs.terms[1].X.values.packed().variants
        assert variants["position"].tolist() == list(range(1, 300, 10))
        assert variants["chromosome"].tolist() == ["1"] * 15 + ["2"] * 15
        assert set(variants["allele_1"]) == {"A1"}
