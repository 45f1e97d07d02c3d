"""What an inference method returns."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing, nearest
from marginalstan.linalg.arrays import Array
from marginalstan.posterior import Posterior
from marginalstan.precompute.scales import Scales
from marginalstan.spec.variables import Variable

CHAINS = 4
"""Draws that do not come from Stan are laid out as this many chains."""


@dataclass(frozen=True)
class Report:
    """The facts of a run, as plain values."""

    method: str
    engine: str | None
    seed: int
    timings: dict[str, float]
    problems: tuple[str, ...] = ()
    changed_model: bool = False
    """Whether a template changed the priors of the scales, or more."""
    code: str | None = None
    log_evidence: float | None = None
    error: float | None = None
    tolerance: float | None = None
    changes: tuple[str, ...] = ()
    """Those of the blocks `outcome`, `row_scale` and `coefficient_scale` that a template had."""
    scaled: tuple[str, ...] = ()
    """The terms to whose coefficients it gave scales."""
    ready: str | None = None
    """The template's name, if it came with the package."""


def scale_name(term: str) -> str:
    """The posterior's name for the scales that a template gave a term's coefficients."""
    return f"scale_{term}"


def timings(posterior: Posterior, started: float, **parts: float) -> dict[str, float]:
    """The seconds of each stage. `started` is the reading of `time.perf_counter` when the method began."""
    total = posterior.seconds + time.perf_counter() - started
    return {"precompute": posterior.seconds, **parts, "total": total}


def in_chains(posterior: Posterior, draws: Mapping[str, Array], chains: int = CHAINS) -> dict[str, Array]:
    """From (draw, element) to (chain, draw, ...), for the model's variables and in their order."""
    variables = posterior.inputs.variables
    return {name: draws[name].reshape(chains, -1, *v.shape) for name, v in variables.items() if name in draws}


def in_shapes(posterior: Posterior, moments: Mapping[str, Sequence[Array]]) -> dict[str, Sequence[Array]]:
    """Give flat means and sds the shapes of the model's variables, in the model's order."""
    shaped = {}
    for name, variable in posterior.inputs.variables.items():
        if name not in moments:
            continue
        if len(variable.shape) == 1:
            shaped[name] = moments[name]  # these may be computed on first use, so they are not touched
        else:
            shaped[name] = tuple(moment.reshape(variable.shape) for moment in moments[name])
    return shaped


@dataclass(eq=False)
class Result:
    posterior: Posterior
    report: Report
    draws: dict[str, Array]
    """(chain, draw, ...): the model's variables, then a template's."""
    sample_stats: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    """A template's own data."""
    kept_moments: Mapping[str, Sequence[Array]] = field(default_factory=dict)
    """Means and sds that do not come from `draws`: exact ones, and those of terms that were omitted."""
    stan_data: dict[str, Any] | None = None
    exact_covariance: Callable[[str], Array] | None = None
    """A variable's covariance, from a method that does not need draws for it."""

    @cached_property
    def variables(self) -> dict[str, Variable]:
        variables = dict(self.posterior.inputs.variables)
        for term in self.report.scaled:
            variables.setdefault(scale_name(term), Variable(scale_name(term), variables[term].coords))
        for name, values in self.draws.items():
            coords = {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(values.shape[2:])}
            variables.setdefault(name, Variable(name, coords))
        return variables

    def variable(self, name: str) -> Variable:
        known = self.variables
        if (variable := known.get(str(name).replace("/", "_"))) is None:
            raise InputError(
                f"The posterior has no variable {name!r}.{nearest(name, known)} It has {listing(known, 30)}."
            )
        return variable

    @property
    def shape(self) -> tuple[int, int]:
        """Chains, and draws in each."""
        if not self.draws:
            raise InputError("This fit has moments but no draws. Fit again with draws=4000.")
        chains, draws = next(iter(self.draws.values())).shape[:2]
        return chains, draws

    def draws_of(self, name: str) -> Array:
        if name not in self.draws:
            _ = self.shape  # a fit with no draws at all raises its own error here
            raise InputError(f"This needs the draws of {name!r}, which were omitted. Fit again without it in omit=.")
        return self.draws[name]

    def scales(self, thin: int = 1) -> Scales:
        """The scales of every `thin`-th draw, chain after chain."""
        named = {name: self.draws[name][:, ::thin] for name in self.posterior.inputs.scale_names}
        chains, draws = self.shape
        return Scales.from_draws(self.posterior.regression, named, chains * len(range(0, draws, thin)))

    def moments(self, name: str) -> Sequence[Array]:
        if name in self.kept_moments:
            return self.kept_moments[name]
        draws = self.draws[name]
        # Subtracting the first draw gives a constant element its exact mean, and an sd of exactly 0.
        first = draws[0, 0]
        offsets = draws - first
        ddof = 1 if np.prod(self.shape) > 1 else 0
        return first + offsets.mean(axis=(0, 1)), offsets.std(axis=(0, 1), ddof=ddof)

    def covariance(self, name: str) -> Array:
        if self.exact_covariance is not None:
            return self.exact_covariance(name)
        return np.cov(self.draws_of(name).reshape(int(np.prod(self.shape)), -1), rowvar=False)
