"""A formula's text as a tree, whose operators bind as R's do."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from marginalstan.errors import InputError
from marginalstan.io.column import PLAIN_NAME, QUOTED_CHARACTERS, tidy

MAX_LENGTH = 2_000_000
"""The most characters in a formula. It is a chosen limit, which bounds the time to parse one."""
MAX_DEPTH = 30
"""The deepest nesting of brackets. It is a chosen limit, which keeps the parser within Python's recursion limit."""

_TOKEN = re.compile(
    rf"""`(?P<name>[^`]+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?!{PLAIN_NAME})
    |(?P<plain>{PLAIN_NAME})
    |\*\*|//|\|\||%(?:in|/)?%|[<>=!]=|\S""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
COMPARISONS = "== != < <= > >="


def _ranked(*levels: str) -> dict[str, int]:
    """Precedence, from the loosest to the tightest. A "u" marks a unary operator."""
    return {symbol: rank for rank, level in enumerate(levels, 1) for symbol in level.split()}


R = _ranked("| ||", "&", "u!", COMPARISONS, "+ -", "* / % //", "%in% %% %/%", ":", "u+ u- u~", "^")
PYTHON = _ranked(f"{COMPARISONS} %in%", "|", "&", "+ -", "* / % // %% %/%", ":", "u+ u- u~ u!", "^")
"""Labels are written by this, and the calculations in a saved formula of version 1 are read by it."""
_TERMS_1 = _ranked("| ||", "+ - u+ u-", "* / %in%", ":", "^")


@dataclass(eq=False, repr=False, slots=True)
class Node:
    kind: str
    """"name", "number", "string", ".", "call", "=" for a named argument, "," for a tuple, a bracket, or an operator."""
    text: str
    """The leaf itself, or the name of the function or the argument."""
    args: Sequence["Node"]
    formula: str
    span: slice

    def __str__(self) -> str:
        return self.formula[self.span]

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.text in names

    @property
    def is_count(self) -> bool:
        """Whether this is a whole number of up to nine digits, which is what a 32-bit integer always holds."""
        return self.kind == "number" and self.text.isdecimal() and len(self.text) <= 9

    def unquoted(self) -> str:
        """A string's text, in which a backslash escapes only a quote or itself."""
        return tidy(re.sub(r"""\\([\\'"])""", r"\1", self.text[1:-1]))

    def walk(self) -> Iterator["Node"]:
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack += reversed(node.args)

    def unbracketed(self) -> "Node":
        return self.args[0].unbracketed() if self.kind == "(" else self

    def summands(self, signed: bool = False) -> list[tuple[bool, "Node"]]:
        """Each part of a sum, and whether it is added. If `signed`, a + -b is a - b."""
        node = self
        parts = []
        while node.kind in ("+", "-"):
            parts.append((node.kind == "+", node.args[1]))
            node = node.args[0]
        parts = [(True, node), *reversed(parts)]
        for i, (added, node) in enumerate(parts):
            while node.kind == "u+" or (signed and node.kind == "u-"):
                if node.kind == "u-":
                    added = not added
                node = node.args[0]
                parts[i] = (added, node)
        return parts


def _tokens(formula: str) -> Iterator[Node]:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as 'y ~ x + (1 | g)', not {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        raise InputError(f'The formula has over {MAX_LENGTH:,} characters. Name many columns as pooled("x_*").')
    for match in _TOKEN.finditer(formula):
        kind = match.lastgroup or match[0]
        text = match[match.lastgroup or 0]
        if kind in ("name", "plain"):
            kind = "." if match[0] == "." else "name"
            text = tidy(text)
        yield Node("^" if kind == "**" else kind, text, (), formula, slice(*match.span()))
    yield Node("end", "", (), formula, slice(len(formula), None))


def names_in(formula: str) -> set[str]:
    """The names that may be columns: all but those of functions and their arguments."""
    pairs = pairwise(_tokens(formula))
    return {token.text for token, after in pairs if token.kind == "name" and after.kind not in ("(", "=")}


def unquoted_text(formula: str) -> str:
    return _TOKEN.sub(lambda match: "``" if match["name"] or match["string"] else match[0], formula)


class _Parser:
    def __init__(self, formula: str, version: int) -> None:
        self.formula = formula
        self.end = 0
        self.depth = 0
        self.tokens = [*_tokens(formula)][::-1]
        self.terms = _TERMS_1 if version == 1 else R
        self.arithmetic = PYTHON if version == 1 else R

    def take(self, *kinds: str) -> Node | None:
        if self.tokens[-1].kind not in kinds:
            return None
        self.end = self.tokens[-1].span.stop
        return self.tokens.pop()

    def node(self, kind: str, first: Node, *args: Node) -> Node:
        return Node(kind, first.text, args, self.formula, slice(first.span.start, self.end))

    def fault(self, after: Node) -> InputError:
        """Why the next token cannot follow."""
        token = self.tokens[-1]
        if token.kind in ("`", '"', "'") or (token.kind == "end" and self.depth):
            return InputError(f"The formula has a {token.text or 'bracket'} that is never closed.")
        if after.kind in ("+", "-", "~") and token.kind in ("end", ")", "|", "||"):
            return InputError(f"The formula lacks a term after {after.kind!r}.")
        if token.kind in _CLOSERS.values() and not self.depth:
            return InputError(f"The formula has a {token.kind!r} that closes nothing. Check its brackets.")
        place = self.formula[after.span.start : token.span.stop][-QUOTED_CHARACTERS:]
        return InputError(f"The formula cannot be understood at {place!r}. Join terms with + - * : or /.")

    def expression(self, after: Node, ranks: Mapping[str, int], floor: int = 0) -> Node:
        """The longest run whose operators bind more tightly than `floor`."""
        left = self.operand(after, ranks)
        while (rank := ranks.get(self.tokens[-1].kind, 0)) > floor and (operator := self.take(self.tokens[-1].kind)):
            if left.kind in COMPARISONS.split() and ranks[left.kind] == rank:
                raise InputError(f"The formula cannot chain comparisons after {str(left)!r}. Join them with &.")
            right = self.expression(operator, ranks, rank - (operator.kind == "^"))
            left = self.node(operator.kind, left, left, right)
        return left

    def operand(self, after: Node, ranks: Mapping[str, int]) -> Node:
        if f"u{self.tokens[-1].kind}" in ranks and (sign := self.take(self.tokens[-1].kind)):
            return self.node(f"u{sign.kind}", sign, self.expression(sign, ranks, ranks[f"u{sign.kind}"]))
        if not (token := self.take("name", "number", "string", ".", *_CLOSERS)):
            raise self.fault(after)
        if token.kind in _CLOSERS:
            node = self.node(token.kind, token, *self.items(token, ranks if token.kind == "(" else self.arithmetic))
            if node.kind == "(" and (len(node.args) != 1 or "," in self.formula[node.args[0].span.stop : self.end]):
                node.kind = ","
            return node
        if token.kind == "name" and (opener := self.take("(")):
            return self.node("call", token, *self.items(opener, ranks if token.text == "pooled" else self.arithmetic))
        return token

    def items(self, opener: Node, ranks: Mapping[str, int]) -> Iterator[Node]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"The formula's brackets nest more than {MAX_DEPTH} deep, the limit.")
        while not self.take(_CLOSERS[opener.kind]):
            item = self.expression(opener, ranks)
            if item.kind == "name" and (equals := self.take("=")):
                item = self.node("=", item, self.expression(equals, ranks))
            if not self.take(",") and self.tokens[-1].kind != _CLOSERS[opener.kind]:
                raise self.fault(item)
            yield item
        self.depth -= 1


def sides(formula: str, version: int) -> tuple[Node, Node]:
    parser = _Parser(formula, version)
    if "~" in formula and parser.tokens[-1].kind != "~":
        left = parser.expression(parser.tokens[-1], parser.arithmetic)
        last = left
        if tilde := parser.take("~"):
            last = parser.expression(tilde, parser.terms)
        if [token.text for token in parser.tokens[-3:]] == ["~", "sigma", ","]:
            raise InputError("A formula has one ~. For a residual sd that varies, add a term: y ~ x + sigma(f + z).")
        if parser.tokens[-1].kind not in ("~", "end"):
            raise parser.fault(last)
        if tilde and parser.take("end"):
            return left, last
    raise InputError(f"The formula {formula!r} needs an outcome, one ~ and the terms, as in 'y ~ x + (1 | g)'.")
