"""A fitted formula: it turns new rows into the same columns, and can be saved."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.formula.algebra import Sum
from marginalstan.formula.calls import STRUCTURES, Arguments
from marginalstan.formula.encoding import encode, factor_of, vector
from marginalstan.formula.expressions import Expression, Learned
from marginalstan.formula.groups import crossed
from marginalstan.formula.hints import CURVE_BY_LEVEL
from marginalstan.formula.syntax import (
    Bar,
    Curve,
    Members,
    Patterns,
    Pool,
    Syntax,
    TermCall,
    Within,
    interpret,
    is_group_effect,
)
from marginalstan.formula.tree import sides
from marginalstan.io.numbers import Floats
from marginalstan.io.opening import opened
from marginalstan.io.source import Role, Source
from marginalstan.io.table import Table, complete_rows
from marginalstan.spec import AR1, Sigma, Term, Unstructured
from marginalstan.spec.levels import Factor, positions
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.residuals import Residual
from marginalstan.spec.smooth import Basis

VERSION = 2
"""Of the grammar and of the saved state. A formula keeps its version, and so the meaning that it was fitted with."""

_ARRAYS = ("patterns", "labels", "levels", "transforms", "columns")


@dataclass(frozen=True)
class NewRows:
    inputs: tuple[Any, ...]
    """One a term: a Matrix, or for a Grouped term (labels, Matrix or None), or None if it is not wanted.

    A term of calls.py gets its columns as an array, or (labels, array) if it has a bar.
    """
    offset: Floats | None
    weights: Floats | None
    se: Floats | None
    rows: pd.Index
    y: Floats | None = None
    residuals: tuple[Residual, ...] = ()


def by_column(uses: Iterable[tuple[str, Role]]) -> dict[str, set[Role]]:
    roles: dict[str, set[Role]] = {}
    for name, role in uses:
        roles.setdefault(name, set()).add(role)
    return roles


def _apart(part: Sum | Within, source: Source) -> Sum | Within:
    if isinstance(part, Sum) or all(name in source for name in part.groups):
        return part
    return replace(part, apart=True)


@dataclass(frozen=True, eq=False)
class Formula:
    formula: str
    _patterns: Patterns
    _textual: frozenset[str]
    """The columns that the formula merely names, and that turned out to be factors."""
    _labels: dict[str, NDArray[Any]]
    """The fitted levels of every column that was read as labels."""
    _noise: dict[str, str]
    """The columns of "weights" and "se", if they were given by name."""
    _learned: Learned
    _version: int = VERSION
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    """The fitted rows of each column that no term keeps as it is: numbers, truth values, or its levels' codes."""

    @cached_property
    def _syntax(self) -> Syntax:
        try:
            return interpret(*sides(self.formula, self._version), self._patterns, self._version)
        except (InputError, KeyError, RecursionError) as error:
            raise InputError(f"The saved formula cannot be applied to new rows. Fit the model again. {error}") from None

    @property
    def outcome(self) -> str:
        return self._syntax.outcome.label

    @property
    def series(self) -> str | None:
        """The name of the groups within which residuals correlate."""
        return next((":".join(part.groups) for part in self._syntax.residuals if isinstance(part, Within)), None)

    @property
    def blocks(self) -> list[str]:
        """The pooled terms whose columns are used as they are."""
        return [part.name for part in self._syntax.parts if isinstance(part, Pool) and isinstance(part.content, list)]

    def _sums(self) -> list[Sum]:
        pooled = (part.content for part in self._syntax.parts if isinstance(part, Pool) and not is_group_effect(part))
        return [self._syntax.fixed, *(content for content in pooled if isinstance(content, Sum))]

    def _role(self, name: str, role: Role) -> Role:
        if role is not Role.EITHER:
            return role
        return Role.LABELS if name in self._textual else Role.NUMBERS

    def predictors(self) -> dict[str, NDArray[Any] | None]:
        """The columns of the plain terms, pooled expressions and offsets, with their levels or, for numbers, None."""
        variables = [one for terms in self._sums() for one in terms.variables.values()]
        uses = [(name, self._role(name, role)) for one in variables for name, role in one.uses]
        uses += [use for offset in self._syntax.offsets for use in offset.uses]
        levels = {name: self._labels[name] if Role.LABELS in roles else None for name, roles in by_column(uses).items()}
        levels |= {name: np.array([False, True]) for name, values in self.columns.items() if values.dtype == bool}
        learned = self._learned.levels
        return levels | {one.column: learned[one.label] for one in variables if one.column and one.label in learned}

    def is_stepped(self, name: str) -> bool:
        """Whether a number makes a factor, as in C(round(x)), so that only the fitted values are sure of a level."""
        return any(one.coding and name in dict(one.uses) for terms in self._sums() for one in terms.variables.values())

    def products(self, pooled: bool = True) -> list[set[str]]:
        """The predictors that meet in each plain term, smooth and offset, and if `pooled` in each pooled term."""
        parts = [part for part in self._syntax.parts if not is_group_effect(part)]
        curves = [part.content for part in parts if isinstance(part, Curve | TermCall)]
        sums = self._sums() if pooled else [self._syntax.fixed, *(one for one in curves if isinstance(one, Sum))]
        terms = [[terms.variables[label] for label in term] for terms in sums for term in terms.terms]
        terms += [[offset] for offset in self._syntax.offsets]
        return [{name for one in term for name, _ in one.uses} for term in terms]

    def columns_of(self, name: str) -> set[str]:
        """Those that one term reads one by one."""
        parts = [part for part in self._syntax.parts if part.name == name]
        alone = replace(self._syntax, fixed=Sum({}, [], self._version), offsets=[], parts=parts, residuals=[])
        return {column for column, _ in alone.uses()}

    def group_terms(self) -> dict[str, tuple[str, ...]]:
        """By the name of each group term, the columns that say which of its levels a row has."""
        parts = (part for part in self._syntax.parts if is_group_effect(part))
        return {part.name: getattr(part, "groups", ()) or tuple(sorted(self.columns_of(part.name))) for part in parts}

    def memberships(self) -> list[tuple[str, ...]]:
        """The columns of each mm(...)."""
        return [part.groups for part in self._syntax.parts if isinstance(part, Members)]

    def is_time(self, name: str) -> bool:
        """Whether the column may hold dates, which count in days."""
        return (name, Role.TIMES) in self._syntax.uses()

    def _sd_syntax(self) -> Syntax:
        """The part of the formula that gives a row its residual sd."""
        residuals = [part if isinstance(part, Sum) else replace(part, apart=True) for part in self._syntax.residuals]
        return replace(self._syntax, fixed=Sum({}, [], self._version), offsets=[], parts=[], residuals=residuals)

    def sd_columns(self) -> dict[str, NDArray[Any] | None]:
        """The columns on which the residual sd depends, with their levels or, for numbers, None."""
        uses = by_column((name, self._role(name, role)) for name, role in self._sd_syntax().uses())
        return {name: self._labels[name] if Role.LABELS in roles else None for name, roles in uses.items()}

    def other_columns(self) -> dict[str, NDArray[Any] | None]:
        """The columns that only the group terms and the residual sd read, with their levels or, for numbers, None."""
        names = [column for term in self.group_terms() for column in sorted(self.columns_of(term))]
        names += self.sd_columns()
        predictors = self.predictors()
        return {name: self._labels.get(name) for name in names if name not in predictors}

    def new_residuals(self, data: pd.DataFrame) -> tuple[Residual, ...]:
        """The residual structures of new rows that are each a group of their own. They need only `sd_columns`."""
        syntax = self._sd_syntax()
        uses = by_column((name, self._role(name, role)) for name, role in syntax.uses())
        with opened(data, set(uses)) as source:
            table = complete_rows(source, uses, [], fitted=self._labels)
        return tuple(self.residuals(syntax, table))

    def with_columns(self, table: Table, truths: Collection[str]) -> "Formula":
        columns = {}
        plain = set(self._syntax.fixed.terms)
        for name, levels in self.predictors().items():
            if levels is not None:
                factor = table.factors[name]
                places = np.arange(len(levels)) if levels is factor.levels else positions(factor.levels, levels)
                columns[name] = places.astype(np.min_scalar_type(len(levels)))[factor.codes]
            elif name in truths or (name,) not in plain:
                values = table.numbers[name] if name in table.numbers else table.times[name]
                columns[name] = values.astype(bool if name in truths else float)
        kept_by_terms = {groups[0] for groups in self.group_terms().values() if len(groups) == 1}
        for name, levels in self.other_columns().items():
            if levels is None:
                columns[name] = table.numbers[name].astype(float)
            elif name not in kept_by_terms:
                columns[name] = table.factors[name].codes.astype(np.min_scalar_type(len(levels)))
        return replace(self, columns=columns)

    def encoded(self, syntax: Syntax, table: Table) -> Iterator[tuple[Bar | Pool | None, Matrix | None, Factor | None]]:
        """Each term's part of the formula (None for the plain terms), its X, and its groups if it has them."""
        fixed = encode(syntax.fixed, table, self._learned)
        blocks = iter(table.blocks)
        if fixed.shape[1]:
            yield None, fixed, None
        for part in syntax.parts:
            if isinstance(part, Bar):
                X = None if part.slopes.terms == [()] else encode(part.slopes, table, self._learned)
                yield part, X, crossed([table.factors[name] for name in part.groups])
            elif isinstance(part, TermCall):
                groups = crossed([table.factors[name] for name in part.groups]) if part.groups else None
                yield part, Matrix(self._call_columns(part.arguments, table), None), groups
            elif is_group_effect(part):
                yield part, None, None  # `level_inputs` has what these terms take
            elif isinstance(part, Curve):
                yield part, self._curve_columns(part, table) if table.new else None, None
            elif isinstance(part.content, Sum):
                yield part, encode(part.content, table, self._learned, overcomplete=True), None
            else:
                yield part, Matrix(next(blocks), part.content), None

    def _measured(self, expression: Expression, table: Table, role: str) -> Floats:
        if expression.column in table.textual:
            raise InputError(
                f"Column {expression.column!r} holds labels or dates, and must hold numbers to be {role}. "
                "Compute them as a column, such as the days since the first date."
            )
        return vector(expression, table, self._learned, role)

    def _call_columns(self, arguments: Arguments, table: Table) -> Floats:
        return np.column_stack([self._measured(column, table, "a position") for column in arguments.columns])

    def curve_inputs(self, part: Curve, table: Table) -> tuple[Floats, Factor | None, Floats | None]:
        """x, by and times, as `Smooth` takes them."""
        # A factor as the multiplier, or as the second variable, is another tool's way to ask for curves by level.
        for one in (*part.columns[1:], part.times):
            if one is not None and one.column in table.textual:
                raise InputError(f"Column {one.column!r} holds labels, where a smooth needs numbers. {CURVE_BY_LEVEL}")
        columns = [self._measured(column, table, "smoothed") for column in part.columns]
        x = columns[0] if len(columns) == 1 else np.column_stack(columns)
        by = None if part.by is None else factor_of(part.by, table, self._learned)
        return x, by, None if part.times is None else self._measured(part.times, table, "multiplied by a smooth")

    def level_inputs(self, part: Curve | Members, table: Table) -> tuple[Any, Any]:
        """(x, groups) for a `GroupSmooth`, or (members, weights) for a `MultipleMembership`."""
        factors = [table.factors[name] for name in part.groups]
        if isinstance(part, Curve):
            return self.curve_inputs(part, table)[0], crossed(factors)
        members = pd.DataFrame(dict(enumerate(factor.levels[factor.codes] for factor in factors)))
        if not part.weights:
            return members, np.full(members.shape, 1 / len(factors))
        return members, np.column_stack([self._measured(weight, table, "a weight") for weight in part.weights])

    def learn(self, term: Term) -> None:
        """Keep a smooth's basis for new rows."""
        self._learned.arguments |= {f"{term.name} #{key}": values for key, values in term.state()["basis"].items()}

    def with_every_line(self) -> "Formula":
        """The formula whose smooths also give new rows the straight lines that they have left to other terms."""
        arguments = dict(self._learned.arguments)
        for part in self._syntax.parts:
            if isinstance(part, Curve) and not part.groups:
                key = f"{part.name} #has_line"
                arguments[key] = np.ones_like(arguments[key])
        other = replace(self, _learned=replace(self._learned, arguments=arguments))
        vars(other)["_syntax"] = self._syntax  # a long formula is slow to parse again
        return other

    def _curve_columns(self, part: Curve, table: Table) -> Matrix:
        x, by, times = self.curve_inputs(part, table)
        prefix = f"{part.name} #"
        state = {key.removeprefix(prefix): values for key, values in self._learned.arguments.items()}
        return Basis.from_state(state, None if by is None else by.levels).columns(x, by, times)

    def residuals(self, syntax: Syntax, table: Table) -> Iterator[Residual]:
        for part in syntax.residuals:
            if isinstance(part, Within):
                yield self._correlation(part, table)
                continue
            X = encode(part, table, self._learned)
            first = int(() in part.terms)
            if X.shape[1] == first:
                raise InputError(
                    "sigma(...) has no columns on these data, as its factors have one level. Leave it out."
                )
            factors = {
                one.column or label: factor_of(one, table, self._learned)
                for label, one in part.variables.items()
                if one.coding or (one.column and label in self._learned.levels)
            }
            yield Sigma(Matrix(X.values[:, first:], X.labels[first:])).made_from(factors)

    def _correlation(self, part: Within, table: Table) -> Residual:
        rows = np.arange(len(table.rows))
        groups = Factor(rows, rows) if part.apart else None
        if part.groups and not part.apart:
            groups = crossed([table.factors[name] for name in part.groups])
        if (arguments := part.arguments) is not None:
            at = np.zeros((len(rows), len(arguments.columns))) if part.apart else self._call_columns(arguments, table)
            return STRUCTURES[part.function].from_formula(at, groups, **arguments.options)
        if part.is_timed_by_column and not part.apart:
            return AR1(table.times[str(part.position.column)], groups)
        if part.function == "ar1":
            return AR1(0 * rows if part.apart else self._measured(part.position, table, "a time"), groups)
        assert groups is not None
        by = None if part.by is None else self._named_factor(part.by, table)
        return Unstructured(self._named_factor(part.position, table), groups, by=by)

    def _named_factor(self, expression: Expression, table: Table) -> pd.Series:
        factor = factor_of(expression, table, self._learned)
        return pd.Series(pd.Categorical.from_codes(factor.codes, factor.levels), name=expression.column)

    def offset(self, syntax: Syntax, table: Table) -> Floats | None:
        parts = [vector(offset, table, self._learned) for offset in syntax.offsets]
        return np.sum(parts, axis=0) if parts else None

    def new_rows(
        self,
        data: Any,
        *,
        groups: bool | Collection[str] = True,
        blocks: bool = True,
        outcome: bool = False,
        residuals: bool = False,
        read_options: Mapping[str, Any] | None = None,
    ) -> NewRows:
        """The terms' inputs for a data frame or a file.

        `groups` names the group terms that are wanted, or is True for all and False for none. The data need no
        columns of the others, nor those of the pooled blocks if `blocks` is off. `outcome` asks for y too, and
        `residuals` for their structures. If `groups` is False and the data lack a structure's groups, each row is one.
        """
        parts = self._syntax.parts
        wanted = [part for part in parts if not is_group_effect(part) or groups is True or part.name in (groups or ())]
        syntax = replace(
            self._syntax,
            parts=[part for part in wanted if blocks or part.name not in self.blocks],
            residuals=self._syntax.residuals if residuals else [],
        )
        numeric = [syntax.outcome] * outcome
        with opened(
            data, {*self._noise.values()}.union(dict(syntax.uses(*numeric)), *syntax.blocks), read_options
        ) as source:
            if groups is False:
                syntax = replace(syntax, residuals=[_apart(part, source) for part in syntax.residuals])
            uses = [(name, self._role(name, role)) for name, role in syntax.uses(*numeric)]
            noise = {key: name for key, name in self._noise.items() if name in source}
            uses += [(name, Role.NUMBERS) for name in noise.values()]
            table = complete_rows(source, by_column(uses), syntax.blocks, fitted=self._labels)
        made: dict[Bar | Pool | None, Any] = {}
        for part, X, factor in self.encoded(syntax, table):
            if isinstance(part, Curve | Members) and part.groups:
                made[part] = self.level_inputs(part, table)
                continue
            own = X.values if isinstance(part, TermCall) and X is not None else X
            made[part] = own if factor is None else (factor.levels[factor.codes], own)
        plain_terms = [made[None]] if None in made else []
        inputs = (*plain_terms, *(made.get(part) for part in parts))
        weights, se = (table.numbers[noise[key]] if key in noise else None for key in ("weights", "se"))
        y = vector(syntax.outcome, table, self._learned) if outcome else None
        return NewRows(
            inputs, self.offset(syntax, table), weights, se, table.rows.labels, y, tuple(self.residuals(syntax, table))
        )

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A record for JSON, and vectors of numbers or text."""
        meta = {
            "version": VERSION,
            "grammar": self._version,
            "formula": self.formula,
            "factor_columns": sorted(self._textual),
            "truth_columns": sorted(self._learned.truths),
            "noise_columns": self._noise,
        }
        kinds: list[Mapping[str, Any]] = [
            self._patterns,
            self._labels,
            self._learned.levels,
            self._learned.arguments,
            self.columns,
        ]
        return meta, {f"{kind}/{key}": own[key] for kind, own in zip(_ARRAYS, kinds, strict=True) for key in own}

    @classmethod
    def from_state(cls, meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Formula":
        try:
            if meta["version"] > VERSION:
                raise InputError("The formula was saved by a newer release of marginalstan. Upgrade to read it.")
            kinds: dict[str, dict[str, Any]] = {kind: {} for kind in _ARRAYS}
            for name, values in (_renamed(meta, arrays) if meta["version"] == 1 else arrays).items():
                kind, _, key = name.partition("/")
                kinds[kind][key] = list(values) if kind == "patterns" else values
            patterns, labels, levels, arguments, columns = kinds.values()
            learned = Learned(frozenset(meta.get("truth_columns", ())), levels, arguments)
            textual = frozenset(meta["factor_columns"])
            noise = dict(meta["noise_columns"])
            return cls(meta["formula"], patterns, textual, labels, noise, learned, meta.get("grammar", 1), columns)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The saved formula is damaged ({error!r}). Fit and save the model again.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, self.state()


def _renamed(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """The vectors of a state of version 1, which numbered them, under today's names."""
    types = {"text": object, "truth": bool, "numbers": None}
    return {
        f"{kind}/{key}": np.asarray(arrays[entry["array"]], types[entry["holds"]])
        for kind in _ARRAYS
        for key, entry in meta.get(kind, {}).items()
    }
