"""A formula's text as names, numbers, strings, operators and bracketed runs of those."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from marginalstan.errors import InputError
from marginalstan.io.column import PLAIN_NAME, quoted, tidy

MAX_LENGTH = 2_000_000
MAX_DEPTH = 30

_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?!{PLAIN_NAME})
    |(?P<name>{PLAIN_NAME})
    |(?P<operator>\*\*|//|\|\||%in%|[<>=!]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    kind: Literal["name", "number", "string", "operator", "bracket"]
    text: str
    """For a bracket, the character that opens it."""
    inner: tuple["Token", ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols

    def is_bracket(self, opener: str) -> bool:
        return self.kind == "bracket" and self.text == opener


Tokens = Sequence[Token]


def _flat(formula: str) -> Iterator[Token]:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as 'y ~ x + (1 | g)', not {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        raise InputError(f'The formula has over {MAX_LENGTH:,} characters. Name many columns as pooled("x_*").')
    for match in _TOKEN.finditer(formula):
        if match["quoted"] or match["name"] not in (None, "."):
            yield Token("name", tidy(match["quoted"] or match["name"]))
        else:
            yield Token("string" if match["string"] else "number" if match["number"] else "operator", match[0])


def names_in(formula: str) -> set[str]:
    """The names that may be columns: all but those of functions and their arguments."""
    pairs = pairwise([*_flat(formula), Token("operator", "")])
    return {token.text for token, after in pairs if token.kind == "name" and not after.is_operator("(", "=")}


def unquoted_text(formula: str) -> str:
    return _TOKEN.sub(lambda match: "``" if match["quoted"] or match["string"] else match[0], formula)


def tokenize(formula: str) -> list[Token]:
    openers: list[str] = []
    runs: list[list[Token]] = [[]]
    for token in _flat(formula):
        if token.is_operator(*_CLOSERS):
            openers.append(token.text)
            runs.append([])
            if len(openers) > MAX_DEPTH:
                raise InputError(f"The formula's brackets nest more than {MAX_DEPTH} deep, the limit.")
        elif token.is_operator(*_CLOSERS.values()):
            if not openers or _CLOSERS[openers[-1]] != token.text:
                raise InputError(f"The formula has a {token.text!r} that closes nothing. Check its brackets.")
            inner = tuple(runs.pop())
            runs[-1].append(Token("bracket", openers.pop(), inner))
        elif token.is_operator("`", '"', "'"):
            raise InputError(f"The formula has a {token.text} that is never closed.")
        else:
            runs[-1].append(token)
    if openers:
        raise InputError(f"The formula has a {openers[-1]!r} that is never closed. Check its brackets.")
    return runs[0]


def split(tokens: Tokens, *symbols: str) -> list[tuple[str, list[Token]]]:
    """The runs between these operators, each with the operator before it. The first has ""."""
    parts: list[tuple[str, list[Token]]] = [("", [])]
    for token in tokens:
        if token.is_operator(*symbols):
            parts.append((token.text, []))
        else:
            parts[-1][1].append(token)
    return parts


def enclosed(bracket: Token, text: str) -> str:
    return bracket.text + text + _CLOSERS[bracket.text]


def shown(tokens: Tokens) -> str:
    """The tokens as text again, for a message."""
    text = ""
    for before, token in zip((None, *tokens), tokens, strict=False):
        call = token.kind == "bracket" and before is not None and before.kind == "name"
        text += "" if before is None or call or token.is_operator(",") else " "
        if token.kind == "bracket":
            text += enclosed(token, shown(token.inner))
        else:
            text += quoted(token.text) if token.kind == "name" else token.text
    return text
