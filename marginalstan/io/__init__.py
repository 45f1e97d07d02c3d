"""Files and data frames in, checked columns out."""

from marginalstan.io.matrices import read_matrix
from marginalstan.io.table import read_table

__all__ = ["read_matrix", "read_table"]
