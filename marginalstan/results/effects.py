"""What the draws say of one term's prior. None of it needs the precompute."""

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor_of_gram
from marginalstan.results.noise import Draws
from marginalstan.spec import Grouped, Pooled
from marginalstan.spec.variables import Names


def scale_factor(term: Pooled | Grouped, names: Names, draws: Draws, total: int) -> Array:
    """R as (draw, column, column), where one level's effects, or one pooled coefficient, have covariance RᵀR."""
    scales = term.scale if isinstance(term, Grouped) else (term.scale,)
    d, known = len(scales), all(isinstance(scale, float) for scale in scales)
    sd = (np.array(scales, dtype=float) if known else draws(names.sd)).reshape(-1, 1, d)
    correlated = isinstance(term, Grouped) and term.correlation is not None
    root = r_factor_of_gram(draws(names.cor).reshape(total, d, d)) if correlated else np.eye(d)
    return np.broadcast_to(sd * root, (total, d, d))


def block_mean(term: Pooled, names: Names, draws: Draws) -> Array:
    """(draw, 1), or (1, 1) if it is known."""
    return (np.array(term.mean) if isinstance(term.mean, float) else draws(names.mu)).reshape(-1, 1)
