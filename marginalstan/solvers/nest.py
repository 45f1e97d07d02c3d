"""The first stage for nested grouping factors, which are integrated out a tier at a time from the innermost.

The nest has D distinct columns, such as an intercept and a slope, and each level's data are reduced to D rows. Those
rows hold the nest's D columns and then the dense columns. Integrating a level's effects out whitens its rows. A QR
factorisation then reduces the rows of each parent's children to D rows for the parent, and the step repeats.

Arrays are (row, column, node, level), so each step of a small factorisation is one operation on all levels. Where
nodes share work, that axis has one entry for each run.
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
class _WhitenedTier:
    """A tier once it is integrated out.

    A level's effects are Λ e, with e from N(0, sigma² I). If G is its own columns times Λ, its rows have covariance
    sigma² L Lᵀ = sigma² (I + G Gᵀ), and L⁻¹ whitens them.
    """

    runs: Runs
    """Groups this tier's runs by the factors of the tiers inside it."""
    factor: Array
    """Λ."""
    G: Array
    """L⁻¹ G."""
    whitener: Array
    """L⁻¹."""
    rows: Array
    """L⁻¹ times the level's rows."""


def _whiten(G: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
    """L⁻¹G, L⁻¹, L⁻¹ rows, and log det L Lᵀ summed over the levels, where L Lᵀ = I + G Gᵀ.

    Modified Gram-Schmidt on the rows of [G, I] turns them into L⁻¹ [G, I]. Forming G Gᵀ would lose digits.
    """
    height, width = G.shape[:2]
    basis = np.zeros((height, width + height, *G.shape[2:]))
    basis[:, :width] = G
    whitened = np.empty((height, rows.shape[1], *G.shape[2:]))
    log_det = np.zeros(G.shape[2])
    for a in range(height):
        basis[a, width + a] = 1
        row = rows[a]
        for b in range(a):
            overlap = np.einsum("i...,i...->...", basis[a], basis[b])
            basis[a] -= overlap * basis[b]
            row = row - overlap * whitened[b]
        squared_length = np.einsum("i...,i...->...", basis[a], basis[a])
        log_det += np.log(squared_length).sum(axis=1)
        inverse_length = 1 / np.sqrt(squared_length)
        basis[a] *= inverse_length
        np.multiply(row, inverse_length, out=whitened[a])
    return basis[:, :width], basis[:, width:], whitened, log_det


def _pass_outward(rows: Array, parent: Index) -> tuple[Array, Array]:
    """A QR factorisation of the nest's columns within each parent, by modified Gram-Schmidt.

    It returns D rows for each parent, and the children's residuals in the dense columns. The residuals are orthogonal
    to the nest's columns, so no outer effect bears on them.
    """
    order = np.argsort(parent, kind="stable")
    parent = parent[order]
    starts = np.flatnonzero(np.diff(parent, prepend=-1))
    parent_rows = np.zeros((*rows.shape[:3], len(starts)))
    residuals = np.take(rows, order, axis=3)
    for a in range(len(rows)):
        # Within each parent, regress the other remaining columns on the first, and then drop it.
        by_child = np.einsum("r...,rc...->c...", residuals[:, 0], residuals)
        products = np.add.reduceat(by_child, starts, axis=2)
        inverse_square = safe_inverse(products[0])
        parent_rows[a, a:] = products * np.sqrt(inverse_square)
        slopes = products[1:] * inverse_square
        residuals = residuals[:, 1:] - residuals[:, :1] * np.take(slopes, parent, axis=2)
    return parent_rows, residuals


def _stack(rows: Array) -> Array:
    """All the levels' rows as one matrix a node: from (row, column, node, level) to (node, row, column)."""
    return rows.transpose(2, 1, 0, 3).reshape(rows.shape[2], rows.shape[1], -1).mT


class NestStage:
    """The nest integrated out at a batch of nodes. `SpectrumStage` has the same methods."""

    def __init__(self, lead: Nest, base: Array, factors: list[Array], nodes: int, share: bool, squared: bool) -> None:
        """`base` is the R factor of the rows that no level's effects reach, or their Gram matrix if `squared`."""
        self.lead = lead
        self.base = base
        self.squared = squared
        self._tiers: list[_WhitenedTier] = []
        self._leftovers: list[Array] = []

        nest_width = len(lead.rows)
        rows = lead.rows[:, :, None]
        log_det = np.zeros(1)
        inner_run_of_node = np.zeros(nodes, dtype=np.intp)
        for t, tier in enumerate(lead.tiers):
            # Nodes share this tier's work if they agree in its factor and in all those inside it.
            self.runs = Runs.find(factors[: t + 1], nodes, share)
            inner_run = inner_run_of_node[self.runs.first]
            by_inner_run = Runs(np.flatnonzero(np.diff(inner_run, prepend=-1)), inner_run)
            if 1 < rows.shape[2] < len(inner_run):  # otherwise the rows broadcast, or already match
                rows = np.take(rows, inner_run, axis=2)

            factor = factors[t][self.runs.first].transpose(1, 2, 0)[..., None]
            G, whitener, rows, tier_log_det = _whiten(times(rows[:, tier.columns], factor), rows)
            self._tiers.append(_WhitenedTier(by_inner_run, factor, G, whitener, rows))
            log_det = log_det[inner_run] + tier_log_det
            inner_run_of_node = self.runs.of

            if tier.parent is None:
                leftover = rows[:, nest_width:]
            else:
                rows, leftover = _pass_outward(rows, tier.parent)
            self._leftovers.append(leftover)
        self.log_det = log_det

    @staticmethod
    def prepare(lead: Nest, squared: bool) -> Nest:
        """The lead in the form that this stage reads. A nest needs no change."""
        return lead

    @staticmethod
    def height(lead: Nest) -> int:
        """The number of rows that would take about as much work as the nest does at a node."""
        return lead.rows.shape[0] ** 2 * lead.rows.shape[2]

    @staticmethod
    def cells(lead: Nest, stats: Statistics, factors: list[Array], nodes: int, share: bool, effects: bool) -> Array:
        """The memory that each node adds to a batch. Only the first node of a run adds any."""
        nest_width = len(lead.rows)
        cells = np.zeros(nodes)
        for t, block in enumerate(stats.blocks[: stats.leading]):
            first = Runs.find(factors[: t + 1], nodes, share).first
            # A level's rows hold the dense columns, and at most D columns each for the nest, G and the whitener.
            cells[first] += block.size * nest_width * (stats.columns + 3 * nest_width)
        return cells

    @cached_property
    def system(self) -> Array:
        """What the nest leaves of the dense columns, as (run, row, column): a Gram matrix or an R factor."""
        system = self.base[None]
        for tier, leftover in zip(self._tiers, self._leftovers, strict=True):
            so_far = system[tier.runs.of]
            if self.squared:
                system = so_far + compress([_stack(leftover)], squared=True)
            else:
                system = compress([_stack(leftover), so_far], squared=False)
        return system

    @property
    def outer_information(self) -> float:
        """The largest, over the outer tiers, of the total precision that the data give to their standard effects."""
        return max(
            (float(np.sum(np.einsum("aa...->a...", tier.whitener) ** -2.0)) for tier in self._tiers[1:]), default=0.0
        )

    def effects(self, x: Array, variance: Array, weight: Array, rng: np.random.Generator | None) -> list[Effects]:
        """Each tier's effects, innermost first, by back-substitution from the outermost.

        x is the dense columns' coefficients, as (run, coefficient, column). `variance` is each run's mean of sigma².
        The result is a draw if there is an `rng`, and otherwise a distribution.
        """
        nest_width = len(self.lead.rows)
        by_tier = []
        local: list[tuple[slice, Index]] = []
        # The sum of the effects so far, as (column of the nest, column, node, level).
        total = np.zeros((nest_width, x.shape[2], *self._tiers[-1].G.shape[2:]))
        for t in reversed(range(len(self._tiers))):
            tier = self._tiers[t]
            _, width, _, levels = tier.G.shape

            # The whitened fit less the outcome, from the dense columns and then from the outer tiers.
            dense_rows = tier.rows[:, nest_width:].transpose(0, 2, 1, 3)
            residual = (x.mT @ dense_rows).transpose(0, 2, 1, 3)
            if t < len(self._tiers) - 1:
                parent = self.lead.tiers[t].parent
                assert parent is not None
                total = np.take(total, parent, axis=3)
                local = [(place, index[parent]) for place, index in local]
                with_outer = times(tier.rows[:, :nest_width], total)
                with_outer[:, : x.shape[2]] += residual
                residual = with_outer

            # With G whitened, e has mean -Gᵀ residual and covariance sigma² (I - GᵀG).
            e = -times(tier.G.swapaxes(0, 1), residual)
            root = _conditional_root(tier)
            sd = np.sqrt(variance)[:, None]
            if rng is not None:
                e += sd * times(root, rng.standard_normal((root.shape[1], 1, *root.shape[2:])))
            else:
                local.append((slice(e.shape[1], e.shape[1] + root.shape[1]), np.arange(levels)))
                e = np.concatenate([e, sd * root], axis=1)
                total = np.concatenate([total, np.zeros((nest_width, *root.shape[1:]))], axis=1)

            effect = times(tier.factor, e)
            total[self.lead.tiers[t].columns] += effect
            columns = effect.transpose(0, 3, 2, 1).reshape(width * levels, len(x), -1)
            by_tier.append(Effects(columns, weight, local=tuple(local)))

            if t > 0 and not tier.runs.trivial:  # the next tier has fewer runs, so merge this one's to match
                x, total = _mix(tier.runs, x, total, weight)
                variance = tier.runs.mean(variance, weight)
                weight = tier.runs.total(weight)
                local = []
        return by_tier[::-1]


def _conditional_root(tier: _WhitenedTier) -> Array:
    """A root of I - GᵀG for the whitened G, which needs no factorisation of that difference.

    The rows of [G, L⁻¹] are orthonormal, so [I - GᵀG, GᵀL⁻¹] times its own transpose is I - GᵀG.
    """
    height, width = tier.G.shape[:2]
    if height == width == 1:
        return tier.whitener
    Gt = tier.G.swapaxes(0, 1)
    identity = np.eye(width)[..., None, None]
    return np.concatenate([identity - times(Gt, tier.G), times(Gt, tier.whitener)], axis=1)


def _mix(runs: Runs, x: Array, total: Array, weight: Array) -> tuple[Array, Array]:
    """Replace the nodes of each run by one normal distribution with their mixture's moments.

    Each level's covariance with x is kept. That between levels, given x, is dropped, because no inner tier needs it.
    x and `total` are laid out as in `NestStage.effects`.
    """
    nest_width, count, nodes, levels = total.shape
    size = x.shape[1]
    padded_x = np.pad(x, ((0, 0), (0, 0), (0, count - x.shape[2])))
    flat_total = total.transpose(2, 3, 0, 1).reshape(nodes, -1, count)
    mixed = runs.mix(np.concatenate([padded_x, flat_total], axis=1), weight)
    x_mean = mixed[:, :size, :1]
    x_root = mixed[:, :size, 1:]
    effects_mean = mixed[:, size:, :1]
    effects_root = mixed[:, size:, 1:]

    # Split the effects' root into the part that is shared with x and the rest, which is compressed level by level.
    Q, R = np.linalg.qr(x_root.mT)
    shared = effects_root @ Q
    unshared = (effects_root - shared @ Q.mT).reshape(-1, nest_width, effects_root.shape[2])
    own = compress([unshared.mT], squared=False).mT.reshape(len(mixed), -1, nest_width)

    x = np.concatenate([x_mean, R.mT], axis=2)
    total = np.concatenate([effects_mean, shared, own], axis=2)
    return x, total.reshape(len(mixed), levels, nest_width, -1).transpose(2, 3, 0, 1)
