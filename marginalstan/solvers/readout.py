"""From latent values to the coefficients as the user wrote them. `Block` and `FixedPart` give the formulas.

A *case* is a draw, or one of the columns that hold a normal distribution.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.right_vectors import RightVectors
from marginalstan.precompute.regression import Block, Regression


def block_values(block: Block, z: Array, unseen: Array | None = None) -> Array:
    """The block's coefficients, without its mean or unpenalised part, as (element, case).

    The elements go level by level. For a wide block, `unseen` is a draw from its prior, which supplies the directions
    that the data do not inform.
    """
    b = z.reshape(block.width, block.size, -1)
    if (V := block.rotation) is not None:
        # V z + (I - V Vᵀ) unseen, with one product by V.
        b = V @ b if unseen is None else V @ (b - V.T @ unseen) + unseen
    if block.root is not None:
        b = block.root @ b
    return b.transpose(1, 0, 2).reshape(block.count * block.width, -1)


def coefficients(
    regression: Regression,
    leading: dict[int, Array],
    x: Array,
    unseen: dict[int, Array],
    as_latent: Collection[str] = (),
) -> dict[str, Array]:
    """Every variable as (element, case), but for leading blocks that are not given.

    The last row of x is -1 for a mean or a draw, and 0 for a root of a covariance, to which no constant is added.
    An implicit block that is named in `as_latent` gives its latent values and then its mean, for `WideMoments`. Its
    `unseen` is one row, which only the intercept needs.
    """
    fixed = regression.fixed
    one = -x[-1]
    b = fixed.transform @ x[len(x) - 1 - fixed.count : -1]
    latent = leading | {regression.leading + i: x[place] for i, place in enumerate(regression.trailing_places)}
    named = {}
    taken = np.zeros_like(one)  # what centring the blocks' columns moved into the intercept
    for i, z in latent.items():
        block = regression.blocks[i]
        mean = block.mean * one if block.mean_at is None else b[block.mean_at]
        if isinstance(V := block.rotation, RightVectors) and block.name in as_latent:
            of_unseen = V.center_unseen * unseen[i][0] if i in unseen else 0
            taken += V.center_seen @ z + V.center.sum() * mean + of_unseen
            named[block.name] = np.vstack([z, mean])
            continue
        values = block_values(block, z, unseen.get(i))
        if block.mean or block.mean_at is not None:
            values = values + mean
        if block.null is not None:
            values = values + block.null @ b[block.null_at : block.null_at + block.null.shape[1]]
        if block.center is not None:
            taken += block.center @ values
        named[block.name] = values
    b += np.outer(fixed.origin, one) - np.outer(fixed.intercept, taken)
    return named | {name: b[place] for name, place in fixed.places.items()}


def independent_part(block: Block, own: Array | None, prior_variance: float, left: Array | None, full: bool) -> Array:
    """The covariance, or its diagonal, that `left` times the coefficients get from independent noise.

    That noise has the variances `own` in the latent values, and `prior_variance` in directions the data never see.
    """
    if block.root is not None:
        left = block.root if left is None else left @ block.root
    # With V the rotation, the noise has covariance V diag(own - prior_variance) Vᵀ + prior_variance I, if wide.
    weights = (np.zeros(block.size) if own is None else own) - prior_variance * block.is_wide
    basis = left
    if block.rotation is not None:
        rotation = np.asarray(block.rotation)
        basis = rotation if left is None else left @ rotation
    if basis is None:
        return np.diag(weights) if full else weights
    if not full:
        squared_lengths = 1.0 if left is None else np.einsum("ij,ij->i", left, left)
        return np.einsum("ij,ij,j->i", basis, basis, weights) + prior_variance * block.is_wide * squared_lengths
    covariance = (basis * weights) @ basis.T
    if block.is_wide and left is None:
        covariance[np.diag_indices(len(basis))] += prior_variance
    elif block.is_wide and left is not None:
        covariance += prior_variance * left @ left.T
    return covariance


def intercept_variance(block: Block, own: Array | None, prior_variance: float) -> float:
    """What the same noise gives the intercept, through the centring of the block's columns."""
    if isinstance(V := block.rotation, RightVectors):
        return (0.0 if own is None else float(V.center_seen**2 @ own)) + prior_variance * V.center_unseen**2
    if block.center is None:
        return 0.0
    return float(independent_part(block, own, prior_variance, block.center[None], False)[0])


@dataclass(frozen=True, eq=False)
class WideMoments(Sequence[Array]):
    """An implicit block's means and sds, as a pair. Each takes a pass over its columns when it is first asked for.

    `latent_mean` and `covariance` are of its latent values followed by its mean, and `prior_variance` is E[sd²].
    """

    block: Block
    latent_mean: Array
    covariance: Array
    prior_variance: float

    @classmethod
    def of_draws(cls, block: Block, latent: Array, sd: Array) -> "WideMoments":
        """`latent` is (value, draw), and is overwritten."""
        mean = latent.mean(axis=1)
        latent -= mean[:, None]
        return cls(block, mean, latent @ latent.T / max(len(sd) - 1, 1), float(np.mean(sd**2)))

    @property
    def _V(self) -> RightVectors:
        assert isinstance(self.block.rotation, RightVectors)
        return self.block.rotation

    @cached_property
    def mean(self) -> Array:
        return self._V.times(self.latent_mean[:-1, None], np.ravel) + self.latent_mean[-1]

    @cached_property
    def sd(self) -> Array:
        # A coefficient with the row v of V has variance [v 1] covariance [v 1]ᵀ + prior_variance (1 - v vᵀ).
        weights, Q = np.linalg.eigh(self.covariance - self.prior_variance * np.diag([1.0] * self.block.size + [0.0]))
        last = Q[-1].copy()
        variance = self._V.times(Q[:-1], lambda rows: (rows + last) ** 2 @ weights) + self.prior_variance
        return np.sqrt(variance.clip(0))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, which: Any) -> Any:
        return getattr(self, ("mean", "sd")[which])
