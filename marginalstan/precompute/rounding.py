"""Limits that follow from the range and the precision of a double."""

from marginalstan.linalg.arrays import EPS

TINY = 1e-300
"""It stands in for 0 in a logarithm or a divisor. Doubles lose digits below 2e-308, which leaves a margin of 1e7."""
HUGE = 1e300
"""It stands in for infinity, with a like margin under the largest double, 2e308."""
SAME_DIGITS = 12
"""Computed numbers that agree to this many digits are taken to be equal.

A double has 16. The rounding errors in a sum of n terms grow as √n, so the other four allow for 10⁸ terms.
"""
SAME = 10.0**-SAME_DIGITS
"""The same limit, as a relative difference."""
OUTCOME_ROUNDING = 30 * EPS
"""Residuals under this share of the outcome's size are rounding.

In 120 exact fits with 30 to 30,000 rows and up to 12 fixed columns, the residuals were all under 1 EPS of that size.
The rest is a margin for an outcome that was itself computed, in up to 60 steps that each lose EPS / 2.
"""
