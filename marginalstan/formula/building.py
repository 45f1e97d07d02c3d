"""From a formula and a table to an outcome and terms."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.formula.algebra import Sum
from marginalstan.formula.calls import TERMS
from marginalstan.formula.encoding import vector
from marginalstan.formula.expressions import Learned, column_of
from marginalstan.formula.fitted import VERSION, Formula, by_column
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
    matching_columns,
)
from marginalstan.formula.tree import names_in, sides, unquoted_text
from marginalstan.io.column import PLAIN_NAME, Mask, tidy
from marginalstan.io.numbers import Floats, is_missing
from marginalstan.io.opening import opened
from marginalstan.io.source import Role, Source
from marginalstan.io.stream import Stream
from marginalstan.io.table import Table, complete_rows
from marginalstan.progress import showing_progress
from marginalstan.spec import Fixed, Grouped, GroupSmooth, MultipleMembership, Pooled, Smooth, Term
from marginalstan.spec.levels import TRUTH
from marginalstan.spec.residuals import Residual
from marginalstan.spec.row_error import Place, RowError
from marginalstan.spec.smooth import identified


@dataclass(frozen=True)
class Parsed:
    y: Floats
    outcome: str
    terms: tuple[Term, ...]
    offset: Floats | None
    weights: Floats | None
    se: Floats | None
    rows: pd.Index
    design: Formula
    residuals: tuple[Residual, ...]
    place: Place
    kept: Mask
    """Which of the table's rows are left."""


def build(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    se: Any = None,
    covariances: Mapping[str, Any] | None = None,
    penalties: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Parsed:
    """`weights` and `se` are column names or one value a row. `covariances` and `penalties` are keyed by term."""
    given = {key: value for key, value in (("weights", weights), ("se", se)) if value is not None}
    noise = {key: tidy(value) for key, value in given.items() if isinstance(value, str)}
    with showing_progress(progress):
        with opened(data, names_in(formula) | set(noise.values()), read_options) as source:
            syntax, patterns, uses = _understood(formula, source, list(noise.values()))
            parts = [part for part in syntax.parts if not isinstance(part, Curve | TermCall)]
            _check_keys("covariances", covariances, [part.name for part in parts])
            _check_keys("penalties", penalties, [part.name for part in parts if type(part) is Pool])
            vectors = {key: value for key, value in given.items() if key not in noise}
            table = complete_rows(source, uses, syntax.blocks, vectors)
            truths = _truth_columns(table, source)
        learned = Learned(truths & _truth_matters(syntax))
        labels = {name: factor.levels for name, factor in table.factors.items()}
        design = Formula(formula, patterns, table.textual, labels, noise, learned)
        y = vector(syntax.outcome, table, learned)
        try:
            terms = _terms(design, syntax, table, covariances or {}, penalties or {})
        except RowError as error:
            raise error.reworded(table.rows.place) from None
        design = design.with_columns(table, truths)
    weights, se = (table.numbers[noise[key]] if key in noise else table.vectors.get(key) for key in ("weights", "se"))
    offset = design.offset(syntax, table)
    residuals = tuple(design.residuals(syntax, table))
    rows = table.rows
    return Parsed(
        y, syntax.outcome.label, terms, offset, weights, se, rows.labels, design, residuals, rows.place, table.kept
    )


def _understood(formula: str, source: Source, noise: list[str]) -> tuple[Syntax, Patterns, dict[str, set[Role]]]:
    """The formula's parts, its patterns, and the columns that it reads one by one."""
    unquoted = _unquoted_name(formula, source.names)
    hint = f"To use the column {unquoted!r}, put its name in backticks: `{unquoted}`."
    try:
        left, right = sides(formula, VERSION)
        patterns = matching_columns(left, right, source.data_names, noise)
        syntax = interpret(left, right, patterns, VERSION)
        uses = by_column([*syntax.uses(syntax.outcome), *((name, Role.NUMBERS) for name in noise)])
        source.positions([*uses, *(name for names in syntax.blocks for name in names)])
        # A column after a minus sign is not read, so its misspelling would otherwise pass.
        removed = (column_of(node.args[-1]) for node in right.walk() if node.kind in ("-", "u-"))
        source.positions(name for name in removed if name and name not in source)
    except RecursionError:
        raise InputError("The formula chains too many operators. Compute a part of it as a column.") from None
    except InputError as error:
        if unquoted:
            raise InputError(f"{error} {hint}") from None
        raise
    if unquoted:
        warn(f"{unquoted} was read as part of the formula, not as a name. {hint}")
    for part in syntax.residuals:
        if isinstance(part, Within) and part.is_nested:
            outer, *inner = part.groups
            apart = f"For that, write us({part.position.column} | {':'.join(inner)}, by={outer}). "
            warn(
                f"{part.function}(... | {' / '.join(part.groups)}) has one covariance for all groups, whereas R's mmrm "
                f"would give each level of {outer!r} its own. {apart if part.function == 'us' else ''}"
                f"For an sd by level, add sigma(C({outer})). "
                f"To keep one covariance without this warning, write {':'.join(part.groups)}."
            )
    outcome = syntax.outcome
    of_noise = (part.variables if isinstance(part, Sum) else [part.position.label] for part in syntax.residuals)
    contents = [part.content for part in syntax.parts if isinstance(part, Curve | Members)]
    smoothed = [label for content in contents if isinstance(content, Sum) for label in content.variables]
    calls = [part.arguments for part in (*syntax.parts, *syntax.residuals) if isinstance(part, TermCall | Within)]
    smoothed += [column.label for arguments in calls if arguments for column in arguments.columns]
    if any(outcome.label in names for names in (syntax.fixed.variables, *syntax.blocks, *of_noise, smoothed)):
        raise InputError(f"The outcome {outcome.label!r} is also on the right side of the formula. Remove it there.")
    return syntax, patterns, uses


def _truth_matters(syntax: Syntax) -> set[str]:
    """The columns that would make another model as truth values than as the numbers 0 and 1."""
    names = set[str]()
    slopes = [part.slopes for part in syntax.parts if isinstance(part, Bar)]
    for terms in (syntax.fixed, *slopes, *(part for part in syntax.residuals if isinstance(part, Sum))):
        sets = set(map(frozenset, terms.terms))
        for term in sets:
            lone = (label for label in term if term - {label} not in sets or frozenset() not in sets)
            names.update(*(terms.variables[label].truth or () for label in lone))
    return names


def _truth_columns(table: Table, source: Source) -> frozenset[str]:
    """The columns that hold truth values, and not the numbers 0 and 1. Each one's first cell with a value tells."""
    numbers = {name: values for name, values in table.numbers.items() if name not in table.textual}
    names = [name for name, x in numbers.items() if x[0] in (0, 1) and ((x == 0) | (x == 1)).all()]
    if not names:
        return frozenset()
    spelled: dict[str, bool] = {}
    for chunk in _chunks(source, names):
        for name, cells in zip(names, chunk, strict=True):
            words = (tidy(str(cell)).lower() for cell in cells if not is_missing(str(cell), source.dialect))
            if name not in spelled and (word := next((word for word in words if word != "none"), None)):
                spelled[name] = word in TRUTH
        if len(spelled) == len(names):
            break
    return frozenset(name for name, is_truth in spelled.items() if is_truth)


def _chunks(source: Source, names: list[str]) -> Iterator[Sequence[Any]]:
    if isinstance(source, Stream):
        places = source.positions(names)
        yield from (chunk.columns for chunk in source.chunks(places, [], set(places)))
    else:
        columns = source.gather({name: {Role.LABELS} for name in names}, []).columns
        yield [columns[name].cells for name in names]


def _unquoted_name(formula: str, columns: Sequence[str]) -> str | None:
    """The longest column that needs backticks and stands in the formula without them."""
    text = unquoted_text(tidy(formula))
    names = [
        name
        for name in columns
        if not name.isidentifier()
        and name in text
        and name not in ("", "0", "1", ".")
        and (name.isdecimal() or not re.fullmatch(PLAIN_NAME, name))
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)
    ]
    return max(names, key=len, default=None)


def _check_keys(what: str, given: Mapping[str, Any] | None, valid: list[str]) -> None:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map a term's name to its matrix. The names are {listing(valid) or 'none'}.")
    for key in given or ():
        if key not in valid:
            choices = f"The terms that can have one are {listing(valid)}." if valid else "No term can have one."
            raise InputError(f"{what} has the unknown key {key!r}.{nearest(key, valid)} {choices}")


def _terms(
    design: Formula, syntax: Syntax, table: Table, covariances: Mapping[str, Any], penalties: Mapping[str, Any]
) -> tuple[Term, ...]:
    terms: list[Term] = []
    for part, X, factor in design.encoded(syntax, table):
        if part is None:
            terms.append(Fixed("b", X))
        elif isinstance(part, TermCall) and X is not None:
            terms.append(TERMS[part.function].from_formula(part.name, X.values, factor, **part.arguments.options))
        elif isinstance(part, Members):
            members, weights = design.level_inputs(part, table)
            terms.append(MultipleMembership(part.name, members, weights, covariance=covariances.get(part.name)))
        elif isinstance(part, Curve) and part.groups:
            x, labels = design.level_inputs(part, table)
            terms.append(GroupSmooth(part.name, x, labels, part.k, period=part.period))
        elif isinstance(part, Curve):
            x, by, times = design.curve_inputs(part, table)
            terms.append(Smooth(part.name, x, part.k, by, period=part.period, times=times))
        elif isinstance(part, Pool):
            terms.append(Pooled(part.name, X, covariance=covariances.get(part.name), penalty=penalties.get(part.name)))
        elif isinstance(part, Bar) and factor is not None:
            covariance = covariances.get(part.name)
            groups = factor
            if covariance is not None and (len(part.groups) > 1 or part.groups[0] in table.categorical):
                groups = pd.Categorical.from_codes(factor.codes, factor.levels)  # keeps its order beside K's levels
            independent: dict[str, Any] = {} if part.correlated else {"correlation": None}
            terms.append(Grouped(part.name, groups, X, covariance=covariance, **independent))
    if not terms:
        raise InputError(f"The formula {design.formula!r} has no columns to fit on these data.")
    final = identified(terms, table.rows.place)
    for term in final:
        if term.kept_columns is not None:
            design.learn(term)
    return final
