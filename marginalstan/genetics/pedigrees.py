"""Additive relationships from a pedigree.

An individual's breeding value is the mean of its parents' plus a Mendelian deviation: a = P a + m, where P has a half
for each known parent and m has the diagonal covariance D. So the inverse of the relationships is (I - P)ᵀ D⁻¹ (I - P).
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.errors import MOST_LISTED, InputError, warn
from marginalstan.io.links import Links, LinksLike, read_links
from marginalstan.linalg.arrays import Array, Index
from marginalstan.spec.levels import listed, plain_labels, spelling
from marginalstan.spec.structure import SparsePrecision

MOST_ANCESTORS = 2**23
"""How many pairs of an individual and an ancestor are traced at once. It bounds the memory, at about 200 MB."""
LEAST_DEVIATION = 1e-9
"""The least Mendelian variance. Selfing halves it each generation, and near 1e-16 nothing but rounding is left."""
_UNKNOWN = re.compile(r"0+|[*.]")


def pedigree(table: LinksLike, *, read_options: Mapping[str, object] | None = None) -> SparsePrecision:
    """The additive relationships of a pedigree, with inbreeding. The result goes in `covariances=` or `Grouped`.

    Parameters
    ----------
    table : DataFrame, array_like or path
        Its first three columns are an individual and its two parents, in any row order. An unknown parent is missing
        or 0. A parent with no row of its own is a founder. A file needs no header.
    read_options : mapping, optional
        How to read a file, as in `Model.from_formula`.

    Examples
    --------
    >>> from marginalstan.genetics import pedigree
    >>> related = pedigree([(3, 1, 2), (4, 1, 2), (5, 3, 4)])
    >>> related.levels.tolist(), related.variances.round(2).tolist()
    ([3, 4, 5, 1, 2], [1.0, 1.0, 1.25, 1.0, 1.0])
    """
    links = _without_unknown(read_links(table, ("an individual", "its sire", "its dam"), read_options))
    _require_one_row_each(links)
    count = len(links.labels)
    parents = np.full((count, 2), -1)
    parents[links.codes[:, 0]] = links.codes[:, 1:]
    generation = _generations(parents, links)
    _warn_of_both_sexes(links)

    child, side = np.nonzero(parents >= 0)
    P = sparse.csr_array((np.full(len(child), 0.5), (child, parents[child, side])), shape=(count, count))
    order = np.argsort(generation, kind="stable")
    deviations = np.empty(count)
    deviations[order] = _mendelian_variances(P[order][:, order], generation[order])
    differences = sparse.eye_array(count) - P
    Q = differences.T @ sparse.diags_array(1 / deviations) @ differences
    return SparsePrecision(sparse.csr_array(Q), links.labels)


def _named(links: Links, code: int) -> str:
    return repr(spelling(links.labels[code]))


def _without_unknown(links: Links) -> Links:
    """With the code -1 for the marks of an unknown parent."""
    is_known = np.array([not _UNKNOWN.fullmatch(spelling(label)) for label in listed(links.labels)])
    renumbered = np.append(np.where(is_known, np.cumsum(is_known) - 1, -1), -1)
    codes = renumbered[links.codes]
    is_unnamed = codes[:, 0] < 0
    if is_unnamed.any():
        i = int(is_unnamed.argmax())
        raise InputError(
            f"The pedigree has an individual called {_named(links, links.codes[i, 0])} at {links.rows.place(i)}, but "
            "that marks an unknown parent. Drop the row, or if it is a real individual, number them from 1."
        )
    return Links(codes, plain_labels(links.labels[is_known]), links.rows)


def _require_one_row_each(links: Links) -> None:
    individuals = links.codes[:, 0]
    repeats = np.flatnonzero(pd.Index(individuals).duplicated())
    if len(repeats):
        second = repeats[0]
        first = int(np.argmax(individuals == individuals[second]))
        others = f" In all, {len(repeats):,} rows repeat an earlier individual." * (len(repeats) > 1)
        raise InputError(
            f"The pedigree has the individual {_named(links, individuals[second])} twice, at {links.rows.place(first)} "
            f"and {links.rows.place(second)}.{others} Give each one row, and check that the first column is the id."
        )


def _warn_of_both_sexes(links: Links) -> None:
    _, sires, dams = links.codes.T
    both = np.intersect1d(sires[sires >= 0], dams)
    if len(both):
        code = both[0]
        as_sire = links.rows.place(int(np.argmax(sires == code)))
        as_dam = links.rows.place(int(np.argmax(dams == code)))
        others = f", and {len(both) - 1:,} more are both" * (len(both) > 1)
        warn(
            f"In the pedigree, {_named(links, code)} is a sire at {as_sire} and a dam at {as_dam}{others}. It was "
            "taken as one individual, as a plant may be. For animals, correct the rows. If it stands for an unknown "
            "parent, write 0."
        )


def _generations(parents: Index, links: Links) -> Index:
    """0 for a founder, and otherwise one more than the later parent's."""
    generation = np.zeros(len(parents), dtype=np.intp)
    is_placed = np.append(np.zeros(len(parents), dtype=bool), True)  # the last stands for an unknown parent
    waiting = np.arange(len(parents))
    while len(waiting):
        is_ready = is_placed[parents[waiting]].all(axis=1)
        if not is_ready.any():
            raise _loop_error(parents, is_placed, links)
        is_placed[waiting[is_ready]] = True
        waiting = waiting[~is_ready]
        generation[waiting] += 1
    return generation


def _loop_error(parents: Index, is_placed: Any, links: Links) -> InputError:
    """Each individual that could not be placed has a parent that could not, so following those leads to a loop."""
    steps: dict[int, int] = {}
    individual = int(np.argmin(is_placed))
    while individual not in steps:
        steps[individual] = len(steps)
        individual = next(int(parent) for parent in parents[individual] if not is_placed[parent])
    loop = list(steps)[steps[individual] :]
    shown = []
    for child, parent in list(pairwise([*loop, individual]))[:MOST_LISTED]:
        place = links.rows.place(int(np.argmax(links.codes[:, 0] == child)))
        shown.append(f"{_named(links, child)} has the parent {_named(links, parent)} at {place}")
    return InputError(
        f"The pedigree has a loop, in which {_named(links, individual)} is its own ancestor: "
        f"{'; '.join(shown)}{'; and so on' * (len(loop) > MOST_LISTED)}. Correct one of these rows."
    )


def _mendelian_variances(P: sparse.csr_array, generation: Index) -> Array:
    """D's diagonal, for individuals in order of generation. It is 1 less a quarter of each known parent's variance."""
    count = len(generation)
    bounds = np.searchsorted(generation, np.arange(generation[-1] + 2)).tolist()
    layers = [slice(start, stop) for start, stop in pairwise(bounds)]
    to_parents = [sparse.csr_array(P[layer, : layer.start].T) for layer in layers]
    is_parent = np.bincount(P.indices, minlength=count) > 0
    variances = np.ones(count)  # 1 + the inbreeding coefficient, which is needed only of parents
    deviations = np.ones(count)
    for number, layer in enumerate(layers[1:], start=1):
        deviations[layer] = np.maximum(1 - P[layer] @ variances / 2, LEAST_DEVIATION)
        wanted = layer.start + np.flatnonzero(is_parent[layer])
        at_once = max(MOST_ANCESTORS // min(2**number, layer.start), 1)
        for start in range(0, len(wanted), at_once):
            some = wanted[start : start + at_once]
            # A variance is the sum, over the ancestors, of the squared share of their genes times their D.
            shares = sparse.csr_array(P[some][:, : layer.start].T)
            total = deviations[some]
            for earlier in reversed(range(number)):
                ancestors = layers[earlier]
                own = shares[ancestors]
                squares = sparse.csr_array((own.data**2, own.indices, own.indptr), shape=own.shape)
                total += deviations[ancestors] @ squares
                passed_on = to_parents[earlier] @ own
                skipping = shares[: ancestors.start]
                shares = passed_on + skipping if skipping.nnz else passed_on
            variances[some] = total
    return deviations
