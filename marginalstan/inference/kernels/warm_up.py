"""From a guess at the scales to chains that are tuned, and spread over the posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.chains import Chains
from marginalstan.inference.kernels.covariance import Covariance
from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.rows import Rows, rows_of
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.inference.kernels.target import Tuning
from marginalstan.inference.outset import Outset, apart
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.newton import Climbers, Mode
from marginalstan.posterior.search import FEW_AXES, straightening
from marginalstan.posterior.shear import apply_all
from marginalstan.posterior.space import Space
from marginalstan.progress import progress_bar

LEAST_STEPS, MOST_STEPS = 6, 60
LONGEST_MOVE = 1.0
MANY_PRODUCTS = 6
"""A solve that takes more asks for a new reference. While the chains still travel, four times as many are borne."""
REMEMBERED = 192
"""Recent states from which the tuning is learned."""
LAG = 3
THIN_RIDGE = 0.97
SCOUT_REACH = 2.0
"""Scouts start no further than this from the best guess along any axis, since their solves share one reference."""
SCOUT_STEPS, MOST_SCOUTING = 5, 12
"""The Newton steps of a scout for each z, and the most values of z that it gets."""
MOST_RIVALS = 6
"""The most scouts that go on alone, each with a reference of its own."""


def _subspace(chains: Chains, examples: Floats) -> Subspace:
    return Subspace(chains.V, chains.weights.mean(axis=0), examples)


def _conditional_modes(chains: Chains, centres: Array) -> list[Mode]:
    """On the plain axes, given each group's mean z. Chain i belongs to the group of centre i modulo their number."""
    axes, q, subspace = chains.axes, chains.target.q, _subspace(chains, chains.alpha)
    q = q / np.sum(q * chains.weights, axis=1)[:, None]
    q = np.array([q[group :: len(centres)].mean(axis=0) for group in range(len(centres))])

    def log_density(x: Array, groups: Index) -> Array:
        weights, energy = replace(chains.target, q=q[groups]).weighed(axes.from_plain(x.swapaxes(0, 1)))
        form = subspace.bound(weights.reshape(energy.size, -1)).reshape(energy.shape)
        return axes.log_jacobian(x).sum(axis=2) - (energy + form / 2).T

    climbers = Climbers(log_density, centres, axes.space.is_log_scale)
    return (climbers.climb() if len(centres) == 1 else climbers.climb(SCOUT_STEPS, FEW_AXES, merge=False)).modes()


class _Ascent:
    """Groups of chains that climb toward the modes of the marginal posterior, each scattered about its own centre."""

    def __init__(self, axes: SignedAxes, rows: Rows, centres: Array, count: int, rng: np.random.Generator) -> None:
        self.axes, self.rows, self.centres, self.count, self.rng = axes, rows, centres, count, rng
        self.modes: list[Mode] = []
        scatter = 0.2 * rng.standard_normal((count, centres.shape[1]))
        self.chains = self._referred_to(axes.from_plain(np.resize(centres, scatter.shape) + scatter))

    def _referred_to(self, t: Array) -> Chains:
        """Several groups share one reference, which suits none well. So their solves are left rough."""
        several = len(self.centres) > 1
        V = Covariance(self.axes.space.regression, self.rows, self.axes.variances(t[:1] if several else t).mean(axis=0))
        V.is_rough = several
        return Chains(self.axes, V, t, self.rng)

    @property
    def conditional_sd(self) -> Array:
        return np.array([np.diag(mode.precision) ** -0.5 for mode in self.modes])

    def step(self) -> bool:
        """Tell whether every group has arrived."""
        self.modes = _conditional_modes(self.chains, self.centres)
        moves = np.array([mode.x for mode in self.modes]) - self.centres
        # z holds as much information as y, and all of it is for staying, so the true mode is up to twice as far.
        self.centres = self.centres + (1.5 * moves).clip(-LONGEST_MOVE, LONGEST_MOVE)
        kept = apart(self.centres, self.conditional_sd)
        self.centres, self.modes, moves = self.centres[kept], [self.modes[i] for i in kept], moves[kept]

        groups, d = self.centres.shape
        scatter = self.rng.standard_normal((self.count, d))
        for group, mode in enumerate(self.modes):
            values, vectors = np.linalg.eigh(mode.precision / 2)
            own = scatter[group::groups] @ (vectors / np.sqrt(values.clip(6))).T
            scatter[group::groups] = own - own.mean(axis=0)
        t = self.axes.from_plain(np.resize(self.centres, scatter.shape) + scatter)
        self.chains = Chains(self.axes, self.chains.V, t, self.rng)

        noise = 1 + d / 4 + 2 * d * (groups - 1) / self.count
        arrived = all(move @ mode.precision @ move < noise for move, mode in zip(moves, self.modes, strict=True))
        V = self.chains.V
        stale = V.products > MANY_PRODUCTS * (1 if arrived else 4) or V.lacks_digits(self.chains.weights.mean(axis=0))
        if groups == 1 and stale:
            self.chains = self._referred_to(t)
        self.chains.V.is_rough = groups > 1
        return arrived

    def climbed(self, advance: Callable[[int], None]) -> "_Ascent":
        for steps in range(1, MOST_STEPS + 1):
            arrived = self.step()
            advance(1)
            if arrived or (len(self.centres) > 1 and steps >= MOST_SCOUTING):
                break
        return self


def _settled(
    axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator, advance: Callable[[int], None]
) -> Chains:
    """Chains that are scattered about the main mode, on sheared axes if that lies along a thin ridge."""
    regression, rows = axes.space.regression, rows_of(axes.space.regression, axes.remainder)
    centres = outset.x[0] + (outset.x[:count] - outset.x[0]).clip(-SCOUT_REACH, SCOUT_REACH)
    ascent = _Ascent(axes, rows, centres, count, rng).climbed(advance)
    if len(ascent.centres) > 1:
        ends, sds = [], []
        for centre in ascent.centres[:MOST_RIVALS]:
            ascent = _Ascent(axes, rows, centre[None], count, rng).climbed(advance)
            ends.append(ascent.centres[0])
            sds.append(ascent.conditional_sd[0])
        distinct = np.array(ends)[apart(np.array(ends), np.array(sds))]
        best = distinct[outset.judge(distinct, all_start=False)[:1]]
        if len(distinct) > 1:
            ascent = _Ascent(axes, rows, best, count, rng).climbed(advance)
    chains = ascent.chains
    if not (shears := straightening(axes.space, ascent.modes[0], THIN_RIDGE)):
        return chains
    axes = SignedAxes(Space(regression, shears=shears), axes.remainder)
    return Chains(axes, chains.V, axes.from_plain(apply_all(shears, chains.x, back=True)[0]), rng)


def _tuning(chains: Chains, states: Array, examples: Floats) -> Tuning:
    """The states' spread sets the units. The forces' mean square is the curvature, whose largest sets the leap."""
    subspace, unit = _subspace(chains, examples), states.std(axis=0)
    forces = np.nan_to_num(chains.target.force(chains.axes.folded(chains.t), subspace, unit))
    lengths = np.linalg.norm(forces, axis=1, keepdims=True)
    forces *= np.minimum(1, 3 * np.median(lengths) / lengths.clip(1e-300))
    return Tuning(subspace, unit, 0.7 / max(np.linalg.norm(forces, 2) / np.sqrt(len(forces)), 1))


def _is_steady(now: Array, before: Array) -> bool:
    """Whether the chains' centre and spread have changed by no more than chance would have it."""
    spreads, error = (now.std(axis=0), before.std(axis=0)), 4 / np.sqrt(len(now))
    drift = np.abs(now.mean(axis=0) - before.mean(axis=0)) / np.hypot(*spreads)
    return bool((drift < error).all() and (np.abs(np.log(spreads[0] / spreads[1])) < 1.2 * error).all())


def warmed_up(axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator) -> Chains:
    with progress_bar(None, "Warming up") as advance:
        chains = _settled(axes, outset, count, rng, advance)
        trace, examples = [chains.axes.folded(chains.t)], chains.alpha[:0]
        while len(trace) <= LEAST_STEPS or (len(trace) <= MOST_STEPS and not _is_steady(trace[-1], trace[-1 - LAG])):
            examples = np.vstack([examples, chains.alpha])[-REMEMBERED:]
            chains.tuning = _tuning(chains, np.vstack(trace)[-REMEMBERED // 2 :], examples)
            chains.sweep()
            chains.sweep()
            trace.append(chains.axes.folded(chains.t))
            advance(1)
    return chains
