"""Fit one model by several methods, and tabulate their times and errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.arguments import whole
from marginalstan.errors import InputError, listing, nearest
from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS, count_parameters
from marginalstan.inference.stan.render import read_template
from marginalstan.model import Model, Path
from marginalstan.resources import require_memory
from marginalstan.results.diagnostics import bulk_ess, rhat
from marginalstan.results.fit import Fit
from marginalstan.spec import Pooled
from marginalstan.spec.priors import HalfNormal, LogNormal

METHODS = ("quadrature", "marginal", "full")


def paper_model(n: int, k: int, seed: int | None = None) -> Model:
    """The paper's experiment: X, the coefficients and the noise are all standard normal."""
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
    if methods is None:
        methods = METHODS[changed or count_parameters(model._reduction.record) > MOST_PARAMETERS :]
    methods = [methods] if isinstance(methods, str) else methods
    for method in methods or [""]:
        if method not in METHODS:
            raise InputError(f"methods must be among {listing(METHODS)}, not {method!r}.{nearest(method, METHODS)}")
    if changed and "quadrature" in methods:
        raise InputError("The template changes the model, and quadrature cannot follow it. Leave quadrature out.")
    fits = {}
    for method in (method for method in METHODS if method in methods):
        fresh = model._without_search()
        if method == "quadrature":
            total = whole(draws, "draws", 1) * whole(chains, "chains", 1)
            fits[method] = fresh.integrate(draws=total, seed=options.get("seed"), progress=options.get("progress"))
        else:
            form: dict[str, Any] = {"marginalize": False, "centered": centered} if method == "full" else {}
            fits[method] = fresh.sample(draws=draws, chains=chains, **form, **options)
    return fits


def tabulate(fits: Mapping[str, Fit]) -> pd.DataFrame:
    reference, rows = next(iter(fits.values())), {}
    for method, fit in fits.items():
        seconds = fit.timings["total"] - fit.timings.get("compile", 0)
        gaps = np.concatenate(
            [np.ravel(fit._moments(name)[0] - reference._moments(name)[0]) for name in reference._variables]
        )
        sds = np.concatenate([np.ravel(reference._moments(name)[1]) for name in reference._variables])
        error = float(np.abs(gaps[np.isfinite(gaps)]).max(initial=0))
        if fit is reference:
            error = math.nan if fit.error is None else fit.error * float(sds[np.isfinite(sds)].max(initial=0))
        ess, rhats = (
            pd.Series(np.concatenate([np.ravel(f(v)) for v in fit._draws.values()])) for f in (bulk_ess, rhat)
        )
        rows[method] = {
            "seconds": seconds,
            "max_error": error,
            "min_ess": ess.min(),
            "ess_per_second": ess.min() / seconds,
            "max_rhat": rhats.max(),
            "divergences": int(np.sum(fit._stats.get("diverging", 0))),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    table.attrs = {"reference": reference.method, "n": len(reference.model._inputs.y)}
    return table


def compare(
    model: Model,
    methods: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    engine: str = "auto",
    template: Path | None = None,
    extra_data: Mapping[str, Any] | None = None,
    centered: bool | None = None,
    adapt_delta: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit by "quadrature", "marginal" and "full", or by those of them that apply, and return one row for each.

    `seconds` counts the precompute but not a compile. `max_error` is the largest difference of a posterior mean from
    the first row's. In that row it is quadrature's own estimate, or NaN for a sampler.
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
