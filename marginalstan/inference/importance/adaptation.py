"""Fitting the proposal to its own weighted draws."""

from collections.abc import Callable

import numpy as np

from marginalstan.inference.importance.mixture import Mixture
from marginalstan.inference.importance.reach import extended
from marginalstan.inference.importance.weights import effective_size, normalised, truncated
from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.threads import in_threads
from marginalstan.posterior.chord import Chord
from marginalstan.posterior.density import Density
from marginalstan.posterior.other_axes import straightening
from marginalstan.posterior.search import Search
from marginalstan.progress import progress_bar
from marginalstan.solvers.protocol import piece_size

RIVAL = 12.0
"""A mode gets a proposal of its own if its log mass is within this of the largest."""
MOST_ROUNDS = 8
GOOD = 0.25
"""A proposal of this efficiency needs only one more fit."""
GAIN = 2.0
"""The most that one more fit is expected to multiply the efficiency by."""
MOST_EXTENSIONS = 2
"""The most times that the proposal is fitted again after it was made to reach further."""


def weighted(density: Density, proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    x = proposal.draw(rng, count)
    valid = np.isfinite(x).all(axis=1)
    x[~valid] = x[valid.argmax()]
    size, values = piece_size(density.work, count), []
    pieces = np.split(x, range(size, count, size))
    with progress_bar(count, "Weighing", None if len(pieces) > 1 else False) as advance:
        for piece in in_threads(density, pieces, wanted=True):
            values.append(piece.log_density)
            advance(len(piece.log_density))
    log_weight = np.where(valid, np.concatenate(values) - proposal.log_density(x), np.nan)
    return x, np.where(np.isfinite(log_weight), log_weight, -np.inf)


class Adapter:
    """Fits the proposal to all the weighted draws that it has been shown, counting each lot by what it is worth."""

    def __init__(self, search: Search, proposal: Mixture) -> None:
        self.search, self.proposal = search, proposal
        self.efficiency, self.reaches = 0.0, False
        self._x, self._weights = list[Array](), list[Array]()

    def learn(self, x: Array, log_weight: Array) -> None:
        weight = normalised(log_weight)
        worth = effective_size(weight)
        steady = truncated(weight, max(3, 20 + 4 * x.shape[1] - round(worth)))
        self._x.append(x)
        self._weights.append(steady / steady.sum() * np.sqrt(worth * effective_size(steady)))
        self.proposal = self.proposal.refitted(np.vstack(self._x), np.concatenate(self._weights))
        self.efficiency, self._last = worth / len(x), (x, log_weight)

    def extend(self, rng: np.random.Generator) -> bool:
        """Make the proposal reach what Markov steps from the last draws find. Tell whether it had to change."""
        before = self.proposal
        self.proposal, self.reaches = extended(before, self.search, *self._last, rng)
        return self.proposal is not before


def adapted(search: Search, expect: Callable[[float], None], rng: np.random.Generator) -> Adapter:
    """If the likeliest axes give a poor proposal, others join it. `expect` is told the efficiency that is in sight."""
    space, most = search.density.space, max(mode.log_mass for mode in search.modes)
    modes = [mode for mode in search.modes if mode.log_mass > most - RIVAL]
    count, shears = 400 + 100 * len(space.axes), [straightening(space, mode) for mode in modes]
    adapter = Adapter(search, Mixture.of(list(map(Proposal.around, modes, shears))))
    for rounds in range(MOST_ROUNDS):
        last = adapter.efficiency
        adapter.learn(*weighted(search.density, adapter.proposal, int(count * 1.3**rounds), rng))
        if adapter.efficiency > GOOD or (rounds > 1 and 0.1 < adapter.efficiency < 1.2 * last):
            break
        if rounds:
            expect(adapter.efficiency * GAIN ** (MOST_ROUNDS - rounds))
        else:
            others = [Proposal.around(mode) for mode, own in zip(modes, shears, strict=True) if own]
            if not space.ratios and (chord := Chord.through(space, modes[0])):
                others.append(Proposal.around(modes[0], (chord,)))
            adapter.proposal = Mixture.of(adapter.proposal.parts + others)
    for _ in range(MOST_EXTENSIONS):
        if not adapter.extend(rng):
            return adapter
        adapter.learn(*weighted(search.density, adapter.proposal, 2 * count, rng))
    adapter.extend(rng)
    return adapter
