"""From a guess at the scales to chains that are tuned, and spread over the posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marginalstan.inference.kernels.axes import SignedAxes
from marginalstan.inference.kernels.chains import Chains
from marginalstan.inference.kernels.covariance import Covariance
from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.rows import rows_of
from marginalstan.inference.kernels.subspace import Subspace
from marginalstan.inference.kernels.target import Tuning
from marginalstan.linalg.arrays import Array
from marginalstan.posterior.newton import Mode, climb
from marginalstan.posterior.search import shared_guess, straightening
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


def _subspace(chains: Chains, examples: Floats) -> Subspace:
    return Subspace(chains.V, chains.weights.mean(axis=0), examples)


def _conditional_mode(chains: Chains, start: Array) -> Mode:
    """Given the chains' mean z, on the plain axes."""
    axes, q, subspace = chains.axes, chains.target.q, _subspace(chains, chains.alpha)
    target = replace(chains.target, q=np.mean(q / np.sum(q * chains.weights, axis=1)[:, None], axis=0)[None])

    def log_density(x: Array) -> tuple[Array, Array]:
        weights, energy = target.weighed(axes.from_plain(x))
        return axes.log_jacobian(x).sum(axis=1) - energy - subspace.bound(weights) / 2, np.ones(len(x))

    return climb(log_density, start, rotate=True)


def _settled(axes: SignedAxes, count: int, rng: np.random.Generator, advance: Callable[[int], None]) -> Chains:
    """Chains that are scattered about the mode, on sheared axes if that lies along a thin ridge."""
    regression, centre = axes.space.regression, shared_guess(axes.space)
    rows = rows_of(regression, axes.remainder)

    def referred_to(t: Array) -> Chains:
        return Chains(axes, Covariance(regression, rows, axes.variances(t).mean(axis=0)), t, rng)

    chains = referred_to(axes.from_plain(centre + 0.2 * rng.standard_normal((count, len(centre)))))
    for _ in range(MOST_STEPS):
        mode = _conditional_mode(chains, centre)
        # z holds as much information as y, and all of it is for staying, so the true mode is up to twice as far.
        move, (values, vectors) = mode.x - centre, np.linalg.eigh(mode.precision / 2)
        centre = centre + (1.5 * move).clip(-LONGEST_MOVE, LONGEST_MOVE)
        scatter = rng.standard_normal(chains.t.shape) @ (vectors / np.sqrt(values.clip(6))).T
        chains = Chains(axes, chains.V, axes.from_plain(centre + scatter - scatter.mean(axis=0)), rng)
        near = move @ mode.precision @ move < 1 + len(move) / 4
        if chains.V.products > MANY_PRODUCTS * (1 if near else 4) or chains.V.lacks_digits(chains.weights.mean(axis=0)):
            chains = referred_to(chains.t)
        advance(1)
        if near:
            break
    if not (shears := straightening(axes.space, mode, THIN_RIDGE)):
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


def warmed_up(axes: SignedAxes, count: int, rng: np.random.Generator) -> Chains:
    with progress_bar(None, "Warming up") as advance:
        chains = _settled(axes, count, rng, advance)
        trace, examples = [chains.axes.folded(chains.t)], chains.alpha[:0]
        while len(trace) <= LEAST_STEPS or (len(trace) <= MOST_STEPS and not _is_steady(trace[-1], trace[-1 - LAG])):
            examples = np.vstack([examples, chains.alpha])[-REMEMBERED:]
            chains.tuning = _tuning(chains, np.vstack(trace)[-REMEMBERED // 2 :], examples)
            chains.sweep()
            chains.sweep()
            trace.append(chains.axes.folded(chains.t))
            advance(1)
    return chains
