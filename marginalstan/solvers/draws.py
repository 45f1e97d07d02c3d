"""One draw of every coefficient for each draw of the scales."""

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.record import Precompute
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.readout import coefficients
from marginalstan.solvers.solver import Conditional, Solver


def require_room(record: Precompute, draws: int, remedy: str) -> None:
    count = record.coefficients
    require_memory(2.5 * count * draws, f"{draws:,} draws of {count:,} coefficients", remedy)


def draw_latent(conditional: Conditional, sigma: Array, rng: np.random.Generator) -> list[Array]:
    """Each leading block's latent values, then the dense columns' coefficients, as (value, draw)."""
    ones = np.ones(len(sigma))
    leading, rest = conditional.latent(sigma[:, None], ones[:, None], ones, rng)
    return [effects.columns[:, :, 0] for effects in [*leading, rest]]


def read_draws(record: Precompute, latent: list[Array], sds: list[Array], rng: np.random.Generator) -> dict[str, Array]:
    """The coefficients as (draw, element). `sds` holds each block's scales as (draw, column)."""
    draws, found = latent[-1].shape[1], {}
    step = max(2**24 // max((block.count for block in record.blocks), default=1), 1)
    for start in range(0, draws, step):
        some = slice(start, min(start + step, draws))
        unseen = {
            i: sds[i][some, 0] * rng.standard_normal((len(block.rotation), some.stop - start))
            for i, block in enumerate(record.blocks)
            if block.rotation is not None and block.is_wide
        }
        leading = {i: latent[i][:, some] for i in range(record.leading)}
        for name, values in coefficients(record, leading, latent[-1][:, some], unseen).items():
            if name not in found:
                found[name] = np.empty((draws, len(values)))
            found[name][some] = values.T
    return found


def draw_coefficients(solver: Solver, factors: list[Array], sigma: Array, rng: np.random.Generator) -> dict[str, Array]:
    pieces = []
    with progress_bar(len(sigma), "Drawing coefficients") as advance:
        for some, conditional in solver.batches(factors, len(sigma), share=False, effects=True):
            pieces.append(draw_latent(conditional, sigma[some], rng))
            advance(some.stop - some.start)
    sds = [np.linalg.norm(factor, axis=2) * sigma[:, None] for factor in factors]
    return read_draws(solver.record, [np.hstack(parts) for parts in zip(*pieces, strict=True)], sds, rng)
