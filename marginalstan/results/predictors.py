"""The fitted values of the columns that a formula reads."""

import numpy as np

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
