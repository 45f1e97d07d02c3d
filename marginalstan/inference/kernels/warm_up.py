"""From a guess at the scales to chains that are tuned, and spread over the posterior.

Warm-up has two stages. First, stochastic EM climbs to the mode: it draws z in many chains, and moves the scales toward
their conditional mode given the average of those draws. Then the chains take ordinary steps, and are tuned after each
one, until their mean and spread hold still.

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
from marginalstan.progress import progress_bar

LAG = 3
"""The chains are compared with themselves this many steps earlier. It is not critical."""
LEAST_STEPS = 2 * LAG
"""The fewest steps of tuning. The earlier of the states that are compared has then had LAG steps too."""
MOST_STEPS = 60
"""The most steps of either stage."""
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
"""If a solve takes more products with V than this, at the mode or before it, V gets a new reference. The first
number is not critical."""
REMEMBERED = 192
"""How many recent values of V⁻¹y the subspace is learned from. The sds come from half as many states. It is not
critical."""
STEP_SIZE = 0.7
"""The leapfrog's step, in sds of the narrowest direction. Past 2 it would be unstable. On the test case, half of it
doubled the gradients, and twice it took 36% more products."""
THIN_RIDGE = 0.97
"""The partial correlation of two log scales past which their axes are sheared."""
SCOUT_REACH = 2.0
"""Scouts start no further than this from the best guess along any axis, since their solves share one reference.
It is not critical."""
SCOUT_STEPS = 5
"""The Newton steps that a scout takes for each value of z. On the test case, 2 took 41% more products and 10 took
55% more gradients."""
MOST_SCOUTING = 12
"""The most values of z that a scout gets."""
MOST_RIVALS = 6
"""The most scouts that go on alone, each with a reference of its own."""

Advance = Callable[[int], None]
"""Moves the progress bar."""


def _subspace(chains: KernelChains, examples: Floats) -> Subspace:
    return Subspace(chains.V, chains.weights.mean(axis=0), examples)


def _conditional_modes(chains: KernelChains, centres: Array) -> list[Mode]:
    """Each group's mode on the plain axes, given its chains' z. Chain i is in group i modulo the number of groups."""
    groups = len(centres)
    subspace = _subspace(chains, chains.alpha)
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


class _Ascent:
    """Groups of chains that climb toward the modes of the marginal posterior, each scattered about its own centre."""

    def __init__(
        self, axes: SignedAxes, rows: ReducedRows, centres: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.axes = axes
        self.rows = rows
        self.centres = centres
        self.count = count
        self.rng = rng
        self.modes: list[Mode] = []
        scatter = FIRST_SCATTER * rng.standard_normal((count, centres.shape[1]))
        self.chains = self._with_new_reference(self._about_centres(scatter))

    def _about_centres(self, scatter: Array) -> Array:
        """Each chain's centre plus its scatter, on the signed axes."""
        return self.axes.from_plain(np.resize(self.centres, scatter.shape) + scatter)[0]

    def _with_new_reference(self, t: Array) -> KernelChains:
        """Chains at t. Several groups must share the first chain's reference, so their solves are left rough."""
        several = len(self.centres) > 1
        reference = self.axes.variances(t[:1] if several else t).mean(axis=0)
        V = KernelSum(self.axes.space.regression, self.rows, reference)
        V.is_rough = several
        return KernelChains(self.axes, V, t, self.rng)

    @property
    def conditional_sd(self) -> Array:
        return np.array([np.diag(mode.precision) ** -0.5 for mode in self.modes])

    def _move_centres(self) -> Array:
        """Move each centre toward its conditional mode, and merge those that meet. Return the ways to those modes."""
        self.modes = _conditional_modes(self.chains, self.centres)
        moves = np.array([mode.x for mode in self.modes]) - self.centres
        self.centres = self.centres + (OVER_RELAXATION * moves).clip(-LONGEST_MOVE, LONGEST_MOVE)
        kept = apart(self.centres, self.conditional_sd)
        self.centres = self.centres[kept]
        self.modes = [self.modes[i] for i in kept]
        return moves[kept]

    def _scatter(self) -> Array:
        """Centred draws from each group's normal approximation. The marginal precision is half the conditional one."""
        groups, d = self.centres.shape
        scatter = self.rng.standard_normal((self.count, d))
        for group, mode in enumerate(self.modes):
            values, vectors = np.linalg.eigh(mode.precision / 2)
            own = scatter[group::groups] @ (vectors / np.sqrt(values.clip(LEAST_PRECISION))).T
            scatter[group::groups] = own - own.mean(axis=0)
        return scatter

    def step(self) -> bool:
        """Take one step of stochastic EM, and tell whether every group has arrived."""
        moves = self._move_centres()
        t = self._about_centres(self._scatter())
        V = self.chains.V
        self.chains = KernelChains(self.axes, V, t, self.rng)

        # A group has arrived if its move is small in conditional sds. Smaller groups average fewer z, and get leeway.
        # The 4 is not critical.
        groups, d = self.centres.shape
        small = 1 + d / 4 + 2 * d * (groups - 1) / self.count
        arrived = all(move @ mode.precision @ move < small for move, mode in zip(moves, self.modes, strict=True))

        is_slow = V.products > (MANY_PRODUCTS if arrived else MANY_PRODUCTS_ON_THE_WAY)
        if groups == 1 and (is_slow or V.lacks_digits(self.chains.weights.mean(axis=0))):
            self.chains = self._with_new_reference(t)
        self.chains.V.is_rough = groups > 1
        return arrived

    def climbed(self, advance: Advance) -> "_Ascent":
        for steps in range(1, MOST_STEPS + 1):
            arrived = self.step()
            advance(1)
            if arrived or (len(self.centres) > 1 and steps >= MOST_SCOUTING):
                break
        return self


def _at_main_mode(axes: SignedAxes, outset: Outset, count: int, rng: np.random.Generator, advance: Advance) -> _Ascent:
    """Climb from all the starts together. Those that stay apart climb again alone, and the best of them is taken."""
    rows = rows_of(axes.space.regression, axes.remainder)
    best_guess = outset.x[0]
    centres = best_guess + (outset.x[:count] - best_guess).clip(-SCOUT_REACH, SCOUT_REACH)
    ascent = _Ascent(axes, rows, centres, count, rng).climbed(advance)
    if len(ascent.centres) == 1:
        return ascent

    ends = []
    sds = []
    for centre in ascent.centres[:MOST_RIVALS]:
        ascent = _Ascent(axes, rows, centre[None], count, rng).climbed(advance)
        ends.append(ascent.centres[0])
        sds.append(ascent.conditional_sd[0])
    distinct = np.array(ends)[apart(np.array(ends), np.array(sds))]
    best = distinct[outset.judge(distinct, all_start=False)[:1]]
    return ascent if len(distinct) == 1 else _Ascent(axes, rows, best, count, rng).climbed(advance)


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
    gradients *= np.minimum(1, 3 * np.median(lengths) / lengths.clip(1e-300))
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
