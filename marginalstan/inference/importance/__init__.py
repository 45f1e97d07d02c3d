"""Importance sampling of the scales, from a proposal that is fitted to their marginal posterior.

Read `run.py` first. It gets weighted draws of the scales from `rounds.py`, and then draws the coefficients. The
proposal is a mixture (`mixture.py`) of the distributions in `../proposal.py`. `weights.py` has the arithmetic of the
weights, `reach.py` looks for parts of the posterior that the proposal misses, and `timing.py` estimates the time.
"""

from marginalstan.inference.importance.run import run
from marginalstan.inference.importance.timing import search_seconds, seconds

__all__ = ["run", "search_seconds", "seconds"]
