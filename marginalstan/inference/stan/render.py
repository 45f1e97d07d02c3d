"""Render a program from the package's templates, or from a user's template that extends them."""

import os
import re
import traceback
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import nodes

from marginalstan.errors import InputError, listing, nearest

USER_BLOCKS = ("functions", "data", "parameters", "priors", "generated_quantities")


@cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).parents[2]
    folder = next(path for path in (package / "stan_templates", package.parent / "stan_templates") if path.is_dir())
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )


@dataclass(frozen=True)
class UserTemplate:
    path: Path
    source: str
    blocks: frozenset[str]

    @property
    def changes_model(self) -> bool:
        return bool(self.blocks & {"parameters", "priors"})

    def error(self, line: int | None, message: str) -> InputError:
        lines = self.source.splitlines()
        if not line or line > len(lines):
            return InputError(f"The template {self.path}: {message}")
        return InputError(f"The template {self.path}, line {line}: {message}\n    {lines[line - 1].strip()}")


def read_template(path: str | os.PathLike[str] | None) -> UserTemplate | None:
    """Jinja silently ignores a misspelt block and text outside the blocks, so both are refused here."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or "{%" in str(path):
        raise InputError("template must be the path of a file that starts with {% extends parent %}, not its text.")
    try:
        template = UserTemplate(Path(path), Path(path).expanduser().read_text(encoding="utf-8-sig"), frozenset())
    except (OSError, UnicodeError) as error:
        raise InputError(f"The template {path} cannot be read as UTF-8 text: {error}") from None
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
    return UserTemplate(template.path, template.source, frozenset(block.name for block in tree.find_all(nodes.Block)))


@dataclass(frozen=True)
class Rendered:
    code: str
    priors: str
    """What the priors block gave."""


def render_header(context: dict[str, Any]) -> str:
    return _environment().get_template("header.stan.jinja").render(context)


def _rendered(template: jinja2.Template, context: dict[str, Any]) -> Rendered:
    try:
        module = template.make_module(context)
    except Exception:
        template.environment.handle_exception()  # raises it again, with the template's own line numbers
    return Rendered(_tidy(str(module)), vars(module)["prior_statements"])


def render(context: dict[str, Any], template: UserTemplate | None) -> Rendered:
    parent = "marginal.stan.jinja" if context["marginalize"] else "full.stan.jinja"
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
