"""Residuals whose correlation is any function of two rows' positions within their group.

A subclass gives its parameters, that function, and the same function in Stan. The rest follows here, by dense algebra
within each group. docs/development.md has an example.
"""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.resources import require_memory
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import as_matrix
from marginalstan.spec.parameters import (
    NUDGE,
    Interval,
    Positive,
    State,
    Stated,
    Values,
    fixed_values,
    nudged_values,
    typical_values,
)
from marginalstan.spec.residuals import (
    ColumnLike,
    Correlation,
    checked_groups,
    distinct_rows,
    factor_state,
    groups_by_size,
    saved_factor,
)
from marginalstan.spec.row_error import Place
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.structure import root_of_covariance

_STAN_PRECISION = """
// The distinct entries of inverse(C), and then log det C. Groups with the same positions are of one pattern.
// Pattern p has the positions after ends[p], up to ends[p + 1], and its matrix has the cells after cells[p].
vector group_precisions_({parameters}, matrix positions, array[] int ends, array[] int cells, vector groups,
                         array[] int distinct) {{
  vector[cells[size(cells)]] entries;
  real log_det = 0;
  for (p in 1:rows(groups)) {{
    int d = ends[p + 1] - ends[p];
    matrix[d, cols(positions)] own = positions[(ends[p] + 1):ends[p + 1]];
    matrix[d, d] L = cholesky_decompose({function}({arguments}, own));
    entries[(cells[p] + 1):cells[p + 1]] = to_vector(crossprod(mdivide_left_tri_low(L, identity_matrix(d))));
    log_det += 2 * groups[p] * sum(log(diagonal(L)));
  }}
  return append_row(entries[distinct], log_det);
}}
"""


@dataclass(frozen=True, eq=False)
class _EqualGroups:
    """The groups that have one number of rows. Those with the same positions are of one pattern."""

    rows: Index
    """(group, member)."""
    pattern: Index
    """By group."""
    positions: Array
    """(pattern, member, coordinate)."""

    @property
    def size(self) -> int:
        return self.rows.shape[1]


class CorrelationFunction(Correlation):
    """`position` has a row of coordinates for each row of the data. `priors` are by the parameters' names."""

    def __init__(self, position: Any, groups: ColumnLike | None = None, **priors: object) -> None:
        values = as_matrix(position, f"The positions of {self!r}").dense().astype(float)
        labelled = first_labelled(repr(self), position=position, groups=groups)
        factor = checked_groups(groups, len(values), repr(self), "position")
        self._start(len(values), labelled, position=values, groups=factor, _priors=priors)

    @classmethod
    def from_formula(cls, columns: Array, groups: Factor | None) -> Self:
        return cls(columns, groups)

    def parameters(self) -> list[Positive | Interval]:
        """There must be at least one."""
        raise NotImplementedError

    def between(self, values: Values, one: Array, other: Array) -> Array:
        """The correlations as (node, pair), of the pairs whose positions are the rows of `one` and `other`."""
        raise NotImplementedError

    def stan_correlation(self) -> StanFunction:
        """It takes the parameters and a matrix of one group's positions, and returns their correlation matrix."""
        raise InputError(f"{self!r} has no Stan text. Use model.fit() or integrate().")

    @cached_property
    def _parameters(self) -> dict[str, Positive | Interval]:
        return {one.name: one for one in self.parameters()}

    @property
    def declared(self) -> Mapping[str, Positive | Interval]:
        return self._parameters

    @property
    def stated_priors(self) -> Mapping[str, Stated]:
        given = vars(self)["_priors"]
        if unknown := [name for name in given if name not in self.declared]:
            raise InputError(f"{self!r} has no parameter {unknown[0]!r}. It has {', '.join(self.declared)}.")
        return {
            name: None if given.get(name) is None else one.checked_prior(given[name])
            for name, one in self.declared.items()
        }

    def state(self) -> State:
        return {"position": self.position} | factor_state("groups", self.groups)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["position"], saved_factor("groups", state))

    def like(self, position: Array, groups: Factor) -> Self:
        other = type(self).__new__(type(self))
        kept = {name: value for name, value in vars(self).items() if name not in ("_by_size", "pairs")}
        own = {"n": len(position), "position": position, "groups": groups, "_parameters": self._parameters}
        vars(other).update(kept | own)
        return other

    def matched(self, new: Self) -> Self:
        if new.position.shape[1] != self.position.shape[1]:
            raise InputError(f"The new positions of {self!r} must have {self.position.shape[1]} columns.")
        return self.like(new.position, new.groups)

    def check(self, place: Place) -> None:
        cell = distinct_rows(np.column_stack([self.groups.codes, self.position]))[0]
        is_repeat = pd.Index(cell).duplicated()
        if is_repeat.any():
            later = int(is_repeat.argmax())
            earlier = int(np.argmax(cell == cell[later]))
            raise InputError(
                f"In {self!r}, {place(earlier)} and {place(later)} are at one position of one group, so their "
                "residuals would be equal. Give each series a group of its own, or average the repeats."
            )

    @cached_property
    def _by_size(self) -> list[_EqualGroups]:
        sizes = np.bincount(self.groups.codes)
        # On one group of 600 rows, the pairs and one node's weights took 9.0 doubles for each pair of rows.
        require_memory(9 * int(sizes @ sizes), f"{self!r}, with up to {sizes.max():,} rows a group,", "Split them.")
        order = np.lexsort([*self.position.T, self.groups.codes])
        found = []
        for rows in groups_by_size(self.groups.codes, order):
            size = rows.shape[1]
            pattern, positions = distinct_rows(self.position[rows].reshape(len(rows), -1))
            found.append(_EqualGroups(rows, pattern, positions.reshape(len(positions), size, -1)))
        return found

    def _named(self, value: Array) -> Values:
        ends = np.cumsum([one.size for one in self.declared.values()])
        return dict(zip(self.declared, np.split(value, ends[:-1], axis=1), strict=True))

    def _matrices(self, values: Values, one: Array, other: Array) -> Array:
        """From two stacks of positions to their correlations, as (node, stack, row of one, row of other)."""
        left, right = np.broadcast_arrays(one[:, :, None], other[:, None])
        flat = self.between(values, left.reshape(-1, left.shape[3]), right.reshape(-1, left.shape[3]))
        return flat.reshape(len(flat), *left.shape[:3])

    def each_size(self, values: Values) -> Iterator[tuple[_EqualGroups, Array]]:
        for some in self._by_size:
            yield some, self._matrices(values, some.positions, some.positions)

    @cached_property
    def pairs(self) -> Pairs:
        """The kinds go pattern by pattern, through the lower triangle of each."""
        parts = []
        start = 0
        for some in self._by_size:
            count = some.size * (some.size + 1) // 2
            within = np.zeros((some.size, some.size), dtype=np.intp)
            within[np.tril_indices(some.size)] = np.arange(count)
            within = np.maximum(within, within.T)
            kind = start + count * some.pattern[:, None] + within.ravel()
            parts.append(Pairs.within_groups(some.rows, kind))
            start += count * len(some.positions)
        return Pairs.joined(parts)

    def weights(self, value: Array) -> tuple[Array, Array]:
        entries = []
        log_det = np.zeros(len(value))
        for some, C in self.each_size(self._named(value)):
            inverse, own = _inverses(C)
            row, column = np.tril_indices(some.size)
            entries.append(inverse[:, :, row, column].reshape(len(value), -1))
            log_det += own @ np.bincount(some.pattern)
        return np.ascontiguousarray(np.hstack(entries).T), log_det

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        normals = rng.standard_normal((len(value), self.n, 1))
        for node in range(len(value)):
            for some, C in self.each_size(self._named(value[[node]])):
                normals[node, some.rows] = root_of_covariance(C[0])[some.pattern] @ normals[node, some.rows]
        return normals[:, :, 0].T

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        white = np.empty(values.shape)
        log_det = np.empty(values.shape[:2])
        for some, C in self.each_size(self._named(value)):
            L = np.linalg.cholesky(C)[:, some.pattern]
            white[:, some.rows] = np.linalg.solve(L, values[:, some.rows])
            log_det[:, some.rows] = 2 * np.log(L.diagonal(axis1=2, axis2=3))
        return white, log_det

    def neighbours(self, position: Array, codes: Index) -> tuple[Index, NDArray[np.bool_]]:
        every = np.column_stack([np.append(self.groups.codes, codes), np.vstack([self.position, position])])
        cell = distinct_rows(every)[0]
        repeats = np.isin(cell[self.n :], cell[: self.n])
        return np.flatnonzero(np.isin(self.groups.codes, codes[~repeats])), repeats

    def given(self, residuals: Array, position: Array, codes: Index, value: Array) -> tuple[Array, Array]:
        values = self._named(value)
        mean = np.empty((len(codes), len(value)))
        variance = np.empty_like(mean)
        for group in np.unique(codes):
            old = np.flatnonzero(self.groups.codes == group)
            new = np.flatnonzero(codes == group)
            seen = self.position[None, old]
            cross = self._matrices(values, seen, position[None, new])[:, 0]
            slopes = np.linalg.solve(self._matrices(values, seen, seen)[:, 0], cross)
            mean[new] = np.einsum("son,os->ns", slopes, residuals[old])
            variance[new] = 1 - np.einsum("son,son->ns", slopes, cross)
        return mean, variance

    def derivatives(
        self, priors: Mapping[str, Stated], rows: Index | slice, probes: Array, rng: np.random.Generator
    ) -> tuple[Array, list[tuple[str, Array]]]:
        taken = self.take(np.arange(self.n)[rows])

        def times_probes(values: Values, nodes: int) -> Array:
            product = np.empty((nodes, *probes.shape))
            for some, C in taken.each_size(values):
                product[:, some.rows] = C[:, some.pattern] @ probes[some.rows]
            return product

        forms = []
        for name, ends in nudged_values(self.declared, priors):
            below, above = times_probes(ends, 2)
            forms.append((name, probes.T @ (above - below) / (2 * NUDGE)))
        return times_probes(typical_values(self.declared) | fixed_values(priors, 1), 1)[0], forms

    def stan_function(self) -> StanFunction:
        own = self.stan_correlation()
        assert not own.data, "a group's correlations depend on its positions and the parameters alone"
        types = ["vector" if one.size > 1 else "real" for one in self.declared.values()]
        arguments = [f"value{i}" for i in range(1, len(types) + 1)]
        parameters = ", ".join(f"{kind} {name}" for kind, name in zip(types, arguments, strict=True))
        wrapper = _STAN_PRECISION.format(parameters=parameters, function=own.name, arguments=", ".join(arguments))
        patterns = [positions for some in self._by_size for positions in some.positions]
        sizes = np.array([len(positions) for positions in patterns])
        cells = np.append(0, np.cumsum(sizes**2))
        distinct = [start + np.flatnonzero(np.tri(size)) for start, size in zip(cells, sizes, strict=False)]
        data = {
            "positions": np.vstack(patterns),
            "ends": np.append(0, np.cumsum(sizes)),
            "cells": cells,
            "groups": np.concatenate([np.bincount(some.pattern) for some in self._by_size]).astype(float),
            "distinct": np.concatenate(distinct) + 1,
        }
        return StanFunction("group_precisions_", textwrap.dedent(own.text).strip("\n") + "\n" + wrapper, data)


def _inverses(C: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of matrices by node. Both are NaN at a node where one is not definite."""
    try:
        L = np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        if len(C) == 1:
            return np.full(C.shape, np.nan), np.full(C.shape[:2], np.nan)
        inverses, log_dets = zip(*map(_inverses, np.array_split(C, 2)), strict=True)
        return np.concatenate(inverses), np.concatenate(log_dets)
    whitener = np.linalg.inv(L)
    return whitener.mT @ whitener, 2 * np.log(L.diagonal(axis1=2, axis2=3)).sum(axis=2)
