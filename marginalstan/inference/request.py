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
ESS_SHARE = 0.25
"""Each scale, correlation and fixed coefficient should have a bulk ESS of this share of the draws."""
FEWEST_JUDGED = 400
"""The ESS of fewer draws than this is too rough to find fault with."""


def least_ess(draws: Array) -> float:
    """Among a variable's elements. One with two dimensions is a correlation matrix."""
    distinct = draws[..., *np.tril_indices(draws.shape[2], -1)] if draws.ndim == 4 else draws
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
        return ESS_SHARE * self.total

    @property
    def is_judged(self) -> bool:
        return self.total >= FEWEST_JUDGED

    def enough_to_judge(self) -> "Request":
        """With enough draws to tell whether chains have mixed."""
        return replace(self, draws=max(self.total, FEWEST_JUDGED))

    def shortfall(self, posterior: Posterior, draws: Mapping[str, Array]) -> list[str]:
        """The problem, if some scale, correlation or fixed coefficient has too small an ESS."""
        wanted, sizes = ESS_SHARE * min(self.total, USUAL_DRAWS), {}
        for name in [*posterior.inputs.scale_names, *posterior.regression.fixed.places]:
            if name in draws and self.is_judged:
                sizes[name] = least_ess(draws[name])
        if not (scarce := sorted((name for name in sizes if sizes[name] < wanted), key=sizes.__getitem__)):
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
        coefficients, moments = collector.finish()
        draws, kept = (
            in_chains(posterior, {name: v[: self.total] for name, v in {**scales, **coefficients}.items()}),
            in_shapes(posterior, moments),
        )
        problems = (*problems, *self.shortfall(posterior, draws))
        times = timings(posterior, started, **seconds)
        report = Report(method, None, self.seed, times, problems, log_evidence=log_evidence, error=error)
        return Result(posterior, report, draws, kept_moments=kept)
