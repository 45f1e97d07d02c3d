"""Many Markov chains that advance together: which of their sweeps are kept, and when there are enough."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.pace import LONGEST_SECONDS
from marginalstan.inference.request import ESS_SHARE, USUAL_DRAWS, Request
from marginalstan.inference.result import CHAINS
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.space import Space
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import Collector

BUFFER_CELLS = 2**20
LONGEST_TIME = 400
"""The most sweeps that are spent on one effective draw."""
WARM_TIMES = 3
"""Autocorrelation times that must have passed before the first draw that is kept."""
MARGIN = 1.12
HOPELESS = 3
"""A run stops at once if it would need this many times its greatest length."""
CONTRAST_SHARE = 0.4
"""Of the ESS that a scale must have, for the slowest of all contrasts of the effects. That is 400 in 4,000 draws."""


class Ensemble(Protocol):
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
    """What must reach the ESS, as (chain, value)."""
    return np.hstack([chains.x, (chains.space.regression.fixed.transform @ chains.fixed).T, chains.contrasts])


class KeptSweeps:
    """Evenly spaced sweeps, in a fixed space however long the run grows.

    The chains are laid end to end, as the result's four. Each has `each` draws, from its last `length` sweeps.
    """

    def __init__(self, chains: Ensemble, request: Request) -> None:
        count = len(chains.x)
        self._chains, self._request, self.each, self.length = chains, request, -(-request.total // count), 0
        self._places = np.arange(count * self.each).reshape(count, self.each).T
        self._watched, self.collector = np.empty((self._places.size, watched(chains).shape[1])), self._new_collector()
        self._named, self._ess = self._watched.shape[1] - chains.contrasts.shape[1], np.zeros(0)

    def _new_collector(self) -> Collector:
        chains = self._chains
        return Collector(chains.space.regression, self._places.size, self._request.omit, chains.rng.spawn(1)[0])

    def extend(self, length: int, too_early: int) -> None:
        """Drop the first sweeps that came too early, run until there are `length`, and thin the rest to make room."""
        each, places = self.each, self._places
        dropped = max(too_early, 0) * each // max(self.length, 1)
        if dropped and self._request.omit:  # running moments cannot give draws back
            self.length, self.collector = 0, self._new_collector()
        stays = self.length * (each - dropped) // each
        keep = min(each * stays // length, each - dropped, each - 1)
        sources = places[dropped + np.arange(keep) * (each - dropped) // max(keep, 1)].ravel()
        self._watched[places[:keep].ravel()] = self._watched[sources]
        self.collector.move(sources, places[:keep].ravel())
        more = max(length - stays, each - keep)
        self._run(more, places[keep:])
        self.length = stays + more

    def _run(self, length: int, places: Index) -> None:
        chains, buffer, kept = self._chains, list[list[Array]](), 0
        wanted = set((np.arange(1, len(places) + 1) * length // len(places)).tolist())
        # Storing is mostly the system's work of finding fresh memory, which another core can do meanwhile.
        with progress_bar(length, "Sweeping") as advance, ThreadPoolExecutor(1) as pool:
            stored: Future[None] = pool.submit(lambda: None)
            for sweep in range(1, length + 1):
                chains.sweep()
                advance(1)
                if sweep in wanted:
                    self._watched[places[kept]], kept = watched(chains), kept + 1
                    buffer.append(chains.latent())
                if buffer and (sweep == length or len(buffer) * sum(v.size for v in buffer[0]) > BUFFER_CELLS):
                    stored.result()
                    stored, buffer = pool.submit(self._store, buffer, places[kept - len(buffer) : kept].ravel()), []
            stored.result()

    def _store(self, buffer: list[list[Array]], places: Index) -> None:
        self.collector.add([np.hstack(values) for values in zip(*buffer, strict=True)], self.scales(places).sds, places)

    @property
    def x(self) -> Array:
        return self._watched[:, : self._chains.x.shape[1]]

    def scales(self, places: Index | slice = slice(None)) -> Scales:
        return self._chains.space.decode(self.x[places])

    def least_ess(self) -> float:
        """As the result will show it, and by the chains themselves, which show a drift that they share.

        That of a contrast is over CONTRAST_SHARE, so that one target serves for all.
        """
        as_four = self._watched[: self._request.total].reshape(CHAINS, self._request.total // CHAINS, -1)
        self._ess = np.fmin(bulk_ess(as_four), bulk_ess(self._watched[self._places.T]))
        shares = np.where(np.arange(len(self._ess)) < self._named, 1, CONTRAST_SHARE)
        return float(np.nan_to_num(self._ess / shares, nan=np.inf).min(initial=np.inf))

    def problems(self) -> list[str]:
        """What the last `least_ess` showed, and the result's own draws of the scales may not."""
        wanted = ESS_SHARE * min(self._request.total, USUAL_DRAWS)
        named, contrasts = (np.fmin.reduce(part, initial=np.inf) for part in np.split(self._ess, [self._named]))
        if named < wanted / 2:
            return ["The chains have not mixed, so the estimates may be wrong. Use another method, or tighter priors."]
        if contrasts < CONTRAST_SHARE * wanted:
            slow = (
                f"Some contrasts between the effects mix slowly, with an effective sample size of {int(contrasts)}. "
                'So their means and sds may be wrong. Use fit(method="importance") or fit(method="kernels").'
            )
            return [slow]
        return []


def sample(chains: Ensemble, request: Request, sweeps: float, seconds_a_sweep: float) -> KeptSweeps:
    """Until the ESS is reached, or is out of reach. `sweeps` guesses what an effective draw costs."""
    kept, count = KeptSweeps(chains, request), len(chains.x)
    longest = max(math.ceil(min(LONGEST_TIME * request.ess / count, LONGEST_SECONDS / seconds_a_sweep)), kept.each)
    # The longest of several estimated times errs high, and more sweeps follow if these are too few.
    needed, too_early = 0.8 * sweeps * request.ess / count, 0
    wanted = int(np.clip(math.ceil(needed), kept.each, longest))
    while True:
        request.pace.expect((min(needed, longest) - kept.length) * seconds_a_sweep)
        kept.extend(wanted, too_early)
        least = kept.least_ess()
        # Warm-up's short stages can understate the autocorrelation time, so the draws themselves are asked.
        too_early = min(int(WARM_TIMES * count * kept.length / least) - (chains.sweeps - kept.length), kept.length // 2)
        if least >= 1.03 * request.ess and too_early <= kept.length / kept.each:
            return kept
        needed = kept.length * request.ess / least
        if kept.length >= longest or needed > HOPELESS * longest:
            return kept
        growth = min(max(MARGIN * request.ess / least, 1.1), 3) if least < 1.03 * request.ess else 1
        wanted = min(math.ceil(kept.length * growth), longest)
