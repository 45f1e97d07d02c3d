"""A Markov chain on the scales, with every block integrated out and no determinant."""

from marginalstan.inference.kernels.run import applies, run, seconds

__all__ = ["applies", "run", "seconds"]
