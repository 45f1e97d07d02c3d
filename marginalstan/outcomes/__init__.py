"""Many outcomes on one design.

Read `run.py` first, which divides the work. `shared.py` decides whether a model's outcomes can share a grid, and
`lattice.py`, `priors.py`, `grid.py` and `mixtures.py` integrate on it. `alone.py` fits the outcomes that cannot.
"""
