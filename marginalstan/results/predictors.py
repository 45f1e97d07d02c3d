"""The fitted values of the columns that a formula reads."""

import numpy as np

from marginalstan.errors import MOST_CHOICES, InputError, listing, nearest
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array
from marginalstan.spec.levels import Factor


def predictors(inputs: Inputs) -> dict[str, Array | Factor]:
    """The columns that the plain terms, the offsets and the pooled expressions read.

    A fit saved in format 1 did not keep them, so it has only the numbers that stand unchanged in X.
    """
    if (formula := inputs.formula) is None:
        return {}
    X = inputs.terms[0].X
    plain = {label: j for j, label in enumerate(X.labels)} if not inputs.terms[0].scales else {}
    columns: dict[str, Array | Factor] = {}
    for name, levels in formula.predictors().items():
        values = formula.columns.get(name, X.values[:, plain[name]] if levels is None and name in plain else None)
        if values is not None:
            columns[name] = np.asarray(values) if levels is None else Factor(values.astype(np.intp), levels)
    return columns


def fitted_columns(inputs: Inputs) -> dict[str, Array | Factor]:
    """The predictors, and the columns that only the group terms and the residual sd read, as far as they were kept."""
    columns = predictors(inputs)
    if (formula := inputs.formula) is None:
        return columns
    groupings = formula.group_terms()
    for term in inputs.terms:
        if term.groups is not None and len(groupings.get(term.name, ())) == 1:
            columns.setdefault(groupings[term.name][0], term.groups)
    for name, levels in formula.other_columns().items():
        if (values := formula.columns.get(name)) is not None:
            columns.setdefault(name, np.asarray(values) if levels is None else Factor(values.astype(np.intp), levels))
    return columns


def fitted_column(inputs: Inputs, name: str, what: str) -> Array | Factor:
    """A column of the formula, or a group term's levels, at each fitted row."""
    columns = {term.name: term.groups for term in inputs.terms if term.groups is not None} | fitted_columns(inputs)
    if name not in columns:
        choices = listing(columns, MOST_CHOICES) or "it has none"
        raise InputError(
            f"{what} must be a column that the fit has kept ({choices}), not {name!r}."
            f"{nearest(name, columns)} In Python, a value for each fitted row will do too."
        )
    return columns[name]
