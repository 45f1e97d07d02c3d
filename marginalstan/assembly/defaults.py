"""Default priors, which scale with the data, and the `priors` mapping that overrides them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing, nearest
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.columns import statistics
from marginalstan.precompute.design import Design
from marginalstan.spec import Fixed, Grouped, Pooled, Term
from marginalstan.spec.priors import Exponential, HalfStudentT, Normal, Scale, checked_scale
from marginalstan.spec.variables import Names

WIDTH = 2.5
DF = 3


def _unit(mean: Array, sd: Array) -> Array:
    """A column's sd, or its size if it is constant, or 1 if it is empty."""
    return np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1.0))


class Defaults:
    """Fills in each prior that is None. `y` has had the offset subtracted."""

    def __init__(self, design: Design, y: Array, weights: Array | None, se: Array | None) -> None:
        self.design, self.y, self.weights, self.se = design, y, weights, se

    @cached_property
    def sd_y(self) -> float:
        if np.ptp(self.y) > 0:
            return float(np.std(self.y, ddof=1))
        if self.se is not None:
            return float(np.sqrt(np.mean(self.se**2)))
        raise InputError(
            f"The outcome is constant (it is {self.y[0]:g} in {'its one row' if len(self.y) == 1 else 'every row'}), "
            "so the default priors have no scale. Check the outcome, or state every prior."
        )

    @cached_property
    def reach(self) -> float:
        """How far a block may have to move the fit: to the outcome's mean too, if nothing else can."""
        return self.sd_y if self.design.fixed.parts else float(np.hypot(self.sd_y, self.y.mean()))

    def sigma(self, given: Scale | None) -> Scale:
        if given is not None:
            return given
        return Exponential(1 / (self.sd_y * (1.0 if self.weights is None else np.sqrt(self.weights.mean()))))

    def term(self, position: int, term: Term) -> Term:
        if isinstance(term, Fixed):
            fixed, place = self.design.fixed, self.design.fixed.places[position]
            unit = _unit(fixed.statistics.mean[place], fixed.statistics.sd[place])
            return term._with_priors(prior=list(map(self._coefficient, term.prior, unit, fixed.intercept[place])))
        if isinstance(term, Pooled):
            return term if term.scale else term._with_priors(scale=self._scale(self._block_size(position)))
        if None not in term.scale:
            return term
        stats = statistics(term.X.values)
        unit = _unit(stats.mean, stats.sd)
        if term.covariance is not None:
            unit = unit * np.sqrt(np.diag(term.covariance.matrix).mean())
        return term._with_priors(scale=[s or self._scale(size) for s, size in zip(term.scale, unit, strict=True)])

    def _coefficient(self, given: Any, unit: float, share: float) -> Any:
        if given is not None:
            return given
        if share:
            return Normal(share * self.y.mean(), abs(share) * WIDTH * self.sd_y)
        return Normal(0.0, WIDTH * self.sd_y / unit)

    def _scale(self, size: float) -> Scale:
        return HalfStudentT(DF, WIDTH * self.reach / size)

    def _block_size(self, position: int) -> float:
        """The root mean square of the block's contribution to a row, a priori, when its scale is 1."""
        design, found = self.design, self.design.factorisation
        if design.order.index(position) < design.leading:
            squares = np.sum(np.square(found.lead.values))  # type: ignore[arg-type]
        else:
            at = design.order.index(position) - design.leading
            start = sum(part.width for part in found.W.parts[:at])
            place = slice(start, start + found.W.parts[at].width)
            squares = (found.C[:, place] ** 2).sum() + (found.R[:, place] ** 2).sum()
        weight = found.W.root_weight
        return float(np.sqrt(squares / (found.W.n if weight is None else weight @ weight))) or 1.0


def _targets(terms: Sequence[Term], names: Sequence[Names]) -> dict[str, list[tuple[int, str, int | None]]]:
    """What each key of `priors` sets: the term's position, its argument, and one column or all."""
    whole: dict[str, list[tuple[int, str, int | None]]] = {}
    labelled: dict[str, list[tuple[int, str, int | None]]] = {}
    for i, (term, name) in enumerate(zip(terms, names, strict=True)):
        variable, argument = (name.value, "prior") if isinstance(term, Fixed) else (name.sd, "scale")
        whole[variable] = [(i, argument, None)]
        if isinstance(term, Pooled):
            whole[name.mu] = [(i, "mean", None)]
            continue
        if isinstance(term, Grouped) and len(term.scale) > 1:
            whole[name.cor] = [(i, "correlation", None)]
        for j, label in enumerate(term.X.labels):
            whole[f"{variable}[{label}]"] = [(i, argument, j)]
            if isinstance(term, Fixed):
                labelled.setdefault(str(label), []).append((i, argument, j))
    return labelled | whole


def with_priors(
    terms: Sequence[Term], names: Sequence[Names], sigma: Scale | None, has_sigma: bool, priors: Any
) -> tuple[list[Term], Scale | None]:
    """Apply a mapping keyed by posterior variable or coefficient label. One coefficient's key beats its term's."""
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a mapping such as {{'sigma': HalfNormal(1)}}, not {type(priors).__name__}.")
    changed, targets = list(terms), _targets(terms, names)
    if has_sigma:
        targets.pop("sigma", None)
        sigma = checked_scale(priors.get("sigma", sigma), "sigma")
    edits = []
    for key, prior in priors.items():
        if key == "sigma" and has_sigma:
            continue
        if key not in targets:
            valid = ["sigma"] * has_sigma + sorted(
                targets, key=lambda key: ("[" in key, targets[key][0][2] is not None)
            )
            raise InputError(
                f"priors has the unknown key {key!r}.{nearest(key, valid)} The keys are {listing(valid, 40)}."
            )
        if len(targets[key]) > 1:
            choices = [f"{names[i].value}[{key}]" for i, _, _ in targets[key]]
            raise InputError(f"More than one term has a column {key!r}. In priors, use one of {listing(choices)}.")
        edits.append((*targets[key][0], prior))
    for i, argument, column, prior in sorted(edits, key=lambda edit: edit[2] is not None):
        value = prior
        if column is not None:
            value = list(getattr(changed[i], argument))
            value[column] = prior
        changed[i] = changed[i]._with_priors(**{argument: value})
    return changed, sigma
