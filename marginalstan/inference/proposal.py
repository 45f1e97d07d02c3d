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

`log_density` is the exact density of `draw` whatever the numbers in this file. So they affect how efficient the
proposal is, and not what a sampler that uses it converges to. In `benchmarks.constants`, halving or doubling
FIRST_WIDE_SHARE, STUDENT_RATIO, DF, EXTRA_VARIANCE, LOW_WEIGHT, CLIP or REGRESSIONS_A_STACK added under a third to the
time, and moved no mean beyond Monte Carlo error.

The unnamed numbers were halved and doubled on five published models. The nodes changed by at most 8% in all, with two
exceptions. A first guess's slope of half or twice 0.85 took 34% or 13% more. Scores clipped at 2.5 took 33% more.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from marginalstan.linalg.arrays import Array, log_sum_exp
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.normals import standard_normals
from marginalstan.posterior.axes import Axes
from marginalstan.posterior.newton import Mask, Mode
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
"""The Student component's share, as a multiple of the wide one's."""
DF = 3
"""The degrees of freedom of Student's t."""
EXTRA_VARIANCE = 0.3
"""The wide component's scores get this much independent variance, since far out the axes seldom move together."""
LOW_WEIGHT = 0.25
"""Draws with under this share of the typical weight are thinned before a fit."""
CLIP = 3.0
"""A score's nonlinear effects on the later ones level off past this size."""
MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
"""E|z| for a standard normal z."""

REGRESSIONS_A_STACK = 8
"""How many regressions are solved in one call, on the columns that any of them uses. With 60 axes, a single
stack made the fit of the proposal take 1.9 times as long."""

# The features of the regressions are a constant, and then three for each score.
CONSTANT, LINEAR, CLIPPED, SQUARED = -1, 0, 1, 2


def _features(scores: Array) -> Array:
    """A row of ones, and for each score in turn three rows: itself, itself clipped, and the square of that less 1."""
    features = np.empty((1 + 3 * len(scores), scores.shape[1]))
    features[0] = 1
    _set_features(features[1:], scores)
    return features


def _set_features(rows: Array, scores: Array) -> None:
    rows[LINEAR::3] = scores
    clipped = np.minimum(np.maximum(scores, -CLIP), CLIP, out=rows[CLIPPED::3])
    np.subtract(clipped * clipped, 1, out=rows[SQUARED::3])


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


@dataclass(frozen=True, eq=False)
class _Piecewise:
    """An increasing, piecewise linear function for each axis. The first and last pieces go on without end."""

    knots: Array
    """Where the pieces meet, as (axis, knot, 1)."""
    slopes: Array
    intercepts: Array
    """Both are (axis, piece)."""

    @classmethod
    def through(cls, x: Array, y: Array) -> "_Piecewise":
        """Through the points (x, y), which are (axis, point)."""
        slopes = (y[:, 1:] - y[:, :-1]) / (x[:, 1:] - x[:, :-1])
        return cls(x[:, 1:-1, None], slopes, y[:, :-1] - slopes * x[:, :-1])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The functions' values and slopes at x. All three are (axis, draw)."""
        x = np.ascontiguousarray(x)
        # With so few knots, counting those below a value is quicker than a binary search.
        own_piece = (x[:, None] > self.knots).view(np.int8).sum(axis=1, dtype=np.int8)
        piece = own_piece + np.arange(0, self.slopes.size, self.slopes.shape[1])[:, None]
        slope = self.slopes.take(piece)
        return self.intercepts.take(piece) + slope * x, slope


def _to_scores(values: Array) -> _Piecewise:
    """The inverse of layer 2."""
    return _Piecewise.through(values, SCORES[None])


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


def _adaptive_ridges(gram: Array, products: Array, used: Mask, noise: float, unpenalised: Mask) -> Array:
    """Ridge regressions whose penalties are re-estimated, so that coefficients lost in the noise shrink to 0.

    `gram` is XᵀWX. `products` holds each regression's XᵀWy, and `used` its columns, as (regression, column). The
    coefficients' sampling covariance is about `noise` times gram⁻¹.
    """
    coefficients = np.zeros(used.shape)
    # Neighbouring regressions use nearly the same columns, so a few at a time are solved as one stack.
    for some in chunks(len(used), 1, REGRESSIONS_A_STACK):
        columns = np.flatnonzero(used[some].any(axis=0))
        own = used[some][:, columns]
        right = (products[some][:, columns] * own)[:, :, None]
        stack = gram[columns][:, columns] * (own[:, :, None] & own[:, None])
        diagonal = np.einsum("rii->ri", stack)  # a view
        without_penalty = diagonal + ~own + 1e-9
        is_penalised = ~unpenalised[columns]

        diagonal[:] = without_penalty + 0.02 * is_penalised
        for _ in range(2):
            inverse = np.linalg.inv(stack)
            # A coefficient's true square is estimated by its fitted square less its sampling variance.
            sampling_variance = noise * inverse.diagonal(axis1=1, axis2=2)
            true_square = np.maximum((inverse @ right)[:, :, 0] ** 2 - sampling_variance, 0.02 * noise)
            diagonal[:] = without_penalty + 2 * noise / true_square * is_penalised
        coefficients[some, columns] = np.linalg.solve(stack, right)[:, :, 0]
    return coefficients


def _regressions(scores: Array, weight: Array) -> tuple[Array, Array]:
    """Layer 1: the coefficients of each score's mean and of its log sd, both as (score, feature)."""
    d = len(scores)
    noise = float(weight @ weight)  # 1 / the effective sample size
    features = _features(scores)
    role = np.array([CONSTANT, *[LINEAR, CLIPPED, SQUARED] * d])
    is_earlier = np.arange(len(role)) < 1 + 3 * np.arange(d)[:, None]
    weighted = features * weight
    gram = weighted @ features.T

    used = is_earlier & (role != CLIPPED)
    means = _adaptive_ridges(gram, gram[role == LINEAR], used, noise, role != SQUARED)
    squares = (scores - means @ features) ** 2
    variances = np.maximum(squares @ weight, 1e-12) * (1 + noise * used.sum(axis=1))

    # To first order, E|residual| / sd = E|z| (1 + the change in log sd). Its variance is π / 2 − 1 times E|z|².
    used = is_earlier & ((role == CONSTANT) | (role == CLIPPED))
    products = np.sqrt(squares / variances[:, None]) @ weighted.T
    noise_of_sds = (math.pi / 2 - 1) * noise
    log_sds = _adaptive_ridges(gram, products, used, noise_of_sds, role == CONSTANT) / MEAN_ABSOLUTE_NORMAL

    # The intercept gives the standardised residuals a variance of 1.
    log_sds[:, 0] = 0
    standardised_squares = squares * np.exp(-2 * log_sds @ features)
    log_sds[:, 0] = np.log(np.maximum(standardised_squares @ weight, 1e-12)) / 2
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
    wide_share: float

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
        scores = _to_scores(values)(x.T)[0].clip(-5, 5)  # so that no outlier rules the regressions
        root = np.linalg.cholesky(scores * weight @ scores.T + EXTRA_VARIANCE * np.eye(len(scores)))
        means, log_sds = _regressions(scores, weight)
        return cls(values, root, means, log_sds, shears, WIDE_SHARE)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws on the plain axes, as (draw, axis)."""
        d = len(self.values)
        lot = rng.random(count) / self.wide_share
        wide = np.flatnonzero(lot < 1)
        heavy_tailed = np.flatnonzero(lot < 1 + STUDENT_RATIO)  # the wide and the Student components
        noise = np.asarray(standard_normals(rng, (d, count)), dtype=float)
        noise[:, heavy_tailed] *= np.sqrt(DF / rng.chisquare(DF, len(heavy_tailed)))

        features = np.empty((1 + 3 * d, count))
        features[0] = 1
        for i, regressions in enumerate(np.stack([self.means, self.log_sds], axis=1)):
            own = 1 + 3 * i
            mean, log_sd = np.dot(regressions[:, :own], features[:own])
            _set_features(features[own : own + 3], mean + np.exp(log_sd) * noise[i])
        scores = features[1::3]
        scores[:, wide] = self.root @ noise[:, wide]
        x, _ = _Piecewise.through(SCORES[None], self.values)(scores)
        return apply_all(self.shears, x.T)[0]

    @cached_property
    def _inverses(self) -> tuple[_Piecewise, Array, float]:
        """The inverse of layer 2, and the inverse and the log determinant of the wide component's root."""
        inverse_root = np.asarray(np.linalg.inv(self.root), dtype=float)
        return _to_scores(self.values), inverse_root, float(np.log(self.root.diagonal()).sum())

    def log_density(self, x: Array) -> Array:
        """The normalised log density at points on the plain axes."""
        d = len(self.values)
        x, shears_log_jacobian = apply_all(self.shears, x, back=True)
        to_scores, inverse_root, log_det_root = self._inverses
        scores, slopes = to_scores(x.T)

        features = _features(scores)
        log_sds = self.log_sds @ features
        noise = (scores - self.means @ features) * np.exp(-log_sds)
        squares = (noise * noise).sum(axis=0)
        wide_noise = inverse_root @ scores
        wide_squares = (wide_noise * wide_noise).sum(axis=0)

        # Each component's log share plus its log density. Student's t is constant × (1 + squares / DF)^−power.
        power = (DF + d) / 2
        constant = math.log(self.wide_share) + math.lgamma(power) - math.lgamma(DF / 2) - d / 2 * math.log(DF * math.pi)
        normal = math.log1p(-self.wide_share * (1 + STUDENT_RATIO)) - (d * math.log(2 * math.pi) + squares) / 2
        student = constant + math.log(STUDENT_RATIO) - power * np.log1p(squares / DF)
        wide = constant - log_det_root - power * np.log1p(wide_squares / DF)
        log_det_sds = log_sds.sum(axis=0)
        of_scores = log_sum_exp(np.array([normal - log_det_sds, student - log_det_sds, wide]))
        return of_scores + np.log(slopes).sum(axis=0) + shears_log_jacobian
