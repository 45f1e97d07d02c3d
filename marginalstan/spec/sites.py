"""Points in space or time, as the levels of a term."""

from typing import Any

import numpy as np
import pandas as pd

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array
from marginalstan.spec.levels import Factor, plain_labels, spelling
from marginalstan.spec.matrix import Matrix, as_matrix


def as_coordinates(given: Any, place: str, widths: tuple[int, ...]) -> Matrix:
    """A row of finite numbers for each observation. `widths` has the numbers of columns that are allowed."""
    matrix = as_matrix(given, place)
    if matrix.shape[1] not in widths:
        allowed = str(widths[0]) if len(widths) == 1 else f"{widths[0]} to {widths[-1]}"
        raise InputError(f"{place} must have {allowed} column{'s' * (widths[-1] > 1)}, not {matrix.shape[1]}.")
    return Matrix(matrix.dense() + 0.0, matrix.columns)  # adding 0 turns -0 into 0


def new_coordinates(given: Any, place: str, names: Any) -> Array:
    """Those of new rows. If they and the fitted ones are both data frames, the columns are matched by name."""
    if isinstance(given, pd.DataFrame):
        by_name = {str(column): column for column in given.columns}
        if all(name in by_name for name in names):
            given = given[[by_name[name] for name in names]]
    return as_coordinates(given, place, (len(names),)).values


def column_names(coordinates: Matrix) -> Any:
    """The names as text, in the form in which a term saves them."""
    return np.array([str(label) for label in coordinates.labels], dtype=object)


def distinct_points(coordinates: Array) -> tuple[Array, Any]:
    """The distinct rows in sorted order, and each row's position among them."""
    order = np.lexsort(coordinates.T[::-1])
    ordered = coordinates[order]
    is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = np.cumsum(is_first) - 1
    return ordered[is_first], codes


def point_labels(points: Array) -> Any:
    """A number for a point on a line, and text such as '2:0.5' otherwise. Only equal points have equal labels."""
    if points.shape[1] == 1:
        return plain_labels(points[:, 0])
    return np.array([":".join(map(spelling, point)) for point in points.tolist()], dtype=object)


def as_levels(coordinates: Array) -> tuple[Array, Factor]:
    """The distinct points, and the factor that has them as its levels."""
    points, codes = distinct_points(coordinates)
    return points, Factor(codes, point_labels(points))
