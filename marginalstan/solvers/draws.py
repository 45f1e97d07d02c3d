"""One draw of every coefficient for each draw of the scales."""

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.progress import progress_bar
from marginalstan.resources import require_memory
from marginalstan.solvers.protocol import Solver
from marginalstan.solvers.readout import coefficients


def require_room(regression: Regression, draws: int, remedy: str) -> None:
    count = regression.coefficients
    require_memory(2.5 * count * draws, f"{draws:,} draws of {count:,} coefficients", remedy)


def read_draws(
    regression: Regression, latent: list[Array], sds: list[Array], rng: np.random.Generator
) -> dict[str, Array]:
    """The coefficients as (draw, element). `sds` holds each block's scales as (draw, column)."""
    draws, named = latent[-1].shape[1], {}
    step = max(2**24 // max((block.count for block in regression.blocks), default=1), 1)
    for start in range(0, draws, step):
        some = slice(start, min(start + step, draws))
        unseen = {
            i: sds[i][some, 0] * rng.standard_normal((len(block.rotation), some.stop - start))
            for i, block in enumerate(regression.blocks)
            if block.rotation is not None and block.is_wide
        }
        leading = {i: latent[i][:, some] for i in range(regression.leading)}
        for name, values in coefficients(regression, leading, latent[-1][:, some], unseen).items():
            if name not in named:
                named[name] = np.empty((draws, len(values)))
            named[name][some] = values.T
    return named


def draw_coefficients(solver: Solver, scales: Scales, rng: np.random.Generator) -> dict[str, Array]:
    pieces = []
    with progress_bar(len(scales), "Drawing coefficients") as advance:
        for some, conditional in solver.batches(scales, effects=True):
            pieces.append(conditional.draw(scales.sigma[some], rng))
            advance(some.stop - some.start)
    return read_draws(solver.stats, [np.hstack(parts) for parts in zip(*pieces, strict=True)], scales.sds, rng)
