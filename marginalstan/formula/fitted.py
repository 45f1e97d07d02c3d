"""A fitted formula: it turns new rows into the same columns, and can be saved."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.formula.algebra import Sum
from marginalstan.formula.encoding import Learned, encode, vector
from marginalstan.formula.expressions import Memory
from marginalstan.formula.groups import crossed
from marginalstan.formula.syntax import Bar, Pool, Syntax, parse
from marginalstan.io.numbers import Floats
from marginalstan.io.opening import opened
from marginalstan.io.source import Role
from marginalstan.io.table import Table, complete_rows
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import Matrix

STATE_VERSION = 1


@dataclass(frozen=True)
class NewRows:
    inputs: tuple[Any, ...]
    """One a term: a Matrix, or for a Grouped term (labels, Matrix or None), or None if it is not wanted."""
    offset: Floats | None
    weights: Floats | None
    se: Floats | None
    rows: pd.Index


def predictor_uses(syntax: Syntax, unwanted: Collection[str] = ()) -> Iterator[tuple[str, Role]]:
    """The columns that the right side reads one by one."""
    sums = [syntax.fixed]
    for part in syntax.parts:
        if isinstance(part, Bar) and part.name not in unwanted:
            yield from ((name, Role.LABELS) for name in part.groups)
            sums.append(part.slopes)
        elif isinstance(part, Pool) and isinstance(part.content, Sum):
            sums.append(part.content)
    yield from (use for terms in sums for factor in terms.factors for use in factor.uses)
    yield from as_numbers(use for offset in syntax.offsets for use in offset.uses)


def as_numbers(uses: Iterable[tuple[str, Role]]) -> list[tuple[str, Role]]:
    return [(name, Role.NUMBERS if role is Role.EITHER else role) for name, role in uses]


def by_column(uses: Iterable[tuple[str, Role]]) -> dict[str, set[Role]]:
    roles: dict[str, set[Role]] = {}
    for name, role in uses:
        roles.setdefault(name, set()).add(role)
    return roles


def block_names(syntax: Syntax) -> list[list[str]]:
    return [part.content for part in syntax.parts if isinstance(part, Pool) and isinstance(part.content, list)]


@dataclass(frozen=True, eq=False)
class Formula:
    formula: str
    _syntax: Syntax
    _textual: frozenset[str]
    """The columns that the formula merely names, and that turned out to be factors."""
    _labels: dict[str, NDArray[Any]]
    """The fitted levels of every column that was read as labels."""
    _noise: dict[str, str]
    """The columns of "weights" and "se", if they were given by name."""
    _learned: Learned

    def encoded(
        self, table: Table, unwanted: Collection[str] = ()
    ) -> Iterator[tuple[Bar | Pool | None, Matrix | None, Factor | None]]:
        """Each term's part of the formula (None for the plain terms), its X, and its groups if it has them."""
        fixed = encode(self._syntax.fixed, table, self._learned)
        if fixed.shape[1]:
            yield None, fixed, None
        blocks = iter(table.blocks)
        for part in self._syntax.parts:
            if isinstance(part, Pool) and isinstance(part.content, Sum):
                yield part, encode(part.content, table, self._learned, overcomplete=True), None
            elif isinstance(part, Pool):
                yield part, Matrix(next(blocks), part.content), None
            elif part.name not in unwanted:
                X = None if part.slopes.terms == [()] else encode(part.slopes, table, self._learned)
                yield part, X, crossed([table.factors[name] for name in part.groups])
            else:
                yield part, None, None

    def offset(self, table: Table) -> Floats | None:
        parts = [vector(offset, table, self._learned) for offset in self._syntax.offsets]
        return np.sum(parts, axis=0) if parts else None

    def new_rows(
        self, data: Any, *, groups: bool | Collection[str] = True, read_options: Mapping[str, Any] | None = None
    ) -> NewRows:
        """The terms' inputs for a data frame or a file.

        `groups` names the group terms that are wanted, or is True for all and False for none. The data need no
        columns of the others.
        """
        names = {part.name for part in self._syntax.parts if isinstance(part, Bar)}
        unwanted = set() if groups is True else names.difference(groups or ())
        uses = [
            (name, role if role is not Role.EITHER else Role.LABELS if name in self._textual else Role.NUMBERS)
            for name, role in predictor_uses(self._syntax, unwanted)
        ]
        blocks = block_names(self._syntax)
        wanted = {*(name for name, _ in uses), *self._noise.values(), *(name for names in blocks for name in names)}
        with opened(data, wanted, read_options) as source:
            noise = {key: name for key, name in self._noise.items() if name in source}
            uses += [(name, Role.NUMBERS) for name in noise.values()]
            table = complete_rows(source, by_column(uses), blocks, fitted=self._labels)
        inputs = tuple(
            X if factor is None else (factor.levels[factor.codes], X) for _, X, factor in self.encoded(table, unwanted)
        )
        weights, se = (table.numbers[noise[key]] if key in noise else None for key in ("weights", "se"))
        return NewRows(inputs, self.offset(table), weights, se, table.rows.labels)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """A record for JSON, and the vectors of numbers or text that it refers to by name."""
        arrays: dict[str, NDArray[Any]] = {}

        def stored(kind: str, vectors: Mapping[str, Any]) -> dict[str, dict[str, str]]:
            entries = {}
            for i, (key, given) in enumerate(vectors.items()):
                values = np.asarray(given)
                holds = "text" if values.dtype.kind in "OU" else "truth" if values.dtype == bool else "numbers"
                arrays[f"{kind}_{i}"] = values.astype({"text": str, "truth": np.int8}.get(holds, values.dtype))
                entries[key] = {"array": f"{kind}_{i}", "holds": holds}
            return entries

        meta = {
            "version": STATE_VERSION,
            "formula": self.formula,
            "factor_columns": sorted(self._textual),
            "noise_columns": dict(self._noise),
            "patterns": stored("patterns", self._syntax.expansions),
            "labels": stored("labels", self._labels),
            "levels": stored("levels", self._learned.levels),
            "transforms": stored("transforms", self._learned.memory.arguments),
        }
        return meta, arrays

    @classmethod
    def from_state(cls, meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Formula":
        def restored(kind: str) -> dict[str, NDArray[Any]]:
            vectors = {}
            for key, entry in meta[kind].items():
                values = np.asarray(arrays[entry["array"]])
                vectors[key] = values.astype({"text": object, "truth": bool}.get(entry["holds"], values.dtype))
            return vectors

        try:
            if meta["version"] > STATE_VERSION:
                raise InputError("The formula was saved by a newer release of marginalstan. Upgrade to read it.")
            syntax = parse(meta["formula"], {key: names.tolist() for key, names in restored("patterns").items()})
            learned = Learned(restored("levels"), Memory(restored("transforms")))
            textual, noise = frozenset(meta["factor_columns"]), dict(meta["noise_columns"])
            return cls(meta["formula"], syntax, textual, restored("labels"), noise, learned)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved formula is damaged ({error!r}). Fit and save the model again.") from None
