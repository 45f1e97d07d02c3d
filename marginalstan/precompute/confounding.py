"""Whether the data can tell the variances and correlations apart.

They cannot if the components V are linearly dependent on the contrasts of the rows, which are the vectors that are
orthogonal to the unpenalised columns. With random contrasts as the probes P, the small matrices PᵀVP are dependent
just when the V are, with probability 1.
"""

import math

import numpy as np

from marginalstan.errors import listing, warn
from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, safe_inverse
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.svd import RANK_TOLERANCE
from marginalstan.precompute.components import Rows, component_count, components, part_at
from marginalstan.precompute.design import Design
from marginalstan.precompute.estimability import MOST_NAMED, involved, null_space

SPARE_PROBES = 3
"""k probes give k (k + 1) / 2 distinct entries, and each component needs one. This margin is added to that least k.

It keeps independent components from looking dependent by chance.
"""
# A dependence in the sample is checked on all the rows, so the sample's size affects only speed. On 57 models, of which
# 8 were large enough to sample, each of these three was halved and doubled, as were the rows for each column and
# component. The warnings were the same, and so was the number of checks.
SAMPLE_ROWS = 200
"""The first check samples this many rows, plus a few for each column and component, and as many for each factor."""
ROWS_A_LEVEL = 10
"""The sample takes one level of each factor for about this many rows, so that some of its rows share a level."""


def _contrasts(design: Design, rows: Rows, n: int, count: int, rng: np.random.Generator) -> Array:
    """The residuals of random vectors from their least squares fit on the unpenalised columns."""
    vectors = rng.standard_normal((n, count))
    if not design.fixed.parts:
        return vectors
    columns = Columns([part_at(part, rows) for part in design.fixed.parts], n)
    R = (columns + Columns([Part(vectors)], n)).r_factor()[0]
    own, products = np.split(R[: columns.width], [columns.width], axis=1)
    scale = safe_inverse(np.linalg.norm(own, axis=0))
    coefficients = np.linalg.lstsq(own * scale, products, rcond=RANK_TOLERANCE)[0] * scale[:, None]
    return vectors - columns.times(coefficients)


def _sample(inputs: Inputs, design: Design, size: int, rng: np.random.Generator) -> Rows | None:
    """A few rows, among which some share a level of each factor. None if that would be much of the data."""
    n = design.n
    structure = inputs.noise.structure
    factors = [grouping.codes for grouping in design.groupings.values()]
    if structure is not None and structure.groups is not None:
        factors.append(structure.groups)
    if n < 2 * size * (1 + len(factors)):
        return None
    if not factors and structure is None:
        return slice(size)  # these are the quickest to read of a block that is not in memory
    chosen = [rng.choice(n, size, replace=False)]
    for codes in factors:
        is_chosen = np.zeros(codes.max() + 1, dtype=bool)
        is_chosen[codes[chosen[0][: size // ROWS_A_LEVEL]]] = True
        members = np.flatnonzero(is_chosen[codes])
        chosen.append(members if len(members) <= size else rng.choice(members, size, replace=False))
    return np.unique(np.concatenate(chosen))


def _confounded(inputs: Inputs, design: Design, rows: Rows, count: int, rng: np.random.Generator) -> list[str]:
    """The variables that take part in a dependence among the components, on these rows, by `count` probes."""
    probes = _contrasts(design, rows, len(inputs.y[rows]), count, rng)
    found = components(inputs, design, rows, probes, rng)
    triangle = np.tri(count, dtype=bool)
    forms = np.column_stack([component.form[triangle] for component in found])
    null = null_space(forms, np.array([component.size for component in found]))
    return list(dict.fromkeys(found[i].name for i in involved(null.basis)))


def warn_if_confounded(inputs: Inputs, design: Design) -> None:
    """Warn of variances and correlations that the data cannot tell apart.

    Components that are independent on a sample of the rows are independent on all, so a sample is tried first.
    """
    count = component_count(inputs)
    columns = len(design.fixed.center)
    if count == 0 or (inputs.scale_names == ["sigma"] and columns < design.n):
        return
    rng = np.random.default_rng(0)
    probes = math.ceil(math.sqrt(2 * count)) + SPARE_PROBES
    sample_size = SAMPLE_ROWS + 2 * columns + 4 * count
    sample = _sample(inputs, design, sample_size, rng)
    if sample is not None and not _confounded(inputs, design, sample, probes, rng):
        return
    if names := _confounded(inputs, design, slice(None), probes, rng):
        warn(
            f"The data cannot determine {listing(names, MOST_NAMED)}: the covariances that these give the rows are "
            "collinear, or are taken up by the fixed columns. "
            "So their estimates, and any variance shares, rest on the priors. "
            "Look for a group with one row a level, a varying slope whose predictor has too few values within a "
            "group, or a term that another already holds, as us(visit | g) holds (1 | g). Drop it, or fix its scale."
        )
