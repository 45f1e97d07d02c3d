"""The terms and noise structures that a formula writes as f(x, z | g, option=value). A new one is a line here.

The class's `from_formula` gets the columns as a matrix of numbers, the groups after the bar or None, and the options.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from marginalstan.errors import InputError, listing
from marginalstan.formula.expressions import Expression, expression
from marginalstan.formula.tree import Node
from marginalstan.spec import GaussianProcess, Grid, RandomWalk
from marginalstan.spec.residuals import Correlation
from marginalstan.spec.terms import Term

TERMS: dict[str, type[Term]] = {"gp": GaussianProcess, "grid": Grid, "rw": RandomWalk}
STRUCTURES: dict[str, type[Correlation]] = {}


@dataclass(frozen=True, eq=False)
class Arguments:
    columns: tuple[Expression, ...]
    bar: Node | None
    """What follows the bar."""
    options: dict[str, Any]


def _literal(argument: Node, call: Node) -> float | str:
    node = argument.args[0].unbracketed()
    sign = 1
    if node.kind == "u-":
        node = node.args[0]
        sign = -1
    if node.kind == "number":
        return sign * (int(node.text) if node.is_count else float(node.text))
    if node.kind == "string" and sign == 1:
        return node.unquoted()
    raise InputError(f"In {call}, {argument.text} must be a number or quoted text.")


def arguments_of(call: Node, maker: Callable[..., Any]) -> Arguments:
    """The options are those arguments of `maker` that have defaults."""
    parameters = inspect.signature(maker).parameters.values()
    allowed = [one.name for one in parameters if one.default is not one.empty]
    options = {}
    for argument in (arg for arg in call.args if arg.kind == "="):
        if argument.text not in allowed:
            raise InputError(f"{call.text}(...) cannot have {argument}. Its options are {listing(allowed) or 'none'}.")
        options[argument.text] = _literal(argument, call)
    nodes = [arg.unbracketed() for arg in call.args if arg.kind != "="]
    bar = None
    if nodes and nodes[-1].kind == "|":
        nodes[-1], bar = nodes[-1].args
    columns = tuple(expression(node) for node in nodes)
    if not columns or any(one.coding is not None or not one.uses for one in columns):
        raise InputError(f"{call} must name one or more columns of numbers, or functions of them.")
    return Arguments(columns, bar, options)
