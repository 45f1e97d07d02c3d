"""The marginal posterior density of the scales, on the axes of a `Space`. A node is one point on those axes.

If the axes are ratios to sigma, then sigma has no axis, and is integrated out at each node by `sigma_axis.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.sigma_axis import SigmaAxis, SigmaRule
from marginalstan.posterior.space import Point, Space
from marginalstan.progress import progress_bar
from marginalstan.solvers.protocol import Conditional, Solver

FURTHEST = 150.0
"""No axis goes past this. A ratio of two scales is then at most e^300, whose square is under a double's e^709."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The results for as many nodes as the solver factors at once."""

    nodes: slice
    conditional: Conditional
    """The coefficients' distribution given each node."""
    axis: SigmaAxis | None
    """None if the nodes already fix sigma. The rule then has that one point."""
    rule: SigmaRule
    log_density: Array


@dataclass(frozen=True, eq=False)
class Values:
    """At each node: the log density, and the mean and sd of sigma."""

    log_density: Array
    sigma: Array
    sigma_sd: Array
    doubtful: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Density:
    space: Space
    solver: Solver
    error: float = 1e-4
    """The relative error that the rule for sigma aims at. The default is enough to find modes, since a climb stops
    with 0.01 of log density to gain. On 61 models, the worst error that it gave was 2e-4."""
    cut: float = 12.0
    """That rule reaches to where the log density has fallen by this much. e^-12 is well under the default error."""

    @property
    def work(self) -> float:
        """Roughly the operations that one node takes."""
        return self.solver.work

    def batches(self, point: Point, share: bool = True, effects: bool = False) -> Iterator[Batch]:
        """Evaluate the nodes a batch at a time. `share` and `effects` are passed to `Solver.batches`."""
        for nodes, conditional in self.solver.batches(point, share, effects):
            if self.space.ratios:
                priors = [(prior, point.scale(key)[nodes]) for key, prior in self.space.priors.items()]
                axis = SigmaAxis(conditional.fixed, priors)
                rule = axis.rule(self.error, self.cut)
            else:
                axis = None
                sigma = point.sigma[nodes, None]
                rule = SigmaRule(sigma, np.ones_like(sigma), conditional.log_likelihood())
            log_density = np.fmax(rule.log_weight + point.log_prior[nodes], -np.inf)  # NaN becomes −∞
            yield Batch(nodes, conditional, axis, rule, log_density)

    def __call__(self, x: Array) -> Values:
        values = Values(np.empty(len(x)), np.empty(len(x)), np.zeros(len(x)), np.zeros(len(x), dtype=bool))
        within = np.minimum(np.maximum(x, -FURTHEST), FURTHEST)
        # Nodes far out in a tail may overflow or underflow, and then count as having no density.
        with np.errstate(all="ignore"), progress_bar(len(x), "Integrating") as advance:
            for batch in self.batches(self.space.decode(within)):
                rule = batch.rule
                nodes = batch.nodes
                values.log_density[nodes] = batch.log_density
                if batch.axis is None:
                    values.sigma[nodes] = rule.sigma[:, 0]
                else:
                    mean = np.vecdot(rule.sigma, rule.share)
                    values.sigma[nodes] = mean
                    values.sigma_sd[nodes] = np.sqrt(np.vecdot((rule.sigma - mean[:, None]) ** 2, rule.share))
                    values.doubtful[nodes] = rule.doubtful
                advance(nodes.stop - nodes.start)
        out_of_range = (x != within).any(axis=1)
        overflowed = values.log_density == np.inf
        values.log_density[out_of_range | overflowed] = -np.inf
        return values
