"""Estimated marginal means and their contrasts, as R's emmeans defines them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, safe_inverse
from marginalstan.linalg.columns import summarise
from marginalstan.posterior import Posterior
from marginalstan.precompute.propriety import COLLINEAR
from marginalstan.resources import require_memory
from marginalstan.results.predictors import predictors
from marginalstan.results.summary import interval_table
from marginalstan.spec import Fixed, Pooled
from marginalstan.spec.levels import Factor, positions, spelling
from marginalstan.spec.matrix import as_vector
from marginalstan.spec.variables import unused

Columns = str | Sequence[str]
At = Mapping[str, ArrayLike]
Values = NDArray[Any]
"""A column's levels or numbers."""

STATISTICS = ("mean", "sd", "lower", "upper", "contrast", "p_positive")
ESTIMABLE = 1e-7
"""A mean may lie outside the span of the fitted rows by this share of its length."""


def _crossed(values: Mapping[str, Values]) -> dict[str, Values]:
    """Every combination, with the first column changing fastest."""
    count = math.prod(sizes := [len(own) for own in values.values()])
    require_memory(4 * count * len(sizes), f"{count:,} combinations of {listing(values)}", "Choose levels with at=.")
    places = np.unravel_index(np.arange(count), sizes, order="F") if sizes else ()
    return {name: own[place] for (name, own), place in zip(values.items(), places, strict=True)}


class ReferenceGrid:
    """The reference grid: the values at which each predictor stands."""

    def __init__(self, posterior: Posterior, at: At | None) -> None:
        if (formula := posterior.inputs.formula) is None:
            raise InputError(
                "Marginal means need a model from a formula. For one from arrays, use predict(noise=False)."
            )
        if not isinstance(at, Mapping | None):
            raise InputError(f"at must map columns to their values, as in {{'x': [0, 1]}}, not {at!r}.")
        self.inputs, self.formula, self.data = posterior.inputs, formula, predictors(posterior.inputs)
        terms = {term.name: term for term in self.inputs.terms if isinstance(term, Pooled)}
        self.blocks = {name: terms[name].X for name in formula.blocks}
        self.levels = formula.predictors()
        self.levels |= {label: None for X in self.blocks.values() for label in X.labels if label not in self.levels}
        self.at = {
            name: self._chosen(name, (at or {})[name]) for name in self.columns(list(at or ()), "The keys of at")
        }

    def columns(self, names: Columns | None, what: str) -> list[str]:
        for name in [names] if isinstance(names, str) else names if isinstance(names, Sequence) else ():
            if isinstance(name, str) and name not in self.levels:
                raise InputError(
                    f"{what} must be among the model's predictors, which are {listing(self.levels, 20) or 'none'}, not "
                    f"{name!r}.{nearest(name, self.levels)} Name the column itself. Group effects stand at 0."
                )
        return one_or_more(() if names is None else names, what, self.levels)

    def _chosen(self, name: str, given: ArrayLike) -> Values:
        values = list(given) if np.ndim(given) else [given]  # type: ignore[arg-type]
        if not values:
            raise InputError(f"at[{name!r}] has no values.")
        if (levels := self.levels[name]) is None:
            return pd.unique(as_vector(np.array(values, dtype=object), f"at[{name!r}]"))
        return levels[np.unique([level_position(value, levels, name) for value in values])]

    def fitted(self, name: str) -> Array | Factor:
        for X in self.blocks.values():
            if name in X.labels:
                return np.asarray(X.values[:, X.labels.index(name)], dtype=float)
        if name not in self.data:
            raise InputError(f"This fit was saved without the column {name!r}. Fit again, or give its value in at=.")
        return self.data[name]

    def values(self, name: str, named: bool) -> Values:
        """A number stands at its mean, unless it is asked for by name and has just two values."""
        if (chosen := self.at.get(name, self.levels[name])) is not None:
            return chosen
        column = np.asarray(self.fitted(name))
        return distinct if named and len(distinct := np.unique(column)) == 2 else column.mean(keepdims=True)

    def _averaged(self, values: Mapping[str, Values], named: list[str], over: set[str]) -> list[Array]:
        """Each term's columns and then the offset, for each cell. Those not in `over` stay at their first value."""
        varied = {name: values[name] for name in [*named, *sorted(over)]}
        crossed, cells = _crossed(varied), math.prod(len(values[name]) for name in named)
        count = math.prod(map(len, varied.values()))
        frame = pd.DataFrame({name: own[:1].repeat(count) for name, own in values.items()} | crossed, range(count))
        new = self.formula.new_rows(frame, groups=False, blocks=False)
        offset = np.zeros(count) if new.offset is None else new.offset
        matrices = [np.zeros((count, 0)) if X is None else X.dense() for X in new.inputs] + [offset[:, None]]
        return [X.reshape(count // cells, cells, X.shape[1]).mean(axis=0) for X in matrices]

    def cells(self, named: list[str]) -> tuple[dict[str, Values], list[Array]]:
        """Each combination of the named columns, and what multiplies each term's coefficients there, then the offset.

        Predictors that share no term are averaged one set at a time, so the whole grid is never formed.
        """
        if len(set(named)) < len(named):
            raise InputError(f"A column is named twice among {listing(named)}. Name each once.")
        values = {name: self.values(name, name in named) for name in [*self.formula.predictors(), *self.at, *named]}
        averaged, linked = {name for name in values if name not in named and len(values[name]) > 1}, list[set[str]]()
        for together in filter(None, (averaged & columns for columns in self.formula.products())):
            touching = [other for other in linked if other & together]
            linked = [other for other in linked if other not in touching] + [together.union(*touching)]
        matrices = first = self._averaged(values, named, set())
        for over in linked:
            moved = self._averaged(values, named, over)
            matrices = [total + (other - base) for total, other, base in zip(matrices, moved, first, strict=True)]
        cells = _crossed({name: values[name] for name in named})
        for i, term in enumerate(self.inputs.terms):
            if isinstance(term, Pooled) and term.name in self.blocks:
                matrices[i] = np.tile(summarise(term.X.values).mean, (len(matrices[i]), 1))
                for j, label in enumerate(term.X.labels):
                    if label in values:
                        matrices[i][:, j] = cells[label] if label in cells else values[label].astype(float).mean()
        return cells, matrices


def level_position(level: object, levels: Values, name: str) -> int:
    if (where := int(positions([level], levels)[0])) < 0:
        raise InputError(f"{name!r} has no level {level!r} here.{nearest(level, levels)} It has {listing(levels, 20)}.")
    return where


@dataclass(frozen=True, eq=False)
class Estimates:
    """Linear functions of the coefficients. Each array has a last axis for them."""

    mean: Array
    draws: Array
    outside: Array
    """The part that lies outside the span of the fitted rows, and so is left to the priors."""
    length: Array

    def differences(self, later: list[int], earlier: list[int]) -> "Estimates":
        mean, draws, outside = (v[..., later] - v[..., earlier] for v in (self.mean, self.draws, self.outside))
        return Estimates(mean, draws, outside, self.length[later] + self.length[earlier])


def _outside(posterior: Posterior, rows: Array) -> tuple[Array, Array]:
    """Rows of the Fixed term in the null space of its fitted columns, and their lengths. Columns have unit length."""
    design, p = posterior.design, rows.shape[1]
    R = design.fixed_factor[:, :p]
    norms = np.linalg.norm(R, axis=0)
    scale = np.where(norms > 0, safe_inverse(norms), 1.0)
    _, values, Vt = np.linalg.svd(R * scale)
    rows = (rows - design.fixed.center[:p]) * scale
    return Vt[values < COLLINEAR] @ rows.T, np.linalg.norm(rows, axis=1)


def estimates(result: Result, matrices: list[Array]) -> Estimates:
    inputs, total, mean = result.posterior.inputs, math.prod(result.shape), matrices[-1][:, 0]
    require_memory(4 * total * len(mean), f"{total:,} draws of {len(mean):,} means", "Choose levels with at=.")
    draws, outside, length = np.tile(mean, (total, 1)), np.zeros((0, len(mean))), np.ones(len(mean))
    for term, names, X in zip(inputs.terms, inputs.names, matrices, strict=False):
        if X.shape[1]:
            draws += result.draws_of(names.value).reshape(total, -1) @ X.T
            mean = mean + X @ result.moments(names.value)[0]
        if isinstance(term, Fixed):
            outside, length = _outside(result.posterior, X)
    return Estimates(mean, draws, outside, length)


def tabulated(labels: Mapping[str, Values], values: Estimates, prob: float, signs: bool = False) -> pd.DataFrame:
    table = interval_table(values.draws, prob).assign(mean=values.mean)
    if signs:
        table["p_positive"] = (values.draws > 0).mean(axis=0)
    if (unknown := np.linalg.norm(values.outside, axis=0) > ESTIMABLE * values.length).any():
        table.loc[unknown] = np.nan
        rows = (
            ", ".join(f"{name}={spelling(own[i])}" for name, own in labels.items()) for i in np.flatnonzero(unknown)
        )
        warn(
            f"The data cannot estimate {listing(rows, 5)}, which are NaN: they involve an empty cell or collinear "
            "columns, and would only repeat the prior. Drop the interaction, or choose levels with at=."
        )
    return pd.concat([pd.DataFrame(labels, table.index), table], axis=1)


def _apart(cells: Mapping[str, Values]) -> dict[str, Values]:
    return {unused(name, STATISTICS): values for name, values in cells.items()}


def means(result: Result, factors: Columns, by: Columns | None, at: At | None, prob: float) -> pd.DataFrame:
    grid = ReferenceGrid(result.posterior, at)
    cells, matrices = grid.cells([*grid.columns(factors, "factors"), *grid.columns(by, "by")])
    return tabulated(_apart(cells), estimates(result, matrices), prob)


def contrasts(
    result: Result, factor: str, by: Columns | None, at: At | None, against: object, prob: float
) -> pd.DataFrame:
    grid = ReferenceGrid(result.posterior, at)
    if len(named := grid.columns(factor, "factor")) != 1:
        raise InputError(f"factor must be one column, not {factor!r}. To compare within the levels of others, use by=.")
    if (count := len(levels := grid.values(named[0], True))) < 2:
        raise InputError(f"{named[0]!r} stands at one value. Give those to compare, as in at={{{named[0]!r}: [0, 1]}}.")
    require_memory(
        4 * math.prod(result.shape) * count * (count if against is None else 2), "All pairs", "Use against=."
    )
    pairs = [(i, j) for j in range(count) for i in range(j)]
    if against is not None:
        base = level_position(against, levels, named[0])
        pairs = [(base, i) for i in range(count) if i != base]
    cells, matrices = grid.cells([*named, *grid.columns(by, "by")])
    compared, starts = cells.pop(named[0]), range(0, len(matrices[-1]), count)
    earlier, later = ([start + pair[side] for start in starts for pair in pairs] for side in (0, 1))
    names = np.array(
        [f"{spelling(compared[j])} - {spelling(compared[i])}" for i, j in zip(earlier, later, strict=True)]
    )
    labels = {"contrast": names} | _apart({name: values[later] for name, values in cells.items()})
    return tabulated(labels, estimates(result, matrices).differences(later, earlier), prob, signs=True)
