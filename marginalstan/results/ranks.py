"""A group term's effects, with their ranks."""

import math

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import chunks
from marginalstan.results.summary import interval_table
from marginalstan.spec.variables import Variable, unused

STATISTICS = ("mean", "sd", "lower", "upper", "rank", "p_best", "column")


def effects_of(result: Result, term: str) -> Variable:
    """A term goes by its own name, or by that in the posterior. Its first dimension holds the levels."""
    inputs = result.posterior.inputs
    pairs = [(one.name, names.value) for one, names in zip(inputs.terms, inputs.names, strict=True) if one.scales]
    if not pairs:
        raise InputError(f"The model has no group term, so none is called {term!r}. For a fixed factor, use means.")
    if not isinstance(term, str):
        raise InputError(f"term must be one term's name, not {term!r}.")
    named = dict(pairs) | {value: value for _, value in pairs}
    return result.variables[named[one_or_more(term, "term", named)[0]]]


def _ranked(draws: Array, prob: float) -> pd.DataFrame:
    """From (draw, level). Levels that tie in a draw, as clones do, share their ranks and the first place."""
    total, count = draws.shape
    rank = np.zeros(count)
    best = np.zeros(count)
    for some in chunks(total, count):
        rank += rankdata(-draws[some], axis=1).sum(axis=0)
        is_best = draws[some] == draws[some].max(axis=1, keepdims=True)
        best += (is_best / is_best.sum(axis=1, keepdims=True)).sum(axis=0)
    return interval_table(draws, prob).assign(rank=rank / total, p_best=best / total)


def groups(result: Result, term: str, prob: float) -> pd.DataFrame:
    """A term with several columns has a block of rows for each, and its levels are ranked within each block."""
    variable = effects_of(result, term)
    levels, *columns = variable.coords.values()
    draws = result.draws_of(variable.name).reshape(math.prod(result.shape), len(levels), -1)
    means = np.reshape(result.moments(variable.name)[0], draws.shape[1:])
    tables = []
    for j in range(draws.shape[2]):
        labels = {unused(term, STATISTICS): levels} | ({"column": columns[0][j]} if columns else {})
        table = _ranked(draws[:, :, j], prob).assign(mean=means[:, j])
        tables.append(pd.concat([pd.DataFrame(labels), table], axis=1))
    return pd.concat(tables, ignore_index=True)
