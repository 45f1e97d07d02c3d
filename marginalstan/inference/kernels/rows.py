"""The regression in as few rows as hold all that it says about the coefficients.

Tall data are replaced by a triangular factor of their cross-products, which has no more rows than columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from marginalstan.inference.kernels.kernel import Floats
from marginalstan.inference.kernels.remainder import Remainder
from marginalstan.linalg.arrays import Array, dense, r_factor, solve_upper
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.lapack import pivoted_cholesky
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.rounding import TINY
from marginalstan.resources import require_memory

NEGLIGIBLE = 1e-12
"""A direction with this share of the largest variance is taken to have none. That is a few thousand roundings of a
double, which is about what the eigenvalues of a matrix with thousands of rows can be trusted to."""


@dataclass(frozen=True, eq=False)
class ReducedRows:
    """y = Σ W_g z_g + F x + noise, where x is the fixed coefficients in the basis of `least_squares`."""

    W: list[Array]
    widths: list[int]
    """How many effects one level of each block has."""
    F: Array
    y: Array


def _root_rows(gram: Array) -> Array:
    """A matrix R with RᵀR = gram and as many rows as its rank, by a pivoted Cholesky factorisation."""
    lengths = np.sqrt(np.diag(gram).clip(TINY))
    correlations = gram / lengths / lengths[:, None]  # so that the columns' units do not affect the rank
    R, order = pivoted_cholesky(correlations.T, NEGLIGIBLE)
    return R[:, np.argsort(order)] * lengths


def shapes(regression: Regression, remainder: Remainder | None) -> list[tuple[int, int]]:
    """Each block's numbers of effects and of levels. The noise's remainder, if there is one, is the last block."""
    others = [] if remainder is None else [(len(remainder.X), remainder.grouping.levels)]
    return [(block.width, block.size) for block in regression.blocks] + others


def _parts(regression: Regression, remainder: Remainder | None) -> list[Part]:
    """The unweighted columns: each block's, and then the fixed ones beside the least-squares residual."""
    design = regression.design
    parts = [design.latent_columns(block.position) for block in regression.blocks]
    if remainder is not None:
        # The remainder belongs to the weighted rows, so this cancels the weighting that every part will get.
        weight = 1.0 if design.root_weight is None else design.root_weight[:, None]
        grouping = replace(remainder.grouping, X=remainder.grouping.X / weight)
        parts.append(Part(grouping.spread()))
    fit = regression.least_squares
    fixed = regression.fixed_columns(weighted=False)
    parts.append(Part(np.column_stack([fixed @ fit.root, regression.y - fixed @ fit.estimate])))
    return parts


def rows_of(regression: Regression, remainder: Remainder | None) -> ReducedRows:
    n = regression.n
    root_weight = regression.design.root_weight
    block_shapes = shapes(regression, remainder)
    width = regression.fixed.count + 1 + sum(effects * levels for effects, levels in block_shapes)
    # While a reference was replaced, the traced peak was 7.7 times the size of the reduced rows if they were square,
    # and 2.4 times if they were 400 × 3,000. Double precision adds one more.
    height = min(n, width)
    doubles = 4 * height * width + 5 * height**2
    require_memory(doubles, f"The {width:,} columns of the kernels", 'Use method="sweep".')
    parts = _parts(regression, remainder)
    if n > width:
        columns = Columns(parts, n, root_weight)
        ends = np.cumsum([part.width for part in parts])
        matrices = np.hsplit(_root_rows(columns.cross(columns)), ends[:-1])
    else:
        matrices = [dense(Columns([part], n, root_weight).whole()) for part in parts]
    *W, fixed_and_y = matrices
    widths = [effects for effects, _ in block_shapes]
    return ReducedRows(W, widths, F=fixed_and_y[:, :-1], y=fixed_and_y[:, -1])


class FixedRows:
    """The orthonormal directions Q that the fixed columns span, in two sets.

    The `flat` directions are those of the coefficients with flat priors. Along the `normal` ones, the other
    coefficients add independent normal terms to the outcome, with the prior `mean` and `sd`.
    """

    def __init__(self, regression: Regression, rows: ReducedRows) -> None:
        fit = regression.least_squares
        flat = regression.fixed.flat
        self.Q, self._R = np.linalg.qr(rows.F)
        self.flat = self.Q[:, :flat]

        # The standardised coefficients are c = root x + estimate. Their normal priors act as the extra rows of data
        # root x = prior_mean − estimate + standard normal noise.
        prior_offset = regression.fixed.prior_mean - fit.estimate[flat:]
        self._prior = np.column_stack([fit.root[flat:], prior_offset])

        # The SVD of the map from c to the rest of Q's directions makes the prior's terms independent.
        c_to_rows = (self._R @ np.triu(np.linalg.inv(fit.root)))[flat:, flat:]
        U, self.sd, _ = np.linalg.svd(c_to_rows, full_matrices=False)
        self.normal = self.Q[:, flat:] @ U
        self.mean = U.T @ c_to_rows @ self._prior[:, -1]

        self._y = rows.y @ self.Q
        self._W = [W.T @ self.Q for W in rows.W]

    def draw(self, effects: list[Floats], sigma: Array, rng: np.random.Generator) -> Array:
        """Draw x given each chain's effects. That is a small regression of their residual on the fixed columns."""
        chains = len(sigma)
        p = self._R.shape[1]
        residual = self._y - sum(own @ W for own, W in zip(effects, self._W, strict=True))
        data_rows = np.concatenate([np.tile(self._R, (chains, 1, 1)), residual[:, :, None]], axis=2)
        prior_rows = np.tile(self._prior, (chains, 1, 1))
        # If QR reduces all these rows to [R, r], then x = R⁻¹ (r + standard normal noise).
        factor = r_factor(np.concatenate([data_rows / sigma[:, None, None], prior_rows], axis=1))[:, :p]
        R = factor[:, :, :p]
        r = factor[:, :, p:]
        return solve_upper(R, r + rng.standard_normal((chains, p, 1)))[:, :, 0]
