"""A residual structure with few kinds of row, as white noise plus one more block."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.nesting import Grouping
from marginalstan.linalg.stacked import inverse_root
from marginalstan.precompute.scales import Scales
from marginalstan.spec.precision import Structure

MOST_WIDTH = 8


@dataclass(frozen=True, eq=False)
class Remainder:
    """Each group has at most one row of each kind, and the kinds have the same covariance in every group."""

    kinds: Index
    groups: Index
    X: Array
    """Each kind's columns of the log sd."""

    @classmethod
    def of(cls, structure: Structure) -> "Remainder | None":
        if structure.sigma is None:
            return None
        (kinds, X), correlation = structure.sigma.strata, structure.correlation
        if len(X) > MOST_WIDTH:
            return None
        if correlation is None:
            return cls(kinds, pd.Series(kinds).groupby(kinds).cumcount().to_numpy(), X)
        if correlation.visit is None:
            return None
        by_visit = np.zeros(len(correlation.visit.levels), dtype=np.intp)
        by_visit[visits := correlation.visit.codes] = kinds
        return cls(visits, correlation.groups.codes, X[by_visit]) if (by_visit[visits] == kinds).all() else None

    @property
    def grouping(self) -> Grouping:
        """Of the weighted rows."""
        return Grouping(self.groups, int(self.groups.max()) + 1, np.eye(len(self.X))[self.kinds])

    def split(self, scales: Scales) -> tuple[Array, Array]:
        """The block's covariance, and the white noise's variance, which is at most half the least eigenvalue."""
        d, sds = len(self.X), scales.sigma[:, None] * np.exp(scales.noise["b_sigma"] @ self.X.T)
        correlation = scales.noise["cor_sigma"].reshape(-1, d, d) if "cor_sigma" in scales.noise else np.eye(d)
        covariance = sds[:, :, None] * correlation * sds[:, None]
        white = 0.5 / np.sum(inverse_root(covariance.transpose(1, 2, 0))[0] ** 2, axis=(0, 1))
        return covariance - white[:, None, None] * np.eye(d), white
