"""The regression in as few rows as hold all that it says about the coefficients."""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.regression import Regression
from marginalstan.resources import require_memory

NEGLIGIBLE = 1e-12
"""A direction with this share of the largest variance is taken to have none."""


@dataclass(frozen=True, eq=False)
class Rows:
    """y = Σ W_g z_g + F x + noise, where x is the fixed coefficients in the basis of `least_squares`."""

    W: list[Array]
    F: Array
    y: Array


def _root_rows(gram: Array) -> Array:
    """As many rows as the rank, with this Gram matrix."""
    from scipy.linalg.lapack import dpstrf

    lengths = np.sqrt(np.diag(gram)).clip(1e-150)
    R, pivots, rank, _ = dpstrf((gram / lengths / lengths[:, None]).T, tol=NEGLIGIBLE, overwrite_a=True)
    return np.triu(R[:rank])[:, np.argsort(pivots)] * lengths


def rows_of(regression: Regression) -> Rows:
    design, fit, n = regression.design, regression.least_squares, regression.n
    width = regression.fixed.count + 1 + sum(block.size for block in regression.blocks)
    require_memory(5 * width * min(n, width), f"The {width:,} columns of the kernels", 'Use method="sweep".')
    fixed = regression.fixed_columns(weighted=False)
    parts = [design.latent_columns(block.position) for block in regression.blocks]
    parts.append(Part(np.column_stack([fixed @ fit.root, regression.y - fixed @ fit.estimate])))
    if n > width:
        columns, ends = Columns(parts, n, design.root_weight), np.cumsum([part.width for part in parts])
        *W, last = np.hsplit(_root_rows(columns.cross(columns)), ends[:-1])
    else:
        *W, last = (dense(Columns([part], n, design.root_weight).whole()) for part in parts)
    return Rows(W, last[:, :-1], last[:, -1])
