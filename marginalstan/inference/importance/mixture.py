"""The proposal of importance sampling: a mixture that is adapted by EM, as in population Monte Carlo.

It has a component, or part, for each mode, for each set of axes, and for each far stretch of a ridge.
"""

from dataclasses import dataclass

import numpy as np

from marginalstan.inference.importance.weights import effective_size
from marginalstan.inference.proposal import Proposal
from marginalstan.linalg.arrays import Array, log_sum_exp

# These affect only the proposal's efficiency. In `benchmarks.constants`, halving or doubling any of these added under a
# third to the time, and moved no mean beyond Monte Carlo error.
LEAST_SHARE = 0.05
"""Added to each part's share of the posterior, so that a part with little mass is still explored."""
FEWEST_DRAWS = 30
LEAST_MASS = 1e-3
"""A part is fitted again only if its draws have that effective sample size, and this share of the weight."""


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: list[Proposal]
    shares: Array

    @classmethod
    def of(cls, parts: list[Proposal]) -> "Mixture":
        """A mixture with equal shares."""
        return cls(parts, np.full(len(parts), 1 / len(parts)))

    def with_part(self, part: Proposal, share: float) -> "Mixture":
        return Mixture([*self.parts, part], np.append(self.shares * (1 - share), share))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].draw(rng, count)
        counts = rng.multinomial(count, self.shares)
        draws = [part.draw(rng, own) for part, own in zip(self.parts, counts, strict=True)]
        return np.hstack([own.T for own in draws]).take(rng.permutation(count), axis=1).T

    def _joint(self, x: Array) -> Array:
        """log(share × density), as (part, draw). A point that a part's axes cannot express has no density there."""
        log_densities = [part.log_density(x) for part in self.parts]
        return np.fmax(log_densities + np.log(self.shares)[:, None], -np.inf)

    def log_density(self, x: Array) -> Array:
        if len(self.parts) == 1:
            return np.fmax(self.parts[0].log_density(x), -np.inf)
        return log_sum_exp(self._joint(x))

    def refitted(self, x: Array, weight: Array) -> "Mixture":
        """One step of the EM algorithm, on weighted draws."""
        if len(self.parts) == 1:
            return Mixture([Proposal.fitted(x, weight, self.parts[0].shears)], self.shares)
        joint = self._joint(x)
        responsibility = np.nan_to_num(np.exp(joint - log_sum_exp(joint)))
        weights = responsibility * weight / weight.sum()
        parts = []
        for part, own in zip(self.parts, weights, strict=True):
            has_enough = own.sum() > LEAST_MASS and effective_size(own) > FEWEST_DRAWS
            parts.append(Proposal.fitted(x, own, part.shears) if has_enough else part)
        shares = weights.sum(axis=1) + LEAST_SHARE
        return Mixture(parts, shares / shares.sum())
