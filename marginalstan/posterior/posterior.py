"""A model's posterior, from its inputs to its modes. Each step of the work is done when first needed, and kept."""

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from marginalstan.errors import InputError
from marginalstan.inputs import Inputs
from marginalstan.posterior.rivals import Rivals, rivals
from marginalstan.posterior.search import Search, find_modes
from marginalstan.posterior.space import Space
from marginalstan.precompute.confounding import warn_if_confounded
from marginalstan.precompute.defaults import with_defaults
from marginalstan.precompute.design import Design
from marginalstan.precompute.fixed_columns import intercept_is_centred
from marginalstan.precompute.propriety import check_fixed, check_near_zero, moment_limits
from marginalstan.precompute.regression import Key, Regression, regression_of
from marginalstan.precompute.spread import check_spread
from marginalstan.precompute.statistics import Statistics, statistics_of
from marginalstan.resources import threads_for
from marginalstan.solvers.choice import choose_solver
from marginalstan.solvers.nodewise import NodewiseSolver
from marginalstan.solvers.protocol import Solver

MOST_DENSE_LEVELS = 3000
"""The most levels whose sparse precision is made dense. Their root takes 72 MB, and some 200 MB as text for Stan."""

LARGEST_LOG_DENSITY = 0.01 / np.finfo(float).eps
"""Beyond this, rounding alone changes the density by 1%."""


@dataclass(eq=False)
class Posterior:
    inputs: Inputs
    saved_priors: Inputs | None = None
    """The defaults as they were resolved when a fit was saved."""
    earlier_design: Design | None = field(default=None, repr=False)
    """That of a model with the same terms, which is reused if it fits."""
    seconds: float = 0.0
    """The time that making the model took."""
    loses_digits: bool = False
    """Whether rounding spoils the density at the mode, even with the sturdiest solver for this model."""
    rivals: Rivals | None = None
    """The modes that matter, if the last search found several."""
    keeps_sparse: bool = True
    """Whether a large sparse precision stays sparse."""

    def prepared(self, started: float) -> "Posterior":
        """Do the precompute, and refuse an improper posterior. A large dense part waits for a method that needs it."""
        with threads_for(len(self.inputs.y) * sum(term.X.shape[1] for term in self.inputs.terms) ** 2):
            # Each of these properties checks the model as it is first computed.
            _ = self._independent_stats if self.design.is_small else self.regression
            _ = self.moment_limits
            check_spread(self.regression, self.inputs.target)
            warn_if_confounded(self.inputs, self.design)
        self.seconds = time.perf_counter() - started
        self.earlier_design = None
        return self

    @cached_property
    def design(self) -> Design:
        inputs = self.inputs
        earlier = self.earlier_design
        if earlier is not None and earlier.fits(inputs.terms):
            return earlier
        return Design(inputs.terms, len(inputs.y), inputs.noise, self.keeps_sparse)

    @cached_property
    def _dense(self) -> "Posterior":
        for position in self.design.sparse:
            if (size := self.design.size(position)) > MOST_DENSE_LEVELS:
                raise InputError(
                    f"{self.inputs.terms[position]!r} has {size:,} related levels. This method needs their dense "
                    f"covariance, and takes up to {MOST_DENSE_LEVELS:,}. Use model.fit(), which keeps it sparse."
                )
        return Posterior(self.inputs, self.resolved, seconds=self.seconds, keeps_sparse=False)

    def for_dense_methods(self) -> "Posterior":
        """The same posterior with a dense root for every sparse precision, as every method but "importance" needs."""
        return self._dense if self.design.sparse else self

    @cached_property
    def resolved(self) -> Inputs:
        """The inputs with no default left."""
        return self.saved_priors or with_defaults(self.inputs, self.design)

    @cached_property
    def regression(self) -> Regression:
        centred = intercept_is_centred(self.inputs.terms, self.design.fixed.intercept)
        regression = regression_of(self.design, self.resolved, centred)
        check_fixed(regression)
        return regression

    @property
    def stats(self) -> Statistics:
        if self.regression.structure is not None:
            raise InputError("This needs independent residuals, and the model has a residual structure.")
        return self._independent_stats

    @cached_property
    def _independent_stats(self) -> Statistics:
        """The statistics as if the residuals were independent. They reveal an exact fit under any noise structure."""
        stats = statistics_of(self.regression, self.design.factored)
        check_near_zero(stats)
        return stats

    @cached_property
    def moment_limits(self) -> dict[Key, float]:
        return moment_limits(self.regression)

    @cached_property
    def space(self) -> Space:
        """The plain map between scales and free parameters."""
        return Space(self.regression)

    def _checked(self, search: Search) -> Search:
        """Refuse a density that is lost in rounding, and note what the fit must warn of."""
        solver = search.density.solver
        if self.space.parameters and abs(search.modes[0].log_density) > LARGEST_LOG_DENSITY:
            raise InputError(
                "The outcome lies millions of sds from what the model allows, so rounding hides the posterior of the "
                "scales. Check that the outcome, any known errors and the priors are in the same units."
            )
        if self.regression.structure or isinstance(solver, NodewiseSolver):
            self.loses_digits |= solver.loses_digits(search.scales)
        with np.errstate(all="ignore"):
            self.rivals = rivals(search)
        return search

    def _solver(self, for_grid: bool) -> Solver:
        return choose_solver(self.regression, for_grid, lambda: self.stats)

    @cached_property
    def search(self) -> Search:
        """The modes, by the solver that suits a quadrature grid."""
        return self._checked(find_modes(self._solver(for_grid=True)))

    @cached_property
    def quick_search(self) -> Search:
        """The modes on the plain axes, by the solver that is quickest for nodes that share nothing."""
        return self._checked(find_modes(self._solver(for_grid=False), ratios=False))

    @cached_property
    def ratio_search(self) -> Search:
        """By the same solver, but with sigma integrated out if it can be, which takes fewer nodes."""
        return self._checked(find_modes(self._solver(for_grid=False)))

    @property
    def solver(self) -> Solver:
        """A solver that keeps its digits at the mode."""
        return self.search.density.solver

    def forget_search(self) -> None:
        """Make the next method do its own search, so that its time includes that."""
        for name in ("search", "quick_search", "ratio_search"):
            vars(self).pop(name, None)

    def forget_large_factors(self) -> None:
        """Free the memory of a large design's factorisations. They are made again if they are needed."""
        if not self.design.is_small:
            self.forget_search()
            vars(self).pop("_independent_stats", None)
            self.design.forget()
            self.regression.kept.clear()
