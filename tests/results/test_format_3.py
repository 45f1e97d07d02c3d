"""Files of format 3, each of which also holds what its fit gave when it was saved."""

import numpy as np
import pandas as pd
import pytest
from common import ROOT

import marginalstan as ms
from marginalstan.results.loo import leave_one_out

NEW = pd.DataFrame(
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


def answers(name, fit):
    inputs = fit.model._posterior.inputs
    found = {
        "moments": np.concatenate([np.ravel(moment(v)) for v in inputs.variables for moment in (fit.mean, fit.sd)]),
        "fitted": fit.predict(noise=False).to_numpy()[0, :3].ravel(),
        "held_out": np.ravel(leave_one_out(fit._result)[0][0, :3]),
    }
    if BETWEEN[name]:
        column, values = BETWEEN[name]
        found["means"] = fit.means(column, at={column: values})["mean"].to_numpy()
        found["predictions"] = fit.predict(NEW, noise=False).to_numpy()[0, :3].ravel()
    return found


@pytest.mark.parametrize("name", BETWEEN)
def test_format_3_still_opens_whole(name):
    fit = ms.load(ROOT / "tests" / "saved" / f"format3_{name}.nc")
    saved = fit.idata["predictions"]
    assert str(fit.model) == saved.attrs["model"]
    for key, values in answers(name, fit).items():
        np.testing.assert_allclose(values, saved[key], rtol=1e-7, atol=1e-9, err_msg=key)
    if name == "related":
        assert "rho_gap" in fit.summary().index
    if name == "plink":
        variants = fit.model._posterior.inputs.terms[1].X.values.packed().variants
        assert variants["position"].tolist() == list(range(1, 300, 10))
        assert variants["chromosome"].tolist() == ["1"] * 15 + ["2"] * 15
        assert set(variants["allele_1"]) == {"A1"}
