"""A unit's scales in each chain, moved by choosing among several candidates whose densities are found together."""

from collections.abc import Callable

import numpy as np

from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST

LogDensity = Callable[[Array], Array]
"""From (chain, candidate, axis) to (chain, candidate)."""
NEAR = 4
HOLD = 0.6
MOST_MIRRORED = 4
"""Axes. With more, mirroring one of them gains little, and the chain stays put more often."""
OFTEN = 0.65
"""Far candidates that are taken this often make most near ones needless."""
STOCK = 4096
"""Far candidates are drawn this many at a time."""


def _choose(log_weight: Array, rng: np.random.Generator) -> Index:
    """The first is the current point. This is Liu's Metropolised Gibbs step, which stays put less than a plain draw."""
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    others, uniform = np.cumsum(weight[:, 1:], axis=1), rng.random((2, len(weight)))
    chosen = np.minimum((others < uniform[0, :, None] * others[:, -1:]).sum(axis=1), others.shape[1] - 1) + 1
    rest = others[:, -1] + weight[:, 0] - weight[np.arange(len(weight)), chosen]
    return np.where(uniform[1] * rest < others[:, -1], chosen, 0)


def _reflect(log_weight: Array, values: Array, rng: np.random.Generator) -> Index:
    """The candidate whose quantile among the values mirrors the first's. Such steps cross a slow posterior sooner."""
    order, rows = np.argsort(values, axis=1), np.arange(len(values))
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    cumulative = np.cumsum(weight[rows[:, None], order], axis=1)
    own = cumulative[rows, order.argmin(axis=1)] - weight[:, 0] * rng.random(len(values))
    return order[rows, (cumulative[:, :-1] < cumulative[:, -1:] - own[:, None]).sum(axis=1)]


class _Far:
    """Candidates for the first few axes, from a proposal that was fitted to draws of them."""

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self.proposal, self.rng, self.d = Proposal.fitted(x, np.ones(len(x))), rng, x.shape[1]
        self.count, self.tries, self.taken, self._stock = 4 + self.d // 3, 0, 0.0, np.zeros((0, 0))

    def candidates(self, x: Array) -> tuple[Array, Array]:
        """For each chain, and their log densities under the proposal."""
        if len(self._stock) < (count := len(x) * self.count):
            fresh = self.proposal.draw(self.rng, max(STOCK, count))
            self._stock = np.column_stack([fresh, self.proposal.log_density(fresh)])
        taken, self._stock = self._stock[:count].reshape(len(x), self.count, -1), self._stock[count:]
        nodes = x[:, None].repeat(self.count, axis=1)
        nodes[:, :, : self.d] = taken[:, :, :-1]
        return nodes, taken[:, :, -1]


class Mover:
    """Near candidates lie around a random centre close to the chain, which makes them and the chain exchangeable.

    Far ones are weighted by importance. Where the other units pin sigma down, few of them are taken, and then most
    steps leave sigma as it is. It is the last axis, if it has one.
    """

    def __init__(self, axes: Index, has_sigma: bool, rng: np.random.Generator) -> None:
        self.axes, self.rng, self._step = axes, rng, 0.1 * np.eye(len(axes))
        self._can_hold, self._steps, self._goes_far = has_sigma and len(axes) > 1, 0, False
        self._far: list[_Far] = []

    def take_steps_from(self, precision: Array) -> None:
        """The curvature at a conditional mode sets the near step."""
        values, vectors = np.linalg.eigh(precision)
        self._step = (vectors / np.sqrt(np.maximum(values, 1.0))).T * min(1.2, 2 / np.sqrt(len(values)))

    def scatter(self, x: Array) -> Array:
        return x + self.rng.standard_normal(x.shape) @ self._step

    def learn(self, trace: Array) -> None:
        """From warm-up draws of every axis."""
        if not len(self.axes):
            return
        x, share = trace[..., self.axes].reshape(-1, len(self.axes)), 1.0
        if self._far:
            share = self._far[0].taken / max(self._far[0].tries, 1)
            self._goes_far = share > OFTEN
        self._far = [_Far(x, self.rng), *([_Far(x[:, :-1], self.rng)] if share < OFTEN and self._can_hold else [])]

    def __call__(self, log_density: LogDensity, x: Array) -> Array:
        (chains, d), rng, rows = x.shape, self.rng, np.arange(len(x))
        far, self._steps = self._far[-(rng.random() < HOLD)] if self._far else None, self._steps + 1
        near = 0 if far and (far.d < d or (self._goes_far and self._steps % 4)) else NEAR
        steps = rng.standard_normal((chains, near + 1, d)) @ self._step
        others, log_proposal = far.candidates(x) if far else (np.zeros((chains, 0, d)), np.zeros(0))
        nodes = np.concatenate([x[:, None] + (steps - steps[:, :1]), others], axis=1)
        values = np.where(np.abs(nodes).max(axis=2) < FURTHEST, log_density(nodes.clip(-FURTHEST, FURTHEST)), -np.inf)
        chosen = _choose(values[:, : near + 1], rng) if near else np.zeros(chains, dtype=np.intp)
        if far:
            own = values[rows, chosen] - far.proposal.log_density(nodes[rows, chosen, : far.d])
            weights = np.column_stack([own, values[:, near + 1 :] - log_proposal])
            mirrors = far.d < d and far.d <= MOST_MIRRORED
            jump = _reflect(weights, nodes[:, :, self._steps % far.d], rng) if mirrors else _choose(weights, rng)
            chosen = np.where(jump > 0, near + jump, chosen)
            far.tries, far.taken = far.tries + 1, far.taken + np.count_nonzero(jump) / chains
        return nodes[rows, chosen]
