"""The Gram solver's source when the noise has a structure, whose parameters weight the cross-products."""

import numpy as np

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import nest_columns
from marginalstan.linalg.products import Products
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.solvers.gram import GramSolver, Partial, StandInOutcomes, rebased


class StructuredNoise:
    """A `ProductSource` that forms XᵀQX, for the noise's precision Q, and integrates out no tier itself.

    Q must not link rows of different innermost levels. `Design` chooses the leading blocks so that it does not.
    """

    def __init__(self, regression: Regression) -> None:
        assert regression.structure is not None
        design = regression.design
        self.n = regression.n
        self.structure = regression.structure
        nest = [design.groupings[block.position] for block in regression.blocks[: regression.leading]]
        varying, self.tiers = nest_columns(nest)
        width = len(varying) + regression.dense_columns
        # With 10,000 rows, 63 columns and AR(1) noise, the peak was 6.4 copies of the columns. The products for each
        # kind of pair come on top, and `linalg.products` bounds those.
        require_memory(
            7 * self.n * width, f"The {self.n:,} rows of {width:,} dense columns", 'Use fit(method="sweep").'
        )

        # X holds the nest's columns and then the dense ones.
        others = Columns([design.latent_columns(block.position) for block in regression.trailing], self.n)
        X = np.column_stack([*varying, dense(others.whole()), regression.fixed_columns(weighted=False), regression.y])
        X = rebased(regression, X if design.root_weight is None else X * design.root_weight[:, None])
        level = nest[0].codes if nest else None
        levels = nest[0].levels if nest else 0
        self.products = Products(X, len(varying), self.structure.pairs, level, levels)
        self.information = np.array([np.bincount(nest[0].codes, X[:, a] ** 2).max() for a in range(len(varying))])
        self.cells = len(varying) * width * levels + self.structure.pairs.kinds
        self.work = self.products.work

    def outcomes(self, y: Array) -> StandInOutcomes:
        """For the columns of y, which are weighted and rebased."""
        return StandInOutcomes(y, np.zeros(0), self.products.of_outcomes(y), self.n)

    def __call__(self, scales: Scales, outcomes: StandInOutcomes | None = None) -> Partial:
        w, log_det = self.structure.weights(scales.noise, len(scales))
        products = self.products(w)
        if outcomes is not None:
            self.products.replace_outcome(products, w, outcomes.sums, slice(None))
        return Partial(*products, log_det, [], self.n)


def structured_solver(regression: Regression) -> GramSolver:
    return GramSolver(regression, StructuredNoise(regression))
