"""The proposal of importance sampling: a mixture, with a part for each mode, set of axes and far stretch of a ridge."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from marginalstan.inference.importance.weights import effective_size
from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array

LEAST_SHARE = 0.05
"""Added to each part's share of the posterior, so that a part with little mass is still explored."""
FEWEST_DRAWS = 30
"""A part is fitted again only if its draws are worth this many."""


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: list[Proposal]
    shares: Array

    @classmethod
    def of(cls, parts: list[Proposal]) -> "Mixture":
        return cls(parts, np.full(len(parts), 1 / len(parts)))

    def with_part(self, part: Proposal, share: float) -> "Mixture":
        return Mixture([*self.parts, part], np.append(self.shares * (1 - share), share))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].draw(rng, count)
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(np.vstack([part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True)]))

    def _joint(self, x: Array) -> Array:
        return np.fmax([part.log_density(x) for part in self.parts] + np.log(self.shares)[:, None], -np.inf)

    def log_density(self, x: Array) -> Array:
        return np.logaddexp.reduce(self._joint(x))

    def refitted(self, x: Array, weight: Array) -> "Mixture":
        """One step of the EM algorithm, on weighted draws."""
        if len(self.parts) == 1:
            return Mixture([Proposal.fitted(x, weight, self.parts[0].shears)], self.shares)
        joint = self._joint(x)
        weights = np.nan_to_num(np.exp(joint - logsumexp(joint, axis=0))) * weight / weight.sum()
        parts = [
            Proposal.fitted(x, own, part.shears) if own.sum() > 1e-3 and effective_size(own) > FEWEST_DRAWS else part
            for part, own in zip(self.parts, weights, strict=True)
        ]
        shares = weights.sum(axis=1) + LEAST_SHARE
        return Mixture(parts, shares / shares.sum())
