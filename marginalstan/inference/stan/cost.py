"""How long each program would take, judged from the design's sizes before any of the work is done.

The constants are rough nanoseconds of the embedded engine. They need only tell seconds from hours.
"""

import numpy as np
from scipy import sparse

from marginalstan.errors import warn
from marginalstan.inference.importance import search_seconds
from marginalstan.inference.pace import SLOW_SECONDS, spoken
from marginalstan.inference.stan.cross_products import MOST_PRODUCTS
from marginalstan.posterior import Posterior

WORTH_SAYING = 10
"""The marginal program's seconds, below which it does not matter that the full one is quicker."""
QUICKER = 3
STEPS = {True: 10, False: 60}
"""Leapfrog steps in an iteration of the marginal and of the full program."""


def _roots_gradient(posterior: Posterior) -> float:
    """A covariance that depends on parameters is built and factored at each step, at the cost of the dense part's."""
    sizes = [posterior.design.size(i) for i, term in posterior.design.terms.items() if term.declared]
    return sum(15 * size**2 + 0.15 * size**3 for size in sizes)


def _marginal_gradient(posterior: Posterior) -> float:
    design = posterior.design
    m, nanoseconds = design.dense_width + len(design.fixed.center) + 1, 2000.0
    structure = posterior.inputs.noise.structure
    if structure:
        kinds, pairs = structure.pairs.kinds, len(structure.pairs.first)
        summed = kinds * m * m / 2 <= max(MOST_PRODUCTS, 2 * pairs * m)
        nanoseconds += 30 * kinds + (0.3 * kinds if summed else 0.8 * (pairs + m)) * m * m
    elif design.leading:
        lead = design.order[0]
        d = design.width(lead)
        kinds = levels = min(design.size(lead), design.n)
        if d == 1 and lead in design.groupings and design.terms[lead].covariance is None:
            grouping = design.groupings[lead]
            column = grouping.X[:, 0] * (1 if design.root_weight is None else design.root_weight)
            kinds = len(np.unique(np.bincount(grouping.codes, column**2)))
        products = kinds * d * d * m * m / 2
        summed = products <= max(MOST_PRODUCTS, 2 * levels * d * d * m)
        nanoseconds += 20 * kinds * d**3 + (0.6 * products if summed else 0.8 * (levels * d * d + m) * m * m)
    for outer in design.order[0 if structure else 1 : design.leading]:
        nanoseconds += design.size(outer) * (300 + design.width(outer) * m * m)
    return nanoseconds + 15 * m * m + 0.15 * m**3 + _roots_gradient(posterior)


def _full_gradient(posterior: Posterior) -> float:
    n, nanoseconds = posterior.design.n, 2000.0 + 10 * posterior.design.n
    if noise := posterior.inputs.noise.structure:
        nanoseconds += 30 * n + 3 * len(noise.pairs.first)
    for term in posterior.inputs.terms:
        X = term.X.values
        nanoseconds += 60 * X.nnz if sparse.issparse(X) else (0.5 if term.groups is None else 6) * n * X.shape[1]
        if structure := term.typical_covariance:
            nanoseconds += 0.5 * structure.root.size * (len(term.scales))
    return nanoseconds + _roots_gradient(posterior)


def step_seconds(posterior: Posterior, marginalize: bool, chains: int) -> float:
    """For one leapfrog step of every chain. Two run at once, whatever the machine, so that a seed fixes the method."""
    return -(-chains // 2) * (_marginal_gradient(posterior) if marginalize else _full_gradient(posterior)) / 1e9


def seconds(posterior: Posterior, marginalize: bool, chains: int, iterations: int) -> float:
    """Both programs start from the search for the mode."""
    steps = STEPS[marginalize] * max(posterior.space.parameters / 10, 1) ** 0.25
    return search_seconds(posterior) + iterations * steps * step_seconds(posterior, marginalize, chains)


def warn_if_slow(posterior: Posterior, marginalize: bool, chains: int, iterations: dict[bool, int], own: bool) -> None:
    """`iterations` has a chain's length in either program. `own` says whether there is a template."""
    taken, other = (seconds(posterior, which, chains, iterations[which]) for which in (marginalize, not marginalize))
    switch = QUICKER * other < taken and taken > (WORTH_SAYING if marginalize else SLOW_SECONDS)
    if taken < SLOW_SECONDS and not switch:
        return
    names = {True: "marginal", False: "full"}
    message = f"Sampling the {names[marginalize]} program may take about {spoken(taken)}."
    if switch:
        message += (
            f" The {names[not marginalize]} program would be quicker: "
            f"sample(marginalize={not marginalize}) may take about {spoken(other)}."
        )
    message += " model.fit() takes any model, and is usually much quicker" + (", but runs no template." if own else ".")
    warn(message, UserWarning)
