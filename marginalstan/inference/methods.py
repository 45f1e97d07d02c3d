"""The methods by name, and the choice among them. A new method is a function like these, and a line in METHODS."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from marginalstan.errors import InputError, SamplingWarning, warn
from marginalstan.inference import importance, quadrature, sweep
from marginalstan.inference.request import SLOW_SECONDS, OutpacedError, Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.stan import sampling
from marginalstan.posterior import Posterior
from marginalstan.resources import reuse_freed_memory
from marginalstan.solvers.draws import require_room

Method = Callable[[Posterior, Request], Result]
LONGEST_SECONDS = 900
PATIENCE = 2.0
"""Importance sampling is preferred until it would take this many times as long as the sweep."""


def _quadrature(posterior: Posterior, request: Request) -> Result:
    return quadrature.run(posterior, request.draws, request.seed, omit=request.omit)


def _stan(marginalize: bool) -> Method:
    def run(posterior: Posterior, request: Request) -> Result:
        return sampling.run(posterior, request.total // CHAINS, CHAINS, request.seed, marginalize=marginalize)

    return run


METHODS: dict[str, Method] = {
    "quadrature": _quadrature,
    "marginal": _stan(marginalize=True),
    "full": _stan(marginalize=False),
    "importance": importance.run,
    "sweep": sweep.run,
}
_SECONDS = {"importance": importance.seconds, "sweep": sweep.seconds}


def _candidates(posterior: Posterior, request: Request) -> Iterator[tuple[str, Request]]:
    """The quickest first, and then those that are sturdier where it fails."""
    count, blocks = posterior.space.parameters, posterior.regression.blocks
    direct, by_blocks = importance.seconds(posterior, request), sweep.seconds(posterior, request)
    affordable = direct < LONGEST_SECONDS or not blocks
    if count <= quadrature.MOST_PARAMETERS and posterior.design.is_small and not (request.draws and count):
        yield "quadrature", request
    sweep_first = blocks and direct > PATIENCE * by_blocks
    if sweep_first:
        yield "sweep", replace(request, rival_seconds=direct) if affordable else request
    if affordable and count:
        yield "importance", request
    if affordable and count < quadrature.MOST_PARAMETERS and (posterior.design.is_small or not count):
        yield "quadrature", request  # with one more parameter, a hard posterior takes it minutes
    if blocks and (affordable or not sweep_first):
        yield "sweep", request


def applicable(posterior: Posterior, request: Request) -> list[str]:
    """The methods that can fit this model, less those of `fit`'s own that would be far slower than the other."""
    seconds = {name: estimate(posterior, request) for name, estimate in _SECONDS.items()}
    fits = {
        "quadrature": posterior.space.parameters <= quadrature.MOST_PARAMETERS,
        "importance": posterior.space.parameters and seconds["importance"] < max(SLOW_SECONDS, seconds["sweep"]),
        "sweep": len(sweep.partition(posterior.design)) > 1,
    }
    return [name for name in METHODS if fits.get(name, True)]


def _warn_if_slow(posterior: Posterior, request: Request, method: str, chosen: bool) -> None:
    if method in _SECONDS and (seconds := _SECONDS[method](posterior, request)) > SLOW_SECONDS:
        quicker = chosen and any(other(posterior, request) < seconds / PATIENCE for other in _SECONDS.values())
        remedy = (
            "fit() would choose a quicker method" if quicker else "Fewer draws are quicker, as with fit(draws=1000)"
        )
        warn(f'The method "{method}" may take {seconds / 60:,.0f} minutes on this model. {remedy}.', UserWarning)


def _without(result: Result, request: Request) -> Result:
    """Drop the draws that are not wanted, if the method has not, and keep their moments."""
    dropped = [name for name in result.draws if name in request.omit or not request.draws]
    moments = {name: result.moments(name) for name in dropped}
    draws = {name: values for name, values in result.draws.items() if name not in dropped}
    return replace(result, draws=draws, kept_moments=moments | dict(result.kept_moments))


def fit(posterior: Posterior, method: str, request: Request) -> Result:
    regression = posterior.regression
    if method == "sweep" and not regression.blocks:
        raise InputError('The method "sweep" needs a Pooled or Grouped term. Use method="auto".')
    if not request.draws:
        request = replace(request, omit=frozenset(block.name for block in regression.blocks))
    require_room(regression, request.total, "Take fewer draws, or name the largest terms in omit=.", request.omit)
    reuse_freed_memory()
    results: list[Result] = []
    plan = list(dict.fromkeys(_candidates(posterior, request))) if method == "auto" else [(method, request)]
    for name, own in plan:
        _warn_if_slow(posterior, request, name, chosen=method != "auto")
        try:
            results.append(METHODS[name](posterior, own))
        except OutpacedError:
            continue
        except InputError:
            if results:
                break
            if posterior.design.is_small or (name, own) == plan[-1]:  # a small model's refusals hold for every method
                raise
            continue
        finally:
            posterior.forget_large_factors()
        if not results[-1].report.problems:
            break
    best = min(results, key=lambda result: len(result.report.problems))
    best.report.timings["total"] += sum(r.report.timings["total"] - posterior.seconds for r in results if r is not best)
    for problem in best.report.problems if best.report.method in _SECONDS else ():  # the others have warned
        warn(problem, SamplingWarning)
    return _without(best, request)
