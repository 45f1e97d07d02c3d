"""New genotypes in the terms of the fitted ones: the same variants, counting the same alleles, with the same means."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.linalg.arrays import Index
from marginalstan.linalg.counts import VARIANT_FIELDS, Counts
from marginalstan.spec.levels import positions
from marginalstan.spec.matrix import Matrix

NO_ID = "."
NO_ALLELE = ("0", ".")
"""What PLINK writes for an allele that no individual in the file carries."""

_CHROMOSOME_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "M": "26", "MT": "26"}
"""PLINK 1 writes these chromosomes as numbers, and PLINK 2 as letters."""

Flags = NDArray[np.bool_]


class Variant(NamedTuple):
    """What tells one variant from another. A field that is not known is None."""

    id: str | None
    """None too if it is repeated in its file."""
    site: tuple[str, int] | None
    counted: str | None
    other: str | None


def _distinct_ids(table: pd.DataFrame) -> Flags:
    return (~table["id"].duplicated(keep=False) & (table["id"] != NO_ID)).to_numpy()


def _variants(counts: Counts, table: pd.DataFrame) -> list[Variant]:
    def allele(text: str) -> str | None:
        return None if text in NO_ALLELE else text.upper()

    lines = table.assign(distinct=_distinct_ids(table)).iloc[counts.column_at]
    fields = (lines[name].tolist() for name in ("id", "distinct", "chromosome", "position", "allele_1", "allele_2"))
    variants = []
    for name, distinct, chromosome, position, first, second in zip(*fields, strict=True):
        code = chromosome.upper().removeprefix("CHR")
        site = (_CHROMOSOME_NUMBERS.get(code, code), position) if position > 0 else None
        variants.append(Variant(name if distinct else None, site, allele(first), allele(second)))
    return variants


def _is_swapped(fitted: Variant, new: Variant) -> bool | None:
    """Whether the new variant counts the other allele, or None if the two cannot have the same alleles."""
    if fitted.counted == new.counted and fitted.other == new.other:
        return False
    for swapped, alleles in ((False, (new.counted, new.other)), (True, (new.other, new.counted))):
        pairs = [(a, b) for a, b in zip((fitted.counted, fitted.other), alleles, strict=True) if a and b]
        if pairs and all(a == b for a, b in pairs):
            return swapped
    # No allele is known on both sides. A file that shows only G, beside one that shows only A, has the other allele.
    known = [variant.counted or variant.other for variant in (fitted, new)]
    if None in known:
        return False
    if all(not (variant.counted and variant.other) for variant in (fitted, new)):
        return bool(fitted.counted) == bool(new.counted)
    return None


_KEYS: tuple[Callable[[Variant], Hashable | None], ...] = (
    lambda variant: variant.id,
    # An insertion and a deletion at one site can differ only by the order of their alleles.
    lambda variant: variant.site and (variant.site, variant.counted, variant.other),
    lambda variant: variant.site,
)
"""The ways to find a variant, from the surest on."""


def _pairs(fitted: list[Variant], new: list[Variant]) -> Iterator[tuple[int, int]]:
    """The places of each fitted and new variant that share a key, and whose alleles suit only each other."""
    open_fitted = set(range(len(fitted)))
    open_new = set(range(len(new)))
    for key_of in _KEYS:
        if not open_fitted:
            return
        new_by_key: dict[Hashable, list[int]] = {}
        for j in open_new:
            if (key := key_of(new[j])) is not None:
                new_by_key.setdefault(key, []).append(j)
        fitted_by_new: dict[int, list[int]] = {}
        for i in open_fitted:
            suitable = [j for j in new_by_key.get(key_of(fitted[i]), ()) if _is_swapped(fitted[i], new[j]) is not None]
            if len(suitable) == 1:
                fitted_by_new.setdefault(suitable[0], []).append(i)
        for j, (i, *rivals) in fitted_by_new.items():
            if not rivals:
                open_fitted.remove(i)
                open_new.remove(j)
                yield i, j


def _warn_of_line_numbers(labels: list[Any], place: str) -> None:
    if labels:
        warn(
            f"{place} has variants that neither ids nor known positions tell apart, such as {listing(labels)}. "
            "They were matched by their lines in the .bim files, which is right only if both list the same variants "
            "in the same order. Give each an id of its own, and fit again."
        )


def _are_the_same(fitted: Counts, new: Counts) -> bool:
    """Whether both list the same variants in one order, each with an id of its own. This saves a search for each."""
    lines = []
    for counts in (fitted, new):
        table = counts.store.variants
        if table is None or not _distinct_ids(table)[counts.column_at].all():
            return False
        lines.append(table[list(VARIANT_FIELDS)].iloc[counts.column_at].to_numpy())
    return np.array_equal(*lines)


def _by_variant(fitted: Counts, new: Counts, place: str) -> tuple[Index, Flags]:
    assert fitted.store.variants is not None
    assert new.store.variants is not None
    old_variants = _variants(fitted, fitted.store.variants)
    new_variants = _variants(new, new.store.variants)
    where = np.full(len(old_variants), -1)
    for i, j in _pairs(old_variants, new_variants):
        where[i] = j

    # The label of a variant whose id repeats ends in its line number, which is all that is left to go by.
    unmatched = np.flatnonzero(where < 0).tolist()
    taken = set(where.tolist())
    guessed = []
    labels = fitted.columns[unmatched]
    for i, j, label in zip(unmatched, positions(labels, new.columns).tolist(), labels, strict=True):
        if j >= 0 and j not in taken and old_variants[i][1:] == new_variants[j][1:]:
            where[i] = j
            guessed.append(label)
    if (where < 0).any():
        return where, np.zeros(len(where), dtype=bool)

    pairs = [(old, new_variants[j]) for old, j in zip(old_variants, where, strict=True)]
    _warn_of_line_numbers(guessed, place)
    if moved := [old.id for old, match in pairs if old.site and match.site and old.site != match.site]:
        warn(
            f"{place} has the variants {listing(moved)} at other positions than the fit has. They were matched by "
            "id. Check that the ids name the same variants, and that only the genome's build differs."
        )
    return where, np.array([_is_swapped(old, match) for old, match in pairs], dtype=bool)


def _by_label(labels: list[Any], new: Counts, place: str) -> tuple[Index, Flags]:
    """For a fit that knows only labels such as rs123_A: one of a data frame, or saved without its variants."""
    where = positions(labels, new.columns)
    table = new.store.variants
    if table is None:
        return where, np.zeros(len(labels), dtype=bool)
    distinct = _distinct_ids(table)[new.column_at]
    lines = table.iloc[new.column_at]
    of_other_allele = positions(labels, lines["id"] + "_" + lines["allele_2"])
    swapped = (where < 0) & (of_other_allele >= 0) & distinct[of_other_allele]
    where = np.where(swapped, of_other_allele, where)
    if (where >= 0).all():
        _warn_of_line_numbers([labels[i] for i in np.flatnonzero(~distinct[where])], place)
    return where, swapped


def _places(fitted: Matrix, new: Counts, place: str) -> tuple[Index, Flags]:
    """Where each fitted variant stands among the new ones, or -1, and whether the other allele is counted there."""
    old = fitted.values
    if isinstance(old, Counts) and old.store is new.store:
        place_of_line = np.full(len(new.store.means), -1)
        place_of_line[new.column_at] = np.arange(new.shape[1])
        return place_of_line[old.column_at], np.zeros(old.shape[1], dtype=bool)
    if isinstance(old, Counts) and _are_the_same(old, new):
        return np.arange(new.shape[1]), np.zeros(new.shape[1], dtype=bool)
    if isinstance(old, Counts) and old.store.variants is not None and new.store.variants is not None:
        return _by_variant(old, new, place)
    return _by_label(fitted.labels, new, place)


def like_fitted(fitted: Matrix, new: Counts, place: str) -> Counts:
    """The new genotypes as the fitted columns. A missing call takes the fitted mean, whatever the others' calls are."""
    if fitted.columns is None:
        if new.shape[1] != fitted.shape[1]:
            return new  # which the caller refuses
        where = np.arange(new.shape[1])
        swapped = np.zeros(new.shape[1], dtype=bool)
    else:
        where, swapped = _places(fitted, new, place)
    labels = fitted.labels
    if absent := [labels[i] for i in np.flatnonzero(where < 0)]:
        raise InputError(
            f"{place} lacks the columns {listing(absent)}.{nearest(absent[0], new.columns)} A variant is found by its "
            "id or else its position, and must have the same two alleles on the same strand. Fit again on the "
            "variants that both files have, or correct the strand with plink --flip."
        )
    old = fitted.values
    means = old.means() if isinstance(old, Counts) else np.asarray(old.mean(axis=0), dtype=float).ravel()
    return new[:, where].recoded(means, swapped)
