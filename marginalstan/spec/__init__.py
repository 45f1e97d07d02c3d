"""What is modelled: terms, their priors and their data, checked and labelled. Nothing here fits a model.

Read `terms.py` first, then `priors.py`, and `variables.py` for the names in the posterior. For the residuals, read
`noise.py` and then `residuals.py`, of which `ar1.py` is an example.
"""

from marginalstan.spec.approximate_process import ApproximateProcess
from marginalstan.spec.ar1 import AR1
from marginalstan.spec.gaussian_process import GaussianProcess
from marginalstan.spec.grid import Grid
from marginalstan.spec.group_smooth import GroupSmooth
from marginalstan.spec.known_precision import Precision
from marginalstan.spec.membership import MultipleMembership
from marginalstan.spec.random_walk import RandomWalk
from marginalstan.spec.sigma import Sigma
from marginalstan.spec.smooth import Smooth
from marginalstan.spec.terms import Fixed, Grouped, Pooled, Term
from marginalstan.spec.unstructured import Unstructured

__all__ = [
    "AR1",
    "ApproximateProcess",
    "Fixed",
    "GaussianProcess",
    "Grid",
    "GroupSmooth",
    "Grouped",
    "MultipleMembership",
    "Pooled",
    "Precision",
    "RandomWalk",
    "Sigma",
    "Smooth",
    "Term",
    "Unstructured",
]
