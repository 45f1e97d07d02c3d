"""What `Model.fit` asks of a method, and whether the method delivered it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from marginalstan.errors import listing
from marginalstan.inference.diagnostics import ESS_PER_CHAIN, bulk_ess
from marginalstan.inference.pace import Pace
from marginalstan.inference.result import CHAINS, Report, Result, in_chains, in_shapes, timings
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.solvers.draws import Collector

USUAL_DRAWS = 4000
"""The default number of draws, which is also Stan's."""
ESS_SHARE = 0.25
"""Each scale, correlation and fixed coefficient should have a bulk ESS of this share of the draws."""
FEWEST_JUDGED = CHAINS * ESS_PER_CHAIN
"""The ESS of fewer draws than this is too rough to find fault with."""


def least_ess(draws: Mapping[str, Array]) -> dict[str, float]:
    """The least bulk ESS of each variable's elements. Matrices hold correlations, so only lower triangles count."""
    if not draws:
        return {}
    columns = []
    for values in draws.values():
        distinct = values[..., *np.tril_indices(values.shape[-1], -1)] if values.ndim >= 4 else values
        columns.append(distinct.reshape(*distinct.shape[:2], -1))
    sizes = np.nan_to_num(bulk_ess(np.concatenate(columns, axis=2)))
    by_variable = np.split(sizes, np.cumsum([own.shape[2] for own in columns])[:-1])
    return {name: float(own.min(initial=np.inf)) for name, own in zip(draws, by_variable, strict=True)}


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

    def shortfall(
        self, posterior: Posterior, draws: Mapping[str, Array], sufficient: Collection[str] = ()
    ) -> list[str]:
        """The problem, if some scale, correlation or fixed coefficient has too small an ESS.

        The method may already have found that it is enough for the `sufficient` variables.
        """
        wanted = ESS_SHARE * min(self.total, USUAL_DRAWS)
        names = [*posterior.inputs.scale_names, *posterior.regression.fixed.places] if self.is_judged else []
        sizes = least_ess({name: draws[name] for name in names if name in draws and name not in sufficient})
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
        sufficient: Collection[str] = (),
    ) -> Result:
        """Assemble a method's draws into a result, and add the problem of too small an ESS if there is one."""
        coefficients, moments = collector.finish()
        # Many chains of equal length may make a few more draws than were wanted.
        flat = {name: values[: self.total] for name, values in {**scales, **coefficients}.items()}
        draws = in_chains(posterior, flat)
        problems = (*problems, *self.shortfall(posterior, draws, sufficient))
        times = timings(posterior, started, **seconds)
        report = Report(method, None, self.seed, times, problems, log_evidence=log_evidence, error=error)
        return Result(posterior, report, draws, kept_moments=in_shapes(posterior, moments))
