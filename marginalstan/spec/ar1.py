"""Residuals whose correlation decays with the time between them."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from marginalstan.errors import InputError, warn
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.spec.alignment import first_labelled
from marginalstan.spec.gaps import Steps, in_days, in_units, rounding_of
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import as_vector
from marginalstan.spec.parameters import Bounded, Parameter, State, Stated
from marginalstan.spec.priors import Flat, Normal, Uniform, is_number, is_scalar_normal
from marginalstan.spec.residuals import (
    TYPICAL_CORRELATION,
    ColumnLike,
    Correlation,
    checked_groups,
    distinct_pairs,
    example_rows,
    factor_state,
    repeat_error,
    saved_factor,
    symmetric_form,
)
from marginalstan.spec.row_error import Place


class AR1(Correlation):
    """Residuals that correlate by `rho` to the power of their gap in time, within a group, and keep their sd.

    Parameters
    ----------
    time : array_like
        Each row's time: a number, or a date or duration, which counts in days. Rows may come in any order, and the
        gaps may be uneven.
    groups : array_like, optional
        Each row's series, such as its subject. By default all rows are one series.
    rho : Uniform, Normal or float, optional
        The prior on the correlation at a gap of 1, or the number at which it is fixed. A Normal is truncated to the
        range of `rho`: (-1, 1), or (0, 1) if some gap is not a whole number. The default is uniform on the correlation
        at the typical gap, so the unit of time does not matter. Unless that gap is 1, the fit has that correlation
        too, as `rho_gap`.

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
        self, time: ArrayLike | pd.Series, groups: ColumnLike | None = None, rho: Uniform | Normal | float | None = None
    ) -> None:
        values = as_vector(in_days(time), "The time of AR1")
        labelled = first_labelled("AR1", time=time, groups=groups)
        factor = checked_groups(groups, len(values), "AR1", "time")
        self._start(len(values), labelled, time=values, position=values, groups=factor)
        self._state_prior(rho)

    def state(self) -> State:
        return {"time": self.time, "unit": np.array(self.unit)} | factor_state("groups", self.groups)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["time"], saved_factor("groups", state))._in_unit(float(state.get("unit", 1)))

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.time, self.groups.codes)

    @cached_property
    def unit(self) -> float:
        """The gap at which the correlation is a parameter. At a gap far from the data's it could round to 0 or 1."""
        return self._unit_under(self.stated)

    def _unit_under(self, prior: Stated) -> float:
        if prior is None:
            return self.steps.typical
        # A stated prior may allow a negative rho at long gaps, and its axis has digits enough near 1.
        return 1.0 if isinstance(prior, float) else min(self.steps.typical, 1.0)

    def _in_unit(self, unit: float) -> Self:
        other = copy.copy(self)
        vars(other).update(unit=unit)
        return other

    def under(self, prior: Stated) -> Self:
        unit = self._unit_under(prior)
        return self if unit == self.unit else self._in_unit(unit)

    @property
    def spans(self) -> Array:
        """The distinct gaps, in units."""
        return self.steps.in_units(self.unit)

    @property
    def value_name(self) -> str:
        return "rho" if self.unit == 1 else "rho_gap"

    @property
    def value_names(self) -> list[str]:
        return [self.value_name]

    @property
    def lowest(self) -> float:
        """Of rho. A negative number has no fractional power."""
        return -1.0 if self.steps.are_whole(1) else 0.0

    @property
    def rho_has_sign(self) -> bool:
        """Whether a negative correlation at the typical gap is a power of one at a gap of 1."""
        return self.unit % 2 == 1

    def rho(self, at_unit: Array) -> Array:
        """The correlation at a gap of 1, or its size if it can have no sign."""
        size = np.abs(at_unit) ** (1 / self.unit)
        return np.copysign(size, at_unit) if self.rho_has_sign else size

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
        if is_scalar_normal(prior):
            return prior
        if is_number(prior) and abs(fixed := float(np.asarray(prior))) < 1 and fixed >= lowest:
            return fixed
        raise InputError(
            f"rho lies between {lowest:g} and 1{', as some gap in time is not a whole number' * (lowest == 0)}. Give "
            f"Uniform(lower, upper) within that range, Normal(mean, sd), or a number that fixes it, not {prior!r}."
        )

    def resolved(self, stated: Stated) -> Stated:
        """No prior on rho says what the default does, unless the typical gap is 1."""
        return Uniform(self.lowest, 1) if stated is None and self.unit == 1 else stated

    def parameter(self, stated: Stated) -> Parameter | None:
        if isinstance(stated, Normal):
            prior = Bounded(self.lowest, 1.0, float(np.asarray(stated.mean)), float(np.asarray(stated.sd)), self.unit)
        elif isinstance(stated, Uniform):
            prior = Bounded(stated.lower, stated.upper, power=self.unit)
        elif stated is None:
            prior = Bounded(-1.0 if self.steps.are_whole(self.unit) else 0.0, 1.0)
        else:
            return None
        if self.unit == 1:
            return Parameter("rho", {}, prior)
        note = f"the correlation at a gap of {self.unit:.6g}"
        return Parameter("rho_gap", {}, prior, derived={"rho": self.rho}, note=note)

    def cautions(self, stated: Stated, learns_sigma: bool) -> list[str]:
        if stated is None and self.under(None) is not self:
            fact = "This model was saved when rho's default was uniform at a gap of 1, whatever the data's gaps."
            return [f"{fact} For today's default, use replace(priors={{'rho': None}})."]
        parameter = self.parameter(stated)
        prior = None if parameter is None else parameter.prior
        either_sign = isinstance(prior, Bounded) and prior.lower < 0 < prior.upper
        if not either_sign or self.steps.show_sign(self.unit):
            return []
        fact = "All or nearly all the gaps in time are even, so the data can hardly tell rho from -rho."
        return [f"{fact} State a prior on rho that is positive, or use the default."]

    @cached_property
    def _entries(self) -> tuple[Pairs, Index, Index]:
        """The entries of the tridiagonal precision, and the lags on either side of each kind of diagonal entry.

        A lag is an index into the distinct gaps. One past the last lag marks a row with no neighbour on that side.
        """
        steps = self.steps
        rows = np.arange(self.n)
        before, after = self._lags()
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
        r, innovation_variance = decay(value[:, 0], self.spans[:, None])
        _, one, other = self._entries
        ends = np.vstack([r * r / innovation_variance, np.zeros(len(value))])
        diagonal = 1 + ends[one] + ends[other]
        off_diagonal = -r / innovation_variance
        log_det = self.steps.counts.astype(float) @ np.log(innovation_variance)
        return np.vstack([diagonal, off_diagonal]), log_det

    def like(self, position: Array, groups: Factor) -> Self:
        return type(self)(position, groups)._in_unit(self.unit)

    def matched(self, new: Self) -> Self:
        return new._in_unit(self.unit)

    def draw(self, rng: np.random.Generator, value: Array) -> Array:
        steps = self.steps
        values = rng.standard_normal((self.n, len(value)))
        r, innovation_variance = _checked_decay(value, self.spans)
        # A step's depth is its place in its series. The recursion takes all the steps of one depth at once.
        counter = np.arange(len(steps.lag))
        continues = np.append(False, steps.earlier[1:] == steps.later[:-1])[: len(counter)]
        depth = counter - np.maximum.accumulate(np.where(continues, 0, counter))
        for some in np.split(np.argsort(depth), np.cumsum(np.bincount(depth))[:-1]):
            later = steps.later[some]
            lag = steps.lag[some]
            values[later] = r[lag] * values[steps.earlier[some]] + np.sqrt(innovation_variance[lag]) * values[later]
        return values

    def whitened(self, values: Array, value: Array) -> tuple[Array, Array]:
        steps = self.steps
        white = values.copy()
        log_det = np.zeros(values.shape[:2])
        r, innovation_variance = decay(value[:, 0], self.spans[:, None])
        r_by_step = r[steps.lag].T  # (node, step)
        variance_by_step = innovation_variance[steps.lag].T
        innovations = values[:, steps.later] - r_by_step[..., None] * values[:, steps.earlier]
        white[:, steps.later] = innovations / np.sqrt(variance_by_step)[..., None]
        log_det[:, steps.later] = np.log(variance_by_step)
        return white, log_det

    def _around(self, time: Array, codes: Index) -> tuple[Index, Array]:
        """The rows just before and just after each new one, and the gaps in units, infinite where there is none."""
        times = np.append(self.time, time)
        groups = np.append(self.groups.codes, codes)
        order = np.lexsort((times, groups))
        is_own = order < self.n
        before = np.empty(len(time), dtype=np.intp)
        before[order[~is_own] - self.n] = np.cumsum(is_own)[~is_own] - 1
        places = np.array([before, before + 1])
        rows = order[is_own][places.clip(0, self.n - 1)]
        gaps = in_units(np.abs(self.time[rows] - time), self.unit, rounding_of(times))
        return rows, np.where((places >= 0) & (places < self.n) & (self.groups.codes[rows] == codes), gaps, np.inf)

    def neighbours(self, position: Array, codes: Index) -> tuple[Index, NDArray[np.bool_]]:
        rows, gaps = self._around(position, codes)
        repeats = (gaps == 0).any(axis=0)
        return np.unique(rows[np.isfinite(gaps) & ~repeats]), repeats

    def given(self, residuals: Array, position: Array, codes: Index, value: Array) -> tuple[Array, Array]:
        rows, gaps = self._around(position, codes)
        # The process is Markov, so only the two neighbours matter. With r and s the correlations with them,
        # the mean is (r (1 - s²) before + s (1 - r²) after) / (1 - r² s²).
        r, left = _checked_decay(value, gaps[0])  # left is 1 - r²
        s, right = _checked_decay(value, gaps[1])  # right is 1 - s²
        total = left + right - left * right
        mean = (r * right * residuals[rows[0]] + s * left * residuals[rows[1]]) / total
        return mean, left * right / total

    def derivatives(
        self, priors: Mapping[str, Stated], rows: Index | slice, probes: Array, rng: np.random.Generator
    ) -> tuple[Array, list[tuple[str, Array]]]:
        rho = priors["rho"]
        order = np.lexsort((self.time[rows], self.groups.codes[rows]))
        time = self.time[rows][order]
        codes = self.groups.codes[rows][order]
        ordered = probes[order]
        continues = np.append(False, codes[1:] == codes[:-1])
        gaps = np.where(continues, np.diff(time, prepend=time[0]), 0)
        if not isinstance(rho, float):
            gaps = gaps / (np.median(gaps[continues]) if continues.any() else 1)
        value = rho if isinstance(rho, float) else TYPICAL_CORRELATION
        steps = np.where(continues, value ** (gaps.round() if value < 0 else gaps), 0)
        from_earlier = _decayed_sums(steps, ordered)
        from_later = _decayed_sums(np.roll(steps, -1)[::-1], ordered[::-1])[::-1]
        correlated = np.empty(probes.shape)
        correlated[order] = from_earlier + from_later - ordered
        if isinstance(rho, float):
            return correlated, []
        # The derivative in log rho multiplies each entry of C by its gap, which is the sum of the gaps between.
        derivative = _decayed_sums(steps, gaps[:, None] * (from_earlier - ordered))
        return correlated, [("rho", symmetric_form(ordered, derivative))]

    def remarks(self, moments: Callable[[str], Any]) -> list[str]:
        if self.rho_has_sign:
            return []
        mean, sd = map(float, moments("rho_gap"))
        if mean + 2 * sd > 0:
            return []
        hidden = (
            f"Residuals that are {self.unit:.3g} apart in time correlate negatively, by {mean:.2f}, and 'rho' shows "
            f"only the size of that. Read 'rho_gap', or count time in steps, as with "
            f"ar1(I(time / {self.unit:.6g}) | g)."
        )
        return [hidden]

    @property
    def stan_branch(self) -> str:
        return "ar1"

    def stan_context(self, priors: Mapping[str, Stated]) -> dict[str, Any]:
        """The name of the parameter, whether rho has a sign, and whether the prior is on rho."""
        is_stated = priors["rho"] is not None
        return {"serial": SimpleNamespace(name=self.value_name, signed=self.rho_has_sign, stated=is_stated)}

    def _lags(self) -> tuple[Index, Index]:
        """Those of the steps before and after each row. One past the last lag is none."""
        steps = self.steps
        before = np.full(self.n, len(steps.gaps))
        before[steps.later] = steps.lag
        after = np.full(self.n, len(steps.gaps))
        after[steps.earlier] = steps.lag
        return before, after

    def _gap_data(self) -> dict[str, Any]:
        data = {"lags_": len(self.steps.gaps), "gap_": self.spans}
        return data if self.unit == 1 else data | {"gap_unit_": self.unit}

    def marginal_stan_data(self, pairs: Pairs) -> dict[str, Any]:
        i, j = example_rows(pairs)
        before, after = self._lags()
        diagonal = i == j
        own, *sides = distinct_pairs(before[i[diagonal]], after[i[diagonal]])
        place = len(sides[0]) + before[np.where(self.time[i] > self.time[j], i, j)]
        place[diagonal] = own
        data = {"steps_": self.steps.counts, "diagonal_": len(sides[0]), "place_": place + 1}
        return self._gap_data() | data | {"before_": sides[0] + 1, "after_": sides[1] + 1}

    def full_stan_data(self) -> dict[str, Any]:
        previous = np.arange(self.n)
        previous[self.steps.later] = self.steps.earlier
        return self._gap_data() | {"previous_": previous + 1, "lag_": self._lags()[0] + 1}


def _decayed_sums(steps: Array, values: Array) -> Array:
    """The sums s[i] = values[i] + steps[i] s[i - 1], where steps[0] is 0. Each pass doubles how far back they reach."""
    sums = values.copy()
    carried = steps.copy()
    reach = 1
    while carried.any():
        sums[reach:] += carried[reach:, None] * sums[:-reach]
        carried[reach:] = carried[reach:] * carried[:-reach]
        reach *= 2
    return sums


def decay(rho: Array, gap: Array) -> tuple[Array, Array]:
    """r = rho ** gap, and 1 - r² with all its digits. A negative rho takes its sign from the nearest whole gap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        r = np.abs(rho) ** gap
        if (rho < 0).any():
            r = np.where((rho < 0) & (gap.round() % 2 == 1), -r, r)
        return r, np.where(gap == 0, 0.0, -np.expm1(2 * gap * np.log(np.abs(rho))))


def _checked_decay(value: Array, gaps: Array) -> tuple[Array, Array]:
    if (gaps != np.floor(gaps)).any() and (value < 0).any():
        warn(
            "Some new times lie between the steps of the fitted schedule, and neighbours may correlate negatively. "
            "Such a time takes the sign of the nearest step. To rule that out, fit with the prior Uniform(0, 1) on rho."
        )
    return decay(value[:, 0], gaps[:, None])
