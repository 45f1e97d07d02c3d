"""A formula and a table in, terms out.

Read `building.py` first, which runs the steps in order. `tree.py` parses the text, `syntax.py` sorts it into parts,
`algebra.py` expands the plain terms, and `expressions.py` and `encoding.py` turn them into columns. `fitted.py` makes
the same columns for new rows.
"""

from marginalstan.formula.building import Parsed, build
from marginalstan.formula.fitted import Formula, NewRows

__all__ = ["Formula", "NewRows", "Parsed", "build"]
