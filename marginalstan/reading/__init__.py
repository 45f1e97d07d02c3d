"""Files and data frames in, checked columns out."""

from marginalstan.reading.matrices import read_matrix
from marginalstan.reading.table import read_table

__all__ = ["read_matrix", "read_table"]
