"""Many Markov chains that advance together: which of their sweeps are kept, and when there are enough."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from marginalstan.errors import warn
from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.request import SLOW_SECONDS, OutpacedError, Request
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

    def sweep(self) -> None: ...

    def latent(self) -> list[Array]:
        """The chains' state, as `Conditional.draw` would give it."""


def watched(chains: Ensemble) -> Array:
    """What must reach the ESS, as (chain, value)."""
    return np.hstack([chains.x, (chains.space.regression.fixed.transform @ chains.fixed).T])


class KeptSweeps:
    """Evenly spaced sweeps, in a fixed space however long the run grows.

    The chains are laid end to end, as the result's four. Each has `each` draws, from its last `length` sweeps.
    """

    def __init__(self, chains: Ensemble, request: Request) -> None:
        count = len(chains.x)
        self._chains, self._request, self.each, self.length = chains, request, -(-request.total // count), 0
        self._places = np.arange(count * self.each).reshape(count, self.each).T
        self._watched, self.collector = np.empty((self._places.size, watched(chains).shape[1])), self._new_collector()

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

    def scales(self, places: Index | slice = slice(None)) -> Scales:
        return self._chains.space.decode(self._watched[places, : self._chains.x.shape[1]])

    def least_ess(self) -> float:
        """As the result will show it, and by the chains themselves, which show a drift that they share."""
        as_four = self._watched[: self._request.total].reshape(CHAINS, self._request.total // CHAINS, -1)
        layouts = as_four, self._watched[self._places.T]
        return float(min(np.nan_to_num(bulk_ess(draws), nan=np.inf).min(initial=np.inf) for draws in layouts))


def sample(
    chains: Ensemble, request: Request, sweeps: float, seconds_a_sweep: float, most: float = math.inf
) -> KeptSweeps:
    """Until the ESS is reached, unless that needs over `most` more sweeps. `sweeps` guesses what a draw costs."""
    kept, count, announced = KeptSweeps(chains, request), len(chains.x), False
    longest = max(math.ceil(LONGEST_TIME * request.ess / count), kept.each)
    # The longest of several estimated times errs high, and more sweeps follow if these are too few.
    wanted, too_early = int(np.clip(math.ceil(0.8 * sweeps * request.ess / count), kept.each, longest)), 0
    while True:
        if not announced and (seconds := (wanted - kept.length) * seconds_a_sweep) > SLOW_SECONDS:
            announced = True
            warn(
                f"The blocks are hard to tell apart, so the chains need about {seconds / 60:.0f} more minutes. "
                "Fewer draws are quicker, as with fit(draws=1000).",
                UserWarning,
            )
        kept.extend(wanted, too_early)
        least = kept.least_ess()
        # Warm-up's short stages can understate the autocorrelation time, so the draws themselves are asked.
        too_early = min(int(WARM_TIMES * count * kept.length / least) - (chains.sweeps - kept.length), kept.length // 2)
        if kept.length >= longest or (least >= 1.03 * request.ess and too_early <= kept.length / kept.each):
            return kept
        if kept.length * (request.ess / least - 1) > most:
            raise OutpacedError
        growth = min(max(MARGIN * request.ess / least, 1.1), 3) if least < 1.03 * request.ess else 1
        wanted = min(math.ceil(kept.length * growth), longest)
