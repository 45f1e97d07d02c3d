"""Fits that cost no inference."""

import numpy as np

import marginalstan as ms
from marginalstan.inference.result import Report, Result


def with_any_draws(twin, count=12):
    """A fit whose draws are arbitrary. They test a function of each draw as well as any would."""
    model, rng = twin.model(), np.random.default_rng(0)
    posterior = model._posterior
    scales = posterior.space.decode(rng.normal(size=(count, len(posterior.space.axes)))).variables(posterior.regression)
    draws = {
        name: (scales[name] if name in scales else rng.normal(size=(count, *v.shape))).reshape(1, count, *v.shape)
        for name, v in posterior.inputs.variables.items()
    }
    return ms.Fit(model, Result(posterior, Report("marginal", None, 0, {"total": 0.0}), draws))
