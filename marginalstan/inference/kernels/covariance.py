"""The rows' covariance V = Σ W_g (Σ_g ⊗ I) W_gᵀ + sigma² I + F Σ Fᵀ, and solves with it by conjugate gradients.

One value of the scales is the *reference*. The rows are rotated to the eigenvectors of the blocks' covariance there,
and scaled to unit variance. Near the reference V is then close to its diagonal, which makes a good preconditioner.

V is linear in its *variances*: the entries of each Σ_g, then sigma², then 1 for the fixed coefficients' prior. The
*weights* are those variances in the reference's units, so V = Σ weight × a fixed matrix. Vectors are (chain, row).
"""

from dataclasses import dataclass, fields
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from marginalstan.errors import InputError
from marginalstan.inference.kernels.axes import NOISE_VARIANCE
from marginalstan.inference.kernels.kernel import Floats, Kernel, cross_products
from marginalstan.inference.kernels.rows import NEGLIGIBLE, FixedRows, ReducedRows
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.normals import standard_normals
from marginalstan.linalg.threads import interruptibly, product
from marginalstan.precompute.regression import Regression

DIAGONAL_TERMS = slice(NOISE_VARIANCE, None)
"""The last two weights, of the noise and the fixed coefficients' prior. Their matrices are diagonal."""
SINGLE_RANGE = 1e6
"""Single precision serves up to this ratio of a row's variance to the noise's. Its rounding of 6e-8 is then 6e-5 of
the noise's sd."""
SOLVED = 4e-6
"""A solve stops when its residual has this mean square in units of the noise: 0.002 sds a row."""
MOST_ROWS_COUNTED = 2000
"""With more rows, the residual's sum of squares is held where it is. So the error of yᵀV⁻¹y stays under 0.008."""
MOST_STEPS = 150
"""The method refuses a model whose solves need more steps. The slowest solve took 23 on the test case, and 43 when
its x was moved 30 sds from 0."""
ROUGH_STEPS = 20
"""The most steps of a rough solve, which only guides the search for the mode. On twelve blocks, halving or doubling it
changed the products of warm-up by a quarter."""
ROUGH_ERROR = 1.0
"""A rough solve also stops at this sum of squares of its residual, in units of the noise. By the Cauchy-Schwarz
inequality, that error moves the conditional mode by about one sd at most, as the randomness of z does anyway."""
FASTEST_RATE = 0.02
"""No step is assumed to shrink the squared residual by a smaller factor than this. It is not critical."""


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ci,ci->c", a, b)


def _needs_double(shares: Array) -> bool:
    """`shares` holds what each weight adds to each row's variance."""
    return bool((shares.sum(axis=0) > SINGLE_RANGE * shares[DIAGONAL_TERMS].sum(axis=0)).any())


def _scaled(W: Array, root: Array) -> Array:
    """W (root ⊗ I)."""
    if len(root) == 1:
        return W * root
    return (root.T @ W.reshape(len(W), len(root), -1)).reshape(W.shape)


def _eigenvectors(blocks: list[Array], Q: Array) -> Array:
    """The eigenvectors of K = Σ W Wᵀ outside the orthonormal columns Q, less those whose eigenvalue is 0."""
    K = reduce(np.add, (product(W, W.T) for W in blocks))
    mean_variance = np.trace(K) / len(K) or 1.0
    # K becomes (I − QQᵀ) K (I − QQᵀ) − mean_variance QQᵀ, by one update K − H Qᵀ − Q Hᵀ.
    # Q's own directions then have negative eigenvalues, and are dropped with the null ones.
    KQ = K @ Q
    H = KQ - Q @ (Q.T @ KQ - mean_variance * np.eye(Q.shape[1])) / 2
    K -= np.hstack([H, Q]) @ np.hstack([Q, H]).T
    values, vectors = interruptibly(np.linalg.eigh, K)
    return vectors[:, values > NEGLIGIBLE * max(values[-1], mean_variance)]


def _places(widths: list[int]) -> list[slice]:
    """Where the entries of each block's covariance are among the variances."""
    ends = np.cumsum([0, *(d * d for d in widths)])
    return list(map(slice, ends, ends[1:]))


def _to_weights(roots: list[Array], noise_variance: float) -> Array:
    """The linear map from variances to weights. If a block's reference is L Lᵀ, its weights are Ω = L⁻¹ Σ_g L⁻ᵀ."""
    inverses = [np.linalg.inv(L).T for L in roots]
    return block_diag(*(np.kron(inverse, inverse) for inverse in inverses), 1 / noise_variance, 1)


@dataclass(eq=False)
class _Unsolved:
    """The state of conjugate gradients, with an entry for each chain that has not yet converged."""

    chains: Index
    weights: Floats
    preconditioner: Floats
    noise_precision: Floats
    x: Floats
    residual: Floats
    direction: Floats
    form: Array
    """The part of bᵀV⁻¹b that the steps so far account for."""
    rho: Floats
    """residualᵀ preconditioner residual."""
    error: Floats
    """The residual's sum of squares, in units of the noise."""
    slowest_rate: Floats
    """The largest factor by which a step has multiplied that error."""

    def only(self, kept: NDArray[np.bool_]) -> "_Unsolved":
        return _Unsolved(*(getattr(self, field.name)[kept] for field in fields(self)))


class KernelSum:
    """V, on the rows that a block or a normal prior reaches.

    Rows that a flat prior reaches say nothing of the scales, and are left out. Rows that nothing reaches are pure
    noise. There are `spare` of those, and their sum of squares is `rss`.
    """

    def __init__(self, regression: Regression, rows: ReducedRows, variances: Array) -> None:
        """`variances` are the reference's."""
        places = _places(rows.widths)
        roots: list[Array] = [
            np.linalg.cholesky(variances[place].reshape(d, d)).astype(float)
            for place, d in zip(places, rows.widths, strict=True)
        ]
        self._noise_variance = variances[NOISE_VARIANCE]
        self._to_weights = _to_weights(roots, self._noise_variance)

        # Rotate the rows. The first new ones are those that the fixed coefficients' normal priors reach.
        self.fixed = FixedRows(regression, rows)
        blocks = list(map(_scaled, rows.W, roots))
        basis = np.hstack([self.fixed.normal, _eigenvectors(blocks, self.fixed.Q)])
        count = basis.shape[1]
        y = basis.T @ rows.y
        blocks = [product(basis.T, W) for W in blocks]
        prior_mean = np.pad(self.fixed.mean, (0, count - len(self.fixed.mean)))
        prior_sd = np.pad(self.fixed.sd, (0, count - len(self.fixed.sd)))

        flat = self.fixed.flat
        self.squares = float(rows.y @ rows.y)
        self.spare = regression.n - flat.shape[1] - count
        self.rss = float(np.sum((rows.y - basis @ y - flat @ (rows.y @ flat)) ** 2)) if self.spare else 0.0

        # The diagonal of each weight's matrix, as (weight, row).
        of_blocks = [
            cross_products(W.reshape(count, d, W.shape[1] // d)).T for W, d in zip(blocks, rows.widths, strict=True)
        ]
        diagonals = np.vstack([*of_blocks, np.full(count, self._noise_variance), prior_sd**2])
        shares = self.weights(variances)[:, None] * diagonals
        self._row_variances = shares.sum(axis=0)
        self.dtype = np.float64 if _needs_double(shares) else np.float32

        # Scale each row to unit variance at the reference.
        scale = self._row_variances**-0.5
        self.y = ((y - prior_mean) * scale).astype(self.dtype)
        self.diagonals = (diagonals * scale**2).astype(self.dtype)
        self.kernels = [
            Kernel((W * scale[:, None]).astype(self.dtype), root, place)
            for W, root, place in zip(blocks, roots, places, strict=True)
        ]

        self.tolerance = SOLVED * min(count, MOST_ROWS_COUNTED)
        self.products = np.zeros(0, dtype=int)
        """The products with V that the last solve took, for each of its vectors."""
        self.is_rough = False
        """Whether a solve may stop before it has converged, which only the search for the mode allows."""

    def weights(self, variances: Array) -> Array:
        return variances @ self._to_weights

    def lacks_digits(self, weights: Floats) -> bool:
        """Whether V is in single precision, and these weights need double."""
        return self.dtype != np.float64 and _needs_double(weights[:, None] * self.diagonals)

    def least_variance(self, weights: Floats) -> float:
        """The smallest variance of any row, in the outcome's units."""
        if self.spare:
            return float(weights[NOISE_VARIANCE] * self._noise_variance)
        return float((weights @ self.diagonals * self._row_variances).min(initial=np.inf))

    def spare_deviance(self, noise_variance: Array) -> Array:
        """−2 times the log likelihood of the rows of pure noise, up to a constant."""
        return self.spare * np.log(noise_variance) + self.rss / noise_variance

    def images(self, x: Floats) -> Floats:
        """x times each weight's matrix, as (weight, chain, row)."""
        of_kernels = [image for kernel in self.kernels for image in kernel.images(x)]
        of_diagonals = x * self.diagonals[DIAGONAL_TERMS, None]
        return np.stack([*of_kernels, *of_diagonals])

    def times(self, weights: Floats, x: Floats) -> Floats:
        """V x."""
        total = self._noise(weights) * x
        for kernel in self.kernels:
            total += kernel.times(weights, x)
        return total

    def _noise(self, weights: Floats) -> Floats:
        """Each row's variance from the noise and the fixed coefficients' prior."""
        return weights[:, DIAGONAL_TERMS] @ self.diagonals[DIAGONAL_TERMS]

    def _start(self, weights: Floats, b: Floats) -> _Unsolved:
        ones = np.ones_like(b, shape=len(b))
        return _Unsolved(
            chains=np.arange(len(b)),
            weights=weights,
            preconditioner=1 / (weights @ self.diagonals),
            noise_precision=1 / self._noise(weights),
            x=np.zeros_like(b),
            residual=b,
            direction=np.zeros_like(b),
            form=np.zeros(len(b)),
            rho=ones,
            error=ones,
            slowest_rate=FASTEST_RATE * ones,
        )

    def solve(self, weights: Floats, b: Floats) -> tuple[Floats, Array]:
        """V⁻¹b and bᵀV⁻¹b for each chain, by conjugate gradients with the diagonal as the preconditioner.

        The residual is measured in the noise's sds. That bounds the error of the quadratic form, and that of the
        effects in their posterior sds. A solve ends by adding the preconditioned residual, which needs no product
        with V. We assume that this last correction gains as little as the worst step before it.
        """
        solution = np.zeros_like(b)
        form = np.zeros(len(b))
        state = self._start(weights, b)
        tolerance = ROUGH_ERROR if self.is_rough else self.tolerance
        self.products = np.zeros(len(b), dtype=int)
        for iteration in range(MOST_STEPS):
            correction = state.residual * state.preconditioner
            rho = _dots(state.residual, correction)
            error = _dots(state.residual, state.residual * state.noise_precision)
            final_error = error
            if iteration:
                state.slowest_rate = np.maximum(state.slowest_rate, error / state.error)
                final_error = error * state.slowest_rate.clip(max=1)
            state.direction = correction + (rho / state.rho)[:, None] * state.direction
            state.rho = rho
            state.error = error

            done = final_error <= tolerance
            done |= self.is_rough and iteration == ROUGH_STEPS
            if done.any():
                solution[state.chains[done]] = state.x[done] + correction[done]
                form[state.chains[done]] = state.form[done] + rho[done]
                state = state.only(~done)
            if not len(state.chains):
                return solution, form

            image = self.times(state.weights, state.direction)
            self.products[state.chains] += 1
            step = state.rho / _dots(state.direction, image)
            state.x = state.x + step[:, None] * state.direction
            state.residual = state.residual - step[:, None] * image
            state.form = state.form + step * state.rho
        raise InputError(
            'The scales range too widely for the method "kernels", whose solves did not converge. Use method="auto", '
            "or tighter priors on the scales."
        )

    def draw(self, weights: Floats, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """An outcome that is simulated from normal(0, V), and each block's effects behind it."""
        outcome = np.sqrt(self._noise(weights)) * standard_normals(rng, (len(weights), len(self.y)))
        effects = [kernel.draw(weights, rng) for kernel in self.kernels]
        for kernel, own in zip(self.kernels, effects, strict=True):
            outcome += kernel.to_rows(own)
        return outcome.astype(self.dtype, copy=False), effects
