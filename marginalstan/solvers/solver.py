"""The three stages put together, over as many nodes at a time as fit in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import EPS, Array, dense, triangle
from marginalstan.precompute.record import Nest, Precompute, Spectrum
from marginalstan.solvers.columns import Effects, Runs
from marginalstan.solvers.fixed import FixedStage
from marginalstan.solvers.middle import Diagonalised, DiagonalStage, FactoredStage
from marginalstan.solvers.nest import NestStage
from marginalstan.solvers.spectrum import SpectrumStage

BATCH_CELLS = 2**20
GRAM_COLUMNS = 24
"""With more dense columns than this, Gram matrices are tried first. `Solver.loses_digits` is their check."""
LARGE_COLUMNS = 100
"""With more than this, each diagonalisation is kept, up to KEPT_CELLS in all."""
KEPT_CELLS = 2**26


@dataclass(frozen=True, eq=False)
class Conditional:
    lead: SpectrumStage | NestStage
    middle: DiagonalStage | FactoredStage
    fixed: FixedStage

    def dense_columns(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array, Array]:
        """For each run of the lead: the coefficients of the dense columns, E[sigma²], and the weight."""
        variance, runs = (sigma**2 * share).sum(axis=1), self.lead.runs
        x = self.middle.extend(self.fixed.columns(sigma, share, rng), variance, weight, rng)
        return x, runs.mean(variance, weight), runs.total(weight)

    def latent(
        self, sigma: Array, share: Array, weight: Array, rng: np.random.Generator | None = None
    ) -> tuple[list[Effects], Effects]:
        """The leading blocks' latent values, and the dense columns' coefficients."""
        x, variance, weight = self.dense_columns(sigma, share, weight, rng)
        return self.lead.effects(x, variance, weight, rng), Effects(x.transpose(1, 0, 2), weight)


class Solver:
    def __init__(self, record: Precompute, squared: bool | None = None) -> None:
        self.record, self.lead = record, record.lead
        self.squared = record.columns > GRAM_COLUMNS if squared is None else squared
        rows = record.residual
        # Zero rows keep the last, which is pure noise, from serving as the pivot of a column that has none.
        padded = np.insert(rows, [len(rows) - 1] * max(record.columns - len(rows), 0), 0, axis=0)
        self.base = rows.T @ rows if self.squared else triangle(padded)
        if isinstance(self.lead, Spectrum) and not self.squared and sparse.issparse(self.lead.rows):
            self.lead = Spectrum(self.lead.values, dense(self.lead.rows))
        self._kept: dict[bytes, Diagonalised] = {}

    @property
    def work(self) -> float:
        """Roughly the operations that one node takes."""
        lead, columns = self.lead, self.record.columns
        rows = len(lead.collapsed[0]) if isinstance(lead, Spectrum) else lead.rows.shape[0] ** 2 * lead.rows.shape[2]
        return (rows + columns) * (columns + 4) ** 2

    def batches(
        self, factors: list[Array], nodes: int, share: bool = True, effects: bool = False
    ) -> Iterator[tuple[slice, Conditional]]:
        """`share` lets neighbouring nodes with equal factors share work. `effects` leaves room for going back."""
        record = self.record
        runs = Runs.find(factors[: record.leading], nodes, share)
        diagonal = share and len(record.middle) == 1 and record.middle[0].width == 1
        keep, crowded = diagonal and record.columns > LARGE_COLUMNS, nodes >= 4 * len(runs.first)
        ends = np.cumsum(self._cells(factors, runs, share, diagonal and crowded, effects))
        start = 0
        while start < nodes:
            stop = max(int(np.searchsorted(ends, ends[start] + BATCH_CELLS)), start + 1)
            if keep:
                stop = min(stop, int(np.searchsorted(runs.of, runs.of[start], side="right")))
            some = [factor[start:stop] for factor in factors]
            lead = self._lead(some[: record.leading], stop - start, share)
            key = b"".join(factor[0].tobytes() for factor in some[: record.leading])
            middle: DiagonalStage | FactoredStage
            if diagonal and (crowded or key in self._kept):
                found = self._kept.get(key) or Diagonalised.of(lead.system, record.middle[0].size, self.squared)
                if keep:
                    self._kept[key] = found
                    if len(self._kept) * found.V.size > KEPT_CELLS and len(self._kept) > 1:
                        del self._kept[next(iter(self._kept))]
                middle = DiagonalStage(found, lead.runs, some[-1])
            else:
                middle = FactoredStage(
                    lead.system, lead.runs, some[record.leading :], record.middle_places, self.squared
                )
            fixed = FixedStage(record, middle.remainder, lead.runs.expand(lead.log_det) + middle.log_det)
            yield slice(start, stop), Conditional(lead, middle, fixed)
            start = stop

    def _lead(self, factors: list[Array], nodes: int, share: bool) -> SpectrumStage | NestStage:
        if isinstance(self.lead, Nest):
            return NestStage(self.lead, self.base, factors, nodes, share, self.squared)
        return SpectrumStage(self.lead, self.base, factors, nodes, share, self.squared)

    def _cells(self, factors: list[Array], runs: Runs, share: bool, diagonal: bool, effects: bool) -> Array:
        """The memory that each node adds to a batch."""
        record, columns, p = self.record, self.record.columns, self.record.fixed.count
        cells = np.full(len(runs.of), 30.0 * (p + 2) + columns * (p + 2 if diagonal else columns))
        if isinstance(self.lead, Nest):
            D = len(self.lead.rows)
            for t, block in enumerate(record.blocks[: record.leading]):
                cells[Runs.find(factors[: t + 1], len(cells), share).first] += block.size * D * (columns + 3 * D)
        else:
            rows = len(self.lead.collapsed[0])
            if effects and record.leading:
                rows = record.blocks[0].count
            cells[runs.first] += (rows + columns) * columns
        return cells

    def fixed_triangle(self, factors: list[Array]) -> Array:
        """At one node, the triangle of the fixed columns once the leading block is integrated out."""
        record, lead = self.record, self.record.lead
        taken = np.arange(record.columns - 1 - record.fixed.count, record.columns - 1)
        if isinstance(lead, Nest):
            D = len(lead.rows)
            lead = Nest(lead.rows[:, np.concatenate([np.arange(D), D + taken])], lead.tiers)
        else:
            lead = Spectrum(lead.values, dense(lead.rows[:, taken]))
        narrow = Solver(replace(record, lead=lead, residual=record.residual[:, taken]), squared=False)
        return narrow._lead(factors[: record.leading], 1, share=False).system[0]

    def loses_digits(self, factors: list[Array]) -> bool:
        """Whether, at one node, the Gram matrices leave the log density with an error above about 1e-9."""
        if not self.squared:
            return False
        _, found = next(self.batches(factors, 1, share=False))
        before = np.diag(found.lead.system[0])[-found.middle.remainder.shape[1] :]
        after = np.diag(found.middle.remainder[0]) ** 2
        # The outcome's column enters the log density n times over, and each other column once.
        allowed = np.append(np.full(len(after) - 1, 1e-9), max(1e-9 / self.record.n, 30 * EPS))
        return bool((EPS * before > allowed * after).any() or not np.isfinite(found.fixed.constant).all())
