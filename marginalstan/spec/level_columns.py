"""Group effects that are held as sparse columns, the same number for each level, with one scale for all."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from marginalstan.errors import InputError
from marginalstan.spec.levels import positions
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import State
from marginalstan.spec.structure import saved_covariance
from marginalstan.spec.terms import NewInput, Pooled, warn_of_unrelated_levels, warn_that_no_level_is_fitted


class LevelColumns(Pooled):
    """What multiple membership and a group's curves share: how the levels of new rows are matched to the fitted."""

    prior_arguments = ("scale",)
    is_group_effect = True
    levels: NDArray[Any]

    def _set_priors(self, **priors: Any) -> None:
        if priors.get("mean", 0) != 0:
            raise InputError(f"The effects of {self!r} have the mean 0, which cannot be changed.")
        super()._set_priors(**priors)

    def _labels(self, levels: NDArray[Any]) -> list[Any]:
        """Those of these levels' columns."""
        raise NotImplementedError

    def _matched(self, columns: sparse.csr_array, levels: NDArray[Any]) -> NewInput:
        """New rows, from the columns of their own levels. A level that was not fitted keeps its prior."""
        width = self.X.shape[1] // len(self.levels)
        where = positions(levels, self.levels)
        seen = np.flatnonzero(where >= 0)
        to_fitted = sparse.csr_array((np.ones(len(seen)), (seen, where[seen])), shape=(len(levels), len(self.levels)))
        X = sparse.csr_array(columns @ sparse.kron(to_fitted, sparse.eye_array(width), format="csr"))
        if len(seen) == len(levels):
            return NewInput(X)
        new = levels[where < 0]
        unseen = columns[:, np.flatnonzero(np.repeat(where < 0, width))]
        if self.covariance is not None:
            warn_of_unrelated_levels(self, new)
            unseen = unseen * np.sqrt(self.covariance.variances.mean())
        if not len(seen):
            warn_that_no_level_is_fitted(self, levels, self.levels)
        return NewInput(X, unseen_columns=Matrix(unseen, self._labels(new)))

    def state(self) -> State:
        return {"levels": self.levels}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = cls.__new__(cls)
        term._start(name, X, None)
        term._set(levels=state["levels"], covariance=saved_covariance(state, f"The saved covariance of {name!r}"))
        term._set_priors(scale=None)
        return term
