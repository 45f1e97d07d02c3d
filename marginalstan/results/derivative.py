"""A derivative as a weighted sum of points, so that it serves any transform or term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from marginalstan.linalg.arrays import Array

STEP = 1e-5
"""Of a central difference, in the column's sds. Near the cube root of 1e-16, rounding and curvature err equally."""


def difference_quotient(
    columns: Mapping[str, NDArray[Any]], weights: Any, slope: str, fitted: Array
) -> tuple[dict[str, NDArray[Any]], Any]:
    """The points a step above and then a step below in the column `slope`, and the weights that take their quotient.

    `weights` is a sparse (cell, point) matrix, and `fitted` holds the column's fitted values.
    """
    x = columns[slope].astype(float)
    step = np.full(len(x), STEP * (fitted.std() or 1))
    if fitted.min() > 0:  # a logarithm bends ever more sharply toward 0
        step = np.where(x > 0, np.minimum(step, STEP * x), step)
    # A spline may end where the data do, so a point within their range takes no step out of it.
    is_inside = (fitted.min() <= x) & (x <= fitted.max()) & (np.ptp(fitted) > 0)
    below = np.where(is_inside, np.maximum(x - step, fitted.min()), x - step)
    above = np.where(is_inside, np.minimum(x + step, fitted.max()), x + step)
    doubled = {name: np.tile(own, 2) for name, own in columns.items()}
    doubled[slope] = np.concatenate([above, below])
    per_unit = sparse.diags_array(1 / (above - below))
    return doubled, weights @ sparse.hstack([per_unit, -per_unit], format="csr")
