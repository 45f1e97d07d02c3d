"""Importance sampling of the scales, from a proposal that is fitted to their marginal posterior.

Read `run.py` first: it adapts the proposal, weighs fresh draws and resamples them. The proposal is a mixture
(`mixture.py`) of the distributions in `../proposal.py`. `weights.py` has the arithmetic of the weights, and `reach.py`
looks for parts of the posterior that the proposal misses.
"""

from marginalstan.inference.importance.run import run, search_seconds, seconds

__all__ = ["run", "search_seconds", "seconds"]
