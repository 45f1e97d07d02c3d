"""Where the chains of the sweep and of the method "kernels" start, so that they do not all stay in a lesser mode.

If the marginal density is cheap, the usual search finds the modes. If not, a few scouts start in the corners, and each
climbs by the chain's own steps. The marginal density is then needed only if they end in different places, and for a
coarse scan of the scales that may have a mode beyond the corners.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from marginalstan.errors import InputError, listing
from marginalstan.inference.importance import search_seconds
from marginalstan.inference.pace import SLOW_SECONDS
from marginalstan.linalg.arrays import Array, Index
from marginalstan.posterior import Posterior
from marginalstan.posterior.density import Density
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.rivals import VALLEY
from marginalstan.posterior.search import DEPTH, valleys
from marginalstan.posterior.space import Space, can_use_ratios
from marginalstan.posterior.starts import starts
from marginalstan.solvers.choice import choose_solver, node_seconds

# In `benchmarks.constants`, halving or doubling these changed no draw and no problem. That study sends no scouts, so
# MOST_SCOUTS and MET were measured on the method "kernels".
SEARCH_SHARE = 0.3
"""The search is used if it would add no more than this share to the chains' time."""
CHEAP_SECONDS = 0.25
"""It is also used if it would take no longer than this, which a user hardly notices."""
MOST_SCOUTS = 48
"""One for each chain of the method "kernels". That is enough for all the corners of 22 scales."""
MET = 5.0
"""Two scouts have met if they are within this many conditional sds along every axis.

On ten models with 7 to 10 scales, a second mode was reported in 16 of 20 runs, and in 13 with twice this. On a model of
twelve blocks, half of it changed the work of warm-up by 5%.
"""
FAR_BELOW = 12.0
"""A place is ruled out if its log density is this far below another's, which is a factor of 160,000.

One more is allowed for each axis, since a typical draw lies half a unit an axis below its mode.
"""
ABOVE = np.arange(2.0, 10, 1.5)
"""How far above the chains' centre a log scale is scanned. The steps span factors from 7 to 13,000.

On 60 models of `benchmarks.misfits.uneven_blocks`, scouts alone left 3 fits silently wrong. The scan reports those, and
2 fits that were right.
"""
SCAN_SHARE = 0.1
"""That scan is made if it is cheap, or adds no more than this share to the chains' time. It is a chosen budget."""
CHECKED_DRAWS = 20
"""The marginal density is found at about this many draws, whose median shows whether the chains have strayed."""

UNWEIGHED = 'The chains do not weigh them, so the estimates may be wrong. Use fit(method="importance"), which does.'
IN_SEVERAL_PLACES = (
    f"Chains from different starts settle in different places: the posterior has more than one mode. {UNWEIGHED}"
)
STRAYED = 'The chains left the main mode for a lesser one, so the estimates are wrong. Use fit(method="importance").'


def require_fixed_covariances(posterior: Posterior, method: str) -> None:
    """These chains factor each block's covariance once, before they start."""
    if varying := posterior.regression.varying_blocks:
        raise InputError(
            f'The method "{method}" cannot fit {listing(varying)}, whose covariance depends on parameters. '
            'Use method="auto".'
        )


def apart(x: Array, conditional_sd: Array) -> Index:
    """The scouts that have met no earlier one. Both arrays are (scout, axis)."""
    allowed = MET * np.minimum(conditional_sd[:, None], conditional_sd)
    met = np.asarray((np.abs(x[:, None] - x) < allowed).all(axis=2))
    kept: list[int] = []
    for i in np.flatnonzero(np.isfinite(x + conditional_sd).all(axis=1)):
        if not met[i, kept].any():
            kept.append(int(i))
    return np.array(kept or [0])


@dataclass(eq=False)
class Outset:
    posterior: Posterior
    x: Array
    """The starts, as (start, axis). The best is first."""
    density: Density | None
    """The marginal density, if the starts are its modes. Otherwise they are for scouts."""
    seconds: float
    """What the chains themselves are expected to take."""
    disagree: bool = False

    @classmethod
    def of(cls, posterior: Posterior, seconds: float) -> "Outset":
        if search_seconds(posterior) > max(SEARCH_SHARE * seconds, CHEAP_SECONDS):
            return cls(posterior, starts(posterior.space)[:MOST_SCOUTS], None, seconds)
        search = posterior.quick_search
        main_mode = max(search.modes, key=lambda mode: mode.log_mass)
        return cls(posterior, main_mode.x[None], search.density, seconds)

    @property
    def needs_scouts(self) -> bool:
        return self.density is None

    def _affordable_density(self, space: Space, nodes: int, seconds: float) -> Density | None:
        """The marginal density, unless so many nodes would take longer than this, or it does not fit in memory."""
        setup, node = node_seconds(self.posterior.regression)
        if setup + nodes * node > seconds:
            return None
        try:
            return Density(space, choose_solver(self.posterior.regression, for_grid=False))
        except InputError:
            return None

    def judge(self, x: Array, all_start: bool = True) -> Index:
        """Which of the scouts' places may matter, the best first. All may, if the marginal density costs too much.

        If chains will start at all of them, their own diagnostics will show whether the places differ.
        """
        self.disagree = len(x) > 1 and not all_start
        seconds = max(self.seconds, SLOW_SECONDS)
        if len(x) == 1 or not (density := self._affordable_density(self.posterior.space, len(x), seconds)):
            return np.arange(len(x))
        heights = density(x).log_density
        order = np.argsort(-heights)
        lowest_allowed = heights[order[0]] - FAR_BELOW - x.shape[1]
        order = order[heights[order] >= lowest_allowed]
        best, *others = (Mode(x[i], heights[i], np.eye(x.shape[1])) for i in order)
        # A scout stands somewhat off its mode, so the valley seems shallower from there, and never deeper.
        self.disagree = bool((valleys(density, best, others) >= VALLEY).any())
        return order

    def _rising_again(self, centre: Array) -> list[str]:
        """The scales along which the marginal density rises again, far above the chains' centre.

        The outcome may follow a direction in which a block's columns hardly vary, as when their units differ. The
        block's scale then has a mode beyond every scout. A plain grouping factor has no such direction.
        """
        regression = self.posterior.regression
        space = Space(regression, can_use_ratios(regression))  # so that sigma falls as a block explains more
        uneven = [i for i, block in enumerate(regression.blocks) if not regression.is_plain_factor(block)]
        axes = [i for i, axis in enumerate(space.axes) if axis.prior is not None and axis.block in uneven]
        seconds = max(SCAN_SHARE * self.seconds, CHEAP_SECONDS)
        if not axes or not (density := self._affordable_density(space, 1 + len(axes) * len(ABOVE), seconds)):
            return []
        scales = self.posterior.space.decode(centre[None])
        [x] = space.locate(scales.rescaled(np.ones(1)) if space.ratios else scales)
        steps = np.eye(len(x))[axes, None] * ABOVE[:, None]
        heights = density(np.vstack([x, *(x + steps)])).log_density
        along = heights[1:].reshape(len(axes), -1)
        rises = (along[:, 1:] > along[:, :-1]) & (along[:, 1:] > heights[0] - DEPTH)
        return [regression.scale_name(space.axes[i].key) for i in compress(axes, rises.any(axis=1))]

    def problems(self, draws: Array) -> list[str]:
        """Given the chains' draws on the plain axes."""
        if self.density is None:
            if self.disagree:
                return [IN_SEVERAL_PLACES]
            if scales := self._rising_again(np.median(draws, axis=0)):
                rise = f"The posterior may have more than one mode: it rises again at larger {listing(scales)}."
                return [f"{rise} {UNWEIGHED}"]
            return []
        if rivals := self.posterior.rivals:
            return [f"{rivals} {UNWEIGHED}"]
        some = draws[:: max(len(draws) // CHECKED_DRAWS, 1)]
        start, *heights = self.density(np.vstack([self.x, some])).log_density
        lowest_allowed = start - FAR_BELOW - draws.shape[1]
        return [STRAYED] if np.median(heights) < lowest_allowed else []
