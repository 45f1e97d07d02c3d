"""Predictions and pointwise densities of a fit whose template entered the model. Each is right, or is refused."""

import numpy as np

from marginalstan.errors import InputError, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.results import prediction
from marginalstan.results.families import Family, changes_rows, family_of
from marginalstan.results.noise import row_noise
from marginalstan.spec.levels import positions
from marginalstan.spec.terms import NewInput

LOG_LIK = "Declare a vector log_lik in the template's generated_quantities, with each row's log density."
Y_REP = (
    "For predict() of the fitted rows, declare a vector y_rep in the template's generated_quantities, with a draw of "
    "each. For anything else, pass the rows as extra_data and work it out there."
)
IN_STAN = "Work it out in the template's generated_quantities, where every coefficient is in scope."


def noise_family(result: Result, what: str, remedy: str, fitted_rows: bool = True) -> Family:
    """As `family_of`, for a use that takes the rows' noise to be independent."""
    structure = result.posterior.inputs.noise.structure
    if changes_rows(result) and structure is not None and structure.correlation is not None:
        raise InputError(f"With correlated residuals and a template that changes the rows, {what} is unknown. {remedy}")
    return family_of(result, what, remedy, fitted_rows)


def mean_family(result: Result, what: str, remedy: str) -> Family:
    """As `family_of`, for a use that leaves the noise out."""
    return family_of(result, what, remedy) if "outcome" in result.report.changes else Family()


def require_unchanged(result: Result, what: str, remedy: str = IN_STAN) -> None:
    if result.report.changes:
        raise InputError(f"{what} holds only for the normal model, which the template changed. {remedy}")


def require_known_scales(result: Result, position: int, given: NewInput | None) -> None:
    """Refuse a new level or column of a term whose coefficients each got a scale from the template."""
    inputs = result.posterior.inputs
    name = inputs.names[position].value
    if given is None or name not in result.report.scaled:
        return
    fitted = inputs.terms[position].groups
    new = [] if given.unseen_columns is None else list(given.unseen_columns.labels)
    if fitted is not None and given.groups is not None:
        new = list(given.groups.levels[positions(given.groups.levels, fitted.levels) < 0])
    if new:
        raise InputError(
            f"The template gave each effect of {name!r} a scale, and the unseen {listing(new)} have none. Leave the "
            "term out with group_effects=, or draw their effects in the template's generated_quantities."
        )


def refuse_box_cox(result: Result, what: str) -> None:
    if result.report.ready == "box_cox":
        raise InputError(
            f"A Box-Cox model is linear only on its transformed scale, so it has no one value for {what}. "
            "Use contrasts with at=, or work with the draws of predict."
        )


def on_the_outcomes_scale(result: Result, mean: Array, draws: Array) -> tuple[Array, Array]:
    """The posterior means and the draws, as (draw, value), of some values of the linear predictor."""
    if result.report.ready == "box_cox":
        draws = family_of(result, "a mean", IN_STAN).back(draws.T).T
        return draws.mean(axis=0), draws
    if "outcome" in result.report.changes and not result.report.ready:
        warn(f"These are of {result.posterior.inputs.outcome} as the template changed it, and not as it was given.")
    return mean, draws


def declared(result: Result, name: str) -> Array | None:
    """A generated quantity of a user's template that has a value for each row, as (chain, draw, row)."""
    values = result.draws.get(name)
    inputs = result.posterior.inputs
    is_usable = values is not None and name not in inputs.variables and values.shape[2:] == inputs.y.shape
    return values if is_usable and result.report.changes and not result.report.ready else None


def _by_row(values: Array) -> Array:
    return values.reshape(-1, values.shape[2]).T


def predict(result: Result, rows: prediction.RowsToPredict, noise: bool, seed: int) -> Array:
    """As `prediction.predict`, for any fit."""
    inputs = result.posterior.resolved
    for position, given in enumerate(rows.inputs):
        require_known_scales(result, position, given)
    if not changes_rows(result):
        return prediction.predict(inputs, result.draws_of, result.shape, rows, noise, seed)
    family = (noise_family if noise else mean_family)(result, "a prediction", Y_REP)
    mean = _by_row(prediction.predict(inputs, result.draws_of, result.shape, rows, False, seed))
    if not noise:
        return family.back(mean).T.reshape(*result.shape, -1)
    sd = row_noise(inputs.noise, result.draws_of, rows.noise).sd()
    rng = np.random.default_rng([seed, prediction.NOISE_STREAM])
    return family.draw(rng, mean, sd).T.reshape(*result.shape, -1)


def linear_predictor(result: Result) -> Array:
    """That of the fitted rows, as (row, draw)."""
    inputs = result.posterior.resolved
    return _by_row(prediction.predict(inputs, result.draws_of, result.shape, prediction.rows_for(inputs), False, 0))


def log_likelihood(result: Result) -> Array:
    """Each fitted row's log density given the coefficients, as (row, draw)."""
    if (own := declared(result, "log_lik")) is not None:
        return _by_row(own)
    inputs = result.posterior.resolved
    family = noise_family(result, "each row's density", LOG_LIK)
    noise = row_noise(inputs.noise, result.draws_of)
    if not changes_rows(result):
        return noise.log_density(inputs.y[:, None] - linear_predictor(result))
    return family.log_density(inputs.y[:, None], linear_predictor(result), noise.sd(), 0.0)


def pointwise(result: Result, seed: int) -> dict[str, Array]:
    """Whichever of mu, the log likelihood and the predictive draws are known, as (row, draw)."""
    inputs = result.posterior.resolved
    rows = prediction.rows_for(inputs)
    noise = row_noise(inputs.noise, result.draws_of)
    found = {}
    if not changes_rows(result):
        mu = linear_predictor(result)
        found["mu"] = mu
        found["log_likelihood"] = noise.log_density(inputs.y[:, None] - mu)
        rng = np.random.default_rng([seed, prediction.NOISE_STREAM])
        found["posterior_predictive"] = mu + noise.draw(rng, *mu.shape)
    elif result.report.ready or "outcome" not in result.report.changes:
        found["mu"] = _by_row(predict(result, rows, False, seed))
    if changes_rows(result) and result.report.ready and noise.correlation is None:
        found["log_likelihood"] = log_likelihood(result)
        found["posterior_predictive"] = _by_row(predict(result, rows, True, seed))
    for group, name in (("log_likelihood", "log_lik"), ("posterior_predictive", "y_rep")):
        if (own := declared(result, name)) is not None:
            found[group] = _by_row(own)
        elif group not in found:
            warn(
                f"The template changed the rows, so there is no {group} group. For one, declare a vector {name} in its "
                "generated_quantities."
            )
    return found
