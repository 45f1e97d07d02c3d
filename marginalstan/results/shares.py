"""Each term's share of the outcome's variance, draw by draw. Every row counts the same, whatever its weight."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError
from marginalstan.inference.result import Result, scale_name
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.columns import Columns, centred, summarise
from marginalstan.precompute.design import Design, structure_root
from marginalstan.results import templated
from marginalstan.results.effects import block_mean, roots_by_draw, scale_factor
from marginalstan.results.families import family_of
from marginalstan.results.noise import row_noise
from marginalstan.results.own_nodes import own_nodes
from marginalstan.results.predictors import fitted_column
from marginalstan.results.summary import interval_table
from marginalstan.spec import Sigma, Term
from marginalstan.spec.levels import Factor, as_factor
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.structure import KnownCovariance
from marginalstan.spec.variables import unused

TermNames = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class Variances:
    """What each term adds to the outcome's variance, by its name in the posterior. The first axis is the draw."""

    expected: dict[str, Array]
    """The variance that a term's scales imply. Such terms are independent of all others a priori."""
    fitted: dict[str, Array]
    """The centred X b of what has no such variance, in coordinates whose sum of squares is its variance."""

    def of(self, names: Collection[str]) -> Array:
        """The variance of these terms' sum, in which their fitted values may cancel or add to each other."""
        variance = np.sum([self.expected[name] for name in names], axis=0)
        fitted = [self.fitted[name] for name in names if name in self.fitted]
        return variance + np.sum(np.sum(fitted, axis=0) ** 2, axis=1) if fitted else variance


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A term's columns times the basis, if it has one, times coefficients as (draw, column)."""

    name: str
    term: Term
    coefficients: Array
    basis: Array | None = None


def _centred_factor(parts: Sequence[_Fitted], design: Design | None) -> Array:
    """An R for which RᵀR has the cross-products of all the parts' centred columns."""
    if design is not None and design.fixed.intercept.any() and all(not part.term.scales for part in parts):
        fixed = design.fixed
        count = len(design.fixed.summary.mean)
        left = fixed.summary.mean - fixed.center[:count]
        R = design.fixed_factor[:, :count] - np.outer(design.fixed_factor @ fixed.intercept, left)
        return np.where(fixed.summary.sd == 0, 0, R)
    columns = []
    for part in parts:
        summary = summarise(part.term.X.values)
        columns.append(centred(part.term.X.values, summary.mean, summary.sd, part.basis))
    return Columns(columns, parts[0].term.X.shape[0]).r_factor()[0]


def _spread(term: Term, position: int, design: Design | None, centre: bool) -> float:
    """The rows' mean prior variance when the scale is 1, with the columns centred."""
    n = term.X.shape[0]
    root = structure_root(term)
    if not centre:
        return float(np.sum((term.X.dense() if root is None else term.X.dense() @ root) ** 2)) / n
    if design is not None and position in design.centers and design.rotation(position) is not None:
        return float(design.squares(position)[0]) / n
    summary = summarise(term.X.values)
    if root is None:
        return float(summary.sd @ summary.sd) * (n - 1) / n
    return float(np.sum(Columns([centred(term.X.values, summary.mean, summary.sd)], n).norms(root) ** 2)) / n


def _unshrunk(result: Result, term: Term, position: int) -> _Fitted:
    """The part of a block that its scale does not govern: its mean, and the directions that its penalty leaves free."""
    names = result.posterior.inputs.names[position]
    k = term.X.shape[1]
    weights = block_mean(term, names, result.draws_of)
    basis = np.ones((k, 1))
    if term.penalty is not None:
        b = result.draws_of(names.value) if names.value in result.draws else result.moments(names.value)[0]
        free = b.reshape(-1, k) @ term.penalty.null - weights * term.penalty.null.sum(axis=0)
        weights = np.hstack([np.broadcast_to(weights, (len(free), 1)), free])
        basis = np.hstack([basis, term.penalty.null])
    return _Fitted(names.value, term, weights, basis)


def _level_variances(covariance: KnownCovariance | None, groups: Factor, centre: bool) -> Array | float:
    """Each row's diagonal entry of the known covariance, once that is centred over the rows.

    What all the rows' levels share moves the outcome's mean, and adds nothing to its variance.
    """
    if covariance is None:
        return 1.0
    if not centre:
        return covariance.variances[groups.codes]
    frequencies = np.bincount(groups.codes, minlength=len(groups.levels)) / len(groups.codes)
    with_mean = covariance.times(frequencies)
    return (covariance.variances - 2 * with_mean + frequencies @ with_mean).clip(0)[groups.codes]


def _varying_moments(result: Result, term: Term, position: int, centre: bool) -> Array:
    """For a term whose covariance has parameters: the rows' mean of x xᵀ times their centred prior variance.

    It is (draw, column, column), for the columns x that have a scale each.
    """
    n = term.X.shape[0]
    X = term.X.values
    names = result.posterior.inputs.names[position]
    if term.groups is None:
        roots = roots_by_draw(term, names, result.draws_of)
        R = _centred_factor([_Fitted(term.name, term, np.zeros(0))], None) if centre else term.X.dense()
        squares = [np.sum((R * root if root.ndim == 1 else R @ root) ** 2) for root in roots]
        return np.reshape(squares, (-1, 1, 1)) / n
    codes = term.groups.codes
    moments = np.zeros((math.prod(result.shape), X.shape[1], X.shape[1]))
    frequencies = np.bincount(codes, minlength=len(term.groups.levels)) / n
    for node in own_nodes(term, names, result.draws_of):
        diagonal, with_mean = term.variances_and_product(node.value, frequencies)
        by_level = diagonal - 2 * with_mean + frequencies @ with_mean if centre else diagonal
        moments[node.draws] += node.shares[:, None, None] * ((X.T * by_level[codes]) @ X / n)
    return moments


def _at_rows(term: Term, rows: Index | None) -> Term:
    """The term with only some of its rows, for the functions here. It keeps all its levels."""
    if rows is None:
        return term
    some = copy.copy(term)
    groups = None if term.groups is None else Factor(term.groups.codes[rows], term.groups.levels)
    vars(some).update(X=Matrix(term.X.values[rows], term.X.columns), groups=groups)
    return some


def prior_variance(
    result: Result, position: int, rows: Index | None = None, design: Design | None = None, centre: bool = True
) -> Array:
    """The rows' mean variance that one term's scales imply, by draw. To `centre` leaves out what all the rows share."""
    inputs = result.posterior.inputs
    term = _at_rows(inputs.terms[position], rows)
    R = scale_factor(term, inputs.names[position], result.draws_of, math.prod(result.shape))
    name = inputs.names[position].value
    if name in result.report.scaled:
        if term.groups is None or term.typical_covariance is not None:
            templated.require_unchanged(result, f"The variance of {name!r}")
        assert term.groups is not None
        squares = np.bincount(term.groups.codes, term.X.values[:, 0] ** 2, len(term.groups.levels)) / term.X.shape[0]
        return R[:, 0, 0] ** 2 * (result.draws[scale_name(name)].reshape(len(R), -1) ** 2 @ squares)
    if term.declared:
        moments = _varying_moments(result, term, position, centre)
    elif term.groups is not None:
        X = term.X.values
        moments = (X.T * _level_variances(term.covariance, term.groups, centre)) @ X / len(X)
    else:
        moments = np.array([[_spread(term, position, design, centre)]])
    return np.einsum("sij,sij->s", R @ moments, R)


def _noise_variance(result: Result, rows: Index | None) -> Array:
    noise = row_noise(result.posterior.inputs.noise, result.draws_of)
    if rows is not None:
        spread = None if noise.spread is None else Sigma(noise.spread.X.values[rows])
        noise = replace(noise, unit=noise.unit if len(noise.unit) == 1 else noise.unit[rows], spread=spread)
    return noise.mean_variance() * family_of(result, "the noise's variance", templated.IN_STAN).variance()


def variances(result: Result, rows: Index | None = None) -> Variances:
    """Each term's variance under each draw, over all the rows or some, by the definitions in docs/fits.md."""
    posterior = result.posterior
    total = math.prod(result.shape)
    inputs = posterior.inputs
    expected = {}
    parts = []
    # Reuse the precompute if it is already done and has no weights. Otherwise one pass over the rows is cheaper.
    is_reusable = "regression" in vars(posterior) and inputs.noise.root_weight is None and rows is None
    design = posterior.design if is_reusable else None
    for i, names in enumerate(inputs.names):
        term = _at_rows(inputs.terms[i], rows)
        if term.shares_by_fitted_values or (names.value in result.report.scaled and term.groups is None):
            expected[names.value] = np.zeros(total)
            parts.append(_Fitted(names.value, term, result.draws_of(names.value).reshape(total, -1)))
            continue
        expected[names.value] = prior_variance(result, i, rows, design)
        if term.mean != 0 or term.penalty is not None:
            parts.append(_unshrunk(result, term, i))
    expected["sigma"] = np.broadcast_to(_noise_variance(result, rows), total)

    fitted = {}
    if parts:
        factor = _centred_factor(parts, design) / np.sqrt(len(inputs.y if rows is None else rows))
        ends = np.cumsum([part.coefficients.shape[1] for part in parts])
        for part, own in zip(parts, np.split(factor, ends[:-1], axis=1), strict=True):
            fitted[part.name] = np.broadcast_to(part.coefficients @ own.T, (total, len(factor)))
    return Variances(expected, fitted)


def _matched(given: TermNames, what: str, names: list[str], aliases: Mapping[str, str]) -> list[str]:
    """Each entry is a term's name, or a pattern such as "chr*"."""
    chosen = []
    entries = given if isinstance(given, list | tuple | set | np.ndarray | pd.Index) else [given]
    for one in entries:
        one = aliases.get(one, one) if isinstance(one, str) and one not in names else one
        alike = [name for name in names if isinstance(one, str) and one not in names and fnmatchcase(name, one)]
        chosen += alike or one_or_more(one, what, names)
    return list(dict.fromkeys(chosen))


def variance_shares(
    result: Result, prob: float, sums: Mapping[str, TermNames] | None, exclude: TermNames, by: str | ArrayLike | None
) -> pd.DataFrame:
    if not isinstance(sums, Mapping | None):
        raise InputError(f"sums must map a new row's name to its terms, as in {{'genetic': 'chr*'}}, not {sums!r}.")
    if by is None:
        return _shares(result, variances(result), prob, sums, exclude)
    inputs = result.posterior.inputs
    column = fitted_column(inputs, by, "by") if isinstance(by, str) else inputs.row_index.aligned(by, "by")
    factor = as_factor(column, "by")
    if len(factor.codes) != len(inputs.y):
        raise InputError(f"by must be one column's name, or a label for each of the {len(inputs.y):,} fitted rows.")
    tables = {}
    for code in np.unique(factor.codes):
        parts = variances(result, np.flatnonzero(factor.codes == code))
        tables[factor.levels[code]] = _shares(result, parts, prob, sums, exclude)
    return pd.concat(
        tables, names=[unused(by, ("term", "mean", "sd", "lower", "upper")) if isinstance(by, str) else "level"]
    )


def _shares(
    result: Result, parts: Variances, prob: float, sums: Mapping[str, TermNames] | None, exclude: TermNames
) -> pd.DataFrame:
    inputs = result.posterior.inputs
    aliases = {term.name: names.value for term, names in zip(inputs.terms, inputs.names, strict=True)}
    excluded = _matched(exclude, "exclude", list(parts.expected), aliases)
    kept = [name for name in parts.expected if name not in excluded]
    if not np.all(whole := parts.of(kept)):
        raise InputError("exclude leaves no variance to share. Keep sigma, or a term that varies.")
    shares = {name: parts.of([name]) / whole for name in kept}
    for name, members in (sums or {}).items():
        if name in kept or not (terms := _matched(members, f"sums[{name!r}]", kept, aliases)):
            raise InputError(f"sums[{name!r}] must have a name that no term has, and at least one term.")
        shares[name] = parts.of(terms) / whole
    table = interval_table(np.column_stack(list(shares.values())), prob)
    return table.set_axis(pd.Index(list(shares), name="term"))
