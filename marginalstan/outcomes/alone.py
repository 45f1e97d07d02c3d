"""One outcome's own fit, as its rows of the table."""

import time

import numpy as np

from marginalstan.errors import AccuracyWarning, collecting_warnings
from marginalstan.inference import methods, quadrature
from marginalstan.inference.cautions import cautioned
from marginalstan.inference.request import Request
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.outcomes.table import Form
from marginalstan.posterior import Posterior

DRAWS = 4000
"""As for `Model.fit`."""
MOST_INTEGRATED = 3
"""Up to this many scales and correlations, quadrature is used, since its means and sds have no Monte Carlo error.

On 80 rows it took 1.4, 2.2 and 6 times as long as `fit`, with two, three and four scales.
"""
TOLERANCE = 1e-3
"""Of that quadrature, in sds. It is a thirtieth of what `fit_each` promises. With up to three scales, halving or
doubling it changed the time by under 30%."""


def _result(posterior: Posterior, form: Form, seed: int) -> Result:
    if posterior.space.parameters <= MOST_INTEGRATED and posterior.design.is_small:
        return quadrature.run(posterior, DRAWS, seed, TOLERANCE, omit=form.effects)
    return methods.fit(posterior, "auto", Request(DRAWS, seed, form.effects))


def fit_alone(base: Posterior, y: Array, form: Form, seed: int) -> tuple[Array, list[str]]:
    """The numbers as (quantity, statistic), and the fit's problems and warnings of accuracy."""
    with collecting_warnings() as warnings:
        posterior = Posterior(base.inputs.with_outcome(y), earlier_design=base.design).prepared(time.perf_counter())
        result = cautioned(_result(posterior, form, seed))
    rows = []
    for name, elements in form.elements.items():
        mean, sd = (np.ravel(moment)[elements] for moment in result.moments(name))
        draws = result.draws[name].reshape(np.prod(result.shape), -1)[:, elements]
        rows.append(np.column_stack([mean, sd, *np.quantile(draws, form.shares, axis=0), np.mean(draws > 0, axis=0)]))
    doubts = [str(warning) for warning in warnings if isinstance(warning, AccuracyWarning)]
    return np.vstack([np.empty((0, len(form.statistics))), *rows]), [*result.report.problems, *doubts]
