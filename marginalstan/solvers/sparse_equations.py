"""Henderson's mixed-model equations, by a sparse Cholesky factor whose ordering is found once.

Let Z hold the columns of the grouping factors, Q / sigma² be the noise's precision, and P / sigma² that of the effects.
A block's part of P is (Λ Λᵀ)⁻¹ ⊗ K⁻¹. With C = ZᵀQZ + P,

    V⁻¹ = Q - Q Z C⁻¹ ZᵀQ    and    log det V = log det C - log det P - log det Q.

If K⁻¹ is singular then C may be too. So the factor is of C₊, whose diagonal is raised at a few *pins*, and two
corrections of low rank then impose the constraints and take the pins away again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, sparse

from marginalstan.linalg.arrays import EPS, Array, Index
from marginalstan.linalg.chunks import chunks
from marginalstan.linalg.pseudo_inverse import PseudoInverse
from marginalstan.linalg.sparse_factor import Pattern, SparseFactor, upper_entries
from marginalstan.precompute.design import SMALL_COLUMNS
from marginalstan.precompute.regression import Block, Regression
from marginalstan.precompute.rounding import JITTER
from marginalstan.precompute.scales import Scales
from marginalstan.solvers.nodewise import Elimination, other_columns, other_width
from marginalstan.solvers.row_columns import RowColumns
from marginalstan.solvers.row_sets import RowSets, blocks_from_variances
from marginalstan.spec.structure import SparsePrecision

# These only guide the choice of solver and method. On maps, walks, grids and pedigrees of 300 to 20,000 effects, a node
# took 0.4 to 1.8 times the estimate that they give, on one core of an AMD EPYC.
NODE_SECONDS = 6e-4
"""The calls that a node makes, however small it is."""
OPERATION_SECONDS = 8e-10
"""For each of `SparseFactor.operations`. It was 0.4 ns in the fullest of those factors, and 1 to 2 in small ones."""
ENTRY_SECONDS = 2e-9
"""For each entry of the factor in one solve, which was 1.3 to 2.5 ns. Copying the factor in and out takes as long as
about ten solves."""
REBUILDING_SECONDS = 1.5e-3
"""The calls that make a precision anew, where it has parameters."""
# Doubling any one of the next three raised the estimate by at most a half, for a walk and a grid of 3,000 effects with
# up to 100 fixed columns. Their nodes took roughly 0.8 to 2.3 times the estimate.
KEY_SECONDS = 1e-7
"""For each entry of C that is assembled anew."""
DENSE_SECONDS = 1e-10
"""For each multiplication in the dense columns' products."""
ENTRIES_AN_UNKNOWN = 5
"""Each unknown adds as much time to a solve as this many entries of the factor."""

THREADED_SECONDS = 5e-3
"""Nodes that take longer go to threads. qdldl releases the interpreter lock, and the calls that hold it take about
NODE_SECONDS + REBUILDING_SECONDS, which is under half of this."""
MOST_CROSSED_ROWS = 300_000
MOST_LINKS = 5e6
"""Beyond these, plain factors are not checked for a sparse Cholesky factor. The check took roughly 0.06 s at the first
limit and 0.1 s at the second, and two or three times as long at twice either."""
TRIAL_SECONDS = 0.5
"""The longest wait for the one factorisation that counts the work, by a loose upper bound on its time."""


def sparse_blocks(regression: Regression) -> list[int]:
    """The blocks whose columns and precision are both sparse."""

    def is_sparse(block: Block) -> bool:
        if not regression.is_plain_factor(block):
            return False
        return block.varying is None or block.varying.term.has_precision

    return [i for i, block in enumerate(regression.blocks) if is_sparse(block)]


def is_loosely_crossed(regression: Regression, blocks: Sequence[int]) -> bool:
    """Whether plain factors may have a sparse Cholesky factor. It takes a few passes over the rows, and no ordering.

    Integrating out the leading factors links any two other levels that share a leading level. If few pairs are linked,
    the envelope of those links in the reverse Cuthill-McKee order bounds the work of the factorisation.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    groupings = [regression.design.groupings[regression.blocks[i].position] for i in blocks]
    leading = sum(i < regression.leading for i in blocks)
    count = sum(grouping.size for grouping in groupings[leading:])
    if not leading or count <= SMALL_COLUMNS or regression.n > MOST_CROSSED_ROWS:
        return False
    others = sparse.hstack([grouping.spread() for grouping in groupings[leading:]], format="csr")
    met = abs(groupings[0].spread()).T @ abs(others)  # which of the other effects each leading one meets
    links = np.sum(np.diff(sparse.csr_array(met).indptr).astype(float) ** 2) / groupings[0].X.shape[1]
    if links > min(count**2 / 2, MOST_LINKS):
        return False
    linked = sparse.csr_array(met.T @ met + sparse.eye_array(count))
    place = np.argsort(reverse_cuthill_mckee(linked, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[linked.indices], linked.indptr[:-1])
    return bool(np.sum(widths.astype(float) ** 2) * OPERATION_SECONDS < TRIAL_SECONDS)


@dataclass(frozen=True, eq=False)
class _BlockPrecision:
    """One block's K⁻¹."""

    start: int
    """The block's first place among the unknowns."""
    size: int
    keys: Index
    """Those of the upper triangle of (Λ Λᵀ)⁻¹ ⊗ K⁻¹ in C."""
    values: Array
    """K⁻¹'s entry for each key."""
    cell: Index
    """And which entry of the flattened (Λ Λᵀ)⁻¹ multiplies it."""
    inverse: PseudoInverse | None
    """None for independent levels."""

    @classmethod
    def of(
        cls, block: Block, start: int, unknowns: int, precision: Any, inverse: PseudoInverse | None
    ) -> "_BlockPrecision":
        keys = []
        values = []
        cells = []
        for a, b in combinations_with_replacement(range(block.width), 2):
            rows, columns, entries = upper_entries(precision, start + a * block.size, start + b * block.size)
            keys.append(columns * unknowns + rows)
            values.append(entries)
            cells.append(np.full(len(rows), a * block.width + b))
        return cls(start, block.size, np.concatenate(keys), np.concatenate(values), np.concatenate(cells), inverse)

    def log_det(self, factor: Array) -> float:
        """Of the block's part of P, on the effects that meet the constraints."""
        rank = self.size if self.inverse is None else self.inverse.rank
        of_levels = 0.0 if self.inverse is None else self.inverse.log_det
        return len(factor) * of_levels - 2 * rank * float(np.log(np.abs(np.diag(factor))).sum())


@dataclass(frozen=True, eq=False)
class _Data:
    """The rows' products under the noise's precision."""

    Q: Any
    log_det: float
    """Of Q⁻¹."""
    keys: Index
    values: Array
    """The upper triangle of ZᵀQZ."""
    ZQA: Array
    AQA: Array


@dataclass(frozen=True, eq=False)
class _Placed:
    """Where some entries of C lie in its pattern. An entry's key is column × unknowns + row."""

    pattern: Pattern
    keys: Index
    places: Index


class SparseEquations(Elimination):
    draws_on_threads = True

    def __init__(self, regression: Regression, blocks: Sequence[int]) -> None:
        self.regression = regression
        self.blocks = blocks
        own = [regression.blocks[i] for i in blocks]
        columns = [sparse.csr_array(RowColumns(regression).of_block(block)) for block in own]
        self.Z = sparse.hstack(columns, format="csr")
        self.unknowns = self.Z.shape[1]
        self.largest = regression.design.groupings[max(own, key=lambda block: block.size).position]
        self._starts = np.cumsum([0, *(block.size * block.width for block in own)])
        self._pattern = Pattern(self.unknowns, np.zeros(0, dtype=np.int64))
        self._placed: _Placed | None = None
        self.probe = np.random.default_rng(0).choice([-1.0, 1.0], self.unknowns)
        """For the estimate of rounding."""

    @property
    def uses_threads(self) -> bool:
        return self.seconds > THREADED_SECONDS

    @cached_property
    def A(self) -> Array:
        return other_columns(self.regression, self.blocks)

    def _data(self, Q: Any, log_det: float) -> _Data:
        QZ = Q @ self.Z
        rows, columns, values = upper_entries(self.Z.T @ QZ)
        return _Data(Q, log_det, columns * self.unknowns + rows, values, QZ.T @ self.A, self.A.T @ (Q @ self.A))

    @cached_property
    def _independent_data(self) -> _Data:
        return self._data(sparse.eye_array(self.regression.n, format="csr"), 0.0)

    def _data_at(self, scales: Scales) -> _Data:
        structure = self.regression.structure
        if structure is None:
            return self._independent_data
        weights, log_det = structure.weights(scales.noise, 1)
        return self._data(structure.pairs.matrix(weights[:, 0], self.regression.n), float(log_det[0]))

    @cached_property
    def _known_priors(self) -> dict[int, _BlockPrecision]:
        priors = {}
        for i, start in zip(self.blocks, self._starts, strict=False):
            block = self.regression.blocks[i]
            if block.precision is not None:
                known = block.precision
                priors[i] = _BlockPrecision.of(block, start, self.unknowns, known.precision, known.inverse)
            elif block.varying is None:
                priors[i] = _BlockPrecision.of(block, start, self.unknowns, sparse.eye_array(block.size), None)
        return priors

    def _priors_at(self, scales: Scales) -> list[_BlockPrecision]:
        priors = []
        for i, start in zip(self.blocks, self._starts, strict=False):
            block = self.regression.blocks[i]
            if block.varying is None:
                priors.append(self._known_priors[i])
                continue
            value = {name: values[0] for name, values in block.varying.values(scales.noise, 1).items()}
            precision = block.varying.term.precision(value)
            priors.append(_BlockPrecision.of(block, start, self.unknowns, precision, PseudoInverse(precision)))
        return priors

    def assembled(self, keys: Index, values: Array) -> tuple[Pattern, Array]:
        """The sum of these entries. The pattern grows if it must, since a parameter of 0 may have hidden some."""
        placed = self._placed  # it is read once, since another thread may replace it
        if placed is None or not np.array_equal(placed.keys, keys):
            pattern = self._pattern
            if (places := pattern.places(keys)) is None:
                pattern = Pattern(self.unknowns, np.concatenate([pattern.keys, keys]))
                self._pattern = pattern
                places = np.searchsorted(pattern.keys, keys)
            placed = _Placed(pattern, keys, places)
            self._placed = placed
        pattern = placed.pattern
        return pattern, np.asarray(np.bincount(placed.places, values, len(pattern.keys)), dtype=float)

    def at(self, scales: Scales) -> "FactoredEquations":
        data = self._data_at(scales)
        keys = [data.keys]
        values = [data.values]
        log_det = data.log_det
        pins = []
        pin_weights = []
        for i, prior in zip(self.blocks, self._priors_at(scales), strict=True):
            factor = scales.factors[i][0]
            inverse_factor = np.linalg.inv(factor)
            between_columns = inverse_factor.T @ inverse_factor
            keys.append(prior.keys)
            values.append(between_columns.ravel()[prior.cell] * prior.values)
            log_det -= prior.log_det(factor)
            if prior.inverse is not None and len(own := prior.inverse.pins):
                # A pin that is no stronger than the effect's own prior can be taken away with no loss of digits.
                variances = prior.inverse.variances[own]
                for a in range(len(factor)):
                    pins.append(prior.start + a * prior.size + own)
                    prior_variances = factor[a] @ factor[a] * np.where(variances > 0, variances, 1.0)
                    pin_weights.append(1 / prior_variances)
        pinned = np.concatenate([np.zeros(0, dtype=np.int64), *pins])
        weights = np.concatenate([[], *pin_weights])
        pattern, summed = self.assembled(np.concatenate(keys), np.concatenate(values))
        summed[pattern.diagonal[pinned]] += weights
        return FactoredEquations(self, data, SparseFactor(pattern, summed), pinned, weights, log_det)

    @cached_property
    def constraints(self) -> Array:
        """Orthonormal columns, to each of which the effects are orthogonal."""
        parts = []
        for i in self.blocks:
            block = self.regression.blocks[i]
            null = np.zeros((block.size, 0)) if block.precision is None else block.precision.inverse.null
            parts += [null] * block.width
        return linalg.block_diag(*parts)

    def _typical_pattern(self) -> Any:
        """A matrix with C's pattern, and with no cancellation."""
        structure = self.regression.structure
        ones = abs(self.Z).sign()
        linked = ones
        if structure is not None:
            linked = abs(structure.pairs.matrix(np.ones(structure.pairs.kinds), self.regression.n)).sign() @ ones
        priors = []
        for i in self.blocks:
            block = self.regression.blocks[i]
            typical = self.regression.design.terms[block.position].typical_covariance
            within = typical.precision if isinstance(typical, SparsePrecision) else sparse.eye_array(block.size)
            priors.append(sparse.kron(np.ones((block.width, block.width)), abs(within).sign(), format="csr"))
        return ones.T @ linked + sparse.block_diag(priors)

    @cached_property
    def seconds(self) -> float:
        """Roughly what a node takes. It is counted from one factorisation, whose ordering the nodes then keep."""
        rows, columns, _ = upper_entries(self._typical_pattern())
        pattern, values = self.assembled(columns * self.unknowns + rows, np.ones(len(rows)))
        values[pattern.diagonal] = 2.0 * self.unknowns  # which makes it positive definite
        factor = SparseFactor(pattern, values)

        regression = self.regression
        width = other_width(regression, self.blocks)
        solves = 10 + width + 2 * self.constraints.shape[1]  # the ten are for copying, as ENTRY_SECONDS says
        seconds = NODE_SECONDS + OPERATION_SECONDS * factor.operations
        seconds += solves * ENTRY_SECONDS * (factor.L.nnz + ENTRIES_AN_UNKNOWN * self.unknowns)
        seconds += DENSE_SECONDS * self.unknowns * width**2
        rebuilt = sum(regression.blocks[i].varying is not None for i in self.blocks)
        if regression.structure is not None:
            rebuilt += 1
            seconds += DENSE_SECONDS * regression.n * width**2
        return seconds + rebuilt * (REBUILDING_SECONDS + KEY_SECONDS * len(pattern.keys))


def solved_with_errors(
    solve: Callable[[Array], Array], AQZ: Array, A_squares: Array, diagonal: Array, probe: Array
) -> tuple[Array, Array, Array]:
    """C⁻¹ times each row of AᵀQZ, and the `error` and `sizes` of an `Eliminated`. All have the nodes on a first axis.

    `solve` takes C⁻¹ times each row of a (node, row, unknown). `diagonal` is C's, and `probe` is a vector of ±1.
    """
    # An error of EPS in each entry of C, in proportion to its diagonal, moves log det C by about EPS Σ C_ii (C⁻¹)_ii.
    # One random probe estimates that sum.
    scaled_probe = np.sqrt(diagonal) * probe
    solved = solve(np.concatenate([AQZ, scaled_probe[:, None]], axis=1))
    error = EPS * np.abs(np.vecdot(scaled_probe, solved[:, -1]))
    regressed = solved[:, :-1]
    # The sizes are later multiplied by JITTER, a margin that the subtraction needs and the solve does not.
    sizes = A_squares + (regressed**2 @ diagonal[:, :, None])[:, :, 0] / JITTER
    return regressed, error, sizes


class FactoredEquations:
    """An `Eliminated`. Under the constraints, the effects' covariance is sigma² Σ, with Σ = C₊⁻¹ - H Hᵀ + G Gᵀ."""

    def __init__(
        self, equations: SparseEquations, data: _Data, factor: SparseFactor, pins: Index, weights: Array, log_det: float
    ) -> None:
        self.equations = equations
        self.data = data
        self.factor = factor
        self.log_det = log_det + factor.log_det
        self.H = np.zeros((equations.unknowns, 0))
        self.G = np.zeros((equations.unknowns, 0))
        if len(pins):
            self._constrain_and_unpin(pins, weights)

        def solve(rows: Array) -> Array:
            return self._times_covariance(rows[0].T).T[None]

        [regressed], [self.error], [self.sizes] = solved_with_errors(
            solve, data.ZQA.T[None], np.diag(data.AQA), factor.diagonal[None], equations.probe
        )
        self.regressed = regressed.T
        """The effects' mean if each column of A were the outcome."""
        self.gram = data.AQA - data.ZQA.T @ self.regressed

    def _constrain_and_unpin(self, pins: Index, weights: Array) -> None:
        N = self.equations.constraints
        solved = self.factor.solve(N)
        root = np.linalg.cholesky(N.T @ solved)
        self.H = solved @ np.linalg.inv(root).T
        self.log_det += 2 * float(np.log(np.diag(root)).sum())

        # With the pins as E Eᵀ, Woodbury's identity takes them away.
        E = np.zeros(N.shape)
        E[pins, np.arange(len(pins))] = np.sqrt(weights)
        solved = self._times_covariance(E)
        root = np.linalg.cholesky(np.eye(len(pins)) - E.T @ solved)
        self.G = solved @ np.linalg.inv(root).T
        self.log_det += 2 * float(np.log(np.diag(root)).sum())

    def _given_pins(self, right: Array) -> Array:
        solved = self.factor.solve(right)
        return solved - self.H @ (self.H.T @ right) if self.H.size else solved

    def _times_covariance(self, right: Array) -> Array:
        solved = self._given_pins(right)
        return solved + self.G @ (self.G.T @ right) if self.G.size else solved

    @property
    def noise_count(self) -> int:
        return sum(self.G.shape)

    def effects(self, x: Array, noise: Array) -> Array:
        own, of_pins = np.split(noise, [len(self.G)])
        effects = np.hstack([self.G, -self.regressed]) @ np.vstack([of_pins, x])
        effects += self._given_pins(self.factor.root_times(own))
        return effects

    @cached_property
    def _QZ(self) -> Any:
        return self.data.Q @ self.equations.Z

    def solve(self, rows: Array) -> Array:
        return self.data.Q @ rows - self._QZ @ self._times_covariance(self._QZ.T @ rows)

    def blocks(self, stacks: Sequence[RowSets], of_noise: list[Array]) -> list[Array]:
        loadings = [sets.weights @ self._QZ for sets in stacks]
        if all(sets.lie_within(self.equations.largest) for sets in stacks):
            explained = blocks_from_variances(stacks, loadings, self._variances)
        else:  # the selected inverse would fill in, so each combination takes a solve
            explained = []
            for sets, M in zip(stacks, loadings, strict=True):
                by_set = (M[some] for some in chunks(M.shape[0], 1, sets.size))
                explained.append(np.array([[own @ self._times_covariance(own.T.toarray())] for own in by_set]))
        return [whole - part for whole, part in zip(of_noise, explained, strict=True)]

    def _variances(self, QZ: Any) -> Array:
        # The inverse is needed wherever two effects meet in a row of Q Z, and correlated noise puts that beyond C.
        ones = abs(QZ).sign()
        rows, columns, _ = upper_entries(ones.T @ ones)
        keys = columns * self.equations.unknowns + rows
        factor = self.factor
        if factor.pattern.places(keys) is None:
            values = np.append(factor.values, np.zeros(len(keys)))
            factor = SparseFactor(*self.equations.assembled(np.append(factor.pattern.keys, keys), values))
        return factor.variances(QZ) - ((QZ @ self.H) ** 2).sum(axis=1) + ((QZ @ self.G) ** 2).sum(axis=1)
