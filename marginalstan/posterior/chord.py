"""Axes for variances that the data identify only in combination, as with a varying slope and two waves.

The likelihood is then constant along a straight line in the space of variances and covariances. On the plain axes that
line is a thin, curved ridge. The part of the line on which every covariance is positive definite is its *chord*. Here
the last axis is the logit of the position along the chord, and the others are linear in the variances.

Without these axes, two waves of 20,000 subjects lost 0.08 sds in sigma's mean, and 40% of its lower tail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.stacked import inverse_root, triangle_index
from marginalstan.posterior.newton import Mode
from marginalstan.posterior.shear import axes_of, factor_of, log_volume
from marginalstan.posterior.space import Space
from marginalstan.precompute.rounding import HUGE

# THIN, INVOLVED and SDS_IN_A_UNIT shape only a proposal, which the weights correct. Each was halved and doubled on two
# waves of 200, 2,000 and 20,000 subjects. The first two changed nothing, and the last changed a fit's nodes by under a
# fifth, and their total by under 1%.
THIN = 0.1
"""There is a ridge if the mode's precision, scaled to a unit diagonal, has an eigenvalue under this."""
INVOLVED = 0.03
"""A covariance takes part if it moves along the ridge by this share of the most that any does."""
DIFFERENCE_STEP = 1e-5
"""The step of a central difference. Near the cube root of a double's precision, truncation and rounding balance."""
SDS_IN_A_UNIT = 10
"""A linear axis has a posterior sd of a tenth, like the log of a scale that is well known."""


def _width(axes: Index | Array) -> int:
    """The d of a covariance with these d (d + 1) / 2 axes."""
    return int(np.sqrt(2 * axes.shape[-1]))


def _entries(x: Array, covariances: list[Index]) -> tuple[Array, Array]:
    """The upper triangles of the covariances, side by side, and the log Jacobian determinant of the map to them."""
    triangles = []
    log_volumes = []
    for axes in covariances:
        d = _width(axes)
        L = factor_of(x[:, axes], d)
        triangles.append((L @ L.mT)[:, *np.triu_indices(d)])
        log_volumes.append(log_volume(x[:, axes], d))
    return np.hstack(triangles), np.sum(log_volumes, axis=0)


def _real_eigenvalues(matrices: Array) -> Array:
    """Each matrix's eigenvalues, in increasing order. Sizes 1 and 2 are usual, and LAPACK is slow on them."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    if matrices.shape[1] > 2:
        return np.sort(np.linalg.eigvals(matrices).real, axis=1)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    # The quadratic formula gives the root of larger size without cancellation. The determinant then gives the other.
    discriminant = np.maximum((a - d) ** 2 / 4 + b * c, 0)
    larger = (a + d) / 2 + np.copysign(np.sqrt(discriminant), a + d)
    smaller = (a * d - b * c) / larger
    return np.sort(np.column_stack([larger, smaller]), axis=1)


def _candidates(space: Space) -> list[Index]:
    """The axes of each full covariance, and of each unbounded scale that has no correlations."""
    found: list[Index] = [np.arange(place.start, place.stop) for place in space.full_covariances.values()]
    for j, axis in enumerate(space.axes):
        is_correlated = axis.block >= 0 and space.regression.blocks[axis.block].eta
        if axis.prior and not axis.bounds and not is_correlated:
            found.append(np.array([j]))
    return found


@dataclass(frozen=True, eq=False)
class Chord:
    """The covariances' entries are center + basis (s, t). The axes are s, and the logit of t's place on the chord."""

    covariances: list[Index]
    """The plain axes of each covariance that takes part. A lone variance counts as a 1 × 1 covariance."""
    center: Array
    basis: Array
    """Its last column is the line's direction."""

    @classmethod
    def through(cls, space: Space, mode: Mode) -> "Chord | None":
        """The chord along the least known direction at the mode, or None unless that trades variances off."""
        conditional_sd = np.diag(mode.precision) ** -0.5
        values, vectors = np.linalg.eigh(mode.precision * np.outer(conditional_sd, conditional_sd))
        tangent = vectors[:, 0] * conditional_sd
        moves = np.abs(vectors[:, 0])
        covariances = [axes for axes in _candidates(space) if moves[axes].max() > INVOLVED * moves.max()]
        if len(covariances) < 2 or values[0] > THIN:
            return None

        # The derivatives of the entries along the plain axes.
        own = np.concatenate(covariances)
        steps = DIFFERENCE_STEP * np.eye(len(mode.x))[own]
        ahead = _entries(mode.x + steps, covariances)[0]
        behind = _entries(mode.x - steps, covariances)[0]
        jacobian = (ahead - behind).T / (2 * DIFFERENCE_STEP)

        # The other directions are uncorrelated with the tangent under the normal approximation at the mode.
        root = np.linalg.cholesky(np.linalg.inv(mode.precision)[np.ix_(own, own)])
        whitened_tangent = np.linalg.solve(root, tangent[own])
        across = np.linalg.qr(whitened_tangent[:, None], mode="complete")[0][:, 1:]
        basis = jacobian @ np.column_stack([SDS_IN_A_UNIT * root @ across, tangent[own]])

        center = _entries(mode.x[None], covariances)[0][0]
        chord = cls(covariances, center, basis)
        has_two_ends = np.isfinite(chord._ends(center[None])).all()
        return chord if has_two_ends else None

    def _matrices(self, entries: Array) -> list[Array]:
        """The symmetric matrices that have these upper triangles."""
        matrices = []
        start = 0
        for axes in self.covariances:
            matrices.append(entries[:, start + triangle_index(_width(axes))])
            start += len(axes)
        return matrices

    def _ends(self, base: Array) -> tuple[Array, Array]:
        """The least and greatest t for which every matrix of base + t direction is positive definite."""
        low = np.full(len(base), -np.inf)
        high = np.full(len(base), np.inf)
        directions = self._matrices(self.basis[None, :, -1])
        for matrix, (direction,) in zip(self._matrices(base), directions, strict=True):
            # |matrix + t direction| = 0 at the eigenvalues of −direction⁻¹ matrix. The clip keeps their squares finite.
            pencil = np.nan_to_num(-np.linalg.pinv(direction, rcond=0) @ matrix).clip(-(HUGE**0.5), HUGE**0.5)
            roots = _real_eigenvalues(pencil)
            # Each positive eigenvalue of the direction puts one root below the valid range. The others lie above it.
            below = np.count_nonzero(np.linalg.eigvalsh(direction) > 0)
            if below:
                low = np.maximum(low, roots[:, below - 1])
            if below < len(direction):
                high = np.minimum(high, roots[:, below])
        return low, high

    def to_plain(self, x: Array) -> tuple[Array, Array]:
        """Where the line misses the valid variances altogether, the result is NaN."""
        own = np.concatenate(self.covariances)
        base = self.center + x[:, own[:-1]] @ self.basis[:, :-1].T
        low, high = self._ends(base)
        t = low + (high - low) * expit(x[:, own[-1]])
        entries = base + np.outer(t, self.basis[:, -1])
        plain = x.copy()
        for axes, matrix in zip(self.covariances, self._matrices(entries), strict=True):
            # Σ L⁻ᵀ is the Cholesky factor L. Unlike LAPACK, this route gives NaN for an invalid Σ and goes on.
            inverse_factor = inverse_root(matrix.transpose(1, 2, 0))[0]
            plain[:, axes] = axes_of(matrix @ inverse_factor.transpose(2, 1, 0))
        return plain, -self.from_plain(plain)[1]

    def from_plain(self, x: Array) -> tuple[Array, Array]:
        entries, log_jacobian = _entries(x, self.covariances)
        linear = (entries - self.center) @ np.linalg.inv(self.basis).T
        s = linear[:, :-1]
        t = linear[:, -1]
        low, high = self._ends(self.center + s @ self.basis[:, :-1].T)
        # logit = log(t − low) − log(high − t), whose derivative is (high − low) / ((t − low) (high − t)).
        log_below = np.log(t - low)
        log_above = np.log(high - t)
        moved = x.copy()
        moved[:, np.concatenate(self.covariances)] = np.column_stack([s, log_below - log_above])
        log_jacobian = log_jacobian - np.linalg.slogdet(self.basis)[1]
        return moved, log_jacobian - log_below - log_above + np.log(high - low)
