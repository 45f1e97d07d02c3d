"""Newton's method for the modes of a log density, from many starting points at once.

The derivatives are finite differences. All the climbers' points go to the density together, since a call costs far more
than a node does. A *climber* is the iteration from one start. Its moves are limited by a trust radius, and shortened
if the density falls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from marginalstan.linalg.arrays import Array, Index

LogDensity = Callable[[Array, Index], Array]
"""From nodes as (climber, node, axis), and those climbers' numbers, to the log densities as (climber, node)."""
Mask = NDArray[np.bool_]

# `benchmarks.search_constants` halved and doubled each of these on 95 models, of which 26 have several modes. No model
# lost or gained a mode with 2% of the mass, or the warning of one. The calls of the density changed by at most 9%, and
# the nodes by at most 4%. So they lie on a plateau, and none is finely tuned.
THIN = 0.1
"""A mode is a thin ridge if some axis has this share of its sd left once the others are known."""
SHORTEST = 1e-10
"""The shortest finite difference. To a shorter one rounding looks like curvature, and it would shrink without end."""
LONGEST = 0.01
"""The longest finite difference, which changes a scale by 1%."""
AXIS_STEP = 0.1
"""Within those limits, a difference along an axis is this many conditional sds. A climber on a thin ridge does not
stop while its differences are longer than that."""
FINE_STEP = 0.02
"""It is this many sds on a thin ridge, and where the curvature itself is the result."""
FLATTEST = 1e-3
"""The least curvature that is credited to any direction, which is that of an sd of about 30."""
ARRIVED = 0.02
"""A climber stops when the rest of its way is under this, in squared sds. The log density then has 0.01 to gain."""
FAR = 10.0
"""Past this many squared sds from its mode, a climber does not expect the log density to be quadratic."""
MET = 2.0
"""A climber that is headed to within this many squared sds of a higher one's goal leaves the rest to that one."""
FIRST_RADIUS = 3.0
"""The first move is at most this long on any axis, which is a factor of 20 in a scale."""
LARGEST_RADIUS = 16.0
"""That limit doubles with each rise, up to this."""
ROUNDING = 1e-6
"""A fall in the log density of less than this is put down to rounding."""
RETREAT = 4
"""After a move that fell, the next is this many times shorter."""
MOST_GROWTH = 1000.0
"""The corrected step of `_as_for_variances` multiplies a variance by at most this."""
MOST_STEPS = 200
"""The limit on a climb's steps, which ends one that would never arrive."""
MOST_CROSSED = 16
"""With more axes, a step measures the curvature along each axis alone, and learns the rest from the steps before."""
MEMORY = 12
"""That quasi-Newton (BFGS) estimate uses this many earlier steps."""
LEAST_BEND = 1e-3
"""It skips a step that shows less than this share of the curvature expected, to keep the precision definite."""


@dataclass(frozen=True, eq=False)
class Mode:
    x: Array
    log_density: float
    precision: Array
    measured: bool = True
    """Whether the precision is the density's curvature, and not the quasi-Newton estimate of it."""

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, less a constant that all modes share."""
        return self.log_density - float(np.linalg.slogdet(self.precision)[1]) / 2


@cache
def _stencil(d: int, crossed: bool) -> tuple[Array, Index, Index, Index]:
    """The centre, a step each way along each axis, and if `crossed`, a step along each pair of axes.

    The points come sorted, so that neighbours have the same leading axes and may share the solver's work. They are
    followed by their places in the order above, and by the pairs.
    """
    first, second = np.triu_indices(d if crossed else 0, 1)
    axes = np.eye(d)
    points = np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]])
    order = np.lexsort(points.T[::-1])
    return points[order], order, first, second


def derivatives(
    density: LogDensity, x: Array, climbers: Index, steps: Array, crossed: bool = True
) -> tuple[Array, Array, Array]:
    """At each row of x: the log density, its gradient and minus its Hessian. A climber's `steps` are rows too.

    Unless `crossed`, the Hessian is taken to be diagonal in the steps. The log density is NaN if any node has none.
    """
    d = x.shape[1]
    stencil, order, first, second = _stencil(d, crossed)
    values = np.empty((len(x), len(stencil)))
    values[:, order] = density(x[:, None] + stencil @ steps, climbers)
    usable = np.asarray(np.isfinite(values).all(axis=1))
    rises = np.where(usable[:, None], values - values[:, :1], 0)
    ahead = rises[:, 1 : d + 1]
    behind = rises[:, d + 1 : 2 * d + 1]
    along_pairs = rises[:, 2 * d + 1 :]

    # The differences are in units of the steps, and are then turned to the axes' own.
    curvature = -(ahead + behind)[:, :, None] * np.eye(d)
    mixed = ahead[:, first] + ahead[:, second] - along_pairs
    curvature[:, first, second] = mixed
    curvature[:, second, first] = mixed
    per_step = np.linalg.inv(steps)
    gradient = np.einsum("cij,cj->ci", per_step, (ahead - behind) / 2)
    log_density = np.where(usable, values[:, 0], np.nan)
    return log_density, gradient, per_step @ curvature @ per_step.mT


def _next_steps(precision: Array, values: Array, vectors: Array, rotate: bool) -> tuple[Array, Mask]:
    """Each climber's next finite differences, and whether it is on a thin ridge.

    Steps along the axes share the solver's work. They would all cross a ridge, so there they follow the eigenvectors.
    """
    conditional_sd = np.einsum("cii->ci", precision) ** -0.5
    along_axes = np.clip(AXIS_STEP * conditional_sd, SHORTEST, LONGEST)[:, :, None] * np.eye(values.shape[1])
    marginal_sd = np.sqrt(np.einsum("cij,cj->ci", vectors**2, 1 / values))
    thin = (THIN * marginal_sd > conditional_sd).any(axis=1) & rotate
    if not thin.any():
        return along_axes, thin
    along_ridge = np.clip(FINE_STEP / np.sqrt(values), SHORTEST, LONGEST)[:, :, None] * vectors.mT
    return np.where(thin[:, None, None], along_ridge, along_axes), thin


def _as_for_variances(move: Array) -> Array:
    """Newton's step for the log of a scale, corrected to be exact if the scale's likelihood is that of a normal's sd.

    From far below such a mode every plain step has the length one half, and from far above it overshoots.
    """
    variance_ratio = np.maximum(1 - 2 * move, 1 / MOST_GROWTH)
    return -np.log(variance_ratio) / 2


def _precisions(curvature: Array) -> tuple[Array, Array, Array]:
    """The curvatures made positive definite, with their eigenvalues and eigenvectors.

    A negative eigenvalue changes its sign, so that Newton's step goes uphill there too.
    """
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(np.abs(values), FLATTEST)
    return (vectors * values[:, None]) @ vectors.mT, values, vectors


def _quasi_newton(diagonal: Array, history: list[tuple[Array, Array]]) -> Array:
    """The BFGS updates of a diagonal precision, from the last few points and their gradients."""
    precision = np.diag(np.maximum(np.abs(diagonal), FLATTEST))
    for (before, slope_before), (after, slope_after) in pairwise(history):
        step = after - before
        fall = slope_before - slope_after
        expected = precision @ step
        if step @ fall > LEAST_BEND * (step @ expected) > 0:
            precision += np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    return precision


def precisions_at(density: LogDensity, x: Array, conditional_sd: Array) -> Array:
    """The precision at each row of x, given a rough sd for each axis."""
    steps = np.tile(np.diag(np.clip(FINE_STEP * conditional_sd, SHORTEST, LONGEST)), (len(x), 1, 1))
    _, _, curvature = derivatives(density, x, np.arange(len(x)), steps)
    return _precisions(curvature)[0]


def curvature_at(density: LogDensity, mode: Mode) -> Mode:
    """The same mode, with its precision measured."""
    conditional_sd = np.diag(mode.precision) ** -0.5
    [precision] = precisions_at(density, mode.x[None], conditional_sd)
    return Mode(mode.x, mode.log_density, precision)


class Climbers:
    """Each row of the arrays is a climber, at the highest point that it has reached."""

    def __init__(
        self, density: LogDensity, starts: Array, log_scales: Mask, rotate: bool = True, anchor: Array | None = None
    ) -> None:
        """`log_scales` says which axes are the logs of scales, and `rotate` lets the steps follow a thin ridge.

        A start that has no density is drawn toward the `anchor`.
        """
        count, d = starts.shape
        self._density = density
        self._log_scales = log_scales
        self._rotate = rotate
        self.x = starts.astype(float) if anchor is None else np.tile(anchor, (count, 1))
        self.log_density = np.full(count, -np.inf)
        self.precision = np.tile(np.eye(d), (count, 1, 1))
        self.going = np.ones(count, dtype=bool)
        self.overtaken = np.zeros(count, dtype=bool)
        self._crossed = True
        self._steps = LONGEST * self.precision
        self._move = starts - self.x
        self._next_try = self._move / 2
        self._radius = np.full(count, FIRST_RADIUS)
        self._left = np.full(count, np.inf)
        """The rest of the way to the mode, in squared sds."""
        self._history: list[list[tuple[Array, Array]]] = [[] for _ in starts]

    def climb(self, steps: int = MOST_STEPS, few: int = MOST_CROSSED, merge: bool = True) -> "Climbers":
        """With more than `few` axes, the steps are quasi-Newton. With `merge`, those that meet become one."""
        self._crossed = self.x.shape[1] <= few
        with np.errstate(all="ignore"):
            for _ in range(steps):
                if not self.going.any():
                    break
                self._step()
                if merge and len(self.x) > 1:
                    self._merge()
        return self

    def modes(self) -> list[Mode]:
        """Where the climbers stand, in their own order, but for those that merged into a higher one."""
        kept = np.flatnonzero(~self.overtaken)
        return [Mode(self.x[i], float(self.log_density[i]), self.precision[i], self._crossed) for i in kept]

    def _step(self) -> None:
        going = np.flatnonzero(self.going)
        x = self.x[going] + self._move[going]
        value, gradient, curvature = derivatives(self._density, x, going, self._steps[going], self._crossed)
        rose = value >= self.log_density[going] - ROUNDING
        if not rose.all():
            self._retreat(going[~rose])
        if rose.any():
            self._advance(going[rose], x[rose], value[rose], gradient[rose], curvature[rose])

    def _retreat(self, climbers: Index) -> None:
        """After a move that fell, try the shorter one in reserve. Each after that is shorter again."""
        self._move[climbers] = self._next_try[climbers]
        self._next_try[climbers] /= RETREAT
        longest = np.abs(self._move[climbers]).max(axis=1)
        started = np.isfinite(self.log_density[climbers])
        self._radius[climbers] = np.where(started, 2 * longest, FIRST_RADIUS)
        # A climber gives up once its move is no longer than a finite difference. One that has never had any density
        # is retreating to the anchor, and gives up at the longest difference.
        self.going[climbers] = longest > np.where(started, SHORTEST, LONGEST)

    def _advance(self, climbers: Index, x: Array, value: Array, gradient: Array, curvature: Array) -> None:
        """After a move that rose, stand at its end and plan the next."""
        if not self._crossed:
            for place, climber in enumerate(climbers):
                self._history[climber] = [*self._history[climber][-MEMORY:], (x[place], gradient[place])]
                curvature[place] = _quasi_newton(np.diag(curvature[place]), self._history[climber])
        precision, values, vectors = _precisions(curvature)
        rotated_gradient = np.einsum("cji,cj->ci", vectors, gradient)
        newton = np.einsum("cij,cj->ci", vectors, rotated_gradient / values)
        left = np.einsum("ci,ci->c", newton, gradient)

        steps, thin = _next_steps(precision, values, vectors, self._rotate and self._crossed)
        last_steps = self._steps[climbers]
        squared_lengths = (last_steps @ precision * last_steps).sum(axis=2)
        too_coarse = thin & (squared_lengths.max(axis=1) > AXIS_STEP**2)  # in squared sds

        self.x[climbers] = x
        self.log_density[climbers] = value
        self.precision[climbers] = precision
        self.going[climbers] = (left >= ARRIVED) | too_coarse
        self._steps[climbers] = steps
        self._left[climbers] = left
        self._plan(climbers, newton, gradient)

    def _plan(self, climbers: Index, newton: Array, gradient: Array) -> None:
        """Set the next move, and a shorter one in reserve. After a corrected move, that is half of Newton's step."""
        radius = self._radius[climbers]
        corrected = np.where(self._log_scales, _as_for_variances(newton), newton)
        is_uphill = np.einsum("ci,ci->c", corrected, gradient) > 0
        use_corrected = (self._left[climbers] > FAR) & is_uphill
        self._move[climbers] = _within(np.where(use_corrected[:, None], corrected, newton), radius)
        self._next_try[climbers] = _within(newton, radius) / np.where(use_corrected, 2, RETREAT)[:, None]
        self._radius[climbers] = np.minimum(2 * radius, LARGEST_RADIUS)

    def _merge(self) -> None:
        """Stop each climber that is headed for the same mode as a higher one."""
        goal = self.x + self._move
        leaders = np.flatnonzero((self._left < FAR) & ~self.overtaken)
        away = goal - goal[leaders, None]
        squares = (away @ self.precision[leaders] * away).sum(axis=2)
        rank = np.argsort(np.argsort(-self.log_density))
        self.overtaken |= ((squares < MET) & (rank[leaders, None] < rank)).any(axis=0)
        self.going &= ~self.overtaken


def _within(moves: Array, radius: Array) -> Array:
    """Each move, shortened if it is longer than its radius on any axis."""
    longest = np.abs(moves).max(axis=1)
    return moves * (radius / np.maximum(longest, radius))[:, None]
