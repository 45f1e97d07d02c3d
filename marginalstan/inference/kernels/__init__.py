"""Determinant-free MCMC on the scales, with every block integrated out. A kernel is one block's share of cov(y).

Read `target.py` first, for the density that is sampled, and then `chains.py`, for one step of the sampler. Below them,
`covariance.py` multiplies and solves with the rows' covariance V, whose terms are in `kernel.py` and whose rows come
from `rows.py`. `subspace.py` is the cheap surrogate that guides the trajectories, and `axes.py` has their coordinates.
`warm_up.py` finds the mode and tunes the chains, and `run.py` puts it all together.

The tuning constants were each halved and doubled on one *test case*: `y ~ x + (x | g) + (1 | f)` on 150 rows, with 25
and 8 levels, an x that is not centred, 2,000 draws, and scouts. Its work is the number of products with V and of
gradients, which varied by some 15% over four seeds. A constant is *not critical* if neither change moved either count
by over 30% or brought a problem. Those that need more scales were tried on *twelve blocks* of 100 markers, on 400 rows.
"""

from marginalstan.inference.kernels.run import applies, run, seconds

__all__ = ["applies", "run", "seconds"]
