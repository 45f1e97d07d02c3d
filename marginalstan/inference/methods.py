"""The methods by name, and the choice among them. A new method is a function, an estimate, and a line in METHODS."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

from marginalstan.errors import EngineError, InputError
from marginalstan.inference import importance, kernels, quadrature, sweep
from marginalstan.inference.pace import (
    BRIEF_SECONDS,
    ESTIMATE_ERROR,
    LONGEST_SECONDS,
    SLOW_SECONDS,
    OutpacedError,
    Pace,
)
from marginalstan.inference.request import Request
from marginalstan.inference.result import Report, Result
from marginalstan.inference.stan import sampling
from marginalstan.posterior import Posterior
from marginalstan.solvers.draws import require_room

PATIENCE = 1.5
"""A method that is under way goes on unless the rest of its work would take this many times as long as another's.

It is at least 1, or a method would give way to a slower one. The value is the manual's, in docs/samplers.md.
"""


@dataclass(frozen=True)
class Method:
    run: Callable[[Posterior, Request], Result]
    seconds: Callable[[Posterior, Request], float]
    """Roughly how long it would take, from the model's sizes alone. It is infinite if the method cannot run."""
    handicap: float = 1.0
    """The automatic choice multiplies its time by this, to favour the sturdier methods and those that give more.

    The values are those of docs/samplers.md. On 21 models with up to 326 parameters, halving or doubling any one of
    them changed the first choice for one to four.
    """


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
        if sweep.has_related_slopes(posterior):
            # The sweep needs no dense factor, so it comes first. If it gives way, one is better than one a node.
            estimates["kernels"] = max(estimates["kernels"], estimates["sweep"], estimates["importance"] / PATIENCE)
        else:
            del estimates["kernels"]  # it would factor densely what the others take whole
    if not posterior.space.parameters and posterior.design.is_small:
        estimates["quadrature"] = 0  # its one node is exact
    elif request.draws:
        # When draws are wanted, quadrature comes only after importance sampling has had its chance.
        estimates["quadrature"] = max(estimates["quadrature"], PATIENCE * estimates["importance"])
    elif posterior.design.is_small:
        estimates["quadrature"] /= quadrature.WORTH_OF_EXACT_MOMENTS
    return {name: seconds for name, seconds in estimates.items() if seconds < math.inf}


def applicable(posterior: Posterior, request: Request) -> list[str]:
    """The methods that can fit this model, less those of `fit`'s own that would be far slower than another."""
    if posterior.design.sparse:
        return ["importance"]
    seconds = {name: METHODS[name].seconds(posterior, request) for name in OWN}
    bearable = max(SLOW_SECONDS, min(seconds.values()))
    several_units = len(sweep.partition(posterior.design)) > 1
    fits = {
        "quadrature": posterior.space.parameters <= quadrature.MOST_PARAMETERS,
        "importance": seconds["importance"] <= bearable,
        "sweep": several_units and seconds["sweep"] < math.inf,
        "kernels": several_units and seconds["kernels"] <= bearable,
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
    pace = Pace(name)
    seconds = METHODS[name].seconds(posterior, request)
    if SLOW_SECONDS < seconds < math.inf and min(_estimates(posterior, request).values()) < seconds / ESTIMATE_ERROR:
        pace.remedy = "fit() would choose a quicker method"
    return _run(name, posterior, request, pace, seconds)


class _Choice:
    """Start the method that seems quickest. If its first steps show it to be slow, choose again with that knowledge.

    If a result has a problem, the next methods are tried for a limited time.
    """

    def __init__(self, posterior: Posterior, request: Request) -> None:
        self.posterior = posterior
        self.request = request
        self.estimates = _estimates(posterior, request)
        """Of the methods that are still to be tried."""
        self.piloted: dict[str, float] = {}
        """Those that have given way once, and will not do so again, with the seconds that they then expected."""
        self.results: list[Result] = []
        self.refusals: list[Exception] = []
        self.allowance = math.inf
        """The seconds that are left for further tries."""

    def best(self) -> Result:
        """The result with the fewest problems. Its total time includes that of the others."""
        while self.estimates:
            self._try(min(self.estimates, key=self.estimates.__getitem__))
        if not self.results:
            raise self.refusals[0]
        best = min(self.results, key=lambda result: len(result.report.problems))
        others = [result.report.timings["total"] for result in self.results if result is not best]
        best.report.timings["total"] += sum(total - self.posterior.seconds for total in others)
        return best

    def _try(self, name: str) -> None:
        del self.estimates[name]
        seconds = METHODS[name].seconds(self.posterior, self.request)
        if max(seconds, self.piloted.get(name, 0)) > self.allowance:
            return
        pace = Pace(name, self._time_limit(name, seconds), True)
        try:
            result = _run(name, self.posterior, self.request, pace, seconds)
        except OutpacedError as outpaced:
            self._postpone(name, outpaced.seconds)
        except (InputError, EngineError) as refusal:
            self._note_refusal(name, refusal)
        else:
            self._keep(result, max(seconds, pace.longest))

    def _time_limit(self, name: str, seconds: float) -> float:
        """The method gives way if it finds that it would take longer than this."""
        rival = min(self.estimates.values(), default=math.inf)
        if name in self.piloted or rival >= LONGEST_SECONDS:
            return self.allowance
        patience = PATIENCE * rival / METHODS[name].handicap
        return min(self.allowance, max(patience, seconds))

    def _postpone(self, name: str, seconds: float) -> None:
        """Put a method that gave way back among the others, with its own estimate of its time."""
        if not self.results and name not in self.piloted:
            self.piloted[name] = min(seconds, LONGEST_SECONDS)
            self.estimates[name] = METHODS[name].handicap * self.piloted[name]

    def _note_refusal(self, name: str, refusal: Exception) -> None:
        # The direct methods keep every digit, so their refusal of a small model holds for all.
        if self.posterior.design.is_small and name in ("importance", "quadrature"):
            self.refusals.insert(0, refusal)
            self.estimates.clear()
            return
        self.refusals.append(refusal)
        if self.results:
            self.allowance = min(self.allowance, LONGEST_SECONDS)
        self.estimates = {other: seconds for other, seconds in self.estimates.items() if seconds < LONGEST_SECONDS}

    def _keep(self, result: Result, seconds_taken: float) -> None:
        self.results.append(result)
        if not result.report.problems:
            self.estimates.clear()
        elif len(self.results) == 1:
            # Any method that may really be as quick as this one was gets a try.
            self.allowance = max(ESTIMATE_ERROR * seconds_taken, BRIEF_SECONDS)
        else:
            self.allowance -= seconds_taken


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
    result = _Choice(posterior, request).best() if method == "auto" else _named(posterior, method, request)
    return _without(result, request)
