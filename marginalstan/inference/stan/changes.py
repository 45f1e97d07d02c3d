"""What a template changes in the model, through its blocks `outcome`, `row_scale` and `coefficient_scale`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing, nearest
from marginalstan.inference.result import scale_name
from marginalstan.inference.stan.layout import Layout
from marginalstan.inference.stan.names import without_comments
from marginalstan.linalg.columns import summarise
from marginalstan.precompute.defaults import WIDTH
from marginalstan.spec import Term

_ASSIGNED = re.compile(r"(?:^|[;{})]|\belse)\s*scale_(\w+)\s*(?:\[[^;=]*\])?\s*(?:[-+*/]|\.[*/])?=(?!=)")
"""A statement that assigns to scale_<something>, and does not declare it."""


def _obstacle(term: Term) -> str | None:
    """Why a scale for each of the term's coefficients has no meaning, or None if it has one."""
    if not term.scales:
        return "is a Fixed term, whose priors are stated in full. Make it a Pooled term"
    if len(term.scales) > 1:
        return "has several columns of effects. Give the one to be scaled a term of its own"
    if term.penalty is not None:
        return "has a penalty, so its coefficients have no prior sds of their own. Leave it as it is"
    return None


def scaled_terms(layout: Layout, statements: str) -> frozenset[str]:
    """The posterior's names for the terms whose `scale_<term>` the statements use."""
    inputs = layout.posterior.inputs
    terms = {
        layout.ids[names.value]: (names.value, term) for term, names in zip(inputs.terms, inputs.names, strict=True)
    }
    allowed = {name: value for name, (value, term) in terms.items() if _obstacle(term) is None}
    statements = without_comments(statements)
    for name in _ASSIGNED.findall(statements):
        if name in terms and name not in allowed:
            value, term = terms[name]
            raise InputError(f"The template sets scale_{name}, but {value!r} {_obstacle(term)}.")
    words = set(re.findall(r"\w+", statements))
    scaled = frozenset(value for name, value in allowed.items() if f"scale_{name}" in words)
    for name in scaled:
        if scale_name(name) in inputs.variables:
            raise InputError(
                f"The template's scales for {name!r} need the name {scale_name(name)!r}. Rename that term."
            )
    if not scaled:
        choices = [f"scale_{name}" for name in allowed]
        hints = [nearest(word, choices) for word in sorted(words) if word.startswith("scale_")]
        raise InputError(
            f"The template's coefficient_scale block scales no term of this model.{next(filter(None, hints), '')} "
            + (f"It may set {listing(choices)}. " if choices else "")
            + 'The horseshoe and the lasso need a Pooled term, as in y ~ pooled("x*").'
        )
    return scaled


@dataclass(frozen=True, eq=False)
class PooledView:
    """A pooled term whose coefficients are independent a priori, as users' templates see it."""

    id: str
    size: str
    sd: str
    _term: Term
    _outcome_sd: float

    @property
    def wide_sd(self) -> float:
        """The sd of the default prior that a typical one of its columns would have as a fixed predictor."""
        column_sd = np.sqrt(np.mean(summarise(self._term.X.values).sd ** 2))
        return float(WIDTH * (self._outcome_sd or 1.0) / (column_sd or 1.0))


def users_context(layout: Layout) -> Mapping[str, Any]:
    """The Jinja variables for a template that changes the model. docs/templates.md lists them."""
    inputs = layout.posterior.inputs
    pooled = []
    for block, view in zip(layout.regression.blocks, layout.blocks, strict=True):
        term = inputs.terms[block.position]
        if not (view.grouped or view.root or view.varying or term.shares_by_fitted_values or term.is_group_effect):
            pooled.append(PooledView(view.id, view.count, view.sd, term, float(np.std(inputs.target))))
    is_positive = (inputs.y > 0).all()
    return {
        "rows": "n_",
        "y": "y_",
        "pooled": pooled,
        "fitted": f"({'offset_ + ' * (inputs.offset is not None)}{layout.linear_predictor})",
        "geometric_mean": float(np.exp(np.log(inputs.y).mean())) if is_positive else np.nan,
    }
