"""What the terms say of a fit, such as that a basis is too coarse for the fitted length."""

from collections.abc import Iterator

import numpy as np

from marginalstan.inference.result import Result
from marginalstan.spec import Term


def term_cautions(result: Result) -> Iterator[str]:
    model = result.posterior.resolved
    for term, names in zip(model.terms, model.names, strict=True):
        if type(term).cautions is Term.cautions:
            continue
        variables = {"sd": names.sd, "sigma": "sigma", **names.own}
        priors = {"sd": term.scales[0], "sigma": float(model.noise.known_sd) or None, **term.stated}
        value = {name: prior for name, prior in priors.items() if isinstance(prior, float)}
        for name, variable in variables.items():
            if variable in model.scale_names and not model.variables[variable].shape:
                value[name] = _typical(result, variable)
        yield from term.cautions(value)


def _typical(result: Result, variable: str) -> float:
    """The median, or the mean if the fit has no draws."""
    if result.draws and variable in result.draws:
        return float(np.median(result.draws[variable]))
    return float(result.moments(variable)[0])
