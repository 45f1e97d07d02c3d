"""The roots of the prior covariances of the blocks that do not lead, at many nodes at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array, Index, runs_along_stack, taken
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales


@dataclass(frozen=True, eq=False)
class PriorRoot:
    """A block's latent values, column by column, are sigma (factor ⊗ within) times standard normal ones."""

    place: slice
    """Among the dense columns."""
    factor: Array
    """Λ, as (node, effect, effect)."""
    within: Array | None = None
    """The root of its term's covariance, as `Term.root` gives it. None is the identity."""
    is_finite: NDArray[np.bool_] | bool = True
    """By node. Where the term's root was not finite, `within` is 0, and the node must get no density."""

    def at(self, nodes: Index) -> "PriorRoot":
        """At these of its nodes, all of which have a finite root."""
        return PriorRoot(self.place, taken(self.factor, nodes), None if self.within is None else self.within[nodes])

    def multiply(self, rows: Array, transposed: bool) -> None:
        """Multiply `rows`, which is (node, latent value, column), by the root or its transpose, in place."""
        nodes, width = self.factor.shape[:2]
        if width == 1:
            rows *= self.factor
        elif runs_along_stack(rows):
            by_effect = rows.reshape(nodes, width, -1, rows.shape[2])  # a view
            by_effect[:] = np.einsum("Nba,Nblc->Nalc" if transposed else "Nab,Nblc->Nalc", self.factor, by_effect)
        else:
            by_column = rows.reshape(nodes, width, -1)
            rows[:] = ((self.factor.mT if transposed else self.factor) @ by_column).reshape(rows.shape)
        if self.within is None:
            return
        by_effect = rows.reshape(nodes, width, -1, rows.shape[2])
        if self.within.ndim == 2:  # a diagonal root
            product = self.within[:, None, :, None] * by_effect
        else:
            product = (self.within.mT if transposed else self.within)[:, None] @ by_effect
        rows[:] = product.reshape(rows.shape)

    def scaled_squares(self, squares: Array) -> Array:
        """The columns' sums of squares once they are multiplied by the root, if nothing cancels."""
        scaled = np.einsum("Nba,Nbl->Nal", self.factor**2, squares.reshape(len(squares), self.factor.shape[1], -1))
        if self.within is not None:
            scaled = scaled * self.within[:, None] ** 2 if self.within.ndim == 2 else scaled @ self.within**2
        return scaled.reshape(len(squares), -1)


def prior_roots(regression: Regression, scales: Scales, nodes: slice = slice(None)) -> list[PriorRoot]:
    """One for each block that does not lead."""
    roots = []
    factors = scales.factors[regression.leading :]
    for block, place, factor in zip(regression.trailing, regression.trailing_places, factors, strict=True):
        assert block.precision is None, "A sparse precision needs the sparse solver."
        if block.varying is None:
            roots.append(PriorRoot(place, factor[nodes]))
            continue
        learned = {name: values[nodes] for name, values in scales.noise.items()}
        within = np.array(block.varying(learned, len(factor[nodes])))
        is_finite = np.isfinite(within).reshape(len(within), -1).all(axis=1)
        within[~is_finite] = 0
        roots.append(PriorRoot(place, factor[nodes], within, np.asarray(is_finite)))
    return roots


def scale_rows(roots: list[PriorRoot], matrices: Array, transposed: bool = False) -> Array:
    """Multiply each block's rows from the left by its root or that root's transpose, in place."""
    for root in roots:
        root.multiply(matrices[:, root.place], transposed)
    return matrices
