"""The record that the precompute leaves, which feeds both the Stan data and the quadrature.

The data are now independent rows. Their columns are ordered: the blocks that do not lead, the fixed columns with
flat priors, those with normal priors (rescaled to unit prior sd), and last the outcome. With x the coefficients of
those columns followed by -1, each row times x, plus the leading block's share, is normal(0, sigma).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, Index, dense, triangle
from marginalstan.linalg.nesting import Tier
from marginalstan.spec.priors import Scale

MOST_PRODUCTS = 2**25


@dataclass(frozen=True, eq=False)
class Block:
    """A term with scales. It has `size` latent values z for each of its `width` columns, column by column.

    A column's coefficients are  mean + null a + root (rotation z + sd (I - rotation rotationᵀ) ξ),  ξ standard normal.
    """

    name: str
    sd_name: str
    cor_name: str
    size: int
    scales: tuple[Scale, ...]
    eta: float | None = None
    root: Array | None = None
    rotation: Array | None = None
    mean: float = 0.0
    mean_at: int | None = None
    """The place of a learned mean among the fixed coefficients."""
    null: Array | None = None
    null_at: int = 0
    center: Array | None = None
    """What was subtracted from the columns. The intercept gives center'coefficients back."""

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


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A leading block with one scale: row i also holds values[i] z[i]. `rows` may be sparse."""

    values: Array
    rows: Any

    @cached_property
    def collapsed(self) -> tuple[Array, Array, Any]:
        """Values, counts and rows with the same density: many rows that share a value become one triangle."""
        width = self.rows.shape[1]
        distinct, which, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        many = np.flatnonzero(counts > width)
        if sparse.issparse(self.rows) or not len(many):
            return self.values, np.ones(len(self.values)), self.rows
        single, order, ends = counts[which] <= width, np.argsort(which, kind="stable"), np.cumsum(counts)
        merged = [triangle(self.rows[order[ends[i] - counts[i] : ends[i]]]) for i in many]
        return (
            np.concatenate([self.values[single], np.repeat(distinct[many], width)]),
            np.concatenate([np.ones(single.sum()), np.outer(counts[many], np.eye(width)[0]).ravel()]),
            np.vstack([self.rows[single], *merged]),
        )

    @cached_property
    def products(self) -> Any:
        """For sparse rows, each row's outer product as a column, so that a weighted Gram matrix is one product.

        Only the upper triangle is held, with its diagonal halved. None if even that is too large.
        """
        rows, width = sparse.csr_array(self.rows).sorted_indices(), self.rows.shape[1]
        stored = np.diff(rows.indptr).astype(np.int64)
        if stored @ stored > MOST_PRODUCTS:
            return None
        partners = np.repeat(rows.indptr[1:], stored) - np.arange(rows.nnz)
        first = np.repeat(np.arange(rows.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        values = rows.data[first] * rows.data[second] / (1 + (first == second))
        cells, ends = rows.indices[first].astype(np.int64) * width + rows.indices[second], stored * (stored + 1) // 2
        return sparse.csc_array((values, cells, np.cumsum(np.append(0, ends))), shape=(width * width, len(stored)))


@dataclass(frozen=True, eq=False)
class Nest:
    """Leading grouping factors, innermost first. Innermost level j has the D rows `rows[:, :, j]`.

    Their first D columns multiply the sum of the effects of that level and of the levels that hold it.
    """

    rows: Array
    tiers: tuple[Tier, ...]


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

    @property
    def count(self) -> int:
        return len(self.origin)


@dataclass(frozen=True, eq=False)
class Precompute:
    n: int
    log_weight: float
    """The sum of the weights' logarithms."""
    sigma: Scale
    blocks: tuple[Block, ...]
    leading: int
    """How many of the blocks, from the first, the lead holds."""
    lead: Spectrum | Nest
    residual: Array
    """The rows in which the leading block has no share. The last is zero but for √rss."""
    fixed: FixedPart
    rounding: float
    """A noise sd below this cannot be told from the rounding of the outcome."""

    @property
    def middle(self) -> tuple[Block, ...]:
        return self.blocks[self.leading :]

    @property
    def columns(self) -> int:
        return self.residual.shape[1]

    @property
    def coefficients(self) -> int:
        return self.fixed.count + sum(block.count * block.width for block in self.blocks)

    @cached_property
    def middle_places(self) -> tuple[slice, ...]:
        ends = np.cumsum([0, *(block.size * block.width for block in self.middle)]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    def all_rows(self, columns: slice | Index) -> Array:
        """Some columns of every row, the lead's rows first."""
        if isinstance(self.lead, Spectrum):
            upper = dense(self.lead.rows[:, columns])
        else:
            taken = self.lead.rows[:, len(self.lead.rows) :][:, columns]
            upper = taken.transpose(0, 2, 1).reshape(taken.shape[0] * taken.shape[2], -1)
        return np.vstack([upper, self.residual[:, columns]])

    def image(self, index: int, column: int, rng: np.random.Generator, count: int) -> Array:
        """Random combinations of the design's columns that one scale governs, in the order of `all_rows`."""
        block = self.blocks[index]
        z = rng.standard_normal((block.size, count))
        if index >= self.leading:
            start = self.middle_places[index - self.leading].start + column * block.size
            return self.all_rows(slice(start, start + block.size)) @ z
        if isinstance(self.lead, Spectrum):
            upper = self.lead.values[:, None] * z
        else:
            for tier in reversed(self.lead.tiers[:index]):
                z = z[tier.parent]
            upper = (self.lead.rows[:, self.lead.tiers[index].columns[column], :, None] * z).reshape(-1, count)
        return np.vstack([upper, np.zeros((len(self.residual), count))])
