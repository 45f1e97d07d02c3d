"""The integral over log sigma, given the other scales' ratios to sigma.

A node is one value of those ratios. Once a node is factored, each further value of sigma is cheap. So each node gets a
trapezoid rule of its own, which is centred on its conditional mode and scaled by the curvature there.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array, Index
from marginalstan.precompute.rounding import HUGE, SAME, TINY
from marginalstan.solvers.fixed import FixedStage
from marginalstan.spec.priors import ScalePrior

Nodes = slice | Index
STENCIL = np.array([-1, 0, 1])
"""The points of a central difference."""
CONFLICT = 0.4
"""Fixed coefficients this far from their priors, in squared sds a row, can give sigma a second mode.

A node that passes it is doubtful, and sigma then gets an axis of its own. Let c be that squared distance, and ν the
residual degrees of freedom. At any larger sigma where the likelihood is level, its second derivative in log sigma is
at most 2 (2c - ν). So there is no valley while c / ν is under 0.5. The rest is a margin for the scales' priors.
"""
LOG_SIGMA_RANGE = 280.0
"""The grid search covers ± this, and a tenth more as it refines. A double reaches e^709, so sigma² is still finite."""
FINEST_GRID = 1e-4
"""The grid search ends at this spacing, which is the sd 1 / √(2ν) of log sigma with 50 million rows."""
SKEW = 0.45
"""If a normal density falls by e^-cut at z sds, that of log sigma does so by z (1 + SKEW z sd) on its right.

For the log of a chi variable the exact factor tends to 1 / 3. With 25 degrees of freedom and a cut of 16, it is 0.44.
"""

# The rest were halved and doubled at 6,140 nodes of 61 models. The worst error of the rule stayed at 2e-4, and no node
# became doubtful. The calls of sigma's density changed by at most 25%, and its points by at most 26%.
DIFFERENCE_STEP = 1e-3
"""The step in log sigma of the differences that place the rule."""
NEWTON_STEPS = 4
"""After this many steps, a node is left to the slower grid search."""
SETTLED = 0.1
"""Newton's method has arrived when its step in log sigma is under this, and under one sd."""
GRID_STEPS = 12
"""Each grid of that search has this many steps to either side."""
EDGE_SLACK = 4
"""A rule's last point may lie this far above the cut in log density, since rounding to whole steps shortens it."""
WIDENING = 0.5
"""A side that ends higher than that grows by this share."""
MOST_WIDENINGS = 4
"""A rule that is still too short after this many tries is reported as doubtful."""


def trapezoid_step(sd: float, error: float) -> float:
    """The step at which the trapezoid rule has the given error, for the log of a chi variable with the given sd.

    That is the shape of a log scale's posterior, and it serves as the model for every axis. The rule's error is the
    density's Fourier transform at the frequency f = 2π / step. With ν = 1 / (2 sd²) degrees of freedom,

        −log error ≈ (f / 2) atan(f / ν) − (ν / 4) log(1 + f² / ν²).
    """
    dof = 1 / (2 * sd * sd)
    wanted = -math.log(error)
    # Newton's method, from the answer for a normal density. For sds of 1e-4 to 3 and errors of 1e-20 to 0.1, four
    # steps already reached full precision.
    frequency = math.sqrt(2 * wanted) / sd
    for _ in range(6):
        slope = math.atan(frequency / dof) / 2
        shortfall = wanted - frequency * slope + dof / 4 * math.log1p((frequency / dof) ** 2)
        frequency += shortfall / slope
    return 2 * math.pi / frequency


@dataclass(frozen=True, eq=False)
class SigmaRule:
    """A quadrature rule for each node."""

    sigma: Array
    """Its points, as (node, point)."""
    share: Array
    """Each point's share of its node's integral."""
    log_weight: Array
    """The log of each node's integral."""
    doubtful: Array | bool = False
    """Whether sigma may have mass that this rule does not cover, such as another mode."""


class SigmaAxis:
    """The density of log sigma at each of several nodes."""

    def __init__(self, fixed: FixedStage, priors: list[tuple[ScalePrior, Array]]) -> None:
        """`priors` pairs each scale's prior with its ratio to sigma at each node."""
        self.fixed = fixed
        self.priors = priors
        self.log_ratios = sum(np.log(ratio) for _, ratio in priors) + np.zeros(len(fixed.rss))

    def log_density(self, log_sigma: Array, nodes: Nodes = slice(None)) -> Array:
        """At values that are shaped (node, point). NaN counts as no density."""
        sigma = np.exp(log_sigma)
        total = self.fixed.log_likelihood(log_sigma, nodes)
        # Each scale is ratio × sigma, and its log is its term of the log Jacobian.
        total += len(self.priors) * log_sigma + self.log_ratios[nodes, None]
        for prior, ratio in self.priors:
            total += prior.log_density(ratio[nodes, None] * sigma)
        return np.fmax(total, -np.inf, out=total)

    def _newton(self, center: Array, nodes: Nodes) -> tuple[Array, Array]:
        """Newton's step, and the sd that the curvature implies, which is held to at most 1."""
        below, at, above = self.log_density(center[:, None] + DIFFERENCE_STEP * STENCIL, nodes).T
        slope = (above - below) / (2 * DIFFERENCE_STEP)
        curvature = np.fmax((2 * at - below - above) / DIFFERENCE_STEP**2, 1.0)
        step = np.nan_to_num(slope / curvature, nan=1)  # a full step marks a node with no density as unfinished
        return step, np.fmax(curvature**-0.5, SAME)  # a rule's points must differ by more than rounding

    def _grid_search(self, nodes: Index) -> Array:
        """The highest point of ever finer grids, each of which spans two steps of the one before."""
        best = np.zeros(len(nodes))
        reach = LOG_SIGMA_RANGE
        while reach > FINEST_GRID:
            values = best[:, None] + np.linspace(-reach, reach, 2 * GRID_STEPS + 1)
            highest = self.log_density(values, nodes).argmax(axis=1)
            best = values[np.arange(len(nodes)), highest]
            reach /= GRID_STEPS
        return best

    def _peak(self) -> tuple[Array, Array]:
        """Each node's mode and sd. Newton's method starts from the estimate rss / dof of the variance."""
        center = np.log(np.clip(self.fixed.rss / self.fixed.dof, TINY, HUGE)) / 2
        sd = np.empty_like(center)
        unfinished = np.arange(len(center))
        for attempt in range(NEWTON_STEPS):
            # At first every node is unfinished, and a slice spares a copy.
            step, sd[unfinished] = self._newton(center[unfinished], unfinished if attempt else slice(None))
            center[unfinished] += np.clip(step, -1, 1)
            unfinished = unfinished[np.abs(step) > np.minimum(sd[unfinished], SETTLED)]
            if not len(unfinished):
                return center, sd
        # The priors pull these nodes far from the data's estimate.
        center[unfinished] = self._grid_search(unfinished)
        sd[unfinished] = self._newton(center[unfinished], unfinished)[1]
        return center, sd

    def _conflicts(self, center: Array) -> NDArray[np.bool_]:
        """Whether the fixed coefficients are so far from their priors that a larger sigma may explain the data too."""
        variances = np.exp(2 * center)[:, None] + self.fixed.values**2
        return (self.fixed.surprise / variances).sum(axis=1) > CONFLICT * self.fixed.dof

    def _other_height(self, center: Array, nodes: Index) -> Array:
        """The greatest log density on the way to the sigma at which noise explains all of the conflict."""
        squares = self.fixed.rss + self.fixed.surprise.sum(axis=1)
        noise_alone = np.log(squares / self.fixed.dof)[nodes] / 2
        # On 12 models with such a conflict, 15 and 60 points led to the same modes as these 30.
        between = np.linspace(center[nodes], noise_alone, 30, axis=1)
        return self.log_density(between, nodes).max(axis=1)

    def rule(self, error: float, cut: float) -> SigmaRule:
        """A rule with about the given error, which reaches to where the density has fallen by the factor e^-cut."""
        center, sd = self._peak()
        # The step and both reaches are in each node's own sds. A normal density falls by e^-cut at √(2 cut) of them.
        typical_sd = 1 / math.sqrt(2 * self.fixed.dof)
        step = trapezoid_step(typical_sd, error) / typical_sd
        left = math.sqrt(2 * cut)
        right = left * (1 + SKEW * typical_sd * left)  # the priors may add to that, so the loop checks both ends
        for _ in range(MOST_WIDENINGS):
            counts = np.arange(-round(left / step), round(right / step) + 1)
            log_sigma = center[:, None] + sd[:, None] * step * counts
            values = self.log_density(log_sigma)
            top = np.maximum(values.max(axis=1), -HUGE)
            matters = top > top.max() - 2 * cut  # a node far below the best need not be exact
            high_ends = values[:, [0, -1]] > (top - cut + EDGE_SLACK)[:, None]
            left_is_short, right_is_short = high_ends[matters].any(axis=0)
            if not (left_is_short or right_is_short):
                break
            if left_is_short:
                left *= 1 + WIDENING
            if right_is_short:
                right *= 1 + WIDENING
        heights = np.exp(values - top[:, None])
        total = heights.sum(axis=1)
        log_weight = top + np.log(total * sd * step)

        # A node with a conflict must not look negligible, or its doubt would be ignored.
        conflicts = self._conflicts(center)
        if conflicts.any():
            nodes = np.flatnonzero(conflicts)
            log_weight[nodes] = np.fmax(log_weight[nodes], self._other_height(center, nodes))
        is_cut_short = high_ends.any(axis=1) & matters
        return SigmaRule(np.exp(log_sigma), heights / total[:, None], log_weight, conflicts | is_cut_short)
