"""Which basis a smooth has: a natural spline, a cycle or a thin plate. Its inputs are checked here."""

import math
from typing import Any, TypeAlias

import numpy as np

from marginalstan.arguments import whole
from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array
from marginalstan.spec.cyclic import Cycle
from marginalstan.spec.matrix import as_matrix, as_vector
from marginalstan.spec.parameters import State
from marginalstan.spec.priors import is_number
from marginalstan.spec.spline import DIGITS, Spline, candidates, fitted_spline
from marginalstan.spec.thin_plate import PLANE, ThinPlate

Shape: TypeAlias = Spline | Cycle | ThinPlate
"""Called with x, each gives `curves` penalised columns and then one unpenalised column for each of its `lines`."""

KNOTS = 10
"""The default k of a curve, which is mgcv's for its cubic and cyclic splines."""
SURFACES = 30
"""The default k of a surface, which is mgcv's."""
FEWEST_KNOTS = 3
"""Two knots give only a line, and a third gives the first bend."""
MOST_KNOTS = 1000
"""Our convention, as for a formula's fixed bases, which stops a mistyped k from exhausting the memory."""
UNLIKE = 5
"""A surface's variables probably have different units if one's sd is this many times the other's. It is our
convention, which docs/smooths.md states, and it decides only a warning."""
SPANNED = 1e-7
"""A column that others explain to within this share of its length adds nothing to them. It is the tolerance of R's
`lm.fit`."""


def smoothed_values(x: Any, title: str, like: Shape | None = None) -> Array:
    """A vector, or two columns for a surface. New rows must suit the fitted shape, `like`."""
    place = f"x of {title}"
    size = np.shape(x) if hasattr(x, "shape") else np.shape(np.array(x, dtype=object))
    width = size[1] if len(size) == 2 else 1
    if width > 2:
        raise InputError(f"{place} has {width} columns, but a smooth takes one, or two for a surface.")
    if like is not None and (width == 2) != isinstance(like, ThinPlate):
        raise InputError(f"The new {place} must have {'one column' if width == 2 else 'two columns'}, as when fitted.")
    return as_matrix(x, place).dense() if width == 2 else as_vector(x, place)


def _size(k: int | None, default: int, least: int, distinct: int, what: str, title: str) -> int:
    count = max(min(default, distinct), least) if k is None else whole(k, f"k of {title}", least, MOST_KNOTS)
    if distinct < count:
        remedy = f"Set k={distinct} or less" if distinct >= least else "Make it a plain term"
        raise InputError(f"{title} has {count} knots, but x has only {distinct} distinct {what}. {remedy}.")
    return count


def _cycle(x: Array, k: int | None, period: float, title: str) -> Cycle:
    if not is_number(period) or not 0 < period < math.inf:
        raise InputError(f"The period of {title} must be a positive number, in the units of x, not {period!r}.")
    phases = np.unique(np.mod(np.round(np.mod(x / period, 1), DIGITS), 1))
    if len(phases) < 3:  # a constant, a sine and a cosine
        raise InputError(
            f"x of {title} takes only {len(phases)} of the values within its period of {period:g}, and a cycle needs "
            "3. Give the period in the units of x, or make it a plain term."
        )
    # As in mgcv, k counts both ends of the period, which are one point.
    count = _size(k, KNOTS, FEWEST_KNOTS, len(phases) + 1, "values in a period, counting both its ends", title)
    # A sine takes a quarter of its period to reach its first peak. By our convention, a shorter span gets a warning.
    if np.ptp(x) < period / 4:
        warn(
            f"x of {title} runs from {x.min():g} to {x.max():g}, which is under a quarter of its period of "
            f"{period:g}. Give the period in the units of x, or leave it out."
        )
    return Cycle.fitted(x, float(period), (count - 1) // 2)


def _surface(x: Array, k: int | None, title: str) -> ThinPlate:
    distinct = np.unique(x, axis=0)
    count = _size(k, SURFACES, PLANE + 1, len(distinct), "points", title)
    sds = x.std(axis=0)
    if np.ptp(x, axis=0).min() == 0 or np.linalg.cond((x - x.mean(axis=0)) / sds) > 1 / SPANNED:
        raise InputError(f"The points of {title} lie on one line, so they show no surface. Smooth one variable alone.")
    if sds.max() > UNLIKE * sds.min():
        warn(
            f"{title} is equally smooth in all directions, but its variables have the sds {sds[0]:.3g} and "
            f"{sds[1]:.3g}. Unless they share a unit, as a map's do, standardise them: s(scale(x), scale(z))."
        )
    return ThinPlate.fitted(x, distinct, count)


def fitted_shape(x: Array, k: int | None, period: float | None, title: str) -> Shape:
    if x.ndim == 2:
        if period is not None:
            raise InputError(f"{title} is a surface, which cannot have a period. Add s(x, period=...) + s(z).")
        return _surface(x, k, title)
    if period is not None:
        return _cycle(x, k, period, title)
    distinct = candidates(x) if len(x) else x
    count = _size(k, KNOTS, FEWEST_KNOTS, len(distinct), "values", title)
    return fitted_spline(x, np.quantile(distinct, np.linspace(0, 1, count)))


def saved_shape(state: State) -> Shape:
    if "period" in state:
        return Cycle.from_state(state)
    return ThinPlate.from_state(state) if "sites" in state else Spline.from_state(state)
