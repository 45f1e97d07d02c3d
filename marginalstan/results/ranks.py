"""A group term's effects, with their ranks."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import EPS, Array
from marginalstan.linalg.chunks import chunks
from marginalstan.results.summary import interval_table
from marginalstan.spec import Term
from marginalstan.spec.structure import SparsePrecision
from marginalstan.spec.variables import Variable, unused

STATISTICS = ("mean", "sd", "lower", "upper", "rank", "p_best", "column")


def _effects_of(result: Result, name: str) -> tuple[Term, Variable]:
    """A term goes by its own name, or by that in the posterior. The variable's first dimension holds the levels."""
    inputs = result.posterior.inputs
    pairs = [(term, names.value) for term, names in zip(inputs.terms, inputs.names, strict=True) if term.scales]
    if not pairs:
        raise InputError(f"The model has no group term, so none is called {name!r}. For a fixed factor, use means.")
    if not isinstance(name, str):
        raise InputError(f"term must be one term's name, not {name!r}.")
    named = {term.name: (term, value) for term, value in pairs} | {value: (term, value) for term, value in pairs}
    term, value = named[one_or_more(name, "term", named)[0]]
    if term.is_basis:
        raise InputError(
            f"{name!r} holds the coefficients of basis functions, and not the effects of levels, so they have no "
            "ranks. For the curve or the surface itself, use means, plot_effect or predict."
        )
    return term, result.variables[value]


def _ranks(draws: Array) -> pd.DataFrame:
    """From (draw, level). Levels that tie in a draw, as clones do, share their ranks and the first place."""
    total, count = draws.shape
    rank = np.zeros(count)
    best = np.zeros(count)
    for some in chunks(total, count):
        rank += rankdata(-draws[some], axis=1).sum(axis=0)
        is_best = draws[some] == draws[some].max(axis=1, keepdims=True)
        best += (is_best / is_best.sum(axis=1, keepdims=True)).sum(axis=0)
    return pd.DataFrame({"rank": rank / total, "p_best": best / total})


def _is_ancestor(term: Term) -> NDArray[np.bool_] | None:
    """If the levels are the nodes of a branching tree, whether each is an inner node that has no rows.

    A saved fit keeps only the precision, so the tree is recognised by that. Under Brownian motion its links form a
    forest, and its rows sum to 0 but for one in each part, which is a child of the root.
    """
    if term.groups is None or not isinstance(term.covariance, SparsePrecision):
        return None
    Q = term.covariance.precision
    links = (Q < 0).sum(axis=1)
    sums = Q.sum(axis=1)
    below_root = np.abs(sums) > 2 * (links + 1) * EPS * Q.diagonal()  # a bound on the rounding in that sum
    parts = connected_components(Q != 0, return_labels=False)
    nodes = len(links)
    has_only_links = (Q != 0).sum() == nodes + links.sum()  # no entry off the diagonal is positive
    edges = links.sum() / 2
    is_forest = has_only_links and edges == nodes - parts
    links_to_parent = np.where(below_root, 0, 1)
    children = links - links_to_parent
    if not (is_forest and below_root.sum() == parts and children.max() > 1):
        return None
    return (children > 0) & (np.bincount(term.groups.codes, minlength=len(links)) == 0)


def groups(result: Result, term: str, prob: float) -> pd.DataFrame:
    """A term with several columns has a block of rows for each, and its levels are ranked within each block."""
    own, variable = _effects_of(result, term)
    kept = own.ranked_levels
    levels, *columns = variable.coords.values()
    draws = result.draws_of(variable.name).reshape(math.prod(result.shape), len(levels), -1)
    means = np.reshape(result.moments(variable.name)[0], draws.shape[1:])
    is_ancestor = _is_ancestor(own)
    ranked = np.arange(len(levels))[kept if is_ancestor is None else ~is_ancestor]
    tables = []
    for j in range(draws.shape[2]):
        labels = {unused(term, STATISTICS): levels[kept]} | ({"column": columns[0][j]} if columns else {})
        table = interval_table(draws[:, kept, j], prob).assign(mean=means[kept, j])
        ranks = _ranks(draws[:, ranked, j]).set_axis(ranked)
        tables.append(pd.concat([pd.DataFrame(labels), table, ranks], axis=1))
    return pd.concat(tables, ignore_index=True)
