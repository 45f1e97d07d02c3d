"""Labels: the levels that they make, and the one form in which labels of any type or source are matched."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.spec.native import native

TRUTH = {"true": True, "false": False}

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,19})(?:\.0{1,2})?")
_FRACTION = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+][0-9]{1,2})?")
_CLOCK = r"[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
_INSTANT = re.compile(rf"\d{{4}}[-/]\d\d[-/]\d\d(?:[T ]\d\d?:{_CLOCK} ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?)?")
_DURATION = re.compile(rf"-?\d+ days?(?:,? \+?\d\d?:{_CLOCK})?|\d\d:{_CLOCK}")
_PART = re.compile(r'"(?:[^"\\]|\\.)*"|[^:"]+')
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


@dataclass(frozen=True, eq=False)
class Factor:
    """Each row's position in `levels`, which holds whole numbers, other numbers, booleans or text."""

    codes: NDArray[np.intp]
    levels: NDArray[Any]

    def on_rows(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "Factor":
        """Without the levels that these rows do not use."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.levels)) > 0
        if is_used.all():
            return Factor(codes, self.levels)
        renumbered = np.cumsum(is_used) - 1
        return Factor(renumbered[codes], self.levels[is_used])

    def without_empty_levels(self) -> "Factor":
        return self.on_rows(slice(None))


def spelling(label: object) -> str:
    """The text in which a label is shown."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def crossed_spelling(label: object) -> str:
    """A label as one part of a crossed label. Quotes keep ("a:b", "c") apart from ("a", "b:c")."""
    text = spelling(label)
    return json.dumps(text, ensure_ascii=False) if ":" in text or '"' in text else text


def spelled_value(text: str) -> bool | int | float | str:
    """The number or truth value that text spells in the ordinary way. Other text, such as 007, stays."""
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return float(text) if _FRACTION.fullmatch(text) else TRUTH.get(text.lower(), text)


def canonical(label: object) -> str:
    """Text that is the same for equal labels, whatever their type, precision, unit, time zone or Unicode form."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, bool | np.bool_):
        return str(int(label))
    if isinstance(label, Decimal) and label.is_finite():
        # A double holds 15 digits exactly, and the point is one more character.
        return str(int(label)) if label == int(label) else str(float(label) if len(str(label)) < 17 else label)
    if isinstance(label, float | np.floating):
        return spelling(_unwidened(float(label)))
    text = unicodedata.normalize("NFC", str(label))
    with suppress(ValueError, OverflowError):
        if isinstance(label, date | np.datetime64) or _INSTANT.fullmatch(text):
            instant = pd.Timestamp(text)
            return str(instant.tz_convert("UTC") if instant.tz else instant).removesuffix(" 00:00:00")
        if isinstance(label, timedelta | np.timedelta64):
            return str(pd.Timedelta(label))
        if isinstance(label, time) or _DURATION.fullmatch(text):
            return str(pd.Timedelta(text + ":00" * (text.count(":") == 1)))
    if isinstance(value := spelled_value(text), float) and _unwidened(value) != value:
        return canonical(value)
    return _NUMPY_SCALAR.sub(r"\1", text) if text.startswith("(") else text


def _unwidened(value: float) -> float:
    """0.1 for 0.10000000149011612, which is what a float32 holds of it.

    The short form must save 4 characters, or the value may be an exact fraction. That restored every float32 with three
    decimals up to 20, and half the float16s with one decimal up to 100, and it shortened 0.8% of multiples of 1/64.
    With 2 it shortened 41% of those, and with 8 it restored only 3% of the float16s.
    """
    if value.is_integer():
        return value
    for narrow in (np.float16, np.float32):
        if abs(value) < float(np.finfo(narrow).max) and float(narrow(value)) == value:
            short = float(str(narrow(value)))
            if len(str(short)) + 4 <= len(str(value)):
                return short
    return value


def listed(labels: Any) -> list[Any]:
    """The labels as scalars. Unlike `tolist`, this leaves a float32 a float32, and an instant an instant."""
    if not hasattr(labels, "dtype"):
        return list(labels)
    values = np.asarray(labels)
    if values.dtype.kind == "f" and values.itemsize < 8:
        return list(values)
    return pd.Index(values).tolist() if values.dtype.kind in "mM" else values.tolist()


def plain_labels(labels: Any) -> NDArray[Any]:
    """The labels as an array of one kind, which netCDF can hold."""
    values = np.asarray(labels) if hasattr(labels, "dtype") else np.fromiter(labels, object, len(labels))
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if kind == "string":
        return values.astype(object, copy=False)
    if values.dtype == object and kind in ("integer", "floating", "mixed-integer-float", "boolean"):
        numbers = np.array(values.tolist())
        values = numbers if kind == "floating" or numbers.tolist() == values.tolist() else values
    # A double holds every whole number up to 2⁵³ exactly.
    if values.dtype.kind == "f" and (np.abs(values.astype(float)) < 2**53).all() and (values == values.round()).all():
        return values.astype(np.int64)
    if values.dtype == np.float16:
        return np.array([spelling(value) for value in values], dtype=np.float32)
    if values.dtype.kind in "biuf":
        return values
    index = pd.Index(list(values) if values.dtype == object else values, tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex):
        return index.astype(str).to_numpy(dtype=object)
    return np.array([spelling(label) for label in (index if index.dtype.kind == "m" else values)], dtype=object)


def _may_repeat(labels: Sequence[Any]) -> bool:
    """Whether two labels that Python tells apart might be one. Plain text, the usual case, is ruled out at once."""
    try:
        text = "\n".join(labels)
    except TypeError:
        return len(set(map(type, labels))) > 1
    return not unicodedata.is_normalized("NFC", text) or (":" in text and bool(_INSTANT.search(text)))


def recoded(codes: NDArray[Any], labels: Sequence[Any], sort: bool) -> Factor:
    """The factor in which code i stands for labels[i]. Equal labels merge, and None and the code -1 are missing."""
    present = [i for i, label in enumerate(labels) if label is not None]
    kept = [labels[i] for i in present]
    if _may_repeat(kept):
        first: dict[str, Any] = {}
        kept = [first.setdefault(canonical(label), label) for label in kept]
    shown = plain_labels(kept)
    merged, levels = pd.factorize(shown)
    order = list(range(len(levels)))
    if sort:
        order.sort(key=levels.tolist().__getitem__)
    table = np.full(len(labels) + 1, -1, dtype=np.intp)
    table[present] = np.argsort(order)[merged]
    return Factor(table[codes], levels[order])


def as_factor(groups: Any, place: str) -> Factor:
    if isinstance(groups, Factor):
        return groups
    if hasattr(groups, "__dask_graph__"):
        groups = groups.compute()
    groups = native(groups)
    if not isinstance(groups, pd.api.extensions.ExtensionArray | np.ndarray):
        if isinstance(groups, str | pd.DataFrame) or not hasattr(groups, "__len__"):
            raise InputError(
                f"{place} must be one label a row, such as a column of a table, not {type(groups).__name__}."
            )
        if hasattr(groups, "__array__") and np.asarray(groups).dtype.kind in "biuf":
            groups = native(np.asarray(groups))
        else:
            groups = pd.Series(list(groups))
    if groups.ndim != 1:
        raise InputError(f"{place} must be one label a row, but its shape is {groups.shape}.")
    groups = np.asarray(groups) if groups.dtype == np.float16 else groups
    try:
        codes, distinct = pd.factorize(groups, sort=True)
    except TypeError:  # types with no order between them, such as dates and timestamps
        codes, distinct = pd.factorize(groups)
    if (codes < 0).any():
        raise InputError(f"{place} is missing at row {np.argmin(codes)} (counting from 0). Drop or label such rows.")
    levels = plain_labels(distinct)
    return recoded(codes, listed(distinct), sort=False) if levels.dtype == object else Factor(codes, levels)


def _readings(label: Any, precision: type[np.floating[Any]]) -> tuple[str, str]:
    """The canonical form of the value that a label stands for, and the form that other text must share with it."""
    if type(label) is int:  # the commonest label, and its own canonical form
        return str(label), ""
    if isinstance(label, str):
        text = label.strip()
        value = spelled_value(text)
        own = canonical(text)
        if own == text and ":" in text and ":".join(parts := _PART.findall(text)) == text:
            with suppress(ValueError):
                own = ":".join(crossed_spelling(canonical(json.loads(p) if p[0] == '"' else p)) for p in parts)
        if isinstance(value, str):
            return own, own
        # As text, 1.1 and 1.10 are two labels, and so are 1 and TRUE.
        return _readings(value, precision)[0], own if isinstance(value, float) else str(value)
    if isinstance(label, float | np.floating | Decimal) and precision is not np.float64 and float(label) % 1:
        with np.errstate(over="ignore"):
            return f"about {precision(_unwidened(float(label)))}", ""
    return canonical(label), ""


def positions(wanted: Any, among: Any) -> NDArray[np.intp]:
    """Where each wanted label stands among the others, or -1.

    A label spelled alike comes first, and then the only one that stands for the same value. So 1, 1.0, True, "1" and
    "TRUE" agree, while "007" and 7 do not. Fractions are compared at the narrower precision of the two sides.
    """
    wanted = listed(wanted)
    among = listed(among)
    spelled = {spelling(label): i for i, label in enumerate(among)}
    where = np.array([spelled.get(spelling(label), -1) for label in wanted], dtype=np.intp)
    types = {*map(type, wanted), *map(type, among)}
    if (where >= 0).all() or types == {int}:
        return where
    precision = next((narrow for narrow in (np.float16, np.float32) if narrow in types), np.float64)
    alike: dict[str, list[tuple[int, str]]] = {}
    for i, label in enumerate(among):
        value, text = _readings(label, precision)
        alike.setdefault(value, []).append((i, text))
    for j in np.flatnonzero(where < 0):
        value, text = _readings(wanted[j], precision)
        matches = [i for i, other in alike.get(value, ()) if not text or not other or text == other]
        where[j] = matches[0] if len(matches) == 1 else -1
    return where
