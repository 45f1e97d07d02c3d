"""The Gram solver's source when the noise has a structure, whose parameters weight the cross-products."""

import numpy as np

from marginalstan.linalg.arrays import Array, dense
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.nesting import nest_columns
from marginalstan.linalg.products import Products
from marginalstan.precompute.regression import Regression
from marginalstan.precompute.scales import Scales
from marginalstan.resources import require_memory
from marginalstan.solvers.gram import GramSolver, Outcomes, Partial, rebased


class StructuredNoise:
    """The precision joins no rows of different innermost levels: the design chose the lead so."""

    def __init__(self, regression: Regression) -> None:
        assert regression.structure is not None
        design, self.n, self.structure = regression.design, regression.n, regression.structure
        nest = [design.groupings[block.position] for block in regression.blocks[: regression.leading]]
        varying, self.tiers = nest_columns(nest)
        width = len(varying) + regression.dense_columns
        require_memory(
            5 * self.n * width, f"The {self.n:,} rows of {width:,} dense columns", 'Use fit(method="sweep").'
        )
        others = Columns([design.latent_columns(block.position) for block in regression.trailing], self.n)
        X = np.column_stack([*varying, dense(others.whole()), regression.fixed_columns(weighted=False), regression.y])
        X = rebased(regression, X if design.root_weight is None else X * design.root_weight[:, None])
        level, levels = (nest[0].codes, nest[0].levels) if nest else (None, 0)
        self.products = Products(X, len(varying), self.structure.pairs, level, levels)
        self.information = np.array([np.bincount(nest[0].codes, X[:, a] ** 2).max() for a in range(len(varying))])
        self.cells = len(varying) * width * levels + self.structure.pairs.kinds
        self.work = self.products.work

    def outcomes(self, y: Array) -> Outcomes:
        """For the columns of y, which are weighted and rebased."""
        return Outcomes(y, np.zeros(0), self.products.of_outcomes(y), self.n)

    def __call__(self, scales: Scales, outcomes: Outcomes | None = None) -> Partial:
        w, log_det = self.structure.weights(scales.noise, len(scales))
        products = self.products(w)
        if outcomes is not None:
            self.products.replace_outcome(products, w, outcomes.sums, slice(None))
        return Partial(*products, log_det, [], self.n)


def structured_solver(regression: Regression) -> GramSolver:
    return GramSolver(regression, StructuredNoise(regression))
