"""From the text of options to a model. Priors are parsed, never evaluated."""

import ast
import csv
import json
from argparse import Namespace
from dataclasses import fields
from typing import Any

from marginalstan.cli.relatives import with_relatives
from marginalstan.errors import InputError, listing, nearest
from marginalstan.model import Model
from marginalstan.spec.priors import PRIORS


def _prior(node: ast.expr) -> Any:
    if isinstance(node, ast.List):
        return [_prior(item) for item in node.elts]
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return ast.literal_eval(node)
    if (name := node.func.id) not in PRIORS:
        known = listing(PRIORS, len(PRIORS))
        raise InputError(f"There is no prior {name!r}.{nearest(name, PRIORS)} The priors are {known}.")
    named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
    try:
        return PRIORS[name](*map(ast.literal_eval, node.args), **named)
    except TypeError:
        raise InputError(
            f"Write this prior as {name}({', '.join(field.name for field in fields(PRIORS[name]))})."
        ) from None


def parse_priors(texts: list[str]) -> dict[str, Any]:
    priors = {}
    for text in texts:
        for at in (i for i, character in enumerate(text) if character == "="):  # a label may hold one too
            try:
                prior = _prior(ast.parse(text[at + 1 :].strip(), mode="eval").body)
            except InputError:
                raise
            except (SyntaxError, ValueError, TypeError):
                continue
            if (name := text[:at].strip()) in priors:
                raise InputError(f"--prior sets {name!r} twice. Keep one.")
            priors[name] = prior
            break
        else:
            raise InputError(
                f"Cannot read --prior {text!r}. Write it as 'sd_g=HalfNormal(1)', or 'sigma=0.5' to fix a scale."
            )
    return priors


def named_lists(texts: list[str], flag: str) -> dict[str, list[str]]:
    """From 'x=0,1'. The values are a line of CSV, so one with a comma goes in double quotes."""
    lists: dict[str, list[str]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        if not values.strip() or "\n" in values or "\r" in values:
            raise InputError(f"Cannot read {flag} {text!r}. Write a name, =, and values with commas between them.")
        lists.setdefault(name.strip(), []).extend(map(str.strip, next(csv.reader([values], skipinitialspace=True))))
    return lists


def read_options(options: Namespace) -> dict[str, Any]:
    names = ("encoding", "delimiter", "decimal", "sheet", "header", "missing")
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def row_noise(options: Namespace) -> dict[str, Any]:
    """The new rows' weights and standard errors, from the columns that are named for them."""
    from marginalstan.io.column import tidy
    from marginalstan.io.opening import opened
    from marginalstan.io.source import Role
    from marginalstan.io.table import complete_rows

    columns = {key: tidy(name) for key in ("weights", "se") if (name := getattr(options, key)) is not None}
    if not columns:
        return {}
    if options.file is None:
        raise InputError("--weights and --se name columns of the new rows. Give their FILE too.")
    with opened(options.file, set(columns.values()), read_options(options)) as source:
        table = complete_rows(source, {name: {Role.NUMBERS} for name in columns.values()}, [], fitted={})
    return {key: table.numbers[name] for key, name in columns.items()}


def _matrices(texts: list[str], flag: str, labelled: bool) -> dict[str, Any]:
    from marginalstan.io import read_matrix

    found = {}
    for text in texts:
        name, _, path = text.partition("=")
        if not path:
            raise InputError(f"Cannot read {flag} {text!r}. Write it as TERM=FILE.")
        found[name.strip()] = read_matrix(path, labelled=labelled)
    return found


def model_from(options: Namespace) -> Model:
    from marginalstan.io import read_matrix

    errors = None if options.error_covariance is None else read_matrix(options.error_covariance)
    return Model.from_formula(
        options.formula,
        options.file,
        parse_priors(options.prior),
        options.weights,
        options.se,
        error_covariance=errors,
        covariances=with_relatives(_matrices(options.covariance, "--covariance", labelled=True), options),
        penalties=_matrices(options.penalty, "--penalty", labelled=False),
        read_options=read_options(options),
    )


def extra_data(options: Namespace) -> Any:
    try:
        return None if options.extra_data is None else json.loads(options.extra_data.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read --extra-data {options.extra_data} as JSON: {error}") from None


def centered(options: Namespace) -> bool | None:
    return None if options.parameterization is None else options.parameterization == "centered"


def sampler_settings(options: Namespace) -> dict[str, Any]:
    names = ("draws", "warmup", "chains", "seed", "engine", "template", "adapt_delta")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    return given | {"extra_data": extra_data(options), "centered": centered(options)}
