"""What each block adds to the rows: its columns, and the covariance that they imply.

Cross-validation and the association scan get both from here, and from nowhere else.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.chunks import CHUNK_CELLS, chunks
from marginalstan.linalg.columns import Columns
from marginalstan.precompute.regression import Block, Regression


@dataclass(frozen=True, eq=False)
class BlockKernel:
    """A block gives rows i and j the covariance K_ij X_i Σ X_jᵀ, where Σ is that of one level's effects."""

    K: Array
    X: Array

    def covariance(self, factor: Array) -> Array:
        """The n by n matrix, for Σ = factor factorᵀ."""
        loadings = self.X @ factor
        # Without the copy, NumPy takes BLAS's symmetric product, which then has to fill in the other triangle.
        covariance = np.dot(loadings, loadings.T.copy())
        covariance *= self.K
        return covariance


@dataclass(frozen=True, eq=False)
class RowColumns:
    """The n rows of a regression's columns. They do not depend on the outcome, so they serve any outcome."""

    regression: Regression

    def of_block(self, block: Block, weighted: bool = True) -> Any:
        """The dense or sparse columns that multiply the block's latent values."""
        design = self.regression.design
        root_weight = design.root_weight if weighted else None
        return Columns([design.latent_columns(block.position)], design.n, root_weight).whole()

    def kernel(self, block: Block) -> BlockKernel:
        """The block's covariance between the weighted rows, apart from its scales."""
        assert block.precision is None, "A sparse precision needs the sparse solver."
        assert block.varying is None, "The covariance must be known."
        if block.position not in self.regression.design.groupings:
            columns = self.of_block(block)
            return BlockKernel(dense(columns @ columns.T), np.ones((self.regression.n, 1)))
        return self.between_rows(block, None if block.root is None else block.root @ block.root.T)

    def between_rows(self, block: Block, K: Array | None) -> BlockKernel:
        """For a grouped block whose levels have the covariance K, or are independent."""
        design = self.regression.design
        grouping = design.groupings[block.position]
        codes = grouping.codes
        X = grouping.X if design.root_weight is None else grouping.X * design.root_weight[:, None]
        if K is None:
            return BlockKernel(codes[:, None] == codes, X)
        between = np.empty((len(codes), len(codes)))
        for rows in chunks(len(codes), len(K), CHUNK_CELLS):  # whose columns are then gathered within the cache
            K.take(codes[rows], axis=0).take(codes, axis=1, out=between[rows], mode="clip")  # "raise" would buffer
        return BlockKernel(between, X)
