"""Ways to integrate the coefficients out, each behind the `Solver` protocol. docs/method.md derives every step.

Read `protocol.py` first, for what a solver offers, and `choice.py`, for which one a model gets. Then read `staged.py`,
whose stages are `spectrum.py` or `nest.py`, then `schur.py`, then `fixed.py`. `gram.py` does the same elimination
faster on cross-products, which come from `independent.py` or `structured.py`. `draws.py` and `readout.py` turn a
solver's output into the user's coefficients, and `row_solve.py` solves with the rows' covariance. `nodewise.py` is for
large blocks that are factored anew at each node, by `sparse_equations.py`, `absorbed.py` or `kernel_rows.py`.

These words are used throughout.

- A *node* is one value of all the scales and correlations. Solvers work on many nodes at once.
- A *block* is a term whose coefficients have a scale. Its *factor* Λ is the relative covariance factor: one level's
  effects have covariance sigma² Λ Λᵀ. With one effect a level, Λ is the *ratio* sd / sigma.
- The *leading* blocks are eliminated level by level. If they are nested grouping factors, they form a *nest*, and each
  is a *tier* of it. Tier 0 is the innermost.
- The *dense columns* are those of the other blocks, then the fixed columns, and last the outcome. A vector x of their
  coefficients ends in -1, so that rows @ x is the fitted value less the outcome.
- A *run* is a stretch of neighbouring nodes that have the same factors, and so can share a factorisation.

A normal distribution is held as columns: the first is its mean, and the others are a root of its covariance. A draw
is a single column.
"""
