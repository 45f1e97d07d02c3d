"""The terms' columns, the choice of the block that leads, and their factorisations. None of it needs the outcome."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from marginalstan.linalg.arrays import Array, dense, r_factor
from marginalstan.linalg.columns import SMALLEST_SQUARES, Columns, ColumnSummary, Part, centred, summarise
from marginalstan.linalg.factorisation import Factorisation, Leading, factorise
from marginalstan.linalg.nesting import Grouping, Tier, factor_nest, largest_nest, parent_of
from marginalstan.linalg.right_vectors import RightVectors
from marginalstan.linalg.svd import svd, wide_svd
from marginalstan.precompute.fixed_columns import fixed_columns, intercept_is_centred, with_free_directions
from marginalstan.resources import require_memory
from marginalstan.spec import Term
from marginalstan.spec.noise import Noise
from marginalstan.spec.precision import Structure
from marginalstan.spec.structure import SPARSE_EFFECTS

SMALL_COLUMNS = 300
"""A design with up to this many columns in the blocks that do not lead is factored as soon as it is made.

With 10,000 rows and 150, 300 and 600 such columns, that took roughly 10, 20 and 70 ms, so it is not worth putting off.
"""
TOO_DENSE = "Use model.fit(), which takes the blocks one at a time."


def structure_root(term: Term) -> Array | None:
    """The fixed root of a term's covariance. One that depends on parameters is applied later, by the solver."""
    structure = term.covariance or term.penalty
    return None if structure is None else structure.root


@dataclass(frozen=True, eq=False)
class Factored:
    """The factorisation, and if grouping factors lead, each innermost level's R factor and the tiers."""

    factorisation: Factorisation
    nest: tuple[Array, tuple[Tier, ...]] | None


class Design:
    """The columns of every term, and the order in which the blocks are integrated out.

    A block is a term that has scales. Here `i` is always its position among the model's terms. `order` lists the
    blocks, and the first `leading` of them lead.
    """

    def __init__(self, terms: Sequence[Term], n: int, noise: Noise, keeps_sparse: bool = True) -> None:
        self.n = n
        self.root_weight = noise.root_weight
        self.terms = {i: term for i, term in enumerate(terms) if term.scales}
        self.groupings = {
            i: Grouping(term.groups.codes, len(term.groups.levels), term.X.values)
            for i, term in self.terms.items()
            if term.groups is not None
        }
        self.sparse = [
            i
            for i, grouping in self.groupings.items()
            if keeps_sparse and terms[i].has_precision and grouping.size > SPARSE_EFFECTS
        ]
        """The blocks whose covariance is never formed. Their latent values are their effects."""
        self._parts: dict[int, Part] = {}
        self._squares: dict[int, float] = {}
        self._svds: dict[int, tuple[Array, Array | RightVectors]] = {}
        self._summaries: dict[int, ColumnSummary] = {}
        self.centers: dict[int, Array] = {}
        """The column means of each pooled block. It is empty unless the intercept's prior allows centring."""

        fixed = fixed_columns(terms, n)
        self._read_pooled_blocks(centre=intercept_is_centred(terms, fixed.intercept))
        self.fixed = with_free_directions(fixed, terms, self.centers, n)
        self.put_in_order(noise.structure)

    def put_in_order(self, structure: Structure | None) -> None:
        """Choose the blocks that lead."""
        lead = self.largest([i for i in self.terms if self._may_lead(i, structure)])
        others = [i for i in self.terms if i not in lead]
        self.order = (*lead, *others)
        self.leading = len(lead)
        self.dense_width = sum(self._rank_bound(i) for i in others)

    def without(self, blocks: Sequence[int], structure: Structure | None) -> "Design":
        """The same design less these blocks, whose learned means and free directions stay among the fixed columns."""
        smaller = copy.copy(self)
        smaller.terms = {j: term for j, term in self.terms.items() if j not in blocks}
        smaller.sparse = [j for j in self.sparse if j not in blocks]
        for name in ("factored", "most_rows"):
            vars(smaller).pop(name, None)
        smaller.put_in_order(structure)
        return smaller

    def _read_pooled_blocks(self, centre: bool) -> None:
        """Take the SVD of each plain block with more columns than rows, and every block's means if `centre`."""
        for i, term in self.terms.items():
            if term.groups is not None:
                continue
            is_plain = structure_root(term) is None and not term.declared
            if is_plain and term.X.shape[1] > self.n:
                center, values, V = self._wide(term, centre)
                self._svds[i] = (values, V)
                if centre:
                    self.centers[i] = center
            elif centre:
                self._summaries[i] = summarise(term.X.values)
                self.centers[i] = self._summaries[i].mean

    def _wide(self, term: Term, centre: bool) -> tuple[Array, Array, Array | RightVectors]:
        """A wide block's column means, singular values and right singular vectors, from one pass over it."""
        # With 1,000 rows, the arrays peaked at 5.0 n² numbers. LAPACK's workspace comes on top.
        require_memory(6 * self.n**2, f"The SVD of {term!r}, which has {self.n:,} rows,", "Use fewer rows.")
        center, values, V = wide_svd(term.X.values, centre, self.root_weight)
        # The largest squared singular value is at most the sum of all the squares. So if every column's squares are
        # about to underflow, it is under this bound while the columns times the largest weight are under 1e10.
        if values[0] ** 2 < 1e10 * SMALLEST_SQUARES:
            summarise(term.X.values)  # which refuses such columns
        return center, values, V

    def fits(self, terms: Sequence[Term]) -> bool:
        """Whether the same terms with other priors can use this design."""
        learned = {i for i, term in enumerate(terms) if not isinstance(term.mean, float)}
        pooled = any(term.scales and term.groups is None for term in terms)
        same_centring = not pooled or bool(self.centers) == intercept_is_centred(terms, self.fixed.intercept)
        return learned == set(self.fixed.mean_at) and same_centring

    @property
    def is_small(self) -> bool:
        return self.dense_width <= SMALL_COLUMNS and not self.sparse

    def root(self, i: int) -> Array | None:
        """The block's `structure_root`, unless it stays sparse."""
        return None if i in self.sparse else structure_root(self.terms[i])

    def width(self, i: int) -> int:
        """The number of the block's scales: one for each column of varying effects."""
        return self.groupings[i].X.shape[1] if i in self.groupings else 1

    def size(self, i: int) -> int:
        """The number of values, independent a priori, that each of the block's scales governs."""
        if (root := self.root(i)) is not None:
            return root.shape[1]
        return self.groupings[i].levels if i in self.groupings else self.terms[i].X.shape[1]

    def _nests(self, i: int) -> bool:
        """Whether the block is a grouping factor with independent levels, so that it may be a tier of a nest."""
        return i in self.groupings and self.terms[i].covariance is None and not self.terms[i].declared

    def _may_lead(self, i: int, structure: Structure | None) -> bool:
        """Whether the block can be integrated out level by level, or through one SVD, at every node."""
        if i in self.sparse:
            return False
        if self.terms[i].declared:
            return False  # a leading block is factored once, and this one's covariance changes from node to node
        if structure is None:
            return True
        # A residual structure weights the rows anew at each node, which would spoil an SVD. A grouping factor can
        # still lead, if rows with correlated noise always share one of its levels.
        if not self._nests(i):
            return False
        if structure.groups is None:
            return True
        noise_groups = Grouping(structure.groups, int(structure.groups.max()) + 1, np.zeros((0, 0)))
        return parent_of(noise_groups, self.groupings[i]) is not None

    def has_svd(self, i: int) -> bool:
        """Whether an SVD of the block's columns diagonalises it at every node."""
        return not self._nests(i) and self.width(i) == 1 and not self.terms[i].declared and i not in self.sparse

    def _rank_bound(self, i: int) -> int:
        return min(self.size(i), self.n) if self.has_svd(i) else self.size(i) * self.width(i)

    @cached_property
    def most_rows(self) -> int:
        """A bound on the rank of all the blocks. Those with the same factor and columns share their directions."""
        reached: dict[object, int] = {}  # the rank so far, for each distinct factor and columns
        for i in self.terms:
            own = self.groupings.get(i)
            key: object = i
            most = self.n
            if own is not None:
                key = (own.codes.tobytes(), own.X.tobytes())
                most = own.levels * self.width(i)
            reached[key] = min(reached.get(key, 0) + self._rank_bound(i), most)
        return min(sum(reached.values()), self.n)

    def largest(self, blocks: Sequence[int]) -> list[int]:
        """The block or nest with the most effects, among those that can be integrated out with no dense algebra."""
        nest = largest_nest({i: self.groupings[i] for i in blocks if self._nests(i)})
        chains = [nest, *([i] for i in blocks if self.has_svd(i))]
        return max(chains, key=lambda chain: sum(map(self._rank_bound, chain)))

    def columns(self, i: int) -> Columns:
        """The block's weighted columns, for values that are independent a priori."""
        if i not in self._parts:
            term = self.terms[i]
            basis = self.root(i)
            width = self.width(i)
            if i in self.groupings:
                if basis is not None and width > 1:
                    require_memory(basis.size * width**2, f"The basis of {term!r}", TOO_DENSE)
                    basis = np.kron(np.eye(width), basis).astype(float, copy=False)
                self._parts[i] = Part(self.groupings[i].spread(), None, basis)
            elif i in self._summaries:
                self._parts[i] = centred(term.X.values, self._summaries[i].mean, self._summaries[i].sd, basis)
            else:
                self._parts[i] = Part(term.X.values, self.centers.get(i), basis)
        return Columns([self._parts[i]], self.n, self.root_weight)

    def svd(self, i: int) -> tuple[Array, Array | RightVectors]:
        """The singular values and right singular vectors of the block's weighted columns."""
        if i not in self._svds:
            k = self.size(i)
            rank = self._rank_bound(i)
            what = f"The SVD of {self.terms[i]!r}, which is {self.n:,} by {k:,},"
            # V has k × rank numbers. With 1,000 columns, all the arrays peaked at 5.0 rank².
            require_memory((k + 5 * rank) * rank, what, "Use fewer rows or fewer columns.")
            self._svds[i] = svd(self.columns(i))
        return self._svds[i]

    def rotation(self, i: int) -> Array | RightVectors | None:
        """V, if the block's latent values are those of its singular vectors."""
        rotated = self.has_svd(i) and (i in self.order[: self.leading] or self.size(i) > self.n)
        return self.svd(i)[1] if rotated else None

    def latent_columns(self, i: int) -> Part:
        """The block's unweighted columns, for its latent values."""
        columns = self.columns(i)
        V = self.rotation(i)
        if isinstance(V, RightVectors):
            return Part(V.U * V.values / V.root_weight[:, None])
        return columns.parts[0] if V is None else Part(replace(columns, root_weight=None).times(V))

    def squares(self, i: int) -> Array:
        """For each of the block's scales, the sum of the prior variances that it gives the weighted rows at 1."""
        covariance = self.terms[i].typical_covariance
        if i not in self.groupings:
            if self.terms[i].declared and covariance is not None:
                return np.array([np.sum(self.columns(i).norms(covariance.root) ** 2)])
            if i not in self._squares:
                has_values = i in self._svds or i in self.order[: self.leading]
                self._squares[i] = np.sum(self.svd(i)[0] ** 2) if has_values else self.columns(i).sum_of_squares()
            return np.array([self._squares[i]])
        grouping = self.groupings[i]
        weight = np.ones(self.n) if self.root_weight is None else self.root_weight**2
        if covariance is not None:
            weight = weight * covariance.variances[grouping.codes]
        return weight @ grouping.X**2

    @cached_property
    def fixed_factor(self) -> Array:
        """The R factor of the weighted, centred fixed columns."""
        p = len(self.fixed.center)
        if not self.is_small:
            return Columns(self.fixed.parts, self.n, self.root_weight).r_factor()[0] if p else np.zeros((0, 0))
        whole = self.factored.factorisation
        start = whole.W.width - p
        return r_factor(np.vstack([dense(whole.C[:, start:]), whole.R[:, start:]]))

    def require_dense_room(self) -> None:
        m = self.dense_width + len(self.fixed.center)
        # With 2,002 columns, the factorisation peaked at 6.1 m² numbers. A first node then took 4.2 m² in the staged
        # solver, and 9.2 m² in the Gram solver.
        require_memory(10 * m * m, f"The model's dense part has {m:,} columns, and", TOO_DENSE)

    @cached_property
    def factored(self) -> Factored:
        self.require_dense_room()
        return self.factored_with(self.order[self.leading :])

    def forget(self) -> None:
        """Drop the factors that are not needed to read the coefficients."""
        vars(self).pop("factored", None)
        self._parts.clear()
        self._svds = {i: kept for i, kept in self._svds.items() if self.rotation(i) is not None}

    def factored_with(self, others: Sequence[int]) -> Factored:
        """The factorisation of the leading blocks, then these other blocks, and then the fixed columns."""
        leading, nest = self._leading_columns()
        W = Columns([*map(self.latent_columns, others), *self.fixed.parts], self.n, self.root_weight)

        # Against a single factor with one effect a level, the products of sparse columns stay sparse.
        stays_sparse = nest is not None and len(nest[0]) == self.leading == 1
        filled = sum(part.width for part in W.parts if not (stays_sparse and sparse.issparse(part.values)))
        what = f"The table of {leading.rows:,} leading effects by {W.width:,} other columns"
        # With 61 columns, the peak was 3.1 tables for 100,000 leading effects. It was 9.1 for 20,000, but that is
        # 90 MB, which is too little to be checked.
        require_memory(6 * leading.rows * filled, what, TOO_DENSE if others else "Use fewer fixed columns.")
        return Factored(factorise(leading, W), nest)

    def _leading_columns(self) -> tuple[Leading, tuple[Array, tuple[Tier, ...]] | None]:
        """An orthonormal basis for the leading blocks' columns, and `Factored.nest`."""
        lead = self.order[: self.leading]
        if not lead:
            return Leading(Columns([], self.n, self.root_weight)), None
        if not self.has_svd(lead[0]):
            U, R, tiers = self.nest(lead)
            return Leading(U), (R, tiers)
        values, V = self.svd(lead[0])
        if not isinstance(V, RightVectors):
            return Leading(self.columns(lead[0]), values, V), None
        unweighted = V.U if self.root_weight is None else V.U / self.root_weight[:, None]
        return Leading(Columns([Part(unweighted)], self.n, self.root_weight), values), None

    def nest(self, chain: Sequence[int]) -> tuple[Columns, Array, tuple[Tier, ...]]:
        """Orthonormal columns for nested factors, each innermost level's R factor, and the tiers."""
        root_weight = self.root_weight
        weighted = [self.groupings[i] for i in chain]
        if root_weight is not None:
            weighted = [replace(grouping, X=grouping.X * root_weight[:, None]) for grouping in weighted]
        Q, R, tiers = factor_nest(weighted)
        unweighted = Q if root_weight is None else replace(Q, X=Q.X / root_weight[:, None])
        return Columns([Part(unweighted.spread())], self.n, root_weight), R, tiers
