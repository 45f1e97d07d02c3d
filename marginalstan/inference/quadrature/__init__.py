"""Quadrature over a few scales: exact moments, the evidence, and independent draws.

Read `integrate.py` first, which refines a grid until two in a row agree. `grid.py` lays one grid, `moments.py` takes
the moments on it, and `rejection.py` draws from it. `run.py` puts these together as the method.

The constants that shape the grids were each halved and doubled on three *test cases* of 150 rows, with two, three and
four parameters. The changes in the number of nodes are given beside them. Those that end a refinement were tried on
three *ridges*: `y ~ x + (x | g)` on the same rows, with x moved 4, 10 and 30 sds from 0.
"""

from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS
from marginalstan.inference.quadrature.run import WORTH_OF_EXACT_MOMENTS, ExactCovariance, fit, run, seconds

__all__ = ["MOST_PARAMETERS", "WORTH_OF_EXACT_MOMENTS", "ExactCovariance", "fit", "run", "seconds"]
