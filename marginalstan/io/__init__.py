"""Files and data frames in, checked columns out."""

from marginalstan.io.matrices import read_matrix

__all__ = ["read_matrix"]
