"""A model's inputs, checked against each other, and the chain from them to the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marginalstan.assembly.defaults import Defaults, with_priors
from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Array
from marginalstan.precompute.design import Design, build_design, intercept_is_centred
from marginalstan.precompute.reduction import Reduction, reduce
from marginalstan.spec import Term
from marginalstan.spec.matrix import LARGEST, as_vector
from marginalstan.spec.priors import Scale, checked_scale
from marginalstan.spec.variables import Names, Variable, list_variables, name_terms

if TYPE_CHECKING:
    from marginalstan import formula


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the user gave. A prior that is None is a default."""

    y: Array
    terms: tuple[Term, ...]
    sigma: Scale | None
    weights: Array | None
    se: Array | None
    offset: Array | None
    rows: pd.Index
    outcome: str = "y"
    formula: "formula.Formula | None" = None

    @cached_property
    def names(self) -> tuple[Names, ...]:
        return name_terms(self.terms)

    @cached_property
    def _variables(self) -> tuple[dict[str, Variable], list[str]]:
        return list_variables(self.terms, self.names, self.se is None and not isinstance(self.sigma, float))

    @property
    def variables(self) -> dict[str, Variable]:
        return self._variables[0]

    @property
    def scale_names(self) -> list[str]:
        return self._variables[1]

    @property
    def root_weight(self) -> Array | None:
        return 1 / self.se if self.se is not None else None if self.weights is None else np.sqrt(self.weights)

    @property
    def target(self) -> Array:
        return self.y if self.offset is None else self.y - self.offset

    def with_priors(self, priors: Any) -> "Inputs":
        if priors is None:
            return self
        terms, sigma = with_priors(self.terms, self.names, self.sigma, self.se is None, priors)
        return replace(self, terms=tuple(terms), sigma=sigma)

    def with_outcome(self, y: Any) -> "Inputs":
        """A labelled outcome is matched by label if it has the model's rows, as after rows were dropped."""
        outcome = self.outcome
        if isinstance(y, pd.Series):
            outcome = y.name if self.formula and isinstance(y.name, str) else outcome
            if self.formula and not y.index.equals(self.rows) and y.index.is_unique and self.rows.isin(y.index).all():
                y = y.loc[self.rows]
            _warn_if_shuffled(self.rows, y.index, "the new y")
        return replace(self, y=_outcome(row_values(y, len(self.y), "y")), outcome=outcome)


def row_values(values: Any, n: int, place: str, positive: bool = False) -> Array:
    found = as_vector(np.full(n, values) if np.isscalar(values) and place != "y" else values, place)
    if len(found) != n:
        raise InputError(f"{place} has {len(found)} values, but there are {n} rows. They must agree.")
    if positive and (bad := np.flatnonzero((found < 1 / LARGEST) | (found > LARGEST))).size:
        raise InputError(
            f"{place} must be positive (between 1e-50 and 1e50), but is {found[bad[0]]:g} at row {bad[0]} "
            "(counting from 0). To leave a row out, drop it."
        )
    return found


def _outcome(y: Any) -> Array:
    y = as_vector(y, "y")
    if not len(y):
        raise InputError("y has no rows. Check any filter that was applied to the data.")
    if (size := max(y.max(), -y.min())) > LARGEST or 0 < size < 1 / LARGEST:
        raise InputError(f"y is of size {size:.0e}, which is outside 1e-50 to 1e50. Change its units.")
    return y


def _warn_if_shuffled(rows: pd.Index, other: pd.Index | None, place: str) -> None:
    if other is not None and len(other) == len(rows) and not other.equals(rows) and other.isin(rows).all():
        warn(
            f"The rows of {place} have the outcome's labels in another order. Rows are matched by position, not label."
        )


def checked_inputs(y: Any, terms: Any, sigma: Any, weights: Any, se: Any, offset: Any, **labels: Any) -> Inputs:
    """`labels` are the rows, outcome and formula of a model that came from a formula."""
    values = _outcome(y)
    n = len(values)
    terms = [terms] if isinstance(terms, Term) else terms
    if not isinstance(terms, Sequence) or not terms or not all(isinstance(term, Term) for term in terms):
        raise InputError("terms must be a list of at least one Fixed, Pooled or Grouped term.")
    names = [term.name for term in terms]
    if not labels and (repeated := sorted({name for name in names if names.count(name) > 1})):
        raise InputError(f"More than one term is named {listing(repeated)}. Give each its own name.")
    labelled = isinstance(y, pd.Series | pd.DataFrame)
    for term in terms:
        if term.X.shape[0] != n:
            raise InputError(f"{term!r} has {term.X.shape[0]} rows, but y has {n}. They must agree.")
        if labelled:
            _warn_if_shuffled(y.index, term._index, repr(term))
    if se is not None and (sigma is not None or weights is not None):
        raise InputError("se states each row's noise in full, so it cannot be combined with sigma or weights.")
    plain = {"rows": y.index if labelled else pd.RangeIndex(n)}
    return Inputs(
        values,
        tuple(terms),
        checked_scale(sigma, "sigma"),
        None if weights is None else row_values(weights, n, "weights", positive=True),
        None if se is None else row_values(se, n, "se", positive=True),
        None if offset is None else row_values(offset, n, "offset"),
        **(labels or plain),
    )


def precompute(
    inputs: Inputs, design: Design | None = None, resolved: Inputs | None = None
) -> tuple[Inputs, Reduction]:
    """The inputs with every default filled in, unless those are given, and their reduction."""
    if design is None or not design.fits(inputs.terms):
        design = build_design(inputs.terms, len(inputs.y), inputs.root_weight)
    if resolved is None:
        defaults = Defaults(design, inputs.target, inputs.weights, inputs.se)
        terms = tuple(defaults.term(i, term) for i, term in enumerate(inputs.terms))
        resolved = replace(inputs, terms=terms, sigma=defaults.sigma(inputs.sigma) if inputs.se is None else None)
    centred = intercept_is_centred(inputs.terms, design.fixed.intercept)
    return resolved, reduce(design, resolved.terms, inputs.names, resolved.sigma or 1.0, inputs.target, centred)
