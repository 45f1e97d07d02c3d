"""Evenly spaced sweeps of the chains, in a fixed space however long the run grows."""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from marginalstan.inference.diagnostics import bulk_ess
from marginalstan.inference.request import Request
from marginalstan.inference.result import CHAINS
from marginalstan.inference.sweep.chains import Chains
from marginalstan.linalg.arrays import Array, Index
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import Collector

BUFFER_CELLS = 2**20


class KeptSweeps:
    """The chains are laid end to end, as the result's four. Each has `each` draws, from its last `length` sweeps."""

    def __init__(self, chains: Chains, request: Request) -> None:
        count = len(chains.x)
        self._chains, self._request, self.each, self.length = chains, request, -(-request.total // count), 0
        self._places = np.arange(count * self.each).reshape(count, self.each).T
        self._watched, self.collector = np.empty((self._places.size, chains.watched.shape[1])), self._new_collector()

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
                    self._watched[places[kept]], kept = chains.watched, kept + 1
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
