"""The outcomes of one design on shared grids: which models can have them, and how a grid is refined."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array, dense, safe_inverse
from marginalstan.outcomes.grid import Effort, GridLayout, Scan, SharedGrid
from marginalstan.outcomes.lattice import NO_AXIS, DesignBasis, Lattice, LatticeAxis
from marginalstan.outcomes.priors import priors_of_each, reference_for
from marginalstan.outcomes.table import Form, Summaries
from marginalstan.posterior import Posterior
from marginalstan.precompute.confounding import warn_if_confounded
from marginalstan.precompute.regression import SIGMA, Key, Regression
from marginalstan.spec.matrix import LARGEST

MOST_CELLS = 2**25
"""In the design's dense columns or in a lattice's factors. It is a limit of our choosing, 256 MB of doubles."""
WORK_OF_A_FIT = 2e8
"""An SVD for which the rows times the squared columns come to this took twice as long as a fit of 80 rows."""
PIECE_CELLS = 2**16
"""Outcomes times nodes times coefficients in one piece of work, so that its arrays stay within a few MB.

Half or twice as many changed the time by no more than it varied between runs.
"""
LEAST_SINGULAR_VALUE = 1e-5
"""Of the fixed columns, each of unit length. Its square is the least eigenvalue of Xᵀ X, so six digits of 16 remain."""


@dataclass(frozen=True, eq=False)
class Level:
    """One attempt. The axes' knee and top are ratios times the block's largest singular value."""

    knee: float
    top: float
    step: float
    """Times 1 / √(2 rank), which is the least sd that a likelihood of that rank can leave a log ratio."""
    effort: Effort


LEVELS = (
    Level(1.0, 1e4, 0.9, Effort(10, np.linspace(-4.8, 6, 10))),
    Level(0.1, 1e7, 0.6, Effort(16, np.linspace(-7, 12, 20))),
    Level(1e-4, 1e7, 0.3, Effort(26, np.linspace(-9.6, 20.8, 39))),
)
"""An outcome passes to the next of these, and at last to a single fit, unless its checks hold.

Each setting was halved and doubled in all three at once, on grid.py's trial outcomes. No mean or sd was then off by
0.01 sds, and no quantile by 0.04. No change was clearly quicker. With two factors, half or twice the step, half the
depth, and half the number or the span of sigma's values each took three times as long or more.
"""
LEAST_RANK = 6
"""A block of lower rank gets the steps of this one, since its prior then sets the posterior's width.

With 4 and 8 levels, the worst quantile was off by 0.011 sds at this value and at half of it, and by 0.004 at twice it.
"""
PAST_EVERY_BEND = 30
"""An axis reaches at least this over the least singular value d. There 1 + r²d² is r²d² to 0.1% for every direction,
so the likelihood has at most one more peak, and a density that is falling goes on falling."""
_building = threading.Lock()


def _can_share(reference: Posterior, outcomes: int) -> bool:
    regression = reference.regression
    scales = sum(block.width for block in regression.blocks)
    learned = sum(key != SIGMA for key in regression.priors)
    if regression.structure is not None or any(block.eta or block.varying for block in regression.blocks):
        return False
    if not learned == scales <= 2 or regression.n <= regression.fixed.count + 1:
        return False
    design = regression.design
    if design.sparse:  # the grid needs columns for effects that are independent a priori
        return False
    columns = regression.fixed.count + sum(design.size(i) * design.width(i) for i in design.order)
    cells = regression.n * columns
    if cells > MOST_CELLS or cells * min(regression.n, columns) > WORK_OF_A_FIT * outcomes:
        return False
    X = regression.fixed_columns(weighted=True)
    values = np.linalg.svd(X * safe_inverse(np.linalg.norm(X, axis=0)), compute_uv=False)
    # The check of the edges takes a variance's tail to fall at least as 1 / r, which needs one more moment than two.
    has_moments = min(reference.moment_limits.values(), default=np.inf) >= 3
    return has_moments and bool(values.min(initial=1) > LEAST_SINGULAR_VALUE)


def _scaled_columns(regression: Regression) -> list[tuple[Key, Array, Array]]:
    """Each scale's key, its weighted columns and their centre, for coefficients that are independent a priori."""
    found = []
    for i, block in enumerate(regression.blocks):
        whole = dense(regression.design.columns(block.position).whole())
        for column, Z in enumerate(np.split(whole, block.width, axis=1)):
            centre = np.zeros(Z.shape[1])
            if block.center is not None:
                centre = block.center if block.root is None else block.center @ block.root
            found.append(((i, column), Z, centre))
    return sorted(found, key=lambda one: -one[1].shape[1])  # the second is factored anew at each ratio of the first


def _layout(regression: Regression, keys: list[Key], form: Form) -> GridLayout:
    fixed = regression.fixed
    # The blocks' centring also took their means and their free directions from the intercept.
    taken = np.zeros(fixed.count)
    known = 0.0
    for block in regression.blocks:
        if block.center is None:
            continue
        known += block.mean * block.center.sum()
        if block.mean_at is not None:
            taken[block.mean_at] = block.center.sum()
        if block.null is not None:
            taken[block.null_at : block.null_at + block.null.shape[1]] = block.center @ block.null
    to_user = np.eye(fixed.count) - np.outer(fixed.intercept, taken)
    every = range(fixed.count)
    reported = [j for name in form.elements if name in fixed.places for j in every[fixed.places[name]]]
    return GridLayout(
        keys=keys,
        freedom=regression.n - fixed.count,
        known_sigma=regression.sigma if isinstance(regression.sigma, float) else None,
        origin=(to_user @ fixed.origin - known * fixed.intercept)[reported],
        transform=(to_user @ fixed.transform)[reported],
        intercept=fixed.intercept[reported],
    )


class Shared:
    """One design's basis and lattices, which threads and workers may share."""

    def __init__(self, reference: Posterior, form: Form) -> None:
        self.reference = reference
        self.form = form
        regression = reference.regression
        scaled = _scaled_columns(regression)
        keys = [key for key, _, _ in scaled]
        absent = 2 - len(scaled)
        Zs = [Z for _, Z, _ in scaled] + [np.zeros((regression.n, 0))] * absent
        centres = [centre for _, _, centre in scaled] + [np.zeros(0)] * absent
        self.basis = DesignBasis(regression.fixed_columns(weighted=True), Zs, centres)
        self.layout = _layout(regression, keys, form)
        self._lattices: dict[int, Lattice | None] = {}

        # The grid has the scales in the order of its axes, and the table has them in that of the terms.
        in_table = sorted(range(len(keys)), key=lambda k: (regression.blocks[keys[k][0]].position, keys[k][1]))
        first = len(self.layout.origin)
        self._order = [*range(first), *(first + k for k in in_table), *range(first + len(keys), len(form.labels))]

    @classmethod
    def of(cls, posterior: Posterior, form: Form, outcomes: int) -> "Shared | None":
        """None if the model's outcomes cannot share a grid, or are too few to pay for it."""
        if len(posterior.inputs.y) < 2 or not form.labels:
            return None
        reference = reference_for(posterior)
        warn_if_confounded(posterior.inputs, posterior.design)
        if not _can_share(reference, outcomes):
            return None
        shared = cls(reference, form)
        return None if shared._lattice(0) is None else shared

    def _lattice(self, number: int) -> Lattice | None:
        with _building:
            if number not in self._lattices:
                self._lattices[number] = self._build(LEVELS[number])
            return self._lattices[number]

    def _build(self, level: Level) -> Lattice | None:
        axes = [NO_AXIS, NO_AXIS]
        for k, values in enumerate(self.basis.singular_values[: len(self.layout.keys)]):
            if not len(values):
                return None
            step = level.step / np.sqrt(2 * max(len(values), LEAST_RANK))
            top = max(level.top / values[0], PAST_EVERY_BEND / self.basis.least_values[k])
            axes[k] = LatticeAxis.spanning(level.knee / values[0], top, step)
        first, second = (len(axis.ratio) for axis in axes)
        directions, rank = self.basis.second.shape
        p = self.basis.X.shape[1] + 2  # the fixed columns, and one for each block's centring
        for_each_first_ratio = directions * (rank + p)  # the second block's directions, and the columns outside them
        for_each_node = p * (rank + 4 * p)  # the shrunk columns, and four p by p matrices, among them R and R⁻¹
        cells = first * (for_each_first_ratio + second * for_each_node)
        return Lattice(self.basis, axes) if cells <= MOST_CELLS else None

    def fit(self, targets: Array) -> Summaries:
        """For outcomes less their offset. One that has numbers but is not done awaits a single fit's remarks."""
        regression = self.reference.regression
        summaries = Summaries.blank(self.form, targets.shape[1])
        size = np.abs(targets).max(axis=0)
        usable = np.flatnonzero((size >= 1 / LARGEST) & (size <= LARGEST))
        if not len(usable):
            return summaries
        priors = priors_of_each(self.reference, targets[:, usable])
        Y = targets[:, usable] - (self.reference.inputs.y - regression.y)[:, None]  # less the blocks' known means
        if regression.design.root_weight is not None:
            Y *= regression.design.root_weight[:, None]

        left = np.arange(len(usable))
        for number, level in enumerate(LEVELS):
            if not len(left) or (lattice := self._lattice(number)) is None:
                break
            cells = len(left) * len(lattice.R) * (regression.fixed.count + 1)
            pieces = math.ceil(cells / PIECE_CELLS)
            for piece in np.array_split(left, min(pieces, len(left))):
                with np.errstate(all="ignore"):
                    grid = SharedGrid(Scan(self.layout, lattice, priors.of(piece), Y[:, piece]), level.effort)
                    summaries[usable[piece]] = self._read(grid)
            left = left[np.isnan(summaries.numbers[usable[left], 0, 0])]
        return summaries

    def _read(self, grid: SharedGrid) -> Summaries:
        summaries = Summaries.blank(self.form, grid.count)
        is_accurate = grid.is_accurate()
        if is_accurate.any():
            numbers = grid.summary(self.form.shares)[:, self._order]
            is_accurate &= np.isfinite(numbers).all(axis=(1, 2))
            summaries.numbers[is_accurate] = numbers[is_accurate]
            summaries.is_done[:] = is_accurate & ~grid.may_have_two_modes() & ~grid.strains_a_prior()
        return summaries
