"""Each term's share of the outcome's variance, draw by draw. Every row counts the same, whatever its weight."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from marginalstan.arguments import one_or_more
from marginalstan.errors import InputError
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, centred, summarise
from marginalstan.precompute.design import Design, structure_root
from marginalstan.results.effects import block_mean, scale_factor
from marginalstan.results.noise import row_noise
from marginalstan.results.summary import interval_table
from marginalstan.spec import Fixed, Grouped, Pooled, Smooth

TermNames = str | Sequence[str]


def _covariance(term: Fixed | Pooled, basis: Array | None = None) -> Array:
    """Of the columns of X times the basis, over the rows."""
    summary, n = summarise(term.X.values), term.X.shape[0]
    columns = Columns([centred(term.X.values, summary.mean, summary.sd, basis)], n)
    if basis is None:
        return dense(columns.cross(columns)) / n
    R = columns.r_factor()[0]
    return R.T @ R / n


def _quadratic(b: Array, covariance: Array) -> Array:
    return np.einsum("si,si->s", b @ covariance, b).clip(0)


def _fixed(term: Fixed, position: int, b: Array, design: Design | None) -> Array:
    """The variance of X b."""
    if design is None or not design.fixed.intercept.any():
        return _quadratic(b, _covariance(term))
    fixed, place = design.fixed, design.fixed.places[position]
    left = fixed.summary.mean[place] - fixed.center[place]
    R = design.fixed_factor[:, place] - np.outer(design.fixed_factor @ fixed.intercept, left)
    R[:, fixed.summary.sd[place] == 0] = 0
    return np.sum((b @ R.T) ** 2, axis=1) / design.n


def _spread(term: Pooled, position: int, design: Design | None) -> float:
    """The rows' mean prior variance when the scale is 1, with the columns centred."""
    n, root = term.X.shape[0], structure_root(term)
    if design is not None and position in design.centers and design.rotation(position) is not None:
        return float(design.squares(position)[0]) / n
    summary = summarise(term.X.values)
    if root is None:
        return float(summary.sd @ summary.sd) * (n - 1) / n
    return float(np.sum(Columns([centred(term.X.values, summary.mean, summary.sd)], n).norms(root) ** 2)) / n


def _unshrunk(result: Result, term: Pooled, position: int) -> Array | float:
    """The variance that comes of the block's mean, and of the directions that its penalty leaves free."""
    if term.mean == 0 and term.penalty is None:
        return 0.0
    names, k = result.posterior.inputs.names[position], term.X.shape[1]
    weights, basis = block_mean(term, names, result.draws_of), np.ones((k, 1))
    if term.penalty is not None:
        b = result.draws_of(names.value) if names.value in result.draws else result.moments(names.value)[0]
        free = b.reshape(-1, k) @ term.penalty.null - weights * term.penalty.null.sum(axis=0)
        weights = np.hstack([np.broadcast_to(weights, (len(free), 1)), free])
        basis = np.hstack([basis, term.penalty.null])
    return _quadratic(weights, _covariance(term, basis))


def variances(result: Result) -> dict[str, Array]:
    posterior, total = result.posterior, math.prod(result.shape)
    inputs, parts = posterior.inputs, {}
    # The precompute serves if it is done and unweighted. Otherwise a pass over the rows costs less than it would.
    design = posterior.design if "regression" in vars(posterior) and inputs.noise.root_weight is None else None
    for i, (term, names) in enumerate(zip(inputs.terms, inputs.names, strict=True)):
        if isinstance(term, Fixed):
            parts[names.value] = _fixed(term, i, result.draws_of(names.value).reshape(total, -1), design)
            continue
        if isinstance(term, Smooth):  # its prior's variance lies mostly in the smoothest curves, whatever the data show
            parts[names.value] = _quadratic(result.draws_of(names.value).reshape(total, -1), _covariance(term))
            continue
        R = scale_factor(term, names, result.draws_of, total)
        if isinstance(term, Grouped):
            X = term.X.values
            own = 1.0 if term.covariance is None else np.diag(term.covariance.matrix)[term.groups.codes]
            parts[names.value] = np.einsum("sij,sij->s", R @ ((X.T * own) @ X), R) / len(X)
        else:
            parts[names.value] = R[:, 0, 0] ** 2 * _spread(term, i, design) + _unshrunk(result, term, i)
    return parts | {"sigma": np.broadcast_to(row_noise(inputs.noise, result.draws_of).mean_variance(), total)}


def _matched(given: TermNames, what: str, names: list[str], aliases: Mapping[str, str]) -> list[str]:
    """Each entry is a term's name, or a pattern such as "chr*"."""
    chosen = []
    for one in given if isinstance(given, list | tuple | set | np.ndarray | pd.Index) else [given]:
        one = aliases.get(one, one) if isinstance(one, str) and one not in names else one
        alike = [name for name in names if isinstance(one, str) and one not in names and fnmatchcase(name, one)]
        chosen += alike or one_or_more(one, what, names)
    return list(dict.fromkeys(chosen))


def variance_shares(
    result: Result, prob: float, sums: Mapping[str, TermNames] | None, exclude: TermNames
) -> pd.DataFrame:
    if not isinstance(sums, Mapping | None):
        raise InputError(f"sums must map a new row's name to its terms, as in {{'genetic': 'chr*'}}, not {sums!r}.")
    inputs, parts = result.posterior.inputs, variances(result)
    aliases = {term.name: names.value for term, names in zip(inputs.terms, inputs.names, strict=True)}
    for name in _matched(exclude, "exclude", list(parts), aliases):
        del parts[name]
    if not np.all(whole := sum(parts.values())):
        raise InputError("exclude leaves no variance to share. Keep sigma, or a term that varies.")
    shares = {name: part / whole for name, part in parts.items()}
    for name, members in (sums or {}).items():
        if name in parts or not (terms := _matched(members, f"sums[{name!r}]", list(parts), aliases)):
            raise InputError(f"sums[{name!r}] must have a name that no term has, and at least one term.")
        shares[name] = np.sum([shares[term] for term in terms], axis=0)
    table = interval_table(np.column_stack(list(shares.values())), prob)
    return table.set_axis(pd.Index(list(shares), name="term"))
