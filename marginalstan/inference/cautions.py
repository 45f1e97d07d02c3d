"""What every method says of its posterior: infinite moments, lost digits, several modes, and priors in conflict."""

from dataclasses import replace

import numpy as np
from scipy import special

from marginalstan.errors import AccuracyWarning, DataWarning, SamplingWarning, listing, warn
from marginalstan.inference.result import Result
from marginalstan.inference.term_cautions import term_cautions
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import find_modes
from marginalstan.posterior.space import Space
from marginalstan.posterior.starts import usual_scales
from marginalstan.precompute.least_squares import WIDER
from marginalstan.precompute.regression import SIGMA, Key, Regression
from marginalstan.solvers.choice import choose_solver
from marginalstan.spec.priors import HalfCauchy, ScalePrior

# These thresholds are this package's conventions for when to warn or to look more closely. They never change an
# estimate.
SURPRISING = 1e-3
"""The tail probability past which a prior is said to fight the data."""
NEAR_BOUND = 0.97
"""A scale presses on its prior's upper bound if its mean is above this quantile, and within two sds of the bound.

In 30 simulations with a bound of 0.5 or 0.7 times the truth, 11 were named. That was 19 with 0.94, 7 with 0.985, 1 with
one sd and 11 with four. None of these rules named any of 30 with a bound of 1.2 or 2 times the truth.
"""
SUSPECT_QUANTILE = 0.58
"""A loosely determined scale whose mean is above this quantile of its prior is checked by a second search for the mode.

A half-normal has its own mean at its 0.575 quantile, which is 2Φ(√(2/π)) - 1. So under that prior the check runs once
the data have raised the mean at all.
"""


def cautioned(result: Result) -> Result:
    """Warn of the method's problems, and add the model's own. A template's own priors on the scales are not judged."""
    posterior = result.posterior
    own_priors = result.report.changed_model
    for problem in result.report.problems:
        warn(problem, AccuracyWarning if result.report.method == "quadrature" else SamplingWarning)
    if not own_priors:
        _warn_of_infinite_moments(posterior)
    conflicts = [] if result.report.changes else _coefficient_conflicts(posterior)
    conflicts += [] if own_priors else _scale_conflicts(result)
    conflicts += _remarks_on_the_noise(result) + ([] if own_priors else _several_modes(result))
    for conflict in conflicts:
        warn(conflict, DataWarning)
    if posterior.loses_digits:
        conflicts.append(
            "The noise and the effects differ so much in size that the algebra loses digits, so the posterior may be "
            "wrong. Check for a predictor that is a copy of the outcome, drop any residual structure, or round the "
            "times of a walk so that there are fewer."
        )
        warn(conflicts[-1], AccuracyWarning)
    for caution in term_cautions(result):
        conflicts.append(caution)
        warn(caution, AccuracyWarning)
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
    """Warn of several modes. A Markov chain cannot weigh them, and has already given a warning of its own."""
    rivals = result.posterior.rivals
    if rivals is None or result.report.method not in ("importance", "quadrature"):
        return []
    remedy = "The draws weigh them, but a mean and an sd mislead. Plot the draws, and ask what the model leaves out."
    return [f"{rivals} {remedy}"]


def _remarks_on_the_noise(result: Result) -> list[str]:
    structure = result.posterior.regression.structure
    return structure.correlation.remarks(result.moments) if structure and structure.correlation else []


def _scale_conflicts(result: Result) -> list[str]:
    """A message for each scale whose prior conflicts with the data."""
    regression = result.posterior.regression
    conflicts = []
    for key, prior in regression.priors.items():
        means, sds = result.moments(_variable(regression, key))
        mean = float(np.ravel(means)[key[1]])
        sd = float(np.ravel(sds)[key[1]])
        if not 0 < sd < mean < np.inf:
            continue
        at_bound = prior.cdf(mean) > NEAR_BOUND and mean + 2 * sd > prior.bounds[1]
        too_small = prior.zero_power > 1 and prior.cdf(mean + sd) < SURPRISING
        too_large = prior.cdf(mean - sd) > 1 - SURPRISING
        if at_bound or too_small or too_large:
            pull = f"pull it as far as {mean:.3g} ± {sd:.2g}"
        elif key != SIGMA and regression.design.is_small and _may_hide_a_conflict(prior, mean, sd):
            least = _least_left_to_the_data(regression, key)
            if not prior.cdf(least) > 1 - SURPRISING:
                continue
            pull = f"by themselves put it above {least:.3g}"
        else:
            continue
        name = regression.scale_name(key)
        conflicts.append(f"The prior {prior} on {name!r} fights the data, which {pull}. Check its units, or widen it.")
    return conflicts


def _may_hide_a_conflict(prior: ScalePrior, mean: float, sd: float) -> bool:
    """Whether a scale's posterior looks as it would if its prior were much too tight.

    Another scale, such as sigma, then absorbs the variance, and this one's posterior is its prior moved up a little.
    """
    # In 30 simulations with a half-normal prior that was 10 or 33 times too tight, 29 were named. A 10 in place of
    # this 5 named no more, and a 2.5 named 27. None of 30 fair priors was named.
    is_loose = sd > mean / 5
    has_light_tail = prior.tail_power > 3  # the default half-t, with 3 degrees of freedom, gives way to the data
    return bool(is_loose and has_light_tail and prior.cdf(mean) > SUSPECT_QUANTILE)


def _least_left_to_the_data(regression: Regression, key: Key) -> float:
    """A lower limit for a block's scale under a wide prior: the SURPRISING quantile of a normal on its log."""
    position, column = key
    blocks = list(regression.blocks)
    priors = list(blocks[position].scales)
    priors[column] = HalfCauchy(usual_scales(Space(regression))[key])
    blocks[position] = replace(blocks[position], scales=tuple(priors))
    solver = choose_solver(replace(regression, blocks=tuple(blocks)), for_grid=False)
    search = find_modes(solver, ratios=False)

    axis = [axis.key if axis.prior else None for axis in search.density.space.axes].index(key)
    mode = search.modes[0]
    sd = np.sqrt(np.linalg.inv(mode.precision)[axis, axis])
    return float(np.exp(mode.x[axis] + special.ndtri(SURPRISING) * sd))


def _variable(regression: Regression, key: Key) -> str:
    return "sigma" if key == SIGMA else regression.blocks[key[0]].sd_name


def _left_to_the_data(regression: Regression) -> tuple[Array, Array]:
    """The fixed coefficients' means and sds at the mode of the scales, once their priors are far wider.

    Both are in units of the original prior's sd.
    """
    fixed = regression.fixed
    widen = np.where(np.arange(fixed.count) < fixed.flat, 1.0, WIDER)
    wide = replace(fixed, to_columns=fixed.to_columns * widen, prior_mean=fixed.prior_mean / WIDER)
    search = find_modes(choose_solver(replace(regression, fixed=wide), for_grid=True))
    scales = search.scales
    _, conditional = next(search.density.solver.batches(scales))
    columns = conditional.fixed.columns(scales.sigma[:, None], np.ones((1, 1)), None)[0, :-1] * widen[:, None]
    return columns[:, 0], np.linalg.norm(columns[:, 1:], axis=1)


def _coefficient_conflicts(posterior: Posterior) -> list[str]:
    """A message that names the fixed coefficients whose priors conflict with the data, if any do.

    The posterior may not show such a conflict, because a scale can grow to absorb it. So we compare each prior with an
    estimate that does not use it. Distances are in units of the prior's sd.
    """
    regression = posterior.regression
    fixed = regression.fixed
    normal = slice(regression.fixed.flat, None)
    if not len(fixed.prior_mean):
        return []
    limit = -special.ndtri(SURPRISING / len(fixed.prior_mean))  # a z score, with Bonferroni's correction
    # Least squares takes the rows as independent. Inflate its sd as if there were one row for each level of the
    # smallest block.
    fewest = min(map(regression.design.size, regression.design.order), default=regression.n)
    estimate = regression.least_squares.estimate
    root = regression.least_squares.root
    sd = np.linalg.norm(root, axis=1) * np.sqrt(max(regression.n / fewest, 1))
    # Least squares cannot tell a block's effects from the fixed ones, so it only says where a closer look is needed.
    if np.abs(estimate[normal] - fixed.prior_mean).max() < limit - 1:
        return []
    if regression.design.is_small:
        estimate, sd = _left_to_the_data(regression)
    away = np.abs(estimate[normal] - fixed.prior_mean)
    sd = sd[normal]
    places = fixed.order[normal]
    given = [prior for term in posterior.inputs.terms for prior in term.prior]
    default = np.array([j < len(given) and given[j] is None for j in places])
    # A default is only worth a warning if it also moves the estimate by half a standard error.
    shrinkage_in_errors = away * sd / (1 + sd**2)
    is_surprising = away > limit * np.hypot(1, sd)
    fights = is_surprising & (~default | (shrinkage_in_errors > 0.5))
    if not fights.any():
        return []
    names = listing(fixed.labels[j] for j in np.sort(places[fights]))
    return [
        f"The prior on {names} fights the data, which by themselves put it up to {away[fights].max():,.0f} prior sds "
        "from the prior's mean. That drags the estimate, and can inflate the scales. "
        + ("Centre the predictors, or state a wider prior." if default[fights].all() else "Widen or move the prior.")
    ]
