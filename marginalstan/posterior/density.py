"""The posterior density of the scales, in the coordinates of a Space."""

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
"""No axis goes past this. The squares of ratios then stay within a double's range."""


@dataclass(frozen=True, eq=False)
class Batch:
    nodes: slice
    conditional: Conditional
    axis: SigmaAxis | None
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
    cut: float = 12.0
    """`error` and `cut` set the rule for sigma."""

    def batches(self, point: Point, share: bool = True, effects: bool = False) -> Iterator[Batch]:
        for nodes, conditional in self.solver.batches(point, share, effects):
            if self.space.ratios:
                priors = [(prior, point.scale(key)[nodes]) for key, prior in self.space.priors.items()]
                axis = SigmaAxis(conditional.fixed, priors)
                rule = axis.rule(self.error, self.cut)
            else:
                axis, sigma = None, point.sigma[nodes, None]
                rule = SigmaRule(sigma, np.ones_like(sigma), conditional.log_likelihood())
            yield Batch(nodes, conditional, axis, rule, np.fmax(rule.log_weight + point.log_prior[nodes], -np.inf))

    def __call__(self, x: Array) -> Values:
        values = Values(np.empty(len(x)), np.empty(len(x)), np.empty(len(x)), np.empty(len(x), dtype=bool))
        # Nodes far out in a tail may overflow or underflow, and then count as having no density.
        with np.errstate(all="ignore"), progress_bar(len(x), "Integrating") as advance:
            for batch in self.batches(self.space.decode(np.clip(x, -FURTHEST, FURTHEST))):
                rule, nodes = batch.rule, batch.nodes
                mean = np.einsum("ij,ij->i", rule.sigma, rule.share)
                values.sigma_sd[nodes] = np.sqrt(np.einsum("ij,ij->i", (rule.sigma - mean[:, None]) ** 2, rule.share))
                values.log_density[nodes], values.sigma[nodes], values.doubtful[nodes] = (
                    batch.log_density,
                    mean,
                    rule.doubtful,
                )
                advance(nodes.stop - nodes.start)
        values.log_density[(np.abs(x) > FURTHEST).any(axis=1) | (values.log_density == np.inf)] = -np.inf
        return values
