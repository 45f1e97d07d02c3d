"""What is modelled: terms, their priors and their data, checked and labelled. Nothing here fits a model.

Read `terms.py` first, then `priors.py`, and `variables.py` for the names in the posterior. For the residuals, read
`noise.py` and then `residuals.py`, of which `ar1.py` is an example.
"""

from marginalstan.spec.ar1 import AR1
from marginalstan.spec.group_smooth import GroupSmooth
from marginalstan.spec.membership import MultipleMembership
from marginalstan.spec.sigma import Sigma
from marginalstan.spec.smooth import Smooth
from marginalstan.spec.terms import Fixed, Grouped, Pooled, Term
from marginalstan.spec.unstructured import Unstructured

__all__ = [
    "AR1",
    "Fixed",
    "GroupSmooth",
    "Grouped",
    "MultipleMembership",
    "Pooled",
    "Sigma",
    "Smooth",
    "Term",
    "Unstructured",
]
