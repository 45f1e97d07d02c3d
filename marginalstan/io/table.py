"""The used columns of a table, as numbers and factors, with one mask for their missing values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import MOST_LISTED, InputError, warn
from marginalstan.io.column import Column, Mask, RowLabels
from marginalstan.io.kinds import holds_numbers
from marginalstan.io.labels import labels, labels_like
from marginalstan.io.numbers import Floats, numbers
from marginalstan.io.plink_codes import warn_of_codes_in_blocks, without_codes
from marginalstan.io.source import Blocks, Role, Source, Uses
from marginalstan.io.times import times
from marginalstan.spec.alignment import RowIndex
from marginalstan.spec.levels import Factor
from marginalstan.spec.native import native


@dataclass(frozen=True, eq=False)
class Table:
    """Rows with nothing missing."""

    rows: RowLabels
    numbers: dict[str, Floats]
    times: dict[str, Floats]
    factors: dict[str, Factor]
    blocks: list[Any]
    vectors: dict[str, Floats]
    categorical: frozenset[str]
    """The columns whose levels came in an order of their own."""
    textual: frozenset[str]
    """The columns that could have been numbers or factors, and are factors."""
    new: bool
    """Whether these are new rows for a formula that was fitted to others."""
    kept: Mask
    """Which of the source's rows these are."""


def _vector(name: str, given: Any, source: Source, rows: RowLabels) -> Floats:
    """Values that were given beside the table, one for each of its rows."""
    given = RowIndex(rows.labels).aligned(given, name)
    given = native(given)
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    if np.shape(given) != (len(rows),):
        raise InputError(
            f"{name} must be a column's name or one value for each of the {len(rows):,} rows, "
            f"but its shape is {np.shape(given)}."
        )
    series = pd.Series(given if isinstance(given, pd.api.extensions.ExtensionArray) else np.asarray(given))
    return numbers(Column(name, native(series), rows, source.dialect))


def complete_rows(
    source: Source,
    uses: Uses,
    blocks: Blocks,
    vectors: Mapping[str, Any] | None = None,
    fitted: Mapping[str, NDArray[Any]] | None = None,
) -> Table:
    """Read the columns, and drop rows that lack a value.

    With `fitted`, the levels of an earlier table, labels are matched to those and a missing value is an error.
    """
    cells = source.gather(uses, blocks)
    rows = cells.rows
    if not len(rows):
        raise InputError("The data have no rows.")
    values = dict[str, Floats]()
    factors = dict[str, Factor]()
    textual = set[str]()
    for name, column in cells.columns.items():
        if Role.NUMBERS in uses[name] or (Role.EITHER in uses[name] and holds_numbers(column)):
            values[name] = numbers(column)
        if Role.EITHER in uses[name] and (name not in values or column.is_categorical):
            textual.add(name)
        if Role.LABELS in uses[name] or name in textual:
            factors[name] = labels_like(column, fitted[name]) if fitted and name in fitted else labels(column)
    values, factors = without_codes(source, uses, values, factors)
    timed = {name: times(column) for name, column in cells.columns.items() if Role.TIMES in uses[name]}
    beside = {name: _vector(name, given, source, rows) for name, given in (vectors or {}).items()}
    lacking = [(name, np.isnan(vector)) for name, vector in (*values.items(), *timed.items(), *beside.items())]
    lacking += [(name, factor.codes < 0) for name, factor in factors.items()]
    counts = {name: int(mask.sum()) for name, mask in lacking if mask.any()}
    for names, block in zip(blocks, cells.blocks, strict=True):
        if block.gaps.first is not None:
            counts |= {name: int(count) for name, count in zip(names, block.gaps.counts, strict=True) if count}
            lacking.append((names[block.gaps.first], block.gaps.rows))
    keep = np.ones(len(rows), dtype=bool)
    for name, mask in lacking:
        if fitted is not None and mask.any():
            raise InputError(f"Column {name!r} has no value at {rows.place(int(mask.argmax()))}. Fill or drop the row.")
        keep &= ~mask
    if counts:
        _report(counts, keep)
    index = keep if counts else slice(None)
    pooled = [block.take(keep) for block in cells.blocks]
    warn_of_codes_in_blocks(source, blocks, pooled)
    return Table(
        rows.take(keep) if counts else rows,
        {name: vector[index] for name, vector in values.items()},
        {name: vector[index] for name, vector in timed.items()},
        {name: factor.on_rows(keep) for name, factor in factors.items()} if counts else factors,
        pooled,
        {name: vector[index] for name, vector in beside.items()},
        frozenset(name for name in factors if cells.columns[name].is_categorical),
        frozenset(textual),
        fitted is not None,
        keep,
    )


def _report(counts: dict[str, int], keep: Mask) -> None:
    worst = sorted(counts, key=lambda name: -counts[name])
    shown = worst[:MOST_LISTED]
    detail = ", ".join(f"{counts[name]:,} in {name!r}" for name in shown)
    if len(worst) > len(shown):
        detail += f", and some in {len(worst) - len(shown):,} more columns"
    if not keep.any():
        raise InputError(f"No rows are left, as each lacks a value: {detail}. Fill them, or leave such columns out.")
    warn(f"Dropped {(~keep).sum():,} of {len(keep):,} rows for missing values: {detail}.")
