"""Quantiles of many mixtures at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from marginalstan.linalg.arrays import Array, Index

# Halving or doubling any of these did not change the largest error in a quantile, on grid.py's trial outcomes.
LAST_STEP = 0.04
"""In sds. Newton's error is of the order of its last step's square, so far below a fit's Monte Carlo error."""
NARROWEST_BRACKET = 1e-4
"""In sds. Bisection stops when the quantile is known this closely."""
MOST_STEPS = 60
"""An outcome whose quantile has not settled by then passes to the next lattice."""


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The arrays are (component, column). Each mixture has a run of columns, whose weights add up to 1.

    A component is normal, with Edgeworth's corrections if it has `cumulants`: what is to be added to its second and
    third, in units of its sd.
    """

    owner: Index
    """Each column's mixture, in ascending order."""
    weight: Array
    mean: Array
    sd: Array
    cumulants: tuple[Array, Array] | None = None

    def _total(self, values: Array, owner: Index) -> Array:
        return np.asarray(np.bincount(owner, values.sum(axis=0), minlength=self.owner[-1] + 1), dtype=float)

    def moments(self) -> tuple[Array, Array]:
        mean = self._total(self.weight * self.mean, self.owner)
        variance = self._total(self.weight * ((self.mean - mean[self.owner]) ** 2 + self.sd**2), self.owner)
        return mean, np.sqrt(variance)

    def above_zero(self) -> Array:
        return np.minimum(self._total(self.weight * special.ndtr(self.mean / self.sd), self.owner), 1)

    def _cdf_and_density(self, x: Array, wanted: Array) -> tuple[Array, Array]:
        columns = slice(None) if wanted.all() else np.flatnonzero(wanted[self.owner])
        owner = self.owner[columns]
        weight = self.weight[:, columns]
        sd = self.sd[:, columns]
        z = (x[owner] - self.mean[:, columns]) / sd
        cdf = special.ndtr(z)
        density = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
        if self.cumulants is not None:
            second, third = (cumulant[:, columns] for cumulant in self.cumulants)
            cdf -= density * (second / 2 * z + third / 6 * (z * z - 1))
            density *= 1 + second / 2 * (z * z - 1) + third / 6 * z * (z * z - 3)
        return self._total(weight * cdf, owner), self._total(weight * density / sd, owner)

    def quantile(self, share: float, start: Array, spread: Array) -> Array:
        """By Newton's method on the probit of the CDF, which is nearly straight, with bisection as a safeguard.

        `spread` is the mixtures' sds. The result is NaN where the method did not settle.
        """
        x = start.copy()
        low = np.full(len(x), -np.inf)
        high = np.full(len(x), np.inf)
        wanted = np.isfinite(x + spread)
        for _ in range(MOST_STEPS):
            if not wanted.any():
                break
            cdf, density = self._cdf_and_density(x, wanted)
            low = np.where(cdf < share, x, low)
            high = np.where(cdf < share, high, x)
            probit = special.ndtri(cdf)
            step = (special.ndtri(share) - probit) * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / density
            newton = x + np.clip(step, -2 * spread, 2 * spread)
            is_inside = (low <= newton) & (newton <= high)
            fallback = np.where(np.isfinite(high - low), (low + high) / 2, x + np.sign(share - cdf) * spread)
            # A narrow peak inside a wide mixture has a spread of its own, which the density shows.
            local_spread = 1 / (np.sqrt(2 * np.pi) * np.abs(density))  # the sd of a normal with so high a peak
            is_small = np.abs(step) < LAST_STEP * np.minimum(spread, local_spread)
            x = np.where(wanted, np.where(is_inside, newton, fallback), x)
            wanted &= ~((is_inside & is_small) | (high - low < NARROWEST_BRACKET * spread))
        return np.where(wanted, np.nan, x)
