"""From a guess at the scales to chains that are tuned, and spread over the posterior.

Warm-up has two stages. First, stochastic EM climbs to the mode: it draws z in many chains, and moves the scales toward
their conditional mode given the average of those draws. Then the chains take ordinary steps, and are tuned after each
one, until their mean and spread hold still.

If the modes are not known, the first stage begins with scouts, which climb together from the corners. Each that stays
apart then climbs alone with exact solves, until it reaches a mode or joins one that is known.

No draw of warm-up is kept, and the kept ones are checked for mixing, so the constants bear on speed. Those about
scouts also limit how thoroughly other modes are sought.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.chains import KernelChains
from marginalstan.inference.kernels.covariance import KernelSum
from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.rows import ReducedRows, rows_of
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.inference.kernels.target import Tuning
from marginalstan.inference.outset import Outset, apart
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.newton import Climbers, Mode
from marginalstan.posterior.other_axes import straightening
from marginalstan.posterior.search import FEW_AXES
from marginalstan.posterior.shear import apply_all
from marginalstan.posterior.space import Space
from marginalstan.precompute.rounding import TINY
from marginalstan.progress import progress_bar

LAG = 3
"""The chains are compared with themselves this many steps earlier. It is not critical."""
LEAST_STEPS = 2 * LAG
"""The fewest steps of tuning. The earlier of the states that are compared has then had LAG steps too."""
MOST_STEPS = 60
"""The most steps of either stage. It only ends one that would never settle. On the test case neither took over 6."""
FIRST_SCATTER = 0.2
"""The sd of the chains about their first centre, on the plain axes. It is not critical."""
LEAST_PRECISION = 6
"""Later they are scattered as the posterior is, but with an sd of at most 1 / √6 = 0.4. It is not critical."""
OVER_RELAXATION = 1.5
"""z holds as much information as y, and all of it favours the current scales. So the marginal mode is up to twice as
far as the conditional one, and each move is lengthened by this factor, midway between 1 and 2. On the test
case half of it did as well, and twice it took several times as long."""
LONGEST_MOVE = 1.0
"""The most that a centre moves along a plain axis in one step. It is not critical."""
MANY_PRODUCTS = 6
MANY_PRODUCTS_ON_THE_WAY = 24
"""If a solve takes more products with V than this, at the mode or before it, V gets a new reference. Neither
number is critical."""
REMEMBERED = 192
"""How many recent values of V⁻¹y the subspace is learned from. The sds come from half as many states. It is not
critical."""
STEP_SIZE = 0.7
"""The leapfrog's step, in sds of the narrowest direction. Past 2 it would be unstable. On the test case, half of it
doubled the gradients, and twice it took 36% more products."""
THIN_RIDGE = 0.97
"""The partial correlation of two log scales past which their axes are sheared.

With the test case's x moved 15 sds from 0, a trajectory took about 9 steps, and 57 if this was 0.985. At 10 sds it took
36, and 8 if this was 0.94.
"""
SCOUT_REACH = 2.0
"""Scouts start no further than this from the best guess along any axis, since their solves share one reference.
It is not critical."""
SCOUT_STEPS = 5
"""The Newton steps that a scout takes for each value of z. On the test case, 2 took 41% more products.

More steps save solves, but let one z carry a scout across a shallow valley. On two models with 8 and 9 scales and a
lesser mode, 5 steps found that mode in 21 of 32 runs, and 10 steps in 9.
"""
MOST_SCOUTING = 12
"""The most values of z that a scout gets before it goes on alone. On twelve blocks, halving or doubling it changed the
products of warm-up by at most 6%."""

Advance = Callable[[int], None]
"""Moves the progress bar."""


def _subspace(chains: KernelChains, examples: Floats) -> Subspace:
    return Subspace(chains.V, chains.weights.mean(axis=0), examples)


def _conditional_modes(chains: KernelChains, subspace: Subspace, centres: Array) -> list[Mode]:
    """Each group's mode on the plain axes, given its chains' z. Chain i is in group i modulo the number of groups."""
    groups = len(centres)
    # z enters only through q, and its length is arbitrary. So scale each z to zᵀVz = 1, and average q in each group.
    q = chains.target.q
    q = q / np.sum(q * chains.weights, axis=1)[:, None]
    mean_q = np.array([q[group::groups].mean(axis=0) for group in range(groups)])

    def log_density(x: Array, climbers: Index) -> Array:
        """x is (climber, node, axis), whereas the target wants the chains next to last."""
        t, log_jacobian = chains.axes.from_plain(x.swapaxes(0, 1))
        weights, energy = replace(chains.target, q=mean_q[climbers]).weights_and_energy(t)
        form = subspace.bound(weights.reshape(energy.size, -1)).reshape(energy.shape)
        return np.ascontiguousarray((log_jacobian - (energy + form / 2)).T)

    climbers = Climbers(log_density, centres, chains.space.is_log_scale)
    if groups == 1:
        return climbers.climb().modes()
    return climbers.climb(SCOUT_STEPS, FEW_AXES, merge=False).modes()


def _conditional_sds(modes: list[Mode]) -> Array:
    return np.array([np.diag(mode.precision) ** -0.5 for mode in modes])


class _Ascent:
    """Groups of chains that climb toward the modes of the marginal posterior, each scattered about its own centre.

    Several groups are scouts. They must share one reference, so their solves are rough. A lone group's solves are
    exact, and it takes a new reference whenever they become slow.
    """

    def __init__(
        self,
        axes: SignedAxes,
        rows: ReducedRows,
        centres: Array,
        count: int,
        rng: np.random.Generator,
        V: KernelSum | None = None,
    ) -> None:
        """An earlier ascent's `V` is used again if it suits these centres, since a new reference is costly."""
        self.axes = axes
        self.rows = rows
        self.centres = centres
        self.count = count
        self.rng = rng
        self.is_scouting = len(centres) > 1
        self.modes: list[Mode] = []
        t = self._about_centres(FIRST_SCATTER * rng.standard_normal((count, centres.shape[1])))
        if V is None:
            self._take_new_reference(t)
            return
        # These first solves are rough, since exact ones might never converge if the reference is far away. Exact ones
        # take up to twice as many products.
        V.is_rough = True
        self.chains = KernelChains(axes, V, t, rng)
        V.is_rough = False
        self._renew_reference_if_slow(MANY_PRODUCTS_ON_THE_WAY // 2)

    @property
    def end(self) -> Mode:
        """Where a lone group stands, with its conditional precision."""
        return replace(self.modes[0], x=self.centres[0])

    def _about_centres(self, scatter: Array) -> Array:
        """Each chain's centre plus its scatter, on the signed axes."""
        return self.axes.from_plain(np.resize(self.centres, scatter.shape) + scatter)[0]

    def _take_new_reference(self, t: Array) -> None:
        """Put the chains at t. The reference is their mean, or the first chain's place if they are scouts."""
        reference = self.axes.variances(t[:1] if self.is_scouting else t).mean(axis=0)
        V = KernelSum(self.axes.space.regression, self.rows, reference)
        V.is_rough = self.is_scouting
        self.chains = KernelChains(self.axes, V, t, self.rng)

    def _renew_reference_if_slow(self, most_products: int) -> None:
        chains = self.chains
        if chains.products > most_products or chains.V.lacks_digits(chains.weights.mean(axis=0)):
            self._take_new_reference(chains.t)

    def _move_centres(self, subspace: Subspace) -> bool:
        """Move each centre toward its conditional mode, and merge those that meet. Tell whether all have arrived."""
        modes = _conditional_modes(self.chains, subspace, self.centres)
        moves = np.array([mode.x for mode in modes]) - self.centres
        centres = self.centres + (OVER_RELAXATION * moves).clip(-LONGEST_MOVE, LONGEST_MOVE)
        kept = apart(centres, _conditional_sds(modes))
        self.centres = centres[kept]
        self.modes = [modes[i] for i in kept]

        # A group has arrived if its move is small in conditional sds. Smaller groups average fewer z, and get leeway.
        # The 4 is not critical.
        groups, d = self.centres.shape
        small = 1 + d / 4 + 2 * d * (groups - 1) / self.count
        return all(moves[i] @ modes[i].precision @ moves[i] < small for i in kept)

    def _scatter(self) -> Array:
        """Centred draws from each group's normal approximation. The marginal precision is half the conditional one."""
        groups, d = self.centres.shape
        scatter = self.rng.standard_normal((self.count, d))
        for group, mode in enumerate(self.modes):
            values, vectors = np.linalg.eigh(mode.precision / 2)
            own = scatter[group::groups] @ (vectors / np.sqrt(values.clip(LEAST_PRECISION))).T
            scatter[group::groups] = own - own.mean(axis=0)
        return scatter

    def _has_joined(self, ends: list[Mode]) -> bool:
        """Whether a lone group has met any of these ends of earlier climbs."""
        places = [*ends, self.end]
        x = np.array([place.x for place in places])
        return len(ends) not in apart(x, _conditional_sds(places))

    def climb(self, advance: Advance, ends: list[Mode]) -> bool:
        """Take steps of stochastic EM. Stop early and return False on joining one of the `ends` of earlier climbs."""
        for steps in range(1, MOST_STEPS + 1):
            subspace = _subspace(self.chains, self.chains.alpha)
            arrived = self._move_centres(subspace)
            advance(1)
            if ends and self._has_joined(ends):
                return False
            if self.is_scouting and (arrived or len(self.centres) == 1 or steps >= MOST_SCOUTING):
                break
            t = self._about_centres(self._scatter())
            self.chains = KernelChains(self.axes, self.chains.V, t, self.rng, subspace)
            if not self.is_scouting:
                self._renew_reference_if_slow(MANY_PRODUCTS if arrived else MANY_PRODUCTS_ON_THE_WAY)
            if arrived:
                break
        return True


def _at_main_mode(axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator, advance: Advance) -> _Ascent:
    """Climb from all the starts together. Those that stay apart climb again alone, and the best of them is taken."""
    rows = rows_of(axes.space.regression, axes.remainder)

    def climbed(centres: Array, V: KernelSum | None = None) -> _Ascent:
        ascent = _Ascent(axes, rows, centres, count, rng, V)
        ascent.climb(advance, [])
        return ascent

    best_guess = outset.x[0]
    ascent = climbed(best_guess + (outset.x[:count] - best_guess).clip(-SCOUT_REACH, SCOUT_REACH))
    if not ascent.is_scouting:
        return ascent

    first, *others = ascent.centres
    ascent = climbed(first[None], ascent.chains.V)
    ends = [ascent.end]
    for centre in others:
        rival = _Ascent(axes, rows, centre[None], count, rng, ascent.chains.V)
        if rival.climb(advance, ends):
            ends.append(rival.end)
    best = outset.judge(np.array([end.x for end in ends]), all_start=False)[0]
    return ascent if best == 0 else climbed(ends[best].x[None])


def _settled(axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator, advance: Advance) -> KernelChains:
    """Chains that are scattered about the main mode, on sheared axes if that lies along a thin ridge."""
    ascent = _at_main_mode(axes, outset, count, rng, advance)
    shears = straightening(axes.space, ascent.modes[0], THIN_RIDGE)
    x = apply_all(shears, ascent.chains.x, back=True)[0]
    axes = SignedAxes(Space(axes.space.regression, shears=shears), axes.remainder, x.mean(axis=0))
    return KernelChains(axes, ascent.chains.V, axes.from_plain(x)[0], rng)


def _tuning(chains: KernelChains, states: Array, examples: Floats) -> Tuning:
    """The states' sds set the mass matrix, and the largest curvature sets the step size."""
    subspace = _subspace(chains, examples)
    sd = states.std(axis=0)
    gradients = np.nan_to_num(chains.target.gradient(chains.axes.folded(chains.t), subspace, sd))
    # A chain in a tight corner must not set the step for all, so no gradient counts for over three times the median.
    # That factor is not critical.
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    gradients *= np.minimum(1, 3 * np.median(lengths) / lengths.clip(TINY))
    # The mean curvature is E[gradient gradientᵀ]. The root of its largest eigenvalue is the fastest frequency.
    frequency = np.linalg.norm(gradients, 2) / np.sqrt(len(gradients))
    return Tuning(subspace, sd, STEP_SIZE / max(frequency, 1))


def _is_steady(now: Array, before: Array) -> bool:
    """Whether the chains' mean and log sd have changed by under four standard errors, or a little more for the sd.

    Neither number is critical.
    """
    limit = 4 / np.sqrt(len(now))
    sd_now = now.std(axis=0)
    sd_before = before.std(axis=0)
    drift = np.abs(now.mean(axis=0) - before.mean(axis=0)) / np.hypot(sd_now, sd_before)
    growth = np.abs(np.log(sd_now / sd_before))
    return bool((drift < limit).all() and (growth < 1.2 * limit).all())


def warmed_up(axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator) -> KernelChains:
    """`count` chains that are ready for sampling."""
    with progress_bar(None, "Warming up") as advance:
        chains = _settled(axes, outset, count, rng, advance)
        trace = [chains.axes.folded(chains.t)]
        examples = chains.alpha[:0]
        for step in range(1, MOST_STEPS + 1):
            examples = np.vstack([examples, chains.alpha])[-REMEMBERED:]
            chains.tuning = _tuning(chains, np.vstack(trace)[-REMEMBERED // 2 :], examples)
            chains.sweep()
            chains.sweep()  # only every other sweep moves the scales
            trace.append(chains.axes.folded(chains.t))
            advance(1)
            if step >= LEAST_STEPS and _is_steady(trace[-1], trace[-1 - LAG]):
                break
    return chains
