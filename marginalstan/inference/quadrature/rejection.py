"""Independent, continuous draws from the posterior, by rejection from the grid's linear interpolant."""

from collections.abc import Collection

import numpy as np

from marginalstan.inference.quadrature.grid import NodeGrid, lookup, pack, unpack
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST, Batch, Density
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import read_draws

LARGEST_RATIO = 3.0
"""The bound on the ratio of the density to the interpolant, over its mean. So it limits the proposals for each draw.

In 4,000 proposals the largest ratio was under 1.4 on each of 13 grids that had converged. It was 10 and 13 on two that
missed their tolerance, which is reported.
"""
ACCEPTANCE_AN_AXIS = 0.94
"""A guess at the acceptance rate for each parameter, which only sets the size of the first batch.

With three parameters it predicts 1,204 proposals for 1,000 draws, and a test case took 1,228.
"""


def _tent(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Triangular noise on (−1, 1). Adding it to a node that is drawn by weight samples the linear interpolant."""
    return rng.random(shape) - rng.random(shape)


def _propose(grid: NodeGrid, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws from the multilinear interpolant of the grid's weights, and their log density."""
    d = len(grid.step)
    cumulative = np.cumsum(grid.weight)
    chosen = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
    position = unpack(grid.keys[chosen], d) + _tent(rng, (count, d))

    # The density sums over the corners of the draw's cell.
    cell = np.floor(position).astype(np.int64)
    density = np.zeros(count)
    for corner in np.ndindex(*(2,) * d):
        place, is_there = lookup(grid.keys, pack(cell + np.array(corner, dtype=np.int64)))
        nearness = (1 - np.abs(position - cell - corner)).prod(axis=1)
        density += is_there * grid.weight[place] * nearness
    x, log_jacobian = grid.stretch.to_plain(position * grid.step)
    return np.clip(x, -FURTHEST, FURTHEST), np.log(density) - log_jacobian - np.log(grid.step).sum()


def _propose_sigma(batch: Batch, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw sigma from the interpolant of each node's rule. Return it, and the log of true density / proposal."""
    rule = batch.rule
    count, points = rule.sigma.shape
    if batch.axis is None:
        return rule.sigma[:, 0], np.zeros(count)
    nodes = np.arange(count)
    passed = (np.cumsum(rule.share, axis=1) < rng.random((count, 1))).sum(axis=1)
    chosen = np.minimum(passed, points - 1)
    move = _tent(rng, nodes.shape)
    step = np.log(rule.sigma[:, -1] / rule.sigma[:, 0]) / (points - 1)
    log_sigma = np.log(rule.sigma[nodes, chosen]) + move * step

    # With a 0 added at each end, the point's left neighbour is at `chosen`, and its right one at `chosen` + 2.
    padded = np.pad(rule.share, ((0, 0), (1, 1)))
    neighbour = padded[nodes, chosen + np.where(move < 0, 0, 2)]
    proposal = (rule.share[nodes, chosen] * (1 - np.abs(move)) + neighbour * np.abs(move)) / step
    log_density = batch.axis.log_density(log_sigma[:, None])[:, 0] - rule.log_weight
    return np.exp(log_sigma), log_density - np.log(proposal)


def draw(grid: NodeGrid, draws: int, rng: np.random.Generator, omit: Collection[str] = ()) -> dict[str, Array]:
    """Draws of every variable but those in `omit`, as (draw, element).

    This is rejection sampling with an empirical bound. A proposal is kept if ratio / uniform ≥ bound, where the ratio
    is that of the exact density to the proposal's, and the bound is the largest ratio seen. The bound may rise with
    each batch, so all the proposals so far are judged again.
    """
    space = grid.density.space
    regression = space.regression
    # The rule for sigma only shapes the proposal, so it can be coarse. Halving or doubling these two numbers, or
    # the 8 and the 0.9 that size the later batches, changed a test case's proposals by under 2%.
    density = Density(space, grid.density.solver, error=1e-6, cut=16.0)
    xs = []
    sigmas = []
    ratios = []
    scores = []  # ratio / uniform
    latents = []
    kept: Index = np.zeros(0, dtype=np.intp)
    rate = ACCEPTANCE_AN_AXIS**space.parameters
    with np.errstate(all="ignore"), progress_bar(int(draws / rate), "Drawing") as advance:
        while len(kept) < draws:
            x, log_proposal = _propose(grid, int((draws - len(kept)) / rate) + 8, rng)
            for batch in density.batches(space.decode(x), share=False, effects=True):
                sigma, log_ratio = _propose_sigma(batch, rng)
                log_ratio += batch.log_density - log_proposal[batch.nodes] - grid.log_total
                ratios.append(np.nan_to_num(np.exp(log_ratio)))
                scores.append(ratios[-1] / rng.random(len(sigma)))
                sigmas.append(sigma)
                latents.append(batch.conditional.draw(sigma, rng))
                advance(len(sigma))
            xs.append(x)
            ratio = np.concatenate(ratios)
            bound = min(ratio.max(), LARGEST_RATIO * ratio.mean())
            kept = np.flatnonzero(np.concatenate(scores) >= bound)[:draws]
            rate = 0.9 * ratio.mean() / bound  # a little low, so that one more batch is likely to be enough
    scales = space.decode(np.concatenate(xs)[kept]).rescaled(np.concatenate(sigmas)[kept])
    latent = [np.hstack(parts)[:, kept] for parts in zip(*latents, strict=True)]
    return scales.variables(regression) | read_draws(regression, latent, scales.sds, rng, omit)
