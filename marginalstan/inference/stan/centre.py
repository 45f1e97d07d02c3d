"""The point about which Stan's chains start. It is the mode of the scales, unless that is a spike with no mass."""

from marginalstan.inference.importance import search_seconds
from marginalstan.posterior import Posterior
from marginalstan.posterior.density import Density
from marginalstan.posterior.newton import MOST_CROSSED, Climbers, Mode
from marginalstan.posterior.other_axes import direct_mode
from marginalstan.posterior.search import batched
from marginalstan.posterior.starts import starts
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.protocol import Solver


def has_spike(posterior: Posterior) -> bool:
    """Whether a singular covariance matrix can fit the rows exactly, with no noise.

    It can if the matrix has at least as many columns as it has groups to learn from, and no row repeats another. The
    density may then rise without limit toward that matrix, but in so narrow a region that it holds next to no mass.
    A search for the mode climbs into the spike, and what it finds there says nothing of the posterior's bulk.

    With few axes a search costs little and finds any rival modes, so those models keep it.
    """
    if posterior.space.parameters <= MOST_CROSSED:
        return False
    regression = posterior.regression
    correlation = regression.structure.correlation if regression.structure else None
    if correlation and correlation.visit and len(correlation.groups.levels) <= len(correlation.visit.levels):
        return True
    correlated = [block for block in regression.blocks if block.eta]
    return any(block.size <= block.width and regression.n <= block.size * block.width for block in correlated)


def _first_guess(density: Density) -> Mode:
    """The search's first start, which has the usual scales and no correlation, and the curvature along each axis."""
    space = density.space
    # A climber's first step only measures the density about its start.
    [guess] = Climbers(batched(density), starts(space)[:1], space.is_log_scale).climb(steps=1).modes()
    return guess


def find_centre(posterior: Posterior) -> tuple[Solver, Mode]:
    """A solver that keeps its digits, and the chains' centre on the plain axes."""
    regression = posterior.regression
    if posterior.space.parameters <= MOST_CROSSED and not regression.structure:
        return posterior.search.density.solver, direct_mode(posterior.search)[1]
    # A structure's solver finds the nodes at which it has lost its digits only on the plain axes. And with many axes
    # a search's nodes share little work, so the solver for random nodes is the quicker.
    if has_spike(posterior):
        density = Density(posterior.space, choose_solver(regression, False, lambda: posterior.stats))
        mode = _first_guess(density)
    else:
        density = posterior.quick_search.density
        mode = direct_mode(posterior.quick_search)[1]
    if regression.structure:
        return density.solver, mode
    return choose_solver(regression, True, lambda: posterior.stats), mode


def centre_seconds(posterior: Posterior) -> float:
    """Roughly the time of `find_centre`."""
    return 0.0 if has_spike(posterior) else search_seconds(posterior)
