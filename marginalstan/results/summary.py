"""Summary tables, and how they are shown."""

import math
import sys
from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from marginalstan.arguments import fraction
from marginalstan.inference.diagnostics import bulk_ess, rhat, tail_ess
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.describe import heading
from marginalstan.resources import require_memory
from marginalstan.results import display
from marginalstan.results.groups import labelled
from marginalstan.spec.variables import Variable

PROB = 0.9
"""The default probability of an interval. Public signatures spell it out, so that their help shows it."""
DECIMALS = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3, "p_positive": 3, "rank": 1, "p_best": 3}
"""Our convention of display for the columns that have no unit."""
SHORT = 12
"""A block with more coefficients than this is left out of a brief summary, so that it fits on a screen.
It is our convention of display."""


def element_names(variable: Variable) -> list[str]:
    if not variable.coords:
        return [variable.name]
    return [f"{variable.name}[{', '.join(map(str, labels))}]" for labels in product(*variable.coords.values())]


def distinct_elements(result: Result, name: str) -> dict[str, int]:
    """A variable's elements and their flat positions. Those of a correlation matrix are the ones above its diagonal."""
    variable = result.variables[name]
    names = element_names(variable)
    shape = variable.shape
    is_correlation = name in result.posterior.inputs.scale_names and len(shape) >= 2
    is_distinct = np.triu(np.ones(shape), 1) if is_correlation else np.ones(shape)
    return {names[i]: int(i) for i in np.flatnonzero(is_distinct)}


def moment(result: Result, name: str, which: Literal["mean", "sd"]) -> xr.DataArray:
    variable = result.variable(name)
    mean, sd = result.moments(variable.name)
    return labelled(np.array(mean if which == "mean" else sd), variable.coords).rename(variable.name)


def covariance(result: Result, name: str) -> xr.DataArray:
    variable = result.variable(name)
    size = math.prod(variable.shape)
    # The measured peak was 3 such arrays.
    require_memory(4 * size * size, f"The covariance of {name!r}, which has {size:,} elements,", "Use sd().")
    coords = variable.coords | {f"{dim}_bis": labels for dim, labels in variable.coords.items()}
    return labelled(result.covariance(variable.name).reshape(variable.shape * 2), coords).rename(variable.name)


def quantiles(draws: Array, prob: float = PROB) -> dict[str, Array]:
    """The median and the ends of the central interval, named by their percentages."""
    tail = (1 - fraction(prob, "prob")) / 2
    # (1 - 0.9) / 2 is 0.04999999999999999. Rounding off a double's last digits makes it 0.05, and its name q5.
    shares = [round(share, 14) for share in (tail, 0.5, 1 - tail)]
    names = [f"q{100 * share:.12g}" for share in shares]
    return dict(zip(names, np.quantile(draws, shares, axis=(0, 1)), strict=True))


def interval_table(draws: Array, prob: float) -> pd.DataFrame:
    """A row for each column of (draw, quantity)."""
    lower, _, upper = quantiles(draws[None], prob).values()
    sd = draws.std(axis=0, ddof=int(len(draws) > 1))
    return pd.DataFrame({"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper})


def _table(result: Result, variable: Variable, prob: float) -> pd.DataFrame:
    mean, sd = result.moments(variable.name)
    columns = {"mean": np.ravel(mean), "sd": np.ravel(sd)}
    draws = result.draws.get(variable.name)
    if draws is not None:
        draws = draws.reshape(*draws.shape[:2], -1).astype(float, copy=False)
        columns |= quantiles(draws, prob)
        columns |= {"ess_bulk": bulk_ess(draws), "ess_tail": tail_ess(draws), "r_hat": rhat(draws)}
    return pd.DataFrame(columns, index=element_names(variable))


def summarise(result: Result, names: str | Sequence[str] | None = None, prob: float = PROB) -> pd.DataFrame:
    prob = fraction(prob, "prob")
    if isinstance(names, str):
        names = [names]
    chosen = result.variables if names is None else names
    return pd.concat([_table(result, result.variable(name), prob) for name in chosen])


def brief(result: Result, longest: int, elsewhere: str, prob: float = PROB) -> tuple[str, pd.DataFrame, list[str]]:
    """The facts of the run, the summary without its long blocks, and a note on where to find those."""
    report = result.report
    inputs = result.posterior.inputs
    facts = [report.method + (f" on the {report.engine} engine" if report.engine else "")]
    if report.changes:
        facts.append(f"with the template {report.ready}" if report.ready else "with a template that changes the model")
    if result.draws:
        facts.append("{} chains of {:,} draws".format(*result.shape))
    if report.error is not None:
        facts.append(f"error {report.error:.0e}")
    if report.log_evidence is not None:
        facts.append(f"log evidence {report.log_evidence:.2f}")

    fixed = [name.value for term, name in zip(inputs.terms, inputs.names, strict=True) if not term.scales]
    sizes = {name: math.prod(variable.shape) for name, variable in result.variables.items()}
    shown = [name for name, size in sizes.items() if size <= longest or name in fixed or name in inputs.scale_names]
    hidden = [f"{name} ({size:,} values)" for name, size in sizes.items() if name not in shown]
    rows = [summarise(result, name, prob).iloc[list(distinct_elements(result, name).values())] for name in shown]
    return (
        ", ".join([*facts, f"{report.timings['total']:.2g} s"]),
        formatted(pd.concat(rows)) if shown else pd.DataFrame(),
        [f"{elsewhere} also has {', '.join(hidden)}."] if hidden else [],
    )


def as_text(result: Result, longest: int, elsewhere: str, prob: float = PROB) -> str:
    facts, rows, notes = brief(result, longest, elsewhere, prob)
    return "\n".join([f"Fit: {facts}", *([rows.to_string()] if len(rows) else []), *notes])


def _warnings(result: Result) -> list[str]:
    return [f"Warning: {problem}" for problem in result.report.problems]


def fit_as_text(result: Result) -> str:
    """What printing a fit shows."""
    return "\n".join([as_text(result, SHORT, "summary()"), *_warnings(result)])


def fit_as_html(result: Result) -> str:
    """The same for a notebook."""
    facts, table, notes = brief(result, SHORT, "summary()")
    title = heading(result.posterior.inputs)
    return display.page("Fit", title, facts, table.reset_index(names=""), labels=1, notes=notes + _warnings(result))


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """As text, with each row's values rounded to the third digit of its sd."""

    def show(value: float, sd: float, column: str) -> str:
        if math.isnan(value):
            return ""
        if column in DECIMALS:
            return f"{value:.{DECIMALS[column]}f}"
        if not (math.isfinite(value) and 0 < sd < math.inf):
            return f"{value:.4g}"
        decimals = 2 - math.floor(math.log10(sd))
        if -6 <= decimals <= 6:  # the six decimals that pandas shows by default
            return f"{value:.{max(decimals, 0)}f}"
        # Very large and very small numbers take scientific notation, with no more digits than a double holds.
        exponent = math.floor(math.log10(abs(value) or sd))
        digits = min(max(decimals + exponent, 0), sys.float_info.dig)
        return f"{value:.{digits}e}"

    text = {c: [show(v, sd, str(c)) for v, sd in zip(summary[c], summary["sd"], strict=True)] for c in summary}
    return pd.DataFrame(text, index=summary.index)
