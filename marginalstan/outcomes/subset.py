"""A model on some of its rows, for an outcome that lacks the others. Its columns keep the coding of all the rows."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from marginalstan.errors import InputError, listing, warn
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Index
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.noise import Noise
from marginalstan.spec.precision import Structure
from marginalstan.spec.residuals import Correlation, factor_state, saved_factor
from marginalstan.spec.sigma import Sigma
from marginalstan.spec.terms import Term


def _without_unused_levels(factor: Factor) -> Factor:
    used, codes = np.unique(factor.codes, return_inverse=True)
    return Factor(codes, factor.levels[used])


def _term(term: Term, rows: Index) -> Term:
    other = copy.copy(term)
    cached = [name for name in vars(other) if isinstance(getattr(type(term), name, None), cached_property)]
    for name in cached:
        del vars(other)[name]
    vars(other).update(X=Matrix(term.X.values[rows], term.X.columns), _index=None)
    if term.groups is not None:
        groups = Factor(term.groups.codes[rows], term.groups.levels)
        are_independent = term.covariance is None and not term.declared
        vars(other).update(groups=_without_unused_levels(groups) if are_independent else groups)
    return other


def _sigma(part: Sigma, rows: Index) -> Sigma:
    return Sigma.implying(part.implied, Matrix(part.X.values[rows], part.X.columns))


def _correlation(part: Correlation, rows: Index) -> Correlation:
    """It is made again from its saved state, in which these names have an entry for each row."""
    state = dict(part.state())
    for name in state.keys() & {"time", "position", "visit", "groups"}:
        state[name] = state[name][rows]
    if "groups" in state:
        state |= factor_state("groups", _without_unused_levels(saved_factor("groups", state)))
    if "matrix" in state:
        state["matrix"] = state["matrix"][rows][:, rows]
    other = type(part).from_state(state)
    if other.n != len(rows):
        raise InputError(f"{part!r} cannot leave rows out. Make a model from the rows that this outcome has.")
    return other


def _noise(noise: Noise, rows: Index) -> Noise:
    structure = noise.structure
    if structure is not None:
        parts = replace(
            structure.precision,
            sigma=_sigma(structure.sigma, rows) if structure.sigma else None,
            correlation=_correlation(structure.correlation, rows) if structure.correlation else None,
        )
        priors = dict(structure.priors)
        if structure.sigma and parts.sigma and (is_constant := np.ptp(parts.sigma.X.values, axis=0) == 0).any():
            # A constant column has no sd from which to work out a default, so all the rows give it.
            priors["b_sigma"] = structure.sigma.resolved(priors["b_sigma"])
            labels = listing(np.array(parts.sigma.X.labels)[is_constant])
            warn(f"The residual sd's columns {labels} are constant in this outcome's rows, so priors alone set them.")
        structure = Structure(parts, priors)
    weights = None if noise.weights is None else noise.weights[rows]
    se = None if noise.se is None else noise.se[rows]
    return replace(noise, weights=weights, se=se, structure=structure)


def on_rows(inputs: Inputs, rows: Index) -> Inputs:
    return replace(
        inputs,
        y=inputs.y[rows],
        terms=tuple(_term(term, rows) for term in inputs.terms),
        noise=_noise(inputs.noise, rows),
        offset=None if inputs.offset is None else inputs.offset[rows],
        rows=inputs.rows[rows],
        given_index=None,
    )
