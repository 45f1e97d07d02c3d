"""A unit's scales in each chain, moved by choosing among several candidates whose densities are found together."""

from collections.abc import Callable

import numpy as np

from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST
from marginalstan.posterior.newton import climb

LogDensity = Callable[[Array], Array]
"""From (chain, candidate, axis) to (chain, candidate)."""
NEAR = 4
STOCK = 4096
"""Far candidates are drawn this many at a time."""


def _choose(log_weight: Array, rng: np.random.Generator) -> Index:
    """The first is the current point. This is Liu's Metropolised Gibbs step, which stays put less than a plain draw."""
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    others, uniform = np.cumsum(weight[:, 1:], axis=1), rng.random((2, len(weight)))
    chosen = np.minimum((others < uniform[0, :, None] * others[:, -1:]).sum(axis=1), others.shape[1] - 1) + 1
    rest = others[:, -1] + weight[:, 0] - weight[np.arange(len(weight)), chosen]
    return np.where(uniform[1] * rest < others[:, -1], chosen, 0)


class Mover:
    """Near candidates lie around a random centre close to the chain, which makes them and the chain exchangeable.

    Far ones come from a proposal that is fitted during warm-up, and are weighted by importance.
    """

    def __init__(self, axes: Index, rng: np.random.Generator) -> None:
        self.axes, self.rng, self._step = axes, rng, 0.1 * np.eye(len(axes))
        self._proposal: Proposal | None = None
        self._stock, self._far, self._moves, self._jumps, self._jumps_well = np.zeros((0, 0)), 0, 0, 0.0, False

    def settle(self, log_density: LogDensity, x: Array) -> Array:
        """The conditional mode for one chain, whose curvature sets the near step."""
        mode = climb(lambda nodes: (log_density(nodes[None])[0], np.ones(len(nodes))), x, rotate=True)
        values, vectors = np.linalg.eigh(mode.precision)
        self._step = (vectors / np.sqrt(np.maximum(values, 1.0))).T * min(1.2, 2 / np.sqrt(len(x)))
        return mode.x

    def scatter(self, x: Array, chains: int) -> Array:
        return x + self.rng.standard_normal((chains, len(x))) @ self._step

    def learn(self, trace: Array) -> None:
        """From warm-up draws of every axis."""
        x = trace[..., self.axes].reshape(-1, len(self.axes))
        self._proposal, self._far = Proposal.fitted(x, np.ones(len(x))), 3 + len(self.axes) // 2
        self._jumps_well = self._jumps > 0.6 * self._moves
        self._stock, self._moves, self._jumps = np.zeros((0, 0)), 0, 0.0

    def _far_candidates(self, proposal: Proposal, chains: int) -> Array:
        """Each followed by its log density under the proposal."""
        count = chains * self._far
        if len(self._stock) < count:
            x = proposal.draw(self.rng, max(STOCK, count))
            self._stock = np.column_stack([x, proposal.log_density(x)])
        taken, self._stock = self._stock[:count], self._stock[count:]
        return taken.reshape(chains, self._far, -1)

    def __call__(self, log_density: LogDensity, x: Array) -> Array:
        (chains, d), rng, rows = x.shape, self.rng, np.arange(len(x))
        near = 0 if self._jumps_well and self._moves % 4 else NEAR
        steps = rng.standard_normal((chains, near + 1, d)) @ self._step
        far = np.zeros((chains, 0, d + 1)) if self._proposal is None else self._far_candidates(self._proposal, chains)
        nodes = np.concatenate([x[:, None] + (steps - steps[:, :1]), far[:, :, :d]], axis=1)
        values = np.where(np.abs(nodes).max(axis=2) < FURTHEST, log_density(nodes.clip(-FURTHEST, FURTHEST)), -np.inf)
        chosen = _choose(values[:, : near + 1], rng) if near else np.zeros(chains, dtype=np.intp)
        if self._proposal is not None:
            own = values[rows, chosen] - self._proposal.log_density(nodes[rows, chosen])
            jump = _choose(np.column_stack([own, values[:, near + 1 :] - far[:, :, d]]), rng)
            chosen = np.where(jump > 0, near + jump, chosen)
            self._moves, self._jumps = self._moves + 1, self._jumps + np.count_nonzero(jump) / chains
        return nodes[rows, chosen]
