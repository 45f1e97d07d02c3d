"""What is modelled: terms, their priors and their data, checked and labelled."""

from marginalstan.spec.ar1 import AR1
from marginalstan.spec.sigma import Sigma
from marginalstan.spec.smooth import Smooth
from marginalstan.spec.terms import Fixed, Grouped, Pooled, Term
from marginalstan.spec.unstructured import Unstructured

__all__ = ["AR1", "Fixed", "Grouped", "Pooled", "Sigma", "Smooth", "Term", "Unstructured"]
