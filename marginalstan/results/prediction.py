"""Draws of the outcome for fitted or new rows, from draws of the coefficients."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.arguments import one_or_more, switch, warn_unused
from marginalstan.errors import InputError, listing, nearest
from marginalstan.inference.result import Result, in_chains
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import chunks
from marginalstan.posterior import Posterior
from marginalstan.resources import require_memory
from marginalstan.results.linear_predictor import LinearPredictor, fitted_input
from marginalstan.results.new_noise import new_structure, sequel
from marginalstan.results.noise import Draws, row_noise
from marginalstan.solvers.draws import read_draws
from marginalstan.spec.alignment import RowIndex, index_of, shared_index
from marginalstan.spec.matrix import row_values
from marginalstan.spec.noise import Noise, listed_residuals
from marginalstan.spec.residuals import Residual
from marginalstan.spec.terms import NewInput
from marginalstan.spec.variables import term_parameters, unused

# These follow the seed in a generator's entropy, so that each use has random numbers apart from the posterior's and
# the others'. They are arbitrary labels, but changing one would change the draws that a seed gives.
NOISE_STREAM = 1
PRIOR_STREAM = 2
NEW_STUDY_STREAM = 3


@dataclass(frozen=True, eq=False)
class RowsToPredict:
    """All that a prediction needs to know of some rows, whether they are fitted or new."""

    inputs: list[NewInput | None]
    """For each term, its columns and its groups, or None if it is left out."""
    labels: pd.Index
    noise: Noise
    offset: Array | None
    y: Array | None = None
    continues: bool = False
    """Whether the noise of a row in a fitted series depends on that series' residuals."""


def _from_mapping(model: Inputs, new_data: Any, wanted: list[bool]) -> list[Any]:
    """Each term's new input, for a model that was made from arrays."""
    names = [term.name for term in model.terms]
    if not isinstance(new_data, Mapping):
        raise InputError(
            f"This model was not made from a formula, so new_data must map {listing(names)} to their inputs."
        )
    if unknown := [key for key in new_data if key not in names]:
        key = unknown[0]
        raise InputError(f"new_data has the unknown term {key!r}.{nearest(key, names)} The terms are {listing(names)}.")
    if absent := [name for name, needed in zip(names, wanted, strict=True) if needed and name not in new_data]:
        raise InputError(f"new_data lacks {listing(absent)}. Give each term's input, or set group_effects=False.")
    return [new_data.get(name) for name in names]


def _indexes(new_data: Mapping[str, Any], parts: Iterable[Residual]) -> Iterator[tuple[str, pd.Index | None]]:
    """The name and the index of each input for new rows, including both halves of a pair such as (groups, X)."""
    for name, given in new_data.items():
        is_pair = isinstance(given, tuple) and len(given) == 2
        halves = given if is_pair else [given]
        for half in halves:
            yield f"the new {name!r}", index_of(half)
    for part in parts:
        yield f"the new {part!r}", part.index


def _chosen_groups(model: Inputs, group_effects: Any) -> list[int]:
    """The positions of the group terms to add. A term goes by its own name, or by that in the posterior."""
    every = [i for i, term in enumerate(model.terms) if term.is_group_effect]
    if not isinstance(group_effects, Iterable):
        return every if switch(group_effects, "group_effects") else []
    named = {model.terms[i].name: i for i in every} | {model.names[i].value: i for i in every}
    return [named[name] for name in one_or_more(group_effects, "group_effects", named)]


def _checked_labels(model: Inputs, inputs: list[NewInput | None], labels: pd.Index | None) -> pd.Index:
    """The rows' labels, which are 0, 1, 2, ... if none were given. Every term must have the same number of rows."""
    heights = {term.name: entry[0].shape[0] for term, entry in zip(model.terms, inputs, strict=True) if entry}
    if len(set(heights.values())) > 1 or (labels is None and not heights):
        raise InputError(f"The new inputs must all have the same number of rows, but have {heights}.")
    if labels is None:
        labels = pd.RangeIndex(max(heights.values()))
    if not len(labels):
        raise InputError("new_data has no rows.")
    return labels


def rows_for(
    model: Inputs,
    new_data: Any = None,
    group_effects: Any = True,
    weights: Any = None,
    se: Any = None,
    offset: Any = None,
    read_options: Mapping[str, Any] | None = None,
    noise: bool = True,
    outcome: bool = False,
    y: Any = None,
) -> RowsToPredict:
    """Check the arguments of `Fit.predict`, and gather the rows. With `outcome`, a formula reads their y too."""
    groups = _chosen_groups(model, group_effects)
    wanted = [i in groups or not term.is_group_effect for i, term in enumerate(model.terms)]
    if new_data is None or model.formula is None:
        warn_unused("unless new rows are read from a file", read_options=read_options)
    if not noise:
        warn_unused("with noise=False", weights=weights, se=se)
    elif se is not None or not model.noise.has_sigma:
        warn_unused("where the standard errors are known", weights=weights)
    inputs: list[NewInput | None]
    labels: pd.Index | None
    structure = model.noise.structure if noise else None
    parts = list[Residual]()
    stated = {"weights": weights, "se": se, "offset": offset, "y": y}
    grouped = isinstance(group_effects, Iterable) or bool(group_effects)
    if new_data is None:
        inputs = [fitted_input(t) if w else None for t, w in zip(model.terms, wanted, strict=True)]
        labels = model.rows
        index = model.row_index
        own = {"weights": model.noise.weights, "se": model.noise.se, "offset": model.offset}
    else:
        if model.formula is None:
            if model.noise.structure is not None and isinstance(new_data, Mapping):
                new_data = dict(new_data)
                parts += listed_residuals(new_data.pop(unused("residuals", [t.name for t in model.terms]), None))
            given = _from_mapping(model, new_data, wanted)
            own = {}
            labels = shared_index(_indexes(new_data, parts))
        else:
            chosen = [model.terms[i].name for i in groups] if grouped else False
            new = model.formula.new_rows(
                new_data, groups=chosen, outcome=outcome, residuals=noise, read_options=read_options
            )
            parts += new.residuals
            given = list(new.inputs)
            labels = new.rows
            own = {"weights": new.weights, "se": new.se, "offset": new.offset, "y": new.y}
        index = RowIndex(labels)
        inputs = [t.new_input(x) if w else None for t, x, w in zip(model.terms, given, wanted, strict=True)]
    labels = _checked_labels(model, inputs, labels)
    for name, values in stated.items():
        if values is not None:
            own[name] = row_values(index.aligned(values, name), len(labels), name, positive=name in ("weights", "se"))
    if model.offset is not None and own.get("offset") is None:
        raise InputError("The model has an offset, so predictions need the new rows' offset too. Pass offset=.")
    if structure is not None and new_data is not None:
        structure = new_structure(structure, parts, len(labels))
    continues = new_data is not None and grouped and all(wanted)
    new_noise = Noise(None, own.get("weights"), own.get("se"), structure)
    return RowsToPredict(inputs, labels, new_noise, own.get("offset"), own.get("y"), continues)


def mean_and_spread(
    model: Inputs, draws: Draws, total: int, rows: RowsToPredict
) -> Iterator[tuple[slice, Array, Array]]:
    """For a chunk of rows at a time, as (row, draw): the mean over unseen groups, and the variance that those add."""
    predictor = LinearPredictor(model, draws, total, rows.inputs)
    for some in chunks(len(rows.labels), total):
        count = some.stop - some.start
        offset = 0 if rows.offset is None else rows.offset[some, None]
        yield some, predictor.mean(some, count) + offset, predictor.spread(some, count)


def predict(model: Inputs, draws: Draws, shape: tuple[int, int], rows: RowsToPredict, noise: bool, seed: int) -> Array:
    """Draws of the rows' outcomes, or of their means if there is no `noise`, as (chain, draw, row)."""
    n = len(rows.labels)
    total = shape[0] * shape[1]
    # The measured peak was 3.7 such arrays.
    require_memory(4 * n * total, f"{total:,} draws for each of {n:,} rows", "Predict fewer rows at a time.")
    values = LinearPredictor(model, draws, total, rows.inputs).draw(n, seed)
    if rows.offset is not None:
        values += rows.offset[:, None]
    if noise:
        own = row_noise(model.noise, draws, rows.noise)
        rng = np.random.default_rng([seed, NOISE_STREAM])
        errors = own.draw(rng, n, total)
        if rows.continues and (later := sequel(model, draws, total, own)):
            errors[later.rows] = later.draw(rng)
        values += errors
    return values.T.reshape(*shape, n)


def lacks_draws(result: Result, rows: RowsToPredict) -> bool:
    """Whether the fit has no draws of some term that the rows need."""
    needed = (names.value for names, entry in zip(result.posterior.inputs.names, rows.inputs, strict=True) if entry)
    return not result.draws or any(name not in result.draws for name in needed)


def predicted_means(result: Result, rows: RowsToPredict) -> Array:
    """The rows' posterior means, which are linear in the coefficients' means. An unrelated new group adds 0."""
    model = result.posterior.resolved
    n = len(rows.labels)
    learned = {one.name for pair in zip(model.terms, model.names, strict=True) for one in term_parameters(*pair)}

    def means(name: str) -> Array:
        if name in learned:  # it is needed only to condition new levels, which is not linear in it
            raise InputError(
                f"New levels depend on the fitted effects and on {name!r} together, so they need the draws of both. "
                "Fit again with draws, and do not omit the term."
            )
        return np.asarray(result.moments(name)[0])[None, None]

    values = LinearPredictor(model, means, 1, rows.inputs).mean(slice(None), n)[:, 0]
    return values if rows.offset is None else values + rows.offset


def draw_prior(posterior: Posterior, count: int, seed: int) -> dict[str, Array]:
    """Draws of every variable from the prior, as (1, draw, ...)."""
    regression = posterior.regression
    if regression.fixed.flat:
        raise InputError(
            "Some coefficients have flat priors, so the prior has no draws. Use Normal priors and no penalty."
        )
    rng = np.random.default_rng([seed, PRIOR_STREAM])
    point = posterior.space.draw_prior(rng, count)
    latent = []
    for block, factor in zip(regression.blocks, point.factors, strict=True):
        effects = point.sigma[:, None, None] * factor @ rng.standard_normal((count, block.width, block.size))
        if block.varying is not None:
            for i in range(count):
                root = block.varying(point[i : i + 1].noise, 1)[0]
                effects[i] = effects[i] * root if root.ndim == 1 else effects[i] @ root.T
        latent.append(effects.reshape(count, -1).T)
    fixed = regression.fixed.prior_mean[:, None] + rng.standard_normal((regression.fixed.count, count))
    rest = np.vstack([*latent[regression.leading :], fixed, -np.ones(count)])
    draws = point.variables(regression) | read_draws(regression, [*latent[: regression.leading], rest], point.sds, rng)
    return in_chains(posterior, draws, chains=1)
