"""Passes over rows, and factorisations. Nothing here knows of models.

Read `columns.py` first: `Columns` is a design matrix that is multiplied without ever being formed. `rows.py` makes its
passes over the data, in pieces whose size comes from `chunks.py`. Then read `factorisation.py`, which reduces the rows
to the summaries that the solvers use, with the help of `svd.py` and `nesting.py`.
"""
