"""A formula and a table in, terms out."""

from marginalstan.formula.building import Parsed, build
from marginalstan.formula.design import Design, NewRows

__all__ = ["Design", "NewRows", "Parsed", "build"]
