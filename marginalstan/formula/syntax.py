"""A formula's parts: the outcome, plain terms, offsets, group terms and pooled blocks."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from marginalstan.errors import InputError, listing, warn
from marginalstan.formula.algebra import Sum, parse_sum
from marginalstan.formula.expressions import Expression, expression
from marginalstan.formula.functions import CONSTANTS
from marginalstan.formula.tokens import Token, Tokens, shown, split, tokenize
from marginalstan.io.column import tidy
from marginalstan.io.source import matching

Summands = list[tuple[str, Tokens]]

_ROW_NUMBERS = ("Unnamed: 0", "rownames", "...1")


@dataclass(frozen=True, eq=False)
class Bar:
    name: str
    groups: tuple[str, ...]
    slopes: Sum
    correlated: bool


@dataclass(frozen=True, eq=False)
class Pool:
    name: str
    content: Sum | list[str]
    """A list holds the names of numeric columns that are used as they are, and read as one block."""


@dataclass(frozen=True, eq=False)
class Syntax:
    outcome: Expression
    fixed: Sum
    offsets: list[Expression]
    parts: list[Bar | Pool]
    expansions: dict[str, list[str]]
    """The columns that "." and each quoted pattern stood for."""


def _summands(tokens: Tokens, where: str) -> Summands:
    parts = split(tokens, "+", "-")
    found: Summands = []
    for i, (sign, part) in enumerate(parts):
        if part:
            found.append(("-" if sign == "-" else "+", part))
        elif i == len(parts) - 1 or sign == "-" or (sign == "+" and parts[i + 1][0] == "+"):
            raise InputError(f"The formula lacks a term {f'after {sign!r} ' * bool(sign)}{where}.")
    return found


def _is_call(tokens: Tokens, name: str) -> bool:
    return len(tokens) == 2 and tokens[0] == Token("name", name) and tokens[1].is_bracket("(")


def _is_bar(tokens: Tokens) -> bool:
    return len(tokens) == 1 and tokens[0].is_bracket("(") and len(split(tokens[0].inner, "|", "||")) > 1


def _text(string: Token) -> str:
    return tidy(re.sub(r"""\\([\\'"])""", r"\1", string.text[1:-1]))


def _mentioned(tokens: Tokens) -> Iterator[str]:
    """The names that stand for columns, as opposed to functions and their arguments' names."""
    for token, after in zip(tokens, (*tokens[1:], None), strict=False):
        if token.kind == "name" and not (after and (after.is_bracket("(") or after.is_operator("="))):
            yield token.text
        elif token == Token("name", "Q") and after and after.inner and after.inner[0].kind == "string":
            yield _text(after.inner[0])
        yield from _mentioned(token.inner)


def _patterns(tokens: Tokens, pooled: bool = False) -> Iterator[Token]:
    """The dots, and the quoted patterns of pooled blocks, that stand for columns."""
    for before, token in zip((None, *tokens), tokens, strict=False):
        if token.is_operator(".") or (pooled and token.kind == "string" and not (before and before.is_operator("="))):
            yield token
        elif token.is_bracket("(") and (not before or before.kind != "name" or before.text == "pooled"):
            yield from _patterns(token.inner, pooled or before == Token("name", "pooled"))


def removed_names(formula: str) -> Iterator[str]:
    """The columns after a minus sign. They are not read, so a misspelling would otherwise pass."""
    runs = [tokenize(formula)]
    for tokens in runs:
        runs += [list(token.inner) for token in tokens if token.inner]
        for sign, part in split(tokens, "+", "-", ","):
            if sign == "-" and len(part) == 1 and part[0].kind == "name" and part[0].text not in CONSTANTS:
                yield part[0].text


def _claimed(tokens: Tokens) -> Iterator[str]:
    """The columns that "." leaves out. Among the plain terms it keeps main effects, as in y ~ . + x:z + (x | g)."""
    summands = [part for _, part in split(tokens, "~", "+", "-")]
    if any(_is_call(part, "pooled") and Token("operator", ".") in _patterns(part) for part in summands):
        yield from _mentioned(tokens)
    for part in summands:
        if _is_bar(part):
            yield from _mentioned(split(part[0].inner, "|", "||")[-1][1])
        elif _is_call(part, "pooled") or _is_call(part, "offset"):
            yield from _mentioned(part)


def _key(pattern: Token) -> str:
    return "." if pattern.kind == "operator" else f'"{_text(pattern)}"'


def expansions(formula: str, columns: Sequence[str], reserved: Sequence[str]) -> dict[str, list[str]]:
    """The columns for each pattern, never the outcome's or the reserved ones, and for "." all not otherwise used."""
    tokens = tokenize(formula)
    patterns = list(_patterns(tokens))
    if not patterns:
        return {}
    barred = {"", *reserved, *_mentioned(split(tokens, "~")[0][1])}
    free = [name for name in columns if name not in barred]
    found = {}
    for token in patterns:
        if token.kind == "string":
            found[_key(token)] = matching(_text(token), free)
    if dots := sum(token.kind == "operator" for token in patterns):
        if dots > 1:
            raise InputError("The formula may have only one '.', as it stands for every column not otherwise used.")
        used = {*_claimed(tokens), *(name for names in found.values() for name in names)}
        found["."] = [name for name in free if name not in used]
        for name in set(_ROW_NUMBERS).intersection(found["."]):
            warn(f"The '.' takes in column {name!r}, which may only number the rows. To leave it out: . - `{name}`.")
    for key, names in found.items():
        if not names:
            raise InputError(f"No column is left for {key} to stand for. The columns are {listing(columns)}.")
    return found


def _spelled_out(summands: Summands, found: dict[str, list[str]]) -> Summands:
    """The summands with columns in place of patterns."""

    def within(tokens: Tokens) -> list[Token]:
        result = list(tokens)
        for i, token in enumerate(tokens):
            if (token.is_operator(".") or token.kind == "string") and _key(token) in found:
                terms = [part for name in found[_key(token)] for part in (Token("operator", "+"), Token("name", name))]
                result[i] = Token("bracket", "(", tuple(terms[1:]))
            elif token.is_bracket("(") and (i == 0 or tokens[i - 1].kind != "name"):
                result[i] = replace(token, inner=tuple(within(token.inner)))
        return result

    spelled: Summands = []
    for sign, tokens in summands:
        if names := _names(tokens, found):
            spelled += [(sign, [Token("name", name)]) for name in names]
        else:
            spelled.append((sign, within(tokens)))
    return spelled


def _names(tokens: Tokens, found: dict[str, list[str]]) -> list[str]:
    """The columns of a summand that is one name or one pattern."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return [tokens[0].text]
    return found.get(_key(tokens[0]), []) if len(tokens) == 1 and tokens[0].kind in ("operator", "string") else []


def _bars(bracket: Token, found: dict[str, list[str]]) -> Iterator[Bar]:
    (_, left), (bar, right), *more = split(bracket.inner, "|", "||")
    parts = split(right, "/", ":")
    if more or any(len(part) != 1 or part[0].kind != "name" for _, part in parts):
        raise InputError(
            f"The formula cannot have {shown([bracket])}. After one bar comes a column, or columns joined by : or /. "
            "Crossed factors each have a term: (1 | a) + (1 | c)."
        )
    slopes = parse_sum(_spelled_out(_summands(left, f"before the bar of {shown([bracket])}"), found))
    if not slopes.terms:
        raise InputError(f"Nothing varies in {shown([bracket])}. Write 1 before the bar for an intercept.")
    for i in range(1, len(parts) + 1):
        if i == len(parts) or parts[i][0] == "/":
            groups = tuple(dict.fromkeys(part[0].text for _, part in parts[:i]))
            yield Bar(":".join(groups), groups, slopes, bar == "|")


def _pool(bracket: Token, found: dict[str, list[str]]) -> Pool:
    name, summands = "", []
    for _, argument in split(bracket.inner, ","):
        if len(split(argument, "=")) == 1:
            summands += _summands(argument, "in pooled(...)")
        elif [token.text for token in argument[:-1]] == ["name", "="] and argument[-1].kind == "string":
            name = _text(argument[-1])
        else:
            raise InputError(f'pooled(...) cannot have {shown(argument)}. Its one option is name="...".')
    groups = [_names(tokens, found) for _, tokens in summands]
    content: Sum | list[str]
    if all(groups):
        columns: dict[str, None] = {}
        for (sign, _), names in zip(summands, groups, strict=True):
            for column in names:
                if sign == "+":
                    columns[column] = None
                else:
                    columns.pop(column, None)
        content = list(columns)
    else:
        content = parse_sum(_spelled_out(summands, found), intercept=False)
    if not (content.terms if isinstance(content, Sum) else content):
        raise InputError(f"pooled{shown([bracket])} has no columns.")
    return Pool(name, content)


def _named(parts: list[Bar | Pool]) -> list[Bar | Pool]:
    """The parts with distinct names. A repeat gains _2, _3 and so on."""
    stated = [part.name for part in parts if isinstance(part, Pool) and part.name]
    grouping = {part.name for part in parts if isinstance(part, Bar)}
    for name in stated:
        if stated.count(name) > 1 or name in grouping:
            raise InputError(f"Two terms of the formula are named {name!r}. Give pooled(...) another name.")
    reserved, given, named = {*stated, *grouping}, set(), []
    for part in parts:
        name = base = part.name or "beta"
        count = 1
        while name in given or (name != part.name and name in reserved):
            count += 1
            name = f"{base}_{count}"
        given.add(name)
        named.append(replace(part, name=name))
    return named


def parse(formula: str, found: dict[str, list[str]]) -> Syntax:
    sides = [side for _, side in split(tokenize(formula), "~")]
    if len(sides) != 2 or not sides[0]:
        raise InputError(f"The formula {formula!r} needs an outcome, one ~ and the terms, as in 'y ~ x + (1 | g)'.")
    left, right = sides
    if len(left) > 2 or (len(left) == 2 and not left[1].is_bracket("(")):
        raise InputError(f"The outcome must be one column or function. For arithmetic, write I({shown(left)}).")
    plain: Summands = []
    offsets, parts = [], list[Bar | Pool]()
    for sign, tokens in _summands(right, "on its right side"):
        if not (_is_bar(tokens) or _is_call(tokens, "pooled") or _is_call(tokens, "offset")):
            plain.append((sign, tokens))
        elif sign == "-":
            raise InputError(f"{shown(tokens)} can be added to a formula, but not subtracted.")
        elif _is_bar(tokens):
            parts += _bars(tokens[0], found)
        elif _is_call(tokens, "pooled"):
            parts.append(_pool(tokens[1], found))
        else:
            offsets.append(expression(tokens[1].inner))
    fixed = parse_sum(_spelled_out(plain, {".": found["."]} if "." in found else {}))
    if not fixed.terms and not parts:
        raise InputError(f"The formula {formula!r} has no terms to fit. For the mean alone, write ~ 1.")
    outcome = expression(left[0].inner if left[0].is_bracket("{") and len(left) == 1 else left)
    if not outcome.uses:
        raise InputError(f"The outcome {outcome.label} names no column.")
    return Syntax(outcome, fixed, offsets, _named(parts), found)
