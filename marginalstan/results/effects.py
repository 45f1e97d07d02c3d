"""What the draws say of one term's prior. None of it needs the precompute."""

from collections.abc import Iterator

import numpy as np

from marginalstan.linalg.arrays import Array, r_factor_of_gram
from marginalstan.results.noise import Draws
from marginalstan.spec import Term
from marginalstan.spec.parameters import Values, fixed_values
from marginalstan.spec.variables import Names


def scale_factor(term: Term, names: Names, draws: Draws, total: int) -> Array:
    """R as (draw, column, column), where one level's effects, or one pooled coefficient, have covariance RᵀR."""
    scales = term.scales
    d = len(scales)
    known = all(isinstance(scale, float) for scale in scales)
    sd = np.array(scales, dtype=float) if known else draws(names.sd)
    sd = sd.reshape(-1, 1, d)
    correlated = term.correlation is not None
    root = r_factor_of_gram(draws(names.cor).reshape(total, d, d)) if correlated else np.eye(d)
    return np.broadcast_to(sd * root, (total, d, d))


def block_mean(term: Term, names: Names, draws: Draws) -> Array:
    """The prior mean of a block's coefficients, as (draw, 1), or as (1, 1) if it is known."""
    return (np.array(term.mean) if isinstance(term.mean, float) else draws(names.mu)).reshape(-1, 1)


def own_values(term: Term, names: Names, draws: Draws) -> tuple[Values, int]:
    """The term's own parameters as (draw, element), and how many draws that is. If none is learned, there is one."""
    fixed = fixed_values(term.stated, 1)
    learned = {
        name: draws(own).reshape(-1, term.declared[name].size) for name, own in names.own.items() if name not in fixed
    }
    count = max(map(len, learned.values()), default=1)
    return fixed_values(term.stated, count) | learned, count


def roots_by_draw(term: Term, names: Names, draws: Draws) -> Iterator[Array]:
    """The root of the covariance of a term with parameters, as `Term.root` gives it but one draw at a time."""
    values, count = own_values(term, names, draws)
    for i in range(count):
        yield term.root({name: own[i : i + 1] for name, own in values.items()})[0]
