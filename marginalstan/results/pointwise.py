"""The groups that ArviZ's model checks need, beyond those of `idata`."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import stats

from marginalstan.errors import warn
from marginalstan.inference.result import Result
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, dense
from marginalstan.precompute.fixed_columns import intercept_is_centred
from marginalstan.resources import require_memory
from marginalstan.results import templated
from marginalstan.results.groups import by_draw, outcome_name, unique_rows
from marginalstan.results.predictors import predictors
from marginalstan.spec.levels import Factor
from marginalstan.spec.parameters import Bounded
from marginalstan.spec.priors import LKJ, Normal, Prior, ScalePrior
from marginalstan.spec.variables import term_parameters, unused

MOST_COLUMNS = 50
"""A wider matrix stays out of `constant_data`. It is our convention, which docs/fits.md states."""


def _log_density(prior: Prior | Bounded | float | None, values: Array) -> Array:
    if isinstance(prior, Bounded):
        return prior.log_density(values)
    if isinstance(prior, Normal):
        return stats.norm.logpdf(values, prior.mean, prior.sd)
    return prior.log_density(values) if isinstance(prior, ScalePrior) else np.zeros_like(values)


def _as_the_priors_see_them(result: Result) -> dict[int, Array]:
    """Each Fixed term's draws. A default prior on the intercept holds at the predictors' means."""
    inputs = result.posterior.inputs
    design = result.posterior.design
    fixed = design.fixed
    variables = [names.value for names in inputs.names]
    b = {i: result.draws_of(variables[i]) for i in fixed.places}
    if not intercept_is_centred(inputs.terms, fixed.intercept):
        return b
    centers = {i: fixed.center[place] for i, place in fixed.places.items()} | design.centers
    shift = np.sum([result.draws_of(variables[i]) @ center for i, center in centers.items()], axis=0)
    return {i: b[i] + shift[..., None] * fixed.intercept[place] for i, place in fixed.places.items()}


def _log_prior(result: Result) -> xr.Dataset:
    """The log densities of the priors that a user chooses, so not of the effects given their scales.

    Those of LKJ priors lack their normalising constant.
    """
    inputs = result.posterior.resolved
    fixed = _as_the_priors_see_them(result)
    group = xr.Dataset()

    def add(name: str, priors: tuple[Prior | Bounded | float | None, ...], values: Array | None = None) -> None:
        if name in result.draws:
            values = (result.draws[name] if values is None else values).reshape(*result.shape, -1)
            each = np.stack([_log_density(prior, values[..., j]) for j, prior in enumerate(priors)], axis=2)
            group[name] = by_draw(each.reshape(result.draws[name].shape), result.variables[name].coords)

    def add_correlation(name: str, prior: LKJ) -> None:
        # A singular draw would give -inf. exp(-700) is near the least positive double.
        log_determinant = np.linalg.slogdet(result.draws_of(name))[1].clip(-700)
        group[name] = by_draw((prior.eta - 1) * log_determinant.reshape(*result.shape, -1).sum(axis=2), {})

    parameters = list(inputs.noise.structure.parameters if inputs.noise.structure else ())
    for i, (term, names) in enumerate(zip(inputs.terms, inputs.names, strict=True)):
        if not term.scales:
            add(names.value, term.prior, fixed[i])
            continue
        if not isinstance(term.mean, float):
            add(names.mu, (term.mean,))
        add(names.sd, term.scales)
        if term.correlation is not None:
            add_correlation(names.cor, term.correlation)
        parameters += term_parameters(term, names)
    if inputs.noise.learns_sigma:
        add("sigma", (inputs.noise.sigma,))
    for one in parameters:
        if isinstance(one.prior, LKJ):
            add_correlation(one.name, one.prior)
        else:
            size = math.prod(map(len, one.coords.values()))
            add(one.prior_name, one.prior if isinstance(one.prior, tuple) else (one.prior,) * size)
    return group


def _constants(inputs: Inputs) -> dict[str, Array]:
    """The columns of `constant_data`. Numbers come first, since `plot_lm` takes the first variable for its x."""
    columns = predictors(inputs)
    for term, names in zip(inputs.terms, inputs.names, strict=True):
        if term.groups is not None:
            columns.setdefault(term.name, term.groups)
        elif inputs.formula is None and term.X.shape[1] <= MOST_COLUMNS:
            for label, column in zip(term.X.labels, np.asarray(dense(term.X.values)).T, strict=True):
                if np.ptp(column.astype(float)):
                    own = isinstance(label, str) and label not in columns
                    columns[label if own else f"{names.value}[{label}]"] = column
    given = {"weights": inputs.noise.weights, "se": inputs.noise.se, "offset": inputs.offset}
    columns |= {unused(name, columns): values for name, values in given.items() if values is not None}
    numbers = {name: column for name, column in columns.items() if not isinstance(column, Factor)}
    labels = {name: column.levels[column.codes] for name, column in columns.items() if isinstance(column, Factor)}
    return (numbers or {unused("position", labels): np.arange(len(inputs.y), dtype=float)}) | labels


def with_pointwise(result: Result, groups: Mapping[str, xr.Dataset], seed: int) -> dict[str, xr.Dataset]:
    inputs = result.posterior.resolved
    shape = result.shape
    n = len(inputs.y)
    total = math.prod(shape)
    outcome = outcome_name(inputs)
    row = {"row": unique_rows(inputs)}
    what = f"Three groups of {total:,} draws for each of {n:,} rows"
    # The measured peak was 5 such arrays.
    require_memory(6 * n * total, what, "Fit with fewer draws, or use fit.loo() and fit.idata.")
    pointwise = templated.pointwise(result, seed)
    full = {name: group.copy() for name, group in groups.items()}
    if not inputs.rows.is_unique:
        full = {name: g.assign_coords(row) if g.sizes.get("row") == n else g for name, g in full.items()}
    if (mu := pointwise.pop("mu", None)) is not None:
        name = unused("mu", list(map(str, full["posterior"].variables)))
        full["posterior"][name] = by_draw(mu.T.reshape(*shape, n), row)
    full |= {name: by_draw(v.T.reshape(*shape, n), row).to_dataset(name=outcome) for name, v in pointwise.items()}
    constants = {unused(name.replace("/", "_"), ["row"]): ("row", v) for name, v in _constants(inputs).items()}
    full["constant_data"] = xr.Dataset(constants, row).merge(
        full.get("constant_data", xr.Dataset()), compat="override", join="left", combine_attrs="no_conflicts"
    )
    if result.report.changed_model:
        warn("The template changed the priors, so only Stan knows them. There is no log_prior group.")
    else:
        full["log_prior"] = _log_prior(result)
    return full
