"""A Gaussian process with an effect for each distinct site."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from marginalstan.errors import InputError
from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.chunks import CHUNK_CELLS, chunks
from marginalstan.resources import require_memory
from marginalstan.spec import matern
from marginalstan.spec.alignment import index_of
from marginalstan.spec.approximate_process import MARGIN, ApproximateProcess
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import State, Values
from marginalstan.spec.priors import Scale
from marginalstan.spec.sites import as_levels, column_names, new_coordinates
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.structure import Unseen, root_of_covariance
from marginalstan.spec.terms import Grouped, MatrixLike, NewInput, Term

MOST_SITES = 5000
"""The limit that docs/related.md promises. The cost is cubic in the sites, so this many take 16 times as long as
2,000."""
NUGGET = 1e-10
"""Added to the correlations' diagonal. It is 100 times the rounding of a Cholesky factor of MOST_SITES rows."""

_STAN_CORRELATIONS = {
    0.5: ("matern12", "distances / length", "exp(-r)"),
    1.5: ("matern32", "distances * (sqrt(3.0) / length)", "(1 + r) .* exp(-r)"),
    2.5: ("matern52", "distances * (sqrt(5.0) / length)", "(1 + r + r .* r / 3) .* exp(-r)"),
}


def _distances(one: Array, other: Array) -> Array:
    from scipy.spatial.distance import cdist  # which is slow to import

    return np.asarray(cdist(one, other))


class GaussianProcess(Grouped):
    """An effect for each site, whose correlation with another falls with their distance. It is `gp` in a formula.

    Parameters
    ----------
    name : str
        The effects are the variable `name`, their sd is `sd_<name>`, and the length is `length_<name>`.
    sites : array_like or DataFrame
        Each row's coordinates, in one to three columns of the same unit. Rows may share a site.
    nu : {0.5, 1.5, 2.5}, default 1.5
        The smoothness of the Matérn correlation. With 0.5 it is exp(-distance / length).
    scale, length : prior or float, optional
        Their priors, or the numbers at which they are fixed.

    Examples
    --------
    >>> import numpy as np, marginalstan as ms
    >>> x = np.linspace(0, 6, 30)
    >>> y = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> fit = ms.Model(y, [ms.GaussianProcess("f", x, length=2)]).fit()
    >>> round(fit.predict({"f": [1.57]}).mean().item())
    1
    """

    is_group_effect = False
    is_smooth_in_length = True
    has_triangular_stan_root = True
    sites: Array
    """The coordinates of each level."""
    nu: float
    coordinate_names: Any

    def __init__(
        self, name: str, sites: MatrixLike, nu: float = 1.5, scale: Scale | None = None, length: Scale | None = None
    ) -> None:
        owner = f"GaussianProcess({name!r})"
        coordinates = matern.checked_sites(sites, name, owner)
        points, factor = as_levels(coordinates.values)
        remedy = "Approximate it by basis functions: add k=20 to gp(...), or for arrays use ApproximateProcess."
        if len(points) > MOST_SITES:
            raise InputError(
                f"{owner} has {len(points):,} distinct sites, and an exact process can have {MOST_SITES:,}. {remedy}"
            )
        # A fit on 600 sites held 9.9 matrices of their size at its peak.
        require_memory(10 * len(points) ** 2, f"An exact process on {len(points):,} sites", remedy)
        super().__init__(name, factor, scale=scale)
        self._set(_index=index_of(sites))
        self._locate(points, matern.checked_nu(nu, owner), column_names(coordinates), length)

    def _locate(self, sites: Array, nu: float, names: Any, length: Scale | None = None) -> None:
        self._set(sites=sites, nu=nu, coordinate_names=names)
        self._declare(matern.length_parameter(matern.visible_lengths(sites)), length)

    @classmethod
    def from_formula(
        cls,
        name: str,
        columns: Array,
        groups: Factor | None,
        nu: float = 1.5,
        k: int | None = None,
        c: float | None = None,
    ) -> Term:
        if groups is not None:
            raise InputError("gp(...) takes no bar. For a curve in each group, write (s(x) | g).")
        if k is not None:
            return ApproximateProcess(name, columns, k, nu, MARGIN if c is None else c)
        if c is not None:
            raise InputError("In gp(...), c is the reach of the basis functions, so it needs k. Add k=20, or drop c.")
        return cls(name, columns, nu)

    def state(self) -> State:
        return {"sites": self.sites, "nu": np.array([self.nu]), "coordinate_names": self.coordinate_names}

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        cls._locate(term, state["sites"], float(state["nu"][0]), state["coordinate_names"])
        return term

    @property
    def note(self) -> str:
        return f"{len(self.sites):,} sites, Matérn with nu = {self.nu}"

    @cached_property
    def distances(self) -> Array:
        return _distances(self.sites, self.sites)

    def _correlations(self, distances: Array, length: Array) -> Array:
        """Of some sites with themselves. The length may have axes before those of the matrix."""
        count = len(distances)
        K = np.empty(np.broadcast_shapes(distances.shape, length.shape))
        # The formula makes several passes, which are twice as quick over rows that stay in the cache.
        for rows in chunks(count, length.size * count, CHUNK_CELLS):
            K[..., rows, :] = matern.correlation(distances[rows], length, self.nu)
        diagonal = np.arange(count)
        K[..., diagonal, diagonal] += NUGGET
        return K

    def kernel(self, values: Values) -> Array:
        return self._correlations(self.distances, values["length"][:, :, None])

    def root(self, values: Values) -> Array:
        return root_of_covariance(self.kernel(values))

    def variances_and_product(self, value: Mapping[str, Array], vector: Array) -> tuple[Array, Array]:
        K = self._correlations(self.distances, value["length"])
        return np.diag(K), K @ vector

    def _stan_function(self, part: str, comment: str, of_correlations: str) -> StanFunction:
        """`of_correlations` is the Stan expression for the result, with a place for the correlations."""
        family, scaled, correlation = _STAN_CORRELATIONS[self.nu]
        name = f"{family}_{part}_"
        result = of_correlations.format(f"add_diag({correlation}, {NUGGET})")
        text = f"""
        // {comment}, with nu = {self.nu}
        matrix {name}(real length, matrix distances) {{
          int sites = rows(distances);
          matrix[sites, sites] r = {scaled};
          return {result};
        }}
        """
        return StanFunction(name, text, {"distances": self.distances})

    def stan_root(self) -> StanFunction:
        comment = "The Cholesky factor of the sites' Matern correlations"
        return self._stan_function("root", comment, "cholesky_decompose({})")

    def stan_kernel(self) -> StanFunction:
        return self._stan_function("kernel", "The sites' Matern correlations", "{}")

    def new_input(self, given: Any) -> NewInput:
        coordinates = new_coordinates(given, f"The new sites of {self!r}", self.coordinate_names)
        points, factor = as_levels(coordinates)
        return NewInput(np.ones((len(coordinates), 1)), factor, points)

    def unseen(self, new: NewInput, levels: Index, value: Mapping[str, Array]) -> Unseen:
        """Kriging. The covariance among the new sites is formed only for joint draws."""
        points = new.places[levels]
        length = value["length"]
        lower = np.linalg.cholesky(self._correlations(self.distances, length))
        cross = matern.correlation(_distances(self.sites, points), length, self.nu)
        whitened = linalg.solve_triangular(lower, cross, lower=True, check_finite=False)
        weights = linalg.solve_triangular(lower, whitened, lower=True, trans="T", check_finite=False).T
        variances = 1 + NUGGET - np.sum(whitened**2, axis=0)

        def root() -> Array:
            what = f"Joint draws at {len(points):,} new sites"
            # With 600 new sites, this held 3.1 matrices of their size.
            require_memory(4 * len(points) ** 2, what, "Predict fewer rows at a time, or fit with k=.")
            return np.linalg.cholesky(self._correlations(_distances(points, points), length) - whitened.T @ whitened)

        return Unseen(weights, variances.clip(0), root)
