"""A curve for each level of a group, shrunk toward a straight line."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.level_columns import LevelColumns
from marginalstan.spec.levels import Factor, as_factor, spelling
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import State
from marginalstan.spec.priors import Scale
from marginalstan.spec.residuals import ColumnLike
from marginalstan.spec.shapes import Shape, fitted_shape, saved_shape, smoothed_values
from marginalstan.spec.terms import MatrixLike, NewInput


class GroupSmooth(LevelColumns):
    """How each level's curve bends away from its straight line. All share one scale, so new levels can be predicted.

    Add a `Grouped` term for the levels' heights and lines, as `(s(x) | g)` does in a formula. In `predict`, the new
    input is the pair (x, groups).

    Parameters
    ----------
    name : str
        The coefficients are the variable `name`, and their scale is `sd_<name>`.
    x : array_like
        One number a row, or two for a surface.
    groups : array_like
        Each row's label. A level may have any number of rows.
    k : int, optional
        As in `Smooth`.
    scale : prior or float, optional
        On the scale, which is the typical distance of a level's curve from its line, in the outcome's units.
    period : float, optional
        As in `Smooth`.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> g, x = np.divmod(np.arange(60), 10)
    >>> y = np.sin(x / 2 + g) + np.random.default_rng(0).normal(0, 0.1, 60)
    >>> lines = ms.Grouped("g", g, np.column_stack([np.ones(60), x - x.mean()]), correlation=None)
    >>> "sd_bends" in repr(ms.Model(y, [ms.Fixed("b", np.ones(60)), lines, ms.GroupSmooth("bends", x, g)]))
    True
    """

    is_basis = True
    shape: Shape

    def __init__(
        self,
        name: str,
        x: MatrixLike,
        groups: ColumnLike,
        k: int | None = None,
        scale: Scale | None = None,
        period: float | None = None,
    ) -> None:
        title = f"GroupSmooth({name!r})"
        values = smoothed_values(x, title)
        factor = _groups(groups, len(values), title)
        self._set(shape=fitted_shape(values, k, period, title), levels=factor.levels)
        X = Matrix(self._columns(values, factor), self._labels(factor.levels))
        self._start(name, X, first_labelled(title, x=x, groups=groups))
        self._set_priors(scale=scale)

    def _columns(self, x: Array, groups: Factor) -> sparse.csr_array:
        count = self.shape.curves
        places = groups.codes[:, None] * count + np.arange(count)
        starts = count * np.arange(len(x) + 1)
        size = (len(x), len(groups.levels) * count)
        return sparse.csr_array((self.shape(x)[:, :count].ravel(), places.ravel(), starts), shape=size)

    def _labels(self, levels: NDArray[Any]) -> list[Any]:
        return [f"{spelling(level)}:{j + 1}" for level in levels for j in range(self.shape.curves)]

    @property
    def note(self) -> str:
        return f"{len(self.levels):,} levels, {self.shape.note}"

    def new_input(self, given: Any) -> NewInput:
        if not (isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])):
            raise InputError(f"The new input of {self!r} must be the pair (x, groups).")
        values = smoothed_values(given[0], repr(self), self.shape)
        factor = _groups(given[1], len(values), repr(self))
        return self._matched(self._columns(values, factor), factor.levels)

    def state(self) -> State:
        return {"basis": self.shape.state(), "levels": self.levels}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        term._set(shape=saved_shape(state["basis"]))
        return term


def _groups(groups: ColumnLike, n: int, title: str) -> Factor:
    factor = as_factor(groups, f"The group of {title}")
    if len(factor.codes) != n:
        raise InputError(f"{title} has {n} values of x, but {len(factor.codes)} group labels. They must agree.")
    return factor
