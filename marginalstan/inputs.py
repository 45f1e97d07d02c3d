"""What the user gave, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from marginalstan.errors import InputError, listing
from marginalstan.linalg.arrays import Array
from marginalstan.spec.alignment import RowIndex, index_of, shared_index
from marginalstan.spec.error_covariance import CovarianceLike
from marginalstan.spec.matrix import LARGEST, as_vector, row_values
from marginalstan.spec.noise import Noise, checked_noise, listed_residuals
from marginalstan.spec.overrides import overridden
from marginalstan.spec.residuals import Residual
from marginalstan.spec.smooth import identified
from marginalstan.spec.terms import Term, row_labels
from marginalstan.spec.variables import Names, Variable, list_variables, name_terms

if TYPE_CHECKING:
    from marginalstan.formula import Formula, Parsed


@dataclass(frozen=True, eq=False)
class Inputs:
    """A prior that is None is a default."""

    y: Array
    terms: tuple[Term, ...]
    noise: Noise
    offset: Array | None
    rows: pd.Index
    outcome: str = "y"
    formula: "Formula | None" = None
    given_index: RowIndex | None = None
    """What the data said of their rows. A saved fit keeps only `rows`."""

    @property
    def row_index(self) -> RowIndex:
        """For matching later inputs to the fitted rows."""
        return self.given_index or RowIndex(self.rows)

    @cached_property
    def names(self) -> tuple[Names, ...]:
        return name_terms(self.terms, self.noise)

    @cached_property
    def _variables(self) -> tuple[dict[str, Variable], list[str]]:
        return list_variables(self.terms, self.names, self.noise)

    @property
    def variables(self) -> dict[str, Variable]:
        return self._variables[0]

    @property
    def scale_names(self) -> list[str]:
        return self._variables[1]

    @property
    def target(self) -> Array:
        return self.y if self.offset is None else self.y - self.offset

    def with_priors(self, priors: Any) -> "Inputs":
        if priors is None:
            return self
        terms, noise = overridden(self.terms, self.names, self.noise, priors)
        return replace(self, terms=tuple(terms), noise=noise)

    def with_outcome(self, y: Any) -> "Inputs":
        outcome = self.outcome
        if self.formula and isinstance(y, pd.Series) and isinstance(y.name, str):
            outcome = y.name
        # A formula's new outcome is usually another column of its table, so in doubt its labels are trusted.
        y = self.row_index.aligned(y, "y", lenient=self.formula is not None)
        return replace(self, y=_outcome(row_values(y, len(self.y), "y")), outcome=outcome)


def _outcome(y: Any) -> Array:
    y = as_vector(y, "y")
    if not len(y):
        raise InputError("y has no rows. Check any filter that was applied to the data.")
    if (size := max(y.max(), -y.min())) > LARGEST or 0 < size < 1 / LARGEST:
        raise InputError(f"y is of size {size:.0e}, which is outside 1e-50 to 1e50. Change its units.")
    return y


def checked_inputs(
    y: Any,
    terms: Any,
    sigma: Any,
    weights: Any,
    se: Any,
    offset: Any,
    residuals: Residual | Sequence[Residual] | None = None,
    error_covariance: CovarianceLike | None = None,
) -> Inputs:
    values = _outcome(y)
    n = len(values)
    terms = [terms] if isinstance(terms, Term) else terms
    residuals = listed_residuals(residuals)
    if not isinstance(terms, Sequence) or not terms or not all(isinstance(term, Term) for term in terms):
        raise InputError("terms must be a list of at least one Fixed, Pooled or Grouped term.")
    names = [term.name for term in terms]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one term is named {listing(repeated)}. Give each its own name.")
    for term in terms:
        if term.X.shape[0] != n:
            raise InputError(f"{term!r} has {term.X.shape[0]} rows, but y has {n}. They must agree.")
    labelled = [("y", index_of(y))]
    labelled += [(repr(term), row_labels(term)) for term in terms]
    labelled += [(repr(part), part.index) for part in residuals if part.n == n]
    index = RowIndex(next((labels for _, labels in labelled if labels is not None), None))
    weights = index.aligned(weights, "weights")
    se = index.aligned(se, "se")
    offset = index.aligned(offset, "offset")
    shared_index([*labelled, ("weights", index_of(weights)), ("se", index_of(se)), ("offset", index_of(offset))])

    numbers = pd.RangeIndex(n)
    labels = numbers if index.labels is None else index.labels
    noise = checked_noise(labels, sigma, weights, se, residuals, error_covariance)
    offset = None if offset is None else row_values(offset, n, "offset")
    rows = labels if isinstance(y, pd.Series | pd.DataFrame) else numbers
    return Inputs(values, identified(terms), noise, offset, rows, given_index=index)


def formula_inputs(parsed: "Parsed", error_covariance: CovarianceLike | None = None) -> Inputs:
    y = _outcome(parsed.y)
    rows = parsed.rows
    noise = checked_noise(
        rows, None, parsed.weights, parsed.se, parsed.residuals, error_covariance, parsed.place, parsed.kept
    )
    offset = None if parsed.offset is None else row_values(parsed.offset, len(y), "offset")
    return Inputs(y, parsed.terms, noise, offset, rows, parsed.outcome, parsed.design, RowIndex(rows, parsed.kept))
