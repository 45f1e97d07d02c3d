"""Generalised least squares for many outcomes, at every node of a lattice of variance ratios.

Given the fixed coefficients, the weighted rows have the covariance sigma² V, with V = I + r₁² Z₁Z₁ᵀ + r₂² Z₂Z₂ᵀ. Each
ratio r is a scale over sigma. An SVD of Z₁ makes its part diagonal. At each r₁, an SVD of the whitened Z₂ does the same
for the rest. A model with fewer scales has an empty Z in their place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import EPS, Array
from marginalstan.linalg.chunks import CHUNK_CELLS, chunks

FIRST_U = -2.5
"""An axis starts at exp(u - exp(-u)) times its knee, which for this u is just under a millionth."""


@dataclass(frozen=True, eq=False)
class LatticeAxis:
    """Equal steps in u, where log r = constant + u - exp(-u). The long tail toward r = 0 then takes few nodes."""

    ratio: Array
    width: Array
    """Of each node, in log r."""

    @classmethod
    def spanning(cls, knee: float, top: float, step: float) -> "LatticeAxis":
        """From a millionth of `knee`, below which the nodes thin out, to `top`."""
        u = np.arange(FIRST_U, np.log(top / knee) + step, step)
        return cls(knee * np.exp(u - np.exp(-u)), step * (1 + np.exp(-u)))


NO_AXIS = LatticeAxis(np.zeros(1), np.ones(1))
"""For a scale that the model lacks: one node at 0, with all the weight."""


def thin_svd(Z: Array) -> tuple[Array, Array]:
    """The left singular vectors and singular values, without those that are only rounding."""
    U, values, _ = np.linalg.svd(Z, full_matrices=False)
    kept = values > max(Z.shape) * EPS * values.max(initial=0)
    return U[:, kept], values[kept]


def _least_restricted(Z: Array, fixed: Array) -> float:
    """Z's least singular value outside the orthonormal fixed columns, of those that are more than rounding."""
    values = np.linalg.svd(Z - fixed @ (fixed.T @ Z), compute_uv=False)
    return float(values[values > EPS**0.5 * np.linalg.norm(Z)].min(initial=np.inf))


class DesignBasis:
    """The design in the fewest orthonormal directions that hold it. The first are Z₁'s singular vectors.

    `centres` has a vector a for each Z. The user's intercept is the centred one less the sum of a · (Z's coefficients).
    """

    def __init__(self, X: Array, Zs: Sequence[Array], centres: Sequence[Array]) -> None:
        U1, values1 = thin_svd(Zs[0])
        U2, values2 = thin_svd(Zs[1])
        self.singular_values = (values1, values2)
        self.Q = np.linalg.qr(np.hstack([U1, U2, X]))[0]
        self.first_values = np.pad(values1, (0, self.Q.shape[1] - len(values1)))
        self.second = self.Q.T @ (U2 * values2)
        self.X = self.Q.T @ X
        orthonormal, R = np.linalg.qr(self.X)
        self.pseudo_inverse = np.linalg.solve(R, orthonormal.T)
        self.least_values = [_least_restricted(self.Q.T @ Z, orthonormal) for Z in (U1 * values1, U2 * values2)]
        self.centre_images = self.Q.T @ np.column_stack([Z @ a for Z, a in zip(Zs, centres, strict=True)])
        self.centre_squares = np.array([a @ a for a in centres])

    def project(self, Y: Array) -> tuple[Array, Array, Array]:
        """The least squares coefficients, their residuals in the basis, and the sum of squares outside the basis."""
        inside = self.Q.T @ Y
        outside = np.sum((Y - self.Q @ inside) ** 2, axis=0)
        coefficients = self.pseudo_inverse @ inside
        return coefficients, inside - self.X @ coefficients, outside


class Lattice:
    """All that does not depend on the outcome, at each node. The second axis runs fastest."""

    def __init__(self, basis: DesignBasis, axes: Sequence[LatticeAxis]) -> None:
        self.basis = basis
        self.axes = axes
        self.shape = (len(axes[0].ratio), len(axes[1].ratio))
        self.places = np.indices(self.shape).reshape(2, -1)
        self.ratios = np.array([axis.ratio[place] for axis, place in zip(axes, self.places, strict=True)])
        self.widths = np.array([axis.width[place] for axis, place in zip(axes, self.places, strict=True)])

        self._whiten = 1 / np.hypot(1, axes[0].ratio[:, None] * basis.first_values)
        self._U, values, _ = np.linalg.svd(self._whiten[:, :, None] * basis.second, full_matrices=False)
        self._shrink = 1 / (1 + (axes[1].ratio[:, None] * values[:, None, :]) ** 2)  # (r₁, r₂, direction)
        log_det_V = -2 * np.log(self._whiten).sum(axis=1)[:, None] - np.log(self._shrink).sum(axis=2)

        # Rᵀ R = Xᵀ V⁻¹ X. A QR factorisation keeps the digits that the product would lose at large ratios.
        p = basis.X.shape[1]
        self._along, self._rest = self._split(np.hstack([basis.X, basis.centre_images]), slice(None))
        rest_factor = np.asarray(np.linalg.qr(self._rest[:, :, :p], mode="r"))
        repeated = np.broadcast_to(rest_factor[:, None], (*self.shape, p, p))
        shrunk = np.sqrt(self._shrink)[..., None] * self._along[:, None, :, :p]
        R = np.asarray(np.linalg.qr(np.concatenate([repeated, shrunk], axis=2), mode="r"))
        self.R = R.reshape(log_det_V.size, p, p)
        self.R_inverse = np.linalg.inv(self.R)
        log_det_R = np.log(np.abs(np.diagonal(self.R, axis1=1, axis2=2))).sum(axis=1)
        self.log_factor = -log_det_V.ravel() / 2 - log_det_R
        """The restricted likelihood is this factor times sigma^-(n - p) exp(-RSS / 2 sigma²)."""

        # The centring's sum w = Σ a · coefficients has the covariance sigma² k with the rows, for k = Σ r² Z a.
        self.centre_slope = self.products(basis.X)[2]
        """kᵀ V⁻¹ X, as (node, coefficient)."""
        explained = np.sum(self.products(basis.centre_images)[2] * self.ratios.T**2, axis=1)
        self.centre_variance = np.maximum(basis.centre_squares @ self.ratios**2 - explained, 0)
        """Of w given the rows and the fixed coefficients, over sigma²."""

    def _split(self, columns: Array, first_ratios: slice) -> tuple[Array, Array]:
        """At some values of r₁: the whitened columns along Z₂'s directions, and the rest of them."""
        U = self._U[first_ratios]
        whitened = self._whiten[first_ratios, :, None] * columns
        along = U.mT @ whitened
        return along, whitened - U @ along

    def products(self, Y: Array) -> tuple[Array, Array, Array]:
        """yᵀ V⁻¹ y as (node, outcome), Xᵀ V⁻¹ y as (node, coefficient, outcome), and kᵀ V⁻¹ y as (node, outcome)."""
        nodes = len(self.R)
        width = self._rest.shape[2]
        squares = np.empty((*self.shape, Y.shape[1]))
        crossed = np.empty((*self.shape, width, Y.shape[1]))
        for some in chunks(self.shape[0], Y.size, CHUNK_CELLS):
            along, rest = self._split(Y, some)
            shrink = self._shrink[some]
            squares[some] = np.einsum("rim,rim->rm", rest, rest)[:, None] + shrink @ along**2
            shrunk_columns = shrink[:, :, None, :] * self._along[some].mT[:, None]
            crossed[some] = (self._rest[some].mT @ rest)[:, None] + shrunk_columns @ along[:, None]
        products = crossed.reshape(nodes, width, Y.shape[1])
        centring = np.einsum("kg,gkm->gm", self.ratios**2, products[:, -2:])
        return squares.reshape(nodes, Y.shape[1]), products[:, :-2], centring
