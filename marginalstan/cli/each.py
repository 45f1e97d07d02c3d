"""The command `each`: one model for every column that the left side of the formula matches."""

import sys
from argparse import Namespace
from collections.abc import Collection
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from marginalstan.arguments import fraction, warn_unused
from marginalstan.cli import output, parsing
from marginalstan.errors import InputError, listing
from marginalstan.formula.tree import names_in
from marginalstan.io.column import Column, tidy
from marginalstan.io.numbers import numbers
from marginalstan.io.opening import opened
from marginalstan.io.plink_codes import without_codes
from marginalstan.io.source import Blocks, Role, Source, UsedCells, Uses, matching
from marginalstan.model import posterior_of
from marginalstan.results import summary

STAND_IN = "each_outcome_"


class _Predictors(Source):
    """A file without its outcomes, and with a complete stand-in. No outcome's gaps then cost the others a row."""

    def __init__(self, source: Source, outcomes: Collection[str]) -> None:
        self.source = source
        self.names = [*("" if name in outcomes else name for name in source.names), STAND_IN]
        self.title = source.title
        self.index = source.index
        self.dialect = source.dialect
        self.advice = " A column that the left side matches is an outcome, and cannot be a predictor."
        self.first_outcome = next(iter(outcomes))

    def gather(self, uses: Uses, blocks: Blocks) -> UsedCells:
        in_file = {name: roles for name, roles in uses.items() if name != STAND_IN}
        cells = self.source.gather(in_file or {self.first_outcome: {Role.NUMBERS}}, blocks)
        columns = {name: cells.columns[name] for name in in_file}
        if STAND_IN in uses:
            noise = np.random.default_rng(0).normal(size=len(cells.rows))
            columns[STAND_IN] = Column(STAND_IN, noise, cells.rows, self.dialect)
        return replace(cells, columns=columns)


def _read(source: Source, names: list[str]) -> pd.DataFrame:
    uses = {name: {Role.NUMBERS} for name in names}
    source.positions(names)  # which refuses a repeated name
    columns = source.gather(uses, []).columns
    values, _ = without_codes(source, uses, {name: numbers(columns[name]) for name in names}, {})
    return pd.DataFrame(np.column_stack([values[name] for name in names]), columns=names)


def each(options: Namespace) -> None:
    left, tilde, right = options.formula.partition("~")
    pattern = tidy(left).strip("`\"'")
    if not (tilde and pattern):
        raise InputError("Put a pattern of outcome columns left of the ~, as in 'gene_* ~ x + (1 | batch)'.")
    if options.out and options.out.exists() and not options.force:
        raise InputError(f"{options.out} exists. Choose another file, or add --force to replace it.")
    if options.out and (options.out.is_dir() or not options.out.parent.is_dir()):
        raise InputError(f"--out needs a file in a folder that exists, not {options.out}.")
    prob = fraction(options.prob, "--prob")
    stan = {"--template": options.template, "--extra-data": options.extra_data}
    warn_unused("on the command each", **stan, **{"--parameterization": options.parameterization})

    of_model = copy(options)
    of_model.formula = f"{STAND_IN} ~{right}"
    wanted = names_in(of_model.formula) - {STAND_IN} | {tidy(name) for name in (options.weights, options.se) if name}
    with opened(options.file, wanted, parsing.read_options(options)) as source:
        names = matching(pattern, source.data_names)
        if not names:
            raise InputError(f"No column of {source.title} matches {pattern!r}. It has {listing(source.data_names)}.")
        Y = _read(source, names)
        of_model.file = _Predictors(source, dict.fromkeys(names))
        model = parsing.model_from(of_model)
    kept = posterior_of(model).inputs.row_index.kept
    table = model.fit_each(Y.loc[kept].set_axis(posterior_of(model).inputs.rows), prob=prob, seed=options.seed)
    table = table.reset_index()

    if options.format == "json":
        text = output.as_json(table)
    elif options.format == "csv" or options.out:
        text = output.as_csv(table)
    else:
        estimates = summary.formatted(table.iloc[:, 2:-1])
        text = pd.concat([table.iloc[:, :2], estimates, table["problem"]], axis=1).to_string(index=False) + "\n"
    if options.out:
        options.out.write_text(text, encoding="utf-8")
        print(f"Wrote {len(names):,} outcomes to {options.out}", file=sys.stderr)
    else:
        sys.stdout.write(text)
