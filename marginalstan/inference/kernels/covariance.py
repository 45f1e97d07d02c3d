"""The rows' covariance V = Σ v_g W_g W_gᵀ + sigma² I + F Σ Fᵀ, in a basis where one such matrix is the identity.

Near that reference V is close to its diagonal, so conjugate gradients need few steps.
The weights are the variances over the reference's: the blocks', then sigma², then 1 for the fixed coefficients' prior.
Arrays are (chain, row).
"""

import numpy as np
from numpy.typing import NDArray

from marginalstan.errors import InputError
from marginalstan.inference.kernels.rows import NEGLIGIBLE, FixedRows, Rows
from marginalstan.linalg.arrays import Array
from marginalstan.linalg.normals import standard_normals
from marginalstan.precompute.regression import Regression

Floats = NDArray[np.floating]
SINGLE_RANGE = 1e6
"""The ratio of a row's variance to the noise's up to which single precision serves."""
SOLVED = 4e-6
"""The mean square of a solution's error over the rows, in posterior sds. Past 2,000 rows their sum stays as it is."""
MOST_STEPS = 150


def dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ci,ci->c", a, b)


def _needs_double(parts: Array) -> bool:
    """From each weight's share of each row's variance."""
    return bool((parts.sum(axis=0) > SINGLE_RANGE * parts[-2:].sum(axis=0)).any())


def _eigenvectors(rows: Rows, variances: Array, taken: Array) -> Array:
    """Of the blocks' covariance outside the orthonormal columns `taken`, less those in which no block has a share."""
    K = sum(variance * (W @ W.T) for variance, W in zip(variances, rows.W, strict=False))
    size, image = np.trace(K) / len(K) or 1.0, K @ taken
    half = image - taken @ (taken.T @ image - size * np.eye(taken.shape[1])) / 2
    K -= np.hstack([half, taken]) @ np.hstack([taken, half]).T
    values, vectors = np.linalg.eigh(K)
    return vectors[:, values > NEGLIGIBLE * max(values[-1], size)]


class Covariance:
    """Rows that flat priors reach are left out. Those that nothing reaches are `spare`, with squared length `rss`."""

    def __init__(self, regression: Regression, rows: Rows, variances: Array) -> None:
        self.fixed, self.reference = (fixed := FixedRows(regression, rows)), np.append(variances, 1)
        basis = np.hstack([fixed.normal, _eigenvectors(rows, variances, fixed.Q)])
        y, count = basis.T @ rows.y, basis.shape[1]
        left, self.spare = (
            rows.y - basis @ y - fixed.flat @ (rows.y @ fixed.flat),
            regression.n - fixed.flat.shape[1] - count,
        )
        self.rss, self.squares = float(left @ left) if self.spare else 0.0, float(rows.y @ rows.y)
        rotated, prior = (
            [basis.T @ W for W in rows.W],
            np.pad([fixed.mean, fixed.sd], ((0, 0), (0, count - len(fixed.sd)))),
        )
        squares = [*(np.einsum("ij,ij->i", W, W) for W in rotated), np.ones(count), prior[1] ** 2]
        parts = self.reference[:, None] * squares
        self._row_variances, self.dtype = parts.sum(axis=0), np.float64 if _needs_double(parts) else np.float32
        unit = self._row_variances**-0.5
        self.y, self.diagonals = ((y - prior[0]) * unit).astype(self.dtype), (parts * unit**2).astype(self.dtype)
        self.W = [(W * (unit * v**0.5)[:, None]).astype(self.dtype) for W, v in zip(rotated, variances, strict=False)]
        self._K = [W @ W.T if 2 * W.shape[1] > count else None for W in self.W]
        self.tolerance, self.products = SOLVED * min(count, 2000), 0.0
        """The products that the last solve took, on average over the chains."""

    def lacks_digits(self, weights: Floats) -> bool:
        return self.dtype != np.float64 and _needs_double(weights[:, None] * self.diagonals)

    def least_variance(self, weights: Floats) -> float:
        if self.spare:
            return float(weights[-2] * self.reference[-2])
        return float((weights @ self.diagonals * self._row_variances).min(initial=np.inf))

    def spare_deviance(self, noise_variance: Array) -> Array:
        return self.spare * np.log(noise_variance) + self.rss / noise_variance

    def _block_times(self, g: int, x: Floats) -> Floats:
        return (x @ self.W[g]) @ self.W[g].T if (K := self._K[g]) is None else x @ K

    def images(self, x: Floats) -> Floats:
        """x times each weight's matrix, as (weight, chain, row)."""
        return np.stack([*(self._block_times(g, x) for g in range(len(self.W))), *(x * self.diagonals[-2:, None])])

    def times(self, weights: Floats, x: Floats) -> Floats:
        total = self._noise(weights) * x
        for g in range(len(self.W)):
            image = self._block_times(g, x)
            image *= weights[:, g, None]
            total += image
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
        for _ in range(MOST_STEPS):
            guess, error = right * shrink, dots(right, right * precision)
            energy, rate = dots(right, guess), np.maximum(rate, error / last_error) if steps else rate
            direction = guess + (energy / last)[:, None] * direction
            if (done := error * (rate.clip(max=1) if steps else 1) <= self.tolerance).any():
                solution[going[done]], form[going[done]] = x[done] + guess[done], gained[done] + energy[done]
                state = going, weights, shrink, precision, right, x, direction, gained, energy, error, rate
                going, weights, shrink, precision, right, x, direction, gained, energy, error, rate = (
                    each[~done] for each in state
                )
            if not len(going):
                self.products = steps / max(len(form), 1)
                return solution, form
            image, steps = self.times(weights, direction), steps + len(going)
            step = energy / dots(direction, image)
            x, right = x + step[:, None] * direction, right - step[:, None] * image
            gained, last, last_error = gained + step * energy, energy, error
        raise InputError(
            'The scales range too widely for the method "kernels", whose solves did not converge. Use method="auto", '
            "or tighter priors on the scales."
        )

    def draw(self, weights: Floats, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """Rows with the covariance V, and the blocks' values behind them, over the reference's sds."""
        count = len(weights)
        total = np.sqrt(self._noise(weights)) * standard_normals(rng, (count, len(self.y)))
        values = [
            (np.sqrt(weights[:, g, None]) * standard_normals(rng, (count, W.shape[1]))).astype(self.dtype, copy=False)
            for g, W in enumerate(self.W)
        ]
        for z, W in zip(values, self.W, strict=True):
            total += z @ W.T
        return total.astype(self.dtype, copy=False), values
