"""Bayesian Gaussian regression with the coefficients integrated out."""
