"""Quadrature over a few scales: exact moments, the evidence, and independent draws."""

from marginalstan.inference.quadrature.integrate import MOST_PARAMETERS
from marginalstan.inference.quadrature.run import ExactCovariance, run

__all__ = ["MOST_PARAMETERS", "ExactCovariance", "run"]
