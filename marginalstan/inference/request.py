"""What `Model.fit` asks of a method, and whether the method delivered it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from marginalstan.errors import listing
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.pace import Pace
from marginalstan.inference.result import Report, Result, in_chains, in_shapes, timings
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.solvers.draws import Collector

USUAL_DRAWS = 4000
"""The default number of draws, which is also Stan's."""
ESS_SHARE = 0.25
"""Each scale, correlation and fixed coefficient should have a bulk ESS of this share of the draws."""
FEWEST_JUDGED = 400
"""The ESS of fewer draws than this is too rough to find fault with. It is 100 for each of four chains."""


def least_ess(draws: Array) -> float:
    """The least bulk ESS of a variable's elements. A matrix holds correlations, so only its lower triangle counts."""
    distinct = draws[..., *np.tril_indices(draws.shape[-1], -1)] if draws.ndim >= 4 else draws
    return float(np.nan_to_num(bulk_ess(distinct)).min(initial=np.inf))


@dataclass(frozen=True)
class Request:
    draws: int
    """A multiple of CHAINS. With 0, the moments alone are kept."""
    seed: int
    omit: frozenset[str] = frozenset()
    pace: Pace = field(default_factory=Pace)

    @property
    def total(self) -> int:
        """The draws to make."""
        return self.draws or USUAL_DRAWS

    @property
    def ess(self) -> float:
        """The effective sample size to aim for."""
        return ESS_SHARE * self.total

    @property
    def is_judged(self) -> bool:
        return self.total >= FEWEST_JUDGED

    def enough_to_judge(self) -> "Request":
        """The same request, with enough draws to tell whether chains have mixed."""
        return replace(self, draws=max(self.total, FEWEST_JUDGED))

    def shortfall(self, posterior: Posterior, draws: Mapping[str, Array]) -> list[str]:
        """The problem, if some scale, correlation or fixed coefficient has too small an ESS."""
        wanted = ESS_SHARE * min(self.total, USUAL_DRAWS)
        sizes = {}
        for name in [*posterior.inputs.scale_names, *posterior.regression.fixed.places]:
            if name in draws and self.is_judged:
                sizes[name] = least_ess(draws[name])
        scarce = sorted((name for name in sizes if sizes[name] < wanted), key=sizes.__getitem__)
        if not scarce:
            return []
        problem = (
            f"The effective sample size (ESS) of {listing(scarce)} is as low as {int(sizes[scarce[0]])}, short of "
            f"{wanted:.0f}: means and intervals are less precise than usual. Raise draws, or use tighter priors."
        )
        return [problem]

    def result(
        self,
        posterior: Posterior,
        method: str,
        scales: Mapping[str, Array],
        collector: Collector,
        started: float,
        seconds: Mapping[str, float],
        problems: Sequence[str],
        log_evidence: float | None = None,
        error: float | None = None,
    ) -> Result:
        """Assemble a method's draws into a result, and add the problem of too small an ESS if there is one."""
        coefficients, moments = collector.finish()
        # Many chains of equal length may make a few more draws than were wanted.
        flat = {name: values[: self.total] for name, values in {**scales, **coefficients}.items()}
        draws = in_chains(posterior, flat)
        problems = (*problems, *self.shortfall(posterior, draws))
        times = timings(posterior, started, **seconds)
        report = Report(method, None, self.seed, times, problems, log_evidence=log_evidence, error=error)
        return Result(posterior, report, draws, kept_moments=in_shapes(posterior, moments))
