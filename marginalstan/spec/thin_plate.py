"""A basis of surfaces in which independent coefficients penalise the integral of f_xx² + 2 f_xz² + f_zz².

It is the thin plate regression spline, which mgcv uses for s(x, z). The exact minimiser has a radial function at
every site. This basis keeps the combinations of them that belong to the largest eigenvalues of their matrix.
"""

from dataclasses import dataclass

import numpy as np

from marginalstan.linalg.arrays import Array
from marginalstan.linalg.chunks import chunks
from marginalstan.spec.parameters import State
from marginalstan.spec.spline import curves_apart

PLANE = 3
"""The functions that have no penalty: a constant and the two coordinates."""
MOST_SITES = 2000
"""With more distinct points than this, the basis is built on a sample of them. It is mgcv's default too."""


def _radial(points: Array, sites: Array) -> Array:
    """r² log r, for the distance r from each point to each site."""
    squares = np.subtract.outer(points[:, 0], sites[:, 0]) ** 2 + np.subtract.outer(points[:, 1], sites[:, 1]) ** 2
    return squares * np.log(np.maximum(squares, np.finfo(float).tiny)) / 2


def _plane_and_bends(points: Array, sites: Array, bends: Array) -> Array:
    """A constant, the two coordinates, and the combinations `bends` of the radial functions."""
    values = np.ones((len(points), PLANE + bends.shape[1]))
    values[:, 1:PLANE] = points
    for rows in chunks(len(points), len(sites)):
        values[rows, PLANE:] = _radial(points[rows], sites) @ bends
    return values


def _leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """Those whose eigenvalues are largest in size."""
    # Lanczos iteration pays only for a few eigenvalues. On 800 sites, it took 0.5, 1.7 and 9 times as long as the full
    # decomposition to find an eighth, a quarter and a half of them.
    if 4 * count < len(matrix):
        from scipy.sparse.linalg import eigsh

        return eigsh(matrix, count, v0=np.random.default_rng(0).standard_normal(len(matrix)))
    values, vectors = np.linalg.eigh(matrix)
    largest = np.argsort(-np.abs(values))[:count]
    return values[largest], vectors[:, largest]


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """k - 3 curved surfaces, from the smoothest on, and then a straight line in each variable.

    On the fitted rows the surfaces are orthogonal to each other and to any plane. Each line has a mean square of 1,
    and so have the surfaces together.
    """

    centre: Array
    sds: Array
    sites: Array
    """About the centre, in one unit for both variables: the length of `sds`."""
    bends: Array
    """(site, surface): the weights of the radial functions."""
    planes: Array
    """(3, surface): the plane that is added to each."""
    lines = ("line1", "line2")

    @classmethod
    def fitted(cls, x: Array, distinct: Array, k: int) -> "ThinPlate":
        centre = x.mean(axis=0)
        sds = x.std(axis=0)
        unit = np.linalg.norm(sds)
        if len(distinct) > MOST_SITES:
            distinct = np.random.default_rng(0).choice(distinct, MOST_SITES, replace=False)
        sites = (distinct - centre) / unit
        values, vectors = _leading_eigenpairs(_radial(sites, sites), k)

        # The penalty is finite only for weights that are orthogonal to every plane at the sites.
        planes = np.column_stack([np.ones(len(sites)), sites])
        allowed = np.linalg.qr(vectors.T @ planes, mode="complete")[0][:, PLANE:]
        penalties, rotation = np.linalg.eigh(allowed.T * values @ allowed)
        is_resolved = penalties > penalties[-1] * len(sites) * np.finfo(float).eps
        bends = vectors @ allowed @ (rotation[:, is_resolved] / np.sqrt(penalties[is_resolved]))

        R = np.linalg.qr(_plane_and_bends((x - centre) / unit, sites, bends), mode="r") / np.sqrt(len(x))
        change = curves_apart(R, PLANE)
        change *= np.where(bends[-1] @ change[PLANE:] < 0, -1, 1)  # fix the arbitrary signs
        return cls(centre, sds, sites, bends @ change[PLANE:], change[:PLANE])

    @property
    def curves(self) -> int:
        return self.bends.shape[1]

    @property
    def note(self) -> str:
        return "thin plate"

    def __call__(self, x: Array) -> Array:
        centred = x - self.centre
        values = _plane_and_bends(centred / np.linalg.norm(self.sds), self.sites, self.bends)
        return np.hstack([values[:, :PLANE] @ self.planes + values[:, PLANE:], centred / self.sds])

    def state(self) -> dict[str, Array]:
        return {name: values.ravel() for name, values in vars(self).items()}

    @classmethod
    def from_state(cls, state: State) -> "ThinPlate":
        sites = state["sites"].reshape(-1, 2)
        bends = state["bends"].reshape(len(sites), -1)
        return cls(state["centre"], state["sds"], sites, bends, state["planes"].reshape(PLANE, -1))
