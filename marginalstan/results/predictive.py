"""Predictive draws with their labels, as `Fit.predict` and `Fit.add_predictive` give them."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from marginalstan.arguments import CHAIN_DRAWS, chosen_seed, switch
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.results import prediction, templated
from marginalstan.results.groups import by_draw, dataset, labelled, outcome_name
from marginalstan.spec.levels import plain_labels


def predict(
    result: Result,
    new_data: Any,
    noise: bool,
    seed: int | None,
    group_effects: Any,
    weights: Any,
    se: Any,
    offset: Any,
    read_options: Mapping[str, object] | None,
) -> xr.DataArray:
    inputs = result.posterior.resolved
    noise = switch(noise, "noise")
    rows = prediction.rows_for(inputs, new_data, group_effects, weights, se, offset, read_options, noise)
    coords = {"row": plain_labels(rows.labels)}
    seed = chosen_seed(seed)
    if not noise and prediction.lacks_draws(result, rows):
        return labelled(prediction.predicted_means(result, rows), coords).rename(outcome_name(inputs))
    is_as_fitted = noise and group_effects is True and all(one is None for one in (new_data, weights, se, offset))
    values = templated.declared(result, "y_rep") if is_as_fitted else None
    if values is None:
        values = templated.predict(result, rows, noise, seed)
    return by_draw(values, coords).rename(outcome_name(inputs))


def prior_groups(result: Result, seed: int) -> dict[str, xr.Dataset]:
    if result.report.changed_model:
        raise InputError("The template changed the priors, so only Stan knows them. Draw from them in the template.")
    inputs = result.posterior.resolved
    shape = (1, result.shape[1] if result.draws else CHAIN_DRAWS)
    draws = prediction.draw_prior(result.posterior, shape[1], seed)
    values = prediction.predict(inputs, draws.__getitem__, shape, prediction.rows_for(inputs), True, seed)
    predictive = by_draw(values, {"row": plain_labels(inputs.rows)})
    return {"prior": dataset(result, draws), "prior_predictive": predictive.to_dataset(name=outcome_name(inputs))}
