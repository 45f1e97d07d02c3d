"""The variance components: the change V in the rows' covariance that each learned variance or correlation makes.

No V is formed, since it is n by n. A component is kept as PᵀVP, for a few probe vectors P.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index, safe_inverse
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.nesting import Grouping
from marginalstan.linalg.right_vectors import RightVectors
from marginalstan.precompute.design import Design
from marginalstan.precompute.estimability import COLLINEAR
from marginalstan.spec.noise import Noise
from marginalstan.spec.parameters import NUDGE, nudged_values
from marginalstan.spec.residuals import symmetric_form
from marginalstan.spec.terms import Term
from marginalstan.spec.variables import Names

Rows = Index | slice
"""Some of the rows, or a slice of them that needs no copy."""


@dataclass(frozen=True, eq=False)
class Component:
    name: str
    """Of its variable in the posterior."""
    form: Array
    """PᵀVP."""
    size: float
    """The form's rounding is about EPS times this. A form that is far smaller is zero."""


def _is_learned(scale: object) -> bool:
    return not isinstance(scale, float)


def part_at(part: Part, rows: Rows) -> Part:
    is_whole = isinstance(rows, slice) and rows == slice(None)
    return part if is_whole else replace(part, values=part.values[rows])


def _level_totals(grouping: Grouping, probes: Array) -> Array:
    """(column, level, probe): the sums over each level's rows of a column times a probe."""
    count = probes.shape[1]
    places = (grouping.codes[:, None] * count + np.arange(count)).ravel()
    totals = [np.bincount(places, (x[:, None] * probes).ravel(), grouping.levels * count) for x in grouping.X.T]
    return np.reshape(totals, (-1, grouping.levels, count))


def _root_size(totals: Array, length: float) -> float:
    """The square root of the size of totalsᵀ totals, for totals whose rounding is about EPS times this length."""
    return float(np.sqrt(length * np.linalg.norm(totals)))


def _orthonormal(X: Array) -> Array:
    """As many columns with the same span, of which any that are not needed are zero."""
    U, values, _ = np.linalg.svd(X * safe_inverse(np.linalg.norm(X, axis=0)), full_matrices=False)
    basis = np.zeros(X.shape)
    basis[:, : len(values)] = U * (values > COLLINEAR)
    return basis


def _own_parameters(term: Term, names: Names, totals: Array, size: float) -> Iterator[Component]:
    """The derivative of V in each of the term's own parameters, by a central difference.

    `totals` has the probes' products with the columns of the term's effects, as (effect, probe).
    """
    for name, ends in nudged_values(term.declared, term.stated):
        below, above = (term.covariance_at(ends, node).whitened(totals) for node in range(2))
        yield Component(names.own[name], (above.T @ above - below.T @ below) / (2 * NUDGE), size)


def _varying_columns(term: Term, names: Names, part: Part, probes: Array) -> Iterator[Component]:
    """The components of a pooled block whose covariance depends on parameters."""
    assert term.typical_covariance is not None
    totals = Columns([Part(probes)], len(probes)).cross(Columns([part], len(probes))).T
    root = term.typical_covariance.root
    whitened = root.T @ totals
    size = _root_size(whitened, float(np.linalg.norm(Columns([part], len(probes)).norms(root)))) ** 2
    if _is_learned(term.scales[0]):
        yield Component(names.sd, whitened.T @ whitened, size)
    yield from _own_parameters(term, names, totals, size)


def _grouped(term: Term, names: Names, rows: Rows, probes: Array) -> Iterator[Component]:
    """With Z_a the columns of effect a, its variance has V = Z_a Z_aᵀ, and a covariance has Z_a Z_bᵀ + Z_b Z_aᵀ.

    So every form comes from the totals Z_aᵀ P.
    """
    assert term.groups is not None
    covariance = term.typical_covariance
    X = term.X.values[rows]
    codes = term.groups.codes[rows]
    if term.correlation is not None and all(map(_is_learned, term.scales)):
        X = _orthonormal(X)  # a free covariance matrix is the same model in any basis, and this one keeps its digits
    if covariance is None:
        present, codes = np.unique(codes, return_inverse=True)
        totals = _level_totals(Grouping(codes, len(present), X), probes)
        lengths = np.linalg.norm(X, axis=0)
    else:
        by_level = _level_totals(Grouping(codes, len(term.groups.levels), X), probes)
        totals = np.array([covariance.whitened(own) for own in by_level])
        lengths = np.sqrt(covariance.variances[codes].clip(0) @ X**2)
        yield from _own_parameters(term, names, by_level[0], _root_size(totals[0], lengths[0]) ** 2)
    sizes = [_root_size(own, length) for own, length in zip(totals, lengths, strict=True)]
    for a, scale in enumerate(term.scales):
        if _is_learned(scale):
            yield Component(names.sd, totals[a].T @ totals[a], sizes[a] ** 2)
        for b in range(a if term.correlation is not None else 0):
            yield Component(names.cor, symmetric_form(totals[a], totals[b]), sizes[a] * sizes[b])


def _pooled(design: Design, position: int, name: str, rows: Rows, probes: Array, rng: np.random.Generator) -> Component:
    # A wide block has already been reduced to n columns.
    is_reduced = design.size(position) > design.n and isinstance(design.rotation(position), RightVectors)
    part = design.latent_columns(position) if is_reduced else design.columns(position).parts[0]
    # One more probe, which is independent of the fixed columns, measures the block's length in the same pass.
    extended = np.column_stack([probes, rng.standard_normal(len(probes))])
    totals = Columns([Part(extended)], len(probes)).cross(Columns([part_at(part, rows)], len(probes))).T
    length = float(np.linalg.norm(totals[:, -1]))
    totals = totals[:, :-1]
    return Component(name, totals.T @ totals, _root_size(totals, length) ** 2)


def _noise(noise: Noise, rows: Rows, probes: Array, rng: np.random.Generator) -> Iterator[Component]:
    """The noise has the covariance D C D, for a diagonal D of sds and a correlation matrix C."""
    structure = noise.structure
    n = len(probes)
    sd = np.ones(n) if noise.root_weight is None else 1 / noise.root_weight[rows]
    predictors = np.zeros((n, 0))
    if structure is not None and structure.sigma is not None:
        predictors = structure.sigma.X.values[rows]
        centred = predictors - predictors.mean(axis=0)
        # D is not linear in b_sigma, so differentiate at a random point where the sds differ by at most a factor e.
        b_sigma = rng.uniform(0.5, 1, centred.shape[1]) * safe_inverse(np.ptp(centred, axis=0))
        log_sd = centred @ b_sigma
        sd = sd * np.exp(log_sd / max(np.ptp(log_sd), 1))
    scaled = probes * sd[:, None]  # D P
    size = float(sd @ sd)

    correlated = scaled  # C D P
    forms: list[tuple[str, Array]] = []
    if structure is not None and structure.correlation is not None:
        correlated, forms = structure.correlation.derivatives(structure.priors, rows, scaled, rng)
    if noise.learns_sigma:
        yield Component("sigma", symmetric_form(scaled, correlated), size)
    for column in predictors.T:
        used = np.flatnonzero(column)
        form = symmetric_form(scaled[used] * column[used, None], correlated[used])
        yield Component("b_sigma", form, float(np.abs(column) @ sd**2))
    yield from (Component(name, form, size) for name, form in forms)


def component_count(inputs: Inputs) -> int:
    """An upper bound on the number of components. It counts a fixed scale if its term also has learned ones."""
    shapes = (inputs.variables[name].shape for name in inputs.scale_names)
    return sum(shape[0] * (shape[0] - 1) // 2 if len(shape) == 2 else int(np.prod(shape)) for shape in shapes)


def components(inputs: Inputs, design: Design, rows: Rows, probes: Array, rng: np.random.Generator) -> list[Component]:
    """Every component of the model, restricted to `rows`. The probes have a row for each of those."""
    found: list[Component] = []
    for i, (term, names) in enumerate(zip(inputs.terms, inputs.names, strict=True)):
        if term.groups is not None:
            found += _grouped(term, names, rows, probes)
        elif term.declared:
            found += _varying_columns(term, names, part_at(design.columns(i).parts[0], rows), probes)
        elif term.scales and _is_learned(term.scales[0]):
            found.append(_pooled(design, i, names.sd, rows, probes, rng))
    return [*found, *_noise(inputs.noise, rows, probes, rng)]
