"""What an engine is asked for and what it returns, the same for both engines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from marginalstan.arguments import fraction, whole
from marginalstan.errors import EngineError, InputError

_MOST_ITERATIONS = 10**9  # warm-up and draws together must fit in Stan's 32-bit counter
_RANGES = {
    "draws": (1, _MOST_ITERATIONS),
    "warmup": (0, _MOST_ITERATIONS),
    "chains": (1, 1000),  # this package's own limit, which catches a number of draws given as chains
    "seed": (0, 2**32 - 1),  # Stan's seed is an unsigned 32-bit integer
    "max_treedepth": (1, 30),  # a deeper tree's steps would overflow a 32-bit counter
}

# ArviZ's name for each of the sampler's statistics: Stan's name, and the type.
_STATS: dict[str, tuple[str, type]] = {
    "lp": ("lp__", float),
    "acceptance_rate": ("accept_stat__", float),
    "step_size": ("stepsize__", float),
    "tree_depth": ("treedepth__", int),
    "n_steps": ("n_leapfrog__", int),
    "diverging": ("divergent__", bool),
    "energy": ("energy__", float),
}


@dataclass(frozen=True, eq=False)
class Initial:
    """Where each chain starts in the program's first parameters, and their rough posterior covariance.

    `values` has them by name and `free` unconstrained, both with a row for each chain. `others` counts the
    unconstrained parameters after them, if that is known. Those start as Stan would start them.
    """

    values: dict[str, np.ndarray]
    free: np.ndarray
    covariance: np.ndarray
    others: int | None

    def inverse_metric(self, others: int, dense: bool) -> np.ndarray:
        variances = np.append(np.diag(self.covariance), np.ones(others))
        if not dense:
            return variances
        metric = np.diag(variances)
        size = len(self.covariance)
        metric[:size, :size] = (self.covariance + self.covariance.T) / 2
        return metric


@dataclass(frozen=True)
class Settings:
    """How to run NUTS. `draws` and `warmup` count the iterations of each chain."""

    draws: int
    warmup: int
    chains: int
    seed: int
    progress: bool | None = None
    adapt_delta: float = 0.8
    max_treedepth: int = 10
    """These two are Stan's own defaults."""
    dense_metric: bool = False
    initial: Initial | None = None
    climbs: bool = False
    """Whether the chains first climb from `initial` to the mode, for a dense metric. Only the embedded engine can."""

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            object.__setattr__(self, name, whole(getattr(self, name), name, least, most))
        object.__setattr__(self, "adapt_delta", fraction(self.adapt_delta, "adapt_delta"))

    @property
    def iterations(self) -> int:
        """The iterations of all chains together, warm-up included."""
        return self.chains * (self.warmup + self.draws)

    @property
    def metric(self) -> str:
        """Stan's name for the metric."""
        return "dense_e" if self.dense_metric else "diag_e"


@dataclass(frozen=True)
class Run:
    """The draws after warm-up.

    `variables` holds every parameter, transformed parameter and generated quantity that has any elements, as floats
    shaped (chain, draw, *declared shape). `stats` holds the sampler's statistics under ArviZ's names, and `timings`
    the seconds spent on "compile" and "sampling".
    """

    variables: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    engine: str
    timings: dict[str, float]


def split_variables(columns: Sequence[str], table: np.ndarray) -> dict[str, np.ndarray]:
    """View a (chain, draw, column) table as variables. Columns are named like `L[2,1]`, first index fastest."""
    if table.size and np.isnan(table.min()):
        failed = np.isnan(table).any(axis=2)
        raise failed_quantities(f"{failed.sum()} of {failed.size} draws hold NaN")
    variables = {}
    start = 0
    for name, group in groupby(columns, key=lambda column: column.partition("[")[0]):
        members = list(group)
        last_index = members[-1][len(name) + 1 : -1]
        shape = [int(size) for size in last_index.split(",") if size]
        block = table[:, :, start : start + len(members)].reshape(*table.shape[:2], *shape[::-1])
        variables[name] = block.transpose(0, 1, *range(block.ndim - 1, 1, -1))
        start += len(members)
    return variables


def name_stats(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give the sampler's columns ArviZ's names and types."""
    return {name: columns[stan_name].astype(kind) for name, (stan_name, kind) in _STATS.items()}


def rejected_program(stanc_message: str) -> InputError:
    """The error for a program that stanc refuses. Its message quotes the offending line."""
    return InputError(f"The Stan program does not compile.\n{stanc_message.strip()}")


def rejected_data(stan_message: str) -> InputError:
    """The error for data that do not match the program's declarations."""
    return InputError(f"The data do not suit the Stan program: {stan_message.strip()}")


def failed_quantities(detail: str) -> EngineError:
    """The error for generated quantities that Stan could not compute."""
    return EngineError(
        f"Stan failed to compute the generated quantities: {detail}. In a template, look for an index out of range, "
        "an invalid argument to a function, or a variable that is never assigned."
    )
