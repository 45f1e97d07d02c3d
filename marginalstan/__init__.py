"""Bayesian Gaussian regressions and multilevel models, with the coefficients integrated out.

The names in `__all__` are the public interface. Each is imported on first use, which keeps the command line quick.

Read `model.py` first: it leads from a formula to a `Fit`. docs/development.md lists the layers below it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from marginalstan.comparison import compare
    from marginalstan.errors import AccuracyWarning, DataWarning, EngineError, InputError, SamplingWarning
    from marginalstan.io.maps import neighbours
    from marginalstan.model import Model, load
    from marginalstan.results.fit import Fit
    from marginalstan.results.plots import plot_comparison
    from marginalstan.spec import (
        AR1,
        ApproximateProcess,
        Fixed,
        GaussianProcess,
        Grid,
        Grouped,
        GroupSmooth,
        MultipleMembership,
        Pooled,
        Precision,
        RandomWalk,
        Sigma,
        Smooth,
        Unstructured,
    )
    from marginalstan.spec.priors import (
        LKJ,
        Exponential,
        Flat,
        Gamma,
        HalfCauchy,
        HalfNormal,
        HalfStudentT,
        InverseGamma,
        LogNormal,
        Normal,
        Uniform,
    )

__all__ = [
    "AR1",
    "LKJ",
    "AccuracyWarning",
    "ApproximateProcess",
    "DataWarning",
    "EngineError",
    "Exponential",
    "Fit",
    "Fixed",
    "Flat",
    "Gamma",
    "GaussianProcess",
    "Grid",
    "GroupSmooth",
    "Grouped",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "InputError",
    "InverseGamma",
    "LogNormal",
    "Model",
    "MultipleMembership",
    "Normal",
    "Pooled",
    "Precision",
    "RandomWalk",
    "SamplingWarning",
    "Sigma",
    "Smooth",
    "Uniform",
    "Unstructured",
    "compare",
    "load",
    "neighbours",
    "plot_comparison",
]

_HOMES = ("errors", "spec", "spec.priors", "model", "comparison", "results.fit", "results.plots", "io.maps")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name == "genetics":
        return import_module(f"{__name__}.genetics")
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
