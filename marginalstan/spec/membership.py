"""Group effects for rows that belong to several levels at once."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from marginalstan.errors import InputError
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.level_columns import LevelColumns
from marginalstan.spec.levels import Factor, as_factor, listed, recoded, spelling
from marginalstan.spec.matrix import Matrix, as_matrix
from marginalstan.spec.parameters import State
from marginalstan.spec.priors import Scale
from marginalstan.spec.structure import KnownCovariance, level_covariance
from marginalstan.spec.terms import MatrixLike, NewInput


class MultipleMembership(LevelColumns):
    """Random intercepts of which each row takes a weighted sum, as a pupil does of the schools that taught them.

    In `predict`, the new input is `members`, or the pair (members, weights) if the term has weights.

    Parameters
    ----------
    name : str
        The effects are the variable `name`, and their scale is `sd_<name>`.
    members : DataFrame or array_like
        Two or more columns of labels, from one set of levels. A label that repeats in a row adds up its weights.
    weights : array_like, optional
        A number for each entry of `members`. They are used as they are. By default a row's members share 1 equally.
    scale : prior or float, optional
        The prior on the effects' sd, or the number at which it is fixed.
    covariance : pandas.DataFrame, optional
        A known covariance of the levels, as in `Grouped`.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> rng = np.random.default_rng(0)
    >>> schools = rng.integers(8, size=(80, 2))
    >>> y = rng.normal(size=8)[schools].mean(axis=1) + rng.normal(0, 0.3, 80)
    >>> ms.Model(y, [ms.MultipleMembership("school", schools)]).fit().mean("school").shape
    (8,)
    """

    is_weighted: bool

    def __init__(
        self,
        name: str,
        members: pd.DataFrame | ArrayLike,
        weights: MatrixLike | None = None,
        scale: Scale | None = None,
        covariance: pd.DataFrame | KnownCovariance | None = None,
    ) -> None:
        title = f"MultipleMembership({name!r})"
        factor, size = _stacked(members, title)
        if covariance is not None:
            covariance, factor = level_covariance(covariance, factor, False, f"The covariance of {title}")
        X = Matrix(_weighted_indicators(factor, size, weights, title), self._labels(factor.levels))
        self._start(name, X, first_labelled(title, members=members, weights=weights))
        self._set(levels=factor.levels, covariance=covariance, is_weighted=weights is not None)
        self._set_priors(scale=scale)

    def _labels(self, levels: NDArray[Any]) -> list[Any]:
        return levels.tolist() if levels.dtype.kind in "iu" else [spelling(level) for level in levels]

    @property
    def note(self) -> str:
        return f"{len(self.levels):,} levels, multiple membership" + ", known covariance" * bool(self.covariance)

    def new_input(self, given: Any) -> NewInput:
        is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) == 2
        if self.is_weighted and not is_pair:
            raise InputError(f"{self!r} has weights, so its new input is the pair (members, weights).")
        members = given[0] if is_pair else given
        weights = given[1] if is_pair else None
        factor, size = _stacked(members, repr(self), least=1)
        return self._matched(_weighted_indicators(factor, size, weights, repr(self)), factor.levels)

    def state(self) -> State:
        return {**super().state(), "is_weighted": [self.is_weighted]}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        term._set(is_weighted=bool(state["is_weighted"][0]))
        return term


def _stacked(members: Any, title: str, least: int = 2) -> tuple[Factor, tuple[int, int]]:
    """All the labels, column after column, as one factor. Also the table's numbers of rows and columns."""
    table = members if isinstance(members, pd.DataFrame) else np.array(members, dtype=object)
    if table.ndim != 2 or table.shape[1] < least:
        raise InputError(
            f"The members of {title} must be a table with a row for each observation and a column for each "
            f"membership, but their shape is {table.shape}. For one level a row, use Grouped."
        )
    codes = []
    labels: list[Any] = []
    for column, values in pd.DataFrame(table).items():
        factor = as_factor(values, f"Column {column!r} of the members of {title}")
        codes.append(factor.codes + len(labels))
        labels += listed(factor.levels)
    return recoded(np.concatenate(codes), labels, sort=True), (table.shape[0], table.shape[1])


def _weighted_indicators(
    factor: Factor, size: tuple[int, int], weights: MatrixLike | None, title: str
) -> sparse.csr_array:
    n, count = size
    values = np.full(size, 1 / count) if weights is None else as_matrix(weights, f"The weights of {title}").dense()
    if values.shape != size:
        raise InputError(
            f"The members of {title} have the shape {size}, but its weights {values.shape}. Give one each."
        )
    rows = np.tile(np.arange(n), count)
    return sparse.csr_array((values.T.ravel(), (rows, factor.codes)), shape=(n, len(factor.levels)))
