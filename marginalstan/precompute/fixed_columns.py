"""The columns whose coefficients have no scale to learn, and their intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.columns import Columns, ColumnSummary, Part, centred, summarise
from marginalstan.precompute.rounding import SAME
from marginalstan.spec import Term
from marginalstan.spec.priors import Flat


@dataclass(frozen=True, eq=False)
class FixedColumns:
    """The Fixed terms' columns, followed by one for each learned mean and each direction that a penalty leaves free."""

    parts: tuple[Part, ...]
    places: dict[int, slice]
    """By the term's position."""
    summary: ColumnSummary
    """Of the Fixed terms' columns."""
    intercept: Array
    """The coefficients that add one to every row, or zeros if there are none."""
    center: Array
    """What was subtracted from each column. It is 0 for the intercept's columns, and for all if there is none."""
    mean_at: dict[int, int]
    """By the block's position, the column of its learned mean."""
    null_at: dict[int, int]
    """By the block's position, the first column of the directions that its penalty leaves free."""


def intercept_is_centred(terms: Sequence[Term], intercept: Array) -> bool:
    """Whether the intercept's prior may be put on its value at the predictors' means.

    A default prior is defined there, and a flat one is the same anywhere. A stated normal prior applies at 0.
    """
    priors = [prior for term in terms for prior in term.prior]
    members = [priors[i] for i in np.flatnonzero(intercept)]
    return bool(members) and (all(prior is None for prior in members) or all(isinstance(p, Flat) for p in members))


def _find_intercept(raw: Columns, summary: ColumnSummary, n: int) -> Array:
    """A constant column, or else a run of indicators that add up to one, as in `0 + factor`."""
    intercept = np.zeros(raw.width)
    constant = np.flatnonzero((summary.sd == 0) & (summary.mean != 0))
    if len(constant):
        intercept[constant[0]] = 1 / summary.mean[constant[0]]
        return intercept

    # Such indicators hold n ones between them, and each run that passes that test is then checked row by row.
    # Any other column counts as n + 1, so that no run can include it.
    ones = np.where(summary.binary, np.round(n * summary.mean), n + 1)
    total = np.concatenate([[0], np.cumsum(ones)])
    for start in np.flatnonzero(summary.binary):
        stop = int(np.searchsorted(total, total[start] + n))
        if stop <= raw.width and total[stop] - total[start] == n:
            run = np.zeros(raw.width)
            run[start:stop] = 1
            if (raw.times(run) == 1).all():
                return run
    return intercept


def fixed_columns(terms: Sequence[Term], n: int) -> FixedColumns:
    """The Fixed terms' columns alone, centred if they have an intercept."""
    values = {i: term.X.values for i, term in enumerate(terms) if not term.scales}
    each = [summarise(X) for X in values.values()]
    means = np.concatenate([[], *(one.mean for one in each)])
    sds = np.concatenate([[], *(one.sd for one in each)])
    binary = np.concatenate([[], *(one.binary for one in each)])
    summary = ColumnSummary(means, sds, binary)
    ends = np.cumsum([0, *(X.shape[1] for X in values.values())]).tolist()
    places = dict(zip(values, map(slice, ends, ends[1:]), strict=True))
    intercept = _find_intercept(Columns([Part(X) for X in values.values()], n), summary, n)
    center = np.where(intercept == 0, summary.mean, 0) * intercept.any()
    parts = tuple(centred(X, center[places[i]], summary.sd[places[i]]) for i, X in values.items())
    return FixedColumns(parts, places, summary, intercept, center, {}, {})


def with_free_directions(fixed: FixedColumns, terms: Sequence[Term], centers: dict[int, Array], n: int) -> FixedColumns:
    """Append X d for each direction d in which a pooled block's coefficients are not penalised.

    A learned mean is the direction of all ones, and a penalty adds its null space.
    """
    parts = list(fixed.parts)
    mean_at = {}
    null_at = {}
    count = len(fixed.center)
    for i, term in enumerate(terms):
        if not term.scales or term.groups is not None:
            continue
        directions = np.ones((term.X.shape[1], 0 if isinstance(term.mean, float) else 1))
        if directions.size:
            mean_at[i] = count
        if term.penalty is not None:
            null_at[i] = count + directions.shape[1]
            directions = np.hstack([directions, term.penalty.null])
        if directions.size:
            columns = Columns([Part(term.X.values, centers.get(i))], n)
            images = columns.times(directions)
            # Rows that sum to a constant leave only rounding once centred, which must not pass for information.
            size = columns.norms(np.random.default_rng(0).standard_normal((len(directions), 1)))
            rounding = SAME * size * np.linalg.norm(directions, axis=0)
            images[:, np.linalg.norm(images, axis=0) < rounding] = 0
            parts.append(Part(images))
            count += directions.shape[1]
    added = count - len(fixed.center)
    intercept = np.pad(fixed.intercept, (0, added))
    center = np.pad(fixed.center, (0, added))
    return replace(fixed, parts=tuple(parts), intercept=intercept, center=center, mean_at=mean_at, null_at=null_at)
