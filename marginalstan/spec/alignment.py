"""The one rule by which an input that comes with an index is matched to the rows.

1. An input goes by label. It may be in any order and hold further rows, but must have each row's label once.
2. It goes by position if the input or the rows are merely numbered, since such numbers need not name anything.
3. If those numbers could be read as labels too, and would then match other rows, the input is refused.

A term or a residual structure is built before it meets the other inputs, and cannot be reordered. So it stays in its
place, with a warning wherever the rule would have moved or refused it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, warn
from marginalstan.linalg.arrays import Index
from marginalstan.linalg.counts import Counts
from marginalstan.spec.levels import positions
from marginalstan.spec.native import native, native_index


def index_of(given: Any) -> pd.Index | None:
    """The row labels of a Series, a data frame, genotypes or an xarray DataArray. Other inputs have none."""
    if isinstance(given, pd.Series | pd.DataFrame | Counts):
        return native_index(given.index)
    if getattr(given, "dims", None) and hasattr(given, "indexes"):
        return given.indexes.get(given.dims[0])
    return None


def _are_whole(labels: pd.Index) -> bool:
    return pd.api.types.is_integer_dtype(labels.dtype)


def _are_text(labels: pd.Index) -> bool:
    return labels.inferred_type == "string"


def _as_numbers(labels: pd.Index) -> pd.Index:
    """The numbers that the labels are or spell, or NaN. A text file's labels are text even if they are row numbers."""
    if isinstance(labels, pd.MultiIndex | pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return pd.Index(np.full(len(labels), np.nan))
    return pd.Index(pd.to_numeric(labels, errors="coerce")) if _are_text(labels) else labels


def _are_numbered(labels: pd.Index, numbers: Index) -> bool:
    if not (_are_whole(labels) or _are_text(labels)) or labels.hasnans:
        return False
    # The first label settles most cases, and saves converting the rest.
    first_agrees = np.array_equal(_as_numbers(labels[:1]), numbers[:1])
    return first_agrees and np.array_equal(_as_numbers(labels), numbers)


def _label_codes(labels: pd.Index, rows: pd.Index) -> tuple[Index, Index]:
    """A code for each of the input's labels and for each row's, the same for equal labels. A row with none has -1."""
    if _are_whole(labels) or _are_whole(rows):
        labels = _as_numbers(labels)
        rows = _as_numbers(rows)
    codes, distinct = labels.factorize(use_na_sentinel=False)
    both_numbers = labels.dtype.kind in "iuf" and rows.dtype.kind in "iuf"
    if both_numbers or labels.dtype == rows.dtype != "interval":
        row_codes = distinct.get_indexer(rows)
        if both_numbers or (row_codes >= 0).all():
            return codes, row_codes
    return codes, positions(rows, distinct)


@dataclass(frozen=True, eq=False)
class Match:
    """Where each row stands in an input, and what speaks against taking it so."""

    order: Index | None
    """None if the input cannot be matched."""
    problem: str | None = None


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The rows to which inputs are matched. Rows that came from plain arrays have no labels."""

    labels: pd.Index | None
    kept: NDArray[np.bool_] | None = None
    """Which rows of a table these are, if incomplete ones may have been dropped. An input may still have those."""

    def match(self, labels: pd.Index, *, any_kind: bool = False) -> Match:
        """Apply the rule to an input's labels.

        Whole numbers beside labels of another kind count as row numbers, as when a filtered table meets genotypes.
        With `any_kind` they do not, and have to match.
        """
        rows = self.labels
        if rows is None:
            return Match(np.arange(len(labels)))
        if labels.equals(rows):
            return Match(np.arange(len(rows)))
        places_in_table = np.arange(len(rows)) if self.kept is None else np.flatnonzero(self.kept)
        rows_numbered = _are_numbered(rows, places_in_table)

        by_position = None
        if len(labels) == len(rows):
            by_position = np.arange(len(rows))
        elif self.kept is not None and len(labels) == len(self.kept):
            by_position = places_in_table
            if rows_numbered:
                # The dropped rows' numbers are known too, and tell whether the input is numbered in another way.
                whole = RowIndex(pd.RangeIndex(len(labels))).match(labels)
                return Match(None if whole.order is None else whole.order[self.kept], whole.problem)

        codes, row_codes = _label_codes(labels, rows)
        if by_position is not None and np.array_equal(codes[by_position], row_codes):
            return Match(by_position)
        either_numbered = rows_numbered or _are_numbered(labels, np.arange(len(labels)))

        if (row_codes < 0).any():
            kinds_differ = _are_whole(labels) != _are_whole(rows) and not any_kind
            if by_position is not None and (either_numbered or kinds_differ):
                return Match(by_position)
            absent = f"cannot match {listing(rows[row_codes < 0])} of the {len(rows):,} rows"
            return Match(None, f"{absent}: its {len(labels):,} labels are {listing(labels)}")

        repeated = np.bincount(codes)[row_codes] > 1
        if repeated.any():
            return Match(None, f"repeats the labels {listing(rows[repeated].unique())}, not in the rows' order")

        place_of_code = np.empty(len(labels), dtype=np.intp)
        place_of_code[codes] = np.arange(len(labels))
        by_label = place_of_code[row_codes]
        if by_position is not None and either_numbered:
            return Match(by_label, "has the rows' labels in another order, but they may be mere row numbers")
        if rows_numbered:
            return Match(by_label, f"has {len(labels):,} labels for {len(rows):,} rows that are merely numbered")
        return Match(by_label)

    def order(self, labels: pd.Index, name: str, *, any_kind: bool = False, lenient: bool = False) -> Index:
        """Where each row stands among an input's labels. If `lenient`, a doubtful match goes by label and warns."""
        match = self.match(labels, any_kind=any_kind)
        remedy = "To match by label, select its rows with .loc[data.index]. To match by position, pass .to_numpy()."
        if match.order is None or (match.problem and not lenient):
            raise InputError(f"{name} {match.problem}. {remedy}")
        if match.problem:
            warn(f"{name} {match.problem}. It was matched by label. To match by position, pass .to_numpy().")
        return match.order

    def aligned(self, given: Any, name: str, *, lenient: bool = False) -> Any:
        """The input with its rows in this order. One with no index is left as it is."""
        if hasattr(given, "__dask_graph__") and getattr(given, "ndim", None) == 1:
            given = given.compute()
        labels = index_of(given)
        if labels is None:
            return given
        order = self.order(labels, name, lenient=lenient)
        if isinstance(given, pd.Series):
            return pd.Series(native(given)[order], labels[order], name=given.name)
        return given.iloc[order] if isinstance(given, pd.DataFrame) else given[order]


def shared_index(inputs: Iterable[tuple[str, pd.Index | None]]) -> pd.Index | None:
    """The first index among named inputs that stay in their places. Warn of each that contradicts an earlier one."""
    earlier: list[tuple[str, pd.Index]] = []
    for name, labels in inputs:
        if labels is None or any(labels.equals(other) for _, other in earlier):
            continue
        for other_name, other in earlier:
            if len(labels) != len(other):
                continue  # the caller refuses this, and says more
            match = RowIndex(other).match(labels)
            if match.order is None or not np.array_equal(match.order, np.arange(len(labels))):
                warn(
                    f"The rows of {name} have other labels than those of {other_name}, or the same in another order. "
                    "They are matched by position, not label. Put them in one order with .loc, or pass .to_numpy()."
                )
                break
        earlier.append((name, labels))
    return earlier[0][1] if earlier else None


def first_labelled(title: str, **inputs: Any) -> Any:
    """The first argument of a term or structure that has an index. Warn if another's contradicts it."""
    shared_index((f"{name} in {title}", index_of(given)) for name, given in inputs.items())
    return next((given for given in inputs.values() if index_of(given) is not None), None)
