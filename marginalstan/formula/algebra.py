"""Sums of plain terms: how `a*b` expands, and which factors of each term lose a column."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from marginalstan.errors import InputError
from marginalstan.formula.expressions import Expression, column_expression, expression
from marginalstan.formula.tree import Node

MAX_TERMS = 100_000
"""The most terms after expansion. It is a chosen limit, needed because each `*` can double their number."""
MAX_FACTORS = 14
"""The most factors in a term. It is a chosen limit: 15 factors of two levels would exceed the limit on columns."""

Product = tuple[str, ...]
"""The labels of a term's variables. The intercept has none."""
Coded = tuple[tuple[str, bool], ...]
"""The same, each with whether it loses a column."""


@dataclass(frozen=True, eq=False)
class Sum:
    variables: dict[str, Expression]
    terms: list[Product]
    version: int


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """a:b, b:a and a:b:a are one term, which keeps its first spelling."""
    first: dict[frozenset[str], Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


class _Expansion:
    """As in R, a 0 or 1 anywhere sets the intercept. In version 1 it was a term of its own bracket."""

    def __init__(self, patterns: Mapping[str, list[str]], version: int) -> None:
        self.patterns = patterns
        self.version = version
        self.variables: dict[str, Expression] = {}
        self.intercept = version > 1
        self.work = 0

    def sum(
        self, summands: Sequence[tuple[bool, Node]], positive: bool, start: Iterable[Product] = ()
    ) -> list[Product]:
        """Add and remove each summand's terms in turn. `positive` is False if this whole sum is subtracted."""
        terms = {frozenset(term): term for term in start}
        for added, node in summands:
            part: list[Product] = []
            if node.kind != "number" or node.text not in ("0", "1"):
                part = self.terms(node, positive == added)
            elif self.version == 1:
                added = added == (node.text == "1")
                part = [()]
            else:
                self.intercept = (positive == added) == (node.text == "1")
            for term in part:
                if added:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
        return list(terms.values())

    def terms(self, node: Node, positive: bool) -> list[Product]:
        match node.kind, node.args:
            case "name" | "call" | "{", _:
                return self.noted([expression(node)])
            case "." | "string", _ if pattern_key(node) in self.patterns:
                return self.noted([column_expression(name) for name in self.patterns[pattern_key(node)]])
            case "(" | "u+", [inner]:
                return self.sum(inner.summands(signed=self.version == 1), positive)
            case "u-", [inner]:
                return self.sum([(False, inner)], positive)
            case "^", [base, Node("number", power)] if (
                base.kind in ("(", ".", "string") and power.strip("0").isdecimal()
            ):
                first = self.terms(base, positive)
                terms = first
                for _ in range(int(min(float(power), MAX_TERMS)) - 1):
                    higher = self.crossed(terms, first)
                    if higher == terms:
                        break
                    terms = higher
                return terms
            case "^", _:
                raise InputError(f"In a formula, ^ crosses terms. For a power, write I({node}).")
            case "*" | ":" | "/" | "%in%", [first_node, second_node]:
                left = self.terms(first_node, positive)
                right = self.terms(second_node, positive)
                if self.version > 1 and not (left and right):
                    raise InputError(f"One side of {node.kind} has no terms in {str(node)!r}. Check its signs.")
                if node.kind in ("/", "%in%"):
                    outer = left if node.kind == "/" else right
                    nested = right if node.kind == "/" else left
                    kept = outer if node.kind == "/" or self.version == 1 else []
                    return _distinct(kept + self.crossed([sum(outer, ())], nested))
                margins = left + right if node.kind == "*" else []
                return _distinct(margins + self.crossed(left, right))
            case "|" | "||", _:
                advice = "A group term stands in its own brackets, and is added to the rest: y ~ x + (1 | g)."
            case "string", _:
                advice = 'Put a column\'s name in backticks, and a pattern in pooled("x_*").'
            case _:
                advice = "Arithmetic goes inside I(...), and an unusual column name inside backticks."
        raise InputError(f"The formula cannot have {node} among its terms. {advice}")

    def noted(self, variables: list[Expression]) -> list[Product]:
        self.spend(len(variables))
        return [(self.variables.setdefault(variable.label, variable).label,) for variable in variables]

    def crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        self.spend(len(left) * len(right))
        return _distinct(first + second for first in left for second in right)

    def spend(self, count: int) -> None:
        """Count terms as they are made, so that a huge expansion is refused before it is built."""
        self.work += count
        if self.work > 2 * MAX_TERMS or count > MAX_TERMS:
            raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms, the limit. Cross fewer columns.")


def pattern_key(node: Node) -> str:
    return "." if node.kind == "." else f'"{node.unquoted()}"'


def expand(
    summands: Sequence[tuple[bool, Node]], patterns: Mapping[str, list[str]], version: int, intercept: bool = True
) -> Sum:
    expansion = _Expansion(patterns, version)
    terms = expansion.sum(summands, True, start=[()] if version == 1 else [])
    if expansion.intercept:
        terms = [(), *terms]
    terms = sorted((term for term in terms if term or intercept), key=len)
    used = {label for term in terms for label in term}
    return Sum({label: one for label, one in expansion.variables.items() if label in used}, terms, version)


def _pieces(terms: Sequence[Product], factors: Collection[str], whole: Sequence[Collection[str]]) -> list[list[Coded]]:
    """What each term adds to those before it, if its `whole` factors have a column for every level.

    Such a factor spans two pieces: its contrasts, and the constant, which drops it from the term.
    """
    seen: set[frozenset[str]] = set()
    pieces: list[list[Coded]] = []
    for term, optional in zip(terms, whole, strict=True):
        if len(optional) > MAX_FACTORS:
            raise InputError(f"{':'.join(term)} crosses over {MAX_FACTORS} factors, the limit. Make it a group term.")
        choices = product(*([(label,), ()] if label in optional else [(label,)] for label in term))
        new = [piece for choice in choices if frozenset(piece := sum(choice, ())) not in seen]
        seen.update(map(frozenset, new))
        pieces.append([tuple((label, label in factors) for label in piece) for piece in new])
    return pieces


def _whole_in_r(terms: Sum, factors: Collection[str]) -> list[set[str]]:
    """R gives a factor every level unless an earlier term holds the rest of its term, or it is the first factor and
    stands in for a missing intercept."""
    holders: dict[str, set[int]] = {label: set() for label in terms.variables}
    whole = []
    constant = () in terms.terms
    for i, term in enumerate(terms.terms):
        own = {label for label in term if label in factors}
        without_margin = set()
        for factor in own:
            holders_of_rest = [holders[label] for label in term if label != factor]
            if holders_of_rest and not set.intersection(*holders_of_rest):
                without_margin.add(factor)
        whole.append(without_margin)
        if own and not constant:
            whole[i].add(next(label for label in terms.variables if label in own))
            constant = True
        for label in term:
            holders[label].add(i)
    return whole


def _joined(pieces: Iterable[Coded]) -> list[Coded]:
    """The fewest products with the same span: x, and x by the contrasts of f, make x by every level of f."""
    kept: list[Coded] = []
    for piece in sorted(pieces, key=len):
        for other in kept:
            extra = set(piece) ^ set(other)
            if len(extra) == 1 and len(other) < len(piece) and min(extra)[1]:
                wider = tuple((part[0], False) if part in extra else part for part in piece)
                kept = _joined([*(one for one in kept if one != other), wider])
                break
        else:
            kept.append(piece)
    return kept


def _span(pieces: list[list[Coded]]) -> set[frozenset[str]]:
    """The sets of variables that meet in some piece. Two codings with the same sets span the same columns."""
    return {frozenset(label for label, _ in piece) for term in pieces for piece in term}


def full_rank(terms: Sum, factors: set[str], truths: set[str], bases: set[str]) -> list[Coded]:
    """Products that span, once over, what R's model matrix does. The columns of `bases` add up to the intercept.

    Truth values stay one slope each wherever that has the same span.
    """
    pieces = _pieces(terms.terms, factors | bases, [(factors | bases).intersection(term) for term in terms.terms])
    if terms.version > 1 and (factors or truths):
        whole = zip(_whole_in_r(terms, factors | truths), terms.terms, strict=True)
        in_r = _pieces(terms.terms, factors | truths | bases, [own | bases.intersection(term) for own, term in whole])
        if _span(pieces) != _span(in_r):
            return [coded for term in in_r for coded in _joined(term)]
    return [tuple((label, lost or label in truths) for label, lost in one) for term in pieces for one in _joined(term)]
