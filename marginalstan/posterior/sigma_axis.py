"""The integral over log sigma at each node of the ratios, by a trapezoid rule placed for that node."""

import math
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.solvers.fixed import FixedStage
from marginalstan.spec.priors import ScalePrior

Nodes = slice | Index
STENCIL = np.array([-1e-3, 0, 1e-3])
CONFLICT = 0.4
"""Fixed coefficients this far from their priors, in squared sds a row, can give sigma a second mode."""


def trapezoid_step(sd: float, error: float) -> float:
    """The step at which the rule has the given error, for the log of a chi variable with the given sd.

    That error is the density's Fourier transform at 2π / step. It is the model for every axis.
    """
    dof, wanted = 1 / (2 * sd * sd), -math.log(error)
    frequency = math.sqrt(2 * wanted) / sd
    for _ in range(6):
        slope = math.atan(frequency / dof) / 2
        frequency += (wanted - frequency * slope + dof / 4 * math.log1p((frequency / dof) ** 2)) / slope
    return 2 * math.pi / frequency


@dataclass(frozen=True, eq=False)
class SigmaRule:
    """Each node's values of sigma, their shares of its weight, and the log of that weight."""

    sigma: Array
    share: Array
    log_weight: Array
    doubtful: Array | bool = False
    """Whether sigma may have another mode, which this rule does not cover."""


class SigmaAxis:
    def __init__(self, fixed: FixedStage, priors: list[tuple[ScalePrior, Array]]) -> None:
        """`priors` pairs each scale's prior with its ratio to sigma at each node."""
        self.fixed, self.priors = fixed, priors
        self.log_ratios = sum(np.log(ratio) for _, ratio in priors) + np.zeros(len(fixed.rss))

    def log_density(self, log_sigma: Array, nodes: Nodes = slice(None)) -> Array:
        total, sigma = self.fixed.log_likelihood(log_sigma, nodes), np.exp(log_sigma)
        total += len(self.priors) * log_sigma + self.log_ratios[nodes, None]
        for prior, ratio in self.priors:
            total += prior.log_density(ratio[nodes, None] * sigma)
        return np.fmax(total, -np.inf, out=total)

    def _newton(self, center: Array, nodes: Nodes) -> tuple[Array, Array]:
        below, at, above = self.log_density(center[:, None] + STENCIL, nodes).T
        curvature = np.fmax((2 * at - below - above) / STENCIL[2] ** 2, 1.0)
        return np.nan_to_num((above - below) / (2 * STENCIL[2]) / curvature, nan=1e3), np.fmax(curvature**-0.5, 1e-12)

    def _peak(self) -> tuple[Array, Array]:
        """Newton's method from the data's own estimate. Nodes that the priors pull far from it are searched."""
        start = np.log(np.clip(self.fixed.rss / self.fixed.dof, 1e-280, 1e280)) / 2
        center, sd, nodes = start, np.empty_like(start), np.arange(len(start))
        for attempt in range(4):
            step, sd[nodes] = self._newton(center[nodes], nodes if attempt else slice(None))
            center[nodes] += np.clip(step, -1, 1)
            nodes = nodes[np.abs(step) > np.minimum(sd[nodes], 0.1)]
            if not len(nodes):
                return center, sd
        best, reach = np.zeros(len(nodes)), 280.0
        while reach > 1e-4:
            values = best[:, None] + np.linspace(-reach, reach, 25)
            best, reach = values[np.arange(len(nodes)), self.log_density(values, nodes).argmax(axis=1)], reach / 12
        center[nodes], sd[nodes] = best, self._newton(best, nodes)[1]
        return center, sd

    def rule(self, error: float, cut: float) -> SigmaRule:
        """A rule with about the given error, which reaches to where the density has fallen by the factor e^-cut."""
        center, sd = self._peak()
        typical = 1 / math.sqrt(2 * self.fixed.dof)
        step, reach = trapezoid_step(typical, error) / typical, math.sqrt(2 * cut)
        left, right = reach, reach * (1 + 0.45 * typical * reach)
        for _ in range(4):
            log_sigma = center[:, None] + sd[:, None] * step * np.arange(-round(left / step), round(right / step) + 1)
            values = self.log_density(log_sigma)
            top = np.maximum(values.max(axis=1), -1e300)
            matters = top > top.max() - 2 * cut
            short = (values[matters][:, [0, -1]] > (top[matters] - cut + 4)[:, None]).any(axis=0)
            if not short.any():
                break
            left, right = left * (1 + short[0] / 2), right * (1 + short[1] / 2)
        share = np.exp(values - top[:, None])
        total = share.sum(axis=1)
        log_weight, fixed = top + np.log(total * sd * step), self.fixed
        doubtful = (fixed.surprise / (np.exp(2 * center)[:, None] + fixed.values**2)).sum(axis=1) > CONFLICT * fixed.dof
        if doubtful.any():
            noise_alone = np.log((fixed.rss + fixed.surprise.sum(axis=1)) / fixed.dof)[doubtful] / 2
            between = np.linspace(center[doubtful], noise_alone, 30, axis=1)
            log_weight[doubtful] = np.fmax(log_weight[doubtful], self.log_density(between, doubtful).max(axis=1))
        edge = (values[:, [0, -1]].max(axis=1) > top - cut + 4) & matters
        return SigmaRule(np.exp(log_sigma), share / total[:, None], log_weight, doubtful | edge)
