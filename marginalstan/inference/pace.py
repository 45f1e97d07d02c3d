"""How long a run will take, as its own first steps show, and what follows from that.

Times here are counted work, in the seconds of an ordinary machine. The clock plays no part, so a seed fixes the
choice of method.
"""

import math
from dataclasses import dataclass

from marginalstan.errors import warn

BRIEF_SECONDS = 10
"""A wait that is not worth avoiding. It is Jakob Nielsen's limit for keeping a user's attention on a task."""
SLOW_SECONDS = 60
"""Work that is expected to take longer is announced. The minute is a promise of the manual, in docs/fits.md."""
LONGEST_SECONDS = 900
"""A run that would need longer than this for its effective sample size settles for less, and reports that. The
15 minutes are a promise of the same page."""
ESTIMATE_ERROR = 3
"""An estimate may be off by about this factor, so a smaller gap between two of them is not worth a message.

The estimated time of Stan's gradient was found to be within a factor of 2.4 of the truth, and a pilot's steps within
2.1 of the run's. The logs of two such errors, if they are independent, add in quadrature to that of 3.
"""


class OutpacedError(Exception):
    """A method gives way, since it would take too long."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


def spoken(seconds: float) -> str:
    """To one figure."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{max(float(f'{seconds / size:.1g}'), 2):,.0f} {unit}"


@dataclass
class Pace:
    method: str = ""
    limit: float = math.inf
    """The method gives way if the rest of its work would take longer."""
    is_chosen: bool = False
    """Whether the choice was automatic."""
    remedy: str = "Fewer draws are quicker, as with fit(draws=1000)"
    announced: float = 0.0
    longest: float = 0.0
    """The most that the method has expected."""

    def expect(self, seconds: float) -> None:
        """A method calls this whenever it learns how much work is left."""
        if seconds > self.limit:
            raise OutpacedError(seconds)
        self.longest = max(self.longest, seconds)
        if max(SLOW_SECONDS, ESTIMATE_ERROR * self.announced) < seconds < math.inf:
            self.announced = seconds
            warn(f'The method "{self.method}" may take {spoken(seconds)} on this model. {self.remedy}.', UserWarning)
