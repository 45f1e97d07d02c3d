"""The work on a block of outcomes. It depends on the block alone, and not on where or when it is done."""

from dataclasses import dataclass

import numpy as np

from marginalstan.errors import DataWarning, collecting_warnings
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.outcomes.alone import fit_alone
from marginalstan.outcomes.shared import Shared
from marginalstan.outcomes.subset import on_rows
from marginalstan.outcomes.table import Form, Summaries
from marginalstan.posterior import Posterior
from marginalstan.precompute.design import Design
from marginalstan.progress import showing_progress
from marginalstan.resources import one_blas_thread

FAILURES = (ValueError, RuntimeError, ArithmeticError, IndexError)
"""What ends one outcome's fit and not the others'. InputError, EngineError and LinAlgError are among them."""


def _targets(inputs: Inputs, Y: Array) -> Array:
    return Y if inputs.offset is None else Y - inputs.offset[:, None]


def _faults(Y: Array, offset: Array | None) -> dict[np.intp, str]:
    """The outcomes that cannot be fitted, each with its reason."""
    faults = {}
    lowest = np.fmin.reduce(Y, axis=0)
    highest = np.fmax.reduce(Y, axis=0)
    if offset is not None:
        targets = Y - offset[:, None]
        for j in np.flatnonzero(np.fmin.reduce(targets, axis=0) == np.fmax.reduce(targets, axis=0)):
            faults[j] = "The outcome less the offset is constant."
    for j in np.flatnonzero(lowest == highest):
        faults[j] = f"The outcome is constant: it is {lowest[j]:g} in every row that has it."
    for j in np.flatnonzero(np.isinf(lowest) | np.isinf(highest)):
        faults[j] = "The outcome has an infinite value, as the logarithm of 0 is. To leave its row out, make it NaN."
    for j in np.flatnonzero(np.isnan(lowest)):
        faults[j] = "The outcome is missing in every row."
    return faults


@dataclass(frozen=True, eq=False)
class Task:
    """Outcomes that lack the same rows, if any, and that the grid of all the rows did not finish."""

    places: Index
    """Among the columns of the user's Y."""
    Y: Array
    so_far: Summaries


@dataclass(frozen=True, eq=False)
class Fitter:
    inputs: Inputs
    design: Design | None
    """None for a large one, whose factors a fit drops, so that threads cannot share it."""
    form: Form
    seed: int

    def together(self, shared: Shared | None, Y: Array, first: int) -> tuple[Summaries, list[Task]]:
        """Fit the block's complete outcomes on the shared grid, and list what is left. `first` is the block's place."""
        summaries = Summaries.blank(self.form, Y.shape[1])
        for j, fault in _faults(Y, self.inputs.offset).items():
            summaries.problems[j] = fault
            summaries.is_done[j] = True
        is_missing = np.isnan(Y)
        complete = np.flatnonzero(~is_missing.any(axis=0) & ~summaries.is_done)
        if shared is not None:
            with collecting_warnings(), one_blas_thread():  # the model has already given those of its design
                summaries[complete] = shared.fit(_targets(self.inputs, Y[:, complete]))

        patterns: dict[bytes, list[np.intp]] = {}
        for j in np.flatnonzero(~summaries.is_done):
            patterns.setdefault(np.packbits(is_missing[:, j]).tobytes(), []).append(j)
        tasks = []
        for members in map(np.array, patterns.values()):
            may_share = shared is not None and is_missing[:, members[0]].any()
            together = [members] if may_share else np.split(members, len(members))
            for some in together:
                tasks.append(Task(first + some, Y[:, some], summaries[some]))
        return summaries, tasks

    def apart(self, task: Task) -> tuple[Index, Summaries]:
        """Finish a task: on a grid for its own rows if it lacks some, and then a fit at a time."""
        summaries = task.so_far[np.arange(len(task.places))]  # a copy, since a worker's arrays may be read-only
        rows = np.flatnonzero(~np.isnan(task.Y[:, 0]))
        Y = task.Y[rows]
        with collecting_warnings() as warnings, one_blas_thread(), showing_progress(False):
            try:
                base = Posterior(self.inputs, earlier_design=self.design)
                if len(rows) < len(task.Y):
                    base = Posterior(on_rows(self.inputs, rows))
                    shared = Shared.of(base, self.form, len(task.places))
                    if shared is not None:
                        summaries = shared.fit(_targets(base.inputs, Y))
            except FAILURES as failure:
                summaries.problems[:] = str(failure)
                return task.places, summaries

            # What these rows alone cause, such as an empty column, is news to the user.
            of_rows = [str(warning) for warning in warnings if isinstance(warning, DataWarning)]
            for j, place in enumerate(task.places):
                problems = [] if summaries.is_done[j] else self._alone(base, Y[:, j], place, summaries.numbers[j])
                summaries.problems[j] = " ".join(dict.fromkeys([*problems, *of_rows]))
        return task.places, summaries

    def _alone(self, base: Posterior, y: Array, place: int, numbers: Array) -> list[str]:
        """Return a single fit's problems, and fill in its numbers unless the grid's, which are finer, passed."""
        seed = int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0] >> 1)
        try:
            own, problems = fit_alone(base, y, self.form, seed)
        except FAILURES as failure:
            numbers[:] = np.nan
            return [str(failure)]
        if np.isnan(numbers).any():
            numbers[:] = own
        return problems
