"""From n rows of data to a record whose size does not depend on n. NumPy and SciPy only."""
