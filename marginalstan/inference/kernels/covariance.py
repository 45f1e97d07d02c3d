"""The rows' covariance V = Σ v_g W_g W_gᵀ + sigma² I + F Σ Fᵀ, in a basis where one such matrix is the identity.

Near that reference V is close to its diagonal, so conjugate gradients need few steps, and single precision is enough.
The weights are the variances over the reference's: the blocks', then sigma², then 1 for the fixed coefficients' prior.
Arrays are (chain, row).
"""

import numpy as np
from numpy.typing import NDArray

from marginalstan.inference.kernels.rows import NEGLIGIBLE, Rows
from marginalstan.linalg.arrays import Array, solve_upper
from marginalstan.linalg.normals import standard_normals
from marginalstan.precompute.regression import Regression

Single = NDArray[np.float32]
SOLVED = 2e-6
"""The mean square of a solution's error over the rows, in posterior sds. Past 2,000 rows their sum stays as it is."""
MOST_STEPS = 150


def dots(a: Single, b: Single) -> Single:
    return np.einsum("ci,ci->c", a, b)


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
        fixed, fit, self.reference = regression.fixed, regression.least_squares, np.append(variances, 1)
        Q, R = np.linalg.qr(rows.F)
        to_x, flat = np.triu(np.linalg.inv(fit.root)), fixed.flat
        # With c = root x + estimate, the normal priors are the rows c = prior_mean + noise.
        self._prior = np.column_stack([fit.root[flat:], fixed.prior_mean - fit.estimate[flat:]])
        U, sds, _ = np.linalg.svd(normal := (R @ to_x)[flat:, flat:], full_matrices=False)
        basis = np.hstack([Q[:, flat:] @ U, _eigenvectors(rows, variances, Q)])
        self._R, self._y_seen, self._W_seen = R, Q.T @ rows.y, [W.T @ Q for W in rows.W]
        y, count = basis.T @ rows.y, basis.shape[1]
        self.spare, left = regression.n - flat - count, rows.y - basis @ y - Q[:, :flat] @ self._y_seen[:flat]
        self.rss = float(left @ left) if self.spare else 0.0
        y[: len(sds)] -= U.T @ normal @ self._prior[:, -1]
        rotated = [basis.T @ W for W in rows.W]
        diagonals = [
            *(np.einsum("ij,ij->i", W, W) for W in rotated),
            np.ones(count),
            np.pad(sds**2, (0, count - len(sds))),
        ]
        self.row_variances = self.reference @ diagonals
        unit = self.row_variances**-0.5
        self.y = (y * unit).astype(np.float32)
        self.diagonals = (self.reference[:, None] * diagonals * unit**2).astype(np.float32)
        self.W = [(W * (unit * v**0.5)[:, None]).astype(np.float32) for W, v in zip(rotated, variances, strict=False)]
        self._K = [W @ W.T if 2 * W.shape[1] > count else None for W in self.W]
        self.tolerance, self.steps = SOLVED * min(count, 2000) + 1e-30, 0.0
        """What the last solve took, on average over the chains."""

    def _block_times(self, g: int, x: Single) -> Single:
        return (x @ self.W[g]) @ self.W[g].T if (K := self._K[g]) is None else x @ K

    def images(self, x: Single) -> Single:
        """x times each weight's matrix, as (weight, chain, row)."""
        return np.stack([*(self._block_times(g, x) for g in range(len(self.W))), *(x * self.diagonals[-2:, None])])

    def times(self, weights: Single, x: Single) -> Single:
        total = (weights[:, -2:] @ self.diagonals[-2:]) * x
        for g in range(len(self.W)):
            image = self._block_times(g, x)
            image *= weights[:, g, None]
            total += image
        return total

    def solve(self, weights: Single, right: Single) -> tuple[Single, Array]:
        """V⁻¹ right, and right V⁻¹ right, which is NaN for a chain that has not converged."""
        solution, form = np.zeros_like(right), np.full(len(right), np.nan)
        going, shrink, steps = np.arange(len(right)), 1 / (weights @ self.diagonals), 0
        x, direction, gained = np.zeros_like(right), np.zeros_like(right), np.zeros(len(right))
        last, longest, rate = np.outer([1, 1, 0.02], np.ones(len(right))).astype(np.float32)
        for _ in range(MOST_STEPS):
            guess = right * shrink
            energy = dots(right, guess)
            direction = guess + (energy / last)[:, None] * direction if steps else guess
            # A step longer than 1 shows that the diagonal understates the error. The last step takes no product, and
            # is taken to gain as little as any before.
            rate = np.maximum(rate, energy / last) if steps else rate
            if (done := energy * longest * (rate.clip(max=1) if steps else 1) < self.tolerance).any():
                solution[going[done]], form[going[done]] = x[done] + guess[done], gained[done] + energy[done]
                going, weights, shrink, right, x, direction, gained, energy, longest, rate = (
                    each[~done] for each in (going, weights, shrink, right, x, direction, gained, energy, longest, rate)
                )
            if not len(going):
                break
            image, steps = self.times(weights, direction), steps + len(going)
            step = energy / dots(direction, image)
            x, right = x + step[:, None] * direction, right - step[:, None] * image
            gained, last, longest = gained + step * energy, energy, np.maximum(longest, step)
        self.steps = steps / max(len(form), 1)
        return solution, form

    def draw(self, weights: Single, rng: np.random.Generator) -> tuple[Single, list[Single]]:
        """Rows with the covariance V, and the blocks' values behind them, over the reference's sds."""
        count = len(weights)
        total = np.sqrt(weights[:, -2:] @ self.diagonals[-2:]) * standard_normals(rng, (count, len(self.y)))
        values = [
            (np.sqrt(weights[:, g, None]) * standard_normals(rng, (count, W.shape[1]))).astype(np.float32, copy=False)
            for g, W in enumerate(self.W)
        ]
        for z, W in zip(values, self.W, strict=True):
            total += z @ W.T
        return total.astype(np.float32, copy=False), values

    def fixed_given(self, latent: list[Array], sigma: Array, rng: np.random.Generator) -> Array:
        """A draw of x for each chain's values of the blocks."""
        left, p = self._y_seen - sum(z @ W for z, W in zip(latent, self._W_seen, strict=True)), self._R.shape[1]
        seen = np.concatenate([np.tile(self._R, (len(sigma), 1, 1)), left[:, :, None]], axis=2) / sigma[:, None, None]
        R = np.linalg.qr(np.concatenate([seen, np.tile(self._prior, (len(sigma), 1, 1))], axis=1), mode="r")[:, :p]
        return solve_upper(R[:, :, :p], R[:, :, p:] + rng.standard_normal((len(sigma), p, 1)))[:, :, 0]
