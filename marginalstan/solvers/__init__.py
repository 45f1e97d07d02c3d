"""The normal posterior of the coefficients given the scales, for many values of the scales at once.

Three stages each integrate out some coefficients and hand smaller rows to the next: the leading block, the other
blocks, the fixed columns. Going back through them gives the coefficients. The first two see the scales only as
`factors`, one Λ a block, where a level's effects have covariance sigma² Λ Λᵀ.

Going back, a distribution is held as columns: the first is its mean, and the others are a root of its covariance.
A draw is a single column. docs/method.md derives every step.
"""
