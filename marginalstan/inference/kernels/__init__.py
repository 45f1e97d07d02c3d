"""A Markov chain for the scales of several large blocks, with every block integrated out and no determinant."""

from marginalstan.inference.kernels.run import applies, run, seconds

__all__ = ["applies", "run", "seconds"]
