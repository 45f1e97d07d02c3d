"""A distribution that is fitted to weighted draws of the scales' axes, to propose more of them.

Each axis is an increasing, piecewise linear function of a score. Each score is normal given the earlier ones, which
move both its mean and its sd: a correlation is known well only where its scales are far from 0. A share of the draws
have Student's noise instead, so that the tails are heavier than the posterior's.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from marginalstan.linalg.arrays import Array
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.shear import Shear, apply_all

KNOTS = np.array([-2.2, -1.5, -0.75, 0, 0.75, 1.5, 2.2])
OUTER = np.array([2.7, 3.3, 4.5, 8, 1e4])
SCORES = np.concatenate([-OUTER[::-1], KNOTS, OUTER])
HEAVY = 0.1
BENT = 1.5
"""HEAVY of the draws have plain Student scores, and this many times as many have the usual ones with Student noise."""
BLEND = 0.3
"""The plain scores get this much independent variance, since far out the axes seldom move together."""
DF = 3
LIGHT = 0.25
"""Of the typical weight. Merging the draws under it costs a few percent of their effective size."""
BEND = 3.0
"""A score's effect on the later ones' sds, and its curvature, level off past this."""


def _outward(slope: Array, start: float, scores: Array) -> Array:
    """How far an axis moves as its score goes on from `start`.

    The scale or correlation itself moves evenly until it nears its bound, where the posterior is taken to be level.
    On its axis that makes the long exponential tail that a few draws would miss.
    """
    even = slope * (scores - start) * (1 + 0.15 * np.minimum(scores - start, 6))
    level = special.log_ndtr(-np.minimum(scores, 8)) - special.log_ndtr(-start)
    return np.maximum(even, -np.log(np.maximum(1 - even, np.exp(level))))


def _scores(values: Array, x: Array) -> tuple[Array, Array]:
    """As (axis, draw), with the log of their Jacobian's determinant."""
    scores, log_jacobian, slopes = np.empty(x.T.shape), np.zeros(len(x)), np.diff(SCORES) / np.diff(values)
    for i, (knots, column) in enumerate(zip(values, x.T, strict=True)):
        piece = (column > knots[1:-1, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
        scores[i] = (SCORES[:-1] - slopes[i] * knots[:-1])[piece] + slopes[i][piece] * column
        log_jacobian += np.log(slopes[i])[piece]
    return scores, log_jacobian


def _features(scores: Array) -> Array:
    """For each score in turn: itself, itself held within the bend, and that squared."""
    held = np.minimum(np.maximum(scores, -BEND), BEND)
    return np.stack([scores, held, held * held - 1], axis=1).reshape(-1, scores.shape[1])


def _shrunk(gram: Array, products: Array, noise: float, free: NDArray[np.bool_]) -> Array:
    """A regression whose coefficients are drawn to 0 unless they are `free` or stand out from the noise."""
    ridge = np.where(free, 1e-9, 0.02)
    for _ in range(2):
        inverse = np.linalg.inv(gram + np.diag(ridge))
        size = np.maximum((inverse @ products) ** 2 - noise * np.diag(inverse), 0.02 * noise)
        ridge = np.where(free, 1e-9, 2 * noise / size)
    return np.linalg.solve(gram + np.diag(ridge), products)


def _regressions(scores: Array, weight: Array) -> tuple[Array, Array]:
    """Each score's mean and log sd, as coefficients of a constant and the earlier scores' features."""
    d, noise = len(scores), float(weight @ weight)
    features = np.vstack([np.ones(len(weight)), _features(scores)])
    weighted, (means, log_sds) = features * weight, np.zeros((2, d, len(features)))
    gram, kind = weighted @ features.T, np.append(-1, np.arange(3 * d) % 3)
    for i, score in enumerate(scores):
        earlier = np.arange(len(kind)) <= 3 * i
        at, by = np.flatnonzero(earlier & (kind != 1)), np.flatnonzero(earlier & (abs(kind) == 1))
        means[i, at] = _shrunk(gram[at][:, at], gram[at, 1 + 3 * i], noise, kind[at] < 1)
        squares = (score - means[i] @ features) ** 2
        variance = max(squares @ weight, 1e-12) * (1 + noise * len(at))
        log_sds[i, by] = _shrunk(gram[by][:, by], weighted[by] @ np.sqrt(squares / variance), 0.6 * noise, kind[by] < 0)
        log_sds[i] /= 0.8  # the mean size of a standard normal
        log_sds[i, 0] = 0
        log_sds[i, 0] = np.log(max(squares * np.exp(-2 * log_sds[i] @ features) @ weight, 1e-12)) / 2
    return means, log_sds + np.eye(1, len(kind)) * (0.02 + noise * d)


@dataclass(frozen=True, eq=False)
class Proposal:
    values: Array
    """Each axis at SCORES."""
    root: Array
    """Of the scores' covariance, which the heavy share uses."""
    means: Array
    log_sds: Array
    shears: tuple[Shear, ...]
    heavy: float = HEAVY

    @classmethod
    def around(cls, mode: Mode, shears: tuple[Shear, ...] = ()) -> "Proposal":
        """A first guess, from the curvature."""
        (values, vectors), d = np.linalg.eigh(mode.precision), len(mode.x)
        steps = (vectors / np.sqrt(values)).T * 1e-4
        ahead, behind = (apply_all(shears, mode.x + sign * steps, back=True)[0] for sign in (1, -1))
        covariance, center = (ahead - behind).T @ (ahead - behind) / 4e-8, (ahead + behind).mean(axis=0) / 2
        sd = np.sqrt(np.diag(covariance))
        root, (means, log_sds) = (
            np.linalg.cholesky(covariance / np.outer(sd, sd) + 1e-12 * np.eye(d)),
            np.zeros((2, d, 1 + 3 * d)),
        )
        means[:, 1::3], log_sds[:, 0] = np.eye(d) - np.diag(root)[:, None] * np.linalg.inv(root), np.log(np.diag(root))
        outward = _outward(np.minimum(sd, 2)[:, None] * 0.85, 0, np.abs(SCORES))
        return cls(center[:, None] + np.sign(SCORES) * outward, root, means, log_sds, shears, 0.15)

    @classmethod
    def fitted(cls, x: Array, weight: Array, shears: tuple[Shear, ...] = ()) -> "Proposal":
        # Light draws take as long as heavy ones, so each run of them is stood in for by one.
        light = LIGHT * (weight @ weight) / weight.sum()
        chosen = np.diff(np.floor(0.5 + np.cumsum(np.minimum(weight / light, 1))), prepend=0) > 0
        x, weight = apply_all(shears, x[chosen], back=True)[0], np.maximum(weight[chosen], light)
        kept = np.isfinite(x).all(axis=1)
        x, weight = x[kept], weight[kept] / weight[kept].sum()
        knots = np.empty((x.shape[1], len(KNOTS)))
        for row, column in zip(knots, x.T, strict=True):
            order = np.argsort(column)
            row[:] = np.interp(special.ndtr(KNOTS), np.cumsum(weight[order]) - weight[order] / 2, column[order])
        gaps = np.maximum(np.diff(knots), 0.03 * (knots[:, -1:] - knots[:, :1]) + 1e-12 * (1 + np.abs(knots[:, :1])))
        knots[:, 1:] = knots[:, :1] + np.cumsum(gaps, axis=1)
        slopes = gaps / np.diff(KNOTS)
        left, right = (_outward(slopes[:, end].max(axis=1)[:, None], KNOTS[-1], OUTER) for end in ([0, 1], [-2, -1]))
        values = np.hstack([knots[:, :1] - left[:, ::-1], knots, knots[:, -1:] + right])
        scores = _scores(values, x)[0].clip(-5, 5)
        root = np.linalg.cholesky(scores * weight @ scores.T + BLEND * np.eye(len(scores)))
        return cls(values, root, *_regressions(scores, weight), shears)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        d, kind = len(self.values), rng.random(count) / self.heavy
        noise, features = rng.standard_normal((d, count)), np.ones((1 + 3 * d, count))
        heavy, plain = np.flatnonzero(kind < 1 + BENT), np.flatnonzero(kind < 1)
        noise[:, heavy] *= np.sqrt(DF / rng.chisquare(DF, len(heavy)))
        for i in range(d):
            earlier = slice(1 + 3 * i)
            mean, log_sd = np.stack([self.means[i, earlier], self.log_sds[i, earlier]]) @ features[earlier]
            features[1 + 3 * i : 4 + 3 * i] = _features((mean + np.exp(log_sd) * noise[i])[None])
        scores = features[1::3]
        scores[:, plain] = self.root @ noise[:, plain]
        x = np.empty((d, count))
        for row, score, knots, slopes in zip(
            x, scores, self.values, np.diff(self.values) / np.diff(SCORES), strict=True
        ):
            piece = (score > SCORES[1:-1, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
            row[:] = (knots[:-1] - slopes * SCORES[:-1])[piece] + slopes[piece] * score
        return apply_all(self.shears, x.T)[0]

    def log_density(self, x: Array) -> Array:
        x, sheared = apply_all(self.shears, x, back=True)
        (scores, log_jacobian), d = _scores(self.values, x), len(self.values)
        features = np.vstack([np.ones(len(x)), _features(scores)])
        log_sds = self.log_sds @ features
        noise, plain = (scores - self.means @ features) * np.exp(-log_sds), np.linalg.inv(self.root) @ scores
        squares, log_sd = (noise * noise).sum(axis=0), log_sds.sum(axis=0)
        normal = math.log1p(-self.heavy * (1 + BENT)) - (d * math.log(2 * math.pi) + squares) / 2
        student = (
            math.log(self.heavy) + math.lgamma((DF + d) / 2) - math.lgamma(DF / 2) - d / 2 * math.log(DF * math.pi)
        )
        bent = np.logaddexp(normal, student + math.log(BENT) - (DF + d) / 2 * np.log1p(squares / DF)) - log_sd
        tail = student - np.log(np.diag(self.root)).sum() - (DF + d) / 2 * np.log1p((plain * plain).sum(axis=0) / DF)
        return np.logaddexp(bent, tail) + log_jacobian + sheared
