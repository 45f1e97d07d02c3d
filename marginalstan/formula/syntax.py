"""A formula's parts: the outcome, plain terms, offsets, group terms, pooled blocks and residual structures."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from marginalstan.errors import InputError, listing, warn
from marginalstan.formula.algebra import Sum, expand, pattern_key
from marginalstan.formula.calls import STRUCTURES, TERMS, Arguments, arguments_of
from marginalstan.formula.expressions import Expression, as_labels, as_time, column_of, expression
from marginalstan.formula.functions import FACTORS
from marginalstan.formula.hints import CURVE_BY_LEVEL, MEMBERSHIP, OTHER_BASES, OWN_TERMS, hint, refuse_additions
from marginalstan.formula.tree import Node
from marginalstan.io.source import Role, matching

Patterns = dict[str, list[str]]
"""The columns that "." and each quoted pattern stand for."""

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
class Curve(Pool):
    """s(x, k=20, by=f), s(x, z) or w:s(x). Its content is the product of the columns that it reads."""

    columns: tuple[Expression, ...]
    by: Expression | None
    k: int | None
    period: float | None
    times: Expression | None
    """The variable of which it is the coefficient."""
    groups: tuple[str, ...] = ()
    """In (s(x) | g), of which this is the part that bends. A `Bar` has the levels' heights and lines."""


@dataclass(frozen=True, eq=False)
class Members(Pool):
    """(1 | mm(a, b, weights=(wa, wb))). Its content has the weights, and says what numbers it reads."""

    groups: tuple[str, ...]
    weights: tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class TermCall(Pool):
    """One of the terms in calls.py. Its content is the product of the predictors that it reads."""

    function: str
    arguments: Arguments
    groups: tuple[str, ...]


def is_group_effect(part: Bar | Pool) -> bool:
    if isinstance(part, Curve):
        return bool(part.groups)
    return isinstance(part, Bar | Members) or (isinstance(part, TermCall) and TERMS[part.function].is_group_effect)


@dataclass(frozen=True, eq=False)
class Within:
    """A correlation of the residuals within groups, such as ar1(time | g)."""

    function: str
    position: Expression
    groups: tuple[str, ...]
    is_nested: bool = False
    """Whether the groups were written with a slash, to which R's mmrm gives another meaning."""
    apart: bool = False
    """Whether each row is a group of its own, as new rows may be. Then only the visit matters, for its sd."""
    arguments: Arguments | None = None
    """Of one of the structures in calls.py. `position` is then the first of their columns."""
    by: Expression | None = None
    """The factor whose levels each have a covariance of their own, in us(visit | g, by=arm)."""

    @property
    def is_timed_by_column(self) -> bool:
        """Whether the time is a column as it stands, which may then hold dates."""
        return self.function == "ar1" and self.position.column is not None and self.position.coding is None

    @property
    def uses(self) -> Iterator[tuple[str, Role]]:
        if self.arguments is not None:
            if not self.apart:
                yield from (use for column in self.arguments.columns for use in column.uses)
        elif self.is_timed_by_column and not self.apart:
            yield str(self.position.column), Role.TIMES
        elif not self.apart or self.function == "us":
            yield from self.position.uses
        if self.by is not None:
            yield from self.by.uses
        if not self.apart:
            yield from ((name, Role.LABELS) for name in self.groups)


@dataclass(frozen=True, eq=False)
class Syntax:
    outcome: Expression
    fixed: Sum
    offsets: list[Expression]
    parts: list[Bar | Pool]
    residuals: list[Sum | Within]
    """A sum holds the terms of sigma(...)."""

    @property
    def blocks(self) -> list[list[str]]:
        return [part.content for part in self.parts if isinstance(part, Pool) and isinstance(part.content, list)]

    def uses(self, *numeric: Expression) -> Iterator[tuple[str, Role]]:
        """The columns that the right side, and these other numbers, read one by one."""
        for one in (*numeric, *self.offsets):
            yield from ((name, Role.NUMBERS if role is Role.EITHER else role) for name, role in one.uses)
        sums = (part.slopes if isinstance(part, Bar) else part.content for part in self.parts)
        for terms in (self.fixed, *sums, *self.residuals):
            if isinstance(terms, Within):
                yield from terms.uses
            elif isinstance(terms, Sum):
                yield from (use for variable in terms.variables.values() for use in variable.uses)
        for part in self.parts:
            if isinstance(part, Bar | TermCall | Curve | Members):
                yield from ((name, Role.LABELS) for name in part.groups)


def _is_bar(node: Node) -> bool:
    return node.kind == "(" and node.unbracketed().kind in ("|", "||")


def _mentioned(nodes: Iterable[Node]) -> set[str]:
    return {
        name for node in nodes for one in node.walk() if (name := one.text if one.kind == "name" else column_of(one))
    }


def _patterns(root: Node) -> Iterator[Node]:
    """The dots, and the quoted patterns of pooled blocks, that stand for columns."""
    stack = [(root, False)]
    while stack:
        node, pooled = stack.pop()
        if node.kind == "." or (pooled and node.kind == "string"):
            yield node
        elif node.kind not in ("call", "=", "{") or node.calls("pooled"):
            stack += [(arg, pooled or node.calls("pooled")) for arg in reversed(node.args)]


def _claimed(right: Node) -> Iterator[Node]:
    """What "." leaves out. Among the plain terms it keeps main effects, as in y ~ . + x:z + (x | g)."""
    for _, node in right.summands():
        if _is_bar(node):
            yield node.unbracketed().args[1]
        elif node.calls("ar1", "us"):
            yield from (bar.args[1] for bar in node.args if bar.kind == "|")
        elif node.calls("s", *TERMS, *STRUCTURES):
            yield from (arg for arg in node.args if arg.kind != "=")
        elif node.calls("pooled", "offset"):
            yield right if any(pattern.kind == "." for pattern in _patterns(node)) else node


def matching_columns(left: Node, right: Node, columns: Sequence[str], reserved: Sequence[str]) -> Patterns:
    """The columns for each pattern, never the outcome's or the reserved ones, and for "." all not otherwise used."""
    if not (nodes := list(_patterns(right))):
        return {}
    barred = {"", *reserved, *_mentioned([left])}
    free = [name for name in columns if name not in barred]
    patterns = {pattern_key(node): matching(node.unquoted(), free) for node in nodes if node.kind == "string"}
    if dots := sum(node.kind == "." for node in nodes):
        if dots > 1:
            raise InputError("The formula may have only one '.', as it stands for every column not otherwise used.")
        used = _mentioned(_claimed(right)).union(*patterns.values())
        patterns["."] = [name for name in free if name not in used]
        for name in set(_ROW_NUMBERS).intersection(patterns["."]):
            warn(f"The '.' takes in column {name!r}, which may only number the rows. To leave it out: . - `{name}`.")
    for key, names in patterns.items():
        if not names:
            raise InputError(f"No column is left for {key} to stand for. The columns are {listing(columns)}.")
    return patterns


def _groupings(node: Node, bar: Node) -> list[tuple[str, ...]]:
    """The columns of each grouping factor. Any column is taken as labels, so factor(g) is g."""
    match node := node.unbracketed():
        case Node("name", name):
            return [(name,)]
        case Node("call", function, [column]) if function in FACTORS and (inner := column_of(column)):
            return [(inner,)]
        case Node("/" | ":", _, args):
            outer, nested = (_groupings(arg, bar) for arg in args)
            if node.kind == "/":
                return outer + [outer[-1] + names for names in nested]
            return [first + second for first in outer for second in nested]
        case Node("call", "gr"):
            raise InputError(f"The formula cannot have {bar}. {hint('gr')}")
    raise InputError(
        f"The formula cannot have {bar}. After one bar comes a column, or columns joined by : or /. "
        "Crossed factors each have a term: (1 | a) + (1 | c)."
    )


def _bars(node: Node, patterns: Patterns, version: int) -> Iterator[Bar]:
    left, right = node.unbracketed().args
    groupings = _groupings(right, node)
    slopes = expand(left.summands(signed=version == 1), patterns, version)
    if not slopes.terms:
        raise InputError(f"Nothing varies in {node}. Write 1 before the bar for an intercept.")
    for groups in (tuple(dict.fromkeys(names)) for names in groupings):
        yield Bar(":".join(groups), groups, slopes, node.unbracketed().kind == "|")


def _pool(call: Node, patterns: Patterns, version: int) -> Pool:
    name = ""
    summands = []
    for argument in call.args:
        match argument:
            case Node("=", "name", [Node("string") as text]):
                name = text.unquoted()
            case Node("="):
                raise InputError(f'pooled(...) cannot have {argument}. Its one option is name="...".')
            case _:
                summands += argument.summands(signed=True)
    content: Sum | list[str]
    if all(node.kind in ("name", ".", "string") for _, node in summands):
        columns: dict[str, None] = {}
        for added, node in summands:
            named = [node.text] if node.kind == "name" else patterns[pattern_key(node)]
            for column in named:
                if added:
                    columns[column] = None
                else:
                    columns.pop(column, None)
        content = list(columns)
    else:
        content = expand(summands, patterns, version, intercept=False)
    if not (content.terms if isinstance(content, Sum) else content):
        raise InputError(f"{call} has no columns.")
    return Pool(name, content)


def _by(node: Node) -> Expression | None:
    """The value of by=, as a factor. None if it is not a column."""
    if node.kind in ("name", "call") and (column := expression(node)).column:
        return as_labels(column)
    return None


def _curve(call: Node, version: int, multiplier: Node | None = None) -> Curve:
    unnamed = [arg for arg in call.args if arg.kind != "="]
    by = None
    k = None
    period = None
    for argument in (arg for arg in call.args if arg.kind == "="):
        match argument.text, argument.args[0].unbracketed():
            case "k", node if node.is_count:
                k = int(node.text)
            case "period", Node("number", text):
                period = float(text)
            case "by", node if by := _by(node):
                pass
            case "bs", Node("string") as node if node.unquoted() == ("tp" if len(unnamed) == 2 else "cr"):
                pass
            case _:
                raise InputError(
                    f"s(...) cannot have {argument}. It is a natural cubic spline, whose options are a whole number k, "
                    f'a column by and a number period. For bs="re" write (1 | g). {OTHER_BASES}'
                )
    if len(unnamed) not in (1, 2):
        raise InputError(f"The formula cannot have {call}. {hint('te')}")
    columns = tuple(expression(node) for node in unnamed)
    times = None if multiplier is None else expression(multiplier.unbracketed())
    if times is not None and times.coding is not None:
        raise InputError(f"In {multiplier}:{call}, {times.label} is a factor. {CURVE_BY_LEVEL}")
    numbers = [*columns, times] if times else columns
    for one in numbers:
        if one.coding is not None or not one.uses:
            raise InputError(f"In {call}, {one.label} must be a column of numbers, or a function of some.")
    variables = {one.label: one for one in (*numbers, by) if one}
    name = "_".join(["s", *(one.label for one in numbers)])
    return Curve(name, Sum(variables, [tuple(variables)], version), columns, by, k, period, times)


def _varying_coefficient(node: Node, version: int) -> Curve | None:
    """z:s(x) or s(x):z. None for any other node."""
    if node.kind != ":":
        return None
    smooths = [arg for arg in node.args if arg.calls("s")]
    others = [arg for arg in node.args if arg.kind in ("name", "call", "{") and not arg.calls("s")]
    return _curve(smooths[0], version, others[0]) if len(smooths) == len(others) == 1 else None


def _group_curves(node: Node, version: int) -> Iterator[Bar | Curve]:
    """(s(x) | g) is (1 + scale(x) || g), and a term for how each level's curve bends away from that line."""
    left, right = node.unbracketed().args
    summands = [(added, one) for added, one in left.summands() if not (added and str(one) == "1")]
    added, call = summands[0]
    if len(summands) > 1 or not added or not call.calls("s") or (curve := _curve(call, version)).by is not None:
        raise InputError(
            f"The formula cannot have {node}. A smooth stands alone before the bar, with no by=. Give other effects "
            "a term of their own, as in (s(x) | g) + (0 + z | g)."
        )
    variables = [] if curve.period else [arg for arg in call.args if arg.kind != "="]
    lines = expand([(True, replace(arg, kind="call", text="scale", args=[arg])) for arg in variables], {}, version)
    for groups in (tuple(dict.fromkeys(names)) for names in _groupings(right, node)):
        yield Bar(":".join(groups), groups, lines, correlated=False)
        yield replace(curve, name=f"{curve.name}_{':'.join(groups)}", groups=groups)


def _with_group_curves(parts: list[Bar | Pool], curves: list[Bar | Curve]) -> list[Bar | Pool]:
    """The parts, and then those of each (s(x) | g). Levels that already have heights do not get them twice."""
    parts = list(parts)
    for part in curves:
        if isinstance(part, Bar):
            alike = (other for other in parts if isinstance(other, Bar) and set(other.groups) == set(part.groups))
            held = {term for other in alike for term in other.slopes.terms}
            if terms := [term for term in part.slopes.terms if term not in held]:
                parts.append(replace(part, slopes=replace(part.slopes, terms=terms)))
        else:
            parts.append(part)
    return parts


def _members(node: Node, version: int) -> Members:
    left, call = (side.unbracketed() for side in node.unbracketed().args)
    names = [column_of(arg) for arg in call.args if arg.kind != "="]
    groups = tuple(filter(None, names))
    if str(left) != "1" or len(groups) < max(len(names), 2):
        raise InputError(f"The formula cannot have {node}. {MEMBERSHIP}")
    weights = tuple[Expression, ...]()
    for argument in (arg for arg in call.args if arg.kind == "="):
        value = argument.args[0]
        if argument.text != "weights" or value.kind not in (",", "[") or len(value.args) != len(groups):
            raise InputError(f"mm(...) cannot have {argument}. {MEMBERSHIP}")
        weights = tuple(expression(arg) for arg in value.args)
    variables = {one.label: one for one in weights}
    return Members("_".join(["mm", *groups]), Sum(variables, [tuple(variables)], version), groups, weights)


def _call_groups(arguments: Arguments, call: Node) -> tuple[str, ...]:
    return () if arguments.bar is None else tuple(dict.fromkeys(_groupings(arguments.bar, call)[-1]))


def _term_call(call: Node, version: int) -> TermCall:
    """It is named by its function and its columns."""
    kind = TERMS[call.text]
    arguments = arguments_of(call, kind.from_formula)
    if kind.takes_dates:
        columns = tuple(one if one.column is None else as_time(one.column) for one in arguments.columns)
        arguments = replace(arguments, columns=columns)
    read = list(arguments.columns)
    if arguments.bar is not None and not kind.is_group_effect:
        read += [as_labels(expression(node)) for node in arguments.bar.walk() if node.kind == "name"]
    variables = {one.label: one for one in read}
    name = "_".join([call.text, *(one.label for one in arguments.columns)])
    content = Sum(variables, [tuple(variables)], version)
    return TermCall(name, content, call.text, arguments, _call_groups(arguments, call))


def _line(call: Node) -> Node:
    """The call's first column, as a plain term. Arithmetic is put in I(), so that it stays arithmetic."""
    column = next(arg for arg in call.args if arg.kind != "=").unbracketed()
    return column if column.kind in ("name", "call") else replace(column, kind="call", text="I", args=[column])


def _structure_call(call: Node) -> Within:
    arguments = arguments_of(call, STRUCTURES[call.text].from_formula)
    return Within(call.text, arguments.columns[0], _call_groups(arguments, call), arguments=arguments)


def _sigma(call: Node, version: int) -> Sum:
    if len(call.args) != 1 or any(node.kind in ("|", "=", "u~", ".") for node in _operators(call.args[0])):
        raise InputError(f"The formula cannot have {call}. sigma(...) takes a sum of plain terms, as in sigma(f + z).")
    terms = expand(call.args[0].summands(), {}, version)
    if not any(terms.terms):
        raise InputError(f"{call} has no terms. Leave it out for one sd, or name what the sd depends on: sigma(f + z).")
    return terms


def _operators(node: Node) -> Iterator[Node]:
    """The nodes of a sum that lie outside its functions."""
    yield node
    if node.kind in ("call", "{"):
        return
    for arg in node.args:
        yield from _operators(arg)


def _within(call: Node) -> Within:
    what = "time" if call.text == "ar1" else "visit"
    nodes = [arg.unbracketed() for arg in call.args]
    by = None
    if call.text == "us" and nodes and nodes[-1].kind == "=":
        option = nodes.pop()
        if option.text != "by" or (by := _by(option.args[0].unbracketed())) is None:
            raise InputError(f"us(...) cannot have {option}. Its one option is a column, as in us(visit | g, by=arm).")
    position = None
    groupings = [tuple[str, ...]()]
    match nodes:
        case [Node("|", _, [left, right])] if right.unbracketed().kind in ("name", "call", ":", "/"):
            position = left.unbracketed()
            groupings = _groupings(right, call)
        case [series] if call.text == "ar1":
            position = series
    if position is not None and position.kind in ("name", "call", "{") and (one := expression(position)).uses:
        if call.text == "us" and one.column is None:
            raise InputError(f"In {call}, the visit must be a column. Compute it as one.")
        if call.text == "ar1" and one.coding is not None:
            raise InputError(f"In {call}, the time must be a number, not a factor.")
        groups = tuple(dict.fromkeys(groupings[-1]))
        is_nested = len(groupings) > 1 and by is None
        return Within(call.text, as_labels(one) if call.text == "us" else one, groups, is_nested, by=by)
    raise InputError(
        f"The formula cannot have {call}. Write {call.text}({what} | g), where one column gives each row's {what} "
        "within its group. It describes the residuals: effects that vary by group are written (1 + x | g)."
    )


def _named(parts: list[Bar | Pool]) -> list[Bar | Pool]:
    """The parts with distinct names. A repeat gains _2, _3 and so on."""
    stated = [part.name for part in parts if type(part) is Pool and part.name]
    grouping = {part.name for part in parts if isinstance(part, Bar)}
    for name in stated:
        if stated.count(name) > 1 or name in grouping:
            raise InputError(f"Two terms of the formula are named {name!r}. Give pooled(...) another name.")
    reserved = {*stated, *grouping}
    given = set()
    named = []
    for part in parts:
        base = part.name or "beta"
        name = base
        count = 1
        while name in given or (
            (name != part.name or isinstance(part, Curve | TermCall | Members)) and name in reserved
        ):
            count += 1
            name = f"{base}_{count}"
        given.add(name)
        named.append(replace(part, name=name))
    return named


def interpret(left: Node, right: Node, patterns: Patterns, version: int) -> Syntax:
    refuse_additions(left)
    if left.kind not in ("name", "number", "call", "(", "{"):
        raise InputError(f"The outcome must be one column or function. For arithmetic, write I({left}).")
    plain = []
    lines = []
    offsets = []
    parts = list[Bar | Pool]()
    residuals = list[Sum | Within]()
    group_curves = list[Bar | Curve]()
    for added, node in right.summands(signed=version == 1):
        varying = _varying_coefficient(node, version)
        own = node.calls("pooled", *OWN_TERMS, *TERMS, *STRUCTURES) or (node.calls("offset") and len(node.args) == 1)
        if not (own or varying or _is_bar(node)):
            plain.append((added, node))
        elif not added:
            raise InputError(f"{node} can be added to a formula, but not subtracted.")
        elif varying:
            parts.append(varying)
        elif _is_bar(node) and node.unbracketed().args[1].unbracketed().calls("mm"):
            parts.append(_members(node, version))
        elif _is_bar(node) and any(one.calls("s") for one in node.unbracketed().args[0].walk()):
            group_curves += _group_curves(node, version)
        elif _is_bar(node):
            parts += _bars(node, patterns, version)
        elif node.calls("pooled"):
            parts.append(_pool(node, patterns, version))
        elif node.calls("s"):
            parts.append(_curve(node, version))
        elif node.calls(*TERMS):
            parts.append(call := _term_call(node, version))
            if TERMS[call.function].needs_line(call.arguments.options):
                plain.append((True, _line(node)))
                lines.append(call.arguments.columns[0])
        elif node.calls(*STRUCTURES):
            residuals.append(_structure_call(node))
        elif node.calls("sigma", "ar1", "us"):
            residuals.append(_sigma(node, version) if node.calls("sigma") else _within(node))
        else:
            offsets.append(expression(node.args[0]))
    parts = _with_group_curves(parts, group_curves)
    fixed = expand(plain, {".": patterns["."]} if "." in patterns else {}, version)
    # A term's line reads its column as the term does, so that dates are days there too, and not a factor.
    fixed.variables.update({line.label: line for line in lines if line.label in fixed.variables})
    if not fixed.terms and not parts:
        raise InputError(f"The formula {left.formula!r} has no terms to fit. For the mean alone, write ~ 1.")
    if not (outcome := expression(left)).uses:
        raise InputError(f"The outcome {outcome.label} names no column.")
    return Syntax(outcome, fixed, offsets, _named(parts), residuals)
