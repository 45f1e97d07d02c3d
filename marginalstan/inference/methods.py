"""The methods by name, and the choice among them. A new method is a function, an estimate, and a line in METHODS."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

from marginalstan.errors import EngineError, InputError
from marginalstan.inference import importance, kernels, quadrature, sweep
from marginalstan.inference.pace import LONGEST_SECONDS, SLOW_SECONDS, OutpacedError, Pace
from marginalstan.inference.request import Request
from marginalstan.inference.result import Report, Result
from marginalstan.inference.stan import sampling
from marginalstan.posterior import Posterior
from marginalstan.resources import reuse_freed_memory
from marginalstan.solvers.draws import require_room

PATIENCE = 1.5
"""A method that is under way goes on unless the rest of its work would take this many times as long as another's."""
SECOND_TRY, SECOND_TRY_SECONDS = 3.0, 10.0
"""Once there is a result with a problem, others are tried for this many times as long as it took, or these seconds."""


@dataclass(frozen=True)
class Method:
    run: Callable[[Posterior, Request], Result]
    seconds: Callable[[Posterior, Request], float]
    """Roughly how long it would take, from the model's sizes alone. It is infinite if the method cannot run."""
    handicap: float = 1.0
    """The automatic choice multiplies its time by this, to favour the sturdier methods and those that give more."""


METHODS = {
    "quadrature": Method(quadrature.fit, quadrature.seconds),
    "marginal": Method(partial(sampling.fit, True), partial(sampling.seconds, True), 1.5),
    "full": Method(partial(sampling.fit, False), partial(sampling.seconds, False), 10.0),
    "importance": Method(importance.run, importance.seconds),
    "sweep": Method(sweep.run, sweep.seconds, 2.0),
    "kernels": Method(kernels.run, kernels.seconds, 2.0),
}
OWN = ("importance", "sweep", "kernels")
"""The methods that only `fit` has."""


def _estimates(posterior: Posterior, request: Request) -> dict[str, float]:
    """Each method that the automatic choice may take, with its seconds times its handicap."""
    if posterior.design.sparse:
        return {"importance": importance.seconds(posterior, request)}
    estimates = {name: method.handicap * method.seconds(posterior, request) for name, method in METHODS.items()}
    if len(sweep.partition(posterior.design)) == 1 and posterior.regression.structure is None:
        del estimates["kernels"]  # it would factor densely what the others take whole
    if not posterior.space.parameters and posterior.design.is_small:
        estimates["quadrature"] = 0  # its one node is exact
    elif request.draws:
        estimates["quadrature"] = max(estimates["quadrature"], 1.01 * estimates["importance"] * PATIENCE)
    elif posterior.design.is_small:
        estimates["quadrature"] /= quadrature.WORTH_OF_EXACT_MOMENTS
    return {name: seconds for name, seconds in estimates.items() if seconds < math.inf}


def applicable(posterior: Posterior, request: Request) -> list[str]:
    """The methods that can fit this model, less those of `fit`'s own that would be far slower than another."""
    if posterior.design.sparse:
        return ["importance"]
    seconds = {name: METHODS[name].seconds(posterior, request) for name in OWN}
    bearable, several = max(SLOW_SECONDS, min(seconds.values())), len(sweep.partition(posterior.design)) > 1
    fits = {
        "quadrature": posterior.space.parameters <= quadrature.MOST_PARAMETERS,
        "importance": seconds["importance"] <= bearable,
        "sweep": several and seconds["sweep"] < math.inf,
        "kernels": several and seconds["kernels"] <= bearable,
    }
    return [name for name in METHODS if fits.get(name, True)]


def _run(name: str, posterior: Posterior, request: Request, pace: Pace, seconds: float) -> Result:
    try:
        pace.expect(seconds)
        return METHODS[name].run(posterior, replace(request, pace=pace))
    finally:
        posterior.forget_large_factors()


def _named(posterior: Posterior, name: str, request: Request) -> Result:
    if name != "importance":
        posterior = posterior.for_dense_methods()
    pace, seconds = Pace(name), METHODS[name].seconds(posterior, request)
    if SLOW_SECONDS < seconds < math.inf and min(_estimates(posterior, request).values()) < seconds / 2:
        pace.remedy = "fit() would choose a quicker method"
    return _run(name, posterior, request, pace, seconds)


def _automatic(posterior: Posterior, request: Request) -> Result:
    """Start the method that seems quickest. If its first steps show it to be slow, choose again with that knowledge.

    If a result has a problem, the next methods are tried for a limited time.
    """
    estimates, piloted = _estimates(posterior, request), set[str]()
    results, refusals, allowance = list[Result](), list[Exception](), math.inf
    while estimates:
        name = min(estimates, key=estimates.__getitem__)
        handicap, rival = METHODS[name].handicap, min((s for n, s in estimates.items() if n != name), default=math.inf)
        estimates.pop(name)
        seconds = METHODS[name].seconds(posterior, request)
        if seconds > allowance:
            continue
        gives_way = name not in piloted and rival < LONGEST_SECONDS
        pace = Pace(name, min(allowance, max(PATIENCE * rival / handicap, seconds) if gives_way else math.inf), True)
        try:
            results.append(_run(name, posterior, request, pace, seconds))
        except OutpacedError as outpaced:
            if not results and name not in piloted:
                estimates[name] = handicap * min(outpaced.seconds, LONGEST_SECONDS)
                piloted.add(name)
            continue
        except (InputError, EngineError) as refusal:
            refusals.append(refusal)
            # The direct methods keep every digit, so their refusal of a small model holds for all.
            if posterior.design.is_small and name in ("importance", "quadrature"):
                refusals.reverse()
                break
            allowance = min(allowance, LONGEST_SECONDS) if results else allowance
            estimates = {other: s for other, s in estimates.items() if s < LONGEST_SECONDS}
            continue
        if not results[-1].report.problems:
            break
        taken = max(seconds, pace.longest)
        allowance = max(SECOND_TRY * taken, SECOND_TRY_SECONDS) if len(results) == 1 else allowance - taken
    if not results:
        raise refusals[0]
    best = min(results, key=lambda result: len(result.report.problems))
    best.report.timings["total"] += sum(r.report.timings["total"] - posterior.seconds for r in results if r is not best)
    return best


def exact_covariance(posterior: Posterior, report: Report, draws: Collection[str]) -> quadrature.ExactCovariance | None:
    """Quadrature gives a fit's covariances if it gave the fit, or if there are no draws and it can take the model."""
    if report.method == "quadrature":
        return quadrature.ExactCovariance(posterior, report.tolerance)
    if draws or posterior.space.parameters > quadrature.MOST_PARAMETERS or not posterior.design.is_small:
        return None
    return quadrature.ExactCovariance(posterior, None)


def _without(result: Result, request: Request) -> Result:
    """Drop the draws that are not wanted, if the method has not, and keep their moments."""
    dropped = [name for name in result.draws if name in request.omit or not request.draws]
    moments = {name: result.moments(name) for name in dropped}
    draws = {name: values for name, values in result.draws.items() if name not in dropped}
    stats = result.sample_stats if draws else {}
    covariance = result.exact_covariance or exact_covariance(result.posterior, result.report, draws)
    moments |= result.kept_moments
    return replace(result, draws=draws, sample_stats=stats, kept_moments=moments, exact_covariance=covariance)


def fit(posterior: Posterior, method: str, request: Request) -> Result:
    regression = posterior.regression
    if not request.draws:
        request = replace(request, omit=frozenset(block.name for block in regression.blocks))
    require_room(regression, request.total, "Take fewer draws, or name the largest terms in omit=.", request.omit)
    reuse_freed_memory()
    result = _automatic(posterior, request) if method == "auto" else _named(posterior, method, request)
    return _without(result, request)
