"""The data of a residual structure, under the names that structure.stan.jinja declares."""

from typing import Any

import numpy as np

from marginalstan.posterior import Posterior
from marginalstan.spec.precision import Structure
from marginalstan.spec.residuals import example_rows


def _shared(posterior: Posterior, structure: Structure) -> dict[str, Any]:
    """The prior and the units of `b_sigma`, which both programs need."""
    data: dict[str, Any] = {}
    if structure.sigma is not None:
        place, axes = posterior.space.noise["b_sigma"]
        count = place.stop - place.start
        mean, sd = np.array([(one.mean, one.sd) for one in structure.sigma.resolved(structure.priors["b_sigma"])]).T
        data |= {"b_sigma_size_": count, "b_sigma_mean_": mean, "b_sigma_sd_": sd}
        data["b_sigma_unit_"] = axes.decode(np.ones((1, count)))[0][0]
    return data


def marginal_noise(posterior: Posterior) -> dict[str, Any]:
    """The data from which Stan computes each distinct entry of V⁻¹. One pair of rows serves as the example of each."""
    if (structure := posterior.regression.structure) is None:
        return {}
    pairs = structure.pairs
    correlation = structure.correlation
    i, j = example_rows(pairs)
    data = _shared(posterior, structure) | {"q_": pairs.kinds}
    if structure.sigma is not None:
        X = structure.sigma.X.values
        data |= {"b_sigma_pair_": X[i] + X[j], "b_sigma_total_": structure.sigma.totals}
    return data if correlation is None else data | correlation.marginal_stan_data(pairs)


def paired_noise(posterior: Posterior) -> dict[str, Any]:
    """The same, with the pairs of rows that V⁻¹ joins, in the order of their first row."""
    structure = posterior.regression.structure
    assert structure is not None
    pairs = structure.pairs
    order = np.argsort(pairs.first, kind="stable")
    return marginal_noise(posterior) | {
        "joined_": len(order),
        "left_": pairs.first[order] + 1,
        "right_": pairs.second[order] + 1,
        "pair_kind_": pairs.kind[order] + 1,
        "pair_factor_": pairs.coefficient[order],
        "pair_ends_": np.cumsum([1, *np.bincount(pairs.first)]),
    }


def full_noise(posterior: Posterior) -> dict[str, Any]:
    if (structure := posterior.regression.structure) is None:
        return {}
    data = _shared(posterior, structure)
    if structure.sigma is not None:
        data["b_sigma_X_"] = structure.sigma.X.values
    return data if structure.correlation is None else data | structure.correlation.full_stan_data()
