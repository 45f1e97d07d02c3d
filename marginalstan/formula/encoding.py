"""Expressions evaluated on a table, and multiplied into labelled matrices."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.formula import functions
from marginalstan.formula.algebra import Sum, full_rank
from marginalstan.formula.expressions import Coding, Expression, Memory
from marginalstan.io.numbers import Floats
from marginalstan.io.table import Table
from marginalstan.spec.levels import Factor, as_factor, positions, spelling
from marginalstan.spec.matrix import Matrix

MAX_LEVELS = 2_000
MAX_COLUMNS = 20_000
MAX_CELLS = 2**29


@dataclass(eq=False)
class Learned:
    """What the fitted data decided. The first table that is encoded fills it in."""

    levels: dict[str, NDArray[Any]] = field(default_factory=dict)
    """By the label of each expression that is a factor."""
    memory: Memory = field(default_factory=Memory)


@dataclass(frozen=True, eq=False)
class _Columns:
    labels: list[str]
    values: Floats
    codes: NDArray[np.intp] | None = None
    """For a factor, `values` has one row a level, and this has each row's level."""


def _evaluated(expression: Expression, table: Table, learned: Learned) -> tuple[Floats, list[Any] | None, bool]:
    """The values as columns, those columns' keys if it is a basis, and whether they add up to the intercept."""
    if expression.evaluate is None:
        return table.numbers[str(expression.column)][:, None], None, False
    try:
        with np.errstate(all="ignore"):
            result = expression.evaluate(table, learned.memory)
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{expression.label} cannot be computed: {str(error).rstrip('.')}.") from None
    keys: list[Any] | None = None
    if isinstance(result, dict):
        keys, values = list(result), np.array(list(result.values()), dtype=float).reshape(-1, len(table.rows)).T
    elif np.ndim(result) == 2:
        keys, values = list(range(1, result.shape[1] + 1)), np.asarray(result, dtype=float)
    else:
        values = np.broadcast_to(np.asarray(result, dtype=float), len(table.rows))[:, None]
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        names = dict.fromkeys(name for name, _ in expression.uses if name in table.numbers)
        inputs = " and ".join(f"{name} is {table.numbers[name][i]:g}" for name in names)
        raise InputError(
            f"{expression.label} is {values[i, j]} at {table.rows.place(i)}{f', where {inputs}' * bool(inputs)}. "
            "Change the transform, or drop such rows."
        )
    return values, keys, bool(getattr(getattr(result, "__formulaic_metadata__", None), "spans_intercept", False))


def vector(expression: Expression, table: Table, learned: Learned) -> Floats:
    if expression.coding is None:
        values, _, _ = _evaluated(expression, table, learned)
        if values.shape[1] == 1:
            return np.array(values[:, 0])
    raise InputError(f"{expression.label} must be one number a row, to be an outcome or an offset.")


def _factor(expression: Expression, table: Table, learned: Learned) -> Factor:
    """The factor, coded by its fitted levels."""
    label = expression.label
    if expression.column is not None:
        factor = table.factors[expression.column]
    else:
        factor = as_factor(_evaluated(expression, table, learned)[0][:, 0], label)
    if label not in learned.levels:
        learned.levels[label] = _first_levels(expression, factor)
    levels = learned.levels[label]
    codes = positions(factor.levels, levels)[factor.codes]
    for i in np.flatnonzero(codes < 0)[:1]:
        level = spelling(factor.levels[factor.codes[i]])
        raise InputError(
            f"The factor {label!r} has the unknown level {level!r} at {table.rows.place(i)}.{nearest(level, levels)} "
            f"Its levels are {listing(levels)}, and no other has a coefficient."
        )
    return Factor(codes, levels)


def _first_levels(expression: Expression, factor: Factor) -> NDArray[Any]:
    count, label = len(factor.levels), expression.label
    if count > MAX_LEVELS:
        raise InputError(
            f"The factor {label!r} has {count:,} levels, and the limit for one with a column a level is "
            f"{MAX_LEVELS:,}. Make it a group term, as in (1 | {expression.column or 'g'})."
        )
    if count == 1:
        warn(f"The factor {label!r} has the one level {listing(factor.levels)}, so it has no contrast to estimate.")
    if expression.coding is None and count == len(factor.codes) > 10:
        warn(f"Column {label!r} was read as a factor, and has a different level in each of its {count} rows.")
    if expression.coding is None or expression.coding.levels is None:
        return factor.levels
    return factor.levels[[i for i in dict.fromkeys(positions(expression.coding.levels, factor.levels)) if i >= 0]]


def _coded(expression: Expression, factor: Factor, reduced: bool) -> _Columns:
    coding, levels = expression.coding or Coding(), [spelling(level) for level in factor.levels]
    if reduced and len(levels) == 1:
        return _Columns([], np.empty((1, 0)), factor.codes)
    args, options = coding.args, coding.options
    if coding.contrasts in ("treatment", "SAS"):
        args, options = [spelling(base) for base in (*args, *options.values())], {}
        if args and args[0] not in levels:
            raise InputError(f"{expression.label} has no level {args[0]!r}. Its levels are {listing(levels)}.")
    try:
        contrasts = functions.contrasts(coding.contrasts, args, options)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        values = matrix.to_numpy(dtype=float)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"The contrasts of {expression.label} do not suit its {len(levels)} levels: {error}."
        ) from None
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    return _Columns([pattern.format(name=expression.label, field=key) for key in matrix.columns], values, factor.codes)


def encode(terms: Sum, table: Table, learned: Learned, overcomplete: bool = False) -> Matrix:
    """The design matrix of a sum. An overcomplete one has a column for every level, as a pooled block should."""
    evaluated = [
        _factor(factor, table, learned)
        if factor.coding or (factor.column and (factor.label in learned.levels or factor.column in table.textual))
        else _evaluated(factor, table, learned)
        for factor in terms.factors
    ]
    spanning = tuple(not overcomplete and (isinstance(one, Factor) or one[2]) for one in evaluated)

    def columns(i: int, reduced: bool) -> _Columns:
        expression, one = terms.factors[i], evaluated[i]
        if isinstance(one, Factor):
            return _coded(expression, one, reduced)
        values, keys, _ = one
        labels = [expression.label] if keys is None else [f"{expression.label}[{key}]" for key in keys]
        return _Columns(labels[reduced:], values[:, int(reduced) :])

    structure = full_rank(tuple(terms.terms), spanning)
    made = {part: columns(*part) for part in dict.fromkeys(part for product in structure for part in product)}
    return _multiplied([[made[part] for part in product] for product in structure], table)


def _multiplied(products: list[list[_Columns]], table: Table) -> Matrix:
    n, k = len(table.rows), sum(math.prod(len(part.labels) for part in product) for product in products)
    if k > MAX_COLUMNS or n * k > MAX_CELLS:
        raise InputError(
            f"The formula makes a matrix of {n:,} rows by {k:,} columns ({n * k * 8 / 1e9:,.1f} GB). The limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Make a large factor a group term, as in (1 | g), "
            'and name many numeric columns alone in pooled("x_*").'
        )
    X, labels = np.empty((n, k), order="F"), list[str]()
    for product in products:
        block, names = np.ones((n, 1)), ["" if product else "Intercept"]
        for i, part in enumerate(product):
            values = part.values if part.codes is None else part.values[part.codes]
            with np.errstate(over="ignore", invalid="ignore"):
                block = (values[:, :, None] * block[:, None, :]).reshape(n, -1) if i else values
            names = [f"{name}:{label}" if i else label for label in part.labels for name in names]
        if len(product) > 1 and not np.isfinite(block).all():
            i, j = np.argwhere(~np.isfinite(block))[0]
            raise InputError(f"{names[j]} overflows at {table.rows.place(i)}. Rescale its columns.")
        X[:, len(labels) : len(labels) + len(names)] = block
        labels += names
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"Two coefficients would both be labelled {listing(repeated)}. Rename the data's column.")
    return Matrix(X, labels)
