"""One draw of every coefficient for each draw of the scales."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import chunk_size, chunks
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import in_threads
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.gram import CHUNK_CELLS, DRAW_CELLS
from marginalstan.solvers.nodewise import NodewiseConditional
from marginalstan.solvers.protocol import Conditional, Solver, gains_by_threads, piece_size
from marginalstan.solvers.readout import WideMoments, coefficients

# These are rules of thumb. They affect speed and which random numbers a draw gets, but no distribution.
WORTH_SHARING = 1e5
"""If a node takes more `Solver.work` than this, repeated draws at it share a factorisation."""
MOST_COPIES = 3
"""The most draws that share one. Nodes are batched by their number of draws, so a low limit keeps batches large."""
EFFECT_WORK = 200
"""What drawing one coefficient costs in the units of `Solver.work`."""


def require_room(regression: Regression, draws: int, remedy: str, omit: Collection[str] = ()) -> None:
    """Refuse draws that would not fit in memory, allowing for one and a half working copies of them."""
    count = regression.coefficients - sum(b.count * b.width for b in regression.blocks if b.name in omit)
    require_memory(2.5 * count * draws, f"{draws:,} draws of {count:,} coefficients", remedy)


def _pieces(nodes: Index, size: int, share: bool) -> Iterator[tuple[Index, int]]:
    """Split the draws into pieces of up to `size` factorisations. `nodes` is each draw's node, in ascending order.

    A piece is the places of the draws that start a factorisation, and the number of draws that each of those serves.
    """
    place = np.arange(len(nodes))
    if share:
        earlier_at_node = place - np.searchsorted(nodes, nodes)
        place = place[earlier_at_node % MOST_COPIES == 0]
    copies = np.diff(place, append=len(nodes))
    for count in np.unique(copies):
        first = place[copies == count]
        for some in chunks(len(first), 1, size):
            yield first[some], int(count)


def draws_at_one_node(conditional: Conditional, sigma: Array, rng: np.random.Generator) -> list[Array]:
    """As `Conditional.draw`, for a single node and many values of sigma."""
    if isinstance(conditional, NodewiseConditional):
        return conditional.draw(sigma, rng)
    each = [conditional.draw(sigma[j : j + 1], rng) for j in range(len(sigma))]
    return [np.hstack(parts) for parts in zip(*each, strict=True)]


class Collector:
    """Turns latent values into coefficients, and keeps their draws or, for a variable in `omit`, running moments."""

    def __init__(self, regression: Regression, draws: int, omit: Collection[str], rng: np.random.Generator) -> None:
        self.regression = regression
        self.draws = draws
        self.omit = omit
        self.rng = rng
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
        regression = self.regression
        count = latent[-1].shape[1]
        heights = [block.size if block.name in self._latent else block.count for block in regression.blocks]
        # Each chunk reads every rotation once, so it takes some tens of draws however tall the blocks are.
        for some in chunks(count, max(heights, default=1), least=32):
            size = some.stop - some.start
            unseen = self._prior_draws(sds, some)
            leading = {i: latent[i][:, some] for i in range(regression.leading)}
            named = coefficients(regression, leading, latent[-1][:, some], unseen, self._latent)
            for block, sd in zip(regression.blocks, sds, strict=True):
                if block.name in self._latent:
                    self._latent[block.name].append(np.vstack([named.pop(block.name), sd[some, 0]]))
            for name, values in named.items():
                self._store(name, values, slice(self._seen, self._seen + size) if places is None else places[some])
            self._seen += size

    def _prior_draws(self, sds: list[Array], some: slice) -> dict[int, Array]:
        """For each wide block, draws from its prior, which supply the directions that the data do not inform."""
        draws = {}
        for i, block in enumerate(self.regression.blocks):
            if block.rotation is not None and block.is_wide:
                height = 1 if block.name in self._latent else len(block.rotation)
                draws[i] = sds[i][some, 0] * standard_normals(self.rng, (height, some.stop - some.start))
        return draws

    def _store(self, name: str, values: Array, places: slice | Index) -> None:
        """Keep one variable's draws, which come as (element, draw), or add them to its running sums."""
        if name in self.omit:
            # Sums of differences from the first draw keep their digits when the mean is large beside the sd.
            first, total, squares = self._sums.setdefault(name, np.outer([1.0, 0, 0], values[:, 0]))
            differences = values - first[:, None]
            total += differences.sum(axis=1)
            squares += np.einsum("ij,ij->i", differences, differences)
        elif values.shape[1] == self.draws and isinstance(places, slice):
            self._kept[name] = values.T
        else:
            if name not in self._kept:
                self._kept[name] = np.empty((self.draws, len(values)))
            for elements in chunks(len(values), values.shape[1], CHUNK_CELLS, least=64):  # transposed within the cache
                self._kept[name][places, elements] = values[elements].T

    def draw(self, solver: Solver, scales: Scales, nodes: Index | None = None) -> None:
        """One draw at each of the scales, or at those that `nodes` lists in order, where a repeat is factored once."""
        nodes = np.arange(len(scales)) if nodes is None else nodes
        # Rotated blocks do not count towards using threads, because BLAS has threads of its own for a rotation.
        plain = [block for block in self.regression.blocks if block.rotation is None]
        work = solver.work + EFFECT_WORK * sum(block.size * block.width for block in plain)
        size = min(piece_size(work), chunk_size(self.regression.coefficients, DRAW_CELLS))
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

        # Each piece has its own generator, so the draws do not depend on the number of threads.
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
