"""Join the factored design, the outcome and the priors into the precompute's record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import EPS, Array, dense, side_by_side, triangle
from marginalstan.linalg.columns import Columns, Part
from marginalstan.precompute.design import Design, structure_root
from marginalstan.precompute.propriety import check_fixed, check_near_zero
from marginalstan.precompute.record import Block, FixedPart, Nest, Precompute, Spectrum
from marginalstan.spec import Fixed, Grouped, Pooled, Term
from marginalstan.spec.priors import Flat, Normal, Scale
from marginalstan.spec.variables import Names

DENSE_CELLS = 2**18
"""A sparse table of rows with fewer cells than this is quicker dense."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """The record, and what the full program and leave-one-out need in order to return to the n rows."""

    record: Precompute
    design: Design
    y: Array
    """Less the offset, the blocks' known means and the origin. Not weighted."""
    fixed_map: Array
    """From the record's fixed coefficients to those of the centred fixed columns."""

    def fixed_columns(self, weighted: bool) -> Array:
        W = self.design.factorisation.W
        return (
            dense(Columns(self.design.fixed.parts, W.n, W.root_weight if weighted else None).whole()) @ self.fixed_map
        )


def _block(design: Design, position: int, term: Any, names: Names) -> Block:
    rotation, root = design.rotations.get(position), structure_root(term)
    scales: tuple[Any, ...] = term.scale if isinstance(term, Grouped) else (term.scale,)
    size = design.parts[position].width // len(scales) if rotation is None else rotation.shape[1]
    block = Block(names.value, names.sd, names.cor, size, scales, root=root, rotation=rotation)
    if isinstance(term, Grouped):
        return replace(block, eta=None if term.correlation is None else term.correlation.eta)
    return replace(
        block,
        mean=term.mean if isinstance(term.mean, float) else 0.0,
        mean_at=design.fixed.mean_at.get(position),
        null=term.penalty.null if term.penalty is not None else None,
        null_at=design.fixed.null_at.get(position, 0),
        center=design.centers.get(position),
    )


def _fixed_priors(
    design: Design, terms: Sequence[Term], names: Sequence[Names]
) -> tuple[list[Any], list[str], dict[str, slice]]:
    fixed = design.fixed
    priors: list[Any] = [Flat()] * len(fixed.center)
    labels, places = [""] * len(priors), {}
    for i, (term, name) in enumerate(zip(terms, names, strict=True)):
        if isinstance(term, Fixed):
            place = places[name.value] = fixed.places[i]
            priors[place] = term.prior
            labels[place] = [c if isinstance(c, str) else f"{name.value}[{c}]" for c in term.X.labels]
        if isinstance(term, Pooled) and i in fixed.mean_at:
            at = fixed.mean_at[i]
            priors[at], labels[at], places[name.mu] = term.mean, name.mu, slice(at, at + 1)
        if isinstance(term, Pooled) and term.penalty is not None:
            for j in range(term.penalty.null.shape[1]):
                labels[fixed.null_at[i] + j] = f"unpenalised direction {j + 1} of {name.value}"
    return priors, labels, places


def reduce(
    design: Design, terms: Sequence[Term], names: Sequence[Names], sigma: Scale, y: Array, centred_intercept: bool
) -> Reduction:
    """`terms` have no default left, and `y` has had the offset subtracted."""
    found, fixed, n = design.factorisation, design.fixed, len(y)
    root_weight = found.W.root_weight
    rounding = 30 * EPS * float(np.linalg.norm(y if root_weight is None else y * root_weight) / np.sqrt(n))
    for i, term in enumerate(terms):
        if isinstance(term, Pooled) and isinstance(term.mean, float) and term.mean:
            y = y - Columns([Part(term.X.values, design.centers.get(i))], n).times(np.full(term.X.shape[1], term.mean))
    level = y.mean() if fixed.intercept.any() else 0.0
    y = y - level
    u, v, rss = found.project(y if root_weight is None else y * root_weight)

    priors, labels, places = _fixed_priors(design, terms, names)
    p, start = len(priors), found.W.width - len(priors)
    flat = np.array([not isinstance(prior, Normal) for prior in priors], dtype=bool)
    mean, sd = (np.array([getattr(prior, name, 1.0) for prior in priors], dtype=float) for name in ("mean", "sd"))
    columns = triangle(np.vstack([dense(found.C[:, start:]), found.R[:, start:]]))
    shear = np.outer(fixed.intercept, fixed.center)
    to_columns, to_user = (np.eye(p), np.eye(p) - shear) if centred_intercept else (np.eye(p) + shear, np.eye(p))
    lengths = np.linalg.norm(columns @ to_columns, axis=0)
    sd = np.where(flat, 1 / np.where(lengths > 0, lengths, 1.0), sd)
    order = np.lexsort([-lengths * sd, ~flat])  # an SVD keeps small singular values if the long columns come first
    fixed_map, origin, flats = (to_columns * sd)[:, order], level * fixed.intercept, int(flat.sum())
    prior_mean = ((mean - origin) / sd)[order][flats:]
    part = FixedPart(places, tuple(labels), origin, (to_user * sd)[:, order], fixed.intercept, flats, prior_mean)

    def finished(rows: Any, outcome: Array) -> Any:
        return side_by_side([rows[:, :start], dense(rows[:, start:]) @ fixed_map, outcome[:, None]])

    keep_sparse = sparse.issparse(found.C) and found.lead.rows * start > DENSE_CELLS
    rows = finished(found.C if keep_sparse else dense(found.C), u)
    residual = finished(np.vstack([found.R, np.zeros(start + p)]), np.append(v, np.sqrt(rss)))
    record = Precompute(
        n=n,
        log_weight=0.0 if root_weight is None else 2 * float(np.log(root_weight).sum()),
        sigma=sigma,
        blocks=tuple(_block(design, i, terms[i], names[i]) for i in design.order),
        leading=design.leading,
        lead=_lead(design, rows),
        residual=residual,
        fixed=part,
        rounding=rounding,
    )
    sizes = np.linalg.norm(columns @ (np.eye(p) + shear), axis=0)
    own = len(fixed.statistics.mean)
    check_fixed(record, fixed_map[:, :flats], columns, np.eye(p) - shear, np.where(sizes > 0, sizes, 1.0), own)
    check_near_zero(record)
    return Reduction(record, design, y, fixed_map)


def _lead(design: Design, rows: Any) -> Spectrum | Nest:
    if design.nest is None:
        values = design.factorisation.lead.values
        return Spectrum(np.zeros(0) if values is None else values, rows)
    R, tiers = design.nest
    if len(R) == len(tiers) == 1:
        return Spectrum(R[0, 0], rows)
    return Nest(np.concatenate([R, dense(rows).reshape(len(R), R.shape[2], -1).transpose(0, 2, 1)], axis=1), tiers)
