"""Summary tables, and how they are shown."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from marginalstan.assembly.inputs import Inputs
from marginalstan.linalg.arrays import Array
from marginalstan.results.diagnostics import bulk_ess, rhat, tail_ess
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


def split_by_size(inputs: Inputs, variables: Mapping[str, Variable], longest: int) -> tuple[list[str], list[str]]:
    """The variables for a brief summary, and a description of each of the others."""
    fixed = [name.value for term, name in zip(inputs.terms, inputs.names, strict=True) if isinstance(term, Fixed)]
    sizes = {name: math.prod(variable.shape) for name, variable in variables.items()}
    shown = [name for name, size in sizes.items() if size <= longest or name in fixed or name in inputs.scale_names]
    return shown, [f"{name} ({size:,} values)" for name, size in sizes.items() if name not in shown]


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
