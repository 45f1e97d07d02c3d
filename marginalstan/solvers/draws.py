"""One draw of every coefficient for each draw of the scales."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.protocol import Solver, gains_by_threads, piece_size
from marginalstan.solvers.readout import WideMoments, coefficients

SLAB_CELLS = 2**23
WORTH_SHARING = 1e5
MOST_COPIES = 3
PIECE_CELLS = 2**22
EFFECT_WORK = 200
"""What drawing one coefficient is worth in the units of `Solver.work`."""
TILE_CELLS = 2**15
"""A tile is transposed within the cache."""


def require_room(regression: Regression, draws: int, remedy: str, omit: Collection[str] = ()) -> None:
    count = regression.coefficients - sum(b.count * b.width for b in regression.blocks if b.name in omit)
    require_memory(2.5 * count * draws, f"{draws:,} draws of {count:,} coefficients", remedy)


def _pieces(nodes: Index, size: int, share: bool) -> Iterator[tuple[Index, int]]:
    """The places of up to `size` draws that each need a factorisation, and how many draws in a row each serves."""
    place = np.arange(len(nodes))
    if share:
        place = place[(place - np.searchsorted(nodes, nodes)) % MOST_COPIES == 0]
    copies = np.diff(place, append=len(nodes))
    for count in np.unique(copies):
        first = place[copies == count]
        for start in range(0, len(first), size):
            yield first[start : start + size], int(count)


class Collector:
    """Turns latent values into coefficients, and keeps their draws or, for a variable in `omit`, running moments."""

    def __init__(self, regression: Regression, draws: int, omit: Collection[str], rng: np.random.Generator) -> None:
        self.regression, self.draws, self.omit, self.rng = regression, draws, omit, rng
        self._seen = 0
        self._kept: dict[str, Array] = {}
        self._sums: dict[str, Array] = {}
        """A first draw, and the sums and sums of squares of the differences from it."""
        implicit = [block for block in regression.blocks if block.is_implicit and block.name in omit]
        self._latent: dict[str, list[Array]] = {block.name: [] for block in implicit}
        """An implicit block's latent values, each draw followed by its sd. Its coefficients are never drawn."""

    def add(self, latent: list[Array], sds: list[Array], places: Index | None = None) -> None:
        """`latent` is as `Conditional.draw` returns it, and `sds` holds each block's scales as (draw, column).

        The draws are kept in order, unless they have other `places`.
        """
        regression, count = self.regression, latent[-1].shape[1]
        heights = [block.size if block.name in self._latent else block.count for block in regression.blocks]
        step = max(SLAB_CELLS // max(heights, default=1), 32)
        for some in (slice(start, min(start + step, count)) for start in range(0, count, step)):
            size = some.stop - some.start
            unseen = {
                i: sds[i][some, 0]
                * standard_normals(self.rng, (1 if block.name in self._latent else len(block.rotation), size))
                for i, block in enumerate(regression.blocks)
                if block.rotation is not None and block.is_wide
            }
            leading = {i: latent[i][:, some] for i in range(regression.leading)}
            named = coefficients(regression, leading, latent[-1][:, some], unseen, self._latent)
            for block, sd in zip(regression.blocks, sds, strict=True):
                if block.name in self._latent:
                    self._latent[block.name].append(np.vstack([named.pop(block.name), sd[some, 0]]))
            for name, values in named.items():
                self._store(name, values, slice(self._seen, self._seen + size) if places is None else places[some])
            self._seen += size

    def _store(self, name: str, values: Array, places: slice | Index) -> None:
        if name in self.omit:
            sums = self._sums.setdefault(name, np.outer([1.0, 0, 0], values[:, 0]))
            away = values - sums[0][:, None]
            sums[1:] += away.sum(axis=1), np.einsum("ij,ij->i", away, away)
        elif values.shape[1] == self.draws and isinstance(places, slice):
            self._kept[name] = values.T
        else:
            if name not in self._kept:
                self._kept[name] = np.empty((self.draws, len(values)))
            step = max(TILE_CELLS // values.shape[1], 64)
            for start in range(0, len(values), step):
                self._kept[name][places, start : start + step] = values[start : start + step].T

    def draw(self, solver: Solver, scales: Scales, nodes: Index | None = None) -> None:
        """One draw at each of the scales, or at those that `nodes` lists in order, where a repeat is factored once."""
        nodes = np.arange(len(scales)) if nodes is None else nodes
        plain = [block for block in self.regression.blocks if block.rotation is None]  # BLAS spreads a rotation itself
        work = solver.work + EFFECT_WORK * sum(block.size * block.width for block in plain)
        size = min(piece_size(work), max(PIECE_CELLS // max(self.regression.coefficients, 1), 1))
        pieces = list(_pieces(nodes, size, share=solver.work > WORTH_SHARING))
        in_order = all(count == 1 for _, count in pieces)

        def drawn(task: tuple[tuple[Index, int], np.random.Generator]) -> list[tuple[list[Array], Index]]:
            (first, count), rng = task
            own = scales[nodes[first]]
            return [
                (conditional.draw(own.sigma[some], rng), first[some] + copy)
                for some, conditional in solver.batches(own, effects=True)
                for copy in range(count)
            ]

        tasks = list(zip(pieces, self.rng.spawn(len(pieces)), strict=True))
        with progress_bar(len(nodes), "Drawing coefficients") as advance:
            for latent, places in chain.from_iterable(in_threads(drawn, tasks, gains_by_threads(work))):
                self.add(latent, [sd[nodes[places]] for sd in scales.sds], None if in_order else places)
                advance(len(places))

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
        for name, (first, total, squares) in self._sums.items():
            variance = (squares - total**2 / self._seen) / max(self._seen - 1, 1)
            moments[name] = first + total / self._seen, np.sqrt(variance.clip(0))
        return self._kept, moments


def read_draws(
    regression: Regression, latent: list[Array], sds: list[Array], rng: np.random.Generator, omit: Collection[str] = ()
) -> dict[str, Array]:
    """The coefficients as (draw, element)."""
    collector = Collector(regression, latent[-1].shape[1], omit, rng)
    collector.add(latent, sds)
    return collector.finish()[0]


def draw_coefficients(solver: Solver, scales: Scales, rng: np.random.Generator) -> dict[str, Array]:
    collector = Collector(solver.regression, len(scales), (), rng)
    collector.draw(solver, scales)
    return collector.finish()[0]
