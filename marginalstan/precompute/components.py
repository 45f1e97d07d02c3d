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
from marginalstan.spec import AR1, Grouped, Pooled, Unstructured
from marginalstan.spec.noise import Noise
from marginalstan.spec.variables import Names

Rows = Index | slice
"""Some of the rows, or a slice of them that needs no copy."""

TYPICAL_CORRELATION = 0.6
"""Where the covariance is not linear in a parameter, it is differentiated at a point with nothing special about it."""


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


def _covariance_form(one: Array, other: Array) -> Array:
    """For the covariance of two effects of a level, from their totals."""
    product = one.T @ other
    return (product + product.T) / 2


def _root_size(totals: Array, length: float) -> float:
    """The square root of the size of totalsᵀ totals, for totals whose rounding is about EPS times this length."""
    return float(np.sqrt(length * np.linalg.norm(totals)))


def _orthonormal(X: Array) -> Array:
    """As many columns with the same span, of which any that are not needed are zero."""
    U, values, _ = np.linalg.svd(X * safe_inverse(np.linalg.norm(X, axis=0)), full_matrices=False)
    basis = np.zeros(X.shape)
    basis[:, : len(values)] = U * (values > COLLINEAR)
    return basis


def _grouped(term: Grouped, names: Names, rows: Rows, probes: Array) -> Iterator[Component]:
    X, codes = term.X.values[rows], term.groups.codes[rows]
    if term.correlation is not None and all(map(_is_learned, term.scale)):
        X = _orthonormal(X)  # a free covariance matrix is the same model in any basis, and this one keeps its digits
    if term.covariance is None:
        present, codes = np.unique(codes, return_inverse=True)
        totals = _level_totals(Grouping(codes, len(present), X), probes)
        lengths = np.linalg.norm(X, axis=0)
    else:
        totals = term.covariance.root.T @ _level_totals(Grouping(codes, len(term.groups.levels), X), probes)
        lengths = np.sqrt(np.diag(term.covariance.matrix)[codes].clip(0) @ X**2)
    sizes = [_root_size(own, length) for own, length in zip(totals, lengths, strict=True)]
    for a, scale in enumerate(term.scale):
        if _is_learned(scale):
            yield Component(names.sd, totals[a].T @ totals[a], sizes[a] ** 2)
        for b in range(a if term.correlation is not None else 0):
            yield Component(names.cor, _covariance_form(totals[a], totals[b]), sizes[a] * sizes[b])


def _pooled(design: Design, position: int, name: str, rows: Rows, probes: Array, rng: np.random.Generator) -> Component:
    # A wide block has already been reduced to n columns.
    is_reduced = design.size(position) > design.n and isinstance(design.rotation(position), RightVectors)
    part = design.latent_columns(position) if is_reduced else design.columns(position).parts[0]
    # One more probe, which is independent of the fixed columns, measures the block's length in the same pass.
    extended = np.column_stack([probes, rng.standard_normal(len(probes))])
    totals = Columns([Part(extended)], len(probes)).cross(Columns([part_at(part, rows)], len(probes))).T
    totals, length = totals[:, :-1], float(np.linalg.norm(totals[:, -1]))
    return Component(name, totals.T @ totals, _root_size(totals, length) ** 2)


def _decayed_sums(steps: Array, values: Array) -> Array:
    """The sums s[i] = values[i] + steps[i] s[i - 1], where steps[0] is 0. Each pass doubles how far back they reach."""
    sums, carried, reach = values.copy(), steps.copy(), 1
    while carried.any():
        sums[reach:] += carried[reach:, None] * sums[:-reach]
        carried[reach:] = carried[reach:] * carried[:-reach]
        reach *= 2
    return sums


def _serial(series: AR1, rho: object, rows: Rows, probes: Array) -> tuple[Array, list[Array]]:
    """C P, and the form of C's derivative if rho is learned."""
    order = np.lexsort((series.time[rows], series.groups.codes[rows]))
    time, codes, ordered = series.time[rows][order], series.groups.codes[rows][order], probes[order]
    continues = np.append(False, codes[1:] == codes[:-1])
    gaps = np.where(continues, np.diff(time, prepend=time[0]), 0)
    if not isinstance(rho, float):
        gaps = gaps / (np.median(gaps[continues]) if continues.any() else 1)
    value = rho if isinstance(rho, float) else TYPICAL_CORRELATION
    steps = np.where(continues, value ** (gaps.round() if value < 0 else gaps), 0)
    from_earlier = _decayed_sums(steps, ordered)
    from_later = _decayed_sums(np.roll(steps, -1)[::-1], ordered[::-1])[::-1]
    correlated = np.empty(probes.shape)
    correlated[order] = from_earlier + from_later - ordered
    if isinstance(rho, float):
        return correlated, []
    # The derivative in log rho multiplies each entry of C by its gap, which is the sum of the gaps between.
    derivative = _decayed_sums(steps, gaps[:, None] * (from_earlier - ordered))
    return correlated, [_covariance_form(ordered, derivative)]


def _by_visit(visits: Unstructured, rows: Rows, probes: Array, rng: np.random.Generator) -> tuple[Array, list[Array]]:
    """C P, and the form of each correlation."""
    count, visit = len(visits.visit.levels), visits.visit.codes[rows]
    present, group = np.unique(visits.groups.codes[rows], return_inverse=True)
    totals = np.zeros((count, len(present), probes.shape[1]))
    totals[visit, group] = probes
    upper = np.triu(rng.uniform(0.5, 1, (count, count)) * TYPICAL_CORRELATION, 1)
    correlated = np.tensordot(np.eye(count) + upper + upper.T, totals, 1)[visit, group]
    return correlated, [_covariance_form(totals[a], totals[b]) for a in range(count) for b in range(a)]


def _noise(noise: Noise, rows: Rows, probes: Array, rng: np.random.Generator) -> Iterator[Component]:
    """The noise has the covariance D C D, for a diagonal D of sds and a correlation matrix C."""
    structure, n = noise.structure, len(probes)
    sd = np.ones(n) if noise.root_weight is None else 1 / noise.root_weight[rows]
    predictors = np.zeros((n, 0))
    if structure is not None and structure.sigma is not None:
        predictors = structure.sigma.X.values[rows]
        centred = predictors - predictors.mean(axis=0)
        b_sigma = rng.uniform(0.5, 1, centred.shape[1]) * safe_inverse(np.ptp(centred, axis=0))
        log_sd = centred @ b_sigma
        sd = sd * np.exp(log_sd / max(np.ptp(log_sd), 1))
    scaled, size = probes * sd[:, None], float(sd @ sd)

    correlated, forms, name = scaled, list[Array](), ""
    if structure is not None and isinstance(structure.correlation, AR1):
        (correlated, forms), name = _serial(structure.correlation, structure.priors["rho"], rows, scaled), "rho"
    elif structure is not None and isinstance(structure.correlation, Unstructured):
        (correlated, forms), name = _by_visit(structure.correlation, rows, scaled, rng), "cor_sigma"

    if noise.learns_sigma:
        yield Component("sigma", _covariance_form(scaled, correlated), size)
    for column in predictors.T:
        used = np.flatnonzero(column)
        form = _covariance_form(scaled[used] * column[used, None], correlated[used])
        yield Component("b_sigma", form, float(np.abs(column) @ sd**2))
    yield from (Component(name, form, size) for form in forms)


def component_count(inputs: Inputs) -> int:
    """It may count a fixed scale too, if its term has others that are learned."""
    shapes = (inputs.variables[name].shape for name in inputs.scale_names)
    return sum(shape[0] * (shape[0] - 1) // 2 if len(shape) == 2 else int(np.prod(shape)) for shape in shapes)


def components(inputs: Inputs, design: Design, rows: Rows, probes: Array, rng: np.random.Generator) -> list[Component]:
    """On some of the rows. The probes have a row for each of those."""
    found: list[Component] = []
    for i, (term, names) in enumerate(zip(inputs.terms, inputs.names, strict=True)):
        if isinstance(term, Grouped):
            found += _grouped(term, names, rows, probes)
        elif isinstance(term, Pooled) and _is_learned(term.scale):
            found.append(_pooled(design, i, names.sd, rows, probes, rng))
    return [*found, *_noise(inputs.noise, rows, probes, rng)]
