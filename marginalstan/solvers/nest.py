"""Leading grouping factors, integrated out a tier at a time from the innermost.

Arrays are (row, column, node, level), so each step of a small factorisation is one operation on all levels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, Index, safe_inverse
from marginalstan.linalg.stacked import times
from marginalstan.precompute.statistics import Nest, Statistics
from marginalstan.solvers.mixtures import Effects, Runs
from marginalstan.solvers.system import compress


@dataclass(frozen=True, eq=False)
class _Tier:
    """A level's effect is Λ e. With G its columns times Λ, and L Lᵀ = I + G Gᵀ, the rest is multiplied by L⁻¹."""

    runs: Runs
    """Of this tier's nodes, by the factors of the tiers inside it."""
    factor: Array
    G: Array
    identity: Array
    rows: Array


def _whiten(G: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
    """Gram-Schmidt on the rows of [G, I] gives L⁻¹ without squaring G. Returns L⁻¹G, L⁻¹, L⁻¹ rows and log det L²."""
    D, d = G.shape[:2]
    head = np.zeros((D, d + D, *G.shape[2:]))
    head[:, :d], log_det = G, np.zeros(G.shape[2])
    whitened = np.empty((D, rows.shape[1], *G.shape[2:]))
    for a in range(D):
        head[a, d + a], row = 1, rows[a]
        for b in range(a):
            overlap = np.einsum("i...,i...->...", head[a], head[b])
            head[a] -= overlap * head[b]
            row = row - overlap * whitened[b]
        square = np.einsum("i...,i...->...", head[a], head[a])
        log_det += np.log(square).sum(axis=1)
        inverse = 1 / np.sqrt(square)
        head[a] *= inverse
        np.multiply(row, inverse, out=whitened[a])
    return head[:, :d], head[:, d:], whitened, log_det


def _pass_outward(rows: Array, parent: Index) -> tuple[Array, Array]:
    """A QR factorisation within each parent: D rows for the parent, and leftovers that are free of its effects."""
    D, order = len(rows), np.argsort(parent, kind="stable")
    parent = parent[order]
    starts = np.flatnonzero(np.diff(parent, prepend=-1))
    upper, left = np.zeros((*rows.shape[:3], len(starts))), np.take(rows, order, axis=3)
    for a in range(D):
        products = np.add.reduceat(np.einsum("r...,rc...->c...", left[:, 0], left), starts, axis=2)
        inverse = safe_inverse(products[0])
        upper[a, a:] = products * np.sqrt(inverse)
        left = left[:, 1:] - left[:, :1] * np.take(products[1:] * inverse, parent, axis=2)
    return upper, left


def _stack(rows: Array) -> Array:
    return rows.transpose(2, 1, 0, 3).reshape(rows.shape[2], rows.shape[1], -1).mT


class NestStage:
    def __init__(self, lead: Nest, base: Array, factors: list[Array], nodes: int, share: bool, squared: bool) -> None:
        self.lead, self.base, self.squared = lead, base, squared
        self._tiers: list[_Tier] = []
        self._leftovers: list[Array] = []
        D, rows, log_det, inner = len(lead.rows), lead.rows[:, :, None], np.zeros(1), np.zeros(nodes, dtype=np.intp)
        for t, tier in enumerate(lead.tiers):
            self.runs = Runs.find(factors[: t + 1], nodes, share)
            of = inner[self.runs.first]
            factor = factors[t][self.runs.first].transpose(1, 2, 0)[..., None]
            if 1 < rows.shape[2] < len(of):
                rows = np.take(rows, of, axis=2)
            G, identity, rows, own_log_det = _whiten(times(rows[:, tier.columns], factor), rows)
            self._tiers.append(_Tier(Runs(np.flatnonzero(np.diff(of, prepend=-1)), of), factor, G, identity, rows))
            log_det, inner = log_det[of] + own_log_det, self.runs.of
            rows, left = (rows, rows[:, D:]) if tier.parent is None else _pass_outward(rows, tier.parent)
            self._leftovers.append(left)
        self.log_det = log_det

    @staticmethod
    def prepare(lead: Nest, squared: bool) -> Nest:
        return lead

    @staticmethod
    def height(lead: Nest) -> int:
        return lead.rows.shape[0] ** 2 * lead.rows.shape[2]

    @staticmethod
    def cells(lead: Nest, stats: Statistics, factors: list[Array], nodes: int, share: bool, effects: bool) -> Array:
        """The memory that each node adds to a batch."""
        D, cells = len(lead.rows), np.zeros(nodes)
        for t, block in enumerate(stats.blocks[: stats.leading]):
            cells[Runs.find(factors[: t + 1], nodes, share).first] += block.size * D * (stats.columns + 3 * D)
        return cells

    @cached_property
    def system(self) -> Array:
        system = self.base[None]
        for tier, left in zip(self._tiers, self._leftovers, strict=True):
            so_far = system[tier.runs.of]
            system = (
                so_far + compress([_stack(left)], True) if self.squared else compress([_stack(left), so_far], False)
            )
        return system

    @property
    def outer_information(self) -> float:
        """The largest, over the outer tiers, of the total precision that the data give to their standard effects."""
        return max(
            (float(np.sum(np.einsum("aa...->a...", tier.identity) ** -2.0)) for tier in self._tiers[1:]), default=0.0
        )

    def effects(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> list[Effects]:
        """Each tier's effects. `total` is the sum of those so far, as (column of the nest, column, node, level)."""
        D, tiers = len(self.lead.rows), []
        local: list[tuple[slice, Index]] = []
        total = np.zeros((D, x.shape[2], *self._tiers[-1].G.shape[2:]))
        for t in reversed(range(len(self._tiers))):
            tier, (d, levels) = self._tiers[t], self._tiers[t].G.shape[1::2]
            residual = (x.mT @ tier.rows[:, D:].transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3)
            if t < len(self._tiers) - 1:
                parent = self.lead.tiers[t].parent
                assert parent is not None
                total, local = np.take(total, parent, axis=3), [(place, index[parent]) for place, index in local]
                outer = times(tier.rows[:, :D], total)
                outer[:, : x.shape[2]] += residual
                residual = outer
            # e has mean -Gᵀ residual and covariance I - GᵀG, whose root here is formed without that subtraction.
            Gt, sd = tier.G.swapaxes(0, 1), np.sqrt(variance)[:, None]
            e = -times(Gt, residual)
            noise = tier.identity
            if (D, d) != (1, 1):
                noise = np.concatenate(
                    [np.eye(d)[..., None, None] - times(Gt, tier.G), times(Gt, tier.identity)], axis=1
                )
            if rng is not None:
                e += sd * times(noise, rng.standard_normal((noise.shape[1], 1, *noise.shape[2:])))
            else:
                local.append((slice(e.shape[1], e.shape[1] + noise.shape[1]), np.arange(levels)))
                e = np.concatenate([e, sd * noise], axis=1)
                total = np.concatenate([total, np.zeros((D, *noise.shape[1:]))], axis=1)
            effect = times(tier.factor, e)
            total[self.lead.tiers[t].columns] += effect
            tiers.append(
                Effects(effect.transpose(0, 3, 2, 1).reshape(d * levels, len(x), -1), weight, None, tuple(local))
            )
            if t and not tier.runs.trivial:
                x, total = _mix(tier.runs, x, total, weight)
                variance, weight, local = tier.runs.mean(variance, weight), tier.runs.total(weight), []
        return tiers[::-1]


def _mix(runs: Runs, x: Array, total: Array, weight: Array) -> tuple[Array, Array]:
    """Mix the nodes of each run, keeping each level's joint moments with x but not those between levels."""
    (D, count, nodes, levels), size = total.shape, x.shape[1]
    padded = np.pad(x, ((0, 0), (0, 0), (0, count - x.shape[2])))
    mixed = runs.mix(np.concatenate([padded, total.transpose(2, 3, 0, 1).reshape(nodes, -1, count)], axis=1), weight)
    Q, R = np.linalg.qr(mixed[:, :size, 1:].mT)
    effects = mixed[:, size:, 1:]
    shared = effects @ Q
    own = compress([(effects - shared @ Q.mT).reshape(-1, D, effects.shape[2]).mT], False).mT
    total = np.concatenate([mixed[:, size:, :1], shared, own.reshape(len(mixed), -1, D)], axis=2)
    x = np.concatenate([mixed[:, :size, :1], R.mT], axis=2)
    return x, total.reshape(len(mixed), levels, D, -1).transpose(2, 3, 0, 1)
