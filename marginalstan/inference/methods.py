"""The methods by name, and the choice among them. A new method is a function like these, and a line in METHODS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from marginalstan.errors import InputError, SamplingWarning, warn
from marginalstan.inference import importance, kernels, quadrature, sweep
from marginalstan.inference.request import SLOW_SECONDS, OutpacedError, Request
from marginalstan.inference.result import CHAINS, Result
from marginalstan.inference.stan import sampling
from marginalstan.posterior import Posterior
from marginalstan.resources import reuse_freed_memory
from marginalstan.solvers.draws import require_room

Method = Callable[[Posterior, Request], Result]
LONGEST_SECONDS = 900
PATIENCE = 2.0
"""A sturdier method is preferred until it would take this many times as long as another."""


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
    "kernels": kernels.run,
}
_SECONDS = {"importance": importance.seconds, "sweep": sweep.seconds, "kernels": kernels.seconds}


def _candidates(posterior: Posterior, request: Request) -> Iterator[tuple[str, Request]]:
    """The quickest first, and then those that are sturdier where it fails."""
    count, blocks, small = posterior.space.parameters, posterior.regression.blocks, posterior.design.is_small
    direct, by_blocks, together = (estimate(posterior, request) for estimate in _SECONDS.values())
    if len(sweep.partition(posterior.design)) == 1 and posterior.regression.structure is None:
        together = math.inf  # the sweep takes a lone unit whole, and needs no dense factor of it
    affordable = direct < LONGEST_SECONDS or not blocks
    if count <= quadrature.MOST_PARAMETERS and small and not (request.draws and count):
        yield "quadrature", request
    # Only the sweep's time depends much on the data, so it alone gives way to a rival.
    if blocks and PATIENCE * by_blocks < (rival := min(direct, together)):
        yield "sweep", replace(request, rival_seconds=rival) if rival < LONGEST_SECONDS else request
    if PATIENCE * together < direct:
        yield "kernels", request
    if affordable and count:
        yield "importance", request
    if affordable and count < quadrature.MOST_PARAMETERS and (small or not count):
        yield "quadrature", request  # with one more parameter, a hard posterior takes it minutes
    if together < LONGEST_SECONDS:
        yield "kernels", request
    if blocks:
        yield "sweep", request


def applicable(posterior: Posterior, request: Request) -> list[str]:
    """The methods that can fit this model, less those of `fit`'s own that would be far slower than another."""
    seconds = {name: estimate(posterior, request) for name, estimate in _SECONDS.items()}
    bearable, several = max(SLOW_SECONDS, min(seconds.values())), len(sweep.partition(posterior.design)) > 1
    fits = {
        "quadrature": posterior.space.parameters <= quadrature.MOST_PARAMETERS,
        "importance": posterior.space.parameters and seconds["importance"] <= bearable,
        "sweep": several,
        "kernels": several and seconds["kernels"] <= bearable,
    }
    return [name for name in METHODS if fits.get(name, True)]


def _warn_if_slow(posterior: Posterior, request: Request, method: str, chosen: bool) -> None:
    if method in _SECONDS and SLOW_SECONDS < (seconds := _SECONDS[method](posterior, request)) < math.inf:
        quicker = next(_candidates(posterior, request))[0] != method and chosen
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
            # The direct methods keep every digit, so their refusal of a small model holds for all.
            if (posterior.design.is_small and name in ("importance", "quadrature")) or (name, own) == plan[-1]:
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
