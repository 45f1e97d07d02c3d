"""A formula and a table in, terms out."""

from marginalstan.formula.building import Parsed, build
from marginalstan.formula.fitted import Formula, NewRows

__all__ = ["Formula", "NewRows", "Parsed", "build"]
