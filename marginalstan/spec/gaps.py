"""The gaps in time between neighbouring rows of a series, and the typical one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marginalstan.linalg.arrays import EPS, Array, Index

# These two define the typical gap, and so the released default prior of rho. docs/residuals.md states them.
ODD_SHARE = 0.2
"""Only gaps of an odd number of steps show the sign of a correlation. A share under this is taken for irregularity."""
MOST_STEPS = 4
"""The most steps of a regular schedule that the median gap may span, as with visits at weeks 0, 1, 2, 4, 8, 12, 16."""


def in_days(times: Any) -> Any:
    """Dates as the days since the start of 1970 in UTC, and durations in days. Anything else stays as it is."""
    if np.ndim(times) != 1 or not isinstance(times, list | tuple | np.ndarray | pd.Series | pd.Index):
        return times
    kind = pd.api.types.infer_dtype(times)
    if kind == "period":
        return in_days(pd.PeriodIndex(times).to_timestamp())
    if kind in ("datetime64", "datetime", "date"):
        times = pd.DatetimeIndex(pd.to_datetime(times, utc=True)) - pd.Timestamp(0, unit="s", tz="UTC")
    elif kind not in ("timedelta64", "timedelta"):
        return times
    return np.asarray(pd.TimedeltaIndex(times) / pd.Timedelta(days=1))


def rounding_of(times: Array) -> float:
    """How far a gap between two of these times may be off.

    On regular schedules, the gaps differed by up to EPS times the largest time if the times were computed, and by up to
    45 times that if they were read from text with 15 digits, as R writes them.
    """
    return 0.0 if (times % 1 == 0).all() else 64 * EPS * float(np.abs(times).max())


def in_units(gaps: Array, unit: float, rounding: float) -> Array:
    """The gaps over the unit, made whole where only rounding keeps them from it. The unit may be rounded too."""
    multiples = gaps / unit
    whole = multiples.round()
    allowed = rounding / unit * (1 if unit == 1 else 1 + whole)
    return np.where(np.abs(multiples - whole) <= allowed, whole, multiples)


@dataclass(frozen=True, eq=False)
class Steps:
    """From each row to the next of its group."""

    earlier: Index
    later: Index
    lag: Index
    """Which of the distinct gaps each step spans."""
    gaps: Array
    """The distinct gaps, in order. Those that differ only by the rounding of the times are one."""
    counts: Index
    rounding: float

    @classmethod
    def of(cls, time: Array, groups: Index) -> "Steps":
        order = np.lexsort((time, groups))
        joined = np.diff(groups[order]) == 0
        earlier = order[:-1][joined]
        later = order[1:][joined]
        rounding = rounding_of(time)
        codes, gaps = pd.factorize(in_units(time[later] - time[earlier], 1, rounding), sort=True)
        starts = np.diff(gaps, prepend=-np.inf) > rounding
        lag = (np.cumsum(starts) - 1)[codes]
        return cls(earlier, later, lag, gaps[starts], np.bincount(lag), rounding)

    def in_units(self, unit: float) -> Array:
        return in_units(self.gaps, unit, self.rounding)

    def are_whole(self, unit: float) -> bool:
        return not (self.in_units(unit) % 1).any()

    def show_sign(self, unit: float) -> bool:
        """Whether the rows keep to a schedule with this step, and enough of them lie an odd number of steps apart."""
        odd = float(self.counts @ (self.in_units(unit) % 2))
        return self.are_whole(unit) and odd >= ODD_SHARE * len(self.lag)

    @property
    def typical(self) -> float:
        """The step of a regular schedule, or else the median gap. It changes with the unit of time as the gaps do."""
        if not len(self.gaps) or self.gaps[0] == 0:
            return 1.0
        median = float(self.gaps[np.searchsorted(np.cumsum(self.counts), len(self.lag) / 2)])
        candidates = (median / steps for steps in range(1, MOST_STEPS + 1))
        return next(filter(self.show_sign, candidates), median)
