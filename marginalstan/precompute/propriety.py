"""Whether the posterior exists, and which of its moments do."""

import math
from itertools import combinations

import numpy as np

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Array, r_factor, safe_inverse
from marginalstan.precompute.estimability import (
    COLLINEAR,
    MOST_NAMED,
    column_sizes,
    involved,
    null_space,
    uncentred_lengths,
    unpenalised_null_space,
)
from marginalstan.precompute.regression import SIGMA, Key, Regression
from marginalstan.precompute.statistics import Statistics

HIGHEST_ORDER = 3
"""Moments are sought up to this order, the first beyond the two that a mean and an sd need."""
MOST_FOR_SUBSETS = 6
"""With up to this many other flat priors, all their subsets are tried. With 5 to 10 crossed factors that had flat
priors, limits of 3, 6 and 12 gave the same moments. Each subset takes an SVD."""


def _rank(columns: Array) -> int:
    return columns.shape[1] - null_space(columns).dimension


def check_fixed(regression: Regression) -> None:
    """Refuse flat coefficients that the data do not determine, and warn of collinear unpenalised columns."""
    fixed = regression.fixed
    design = regression.design
    null = unpenalised_null_space(design)
    R = design.fixed_factor
    lengths = np.where(null.empty, null.sizes, uncentred_lengths(design, R))

    def labels(combinations: Array) -> list[str]:
        """The labels of the coefficients that take part, given the combinations as the user's coefficients."""
        return [fixed.labels[i] for i in involved(combinations * lengths[:, None])]

    if fixed.flat:
        flat_columns = fixed.to_columns[:, : fixed.flat]
        flat_null = null_space(R @ flat_columns, column_sizes(design, R) @ np.abs(flat_columns))
        if undetermined := labels(fixed.transform[:, : fixed.flat] @ flat_null.coefficients):
            raise InputError(
                f"The posterior is improper: {listing(undetermined)} have flat priors, but their columns "
                "are collinear, empty or more than the rows. Drop one of them, or give them Normal priors."
            )
    if null.dimension:
        uncentred = null.coefficients - np.outer(design.fixed.intercept, design.fixed.center @ null.coefficients)
        warn(
            f"The fixed columns {listing(labels(uncentred), MOST_NAMED)} are collinear, constant or empty, so only "
            "their priors tell their coefficients apart. Predictions for rows like these are not affected. "
            "To read the coefficients, drop a redundant column."
        )


def exact_fit_error() -> InputError:
    return InputError(
        "The posterior is improper: the model fits the outcome exactly, so sigma collapses to 0. Check for a constant "
        "outcome, repeated rows, or a predictor that is a copy of the outcome. Otherwise fix sigma at a number, "
        "give se, or use a prior that vanishes at 0, such as LogNormal."
    )


def check_near_zero(stats: Statistics) -> None:
    """Refuse an exact fit, if it makes the posterior improper at sigma = 0.

    With d residual degrees of freedom and no residuals, the likelihood grows as sigma^-d. The posterior is then
    improper unless the prior vanishes fast enough, which is when its `zero_power` exceeds d.
    """
    priors = stats.priors
    rounding = stats.rounding * math.sqrt(stats.n)
    if SIGMA not in priors or stats.residual[-1, -1] > rounding:
        return

    # Sigma alone goes to 0. If the lead's rank is not known, the search for the mode notices an exact fit instead.
    if (lead_rank := stats.lead.rank) is not None:
        freedom = stats.n - lead_rank - (len(stats.residual) - 1)
        if freedom >= priors[SIGMA].zero_power:
            raise exact_fit_error()

    # All the scales go to 0 together, which matters if the fixed columns alone fit exactly.
    all_learned = len(priors) == 1 + sum(block.width for block in stats.blocks)
    if all_learned:
        rows = r_factor(stats.all_rows(slice(stats.columns - 1 - stats.fixed.count, None)))
        outcome = rows[:, -1]
        columns = rows[:, :-1] * safe_inverse(np.linalg.norm(rows[:, :-1], axis=0))
        fit, _, fixed_rank, _ = np.linalg.lstsq(columns, outcome, rcond=COLLINEAR)
        power = sum(prior.zero_power for prior in priors.values())
        if np.linalg.norm(outcome - columns @ fit) <= rounding and stats.n - fixed_rank >= power:
            raise exact_fit_error()


def _image(regression: Regression, key: Key, rng: np.random.Generator, count: int) -> Array:
    """Random combinations of the design's columns that one scale governs."""
    design = regression.design
    block = regression.blocks[key[0]]
    z = rng.standard_normal((design.size(block.position), count))
    if (grouping := design.groupings.get(block.position)) is None:
        return design.columns(block.position).times(z)
    column = grouping.X[:, key[1]] * (1.0 if design.root_weight is None else design.root_weight)
    return column[:, None] * (z if block.root is None else block.root @ z)[grouping.codes]


def moment_limits(regression: Regression) -> dict[Key, float]:
    """For each learned scale s, the order below which E[s^order] is finite. Those above HIGHEST_ORDER are not exact.

    When a set of scales grows by a factor t, the likelihood falls as t^-rank, where the rank is that of their
    columns after the flat ones are taken out. Each prior adds its own power, which is -1 for a flat one.
    """
    priors = regression.priors
    flat = [key for key, prior in priors.items() if prior.tail_power < 0]
    limits = {key: prior.tail_power - len(set(flat) - {key}) for key, prior in priors.items()}
    heavy = [key for key, limit in limits.items() if limit < HIGHEST_ORDER]
    if not heavy:
        return limits
    free = regression.fixed_columns(weighted=True)[:, : regression.fixed.flat]

    # A rank matters only up to that order, so this many random combinations of each scale's columns suffice.
    enough = regression.fixed.flat + len(flat) + HIGHEST_ORDER + 1
    rng = np.random.default_rng(0)
    images = {key: _image(regression, key, rng, enough) for key in heavy if key != SIGMA}

    def order(keys: tuple[Key, ...]) -> float:
        rank = regression.n if SIGMA in keys else _rank(np.hstack([free, *(images[key] for key in keys)]))
        power = rank - regression.fixed.flat + sum(priors[key].tail_power for key in keys)
        if power <= 0:
            raise InputError(
                f"The posterior is improper: nothing bounds {listing(regression.scale_name(key) for key in keys)}. "
                f"With Flat() that takes more than {len(keys)} informative levels, columns or rows, and there are "
                f"{rank - regression.fixed.flat}. Use a proper prior, such as HalfNormal."
            )
        return power

    for key in heavy:
        others = [other for other in flat if other != key]
        # Try the scale with every subset of the flat ones. If they are many, try it alone, with each, and with all.
        sizes = range(len(others) + 1) if len(others) <= MOST_FOR_SUBSETS else (0, 1, len(others))
        limits[key] = min(order((key, *some)) for size in sizes for some in combinations(others, size))
    return limits
