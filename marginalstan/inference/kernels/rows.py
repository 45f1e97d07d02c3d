"""The regression in as few rows as hold all that it says about the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.remainder import Remainder
from marginalstan.linalg.arrays import Array, dense, r_factor, solve_upper
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.regression import Regression
from marginalstan.resources import require_memory

NEGLIGIBLE = 1e-12
"""A direction with this share of the largest variance is taken to have none."""


@dataclass(frozen=True, eq=False)
class Rows:
    """y = Σ W_g z_g + F x + noise, where x is the fixed coefficients in the basis of `least_squares`."""

    W: list[Array]
    widths: list[int]
    """Each block's effects for one level."""
    F: Array
    y: Array


def _root_rows(gram: Array) -> Array:
    """As many rows as the rank, with this Gram matrix."""
    from scipy.linalg.lapack import dpstrf

    lengths = np.sqrt(np.diag(gram)).clip(1e-150)
    R, pivots, rank, _ = dpstrf((gram / lengths / lengths[:, None]).T, tol=NEGLIGIBLE, overwrite_a=True)
    return np.triu(R[:rank])[:, np.argsort(pivots)] * lengths


def shapes(regression: Regression, remainder: Remainder | None) -> list[tuple[int, int]]:
    """The effects and levels of each block, the remainder last."""
    others = [] if remainder is None else [(len(remainder.X), remainder.grouping.levels)]
    return [(block.width, block.size) for block in regression.blocks] + others


def rows_of(regression: Regression, remainder: Remainder | None) -> Rows:
    design, fit, n, each = regression.design, regression.least_squares, regression.n, shapes(regression, remainder)
    width = regression.fixed.count + 1 + sum(d * levels for d, levels in each)
    require_memory(6 * width * min(n, width), f"The {width:,} columns of the kernels", 'Use method="sweep".')
    fixed = regression.fixed_columns(weighted=False)
    parts = [design.latent_columns(block.position) for block in regression.blocks]
    if remainder is not None:
        grouping, weight = remainder.grouping, 1.0 if design.root_weight is None else design.root_weight[:, None]
        parts.append(Part(replace(grouping, X=grouping.X / weight).spread()))
    parts.append(Part(np.column_stack([fixed @ fit.root, regression.y - fixed @ fit.estimate])))
    if n > width:
        columns, ends = Columns(parts, n, design.root_weight), np.cumsum([part.width for part in parts])
        *W, last = np.hsplit(_root_rows(columns.cross(columns)), ends[:-1])
    else:
        *W, last = (dense(Columns([part], n, design.root_weight).whole()) for part in parts)
    return Rows(W, [d for d, _ in each], last[:, :-1], last[:, -1])


class FixedRows:
    """The directions Q that the fixed columns span. In the `normal` ones, their priors give independent shares."""

    def __init__(self, regression: Regression, rows: Rows) -> None:
        fit, flat = regression.least_squares, regression.fixed.flat
        self.Q, self._R = np.linalg.qr(rows.F)
        # With c = root x + estimate, the normal priors are the rows c = prior_mean + noise.
        self._prior = np.column_stack([fit.root[flat:], regression.fixed.prior_mean - fit.estimate[flat:]])
        by_c = (self._R @ np.triu(np.linalg.inv(fit.root)))[flat:, flat:]
        U, self.sd, _ = np.linalg.svd(by_c, full_matrices=False)
        self.flat, self.normal, self.mean = self.Q[:, :flat], self.Q[:, flat:] @ U, U.T @ by_c @ self._prior[:, -1]
        self._y, self._W = rows.y @ self.Q, [W.T @ self.Q for W in rows.W]

    def draw(self, values: list[Floats], sigma: Array, rng: np.random.Generator) -> Array:
        """x, given each chain's values of the blocks."""
        left = self._y - sum(z @ W for z, W in zip(values, self._W, strict=True))
        count, p = len(sigma), self._R.shape[1]
        seen = np.concatenate([np.tile(self._R, (count, 1, 1)), left[:, :, None]], axis=2) / sigma[:, None, None]
        R = r_factor(np.concatenate([seen, np.tile(self._prior, (count, 1, 1))], axis=1))[:, :p]
        return solve_upper(R[:, :, :p], R[:, :, p:] + rng.standard_normal((count, p, 1)))[:, :, 0]
