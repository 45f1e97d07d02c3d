"""A collapsed, blocked Gibbs sampler: each block's scales are drawn with its own effects integrated out.

Read `chains.py` first, whose `SweepChains.sweep` is one iteration. It visits the units (`units.py`, `noise.py`), takes
each one's partial residual from `residuals.py`, updates its scales by `moves.py`, and ends with the exact moves of
`shifts.py`. `warm_up.py` starts and tunes the chains, `halves.py` takes two draws from a sweep where that is enough,
and `run.py` puts it all together.
"""

from marginalstan.inference.sweep.run import has_related_slopes, run, seconds
from marginalstan.inference.sweep.units import partition

__all__ = ["has_related_slopes", "partition", "run", "seconds"]
