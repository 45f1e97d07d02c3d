"""Expressions evaluated on a table, and multiplied into labelled matrices."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing, nearest, warn
from marginalstan.formula import functions
from marginalstan.formula.algebra import Sum, full_rank
from marginalstan.formula.expressions import Coding, Expression, Learned
from marginalstan.io.kinds import FEW_LEVELS
from marginalstan.io.numbers import Floats
from marginalstan.io.table import Table
from marginalstan.spec.levels import Factor, as_factor, positions, spelling
from marginalstan.spec.matrix import Matrix

# These are chosen limits. They turn a mistake, such as an identifier used as a factor, into an error before the
# memory runs out. docs/formulas.md lists them.
MAX_LEVELS = 2_000
MAX_COLUMNS = 20_000
MAX_CELLS = 2**29


@dataclass(frozen=True, eq=False)
class _Encoded:
    labels: list[str]
    values: Floats
    """(column, row), or for a factor (column, level)."""
    codes: NDArray[np.intp] | None = None


def _evaluated(expression: Expression, table: Table, learned: Learned) -> tuple[_Encoded, bool]:
    """The columns, and whether they add up to the intercept."""
    label = expression.label
    n = len(table.rows)
    if expression.evaluate is None:
        return _Encoded([label], table.numbers[str(expression.column)][None]), False
    try:
        with np.errstate(all="ignore"):
            result = expression.evaluate(table, learned)
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{expression.label} cannot be computed: {str(error).rstrip('.')}.") from None
    if isinstance(result, dict):
        labels = [f"{label}[{key}]" for key in result]
        values = np.array([*result.values()], dtype=float).reshape(-1, n)
    elif np.ndim(result) == 2:
        labels = [f"{label}[{j + 1}]" for j in range(result.shape[1])]
        values = np.asarray(result, dtype=float).T
    else:
        labels = [label]
        values = np.broadcast_to(np.asarray(result, dtype=float), (1, n))
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values.T))[0]
        names = dict.fromkeys(name for name, _ in expression.uses if name in table.numbers)
        inputs = " and ".join(f"{name} is {table.numbers[name][i]:g}" for name in names)
        raise InputError(
            f"{label} is {values[j, i]} at {table.rows.place(i)}{f', where {inputs}' * bool(inputs)}. "
            "Change the transform, or drop such rows."
        )
    metadata = getattr(result, "__formulaic_metadata__", None)
    return _Encoded(labels, values), bool(metadata and metadata.spans_intercept)


def vector(expression: Expression, table: Table, learned: Learned, role: str = "an outcome or an offset") -> Floats:
    if expression.coding is None and len(values := _evaluated(expression, table, learned)[0].values) == 1:
        return np.array(values[0])
    raise InputError(f"{expression.label} must be one number a row, to be {role}.")


def factor_of(expression: Expression, table: Table, learned: Learned) -> Factor:
    """The factor, coded by its fitted levels."""
    label = expression.label
    if expression.column is not None:
        factor = table.factors[expression.column]
    else:
        factor = as_factor(_evaluated(expression, table, learned)[0].values[0], label)
    if label not in learned.levels:
        if table.new:
            raise InputError(f"The saved fit does not hold the levels of {label!r}. Fit the model again.")
        learned.levels[label] = _first_levels(expression, factor)
    levels = learned.levels[label]
    codes = positions(factor.levels, levels)[factor.codes]
    is_unknown = codes < 0
    if is_unknown.any():
        i = int(is_unknown.argmax())
        level = spelling(factor.levels[factor.codes[i]])
        raise InputError(
            f"The factor {label!r} has the unknown level {level!r} at {table.rows.place(i)}.{nearest(level, levels)} "
            f"Its levels are {listing(levels)}, and no other has a coefficient."
        )
    return Factor(codes, levels)


def _first_levels(expression: Expression, factor: Factor) -> NDArray[Any]:
    count = len(factor.levels)
    label = expression.label
    if count > MAX_LEVELS:
        raise InputError(
            f"The factor {label!r} has {count:,} levels, and the limit for one with a column a level is "
            f"{MAX_LEVELS:,}. Make it a group term, as in (1 | {expression.column or 'g'})."
        )
    if count == 1:
        warn(f"The factor {label!r} has the one level {listing(factor.levels)}, so it has no contrast to estimate.")
    if expression.coding is None and count == len(factor.codes) > FEW_LEVELS:
        warn(f"Column {label!r} was read as a factor, and has a different level in each of its {count} rows.")
    if expression.coding is None or expression.coding.levels is None:
        return factor.levels
    return factor.levels[[i for i in dict.fromkeys(positions(expression.coding.levels, factor.levels)) if i >= 0]]


def _coded(expression: Expression, factor: Factor, reduced: bool) -> _Encoded:
    coding = expression.coding or Coding()
    levels = [spelling(level) for level in factor.levels]
    if coding.contrasts is None or (reduced and len(levels) == 1):
        labels = [f"{expression.label}[{'T.' * reduced}{level}]" for level in levels]
        return _Encoded(labels[reduced:], np.eye(len(levels))[int(reduced) :], factor.codes)
    args = coding.args
    options = coding.options
    if coding.contrasts in ("treatment", "SAS"):
        args = [spelling(base) for base in (*args, *options.values())]
        options = {}
        if args and args[0] not in levels:
            raise InputError(f"{expression.label} has no level {args[0]!r}. Its levels are {listing(levels)}.")
    try:
        contrasts = functions.contrasts(coding.contrasts, args, options)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        values = matrix.to_numpy(dtype=float).T
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"The contrasts of {expression.label} do not suit its {len(levels)} levels: {error}."
        ) from None
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    return _Encoded([pattern.format(name=expression.label, field=key) for key in matrix.columns], values, factor.codes)


def encode(terms: Sum, table: Table, learned: Learned, overcomplete: bool = False) -> Matrix:
    """The design matrix of a sum. An overcomplete one has a column for every level, as a pooled block should."""
    factors = {}
    numbers = {}
    bases = set()
    truths = set()
    for label, one in terms.variables.items():
        if one.coding or (one.column and (label in learned.levels or one.column in table.textual)):
            factors[label] = factor_of(one, table, learned)
            continue
        numbers[label], spans_intercept = _evaluated(one, table, learned)
        if spans_intercept:
            bases.add(label)
        elif one.truth is not None and one.truth <= learned.truths and not overcomplete:
            truths.add(label)

    @cache
    def columns(label: str, reduced: bool) -> _Encoded:
        if label in factors:
            return _coded(terms.variables[label], factors[label], reduced)
        own = numbers[label]
        if label in truths and not reduced:
            return _Encoded([f"{label}[False]", f"{label}[True]"], np.vstack([1 - own.values, own.values]))
        return _Encoded(own.labels[1:], own.values[1:]) if reduced and label in bases else own

    if overcomplete:
        products = full_rank(terms, factors=set(), truths=set(), bases=set())
    else:
        products = full_rank(terms, set(factors), truths, bases)
    return _multiplied([[columns(*part) for part in product] for product in products], table)


def _multiplied(products: list[list[_Encoded]], table: Table) -> Matrix:
    n = len(table.rows)
    k = sum(math.prod(len(part.labels) for part in product) for product in products)
    if k > MAX_COLUMNS or n * k > MAX_CELLS:
        raise InputError(
            f"The formula makes a matrix of {n:,} rows by {k:,} columns ({n * k * 8 / 1e9:,.1f} GB). The limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Make a large factor a group term, as in (1 | g), "
            'and name many numeric columns alone in pooled("x_*").'
        )
    X = np.empty((k, n))
    labels = list[str]()
    for product in products:
        block = np.ones((1, 1))
        names = ["" if product else "Intercept"]
        for i, part in enumerate(product):
            values = part.values if part.codes is None else part.values.take(part.codes, axis=1)
            with np.errstate(over="ignore", invalid="ignore"):
                block = (values[:, None] * block).reshape(-1, n) if i else values
            names = [f"{name}:{label}" if i else label for label in part.labels for name in names]
        if len(product) > 1 and not np.isfinite(block).all():
            i, j = np.argwhere(~np.isfinite(block.T))[0]
            raise InputError(f"{names[j]} overflows at {table.rows.place(i)}. Rescale its columns.")
        X[len(labels) : len(labels) + len(names)] = block
        labels += names
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"Two coefficients would both be labelled {listing(repeated)}. Rename the data's column.")
    return Matrix(X.T, labels)
