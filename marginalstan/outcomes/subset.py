"""A model on some of its rows, for an outcome that lacks the others. Its columns keep the coding of all the rows."""

from dataclasses import replace

import numpy as np

from marginalstan.errors import listing, warn
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Index
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.noise import Noise
from marginalstan.spec.precision import Structure
from marginalstan.spec.residuals import Correlation
from marginalstan.spec.row_error import by_position
from marginalstan.spec.sigma import Sigma


def _sigma(part: Sigma, rows: Index) -> Sigma:
    return Sigma.implying(part.implied, Matrix(part.X.values[rows], part.X.columns))


def _correlation(part: Correlation, rows: Index) -> Correlation:
    """It is refused where a model of these rows alone would be, as when no row is left at some visit."""
    other = part.like(part.position[rows], part.groups.on_rows(rows))
    other.check(lambda row: by_position(int(rows[row])))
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
        terms=tuple(term.take(rows) for term in inputs.terms),
        noise=_noise(inputs.noise, rows),
        offset=None if inputs.offset is None else inputs.offset[rows],
        rows=inputs.rows[rows],
        given_index=None,
    )
