"""Factors whose levels each belong to some levels of others, as sites do to regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Index
from marginalstan.spec.levels import Factor, positions
from marginalstan.spec.residuals import distinct_rows


@dataclass(frozen=True, eq=False)
class Nesting:
    """How one factor lies within others."""

    inner: str
    outer: list[str]
    implied: list[str]
    """Those of the outer factors whose level follows from the inner one's. Within the rest, its labels are reused."""
    occurring: dict[str, Factor]
    """The combinations of all their levels that the data have, by factor."""

    def places(self, name: str, chosen: NDArray[Any]) -> Index:
        """For each combination that occurs, the place of one factor's level among the chosen ones, or -1."""
        factor = self.occurring[name]
        return positions(factor.levels, chosen)[factor.codes]

    def allowed(self, chosen: Mapping[str, NDArray[Any]], places: Mapping[str, Index]) -> NDArray[np.bool_]:
        """(row, chosen inner level): whether that level occurs with the row's outer ones, which stand at `places`."""
        names = [*self.outer, self.inner]
        shape = [len(chosen[name]) for name in names]
        occurring = np.array([self.places(name, chosen[name]) for name in names])
        all_chosen = (occurring >= 0).all(axis=0)
        occurring = occurring[:, all_chosen]
        wanted = [*(places[name][:, None] for name in self.outer), np.arange(shape[-1])]
        # Each combination of levels is numbered as a cell of their full table.
        wanted_cells = np.ravel_multi_index(wanted, shape)
        occurring_cells = np.ravel_multi_index(tuple(occurring), shape)
        return np.isin(wanted_cells, occurring_cells)


def _implies(inner: Factor, outer: Factor) -> bool:
    """Whether each level of the inner factor occurs with just one level of the outer."""
    outer_level = np.zeros(len(inner.levels), dtype=np.intp)
    outer_level[inner.codes] = outer.codes
    return np.array_equal(outer_level[inner.codes], outer.codes)


def _combinations(factors: Mapping[str, Factor], names: Sequence[str]) -> Index:
    """The distinct rows of these factors' codes."""
    codes = np.column_stack([factors[name].codes for name in names])
    return distinct_rows(codes.astype(float))[1].astype(np.intp)


def _outer_factors(name: str, factors: Mapping[str, Factor], terms: Sequence[set[str]]) -> set[str]:
    """Those that hold this factor, by the data or by the formula."""
    inner = factors[name]
    own_terms = [term for term in terms if name in term]
    if not own_terms:
        return set()
    # Two factors that only rename each other's levels are confounded, and neither lies within the other.
    coarser = [other for other, outer in factors.items() if len(outer.levels) < len(inner.levels)]
    by_data = {other for other in coarser if _implies(inner, factors[other])}
    # In f/site, no term has site without f. That matters only if some level of f lacks some level of site.
    by_formula = sorted(set(factors).intersection(*own_terms) - {name})
    if not by_formula:
        return by_data
    if_crossed = len(_combinations(factors, by_formula)) * len(inner.levels)
    is_crossed = len(_combinations(factors, [*by_formula, name])) == if_crossed
    return by_data if is_crossed else by_data.union(by_formula)


def _all_outer_factors(factors: Mapping[str, Factor], terms: Sequence[set[str]]) -> dict[str, set[str]]:
    """For each factor, those that hold it. What holds a factor also holds all that lies within that one."""
    within = {name: _outer_factors(name, factors, terms) for name in factors}
    for middle in factors:
        for name in factors:
            if middle in within[name]:
                within[name] |= within[middle]
    return within


def find_nesting(factors: Mapping[str, Factor], terms: Sequence[set[str]]) -> dict[str, Nesting]:
    """By inner factor, from the outermost in. `terms` has the columns of each term with unpenalised coefficients."""
    factors = {name: factor for name, factor in factors.items() if len(factor.levels) > 1}
    within = _all_outer_factors(factors, terms)
    nesting = []
    for name in factors:
        # In f:h alone, each factor appears only with the other, and they are crossed.
        outer = [other for other in factors if other in within[name] and name not in within[other]]
        if not outer:
            continue
        implied = [other for other in outer if _implies(factors[name], factors[other])]
        names = [*outer, name]
        codes = _combinations(factors, names)
        occurring = {one: Factor(codes[:, j], factors[one].levels) for j, one in enumerate(names)}
        nesting.append(Nesting(name, outer, implied, occurring))
    outermost_first = sorted(nesting, key=lambda one: len(one.outer))
    return {one.inner: one for one in outermost_first}
