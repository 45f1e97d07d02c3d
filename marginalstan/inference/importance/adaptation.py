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

# These bear on the proposal's efficiency, and not on the weights' validity. In `benchmarks.constants`, halving or
# doubling any of them added under a tenth to the time and under a fifth to the nodes, and moved no mean beyond Monte
# Carlo error.
RIVAL = 12.0
"""A mode gets a proposal of its own if its log mass is within this of the largest."""
FIRST_DRAWS = 100
"""The first round has this many draws for each axis, and four times this many besides."""
GROWTH = 1.3
"""Each round is this many times as large as the one before."""
MOST_ROUNDS = 8
"""It ends an adaptation that never becomes good."""
STEADY_DRAWS = 4
"""Large weights are truncated, to make up this many effective draws for each axis, and five times this besides."""
GOOD = 0.25
"""A proposal of this efficiency needs only one more fit."""
BEARABLE = 0.1
"""A proposal of this efficiency is also accepted, once a fit has stopped improving it."""
LEAST_GAIN = 1.2
"""A fit has stopped improving it if it multiplies the efficiency by less than this."""
GAIN = 2.0
"""The most that one more fit is expected to multiply the efficiency by."""
MOST_EXTENSIONS = 2
"""The most times that the proposal is fitted again after it was made to reach further."""


def weighted(density: Density, proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws from the proposal, and their log weights."""
    x = proposal.draw(rng, count)
    valid = np.isfinite(x).all(axis=1)
    x[~valid] = x[valid.argmax()]
    size = piece_size(density.work, count)
    pieces = np.split(x, range(size, count, size))
    values = []
    with progress_bar(count, "Weighing", None if len(pieces) > 1 else False) as advance:
        for piece in in_threads(density, pieces, wanted=True):
            values.append(piece.log_density)
            advance(len(piece.log_density))
    log_weight = np.where(valid, np.concatenate(values) - proposal.log_density(x), np.nan)
    return x, np.where(np.isfinite(log_weight), log_weight, -np.inf)


class Adapter:
    """Fits the proposal to all the weighted draws that it has been shown, counting each lot by what it is worth."""

    def __init__(self, search: Search, proposal: Mixture) -> None:
        self.search = search
        self.proposal = proposal
        self.efficiency = 0.0
        """The last lot's effective sample size, as a share of its draws."""
        self.reaches = False
        self._x: list[Array] = []
        self._weights: list[Array] = []

    def learn(self, x: Array, log_weight: Array) -> None:
        weight = normalised(log_weight)
        worth = effective_size(weight)
        lacking = STEADY_DRAWS * (5 + x.shape[1]) - round(worth)
        steady = truncated(weight, max(3, lacking))  # the two largest weights are always cut down to the third
        self._x.append(x)
        self._weights.append(steady / steady.sum() * np.sqrt(worth * effective_size(steady)))
        self.proposal = self.proposal.refitted(np.vstack(self._x), np.concatenate(self._weights))
        self.efficiency = worth / len(x)
        self._last = (x, log_weight)

    def extend(self, rng: np.random.Generator) -> bool:
        """Make the proposal reach what Markov steps from the last draws find. Tell whether it had to change."""
        before = self.proposal
        self.proposal, self.reaches = extended(before, self.search, *self._last, rng)
        return self.proposal is not before


def adapted(search: Search, expect: Callable[[float], None], rng: np.random.Generator) -> Adapter:
    """If the likeliest axes give a poor proposal, others join it. `expect` is told the efficiency that is in sight."""
    space = search.density.space
    largest_log_mass = max(mode.log_mass for mode in search.modes)
    modes = [mode for mode in search.modes if mode.log_mass > largest_log_mass - RIVAL]
    shears = [straightening(space, mode) for mode in modes]
    count = FIRST_DRAWS * (4 + len(space.axes))
    adapter = Adapter(search, Mixture.of(list(map(Proposal.around, modes, shears))))
    for rounds in range(MOST_ROUNDS):
        last = adapter.efficiency
        adapter.learn(*weighted(search.density, adapter.proposal, int(count * GROWTH**rounds), rng))
        has_levelled_off = rounds > 1 and BEARABLE < adapter.efficiency < LEAST_GAIN * last
        if adapter.efficiency > GOOD or has_levelled_off:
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
