"""Arrange the terms' columns, choose the block that leads, and factor them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.columns import Columns, Part, Statistics, centred, statistics
from marginalstan.linalg.factorisation import Factorisation, Leading, factorise
from marginalstan.linalg.nesting import Grouping, Tier, factor_nest, largest_nest
from marginalstan.linalg.svd import svd
from marginalstan.resources import require_memory
from marginalstan.spec import Fixed, Grouped, Pooled, Term
from marginalstan.spec.priors import Flat

SMALLER = "Use fewer columns or levels in the smaller blocks; only the largest block, or nest of factors, may be huge."


@dataclass(frozen=True, eq=False)
class FixedColumns:
    """The Fixed terms' columns, followed by one for each learned mean and each direction that a penalty leaves free."""

    parts: tuple[Part, ...]
    places: dict[int, slice]
    """By the term's position."""
    statistics: Statistics
    """Of the Fixed terms' columns."""
    intercept: Array
    """The coefficients that add one to every row, or zeros if there are none."""
    center: Array
    mean_at: dict[int, int]
    null_at: dict[int, int]


@dataclass(frozen=True, eq=False)
class Design:
    order: tuple[int, ...]
    """The positions of the terms that have scales, the leading ones first."""
    leading: int
    parts: dict[int, Part]
    """Each such term's columns, for latent values that are independent a priori."""
    centers: dict[int, Array]
    rotations: dict[int, Array]
    nest: tuple[Array, tuple[Tier, ...]] | None
    fixed: FixedColumns
    factorisation: Factorisation

    def fits(self, terms: Sequence[Term]) -> bool:
        """Whether the same terms with other priors can use this design."""
        learned = {i for i, term in enumerate(terms) if isinstance(term, Pooled) and not isinstance(term.mean, float)}
        pooled = any(isinstance(term, Pooled) for term in terms)
        same_centring = not pooled or bool(self.centers) == intercept_is_centred(terms, self.fixed.intercept)
        return learned == set(self.fixed.mean_at) and same_centring


def structure_root(term: Pooled | Grouped) -> Array | None:
    structure = term.covariance or (term.penalty if isinstance(term, Pooled) else None)
    return None if structure is None else structure.root


def intercept_is_centred(terms: Sequence[Term], intercept: Array) -> bool:
    """A default prior on the intercept holds at the predictors' means, and a flat one holds anywhere."""
    priors = [prior for term in terms if isinstance(term, Fixed) for prior in term.prior]
    members = [priors[i] for i in np.flatnonzero(intercept)]
    return bool(members) and (all(prior is None for prior in members) or all(isinstance(p, Flat) for p in members))


def _find_intercept(raw: Columns, stats: Statistics) -> Array:
    """A constant column, or else a run of indicators that add up to one, as in `0 + factor`."""
    intercept = np.zeros(raw.width)
    for j in np.flatnonzero((stats.sd == 0) & (stats.mean != 0))[:1]:
        intercept[j] = 1 / stats.mean[j]
        return intercept
    total = np.concatenate([[0], np.cumsum(np.where(stats.binary, stats.mean, 2))])
    for start in np.flatnonzero(stats.binary):
        stop = int(np.searchsorted(total, total[start] + 1 - 1e-9))
        if stop <= raw.width and abs(total[stop] - total[start] - 1) < 1e-9:
            run = np.zeros(raw.width)
            run[start:stop] = 1
            if (raw.times(run) == 1).all():
                return run
    return intercept


def _fixed_columns(terms: Sequence[Term], n: int) -> FixedColumns:
    values = {i: term.X.values for i, term in enumerate(terms) if isinstance(term, Fixed)}
    each = [statistics(X) for X in values.values()]
    stats = Statistics(*(np.concatenate([[], *(getattr(s, name) for s in each)]) for name in ("mean", "sd", "binary")))
    ends = np.cumsum([0, *(X.shape[1] for X in values.values())]).tolist()
    places = dict(zip(values, map(slice, ends, ends[1:]), strict=True))
    intercept = _find_intercept(Columns([Part(X) for X in values.values()], n), stats)
    center = np.where(intercept == 0, stats.mean, 0) * intercept.any()
    parts = tuple(centred(X, center[places[i]], stats.sd[places[i]]) for i, X in values.items())
    return FixedColumns(parts, places, stats, intercept, center, {}, {})


def _with_free_directions(
    fixed: FixedColumns, terms: Sequence[Term], centers: dict[int, Array], n: int
) -> FixedColumns:
    parts, mean_at, null_at, count = list(fixed.parts), {}, {}, len(fixed.center)
    for i, term in enumerate(terms):
        if not isinstance(term, Pooled):
            continue
        directions = np.ones((term.X.shape[1], 0 if isinstance(term.mean, float) else 1))
        if directions.size:
            mean_at[i] = count
        if term.penalty is not None:
            null_at[i] = count + directions.shape[1]
            directions = np.hstack([directions, term.penalty.null])
        if directions.size:
            columns = Columns([Part(term.X.values, centers.get(i))], n)
            found = columns.times(directions)
            # Rows that sum to a constant leave only rounding once centred, which must not pass for information.
            size = columns.norms(np.random.default_rng(0).standard_normal((len(directions), 1)))
            found[:, np.linalg.norm(found, axis=0) < 1e-12 * size * np.linalg.norm(directions, axis=0)] = 0
            parts.append(Part(found))
            count += directions.shape[1]
    intercept, center = (np.pad(v, (0, count - len(v))) for v in (fixed.intercept, fixed.center))
    return replace(fixed, parts=tuple(parts), intercept=intercept, center=center, mean_at=mean_at, null_at=null_at)


def grouping_of(term: Grouped) -> Grouping:
    return Grouping(term.groups.codes, len(term.groups.levels), term.X.values)


def _block_columns(terms: Sequence[Term], centre: bool) -> tuple[dict[int, Part], dict[int, Array]]:
    parts, centers = {}, {}
    for i, term in enumerate(terms):
        if isinstance(term, Grouped):
            root = structure_root(term)
            basis: Any = root if root is None or len(term.scale) == 1 else np.kron(np.eye(len(term.scale)), root)
            parts[i] = Part(grouping_of(term).spread(), None, basis)
        elif isinstance(term, Pooled) and centre:
            stats = statistics(term.X.values)
            parts[i], centers[i] = centred(term.X.values, stats.mean, stats.sd, structure_root(term)), stats.mean
        elif isinstance(term, Pooled):
            parts[i] = Part(term.X.values, None, structure_root(term))
    return parts, centers


def build_design(terms: Sequence[Term], n: int, root_weight: Array | None) -> Design:
    fixed = _fixed_columns(terms, n)
    parts, centers = _block_columns(terms, intercept_is_centred(terms, fixed.intercept))
    fixed = _with_free_directions(fixed, terms, centers, n)

    groupings = {i: grouping_of(t) for i, t in enumerate(terms) if isinstance(t, Grouped) and t.covariance is None}
    rotatable = [i for i in parts if i not in groupings and np.size(terms[i].scale) == 1]  # type: ignore[union-attr, arg-type]
    size = {i: min(part.width, n) if i in rotatable else part.width for i, part in parts.items()}
    lead = max([largest_nest(groupings), *([i] for i in rotatable)], key=lambda chain: sum(size[i] for i in chain))
    middle = [i for i in parts if i not in lead]
    m = sum(size[i] for i in middle) + len(fixed.center)
    require_memory(8 * m * m, f"The model's dense part has {m:,} columns, and", SMALLER)

    rotations = {}
    for i in rotatable:
        if i in lead or parts[i].width > n:
            what = f"The SVD of {terms[i]!r}, which is {n:,} by {parts[i].width:,},"
            require_memory((parts[i].width + 5 * size[i]) * size[i], what, "Use fewer rows or fewer columns.")
            values, rotations[i] = svd(Columns([parts[i]], n, root_weight))
            if i in lead:
                leading = Leading(Columns([parts[i]], n, root_weight), values, rotations[i])
    nest = None
    if lead and lead[0] in groupings:
        weighted = [groupings[i] for i in lead]
        if root_weight is not None:
            weighted = [replace(grouping, X=grouping.X * root_weight[:, None]) for grouping in weighted]
        Q, R, tiers = factor_nest(weighted)
        unweighted = Q if root_weight is None else replace(Q, X=Q.X / root_weight[:, None])
        leading, nest = Leading(Columns([Part(unweighted.spread())], n, root_weight)), (R, tiers)
    elif not lead:
        leading = Leading(Columns([], n, root_weight))

    reduced = [Part(Columns([parts[i]], n).times(rotations[i])) if i in rotations else parts[i] for i in middle]
    stays_sparse = nest is not None and len(nest[0]) == len(lead) == 1
    dense_columns = sum(p.width for p in [*reduced, *fixed.parts] if not (stays_sparse and sparse.issparse(p.values)))
    what = f"The table of {leading.rows:,} leading effects by {m:,} other columns"
    require_memory(6 * leading.rows * dense_columns, what, SMALLER)
    factorisation = factorise(leading, Columns([*reduced, *fixed.parts], n, root_weight))
    return Design((*lead, *middle), len(lead), parts, centers, rotations, nest, fixed, factorisation)
