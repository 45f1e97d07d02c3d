"""The model as a regression on latent values: its blocks, its fixed coefficients and the centred outcome."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marginalstan.inputs import Inputs
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.linalg.right_vectors import RightVectors
from marginalstan.precompute.design import Design
from marginalstan.precompute.least_squares import LeastSquares, least_squares
from marginalstan.precompute.rounding import OUTCOME_ROUNDING
from marginalstan.spec import Term
from marginalstan.spec.parameters import Parameter, Values, fixed_values
from marginalstan.spec.precision import Structure
from marginalstan.spec.priors import Flat, Normal, Scale, ScalePrior
from marginalstan.spec.structure import SparsePrecision
from marginalstan.spec.variables import Names, term_parameters

Key = tuple[int, int]
"""A scale, as (block, column)."""
SIGMA: Key = (-1, 0)
"""The key of sigma. Like NOISE, it is a label that no block has."""
NOISE = -2
"""Stands in for the block on the axes of the parameters that a term or a residual structure has of its own."""


@dataclass(frozen=True, eq=False)
class VaryingRoot:
    """The root of a block's covariance, where that depends on its term's own parameters."""

    term: Term
    names: Names

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those that are learned."""
        return term_parameters(self.term, self.names)

    def values(self, learned: Values, nodes: int) -> Values:
        """Every parameter under the name that the term declared, from the learned ones under the posterior's."""
        fixed = fixed_values(self.term.stated, nodes)
        return {name: fixed[name] if name in fixed else learned[own] for name, own in self.names.own.items()}

    def __call__(self, learned: Values, nodes: int) -> Array:
        """As (node, effect, effect), or as (node, effect) if it is diagonal."""
        with np.errstate(all="ignore"):
            return self.term.root(self.values(learned, nodes))


@dataclass(frozen=True, eq=False)
class Block:
    """A term with scales. It has `size` latent values z for each of its `width` columns, column by column.

    A column's coefficients are  mean + null a + root (rotation z + sd (I - rotation rotationᵀ) ξ),  ξ standard normal.
    """

    position: int
    """Of its term."""
    name: str
    sd_name: str
    cor_name: str
    size: int
    scales: tuple[Scale, ...]
    eta: float | None = None
    """The shape of the LKJ prior on the columns' correlations. None if they are independent."""
    root: Array | None = None
    """A root of the known covariance between coefficients, or of a penalty's pseudo-inverse."""
    rotation: Array | RightVectors | None = None
    """The right singular vectors of the block's columns, if z is measured along those."""
    mean: float = 0.0
    mean_at: int | None = None
    """The place of a learned mean among the fixed coefficients."""
    null: Array | None = None
    """The directions that a penalty leaves free. Their coefficients a are fixed ones, from `null_at` on."""
    null_at: int = 0
    center: Array | None = None
    """What was subtracted from the columns. The user's intercept is the centred one less center · coefficients."""
    varying: VaryingRoot | None = None
    """If it has one, z is not independent a priori, but has this root. It then has no other root and no rotation."""
    precision: SparsePrecision | None = None
    """If it has one, z has this precision. It then has no root and no rotation, and only a sparse solver takes it."""

    @property
    def width(self) -> int:
        return len(self.scales)

    @property
    def count(self) -> int:
        """Coefficients in a column."""
        return next((len(basis) for basis in (self.root, self.rotation) if basis is not None), self.size)

    @property
    def is_wide(self) -> bool:
        """Whether there are directions that the data never see, which keep their prior."""
        return self.rotation is not None and len(self.rotation) > self.size

    @property
    def is_implicit(self) -> bool:
        """Whether its rotation is formed only when its coefficients are drawn."""
        return isinstance(self.rotation, RightVectors)


@dataclass(frozen=True, eq=False)
class FixedPart:
    """The coefficients as the user wrote them are origin + transform c, less what the blocks' centring took.

    The first `flat` of c have flat priors, and the others are normal(prior_mean, 1).
    """

    places: dict[str, slice]
    labels: tuple[str, ...]
    origin: Array
    transform: Array
    intercept: Array
    """The coefficients that add one to every row."""
    flat: int
    prior_mean: Array
    to_columns: Array
    """From c to the coefficients of the design's centred fixed columns."""
    order: Index
    """Which of the labels each element of c belongs to."""

    @property
    def count(self) -> int:
        return len(self.origin)


@dataclass(frozen=True, eq=False)
class Regression:
    """y = the blocks' columns times their latent values + the fixed columns times c + noise."""

    design: Design
    y: Array
    """Less the offset, the blocks' known means and the origin. Not weighted."""
    sigma: Scale
    structure: Structure | None
    blocks: tuple[Block, ...]
    leading: int
    """How many of the blocks, from the first, lead."""
    fixed: FixedPart
    rounding: float
    """A noise sd below this cannot be told from the rounding of the outcome."""

    @property
    def n(self) -> int:
        return len(self.y)

    @cached_property
    def kept(self) -> dict[str, Any]:
        """What later layers have worked out from it, and would be slow to work out again."""
        return {}

    @property
    def weighted_y(self) -> Array:
        return self.y if self.design.root_weight is None else self.y * self.design.root_weight

    @cached_property
    def log_weight(self) -> float:
        """The sum of the weights' logarithms."""
        return 0.0 if self.design.root_weight is None else 2 * float(np.log(self.design.root_weight).sum())

    @property
    def trailing(self) -> tuple[Block, ...]:
        """The blocks that do not lead."""
        return self.blocks[self.leading :]

    @cached_property
    def trailing_places(self) -> tuple[slice, ...]:
        ends = np.cumsum([0, *(block.size * block.width for block in self.trailing)]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    @property
    def dense_columns(self) -> int:
        """Those of the trailing blocks, the fixed ones, and the outcome."""
        return sum(block.size * block.width for block in self.trailing) + self.fixed.count + 1

    @property
    def noise_parameters(self) -> tuple[Parameter, ...]:
        return () if self.structure is None else self.structure.parameters

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        """Those that the terms learn, and then those of the residual structure."""
        of_terms = (one for block in self.blocks if block.varying for one in block.varying.parameters)
        return (*of_terms, *self.noise_parameters)

    @property
    def varying_blocks(self) -> list[str]:
        """The names of those whose covariance depends on parameters."""
        return [block.name for block in self.blocks if block.varying]

    @property
    def coefficients(self) -> int:
        return self.fixed.count + sum(block.count * block.width for block in self.blocks)

    @cached_property
    def priors(self) -> dict[Key, ScalePrior]:
        """Of the scales that are learned."""
        every = {(i, a): scale for i, block in enumerate(self.blocks) for a, scale in enumerate(block.scales)}
        return {key: scale for key, scale in (every | {SIGMA: self.sigma}).items() if isinstance(scale, ScalePrior)}

    @property
    def is_proper(self) -> bool:
        """Whether every prior is."""
        return not self.fixed.flat and not any(isinstance(prior, Flat) for prior in self.priors.values())

    def is_plain_factor(self, block: Block) -> bool:
        """Whether the block is a grouping factor with no dense root to relate its levels."""
        return block.position in self.design.groupings and block.root is None

    def scale_name(self, key: Key) -> str:
        if key == SIGMA:
            return "sigma"
        block = self.blocks[key[0]]
        return block.sd_name + (f"[{key[1]}]" if block.width > 1 else "")

    @cached_property
    def least_squares(self) -> LeastSquares:
        design = self.design
        fixed = self.fixed
        y = self.weighted_y
        columns = Columns(design.fixed.parts, self.n, design.root_weight)
        products = columns.residual(y, None)[1] @ fixed.to_columns if fixed.count else np.zeros(0)
        return least_squares(design.fixed_factor @ fixed.to_columns, products, float(y @ y), self.n, fixed.prior_mean)

    @property
    def rough_sigma(self) -> float:
        """Where a search for sigma may start."""
        return self.least_squares.spread / 2

    def fixed_columns(self, weighted: bool) -> Array:
        """The n rows of the columns that multiply c."""
        columns = Columns(self.design.fixed.parts, self.n, self.design.root_weight if weighted else None)
        return dense(columns.whole()) @ self.fixed.to_columns


def _block(design: Design, position: int, term: Term, names: Names) -> Block:
    rotation = design.rotation(position)
    scales: tuple[Any, ...] = term.scales
    known = term.covariance
    return Block(
        position=position,
        name=names.value,
        sd_name=names.sd,
        cor_name=names.cor,
        size=design.size(position) if rotation is None else rotation.shape[1],
        scales=scales,
        eta=None if term.correlation is None else term.correlation.eta,
        root=design.root(position),
        rotation=rotation,
        mean=term.mean if isinstance(term.mean, float) else 0.0,
        mean_at=design.fixed.mean_at.get(position),
        null=term.penalty.null if term.penalty is not None else None,
        null_at=design.fixed.null_at.get(position, 0),
        center=design.centers.get(position),
        varying=VaryingRoot(term, names) if term.declared else None,
        precision=known if position in design.sparse and isinstance(known, SparsePrecision) else None,
    )


def _fixed_priors(
    design: Design, terms: Sequence[Term], names: Sequence[Names]
) -> tuple[list[Any], list[str], dict[str, slice]]:
    """Each fixed column's prior and label, and the columns of each posterior variable."""
    fixed = design.fixed
    priors: list[Any] = [Flat()] * len(fixed.center)
    labels = [""] * len(priors)
    places = {}
    for i, (term, name) in enumerate(zip(terms, names, strict=True)):
        if not term.scales:
            place = fixed.places[i]
            places[name.value] = place
            priors[place] = term.prior
            labels[place] = [c if isinstance(c, str) else f"{name.value}[{c}]" for c in term.X.labels]
        if i in fixed.mean_at:
            at = fixed.mean_at[i]
            priors[at] = term.mean
            labels[at] = name.mu
            places[name.mu] = slice(at, at + 1)
        if term.penalty is not None:
            for j in range(term.penalty.null.shape[1]):
                labels[fixed.null_at[i] + j] = f"unpenalised direction {j + 1} of {name.value}"
    return priors, labels, places


def _fixed_part(design: Design, inputs: Inputs, level: float, centred_intercept: bool) -> FixedPart:
    """Standardise and order the fixed coefficients. `level` is what was subtracted from the outcome."""
    fixed = design.fixed
    priors, labels, places = _fixed_priors(design, inputs.terms, inputs.names)
    is_flat = np.array([not isinstance(prior, Normal) for prior in priors], dtype=bool)
    mean = np.array([getattr(prior, "mean", 1.0) for prior in priors], dtype=float)
    sd = np.array([getattr(prior, "sd", 1.0) for prior in priors], dtype=float)

    # Centring the columns adds center · b to the intercept. The prior is on the centred intercept, or on the user's.
    identity = np.eye(len(priors))
    shift = np.outer(fixed.intercept, fixed.center)
    to_columns = identity if centred_intercept else identity + shift
    to_user = identity - shift if centred_intercept else identity

    # A coefficient's unit is its prior sd or, with a flat prior, what gives its column a length of 1.
    lengths = np.linalg.norm(design.fixed_factor @ to_columns, axis=0)
    unit = np.where(is_flat, 1 / np.where(lengths > 0, lengths, 1.0), sd)

    # Flat priors come first. Then long columns precede short ones, which helps an SVD keep small singular values.
    order = np.lexsort([-lengths * unit, ~is_flat])
    flat = int(is_flat.sum())
    origin = level * fixed.intercept
    return FixedPart(
        places=places,
        labels=tuple(labels),
        origin=origin,
        transform=(to_user * unit)[:, order],
        intercept=fixed.intercept,
        flat=flat,
        prior_mean=((mean - origin) / unit)[order][flat:],
        to_columns=(to_columns * unit)[:, order],
        order=order,
    )


def regression_of(design: Design, inputs: Inputs, centred_intercept: bool) -> Regression:
    """The regression of the inputs' outcome on the design. The inputs' default priors must have been filled in."""
    y = inputs.target
    terms = inputs.terms
    weighted_y = y if design.root_weight is None else y * design.root_weight
    rounding = OUTCOME_ROUNDING * float(np.linalg.norm(weighted_y) / np.sqrt(design.n))

    # A block's known mean acts as an offset.
    for i, term in enumerate(terms):
        if isinstance(term.mean, float) and term.mean:
            columns = Columns([Part(term.X.values, design.centers.get(i))], design.n)
            y = y - columns.times(np.full(term.X.shape[1], term.mean))
    level = y.mean() if design.fixed.intercept.any() else 0.0
    blocks = tuple(_block(design, i, terms[i], inputs.names[i]) for i in design.order)
    fixed = _fixed_part(design, inputs, level, centred_intercept)
    return Regression(
        design, y - level, inputs.noise.scale, inputs.noise.structure, blocks, design.leading, fixed, rounding
    )
