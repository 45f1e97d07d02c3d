"""The grouping factor of a term such as (1 | a:c)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from marginalstan.spec.levels import Factor, crossed_spelling


def crossed(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, in the order of the first factor's levels, then of the second's."""
    if len(factors) == 1:
        return factors[0]
    first, *others = (
        Factor(factor.codes, np.array([crossed_spelling(level) for level in factor.levels], dtype=object))
        for factor in factors
    )
    for other in others:
        count = len(other.levels)
        codes, pairs = pd.factorize(first.codes.astype(np.int64) * count + other.codes, sort=True)
        first = Factor(codes, first.levels[pairs // count] + ":" + other.levels[pairs % count])
    return first
