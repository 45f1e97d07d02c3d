"""Independent, continuous draws from the posterior, by rejection from the grid's linear interpolant."""

from collections.abc import Collection

import numpy as np

from marginalstan.inference.quadrature.grid import Grid, lookup, pack, unpack
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST, Batch, Density
from marginalstan.progress import progress_bar
from marginalstan.solvers.draws import read_draws

LARGEST_RATIO = 3.0
"""The interpolant is within tens of percent of a density that the grid resolves. This bounds the work if not."""


def _tent(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.random(shape) - rng.random(shape)


def _propose(grid: Grid, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Nodes moved by triangular noise, and the log of their density, which interpolates the weights."""
    d, cumulative = len(grid.step), np.cumsum(grid.weight)
    chosen = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
    position = unpack(grid.keys[chosen], d) + _tent(rng, (count, d))
    corner, density = np.floor(position).astype(np.int64), np.zeros(count)
    for offset in np.ndindex(*(2,) * d):
        place, there = lookup(grid.keys, pack(corner + np.array(offset, dtype=np.int64)))
        density += there * grid.weight[place] * (1 - np.abs(position - corner - offset)).prod(axis=1)
    x, log_jacobian = grid.stretch(position * grid.step)
    return np.clip(x, -FURTHEST, FURTHEST), np.log(density) - log_jacobian - np.log(grid.step).sum()


def _propose_sigma(batch: Batch, rng: np.random.Generator) -> tuple[Array, Array]:
    """The same on each node's own rule. Returns sigma, and the log of its true density over the proposal's."""
    rule = batch.rule
    nodes, count = np.arange(len(rule.sigma)), rule.sigma.shape[1]
    if batch.axis is None:
        return rule.sigma[:, 0], np.zeros(len(nodes))
    chosen = np.minimum((np.cumsum(rule.share, axis=1) < rng.random((len(nodes), 1))).sum(axis=1), count - 1)
    move, step = _tent(rng, nodes.shape), np.log(rule.sigma[:, -1] / rule.sigma[:, 0]) / (count - 1)
    neighbour = np.pad(rule.share, ((0, 0), (1, 1)))[nodes, chosen + np.where(move < 0, 0, 2)]
    density = (rule.share[nodes, chosen] * (1 - np.abs(move)) + neighbour * np.abs(move)) / step
    log_sigma = np.log(rule.sigma[nodes, chosen]) + move * step
    return np.exp(log_sigma), batch.axis.log_density(log_sigma[:, None])[:, 0] - rule.log_weight - np.log(density)


def draw(grid: Grid, draws: int, rng: np.random.Generator, omit: Collection[str] = ()) -> dict[str, Array]:
    """Every variable but those in `omit`, as (draw, element).

    A proposal is kept with probability ratio / bound, where the ratio is that of the exact density to the proposal's
    and the bound is the largest ratio seen. The rule for sigma only shapes the proposal, so it can be coarse.
    """
    space, regression = grid.density.space, grid.density.space.regression
    density = Density(space, grid.density.solver, error=1e-6, cut=16.0)
    xs, sigmas, ratios, scores, latents = [], [], [], [], []
    kept: Index = np.zeros(0, dtype=np.intp)
    rate = 0.94**space.parameters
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
            kept, rate = np.flatnonzero(np.concatenate(scores) >= bound)[:draws], 0.9 * ratio.mean() / bound
    scales = space.decode(np.concatenate(xs)[kept]).rescaled(np.concatenate(sigmas)[kept])
    latent = [np.hstack(parts)[:, kept] for parts in zip(*latents, strict=True)]
    return scales.variables(regression) | read_draws(regression, latent, scales.sds, rng, omit)
