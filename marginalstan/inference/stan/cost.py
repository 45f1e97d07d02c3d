"""How long each program would take, judged from the design's sizes before any of the work is done.

The cost of a gradient is a sum of counts of operations, each times a number of nanoseconds in the embedded
engine. On 18 designs, with crossed and nested factors, 1 to 25 varying effects and up to 12 visits, the sums were
compared with the time of the engine's gradient. Those over 50 microseconds were within a factor of 2.5 of it.
"""

import numpy as np
from scipy import sparse

from marginalstan.errors import warn
from marginalstan.inference.pace import BRIEF_SECONDS, ESTIMATE_ERROR, SLOW_SECONDS, spoken
from marginalstan.inference.stan.centre import centre_seconds
from marginalstan.inference.stan.cross_products import MOST_PRODUCTS
from marginalstan.inference.stan.layout import Layout
from marginalstan.inference.stan.program import Program
from marginalstan.inference.stan.start import related_block
from marginalstan.posterior import Posterior
from marginalstan.precompute.design import Design

STEPS = {True: 7, False: 60}
"""The leapfrog steps in an iteration until a pilot has counted them, keyed by `marginalize`.

The marginal program took 6 to 8 on four models with 11 to 78 parameters. The full program's number is for up to ten
scales and correlations. Scaled as `_steps` does, it gives 92 with 56 of them and 143 with 326, where runs took 119 and
133.
"""
RELATED_STEPS = 15
"""The full program took about this many on a wheat trial, whose effects it standardises by their posterior."""
OVERHEAD = 2000.0
"""The nanoseconds that a gradient takes, however small the model."""


def _cholesky(size: int) -> float:
    """The nanoseconds to fill a symmetric matrix, factor it, and differentiate through both."""
    return 15 * size**2 + 0.15 * size**3


def _roots_gradient(posterior: Posterior) -> float:
    """A covariance that depends on parameters is built and factored at each step, at the cost of the dense part's."""
    sizes = [posterior.design.size(i) for i, term in posterior.design.terms.items() if term.declared]
    return sum(_cholesky(size) for size in sizes)


def _kinds_of_level(design: Design, lead: int) -> int:
    """Levels whose columns have the same cross-products share their work. One quadratic form tells them apart."""
    if lead not in design.groupings or design.terms[lead].covariance is not None:
        return min(design.size(lead), design.n)
    grouping = design.groupings[lead]
    direction = np.exp(np.linspace(0, 1, design.width(lead)))  # no entry is a rational combination of the others
    column = grouping.X @ direction * (1 if design.root_weight is None else design.root_weight)
    return len(np.unique(np.bincount(grouping.codes, column**2)))


def _level_inverses(kinds: int, d: int) -> float:
    """The nanoseconds to invert a d × d matrix for each kind of level.

    That is d³ operations on vectors with an entry for each kind, and the cost of each grows with d. The coefficients
    were fitted to twelve designs with d from 1 to 25 and up to 2,000 kinds, and came within a factor of 2.5 of each.
    """
    return d**3 * (250 * d + (12 + 8 * d) * kinds)


def _marginal_gradient(posterior: Posterior) -> float:
    """Nanoseconds for the weights, the cross-products, the outer factors, and the last Cholesky factor."""
    design = posterior.design
    m = design.dense_width + len(design.fixed.center) + 1  # the columns of [X, y]
    nanoseconds = OVERHEAD
    structure = posterior.inputs.noise.structure
    if structure:
        kinds = structure.pairs.kinds
        pairs = len(structure.pairs.first)
        summed = kinds * m * m / 2 <= max(MOST_PRODUCTS, 2 * pairs * m)
        has_visits = structure.correlation is not None and structure.correlation.visit is not None
        nanoseconds += (450 if has_visits else 30) * kinds  # each pattern of visits has its own matrix to invert
        nanoseconds += (0.3 * kinds if summed else 0.8 * (pairs + m)) * m * m
    elif design.leading:
        lead = design.order[0]
        d = design.width(lead)
        levels = min(design.size(lead), design.n)
        kinds = _kinds_of_level(design, lead)
        products = kinds * d * d * m * m / 2
        summed = products <= max(MOST_PRODUCTS, 2 * levels * d * d * m)
        nanoseconds += _level_inverses(kinds, d)
        nanoseconds += 0.6 * products if summed else 0.8 * (levels * d * d + m) * m * m
    for outer in design.order[0 if structure else 1 : design.leading]:
        nanoseconds += design.size(outer) * (300 + design.width(outer) * m * m)
    return nanoseconds + _cholesky(m) + _roots_gradient(posterior)


def _full_gradient(posterior: Posterior) -> float:
    """Nanoseconds for the likelihood of the rows, and for each term's product with its coefficients."""
    n = posterior.design.n
    nanoseconds = OVERHEAD + 10 * n
    if noise := posterior.inputs.noise.structure:
        nanoseconds += 30 * n + 3 * len(noise.pairs.first)
    for term in posterior.inputs.terms:
        X = term.X.values
        if sparse.issparse(X):
            nanoseconds += 60 * X.nnz
        else:
            per_cell = 0.5 if term.groups is None else 6
            nanoseconds += per_cell * n * X.shape[1]
        if structure := term.typical_covariance:
            nanoseconds += 0.5 * structure.root.size * (len(term.scales))
    nanoseconds += 100 * posterior.space.parameters  # chiefly to build correlation matrices from their axes
    return nanoseconds + _roots_gradient(posterior)


def _for_all_chains(nanoseconds: float, chains: int) -> float:
    """The seconds in which every chain does work of this length.

    We assume that two chains run at once, whatever the machine, so that a seed gives the same method everywhere.
    """
    rounds = (chains + 1) // 2
    return rounds * nanoseconds / 1e9


def step_seconds(posterior: Posterior, marginalize: bool, chains: int) -> float:
    """The time of one leapfrog step of every chain."""
    return _for_all_chains(_marginal_gradient(posterior) if marginalize else _full_gradient(posterior), chains)


def _steps(posterior: Posterior, marginalize: bool) -> float:
    """The leapfrog steps of an iteration, judged from the sizes alone."""
    if not marginalize and related_block(posterior) is not None:
        return RELATED_STEPS
    # With no more rows than effects, sigma lies on a curved ridge with the effects' covariance. On six such effects
    # the marginal program took 31 steps an iteration, and then had to go on for longer.
    regression = posterior.regression
    plain = [block for block in regression.blocks if block.eta and block.root is None]
    has_ridge = any(regression.n <= block.size * block.width for block in plain)
    if marginalize and not has_ridge:
        return STEPS[True]
    # Hamiltonian Monte Carlo needs a number of steps that grows as the fourth root of the dimension.
    return STEPS[False] * max(posterior.space.parameters / 10, 1) ** 0.25


def seconds(posterior: Posterior, marginalize: bool, chains: int, iterations: int) -> float:
    """The time of a whole run, with the search for the mode from which both programs start."""
    steps = _steps(posterior, marginalize)
    return centre_seconds(posterior) + iterations * steps * step_seconds(posterior, marginalize, chains)


def warn_if_slow(posterior: Posterior, marginalize: bool, chains: int, iterations: dict[bool, int], own: bool) -> None:
    """`iterations` has a chain's length in either program. `own` says whether there is a template."""
    taken = seconds(posterior, marginalize, chains, iterations[marginalize])
    other = seconds(posterior, not marginalize, chains, iterations[not marginalize])
    switch = ESTIMATE_ERROR * other < taken and taken > (BRIEF_SECONDS if marginalize else SLOW_SECONDS)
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


def _plain_gradient(layout: Layout) -> float:
    """Nanoseconds for the plain marginal program's pass over the rows, its first step, and its Cholesky factor.

    On six models with the templates box_cox, student_t and horseshoe, a gradient took from 0.3 to 2.7 times this.
    """
    regression = layout.regression
    n = regression.n
    by_level, by_row, size = layout.first_step
    nanoseconds = OVERHEAD + 10 * n + _cholesky(size) + _roots_gradient(layout.posterior)
    if by_row:
        return nanoseconds + 0.3 * n * n * regression.coefficients
    if "row_scale" in layout.changes or regression.structure:
        nanoseconds += n * size * (30 + 0.5 * size)
    if by_level is not None:
        levels = regression.blocks[layout.blocks.index(by_level)].count
        nanoseconds += levels * by_level.width * (0.5 * size**2 + 2000 * (by_level.width > 1))
    return nanoseconds


def warn_of_changed_model(program: Program, chains: int, iterations: int) -> None:
    """For a template that enters the model. With many parameters of its own, both programs take many steps."""
    layout = program.layout
    has_few_parameters = program.has_few_parameters
    full = _full_gradient(layout.posterior)
    gradient = _plain_gradient(layout) if layout.marginalize else full
    steps = STEPS[layout.marginalize and has_few_parameters]
    taken = iterations * steps * _for_all_chains(gradient, chains)
    message = []
    if taken > SLOW_SECONDS:
        message.append(f"Sampling this program may take about {spoken(taken)}.")
    if layout.marginalize and "row_scale" in layout.changes and not has_few_parameters and gradient > full:
        message.append(
            "A row_scale makes the marginal program form its cross-products anew at every step. With a parameter for "
            "each row, as for Student-t noise, the full program is usually quicker: try marginalize=False."
        )
    elif layout.marginalize and layout.changes == ("outcome",) and program.has_parameters_sized_by_data:
        message.append(
            "With a parameter for each of many rows, as for censoring, both programs take about as many steps, and "
            "those of the full program are quicker: try marginalize=False."
        )
    elif message and ESTIMATE_ERROR * STEPS[False] * full < steps * gradient:
        message.append("Each step of the full program is much quicker: try marginalize=False.")
    if message:
        warn(" ".join(message), UserWarning)
