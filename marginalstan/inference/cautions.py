"""What every method says of its posterior: infinite moments, lost digits, several modes, and priors in conflict."""

from dataclasses import replace

import numpy as np
from scipy import special

from marginalstan.errors import AccuracyWarning, DataWarning, SamplingWarning, listing, warn
from marginalstan.inference.result import Result
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import find_modes
from marginalstan.posterior.space import Space
from marginalstan.posterior.starts import usual_scales
from marginalstan.precompute.least_squares import WIDER
from marginalstan.precompute.regression import SIGMA, Key, Regression
from marginalstan.solvers.choice import choose_solver
from marginalstan.spec.priors import HalfCauchy, ScalePrior

SURPRISING = 1e-3
"""The tail probability past which a prior is said to fight the data."""


def cautioned(result: Result) -> Result:
    """Warn of the method's problems, and add the model's own. A template's own priors on the scales are not judged."""
    posterior, own_priors = result.posterior, result.report.changed_model
    for problem in result.report.problems:
        warn(problem, AccuracyWarning if result.report.method == "quadrature" else SamplingWarning)
    if not own_priors:
        _warn_of_infinite_moments(posterior)
    conflicts = _coefficient_conflicts(posterior) + ([] if own_priors else _scale_conflicts(result))
    conflicts += _remarks_on_the_noise(result) + ([] if own_priors else _several_modes(result))
    for conflict in conflicts:
        warn(conflict, DataWarning)
    if posterior.loses_digits:
        conflicts.append(
            "The noise is so small beside the effects that the residual structure's algebra loses digits, so the "
            "posterior may be wrong. Check for a predictor that is a copy of the outcome, or drop the structure."
        )
        warn(conflicts[-1], AccuracyWarning)
    result.report = replace(result.report, problems=(*result.report.problems, *conflicts))
    return result


def _warn_of_infinite_moments(posterior: Posterior) -> None:
    regression = posterior.regression
    heavy = [regression.scale_name(key) for key, limit in posterior.moment_limits.items() if limit <= 2]
    # The likelihood levels off as a length grows, so its posterior has the tail of its prior.
    for parameter in regression.own_parameters:
        if isinstance(parameter.prior, ScalePrior) and parameter.prior.tail_power <= 2:
            heavy.append(parameter.name)
    if heavy:
        warn(
            f"The posterior of {listing(heavy)} has so heavy a tail that its sd is infinite. So may be its mean, and "
            "its coefficients' sds. Read quantiles, or use a prior with a lighter tail, such as HalfNormal.",
            AccuracyWarning,
        )


def _several_modes(result: Result) -> list[str]:
    """Chains that do not weigh the modes have said so already."""
    rivals = result.posterior.rivals
    if rivals is None or result.report.method not in ("importance", "quadrature"):
        return []
    remedy = "The draws weigh them, but a mean and an sd mislead. Plot the draws, and ask what the model leaves out."
    return [f"{rivals} {remedy}"]


def _remarks_on_the_noise(result: Result) -> list[str]:
    structure = result.posterior.regression.structure
    return structure.correlation.remarks(result.moments) if structure and structure.correlation else []


def _scale_conflicts(result: Result) -> list[str]:
    regression, conflicts = result.posterior.regression, []
    for key, prior in regression.priors.items():
        mean, sd = (float(np.ravel(moment)[key[1]]) for moment in result.moments(_variable(regression, key)))
        if not 0 < sd < mean < np.inf:
            continue
        at_bound = prior.cdf(mean) > 0.97 and mean + 2 * sd > prior.bounds[1]
        too_small = prior.zero_power > 1 and prior.cdf(mean + sd) < SURPRISING
        # Another scale can take over this one's share, which leaves it only a little above where its prior has it.
        suspect = sd > mean / 5 and prior.cdf(mean) > 0.58 and prior.tail_power > 3 and regression.design.is_small
        if at_bound or too_small or prior.cdf(mean - sd) > 1 - SURPRISING:
            pull = f"pull it as far as {mean:.3g} ± {sd:.2g}"
        elif suspect and key != SIGMA and prior.cdf(least := _least_left_to_the_data(regression, key)) > 1 - SURPRISING:
            pull = f"by themselves put it above {least:.3g}"
        else:
            continue
        name = regression.scale_name(key)
        conflicts.append(f"The prior {prior} on {name!r} fights the data, which {pull}. Check its units, or widen it.")
    return conflicts


def _least_left_to_the_data(regression: Regression, key: Key) -> float:
    """Three sds below a block's scale at the mode, once its prior is wide."""
    blocks, block = list(regression.blocks), regression.blocks[key[0]]
    wide = HalfCauchy(usual_scales(Space(regression))[key])
    blocks[key[0]] = replace(block, scales=(*block.scales[: key[1]], wide, *block.scales[key[1] + 1 :]))
    search = find_modes(choose_solver(replace(regression, blocks=tuple(blocks)), for_grid=False), ratios=False)
    axis, mode = [axis.key if axis.prior else None for axis in search.density.space.axes].index(key), search.modes[0]
    return float(np.exp(mode.x[axis] - 3 * np.sqrt(np.linalg.inv(mode.precision)[axis, axis])))


def _variable(regression: Regression, key: Key) -> str:
    return "sigma" if key == SIGMA else regression.blocks[key[0]].sd_name


def _left_to_the_data(regression: Regression) -> tuple[Array, Array]:
    """c and its sd at the mode of the scales, once its priors are far wider."""
    fixed = regression.fixed
    widen = np.where(np.arange(fixed.count) < fixed.flat, 1.0, WIDER)
    wide = replace(fixed, to_columns=fixed.to_columns * widen, prior_mean=fixed.prior_mean / WIDER)
    search = find_modes(choose_solver(replace(regression, fixed=wide), for_grid=True))
    scales = search.scales
    _, conditional = next(search.density.solver.batches(scales))
    columns = conditional.fixed.columns(scales.sigma[:, None], np.ones((1, 1)), None)[0, :-1] * widen[:, None]
    return columns[:, 0], np.linalg.norm(columns[:, 1:], axis=1)


def _coefficient_conflicts(posterior: Posterior) -> list[str]:
    """A scale can grow to hide such a conflict from the posterior, so the data are asked without the prior."""
    regression = posterior.regression
    fixed, normal = regression.fixed, slice(regression.fixed.flat, None)
    if not len(fixed.prior_mean):
        return []
    limit = -special.ndtri(SURPRISING / len(fixed.prior_mean))
    # The sd allows for the error that a few shared effects would add.
    fewest = min(map(regression.design.size, regression.design.order), default=regression.n)
    estimate, root = regression.least_squares.estimate, regression.least_squares.root
    sd = np.linalg.norm(root, axis=1) * np.sqrt(max(regression.n / fewest, 1))
    # Least squares cannot tell a block's effects from the fixed ones, so it only says where a closer look is needed.
    if np.abs(estimate[normal] - fixed.prior_mean).max() < limit - 1:
        return []
    if regression.design.is_small:
        estimate, sd = _left_to_the_data(regression)
    away, sd, places = np.abs(estimate[normal] - fixed.prior_mean), sd[normal], fixed.order[normal]
    given = [prior for term in posterior.inputs.terms for prior in term.prior]
    default = np.array([j < len(given) and given[j] is None for j in places])
    # A default is only worth a warning if it also moves the estimate by half a standard error.
    fights = (away > limit * np.hypot(1, sd)) & (~default | (away * sd / (1 + sd**2) > 0.5))
    if not fights.any():
        return []
    names = listing(fixed.labels[j] for j in np.sort(places[fights]))
    return [
        f"The prior on {names} fights the data, which by themselves put it up to {away[fights].max():,.0f} prior sds "
        "from the prior's mean. That drags the estimate, and can inflate the scales. "
        + ("Centre the predictors, or state a wider prior." if default[fights].all() else "Widen or move the prior.")
    ]
