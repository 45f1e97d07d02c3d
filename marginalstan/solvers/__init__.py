"""Ways to integrate the coefficients out, each behind the `Solver` protocol. docs/method.md derives every step.

A normal distribution is held as columns: the first is its mean, and the others are a root of its covariance. A draw
is a single column.
"""
