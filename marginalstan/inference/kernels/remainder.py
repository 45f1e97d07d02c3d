"""A residual structure with few kinds of row, written as white noise plus one more block of group effects.

The `kernels` method needs independent noise with one variance. If the residuals of each group have the covariance S,
then S = w I + (S - w I) for any w below the least eigenvalue of S. The first part is such noise. The second part, the
remainder, is the covariance of an ordinary group effect with a column for each kind of row: a stratum or a visit.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.nesting import Grouping
from marginalstan.linalg.stacked import inverse_root
from marginalstan.precompute.scales import Scales
from marginalstan.spec.precision import Structure
from marginalstan.spec.unstructured import cell_correlations

MOST_WIDTH = 8
"""The most columns of effects in a block. It is the limit that docs/fits.md states."""


@dataclass(frozen=True, eq=False)
class Remainder:
    """Each group has at most one row of each kind, and the kinds have the same covariance in every group."""

    kinds: Index
    """Each row's kind."""
    groups: Index
    """Each row's group."""
    X: Array
    """Each kind's columns of the log sd."""

    @classmethod
    def of(cls, structure: Structure) -> "Remainder | None":
        """None if the structure cannot be written in this way."""
        if structure.sigma is None:
            return None
        strata, X = structure.sigma.strata
        if len(X) > MOST_WIDTH:
            return None
        correlation = structure.correlation
        if correlation is None:
            # The rows are independent, so any grouping serves. Group j takes the j-th row of each stratum.
            groups = pd.Series(strata).groupby(strata).cumcount().to_numpy()
            return cls(strata, groups, X)
        if correlation.visit is None:
            return None
        visits = correlation.position  # with an arm's visits apart from another's, if each has its own covariance
        stratum_of_visit = np.zeros(visits.max() + 1, dtype=np.intp)
        stratum_of_visit[visits] = strata
        if (stratum_of_visit[visits] != strata).any():  # the sd depends on more than the visit
            return None
        return cls(visits, correlation.groups.codes, X[stratum_of_visit])

    @property
    def grouping(self) -> Grouping:
        """The new block's design, which has an indicator for each kind. It applies to the rows after weighting."""
        indicators = np.eye(len(self.X))[self.kinds]
        return Grouping(self.groups, int(self.groups.max()) + 1, indicators)

    def split(self, scales: Scales) -> tuple[Array, Array]:
        """The block's covariance S - w I and the white noise's variance w, for each draw of the scales."""
        d = len(self.X)
        sds = scales.sigma[:, None] * np.exp(scales.noise["b_sigma"] @ self.X.T)
        correlation = cell_correlations(scales.noise["cor_sigma"], d) if "cor_sigma" in scales.noise else np.eye(d)
        covariance = sds[:, :, None] * correlation * sds[:, None]
        # 1 / trace(S⁻¹) is at most the least eigenvalue of S, so half of it leaves S - w I safely positive definite.
        root_of_inverse = inverse_root(covariance.transpose(1, 2, 0))[0]
        white = 0.5 / np.sum(root_of_inverse**2, axis=(0, 1))
        return covariance - white[:, None, None] * np.eye(d), white
