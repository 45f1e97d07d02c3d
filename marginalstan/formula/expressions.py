"""One variable of a formula, such as `x`, `log(x + 1)` or `C(g, Sum)`.

No text is run as code: each allowed node of the tree becomes a closure, and any other is refused.
"""

import ast
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError, listing
from marginalstan.formula import functions
from marginalstan.formula.functions import CONSTANTS, CONTRASTS, FACTORS, LOGIC, MATHS, OPERATORS, TRANSFORMS
from marginalstan.formula.hints import correction, hint
from marginalstan.formula.tree import PYTHON, Node
from marginalstan.io.column import quoted, tidy
from marginalstan.io.numbers import Floats
from marginalstan.io.source import Role
from marginalstan.io.table import Table
from marginalstan.spec.levels import positions

MAX_NODES = 500
"""The most names, numbers and operators in one expression. It is a chosen limit, which bounds the work."""
MAX_RANGE = 100_000
"""The longest range a:b. It is a chosen limit, which guards the memory."""

_IN_LABELS = {"^": "**", "%in%": "in", "%%": "%", "%/%": "//", "u!": "~", "u~": "~", "u-": "-", "u+": "+"}


@dataclass(eq=False)
class Learned:
    """What the fitted data decided. The first table that is encoded fills it in."""

    truths: frozenset[str] = frozenset()
    """Columns of truth values, where it matters that they are not just 0 and 1."""
    levels: dict[str, NDArray[Any]] = field(default_factory=dict)
    """By the label of each variable that is a factor."""
    arguments: dict[str, Floats] = field(default_factory=dict)
    """What transforms such as `center` saw, by variable and call."""
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What they made of it."""


Evaluate = Callable[[Table, Learned], Any]


@dataclass(frozen=True, eq=False)
class Coding:
    """The arguments of `C(...)`."""

    contrasts: str | None = None
    args: list[Any] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    levels: list[Any] | None = None


@dataclass(frozen=True, eq=False)
class Expression:
    label: str
    uses: tuple[tuple[str, Role], ...]
    column: str | None = None
    """The column, if the expression is no more than that, or `C` of that."""
    truth: frozenset[str] | None = None
    """It gives truth values if all these columns hold them, and never if this is None."""
    coding: Coding | None = None
    evaluate: Evaluate | None = None


def column_expression(name: str) -> Expression:
    return Expression(name, ((name, Role.EITHER),), name, frozenset([name]))


def as_labels(column: Expression) -> Expression:
    """C(column), which has a label of its own, so that the same column elsewhere stays a number."""
    name = str(column.column)
    return column if column.coding else Expression(f"C({quoted(name)})", ((name, Role.LABELS),), name, coding=Coding())


def as_time(name: str) -> Expression:
    """A column of numbers, or of dates, which count in days."""
    return Expression(name, ((name, Role.TIMES),), evaluate=lambda table, _: table.times[name])


def expression(node: Node) -> Expression:
    node = node.args[0] if node.kind == "{" and len(node.args) == 1 else node
    return column_expression(node.text) if node.kind == "name" else _Compiler(node).compiled(node.unbracketed())


def column_of(node: Node) -> str | None:
    match node.unbracketed():
        case Node("name", name) if name not in CONSTANTS:
            return name
        case Node("call", "Q", [Node("string") as name]):
            return tidy(_constant(name))
    return None


def _constant(node: Node) -> Any:
    is_whole_and_finite = node.text.isdecimal() and len(node.text) <= sys.float_info.max_10_exp
    if node.kind == "number" and not is_whole_and_finite:
        return float(node.text)
    try:
        return int(node.text) if node.kind == "number" else ast.literal_eval(node.text)
    except (SyntaxError, ValueError):
        raise InputError(f"The formula cannot be understood at {node}. Check its backslashes.") from None


def _label(node: Node, floor: int = 0) -> str:
    """One spelling for all the ways to write an expression: Python's, with the brackets that it needs."""
    node = node.unbracketed()
    if node.kind == ":":
        return ":".join(map(_label, node.args))
    if rank := PYTHON.get(node.kind):
        symbol = _IN_LABELS.get(node.kind, node.kind)
        *left, right = node.args
        if left:
            # An operand of equal rank needs brackets on the side toward which the operator does not group. A power
            # groups to the right, a comparison to neither side, and all others to the left.
            is_power = node.kind == "^"
            left_floor = rank + 1 if is_power or rank == PYTHON["=="] else rank
            right_floor = rank if is_power else rank + 1
            text = f"{_label(left[0], left_floor)} {symbol} {_label(right, right_floor)}"
        else:
            text = symbol + _label(right, rank)
        return f"({text})" if rank < floor else text
    if node.kind in ("number", "string"):
        return repr(_constant(node))
    inner = ", ".join(_label(arg) for arg in node.args)
    if node.kind == "{":
        return "{" + ", ".join(": ".join(map(_label, arg.args)) for arg in node.args) + "}"
    if node.kind in ("[", ","):
        return f"[{inner}]" if node.kind == "[" else f"({inner}{',' * (len(node.args) == 1)})"
    name = quoted(node.text)
    return {"name": name, "call": f"{name}({inner})", "=": f"{node.text}={inner}"}.get(node.kind, str(node))


def _function(node: Node) -> str:
    return node.text.removeprefix("np.").removeprefix("numpy.") if node.kind == "call" else ""


def _truth(node: Node) -> frozenset[str] | None:
    node = node.unbracketed()
    if name := column_of(node):
        return frozenset([name])
    if _function(node) in ("I", "where", "ifelse"):
        branches = [_truth(arg) for arg in node.args[-2:]]
        return None if None in branches else frozenset().union(*filter(None, branches))
    return frozenset() if node.kind in (*LOGIC, "%in%") or isinstance(CONSTANTS.get(str(node)), bool) else None


class _Compiler:
    def __init__(self, node: Node) -> None:
        if sum(1 for _ in node.walk()) > MAX_NODES:
            raise InputError("An expression in the formula is too long. Compute it as a column of the data.")
        self.label = _label(node)
        self.transforms = 0
        self.uses: list[tuple[str, Role]] = []

    def compiled(self, node: Node) -> Expression:
        coding = None
        truth = _truth(node)
        if _function(node) in FACTORS and node.args:
            coding = self._coding(node)
            node = node.args[0]
        if name := column_of(node):
            return Expression(self.label, ((name, Role.LABELS if coding else Role.EITHER),), name, truth, coding)
        evaluate = self._numeric(node)
        return Expression(self.label, tuple(self.uses), None, truth, coding, evaluate)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The formula cannot use {self.label!r}: {reason}")

    def _literal(self, node: Node) -> Any:
        match node := node.unbracketed():
            case Node("number" | "string"):
                return _constant(node)
            case Node("u-", _, [Node("number") as value]):
                return -_constant(value)
            case Node("name", name) if name in CONSTANTS or name == "None":
                return CONSTANTS.get(name)
            case Node("[" | ",") | Node("call", "c"):
                return [one for arg in node.args for one in (self._range(arg) or [self._literal(arg)])]
            case Node("{", _, pairs) if all(p.kind == ":" and p.args[0].kind in ("string", "number") for p in pairs):
                return {self._literal(pair.args[0]): self._literal(pair.args[1]) for pair in pairs}
            case _ if values := self._range(node):
                return values
        raise self._refusal(f"{node} must be a number, quoted text, True, False or a list of those.")

    def _range(self, node: Node) -> list[int]:
        match [self._literal(end) for end in node.args if node.kind == ":"]:
            case [int(first), int(last)] if abs(last - first) < MAX_RANGE:
                return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
        return []

    def _arguments(self, args: Sequence[Node]) -> tuple[list[Node], dict[str, Node]]:
        named = {arg.text: arg.args[0] for arg in args if arg.kind == "="}
        if any(name.startswith("_") for name in named):
            raise self._refusal("it has an argument that the function does not take.")
        return [arg for arg in args if arg.kind != "="], named

    def _literals(self, args: Sequence[Node]) -> tuple[list[Any], dict[str, Any]]:
        unnamed, named = self._arguments(args)
        return [self._literal(arg) for arg in unnamed], {key: self._literal(arg) for key, arg in named.items()}

    def _coding(self, call: Node) -> Coding:
        chosen, options = self._arguments(call.args[1:])
        levels = self._literal(options.pop("levels")) if "levels" in options else None
        chosen += [options.pop("contrasts")] if "contrasts" in options else []
        if options or len(chosen) > 1 or not isinstance(levels, list | None):
            raise self._refusal("write C(column), with a contrast such as Sum and levels=[...] if you wish.")
        match [node.unbracketed() for node in chosen]:
            case [Node("name" | "call", name, args)] if name in CONTRASTS:
                return Coding(CONTRASTS[name], *self._literals(args), levels)
            case [Node("[" | "{") as matrix]:
                return Coding("custom", [self._literal(matrix)], levels=levels)
            case [_]:
                raise self._refusal(f"the contrasts are {', '.join(CONTRASTS)}.")
        return Coding(levels=levels)

    def _numeric(self, node: Node) -> Evaluate:
        if name := column_of(node := node.unbracketed()):
            self.uses.append((name, Role.NUMBERS))
            return lambda table, learned: table.numbers[name]
        match node.kind, [arg.unbracketed() for arg in node.args]:
            case "number" | "name", _:
                value = np.float64(self._literal(node))
                return lambda table, learned: value
            case "%in%", [column, wanted] if not column_of(column):
                among = self._literal(wanted)
                return self._applied(lambda values: np.isin(values, np.array(among, dtype=float)), [column])
            case "%in%", [column, wanted]:
                return self._membership(column, wanted, False)
            case "==" | "!=", [column, Node("string") as wanted] | [Node("string") as wanted, column]:
                return self._membership(column, wanted, node.kind == "!=")
            case operator, operands if operator in OPERATORS:
                return self._applied(OPERATORS[operator], operands)
            case "call", _:
                return self._call(node)
        raise self._refusal(f"{node} is not arithmetic or a known function. Compute it as a column of the data.")

    def _applied(self, function: Callable[..., Any], nodes: Sequence[Node]) -> Evaluate:
        parts = [self._numeric(node) for node in nodes]

        def evaluate(table: Table, learned: Learned) -> Any:
            values = [_one_column(part(table, learned)) for part in parts]
            result = np.asarray(function(*values), dtype=float)
            # A comparison would turn the NaN of log(-1) into False. `where` is there to pass over such values.
            checked = values[:1] if function is np.where else values
            for value in checked:
                if (undefined := np.isnan(value)).any():
                    result = np.where(undefined, np.nan, result)
            return result

        return evaluate

    def _membership(self, left: Node, right: Node, negated: bool) -> Evaluate:
        name = column_of(left)
        wanted = self._literal(right)
        if not name:
            raise self._refusal("only a column can be compared with text.")
        self.uses.append((name, Role.LABELS))
        wanted = wanted if isinstance(wanted, list) else [wanted]

        def evaluate(table: Table, learned: Learned) -> Any:
            factor = table.factors[name]
            if not table.new and (positions(wanted, factor.levels) < 0).all():
                raise InputError(f"the column has no label {listing(wanted)}, only {listing(factor.levels)}")
            return ((positions(factor.levels, wanted) >= 0) != negated)[factor.codes].astype(float)

        return evaluate

    def _call(self, call: Node) -> Evaluate:
        name = _function(call)
        if name in MATHS:
            function, count = MATHS[name]
            if len(call.args) != count or self._arguments(call.args)[1]:
                raise self._refusal(f"{name} takes {count} unnamed argument{'s' * (count > 1)}.")
            return self._applied(function, call.args)
        if name in (*FACTORS, "pooled", "offset"):
            raise self._refusal(f"{name}(...) needs an argument, and cannot be part of a calculation or of this term.")
        # cs(x, df=4) is a spline, and cs(visit | g) another tool's compound symmetry.
        if (advice := hint(name)) and (name not in TRANSFORMS or any(arg.kind == "|" for arg in call.args)):
            raise InputError(f"The formula cannot use {call}. {advice}")
        if name not in TRANSFORMS or not call.args:
            known = [*MATHS, *TRANSFORMS, *FACTORS, "pooled", "offset", "sigma", "ar1"]
            fault = "needs an argument." if name in known else f"is not among its functions.{correction(name, known)}"
            raise self._refusal(f"{name} {fault} Anything else must be computed as a column of the data.")
        self.transforms += 1
        key = f"{self.label} #{self.transforms}"
        argument = self._numeric(call.args[0])
        args, options = self._literals(call.args[1:])

        def evaluate(table: Table, learned: Learned) -> Any:
            x = np.broadcast_to(_one_column(argument(table, learned)), len(table.rows))
            if not np.isfinite(x).all():
                return x  # the caller points at the row
            if key not in learned.states:
                if table.new and key not in learned.arguments:
                    raise InputError("the saved fit does not hold what it learned. Fit the model again")
                state: dict[str, Any] = {}
                fitted = functions.transform(name, learned.arguments.setdefault(key, x), args, options, state)
                learned.states[key] = state
                if learned.arguments[key] is x:
                    return fitted
            return functions.transform(name, x, args, options, learned.states[key])

        return evaluate


def _one_column(value: Any) -> Any:
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise InputError("a basis such as poly or bs cannot be part of a calculation")
    return value
