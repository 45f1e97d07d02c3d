"""Running many Markov chains together: which of their sweeps are kept, and when there are enough.

A sweep is one iteration of every chain. `sample` lengthens the run until the effective sample size (ESS) is reached,
and `KeptSweeps` thins it so that the number of draws stays fixed. All the constants but WARM_TIMES and CONTRAST_SHARE
affect only how long a run takes, since a run that ends short of its ESS is reported. `benchmarks.constants` halved and
doubled each, on one or two models. Only a doubled MARGIN, or no growth at all, cost over a third of the time.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.pace import LONGEST_SECONDS
from marginalstan.inference.request import ESS_SHARE, USUAL_DRAWS, Request
from marginalstan.inference.result import CHAINS
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import LARGE_CHUNK_CELLS, chunk_size
from marginalstan.posterior.space import Space
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import Collector

BUFFER_CELLS = LARGE_CHUNK_CELLS // 8
"""Kept sweeps are stored in chunks of about this size. It is a fraction of the budget, since storing makes copies."""
LONGEST_TIME = 400
"""The most sweeps that are spent on one effective draw."""
WARM_TIMES = 3
"""Autocorrelation times that must have passed before the first draw that is kept."""
MARGIN = 1.12
"""A run that is extended aims this much above the ESS, so that one extension is usually enough."""
ENOUGH = 1.03
"""A run stops at this many times the ESS, since the result's own estimate of it will differ slightly."""
LEAST_GROWTH = 1.1
MOST_GROWTH = 3
"""The limits of the factor by which one extension lengthens a run."""
HOPELESS = 3
"""A run stops at once if it would need this many times its greatest length."""
CONTRAST_SHARE = 0.25
"""The slowest contrast of the effects must have this share of a scale's ESS. That is 250 in 4,000 draws."""
WORST_ROUNDING = 0.05
"""The most that rounding may move a chain's log density, which is 5% of the density. That moves no mean by
more than about 0.05 sds."""


class Ensemble(Protocol):
    """Chains that advance together, as those of the methods "sweep" and "kernels" do."""

    space: Space
    rng: np.random.Generator
    sweeps: int

    @property
    def x(self) -> Array:
        """The scales, as (chain, axis)."""

    @property
    def fixed(self) -> Array:
        """The fixed coefficients, as (coefficient, chain)."""

    @property
    def contrasts(self) -> Array:
        """Any combinations of the effects that may mix slowly, as (chain, contrast)."""

    def sweep(self) -> None: ...

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""


def watched(chains: Ensemble) -> Array:
    """The values that must reach the ESS, as (chain, value): the axes, the fixed coefficients and the contrasts."""
    coefficients = chains.space.regression.fixed.transform @ chains.fixed
    return np.hstack([chains.x, coefficients.T, chains.contrasts])


def _draw_by_draw(sweeps: Sequence[Array]) -> Array:
    """The sweeps' (value, chain) arrays side by side, with each draw contiguous in memory, as it will be stored."""
    joined = np.empty((len(sweeps[0]), sum(values.shape[1] for values in sweeps)), order="F")
    return np.concatenate(sweeps, axis=1, out=joined)


def collector_for(regression: Regression, request: Request, count: int, rng: np.random.Generator) -> Collector:
    """With room for equally many draws from each of `count` chains."""
    collector = Collector(regression, count * math.ceil(request.total / count), request.omit, rng.spawn(1)[0])
    collector.reserve()
    return collector


class KeptSweeps:
    """Evenly spaced sweeps, in a fixed space however long the run grows.

    The chains are laid end to end, as the result's four. Each has `each` draws, from its last `length` sweeps.
    """

    def __init__(self, chains: Ensemble, request: Request, collector: Collector) -> None:
        count = len(chains.x)
        self._chains = chains
        self._request = request
        self.each = collector.draws // count
        self.length = 0
        self._places = np.arange(count * self.each).reshape(count, self.each).T
        """The position among all the draws of each (draw, chain)."""
        width = watched(chains).shape[1]
        self._watched = np.empty((self._places.size, width))
        self._named = width - chains.contrasts.shape[1]
        """How many of the watched values are the model's own variables, which come before the contrasts."""
        self._ess = np.zeros(0)
        self.collector = collector

    def extend(self, length: int, too_early: int) -> None:
        """Drop the first `too_early` sweeps as warm-up, and run until the chains have `length` sweeps.

        The draws so far are thinned to make room for the new ones.
        """
        each = self.each
        dropped_draws = max(too_early, 0) * each // max(self.length, 1)
        if dropped_draws and self._request.omit:
            # Omitted terms have only running moments, from which no draw can be taken out. So start afresh.
            self.length = 0
            self.collector.start_again()
        old_draws = each - dropped_draws
        old_sweeps = self.length * old_draws // each

        # The old sweeps keep a share of the draws that matches their share of the new length.
        keep = min(each * old_sweeps // length, old_draws, each - 1)
        evenly_spaced = dropped_draws + np.arange(keep) * old_draws // max(keep, 1)
        sources = self._places[evenly_spaced].ravel()
        targets = self._places[:keep].ravel()
        self._watched[targets] = self._watched[sources]
        self.collector.move(sources, targets)

        new_sweeps = max(length - old_sweeps, each - keep)
        self._run(new_sweeps, self._places[keep:])
        self.length = old_sweeps + new_sweeps

    def _run(self, length: int, places: Index) -> None:
        """Make `length` sweeps, and keep evenly spaced ones in the rows of `places`."""
        chains = self._chains
        wanted = set((np.arange(1, len(places) + 1) * length // len(places)).tolist())
        buffer: list[list[Array]] = []
        kept = 0
        # Another core stores the draws while this one sweeps.
        with progress_bar(length, "Sweeping") as advance, ThreadPoolExecutor(1) as pool:
            storing: Future[None] = pool.submit(lambda: None)
            for sweep in range(1, length + 1):
                chains.sweep()
                advance(1)
                if sweep not in wanted:
                    continue
                self._watched[places[kept]] = watched(chains)
                buffer.append(chains.latent())
                kept += 1
                cells = sum(values.size for values in buffer[0])
                if sweep == length or len(buffer) > chunk_size(cells, BUFFER_CELLS, least=0):
                    storing.result()
                    storing = pool.submit(self._store, buffer, places[kept - len(buffer) : kept].ravel())
                    buffer = []
            storing.result()

    def _store(self, buffer: list[list[Array]], places: Index) -> None:
        collector = self.collector
        latent = [_draw_by_draw(sweeps) for sweeps in zip(*buffer, strict=True)]
        collector.tally(collector.store(latent, self.scales(places).sds, places, collector.rng))

    @property
    def x(self) -> Array:
        return self._watched[:, : self._chains.x.shape[1]]

    def scales(self, places: Index | slice = slice(None)) -> Scales:
        return self._chains.space.decode(self.x[places])

    def least_ess(self) -> float:
        """The least ESS of any watched value. A contrast's is divided by CONTRAST_SHARE, so one target serves all.

        Each is estimated twice: from four long chains, as the result will show it, and from the many short chains
        themselves, which better show a drift that they all share.
        """
        as_four = self._watched[: self._request.total].reshape(CHAINS, self._request.total // CHAINS, -1)
        self._ess = np.fmin(bulk_ess(as_four), bulk_ess(self._watched[self._places.T]))
        shares = np.where(np.arange(len(self._ess)) < self._named, 1, CONTRAST_SHARE)
        return float(np.nan_to_num(self._ess / shares, nan=np.inf).min(initial=np.inf))

    def problems(self) -> list[str]:
        """The problems that the last `least_ess` found, which the result's own diagnostics may not show."""
        wanted = ESS_SHARE * min(self._request.total, USUAL_DRAWS)
        named = np.fmin.reduce(self._ess[: self._named], initial=np.inf)
        contrasts = np.fmin.reduce(self._ess[self._named :], initial=np.inf)
        if named < wanted / 2:
            return ["The chains have not mixed, so the estimates may be wrong. Use another method, or tighter priors."]
        if contrasts < CONTRAST_SHARE * wanted:
            slow = (
                f"Some contrasts between the effects mix slowly, with an effective sample size of {int(contrasts)}. "
                'So their means and sds may be wrong. Use fit(method="importance") or fit(method="kernels").'
            )
            return [slow]
        return []


def sample(
    chains: Ensemble, request: Request, collector: Collector, sweeps: float, seconds_a_sweep: float
) -> KeptSweeps:
    """Run until the ESS is reached, or is out of reach. `sweeps` is a guess at the autocorrelation time."""
    kept = KeptSweeps(chains, request, collector)
    count = len(chains.x)
    affordable = min(LONGEST_TIME * request.ess / count, LONGEST_SECONDS / seconds_a_sweep)
    longest = max(math.ceil(affordable), kept.each)
    # The guess is the longest of several estimates, so it errs high. More sweeps follow if these are too few.
    needed = 0.8 * sweeps * request.ess / count
    length = int(np.clip(math.ceil(needed), kept.each, longest))
    too_early = 0
    while True:
        request.pace.expect((min(needed, longest) - kept.length) * seconds_a_sweep)
        kept.extend(length, too_early)
        ess = kept.least_ess()
        has_enough = ess >= ENOUGH * request.ess

        # Warm-up's short stages can understate the autocorrelation time, so it is estimated again from the draws.
        warm_up_needed = int(WARM_TIMES * count * kept.length / ess)
        warm_up_done = chains.sweeps - kept.length
        too_early = min(warm_up_needed - warm_up_done, kept.length // 2)
        sweeps_between_draws = kept.length / kept.each
        if has_enough and too_early <= sweeps_between_draws:
            return kept

        needed = kept.length * request.ess / ess
        if kept.length >= longest or needed > HOPELESS * longest:
            return kept
        growth = 1 if has_enough else min(max(MARGIN * request.ess / ess, LEAST_GROWTH), MOST_GROWTH)
        length = min(math.ceil(kept.length * growth), longest)
