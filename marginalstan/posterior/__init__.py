"""The posterior of the scales: what every inference method takes, and what every result depends on.

Read `posterior.py` first, for the object that the methods receive. Then `space.py` maps the scales to unbounded axes,
`density.py` gives the log density on those axes, and `search.py` finds its modes. `axes.py` says what a further change
of variables must offer, and `shear.py` and `chord.py` hold those that straighten thin ridges. `other_axes.py` carries
a search over to them.

The search starts from the points of `starts.py`, and climbs by `newton.py`. `rivals.py` decides whether to warn of
several modes. `sigma_axis.py` integrates sigma out at each node, `noise_axes.py` has the axes of terms' own parameters,
and `interpolant.py` stands in for a costly density. `describe.py` prints the priors.
"""

from marginalstan.posterior.posterior import Posterior

__all__ = ["Posterior"]
