"""Roughly how long importance sampling takes. The numbers only guide the choice of method.

Halving or doubling AXIS_SECONDS, LEAST_SECONDS or MANY_AXES changed none of 15 fits in `benchmarks.constants`.
"""

import math

from marginalstan.inference.importance import costly
from marginalstan.inference.request import Request
from marginalstan.posterior import Posterior
from marginalstan.posterior.search import search_nodes
from marginalstan.posterior.space import Space, can_use_ratios
from marginalstan.solvers.choice import effects_seconds, elimination_for, node_seconds

AXIS_SECONDS = 5e-7
"""What each axis adds to the time of a node. The search proposes nothing, and so pays half of it."""
LEAST_SECONDS = 0.01
"""What the method takes however small the model."""
INTERPOLANT_SECONDS = 0.1
"""For each axis, to fit the interpolant and to weigh by it."""
MANY_AXES = 12
"""A draw takes two nodes, one to weigh and one to draw. With this many axes it takes a third, and the excess grows
with their cube as the proposal's efficiency falls."""


def weighing_seconds(posterior: Posterior) -> float:
    """To propose a node and weigh it."""
    return node_seconds(posterior.regression)[1] + AXIS_SECONDS * posterior.space.parameters


def search_seconds(posterior: Posterior) -> float:
    setup, node = node_seconds(posterior.regression)
    return setup + (node + AXIS_SECONDS * posterior.space.parameters / 2) * search_nodes(posterior.space)


def exact_seconds(posterior: Posterior, request: Request) -> float:
    """With every weight exact."""
    nodes_a_draw = 2 + (posterior.space.parameters / MANY_AXES) ** 3
    nodes = request.total * nodes_a_draw
    regression = posterior.regression
    draws = request.total * effects_seconds(regression) if elimination_for(regression) else 0
    return LEAST_SECONDS + search_seconds(posterior) + nodes * weighing_seconds(posterior) + draws


def interpolated_seconds(posterior: Posterior, request: Request) -> float:
    """With the weights interpolated. It is infinite for the models that keep exact weights, whatever those cost."""
    regression = posterior.regression
    if not (regression.varying_blocks or elimination_for(regression)):
        return math.inf
    space = Space(regression, can_use_ratios(regression))
    axes = len(space.axes)
    if axes > costly.MOST_AXES:
        return math.inf
    checks = (2 + axes) * costly.round_size(axes)  # two rounds, and one more for each axis
    nodes = search_nodes(space) + checks + 2 * costly.draw_nodes(axes, request)  # drawing doubles a node's time
    draws = request.total * effects_seconds(regression)
    return INTERPOLANT_SECONDS * (1 + axes) + nodes * node_seconds(regression)[1] + draws


def seconds(posterior: Posterior, request: Request) -> float:
    """Roughly how long the method would take."""
    if not posterior.space.parameters:
        return interpolated_seconds(posterior, request) if posterior.design.sparse else math.inf
    return min(exact_seconds(posterior, request), interpolated_seconds(posterior, request))
