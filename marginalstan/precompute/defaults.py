"""Default priors, which scale with the data. docs/models.md states them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from marginalstan.errors import InputError, warn
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, safe_inverse
from marginalstan.linalg.columns import Columns, summarise
from marginalstan.precompute.design import Design
from marginalstan.spec.noise import Noise
from marginalstan.spec.priors import Exponential, HalfStudentT, LogNormal, Normal, Scale
from marginalstan.spec.terms import FAR, Term, with_priors

# These are the package's own conventions, which docs/models.md states. Changing one changes users' results.
WIDTH = 2.5
"""A default prior's scale, in units of the effect that would account for the outcome's whole sd."""
DF = 3
"""The degrees of freedom of the scales' half-t priors: the fewest whole number that gives a finite variance."""
UNDERSTATED = 0.7
"""A scale under this share of what the model is known to need is replaced by that need."""


def with_defaults(inputs: Inputs, design: Design) -> Inputs:
    """The inputs with every prior that is None filled in."""
    defaults = _Defaults(design, inputs.target, inputs.noise)
    terms = tuple(defaults.term(i, _with_own_defaults(term)) for i, term in enumerate(inputs.terms))
    return replace(inputs, terms=terms, noise=defaults.noise())


def _with_own_defaults(term: Term) -> Term:
    resolved = {name: one.resolved(term.stated[name]) for name, one in term.declared.items()}
    return with_priors(term, **resolved) if resolved else term


def _unit(mean: Array, sd: Array) -> Array:
    """A column's sd, or its size if it is constant, or 1 if it is empty."""
    return np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1.0))


def _at_least(scale: float, need: float) -> float:
    return need if scale < UNDERSTATED * need else scale


class _Defaults:
    def __init__(self, design: Design, y: Array, noise: Noise) -> None:
        self.design = design
        self.y = y
        self.given = noise

    @cached_property
    def sd_y(self) -> float:
        """The outcome's sd. It is raised for under seven rows, and if it is well below the known noise's sd."""
        if np.ptp(self.y) > 0:
            # Widen the prior to the conventional 95% interval of Student's t, if that reaches beyond WIDTH sds.
            few_rows = max(special.stdtrit(len(self.y) - 1, 0.975) / WIDTH, 1.0)
            return _at_least(float(np.std(self.y, ddof=1) * few_rows), self.given.known_sd)
        if self.given.se is not None:
            return float(np.sqrt(np.mean(self.given.se**2)))
        if self.given.known_sd:
            return self.given.known_sd
        raise InputError(
            f"The outcome is constant (it is {self.y[0]:g} in {'its one row' if len(self.y) == 1 else 'every row'}), "
            "so the default priors have no scale. Check the outcome, or state every prior."
        )

    @cached_property
    def unexplained_mean(self) -> float:
        """With no intercept, the part of the outcome's mean that the fixed columns cannot take up."""
        design = self.design
        if not design.fixed.parts:
            return abs(float(self.y.mean()))
        if design.fixed.intercept.any():
            return 0.0
        # Regress a column of ones on the fixed columns, and take the share of its length that is left.
        ones = np.ones(design.n) if design.root_weight is None else design.root_weight
        total, products = Columns(design.fixed.parts, design.n, design.root_weight).residual(ones, None)
        explained = np.linalg.lstsq(design.fixed_factor.T, products)[0]
        return float(abs(self.y.mean()) * max(1 - float(explained @ explained) / total, 0) ** 0.5)

    @cached_property
    def reach(self) -> float:
        """How far a block may have to move the fit."""
        if self.design.fixed.parts:
            return _at_least(self.sd_y, self.unexplained_mean)
        return float(np.hypot(self.sd_y, self.y.mean()))

    def noise(self) -> Noise:
        noise = self.given
        # The prior mean and sd of the change in log sd between the data and the point where it equals log sigma.
        shift = 0.0
        spread = 0.0
        if (structure := noise.structure) is not None:
            for caution in structure.cautions(noise.learns_sigma):
                warn(caution)
            noise = replace(noise, structure=structure.resolved())
            if structure.sigma:
                shift, spread = structure.sigma.extrapolation(structure.priors["b_sigma"])
        if noise.sigma is not None or not noise.has_sigma:
            return noise
        groups_take_mean = any((np.ptp(g.X, axis=0) == 0).any() for g in self.design.groupings.values())
        scale = self.sd_y if groups_take_mean else _at_least(self.sd_y, self.unexplained_mean)
        root_mean_weight = 1 if noise.weights is None else noise.weights.mean() ** 0.5
        rate = 1 / scale / root_mean_weight
        # Where no row has the sd sigma itself, a prior on the outcome's scale would bend b_sigma.
        prior = LogNormal(shift - np.log(rate), np.hypot(WIDTH, spread)) if spread else Exponential(rate)
        return replace(noise, sigma=prior)

    def term(self, position: int, term: Term) -> Term:
        design = self.design
        if not term.scales:
            columns = range(len(design.fixed.center))[design.fixed.places[position]]
            priors = [stated or self._coefficient(j) for stated, j in zip(term.prior, columns, strict=True)]
            return with_priors(term, prior=priors)
        if None not in term.scales:
            return term
        if term.groups is None:
            total_weight = design.n if design.root_weight is None else design.root_weight @ design.root_weight
            root_mean_square = float(np.sqrt(design.squares(position)[0] / total_weight))
            return with_priors(term, scale=self._scale(root_mean_square or 1.0))
        summary = summarise(term.X.values)
        unit = _unit(summary.mean, summary.sd)
        # Varying intercepts apply where the other columns are 0, and the slopes may have far to carry them there.
        distance = np.max(np.abs(summary.mean) * safe_inverse(summary.sd))
        unit = np.where((summary.sd == 0) & (distance > FAR), unit / max(distance, 1), unit)
        if term.typical_covariance is not None:
            unit = unit * np.sqrt(term.typical_covariance.variances.mean())
        return with_priors(term, scale=[s or self._scale(size) for s, size in zip(term.scales, unit, strict=True)])

    def _coefficient(self, j: int) -> Normal:
        fixed = self.design.fixed
        if share := fixed.intercept[j]:
            return Normal(share * self.y.mean(), abs(share) * WIDTH * self.sd_y)
        mean = fixed.summary.mean[j]
        sd = fixed.summary.sd[j]
        slope = self.sd_y / float(_unit(mean, sd))
        if not fixed.intercept.any():
            slope = _at_least(slope, abs(self.y.mean()) / (np.hypot(mean, sd) or 1.0))
        return Normal(0.0, WIDTH * slope)

    def _scale(self, size: float) -> Scale:
        return HalfStudentT(DF, WIDTH * self.reach / size)
