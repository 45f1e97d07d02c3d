"""The posterior of the scales: what every inference method takes, and what every result depends on."""

from marginalstan.posterior.posterior import Posterior

__all__ = ["Posterior"]
