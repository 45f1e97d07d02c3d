"""One draw of every coefficient for each draw of the scales."""

from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import CHUNK_CELLS, chunk_size, chunks
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import in_background, in_threads
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.gram import DRAW_CELLS
from marginalstan.solvers.protocol import Rooms, Solver, earlier_repeats, gains_by_threads, piece_size
from marginalstan.solvers.readout import WideMoments, coefficients

MOST_COPIES = 6
"""The most draws that share a factorisation. It bounds the draws that `sigmas_by_node` adds in vain."""
EFFECT_WORK = 250
"""What drawing one coefficient costs in the units of `Solver.work`. It is 10 ns."""

Omitted = dict[str, "Array | _Moments"]
"""What is kept of some draws of each omitted variable: their moments, or an implicit block's latent values."""


def require_room(regression: Regression, draws: int, remedy: str, omit: Collection[str] = ()) -> None:
    """Refuse draws that would not fit in memory, allowing for one and a half working copies of them."""
    count = regression.coefficients - sum(b.count * b.width for b in regression.blocks if b.name in omit)
    require_memory(2.5 * count * draws, f"{draws:,} draws of {count:,} coefficients", remedy)


@dataclass(frozen=True, eq=False)
class _Moments:
    """Of some draws of a variable: their number, their mean, and their sum of squares about that mean."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "_Moments":
        """From (element, draw)."""
        mean = values.mean(axis=1)
        deviations = values - mean[:, None]
        return cls(values.shape[1], mean, np.einsum("ij,ij->i", deviations, deviations))

    def joined(self, other: "_Moments") -> "_Moments":
        """The sum of squares of both sets is that within them plus that between them."""
        count = self.count + other.count
        gap = other.mean - self.mean
        between = gap**2 * (self.count * other.count / count)
        return _Moments(count, self.mean + gap * (other.count / count), self.squares + other.squares + between)


def _part(places: slice | Index, some: slice) -> slice | Index:
    return slice(places.start + some.start, places.start + some.stop) if isinstance(places, slice) else places[some]


class Collector:
    """Turns latent values into coefficients, and keeps their draws or, for a variable in `omit`, running moments."""

    def __init__(self, regression: Regression, draws: int, omit: Collection[str], rng: np.random.Generator) -> None:
        self.regression = regression
        self.draws = draws
        self.omit = omit
        self.rng = rng
        self._kept: dict[str, Array] = {}
        self._reserved: dict[str, Future[Array]] = {}
        self.start_again()

    def start_again(self) -> None:
        """Forget the draws so far. Those that were kept will be overwritten."""
        self._moments: dict[str, _Moments] = {}
        implicit = [block for block in self.regression.blocks if block.is_implicit and block.name in self.omit]
        self._latent: dict[str, list[Array]] = {block.name: [] for block in implicit}
        """An implicit block's latent values, each draw followed by its sd. Its coefficients are never drawn."""

    def reserve(self) -> None:
        """Have another thread fetch the memory for the large blocks' draws, while this one looks for the scales.

        The system maps fresh memory page by page as it is first written, which can take longer than the drawing does.
        """
        for block in self.regression.blocks:
            cells = self.draws * block.count * block.width
            if block.name not in self.omit and cells > DRAW_CELLS:
                self._reserved[block.name] = in_background(partial(np.full, cells, np.nan))

    def _memory(self, name: str, elements: int, is_in_order: bool) -> Array:
        """Where a variable's draws are kept, as (draw, element). Draws that come in order need not be transposed."""
        if name not in self._kept:
            memory = self._reserved[name].result() if name in self._reserved else np.empty(self.draws * elements)
            # `setdefault` is safe between threads.
            self._kept.setdefault(name, memory.reshape(self.draws, -1, order="F" if is_in_order else "C"))
        return self._kept[name]

    def _rooms(self) -> Rooms:
        """Of the leading blocks that are kept, and that have as many latent values as coefficients."""
        rooms = {}
        for i, block in enumerate(self.regression.blocks[: self.regression.leading]):
            if block.name not in self.omit and block.size == block.count:
                by_element = self._memory(block.name, block.count * block.width, is_in_order=True).T
                rooms[i] = by_element.reshape(block.count, block.width, self.draws).swapaxes(0, 1)
        return rooms

    def store(
        self, latent: list[Array], sds: list[Array], places: slice | Index, rng: np.random.Generator
    ) -> list[Omitted]:
        """Keep some draws at their `places` among all the draws. What this returns must then go to `tally`.

        `latent` is as `Conditional.draw` returns it, and `sds` holds each block's scales as (draw, column). Several
        threads may store at once.
        """
        regression = self.regression
        heights = [block.size if block.name in self._latent else block.count for block in regression.blocks]
        omitted = []
        # Each chunk reads every rotation once, so it takes some tens of draws however tall the blocks are.
        for some in chunks(latent[-1].shape[1], max(heights, default=1), least=32):
            unseen = self._prior_draws(sds, some, rng)
            leading = {i: latent[i][..., some] for i in range(regression.leading)}
            named = coefficients(regression, leading, latent[-1][:, some], unseen, self._latent)
            for block, sd in zip(regression.blocks, sds, strict=True):
                if block.name in self._latent:
                    named[block.name] = np.vstack([named[block.name], sd[some, 0]])
            own = _part(places, some)
            for name, values in named.items():
                if name not in self.omit:
                    self._keep(name, values, own)
            omitted.append({name: self._summed(name, values) for name, values in named.items() if name in self.omit})
        return omitted

    def _prior_draws(self, sds: list[Array], some: slice, rng: np.random.Generator) -> dict[int, Array]:
        """For each wide block, draws from its prior, which supply the directions that the data do not inform."""
        draws = {}
        for i, block in enumerate(self.regression.blocks):
            if block.rotation is not None and block.is_wide:
                height = 1 if block.name in self._latent else len(block.rotation)
                draws[i] = sds[i][some, 0] * standard_normals(rng, (height, some.stop - some.start))
        return draws

    def _keep(self, name: str, values: Array, places: slice | Index) -> None:
        """Keep one variable's draws, which come as (element, draw)."""
        is_in_order = isinstance(places, slice)
        if is_in_order and values.shape[1] == self.draws:
            self._kept[name] = values.T
            return
        kept = self._memory(name, len(values), is_in_order)
        # Values that were drawn in their room are assigned to themselves, which NumPy skips.
        for elements in chunks(len(values), values.shape[1], CHUNK_CELLS, least=64):  # transposed within the cache
            kept[places, elements] = values[elements].T

    def _summed(self, name: str, values: Array) -> "Array | _Moments":
        return values if name in self._latent else _Moments.of(values)

    def tally(self, omitted: list[Omitted]) -> None:
        """Add to the omitted variables' moments. One thread does so, in a fixed order, so a seed fixes every digit."""
        for some in omitted:
            for name, own in some.items():
                if isinstance(own, _Moments):
                    self._moments[name] = self._moments[name].joined(own) if name in self._moments else own
                else:
                    self._latent[name].append(own)

    def draw(self, solver: Solver, scales: Scales, nodes: Index | None = None) -> None:
        """One draw at each of the scales, or at those that `nodes` lists in order, where a repeat is factored once."""
        nodes = np.arange(len(scales)) if nodes is None else nodes
        # Rotated blocks do not count towards using threads, because BLAS has threads of its own for a rotation.
        plain = [block for block in self.regression.blocks if block.rotation is None]
        work = solver.work + EFFECT_WORK * sum(block.size * block.width for block in plain)
        size = min(piece_size(work, len(nodes)), chunk_size(self.regression.coefficients, DRAW_CELLS))
        pieces = chunks(len(nodes), 1, size)
        rooms = self._rooms()

        def stored(task: tuple[slice, np.random.Generator]) -> list[Omitted]:
            piece, rng = task
            is_factored = earlier_repeats(nodes[piece]) % MOST_COPIES == 0
            factored = scales[nodes[piece][is_factored]]
            factor_of_draw = np.cumsum(is_factored) - 1
            omitted = []
            for batch, conditional in solver.batches(factored, effects=True):
                first, stop = np.searchsorted(factor_of_draw, [batch.start, batch.stop])
                own = factor_of_draw[first:stop]
                places = slice(piece.start + first, piece.start + stop)
                own_rooms = {i: room[:, :, places] for i, room in rooms.items()}
                latent = conditional.draw(factored.sigma[own], rng, own - batch.start, own_rooms)
                omitted += self.store(latent, [sd[own] for sd in factored.sds], places, rng)
            return omitted

        # Each piece has its own generator, so the draws do not depend on the number of threads.
        tasks = list(zip(pieces, self.rng.spawn(len(pieces)), strict=True))
        with progress_bar(len(nodes), "Drawing coefficients") as advance:
            for piece, omitted in zip(pieces, in_threads(stored, tasks, gains_by_threads(work)), strict=True):
                self.tally(omitted)
                advance(piece.stop - piece.start)

    def move(self, sources: Index, targets: Index) -> None:
        """Copy kept draws to earlier places, in order, to make room for more."""
        for values in self._kept.values():
            for source, target in zip(sources, targets, strict=True):
                values[target] = values[source]

    def finish(self) -> tuple[dict[str, Array], dict[str, Sequence[Array]]]:
        """The draws as (draw, element), and the omitted variables' means and sds."""
        moments: dict[str, Sequence[Array]] = {}
        for block in self.regression.blocks:
            if block.name in self._latent:
                values = np.hstack(self._latent.pop(block.name))
                moments[block.name] = WideMoments.of_draws(block, values[:-1], values[-1])
        for name, own in self._moments.items():
            moments[name] = own.mean, np.sqrt(own.squares / max(own.count - 1, 1))
        return self._kept, moments


def read_draws(
    regression: Regression, latent: list[Array], sds: list[Array], rng: np.random.Generator, omit: Collection[str] = ()
) -> dict[str, Array]:
    """The coefficients as (draw, element)."""
    collector = Collector(regression, latent[-1].shape[1], omit, rng)
    collector.tally(collector.store(latent, sds, slice(0, collector.draws), rng))
    return collector.finish()[0]


def draw_coefficients(solver: Solver, scales: Scales, rng: np.random.Generator) -> dict[str, Array]:
    collector = Collector(solver.regression, len(scales), (), rng)
    collector.draw(solver, scales)
    return collector.finish()[0]
