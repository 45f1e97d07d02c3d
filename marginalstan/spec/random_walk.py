"""A random walk, or an integrated one, observed at any times.

Both are Markov in a state: the value, and for order 2 also the slope. The term's levels hold the state at the knots.
So the precision is sparse, and a new time depends only on the knots on either side of it.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.resources import require_memory
from marginalstan.spec.alignment import index_of
from marginalstan.spec.gaps import in_days
from marginalstan.spec.levels import Factor, spelling
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import State
from marginalstan.spec.priors import Scale, is_number
from marginalstan.spec.sites import as_coordinates, as_levels
from marginalstan.spec.structure import SparsePrecision, Unseen, root_of_covariance
from marginalstan.spec.terms import Grouped, MatrixLike, NewInput, Term

LEAST_GAP = {1: 1e-9, 2: 1 / 2000}
"""For each order, the least gap between knots, as a share of the whole span.

The precision's condition number grows as 1 / gap for order 1, and as (1 / π gap)⁴ for order 2. These keep it under
about 10¹², so that the walk's slowest swing keeps four digits.
"""
MOST_UNRESOLVED = 0.1
"""The variance of the walk between two knots may be this share of that of the mean of the noise there. What the knots
cannot hold passes for noise, so at this limit it adds about 5% to the sd of that mean."""


class _Walk:
    """The algebra of a walk with an sd of 1. Its effects are the values at the times, then any steps at the knots.

    A step is the slope times the mean gap between times, so that all the effects have the outcome's unit.
    """

    def __init__(self, times: Array, order: int) -> None:
        self.times = times
        self.order = order
        self.least_gap = LEAST_GAP[order] * np.ptp(times)
        self.mean_gap = np.ptp(times) / (len(times) - 1)
        self.knots = np.arange(len(times)) if order == 1 else self._spaced_times()
        """Their positions among the times."""
        self.size = len(times) + (order - 1) * len(self.knots)
        self.slack = self.least_gap**3 / 12
        """For order 2, the variance of a value about the curve through the knots, if it is too near one to be a knot.

        It is the mean of gap³ / 3, the variance a gap after a known state, over the gaps below the least.
        """

    def _spaced_times(self) -> Index:
        following = np.searchsorted(self.times, self.times + self.least_gap)
        following = np.maximum(following, np.arange(1, len(self.times) + 1))
        knots = [0]
        while following[knots[-1]] < len(self.times):
            knots.append(following[knots[-1]])
        knots[-1] = len(self.times) - 1
        return np.array(knots)

    def _rows(self, *entries: tuple[Index, Array | float]) -> sparse.csr_array:
        """A matrix that acts on the effects. Each entry gives every row one effect and its multiplier."""
        effects = np.concatenate([effect for effect, _ in entries])
        multipliers = np.concatenate([np.broadcast_to(value, effect.shape) for effect, value in entries])
        count = len(entries[0][0])
        rows = np.tile(np.arange(count), len(entries))
        return sparse.csr_array((multipliers, (rows, effects)), shape=(count, self.size))

    def covariance(self) -> SparsePrecision:
        """Q = DᵀD, where each row of D makes an independent standard normal value from the effects."""
        left = self.knots[:-1]
        right = self.knots[1:]
        gaps = np.diff(self.times[self.knots])
        if self.order == 1:
            inverse_sd = np.maximum(gaps, self.least_gap) ** -0.5
            D = self._rows((left, -inverse_sd), (right, inverse_sd))
            return SparsePrecision(sparse.csr_array(D.T @ D), constraints=sparse.csr_array(np.ones((1, self.size))))
        # Over a gap, the slope changes with the variance gap. Independently of that, the value departs from the
        # trapezoid rule on the two slopes with the variance gap³ / 12.
        left_step = len(self.times) + np.arange(len(gaps))
        per_step = gaps**-0.5 / self.mean_gap
        turns = self._rows((left_step, -per_step), (left_step + 1, per_step))
        inverse_sd = np.sqrt(12 / gaps**3)
        trapezoid = -inverse_sd * gaps / (2 * self.mean_gap)
        rises = self._rows((left, -inverse_sd), (right, inverse_sd), (left_step, trapezoid), (left_step + 1, trapezoid))
        between = np.setdiff1d(np.arange(len(self.times)), self.knots)
        off_curve = self._rows((between, 1.0)) - self.weights(self.times[between])
        # Holding both ends at 0 leaves the straight line to the fixed effects.
        ends = self._rows((self.knots[[0, -1]], 1.0))
        D = sparse.vstack([turns, rises, off_curve / np.sqrt(self.slack), ends / np.sqrt(self.slack)])
        return SparsePrecision(sparse.csr_array(D.T @ D))

    def _intervals(self, new: Array) -> tuple[Index, Array, Array, Array]:
        """For each time: the nearest interval of knots, its width, the share of it passed, and the time beyond it."""
        knots = self.times[self.knots]
        within = new.clip(knots[0], knots[-1])
        interval = np.minimum(np.searchsorted(knots, within, side="right") - 1, len(knots) - 2)
        width = np.diff(knots)[interval]
        return interval, width, (within - knots[interval]) / width, new - within

    def weights(self, new: Array) -> sparse.csr_array:
        """The mean at these times given the knots: a line or a cubic between two, and a level or a line outside."""
        interval, width, x, beyond = self._intervals(new)
        left = self.knots[interval]
        right = self.knots[interval + 1]
        if self.order == 1:
            return self._rows((left, 1 - x), (right, x))
        to_right = x**2 * (3 - 2 * x)
        left_slope = width * x * (1 - x) ** 2 + np.minimum(beyond, 0)
        right_slope = -width * x**2 * (1 - x) + np.maximum(beyond, 0)
        left_step = len(self.times) + interval
        return self._rows(
            (left, 1 - to_right),
            (right, to_right),
            (left_step, left_slope / self.mean_gap),
            (left_step + 1, right_slope / self.mean_gap),
        )

    def bridge(self, one: Array, other: Array) -> Array:
        """The covariance given the knots, of times that have no knot between them."""
        _, width, x, early_beyond = self._intervals(np.minimum(one, other))
        _, _, y, late_beyond = self._intervals(np.maximum(one, other))
        near = np.minimum(np.abs(early_beyond), np.abs(late_beyond))
        far = np.maximum(np.abs(early_beyond), np.abs(late_beyond))
        # Between two knots only the first summand is not 0, and outside them only the second.
        if self.order == 1:
            return width * x * (1 - y) + near
        return (width**3 * x**2 * (1 - y) ** 2 * (3 * y - x - 2 * x * y) + near**2 * (3 * far - near)) / 6

    def bridge_root(self, new: Array) -> Any:
        """A sparse root of the covariance of sorted times given the knots. A knot makes its two sides independent."""
        stretch = np.searchsorted(self.times[self.knots], new)
        runs = np.split(new, np.flatnonzero(np.diff(stretch)) + 1)
        longest = max(map(len, runs))
        # With 600 new times in a run, order 2 held 11 matrices of their size.
        require_memory(11 * longest**2, f"Joint draws at {longest:,} new times", "Predict fewer rows at a time.")
        roots = [sparse.coo_array(root_of_covariance(self.bridge(run[:, None], run))) for run in runs]
        return sparse.block_diag(roots, format="csr")


class RandomWalk(Grouped):
    """A trend that wanders at random. It is `rw(time)` or `rw(time, order=2)` in a formula.

    Parameters
    ----------
    name : str
        The walk's values are the variable `name`, and its sd over one unit of time is `sd_<name>`.
    time : array_like
        Each row's time, as a number, or as a date or duration, which counts in days. Times may repeat, and be
        unevenly spaced.
    order : {1, 2}, default 1
        With 1 the value walks, and the values sum to 0, so the model needs an intercept. With 2 the slope walks, and
        the first and last values are 0, so the model needs `time` among its fixed columns too. A formula adds it.
    scale : prior or float, optional
        The prior on the sd, or the number at which it is fixed.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> y = np.random.default_rng(0).normal(0, 2, 200).cumsum()
    >>> model = ms.Model(y, [ms.Fixed("b", np.ones(200)), ms.RandomWalk("trend", np.arange(200))], sigma=0.1)
    >>> round(model.fit().mean("sd_trend").item())
    2
    """

    is_group_effect = False
    takes_dates = True
    times: Array
    """The distinct ones, in order."""
    order: int

    def __init__(self, name: str, time: MatrixLike, order: int = 1, scale: Scale | None = None) -> None:
        owner = f"RandomWalk({name!r})"
        if not is_number(order) or order not in (1, 2):
            raise InputError(f"In {owner}, order must be 1, or 2 for an integrated walk, not {order!r}.")
        points, factor = as_levels(as_coordinates(in_days(time), f"The time of {owner}", (1,)).values)
        if len(points) <= order:
            raise InputError(f"{owner} needs at least {order + 1:g} distinct times, but has {len(points)}. Remove it.")
        self._set(times=points[:, 0], order=int(order))
        if order == 2:
            values = [spelling(label) for label in factor.levels.tolist()]
            steps = [f"step at {values[knot]}" for knot in self._walk.knots]
            factor = Factor(factor.codes, np.array(values + steps, dtype=object))
        super().__init__(name, factor, scale=scale, covariance=self._walk.covariance())
        self._set(_index=index_of(time))

    @cached_property
    def _walk(self) -> _Walk:
        return _Walk(self.times, self.order)

    @classmethod
    def from_formula(cls, name: str, columns: Array, groups: Factor | None, order: int = 1) -> Term:
        if groups is not None:
            raise InputError("rw(...) takes no bar. For a series in each group, write ar1(time | g) or (s(time) | g).")
        return cls(name, columns, order)

    @classmethod
    def needs_line(cls, options: Mapping[str, Any]) -> bool:
        return options.get("order") == 2

    def state(self) -> State:
        return {"times": self.times, "order": np.array([self.order])}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        cls._set(term, times=state["times"], order=int(state["order"][0]))
        return term

    @property
    def note(self) -> str:
        return f"{len(self.times):,} times, {'an integrated' if self.order == 2 else 'a'} random walk"

    @property
    def ranked_levels(self) -> slice:
        """The times, without the steps of order 2."""
        return slice(len(self.times))

    def new_input(self, given: Any) -> NewInput:
        points, factor = as_levels(as_coordinates(in_days(given), f"The new time of {self!r}", (1,)).values)
        return NewInput(np.ones((len(factor.codes), 1)), factor, points[:, 0])

    def unseen(self, new: NewInput, levels: Index, value: Mapping[str, Array]) -> Unseen:
        times = new.places[levels]
        walk = self._walk
        return Unseen(walk.weights(times), walk.bridge(times, times), lambda: walk.bridge_root(times))

    def cautions(self, value: Mapping[str, float]) -> Iterator[str]:
        walk = self._walk
        if len(walk.knots) == len(self.times) or "sigma" not in value:
            return
        rows_per_knot = len(self.groups.codes) / len(walk.knots)
        if value["sd"] ** 2 * walk.slack > MOST_UNRESOLVED * value["sigma"] ** 2 / rows_per_knot:
            yield (
                f"{self.name!r} bends within {walk.least_gap:.3g} units of time, the finest that order 2 resolves "
                "over so long a span, so its sd is unreliable. Use order 1, or fit shorter spans."
            )
