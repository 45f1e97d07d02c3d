"""Whether the posterior exists, and which of its moments do."""

import math
from itertools import combinations

import numpy as np

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Array, safe_inverse, triangle
from marginalstan.precompute.record import Nest, Precompute
from marginalstan.spec.priors import ScalePrior

COLLINEAR = 1e-9
"""Unit columns with a combination shorter than this count as collinear."""

Key = tuple[int, int]
"""A scale, as (block, column)."""
SIGMA: Key = (-1, 0)


def scale_priors(record: Precompute) -> dict[Key, ScalePrior]:
    """The scales that are learned."""
    every = {(i, a): scale for i, block in enumerate(record.blocks) for a, scale in enumerate(block.scales)}
    return {key: scale for key, scale in (every | {SIGMA: record.sigma}).items() if isinstance(scale, ScalePrior)}


def scale_name(record: Precompute, key: Key) -> str:
    if key == SIGMA:
        return "sigma"
    block = record.blocks[key[0]]
    return block.sd_name + (f"[{key[1]}]" if block.width > 1 else "")


def _null_space(columns: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(columns, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    _, values, Vt = np.linalg.svd(triangle(columns / norms))
    return Vt[values < COLLINEAR].T, norms


def _rank(columns: Array) -> int:
    return columns.shape[1] - _null_space(columns)[0].shape[1]


def collinear(columns: Array, transform: Array, sizes: Array) -> list[int]:
    """Which of the user's coefficients take part in a combination of the columns that is zero."""
    null, norms = _null_space(columns)
    shares = np.abs(transform @ (null / norms[:, None])) * sizes[:, None]
    return np.flatnonzero((shares > 1e-7 * shares.max(axis=0, initial=0)).any(axis=1)).tolist()


def check_fixed(record: Precompute, flat_map: Array, columns: Array, centring: Array, sizes: Array, own: int) -> None:
    """Refuse flat coefficients that the data do not determine, and warn of collinear fixed columns.

    `columns` are the centred fixed columns, of which the first `own` come from Fixed terms.
    """
    labels = record.fixed.labels
    if record.fixed.flat and (
        found := collinear(columns @ flat_map, record.fixed.transform[:, : record.fixed.flat], sizes)
    ):
        raise InputError(
            f"The posterior is improper: {listing(labels[i] for i in found)} have flat priors, but their columns are "
            "collinear, empty or more than the rows. Drop one of them, or give them Normal priors."
        )
    if own and (found := collinear(columns[:, :own], centring[:own, :own], sizes[:own])):
        warn(
            f"The fixed columns {listing((labels[i] for i in found), 20)} are collinear, constant or empty, so only "
            "their priors tell their coefficients apart. Predictions for rows like these are not affected. "
            "To read the coefficients, drop a redundant column."
        )


def exact_fit_error() -> InputError:
    return InputError(
        "The posterior is improper: the model fits the outcome exactly, so sigma collapses to 0. Check for a constant "
        "outcome, repeated rows, or a predictor that is a copy of the outcome. Otherwise fix sigma at a number, "
        "give se, or use a prior that vanishes at 0, such as LogNormal."
    )


def check_near_zero(record: Precompute) -> None:
    """With d rows left over and all of them zero, the likelihood grows as sigma^-d."""
    priors = scale_priors(record)
    lead, rounding = record.lead, record.rounding * math.sqrt(record.n)
    if SIGMA not in priors or record.residual[-1, -1] > rounding:
        return
    # A nest may have rows that no effect reaches, if an outer factor has columns of its own. The search covers that.
    exact = not isinstance(lead, Nest) or len(lead.tiers[0].columns) == len(lead.rows)
    used = np.einsum("aaj->aj", lead.rows[:, : len(lead.rows)]) if isinstance(lead, Nest) else lead.values
    if exact and record.n - np.count_nonzero(used) - (len(record.residual) - 1) >= priors[SIGMA].zero_power:
        raise exact_fit_error()
    if len(priors) == 1 + sum(block.width for block in record.blocks):
        rows = triangle(record.all_rows(slice(record.columns - 1 - record.fixed.count, None)))
        columns = rows[:, :-1] * safe_inverse(np.linalg.norm(rows[:, :-1], axis=0))
        fit, _, rank, _ = np.linalg.lstsq(columns, rows[:, -1], rcond=COLLINEAR)
        power = sum(prior.zero_power for prior in priors.values())
        if np.linalg.norm(rows[:, -1] - columns @ fit) <= rounding and record.n - rank >= power:
            raise exact_fit_error()


def moment_limits(record: Precompute) -> dict[Key, float]:
    """For each learned scale s, the order below which E[s^order] is finite. Orders above 3 are not sought.

    When a set of scales grows by a factor t, the likelihood falls as t^-rank, where the rank is that of their
    columns after the flat ones are taken out. Each prior adds its own power, which is -1 for a flat one.
    """
    priors = scale_priors(record)
    flat = [key for key, prior in priors.items() if prior.tail_power < 0]
    limits = {key: prior.tail_power - len(set(flat) - {key}) for key, prior in priors.items()}
    heavy = [key for key, limit in limits.items() if limit < 3]
    if not heavy:
        return limits
    start, rng = record.columns - 1 - record.fixed.count, np.random.default_rng(0)
    free = record.all_rows(slice(start, start + record.fixed.flat))
    images = {key: record.image(*key, rng, record.fixed.flat + len(flat) + 4) for key in heavy if key != SIGMA}

    def order(keys: tuple[Key, ...]) -> float:
        rank = record.n if SIGMA in keys else _rank(np.hstack([free, *(images[key] for key in keys)]))
        found = rank - record.fixed.flat + sum(priors[key].tail_power for key in keys)
        if found <= 0:
            raise InputError(
                f"The posterior is improper: nothing bounds {listing(scale_name(record, key) for key in keys)}. "
                f"With Flat() that takes more than {len(keys)} informative levels, columns or rows, and there are "
                f"{rank - record.fixed.flat}. Use a proper prior, such as HalfNormal."
            )
        return found

    for key in heavy:
        others = [other for other in flat if other != key]
        sizes = range(len(others) + 1) if len(others) <= 6 else (0, 1, len(others))
        limits[key] = min(order((key, *some)) for size in sizes for some in combinations(others, size))
    return limits
