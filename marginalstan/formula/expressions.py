"""One factor of a formula, such as `x`, `log(x + 1)` or `C(g, Sum)`.

Python's parser gives the tree, but Python never runs it: each allowed node becomes a closure, and any other is refused.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing, nearest
from marginalstan.formula import functions
from marginalstan.formula.functions import CONSTANTS, CONTRASTS, FACTORS, MATHS, OPERATORS, TRANSFORMS
from marginalstan.formula.tokens import Tokens, enclosed, shown
from marginalstan.io.column import quoted, tidy
from marginalstan.io.numbers import Floats
from marginalstan.io.source import Role
from marginalstan.io.table import Table
from marginalstan.spec.levels import positions

MAX_NODES = 500


@dataclass(eq=False)
class Memory:
    """What transforms such as `center` saw in the fitted data, by factor and call, and what they made of it."""

    arguments: dict[str, Floats] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)


Evaluate = Callable[[Table, Memory], Any]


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
    coding: Coding | None = None
    evaluate: Evaluate | None = None


def column_expression(name: str) -> Expression:
    return Expression(name, ((name, Role.EITHER),), name)


def expression(tokens: Tokens) -> Expression:
    """From a name, a call, or the inside of braces."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return column_expression(tokens[0].text)
    return _Compiler(tokens).compiled()


def _python(tokens: Tokens, names: list[str]) -> str:
    """Python source in which names are numbered, since a column's name need not be an identifier."""
    words = []
    for token in tokens:
        if token.kind == "name":
            words.append(f"_{len(names)}")
            names.append(token.text)
        elif token.kind == "bracket":
            words.append(enclosed(token, _python(token.inner, names)))
        elif token.is_operator("#"):
            raise SyntaxError
        else:
            words.append({"^": "**", "!": "~", "%in%": "in"}.get(token.text, token.text))
    return " ".join(words)


class _Compiler:
    def __init__(self, tokens: Tokens) -> None:
        names: list[str] = []
        try:
            self.tree = ast.parse(_python(tokens, names), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"The formula cannot be understood at {shown(tokens)!r}.") from None
        nodes = list(ast.walk(self.tree))
        if len(nodes) > MAX_NODES:
            raise InputError("An expression in the formula is too long. Compute it as a column of the data.")
        for node in nodes:
            if isinstance(node, ast.Name):
                node.id = quoted(names[int(node.id[1:])])
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[int(node.arg[1:])]
        self.label = ast.unparse(self.tree)
        self.uses: list[tuple[str, Role]] = []
        self.transforms = 0

    def compiled(self) -> Expression:
        node, coding = self.tree, None
        if isinstance(node, ast.Call) and _function(node) in FACTORS and node.args:
            coding, node = self._coding(node), node.args[0]
        if name := _column(node):
            return Expression(self.label, ((name, Role.LABELS if coding else Role.EITHER),), name, coding)
        evaluate = self._numeric(node)
        return Expression(self.label, tuple(self.uses), None, coding, evaluate)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The formula cannot use {self.label!r}: {reason}")

    def _literal(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -value
            case ast.Name(id=name) if name in CONSTANTS or name == "None":
                return CONSTANTS.get(name)
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
                return [self._literal(item) for item in items]
            case ast.Dict(keys=keys, values=values) if all(isinstance(key, ast.Constant) for key in keys):
                return {self._literal(key): self._literal(item) for key, item in zip(keys, values, strict=True) if key}
        raise self._refusal(f"{ast.unparse(node)} must be a number, quoted text, True, False or a list of those.")

    def _options(self, call: ast.Call) -> dict[str, ast.expr]:
        if any(not keyword.arg or keyword.arg.startswith("_") for keyword in call.keywords):
            raise self._refusal("it has an argument that the function does not take.")
        return {str(keyword.arg): keyword.value for keyword in call.keywords}

    def _literals(self, call: ast.Call, start: int) -> tuple[list[Any], dict[str, Any]]:
        options = {key: self._literal(value) for key, value in self._options(call).items()}
        return [self._literal(arg) for arg in call.args[start:]], options

    def _coding(self, call: ast.Call) -> Coding:
        options = self._options(call)
        levels = self._literal(options.pop("levels")) if "levels" in options else None
        chosen = [*call.args[1:], *([options.pop("contrasts")] if "contrasts" in options else [])]
        if options or len(chosen) > 1 or not isinstance(levels, list | None):
            raise self._refusal("write C(column), with a contrast such as Sum and levels=[...] if you wish.")
        match chosen:
            case [ast.Name(id=name)] if name in CONTRASTS:
                return Coding(CONTRASTS[name], levels=levels)
            case [ast.Call(func=ast.Name(id=name)) as contrast] if name in CONTRASTS:
                return Coding(CONTRASTS[name], *self._literals(contrast, 0), levels)
            case [ast.List() | ast.Dict() as matrix]:
                return Coding("custom", [self._literal(matrix)], levels=levels)
            case [_]:
                raise self._refusal(f"the contrasts are {', '.join(CONTRASTS)}.")
        return Coding(levels=levels)

    def _numeric(self, node: ast.expr) -> Evaluate:
        if name := _column(node):
            self.uses.append((name, Role.NUMBERS))
            return lambda table, memory: table.numbers[name]
        match node:
            case ast.Constant(value=int() | float()) | ast.Name():
                value = np.float64(str(+self._literal(node)))  # through text, a huge whole number becomes inf
                return lambda table, memory: value
            case ast.Compare(left=left, ops=[ast.In()], comparators=[right]):
                return self._membership(left, right, False)
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() as op], comparators=[ast.Constant(value=str())]):
                return self._membership(left, node.comparators[0], isinstance(op, ast.NotEq))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in OPERATORS:
                return self._applied(OPERATORS[type(op)], [left, right])
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in OPERATORS:
                return self._applied(OPERATORS[type(operator)], [left, right])
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in OPERATORS:
                return self._applied(OPERATORS[type(sign)], [operand])
            case ast.Call(func=ast.Name()):
                return self._call(node)
        raise self._refusal(
            f"{ast.unparse(node)} is not arithmetic, one comparison or a known function. "
            "Compute it as a column of the data."
        )

    def _applied(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Evaluate:
        parts = [self._numeric(node) for node in nodes]

        def evaluate(table: Table, memory: Memory) -> Any:
            values = [_one_column(part(table, memory)) for part in parts]
            result = np.asarray(function(*values), dtype=float)
            # A comparison would turn the NaN of log(-1) into False. `where` is there to pass over such values.
            for value in values[:1] if function is np.where else values:
                result = np.where(np.isnan(value), np.nan, result)
            return result

        return evaluate

    def _membership(self, left: ast.expr, right: ast.expr, negated: bool) -> Evaluate:
        name, wanted = _column(left), self._literal(right)
        if not name:
            raise self._refusal("only a column can be compared with text or a list.")
        self.uses.append((name, Role.LABELS))
        wanted = wanted if isinstance(wanted, list) else [wanted]

        def evaluate(table: Table, memory: Memory) -> Any:
            factor = table.factors[name]
            if not table.new and (positions(wanted, factor.levels) < 0).all():
                raise InputError(f"the column has no label {listing(wanted)}, only {listing(factor.levels)}")
            return ((positions(factor.levels, wanted) >= 0) != negated)[factor.codes].astype(float)

        return evaluate

    def _call(self, call: ast.Call) -> Evaluate:
        name = _function(call)
        if name in MATHS:
            function, count = MATHS[name]
            if len(call.args) != count or call.keywords:
                raise self._refusal(f"{name} takes {count} unnamed argument{'s' * (count > 1)}.")
            return self._applied(function, call.args)
        if name in (*FACTORS, "pooled", "offset"):
            raise self._refusal(f"{name}(...) needs an argument, and cannot be part of a calculation or of this term.")
        if name not in TRANSFORMS or not call.args:
            known = [*MATHS, *TRANSFORMS, "C", "pooled", "offset"]
            fault = "needs an argument." if name in known else f"is not among its functions.{nearest(name, known)}"
            raise self._refusal(f"{name} {fault} Anything else must be computed as a column of the data.")
        self.transforms += 1
        key = f"{self.label} #{self.transforms}"
        argument, (args, options) = self._numeric(call.args[0]), self._literals(call, 1)

        def evaluate(table: Table, memory: Memory) -> Any:
            x = np.broadcast_to(_one_column(argument(table, memory)), len(table.rows))
            if not np.isfinite(x).all():
                return x  # the caller points at the row
            if key not in memory.states:
                state: dict[str, Any] = {}
                learned = functions.transform(name, memory.arguments.setdefault(key, x), args, options, state)
                memory.states[key] = state
                if memory.arguments[key] is x:
                    return learned
            return functions.transform(name, x, args, options, memory.states[key])

        return evaluate


def _one_column(value: Any) -> Any:
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise InputError("a basis such as poly or bs cannot be part of a calculation")
    return value


def _function(call: ast.Call) -> str:
    return call.func.id.removeprefix("np.").removeprefix("numpy.") if isinstance(call.func, ast.Name) else ""


def _column(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name) if name not in CONSTANTS:
            return name.strip("`")
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return tidy(name)
    return None
