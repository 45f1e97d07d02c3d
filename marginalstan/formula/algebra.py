"""Sums of plain terms. formulaic expands `a*b` and decides on contrasts; it sees only numbered stand-ins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd

from marginalstan.errors import InputError
from marginalstan.formula.expressions import Expression, expression
from marginalstan.formula.tokens import Token, Tokens, shown, split

MAX_TERMS = 100_000

Product = tuple[int, ...]
"""The positions of a term's factors. The intercept has none."""


@dataclass(frozen=True, eq=False)
class Sum:
    factors: list[Expression]
    terms: list[Product]


def _stand_ins(tokens: Tokens, factors: dict[str, tuple[int, Expression]], whole: Tokens) -> str:
    for token in tokens:
        if token.is_operator("|", "||"):
            raise _misplaced(token, whole)
    words, i = [], 0
    while i < len(tokens):
        token = tokens[i]
        call = token.kind == "name" and i + 1 < len(tokens) and tokens[i + 1].is_bracket("(")
        power = i > 0 and tokens[i - 1].is_operator("^", "**")
        if token.kind == "name" or token.is_bracket("{"):
            factor = expression(token.inner if token.kind == "bracket" else tokens[i : i + 1 + call])
            words.append(f"f{factors.setdefault(factor.label, (len(factors), factor))[0]}")
        elif token.is_bracket("(") and token.inner:
            words.append(f"({_stand_ins(token.inner, factors, whole)})")
        elif token.is_operator("^", "**") and i > 0 and not words[-1].startswith("("):
            raise InputError(f"In a formula, {token.text} crosses terms. For a power, write I({shown(tokens)}).")
        elif token.is_operator("+", "-", "*", "/", ":", "^", "**", "%in%"):
            words.append(token.text)
        elif token.kind == "number" and (token.text.isdecimal() if power else token.text in ("0", "1")):
            alone = all(other.is_operator("+", "-") for other in (*tokens[max(i - 1, 0) : i], *tokens[i + 1 : i + 2]))
            if not (power or alone):
                raise _misplaced(token, whole)
            words.append(token.text)
        else:
            raise _misplaced(token, whole)
        i += 1 + call
    return " ".join(words)


def _misplaced(token: Token, whole: Tokens) -> InputError:
    if token.is_operator("|", "||"):
        advice = "A group term stands in its own brackets, and is added to the rest: y ~ x + (1 | g)."
    elif token.kind == "string":
        advice = 'Put a column\'s name in backticks, and a pattern in pooled("x_*").'
    else:
        advice = "Arithmetic goes inside I(...), and an unusual column name inside backticks."
    return InputError(f"The formula cannot have {shown([token])} in {shown(whole)!r}. {advice}")


def _work(tokens: Tokens) -> float:
    """A bound on the number of terms that formulaic forms on its way."""
    total = 0.0
    for _, summand in split(tokens, "+", "-"):
        size = 1.0
        for symbol, part in split(summand, "*", "/", ":", "%in%"):
            (_, base), *powers = split(part, "^", "**")
            count = _work(base[0].inner) if base and base[0].is_bracket("(") else 1.0
            if powers:
                exponent = powers[0][1][0].text if len(powers) == 1 and powers[0][1] else ""
                small = exponent.isdecimal() and len(exponent) == 1
                count = count ** int(exponent) if small and count <= MAX_TERMS else math.inf
            size = size * count + {"*": size + count, "/": size - size * count + count}.get(symbol, 0)
        total += size
    return total


@lru_cache(maxsize=256)
def _expanded(text: str) -> list[Product]:
    from formulaic import SimpleFormula
    from formulaic.formula import Formula

    terms = Formula(text)
    assert isinstance(terms, SimpleFormula)
    return [tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1") for term in terms]


def parse_sum(summands: Sequence[tuple[str, Tokens]], intercept: bool = True) -> Sum:
    """From the terms of a sum, each with its sign."""
    found: dict[str, tuple[int, Expression]] = {}
    words = [(sign or "+", _stand_ins(tokens, found, tokens)) for sign, tokens in summands]
    if not sum(_work(tokens) for _, tokens in summands) <= MAX_TERMS:
        raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms, the limit. Cross fewer columns.")
    terms: dict[Product, None] = {(): None}
    if all(word.isalnum() for _, word in words):
        # Most formulas only add and remove columns, and importing formulaic takes longer than fitting them.
        for sign, word in words:
            term = (int(word[1:]),) if word.startswith("f") else ()
            if (sign == "+") != (word == "0"):
                terms[term] = None
            else:
                terms.pop(term, None)
    else:
        from formulaic.errors import FormulaicError

        try:
            terms = dict.fromkeys(_expanded("1 " + " ".join(f"{sign} {word}" for sign, word in words)))
        except (FormulaicError, ValueError, TypeError, StopIteration, RecursionError):
            text = " ".join(f"{sign} {shown(tokens)}" for sign, tokens in summands).strip(" +")
            raise InputError(f"The formula cannot be understood at {text!r}. Join terms with + - * : or /.") from None
    kept = sorted((term for term in terms if term or intercept), key=len)
    factors = [factor for _, factor in found.values()]
    used = {old: new for new, old in enumerate(dict.fromkeys(i for term in kept for i in term))}
    return Sum([factors[i] for i in used], [tuple(used[i] for i in term) for term in kept])


@lru_cache(maxsize=256)
def full_rank(terms: tuple[Product, ...], spanning: tuple[bool, ...]) -> list[tuple[tuple[int, bool], ...]]:
    """The products that span the terms once over, as (factor, whether it loses a column).

    `spanning` marks the factors whose columns add up to the intercept.
    """
    if not any(spanning):
        return [tuple((i, False) for i in term) for term in terms]
    from formulaic import model_matrix

    data = pd.DataFrame({f"f{i}": pd.Categorical([0, 1]) if spans else [0.0, 1.0] for i, spans in enumerate(spanning)})
    texts = [":".join(f"f{i}" for i in term) or "1" for term in terms]
    structure = model_matrix(texts, data, context={}, output="numpy").model_spec.structure
    return [
        tuple((int(factor.factor.expr[1:]), factor.reduced) for factor in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    ]
