"""Render a program from the package's templates, or from a user's template that extends them."""

import os
import re
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.bccache import Bucket

from marginalstan.errors import InputError, listing, nearest
from marginalstan.inference.stan.names import without_comments
from marginalstan.inference.stan.ready import READY

CHANGING_BLOCKS = ("outcome", "row_scale", "coefficient_scale")
"""Through these, a template's parameters enter the model of the rows."""
USER_BLOCKS = ("functions", "data", "parameters", "priors", *CHANGING_BLOCKS, "generated_quantities")


def _folder() -> Path:
    package = Path(__file__).parents[2]
    return next(path for path in (package / "stan_templates", package.parent / "stan_templates") if path.is_dir())


class _Compiled(jinja2.BytecodeCache):
    """Keeps the compiled templates, which each user's template would otherwise compile again in its own environment.

    Jinja compares a checksum of the source, so a file that has changed is still compiled anew.
    """

    def __init__(self) -> None:
        self._kept: dict[str, bytes] = {}

    def load_bytecode(self, bucket: Bucket) -> None:
        if bucket.key in self._kept:
            bucket.bytecode_from_string(self._kept[bucket.key])

    def dump_bytecode(self, bucket: Bucket) -> None:
        self._kept[bucket.key] = bucket.bytecode_to_string()


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_folder()),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
        bytecode_cache=_Compiled(),
    )


@dataclass(frozen=True)
class UserTemplate:
    path: Path
    source: str
    blocks: frozenset[str]
    ready: str | None = None
    """Its name, if it is one of the package's or an exact copy."""

    @property
    def changes(self) -> tuple[str, ...]:
        return tuple(block for block in CHANGING_BLOCKS if block in self.blocks)

    @property
    def changes_model(self) -> bool:
        return bool(self.changes or self.blocks & {"parameters", "priors"})

    def error(self, line: int | None, message: str) -> InputError:
        lines = self.source.splitlines()
        if not line or line > len(lines):
            return InputError(f"The template {self.path}: {message}")
        return InputError(f"The template {self.path}, line {line}: {message}\n    {lines[line - 1].strip()}")


def _ready_path(name: str) -> Path:
    return _folder() / "ready" / f"{name}.stan.jinja"


def read_template(path: str | os.PathLike[str] | None) -> UserTemplate | None:
    """Jinja silently ignores a misspelt block and text outside the blocks, so both are refused here."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or "{%" in str(path):
        raise InputError("template must be the path of a file that starts with {% extends parent %}, not its text.")
    if str(path) in READY and not Path(path).is_file():
        path = _ready_path(str(path))
    try:
        template = UserTemplate(Path(path), Path(path).expanduser().read_text(encoding="utf-8-sig"), frozenset())
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"The template {path} cannot be read as UTF-8 text: {error}.{nearest(str(path), READY)} "
            f"The ready templates are {listing(READY)}."
        ) from None
    try:
        tree = _environment().parse(template.source)
    except jinja2.TemplateSyntaxError as error:
        raise template.error(error.lineno, str(error.message)) from None
    if not tree.find(nodes.Extends):
        raise template.error(1, "it must start with {% extends parent %}.")
    for node in tree.body:
        for text in node.nodes if isinstance(node, nodes.Output) else ():
            if not isinstance(text, nodes.TemplateData) or re.sub(r"//.*", "", text.data).strip():
                blank = len(re.findall(r"\n", re.match(r"\s*", getattr(text, "data", ""))[0]))  # type: ignore[index]
                raise template.error(text.lineno + blank, "this text is outside every block. Move it into one.")
    for block in tree.find_all(nodes.Block):
        if block.name not in USER_BLOCKS:
            hint = nearest(block.name, USER_BLOCKS)
            raise template.error(
                block.lineno, f"there is no block {block.name!r}.{hint} The blocks are {listing(USER_BLOCKS)}."
            )
    blocks = frozenset(block.name for block in tree.find_all(nodes.Block))
    ready = next((name for name in READY if _ready_path(name).read_text(encoding="utf-8") == template.source), None)
    return UserTemplate(template.path, template.source, blocks, ready)


@dataclass(frozen=True)
class Rendered:
    code: str
    priors: str
    """What the priors block gave."""
    coefficient_scale: str
    """What the block of that name gave, as does `parameters`."""
    parameters: str


def _apart(density: str, variables: Sequence[Any], priors: str) -> str:
    """The full program's density, with another name for any coefficient whose own the priors block uses.

    The coefficients are not in scope in that block, so a template may have a local variable of the same name there.
    """
    used = set(re.findall(r"\w+", without_comments(priors)))
    for name in used.intersection(variable.id for variable in variables):
        density = re.sub(rf"\b{name}\b(?!\()", f"{name}_own_", density)
    return density


def render_header(context: dict[str, Any]) -> str:
    return _environment().get_template("header.stan.jinja").render(context)


def _rendered(template: jinja2.Template, context: dict[str, Any]) -> Rendered:
    try:
        module = template.make_module(context)
    except Exception:
        template.environment.handle_exception()  # raises it again, with the template's own line numbers
    blocks = (vars(module)[f"{name}_statements"] for name in ("prior", "coefficient", "parameter"))
    return Rendered(_tidy(str(module)), *blocks)


def render(context: dict[str, Any], template: UserTemplate | None) -> Rendered:
    context = context | {"apart": _apart}
    form = "marginal" if context["precomputed"] else "plain" if context["marginalize"] else "full"
    parent = f"{form}.stan.jinja"
    if template is None:
        return _rendered(_environment().get_template(parent), context)
    environment = _environment().overlay(
        loader=jinja2.ChoiceLoader([_environment().loader, jinja2.FileSystemLoader(template.path.parent)]),  # type: ignore[list-item]
    )
    try:
        return _rendered(environment.from_string(template.source), context | {"parent": parent})
    except (jinja2.TemplateError, TypeError, ValueError, ArithmeticError) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == "<template>"]
        raise template.error(lines[-1] if lines else getattr(error, "lineno", None), str(error)) from None


def _tidy(code: str) -> str:
    """Drop empty program blocks and stray blank lines."""
    code = re.sub(r"[ \t]+\n", "\n", code)  # spaces at the end of a line
    code = re.sub(r"(?m)^[a-z ]+ \{\s*\}\n", "", code)  # empty blocks
    code = re.sub(r"\n{3,}", "\n\n", code)  # several blank lines in a row
    code = re.sub(r"\{\n\n+", "{\n", code)  # a blank line after an opening brace
    code = re.sub(r"\n\n( *\})", r"\n\1", code)  # and before a closing one
    return code.lstrip()
