"""Fit one model by several methods, and tabulate their times and errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marginalstan.arguments import one_or_more, warn_unused, whole
from marginalstan.errors import InputError
from marginalstan.inference.diagnostics import bulk_ess, rhat
from marginalstan.inference.methods import METHODS, applicable
from marginalstan.inference.request import Request
from marginalstan.inference.stan.render import read_template
from marginalstan.model import Model, Path, posterior_of
from marginalstan.resources import require_memory
from marginalstan.results.fit import Fit, result_of
from marginalstan.spec import Pooled
from marginalstan.spec.priors import HalfNormal, LogNormal

STAN_METHODS = ("marginal", "full")
USUAL = {"warmup": None, "engine": "auto"}
"""The defaults of these arguments of `compare`. Any other value is reported as unused if no method runs Stan."""


def paper_model(n: int, k: int, seed: int | None = None) -> Model:
    """The paper's experiment: X, the coefficients and the noise are all standard normal. The priors are its own too."""
    require_memory(2 * whole(n, "N", 1) * whole(k, "K", 1), f"Simulating {n:,} by {k:,}", "Use a smaller size.")
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, k))
    y = X @ rng.standard_normal(k) + rng.standard_normal(n)
    return Model(y, [Pooled("beta", X, scale=LogNormal(0, 0.25))], sigma=HalfNormal(1))


def fit_all(
    model: Model,
    methods: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    centered: bool | None = None,
    **options: Any,
) -> dict[str, Fit]:
    """The fits, in the order of METHODS. `options` are those of `Model.sample`."""
    if not isinstance(model, Model):
        raise InputError(f"compare takes a Model, not a {type(model).__name__}.")
    template = read_template(options.get("template"))
    changed = template is not None and template.changes_model
    total = whole(draws, "draws", 1) * whole(chains, "chains", 1)
    if methods is None:
        methods = STAN_METHODS if changed else applicable(posterior_of(model), Request(total, 0))
    methods = one_or_more(methods or [""], "methods", METHODS)
    without_stan = [method for method in methods if method not in STAN_METHODS]
    if changed and without_stan:
        method = without_stan[0]
        raise InputError(f"The template changes the model, and {method} cannot follow it. Leave {method} out.")
    if "full" not in methods:
        warn_unused('without the method "full"', centered=centered)
    if not set(STAN_METHODS) & set(methods):
        stan = {name: options.get(name) for name in ("template", "extra_data", "adapt_delta")}
        stan |= {name: options.get(name) for name, default in USUAL.items() if options.get(name) != default}
        warn_unused("where no method runs Stan", **stan)
    fits = {}
    for method in (method for method in METHODS if method in methods):
        posterior_of(model).forget_search()
        if method not in STAN_METHODS:
            fits[method] = model.fit(
                method=method, draws=total, seed=options.get("seed"), progress=options.get("progress")
            )
        else:
            form: dict[str, Any] = {"marginalize": False, "centered": centered} if method == "full" else {}
            fits[method] = model.sample(draws=draws, chains=chains, **form, **options)
    return fits


def tabulate(fits: Mapping[str, Fit]) -> pd.DataFrame:
    results = {method: result_of(fit) for method, fit in fits.items()}
    reference = next(iter(results.values()))
    # A parameter that enters the model may have no posterior mean, as the horseshoe's local scales have none.
    compared = reference.posterior.inputs.variables if reference.report.changes else reference.variables
    rows = {}
    for method, result in results.items():
        report = result.report
        seconds = report.timings["total"] - report.timings.get("compile", 0)
        gaps = np.concatenate([np.ravel(result.moments(name)[0] - reference.moments(name)[0]) for name in compared])
        sds = np.concatenate([np.ravel(reference.moments(name)[1]) for name in reference.variables])
        error = float(np.abs(gaps[np.isfinite(gaps)]).max(initial=0))
        if result is reference:
            # The first row has nothing to differ from. Quadrature estimates its own error, in posterior sds.
            error = math.nan
            if method == "quadrature" and report.error is not None:
                error = report.error * float(sds[np.isfinite(sds)].max(initial=0))
        ess = pd.Series(np.concatenate([np.ravel(bulk_ess(draws)) for draws in result.draws.values()]))
        rhats = pd.Series(np.concatenate([np.ravel(rhat(draws)) for draws in result.draws.values()]))
        rows[method] = {
            "seconds": seconds,
            "max_error": error,
            "min_ess": ess.min(),
            "ess_per_second": ess.min() / seconds,
            "max_rhat": rhats.max(),
            "divergences": int(np.sum(result.sample_stats.get("diverging", 0))),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    table.attrs = {"reference": reference.report.method, "n": len(reference.posterior.inputs.y)}
    return table


def compare(
    model: Model,
    methods: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    engine: str = "auto",
    template: Path | None = None,
    extra_data: Mapping[str, ArrayLike] | None = None,
    centered: bool | None = None,
    adapt_delta: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit one model by several methods, and tabulate their times and errors.

    Parameters
    ----------
    model : Model
        The model to fit.
    methods : list of str, optional
        Among "quadrature", "marginal", "full", "importance", "sweep" and "kernels". By default all that apply.
    draws : int, default 1000
        In each chain. A method that runs no Stan makes `draws` × `chains` in all.
    chains : int, default 4
        The number of Stan's chains.
    seed : int, optional
        Fixes the draws on one machine.
    warmup, engine, template, extra_data, centered, adapt_delta : optional
        As for `Model.sample`, for the methods that run Stan.
    progress : bool, optional
        Whether long work shows a bar. By default it does in terminals and notebooks.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with `seconds`, `max_error`, `min_ess`, `ess_per_second`, `max_rhat` and `divergences`.
        `seconds` counts the precompute but not a compile. `max_error` is the largest difference of a posterior mean
        from the first row's. In that row it is quadrature's own estimate, or NaN for a sampler. It leaves out the
        parameters of a template that enters the model.

    Examples
    --------
    >>> import marginalstan as ms
    >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
    >>> ms.compare(model, ["quadrature", "importance"]).index.tolist()
    ['quadrature', 'importance']
    """
    options = {"warmup": warmup, "seed": seed, "engine": engine, "template": template, "extra_data": extra_data}
    return tabulate(
        fit_all(
            model,
            methods,
            draws=draws,
            chains=chains,
            centered=centered,
            adapt_delta=adapt_delta,
            progress=progress,
            **options,
        )
    )
