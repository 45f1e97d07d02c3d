"""Every named number in the package has a note. Whether the note justifies the number is for a reader to judge."""

import ast
from pathlib import Path

import pytest

import marginalstan

PACKAGE = Path(marginalstan.__file__).parent


def is_numeric_constant(statement):
    """Whether it gives an upper-case name a value that has a number written in it, and no text."""
    match statement:
        case ast.Assign(targets=[target], value=value) | ast.AnnAssign(target=target, value=ast.expr() as value):
            names = [node.id for node in ast.walk(target) if isinstance(node, ast.Name)]
            types = {type(node.value) for node in ast.walk(value) if isinstance(node, ast.Constant)}
            return any(name.isupper() for name in names) and bool(types & {int, float}) and str not in types
    return False


def is_docstring(statement):
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def lines_without_note(source):
    """The lines of the constants that have no note. Constants on consecutive lines may share one.

    A note is a comment above them or on the constant's own line, or a docstring below them.
    """
    lines = source.splitlines()
    body = ast.parse(source).body
    runs = []
    for statement in filter(is_numeric_constant, body):
        if runs and runs[-1][-1].end_lineno + 1 == statement.lineno:
            runs[-1].append(statement)
        else:
            runs.append([statement])

    docstring_lines = {statement.lineno for statement in body if is_docstring(statement)}
    missing = []
    for run in runs:
        line_above = lines[run[0].lineno - 2] if run[0].lineno > 1 else ""
        if not line_above.startswith("#") and run[-1].end_lineno + 1 not in docstring_lines:
            missing += [one.lineno for one in run if "#" not in lines[one.end_lineno - 1]]
    return missing


@pytest.mark.parametrize(
    ("source", "missing"),
    [
        ("A = 3\nB: float = -1e-3\nC, D = 2**5, 7", [1, 2, 3]),
        ("# Why.\nA = 3\nB = 4\n\nC = 5", [5]),
        ('A = 3\nB = 4\n"""Why."""\nC = 5', [4]),
        ("A = 3  # why\nB = np.array([4, 5])", [2]),
        ('NAME = "text"\nlower = 3', []),
    ],
)
def test_the_scan_finds_a_constant_with_no_note(source, missing):
    assert lines_without_note(source) == missing


def test_every_numeric_constant_has_a_note():
    missing = []
    for path in sorted(PACKAGE.rglob("*.py")):
        lines = lines_without_note(path.read_text(encoding="utf-8"))
        missing += [f"{path.relative_to(PACKAGE)}:{line}" for line in lines]
    assert not missing, f"Say how each is derived or was measured, or whose convention it is: {', '.join(missing)}"
