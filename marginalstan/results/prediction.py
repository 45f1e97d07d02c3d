"""Draws of the outcome for fitted or new rows, from draws of the coefficients."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.arguments import one_or_more, switch, warn_unused
from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.inference.result import Result, in_chains
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.counts import Counts
from marginalstan.linalg.nesting import Grouping
from marginalstan.posterior import Posterior
from marginalstan.resources import require_memory
from marginalstan.results.effects import scale_factor
from marginalstan.results.new_noise import new_structure, sequel
from marginalstan.results.noise import Draws, row_noise
from marginalstan.solvers.draws import read_draws
from marginalstan.spec import Grouped, Pooled, Smooth, Term
from marginalstan.spec.alignment import RowIndex, index_of, shared_index
from marginalstan.spec.levels import Factor, as_factor, canonical, positions
from marginalstan.spec.matrix import Matrix, as_matrix, row_values, warn_of_missing_code
from marginalstan.spec.noise import Noise, listed_residuals
from marginalstan.spec.residuals import Residual
from marginalstan.spec.variables import Names, unused
from marginalstan.spec.variants import like_fitted


@dataclass(frozen=True, eq=False)
class RowsToPredict:
    """For each term, its columns and its groups, or None if it is left out."""

    inputs: list[tuple[Any, Factor | None] | None]
    labels: pd.Index
    noise: Noise
    offset: Array | None
    y: Array | None = None
    continues: bool = False
    """Whether the noise of a row in a fitted series depends on that series' residuals."""


def _columns(term: Term, given: Any) -> Any:
    place, k = f"The new X of {term!r}", term.X.shape[1]
    if isinstance(given, Counts):
        given = like_fitted(term.X, given, place)
    elif isinstance(given, pd.DataFrame) and term.X.columns is not None:
        where = positions(term.X.labels, given.columns)
        if absent := [label for label, i in zip(term.X.labels, where, strict=True) if i < 0]:
            raise InputError(f"{place} lacks the columns {listing(absent)}.{nearest(absent[0], given.columns)}")
        given = given.iloc[:, where]
    values = as_matrix(given, place).values
    if isinstance(term, Pooled):
        warn_of_missing_code(values, place)
    if values.shape[1] != k:
        raise InputError(
            f"{place} has {values.shape[1]} columns, but the model has {k}. One row has the shape (1, {k})."
        )
    return values


def _term_input(term: Term, given: Any) -> tuple[Any, Factor | None]:
    if isinstance(term, Smooth) and not isinstance(given, Matrix):
        given = term.new_columns(given)
    if not isinstance(term, Grouped):
        return _columns(term, given), None
    paired = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    groups, X = given if paired else (given, None)
    factor = as_factor(groups, f"The new group of {term!r}")
    if X is None and not (term.X.values == 1).all():
        raise InputError(f"{term!r} has varying slopes, so its new input is the pair (groups, X).")
    values = np.ones((len(factor.codes), term.X.shape[1])) if X is None else as_matrix(_columns(term, X), "X").dense()
    if len(values) != len(factor.codes):
        raise InputError(f"{term!r} has {len(factor.codes)} new group labels, but its new X has {len(values)} rows.")
    return values, factor


def _from_mapping(model: Inputs, new_data: Any, wanted: list[bool]) -> list[Any]:
    names = [term.name for term in model.terms]
    if not isinstance(new_data, Mapping):
        raise InputError(
            f"This model was not made from a formula, so new_data must map {listing(names)} to their inputs."
        )
    for key in new_data.keys() - set(names):
        raise InputError(f"new_data has the unknown term {key!r}.{nearest(key, names)} The terms are {listing(names)}.")
    if absent := [name for name, needed in zip(names, wanted, strict=True) if needed and name not in new_data]:
        raise InputError(f"new_data lacks {listing(absent)}. Give each term's input, or set group_effects=False.")
    return [new_data.get(name) for name in names]


def _indexes(new_data: Mapping[str, Any], parts: Iterable[Residual]) -> Iterator[tuple[str, pd.Index | None]]:
    """The name and the index of each input for new rows, including both halves of a pair such as (groups, X)."""
    for name, given in new_data.items():
        is_pair = isinstance(given, tuple) and len(given) == 2
        for half in given if is_pair else [given]:
            yield f"the new {name!r}", index_of(half)
    for part in parts:
        yield f"the new {part!r}", part.index


def _chosen_groups(model: Inputs, group_effects: Any) -> list[int]:
    """The positions of the group terms to add. A term goes by its own name, or by that in the posterior."""
    every = [i for i, term in enumerate(model.terms) if isinstance(term, Grouped)]
    if not isinstance(group_effects, Iterable):
        return every if switch(group_effects, "group_effects") else []
    named = {model.terms[i].name: i for i in every} | {model.names[i].value: i for i in every}
    return [named[name] for name in one_or_more(group_effects, "group_effects", named)]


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
    """With `outcome`, a formula reads y from the new rows too."""
    groups = _chosen_groups(model, group_effects)
    wanted = [i in groups or not isinstance(term, Grouped) for i, term in enumerate(model.terms)]
    if new_data is None or model.formula is None:
        warn_unused("unless new rows are read from a file", read_options=read_options)
    if not noise:
        warn_unused("with noise=False", weights=weights, se=se)
    elif se is not None or not model.noise.has_sigma:
        warn_unused("where the standard errors are known", weights=weights)
    inputs: list[tuple[Any, Factor | None] | None]
    labels: pd.Index | None
    structure, parts = model.noise.structure if noise else None, list[Residual]()
    stated = {"weights": weights, "se": se, "offset": offset, "y": y}
    grouped = isinstance(group_effects, Iterable) or bool(group_effects)
    if new_data is None:
        inputs = [
            (t.X.values, getattr(t, "groups", None)) if w else None for t, w in zip(model.terms, wanted, strict=True)
        ]
        labels, index = model.rows, model.row_index
        own = {"weights": model.noise.weights, "se": model.noise.se, "offset": model.offset}
    else:
        if model.formula is None:
            if model.noise.structure is not None and isinstance(new_data, Mapping):
                new_data = dict(new_data)
                parts += listed_residuals(new_data.pop(unused("residuals", [t.name for t in model.terms]), None))
            given, own = _from_mapping(model, new_data, wanted), {}
            labels = shared_index(_indexes(new_data, parts))
        else:
            chosen = [model.terms[i].name for i in groups] if grouped else False
            new = model.formula.new_rows(
                new_data, groups=chosen, outcome=outcome, residuals=noise, read_options=read_options
            )
            parts += new.residuals
            given, labels = list(new.inputs), new.rows
            own = {"weights": new.weights, "se": new.se, "offset": new.offset, "y": new.y}
        index = RowIndex(labels)
        inputs = [_term_input(t, x) if w else None for t, x, w in zip(model.terms, given, wanted, strict=True)]
    heights = {term.name: entry[0].shape[0] for term, entry in zip(model.terms, inputs, strict=True) if entry}
    if len(set(heights.values())) > 1 or (labels is None and not heights):
        raise InputError(f"The new inputs must all have the same number of rows, but have {heights}.")
    labels = pd.RangeIndex(max(heights.values())) if labels is None else labels
    if not len(labels):
        raise InputError("new_data has no rows.")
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


def _seen_and_unseen(term: Grouped, names: Names, draws: Draws, levels: Any, total: int) -> tuple[Array, Index, Array]:
    """The effects as (draw, level, column), with 0 for new levels; those levels; and R, with RᵀR their covariance."""
    d, where = len(term.scale), positions(levels, term.groups.levels)
    effects, new = np.zeros((total, len(levels), d)), np.flatnonzero(where < 0)
    if len(new) < len(levels):
        effects[:, where >= 0] = draws(names.value).reshape(total, -1, d)[:, where[where >= 0]]
    factor = scale_factor(term, names, draws, total)
    if term.covariance is not None and len(new):
        warn(
            f"The levels {listing(levels[new])} are not in the covariance of {term!r}, so they count as unrelated "
            "to every other. To use their relatives, fit again with them in the covariance."
        )
        factor = factor * np.sqrt(np.diag(term.covariance.matrix).mean())
    if len(new) == len(levels):
        warn(
            f"No new row matches a fitted level of {term!r}, so all count as unseen groups. The new labels are "
            f"{listing(levels, 3)}, and the fitted ones {listing(term.groups.levels, 3)}."
        )
    return effects, new, factor


def _level_effects(term: Grouped, names: Names, draws: Draws, levels: Any, total: int, seed: int) -> Array:
    """(draw, level, column). A new level's draws depend on the seed and its label, not on the other rows."""
    effects, new, factor = _seen_and_unseen(term, names, draws, levels, total)
    for j in new:
        stream = hashlib.sha256(f"{names.value}\0{canonical(levels[j])}".encode()).digest()
        noise = np.random.default_rng([seed, *stream[:16]]).standard_normal((total, 1, len(term.scale)))
        effects[:, j] = (noise @ factor)[:, 0]
    return effects


def mean_and_spread(
    model: Inputs, draws: Draws, total: int, rows: RowsToPredict, step: int
) -> Iterator[tuple[slice, Array, Array]]:
    """For `step` rows at a time, as (row, draw): the mean without unseen groups, and the variance that those add."""
    plain, grouped = [], []
    for term, names, (X, factor) in zip(model.terms, model.names, filter(None, rows.inputs), strict=True):
        if isinstance(term, Grouped) and factor is not None:
            grouped.append((X, factor.codes, *_seen_and_unseen(term, names, draws, factor.levels, total)))
        else:
            plain.append((X, draws(names.value).reshape(total, -1).T))
    for start in range(0, len(rows.labels), step):
        some = slice(start, min(start + step, len(rows.labels)))
        mean, spread = np.zeros((2, some.stop - start, total))
        mean += 0 if rows.offset is None else rows.offset[some, None]
        for X, b in plain:
            mean += Columns([Part(X[some])], len(mean)).times(b)
        for X, codes, effects, new, R in grouped:
            mean += np.einsum("nd,snd->ns", X[some], effects[:, codes[some]])
            unseen = np.isin(codes[some], new)
            spread[unseen] += np.sum((R @ X[some][unseen].T) ** 2, axis=1).T
        yield some, mean, spread


def predict(model: Inputs, draws: Draws, shape: tuple[int, int], rows: RowsToPredict, noise: bool, seed: int) -> Array:
    n, total = len(rows.labels), shape[0] * shape[1]
    require_memory(3 * n * total, f"{total:,} draws for each of {n:,} rows", "Predict fewer rows at a time.")
    parts, coefficients = [], []
    for term, names, entry in zip(model.terms, model.names, rows.inputs, strict=True):
        if entry is None:
            continue
        X, factor = entry
        if isinstance(term, Grouped) and factor is not None:
            parts.append(Part(Grouping(factor.codes, len(factor.levels), X).spread()))
            coefficients.append(_level_effects(term, names, draws, factor.levels, total, seed).T.reshape(-1, total))
        else:
            parts.append(Part(X))
            coefficients.append(draws(names.value).reshape(total, -1).T)
    values = Columns(parts, n).times(np.vstack(coefficients)) if parts else np.zeros((n, total))
    if rows.offset is not None:
        values += rows.offset[:, None]
    if noise:
        # The second entry keeps this stream apart from the one that drew the posterior with the same seed.
        own, rng = row_noise(model.noise, draws, rows.noise), np.random.default_rng([seed, 1])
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
    """The rows' posterior means, which are linear in the coefficients' means. An unseen group adds 0."""
    model, n = result.posterior.resolved, len(rows.labels)
    total = np.zeros(n) if rows.offset is None else np.array(rows.offset)

    def means(name: str) -> Array:
        return np.asarray(result.moments(name)[0])[None, None]

    for term, names, entry in zip(model.terms, model.names, rows.inputs, strict=True):
        if entry is None:
            continue
        X, factor = entry
        if isinstance(term, Grouped) and factor is not None:
            total += np.sum(X * _seen_and_unseen(term, names, means, factor.levels, 1)[0][0, factor.codes], axis=1)
        else:
            total += Columns([Part(X)], n).times(means(names.value).ravel())
    return total


def draw_prior(posterior: Posterior, count: int, seed: int) -> dict[str, Array]:
    """Every variable as (1, draw, ...)."""
    regression = posterior.regression
    if regression.fixed.flat:
        raise InputError(
            "Some coefficients have flat priors, so the prior has no draws. Use Normal priors and no penalty."
        )
    rng = np.random.default_rng([seed, 2])
    point = posterior.space.draw_prior(rng, count)
    latent = []
    for block, factor in zip(regression.blocks, point.factors, strict=True):
        effects = point.sigma[:, None, None] * factor @ rng.standard_normal((count, block.width, block.size))
        latent.append(effects.reshape(count, -1).T)
    fixed = regression.fixed.prior_mean[:, None] + rng.standard_normal((regression.fixed.count, count))
    rest = np.vstack([*latent[regression.leading :], fixed, -np.ones(count)])
    draws = point.variables(regression) | read_draws(regression, [*latent[: regression.leading], rest], point.sds, rng)
    return in_chains(posterior, draws, chains=1)
