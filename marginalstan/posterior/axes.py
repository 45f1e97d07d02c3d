"""What every change of variables offers. The plain axes are the log scales and the other axes of a `Space`."""

from typing import Protocol

from marginalstan.linalg.arrays import Array


class Axes(Protocol):
    """Other coordinates for the same posterior.

    Both methods take points as (point, axis). They return the mapped points, and for each one the log of the absolute
    determinant of that map's Jacobian. So a log density on these axes is the plain one plus what `to_plain` returns.
    """

    def to_plain(self, x: Array, /) -> tuple[Array, Array]:
        """Map points on these axes to the plain ones."""

    def from_plain(self, x: Array, /) -> tuple[Array, Array]:
        """Map points on the plain axes to these ones."""
