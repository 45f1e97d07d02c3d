"""A proposal distribution for the scales' axes, which is fitted to weighted draws of them.

It is a triangular transport map of simple noise, in three layers.

1. Each *score* is normal given the earlier scores. Its mean and its log sd are regressions on them. The sd must vary,
   because a correlation is known well only where its scales are far from 0.
2. Each axis is an increasing, piecewise linear function of its own score. This matches the marginal quantiles.
3. Any shears map those axes to the plain ones.

So that the tails are heavier than the posterior's, the scores are a defensive mixture of three components:

| component | share | scores |
|---|---|---|
| normal | the rest | layer 1, with normal noise |
| Student | STUDENT_RATIO × `wide_share` | layer 1, with multivariate Student's t noise |
| wide | `wide_share` | multivariate Student's t with an inflated covariance, and no regressions |

Every number in this file is a rule of thumb. `log_density` is the exact density of `draw` for any of their values, so
they affect how efficient the proposal is, and not what a sampler that uses it converges to.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.axes import Axes
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.shear import apply_all

KNOTS = np.array([-2.2, -1.5, -0.75, 0, 0.75, 1.5, 2.2])
"""The scores at which an axis is matched to the draws' quantiles."""
OUTER = np.array([2.7, 3.3, 4.5, 8, 1e4])
"""The scores at which there are too few draws for that, so that the axis is extrapolated."""
SCORES = np.concatenate([-OUTER[::-1], KNOTS, OUTER])
WIDE_SHARE = 0.1
FIRST_WIDE_SHARE = 0.15
"""The wide component's share in a fitted proposal, and in a first guess."""
STUDENT_RATIO = 1.5
DF = 3
"""The degrees of freedom of Student's t."""
EXTRA_VARIANCE = 0.3
"""The wide component's scores get this much independent variance, since far out the axes seldom move together."""
LOW_WEIGHT = 0.25
"""Draws with under this share of the typical weight are thinned before a fit."""
CLIP = 3.0
"""A score's nonlinear effects on the later ones level off past this size."""
MEAN_ABSOLUTE_NORMAL = 0.8
"""E|z| = √(2 / π) for a standard normal z."""

# The features of the regressions are a constant, and then three for each score.
CONSTANT, LINEAR, CLIPPED, SQUARED = -1, 0, 1, 2


def _features(scores: Array) -> Array:
    """For each score in turn, three rows: itself, itself clipped, and the square of that less 1."""
    clipped = np.minimum(np.maximum(scores, -CLIP), CLIP)
    return np.stack([scores, clipped, clipped * clipped - 1], axis=1).reshape(-1, scores.shape[1])


def _tail_distance(slope: Array, start: float, scores: Array) -> Array:
    """How far an axis moves as its score goes from `start` out to `scores`, given its slope at the start.

    We suppose that the scale or correlation itself, and not its axis, moves evenly until it nears its bound, and that
    its posterior is level there. On the axis this gives the long exponential tail that a few draws would miss.
    """
    beyond = scores - start
    even = slope * beyond * (1 + 0.15 * np.minimum(beyond, 6))  # slightly faster than linear, to err wide
    # With a level density, the distance left to the bound is proportional to the tail's probability.
    log_tail_ratio = special.log_ndtr(-np.minimum(scores, 8)) - special.log_ndtr(-start)
    left_to_bound = np.maximum(1 - even, np.exp(log_tail_ratio))
    return np.maximum(even, -np.log(left_to_bound))


def _piece(values: Array, knots: Array) -> Index:
    """The linear piece that holds each value. With so few knots, counting is quicker than a binary search."""
    return (values > knots[1:-1, None]).sum(axis=0, dtype=np.int8).astype(np.intp)


def _to_scores(values: Array, x: Array) -> tuple[Array, Array]:
    """The inverse of layer 2: the scores as (axis, draw), and the log Jacobian determinant of the map to them."""
    scores = np.empty(x.T.shape)
    log_jacobian = np.zeros(len(x))
    for i, knots in enumerate(values):
        slopes = np.diff(SCORES) / np.diff(knots)
        intercepts = SCORES[:-1] - slopes * knots[:-1]
        piece = _piece(x[:, i], knots)
        scores[i] = intercepts[piece] + slopes[piece] * x[:, i]
        log_jacobian += np.log(slopes)[piece]
    return scores, log_jacobian


def _from_scores(values: Array, scores: Array) -> Array:
    """Layer 2: the axes as (draw, axis)."""
    x = np.empty(scores.shape)
    for i, knots in enumerate(values):
        slopes = np.diff(knots) / np.diff(SCORES)
        intercepts = knots[:-1] - slopes * SCORES[:-1]
        piece = _piece(scores[i], SCORES)
        x[i] = intercepts[piece] + slopes[piece] * scores[i]
    return x.T


def _thinned(x: Array, weight: Array) -> tuple[Array, Array]:
    """Systematic thinning of the draws with low weights, which cost a fit as much as the others and add little.

    A draw under the threshold is kept at the rate weight / threshold, and then gets the threshold as its weight.
    """
    threshold = LOW_WEIGHT * (weight @ weight) / weight.sum()
    expected_count = np.cumsum(np.minimum(weight / threshold, 1))
    kept = np.diff(np.floor(0.5 + expected_count), prepend=0) > 0
    return x[kept], np.maximum(weight[kept], threshold)


def _marginal_values(x: Array, weight: Array) -> Array:
    """Each axis's values at SCORES: weighted quantiles at the KNOTS, and extrapolated tails beyond them."""
    knots = np.empty((x.shape[1], len(KNOTS)))
    for i, column in enumerate(x.T):
        order = np.argsort(column)
        probability = np.cumsum(weight[order]) - weight[order] / 2
        knots[i] = np.interp(special.ndtr(KNOTS), probability, column[order])

    # One heavy draw can make several quantiles equal, but the map must be strictly increasing.
    first = knots[:, :1]
    least_gap = 0.03 * (knots[:, -1:] - first) + 1e-12 * (1 + np.abs(first))
    gaps = np.maximum(np.diff(knots), least_gap)
    knots[:, 1:] = first + np.cumsum(gaps, axis=1)

    # Each tail starts with the steeper of the two slopes nearest to it.
    slopes = gaps / np.diff(KNOTS)
    left = _tail_distance(slopes[:, :2].max(axis=1, keepdims=True), KNOTS[-1], OUTER)
    right = _tail_distance(slopes[:, -2:].max(axis=1, keepdims=True), KNOTS[-1], OUTER)
    return np.hstack([knots[:, :1] - left[:, ::-1], knots, knots[:, -1:] + right])


def _adaptive_ridge(gram: Array, products: Array, noise: float, unpenalised: NDArray[np.bool_]) -> Array:
    """A ridge regression whose penalties are re-estimated, so that coefficients lost in the noise shrink to 0.

    `gram` is XᵀWX and `products` is XᵀWy. The coefficients' sampling covariance is about `noise` times gram⁻¹.
    """
    penalty = np.where(unpenalised, 1e-9, 0.02)
    for _ in range(2):
        inverse = np.linalg.inv(gram + np.diag(penalty))
        # A coefficient's true square is estimated by its fitted square less its sampling variance.
        true_square = np.maximum((inverse @ products) ** 2 - noise * np.diag(inverse), 0.02 * noise)
        penalty = np.where(unpenalised, 1e-9, 2 * noise / true_square)
    return np.linalg.solve(gram + np.diag(penalty), products)


def _regressions(scores: Array, weight: Array) -> tuple[Array, Array]:
    """Layer 1: the coefficients of each score's mean and of its log sd, both as (score, feature)."""
    d = len(scores)
    noise = float(weight @ weight)  # 1 / the effective sample size
    features = np.vstack([np.ones(len(weight)), _features(scores)])
    role = np.array([CONSTANT, *[LINEAR, CLIPPED, SQUARED] * d])
    weighted = features * weight
    gram = weighted @ features.T
    means = np.zeros((d, len(features)))
    log_sds = np.zeros((d, len(features)))
    for i, score in enumerate(scores):
        own_feature = 1 + 3 * i
        earlier = role[:own_feature]

        used = np.flatnonzero(earlier != CLIPPED)
        means[i, used] = _adaptive_ridge(gram[used][:, used], gram[used, own_feature], noise, role[used] != SQUARED)
        squares = (score - means[i] @ features) ** 2
        variance = max(squares @ weight, 1e-12) * (1 + noise * len(used))

        # To first order, E|residual| / sd = E|z| (1 + the change in log sd). Its variance is about 0.6 of E|z|².
        used = np.flatnonzero((earlier == CONSTANT) | (earlier == CLIPPED))
        products = weighted[used] @ np.sqrt(squares / variance)
        slopes = _adaptive_ridge(gram[used][:, used], products, 0.6 * noise, role[used] == CONSTANT)
        log_sds[i, used[1:]] = slopes[1:] / MEAN_ABSOLUTE_NORMAL

        # The intercept gives the standardised residuals a variance of 1.
        standardised_squares = squares * np.exp(-2 * log_sds[i] @ features)
        log_sds[i, 0] = np.log(max(standardised_squares @ weight, 1e-12)) / 2
    log_sds[:, 0] += 0.02 + noise * d  # a proposal should err wide, and more so when it rests on few draws
    return means, log_sds


def _laplace_moments(mode: Mode, shears: tuple[Axes, ...]) -> tuple[Array, Array]:
    """The mean and covariance of the normal approximation at the mode, on the sheared axes, by the delta method."""
    step = 1e-4  # in sds
    values, vectors = np.linalg.eigh(mode.precision)
    steps = (vectors / np.sqrt(values)).T * step
    ahead = apply_all(shears, mode.x + steps, back=True)[0]
    behind = apply_all(shears, mode.x - steps, back=True)[0]
    change = ahead - behind
    return (ahead + behind).mean(axis=0) / 2, change.T @ change / (2 * step) ** 2


@dataclass(frozen=True, eq=False)
class Proposal:
    values: Array
    """The value of each axis at each of the SCORES."""
    root: Array
    """The Cholesky factor of the wide component's scale matrix."""
    means: Array
    log_sds: Array
    """The regressions' coefficients, as (score, feature)."""
    shears: tuple[Axes, ...]
    wide_share: float = WIDE_SHARE

    @classmethod
    def around(cls, mode: Mode, shears: tuple[Axes, ...] = ()) -> "Proposal":
        """A first guess, from the curvature at a mode."""
        d = len(mode.x)
        center, covariance = _laplace_moments(mode, shears)
        sd = np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky(covariance / np.outer(sd, sd) + 1e-12 * np.eye(d))

        # If the scores are L z, then score i has the sd L_ii given the earlier ones, and the slopes I − diag(L) L⁻¹.
        means = np.zeros((d, 1 + 3 * d))
        means[:, 1::3] = np.eye(d) - np.diag(root)[:, None] * np.linalg.inv(root)
        log_sds = np.zeros((d, 1 + 3 * d))
        log_sds[:, 0] = np.log(np.diag(root))

        # The tails steepen from the centre on, so they start a little under the normal approximation's slope.
        distance = _tail_distance(np.minimum(sd, 2)[:, None] * 0.85, 0, np.abs(SCORES))
        values = center[:, None] + np.sign(SCORES) * distance
        return cls(values, root, means, log_sds, shears, FIRST_WIDE_SHARE)

    @classmethod
    def fitted(cls, x: Array, weight: Array, shears: tuple[Axes, ...] = ()) -> "Proposal":
        """The proposal that matches these weighted draws on the plain axes."""
        x, weight = _thinned(x, weight)
        x = apply_all(shears, x, back=True)[0]
        finite = np.isfinite(x).all(axis=1)
        x = x[finite]
        weight = weight[finite] / weight[finite].sum()

        values = _marginal_values(x, weight)
        scores = _to_scores(values, x)[0].clip(-5, 5)  # so that no outlier rules the regressions
        root = np.linalg.cholesky(scores * weight @ scores.T + EXTRA_VARIANCE * np.eye(len(scores)))
        means, log_sds = _regressions(scores, weight)
        return cls(values, root, means, log_sds, shears)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws on the plain axes, as (draw, axis)."""
        d = len(self.values)
        lot = rng.random(count) / self.wide_share
        wide = np.flatnonzero(lot < 1)
        heavy_tailed = np.flatnonzero(lot < 1 + STUDENT_RATIO)  # the wide and the Student components
        noise = rng.standard_normal((d, count))
        noise[:, heavy_tailed] *= np.sqrt(DF / rng.chisquare(DF, len(heavy_tailed)))

        features = np.ones((1 + 3 * d, count))
        for i in range(d):
            own = 1 + 3 * i
            mean, log_sd = np.stack([self.means[i, :own], self.log_sds[i, :own]]) @ features[:own]
            score = mean + np.exp(log_sd) * noise[i]
            features[own : own + 3] = _features(score[None])
        scores = features[1::3]
        scores[:, wide] = self.root @ noise[:, wide]
        return apply_all(self.shears, _from_scores(self.values, scores))[0]

    def log_density(self, x: Array) -> Array:
        """The normalised log density at points on the plain axes."""
        d = len(self.values)
        x, shears_log_jacobian = apply_all(self.shears, x, back=True)
        scores, scores_log_jacobian = _to_scores(self.values, x)

        features = np.vstack([np.ones(len(x)), _features(scores)])
        log_sds = self.log_sds @ features
        noise = (scores - self.means @ features) * np.exp(-log_sds)
        squares = (noise * noise).sum(axis=0)
        wide_noise = np.linalg.inv(self.root) @ scores
        wide_squares = (wide_noise * wide_noise).sum(axis=0)

        # Each component's log share plus its log density. Student's t is constant × (1 + squares / DF)^−power.
        power = (DF + d) / 2
        constant = math.log(self.wide_share) + math.lgamma(power) - math.lgamma(DF / 2) - d / 2 * math.log(DF * math.pi)
        normal = math.log1p(-self.wide_share * (1 + STUDENT_RATIO)) - (d * math.log(2 * math.pi) + squares) / 2
        student = constant + math.log(STUDENT_RATIO) - power * np.log1p(squares / DF)
        wide = constant - np.log(np.diag(self.root)).sum() - power * np.log1p(wide_squares / DF)
        regressed = np.logaddexp(normal, student) - log_sds.sum(axis=0)
        return np.logaddexp(regressed, wide) + scores_log_jacobian + shears_log_jacobian
