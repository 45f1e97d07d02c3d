"""A Gibbs sweep over the blocks, in which each block's scales are drawn with its own effects integrated out."""

from marginalstan.inference.sweep.run import run, seconds
from marginalstan.inference.sweep.units import partition

__all__ = ["partition", "run", "seconds"]
