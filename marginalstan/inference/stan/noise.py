"""The data of a residual structure, under the names that noise.stan.jinja declares."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.spec.ar1 import AR1
from marginalstan.spec.error_covariance import KnownCorrelation
from marginalstan.spec.precision import Structure
from marginalstan.spec.residuals import distinct_pairs
from marginalstan.spec.unstructured import Unstructured

DENSE_SHARE = 0.15
"""A known correlation whose inverse has this share of its entries goes to the full program as a matrix."""


def correlation_name(structure: Structure | None) -> str:
    """The branch that the templates take, which is empty if the rows are independent."""
    correlation = structure and structure.correlation
    if isinstance(correlation, KnownCorrelation):
        return "dense" if len(correlation.pairs.first) > DENSE_SHARE * correlation.n**2 else "sparse"
    return "" if correlation is None else {AR1: "ar1", Unstructured: "us"}[type(correlation)]


def serial_view(structure: Structure | None) -> SimpleNamespace | None:
    """Of AR(1) residuals: the name of their parameter, whether rho has a sign, and whether the prior is on rho."""
    if structure is None or not isinstance(ar1 := structure.correlation, AR1):
        return None
    return SimpleNamespace(name=ar1.value_name, signed=ar1.rho_has_sign, stated=structure.priors["rho"] is not None)


def _lags(ar1: AR1) -> Index:
    """Those of the steps before and after each row. One past the last lag is none."""
    lags, steps = np.full((2, ar1.n), len(ar1.steps.gaps)), ar1.steps
    lags[0, steps.later] = lags[1, steps.earlier] = steps.lag
    return lags


def _patterns(us: Unstructured) -> tuple[Array, Index, Index]:
    """Which visits each pattern has, each group's pattern, and each row's group. Groups go in order of pattern."""
    group = np.unique(us.groups.codes, return_inverse=True)[1]
    seen = np.zeros((group.max() + 1, len(us.visit.levels)))
    seen[group, us.visit.codes] = 1
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
    order = np.argsort(pattern.ravel(), kind="stable")
    return patterns, pattern.ravel()[order], np.argsort(order)[group]


def _shared(posterior: Posterior, structure: Structure) -> dict[str, Any]:
    data: dict[str, Any] = {}
    if structure.sigma is not None:
        place, axes = posterior.space.noise["b_sigma"]
        count = place.stop - place.start
        mean, sd = np.array([(one.mean, one.sd) for one in structure.sigma.resolved(structure.priors["b_sigma"])]).T
        data |= {"b_sigma_size_": count, "b_sigma_mean_": mean, "b_sigma_sd_": sd}
        data["b_sigma_unit_"] = axes.decode(np.ones((1, count)))[0][0]
    if isinstance(correlation := structure.correlation, AR1):
        data |= {"lags_": len(correlation.steps.gaps), "gap_": correlation.spans}
        data |= {} if correlation.unit == 1 else {"gap_unit_": correlation.unit}
    return data


def marginal_noise(posterior: Posterior) -> dict[str, Any]:
    """What makes the weight of each kind of pair, which is read off one pair of that kind."""
    if (structure := posterior.regression.structure) is None:
        return {}
    pairs, correlation = structure.pairs, structure.correlation
    i, j = np.empty((2, pairs.kinds), dtype=np.intp)
    i[pairs.kind], j[pairs.kind] = pairs.first, pairs.second
    data = _shared(posterior, structure) | {"q_": pairs.kinds}
    if structure.sigma is not None:
        X = structure.sigma.X.values
        data |= {"b_sigma_pair_": X[i] + X[j], "b_sigma_total_": structure.sigma.totals}
    if isinstance(correlation, AR1):
        (before, after), diagonal = _lags(correlation), i == j
        own, *sides = distinct_pairs(before[i[diagonal]], after[i[diagonal]])
        place = len(sides[0]) + before[np.where(correlation.time[i] > correlation.time[j], i, j)]
        place[diagonal] = own
        data |= {"steps_": correlation.steps.counts, "diagonal_": len(sides[0]), "place_": place + 1}
        data |= {"before_": sides[0] + 1, "after_": sides[1] + 1}
    if isinstance(correlation, Unstructured):
        (seen, pattern, group), visit = _patterns(correlation), correlation.visit.codes
        place = (pattern[group[i]] * seen.shape[1] + visit[i]) * seen.shape[1] + visit[j]
        data |= {"patterns_": len(seen), "visits_": seen.shape[1], "seen_": seen}
        data |= {"groups_": np.bincount(pattern), "place_": place + 1}
    return data


def full_noise(posterior: Posterior) -> dict[str, Any]:
    root_weight, structure = posterior.design.root_weight, posterior.regression.structure
    data: dict[str, Any] = {} if root_weight is None else {"noise_": 1 / root_weight}
    if structure is None:
        return data
    data, correlation, n = data | _shared(posterior, structure), structure.correlation, posterior.design.n
    if structure.sigma is not None:
        data["b_sigma_X_"] = structure.sigma.X.values
    if isinstance(correlation, AR1):
        previous = np.arange(n)
        previous[correlation.steps.later] = correlation.steps.earlier
        data |= {"previous_": previous + 1, "lag_": _lags(correlation)[0] + 1}
    if isinstance(correlation, Unstructured):
        seen, pattern, group = _patterns(correlation)
        row = np.full((len(pattern), seen.shape[1]), n)
        row[group, correlation.visit.codes] = np.arange(n)
        data |= {"patterns_": len(seen), "visits_": seen.shape[1], "seen_": seen}
        data |= {"ends_": np.append(0, np.cumsum(np.bincount(pattern))), "row_": row.ravel() + 1}
    if isinstance(correlation, KnownCorrelation):
        pairs = correlation.pairs
        if correlation_name(structure) == "dense":
            return data | {"inverse_": pairs.matrix(np.ones(1), n).toarray()}
        data |= {"pairs_": len(pairs.first), "inverse_": pairs.coefficient}
        data |= {"left_": pairs.first + 1, "right_": pairs.second + 1}
    return data
