"""Importance sampling of the scales, from a proposal that is fitted to their marginal posterior."""

from marginalstan.inference.importance.run import run, search_seconds, seconds

__all__ = ["run", "search_seconds", "seconds"]
