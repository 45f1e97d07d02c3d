"""A basis of natural cubic splines in which independent coefficients penalise the integral of f''²."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.spec.parameters import State

DIGITS = 9
"""Values that agree to this many digits of their range are one candidate for a knot. The slope between two knots is
a difference over their gap, so at this limit it keeps 7 of a double's 16 digits."""


@dataclass(frozen=True, eq=False)
class Spline:
    """k - 2 curves, from the smoothest on, and then a straight line.

    On the fitted rows they are orthogonal to each other and to a constant. The line has a mean square of 1, and so
    have the curves together. Beyond the knots each goes straight on.
    """

    knots: Array
    values: Array
    """(knot, function)."""
    lines = ("line",)

    @property
    def curves(self) -> int:
        return len(self.knots) - 2

    @property
    def note(self) -> str:
        return f"{len(self.knots)} knots"

    @cached_property
    def _interpolant(self) -> Any:
        from scipy.interpolate import CubicSpline  # which is slow to import

        return CubicSpline(self.knots, self.values, bc_type="natural")

    def state(self) -> dict[str, Array]:
        # The saved format also has the second derivatives at the knots, with the knots' range as the unit of x.
        curvatures = self._interpolant(self.knots, nu=2) * np.ptp(self.knots) ** 2
        return {"knots": self.knots, "values": self.values.ravel(), "curvatures": curvatures.ravel()}

    @classmethod
    def from_state(cls, state: State) -> "Spline":
        k = len(state["knots"])
        return cls(state["knots"], state["values"].reshape(k, k - 1))

    def __call__(self, x: Array) -> Array:
        """The functions' values at x, as (row, function)."""
        inside = np.clip(x, self.knots[0], self.knots[-1])
        values: Array = self._interpolant(inside)
        # SciPy would continue the outermost cubics, but a natural spline follows its tangent.
        is_beyond = x != inside
        slopes = self._interpolant(inside[is_beyond], nu=1)
        values[is_beyond] += (x - inside)[is_beyond, None] * slopes
        return values


def candidates(x: Array) -> Array:
    """The distinct values, in order."""
    distinct = np.unique(x)
    return distinct[np.diff(distinct, prepend=-np.inf) > 10.0**-DIGITS * np.ptp(distinct)]


def curves_apart(R: Array, free: int) -> Array:
    """The change of basis that takes the first `free` functions out of the others, whose penalty is the identity.

    RᵀR has the functions' mean products on the fitted rows. The new curves are then rotated to be orthogonal there,
    which leaves their penalty as it is, and scaled to a mean square of 1 together.
    """
    _, sizes, Vt = np.linalg.svd(R[free:, free:])
    regression = np.linalg.inv(R[:free, :free]) @ R[:free, free:]
    return np.vstack([-regression, np.eye(len(Vt))]) @ Vt.T / np.linalg.norm(sizes)


def fitted_spline(x: Array, knots: Array) -> Spline:
    """The basis for these knots, made orthogonal on the fitted values x, as in the Demmler-Reinsch form."""
    k = len(knots)
    h = np.diff(knots) / np.ptp(knots)
    # With second derivatives c at the inner knots, ∫f''² = cᵀ B c, and the chords' slope changes there by B c.
    B = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    # So with B = L Lᵀ, the curves c = L⁻ᵀ have a unit penalty each, and their values are a double sum of L.
    L = np.linalg.cholesky(B)
    zeros = np.zeros((1, k - 2))
    curves = np.vstack([zeros, zeros, np.cumsum(h[1:, None] * np.cumsum(L, axis=0), axis=0)])
    values = np.column_stack([np.ones(k), np.append(0, np.cumsum(h)), curves])

    # The functions are a constant, a line and the curves.
    R = np.linalg.qr(Spline(knots, values)(x), mode="r") / np.sqrt(len(x))
    line = np.linalg.inv(R[:2, :2])[:, 1]
    change = np.column_stack([curves_apart(R, 2), np.pad(line, (0, k - 2))])
    change *= np.where(values[-1] @ change < 0, -1, 1)  # fix the arbitrary signs
    return Spline(knots, values @ change)
