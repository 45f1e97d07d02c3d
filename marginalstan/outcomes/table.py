"""The rows and columns of the table, and its numbers while it is being filled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index
from marginalstan.results.summary import element_names, quantiles


class Form:
    """The same for every outcome: the quantities that are reported, and the statistics of each."""

    def __init__(self, inputs: Inputs, prob: float) -> None:
        effects = {names.value for term, names in zip(inputs.terms, inputs.names, strict=True) if term.scales}
        self.elements: dict[str, Index] = {}
        """Each variable's flat positions that are reported. A correlation matrix has those above its diagonal."""
        self.labels: list[str] = []
        for name, variable in inputs.variables.items():
            if name in effects:
                continue
            every = np.ones(variable.shape)
            self.elements[name] = np.flatnonzero(np.triu(every, 1) if every.ndim == 2 else every)
            labels = element_names(variable)
            self.labels += [labels[i] for i in self.elements[name]]
        self.effects = frozenset(effects)
        self.shares = ((1 - prob) / 2, 0.5, (1 + prob) / 2)
        self.statistics = ["mean", "sd", *quantiles(np.zeros((1, 1)), prob), "p_positive"]


@dataclass(frozen=True, eq=False)
class Summaries:
    numbers: Array
    """(outcome, quantity, statistic). An outcome that has not been fitted has NaN."""
    problems: NDArray[np.object_]
    is_done: NDArray[np.bool_]

    @classmethod
    def blank(cls, form: Form, outcomes: int) -> "Summaries":
        numbers = np.full((outcomes, len(form.labels), len(form.statistics)), np.nan)
        return cls(numbers, np.full(outcomes, "", dtype=object), np.zeros(outcomes, dtype=bool))

    def __getitem__(self, outcomes: Index | slice) -> "Summaries":
        return Summaries(self.numbers[outcomes], self.problems[outcomes], self.is_done[outcomes])

    def __setitem__(self, outcomes: Index | slice, other: "Summaries") -> None:
        self.numbers[outcomes] = other.numbers
        self.problems[outcomes] = other.problems
        self.is_done[outcomes] = other.is_done

    def as_frame(self, form: Form, outcomes: pd.Index) -> pd.DataFrame:
        count = len(form.labels)
        codes = [np.repeat(np.arange(len(outcomes)), count), np.tile(np.arange(count), len(outcomes))]
        index = pd.MultiIndex([outcomes, form.labels], codes, names=["outcome", "variable"], verify_integrity=False)
        table = pd.DataFrame(self.numbers.reshape(-1, len(form.statistics)), index, form.statistics, copy=False)
        table["problem"] = np.repeat(self.problems, count)
        return table
