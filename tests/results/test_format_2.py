"""Files of format 2, each of which also holds what its fit gave when it was saved."""

import numpy as np
import pytest
from common import ROOT, table

import marginalstan as ms
from marginalstan.results.loo import leave_one_out

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
NEW = table(6, 3, seed=1).assign(t=[20, 21, 20, 22, 25, 23], visit=[0, 1, 2, 0, 1, 2])
NEW_ROWS = {"series": NEW, "visits": NEW, "known": None, "stan": NEW, "plink": None}


def answers(name, fit):
    moments = [np.ravel(moment(v)) for v in fit.model._posterior.inputs.variables for moment in (fit.mean, fit.sd)]
    rows = NEW_ROWS[name]
    return {
        "moments": np.concatenate(moments),
        "predictions": fit.predict(rows, noise=False, group_effects=name != "visits").to_numpy().ravel(),
        "held_out": np.ravel(leave_one_out(fit._result)[0][0, :3]),
    }


@pytest.mark.parametrize("name", NEW_ROWS)
def test_format_2_still_opens_whole(name):
    fit = ms.load(ROOT / "tests" / "saved" / f"format2_{name}.nc")
    saved = fit.idata["predictions"]
    assert str(fit.model) == saved.attrs["model"]
    for key, values in answers(name, fit).items():
        np.testing.assert_allclose(values, saved[key], rtol=1e-7, atol=1e-9, err_msg=key)
    if name == "stan":
        assert "generated quantities" in fit.stan_code()
        assert sorted(fit.stan_data()) == saved.attrs["stan_data"].split()
