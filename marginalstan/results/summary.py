"""Summary tables, and how they are shown."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from marginalstan.inference.diagnostics import bulk_ess, rhat, tail_ess
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.spec import Fixed
from marginalstan.spec.variables import Variable

QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
SHORT = 12
"""A block with more coefficients than this is left out of a brief summary."""


def element_names(variable: Variable) -> list[str]:
    if not variable.coords:
        return [variable.name]
    return [f"{variable.name}[{', '.join(map(str, labels))}]" for labels in product(*variable.coords.values())]


def quantiles(draws: Array) -> dict[str, Array]:
    return dict(zip(QUANTILES, np.quantile(draws, list(QUANTILES.values()), axis=(0, 1)), strict=True))


def table(variable: Variable, mean: Array, sd: Array, draws: Array | None) -> pd.DataFrame:
    columns = {"mean": np.ravel(mean), "sd": np.ravel(sd)}
    if draws is not None:
        draws = draws.reshape(*draws.shape[:2], -1).astype(float, copy=False)
        columns |= quantiles(draws) | {"ess_bulk": bulk_ess(draws), "ess_tail": tail_ess(draws), "r_hat": rhat(draws)}
    return pd.DataFrame(columns, index=element_names(variable))


def summarise(result: Result, names: str | Sequence[str] | None = None) -> pd.DataFrame:
    variables = map(
        result.variable, result.variables if names is None else [names] if isinstance(names, str) else names
    )
    return pd.concat([table(v, *result.moments(v.name), result.draws.get(v.name)) for v in variables])


def brief(result: Result, longest: int, elsewhere: str) -> tuple[str, pd.DataFrame, list[str]]:
    """The facts of the run, the summary without its long blocks, and a note on where to find those."""
    report, inputs = result.report, result.posterior.inputs
    facts = [report.method + (f" on the {report.engine} engine" if report.engine else "")]
    facts += ["{} chains of {:,} draws".format(*result.shape)] if result.draws else []
    facts += [f"error {report.error:.0e}"] if report.error is not None else []
    facts += [f"log evidence {report.log_evidence:.2f}"] if report.log_evidence is not None else []
    fixed = [name.value for term, name in zip(inputs.terms, inputs.names, strict=True) if isinstance(term, Fixed)]
    sizes = {name: math.prod(variable.shape) for name, variable in result.variables.items()}
    shown = [name for name, size in sizes.items() if size <= longest or name in fixed or name in inputs.scale_names]
    hidden = [f"{name} ({size:,} values)" for name, size in sizes.items() if name not in shown]
    return (
        ", ".join([*facts, f"{report.timings['total']:.2g} s"]),
        formatted(summarise(result, shown)) if shown else pd.DataFrame(),
        [f"{elsewhere} also has {', '.join(hidden)}."] if hidden else [],
    )


def as_text(result: Result, longest: int, elsewhere: str) -> str:
    facts, rows, notes = brief(result, longest, elsewhere)
    return "\n".join([f"Fit: {facts}", *([rows.to_string()] if len(rows) else []), *notes])


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """As text, with each row's values rounded to the third digit of its sd."""

    def show(value: float, sd: float, column: str) -> str:
        if column.startswith("ess") or column == "r_hat":
            return "" if math.isnan(value) else f"{value:.{3 if column == 'r_hat' else 0}f}"
        if not (math.isfinite(value) and 0 < sd < math.inf):
            return f"{value:.4g}"
        decimals = 2 - math.floor(math.log10(sd))
        if -6 <= decimals <= 6:
            return f"{value:.{max(decimals, 0)}f}"
        return f"{value:.{min(max(decimals + math.floor(math.log10(abs(value) or sd)), 0), 15)}e}"

    text = {c: [show(v, sd, str(c)) for v, sd in zip(summary[c], summary["sd"], strict=True)] for c in summary}
    return pd.DataFrame(text, index=summary.index)
