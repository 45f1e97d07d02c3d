"""The update of one unit's scales in every chain, by multiple-proposal MCMC.

A unit's density is nearly as cheap at several points as at one. So each update evaluates a set of candidates together,
and then makes two moves, each of which leaves the conditional posterior unchanged.

1. A random walk. A centre is drawn around the current point, and the local candidates around that centre. They and the
   current point are then exchangeable, so one is chosen by its density alone.
2. An independence move (iterated sampling importance resampling). The global candidates come from a proposal that was
   fitted in warm-up. They and the result of move 1 are weighted by density / proposal, and one is chosen.

The moves are valid for any values of the constants, which so affect only speed. In `benchmarks.constants`, halving or
doubling any of them added under a third to the time, and moved no mean beyond Monte Carlo error. On crossed
factors with four effects each, the same changes to the unnamed numbers added no sweeps, but for a random walk with half
the step, which added 38%.
"""

from collections.abc import Callable

import numpy as np

from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior.density import FURTHEST

LogDensity = Callable[[Array], Array]
"""From (chain, candidate, axis) to (chain, candidate)."""
LOCAL_CANDIDATES = 4
"""The random walk's candidates for each chain."""
FIRST_STEP = 0.1
"""The random walk's sd along each axis, until the curvature is known."""
GOOD_ACCEPTANCE = 0.65
"""If the independence move is accepted this often, the random walk is made only once in every WALK_EVERY updates."""
WALK_EVERY = 4
STOCK = 4096
"""Global candidates are drawn this many at a time, to spread Python's overhead. It is part of what a seed gives."""


def _metropolised_gibbs(log_weight: Array, rng: np.random.Generator) -> Index:
    """Choose a candidate for each chain, where candidate 0 is the current point.

    This is the Metropolised Gibbs step of Liu (1996), which stays put less often than a draw by weight would. It
    proposes another candidate j by weight, and accepts it with probability (total − w_0) / (total − w_j).
    """
    chains, count = log_weight.shape
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    to_propose, to_accept = rng.random((2, chains))
    cumulative = np.cumsum(weight[:, 1:], axis=1)
    all_but_current = cumulative[:, -1]
    passed = (cumulative < (to_propose * all_but_current)[:, None]).sum(axis=1)
    proposed = np.minimum(passed + 1, count - 1)
    all_but_proposed = all_but_current + weight[:, 0] - weight[np.arange(chains), proposed]
    return np.where(to_accept * all_but_proposed < all_but_current, proposed, 0)


class _IndependenceProposal:
    """Global candidates for a unit's axes, from a proposal that is fitted to draws of them."""

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self.proposal = Proposal.fitted(x, np.ones(len(x)))
        self.rng = rng
        self.count = 4 + x.shape[1] // 3  # for each chain, and more where the proposal fits less well
        self.tries = 0
        self.accepted = 0.0
        self._stock = np.zeros((0, 0))
        """Unused draws, with their log density as the last column."""

    def candidates(self, x: Array) -> tuple[Array, Array]:
        """Candidates as (chain, candidate, axis), and their log densities."""
        needed = len(x) * self.count
        if len(self._stock) < needed:
            fresh = self.proposal.draw(self.rng, max(STOCK, needed))
            self._stock = np.column_stack([fresh, self.proposal.log_density(fresh)])
        taken = self._stock[:needed].reshape(len(x), self.count, -1)
        self._stock = self._stock[needed:]
        return taken[:, :, :-1], taken[:, :, -1]


class Mover:
    """Updates one unit's scales. `axes` are their places among the model's axes."""

    def __init__(self, axes: Index, rng: np.random.Generator) -> None:
        self.axes = axes
        self.rng = rng
        self._step = FIRST_STEP * np.eye(len(axes))
        self._updates = 0
        self._accepts_often = False
        self._independent: _IndependenceProposal | None = None

    def take_steps_from(self, precision: Array) -> None:
        """Shape the random walk by the curvature at a conditional mode, with no sd over 1."""
        values, vectors = np.linalg.eigh(precision)
        size = min(1.2, 2 / np.sqrt(len(values)))  # a random walk's best step shrinks as 1 / √d
        self._step = (vectors / np.sqrt(np.maximum(values, 1.0))).T * size

    def scatter(self, x: Array) -> Array:
        """x plus one step of the random walk."""
        return x + self.rng.standard_normal(x.shape) @ self._step

    def learn(self, trace: Array) -> None:
        """Fit the proposal to warm-up draws of all the model's axes."""
        if not len(self.axes):
            return
        x = trace[..., self.axes].reshape(-1, len(self.axes))
        if (last := self._independent) is not None:
            self._accepts_often = last.accepted > GOOD_ACCEPTANCE * last.tries
        self._independent = _IndependenceProposal(x, self.rng)

    def __call__(self, log_density: LogDensity, x: Array) -> Array:
        """Update x, which is shaped (chain, axis)."""
        count, d = x.shape
        chains = np.arange(count)
        self._updates += 1
        independent = self._independent
        skips_walk = self._accepts_often and self._updates % WALK_EVERY != 0
        local = 0 if skips_walk else LOCAL_CANDIDATES

        # The centre is x less the first step. So the candidates are x itself, the local ones, and the global ones.
        steps = self.rng.standard_normal((count, local + 1, d)) @ self._step
        candidates = x[:, None] + (steps - steps[:, :1])
        if independent:
            global_candidates, log_proposal = independent.candidates(x)
            candidates = np.concatenate([candidates, global_candidates], axis=1)
        in_range = np.abs(candidates).max(axis=2) < FURTHEST
        values = np.where(in_range, log_density(candidates.clip(-FURTHEST, FURTHEST)), -np.inf)

        chosen = _metropolised_gibbs(values[:, : local + 1], self.rng) if local else np.zeros(count, dtype=np.intp)
        if not independent:
            return candidates[chains, chosen]

        current = candidates[chains, chosen]
        current_log_weight = values[chains, chosen] - independent.proposal.log_density(current)
        log_weight = np.column_stack([current_log_weight, values[:, local + 1 :] - log_proposal])
        jump = _metropolised_gibbs(log_weight, self.rng)
        independent.tries += 1
        independent.accepted += np.count_nonzero(jump) / count
        return candidates[chains, np.where(jump > 0, local + jump, chosen)]
