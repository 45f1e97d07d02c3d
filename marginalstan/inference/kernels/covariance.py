"""The rows' covariance V = Σ W_g (Σ_g ⊗ I) W_gᵀ + sigma² I + F Σ Fᵀ, in a basis where one such V is the identity.

Near that reference V is close to its diagonal, so conjugate gradients need few steps. V is linear in its variances:
the entries of each Σ_g, then sigma², then 1 for the fixed coefficients' prior. The weights are those variances in the
reference's units. Arrays are (chain, row).
"""

from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from marginalstan.errors import InputError
from marginalstan.inference.kernels.kernel import Floats, Kernel, products
from marginalstan.inference.kernels.rows import NEGLIGIBLE, FixedRows, Rows
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.normals import standard_normals
from marginalstan.precompute.regression import Regression

SINGLE_RANGE = 1e6
"""The ratio of a row's variance to the noise's up to which single precision serves."""
SOLVED = 4e-6
"""The mean square of a solution's error over the rows, in posterior sds. Past 2,000 rows their sum stays as it is."""
MOST_STEPS, ROUGH_STEPS = 150, 20


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ci,ci->c", a, b)


def _needs_double(parts: Array) -> bool:
    """From each weight's share of each row's variance."""
    return bool((parts.sum(axis=0) > SINGLE_RANGE * parts[-2:].sum(axis=0)).any())


def _scaled(W: Array, root: Array) -> Array:
    """W (root ⊗ I)."""
    return W * root if len(root) == 1 else (root.T @ W.reshape(len(W), len(root), -1)).reshape(W.shape)


def _eigenvectors(blocks: list[Array], taken: Array) -> Array:
    """Of the blocks' covariance outside the orthonormal columns `taken`, less those in which no block has a share."""
    K = reduce(np.add, (W @ W.T for W in blocks))
    size, image = np.trace(K) / len(K) or 1.0, K @ taken
    half = image - taken @ (taken.T @ image - size * np.eye(taken.shape[1])) / 2
    K -= np.hstack([half, taken]) @ np.hstack([taken, half]).T
    values, vectors = np.linalg.eigh(K)
    return vectors[:, values > NEGLIGIBLE * max(values[-1], size)]


class Covariance:
    """Rows that flat priors reach are left out. Those that nothing reaches are `spare`, with squared length `rss`."""

    def __init__(self, regression: Regression, rows: Rows, variances: Array) -> None:
        ends = np.cumsum([0, *(d * d for d in rows.widths)])
        places, self.fixed = list(map(slice, ends, ends[1:])), (fixed := FixedRows(regression, rows))
        roots: list[Array] = [
            np.linalg.cholesky(variances[at].reshape(d, d)).astype(float)
            for at, d in zip(places, rows.widths, strict=True)
        ]
        self._to_weights = block_diag(
            *(np.kron(L, L) for L in (np.linalg.inv(L).T for L in roots)), 1 / variances[-2], 1
        )
        self._noise_variance, blocks = variances[-2], list(map(_scaled, rows.W, roots))
        basis = np.hstack([fixed.normal, _eigenvectors(blocks, fixed.Q)])
        y, count = basis.T @ rows.y, basis.shape[1]
        self.spare, self.squares = regression.n - fixed.flat.shape[1] - count, float(rows.y @ rows.y)
        self.rss = float(np.sum((rows.y - basis @ y - fixed.flat @ (rows.y @ fixed.flat)) ** 2)) if self.spare else 0.0
        blocks = [basis.T @ W for W in blocks]
        mean, sd = np.pad([fixed.mean, fixed.sd], ((0, 0), (0, count - len(fixed.sd))))
        each = (products(W.reshape(count, d, W.shape[1] // d)).T for W, d in zip(blocks, rows.widths, strict=True))
        diagonals = np.vstack([*each, np.full(count, variances[-2]), sd**2])
        parts = self.weights(variances)[:, None] * diagonals
        self._row_variances, self.dtype = parts.sum(axis=0), np.float64 if _needs_double(parts) else np.float32
        unit = self._row_variances**-0.5
        self.y, self.diagonals = ((y - mean) * unit).astype(self.dtype), (diagonals * unit**2).astype(self.dtype)
        self.kernels = list(map(Kernel, ((W * unit[:, None]).astype(self.dtype) for W in blocks), roots, places))
        self.tolerance, self.products = SOLVED * min(count, 2000), 0.0
        """The products that the last solve took, on average over the chains."""
        self.is_rough = False
        """Whether a solve may stop before it has converged, which only the search for the mode allows."""

    def weights(self, variances: Array) -> Array:
        return variances @ self._to_weights

    def lacks_digits(self, weights: Floats) -> bool:
        return self.dtype != np.float64 and _needs_double(weights[:, None] * self.diagonals)

    def least_variance(self, weights: Floats) -> float:
        if self.spare:
            return float(weights[-2] * self._noise_variance)
        return float((weights @ self.diagonals * self._row_variances).min(initial=np.inf))

    def spare_deviance(self, noise_variance: Array) -> Array:
        return self.spare * np.log(noise_variance) + self.rss / noise_variance

    def images(self, x: Floats) -> Floats:
        """x times each weight's matrix, as (weight, chain, row)."""
        each = (image for kernel in self.kernels for image in kernel.images(x))
        return np.stack([*each, *(x * self.diagonals[-2:, None])])

    def times(self, weights: Floats, x: Floats) -> Floats:
        total = self._noise(weights) * x
        for kernel in self.kernels:
            total += kernel.times(weights, x)
        return total

    def _noise(self, weights: Floats) -> Floats:
        return weights[:, -2:] @ self.diagonals[-2:]

    def solve(self, weights: Floats, right: Floats) -> tuple[Floats, Array]:
        """V⁻¹ right, and right V⁻¹ right.

        The residual is measured in the noise's sds. That bounds the error of the second, and that of the effects in
        their posterior sds. The last step needs no product, and is taken to gain as little as any before it.
        """
        solution, form, going = np.zeros_like(right), np.zeros(len(right)), np.arange(len(right))
        shrink, precision, steps = 1 / (weights @ self.diagonals), 1 / self._noise(weights), 0
        x, direction, gained = np.zeros_like(right), np.zeros_like(right), np.zeros(len(right))
        last = last_error = np.ones_like(right, shape=len(right))
        rate = 0.02 * last
        for attempt in range(MOST_STEPS):
            guess, error = right * shrink, _dots(right, right * precision)
            energy, rate = _dots(right, guess), np.maximum(rate, error / last_error) if steps else rate
            direction = guess + (energy / last)[:, None] * direction
            done = error * (rate.clip(max=1) if steps else 1) <= self.tolerance
            done |= self.is_rough and attempt == ROUGH_STEPS
            if done.any():
                solution[going[done]], form[going[done]] = x[done] + guess[done], gained[done] + energy[done]
                state = going, weights, shrink, precision, right, x, direction, gained, energy, error, rate
                going, weights, shrink, precision, right, x, direction, gained, energy, error, rate = (
                    each[~done] for each in state
                )
            if not len(going):
                self.products = steps / max(len(form), 1)
                return solution, form
            image, steps = self.times(weights, direction), steps + len(going)
            step = energy / _dots(direction, image)
            x, right = x + step[:, None] * direction, right - step[:, None] * image
            gained, last, last_error = gained + step * energy, energy, error
        raise InputError(
            'The scales range too widely for the method "kernels", whose solves did not converge. Use method="auto", '
            "or tighter priors on the scales."
        )

    def draw(self, weights: Floats, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """Rows with the covariance V, and the blocks' values behind them."""
        total = np.sqrt(self._noise(weights)) * standard_normals(rng, (len(weights), len(self.y)))
        values = [kernel.draw(weights, rng) for kernel in self.kernels]
        for kernel, own in zip(self.kernels, values, strict=True):
            total += kernel.rows(own)
        return total.astype(self.dtype, copy=False), values
