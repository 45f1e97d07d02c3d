"""The factorisation of the design, which depends on neither the outcome nor the priors' numbers.

Write Z for the leading block and W for the other m columns. With U and U₂ orthonormal, and never formed,

    Z = U diag(λ) Vᵀ,    W = U C + U₂ R,    y = U u + U₂ v + a residual of squared length rss.

For grouping factors U is sparse and explicit, and the triangles of `nesting` stand in for diag(λ) Vᵀ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.linalg.arrays import EPS, Array, dense, safe_inverse
from marginalstan.linalg.columns import Columns
from marginalstan.linalg.svd import checked_eigh, truncated_svd

QR_WORK = 2e8
"""Up to this n m², W is factored by QR, which is stable and here takes only some tens of milliseconds.

With QR alone, a fit took twice as long on a million rows by 20 columns, and 1.2 times as long on 100,000 by 200.
"""

PASSES = 8
"""The most passes of iterative refinement. Each gains at least four digits, and two are nearly always enough."""


@dataclass(frozen=True, eq=False)
class Leading:
    """Z with its λ and V. Without V, the columns are those of U itself."""

    Z: Columns
    values: Array | None = None
    V: Array | None = None

    @property
    def rows(self) -> int:
        return self.Z.width if self.values is None else len(self.values)

    def coordinates(self, products: Any) -> Any:
        """UᵀE from ZᵀE."""
        if self.values is None or self.V is None:
            return products
        return ((self.V.T @ dense(products)).T * safe_inverse(self.values)).T

    def coefficients(self, coordinates: Any) -> Any:
        """A B for which Z B = U coordinates."""
        if self.values is None or self.V is None:
            return coordinates
        return self.V @ (coordinates.T * safe_inverse(self.values)).T


@dataclass(frozen=True, eq=False)
class Factorisation:
    lead: Leading
    W: Columns
    C: Any
    R: Array
    R_inverse: Array

    def project(self, y: Array) -> tuple[Array, Array, float]:
        """u, v and rss. The residual is formed row by row and projected again until nothing more comes out."""
        lead = self.lead
        both = self.lead.Z + self.W
        k = self.lead.Z.width
        u = np.zeros(lead.rows)
        v = np.zeros(len(self.R))
        coefficients = None
        last = np.inf
        for _ in range(PASSES):
            squares, products = both.residual(y, coefficients)
            du = lead.coordinates(products[:k])
            dv = self.R_inverse.T @ (products[k:] - self.C.T @ du)
            u = u + du
            v = v + dv
            moved = du @ du + dv @ dv
            # Stop when the step is a millionth of the residual's length, or no longer shrinks tenfold in a pass.
            if coefficients is not None and (moved <= 1e-12 * squares or moved > last / 100):
                break
            b = self.R_inverse @ v
            coefficients = np.concatenate([lead.coefficients(u - self.C @ b), b])
            last = moved
        return u, v, max(squares - moved, 0.0)


def factorise(lead: Leading, W: Columns) -> Factorisation:
    m = W.width
    if m == 0:
        return Factorisation(lead, W, np.zeros((lead.rows, 0)), np.zeros((0, 0)), np.zeros((0, 0)))
    C = lead.coordinates(lead.Z.cross(W)) if lead.rows else np.zeros((0, m))
    quick = _by_gram(lead, W, C) if W.n * m * m > QR_WORK else None
    C, norms, values, V = quick or _by_qr(lead, W, C)
    positive = values > 0
    values = values[positive]
    V = V[:, positive]
    # An empty column has the norm 0, which clears the rounding that the SVD left in its place.
    return Factorisation(lead, W, C, values[:, None] * V.T * norms, V / values * safe_inverse(norms)[:, None])


def _by_gram(lead: Leading, W: Columns, C: Any) -> tuple[Any, Array, Array, Array] | None:
    """C, the lengths of W's columns, and the SVD of R scaled by them, from WᵀW. None if that lacks the digits."""
    # C was divided by λ, so a spread of 1e4 in λ would cost the difference WᵀW - CᵀC up to eight digits.
    if lead.values is not None and (lead.values[lead.values > 0] < 1e-4 * lead.values.max(initial=0)).any():
        return None
    gram = dense(W.cross(W))
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))

    def residual_norms(vectors: Array) -> Array:
        b = vectors / norms[:, None]
        return (lead.Z + W).norms(np.vstack([-lead.coefficients(C @ b), b]))

    quick = checked_eigh((gram - dense(C.T @ C)) / np.outer(norms, norms), residual_norms, largest=1.0)
    return quick and (C, np.sqrt(np.diag(gram)), *quick)


def _by_qr(lead: Leading, W: Columns, C: Any) -> tuple[Any, Array, Array, Array]:
    """The same by QR of W less its projection on Z, with iterative refinement of C."""
    last = np.inf
    for _ in range(PASSES):
        R, products = W.r_factor(lead.Z, lead.coefficients(C)) if lead.rows else W.r_factor()
        left = np.linalg.norm(R, axis=0)
        lengths = np.sqrt((C * C).sum(axis=0) + left**2)
        norms = np.where(lengths > 0, lengths, 1.0)
        if lead.values is None or not lead.rows:
            break
        correction = lead.coordinates(products)
        C = C + correction
        moved = np.linalg.norm(correction, axis=0)
        # A correction of 1e-8 of a column changes its squared length by rounding alone. Stop too if progress has.
        if (moved <= np.maximum(1e-8 * left, 100 * EPS * norms)).all() or (moved / norms).max() > last / 10:
            break
        last = (moved / norms).max()
    return C, lengths, *truncated_svd(R / norms, largest=1.0)
