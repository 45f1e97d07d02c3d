"""From the inputs to sufficient statistics: all that is worked out once, before any scale is tried.

Read `regression.py` first. Its `Regression` is the model as the solvers see it, and `scales.py` holds the values at
which they are evaluated. `design.py` chooses the leading block and factors the columns, and `statistics.py` reduces
the n rows to a few. `defaults.py` fills in the priors. `estimability.py`, `confounding.py`, `propriety.py` and
`spread.py` check what the data can determine, with the tolerances of `rounding.py`. `marginalstan.solvers` defines
node, block, nest and tier.
"""
