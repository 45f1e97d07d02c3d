"""From latent values to the coefficients as the user wrote them."""

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.precompute.regression import Block, Regression


def block_values(block: Block, z: Array, unseen: Array | None = None) -> Array:
    """The block's own share, (level or coefficient, then column) by case. `unseen` is sd ξ for a wide block."""
    b = z.reshape(block.width, block.size, -1)
    if block.rotation is not None:
        b = block.rotation @ b if unseen is None else block.rotation @ (b - block.rotation.T @ unseen) + unseen
    if block.root is not None:
        b = block.root @ b
    return b.transpose(1, 0, 2).reshape(block.count * block.width, -1)


def coefficients(
    regression: Regression, leading: dict[int, Array], x: Array, unseen: dict[int, Array]
) -> dict[str, Array]:
    """Every variable as (element, case), but for leading blocks that are not given.

    The last row of x is -1 for a mean or a draw, and 0 for a root of a covariance, to which no constant is added.
    """
    fixed, one = regression.fixed, -x[-1]
    b = fixed.transform @ x[len(x) - 1 - fixed.count : -1]
    latent = leading | {regression.leading + i: x[place] for i, place in enumerate(regression.trailing_places)}
    named, taken = {}, np.zeros_like(one)
    for i, z in latent.items():
        block = regression.blocks[i]
        values = block_values(block, z, unseen.get(i))
        if block.mean or block.mean_at is not None:
            values = values + (block.mean * one if block.mean_at is None else b[block.mean_at])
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
    weights = (np.zeros(block.size) if own is None else own) - prior_variance * block.is_wide
    basis = block.rotation if left is None else left if block.rotation is None else left @ block.rotation
    if basis is None:
        return np.diag(weights) if full else weights
    if not full:
        everything = 1.0 if left is None else np.einsum("ij,ij->i", left, left)
        return np.einsum("ij,ij,j->i", basis, basis, weights) + prior_variance * block.is_wide * everything
    covariance = (basis * weights) @ basis.T
    if block.is_wide and left is None:
        covariance[np.diag_indices(len(basis))] += prior_variance
    elif block.is_wide and left is not None:
        covariance += prior_variance * left @ left.T
    return covariance
