"""What the user gave, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Array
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
        """A labelled outcome is matched by label if it has the model's rows, as after rows were dropped."""
        outcome = self.outcome
        if isinstance(y, pd.Series):
            outcome = y.name if self.formula and isinstance(y.name, str) else outcome
            if self.formula and not y.index.equals(self.rows) and y.index.is_unique and self.rows.isin(y.index).all():
                y = y.loc[self.rows]
            _warn_if_shuffled(self.rows, y.index, "the new y")
        return replace(self, y=_outcome(row_values(y, len(self.y), "y")), outcome=outcome)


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
    terms, residuals = [terms] if isinstance(terms, Term) else terms, listed_residuals(residuals)
    if not isinstance(terms, Sequence) or not terms or not all(isinstance(term, Term) for term in terms):
        raise InputError("terms must be a list of at least one Fixed, Pooled or Grouped term.")
    names = [term.name for term in terms]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one term is named {listing(repeated)}. Give each its own name.")
    for term in terms:
        if term.X.shape[0] != n:
            raise InputError(f"{term!r} has {term.X.shape[0]} rows, but y has {n}. They must agree.")
    rows = pd.RangeIndex(n)
    if isinstance(y, pd.Series | pd.DataFrame):
        rows = y.index
        for part, labels in [*((term, row_labels(term)) for term in terms), *((one, one.index) for one in residuals)]:
            _warn_if_shuffled(rows, labels, repr(part))
    noise = checked_noise(rows, sigma, weights, se, residuals, error_covariance)
    return Inputs(values, identified(terms), noise, None if offset is None else row_values(offset, n, "offset"), rows)


def formula_inputs(parsed: "Parsed", error_covariance: CovarianceLike | None = None) -> Inputs:
    y, rows = _outcome(parsed.y), parsed.rows
    noise = checked_noise(
        rows, None, parsed.weights, parsed.se, parsed.residuals, error_covariance, parsed.place, parsed.kept
    )
    offset = None if parsed.offset is None else row_values(parsed.offset, len(y), "offset")
    return Inputs(y, parsed.terms, noise, offset, rows, parsed.outcome, parsed.design)
