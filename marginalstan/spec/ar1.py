"""Residuals whose correlation decays with the time between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import EPS, Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import as_vector
from marginalstan.spec.priors import Flat, Normal, Uniform, is_number
from marginalstan.spec.residuals import (
    Bounded,
    Column,
    Correlation,
    Parameter,
    Place,
    State,
    Stated,
    checked_groups,
    distinct_pairs,
    factor_state,
    repeat_error,
    saved_factor,
)

ODD_UNIT = 30
"""A typical gap beyond this factor of 1 leaves the default prior on rho far from uniform on what the data show."""


@dataclass(frozen=True, eq=False)
class Steps:
    """From each row to the next of its group."""

    earlier: Index
    later: Index
    lag: Index
    gaps: Array
    """By lag. Gaps that differ only by the rounding of the times are one."""
    counts: Index


class AR1(Correlation):
    """Residuals that correlate by `rho` to the power of their gap in time, within a group, and keep their sd.

    Parameters
    ----------
    time : array_like
        Each row's time. Rows may come in any order, and the gaps may be uneven.
    groups : array_like, optional
        Each row's series, such as its subject. By default all rows are one series.
    rho : Uniform, Normal or float, optional
        The prior on the correlation at a gap of 1, or the number at which it is fixed. A Normal is truncated to the
        range of `rho`, on which the default is uniform: (-1, 1), or (0, 1) if some gap is not a whole number.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> subject, week = np.divmod(np.arange(40), 5)
    >>> y = np.random.default_rng(0).normal(size=40)
    >>> model = ms.Model(y, [ms.Fixed("b", np.ones(40))], residuals=[ms.AR1(week, subject)])
    >>> "Uniform(-1, 1)" in repr(model)
    True
    """

    parameter_name = "rho"
    time: Array

    def __init__(
        self, time: ArrayLike | pd.Series, groups: Column | None = None, rho: Uniform | Normal | float | None = None
    ) -> None:
        values = as_vector(time, "The time of AR1")
        labelled = first_labelled("AR1", time=time, groups=groups)
        factor = checked_groups(groups, len(values), "AR1", "time")
        self._start(len(values), labelled, time=values, position=values, groups=factor)
        self._state_prior(rho)

    def state(self) -> State:
        return {"time": self.time} | factor_state("groups", self.groups)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["time"], saved_factor("groups", state))

    @cached_property
    def steps(self) -> Steps:
        order = np.lexsort((self.time, self.groups.codes))
        joined = np.diff(self.groups.codes[order]) == 0
        earlier, later = order[:-1][joined], order[1:][joined]
        rounding = _rounding(self.time)
        codes, gaps = pd.factorize(_snapped(self.time[later] - self.time[earlier], rounding), sort=True)
        starts = np.diff(gaps, prepend=-np.inf) > rounding
        lag = (np.cumsum(starts) - 1)[codes]
        return Steps(earlier, later, lag, gaps[starts], np.bincount(lag))

    @cached_property
    def lowest(self) -> float:
        """A negative rho has no fractional power."""
        return 0.0 if (self.steps.gaps % 1).any() else -1.0

    def check(self, place: Place) -> None:
        steps = self.steps
        if not len(steps.gaps):
            raise InputError(
                "Every group of the AR(1) residuals has one row, so nothing can correlate. "
                "The group is the series, as in ar1(time | subject)."
            )
        if steps.gaps[0] == 0:
            i = int(np.argmin(steps.lag))
            rows = np.array([steps.earlier[i], steps.later[i]])
            raise repeat_error("time", self.time[rows[0]], self.groups, rows, place, int(steps.counts[0]) - 1)

    def checked_prior(self, prior: object) -> Stated:
        lowest = self.lowest
        if isinstance(prior, Flat):
            return Uniform(lowest, 1)
        if isinstance(prior, Uniform) and lowest <= prior.lower and prior.upper <= 1:
            return prior
        if isinstance(prior, Normal) and np.ndim(prior.mean) == np.ndim(prior.sd) == 0:
            return prior
        if is_number(prior) and abs(fixed := float(np.asarray(prior))) < 1 and fixed >= lowest:
            return fixed
        raise InputError(
            f"rho lies between {lowest:g} and 1{', as some gap in time is not a whole number' * (lowest == 0)}. Give "
            f"Uniform(lower, upper) within that range, Normal(mean, sd), or a number that fixes it, not {prior!r}."
        )

    def resolved(self, stated: Stated) -> Stated:
        return Uniform(self.lowest, 1) if stated is None else stated

    def parameter(self, stated: Stated) -> Parameter | None:
        prior = self.resolved(stated)
        if isinstance(prior, Normal):
            return Parameter("rho", {}, Bounded(self.lowest, 1.0, *prior.numbers().values()))
        return Parameter("rho", {}, Bounded(prior.lower, prior.upper)) if isinstance(prior, Uniform) else None

    def cautions(self, stated: Stated, learns_sigma: bool) -> list[str]:
        steps, parameter = self.steps, self.parameter(stated)
        typical = steps.gaps[np.searchsorted(np.cumsum(steps.counts), len(steps.lag) / 2)]
        remedy = f"Change the unit of time, as with ar1(I(time / {typical:.3g}) | g), or state a prior on rho"
        if parameter and isinstance(prior := parameter.prior, Bounded):
            if prior.lower < 0 < prior.upper and not (steps.gaps % 2).any():
                return [f"Every gap in time is even, so the data cannot tell rho from -rho. {remedy} that is positive."]
            if stated is None and not 1 / ODD_UNIT <= typical <= ODD_UNIT:
                claim = f"neighbours correlate {'hardly at all' if typical > 1 else 'almost fully'}"
                fact = f"rho is the correlation at a gap of 1, but the typical gap is {typical:.3g}"
                return [f"{fact}, so its uniform prior says that {claim}. {remedy}."]
        return []

    @cached_property
    def _entries(self) -> tuple[Pairs, Index, Index]:
        """The pairs, and the lags on either side of each kind of diagonal entry. One past the last lag is none."""
        steps, rows = self.steps, np.arange(self.n)
        before, after = np.full((2, self.n), len(steps.gaps))
        before[steps.later] = after[steps.earlier] = steps.lag
        diagonal, one, other = distinct_pairs(np.minimum(before, after), np.maximum(before, after))
        first = np.concatenate([rows, steps.earlier, steps.later])
        second = np.concatenate([rows, steps.later, steps.earlier])
        kind = np.concatenate([diagonal, len(one) + steps.lag, len(one) + steps.lag])
        return Pairs(first, second, kind, np.ones(len(kind))), one, other

    @property
    def pairs(self) -> Pairs:
        return self._entries[0]

    def weights(self, value: Array) -> tuple[Array, Array]:
        # A step with correlation r adds r² / (1 - r²) to the 1 at each of its ends, and joins them by -r / (1 - r²).
        r, left = decay(value[:, 0], self.steps.gaps[:, None])
        _, one, other = self._entries
        ends = np.vstack([r * r / left, np.zeros(len(value))])
        return np.vstack([1 + ends[one] + ends[other], -r / left]), self.steps.counts.astype(float) @ np.log(left)

    def like(self, position: Array, groups: Factor) -> Self:
        return type(self)(position, groups)

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        steps, values = self.steps, rng.standard_normal((self.n, len(value)))
        r, left = _checked_decay(value, steps.gaps)
        counter = np.arange(len(steps.lag))
        continues = np.append(False, steps.earlier[1:] == steps.later[:-1])[: len(counter)]
        depth = counter - np.maximum.accumulate(np.where(continues, 0, counter))
        for some in np.split(np.argsort(depth), np.cumsum(np.bincount(depth))[:-1]):
            later, lag = steps.later[some], steps.lag[some]
            values[later] = r[lag] * values[steps.earlier[some]] + np.sqrt(left[lag]) * values[later]
        return values

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        steps, white, log_det = self.steps, values.copy(), np.zeros(values.shape[:2])
        r, left = (part[steps.lag].T[..., None] for part in decay(value[:, 0], steps.gaps[:, None]))
        white[:, steps.later] = (values[:, steps.later] - r * values[:, steps.earlier]) / np.sqrt(left)
        log_det[:, steps.later] = np.log(left[..., 0])
        return white, log_det

    def _around(self, time: Array, codes: Index) -> tuple[Index, Array]:
        """The rows just before and just after each new one, and the gaps, which are infinite where there is none."""
        times, groups = np.append(self.time, time), np.append(self.groups.codes, codes)
        order = np.lexsort((times, groups))
        is_own, before = order < self.n, np.empty(len(time), dtype=np.intp)
        before[order[~is_own] - self.n] = np.cumsum(is_own)[~is_own] - 1
        places = np.array([before, before + 1])
        rows = order[is_own][places.clip(0, self.n - 1)]
        gaps = _snapped(np.abs(self.time[rows] - time), _rounding(times))
        return rows, np.where((places >= 0) & (places < self.n) & (self.groups.codes[rows] == codes), gaps, np.inf)

    def neighbours(self, position: Array, codes: Index) -> tuple[Index, NDArray[np.bool_]]:
        rows, gaps = self._around(position, codes)
        repeats = (gaps == 0).any(axis=0)
        return np.unique(rows[np.isfinite(gaps) & ~repeats]), repeats

    def given(self, residuals: Array, position: Array, codes: Index, value: Array) -> tuple[Array, Array]:
        rows, gaps = self._around(position, codes)
        (r, left), (s, right) = (_checked_decay(value, side) for side in gaps)
        total = left + right - left * right
        return (r * right * residuals[rows[0]] + s * left * residuals[rows[1]]) / total, left * right / total


def _rounding(times: Array) -> float:
    return 0.0 if (times % 1 == 0).all() else 64 * EPS * float(np.abs(times).max())


def _snapped(gaps: Array, rounding: float) -> Array:
    return np.where(np.abs(gaps - gaps.round()) <= rounding, gaps.round(), gaps)


def decay(rho: Array, gap: Array) -> tuple[Array, Array]:
    """r = rho ** gap, and 1 - r² with all its digits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return rho**gap, np.where(gap == 0, 0.0, -np.expm1(2 * gap * np.log(np.abs(rho))))


def _checked_decay(value: Array, gaps: Array) -> tuple[Array, Array]:
    if (fractional := gaps != np.floor(gaps)).any() and (value < 0).any():
        raise InputError(
            f"The new rows make a gap of {gaps[fractional][0]:g} in time, and rho may be negative, which has no "
            "fractional power. Predict at whole gaps, set noise=False, or fit with the prior Uniform(0, 1) on rho."
        )
    return decay(value[:, 0], gaps[:, None])
