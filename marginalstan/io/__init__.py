"""Files and data frames in, checked columns out.

Read `source.py` first: it says what every kind of table offers. `opening.py` picks the reader for the user's data, and
`table.py` turns the cells that a formula uses into numbers and factors, by the rules in `numbers.py`, `labels.py` and
`kinds.py`. docs/files.md states those rules for users.
"""

from marginalstan.io.matrices import read_matrix

__all__ = ["read_matrix"]
