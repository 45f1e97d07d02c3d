"""Quadrature over a few scales: exact moments, the evidence, and independent draws."""

from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS
from marginalstan.inference.quadrature.run import WORTH_OF_EXACT_MOMENTS, ExactCovariance, fit, run, seconds

__all__ = ["MOST_PARAMETERS", "WORTH_OF_EXACT_MOMENTS", "ExactCovariance", "fit", "run", "seconds"]
